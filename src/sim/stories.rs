//! Stories that seeds come upon too seldom to be relied on, told on purpose.

use fastrand::Rng;

use super::Verdict;
use super::mishaps::stop_after;
use super::run::{RESERVE, Run};
use super::world::{Fault, Trouble};
use crate::code::Params;
use crate::disk::BLOCK;
use crate::fs::{Expect, Ino};
use crate::pool::MIRROR;
use crate::service::{Access, Advice, DiskState, Health};
use crate::store::CommitKind;

impl Run {
    /// A mounted pool of `n` roomy disks, with one file.
    pub(super) fn begin(n: usize, k: usize) -> Run {
        Run::begin_on(n, n, k)
    }

    fn begin_on(disks: usize, n: usize, k: usize) -> Run {
        let mut run = Run::with(Rng::with_seed(0), disks, Params::new(n, k, k, 1).unwrap());
        (run.tuning.tail_bytes, run.tuning.log_bytes) = (0, 1 << 16);
        run.tuning.most_metadata_memory = 1 << 20;
        run.host.world().ports.iter_mut().for_each(|port| port.room = 8 * RESERVE);
        run.mount(Access::Write).unwrap();
        run.save(CommitKind::MergeAll);
        run
    }

    /// Writes and syncs, which must work unless the machine stops.
    pub(super) fn save(&mut self, kind: CommitKind) {
        let fs = self.mounted().fs();
        let outcome = self.write(&fs, "/f0", 0, 5000).and_then(|()| self.sync(&fs, kind));
        assert!(outcome.is_ok() || self.is_down(), "{outcome:?}");
    }

    /// Cuts the power, and leaves only the disks at `ports` plugged in.
    pub(super) fn restart_with(&mut self, ports: &[usize]) {
        self.crash(true);
        let mut world = self.host.world();
        for port in 0..world.ports.len() {
            if ports.contains(&port) {
                world.plug_in(port);
            } else {
                world.unplug(port);
                self.lost.insert(port);
            }
        }
    }

    fn rebuild(&self) -> Verdict<Health> {
        let rebuilt = self.mounted().rebuild(&self.layout(), false, &mut stop_after(10_000));
        rebuilt.map(|rebuilt| rebuilt.status.health).map_err(|error| error.to_string())
    }
}

/// Stops the machine at each change that `during` makes, and goes on with `after`.
pub(super) fn at_each_cut(
    before: impl Fn() -> Run,
    during: impl Fn(&mut Run),
    after: impl Fn(&mut Run),
) {
    for changes in 0.. {
        let mut run = before();
        let stop_at = run.host.world().changes + changes;
        run.host.world().stop_at = Some(stop_at);
        during(&mut run);
        if !run.is_down() {
            return assert!(changes > 0);
        }
        println!("a cut at change {changes}");
        after(&mut run);
        run.check_rules().unwrap();
    }
}

#[test]
fn a_mirror_that_cannot_be_healed_is_faulted() {
    let run = Run::begin(3, 2);
    let fault = Fault { trouble: Trouble::ReadFails, after: 0, lasting: true };
    run.host.world().ports[0].fault = Some(fault);
    let status = run.mounted().scrub(&mut stop_after(10_000)).unwrap().status;
    assert_eq!((status.health, status.disks[0].state), (Health::Degraded, DiskState::Faulted));
}

#[test]
fn an_unreadable_page_in_a_long_run_is_healed() {
    let run = Run::begin(3, 2);
    let fs = run.mounted().fs();
    for number in 1..20 {
        let (ino, value) = (Ino::ROOT, [number; 50_000]);
        let name = format!("trusted.{number}");
        fs.set_xattr(ino, name.as_bytes(), &value, Expect::Either, &|_| true).unwrap();
    }
    fs.admin().commit(CommitKind::MergeAll).unwrap();
    let drive = || run.host.world().ports[0].drive.clone();
    let mirror = drive().named_files().find(|(name, _)| *name == "mirror").unwrap().1;
    let read = |block: u64| {
        let mut bytes = [0; BLOCK];
        drive().file(mirror).read(block * BLOCK as u64, &mut bytes).ok().map(|()| bytes)
    };
    let block = (0..2000).find(|&block| read(block) == Some([10; BLOCK])).unwrap();
    run.host.world().ports[0].drive.file_mut(mirror).spoil(block);
    run.mounted().scrub(&mut stop_after(10_000)).unwrap();
    assert!(read(block) == Some([10; BLOCK]));
}

