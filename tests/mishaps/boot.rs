//! What a pool may find at its paths when it is opened.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::common::{Pool, Tree, noise, run, walk};
use crate::disks::{Ext4, copy, detach, fingerprint, tmpfs};
use crate::{MIB, number};

/// Long enough for the daemon to have looked at its disks again.
const A_LOOK: Duration = Duration::from_millis(1500);

/// Disk 0 fails to mount. The pool lies at `inside` on each disk.
fn check_bare_mount_point(inside: &str) {
    let mut pool = Pool::new();
    let points = pool.disks.clone();
    let first = Ext4::new(&points[0]);
    points[1..].iter().for_each(|point| tmpfs(point, 128));
    pool.configure(points.iter().map(|p| p.join(inside).components().collect()).collect(), "");
    let mut tree = pool.fill();
    first.unmount();

    pool.mount().says("is the disk mounted?");
    tree.add(&pool.mnt, "meanwhile", &noise(2, 3 * MIB));
    sleep(A_LOOK);
    pool.run(&["status"]).exits(3).says("is the disk mounted?");
    pool.run(&["rebuild"]).exits(3).says("--force");
    pool.run(&["scrub"]).exits(3);
    pool.run(&["reshape"]).exits(0);
    pool.unmount();
    pool.run(&["rebuild"]).exits(3).says("--force");
    assert_eq!(walk(&points[0]).len(), 0);

    pool.mount();
    first.mount();
    pool.await_health();
    pool.unmount();
    pool.without(&[1, 2], |mnt| tree.assert_at(mnt));

    first.unmount();
    pool.run(&["rebuild", "--force"]).exits(0);
    pool.without(&[3, 4], |mnt| tree.assert_at(mnt));
}

#[test]
fn nothing_is_written_into_a_bare_mount_point_without_force() {
    check_bare_mount_point("");
}

#[test]
fn no_directory_is_made_under_a_bare_mount_point_without_force() {
    check_bare_mount_point("pool");
}

#[test]
fn a_replacement_on_another_members_device_takes_force() {
    let mut pool = Pool::new();
    let points = pool.disks.clone();
    points.iter().for_each(|point| tmpfs(point, 128));
    let mut disks: Vec<_> = points.iter().map(|point| point.join("pool")).collect();
    pool.configure(disks.clone(), "");
    let tree = pool.fill();
    detach(&points[0]);
    disks[0] = points[1].join("second");
    fs::create_dir(&disks[0]).unwrap();
    pool.configure(disks, "");

    pool.mount();
    pool.await_log("shares a device");
    pool.run(&["rebuild"]).exits(3).says("shares a device").says("--force");
    assert_eq!(walk(&pool.disks[0]).len(), 0);
    pool.run(&["rebuild", "--force"]).exits(0).says("lost together");
    pool.unmount();
    pool.without(&[2, 3], |mnt| tree.assert_at(mnt));
}

#[test]
fn only_a_blank_directory_is_taken_and_only_rebuild_creates_one() {
    let (pool, tree) = Pool::filled();
    (0..2).for_each(|disk| pool.remove_disk(disk));
    fs::create_dir(&pool.disks[1]).unwrap();
    fs::write(pool.disks[1].join("photo.jpg"), "precious").unwrap();
    let before = fingerprint(&pool.disks[..2]);
    pool.mount().says("holds other files");
    sleep(A_LOOK);
    assert_eq!(fingerprint(&pool.disks[..2]), before);

    pool.run(&["rebuild", "--force"]).exits(3).says("holds other files");
    assert_eq!(pool.disk_state(0), "online");
    assert_eq!(fingerprint(&pool.disks[1..2]), before[before.len() - 2..]);

    fs::create_dir(pool.disks[1].join("lost+found")).unwrap();
    fs::remove_file(pool.disks[1].join("photo.jpg")).unwrap();
    pool.await_health();
    pool.unmount();
    pool.without(&[2, 3], |mnt| tree.assert_at(mnt));
}

