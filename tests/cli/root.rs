//! What involves the machine and its other users. These tests must run as root.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use crate::common::{BINARY, Pool, Run, has_ended, run, wait_until, walk};

pub const NOBODY: u32 = 65534;

/// A pool whose folder anyone can enter, with a copy of the binary that anyone can run.
pub fn open_pool() -> (Pool, PathBuf) {
    assert!(rustix::process::geteuid().is_root(), "this test needs root");
    let pool = Pool::new();
    let binary = pool.root.join("cascadefs");
    run(Command::new("install").arg(BINARY).arg(&binary)).exits(0);
    fs::set_permissions(&pool.root, Permissions::from_mode(0o755)).unwrap();
    fs::set_permissions(&pool.config, Permissions::from_mode(0o644)).unwrap();
    (pool, binary)
}

#[test]
fn other_users_can_neither_read_the_disks_nor_command_the_daemon() {
    let (pool, binary) = open_pool();
    pool.fill();
    pool.try_mount(&["-o", "allow_other"]).exits(0);
    for args in [&["status"][..], &["scrub"], &["rebuild"], &["unmount", "mnt"]] {
        let mut command = Command::new(&binary);
        command.args(args).current_dir(&pool.root).uid(NOBODY).gid(NOBODY);
        run(&mut command).exits(1).says("only from root and its owner");
    }
    pool.unmount();
    let mut status = Command::new(&binary);
    run(status.arg("status").current_dir(&pool.root).uid(NOBODY)).exits(1).says("try sudo");
    for path in pool.disks.iter().flat_map(|disk| walk(disk)) {
        assert_eq!(path.metadata().unwrap().mode() & 0o077, 0, "{path:?}");
    }
}

/// Runs `script` in the pool's folder and in a mount namespace of its own, so that it can change the
/// machine for itself alone. The namespace first lets go of the mounts of other tests.
pub fn run_apart(pool: &Pool, script: &str) -> Run {
    let prelude = r#"
        findmnt -rno TARGET,FSTYPE | grep -e "^${PWD%/*}/" -e ' fuse.cascadefs$' | cut -d ' ' -f 1 |
            xargs -r umount -cil 2>/dev/null || true
        config=$PWD/cascadefs.toml
    "#;
    let mut shell = Command::new("unshare");
    shell.args(["--mount", "--propagation", "private", "sh", "-ec", &format!("{prelude}{script}")]);
    run(shell.current_dir(&pool.root)).exits(0)
}

#[test]
fn a_user_mounts_through_fusermount_and_is_told_what_fuse_lacks() {
    let (pool, _) = open_pool();
    chown(&pool.root, Some(NOBODY), Some(NOBODY)).unwrap();
    let script = r#"
        user() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
        mkdir dev && mount -t tmpfs none dev && mknod -m 600 dev/fuse c 10 229
        mount --bind dev/fuse /dev/fuse
        user ./cascadefs -c "$config" mount mnt || echo refused
        chmod 666 dev/fuse
        user ./cascadefs -c "$config" mount mnt
        user sh -c 'echo mine > mnt/file'
        ./cascadefs status
        user ./cascadefs unmount mnt
        user ./cascadefs -c "$config" mount mnt
        user cat mnt/file
        ./cascadefs unmount mnt
        ./cascadefs scrub
    "#;
    let story = run_apart(&pool, script).says("chmod 666 /dev/fuse").says("refused");
    assert_eq!(story.stderr.matches("belongs to uid 65534").count(), 1, "{story:#?}");
    story.says(&format!("mounted at {}", pool.mnt.display())).says("mine");
}

#[test]
fn an_fstab_line_mounts_the_pool_with_or_without_the_helpers() {
    let (pool, _) = open_pool();
    let script = r#"
        options=defaults,allow_other,noatime,nodev,nofail,x-systemd.after=/mnt/a
        echo "$config $PWD/mnt fuse.cascadefs $options 0 0" > fstab
        mkdir mnt plain helpers

        ln -s "$PWD/cascadefs" plain/
        mount -t overlay -o "lowerdir=$PWD/plain:/sbin" none /sbin
        mount -a --fstab fstab
        echo kept > mnt/file
        ./cascadefs unmount mnt

        ln -s "$PWD/cascadefs" helpers/mount.fuse.cascadefs
        ln -s "$PWD/cascadefs" helpers/umount.fuse.cascadefs
        umount -l /sbin
        mount -t overlay -o "lowerdir=$PWD/helpers:$PWD/plain:/sbin" none /sbin
        mount -a --fstab fstab
        mount -a --fstab fstab
        grep "$PWD/mnt" /proc/mounts
        cat "/sys/class/bdi/$(findmnt -rno MAJ:MIN mnt)/read_ahead_kb" mnt/file
        umount mnt
        echo "closed $(grep -c unmounted log) times"
    "#;
    let (config, mnt) = (pool.config.display(), pool.mnt.display());
    let story = run_apart(&pool, script).says("1024\nkept\nclosed 2 times");
    let line = format!("{config} {mnt} fuse.cascadefs rw,nodev,noatime,");
    assert_eq!(story.stdout.matches(&line).count(), 1, "{story:#?}");
    assert!(!story.stderr.contains("error"), "{story:#?}");
}

#[test]
fn unmount_says_so_when_a_bind_mount_keeps_the_pool_open() {
    let (pool, _) = open_pool();
    pool.mount();
    let (bound, daemon) = (pool.root.join("bound"), pool.daemon());
    fs::create_dir(&bound).unwrap();
    rustix::mount::mount_bind(&pool.mnt, &bound).unwrap();
    pool.run(&["unmount", "mnt"]).exits(1).says("bind mount");
    pool.run(&["unmount", "bound"]).exits(0);
    wait_until("the daemon ends", || has_ended(daemon));
}
