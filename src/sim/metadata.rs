//! Stories of metadata that is far larger than its cache: what merging, catching up and healing
//! cost, and that a cut in the midst of them loses nothing.

use std::sync::Arc;

use fastrand::Rng;

use super::audit;
use super::mishaps::stop_after;
use super::run::{RESERVE, Run};
use super::stories::at_each_cut;
use super::world::{Fault, Trouble};
use crate::code::Params;
use crate::disk::BLOCK;
use crate::fs::{Fs, Ino, Kind, NewInode, RenameMode, Settings};
use crate::meta::{CopySize, Merged};
use crate::pool::MIRROR;
use crate::service::{Access, Health, Scope};
use crate::store::CommitKind;

const ALL: [usize; 3] = [0, 1, 2];

/// The text of link `number`, which fills a page.
fn target(number: u64) -> Vec<u8> {
    format!("{number:06}").repeat(500).into_bytes()
}

fn link(fs: &Fs, number: u64) -> Ino {
    fs.lookup(Ino::ROOT, number.to_string().as_bytes()).unwrap().0
}

fn set_owner(fs: &Fs, number: u64, uid: u32) {
    fs.set(link(fs, number), Settings { uid: Some(uid), ..Settings::default() }).unwrap();
}

impl Run {
    /// A pool of three disks whose metadata has a page for each of `links`, and has been aged.
    fn aged(links: u64, memory: usize) -> Run {
        let mut run = Run::with(Rng::with_seed(0), 3, Params::new(3, 2, 2, 1).unwrap());
        (run.tuning.most_metadata_memory, run.tuning.log_bytes) = (memory, 1 << 16);
        run.host.world().ports.iter_mut().for_each(|port| port.room = 12 * RESERVE);
        let fs = run.reopen(Access::Write);
        for number in 0..links {
            let new =
                NewInode { target: &target(number), ..NewInode::plain(Kind::Symlink, 0, 0, 0) };
            fs.create(Ino::ROOT, Some(number.to_string().as_bytes()), new).unwrap();
        }
        for _ in 0..3 {
            (0..links / 10).for_each(|_| set_owner(&fs, run.rng.u64(..links), 1));
            fs.admin().commit(CommitKind::MergeAll).unwrap();
        }
        run
    }

    /// Cuts the power and opens the pool, without reading the tree as `mount` does.
    fn reopen(&mut self, access: Access) -> Arc<Fs> {
        self.crash(true);
        self.service = Some(self.open_on(&self.host, access).unwrap());
        self.mounted().fs()
    }

    /// The slots that `work` reads on all disks, and that it writes on the first.
    fn slots_for(&mut self, work: impl FnOnce(&mut Run)) -> (usize, usize) {
        self.host
            .world()
            .ports
            .iter_mut()
            .for_each(|it| (it.slots_read, it.slots_written) = (0, 0));
        work(self);
        let ports = &self.host.world().ports;
        (ports.iter().map(|port| port.slots_read).sum(), ports[0].slots_written)
    }

    fn run_upkeep_out(&self) {
        while self.mounted().step(Scope::Rebuild).unwrap_or(false) {}
    }

    fn assert_whole(&self) {
        self.run_upkeep_out();
        assert_eq!(self.mounted().status(None).unwrap().health, Health::Healthy);
        audit::mirrors(&self.mounted().fs()).unwrap();
    }

    fn without_first_disk(&mut self, meanwhile: impl FnOnce(&Fs)) {
        self.host.world().leaves_paths = false;
        self.host.world().unplug(0);
        meanwhile(&self.mounted().fs());
        self.mounted().fs().admin().commit(CommitKind::MergeAll).unwrap();
        self.host.world().plug_in(0);
    }

    /// Spoils each block of the mirror at `port` that has `bytes`, and returns how many there were.
    fn spoil_blocks_with(&self, port: usize, bytes: &[u8]) -> usize {
        let drive = &mut self.host.world().ports[port].drive;
        let file = drive.named_files().find(|(name, _)| *name == MIRROR).unwrap().1;
        let (content, mut block) = (drive.file_mut(file), [0; BLOCK]);
        let mut blocks: Vec<u64> = (0..content.len() / BLOCK as u64).collect();
        blocks.retain(|at| {
            content.read(at * BLOCK as u64, &mut block).is_ok()
                && block.windows(bytes.len()).any(|found| found == bytes)
        });
        blocks.iter().for_each(|&at| content.spoil(at));
        blocks.len()
    }
}

