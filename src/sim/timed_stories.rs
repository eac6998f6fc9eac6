//! Stories about drives that are slow, asleep or hung, and about what a pool does over time.

use std::time::Duration;

use fastrand::Rng;

use super::run::{RESERVE, Run};
use super::timing::Hardware;
use super::world::{Fault, Trouble};
use crate::code::Params;
use crate::fs::Ino;
use crate::pack::PackKey;
use crate::pool::PACKS;
use crate::service::{Access, Health};
use crate::store::CommitKind;
use crate::time::Clock;
use crate::upkeep::ScrubRecord;

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

impl Run {
    /// Six disks in the default code, with a file that fills `packs` packs.
    fn six_disks(packs: usize) -> Run {
        let mut run = Run::with(Rng::with_seed(1), 6, Params::new(6, 4, 5, 4).unwrap());
        run.host.world().ports.iter_mut().for_each(|port| port.room = 8 * RESERVE);
        run.mount(Access::Write).unwrap();
        let fs = run.mounted().fs();
        for pack in 0..packs {
            run.write(
                &fs,
                "/f1",
                pack * fs.admin().pool().pack_capacity(),
                fs.admin().pool().pack_capacity(),
            )
            .unwrap();
        }
        run.sync(&fs, CommitKind::SealAll).unwrap();
        run.idle(seconds(20));
        run
    }

    /// Otherwise an idle drive that does not answer is taken to be spinning up.
    fn show_that_drives_stay_awake(&mut self) {
        self.idle(seconds(60));
        self.save(CommitKind::Quick);
        self.idle(seconds(20));
    }

    /// Has a drive answer nothing for a while.
    fn pause(&self, port: usize, duration: Duration) {
        self.host.world().ports[port].mechanism.hung_until = self.host.clock.now() + duration;
    }

    fn time_of(&mut self, act: impl FnOnce(&mut Run)) -> Duration {
        let began = self.host.clock.now();
        act(self);
        self.host.clock.since(began)
    }

    fn health(&self) -> Health {
        self.mounted().status(None).unwrap().health
    }
}

#[test]
fn disks_that_spin_up_one_after_another_are_waited_for() {
    for pauses in [[20, 20, 20, 20, 21, 22], [0, 0, 0, 0, 0, 55], [15, 30, 45, 60, 75, 90]] {
        let mut run = Run::six_disks(1);
        let sleep = |run: &Run| (0..6).for_each(|port| run.pause(port, seconds(pauses[port])));
        sleep(&run);
        run.save(CommitKind::Quick);
        sleep(&run);
        let scrubbed = run.mounted().scrub(&mut |_| true).unwrap();
        assert_eq!((scrubbed.errors_found, scrubbed.status.health), (0, Health::Healthy));
        run.check_blame().unwrap();
        run.crash(false);
        sleep(&run);
        run.mount(Access::Write).unwrap();
        assert_eq!(run.health(), Health::Healthy);
        run.check_blame().unwrap();
    }
}

#[test]
fn a_hung_disk_costs_a_read_seconds_and_a_commit_a_minute_and_is_charged_no_error() {
    let mut run = Run::six_disks(6);
    run.show_that_drives_stay_awake();
    run.pause(2, seconds(3000));
    let read = run.time_of(|run| run.read_back(&run.mounted().fs()).unwrap());
    assert!(read < seconds(3), "{read:?}");
    let saved = run.time_of(|run| run.save(CommitKind::Quick));
    assert!((seconds(55)..seconds(65)).contains(&saved), "{saved:?}");
    assert!(run.time_of(|run| run.save(CommitKind::Quick)) < seconds(1));
    assert_eq!(run.health(), Health::Degraded);
    run.idle(seconds(3100));
    assert_eq!(run.health(), Health::Healthy);
    run.check_blame().unwrap();
}

#[test]
fn disks_that_are_all_slow_are_not_read_around() {
    for per_block in [10, 100, 1000].map(Duration::from_millis) {
        let mut run = Run::six_disks(12);
        run.host.world().hardware = Hardware::behind_a_link(per_block);
        run.crash(false);
        let before = run.host.world().shard_bytes_read;
        // Mounting reads everything back.
        run.mount(Access::Write).unwrap();
        let (fs, read) = (run.mounted().fs(), run.host.world().shard_bytes_read - before);
        assert!(read < fs.admin().usage().unwrap().live * 5 / 4, "{read} bytes at {per_block:?}");
        assert!(fs.admin().pool().members().iter().all(|member| !member.is_slow()));
        run.rebuild_from_payloads().unwrap();
        run.check_blame().unwrap();
    }
}

