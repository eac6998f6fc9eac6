//! How fast files that were not written in order read back from spinning drives, beside btrfs.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use crate::aged::{kinds, sync};
use crate::drive::Speed;
use crate::rig::Rig;
use crate::targets::Kind;
use crate::workloads::{chunk, read_big, write_big};
use crate::{MIB, setting};

const KIB: usize = 1024;

/// Writes what `write_big` would have in `len` bytes at `offset`.
fn write_part(file: &File, offset: usize, len: usize) {
    file.write_all_at(&chunk(offset / MIB, MIB)[offset % MIB..][..len], offset as u64).unwrap();
}

fn write_together(paths: &[PathBuf], mib: usize) {
    let files: Vec<_> = paths.iter().map(|path| File::create(path).unwrap()).collect();
    for offset in (0..mib * MIB).step_by(64 * KIB) {
        files.iter().for_each(|file| write_part(file, offset, 64 * KIB));
    }
}

/// Pieces of a mebibyte come in no order, eight at a time, in blocks of 16 KiB.
fn download(path: &Path, mib: usize) {
    let (file, mut rng) = (File::create(path).unwrap(), Rng::with_seed(1));
    file.set_len((mib * MIB) as u64).unwrap();
    let (mut waiting, mut active) = (Vec::from_iter((0..mib * MIB).step_by(MIB)), Vec::new());
    rng.shuffle(&mut waiting);
    loop {
        active.extend(waiting.drain(..waiting.len().min(8 - active.len())));
        let Some(at) = rng.choice(0..active.len()) else { return };
        write_part(&file, active[at], 16 * KIB);
        active[at] += 16 * KIB;
        if active[at].is_multiple_of(MIB) {
            active.swap_remove(at);
        }
    }
}

fn overwrite_a_tenth(path: &Path, mib: usize) {
    let (file, mut rng) = (File::options().write(true).open(path).unwrap(), Rng::with_seed(2));
    let blocks = mib * MIB / (4 * KIB);
    (0..blocks / 10).for_each(|_| write_part(&file, rng.usize(..blocks) * 4 * KIB, 4 * KIB));
}

/// MiB a second, for all of `paths` at once.
fn read_cold(rig: &mut Rig, name: &str, paths: &[PathBuf], mib: usize) -> f64 {
    rig.chill();
    rig.target.mount();
    let read = |_: &mut Rig| {
        std::thread::scope(|scope| {
            paths.iter().for_each(|path| drop(scope.spawn(|| read_big(path, mib))));
        });
    };
    let rate = (paths.len() * mib) as f64 / rig.show(name, read).seconds;
    rig.set_speed(Speed::Full);
    rate
}

const NAMES: [&str; 6] = [
    "one of five files written together",
    "all five at once",
    "a download",
    "an image with a tenth overwritten",
    "the download after an idle time",
    "the image after an idle time",
];

fn measure(kind: Kind) -> [f64; 6] {
    println!("{kind:?}");
    let (mut rig, mib) = (Rig::new(kind), setting("FILE_MIB", 512));
    let root = rig.target.root.clone();
    let five: Vec<_> = (0..5).map(|number| root.join(number.to_string())).collect();
    let [downloaded, image] = ["download", "image"].map(|name| [root.join(name)]);
    rig.set_speed(Speed::Full);
    write_together(&five, mib / 2);
    let one = read_cold(&mut rig, NAMES[0], &five[2..3], mib / 2);
    let all = read_cold(&mut rig, NAMES[1], &five, mib / 2);
    download(&downloaded[0], mib);
    let fetched = read_cold(&mut rig, NAMES[2], &downloaded, mib);
    write_big(&image[0], mib);
    sync(&root);
    overwrite_a_tenth(&image[0], mib);
    let overwritten = read_cold(&mut rig, NAMES[3], &image, mib);
    rig.await_rest();
    let later = read_cold(&mut rig, NAMES[4], &downloaded, mib);
    [one, all, fetched, overwritten, later, read_cold(&mut rig, NAMES[5], &image, mib)]
}

pub fn compare() {
    let rates: Vec<_> = kinds().into_iter().map(measure).collect();
    println!("MiB/s on {:?}, and the last over the first", kinds());
    for (at, name) in NAMES.iter().enumerate() {
        let all: String = rates.iter().map(|rates| format!("{:>8.0}", rates[at])).collect();
        println!("{name:<40}{all}{:>8.2}", rates[rates.len() - 1][at] / rates[0][at]);
    }
}