#[test]
fn a_returning_disk_is_sent_what_changed() {
    let mut run = Run::aged(2000, 1 << 20);
    for (changes, most) in [(1, 40), (100, 250)] {
        run.without_first_disk(|fs| (0..changes).for_each(|at| set_owner(fs, at * 19, 7)));
        let (_, sent) = run.slots_for(|run| {
            run.mounted().watch_now();
            run.run_upkeep_out();
        });
        assert!((changes as usize..most).contains(&sent), "{sent} pages for {changes} changes");
        run.assert_whole();
    }
}

#[test]
fn a_scrub_checks_the_pages_of_a_merge_that_was_under_way() {
    let mut run = Run::aged(400, 1 << 20);
    let fs = run.mounted().fs();
    (0..100).for_each(|at| set_owner(&fs, at * 4, 7));
    run.mounted().upkeep().begin_scrub().unwrap();
    fs.admin().commit(CommitKind::Checkpoint).unwrap();
    run.host.world().ports[0].fault =
        Some(Fault { trouble: Trouble::LostWrite, after: 0, lasting: true });
    let (_, lost) =
        run.slots_for(|_| assert!(fs.admin().meta().merge_step().unwrap() == Merged::InProgress));
    assert!(lost > 0);
    run.host.world().ports[0].fault = None;
    while run.mounted().step(Scope::Scrub).unwrap() {}
    fs.admin().finish_merge().unwrap();
    run.reopen(Access::ReadOnly);
    audit::mirrors(&run.mounted().fs()).unwrap();
}

#[test]
fn the_copy_to_a_new_disk_goes_on_after_a_power_cut() {
    let mut run = Run::aged(2000, 256 << 10);
    run.host.world().swap(0);
    run.mounted().watch_now();
    run.mounted().replace_lost(crate::service::Consent::Operator).unwrap();
    while run.host.world().ports[0].slots_written < 1500 {
        assert!(run.mounted().fs().admin().lock_mirrors().copy_step(CopySize::Large).unwrap());
    }
    let (_, sent) = run.slots_for(|run| {
        run.reopen(Access::Write);
        run.run_upkeep_out();
    });
    assert!((400..1300).contains(&sent), "{sent} pages");
    run.assert_whole();
}

#[test]
fn a_cut_at_any_io_of_a_catch_up_amid_merges_leaves_no_mirror_short_of_a_page() {
    let before = || {
        let mut run = Run::aged(40, 128 << 10);
        run.without_first_disk(|fs| (0..12).for_each(|at| set_owner(fs, at * 3, 7)));
        run
    };
    let during = |run: &mut Run| {
        let (service, fs) = (run.mounted(), run.mounted().fs());
        service.watch_now();
        for round in 0..4 {
            let _ = fs.set(Ino(2 + round * 3), Settings { uid: Some(1), ..Settings::default() });
            let _ = (fs.sync(), fs.admin().meta().merge_step(), service.step(Scope::Rebuild));
        }
    };
    at_each_cut(before, during, |run| {
        run.restart_with(&ALL);
        run.reopen(Access::Write);
        run.assert_whole();
    });
}

#[test]
fn commits_and_mounts_read_no_page_of_the_rows_that_they_save() {
    let mut run = Run::aged(2000, 4 << 20);
    let fs = run.mounted().fs();
    (0..1000).for_each(|at| set_owner(&fs, at * 2, 7));
    let (read, written) = run.slots_for(|_| fs.admin().commit(CommitKind::Checkpoint).unwrap());
    assert!(read < 10 && written < 40, "a checkpoint read {read} pages and wrote {written}");
    let (read, written) = run.slots_for(|run| drop(run.reopen(Access::Write)));
    assert!(read < 150 && written < 10, "a mount read {read} pages and wrote {written}");
    let fs = run.mounted().fs();
    assert_eq!(fs.inode(link(&fs, 1998)).unwrap().uid, 7);
}

