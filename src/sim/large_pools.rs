//! Stories about what status and upkeep cost, and in which order upkeep works, on pools of many
//! packs and files.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::audit;
use super::run::{RESERVE, Run};
use super::stories::at_each_cut;
use super::timing::Hardware;
use crate::code::Params;
use crate::disk::BLOCK;
use crate::error::Result;
use crate::fs::{Ino, Kind, NewInode};
use crate::pack::shard::PACKS_PER_FOLDER;
use crate::pack::{PackKey, ShardIndex, ShardState};
use crate::pool::{PACKS, Tuning};
use crate::service::{Access, Consent, Health, Scope, Status};
use crate::store::{CommitKind, Shape, StoreAdmin, Total, Txn};

/// More than `status` lists in full.
const MANY: usize = 2100;

impl Run {
    /// A mounted pool at rest, with a file that fills `packs` of the smallest packs.
    fn with_packs(disks: usize, [n, k]: [usize; 2], packs: usize) -> Run {
        let mut run = Run::with(Rng::with_seed(2), disks, Params::new(n, k, k, 1).unwrap());
        let tiny_packs = Tuning { pack_bytes: BLOCK, tail_bytes: 0, ..Tuning::default() };
        run.tuning = Tuning { background_threads: false, log_bytes: 1 << 16, ..tiny_packs };
        run.host.world().ports.iter_mut().for_each(|port| port.room = 15 * RESERVE);
        run.mount(Access::Write).unwrap();
        run.add_packs("/f0", packs);
        run.settle();
        run
    }

    fn add_packs(&mut self, path: &str, packs: usize) {
        let fs = self.mounted().fs();
        self.write(&fs, path, 0, packs * self.store().pool().pack_capacity()).unwrap();
        self.sync(&fs, CommitKind::SealAll).unwrap();
    }

    fn store(&self) -> StoreAdmin {
        self.mounted().fs().admin()
    }

    fn step(&self) -> bool {
        self.mounted().step(Scope::Rebuild).unwrap()
    }

    /// Takes the steps of a rebuild, and counts them.
    fn settle(&self) -> usize {
        (0..10_000).find(|_| !self.step()).expect("upkeep ends")
    }

    fn stop(&mut self) {
        self.unmount(&self.mounted()).unwrap();
    }

    fn replace(&mut self, port: usize) {
        self.lost.insert(port);
        self.host.world().swap(port);
        self.mounted().watch_now();
        assert_eq!(self.mounted().replace_lost(Consent::Operator).unwrap(), [""; 0]);
    }

    fn shards_on(&self, port: usize) -> Vec<String> {
        let world = self.host.world();
        let names = world.ports[port].drive.named_files().map(|(name, _)| name.clone());
        names.filter(|name| name.starts_with(PACKS)).collect()
    }

    fn delete(&self, port: usize, names: Vec<String>) {
        let drive = &mut self.host.world().ports[port].drive;
        drive.edit(names.into_iter().map(|name| (name, None)).collect());
    }

    fn shards_rebuilt(&self) -> u64 {
        self.mounted().upkeep().report().tally.shards_rebuilt
    }

    /// How many packs have each margin, by a walk over all of them.
    fn margins(&self) -> BTreeMap<isize, usize> {
        let (store, mut margins) = (self.store(), BTreeMap::new());
        for pack in store.view().packs(PackKey(0), usize::MAX).unwrap() {
            let margin = Shape::of(&pack).margin(|disk| store.working().contains(&disk));
            *margins.entry(margin).or_default() += 1;
        }
        margins
    }

    fn calls_of<T>(&self, act: impl FnOnce() -> T) -> (T, u64) {
        let before = self.host.world().calls;
        (act(), self.host.world().calls - before)
    }
}

fn missing_shards(status: &Status) -> u64 {
    status.disks.iter().map(|disk| disk.missing_shards).sum()
}

#[test]
fn status_of_a_large_pool_reads_few_rows_and_still_shows_an_emptied_disk() {
    let mut run = Run::with_packs(3, [3, 2], MANY);
    let packs = run.store().view().pack_count().unwrap();
    run.stop();
    run.host.world().unplug(0);
    let service = run.open_on(&run.host, Access::ReadOnly).unwrap();
    let (status, calls) = run.calls_of(|| service.status(None).unwrap());
    assert_eq!((status.losses_survived, missing_shards(&status)), (0, packs));
    let walk = || service.fs().admin().view().each_pack(PackKey(0), |_, _| Ok(())).unwrap();
    let ((), calls_left) = run.calls_of(walk);
    assert!(calls < calls_left, "{calls} calls, and {calls_left} for the rest of the packs");

    drop(service);
    run.host.world().plug_in(0);
    run.delete(1, run.shards_on(1));
    let service = run.open_on(&run.host, Access::ReadOnly).unwrap();
    let status = service.status(None).unwrap();
    assert_eq!((status.health, status.losses_survived), (Health::Degraded, 0));
    assert!(status.shards_sampled && status.notes.iter().any(|it| it.contains("only a sample")));
    let status = service.full_status(None).unwrap();
    assert_eq!(missing_shards(&status), packs);
    assert!(status.notes.iter().all(|note| !note.contains("only a sample")));
}

