//! The main job, end to end: mount a pool, lose disks, and rebuild from small reads.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::common::{Pool, noise, wait_until};

#[test]
fn any_two_disks_can_be_lost() {
    let (pool, tree) = Pool::filled();
    for first in 0..6 {
        for second in first + 1..6 {
            pool.remove_disk(first);
            pool.remove_disk(second);
            pool.assert_holds(&tree, &["-o", "ro"]);
            pool.return_disk(first);
            pool.return_disk(second);
        }
    }
    pool.run(&["status"]).exits(0);
}

#[test]
fn a_pool_keeps_writing_with_two_disks_lost_and_catches_them_up() {
    let (pool, mut tree) = Pool::filled();
    (0..2).for_each(|disk| pool.remove_disk(disk));
    pool.mount().says(pool.disks[0].to_str().unwrap());
    tree.add(&pool.mnt, "meanwhile", &noise(2, 5 << 20));
    pool.run(&["status"]).exits(3).says("cannot lose another disk");
    assert_eq!(pool.disk_state(1), "missing");
    pool.unmount();

    (0..2).for_each(|disk| pool.return_disk(disk));
    pool.run(&["rebuild"]).exits(0).says("Reed-Solomon would have read");
    (4..6).for_each(|disk| pool.remove_disk(disk));
    pool.assert_holds(&tree, &[]);
}

#[test]
fn too_few_disks_give_an_error_that_names_them() {
    let (pool, tree) = Pool::filled();
    (0..3).for_each(|disk| pool.remove_disk(disk));
    let before = pool.disk_contents();
    for args in [&["mount", "mnt"][..], &["mount", "mnt", "-o", "degraded"], &["rebuild"]] {
        pool.run(args).exits(1).says("3 of 6").says(pool.disks[2].to_str().unwrap());
    }
    assert!(!pool.is_mounted() && pool.disk_contents() == before);
    pool.return_disk(0);
    pool.assert_holds(&tree, &[]);
}

/// Rebuilds each disk in turn, and compares the reads, as reported and as the kernel counts them,
/// with `expected` for each byte written.
fn check_rebuild_reads(mode: usize, expected: f64) {
    let pool = Pool::with(6, &format!("[code]\nmode = {mode}\n[repair]\nauto = false"));
    let mut tree = pool.fill();
    pool.mount();
    tree.add(&pool.mnt, "large", &noise(3, 60 << 20));
    for disk in 0..6 {
        pool.unmount();
        pool.empty_disk(disk);
        pool.mount();
        let counters = format!("/proc/{}/io", pool.daemon());
        let bytes_read = || -> f64 {
            let counters = fs::read_to_string(&counters).unwrap();
            counters.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse().unwrap()
        };
        let before = bytes_read();
        let done = pool.run(&["rebuild", "--json"]).exits(0).json();
        let counted = bytes_read() - before;

        let written = done["bytes_written"].as_f64().unwrap();
        assert!(written > f64::from(15 << 20));
        for read in [done["bytes_read"].as_f64().unwrap(), counted] {
            let ratio = read / written;
            assert!((ratio / expected - 1.0).abs() < 0.1, "disk {disk}: {ratio}");
        }
    }
    pool.unmount();
    [1, 4].into_iter().for_each(|disk| pool.remove_disk(disk));
    pool.assert_holds(&tree, &[]);
}

#[test]
fn a_rebuild_at_mode_four_reads_two_and_a_half_shards() {
    check_rebuild_reads(4, 2.5);
}

#[test]
fn a_rebuild_at_mode_two_reads_under_two_shards() {
    check_rebuild_reads(2, 20.0 / 11.0);
}

/// Replaces disk 0 under a mount that is being read and written, and gives no command.
fn check_live_rebuild(replace: fn(&Pool)) {
    let (pool, mut tree) = Pool::filled();
    pool.mount();
    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let worker = scope.spawn(|| {
            for round in (0..).take_while(|_| !stop.load(Ordering::Relaxed)) {
                tree.add(&pool.mnt, format!("busy-{}", round % 8), &noise(round, 200_000));
                tree.assert_at(&pool.mnt);
                thread::sleep(std::time::Duration::from_millis(100));
            }
        });
        let rebuilt = scope.spawn(|| {
            replace(&pool);
            wait_until("the disk is rebuilt", || {
                let taken_on = pool.disks[0].read_dir().unwrap().next().is_some();
                worker.is_finished() || (taken_on && pool.health() == "healthy")
            });
            drop(worker);
        });
        let rebuilt = rebuilt.join();
        stop.store(true, Ordering::Relaxed);
        rebuilt.unwrap();
    });
    pool.unmount();
    (1..3).for_each(|disk| pool.remove_disk(disk));
    pool.assert_holds(&tree, &[]);
}

#[test]
fn a_disk_emptied_under_a_busy_mount_is_rebuilt_with_no_command() {
    check_live_rebuild(|pool| pool.empty_disk(0));
}

#[test]
fn a_disk_swapped_under_a_busy_mount_is_rebuilt_with_no_command() {
    check_live_rebuild(|pool| {
        pool.remove_disk(0);
        fs::create_dir(&pool.disks[0]).unwrap();
    });
}