#[test]
fn commits_go_on_in_the_midst_of_a_merge_and_outlast_it() {
    for is_cut_short in [true, false] {
        let mut run = Run::aged(500, 4 << 20);
        let fs = run.mounted().fs();
        (0..100).for_each(|at| set_owner(&fs, at * 5, 7));
        fs.sync().unwrap();
        assert!(fs.admin().meta().merge_step().unwrap() == Merged::InProgress);
        set_owner(&fs, 0, 8);
        let (_, written) = run.slots_for(|_| fs.admin().commit(CommitKind::Checkpoint).unwrap());
        assert!(written < 10, "a commit wrote {written} pages");
        while !is_cut_short && fs.admin().meta().merge_step().unwrap() == Merged::InProgress {}
        let fs = run.reopen(Access::Write);
        assert_eq!([0, 495].map(|at| fs.inode(link(&fs, at)).unwrap().uid), [8, 7]);
        run.assert_whole();
    }
}

#[test]
fn a_merge_stores_no_row_that_is_not_committed() {
    let mut run = Run::aged(10, 4 << 20);
    let fs = run.mounted().fs();
    (0..2).for_each(|at| set_owner(&fs, at, 7));
    fs.sync().unwrap();
    (1..3).for_each(|at| set_owner(&fs, at, 8));
    while fs.admin().meta().merge_step().unwrap() != Merged::Nothing {}
    let fs = run.reopen(Access::ReadOnly);
    let owners = [0, 1, 2].map(|at| fs.inode(link(&fs, at)).unwrap().uid);
    assert!(owners[..2] == [7, 7] && owners[2] != 8, "{owners:?}");
}

#[test]
fn a_listing_fetches_its_inodes_from_all_disks_before_they_are_asked_for() {
    let mut run = Run::aged(200, 8 << 20);
    let fs = run.reopen(Access::ReadOnly);
    run.slots_for(|_| {
        fs.list(Ino::ROOT, 0, 1000).unwrap();
        link(&fs, 0);
    });
    assert!(run.host.world().ports.iter().filter(|port| port.slots_read > 10).count() > 1);
    let (read, _) = run.slots_for(|_| (0..200).for_each(|at| _ = link(&fs, at)));
    assert_eq!(read, 0);
}

#[test]
fn one_bad_page_is_healed_without_a_sweep_of_its_mirror() {
    let mut run = Run::aged(1000, 1 << 20);
    let (bad, mut healed) = (&target(500)[..60], 0);
    for port in ALL {
        run.spoil_blocks_with(port, bad);
        let fs = run.reopen(Access::Write);
        let (read, _) = run.slots_for(|run| {
            assert_eq!(fs.read_link(link(&fs, 500)).unwrap(), target(500));
            run.run_upkeep_out();
        });
        assert!(read < 200, "{read} pages");
        healed += run.mounted().upkeep().report().tally.healed_others;
        run.mounted().scrub(&mut stop_after(100_000)).unwrap();
    }
    assert!(healed > 0);
}

#[test]
fn a_journal_that_no_disk_can_give_is_not_passed_over_but_by_extract() {
    let mut run = Run::aged(10, 4 << 20);
    let new = NewInode { target: &target(99), ..NewInode::plain(Kind::Symlink, 0, 0, 0) };
    run.mounted().fs().create(Ino::ROOT, Some(b"99"), new).unwrap();
    run.mounted().fs().admin().commit(CommitKind::Checkpoint).unwrap();
    run.crash(true);
    assert_eq!(ALL.map(|port| run.spoil_blocks_with(port, &target(99)[..60])), [1; 3]);
    for access in [Access::Degraded, Access::ReadOnly] {
        assert!(run.open_on(&run.host, access).is_err());
    }
    let fs = run.reopen(Access::Salvage);
    assert_eq!(fs.read_link(link(&fs, 3)).unwrap(), target(3));
    assert!(fs.admin().lacks_journal());
}

#[test]
fn a_row_whose_page_no_disk_has_does_not_keep_others_in_the_journal() {
    let mut run = Run::aged(100, 4 << 20);
    let fs = run.mounted().fs();
    (0..100).for_each(|at| set_owner(&fs, at, 7));
    fs.sync().unwrap();
    ALL.iter().for_each(|&port| assert!(run.spoil_blocks_with(port, &target(50)[..60]) > 0));
    let store = run.reopen(Access::Write).admin();
    let before = store.meta().pressure();
    let failures = (0..100).filter(|_| store.meta().merge_step().is_err()).count();
    assert!(failures > 0 && store.meta().pressure() < before / 10.0);
}

