//! The daemon keeps within the `memory` of its config, however many programs use it.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::thread;

use crate::common::{Pool, noise, shell, wait_until, walk};
use crate::fixture::pool_on;

const STREAMS: usize = 12;
const MIB: usize = 1 << 20;
/// Enough for each reader to be read ahead of, and to cross into another pack.
const READ_MIB: usize = 40;
const WRITTEN_MIB: usize = 12;
/// The metadata here is tiny, so much of its part of the 256 MiB must be left over.
const MOST_MIB: usize = 256 - 24;

fn peak_mib(pool: &Pool) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", pool.daemon())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    peak.trim_end_matches("kB").trim().parse::<usize>().unwrap() / 1024
}

/// A megabyte out of `noise` that differs for each stream and place.
fn chunk(noise: &[u8], stream: usize, number: usize) -> &[u8] {
    &noise[stream * READ_MIB + number..][..MIB]
}

fn write(pool: &Pool, noise: &[u8], name: &str, stream: usize, mib: usize) {
    let mut file = File::create(pool.mnt.join(format!("{name}{stream}"))).unwrap();
    (0..mib).for_each(|number| file.write_all(chunk(noise, stream, number)).unwrap());
}

fn read(pool: &Pool, noise: &[u8], stream: usize) {
    let mut file = File::open(pool.mnt.join(format!("old{stream}"))).unwrap();
    let mut buffer = vec![0; MIB];
    for number in 0..READ_MIB {
        file.read_exact(&mut buffer).unwrap();
        assert!(buffer == chunk(noise, stream, number), "wrong data in old{stream}");
    }
}

#[test]
fn a_dozen_readers_and_writers_fit_in_the_least_memory_beside_upkeep() {
    let pool = Pool::with(6, "memory = '256 MiB'\n[repair]\nauto = false");
    let (pool, noise) = (&pool, &noise(1, 2 * MIB));
    let crowd_beside = |command: &str| {
        pool.mount();
        thread::scope(|scope| {
            for stream in 0..STREAMS {
                scope.spawn(move || read(pool, noise, stream));
                scope.spawn(move || write(pool, noise, "new", stream, WRITTEN_MIB));
            }
            pool.run(&[command]).exits(0);
        });
        let peak = peak_mib(pool);
        assert!(peak <= MOST_MIB, "the daemon took {peak} MiB during a {command}");
        pool.unmount();
    };
    pool.mount();
    (0..STREAMS).for_each(|stream| write(pool, noise, "old", stream, READ_MIB));
    pool.unmount();

    crowd_beside("scrub");
    (0..2).for_each(|disk| pool.empty_disk(disk));
    crowd_beside("rebuild");
}

#[test]
fn packs_written_with_much_memory_are_read_and_mended_with_the_least() {
    let (mut pool, noise) = (pool_on("mount -t tmpfs -o size=30g none disks"), &noise(1, 2 * MIB));
    pool.configure(pool.disks.clone(), "memory = '2 GiB'");
    let largest_shard = |pool: &Pool| {
        let packs = pool.disks[0].join("packs");
        let sizes = walk(&packs).into_iter().flat_map(|path| packs.join(path).metadata());
        sizes.map(|it| it.len()).max().unwrap()
    };
    // Packs are as large as a busy machine can fill and seal in a moment.
    pool.mount();
    let streams = 6;
    wait_until("there is a large pack", || {
        (0..streams).for_each(|stream| write(&pool, noise, "old", stream, READ_MIB));
        shell(&pool.mnt, "sync .");
        pool.run(&["rebuild"]).exits(0);
        largest_shard(&pool) >= 30 << 20
    });
    pool.unmount();

    pool.configure(pool.disks.clone(), "memory = '256 MiB'\n[repair]\nauto = false");
    [1, 4].into_iter().for_each(|disk| pool.empty_disk(disk));
    pool.mount();
    (0..streams).for_each(|stream| read(&pool, noise, stream));
    pool.run(&["rebuild"]).exits(0);
    assert_eq!(pool.run(&["scrub", "--json"]).exits(0).json()["errors_found"], 0);
    assert!(peak_mib(&pool) <= MOST_MIB, "the daemon took {} MiB", peak_mib(&pool));
}
