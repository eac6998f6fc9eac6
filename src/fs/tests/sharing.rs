//! Data with several owners, and addresses that stay while the data moves.

use fastrand::Rng;

use super::{PACK, Rig, noise};
use crate::fs::extents::BATCH;
use crate::fs::{Fs, Ino};
use crate::store::{CommitKind, Span};

fn spans_of(fs: &Fs, ino: Ino) -> Vec<Span> {
    let extents = fs.store.view().extents(ino, 0..u64::MAX, usize::MAX).unwrap();
    extents.into_iter().map(|extent| extent.span).collect()
}

#[test]
fn a_copy_takes_no_room_and_outlives_its_original() {
    let (rig, data) = (Rig::new(false), noise(&mut Rng::with_seed(1), 3 * PACK));
    let original = rig.file("original", &data);
    rig.audit();
    let packs = rig.packs();
    let copy = rig.copy(original, "copy");
    rig.audit();
    assert_eq!((rig.live_bytes(), rig.packs()), (data.len() as u64, packs));

    rig.fs.unlink(Ino::ROOT, b"original").unwrap();
    assert_eq!(rig.fs.usage_after_deletes().unwrap().live, data.len() as u64);
    rig.settle();
    let rig = rig.remount(true);
    assert!(rig.contents(copy) == data);
    rig.fs.unlink(Ino::ROOT, b"copy").unwrap();
    rig.settle();
    assert_eq!((rig.live_bytes(), rig.packs()), (0, Vec::new()));
}

#[test]
fn the_cleaner_moves_many_small_files_with_one_row_and_edits_none() {
    let (rig, mut random) = (Rig::new(false), Rng::with_seed(2));
    let data: Vec<_> = (0..100).map(|_| noise(&mut random, 500)).collect();
    let files: Vec<_> = (0..100).map(|at| rig.file(&at.to_string(), &data[at])).collect();
    let copy = rig.copy(files[99], "copy");
    rig.file("junk", &noise(&mut random, PACK / 2));
    rig.fs.store.commit(CommitKind::SealAll).unwrap();
    let look = || {
        Vec::from_iter(
            files.iter().map(|&ino| (rig.fs.inode(ino).unwrap(), spans_of(&rig.fs, ino))),
        )
    };
    let (before, old_pack) = (look(), rig.packs()[0].key);

    rig.fs.unlink(Ino::ROOT, b"junk").unwrap();
    rig.settle();
    rig.audit();
    assert!(matches!(&rig.packs()[..], [new] if new.key != old_pack && new.len == 50_000));
    assert_eq!(look(), before);
    assert_eq!(rig.fs.store.view().run_count(), 2, "one for 99 files, and one for the shared one");
    assert!(files.iter().zip(&data).all(|(&ino, data)| rig.contents(ino) == *data));
    assert!(rig.contents(copy) == data[99]);
}

#[test]
fn a_copy_that_is_shared_in_many_pieces_is_deleted_in_small_transactions() {
    let rig = Rig::new(false);
    let original = rig.file("original", &vec![1; 10 * BATCH]);
    let copy = rig.copy(original, "copy");
    (0..5 * BATCH as u64).for_each(|at| rig.fs.write(original, 2 * at, b"x").unwrap());
    assert_eq!(spans_of(&rig.fs, copy).len(), 1);

    let before = rig.fs.inode(copy).unwrap().size;
    rig.fs.unlink(Ino::ROOT, b"copy").unwrap();
    assert_eq!(rig.fs.inode(copy).unwrap().size, before - BATCH as u64);
    rig.settle();
    rig.audit();
    assert_eq!(rig.live_bytes(), 10 * BATCH as u64);
}

#[test]
fn a_pack_that_a_commit_sealed_just_before_a_crash_is_still_cleaned() {
    let rig = Rig::new(false);
    rig.file("junk", &vec![1; PACK / 2]);
    let kept = rig.file("kept", b"data");
    rig.fs.unlink(Ino::ROOT, b"junk").unwrap();
    rig.fs.sync().unwrap();
    let rig = rig.reopen();
    rig.settle();
    rig.audit();
    assert!(matches!(&rig.packs()[..], [pack] if pack.len == 4));
    assert_eq!(rig.contents(kept), b"data");
}

#[test]
fn saving_a_pack_that_is_damaged_all_over_takes_few_reads() {
    let rig = Rig::new(false);
    rig.file("file", &vec![1; rig.fs.admin().pool().pack_capacity()]);
    for shard in (0..3).flat_map(|disk| rig.shard_files(disk)) {
        let mut bytes = std::fs::read(&shard).unwrap();
        bytes[8192..].fill(0xa5);
        std::fs::write(shard, bytes).unwrap();
    }
    let status = rig.service.scrub(&mut |_| true).unwrap().status;
    assert_eq!(status.damaged_files, ["/file"]);
    let errors = status.disks.iter().map(|disk| disk.checksum_errors).max();
    assert!(errors < Some(250), "{errors:?}");
}

#[test]
fn laying_out_a_file_does_not_undo_a_write_that_came_meanwhile() {
    let rig = Rig::new(false);
    let file = rig.file("file", b"old");
    let old = rig.fs.admin().view().extent_at(file, 0).unwrap().unwrap();
    // The old bytes still have one owner, so only the file's extent tells.
    rig.copy(file, "copy");
    rig.fs.write(file, 0, b"new").unwrap();
    let copy = crate::store::Span { segment: crate::store::Segment(99), ..old.span };
    rig.fs.admin().change(|txn| txn.swap_extent(file, old, copy)).unwrap();
    assert_eq!(rig.contents(file), b"new");
}
