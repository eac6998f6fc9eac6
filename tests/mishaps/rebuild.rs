//! Rebuilds that are interrupted, or that meet further trouble.

use std::fs;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::common::{Pool, Running, Tree, start, wait_until};
use crate::disks::{Ext4, detach, flip, ruin, tmpfs};
use crate::number;

/// A shard takes about half a second.
const SLOWLY: &str = "[repair]\nmax_rate = \"4 MiB/s\"";
const PACKS: u64 = 7;

/// A pool whose disk 0 has been emptied.
fn wounded(settings: &str) -> (Pool, Tree) {
    let pool = Pool::with(6, settings);
    let tree = pool.fill_packs(PACKS - 1);
    pool.empty_disk(0);
    (pool, tree)
}

/// Starts `rebuild`, and waits until it is part of the way.
fn under_way(pool: &Pool) -> Running {
    let rebuild = start(&mut pool.command(&["rebuild", "--json"]));
    wait_until("the rebuild is under way", || pool.shards(0).len() >= 2);
    rebuild
}

fn check_resumes(signal: Signal) {
    let (mut pool, tree) = wounded(SLOWLY);
    let rebuild = under_way(&pool);
    wait_until("it is half done", || pool.shards(0).len() >= 4);
    rebuild.signal(signal);
    assert_ne!(rebuild.finish().code, Some(0));
    let done = pool.shards(0).len() as u64;
    pool.run(&["status"]).exits(3).says("to rebuild");

    pool.set("");
    let rest = number(&pool.run(&["rebuild", "--json"]).exits(0).json(), "shards_rebuilt");
    // A kill undoes what came after the last commit.
    assert!(rest <= PACKS - done + 2 * u64::from(signal == Signal::KILL), "{rest} after {done}");
    pool.without(&[1, 2], |mnt| tree.assert_at(mnt));
}

#[test]
fn a_rebuild_goes_on_from_where_ctrl_c_stopped_it() {
    check_resumes(Signal::INT);
}

#[test]
fn a_rebuild_goes_on_from_where_it_was_killed() {
    check_resumes(Signal::KILL);
}

#[test]
fn the_next_mount_finishes_a_rebuild_that_a_crash_cut_short() {
    let (mut pool, tree) = wounded(SLOWLY);
    pool.mount();
    wait_until("the rebuild is under way", || pool.shards(0).len() >= 2);
    pool.stop_daemon(Signal::KILL);
    pool.set("");
    pool.mount();
    pool.await_health();
    pool.unmount();
    pool.without(&[1, 2], |mnt| tree.assert_at(mnt));
}

#[test]
fn a_rebuild_finishes_by_decoding_when_a_second_disk_fails() {
    let (pool, tree) = wounded(SLOWLY);
    let rebuild = under_way(&pool);
    pool.remove_disk(1);
    fs::remove_dir_all(pool.disks[1].with_extension("away")).unwrap();
    assert_eq!(rebuild.finish().exits(3).json()["shards_rebuilt"], pool.shards(2).len());
    pool.without(&[1, 2], |mnt| tree.assert_at(mnt));
}

#[test]
fn a_rebuild_finishes_and_heals_the_helpers_when_their_sectors_are_bad() {
    let (pool, tree) = wounded("");
    for (pack, helper) in (0..PACKS as usize).zip((1..6).cycle()) {
        ruin(&pool.shards(helper)[pack], 0);
    }
    pool.run(&["rebuild"]).exits(0);
    assert!((1..6).all(|helper| number(&pool.row(helper), "checksum_errors") > 0));
    assert_eq!(pool.run(&["scrub", "--json"]).exits(0).json()["errors_found"], 0);
    pool.without(&[1, 2], |mnt| tree.assert_at(mnt));
}

#[test]
fn a_rebuild_says_so_when_the_new_disk_fails() {
    let (mut pool, tree) = wounded(SLOWLY);
    let disk = Ext4::new(&pool.disks[0]);
    let rebuild = under_way(&pool);
    disk.shut_down();
    rebuild.finish().exits(3).says("Input/output error");

    disk.unmount();
    Ext4::new(&pool.disks[0]);
    pool.set("");
    pool.run(&["rebuild"]).exits(0);
    pool.without(&[1, 2], |mnt| tree.assert_at(mnt));
}

