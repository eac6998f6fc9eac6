//! The pool among the machine's other parts: namespaces, `umount`, systemd and the kernel's limits.
//! These tests must run as root.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{chown, symlink};
use std::process::Command;

use rustix::process::{Signal, kill_process};

use crate::common::{BINARY, Pool, Run, has_ended, run, wait_until};
use crate::root::{NOBODY, open_pool, run_apart};

/// Gives a script its own `/run`, and the package's helpers for `mount` and `umount`.
const INSTALL: &str = r#"
    mount -t tmpfs none /run
    mkdir helpers mnt
    ln -s "$PWD/cascadefs" helpers/mount.fuse.cascadefs
    ln -s "$PWD/cascadefs" helpers/umount.fuse.cascadefs
    mount -t overlay -o "lowerdir=$PWD/helpers:/sbin" none /sbin
"#;

/// Runs `cascadefs ARGS` in the new namespaces that `unshare` makes for `flags`.
fn run_in(flags: &[&str], pool: &Pool, args: &[&str]) -> Run {
    let mut unshare = Command::new("unshare");
    run(unshare
        .args(flags)
        .args([BINARY, "-c"])
        .arg(&pool.config)
        .args(args)
        .current_dir(&pool.root))
}

#[test]
fn commands_reach_the_daemon_from_other_pid_and_network_namespaces() {
    let pool = Pool::new();
    for flags in [&["--pid", "--fork"][..], &["--net"], &["--pid", "--fork", "--net"]] {
        pool.mount();
        let status = run_in(flags, &pool, &["status", "--json"]).exits(0).json();
        assert_eq!(status["mount_point"], pool.mnt.to_str().unwrap());
        run_in(flags, &pool, &["scrub"]).exits(0);
        run_in(flags, &pool, &["mount", "other"]).exits(1).says("already mounted");
        // The unmount has to wait for the daemon, and so has to find it.
        let unmount = run_in(flags, &pool, &["unmount", "mnt"]);
        if unmount.stderr.contains("is in use") {
            // A child that another test was starting held a file of ours.
            pool.unmount();
        } else {
            assert_eq!(unmount.exits(0).stderr, "");
        }
    }
    assert_eq!(pool.log().matches("unmounted").count(), 3);
}

#[test]
fn a_daemon_in_a_container_takes_commands_from_the_host() {
    let (pool, _) = open_pool();
    let script = r#"
        unshare --pid --fork --net ./cascadefs -c "$config" mount -f mnt >/dev/null 2>&1 &
        until grep -qs 'mounted pool' log; do sleep 0.1; done
        ./cascadefs status
        ./cascadefs unmount mnt
        wait $!
    "#;
    run_apart(&pool, script).says(&format!("mounted at {}", pool.mnt.display()));
}

#[test]
fn a_command_that_cannot_reach_the_daemon_says_which_namespace_is_in_the_way() {
    let (pool, _) = open_pool();
    pool.mount();
    let script = r#"
        mount -t tmpfs none /run
        unshare --net ./cascadefs status || echo "gave $?"
        unshare --net --pid --fork --mount-proc ./cascadefs status || echo "gave $?"
    "#;
    run_apart(&pool, script)
        .says(&format!("nsenter --net --target {}", pool.daemon()))
        .says("outside this PID namespace")
        .says("gave 1\ngave 1");
}

#[test]
fn a_killed_daemon_leaves_nothing_in_run_for_long() {
    let (pool, _) = open_pool();
    let script = r#"
        ./cascadefs -c "$config" mount -f mnt >/dev/null 2>&1 &
        until grep -qs 'mounted pool' log; do sleep 0.1; done
        kill -9 $!; wait $! || true
        mount -t fuse.cascadefs "$config" mnt
        echo "while mounted: $(ls /run/cascadefs | wc -l)"
        ./cascadefs unmount mnt
        echo "afterwards: [$(ls -A /run/cascadefs; cat /run/mount/utab)]"
    "#;
    run_apart(&pool, &format!("{INSTALL}{script}")).says("while mounted: 1\nafterwards: []");
}