#[test]
fn with_auto_off_a_blank_directory_waits_for_rebuild() {
    let pool = Pool::with(6, "[repair]\nauto = false");
    pool.fill();
    pool.empty_disk(0);
    pool.mount();
    sleep(A_LOOK);
    assert_eq!((pool.disk_state(0), walk(&pool.disks[0]).len()), ("blank".into(), 0));
    pool.run(&["rebuild"]).exits(0);
}

#[test]
fn disks_may_change_paths_and_order() {
    let (mut pool, tree) = Pool::filled();
    let shards = |pool: &Pool| {
        let files = (0..6).flat_map(|disk| pool.shards(disk));
        let mut inodes: Vec<_> = files.map(|file| file.metadata().unwrap().ino()).collect();
        inodes.sort();
        inodes
    };
    let before = shards(&pool);
    for (from, to) in [(0, 9), (1, 0), (2, 1), (9, 2), (5, 7)] {
        fs::rename(pool.disk_path(from), pool.disk_path(to)).unwrap();
    }
    pool.list([7, 3, 0, 4, 2, 1], "");
    assert_eq!(pool.run(&["status", "--json"]).exits(0).json()["advice"], "nothing");
    pool.mount();
    tree.assert_at(&pool.mnt);

    // Also under the mount.
    for (from, to) in [(3, 9), (4, 3), (9, 4)] {
        fs::rename(pool.disk_path(from), pool.disk_path(to)).unwrap();
    }
    assert_eq!(pool.run(&["rebuild", "--json"]).exits(0).json()["bytes_written"], 0);
    pool.unmount();
    assert_eq!(shards(&pool), before);
}

#[test]
fn another_pools_disk_and_a_copy_of_a_member_are_named_and_untouched() {
    let ((pool, mut tree), (other, _)) = (Pool::filled(), Pool::filled());
    (0..2).for_each(|disk| pool.remove_disk(disk));
    copy(&other.disks[0], &pool.disks[0]);
    copy(&pool.disks[2], &pool.disks[1]);
    let before = fingerprint(&pool.disks[..2]);

    let stranger = format!("{} (belongs to another pool", pool.name(0));
    pool.mount().says(&stranger).says(&format!("{} (a copy of {}", pool.name(1), pool.name(2)));
    tree.add(&pool.mnt, "new", &noise(2, 3 * MIB));
    sleep(A_LOOK);
    for mounted in [true, false] {
        pool.run(&["rebuild", "--force"]).exits(3).says("another pool").says("a copy of");
        pool.run(&["scrub"]).exits(3);
        if mounted {
            pool.unmount();
        }
    }
    assert_eq!(fingerprint(&pool.disks[..2]), before);
    pool.assert_holds(&tree, &["-o", "ro"]);
}

#[test]
fn a_returning_disk_never_serves_old_data_and_is_sent_only_what_it_missed() {
    let pool = Pool::new();
    let mut tree = pool.fill_packs(2);
    let kept = fingerprint(&pool.disks[..1]);
    let deleted = pool.shards(0).pop().unwrap();
    pool.remove_disk(0);
    pool.mount();
    tree.add(&pool.mnt, "size-4096", &noise(7, 3 * MIB));
    tree.remove(&pool.mnt, "pack-1");
    pool.unmount();
    pool.return_disk(0);

    pool.run(&["status"]).exits(3).says("behind");
    pool.without(&[5], |mnt| tree.assert_at(mnt));
    let done = pool.run(&["rebuild", "--json"]).exits(0).json();
    assert_eq!(done["shards_rebuilt"], 1);
    assert!(number(&done, "bytes_written") <= MIB as u64);
    let now = fingerprint(&pool.disks[..1]);
    assert!(
        pool.shards(0)[..2]
            .iter()
            .all(|shard| { now.iter().any(|print| print.0 == *shard && kept.contains(print)) })
    );
    assert!(!deleted.exists());
    pool.without(&[1, 2], |mnt| tree.assert_at(mnt));
}