#[test]
fn a_superblock_that_could_not_be_read_does_not_outlive_its_pages() {
    let cut_short = |changes: u64| {
        let mut run = Run::begin(3, 2);
        let (fs, stop_at) = (run.mounted().fs(), run.host.world().changes + changes);
        run.host.world().stop_at = Some(stop_at);
        let _ = run.write(&fs, "/f1", 0, 5000).and_then(|()| run.sync(&fs, CommitKind::MergeAll));
        assert!(run.is_down());
        drop(fs);
        run.restart_with(&[0, 1, 2]);
        run
    };
    let has_the_file = |mut run: Run| {
        run.mount(Access::ReadOnly).unwrap();
        run.model.tree().contains_key("/f1")
    };
    // One copy of the new superblock is then on one disk.
    let earliest = (0..).find(|&changes| has_the_file(cut_short(changes))).unwrap();
    for (port, after) in (0..3).flat_map(|port| (0..4).map(move |after| (port, after))) {
        let before = || {
            let mut run = cut_short(earliest);
            run.lost.insert(port);
            let fault = Fault { trouble: Trouble::ReadFails, after, lasting: false };
            run.host.world().ports[port].fault = Some(fault);
            run
        };
        let reopen = |run: &mut Run| {
            run.restart_with(&[0, 1, 2]);
            let service = run.open_on(&run.host, Access::Write).unwrap();
            assert_eq!(service.read_only(), None);
        };
        at_each_cut(before, |run| drop(run.open_on(&run.host, Access::Write)), reopen);
    }
}

#[test]
fn a_scrub_heals_a_bad_sector_that_would_later_hide_the_end_of_the_log() {
    const FIRST_LOG_BLOCK: u64 = (1 << 20) / BLOCK as u64;
    for block in [0, 9] {
        let mut run = Run::begin(2, 1);
        run.save(CommitKind::Quick);
        let mut world = run.host.world();
        let drive = &mut world.ports[1].drive;
        let mirror = drive.named_files().find(|(name, _)| *name == "mirror").unwrap().1;
        drive.file_mut(mirror).spoil(FIRST_LOG_BLOCK + block);
        drop(world);
        assert!(run.mounted().scrub(&mut stop_after(10_000)).unwrap().errors_healed > 0);
        let drive = &run.host.world().ports[1].drive;
        let at = (FIRST_LOG_BLOCK + block) * BLOCK as u64;
        assert!(drive.file(mirror).read(at, &mut [0]).is_ok(), "block {block}");
    }
}

#[test]
fn an_unlisted_disk_that_went_on_alone_is_followed() {
    let mut run = Run::begin(2, 1);
    run.restart_with(&[1]);
    run.mount(Access::Degraded).unwrap();
    run.save(CommitKind::Quick);
    run.restart_with(&[0, 1]);
    run.listed = vec![0];
    run.mount(Access::Write).unwrap();
    assert_eq!(run.mounted().read_only(), None);
}

#[test]
fn a_replacement_cut_short_is_taken_up_again() {
    let before = || {
        let mut run = Run::begin(3, 2);
        run.host.world().swap(0);
        run.write(&run.mounted().fs(), "/f1", 0, 5000).unwrap();
        run
    };
    let after = |run: &mut Run| {
        run.restart_with(&[0, 1, 2]);
        run.mount(Access::Write).unwrap();
        assert_eq!(run.rebuild(), Ok(Health::Healthy));
    };
    at_each_cut(before, |run| drop(run.rebuild()), after);
}

