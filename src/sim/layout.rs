//! Stories of how data lies: files that are written together or out of order, the work of an idle
//! pool, and packs that are larger than memory.

use std::time::Duration;

use fastrand::Rng;

use super::mishaps::stop_after;
use super::run::{RESERVE, Run};
use super::stories::at_each_cut;
use super::timing::Hardware;
use super::workload::find;
use crate::code::Params;
use crate::disk::BLOCK;
use crate::fs::{Allocation, Defragmenter};
use crate::pack::{Pack, PackKey};
use crate::pool::Memory;
use crate::service::{Access, Health, Scope};
use crate::store::{CommitKind, Consolidator, Total};
use crate::time::Clock;

pub(super) const KIB: usize = 1024;
/// With the least memory, and with the most.
pub(super) const SMALL_PACK: usize = 64 * KIB;
pub(super) const LARGE_PACK: usize = 8 * SMALL_PACK;
pub(super) const AMPLE: Memory = Memory(2 << 30);
pub(super) const MINUTE: Duration = Duration::from_secs(60);

impl Run {
    pub(super) fn with_memory(memory: Memory) -> Run {
        let mut run = Run::with(Rng::with_seed(3), 3, Params::new(3, 2, 2, 2).unwrap());
        (run.tuning.pack_bytes, run.tuning.tail_bytes) = (SMALL_PACK, 0);
        run.tuning.most_metadata_memory = 1 << 20;
        run.host.world().ports.iter_mut().for_each(|port| port.room = 8 * RESERVE);
        run.remount_with(memory);
        run
    }

    pub(super) fn remount_with(&mut self, memory: Memory) {
        self.crash(true);
        self.tuning.memory = memory;
        self.mount(Access::Write).unwrap();
    }

    pub(super) fn put(&mut self, path: &str, offset: usize, len: usize) {
        self.write(&self.mounted().fs(), path, offset, len).unwrap();
    }

    pub(super) fn commit(&mut self) {
        self.sync(&self.mounted().fs(), CommitKind::Quick).unwrap();
    }

    pub(super) fn all_packs(&self) -> Vec<Pack> {
        self.mounted().fs().admin().view().packs(PackKey(0), usize::MAX).unwrap()
    }

    /// A file's extents, and the stretches of packs that it lies in.
    pub(super) fn fragments(&self, path: &str) -> (usize, usize) {
        let (fs, mut count) = (self.mounted().fs(), (0, 0));
        let add = |span| {
            count = (count.0 + 1, count.1 + fs.admin().view().locate(span, usize::MAX)?.len());
            Ok(false)
        };
        fs.has_span(find(&fs, path).unwrap(), add).unwrap();
        count
    }

    pub(super) fn check(&mut self) {
        self.read_back(&self.mounted().fs()).unwrap();
        self.rehearse_disaster().unwrap();
    }

    /// A file of 60 KiB, in which 20 pieces have been overwritten.
    pub(super) fn scatter(&mut self, path: &str) {
        self.put(path, 0, 60 * KIB);
        (0..20).for_each(|number| self.put(path, number * 7 % 20 * 3 * KIB, 100));
        self.commit();
    }

    /// One large pack, and a mount with memory for a quarter of it.
    fn short_of_memory() -> Run {
        let mut run = Run::with_memory(AMPLE);
        run.put("/f1", 0, SMALL_PACK + LARGE_PACK);
        run.commit();
        run.put("/f2", 0, LARGE_PACK);
        run.commit();
        assert!(run.all_packs().iter().any(|pack| pack.len == LARGE_PACK));
        run.remount_with(run.memory_for(5));
        run
    }

    fn swap_and_rebuild(&mut self, port: usize) -> crate::error::Result<Health> {
        self.lost.insert(port);
        self.host.world().swap(port);
        let rebuilt = self.mounted().rebuild(&self.layout(), false, &mut stop_after(10_000))?;
        self.lost.clear();
        Ok(rebuilt.status.health)
    }
}

#[test]
fn files_that_grow_together_lie_apart() {
    let mut run = Run::with_memory(AMPLE);
    run.put("/first", 0, SMALL_PACK);
    for number in 0..20 {
        ["/f1", "/f2", "/f3"].iter().for_each(|path| run.put(path, number * BLOCK, BLOCK));
    }
    run.check();
    run.commit();
    assert_eq!(run.fragments("/f2"), (2, 2));
    run.check();
}

