//! Mount options do what they do elsewhere.

use crate::common::{Pool, shell};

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