#[test]
fn a_disk_restored_from_an_old_copy_counts_as_behind() {
    let (pool, mut tree) = Pool::filled();
    copy(&pool.disks[0], &pool.root.join("backup"));
    pool.mount();
    tree.add(&pool.mnt, "size-1", &noise(7, 3 * MIB));
    pool.unmount();
    pool.empty_disk(0);
    copy(&pool.root.join("backup"), &pool.disks[0]);

    pool.run(&["status"]).exits(3).says("behind");
    pool.mount();
    tree.assert_at(&pool.mnt);
    pool.run(&["rebuild"]).exits(0);
    pool.unmount();
    pool.without(&[1, 2], |mnt| tree.assert_at(mnt));
}

#[test]
fn a_replaced_disk_that_turns_up_again_is_untouched() {
    let (mut pool, mut tree) = Pool::filled();
    fs::rename(&pool.disks[0], pool.disk_path(6)).unwrap();
    pool.run(&["rebuild"]).exits(0);
    pool.list(0..7, "");
    let before = fingerprint(&pool.disks[6..]);
    pool.mount().says("empty it to use it again");
    tree.add(&pool.mnt, "new", &noise(2, 3 * MIB));
    pool.run(&["reshape"]).exits(1).says("empty it to use it again");
    pool.run(&["scrub"]).exits(0);
    pool.unmount();
    assert_eq!(fingerprint(&pool.disks[6..]), before);
}

#[test]
fn without_a_majority_nothing_is_written_until_the_operator_says_so() {
    let pool = Pool::with(4, "");
    let tree = pool.fill();
    (0..2).for_each(|disk| pool.empty_disk(disk));
    let before = fingerprint(&pool.disks);
    pool.mount().says("read-only").says("-o degraded");
    tree.assert_at(&pool.mnt);
    sleep(A_LOOK);
    pool.unmount();
    pool.run(&["scrub"]).exits(1).says("rebuild");
    assert_eq!(fingerprint(&pool.disks), before);

    pool.run(&["rebuild"]).exits(0);
    pool.without(&[2, 3], |mnt| tree.assert_at(mnt));
}

#[test]
fn diverged_halves_are_refused_until_the_operator_chooses() {
    let mut pool = Pool::with(4, "");
    let base = pool.fill();
    let [left, right] = [(2..4, "left"), (0..2, "right")].map(|(away, name)| {
        let mut tree = base.clone();
        away.clone().for_each(|disk| pool.remove_disk(disk));
        pool.try_mount(&["-o", "degraded"]).exits(0);
        tree.add(&pool.mnt, name, name.as_bytes());
        pool.unmount();
        away.for_each(|disk| pool.return_disk(disk));
        tree
    });
    let (all, other) = (fingerprint(&pool.disks), pool.disks[2..].to_vec());
    let commands: [&[&str]; 5] = [
        &["mount", "mnt"],
        &["mount", "mnt", "-o", "degraded"],
        &["rebuild"],
        &["scrub"],
        &["status"],
    ];
    for command in commands {
        pool.run(command).exits(1).says("diverged").says(pool.name(0)).says(pool.name(3));
    }
    assert_eq!(fingerprint(&pool.disks), all);

    // The half that is kept is the one written first, which looks the older.
    let before = fingerprint(&other);
    pool.list([0, 1, 4, 5], "");
    pool.run(&["rebuild"]).exits(0);
    pool.assert_holds(&left, &[]);
    run(pool.command(&["extract", "--to", "out"]).args(&other)).exits(0);
    right.assert_at(&pool.root.join("out"));
    assert_eq!(fingerprint(&other), before);
}

#[test]
fn a_diverged_disk_that_appears_under_a_mount_is_untouched() {
    let pool = Pool::with(4, "");
    pool.fill();
    (0..2).for_each(|disk| pool.remove_disk(disk));
    pool.try_mount(&["-o", "degraded"]).exits(0);
    fs::write(pool.mnt.join("right"), "right").unwrap();
    pool.unmount();
    (0..2).for_each(|disk| pool.return_disk(disk));
    (2..4).for_each(|disk| pool.remove_disk(disk));
    pool.try_mount(&["-o", "degraded"]).exits(0);

    (2..4).for_each(|disk| pool.return_disk(disk));
    let before = pool.disks[2..].iter().map(|disk| Tree::read(disk)).collect::<Vec<_>>();
    pool.await_log("written to apart");
    pool.run(&["rebuild"]).exits(3);
    assert!(!pool.mnt.join("right").exists());
    pool.unmount();
    pool.disks[2..].iter().zip(before).for_each(|(disk, before)| before.assert_at(disk));
}

