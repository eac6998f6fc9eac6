//! What was acknowledged as durable survives the end of the daemon.

use std::fs::{self, File};
use std::io::{IoSlice, Write};
use std::process::Command;
use std::thread;
use std::time::Duration;

use rustix::io::{ReadWriteFlags, pwritev2};
use rustix::process::Signal;

use crate::common::{Pool, has_ended, noise, shell, start, wait_until};
use crate::fixture::{Stall, await_blocked, map_new, pool_on, stallable_pool, start_daemon};

/// Mounts with `options`, does `work`, kills the daemon at once, and mounts again.
fn crash_after(pool: &Pool, options: &str, work: impl FnOnce()) {
    pool.try_mount(&["-o", options]).exits(0);
    let daemon = pool.daemon();
    work();
    rustix::process::kill_process(daemon, Signal::KILL).unwrap();
    wait_until("the daemon ends", || has_ended(daemon));
    pool.mount();
}

#[test]
fn a_synchronous_direct_write_survives_a_crash_however_it_was_submitted() {
    let pool = Pool::new();
    for (engine, sync) in [("libaio", "dsync"), ("io_uring", "sync"), ("psync", "dsync")] {
        // The kernel treats a write that extends the file differently, so it has its size already.
        let script = format!(
            "truncate -s 64K {engine}; sync {engine}
            fio --name=job --filename={engine} --ioengine={engine} --sync={sync} --direct=1 \
                --rw=write --bs=16k --iodepth=4 --size=64k --fallocate=none --buffer_pattern=0x55"
        );
        crash_after(&pool, "rw", || drop(shell(&pool.mnt, &script)));
        assert!(fs::read(pool.mnt.join(engine)).unwrap() == [0x55; 64 << 10], "{engine}");
        pool.unmount();
    }
}

#[test]
fn a_write_with_its_own_sync_flag_survives_a_crash() {
    let (pool, data) = (Pool::new(), noise(1, 5000));
    crash_after(&pool, "rw", || {
        let file = File::create(pool.mnt.join("file")).unwrap();
        assert_eq!(pwritev2(file, &[IoSlice::new(&data)], 0, ReadWriteFlags::DSYNC), Ok(5000));
    });
    assert!(fs::read(pool.mnt.join("file")).unwrap() == data);
}

#[test]
fn under_sync_and_dirsync_each_change_survives_a_crash() {
    let pool = Pool::new();
    // A commit saves all that came before, so each change is the last before its own crash.
    for (options, change, check) in [
        ("dirsync", "mkdir a", "test -d a"),
        ("dirsync", "mv a b", "test -d b"),
        ("dirsync", ": >file", "test -f file"),
        ("dirsync", "ln file link", "test -f link"),
        ("dirsync", "rm link", "test ! -e link"),
        ("sync", "rmdir b", "test ! -e b"),
        ("sync", "echo text >>file", "grep text file"),
        ("sync", "chmod 700 file", "test -x file"),
        ("sync", "setfattr -n user.a -v b file", "getfattr -n user.a file"),
        ("sync", "truncate -s 0 file", "test ! -s file"),
        ("sync", "fallocate -l 9 file", "test -s file"),
        ("async", "mount -i -o remount,sync \"$PWD\"; mkdir late", "test -d late"),
    ] {
        println!("{options}: {change}");
        crash_after(&pool, options, || drop(shell(&pool.mnt, change)));
        shell(&pool.mnt, check);
        pool.unmount();
    }
}

#[test]
fn sigterm_saves_mapped_pages_whatever_keeps_the_mount_alive() {
    let data = noise(1, 300_000);
    for (path, arrangement) in
        [("bound/file", "mkdir bound; mount --bind mnt bound"), ("mnt/file", "true")]
    {
        for is_detached in [false, true] {
            let pool = Pool::new();
            let daemon = start_daemon(&pool);
            shell(&pool.root, arrangement);
            let mut map = map_new(&pool.root.join(path), data.len());
            if is_detached {
                shell(&pool.root, "umount -il mnt");
            }
            map.copy_from_slice(&data);
            daemon.signal(Signal::TERM);
            daemon.finish().exits(0);
            pool.mount();
            assert!(fs::read(pool.mnt.join("file")).unwrap() == data, "{path}, {is_detached}");
        }
    }
}

#[test]
fn sigterm_waits_for_stalled_disks_to_take_mapped_pages() {
    let (pool, mut data) = (stallable_pool(), vec![0; 16 << 20]);
    let daemon = start_daemon(&pool);
    let mut map = map_new(&pool.mnt.join("file"), data.len());
    // Pages that do not adjoin are written back in a request each.
    for at in (0..data.len()).step_by(8192) {
        (map[at], data[at]) = (1, 1);
    }
    let stall = Stall::begin(&pool);
    let mut dd = Command::new("dd");
    dd.args(["if=/dev/zero", "bs=1M"]).arg(format!("of={}/stream", pool.mnt.display()));
    let writer = [start(&mut dd)];
    await_blocked(&writer);
    writer[0].signal(Signal::KILL);
    daemon.signal(Signal::TERM);
    thread::sleep(Duration::from_secs(6));
    drop(stall);
    daemon.finish().exits(0);
    pool.mount();
    assert!(fs::read(pool.mnt.join("file")).unwrap() == data);
}

#[test]
fn sigterm_fails_if_mapped_pages_do_not_fit() {
    let pool = pool_on("mount -t tmpfs -o size=64m none disks");
    let daemon = start_daemon(&pool);
    let mut map = map_new(&pool.mnt.join("file"), 4 << 20);
    let mut ballast = File::create(pool.mnt.join("ballast")).unwrap();
    while ballast.write_all(&vec![1; 1 << 20]).is_ok() {}
    map.fill(1);
    daemon.signal(Signal::TERM);
    daemon.finish().exits(1).says("changes to mapped files may be lost");
}