#[test]
fn one_bad_shard_is_repaired_without_a_sweep() {
    let run = Run::with_packs(3, [3, 2], 800);
    let pack = run.store().view().pack(PackKey(790)).unwrap().unwrap();
    run.store().packs().suspect(&pack, ShardIndex(1), ShardState::Damaged);
    run.step();
    assert_eq!(run.shards_rebuilt(), 1);
    assert!(run.settle() <= 2);
}

#[test]
fn repair_turns_to_the_weakest_packs_as_soon_as_another_disk_fails() {
    let mut run = Run::with_packs(6, [4, 2], 200);
    run.replace(0);
    while run.shards_rebuilt() == 0 {
        run.step();
    }
    run.replace(1);
    let can_wait = run.margins()[&1];
    assert!(run.margins()[&0] > 24, "more than a step's worth");
    while run.step() && run.margins().contains_key(&0) {
        assert!(run.margins().get(&1) >= Some(&can_wait), "{:?}", run.margins());
    }
    run.settle();
    assert!(run.margins().into_keys().eq([2]));
}

#[test]
fn a_pack_that_weakens_behind_the_cursor_does_not_wait_for_the_pass() {
    let run = Run::with_packs(4, [4, 2], 120);
    let store = run.store();
    let spoil = |key, disks: &[_]| {
        let pack = store.view().pack(PackKey(key)).unwrap().unwrap();
        for (index, _) in pack.indexed().filter(|(_, shard)| disks.contains(&shard.disk)) {
            store.packs().suspect(&pack, index, ShardState::Damaged);
        }
    };
    let disks = store.pool().roster().voters();
    (1..90).for_each(|key| spoil(key, &disks[..1]));
    (90..120).for_each(|key| spoil(key, &disks[..2]));
    run.step();
    spoil(0, &disks[..2]);
    (0..2).for_each(|_| _ = run.step());
    assert_eq!(run.margins().get(&0), None);
    assert!(run.margins()[&1] > 0);
}

#[test]
fn only_packs_with_no_margin_are_repaired_while_the_metadata_is_copied() {
    for (code, is_urgent) in [([4, 3], true), ([4, 2], false)] {
        let mut run = Run::with_packs(4, code, 10);
        run.replace(0);
        run.step();
        assert_eq!(run.shards_rebuilt() > 0, is_urgent);
        run.settle();
        assert_eq!(run.mounted().status(None).unwrap().health, Health::Healthy);
    }
}

#[test]
fn the_newest_folders_are_listed_before_repair_and_the_others_after() {
    let mut run = Run::with_packs(3, [3, 2], 1);
    for folder in 1..8 {
        let skip = |txn: &mut Txn| txn.spoil_total(Total::NextPack, folder * PACKS_PER_FOLDER);
        run.store().change_for_upkeep(skip).unwrap();
        run.store().commit_rows_alone();
        run.crash(false);
        run.mount(Access::Write).unwrap();
        run.add_packs(&format!("/f{folder}"), 1);
    }
    run.stop();
    let (first, last) = (run.shards_on(0).remove(0), run.shards_on(1).remove(7));
    run.delete(0, vec![first]);
    run.delete(1, vec![last]);
    // A mount of the simulator reads every file, and would come upon both.
    run.service = Some(run.open_on(&run.host, Access::Write).unwrap());
    (0..4).for_each(|_| _ = run.step());
    assert_eq!((run.shards_on(0).len(), run.shards_on(1).len()), (7, 8));
    run.settle();
    assert_eq!(run.shards_on(0).len(), 8);
}

