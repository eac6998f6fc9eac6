//! Nothing is deleted or believed on the word of one row or one checksum.

use std::fs;

use fastrand::Rng;

use super::{DISKS, Rig, noise};
use crate::fs::Ino;
use crate::pack::ShardIndex;
use crate::pool::Memory;
use crate::store::CommitKind;

/// A pool with one file, which fills one pack.
fn one_pack() -> (Rig, Ino, Vec<u8>) {
    one_pack_with(Memory::LEAST)
}

/// With the second, every pack is worked on in slices.
const MEMORIES: [Memory; 2] = [Memory::LEAST, Memory(0)];

fn one_pack_with(memory: Memory) -> (Rig, Ino, Vec<u8>) {
    let rig = Rig::tuned(false, |tuning| tuning.memory = memory);
    let data = noise(&mut Rng::with_seed(3), rig.fs.admin().pool().pack_capacity());
    let ino = rig.file("only", &data);
    rig.fs.admin().commit(CommitKind::SealAll).unwrap();
    (rig, ino, data)
}

/// Spoils a cell as bad memory would have, before the checksums were taken.
fn miscompute(rig: &Rig, shard: u8) {
    let pack = rig.fs.admin().packs().miscompute(&rig.packs()[0], ShardIndex(shard));
    let store = rig.fs.admin();
    store.update_pack(&store.lock_maintenance(), &pack).unwrap();
}

fn lose(rig: &Rig, shard: usize) {
    let disk = rig.fs.admin().pool().disk(rig.packs()[0].shards[shard].disk).unwrap();
    let (_, file) = &rig.fs.admin().packs().files_of(&rig.packs()[0])[shard];
    fs::remove_file(disk.path.join(file)).unwrap();
}

#[test]
fn a_pack_is_not_deleted_on_its_count_alone() {
    let (rig, ino, data) = one_pack();
    let key = rig.packs()[0].key;
    rig.fs.admin().change(|txn| txn.spoil_live_count(key, -(data.len() as i64))).unwrap();
    rig.settle();
    assert!(rig.fs.read(ino, 0, usize::MAX).unwrap() == data);
    rig.audit();
}

#[test]
fn shards_that_files_name_are_not_deleted_for_want_of_a_record() {
    let (rig, ..) = one_pack();
    rig.fs.admin().change(|txn| txn.spoil_record(rig.packs()[0].key)).unwrap();
    let rig = rig.remount(false);
    rig.settle();
    (0..DISKS).for_each(|disk| assert_eq!(rig.shard_files(disk).len(), 1));
}

#[test]
fn a_scrub_finds_and_heals_a_cell_that_is_wrong_under_a_right_checksum() {
    for (shard, memory) in (0..DISKS as u8).flat_map(|shard| MEMORIES.map(|it| (shard, it))) {
        let (rig, ino, data) = one_pack_with(memory);
        miscompute(&rig, shard);
        let scrub = || rig.service.scrub(&mut |_| true).unwrap();
        let scrubbed = scrub();
        assert_eq!((scrubbed.errors_found, scrubbed.errors_healed), (1, 1), "shard {shard}");
        assert_eq!(scrub().errors_found, 0);
        (0..2).for_each(|shard| lose(&rig, shard));
        assert!(rig.remount(false).fs.read(ino, 0, usize::MAX).unwrap() == data, "shard {shard}");
    }
}

#[test]
fn a_pack_decoded_from_wrong_parity_is_never_served() {
    for (lost, memory) in
        [&[0][..], &[0, 3]].into_iter().flat_map(|lost| MEMORIES.map(|it| (lost, it)))
    {
        let (rig, ino, data) = one_pack_with(memory);
        miscompute(&rig, 2);
        lost.iter().for_each(|&shard| lose(&rig, shard));
        let rig = rig.remount(false);
        // The repair meets the wrong cell, and with a shard to spare gets past it.
        rig.settle();
        match rig.fs.read(ino, 0, usize::MAX) {
            Ok(read) => assert!(read == data && lost.len() == 1),
            Err(_) => assert_eq!(lost.len(), 2),
        }
    }
}
