//! A pool of format 1 is used as any other while its extents are migrated.

use fastrand::Rng;

use super::{PACK, Rig, noise};
use crate::fs::extents::BATCH;
use crate::fs::keys::Part;
use crate::fs::{Ino, Settings};
use crate::pack::ShardFile;
use crate::store::{CommitKind, Txn};

fn from_format_1(rig: Rig) -> Rig {
    assert!(rig.fs.rewind_to_format_1().unwrap());
    let rig = rig.reopen();
    assert!(rig.fs.is_migrating().unwrap());
    rig
}

#[test]
fn files_can_be_changed_and_copied_before_their_turn_and_across_crashes() {
    let (rig, mut random) = (Rig::new(false), Rng::with_seed(1));
    let mut data = noise(&mut random, 3 * BATCH * 10);
    let ino = rig.file("shredded", b"");
    for (at, piece) in data.chunks(10).enumerate().rev() {
        rig.fs.write(ino, at as u64 * 10, piece).unwrap();
    }
    let tail = rig.file("tail", b"old");
    let mut rig = from_format_1(rig);
    rig.fs.write(tail, 3, b" and new").unwrap();
    let mut steps = 0;
    while rig.fs.migrate_step().unwrap() {
        let at = random.usize(..data.len() - 25);
        data[at..][..25].fill(7);
        rig.fs.write(ino, at as u64, &[7; 25]).unwrap();
        rig.fs.copy_range((ino, 5), (tail, 100), 1000).unwrap();
        (rig, steps) = (rig.remount(true), steps + 1);
        assert!(rig.contents(ino) == data && steps < 10);
    }
    assert!(steps >= 3 && !rig.fs.is_migrating().unwrap());
    rig.audit();
    assert!(rig.contents(tail).starts_with(b"old and new"));
}

#[test]
fn a_pack_is_cleaned_only_once_all_its_extents_are_migrated() {
    let (rig, data) = (Rig::new(false), noise(&mut Rng::with_seed(2), PACK / 10));
    let (kept, junk) = (rig.file("kept", &data), rig.file("junk", &vec![1; PACK / 2]));
    rig.fs.store.commit(CommitKind::SealAll).unwrap();
    let rig = from_format_1(rig);
    rig.fs.set(junk, Settings { size: Some(1), ..Settings::default() }).unwrap();
    let (store, before) = (rig.fs.admin(), rig.packs());
    assert!(!store.reclaim(&store.lock_maintenance()).unwrap());
    rig.fs.unlink(Ino::ROOT, b"junk").unwrap();
    assert!(!store.reclaim(&store.lock_maintenance()).unwrap());
    assert_eq!(rig.packs(), before);

    rig.settle();
    rig.audit();
    assert!(matches!(&rig.packs()[..], [pack] if pack.len == data.len()));
    assert!(rig.contents(kept) == data);
}

#[test]
fn a_lost_pack_names_its_files_before_they_are_migrated() {
    let rig = Rig::new(false);
    rig.file("lost", b"data");
    rig.fs.store.commit(CommitKind::SealAll).unwrap();
    rig.file("safe", b"in the tail");
    let rig = from_format_1(rig);
    (0..super::DISKS)
        .flat_map(|disk| rig.shard_files(disk))
        .for_each(|shard| std::fs::remove_file(shard).unwrap());
    let status = rig.service.rebuild(&rig.layout, false, &mut |_| true).unwrap().status;
    assert!(rig.fs.is_migrating().unwrap());
    assert_eq!(status.damaged_files, ["/lost"]);
}

#[test]
fn a_rebuild_saves_what_is_left_of_a_lost_pack_before_its_turn_to_be_migrated() {
    let rig = Rig::new(false);
    let data = noise(&mut Rng::with_seed(3), rig.fs.admin().pool().pack_capacity());
    let files: Vec<_> =
        data.chunks(4096).enumerate().map(|(at, data)| rig.file(&at.to_string(), data)).collect();
    let rig = from_format_1(rig);
    let (store, pack) = (rig.fs.admin(), rig.packs()[0].clone());
    let lose = |(disk, file): &ShardFile| {
        std::fs::remove_file(store.pool().disk(*disk).unwrap().path.join(file)).unwrap();
    };
    let shards = store.packs().files_of(&pack);
    shards[1..].iter().for_each(lose);
    rig.service.rebuild(&rig.layout, false, &mut |_| true).unwrap();
    lose(&shards[0]);
    assert!(rig.packs().len() == 2 && rig.contents(files[0]) == data[..4096]);
}

#[test]
fn an_extent_that_cannot_be_migrated_holds_up_no_other() {
    let rig = Rig::new(false);
    let files = ["before", "spoilt", "after"].map(|name| rig.file(name, b"data"));
    let rig = from_format_1(rig);
    let spoil = |txn: &mut Txn| {
        txn.put(&Part::Extent.of(files[1]).number(0), Vec::new());
        Ok(())
    };
    rig.fs.store.change(spoil).unwrap();
    rig.settle();
    assert!(rig.fs.is_migrating().unwrap());
    assert_eq!(rig.fs.store.view().run_count(), 2);
    assert_eq!(rig.service.scrub(&mut |_| true).unwrap().errors_found, 1);
}
