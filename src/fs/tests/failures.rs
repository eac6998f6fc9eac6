//! Commits that fail, and rows that cannot be trusted.

use std::sync::Barrier;
use std::time::Instant;
use std::{fs, io, thread};

use super::{DISKS, Rig};
use crate::fs::Ino;
use crate::fs::keys::{Part, Table};
use crate::pool::MIRROR;
use crate::service::{Access, Opening, Policy, Service};
use crate::store::CommitKind;
use crate::store::{Key, decode, encode};
use crate::upkeep::ScrubRecord;

impl Rig {
    /// Moves two disks away, which leaves no majority, or with `back` returns them.
    fn move_half(&self, back: bool) {
        for disk in &self.layout.disks[..2] {
            let away = disk.with_extension("away");
            if back { fs::rename(away, disk) } else { fs::rename(disk, away) }.unwrap();
        }
    }
}

#[test]
fn nothing_is_acknowledged_after_a_close_that_failed() {
    let rig = Rig::new(false);
    rig.file("unsaved", b"data");
    rig.move_half(false);
    assert!(rig.service.close().is_err());
    assert!(rig.fs.sync().is_err());
}

#[test]
fn shards_whose_deletion_could_not_be_committed_are_deleted_later() {
    let rig = Rig::new(false);
    rig.file("brief", b"data");
    rig.fs.admin().commit(CommitKind::SealAll).unwrap();
    rig.fs.unlink(Ino::ROOT, b"brief").unwrap();
    rig.move_half(false);
    assert!(rig.fs.admin().drop_empty_packs(&rig.fs.admin().lock_maintenance()).is_err());
    let notes = rig.service.status(None).unwrap().notes;
    assert!(notes.iter().any(|note| note.contains("cannot be saved")), "{notes:?}");

    rig.move_half(true);
    rig.service.watch_now();
    rig.settle();
    (0..DISKS).for_each(|disk| assert_eq!(rig.shard_files(disk).len(), 0));
}

#[test]
fn a_key_of_the_wrong_length_is_an_error_and_no_endless_job() {
    let rig = Rig::new(false);
    let plant = |txn: &mut crate::meta::Txn| {
        txn.put(&Key::of(Table::Orphan).bytes(b"x").number(99), Vec::new());
        txn.spoil_list_of_empty_packs()
    };
    rig.fs.admin().change(plant).unwrap();
    assert!(rig.fs.reap_orphans().is_err());
    assert!(rig.fs.admin().drop_empty_packs(&rig.fs.admin().lock_maintenance()).is_err());
    rig.service.close().unwrap();
}

#[test]
fn an_orphan_that_cannot_be_read_holds_up_no_upkeep() {
    let rig = Rig::new(false);
    let ino = rig.file("doomed", b"data");
    let spoil = |txn: &mut crate::meta::Txn| {
        txn.put(&Part::Extent.of(ino).number(0), Vec::new());
        Ok(())
    };
    rig.fs.admin().change(spoil).unwrap();
    rig.fs.unlink(Ino::ROOT, b"doomed").unwrap();
    rig.fs.admin().commit(CommitKind::SealAll).unwrap();
    rig.shard_files(0).iter().for_each(|shard| fs::remove_file(shard).unwrap());
    assert_eq!(rig.service.rebuild(&rig.layout, false, &mut |_| true).unwrap().shards_rebuilt, 1);
}

#[test]
fn salvage_goes_on_past_an_unreadable_tail() {
    const MARKER: &[u8] = b"only in the tail";
    let rig = Rig::new(false);
    let sealed = rig.file("sealed", b"safe");
    rig.fs.admin().commit(CommitKind::SealAll).unwrap();
    let tail = rig.file("tail", &[&[1; 20_000][..], MARKER, &[1; 10_000]].concat());
    rig.fs.admin().commit(CommitKind::MergeAll).unwrap();
    let Rig { service, fs, layout, folder: _folder, .. } = rig;
    drop((service, fs));
    for mirror in layout.disks.iter().map(|disk| disk.join(MIRROR)) {
        let mut bytes = fs::read(&mirror).unwrap();
        while let Some(at) = bytes.windows(MARKER.len()).position(|found| found == MARKER) {
            bytes[at] ^= 1;
        }
        fs::write(mirror, bytes).unwrap();
    }

    let open = |access| Service::open(&layout, Policy::default(), Opening::existing(access));
    assert!(open(Access::Write).is_err());
    let service = open(Access::Salvage).unwrap();
    assert_eq!(service.fs().read(sealed, 0, 9).unwrap(), b"safe"[..]);
    assert!(service.fs().read(tail, 20_000, 9).is_err());
}

