//! What the operator does with snapshots in the course of a story.

use fastrand::Rng;

use super::Verdict;
use super::host::SimHost;
use super::model::{Seen, Tree};
use super::run::{RESERVE, Run, any_code};
use super::workload::place;
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, SnapshotOrigin};
use crate::service::{Access, Scope, Service};
use crate::store::{CommitKind, Total};

/// Each is read in full at every check.
const MOST_SNAPSHOTS: usize = 3;

/// The paths that begin with `from`, with `to` in its place.
fn moved(tree: &Tree, from: &str, to: &str) -> Tree {
    let inside = tree.iter().filter_map(|(path, data)| {
        let rest = path.strip_prefix(from).filter(|rest| rest.starts_with('/'))?;
        Some((format!("{to}{rest}"), data.clone()))
    });
    inside.collect()
}

fn add_snapshot(tree: &mut Tree, name: &str) {
    tree.extend(moved(tree, "", &format!("@{name}")));
    tree.insert(format!("@{name}"), None);
}

fn replace_live(tree: &mut Tree, live: Tree) {
    tree.retain(|path, _| !path.starts_with('/'));
    tree.extend(live);
}

impl Run {
    fn snapshot_names(&self) -> Vec<String> {
        let tops = self.model.tree().keys().filter(|path| !path.contains('/'));
        tops.map(|top| top[1..].to_owned()).collect()
    }

    fn tree_of(&self, name: &str) -> Tree {
        moved(self.model.tree(), &format!("@{name}"), "")
    }

    pub(super) fn act_on_snapshots(&mut self, service: &Service) -> Verdict {
        let (fs, mut names) = (service.fs(), self.snapshot_names());
        self.rng.shuffle(&mut names);
        let choice =
            if names.len() >= MOST_SNAPSHOTS { self.rng.u8(6..14) } else { self.rng.u8(..14) };
        let outcome = match (&names[..], choice) {
            ([], _) | (_, ..6) => self.take_snapshot(&fs).map(drop),
            ([name, ..], 10) => self.roll_back(&fs, name),
            ([name, ..], 11) => return self.send_away(&fs, name),
            ([one, other, ..], 12..) => self.send_and_receive(&fs, [one, other]),
            ([name, ..], _) => self.delete_snapshot(&fs, name),
        };
        self.excuse(&fs, outcome)
    }

    pub(super) fn take_snapshot(&mut self, fs: &Fs) -> Result<String> {
        let name = format!("s{}", self.counts.of("snapshots"));
        self.say(format_args!("take snapshot {name}"));
        fs.take_snapshot(Some(&name), SnapshotOrigin::Manual, fs.now())?;
        self.counts.add("snapshots", 1);
        self.model.change(|tree| add_snapshot(tree, &name));
        Ok(name)
    }

    pub(super) fn delete_snapshot(&mut self, fs: &Fs, name: &str) -> Result<()> {
        self.say(format_args!("delete snapshot {name}"));
        match fs.delete_snapshots(&[name.to_owned()]) {
            Err(Error::Busy(_)) if fs.is_in_flux()? => return Ok(()),
            outcome => outcome?,
        }
        let top = format!("@{name}");
        self.model.change(|tree| tree.retain(|path, _| path.split('/').next() != Some(&top)));
        Ok(())
    }

    /// Whatever it leaves undone is for upkeep, or for the next write.
    pub(super) fn roll_back(&mut self, fs: &Fs, name: &str) -> Result<()> {
        self.say(format_args!("roll back to {name}"));
        let (present, live) = (fs.begin_rollback(name)?, self.tree_of(name));
        self.counts.add("rollbacks", 1);
        self.model.change(|tree| {
            // If the last rollback has not ended, this is its target, which has that already.
            add_snapshot(tree, &present.name);
            replace_live(tree, live);
        });
        (0..self.rng.u8(..3)).try_for_each(|_| fs.rollback_step().map(drop))
    }

