//! Six everyday workloads. Data is incompressible, and is checked when read.

use std::fs::{self, File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use crate::slow_disk::SlowDisk;
use crate::targets::{DISKS, Kind, Target};
use crate::{MIB, RUNS, median, seconds};

pub const BIG_MIB: usize = 1024;
const FILES: usize = 5000;
const BLOCK: usize = 4096;

const NAMES: [&str; 6] = [
    "sequential write with fsync, MiB/s",
    "cold sequential read, MiB/s",
    "cold random 4 KiB reads/s",
    "4 KiB write + fsync/s",
    "small files created/s",
    "small files read cold/s",
];

pub fn chunk(number: usize, len: usize) -> &'static [u8] {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut noise = vec![0; 2 * MIB];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        noise
    });
    &NOISE[number * 61 % MIB..][..len]
}

/// Returns MiB a second.
pub fn write_big(path: &Path, mib: usize) -> f64 {
    let write = || {
        let mut file = File::create(path).unwrap();
        (0..mib).for_each(|number| file.write_all(chunk(number, MIB)).unwrap());
        file.sync_all().unwrap();
    };
    mib as f64 / seconds(write)
}

/// Returns MiB a second.
pub fn read_big(path: &Path, mib: usize) -> f64 {
    let read = || {
        let (mut file, mut buffer) = (File::open(path).unwrap(), vec![0; MIB]);
        for number in 0..mib {
            file.read_exact(&mut buffer).unwrap();
            assert!(buffer == chunk(number, MIB), "wrong data");
        }
    };
    mib as f64 / seconds(read)
}

/// Calls `step` with random blocks of the big file for two seconds. Returns calls a second.
fn at_random(mut step: impl FnMut(usize, usize)) -> f64 {
    let (mut rng, began, mut count) = (fastrand::Rng::with_seed(2), Instant::now(), 0);
    while began.elapsed() < Duration::from_secs(2) && count < BIG_MIB * 32 {
        step(rng.usize(..BIG_MIB), rng.usize(..MIB / BLOCK) * BLOCK);
        count += 1;
    }
    count as f64 / began.elapsed().as_secs_f64()
}

/// Returns blocks a second.
pub fn write_and_sync_blocks(big: &Path) -> f64 {
    let file = OpenOptions::new().write(true).open(big).unwrap();
    at_random(|number, offset| {
        file.write_all_at(chunk(number + 1, BLOCK), (number * MIB + offset) as u64).unwrap();
        file.sync_all().unwrap();
    })
}

fn small_file(root: &Path, number: usize) -> (PathBuf, &'static [u8]) {
    (root.join(format!("tree/{}/{number}", number / 100)), chunk(number, 1 + number * 37 % 16384))
}

/// Writes files of up to 16 KiB, a hundred to a directory, and syncs the last.
pub fn write_tree(root: &Path, files: usize) {
    for number in 0..files {
        let (path, data) = small_file(root, number);
        if number % 100 == 0 {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
        }
        fs::write(path, data).unwrap();
    }
    File::open(small_file(root, files - 1).0).unwrap().sync_all().unwrap();
}

fn read_tree(root: &Path) {
    for (path, data) in (0..FILES).map(|number| small_file(root, number)) {
        assert!(fs::read(path).unwrap() == data, "wrong data");
    }
}

fn measure(mut target: Target) -> [f64; 6] {
    let (root, big) = (target.root.clone(), target.root.join("big"));
    let write = write_big(&big, BIG_MIB);
    target.chill();
    let read = read_big(&big, BIG_MIB);
    target.chill();
    let file = File::open(&big).unwrap();
    let random_reads = at_random(|number, offset| {
        let mut block = [0; BLOCK];
        file.read_exact_at(&mut block, (number * MIB + offset) as u64).unwrap();
        assert!(block == chunk(number, MIB)[offset..][..BLOCK], "wrong data");
    });
    drop(file);
    let syncs = write_and_sync_blocks(&big);
    let creates = FILES as f64 / seconds(|| write_tree(&root, FILES));
    target.chill();
    let small_reads = FILES as f64 / seconds(|| read_tree(&root));
    target.unmount();
    [write, read, random_reads, syncs, creates, small_reads]
}

pub fn compare() {
    table(&[Kind::Bare, Kind::Mergerfs, Kind::Cascadefs], |kind| measure(Target::new(kind)));
}

/// Beside another build of cascadefs.
pub fn compare_with_baseline() {
    table(&[Kind::Baseline, Kind::Cascadefs], |kind| measure(Target::new(kind)));
}

/// The same on disks that work apart from one another, and as slowly as spinning ones.
pub fn compare_on_slow_disks() {
    table(&[Kind::Mergerfs, Kind::Cascadefs], |kind| {
        let disks: Vec<_> = (0..DISKS).map(|_| SlowDisk::new(100)).collect();
        measure(Target::on(kind, |_, disk| disks[disk].root.join("pool")))
    });
}

/// The last two of `kinds` are compared.
fn table(kinds: &[Kind], measure: impl Fn(Kind) -> [f64; 6]) {
    let run = |_| kinds.iter().map(|&kind| measure(kind)).collect::<Vec<_>>();
    let (runs, ours): (Vec<_>, _) = ((0..RUNS).map(run).collect(), kinds.len() - 1);
    let heads: String = kinds.iter().map(|kind| format!("{:>10}", format!("{kind:?}"))).collect();
    println!("{:<36}{heads}   ratio", "");
    for (at, name) in NAMES.iter().enumerate() {
        let rate = |kind: usize| format!("{:>10.0}", median(runs.iter().map(|run| run[kind][at])));
        let rates: String = (0..kinds.len()).map(rate).collect();
        let ratios: Vec<f64> = runs.iter().map(|run| run[ours][at] / run[ours - 1][at]).collect();
        println!("{name:<36}{rates}   {:.2} {ratios:.2?}", median(ratios.clone()));
    }
}