#[test]
fn a_scrub_mends_a_table_that_has_a_live_slot_as_free() {
    let mut run = Run::aged(100, 4 << 20);
    let fs = run.mounted().fs();
    fs.admin().lock_mirrors().spoil_slot_table();
    fs.sync().unwrap();
    assert!(audit::mirrors(&run.reopen(Access::Write)).is_err());
    assert_eq!(run.mounted().scrub(&mut stop_after(100_000)).unwrap().errors_healed, 1);
    audit::mirrors(&run.reopen(Access::Write)).unwrap();
}

#[test]
fn a_scrub_writes_a_journal_anew_that_no_disk_can_give() {
    let mut run = Run::aged(10, 4 << 20);
    let new = NewInode { target: &target(99), ..NewInode::plain(Kind::Symlink, 0, 0, 0) };
    run.mounted().fs().create(Ino::ROOT, Some(b"99"), new).unwrap();
    run.mounted().fs().admin().commit(CommitKind::Checkpoint).unwrap();
    assert_eq!(ALL.map(|port| run.spoil_blocks_with(port, &target(99)[..60])), [1; 3]);
    let scrubbed = run.mounted().scrub(&mut stop_after(100_000)).unwrap();
    assert_eq!(scrubbed.status.health, Health::Healthy);
    let fs = run.reopen(Access::Write);
    assert_eq!(fs.read_link(link(&fs, 99)).unwrap(), target(99));
}

#[test]
fn a_catch_up_that_is_cut_short_does_not_become_a_full_copy() {
    let mut run = Run::aged(2000, 256 << 10);
    run.without_first_disk(|fs| (0..40).for_each(|at| set_owner(fs, at * 19, 7)));
    run.mounted().watch_now();
    run.slots_for(|run| {
        while run.host.world().ports[0].slots_written == 0 {
            run.mounted().fs().admin().lock_mirrors().copy_step(CopySize::Small).unwrap();
        }
    });
    let (_, sent) = run.slots_for(|run| {
        run.reopen(Access::Write);
        run.run_upkeep_out();
    });
    assert!((40..700).contains(&sent), "{sent} pages");
    run.assert_whole();
}

#[test]
fn a_write_after_a_mount_with_less_memory_does_not_wait_for_the_journal_to_be_merged() {
    let mut run = Run::aged(1000, 4 << 20);
    let fs = run.mounted().fs();
    (0..1000).for_each(|at| set_owner(&fs, at, 7));
    fs.sync().unwrap();
    run.tuning.most_metadata_memory = 128 << 10;
    let fs = run.reopen(Access::Write);
    let (_, written) = run.slots_for(|_| set_owner(&fs, 0, 8));
    assert!(written < 50, "{written} pages");
}

#[test]
fn a_file_can_be_deleted_while_rows_that_cannot_be_committed_are_over_their_limit() {
    let run = Run::aged(10, 64 << 20);
    let fs = run.mounted().fs();
    let (big, _) =
        fs.create(Ino::ROOT, Some(b"big"), NewInode::plain(Kind::File, 0, 0, 0)).unwrap();
    run.host.world().refuses_shards = true;
    fs.write(big, 0, &vec![1; fs.admin().pool().pack_capacity()]).unwrap();
    assert!(fs.sync().is_err());
    fs.admin().meta().merge_step().unwrap();
    // The disks that refused have no room, which makes the limit on the journal its smallest.
    (0..800).for_each(|number| {
        let name = format!("{number:0200}");
        let before = if number == 0 { "0".into() } else { format!("{:0200}", number - 1) };
        let (from, to) = ((Ino::ROOT, before.as_bytes()), (Ino::ROOT, name.as_bytes()));
        fs.rename(from, to, RenameMode::Refuse).unwrap();
    });
    assert!(fs.admin().meta().pressure() > 1.0);
    fs.unlink(Ino::ROOT, b"big").unwrap();
    fs.sync().unwrap();
}
