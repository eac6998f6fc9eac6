//! Mount options do what they do elsewhere.

use std::fs::{self, File};
use std::io::ErrorKind;

use rustix::process::Signal;

use crate::common::{Pool, shell, wait_until};

#[test]
fn allow_root_keeps_other_users_from_what_the_kernel_has_cached() {
    let pool = Pool::new();
    pool.try_mount(&["-o", "allow_root"]).exits(0);
    // The stranger owns the files, so the kernel needs no ACL, and can decide from its cache alone.
    let script = "chmod 755 .; mkdir mnt/dir; echo text >mnt/dir/file; ln -s file mnt/dir/link
        chown -Rh 65534 mnt
        for command in 'dd if=mnt/dir/file' 'ls mnt/dir' 'stat mnt/dir/file' 'readlink mnt/dir/link'
        do $command >/dev/null; $command >/dev/null; user $command || echo refused; done
        cd mnt/dir; user dd if=file || echo refused";
    assert_eq!(shell(&pool.root, script).stdout, "refused\n".repeat(5));
}

#[test]
fn nosymfollow_stops_links_and_leaves_the_other_flags() {
    let pool = Pool::new();
    pool.try_mount(&["-o", "nosymfollow,noexec,strictatime"]).exits(0);
    let script = "echo text >file; ln -s file link; readlink link; cat link || echo refused
        findmnt -no VFS-OPTIONS $PWD";
    let expected = "file\nrefused\nrw,nosuid,nodev,noexec,nosymfollow\n";
    assert_eq!(shell(&pool.mnt, script).stdout, expected);
}

#[test]
fn an_selinux_label_does_not_keep_a_pool_from_mounting() {
    let pool = Pool::new();
    pool.try_mount(&["-o", "context=\"system_u:object_r:tmp_t:s0\""]).exits(0);
    assert_eq!(shell(&pool.mnt, "echo text >file; cat file").stdout, "text\n");
}

#[test]
fn a_remount_makes_a_pool_read_only_with_all_saved_and_writable_again() {
    let pool = Pool::new();
    let path = pool.mnt.join("file");
    let remount = |options: &str| pool.try_mount(&["-o", "remount", "-o", options]);
    // A child that another test is starting holds our open files until it execs.
    let make_read_only = || wait_until("it is read-only", || remount("ro").code == Some(0));
    remount("ro").exits(1).says("no pool is mounted");
    pool.mount();
    let file = File::create(&path).unwrap();
    remount("ro").exits(1).says("open for writing");
    remount("allow_other").exits(1).says("unmount it first");
    drop(file);

    make_read_only();
    assert_eq!(fs::write(&path, "no").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    // `mount` passes on the options that the kernel lists.
    remount("rw,nosuid,relatime,user_id=0,group_id=0,default_permissions").exits(0);
    fs::write(&path, "saved").unwrap();
    make_read_only();
    pool.stop_daemon(Signal::KILL);

    pool.try_mount(&["-o", "ro"]).exits(0);
    assert_eq!(fs::read(&path).unwrap(), b"saved");
    remount("rw").exits(1).says("was opened read-only");
    assert!(shell(&pool.root, "findmnt -no VFS-OPTIONS mnt").stdout.starts_with("ro,"));
}
