//! Whatever stops programs shows in `status`, its exit code, the metrics and an event.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::process::Command;

use rustix::process::Signal;

use crate::MIB;
use crate::common::{Pool, noise, run, start, wait_until};
use crate::disks::{ruin, tmpfs};

const HOOK: &str =
    r#"on_event = 'echo "$CASCADEFS_EVENT $CASCADEFS_HEALTH $CASCADEFS_MESSAGE" >> heard'"#;

/// The events that start with `start`, so far.
fn heard(pool: &Pool, start: &str) -> Vec<String> {
    let heard = fs::read_to_string(pool.root.join("heard")).unwrap_or_default();
    heard.lines().filter(|line| line.starts_with(start)).map(String::from).collect()
}

#[track_caller]
fn await_event(pool: &Pool, start: &str) -> String {
    wait_until(&format!("{start} is told"), || !heard(pool, start).is_empty());
    heard(pool, start).remove(0)
}

#[track_caller]
fn assert_outage(pool: &Pool, kind: &str, advice: &str) {
    let status = pool.run(&["status", "--json"]).exits(3).json();
    let health = if kind == "full" { "healthy" } else { "degraded" };
    assert_eq!((&status["health"], &status["advice"]), (&health.into(), &advice.into()));
    assert_eq!(status["outages"][0]["kind"], kind, "{status}");
    let metrics = pool.run(&["status", "--prometheus"]).exits(3);
    metrics.says(&format!("health=\"{health}\"}} 1")).says(&format!("kind=\"{kind}\"}} 1"));
}

#[test]
fn a_dead_daemon_is_told_of_until_the_pool_is_mounted_again() {
    let pool = Pool::with(6, HOOK);
    pool.fill();
    pool.mount();
    pool.stop_daemon(Signal::KILL);
    pool.run(&["status"]).exits(3).says("programs cannot read or save").says("dead mount at");
    assert_outage(&pool, "dead_mount", "remount");
    assert!(await_event(&pool, "daemon_died").contains(pool.mnt.to_str().unwrap()));

    pool.mount();
    pool.run(&["status"]).exits(0);
    pool.unmount();
    assert_eq!(heard(&pool, "daemon_died").len(), 1, "an unmount is no death");
}

#[test]
fn a_full_pool_is_told_of_once_with_the_disk_that_fills_it() {
    let pool = Pool::with(6, &format!("{HOOK}\ncode.min_n = 6"));
    (0..6).for_each(|disk| tmpfs(&pool.disks[disk], if disk == 2 { 16 } else { 64 }));
    pool.mount();
    let (mut file, chunk) = (File::create(pool.mnt.join("big")).unwrap(), noise(1, MIB));
    let error = (0..200).find_map(|_| file.write_all(&chunk).and_then(|()| file.sync_all()).err());
    assert_eq!(error.unwrap().kind(), ErrorKind::StorageFull);
    drop(file);
    assert_outage(&pool, "full", "free_room");
    let event = await_event(&pool, "pool_full");
    assert!(event.contains(pool.name(2)) && !event.contains(pool.name(1)), "{event}");

    fs::remove_file(pool.mnt.join("big")).unwrap();
    await_event(&pool, "saving_resumed healthy");
    pool.run(&["status"]).exits(0);
    assert_eq!(heard(&pool, "pool_full").len(), 1);
}

#[test]
fn losing_too_many_disks_tells_that_saving_and_reading_stop_and_names_them() {
    let pool = Pool::with(6, HOOK);
    pool.fill();
    pool.mount();
    (0..3).for_each(|disk| pool.remove_disk(disk));
    for start in ["saving_stopped", "files_unreadable damaged"] {
        let event = await_event(&pool, start);
        assert!((0..6).all(|disk| event.contains(pool.name(disk)) == (disk < 3)), "{event}");
    }
    pool.run(&["status", "--prometheus"]).exits(4).says("kind=\"no_quorum\"} 1");

    (0..3).for_each(|disk| pool.return_disk(disk));
    await_event(&pool, "saving_resumed");
    assert_eq!(heard(&pool, "saving_stopped").len() + heard(&pool, "files_unreadable").len(), 2);
}

#[test]
fn a_mount_that_fell_back_to_reading_is_not_healthy_when_its_disks_return() {
    let pool = Pool::with(4, HOOK);
    pool.fill();
    (0..2).for_each(|disk| pool.remove_disk(disk));
    pool.mount().says("read-only");
    assert!(await_event(&pool, "saving_stopped").contains(pool.name(1)));
    (0..2).for_each(|disk| pool.return_disk(disk));
    pool.run(&["rebuild"]).exits(0);
    assert_outage(&pool, "read_only", "remount");
}

#[test]
fn reads_that_meet_rot_name_the_disk_once() {
    let pool = Pool::with(6, HOOK);
    let tree = pool.fill_packs(1);
    let shard = |disk| pool.shards(disk).pop().unwrap();
    let rotten = (0..6).find(|&disk| shard(disk).extension().unwrap() == "0").unwrap();
    ruin(&shard(rotten), 64 << 10);
    pool.mount();
    tree.assert_at(&pool.mnt);
    assert!(await_event(&pool, "damage_found").contains(pool.name(rotten)));
    pool.await_health();
    assert_eq!(pool.run(&["status", "--json"]).exits(0).json()["advice"], "check_disks");
    assert_eq!(heard(&pool, "damage_found").len(), 1);
}

#[test]
fn a_disk_without_inodes_is_shown_as_full_and_not_as_faulty() {
    let pool = Pool::with(3, HOOK);
    for disk in &pool.disks {
        fs::create_dir(disk).unwrap();
        let options = ["-t", "tmpfs", "-o", "size=64m,nr_inodes=50", "disk"];
        run(Command::new("mount").args(options).arg(disk)).exits(0);
    }
    pool.mount();
    let other = pool.disks[1].join("other");
    fs::create_dir(&other).unwrap();
    assert!((0..50).any(|n| fs::write(other.join(n.to_string()), "").is_err()));
    let event = await_event(&pool, "pool_full");
    assert!(event.contains(pool.name(1)) && event.contains("no free inodes"), "{event}");
    assert_outage(&pool, "full", "free_room");
    assert_eq!(pool.disk_state(1), "full");

    fs::remove_dir_all(other).unwrap();
    await_event(&pool, "saving_resumed");
    pool.await_health();
}

#[test]
fn a_mount_that_another_host_has_taken_over_blames_no_disk() {
    let (pool, mut other) = (Pool::with(3, HOOK), Pool::with(3, ""));
    pool.fill();
    // Locks do not pass through bindfs, so the disks look as they would from another host.
    let view = other.root.join("view");
    fs::create_dir(&view).unwrap();
    let _bindfs = start(Command::new("bindfs").arg("-f").arg(&pool.root).arg(&view));
    wait_until("bindfs serves", || view.join("disk0").exists());
    other.configure((0..3).map(|disk| view.join(format!("disk{disk}"))).collect(), "");
    pool.mount();
    other.mount();
    let late = File::create(pool.mnt.join("late")).and_then(|file| file.sync_all());
    assert!(late.is_err());

    assert!(await_event(&pool, "saving_stopped").contains("another cascadefs process"));
    assert_outage(&pool, "superseded", "unmount");
    assert!((0..3).all(|disk| pool.disk_state(disk) == "online"));
    assert_eq!(heard(&pool, "").len(), 1, "{:?}", heard(&pool, ""));
}
