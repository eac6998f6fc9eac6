//! What fuzzing has found. An input means something else once the sample changes, so each test
//! also makes the same damage by name.

use std::sync::mpsc;
use std::time::Duration;

use super::{SAMPLE, Target, sample};
use crate::disk::{BLOCK, Host, Open, frame};
use crate::fs::{Ino, Inode, Kind, NewInode, RenameMode};
use crate::meta::Superblock;
use crate::pack::shard::{PACKS_PER_FOLDER, file_name, folder_name};
use crate::pack::{PackId, PackKey, ShardIndex};
use crate::service::Scope;

/// Fails, where a plain call would hang.
fn must_end(work: impl FnOnce() + Send + 'static) {
    let (done, outcome) = mpsc::channel();
    std::thread::spawn(move || {
        work();
        done.send(())
    });
    outcome.recv_timeout(Duration::from_secs(120)).expect("it panicked or never ended");
}

/// The keys of two counters.
const NEXT_PACK: [u8; 2] = [1, 2];
const INODES: [u8; 2] = [1, 3];

/// The rows of the sample, with one counter changed.
fn rows_with(counter: [u8; 2], value: u64) -> Vec<Vec<u8>> {
    let mut rows = SAMPLE.rows.clone();
    rows.chunks_mut(2).find(|row| row[0] == counter).unwrap()[1] = crate::meta::encode(&value);
    rows
}

#[test]
fn a_superblock_that_cuts_the_database_short_is_refused() {
    must_end(|| Target::Head.run(&[0, 217, 247, 253, 126, 112, 97, 99, 107, 115]));

    let superblocks = SAMPLE.frames(&[b"CSCDHEAD"]);
    let shorten = |superblock: &[u8]| {
        let superblock = frame::decode::<Superblock>(superblock).unwrap();
        frame::encode(&superblock.with_database_len(4 * BLOCK as u64))
    };
    let edits: Vec<_> =
        superblocks.into_iter().map(|superblock| (superblock, shorten(superblock))).collect();
    let error = sample::open(&SAMPLE.lay_out(&edits)).err().unwrap().to_string();
    assert!(error.contains("shorter than its contents"), "{error}");
}

#[test]
fn listing_shards_ends_and_finds_strays_however_high_the_count_of_packs() {
    must_end(|| Target::Records.run(&[1, 0, 1, 255, 0, 3, 1, 4, 255, 56]));

    must_end(|| {
        let memory = SAMPLE.lay_out(&[super::replace_rows(&rows_with(NEXT_PACK, u64::MAX))]);
        let (disk, folder) = (memory.open(&sample::layout().disks[0]).unwrap(), 1 << 40);
        let (key, id) = (PackKey(folder * PACKS_PER_FOLDER), PackId { epoch: 1, serial: 1 });
        let stray = format!("{}/{}", folder_name(folder), file_name(key, id, ShardIndex(0)));
        disk.make_dir(&folder_name(folder)).unwrap();
        disk.open(&stray, Open::Create).unwrap();

        let service = sample::open(&memory).unwrap();
        assert_eq!(service.fs().admin().next_pack_key(), PackKey(u64::MAX));
        service.status(None).unwrap();
        while service.step(Scope::Everything).unwrap() {}
        assert!(disk.len(&stray).is_err(), "the stray is still there");
    });
}

#[test]
fn a_rename_into_a_loop_of_directories_fails_however_high_the_count_of_inodes() {
    let input = [
        1, 7, 5, 100, 239, 30, 239, 97, 116, 91, 97, 95, 112, 159, 144, 101, 0, 0, 0, 0, 0, 0, 0,
        0, 115, 95, 97, 108, 108, 111, 99, 239, 239, 97, 100,
    ];
    must_end(move || Target::Records.run(&input));

    must_end(|| {
        let service = sample::open(&SAMPLE.lay_out(&[])).unwrap();
        let (dir, inode) = service.fs().lookup(Ino::ROOT, b"directory").unwrap();
        let old = postcard::to_stdvec(&inode).unwrap();
        let looped = postcard::to_stdvec(&Inode { parent: dir, ..inode }).unwrap();
        let mut rows = rows_with(INODES, 1 << 62);
        let value = rows
            .iter_mut()
            .find(|value| value.get(1..).is_some_and(|it| it.starts_with(&old)))
            .unwrap();
        value.splice(1..=old.len(), looped);

        let service = sample::open(&SAMPLE.lay_out(&[super::replace_rows(&rows)])).unwrap();
        let fs = service.fs();
        fs.create(Ino::ROOT, Some(b"moved"), NewInode::plain(Kind::Directory, 0o755, 0, 0))
            .unwrap();
        let error =
            fs.rename((Ino::ROOT, b"moved"), (dir, b"moved"), RenameMode::Replace).unwrap_err();
        assert!(error.to_string().contains("loop of directories"), "{error}");
    });
}
