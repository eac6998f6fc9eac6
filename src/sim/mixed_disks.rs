//! Stories of disks that differ: in size, in place, and in whether they spin.

use std::time::Duration;

use fastrand::Rng;

use super::mishaps::stop_after;
use super::run::{RESERVE, Run};
use super::timing::Hardware;
use super::workload::find;
use super::world::{Absence, Fault, Trouble};
use crate::code::Params;
use crate::error::Error;
use crate::fs::{Expect, Ino, Kind, NewInode};
use crate::service::{Access, CacheState, DiskState, Health, Status};
use crate::store::CommitKind;
use crate::time::Clock;

const UNIT: u64 = 64 << 10;
const MINUTE: Duration = Duration::from_secs(60);

/// A pool whose disks have room for so many units, once `prepare` has had its say.
fn pool(code: [usize; 4], units: &[u64], prepare: impl FnOnce(&mut Run)) -> Run {
    let code = Params::new(code[0], code[1], code[2], code[3]).unwrap();
    let mut run = Run::with(Rng::with_seed(0), units.len(), code);
    (run.tuning.pack_bytes, run.tuning.tail_bytes, run.surroundings.narrowing) = (32 << 10, 0, 9);
    for (port, units) in run.host.world().ports.iter_mut().zip(units) {
        port.room = RESERVE + units * UNIT;
    }
    prepare(&mut run);
    run.mount(Access::Write).unwrap();
    run.idle(Duration::from_secs(1));
    run
}

/// Its packs are large enough for their headers not to count.
fn mixed_pool(narrowing: usize) -> Run {
    pool([4, 3, 3, 3], &[48, 96, 144, 240], |run| {
        (run.tuning.pack_bytes, run.surroundings.narrowing) = (6 * UNIT as usize, narrowing);
    })
}

fn add_cache(run: &mut Run) {
    let port = run.host.world().add_drive(8 * RESERVE);
    run.host.world().ports[port].is_cache = true;
    run.surroundings.cache = Some(port);
}

impl Run {
    fn status(&self) -> Status {
        self.mounted().status(Some(&self.layout())).unwrap()
    }

    /// Writes files until the pool is full, and returns their bytes.
    fn fill(&mut self) -> u64 {
        let fs = self.mounted().fs();
        let files =
            (0..).take_while(|at| self.write(&fs, &format!("/full{at}"), 0, 6 << 16).is_ok());
        let bytes = files.count() as u64 * (6 << 16);
        self.sync(&fs, CommitKind::Quick).unwrap();
        bytes
    }

    fn write_packs(&mut self, count: usize) {
        let fs = self.mounted().fs();
        (0..count).for_each(|at| self.write(&fs, &format!("/p{at}"), 0, 32 << 10).unwrap());
        self.sync(&fs, CommitKind::SealAll).unwrap();
    }

    fn write_much(&mut self, name: &str, files: usize) {
        let fs = self.mounted().fs();
        (0..files).for_each(|at| self.write(&fs, &format!("/{name}{at}"), 0, 6 << 16).unwrap());
        self.sync(&fs, CommitKind::SealAll).unwrap();
    }

    fn remount(&mut self) {
        self.unmount(&self.mounted()).unwrap();
        self.service = Some(self.open_on(&self.host, Access::Write).unwrap());
        self.start_background(&self.mounted());
    }

    /// Which of the listed drives `job` reads from or writes to.
    fn drives_used(&mut self, job: impl FnOnce(&mut Run)) -> Vec<usize> {
        let began = self.host.clock.now();
        job(self);
        let world = self.host.world();
        self.listed
            .iter()
            .copied()
            .filter(|&at| world.ports[at].mechanism.is_used_after(began))
            .collect()
    }

    /// Gives the pool far more metadata than it can keep in memory.
    fn add_attributes(&mut self) {
        let fs = self.mounted().fs();
        for at in 0..200 {
            self.write(&fs, &format!("/m{at}"), 0, 10).unwrap();
            let file = find(&fs, &format!("/m{at}")).unwrap();
            fs.set_xattr(file, b"user.a", &[7; 3000], Expect::Either, &|_| true).unwrap();
        }
        self.sync(&fs, CommitKind::SealAll).unwrap();
    }

    fn look_up_all(&mut self) {
        let fs = self.mounted().fs();
        (0..200).for_each(|at| _ = find(&fs, &format!("/m{at}")).unwrap());
    }
}

#[test]
fn mixed_disks_fill_up_and_a_new_disk_widens_their_packs() {
    let mut run = mixed_pool(9);
    assert!(run.status().notes.iter().any(|note| note.contains("/mnt/3/pool is stranded")));
    let (promised, stored) = (run.status().space.free_bytes, run.fill());
    assert!(promised > 270 * UNIT && stored > promised / 4 * 3, "{stored} of {promised}");
    let status = run.status();
    assert_eq!(
        (status.narrow_codes.len(), status.older_codes.len(), status.losses_survived),
        (2, 0, 1)
    );
    (0..4).for_each(|port| run.survive_without(&[port]).unwrap());
    assert!(run.mounted().plan_reshape(&run.layout()).unwrap().nothing_to_do);

    for _ in 0..2 {
        run.list_new_drive();
        run.host.world().ports.last_mut().unwrap().room = 8 * RESERVE;
    }
    let status = run.mounted().reshape(&run.layout(), &mut stop_after(100_000)).unwrap();
    assert_eq!(status.narrow_codes, []);
    run.involved.clone().into_iter().for_each(|port| run.survive_without(&[port]).unwrap());
}