#[test]
fn files_that_are_written_together_twice_get_new_addresses() {
    let mut run = Run::with_memory(AMPLE);
    run.put("/first", 0, SMALL_PACK);
    let fs = run.mounted().fs();
    for _ in 0..3 {
        for number in 0..8 {
            ["/f1", "/f2"].iter().for_each(|path| run.put(path, number * BLOCK, BLOCK));
        }
        run.check();
        run.take_snapshot(&fs).unwrap();
        for path in ["/f1", "/f2"] {
            let how = Allocation { punch: true, grow: false };
            fs.allocate(find(&fs, path).unwrap(), 0, 8 * BLOCK as u64, how).unwrap();
            run.model
                .change(|tree| drop(tree.insert(path.into(), Some(vec![0; 8 * BLOCK].into()))));
        }
    }
    run.commit();
    run.check();
}

#[test]
fn a_file_that_arrives_out_of_order_lies_in_order() {
    let mut run = Run::with_memory(AMPLE);
    run.put("/first", 0, SMALL_PACK);
    (1..=13).for_each(|number| run.put("/f1", (1 + number * 5 % 13) * 16 * KIB, 16 * KIB));
    run.commit();
    assert_eq!(run.fragments("/f1"), (1, 1));
    run.check();
}

#[test]
fn slowly_written_files_end_up_in_order_in_full_packs() {
    let mut run = Run::with_memory(AMPLE);
    for number in 0..7 {
        for part in 2 * number..2 * number + 2 {
            ["/f1", "/f2"].iter().for_each(|path| run.put(path, part * 20 * KIB, 20 * KIB));
        }
        run.commit();
    }
    assert!(run.fragments("/f1").1 >= 7);
    run.idle(MINUTE);
    assert_eq!(run.all_packs().iter().filter(|pack| pack.len == LARGE_PACK).count(), 1);
    assert!(
        run.all_packs().len() <= 3 && run.fragments("/f1").1 <= 4,
        "{:?}",
        run.fragments("/f1")
    );
    run.check();
}

#[test]
fn packs_that_end_at_their_count_of_runs_are_not_merged_for_ever() {
    let mut run = Run::with_memory(Memory::LEAST);
    let fs = run.mounted().fs();
    for path in ["/f1", "/f2", "/f3", "/f4"] {
        run.put(path, 0, 30_000);
        run.commit();
        let (file, how) = (find(&fs, path).unwrap(), Allocation { punch: true, grow: false });
        (0..300).for_each(|number| fs.allocate(file, number * 100, 10, how).unwrap());
    }
    let rests = (0..200).any(|_| {
        run.host.clock.sleep(MINUTE);
        !run.mounted().step(Scope::Everything).unwrap() && run.host.clock.now().0 > 5 * MINUTE
    });
    assert!(rests && run.all_packs()[0].key.0 > 0);
}

#[test]
fn more_memory_sets_off_no_rewrite_of_full_packs() {
    let mut run = Run::with_memory(Memory::LEAST);
    run.put("/f1", 0, 20 * SMALL_PACK);
    run.commit();
    let before = run.all_packs();
    run.remount_with(AMPLE);
    run.idle(MINUTE);
    assert_eq!(run.all_packs(), before);
}

#[test]
fn a_scattered_file_is_laid_out_when_idle_and_not_again_within_the_hour() {
    let mut run = Run::with_memory(AMPLE);
    run.scatter("/f1");
    run.remount_with(AMPLE);
    let fs = run.mounted().fs();
    let times = || fs.inode(find(&fs, "/f1").unwrap()).map(|it| (it.modified, it.changed)).unwrap();
    let before = times();
    run.idle(MINUTE);
    assert!(run.fragments("/f1") == (1, 1) && times() == before);
    run.check();

    run.scatter("/f1");
    run.idle(61 * MINUTE);
    assert!(run.fragments("/f1").0 >= 40);
    run.put("/f2", 0, 1);
    run.idle(MINUTE);
    assert_eq!(run.fragments("/f1"), (1, 1));
}

#[test]
fn shared_data_is_not_laid_out() {
    let mut run = Run::with_memory(AMPLE);
    run.scatter("/f1");
    run.put("/f2", 0, 1);
    let fs = run.mounted().fs();
    let [from, to] = ["/f1", "/f2"].map(|path| (find(&fs, path).unwrap(), 0));
    fs.copy_range(from, to, 60 << 10).unwrap();
    run.idle(MINUTE);
    assert_eq!(fs.admin().view().total(Total::Live).unwrap(), 60 << 10);
}

