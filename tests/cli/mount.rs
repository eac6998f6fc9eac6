//! The life of a mount: starting, refusing, and every way of ending.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Command;

use crate::common::{BINARY, PATIENCE, Pool, Tree, has_ended, noise, run, start, wait_until};
use rustix::process::Signal;

#[test]
fn the_first_mount_creates_the_pool_and_unmount_releases_it() {
    let pool = Pool::new();
    pool.mount().says("device");
    let status = pool.status();
    assert_eq!(status["mount_point"], pool.mnt.to_str().unwrap());
    let note = fs::read_to_string(pool.root.join("cascadefs.toml.pool")).unwrap();
    assert!(note.contains(status["pool"].as_str().unwrap()));
    let (tree, daemon) = (Tree::write(&pool.mnt, 1), pool.daemon());

    pool.unmount();
    assert!(has_ended(daemon) && !pool.is_mounted());
    assert!(pool.status()["mount_point"].is_null());
    assert!(pool.log().contains("mounted pool"));
    pool.assert_holds(&tree, &[]);
}

#[test]
fn no_new_pool_takes_the_place_of_disks_that_did_not_mount() {
    let (pool, tree) = Pool::filled();
    (0..6).for_each(|disk| pool.remove_disk(disk));
    pool.try_mount(&[]).exits(1).says("are the disks mounted?").says(".pool");
    assert!(pool.disks.iter().all(|disk| !disk.exists()));

    (0..6).for_each(|disk| pool.return_disk(disk));
    fs::remove_file(pool.root.join("cascadefs.toml.pool")).unwrap();
    pool.assert_holds(&tree, &[]);
    assert!(pool.root.join("cascadefs.toml.pool").exists());
}

#[test]
fn a_second_mount_is_refused_and_names_the_first() {
    let pool = Pool::new();
    pool.mount();
    let first = format!("already mounted at {}", pool.mnt.display());
    pool.try_mount(&[]).exits(1).says(&first);
    pool.run(&["mount", "other"]).exits(1).says(&first);
    pool.run(&["mount", "other", "-o", "ro"]).exits(1).says(&first);

    symlink(&pool.root, pool.root.join("alias")).unwrap();
    let aliases: Vec<_> = (0..6).map(|disk| format!("alias/disk{disk}")).collect();
    let config = pool.root.join("other.toml");
    fs::write(&config, format!("disks = {aliases:?}\nlog_file = 'log'")).unwrap();
    let mut second = Command::new(BINARY);
    run(second.arg("mount").arg(pool.root.join("other")).arg("-c").arg(config))
        .exits(1)
        .says(&first);
    assert!(!pool.root.join("other").exists());
}

#[test]
fn a_copy_of_a_pool_mounts_beside_it() {
    let (pool, _) = Pool::filled();
    let copy = Pool::new();
    run(Command::new("cp").arg("-a").args(&pool.disks).arg(&copy.root)).exits(0);
    pool.mount();
    copy.mount();
    assert_eq!(pool.status()["pool"], copy.status()["pool"]);
    assert_eq!(copy.status()["mount_point"], copy.mnt.to_str().unwrap());
    copy.unmount();
    assert_eq!(pool.status()["mount_point"], pool.mnt.to_str().unwrap());
}

#[test]
fn a_dead_mount_is_cleared_by_mount_and_by_unmount() {
    let (pool, tree) = Pool::filled();
    pool.mount();
    pool.stop_daemon(Signal::KILL);
    pool.mount().says("cleared the dead mount");
    tree.assert_at(&pool.mnt);

    pool.stop_daemon(Signal::KILL);
    pool.run(&["unmount", "mnt/"]).exits(0).says("had died");
    assert!(!pool.is_mounted());
    pool.run(&["unmount", "mnt"]).exits(1).says("no pool is mounted");
}

#[test]
fn a_signal_commits_everything_even_with_a_file_open() {
    let pool = Pool::new();
    for (seed, signal) in [(1, Signal::TERM), (2, Signal::INT), (3, Signal::HUP)] {
        pool.mount();
        let mut file = File::create(pool.mnt.join("open")).unwrap();
        file.write_all(&noise(seed, 300_000)).unwrap();
        pool.run(&["unmount", "mnt"]).exits(1).says("is in use");
        pool.stop_daemon(signal);
        assert!(!pool.is_mounted());
        drop(file);

        pool.mount();
        assert!(fs::read(pool.mnt.join("open")).unwrap() == noise(seed, 300_000));
        pool.unmount();
    }
}

#[test]
fn a_mount_straight_after_a_plain_unmount_waits_for_the_pool() {
    let (pool, mut tree) = Pool::filled();
    for round in 0..3 {
        pool.mount();
        tree.add(&pool.mnt, format!("round-{round}"), &noise(round, 3 << 20));
        let mut unmount = Command::new("fusermount3");
        unmount.arg("-u").arg(&pool.mnt);
        wait_until("it is unmounted", || run(&mut unmount).code == Some(0));
    }
    pool.assert_holds(&tree, &[]);
}

#[test]
fn unmount_reports_a_last_commit_that_failed() {
    let pool = Pool::with(6, "[repair]\nauto = false");
    pool.mount();
    // The commit timer may get in first; then there is nothing to fail, and we go again.
    wait_until("a commit is left for the unmount", || {
        fs::write(pool.mnt.join("late"), noise(1, 1 << 20)).unwrap();
        (0..4).for_each(|disk| pool.remove_disk(disk));
        let unmount = pool.run(&["unmount", "mnt"]);
        (0..4).for_each(|disk| pool.return_disk(disk));
        if !pool.is_mounted() {
            pool.mount();
        }
        unmount.code == Some(1) && unmount.stderr.contains("the last changes may be lost")
    });
}