#[test]
fn a_rebuild_says_so_when_the_new_disk_fills() {
    let (pool, tree) = wounded("");
    // Too small for the metadata, then for the shards.
    for (mib, words) in [(1, "No space left"), (6, "no room")] {
        tmpfs(&pool.disks[0], mib);
        pool.run(&["rebuild"]).exits(3).says(words);
        pool.run(&["status"]).exits(3);
        pool.assert_holds(&tree, &[]);
        detach(&pool.disks[0]);
    }
    tmpfs(&pool.disks[0], 64);
    pool.run(&["rebuild"]).exits(0);
    pool.without(&[1, 2], |mnt| tree.assert_at(mnt));
}

#[test]
fn beyond_repair_in_a_few_packs_the_rest_is_rebuilt_and_the_files_are_listed() {
    let (pool, mut tree) = wounded("");
    for disk in 1..4 {
        let shards = pool.shards(disk);
        fs::remove_file(&shards[2]).unwrap();
        ruin(&shards[4], 0);
    }
    let done = pool.run(&["rebuild", "--json"]).exits(4).json();
    assert_eq!(done["damaged_files"], serde_json::json!(["/pack-1", "/pack-3"]));
    assert!(number(&done, "shards_rebuilt") >= PACKS - 2);

    pool.mount();
    fs::hard_link(pool.mnt.join("pack-1"), pool.mnt.join("folder-0/alias")).unwrap();
    pool.run(&["status"]).exits(4).says("/pack-1").says("/pack-3").says("/folder-0/alias");
    fs::remove_file(pool.mnt.join("folder-0/alias")).unwrap();
    for name in ["pack-1", "pack-3"] {
        assert_eq!(fs::read(pool.mnt.join(name)).unwrap_err().raw_os_error(), Some(libc::EIO));
        tree.remove(&pool.mnt, name);
    }
    pool.await_health();
    pool.unmount();
    pool.run(&["status"]).exits(0);
    pool.without(&[4, 5], |mnt| tree.assert_at(mnt));
}

#[test]
fn files_that_share_a_ruined_pack_are_listed_exactly_and_the_others_saved() {
    let (pool, mut tree) = (Pool::new(), Tree::default());
    pool.mount();
    (0..100).for_each(|n| tree.add(&pool.mnt, n.to_string(), &crate::noise(n, 50_000)));
    pool.unmount();
    (0..3).for_each(|disk| fs::remove_file(&pool.shards(disk)[0]).unwrap());
    let listed = pool.run(&["rebuild", "--json"]).exits(4).json()["damaged_files"].clone();
    let listed = listed.as_array().unwrap();
    assert!((1..100).contains(&listed.len()));

    pool.mount();
    for name in listed.iter().map(|path| &path.as_str().unwrap()[1..]) {
        assert!(fs::read(pool.mnt.join(name)).is_err(), "{name} is readable");
        tree.remove(&pool.mnt, name);
    }
    pool.await_health();
    pool.unmount();
    pool.without(&[4, 5], |mnt| tree.assert_at(mnt));
}

#[test]
fn the_weakest_packs_are_rebuilt_first() {
    let (pool, _) = wounded("[repair]\nmax_rate = \"1 MiB/s\"");
    let weakest = pool.shards(1).pop().unwrap();
    fs::remove_file(&weakest).unwrap();
    let _rebuild = start(&mut pool.command(&["rebuild"]));
    wait_until("a shard is rebuilt", || !pool.shards(0).is_empty());
    assert_eq!(pool.shards(0)[0].file_stem(), weakest.file_stem());
}

#[test]
fn rebuild_and_scrub_read_no_faster_than_max_rate() {
    let (pool, _) = wounded("[repair]\nmax_rate = \"16 MiB/s\"");
    flip(&pool.shards(1)[0], 0);
    for (command, key) in [("rebuild", "bytes_read"), ("scrub", "bytes_checked")] {
        let began = Instant::now();
        let read = number(&pool.run(&[command, "--json"]).exits(0).json(), key);
        let owed = Duration::from_secs_f64(read as f64 / f64::from(16 << 20));
        assert!(read > 16 << 20 && began.elapsed() > owed.mul_f64(0.95), "{command}: {owed:?}");
    }
}
