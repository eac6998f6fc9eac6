//! What is done to encrypted pools alone: changes of the key, and copies that go their own ways.

use std::sync::Arc;

use fastrand::Rng;

use super::Verdict;
use super::host::SimHost;
use super::model::Seen;
use super::run::{RESERVE, Run};
use super::stories::at_each_cut;
use crate::code::Params;
use crate::crypto::{KeySource, Secret};
use crate::error::{Error, Result};
use crate::fs::{Ino, Kind, NewInode};
use crate::service::{Access, Health, Service};
use crate::store::CommitKind;

impl Run {
    /// An operator whose change of the key was cut short tries the old key, and then the new.
    pub(super) fn with_each_key<T>(
        &self,
        open: impl Fn(Option<Arc<dyn KeySource>>) -> Result<T>,
    ) -> Result<T> {
        let mut keys = self.keys.iter().map(|key| Arc::new(key.clone()) as Arc<dyn KeySource>);
        let mut outcome = open(keys.next());
        while let (Err(Error::Refused(_)), Some(key)) = (&outcome, keys.next()) {
            outcome = open(Some(key));
        }
        outcome
    }

    /// Once that has succeeded, only the new key is ever tried.
    pub(super) fn change_key(&mut self, service: &Service) -> Result<()> {
        self.say(format_args!("change the key"));
        let new = Secret::from(&format!("key number {}", self.rng.u64(..))[..]);
        self.keys.push(new.clone());
        service.change_key(&new)?;
        if !self.is_down() {
            self.counts.add("changes of the key", 1);
            self.keys = vec![new];
        }
        Ok(())
    }

    /// Two copies of the disks get other contents in the same slots, packs and places in the log.
    pub(super) fn write_to_copies(&mut self) -> Verdict {
        for copy in (0..2).filter(|_| !self.keys.is_empty()) {
            let mut world = self.host.world().clone();
            world.rng = Rng::with_seed(world.trace ^ copy);
            world.ports.iter_mut().for_each(|port| (port.room, port.fault) = (8 * RESERVE, None));
            world.restart(true);
            let write = |service: Arc<Service>| {
                let (fs, name) = (service.fs(), format!("copy {copy}"));
                let new = NewInode::plain(Kind::File, 0o644, 0, 0);
                let (ino, _) = fs.create(Ino::ROOT, Some(name.as_bytes()), new)?;
                fs.write(ino, 0, name.repeat(1000).as_bytes())?;
                fs.sync().and_then(|()| service.close())
            };
            let written = self.open_on(&SimHost::timeless(world), Access::Write).and_then(write);
            written.map_err(|error| format!("cannot use a copy of the pool: {error}"))?;
            self.counts.add("copies written to", 1);
        }
        self.check_rules()
    }

    fn begin_encrypted() -> Run {
        let mut run = Run::with(Rng::with_seed(0), 4, Params::new(4, 2, 3, 2).unwrap());
        run.keys = vec!["the first key".into()];
        run.host.world().ports.iter_mut().for_each(|port| port.room = 8 * RESERVE);
        run.mount(Access::Write).unwrap();
        run.save(CommitKind::SealAll);
        run
    }

    /// Whether a copy of the machine with only these disks is read whole with this key.
    fn opens_with(&mut self, key: &Secret, ports: &[usize]) -> bool {
        let (mut world, keys) = (self.host.world().clone(), self.keys.clone());
        (0..4).filter(|port| !ports.contains(port)).for_each(|port| world.unplug(port));
        world.restart(true);
        self.keys = vec![key.clone()];
        let opened = self.open_on(&SimHost::timeless(world), Access::ReadOnly);
        self.keys = keys;
        opened.is_ok_and(|it| self.model.recovered(&Seen::read(&it.fs(), 1 << 20)).is_ok())
    }
}

fn pairs() -> impl Iterator<Item = [usize; 2]> {
    (0..4).flat_map(|first| (0..first).map(move |second| [first, second]))
}

#[test]
fn the_old_key_opens_any_k_disks_until_the_new_one_does() {
    at_each_cut(
        Run::begin_encrypted,
        |run| drop(run.change_key(&run.mounted())),
        |run| {
            run.crash(true);
            let keys = run.keys.clone();
            assert!(keys.iter().any(|key| pairs().all(|pair| run.opens_with(key, &pair))));
        },
    );
}

#[test]
fn a_disk_that_missed_a_change_of_the_key_lets_no_old_key_in_and_gets_the_new_one() {
    let mut run = Run::begin_encrypted();
    let old = run.keys[0].clone();
    run.restart_with(&[0, 1, 2]);
    run.mount(Access::Write).unwrap();
    run.change_key(&run.mounted()).unwrap();
    let new = run.keys[0].clone();
    run.restart_with(&[0, 1, 2, 3]);
    assert!(!run.opens_with(&old, &[0, 1, 2, 3]) && run.opens_with(&new, &[0, 3]));
    run.mount(Access::Write).unwrap();
    let rebuilt = run.mounted().rebuild(&run.layout(), false, &mut |_| true).unwrap();
    assert_eq!(rebuilt.status.health, Health::Healthy);
    assert!(pairs().all(|pair| run.opens_with(&new, &pair) && !run.opens_with(&old, &pair)));
}