#[test]
fn a_lost_page_of_the_address_map_costs_no_data_that_has_not_moved() {
    let rig = Rig::new(false);
    let (kept, junk) = (rig.file("kept", b""), rig.file("junk", b""));
    for at in 0..2000 {
        [kept, junk].into_iter().for_each(|ino| rig.fs.write(ino, at, &[at as u8]).unwrap());
    }
    rig.fs.unlink(Ino::ROOT, b"junk").unwrap();
    rig.service.close().unwrap();
    // Table 9, segment 0, and the offset of a run in the middle.
    let key = [&[9][..], &0_u64.to_be_bytes(), &2000_u64.to_be_bytes()].concat();
    for mirror in rig.layout.disks.iter().map(|disk| disk.join(MIRROR)) {
        let mut bytes = fs::read(&mirror).unwrap();
        let holds_key = |page: &&mut [u8]| page.windows(key.len()).any(|found| found == key);
        bytes.chunks_mut(4096).filter(holds_key).for_each(|page| page.fill(0));
        fs::write(mirror, bytes).unwrap();
    }
    let opening = Opening::existing(Access::Salvage);
    let service = Service::open(&rig.layout, Policy::default(), opening).unwrap();
    assert!(service.fs().audit().is_err());
    assert!(service.fs().read(kept, 0, 2000).unwrap().into_iter().eq((0..2000).map(|at| at as u8)));
}

#[test]
fn disks_that_fail_as_a_commit_begins_do_not_count_as_having_it() {
    // Another thread faults them after longer and longer, until the commit wins the race.
    let mut wins = 0;
    for micros in (0..1000).map(|round| round * round) {
        let rig = Rig::new(false);
        let (ino, members) = (rig.file("raced", &[7; 30_000]), rig.fs.admin().pool().members());
        let start = Barrier::new(2);
        let outcome = thread::scope(|scope| {
            scope.spawn(|| {
                start.wait();
                let began = Instant::now();
                while began.elapsed().as_micros() < micros {}
                members.iter().for_each(|member| member.set_fault(&io::Error::other("gone")));
            });
            start.wait();
            rig.fs.sync()
        });
        let Rig { service, fs, layout, folder, key } = rig;
        let env = fs.admin().pool().env.clone();
        drop((service, fs));
        if outcome.is_ok() {
            let rig = Rig::open(env, layout, folder, key);
            assert_eq!(rig.fs.read(ino, 0, 1).unwrap(), [7][..]);
            wins += 1;
        }
        if wins == 10 {
            return;
        }
    }
    panic!("no commit succeeded");
}

#[test]
fn a_scrub_that_missed_a_disk_is_due_again_once_it_is_back() {
    let rig = Rig::new(false);
    let (disk, away) = (&rig.layout.disks[0], rig.layout.disks[0].with_extension("away"));
    let scrub = || rig.service.scrub(&mut |_| true).map(drop).unwrap();
    let is_due = || {
        rig.service.upkeep().schedule_scrub().unwrap();
        ScrubRecord::Cursor.read(&rig.fs.admin()).unwrap() > 0
    };
    fs::rename(disk, &away).unwrap();
    scrub();
    assert!(!is_due(), "a degraded pool would be scrubbed without end");
    fs::rename(&away, disk).unwrap();
    rig.service.watch_now();
    rig.settle();
    assert!(is_due());
    scrub();
    assert!(!is_due());
}

#[test]
fn a_record_with_a_field_too_many_is_refused() {
    assert_eq!(decode::<(u8, u8)>(&encode(&(1u8, 2u8))).unwrap(), (1, 2));
    assert!(decode::<(u8, u8)>(&encode(&(1u8, 2u8, 3u8))).is_err());
}

#[test]
fn shards_that_a_crash_left_far_ahead_of_the_next_key_are_deleted() {
    let rig = Rig::new(false);
    let folder = rig.layout.disks[0].join("packs/9");
    let stray = folder.join("9000-1-1.0");
    std::fs::create_dir_all(&folder).and_then(|()| std::fs::write(&stray, "half")).unwrap();
    let rig = rig.remount(true);
    rig.settle();
    assert!(!stray.exists());
}

#[test]
fn a_close_commits_before_it_waits_for_the_step_under_way() {
    let rig = Rig::new(false);
    let (file, store) = (rig.file("file", b"precious"), rig.fs.admin());
    assert!(store.unsaved_bytes() > 0);
    std::thread::scope(|scope| {
        rig.service.upkeep().between_steps(|| {
            scope.spawn(|| rig.service.close().unwrap());
            let is_cut = (0..30_000).any(|_| {
                std::thread::sleep(std::time::Duration::from_millis(1));
                store.unsaved_bytes() == 0
            });
            // This waits for the end of the commit that made the cut.
            drop(store.lock_mirrors());
            assert!(is_cut && store.commit_failure().is_none());
        });
    });
    drop(store);
    assert_eq!(rig.reopen().contents(file), b"precious");
}