#[test]
fn a_sector_that_takes_half_a_minute_to_fail_is_healed() {
    let mut run = Run::six_disks(1);
    run.show_that_drives_stay_awake();
    let mut world = run.host.world();
    let first_shard = |port: usize| {
        let mut files = world.ports[port].drive.named_files();
        Some((port, files.find(|(name, _)| name.starts_with(PACKS) && name.ends_with(".0"))?.1))
    };
    let (port, file) = (0..6).find_map(first_shard).unwrap();
    world.ports[port].drive.file_mut(file).spoil(2);
    drop(world);
    run.pause(port, seconds(30));
    assert!(run.time_of(|run| run.read_back(&run.mounted().fs()).unwrap()) < seconds(3));
    run.idle(seconds(60));
    assert_eq!(run.mounted().status(None).unwrap().disks[port].read_errors, 1);
    assert_eq!(run.mounted().scrub(&mut |_| true).unwrap().errors_found, 0);
}

#[test]
fn what_was_written_is_committed_as_soon_as_writing_pauses() {
    let mut run = Run::begin(3, 2);
    for round in 0..12 {
        run.write(&run.mounted().fs(), "/f1", round * 3000, 3000).unwrap();
        run.idle(Duration::from_millis(400));
        run.model.acknowledge();
        run.rehearse_disaster().unwrap();
    }
}

#[test]
fn a_stream_is_not_cut_into_small_packs_by_its_pauses() {
    // The periodic commits alone would leave 20 packs in a minute of writing.
    for (gap_ms, most_packs) in [(60, 21), (400, 40)] {
        let mut run = Run::begin(3, 2);
        run.crash(false);
        (run.tuning.pack_bytes, run.tuning.most_metadata_memory) = (2 << 20, 8 << 20);
        run.mount(Access::Write).unwrap();
        let (fs, len) = (run.mounted().fs(), gap_ms * 170);
        let (ino, first) = (fs.lookup(Ino::ROOT, b"f0").unwrap().0, fs.admin().next_pack_key().0);
        for at in 0..60_000 / gap_ms {
            fs.write(ino, at * len, &vec![1; len as usize]).unwrap();
            run.idle(Duration::from_millis(gap_ms));
        }
        let packs = fs.admin().next_pack_key().0 - first;
        assert!(packs <= most_packs, "{packs} packs with gaps of {gap_ms} ms");
    }
}

#[test]
fn small_packs_of_many_files_are_merged_and_then_left_alone() {
    let mut run = Run::begin(3, 1);
    run.crash(false);
    (run.tuning.pack_bytes, run.tuning.most_metadata_memory) = (64 << 10, 32 << 10);
    run.mount(Access::Write).unwrap();
    run.scatter_small_files().unwrap();
    run.come_to_rest().unwrap();
    assert!(run.mounted().fs().admin().view().packs(PackKey(0), 99).unwrap().len() < 8);
}

#[test]
fn a_scrub_gets_its_turn_beside_a_cleaner_that_never_runs_out_of_work() {
    let mut run = Run::begin(3, 2);
    let (service, fs) = (run.mounted(), run.mounted().fs());
    let pack = fs.admin().pool().pack_capacity();
    for at in 0..60 {
        run.write(&fs, "/f1", at * pack / 3, pack / 3).unwrap();
        run.write(&fs, "/f2", 0, pack - pack / 3).unwrap();
    }
    run.host.clock.suspend(seconds(31 * 24 * 3600));
    run.host.clock.sleep(seconds(20));
    let [.., (_, mut upkeep)] = service.rounds();
    let first = fs.admin().next_pack_key();
    (0..8).for_each(|_| _ = upkeep(&service).unwrap());
    assert!(ScrubRecord::Cursor.read(&fs.admin()).unwrap() > 1);
    assert!(
        (first.0 + 1..first.0 + 10).contains(&fs.admin().next_pack_key().0),
        "the cleaner is not at work"
    );
}

#[test]
fn disks_that_hang_under_the_cleaner_cost_old_data_nothing() {
    for seed in 0..20 {
        let mut run = Run::six_disks(0);
        run.rng = Rng::with_seed(seed);
        run.clean_while_disks_drop_out().unwrap();
    }
}

#[test]
fn disks_too_full_for_their_mirrors_are_not_blamed_and_come_back_by_themselves() {
    let mut run = Run::begin(3, 2);
    let (fs, full) =
        (run.mounted().fs(), Fault { trouble: Trouble::Full, after: 0, lasting: true });
    fs.unlink(Ino::ROOT, b"f0").unwrap();
    run.model.change(|tree| tree.clear());
    run.host.world().ports.iter_mut().for_each(|port| port.fault = Some(full));
    for _ in 0..3 {
        assert_eq!(fs.sync().unwrap_err().errno(), rustix::io::Errno::NOSPC);
        assert!(
            fs.admin().pool().members().iter().all(|member| fs
                .admin()
                .pool()
                .lack_of_room(member)
                .is_some())
        );
        run.idle(seconds(20));
    }
    run.host.world().ports.iter_mut().for_each(|port| port.fault = None);
    run.idle(seconds(120));
    run.save(CommitKind::Quick);
    run.host.world().harmed.clear();
    run.check_blame().unwrap();
    assert_eq!(run.health(), Health::Healthy);
}