#[test]
fn what_only_reads_writes_nothing_even_after_a_crash_and_with_damage() {
    let (mut pool, mut tree) = Pool::filled();
    pool.mount();
    tree.add(&pool.mnt, "in the log", b"synced");
    fs::File::open(&pool.mnt).unwrap().sync_all().unwrap();
    pool.stop_daemon(Signal::KILL);
    pool.empty_disk(0);
    crate::disks::ruin(&pool.shards(1)[0], 0);
    fs::remove_file(pool.disks[2].join("label.0")).unwrap();
    let before = fingerprint(&pool.disks);

    pool.try_mount(&["-o", "ro"]).exits(0);
    tree.assert_at(&pool.mnt);
    sleep(A_LOOK);
    pool.run(&["status"]).exits(3);
    pool.unmount();
    pool.run(&["status"]).exits(3);
    run(pool.command(&["extract", "--to", "out"]).args(&pool.disks)).exits(0);
    tree.assert_at(&pool.root.join("out"));
    pool.list(0..7, "[code]\nmode = 2");
    pool.run(&["reshape", "--dry-run"]).exits(0);
    assert_eq!(fingerprint(&pool.disks), before);
}

#[test]
fn a_disk_from_a_copy_that_was_used_never_takes_the_pool_back() {
    let ((pool, mut tree), backup) = (Pool::filled(), Pool::new());
    pool.disks.iter().zip(&backup.disks).for_each(|(from, to)| copy(from, to));
    // The copy is opened more often than the pool, and so looks the newer.
    (0..3).for_each(|_| backup.assert_holds(&tree, &[]));
    pool.mount();
    tree.add(&pool.mnt, "since", &noise(7, 3 * MIB));
    pool.unmount();
    pool.empty_disk(0);
    copy(&backup.disks[0], &pool.disks[0]);

    let before = fingerprint(&pool.disks);
    pool.try_mount(&[]).exits(1).says("diverged").says(&format!("one part: {}\n", pool.name(0)));
    assert_eq!(fingerprint(&pool.disks), before);
    pool.empty_disk(0);
    pool.run(&["rebuild"]).exits(0);
    pool.assert_holds(&tree, &[]);
}

#[test]
fn a_newer_disk_that_turns_up_late_is_not_left_behind() {
    let pool = Pool::with(2, "");
    let mut tree = pool.fill();
    pool.remove_disk(1);
    pool.try_mount(&["-o", "degraded"]).exits(0);
    tree.add(&pool.mnt, "a week's work", b"precious");
    pool.unmount();
    pool.return_disk(1);
    pool.remove_disk(0);

    pool.mount().says("read-only");
    pool.return_disk(0);
    pool.await_log("holds newer data");
    assert_eq!(pool.status()["advice"], "remount");
    pool.run(&["rebuild"]).exits(1).says("holds newer data");
    pool.remount();
    pool.await_health();
    tree.assert_at(&pool.mnt);
}

#[test]
fn a_mount_that_fell_back_to_reading_says_when_to_mount_again() {
    let pool = Pool::with(4, "");
    pool.fill();
    (0..2).for_each(|disk| pool.empty_disk(disk));
    pool.mount().says("read-only");
    assert_eq!(pool.run(&["rebuild", "--json"]).exits(0).json()["advice"], "remount");
    pool.remount();
    assert_eq!(pool.status()["advice"], "nothing");
}

#[test]
fn a_read_only_mount_notices_absent_shards() {
    let (pool, _) = Pool::filled();
    fs::remove_dir_all(pool.disks[0].join("packs")).unwrap();
    pool.try_mount(&["-o", "ro"]).exits(0);
    pool.run(&["status"]).exits(3);
}