#[test]
fn the_index_is_built_across_power_cuts_and_status_is_right_meanwhile() {
    let before = || {
        let mut run = Run::with_packs(4, [3, 2], 12);
        run.store().change_for_upkeep(|txn| txn.index_only(5)).unwrap();
        run.add_packs("/f1", 2);
        run
    };
    let during = |run: &mut Run| {
        let fs = run.mounted().fs();
        let _ = run.write(&fs, "/f2", 0, 5000).and_then(|()| run.mounted().step(Scope::Rebuild));
        let _ = run.sync(&fs, CommitKind::Quick);
    };
    let after = |run: &mut Run| {
        run.restart_with(&[0, 1, 2]);
        run.mount(Access::ReadOnly).unwrap();
        run.mount(Access::Write).unwrap();
        run.settle();
        assert_eq!(run.store().view().indexed_until().unwrap(), PackKey(u64::MAX));
        audit::totals(&run.mounted().fs()).unwrap();
    };
    at_each_cut(before, during, after);
}

#[test]
fn a_wrong_index_hides_no_loss_and_a_scrub_builds_it_again() {
    type Spoil = fn(&mut Txn) -> Result<()>;
    for spoil in [Txn::spoil_shape_counts as Spoil, Txn::spoil_shape_lists] {
        let mut run = Run::with_packs(3, [3, 2], 10);
        run.store().change_for_upkeep(spoil).unwrap();
        assert_eq!(run.mounted().fs().audit().unwrap().drifted, 1);
        run.replace(0);
        assert_eq!(missing_shards(&run.mounted().status(None).unwrap()), 10);
        assert_eq!(run.mounted().scrub(&mut |_| true).unwrap().status.health, Health::Healthy);
        audit::totals(&run.mounted().fs()).unwrap();
    }
}

#[test]
fn damaged_files_that_status_has_no_time_for_are_found_in_the_background() {
    let mut run = Run::with_packs(3, [3, 2], 0);
    let fs = run.mounted().fs();
    for number in 0..1500 {
        let (name, file) = (format!("empty{number}"), NewInode::plain(Kind::File, 0o644, 0, 0));
        fs.create(Ino::ROOT, Some(name.as_bytes()), file).unwrap();
    }
    drop(fs);
    run.add_packs("/f1", 1);
    run.stop();
    (0..2).for_each(|port| run.delete(port, run.shards_on(port)));
    run.host.world().hardware = Hardware::behind_a_link(Duration::from_millis(20));
    let service = run.open_on(&run.host, Access::ReadOnly).unwrap();

    let status = service.status(None).unwrap();
    assert_eq!((status.health, status.damaged_files_incomplete), (Health::Damaged, true));
    assert!(status.notes.iter().any(|note| note.contains("--full")));

    assert!((0..100).any(|_| !service.step(Scope::Everything).unwrap()));
    let status = service.status(None).unwrap();
    assert_eq!(
        (status.damaged_files, status.damaged_files_incomplete),
        (vec!["/f1".into()], false)
    );
}

#[test]
fn scrub_and_reshape_take_many_packs_in_a_step() {
    let mut run = Run::with_packs(4, [3, 2], 100);
    let mut steps = 0;
    let mut count = |_| {
        steps += 1;
        true
    };
    run.mounted().scrub(&mut count).unwrap();
    run.listed.pop();
    assert_eq!(run.mounted().reshape(&run.layout(), &mut count).unwrap().health, Health::Healthy);
    run.code = Params::new(3, 1, 1, 1).unwrap();
    assert!(run.mounted().reshape(&run.layout(), &mut count).unwrap().older_codes.is_empty());
    assert!(steps < 60, "{steps}");
    run.read_back(&run.mounted().fs()).unwrap();
}

#[test]
fn the_search_in_the_background_keeps_a_bounded_list_and_full_status_names_all() {
    let mut run = Run::with_packs(3, [3, 2], 1);
    let fs = run.mounted().fs();
    let file = fs.lookup(Ino::ROOT, b"f0").unwrap().0;
    (0..10_100).for_each(|name| _ = fs.link(file, Ino::ROOT, name.to_string().as_bytes()).unwrap());
    let empty = NewInode::plain(Kind::File, 0, 0, 0);
    (0..1001).for_each(|name| _ = fs.create(Ino::ROOT, Some(format!("e{name}").as_bytes()), empty));
    drop(fs);
    run.stop();
    (0..3).for_each(|port| run.delete(port, run.shards_on(port)));
    let service = run.open_on(&run.host, Access::ReadOnly).unwrap();
    service.status(None).unwrap();
    while service.step(Scope::Everything).unwrap() {}
    let status = service.status(None).unwrap();
    assert_eq!((status.damaged_files.len(), status.damaged_files_incomplete), (10_000, true));
    let status = service.full_status(None).unwrap();
    assert_eq!((status.damaged_files.len(), status.damaged_files_incomplete), (10_101, false));
}
