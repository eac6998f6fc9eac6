//! Disks of many kinds: large beside small, and an SSD for the metadata.

use std::fs::{self, File};
use std::io::ErrorKind;

use rustix::mount::{UnmountFlags, unmount};

use crate::common::{Pool, Tree, bytes_under, noise, wait_until, walk};
use crate::disks::{ruin, tmpfs};
use crate::reshape::{check_filled, fill_up, free_mib};
use crate::{MIB, number, setting};

const SIZES: [usize; 6] = [4, 4, 8, 12, 16, 18];

/// A mounted pool with the default config, whose smallest disk has so many mebibytes.
fn mixed_pool(smallest: usize) -> Pool {
    let pool = Pool::new();
    pool.disks.iter().zip(SIZES).for_each(|(disk, size)| tmpfs(disk, size * smallest / 4));
    pool.mount();
    pool
}

#[test]
fn disks_of_mixed_sizes_hold_most_of_their_total_less_the_two_largest() {
    let smallest = setting("CASCADEFS_DISK_MIB", 64);
    let (pool, most) = (mixed_pool(smallest), 7 * smallest);
    pool.run(&["status"]).exits(0).says("is stranded, since each pack needs room on 3 disks");
    let plan = pool.run(&["plan", "--json", "--losses", "2"]).exits(0).json();
    let is_default = |row: &&serde_json::Value| row["default"] == true;
    let row = plan["rows"].as_array().unwrap().iter().find(is_default).unwrap();
    let planned = number(row, "capacity_bytes") as usize / MIB;
    assert!(planned.abs_diff(free_mib(&pool)) < most / 20, "{planned} MiB planned");
    let (promised, held) = (free_mib(&pool), fill_up(&pool, "all"));
    println!("{held} MiB fit; df promised {promised}, of at most {most}");
    assert!(held >= most * 85 / 100 && held.abs_diff(promised) < most / 20);
    let status = pool.status();
    assert_eq!((&status["health"], number(&status, "losses_survived")), (&"healthy".into(), 2));
    pool.unmount();
    let check = |root: &std::path::Path| check_filled(root, "all", held);
    if std::env::var_os("CASCADEFS_DISK_MIB").is_some() {
        return pool.without_any_two(check);
    }
    [[0, 1], [2, 5], [4, 5]].iter().for_each(|lost| pool.without(lost, check));
}

#[test]
fn mixed_disks_that_small_files_have_filled_still_delete_and_commit() {
    let pool = mixed_pool(setting("CASCADEFS_DISK_MIB", 12));
    let path = |number: u64| pool.mnt.join(format!("{number:0>200}"));
    let fail = |number| Some((number, fs::write(path(number), noise(number, 1000)).err()?));
    let (files, error) = (0..).find_map(fail).unwrap();
    println!("{files} files fit");
    assert_eq!(error.kind(), ErrorKind::StorageFull);
    let sync = || File::open(&pool.mnt).and_then(|root| root.sync_all()).unwrap();
    sync();
    pool.run(&["status"]).exits(3).says("its copy of the metadata to grow");
    (0..files).filter(|number| number % 4 > 0).for_each(|it| fs::remove_file(path(it)).unwrap());
    sync();
    pool.remount();
    assert!((0..files).step_by(4).all(|it| fs::read(path(it)).unwrap() == noise(it, 1000)));
    assert_eq!(pool.health(), "healthy");
    fs::write(path(1), "the rows of the deleted files have left room").unwrap();
}

#[test]
fn a_cache_is_encrypted_with_its_pool_and_may_be_ruined_or_pulled_out() {
    let mut pool = Pool::encrypted();
    let ssd = pool.root.join("ssd");
    tmpfs(&ssd, 64);
    pool.set("cache = 'ssd/cache'\n[encryption]\nkey_file = 'key'");
    let await_state = |state: &str| wait_until(state, || pool.status()["cache"]["state"] == state);
    pool.mount();
    let mut tree = Tree::write(&pool.mnt, 1);
    tree.add(&pool.mnt, "a-telling-name", b"text");
    await_state("complete");
    pool.unmount();
    let file = walk(&ssd).into_iter().find(|path| path.is_file()).unwrap();
    assert!(bytes_under(&ssd) > 16 << 10);
    assert!(!fs::read(&file).unwrap().windows(7).any(|bytes| bytes == b"telling"));

    ruin(&file, 4096);
    pool.mount();
    tree.assert_at(&pool.mnt);
    unmount(&ssd, UnmountFlags::DETACH).unwrap();
    fs::remove_dir(&ssd).unwrap();
    await_state("failed");
    tree.add(&pool.mnt, "later", b"text");
    pool.run(&["status"]).exits(0).says("ssd/cache, failed");
    pool.unmount();
    pool.assert_holds(&tree, &[]);
    assert!(!ssd.exists());
}