#[test]
fn umount_of_an_absolute_path_waits_for_the_pool_and_passes_on_force() {
    let (pool, _) = open_pool();
    let script = r#"
        mkdir spy
        printf '#!/bin/bash\necho helper >&2; exec -a "$0" %s "$@"' "$PWD/cascadefs" >wrapper
        install wrapper spy/umount.fuse.cascadefs
        umount -l /sbin
        mount -t overlay -o "lowerdir=$PWD/spy:$PWD/helpers:/sbin" none /sbin
        ./cascadefs -c "$config" mount mnt
        umount "$PWD/mnt"
        mount -t fuse.cascadefs "$config" mnt
        umount "$PWD/mnt"
        echo "closed $(grep -c unmounted log) times"

        mount -t fuse.cascadefs "$config" mnt
        exec 3>mnt/open
        umount "$PWD/mnt" || echo busy
        umount -f "$PWD/mnt"
        mountpoint -q mnt || echo gone
    "#;
    let story = run_apart(&pool, &format!("{INSTALL}{script}")).says("closed 2 times\nbusy\ngone");
    assert_eq!(story.stderr.matches("helper\n").count(), 4, "{story:#?}");
}

#[test]
fn remount_makes_a_live_pool_read_only_and_writable_again() {
    let (pool, _) = open_pool();
    let script = r#"
        mount -t fuse.cascadefs -o nosuid,allow_other "$config" "$PWD/mnt"
        echo kept >mnt/file
        mount -o remount,ro "$PWD/mnt"
        findmnt -no VFS-OPTIONS mnt
        touch mnt/new || echo refused
        mount -o remount,rw,noexec "$PWD/mnt"
        findmnt -no VFS-OPTIONS mnt
        cp mnt/file mnt/new
        ./cascadefs mount -o remount,ro mnt
        cat mnt/new
        umount mnt

        ./cascadefs mount -o remount mnt || true
        ./cascadefs -c "$config" mount -o ro mnt
        mount -o remount,rw "$PWD/mnt" || findmnt -no VFS-OPTIONS mnt
    "#;
    run_apart(&pool, &format!("{INSTALL}{script}"))
        .says("ro,nosuid,relatime\nrefused\nrw,nosuid,noexec,relatime\nkept\nro,nosuid,nodev")
        .says("no pool is mounted there")
        .says("opened read-only");
}

#[test]
fn a_forced_unmount_cuts_off_programs_and_keeps_what_was_synced() {
    let pool = Pool::new();
    pool.mount();
    let (mut file, daemon) = (File::create(pool.mnt.join("open")).unwrap(), pool.daemon());
    file.write_all(b"kept").unwrap();
    file.sync_all().unwrap();
    pool.run(&["unmount", "--force", "mnt"]).exits(0);
    assert!(!pool.is_mounted() && file.sync_all().is_err());
    wait_until("the daemon ends", || has_ended(daemon));
    pool.mount();
    assert_eq!(fs::read(pool.mnt.join("open")).unwrap(), b"kept");

    let daemon = pool.daemon();
    kill_process(daemon, Signal::STOP).unwrap();
    pool.run(&["unmount", "--force", "mnt"]).exits(0).says("does not answer");
    assert!(!pool.is_mounted());
    kill_process(daemon, Signal::CONT).unwrap();
    wait_until("the daemon ends", || has_ended(daemon));
}

#[test]
fn root_clears_the_dead_mount_of_a_user_and_leaves_a_live_one() {
    let (pool, _) = open_pool();
    chown(&pool.root, Some(NOBODY), Some(NOBODY)).unwrap();
    let script = r#"
        mkdir dev && mount -t tmpfs none dev && mknod -m 666 dev/fuse c 10 229
        mount --bind dev/fuse /dev/fuse
        mount_as_user() {
            rm -f log
            setpriv --reuid 65534 --regid 65534 --clear-groups ./cascadefs -c "$config" mount -f mnt >/dev/null 2>&1 &
            until grep -qs 'mounted pool' log; do sleep 0.1; done
        }
        mount_as_user
        ./cascadefs -c "$config" mount mnt || echo refused
        kill -9 $!; wait $! || true
        ./cascadefs unmount mnt
        mount_as_user
        kill -9 $!; wait $! || true
        ./cascadefs -c "$config" mount -o ro mnt
        ./cascadefs unmount mnt
    "#;
    run_apart(&pool, script).says("refused").says("had died").says("cleared the dead mount");
}

#[test]
fn a_dead_mount_stays_in_the_way_of_programs_while_the_pool_cannot_be_opened() {
    let pool = Pool::new();
    pool.mount();
    pool.stop_daemon(Signal::KILL);
    (0..6).for_each(|disk| pool.remove_disk(disk));
    pool.try_mount(&[]).exits(1);
    assert!(fs::write(pool.mnt.join("astray"), "x").is_err());
}

