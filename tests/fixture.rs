//! Pools that releases have written must open whole in every later one.

mod common;

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Command;

use common::{Pool, run, shell};
use twox_hash::XxHash3_64;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
const ARCHIVES: [&str; 8] = [
    "format-1.tar.gz",
    "format-2.tar.gz",
    "format-2-journal.tar.gz",
    "format-2-large-packs.tar.gz",
    "format-2-snapshots.tar.gz",
    "format-2-compression.tar.gz",
    "format-2-encryption.tar.gz",
    "format-2-placement.tar.gz",
];
/// Where a mirror has the two copies of its superblock.
const SUPERBLOCKS: [usize; 2] = [16 << 10, 272 << 10];

fn unpack(archive: &str) -> Pool {
    let mut pool = Pool::new();
    run(Command::new("tar")
        .arg("-xzf")
        .arg(format!("{FIXTURES}/{archive}"))
        .current_dir(&pool.root))
    .exits(0);
    let settings = fs::read_to_string(pool.root.join("settings")).unwrap_or_default();
    pool.configure(pool.disks.clone(), &settings);
    pool
}

#[track_caller]
fn assert_whole(pool: &Pool, options: &[&str]) {
    pool.try_mount(options).exits(0);
    let found = run(Command::new(format!("{FIXTURES}/describe.sh")).arg(&pool.mnt)).exits(0).stdout;
    let expected = fs::read(pool.root.join("description")).unwrap();
    assert_eq!(found, String::from_utf8_lossy(&expected));
    pool.unmount();
}

#[test]
fn a_released_pool_opens_whole_and_scrubs_clean() {
    for pool in ARCHIVES.map(unpack) {
        assert_whole(&pool, &[]);
        assert_eq!(pool.run(&["scrub", "--json"]).exits(0).json()["errors_found"], 0);
    }
}

#[test]
fn a_released_pool_opens_without_any_two_disks() {
    for pool in ARCHIVES.map(unpack) {
        for lost in (0..6).flat_map(|first| (0..first).map(move |second| [first, second])) {
            lost.iter().for_each(|&disk| pool.remove_disk(disk));
            assert_whole(&pool, &["-o", "ro"]);
            lost.iter().for_each(|&disk| pool.return_disk(disk));
        }
    }
}

#[test]
fn every_disk_of_a_released_pool_can_be_rebuilt() {
    for pool in ARCHIVES.map(unpack) {
        for disk in 0..6 {
            pool.empty_disk(disk);
            pool.run(&["rebuild"]).exits(0);
        }
        assert_whole(&pool, &[]);
    }
}

#[test]
fn only_a_writable_open_moves_a_pool_to_format_2() {
    let versions = |pool: &Pool| {
        let mirror = fs::read(pool.disks[0].join("mirror")).unwrap();
        SUPERBLOCKS.map(|at| mirror[at + 8])
    };
    for command in [&["rebuild"][..], &["scrub"], &["mount", "mnt", "-o", "degraded"]] {
        let pool = unpack(ARCHIVES[0]);
        pool.run(&["status"]).exits(0);
        assert_whole(&pool, &["-o", "ro"]);
        assert_eq!(versions(&pool), [1, 1]);
        pool.run(command).exits(0);
        assert_eq!(versions(&pool), [2, 2]);
    }
}

#[test]
fn a_released_pool_keeps_its_flags_and_its_sharing() {
    let pool = unpack(ARCHIVES[1]);
    pool.mount();
    let flags = shell(&pool.mnt, "lsattr -d fixed journal | sed 's/ .*//; s/[^ai]//g' | xargs");
    assert_eq!(flags.stdout, "i a\n");
    let used = || pool.status()["space"]["used_bytes"].as_u64().unwrap();
    // That frees the orphan.
    pool.remount();
    let before = used();
    shell(&pool.mnt, "truncate -s 0 copy");
    assert_eq!(before - used(), 8, "only what was written over the copy was its own");
}

#[test]
fn a_released_pool_keeps_its_snapshots_and_a_released_stream_is_received() {
    let (pool, other) = (unpack(ARCHIVES[4]), Pool::new());
    let streams = pool.root.join("streams");
    shell(&other.root, &format!("{} receive <{}", common::BINARY, streams.display()));
    let expected = fs::read(pool.root.join("first.description")).unwrap();
    for pool in [pool, other] {
        pool.mount();
        let found = shell(&pool.mnt, &format!("{FIXTURES}/describe.sh .snapshots/first")).stdout;
        // The number of the snapshot is part of those of its inodes.
        let without_inodes = |text: &str| {
            Vec::from_iter(
                text.lines().map(|it| it.trim_start_matches(char::is_numeric).to_owned()),
            )
        };
        assert_eq!(without_inodes(&found), without_inodes(&String::from_utf8_lossy(&expected)));
        let diff = pool.run(&["snapshot", "diff", "first", "second"]).exits(0).stdout;
        assert_eq!(diff, "- /gone\nM /edited\n");
    }
}

#[test]
fn a_released_pool_keeps_its_narrow_packs_and_its_history() {
    let pool = unpack(ARCHIVES[7]);
    assert_eq!(pool.status()["narrow_codes"][0]["n"], 5);
    pool.run(&["history"]).exits(0).says("cascadefs snapshot create second");
}

#[test]
fn a_pool_with_an_unknown_feature_is_refused_untouched() {
    let pool = unpack(ARCHIVES[1]);
    let path = pool.disks[3].join("mirror");
    let mut frame = fs::read(&path).unwrap().split_off(SUPERBLOCKS[1]);
    frame.truncate(16 + u32::from_le_bytes(frame[12..16].try_into().unwrap()) as usize);
    let name = frame.windows(11).position(|bytes| bytes == b"inode_flags").unwrap();
    frame[name..][..11].copy_from_slice(b"time_travel");
    frame.extend(XxHash3_64::oneshot(&frame).to_le_bytes());
    let mirror = fs::File::options().write(true).open(path).unwrap();
    mirror.write_all_at(&frame, SUPERBLOCKS[1] as u64).unwrap();

    let before = pool.disk_contents();
    for command in [&["mount", "mnt"][..], &["rebuild"], &["status"]] {
        pool.run(command).exits(1).says("time_travel").says("needs a later cascadefs");
    }
    pool.extract_all().exits(1).says("time_travel");
    assert_eq!(pool.disk_contents(), before);
}