    /// Sends a snapshot to a new pool with other disks and another code.
    fn send_away(&mut self, fs: &Fs, name: &str) -> Verdict {
        self.say(format_args!("send {name}"));
        let mut stream = Vec::new();
        if let Err(error) = fs.send(name, None, &mut stream) {
            return self.excuse(fs, Err(error));
        }
        let (disks, mut rng) = (self.rng.usize(2..5), Rng::with_seed(self.rng.u64(..)));
        let code = any_code(&mut rng, disks);
        let mut other = Run::with(rng, disks, code);
        other.tuning.compression = 1;
        other.keys.extend((disks == 3).then(|| "the key of the other pool".into()));
        let mut world = other.host.world().clone();
        world.ports.iter_mut().for_each(|port| port.room = 8 * RESERVE);
        let receive =
            |service: std::sync::Arc<Service>| service.receive(&mut &stream[..]).map(|_| service);
        let service = other.open_on(&SimHost::timeless(world), Access::Write).and_then(receive);
        let seen =
            Seen::read(&service.map_err(|error| format!("cannot receive: {error}"))?.fs(), 1 << 20);
        let mut expected = self.tree_of(name);
        add_snapshot(&mut expected, name);
        self.counts.add("snapshots sent away", 1);
        seen.check_complete()?;
        seen.difference(&expected).map_or(Ok(()), |what| Err(format!("wrong copy: {what}")))
    }

    /// The pool sends what changed between two snapshots, forgets the newer, and receives it again. So a
    /// receive meets all the faults of the story.
    pub(super) fn send_and_receive(&mut self, fs: &Fs, mut names: [&String; 2]) -> Result<()> {
        if fs.snapshot_named(names[0])?.id > fs.snapshot_named(names[1])?.id {
            names.reverse();
        }
        let ([old, new], mut stream) = (names, Vec::new());
        self.say(format_args!("send {new} since {old}"));
        fs.send(new, Some(old), &mut stream)?;
        let live = self.tree_of(new);
        self.roll_back(fs, old)?;
        self.delete_snapshot(fs, new)?;
        if self.one_in(3) {
            stream.truncate(self.rng.usize(1..stream.len()));
            return match fs.receive(&mut &stream[..]) {
                Err(Error::Refused(why)) if why.contains("cut short") || why.contains("start") => {
                    Ok(())
                }
                Err(error) => Err(error),
                Ok(_) => Err(Error::Refused("half a stream was received".into())),
            };
        }
        self.say(format_args!("receive {new}"));
        let outcome = fs.receive(&mut &stream[..]);
        // It may have failed only to commit.
        if self.is_down() || fs.snapshot_named(new).is_ok() {
            self.model.change(|tree| {
                replace_live(tree, live);
                add_snapshot(tree, new);
            });
        }
        outcome?;
        self.counts.add("snapshots received", 1);
        self.acknowledge(true);
        Ok(())
    }

    /// With every snapshot and file gone, so is every pack.
    pub(super) fn delete_everything(&mut self) -> Verdict {
        self.heal()?;
        let service = self.mounted();
        self.empty(&service).map_err(|error| format!("cannot delete everything: {error}"))?;
        let view = service.fs().admin().view();
        let left = [
            view.total(Total::Live),
            view.total(Total::OnlyHeld),
            view.pack_count(),
            view.snapshot_rows(),
        ];
        self.counts.add("pools emptied", 1);
        match left.map(Result::ok) {
            [Some(0), Some(0), Some(0), Some(0)] => Ok(()),
            left => Err(format!("room is never released: {left:?}")),
        }
    }

    fn empty(&mut self, service: &Service) -> Result<()> {
        let (fs, mut names) = (service.fs(), self.snapshot_names());
        self.rng.shuffle(&mut names);
        names.iter().try_for_each(|name| self.delete_snapshot(&fs, name))?;
        for path in Vec::from_iter(self.model.live_paths().cloned()).iter().rev() {
            let (dir, name): (Ino, _) = place(&fs, path)?;
            fs.remove(dir, name, self.model.tree()[path].is_none())?;
            self.model.change(|tree| drop(tree.remove(path)));
        }
        self.sync(&fs, CommitKind::SealAll)?;
        self.idle(std::time::Duration::from_secs(30));
        while service.step(Scope::Everything)? {}
        Ok(())
    }
}
