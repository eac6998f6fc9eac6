//! Tells one story on ext4 and on a pool, to show that they behave alike.

use std::path::Path;
use std::process::Command;

use super::{Pool, Run, run};

/// Tells `story` on ext4 and then on a pool. It gets the mount point, and a way to remount.
pub fn as_on_ext4(story: impl Fn(&Path, &dyn Fn())) {
    let pool = Pool::new();
    let prepare = "chmod 755 .; mkdir ext4; truncate -s 64M image; mkfs.ext4 -qb 4096 -I 256 image";
    shell(&pool.root, &format!("{prepare}; mount -o loop image ext4"));
    println!("On ext4");
    // A child that another test is starting holds our open files until it execs.
    let remount = "until umount ext4; do sleep 0.1; done; mount -o loop image ext4";
    story(&pool.root.join("ext4"), &|| drop(shell(&pool.root, remount)));

    println!("On the pool");
    let mount = || drop(pool.try_mount(&["-o", "allow_other,dev,suid"]).exits(0));
    mount();
    story(&pool.mnt, &|| {
        pool.unmount();
        mount();
    });
}

/// Runs `script` in `dir`. In it, `user` runs a command as someone other than root.
#[track_caller]
pub fn shell(dir: &Path, script: &str) -> Run {
    let user = r#"user() { setpriv --reuid 65534 --regid 65534 --groups 77 "$@"; }"#;
    let script = format!("cd \"$0\"; umask 022; {user}\n{script}");
    run(Command::new("sh").args(["-ec", &script]).arg(dir)).exits(0)
}
