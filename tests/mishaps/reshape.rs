//! Growing, shrinking and re-coding a pool.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::time::Duration;

use rustix::process::Signal;

use crate::common::{Pool, Tree, noise, start, wait_until};
use crate::disks::{detach, fingerprint, tmpfs};
use crate::ledger::{Ledger, Load};
use crate::{MIB, number, setting};

/// Writes files of 1 MiB until the pool is full, and says how many fitted.
pub fn fill_up(pool: &Pool, folder: &str) -> usize {
    let (bytes, folder) = (noise(1, MIB), pool.mnt.join(folder));
    fs::create_dir(&folder).unwrap();
    let fits = |n: &usize| {
        let written =
            File::create(folder.join(n.to_string())).and_then(|mut f| f.write_all(&bytes));
        written.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::StorageFull)).is_ok()
    };
    (0..).take_while(fits).count()
}

pub fn check_filled(root: &std::path::Path, folder: &str, count: usize) {
    let bytes = noise(1, MIB);
    assert!((0..count).all(|n| fs::read(root.join(format!("{folder}/{n}"))).unwrap() == bytes));
}

pub fn free_mib(pool: &Pool) -> usize {
    let space = rustix::fs::statvfs(&pool.mnt).unwrap();
    (space.f_bavail * space.f_frsize) as usize / MIB
}

#[test]
fn under_a_running_program_a_pool_grows_retires_a_disk_and_changes_its_mode() {
    let mut pool = Pool::with(4, "");
    (0..7).for_each(|disk| tmpfs(&pool.disk_path(disk), 256));
    let mut ledger = Ledger::default();
    pool.mount();
    ledger.write_some(&pool.mnt, 40);
    for (disks, mode) in [(0..7, 4), (1..7, 4), (1..7, 2)] {
        let load = ledger.keep_busy(&pool.mnt, Duration::from_millis(10));
        load.advance(5);
        pool.list(disks.clone(), &format!("[code]\nn = 6\nk = 4\nd = 5\nmode = {mode}"));
        let done = pool.run(&["reshape", "--json"]).exits(0).json();
        load.advance(5);
        ledger = load.finish();
        assert_eq!(done["code"], serde_json::json!({"n": 6, "k": 4, "d": 5, "mode": mode}));
        assert_eq!((&done["health"], &done["advice"]), (&"healthy".into(), &"nothing".into()));
        assert_eq!(done["older_codes"], serde_json::json!([]));
        assert_eq!(done["disks"].as_array().unwrap().len(), disks.len());
        pool.unmount();
        pool.without_any_two(|mnt| ledger.check(mnt));
        pool.mount();
    }
    println!("{} files acknowledged", ledger.acknowledged);
}

#[test]
fn an_edited_config_changes_nothing_until_reshape() {
    let (mut pool, mut tree) = Pool::filled();
    let left_out = pool.disks[0].clone();
    fs::create_dir(pool.disk_path(6)).unwrap();
    pool.list(1..7, "[code]\nmode = 2");
    pool.mount().says("nothing changes until `cascadefs reshape`").says("adds").says("leaves out");
    tree.add(&pool.mnt, "new", &noise(2, 3 * MIB));
    let status = pool.run(&["rebuild", "--json"]).exits(0).json();
    assert_eq!((&status["code"]["mode"], &status["advice"]), (&4.into(), &"reshape".into()));
    let plan = pool.run(&["reshape", "--dry-run"]).exits(0).says(pool.name(5));
    plan.says(left_out.to_str().unwrap()).says("capacity").says("to write").says("survives");
    pool.unmount();
    assert_eq!(pool.disks[5].read_dir().unwrap().count(), 0);

    pool.run(&["reshape"]).exits(0);
    fs::remove_dir_all(left_out).unwrap();
    pool.run(&["reshape"]).exits(0).says("already matches");
    pool.without(&[0, 1], |mnt| tree.assert_at(mnt));
}

