//! What one device allows: the I/O that six disks need of it, done with no filesystem of ours.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use memmap2::MmapMut;

use crate::targets::{DISKS, Kind, Target};
use crate::workloads::{BIG_MIB, chunk, write_and_sync_blocks, write_big};
use crate::{MIB, report, seconds};

const SHARD_MIB: usize = 8;
/// A block of data, and the rows that name it.
const ENTRY: usize = 8 << 10;
const ENTRIES: usize = 2000;

fn create_direct(path: &Path) -> File {
    File::options().write(true).create_new(true).custom_flags(libc::O_DIRECT).open(path).unwrap()
}

/// A shard's worth of noise, aligned for direct I/O.
fn shard() -> MmapMut {
    let mut shard = MmapMut::map_anon(SHARD_MIB * MIB).unwrap();
    shard.chunks_mut(MIB).zip(0..).for_each(|(part, at)| part.copy_from_slice(chunk(at, MIB)));
    shard
}

/// The seconds that it takes to run `job` on each of `folders`, side by side.
fn on_each(folders: &[PathBuf], job: impl Fn(&Path) + Sync) -> f64 {
    seconds(|| {
        std::thread::scope(|scope| folders.iter().for_each(|dir| _ = scope.spawn(|| job(dir))))
    })
}

/// The seconds that it takes to write `mib` durably as files the size of shards, six at a time.
pub fn write_shards(mib: usize) -> f64 {
    let (bare, shard) = (Target::new(Kind::Bare), shard());
    let left = AtomicUsize::new(mib / SHARD_MIB);
    rustix::fs::sync();
    on_each(&bare.disks, |disk| {
        while let Ok(number) = left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)) {
            let file = create_direct(&disk.join(number.to_string()));
            file.write_all_at(&shard, 0).and_then(|()| file.sync_data()).unwrap();
        }
    })
}

/// How many times a second an entry can be made durable in six files.
fn log_entries() -> f64 {
    let (bare, shard, round) = (Target::new(Kind::Bare), shard(), Barrier::new(DISKS));
    bare.disks.iter().for_each(|disk| fs::write(disk.join("log"), &shard[..]).unwrap());
    rustix::fs::sync();
    let taken = on_each(&bare.disks, |disk| {
        let mut options = File::options();
        let log = options.write(true).custom_flags(libc::O_DIRECT).open(disk.join("log")).unwrap();
        for at in (0..shard.len() as u64).step_by(ENTRY).cycle().take(ENTRIES) {
            log.write_all_at(&shard[..ENTRY], at).and_then(|()| log.sync_data()).unwrap();
            round.wait();
        }
    });
    ENTRIES as f64 / taken
}

/// Sequential writing in MiB a second, and synced blocks a second.
fn writes(kind: Kind) -> [f64; 2] {
    let mut target = Target::new(kind);
    let big = target.root.join("big");
    rustix::fs::sync();
    let rates = [write_big(&big, BIG_MIB), write_and_sync_blocks(&big)];
    target.unmount();
    rates
}

pub fn measure() {
    let names = [
        "write: bare shards, over mergerfs",
        "       cascadefs, over bare shards",
        "fsync: six bare logs, over mergerfs",
        "       cascadefs, over six bare logs",
    ];
    report(names, || {
        let bare = [BIG_MIB as f64 / write_shards(BIG_MIB * 3 / 2), log_entries()];
        let (peer, ours) = (writes(Kind::Mergerfs), writes(Kind::Cascadefs));
        [bare[0] / peer[0], ours[0] / bare[0], bare[1] / peer[1], ours[1] / bare[1]]
    });
}