#[test]
fn a_cut_at_any_io_of_idle_work_loses_nothing() {
    let before = || {
        let mut run = Run::with_memory(AMPLE);
        run.scatter("/f1");
        for number in 0..4 {
            run.put("/f2", number * 20 * KIB, 20 * KIB);
            run.commit();
        }
        run
    };
    at_each_cut(
        before,
        |run| _ = run.idle(MINUTE),
        |run| {
            run.remount_with(AMPLE);
            run.check();
        },
    );
}

#[test]
fn packs_larger_than_memory_are_scrubbed_rebuilt_and_coded_anew() {
    let mut run = Run::short_of_memory();
    let scrub = |run: &Run| run.mounted().scrub(&mut |_| true).unwrap().errors_found;
    for port in 0..3 {
        assert_eq!((run.swap_and_rebuild(port).unwrap(), scrub(&run)), (Health::Healthy, 0));
    }
    (run.code, run.budget) = (Params::new(3, 1, 2, 1).unwrap(), 2);
    run.mounted().begin_reshape(&run.layout()).unwrap();
    run.idle(MINUTE);
    assert!(run.all_packs().iter().all(|pack| pack.code == run.code) && scrub(&run) == 0);
    run.check();
}

#[test]
fn a_shard_that_is_cut_off_between_two_slices_never_passes_for_whole() {
    at_each_cut(
        Run::short_of_memory,
        |run| _ = run.swap_and_rebuild(0),
        |run| {
            run.remount_with(run.tuning.memory);
            run.mounted().rebuild(&run.layout(), false, &mut stop_after(10_000)).unwrap();
            assert_eq!(run.mounted().scrub(&mut |_| true).unwrap().errors_found, 0);
        },
    );
}

#[test]
fn cells_too_small_to_seek_past_are_rebuilt_from_k_shards() {
    let shards_read = |hardware: Hardware| {
        let mut run = Run::with(Rng::with_seed(3), 6, Params::new(6, 4, 5, 4).unwrap());
        run.host.world().ports.iter_mut().for_each(|port| port.room = 8 * RESERVE);
        run.remount_with(Memory::LEAST);
        run.put("/f1", 0, 30 * run.mounted().fs().admin().pool().pack_capacity());
        run.commit();
        run.host.world().hardware = hardware;
        let before = run.host.world().shard_bytes_read;
        assert_eq!(run.swap_and_rebuild(0).unwrap(), Health::Healthy);
        let read = run.host.world().shard_bytes_read - before;
        read as f64 / run.all_packs().iter().map(Pack::shard_bytes).sum::<usize>() as f64
    };
    let (prompt, spinning) = (shards_read(Hardware::default()), shards_read(Hardware::spinning()));
    assert!(prompt < 2.6 && spinning > 3.5, "{prompt} and {spinning}");
}

#[test]
fn idle_work_ends_within_its_step_when_a_program_returns_or_a_disk_fails() {
    for (is_scattered, disk_fails) in [(true, false), (true, true), (false, false), (false, true)] {
        let mut run = Run::with_memory(AMPLE);
        run.put("/f1", 0, SMALL_PACK);
        for number in 0..if is_scattered { 20 } else { 5 } {
            let (path, at) =
                if is_scattered { ("/f1", number * 7 % 20 * 3) } else { ("/f2", number * 20) };
            run.put(path, at * KIB, if is_scattered { 100 } else { 20 * KIB });
            run.sync(&run.mounted().fs(), CommitKind::SealAll).unwrap();
        }
        run.host.world().hardware = Hardware::spinning();
        let (fs, clock) = (run.mounted().fs(), run.host.clock.clone());
        let store = fs.admin();
        store.idle_since();
        clock.sleep(MINUTE);
        let (before, host, other) = (run.all_packs().len(), run.host.clone(), store.clone());
        let read = host.world().shard_bytes_read;
        let disturb = move || {
            while host.world().shard_bytes_read == read {
                host.clock.sleep(Duration::from_millis(1));
            }
            match disk_fails {
                true => {
                    other.pool().members()[0].set_fault(&std::io::Error::other("it has failed"))
                }
                false => other.note_activity(),
            }
        };
        clock.spawn("disturb", Box::new(disturb)).unwrap();
        let step = match is_scattered {
            true => Defragmenter::default().step(&fs),
            false => Consolidator::default().step(&store, &store.lock_maintenance()),
        };
        assert_eq!((step.unwrap().unwrap_or(0), run.all_packs().len()), (0, before));
        assert!(run.host.world().shard_bytes_read > read);
    }
}