#[test]
fn a_disk_added_to_a_full_pool_gives_its_room() {
    let mut pool = Pool::new();
    (0..7).for_each(|disk| tmpfs(&pool.disk_path(disk), 48));
    pool.mount();
    let first = fill_up(&pool, "first");
    pool.list(0..7, "");
    let done = pool.run(&["reshape", "--json"]).exits(0).json();
    assert!(number(&done["plan"], "bytes_to_move") > 20 << 20 && done["code"]["n"] == 6);
    let second = fill_up(&pool, "second");
    assert!(second * 6 * 100 >= first * 70, "{first} MiB, and then {second} more");
    pool.unmount();
    pool.without(&[0, 1], |mnt| {
        check_filled(mnt, "first", first);
        check_filled(mnt, "second", second);
    });
}

#[test]
fn a_dead_disk_is_removed_by_regenerating_its_shards_on_the_others() {
    for mounted in [false, true] {
        let mut pool = Pool::with(7, "[code]\nn = 6");
        pool.disks.iter().for_each(|disk| tmpfs(disk, 64));
        let tree = pool.fill_packs(4);
        assert!(!pool.shards(0).is_empty());
        detach(&pool.disks[0]);
        if mounted {
            pool.mount();
        }
        pool.list(1..7, "");
        pool.run(&["status"]).exits(3);
        pool.run(&["reshape"]).exits(0);
        assert_eq!(pool.run(&["status", "--json"]).exits(0).json()["losses_survived"], 2);
        if mounted {
            pool.unmount();
        }
        pool.without(&[0, 1], |mnt| tree.assert_at(mnt));
    }
}

#[test]
fn a_pool_shrinks_to_a_narrower_code() {
    let mut pool = Pool::new();
    let tree = pool.fill_packs(2);
    pool.list(0..3, "[code]\nn = 3\nk = 2\nd = 2\nmode = 2");
    let before = fingerprint(&pool.disks);
    pool.run(&["reshape"]).exits(1).says("--yes");
    assert_eq!(fingerprint(&pool.disks), before);
    pool.run(&["reshape", "--yes"]).exits(0);
    (3..6).for_each(|disk| fs::remove_dir_all(pool.disk_path(disk)).unwrap());
    pool.run(&["scrub"]).exits(0).says("can lose 1 disk");
    (0..3).for_each(|disk| pool.without(&[disk], |mnt| tree.assert_at(mnt)));
}

#[test]
fn all_disks_but_one_can_be_exchanged_in_one_reshape() {
    let mut pool = Pool::new();
    let tree = pool.fill_packs(2);
    pool.mount();
    pool.list(5..11, "");
    pool.run(&["reshape"]).exits(0);
    pool.unmount();
    (0..5).for_each(|disk| fs::remove_dir_all(pool.disk_path(disk)).unwrap());
    pool.run(&["status"]).exits(0);
    pool.without(&[0, 1], |mnt| tree.assert_at(mnt));
}

#[test]
fn reshape_refuses_what_cannot_work_and_changes_nothing() {
    let mut pool = Pool::with(7, "[code]\nn = 6");
    pool.disks.iter().for_each(|disk| tmpfs(disk, 24));
    pool.mount();
    fill_up(&pool, "all");
    pool.unmount();
    fs::create_dir(pool.disk_path(7)).unwrap();
    fs::write(pool.disk_path(7).join("photo.jpg"), "precious").unwrap();
    let all: Vec<_> = (0..8).map(|disk| pool.disk_path(disk)).collect();
    let before = fingerprint(&all);
    for (disks, settings, words) in [
        (0..6, "", "delete files or list more disks"),
        (0..7, "[code]\nk = 2\nmode = 2", "delete files or list more disks"),
        (0..5, "", "n = 6"),
        (0..8, "", "holds other files"),
    ] {
        pool.list(disks, settings);
        pool.run(&["reshape", "--yes"]).exits(1).says(words);
        assert_eq!(fingerprint(&all), before);
    }
}