#[test]
fn a_pool_keeps_its_width_until_a_reshape_lets_it_narrow() {
    let mut run = mixed_pool(0);
    assert!(run.status().notes.iter().any(|note| note.contains("`min_n = 2`")));
    run.surroundings.narrowing = 9;
    assert!(run.fill() <= 144 * UNIT && run.status().narrow_codes.is_empty());
    run.mounted().reshape(&run.layout(), &mut stop_after(100_000)).unwrap();
    run.remount();
    assert!(run.status().space.free_bytes > 90 * UNIT);
}

#[test]
fn shards_leave_a_small_disk_for_its_metadata_and_writes_stop_before_that_runs_out() {
    let mut run = pool([3, 2, 2, 2], &[16, 400, 400], |_| {});
    run.write_packs(80);
    assert!(run.status().disks[0].shard_bytes > 8 * UNIT);
    let fs = run.mounted().fs();
    let add = |at: u32| {
        let new = NewInode::plain(Kind::File, 0o644, 0, 0);
        let (file, _) = fs.create(Ino::ROOT, Some(at.to_string().as_bytes()), new)?;
        fs.set_xattr(file, b"user.a", &[7; 3000], Expect::Either, &|_| true)
    };
    let (files, error) = (0..).find_map(|at| Some((at, add(at).err()?))).unwrap();
    assert!(matches!(error, Error::Full), "{error}");
    fs.sync().unwrap();
    let status = run.status();
    assert_eq!((status.disks[0].shard_bytes, status.health), (0, Health::Healthy));
    assert!(status.disks[0].free_bytes > RESERVE / 2 && status.disks[1].free_bytes > 2 * RESERVE);
    (0..files).for_each(|at| fs.unlink(Ino::ROOT, at.to_string().as_bytes()).unwrap());
    fs.sync().unwrap();
}

#[test]
fn packs_that_count_on_a_full_disk_while_it_is_away_become_whole_without_it() {
    let mut run =
        pool([4, 3, 3, 3], &[200, 900, 900, 900], |run| run.tuning.pack_bytes = 6 * UNIT as usize);
    run.host.world().ports[0].room = RESERVE + 16 * UNIT;
    run.host.world().unplug(0);
    run.host.world().ports[0].away.as_mut().unwrap().1 = Absence::Errors;
    // The next mount does not know how much of it the mirror and other files take.
    run.remount();
    run.write_much("new", 60);
    run.host.world().plug_in(0);
    run.idle(5 * MINUTE);
    let status = run.status();
    assert_eq!((status.health, status.losses_survived), (Health::Healthy, 1));
    run.write_much("more", 2);
}

#[test]
fn a_large_disk_that_is_away_is_not_rebuilt_into_the_reserve_of_a_full_one() {
    let mut run =
        pool([4, 3, 3, 3], &[16, 900, 900, 900], |run| run.tuning.pack_bytes = 6 * UNIT as usize);
    run.write_much("old", 12);
    assert_eq!(run.status().narrow_codes.len(), 1);
    run.host.world().unplug(3);
    run.host.world().ports[3].away.as_mut().unwrap().1 = Absence::Errors;
    for round in 0..6 {
        run.write_much(&format!("new{round}-"), 10);
        run.idle(MINUTE);
    }
    assert!(run.status().disks[0].free_bytes > RESERVE / 4 * 3);
}

#[test]
fn a_disk_that_stays_lost_is_rebuilt_onto_the_others_and_is_used_again_when_it_returns() {
    let mut run =
        pool([3, 2, 2, 2], &[99; 5], |run| run.surroundings.spare_after = Some(10 * MINUTE));
    run.write_packs(30);
    run.host.world().unplug(0);
    run.host.world().ports[0].away.as_mut().unwrap().1 = Absence::Errors;
    run.idle(9 * MINUTE);
    assert_eq!(run.status().losses_survived, 0);
    run.idle(2 * MINUTE);
    let status = run.status();
    assert_eq!(
        (status.health, status.losses_survived, status.quorum_margin),
        (Health::Degraded, 1, Some(1))
    );
    (1..5).for_each(|other| run.survive_without(&[0, other]).unwrap());
    run.host.world().plug_in(0);
    run.idle(MINUTE);
    run.write_packs(5);
    let status = run.status();
    assert!(status.health == Health::Healthy && status.disks[0].shard_bytes > 0);
    run.heal().unwrap();
}