#[test]
fn in_the_foreground_it_tells_systemd_when_it_serves_and_ends_cleanly() {
    let pool = Pool::new();
    let name = pool.root.join("notify").display().to_string();
    let systemd = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let daemon =
        start(pool.command(&["mount", "-f", "mnt"]).env("NOTIFY_SOCKET", format!("@{name}")));

    let mut message = [0; 16];
    let length = systemd.recv(&mut message).unwrap();
    assert_eq!(&message[..length], b"READY=1");
    let tree = Tree::write(&pool.mnt, 1);
    daemon.signal(Signal::TERM);
    daemon.finish().exits(0);
    pool.assert_holds(&tree, &[]);
}

#[test]
fn a_foreground_mount_under_nohup_outlives_its_terminal() {
    let pool = Pool::new();
    let mut nohup = Command::new("nohup");
    let daemon = start(nohup.args([BINARY, "mount", "-f", "-c"]).arg(&pool.config).arg(&pool.mnt));
    wait_until("it is mounted", || pool.log().contains("mounted pool"));
    daemon.signal(Signal::HUP);
    daemon.signal(Signal::TERM);
    daemon.finish().exits(0);
    assert!(pool.log().contains("on signal 15"));
}

#[test]
fn a_lazy_unmount_holds_the_pool_until_the_last_file_is_closed() {
    let pool = Pool::new();
    pool.mount();
    let (mut file, daemon) = (File::create(pool.mnt.join("open")).unwrap(), pool.daemon());
    pool.run(&["unmount", "--lazy", "mnt"]).exits(0);
    pool.try_mount(&[]).exits(1).says("still in use");
    file.write_all(b"late").unwrap();
    drop(file);
    wait_until("the daemon ends", || has_ended(daemon));
    pool.mount();
    assert_eq!(fs::read(pool.mnt.join("open")).unwrap(), b"late");
}

#[test]
fn the_daemon_holds_nothing_of_its_caller_open() {
    let pool = Pool::new();
    // `run` returns only when every copy of the output pipes is closed.
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"exec "$0" mount --config "$1" mnt 7>&1"#, BINARY]).arg(&pool.config);
    run(shell.current_dir(&pool.root)).exits(0);
    let folder = fs::read_link(format!("/proc/{}/cwd", pool.daemon())).unwrap();
    assert_eq!(folder.as_os_str(), "/");
}

#[test]
fn a_read_only_mount_refuses_writes_and_the_commands_that_write() {
    let (pool, tree) = Pool::filled();
    let before = pool.disk_contents();
    pool.try_mount(&["-o", "ro"]).exits(0);
    tree.assert_at(&pool.mnt);
    let refusal = fs::write(pool.mnt.join("new"), "x").unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::ReadOnlyFilesystem);
    pool.run(&["status"]).exits(0);
    pool.run(&["scrub"]).exits(1).says("read-only");
    pool.run(&["rebuild"]).exits(1).says("read-only");
    pool.unmount();
    assert!(pool.disk_contents() == before);
}

#[test]
fn without_a_majority_it_mounts_read_only_unless_told_otherwise() {
    let pool = Pool::with(4, "");
    let mut tree = pool.fill();
    (0..2).for_each(|disk| pool.remove_disk(disk));
    pool.mount().says("read-only");
    assert!(fs::write(pool.mnt.join("new"), "x").is_err());
    pool.unmount();

    pool.try_mount(&["-o", "degraded"]).exits(0);
    tree.add(&pool.mnt, "new", b"x");
    pool.unmount();
    pool.assert_holds(&tree, &["-o", "ro"]);
}

#[test]
fn odd_characters_in_every_path_stay_text() {
    let mut pool = Pool::new();
    let folder = pool.root.join(OsStr::from_bytes(b"a b,\"c\"\\\x1b\xff"));
    fs::create_dir(&folder).unwrap();
    pool.config = folder.join("pool,ro.toml");
    pool.mnt = pool.root.join("my mount,ro");
    fs::write(&pool.config, "disks = ['1 ,a/', '2', '3']\nlog_file = '../log'").unwrap();
    let tree = pool.fill();

    pool.mount();
    tree.assert_at(&pool.mnt);
    let shown = format!(r#"{}/a b,"c"\\\x1b\xff/1 ,a"#, pool.root.display());
    assert!(pool.status()["disks"].as_array().unwrap().iter().any(|disk| disk["path"] == *shown));
    assert!(!pool.run(&["status"]).says(&shown).stdout.contains('\x1b'));
    pool.unmount();
}

#[test]
fn a_wrong_config_is_refused_before_anything_is_written() {
    let mut pool = Pool::new();
    let six = pool.disks.clone();
    symlink("disk0", pool.root.join("alias")).unwrap();
    fs::create_dir(&six[0]).unwrap();
    let with = |extra: &str| [&six[..], &[pool.root.join(extra)]].concat();
    for (disks, settings, cause) in [
        (six.clone(), "[code]\nk = 6", "line 4"),
        (six.clone(), "[code]\nn = 7", "line 4"),
        (six.clone(), "[code]\nmodes = 2", "did you mean `mode`?"),
        (six[..1].to_vec(), "", "at least 2 disks"),
        (with("alias"), "", "the same directory"),
        (with("mnt/inner"), "", "inside the mount point"),
    ] {
        pool.configure(disks, settings);
        pool.try_mount(&[]).exits(1).says(cause);
        assert!(!pool.mnt.exists() && !six[1].exists());
        assert_eq!(six[0].read_dir().unwrap().count(), 0);
    }
}
