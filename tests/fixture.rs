//! Pools that releases have written must open whole in every later one.

mod common;

use std::fs;
use std::process::Command;

use common::{Pool, run};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
const ARCHIVES: [&str; 1] = ["format-1.tar.gz"];

fn unpack(archive: &str) -> Pool {
    let pool = Pool::new();
    run(Command::new("tar")
        .arg("-xzf")
        .arg(format!("{FIXTURES}/{archive}"))
        .current_dir(&pool.root))
    .exits(0);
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
