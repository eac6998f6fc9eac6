//! What the host does to a pool: limits, filesystems that others fill, enclosures that reset, and
//! disks that two machines can reach.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::{MountFlags, mount};

use crate::common::{BINARY, Pool, Tree, noise, run, start, wait_until};
use crate::disks::{is_mount_point, on_ext4, tool};
use crate::{MIB, number};

fn save(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}

#[track_caller]
fn assert_no_blame(pool: &Pool) {
    for row in (0..pool.disks.len()).map(|disk| pool.row(disk)) {
        let errors =
            ["read_errors", "write_errors", "checksum_errors"].map(|key| number(&row, key));
        assert!(errors == [0; 3] && row["state"] != "faulted", "{row}");
    }
}

/// Moves the pool into a folder on each disk, and returns the disks, for other files to fill.
fn share_disks(pool: &mut Pool) -> Vec<PathBuf> {
    let disks = pool.disks.clone();
    pool.configure(disks.iter().map(|disk| disk.join("pool")).collect(), "");
    disks
}

#[test]
fn the_daemon_lives_within_its_limit_on_open_files() {
    let pool = Pool::with(4, "");
    for disk in &pool.disks {
        // Small disks make small packs, and so many files.
        crate::disks::tmpfs(disk, 32);
    }
    pool.mount();
    let data = noise(1, 300_000);
    (0..70).for_each(|file| save(&pool.mnt.join(file.to_string()), &data).unwrap());
    pool.unmount();
    let mut mount = Command::new("prlimit");
    mount.args(["--nofile=100:100", BINARY, "mount"]).arg(&pool.mnt);
    run(mount.arg("--config").arg(&pool.config)).exits(0);
    (0..70).for_each(|file| assert!(fs::read(pool.mnt.join(file.to_string())).unwrap() == data));
    save(&pool.mnt.join("new"), &data).unwrap();
    assert_no_blame(&pool);
    assert_eq!(pool.health(), "healthy");
}

#[test]
fn a_disk_out_of_inodes_counts_as_full_until_it_has_some() {
    let mut pool = Pool::new();
    for disk in &pool.disks {
        fs::create_dir(disk).unwrap();
        mount("disk", disk, "tmpfs", MountFlags::empty(), c"size=64m,nr_inodes=60").unwrap();
    }
    let disks = share_disks(&mut pool);
    pool.mount();
    save(&pool.mnt.join("old"), &noise(1, MIB)).unwrap();
    let others: Vec<_> = (0..)
        .map(|file| disks[0].join(format!("other{file}")))
        .take_while(|path| File::create(path).is_ok())
        .collect();
    wait_until("df shows no room", || rustix::fs::statvfs(&pool.mnt).unwrap().f_bavail < 256);
    let refused = save(&pool.mnt.join("new"), &noise(2, 3 * MIB)).unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::StorageFull);
    pool.run(&["status"]).says("no free inodes");
    assert_no_blame(&pool);

    others.iter().for_each(|path| fs::remove_file(path).unwrap());
    wait_until("writes work again", || save(&pool.mnt.join("new"), &noise(2, 3 * MIB)).is_ok());
    pool.run(&["status"]).exits(0);
}

#[test]
fn deleting_works_on_btrfs_disks_that_other_files_have_filled() {
    let mut pool = Pool::with(3, "");
    for disk in &pool.disks {
        let image = disk.with_extension("img");
        fs::create_dir(disk).unwrap();
        File::create(&image).unwrap().set_len(256 << 20).unwrap();
        tool("mkfs.btrfs", &["-q", "-m", "single"], &[&image]);
        tool("mount", &["-o", "loop"], &[&image, disk]);
    }
    let disks = share_disks(&mut pool);
    pool.mount();
    (0..4).for_each(|file| save(&pool.mnt.join(file.to_string()), &noise(file, 3 * MIB)).unwrap());
    for disk in &disks {
        // A snapshot has even the mirror copied on write, as it is in older pools.
        tool("btrfs", &["-q", "subvolume", "snapshot"], &[disk, &disk.join("snapshot")]);
        let snapshot = disk.join("snapshot/pool");
        fs::remove_file(snapshot.join("ballast")).unwrap_or_default();
        let mut other = File::create(disk.join("other")).unwrap();
        for size in [MIB, 4096] {
            while other.write_all(&vec![1; size]).and_then(|()| other.sync_all()).is_ok() {}
        }
    }
    fs::remove_file(pool.mnt.join("0")).unwrap();
    File::open(&pool.mnt).unwrap().sync_all().unwrap();
    assert_no_blame(&pool);
    disks.iter().for_each(|disk| fs::remove_file(disk.join("other")).unwrap());
    disks.iter().for_each(|disk| tool("btrfs", &["-q", "filesystem", "sync"], &[disk]));
    wait_until("writes work again", || save(&pool.mnt.join("new"), &noise(9, 3 * MIB)).is_ok());
    pool.await_health();
    assert_no_blame(&pool);
}

#[test]
fn disks_that_die_together_are_let_go_though_the_quorum_goes_with_them() {
    let pool = Pool::with(4, "");
    let disks = on_ext4(&pool);
    let tree = pool.fill();
    pool.mount();
    tree.assert_at(&pool.mnt);
    disks[..3].iter().for_each(|disk| disk.shut_down());
    disks[..3].iter().for_each(|disk| disk.unmount());
    disks[..3].iter().for_each(|disk| disk.mount());
    pool.await_health();
    save(&pool.mnt.join("after"), b"data").unwrap();
}

/// The same pool through a `bindfs` of its own, as another host would see it.
fn from_elsewhere(pool: &Pool, options: &[&str]) -> (Pool, crate::common::Running) {
    let mut other = Pool::new();
    let view = other.root.join("view");
    fs::create_dir(&view).unwrap();
    let bindfs = start(
        Command::new("bindfs")
            .arg("-f")
            .args(options)
            .arg(pool.disks[0].parent().unwrap())
            .arg(&view),
    );
    wait_until("bindfs serves", || is_mount_point(&view));
    other.configure(
        pool.disks.iter().map(|disk| view.join(disk.file_name().unwrap())).collect(),
        "",
    );
    (other, bindfs)
}

#[test]
fn a_second_host_is_refused_where_locks_reach_the_server() {
    let (pool, mut tree) = Pool::filled();
    pool.mount();
    let (other, _bindfs) = from_elsewhere(&pool, &["--multithreaded", "--enable-lock-forwarding"]);
    other.try_mount(&[]).exits(1).says("another cascadefs process");
    tree.add(&pool.mnt, "more", b"data");
    pool.remount();
    tree.assert_at(&pool.mnt);
}

#[test]
fn where_locks_cannot_tell_the_older_writer_stops_and_nothing_synced_is_lost() {
    let (pool, _) = Pool::filled();
    let ((older, _one), (newer, _other)) = (from_elsewhere(&pool, &[]), from_elsewhere(&pool, &[]));
    older.mount();
    save(&older.mnt.join("before"), &noise(1, 3 * MIB)).unwrap();
    newer.mount();
    save(&newer.mnt.join("newer"), &noise(2, 3 * MIB)).unwrap();
    assert!(save(&older.mnt.join("after"), &noise(3, 3 * MIB)).is_err());
    older.run(&["status"]).exits(3).says("another cascadefs process");
    let tree = Tree::read(&newer.mnt);
    newer.unmount();
    older.stop_daemon(rustix::process::Signal::TERM);
    pool.mount();
    tree.assert_at(&pool.mnt);
    assert!(fs::read(pool.mnt.join("before")).unwrap() == noise(1, 3 * MIB));
}