#[test]
fn no_write_is_taken_while_a_removal_cannot_be_confirmed() {
    let mut stalls = 0;
    for after in 0.. {
        let mut run = Run::begin_on(4, 3, 2);
        run.listed.pop();
        let fault = Fault { trouble: Trouble::SyncFails, after, lasting: true };
        run.host.world().ports[1].fault = Some(fault);
        let service = run.mounted();
        let _ = service.reshape(&run.layout(), &mut stop_after(10_000));
        if run.host.world().strikes == 0 {
            break;
        }
        let (fs, status) = (service.fs(), service.status(None).unwrap());
        match run.write(&fs, "/f1", 0, 5000) {
            Ok(()) => run.sync(&fs, CommitKind::Quick).unwrap(),
            Err(error) => {
                stalls += 1;
                assert!(error.to_string().contains("a change of disks"), "{error}");
                assert_eq!((status.has_quorum, status.advice), (false, Advice::Remount));
            }
        }
        drop((fs, service));
        run.crash(false);
        run.lost.insert(1);
        run.host.world().swap(1);
        run.host.world().ports[1].fault = None;
        run.mount(Access::Degraded).unwrap();
        run.rebuild().unwrap();
        run.save(CommitKind::Quick);
    }
    assert!(stalls > 0);
}

#[test]
fn room_freed_on_a_disk_that_was_half_added_counts() {
    let before = || {
        let mut run = Run::begin(3, 2);
        run.listed.pop();
        run.list_new_drive();
        run
    };
    let reshape = |run: &Run| run.mounted().reshape(&run.layout(), &mut stop_after(10_000));
    let after = |run: &mut Run| {
        run.host.world().ports[3].room = RESERVE;
        run.restart_with(&[0, 1, 2, 3]);
        run.mount(Access::Write).unwrap();
        run.host.world().ports[3].room = 8 * RESERVE;
        run.rebuild().unwrap();
        assert_eq!(reshape(run).unwrap().health, Health::Healthy);
    };
    at_each_cut(before, |run| drop(reshape(run)), after);
}

#[test]
fn a_commit_cut_short_is_no_divergence() {
    for (kind, alone) in [CommitKind::Quick, CommitKind::MergeAll]
        .into_iter()
        .flat_map(|kind| (0..3).map(move |alone| (kind, alone)))
    {
        let after = |run: &mut Run| {
            run.restart_with(&[alone]);
            run.mount(Access::Degraded).unwrap();
            run.save(CommitKind::Quick);
            run.restart_with(&[0, 1, 2]);
            run.mount(Access::Write).unwrap();
        };
        at_each_cut(|| Run::begin(3, 1), |run| run.save(kind), after);
    }
}

#[test]
fn one_commit_that_a_quorum_override_left_behind_is_a_divergence() {
    let mut run = Run::begin(3, 1);
    run.host.world().unplug(0);
    run.save(CommitKind::Quick);
    run.restart_with(&[0]);
    run.open_on(&run.host, Access::Degraded).unwrap();
    run.restart_with(&[0, 1, 2]);
    assert!(run.mount(Access::Write).unwrap_err().contains("diverged"));
}

#[test]
fn upkeep_ends_when_no_disk_can_be_read() {
    let (_, verdict) = super::play(2591, super::Plan::Cuts(super::CUTS_PER_SEED));
    verdict.unwrap();
}

#[test]
fn a_broken_disk_that_was_replaced_elsewhere_is_left_alone() {
    let mut run = Run::begin(3, 2);
    run.crash(true);
    let mut world = run.host.world();
    let drive = &mut world.ports[2].drive;
    let mirror = drive.named_files().find(|(name, _)| *name == MIRROR).unwrap().1;
    // Both copies of its superblock.
    [4, 68].into_iter().for_each(|block| drive.file_mut(mirror).spoil(block));
    drop(world);
    run.lost.insert(2);
    run.mount(Access::Write).unwrap();
    run.listed.pop();
    run.list_new_drive();
    run.host.world().ports[3].room = 8 * RESERVE;
    assert_eq!(run.rebuild(), Ok(Health::Healthy));
    run.come_to_rest().unwrap();
}
