//! Stories of winning room back: `compact`, and the cleaning of data that may compress worse.

use fastrand::Rng;

use super::for_seeds;
use super::layout::{AMPLE, KIB, LARGE_PACK, MINUTE, SMALL_PACK};
use super::mishaps::stop_after;
use super::run::{RESERVE, Run};
use super::stories::at_each_cut;
use super::workload::find;
use crate::error::{Error, Result};
use crate::fs::{Allocation, Ino, Settings};
use crate::pool::Memory;
use crate::service::compact::Compacted;
use crate::service::{Access, Service};
use crate::store::{CommitKind, Total};

/// That of a pool whose smallest pack is `SMALL_PACK`.
const FRAME: usize = SMALL_PACK / 4;

impl Run {
    /// Compacts the pool or a file of it, and may stop early. Only a harmed pool may refuse or fail.
    pub(super) fn compact_now(&mut self, service: &Service) -> Result<()> {
        let paths = Vec::from_iter(self.model.live_paths().cloned());
        let path = self.rng.choice(paths).filter(|_| self.one_in(3));
        let (merge, steps) =
            (self.rng.bool(), if self.one_in(4) { self.spread(5) } else { 100_000 });
        self.say(format_args!("compact {path:?}, merge {merge}, {steps} steps"));
        match service.compact(path.as_deref().map(str::as_bytes), merge, &mut stop_after(steps)) {
            Ok(_) => self.counts.add("compactions", 1),
            Err(_) if !self.lost.is_empty() => {}
            Err(Error::Refused(why)) if why.contains("stopped") && steps < 100_000 => {}
            Err(Error::Refused(why)) if why.contains("no room") => return Err(Error::Full),
            Err(Error::Refused(_)) if !service.upkeep().is_whole()? => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn compact(&self, path: Option<&str>, merge: bool) -> Result<Compacted> {
        self.mounted().compact(path.map(str::as_bytes), merge, &mut stop_after(10_000))
    }

    fn truncate(&mut self, path: &str, len: usize) {
        let fs = self.mounted().fs();
        let settings = Settings { size: Some(len as u64), ..Settings::default() };
        fs.set(find(&fs, path).unwrap(), settings).unwrap();
        self.model.change(|tree| {
            let data = tree[path].as_ref().map(|data| data[..len].to_vec().into());
            tree.insert(path.into(), data);
        });
    }

    /// Three packs that are two thirds live, which the cleaner would leave, and a scattered file.
    fn untidy() -> Run {
        let mut run = Run::with_memory(Memory::LEAST);
        for path in ["/f1", "/f2", "/f3"] {
            run.put(path, 0, SMALL_PACK);
            run.truncate(path, 40 * KIB);
        }
        run.scatter("/scattered");
        run
    }

    fn packed(&self) -> u64 {
        self.mounted().fs().admin().view().total(Total::Packed).unwrap()
    }

    fn used(&self) -> u64 {
        self.host.world().ports.iter().map(|port| port.drive.used()).sum()
    }

    fn leave_room(&mut self, bytes: u64) {
        let mut world = self.host.world();
        world.ports.iter_mut().for_each(|port| port.room = RESERVE + port.drive.used() + bytes);
        drop(world);
        self.mounted().fs().admin().pool().refresh_space();
    }

    /// A pool that compresses, and an empty file in it.
    fn compressing() -> (Run, Ino) {
        let mut run = Run::with_memory(AMPLE);
        run.tuning.compression = 1;
        run.remount_with(AMPLE);
        run.put("/f1", 0, 1);
        run.truncate("/f1", 0);
        run.sync(&run.mounted().fs(), CommitKind::SealAll).unwrap();
        let file = find(&run.mounted().fs(), "/f1").unwrap();
        (run, file)
    }
}

/// A frame that compresses by half, and not at all once it is cut in the middle.
fn twins(rng: &mut Rng) -> Vec<u8> {
    let mut half = vec![0; FRAME / 2];
    rng.fill(&mut half);
    half.repeat(2)
}

#[test]
fn compact_frees_all_dead_space_and_a_second_run_finds_nothing() {
    let mut run = Run::untidy();
    let fs = run.mounted().fs();
    run.put("/f1", 0, 40 * KIB);
    let name = run.take_snapshot(&fs).unwrap();
    run.put("/f1", 0, 40 * KIB);
    run.delete_snapshot(&fs, &name).unwrap();
    run.commit();
    let (before, report) = (run.packed(), run.compact(None, false).unwrap());
    assert_eq!((report.files_laid_out, &report.problems[..]), (1, &[][..]));
    assert!(report.bytes_freed >= (before - run.packed()) * 3 / 2 && report.bytes_moved > 0);
    let (store, unit) = (fs.admin(), fs.admin().pack_unit() as u64);
    for pack in run.all_packs() {
        assert!(pack.padded_len() as u64 - store.view().live_bytes(pack.key).unwrap() < unit);
    }
    assert_eq!(store.view().total(Total::Live).unwrap(), 180 << 10);
    assert_eq!(run.compact(None, false).unwrap(), Compacted::default());
    run.check();
}

#[test]
fn compact_lays_out_only_what_the_path_names_and_unshares_nothing() {
    let mut run = Run::with_memory(AMPLE);
    run.scatter("/held");
    let name = run.take_snapshot(&run.mounted().fs()).unwrap();
    ["/f1", "/f2"].iter().for_each(|path| run.scatter(path));
    for path in ["/absent", "/f1/inside", "/.snapshots/s0"] {
        assert!(matches!(run.compact(Some(path), false), Err(Error::Refused(_))), "{path}");
    }
    assert_eq!(run.compact(Some("f1"), false).unwrap().files_laid_out, 1);
    assert!(run.fragments("/f1").0 == 1 && run.fragments("/f2").0 >= 40);
    let report = run.compact(None, false).unwrap();
    assert!(report.files_laid_out == 1 && report.problems[0].ends_with("shares them: 1"));
    assert_eq!(run.mounted().fs().admin().view().total(Total::Live).unwrap(), 180 << 10);
    run.delete_snapshot(&run.mounted().fs(), &name).unwrap();
    assert_eq!(run.compact(Some("/"), false).unwrap().files_laid_out, 1);
    run.check();
}

#[test]
fn compact_merges_the_full_packs_of_an_older_pool_only_on_request() {
    let mut run = Run::with_memory(Memory::LEAST);
    run.put("/f1", 0, 2 * LARGE_PACK);
    run.commit();
    run.remount_with(AMPLE);
    assert_eq!(run.compact(None, false).unwrap().bytes_moved, 0);
    run.compact(None, true).unwrap();
    assert_eq!(Vec::from_iter(run.all_packs().iter().map(|pack| pack.len)), [LARGE_PACK; 2]);
    assert_eq!(run.compact(None, true).unwrap().bytes_moved, 0);
    run.check();
}

#[test]
fn compact_gives_room_back_to_the_disks_of_a_full_pool() {
    let mut run = Run::with_memory(Memory::LEAST);
    run.scatter("/scattered");
    run.leave_room(1 << 20);
    let fs = run.mounted().fs();
    let mut paths = Vec::from_iter((0..99).map(|number| format!("/f{number}")));
    let fitted = paths.iter().position(|path| run.write(&fs, path, 0, SMALL_PACK).is_err());
    paths.truncate(fitted.unwrap());
    paths.iter().for_each(|path| run.truncate(path, 40 * KIB));
    run.commit();
    let (before, report) = (run.used(), run.compact(None, false).unwrap());
    assert_eq!((report.files_laid_out, &report.problems[..]), (1, &[][..]));
    assert!(before - run.used() > (paths.len() * 20 * KIB) as u64);
    run.check();
}

#[test]
fn compact_is_refused_while_degraded_and_moves_nothing() {
    let mut run = Run::untidy();
    run.restart_with(&[0, 1]);
    run.remount_with(Memory::LEAST);
    let before = run.all_packs();
    assert!(run.compact(None, true).unwrap_err().to_string().contains("degraded"));
    assert_eq!(run.all_packs(), before);
}

#[test]
fn compact_can_be_stopped_at_any_step_and_run_again() {
    let whole = Run::untidy();
    whole.compact(None, false).unwrap();
    for steps in 1.. {
        let mut run = Run::untidy();
        let Err(error) = run.mounted().compact(None, false, &mut stop_after(steps)) else { break };
        assert!(error.to_string().contains("stopped"), "{error}");
        run.compact(None, false).unwrap();
        assert_eq!((run.packed(), run.fragments("/scattered").0), (whole.packed(), 1));
        run.check();
    }
}

#[test]
fn a_cut_at_any_io_of_compact_loses_nothing() {
    at_each_cut(
        Run::untidy,
        |run| _ = run.compact(None, true),
        |run| {
            run.remount_with(Memory::LEAST);
            run.check();
            run.mounted().rebuild(&run.layout(), false, &mut stop_after(10_000)).unwrap();
            assert!(run.compact(None, true).unwrap().problems.is_empty());
            assert!(run.packed() <= 200 << 10, "{}", run.packed());
        },
    );
}

#[test]
fn compact_keeps_all_that_a_random_story_has_left() {
    for_seeds("compaction::compact_keeps_all", 8, |seed, counts| {
        let mut run = Run::new(seed);
        run.mount(Access::Write)?;
        for step in 1..=120 {
            let Some(service) = run.service.clone().filter(|_| !run.is_down()) else { break };
            if step % 10 == 0 {
                let outcome = run.compact_now(&service);
                run.excuse(&service.fs(), outcome)?;
                run.read_back(&service.fs())?;
            } else {
                run.act(&service)?;
            }
            run.check_rules()?;
        }
        counts.add("compactions", run.counts.of("compactions"));
        Ok(())
    });
}

#[test]
fn cleaning_a_full_pool_loses_no_room_to_shifted_frames() {
    let ((mut run, file), mut rng) = (Run::compressing(), Rng::with_seed(0));
    run.leave_room(4 << 20);
    let (fs, mut data) = (run.mounted().fs(), Vec::new());
    let mut fill = |data: &mut Vec<u8>| {
        let before = data.len();
        while let frame = twins(&mut rng)
            && fs.write(file, data.len() as u64, &frame).is_ok()
        {
            data.extend(frame);
        }
        data.len() - before
    };
    let filled = fill(&mut data) / LARGE_PACK * LARGE_PACK;
    let punch = |data: &mut Vec<u8>, len: usize| {
        for at in (0..filled).step_by(LARGE_PACK) {
            fs.allocate(file, at as u64, len as u64, Allocation { punch: true, grow: false })
                .unwrap();
            data[at..at + len].fill(0);
        }
    };
    let before = fs.admin().occupied().unwrap();
    punch(&mut data, FRAME * 3 / 2);
    fill(&mut data);
    assert!(fs.admin().occupied().unwrap() <= before + SMALL_PACK as u64);
    punch(&mut data, FRAME * 19 / 2);
    let added = fill(&mut data);
    assert!(added > filled / 6, "{added} after {filled}");
    assert!(fs.read(file, 0, usize::MAX).unwrap() == data);
    assert_eq!(fs.audit().unwrap(), Default::default());
}

#[test]
fn an_idle_merge_never_makes_data_larger_and_comes_to_rest() {
    // A piece that ends in the middle of a frame shifts all that follows it.
    for keeps in [FRAME * 9 / 2, FRAME * 5] {
        let ((mut run, file), mut rng) = (Run::compressing(), Rng::with_seed(0));
        let (fs, mut data) = (run.mounted().fs(), Vec::new());
        for _ in 0..7 {
            let mut piece = Vec::from_iter((0..5).flat_map(|_| twins(&mut rng)));
            piece.truncate(keeps);
            fs.write(file, data.len() as u64, &piece).and_then(|()| fs.sync()).unwrap();
            data.extend(piece);
        }
        let before = run.packed();
        assert!(run.idle(MINUTE) && run.packed() <= before, "{} from {before}", run.packed());
        assert!(run.all_packs().len() < 7 && fs.read(file, 0, usize::MAX).unwrap() == data);
    }
}
