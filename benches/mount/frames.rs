//! What compression saves, and what it and encryption cost a large file.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;
use std::sync::LazyLock;

use crate::rig::Rig;
use crate::targets::{Kind, Target};
use crate::workloads::{BIG_MIB, chunk, on_fast_disks};
use crate::{MIB, report, seconds};

const OFF: &str = "compression = 'off'";
const ENCRYPTED: &str = "encryption.key_command = 'echo the key of a benchmark'";

/// A mebibyte of a file, by its number.
type Contents = fn(usize) -> &'static [u8];

fn noise(number: usize) -> &'static [u8] {
    chunk(number, MIB)
}

/// This project's source, over and over. No frame is long enough to see it repeat.
fn text(number: usize) -> &'static [u8] {
    fn all_under(path: &Path) -> Vec<u8> {
        let Ok(entries) = path.read_dir() else { return fs::read(path).unwrap() };
        let mut paths = Vec::from_iter(entries.map(|entry| entry.unwrap().path()));
        paths.sort();
        paths.iter().flat_map(|path| all_under(path)).collect()
    }
    static TWICE: LazyLock<Vec<u8>> =
        LazyLock::new(|| all_under(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src")).repeat(2));
    &TWICE[number * MIB % (TWICE.len() / 2)..][..MIB]
}

#[derive(Clone, Copy)]
enum Disks {
    Fast,
    Spinning,
}

/// MiB a second, and the bytes of shards.
struct Figures {
    write: f64,
    read: f64,
    shards: f64,
}

fn stream(target: &mut Target, settings: &str, contents: Contents) -> Figures {
    target.unmount();
    target.configure(settings);
    target.btrfs_options = ",compress=zstd:1";
    target.mount();
    let path = target.root.join("big");
    let writing = seconds(|| {
        let mut file = File::create(&path).unwrap();
        (0..BIG_MIB).for_each(|number| file.write_all(contents(number)).unwrap());
        file.sync_all().unwrap();
    });
    target.chill();
    let reading = seconds(|| {
        let (mut file, mut buffer) = (File::open(&path).unwrap(), vec![0; MIB]);
        for number in 0..BIG_MIB {
            file.read_exact(&mut buffer).unwrap();
            assert!(buffer == contents(number), "wrong data");
        }
    });
    let status = if target.kind == Kind::Btrfs { Default::default() } else { target.status() };
    let disks = status["disks"].as_array().into_iter().flatten();
    let shards = disks.filter_map(|disk| disk["shard_bytes"].as_f64()).sum();
    target.unmount();
    Figures { write: BIG_MIB as f64 / writing, read: BIG_MIB as f64 / reading, shards }
}

fn measure(disks: Disks, (kind, settings): (Kind, &str), contents: Contents) -> Figures {
    match disks {
        Disks::Fast => on_fast_disks(kind, |target| stream(target, settings, contents)),
        Disks::Spinning if kind == Kind::Btrfs => {
            stream(&mut Rig::new(kind).target, settings, contents)
        }
        Disks::Spinning => {
            stream(&mut Rig::blank(crate::slow_disk::SIZE).target, settings, contents)
        }
    }
}

/// Returns the bytes of shards of the second.
fn compare(title: &str, disks: Disks, pair: [(Kind, &str); 2], contents: Contents) -> f64 {
    println!("{title}");
    let (names, mut shards) = (
        ["write, MiB/s", "  the peer", "  ratio", "cold read, MiB/s", "  the peer", "  ratio"],
        0.0,
    );
    let mut order = [1, 0];
    report(names, || {
        // They take turns to go first, since each leaves the device under them some work to do.
        order.reverse();
        let mut both = order.map(|at| (at, measure(disks, pair[at], contents)));
        both.sort_by_key(|(at, _)| *at);
        let [peer, ours] = both.map(|(_, figures)| figures);
        shards = ours.shards;
        [
            ours.write,
            peer.write,
            ours.write / peer.write,
            ours.read,
            peer.read,
            ours.read / peer.read,
        ]
    });
    shards
}

pub fn compression() {
    let (beside_btrfs, beside_off) = (
        [(Kind::Btrfs, ""), (Kind::Cascadefs, "")],
        [(Kind::Cascadefs, OFF), (Kind::Cascadefs, "")],
    );
    let shards = compare("text, fast disks, beside btrfs", Disks::Fast, beside_btrfs, text);
    let frames = (0..BIG_MIB).flat_map(|number| text(number).chunks(128 << 10));
    let by_zstd: usize = frames.map(|frame| zstd::bulk::compress(frame, 1).unwrap().len()).sum();
    println!(
        "zstd -1 leaves {:.3} of the text, and the shards take {:.3} of 1.5 times that",
        by_zstd as f64 / (BIG_MIB * MIB) as f64,
        shards / 1.5 / by_zstd as f64
    );
    compare("text, spinning disks, beside btrfs", Disks::Spinning, beside_btrfs, text);
    compare("noise, fast disks, beside no compression", Disks::Fast, beside_off, noise);
}

pub fn encryption() {
    let pair = [(Kind::Cascadefs, ""), (Kind::Cascadefs, ENCRYPTED)];
    compare("fast disks, beside no encryption", Disks::Fast, pair, noise);
    compare("spinning disks, beside no encryption", Disks::Spinning, pair, noise);
}