#[test]
fn the_daemon_is_protected_where_that_is_permitted_and_on_event_never_is() {
    const IO_FLUSHER: u64 = 0x0008_0000; // PF_MEMALLOC_NOIO
    let state = |stat: &str, score: &str| {
        let flags = stat.rsplit_once(") ").unwrap().1.split(' ').nth(6).unwrap();
        (flags.parse::<u64>().unwrap() & IO_FLUSHER != 0, score.trim().parse::<i32>().unwrap())
    };
    let hook = "cat /proc/self/stat /proc/self/oom_score_adj >draft; mv draft heard";
    let pool = Pool::with(6, &format!("on_event = '{hook}'"));
    pool.mount();
    pool.unmount();
    pool.remove_disk(0);
    let mut mount = Command::new("sh");
    let script = r#"echo 7 >/proc/self/oom_score_adj; ulimit -Sn 512; exec "$0" -c "$1" mount mnt"#;
    run(mount.args(["-c", script, BINARY]).arg(&pool.config).current_dir(&pool.root)).exits(0);

    let read = |file: &str| fs::read_to_string(format!("/proc/{}/{file}", pool.daemon())).unwrap();
    let daemon = state(&read("stat"), &read("oom_score_adj"));
    // Asking takes the same capability as setting.
    if rustix::process::is_io_flusher().is_ok() {
        assert_eq!(daemon, (true, -900));
    } else {
        assert!(pool.log().contains("running without PR_SET_IO_FLUSHER"));
    }
    let limits = read("limits");
    let files = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    let files: Vec<_> = files.split_whitespace().collect();
    assert_eq!(files[0], files[1]);

    wait_until("on_event has run", || pool.root.join("heard").exists());
    let heard = fs::read_to_string(pool.root.join("heard")).unwrap();
    let (stat, score) = heard.split_once('\n').unwrap();
    assert_eq!(state(stat, score), (false, 7));
}

#[test]
fn the_watcher_has_systemd_restart_a_dead_mount_and_no_other() {
    let (pool, _) = open_pool();
    let script = r#"
        mkdir bin; printf '#!/bin/sh\necho "systemctl $*"' >bin/systemctl; chmod +x bin/systemctl
        for signal in TERM KILL; do
            rm -f log
            ./cascadefs -c "$config" mount -f mnt >/dev/null 2>&1 &
            daemon=$!
            until grep -qs 'mounted pool' log; do sleep 0.1; done
            PATH=$PWD/bin:$PATH ./cascadefs watch mnt &
            kill -$signal $daemon
            wait $!
            wait $daemon || true
            echo "after $signal"
        done
    "#;
    let restart = format!("systemctl --no-block try-restart {}", pool.mnt.display());
    assert_eq!(run_apart(&pool, script).stdout, format!("after TERM\n{restart}\nafter KILL\n"));
}

/// `packaging/test-boot.sh` boots the units. This checks quickly what systemd is told.
#[test]
fn systemd_is_told_of_enabled_pools_and_of_those_in_the_fstab() {
    let pool = Pool::new();
    let (units, out) = (pool.root.join("units/multi-user.target.wants"), pool.root.join("out"));
    fs::create_dir_all(&units).unwrap();
    symlink(
        "/usr/lib/systemd/system/cascadefs@.service",
        units.join(r"cascadefs@srv-a\x2db.service"),
    )
    .unwrap();
    let fstab = r"/a.toml /srv/my\040pool/ fuse.cascadefs nofail
                  /b.toml /srv/own fuse.cascadefs x-systemd.mount-timeout=1h
                  /dev/sda /mnt/disk ext4 defaults";
    fs::write(pool.root.join("fstab"), fstab).unwrap();
    let mut generator =
        Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/cascadefs-generator"));
    generator.env("SYSTEMD_FSTAB", pool.root.join("fstab"));
    run(generator.env("SYSTEMD_UNIT_PATH", pool.root.join("units")).arg(&out)).exits(0);

    let read = |name: &str| fs::read_to_string(out.join(name)).unwrap();
    let mount = read(r"srv-a\x2db.mount");
    assert!(mount.contains("Requires=cascadefs@%N.service\nAfter=cascadefs@%N.service\n"));
    assert!(mount.contains("Where=%f\n"));
    let spaced = read(r"srv-my\x20pool.mount.d/cascadefs.conf");
    assert!(spaced.contains("Wants=cascadefs-watch@%N.service") && spaced.contains("TimeoutSec="));
    assert!(!read("srv-own.mount.d/cascadefs.conf").contains("TimeoutSec="));
    assert_eq!(out.read_dir().unwrap().count(), 3);
}