#[test]
fn a_reshape_that_is_killed_leaves_both_codes_readable_and_repairable_and_resumes() {
    const CODE: &str = "[code]\nk = 3\nmode = 2\n";
    let mut pool = Pool::new();
    let tree = pool.fill_packs(6);
    let old = pool.shards(0);
    pool.set(&format!("{CODE}[repair]\nmax_rate = \"2 MiB/s\""));
    let reshape = start(&mut pool.command(&["reshape"]));
    wait_until("a pack is re-coded", || !old[0].exists());
    wait_until("status shows the work", || pool.status()["work"]["task"] == "reshape");
    reshape.signal(Signal::KILL);
    reshape.finish();

    pool.set(CODE);
    let status = pool.run(&["status", "--json"]).exits(0).json();
    assert_eq!((&status["code"]["k"], &status["older_codes"][0]["k"]), (&3.into(), &4.into()));
    assert_eq!((&status["losses_survived"], &status["advice"]), (&2.into(), &"reshape".into()));
    pool.without(&[0, 1], |mnt| tree.assert_at(mnt));
    pool.empty_disk(2);
    assert_eq!(pool.run(&["rebuild", "--json"]).exits(0).json()["older_codes"][0]["k"], 4);

    pool.mount();
    wait_until("the mount finishes it", || pool.status()["advice"] == "nothing");
    assert_eq!(pool.status()["losses_survived"], 3);
    pool.unmount();
    assert_eq!(pool.shards(0).len(), old.len());
    pool.without(&[0, 1, 3], |mnt| tree.assert_at(mnt));
}

#[test]
fn a_disk_that_dies_while_it_is_drained_costs_nothing() {
    let mut pool = Pool::new();
    let tree = pool.fill_packs(6);
    let leaving = pool.disks[0].clone();
    pool.list(1..7, "[repair]\nmax_rate = \"4 MiB/s\"");
    pool.mount();
    let reshape = start(&mut pool.command(&["reshape"]));
    wait_until("a shard has moved", || !pool.shards(5).is_empty());
    fs::rename(&leaving, pool.root.join("dead")).unwrap();
    reshape.finish().exits(0);
    pool.run(&["status"]).exits(0);
    pool.unmount();
    pool.without(&[0, 1], |mnt| tree.assert_at(mnt));
}

#[test]
fn with_more_disks_than_n_new_packs_stay_whole_while_one_is_away() {
    let pool = Pool::with(7, "[code]\nn = 6");
    pool.mount();
    let load = Load::gentle(&pool.mnt);
    pool.remove_disk(0);
    load.advance(10);
    load.finish();
    fs::create_dir(pool.mnt.join("later")).unwrap();
    pool.remount();
    let tree = Tree::write(&pool.mnt.join("later"), 2);
    pool.unmount();
    pool.run(&["status"]).exits(3);
    // Seven disks less three are k, and the new pack has shards on all six.
    pool.without(&[0, 1, 2], |mnt| tree.assert_at(&mnt.join("later")));
    pool.return_disk(0);
    assert_eq!(pool.run(&["rebuild", "--json"]).exits(0).json()["shards_rebuilt"], 0);
}

/// `CASCADEFS_DISK_MIB` sets the size of the smallest.
#[test]
fn disks_of_mixed_sizes_hold_most_of_what_any_placement_could() {
    let (pool, unit) = (Pool::with(8, "[code]\nn = 6\nk = 4"), setting("CASCADEFS_DISK_MIB", 64));
    pool.disks.iter().zip([1, 1, 1, 1, 1, 2, 2, 3]).for_each(|(disk, n)| tmpfs(disk, n * unit));
    // The three large disks take one shard of each pack, so five units must hold the other three.
    let most = 5 * unit * 4 / 3;
    pool.mount();
    let promised = free_mib(&pool);
    let held = fill_up(&pool, "all");
    println!("{held} MiB held, {promised} promised by df, {most} at the most");
    assert!(held * 100 >= most * 85 && held.abs_diff(promised) * 100 <= promised * 5);
    pool.unmount();
    pool.without(&[0, 7], |mnt| check_filled(mnt, "all", held));
}