#[test]
fn no_domain_gets_more_shards_than_a_pack_can_lose_even_when_a_disk_is_rebuilt_elsewhere() {
    let mut run = pool([3, 2, 2, 2], &[400, 50, 50, 400, 50], |run| {
        (run.surroundings.domains, run.surroundings.spare_after) = (3, Some(MINUTE));
    });
    run.write_packs(30);
    let survives =
        |run: &Run| Vec::from_iter(run.status().domains.iter().map(|it| it.data_survives));
    assert_eq!(survives(&run), [true; 3]);
    [&[0, 3][..], &[1, 4], &[2]].iter().for_each(|gone| run.survive_without(gone).unwrap());
    // The only disk of its domain: the others could take its shards only by crowding theirs.
    run.host.world().unplug(2);
    run.host.world().ports[2].away.as_mut().unwrap().1 = Absence::Errors;
    run.idle(5 * MINUTE);
    assert_eq!(survives(&run), [false, false, true]);
    run.host.world().plug_in(2);
    run.idle(MINUTE);
    assert_eq!(survives(&run), [true; 3]);
}

#[test]
fn a_reshape_spreads_the_packs_from_before_the_domains_were_named() {
    let mut run = pool([3, 2, 2, 2], &[99; 6], |_| {});
    run.write_packs(30);
    run.surroundings.domains = 3;
    run.remount();
    assert!(run.status().domains.iter().any(|domain| !domain.data_survives));
    let status = run.mounted().reshape(&run.layout(), &mut stop_after(100_000)).unwrap();
    assert!(status.domains.iter().all(|domain| domain.data_survives && domain.quorum_survives));
}

#[test]
fn reads_stay_on_this_machine_and_a_dropped_connection_is_no_error() {
    let mut run = pool([4, 2, 3, 2], &[99; 4], |run| {
        run.host.world().hardware = Hardware::spinning();
        run.host.world().ports[0].is_far = true;
    });
    run.write_packs(12);
    run.remount();
    run.host.world().unplug(1);
    run.mounted().watch_now();
    let used = run.drives_used(|run| run.read_back(&run.mounted().fs()).unwrap());
    assert_eq!(used, [2, 3]);
    run.host.world().plug_in(1);
    run.idle(MINUTE);
    run.host.world().ports[0].fault =
        Some(Fault { trouble: Trouble::Broken, after: 3, lasting: true });
    run.write_packs(2);
    run.host.world().ports[0].fault = None;
    run.idle(MINUTE);
    let disk = &run.status().disks[0];
    assert_eq!((disk.state, disk.read_errors, disk.write_errors), (DiskState::Online, 0, 0));
}

#[test]
fn with_a_cache_no_disk_is_read_for_metadata_and_its_faults_cost_nothing_else() {
    let mut run =
        pool([3, 2, 2, 2], &[99; 3], |run| run.host.world().hardware = Hardware::spinning());
    run.add_attributes();
    let cold_reads = |run: &mut Run| {
        run.remount();
        run.drives_used(Run::look_up_all)
    };
    let is_complete = |run: &mut Run| {
        run.idle(MINUTE);
        run.status().cache.unwrap().state == CacheState::Complete
    };
    assert!(!cold_reads(&mut run).is_empty());
    add_cache(&mut run);
    run.remount();
    assert!(is_complete(&mut run));
    run.add_attributes();
    assert!(cold_reads(&mut run).is_empty());

    run.surroundings.skips_cache = true;
    run.remount();
    run.add_attributes();
    run.surroundings.skips_cache = false;
    assert!(!cold_reads(&mut run).is_empty(), "it is stale");
    assert!(is_complete(&mut run) && cold_reads(&mut run).is_empty());

    run.host.world().unplug(3);
    run.host.world().ports[3].away.as_mut().unwrap().1 = Absence::Errors;
    run.add_attributes();
    assert!(!is_complete(&mut run) && run.status().health == Health::Healthy);
    run.host.world().plug_in(3);
    run.idle(5 * MINUTE);
    assert!(is_complete(&mut run) && cold_reads(&mut run).is_empty());
    run.read_back(&run.mounted().fs()).unwrap();
}

#[test]
fn status_wakes_no_disk_a_small_file_two_and_a_write_all_at_once() {
    let spin_up = Duration::from_secs(10);
    let mut run = pool([6, 4, 5, 4], &[99; 6], |run| run.tuning.most_metadata_memory = 2 << 20);
    run.add_attributes();
    run.host.world().hardware = Hardware::sleeping(MINUTE, spin_up);
    run.remount();
    let rest = |run: &mut Run| run.idle(5 * MINUTE);
    rest(&mut run);
    assert!(run.drives_used(|run| drop(run.status())).is_empty());
    let woken = run.drives_used(|run| {
        let fs = run.mounted().fs();
        fs.read(find(&fs, "/m100").unwrap(), 0, 10).unwrap();
    });
    assert!((1..=2).contains(&woken.len()), "{woken:?}");

    run.remount();
    rest(&mut run);
    let (fs, began) = (run.mounted().fs(), run.host.clock.now());
    fs.unlink(Ino::ROOT, b"m150").and_then(|()| fs.sync()).unwrap();
    assert!(run.host.clock.since(began) < spin_up * 3 / 2);
}
