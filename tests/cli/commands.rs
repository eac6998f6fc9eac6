//! What the commands print, how they exit, and how they share a pool.

use std::fs::{self, File};
use std::process::Command;

use crate::common::{BINARY, Pool, Running, Tree, noise, run, start, wait_until};
use rustix::process::Signal;

#[test]
fn wrong_usage_exits_with_two_and_a_failure_with_one() {
    let pool = Pool::new();
    for args in [&[][..], &["frobnicate"], &["mount"], &["mount", "mnt", "-o", "bogus"]] {
        pool.run(args).exits(2);
    }
    pool.run(&["plan", "--disks", "1"]).exits(2);
    pool.run(&["--version"]).exits(0).says(env!("CARGO_PKG_VERSION"));
    for command in ["status", "rebuild", "scrub", "reshape"] {
        pool.run(&[command]).exits(1).says("error: ");
    }
    pool.try_mount(&["-o", "ro"]).exits(1);
    assert!(pool.disks.iter().all(|disk| !disk.exists()));
    pool.run(&["status", "--prometheus"]).exits(1).says("cascadefs.toml\"} 0");

    fs::remove_file(&pool.config).unwrap();
    run(Command::new("mkfifo").arg(&pool.config)).exits(0);
    pool.run(&["check"]).exits(1).says("not a regular file");
}

#[test]
fn the_shipped_configs_are_valid() {
    for config in ["cascadefs.toml", "packaging/cascadefs.toml"] {
        run(Command::new(BINARY).args(["check", "--config", config])).exits(0).says("disk: ");
    }
}

#[test]
fn a_closed_pipe_is_no_error_and_a_full_disk_is_one() {
    let plan = |stdout: std::process::Stdio| {
        Command::new(BINARY).args(["plan", "--disks", "6"]).stdout(stdout).output().unwrap()
    };
    let (_, writer) = std::io::pipe().unwrap();
    let closed = plan(writer.into());
    assert!(closed.status.success() && closed.stderr.is_empty());
    assert_eq!(plan(File::create("/dev/full").unwrap().into()).status.code(), Some(1));
}

#[test]
fn a_terminal_gets_colour_unless_it_is_declined() {
    let on_a_terminal = |no_color: bool| {
        let mut script = Command::new("script");
        script.args(["-qec", "\"$BINARY\" plan --disks 6", "/dev/null"]).env("BINARY", BINARY);
        script
            .env("TERM", "xterm")
            .env_remove("NO_COLOR")
            .envs(no_color.then_some(("NO_COLOR", "1")));
        run(&mut script).exits(0).says("Reed-Solomon").stdout
    };
    assert!(on_a_terminal(false).contains('\x1b'));
    assert!(!on_a_terminal(true).contains('\x1b'));
}

#[test]
fn every_command_works_mounted_or_not() {
    let (pool, tree) = Pool::filled();
    for to in ["unmounted", "mounted"] {
        pool.run(&["status"]).exits(0).says("healthy").says("nothing to do");
        pool.run(&["status", "--prometheus"]).exits(0).says("health=\"healthy\"} 1");
        assert_eq!(pool.run(&["rebuild", "--json"]).exits(0).json()["bytes_written"], 0);
        assert_eq!(pool.run(&["scrub", "--json"]).exits(0).json()["errors_found"], 0);
        pool.run(&["reshape"]).exits(0).says("already matches");
        run(pool.command(&["extract", "--to", to]).args(&pool.disks[2..])).exits(0);
        tree.assert_at(&pool.root.join(to));
        if !pool.is_mounted() {
            pool.mount();
        }
    }
    for (to, cause) in [("mnt/copy", "inside the pool"), ("disk0/copy", "on the disk")] {
        run(pool.command(&["extract", "--to", to]).args(&pool.disks)).exits(1).says(cause);
    }
}

#[test]
fn the_commands_that_only_read_write_nothing() {
    let (mut pool, _) = Pool::filled();
    pool.empty_disk(0);
    let before = pool.disk_contents();
    pool.run(&["status"]).exits(3).says("degraded").says("run `cascadefs rebuild`");
    run(pool.command(&["extract", "--to", "out"]).args(&pool.disks)).exits(0);
    pool.configure(pool.disks.clone(), "[code]\nmode = 2");
    pool.run(&["reshape", "--dry-run"]).exits(0).says("mode = 2");
    assert!(pool.disk_contents() == before);
}

#[test]
fn reshape_asks_before_it_lowers_the_protection() {
    let (mut pool, tree) = Pool::filled();
    pool.configure(pool.disks.clone(), "[code]\nmode = 5");
    pool.run(&["reshape"]).exits(1).says("line 4");

    pool.configure(pool.disks.clone(), "[code]\nk = 5");
    pool.run(&["reshape"]).exits(1).says("--yes");
    assert_eq!(pool.status()["code"]["k"], 4);
    let done = pool.run(&["reshape", "--yes", "--json"]).exits(0).json();
    assert_eq!((&done["plan"]["code_before"]["k"], &done["code"]["k"]), (&4.into(), &5.into()));
    pool.assert_holds(&tree, &[]);
}

/// A pool with an emptied disk, whose rebuild is capped so that it would take minutes.
fn pool_with_a_slow_rebuild() -> (Pool, Tree) {
    let pool = Pool::with(6, "[repair]\nauto = false\nmax_rate = '16K'");
    let mut tree = pool.fill();
    // Each unmount seals a pack, and the cap takes effect between packs.
    for pack in 0..2 {
        pool.mount();
        tree.add(&pool.mnt, format!("pack-{pack}"), &noise(pack, 8 << 20));
        pool.unmount();
    }
    pool.empty_disk(0);
    (pool, tree)
}

fn start_rebuild(pool: &Pool) -> Running {
    let rebuild = start(&mut pool.command(&["rebuild"]));
    wait_until("status shows the rebuild", || pool.status()["work"]["task"] == "rebuild");
    rebuild
}

#[test]
fn an_unmounted_rebuild_shows_in_status_keeps_others_out_and_can_be_stopped() {
    let (mut pool, tree) = pool_with_a_slow_rebuild();
    let rebuild = start_rebuild(&pool);
    pool.try_mount(&[]).exits(1).says("busy with `cascadefs rebuild`");
    pool.run(&["scrub"]).exits(1).says("busy with `cascadefs rebuild`");
    rebuild.signal(Signal::INT);
    rebuild.finish().exits(1);

    pool.configure(pool.disks.clone(), "");
    pool.run(&["rebuild"]).exits(0);
    (1..3).for_each(|disk| pool.remove_disk(disk));
    pool.assert_holds(&tree, &[]);
}

#[test]
fn a_mounted_rebuild_outlasts_its_command_and_does_not_hold_up_an_unmount() {
    let (pool, _) = pool_with_a_slow_rebuild();
    pool.mount();
    let impatient = start_rebuild(&pool);
    impatient.signal(Signal::INT);
    assert_eq!(impatient.finish().code, None);
    pool.run(&["status"]).exits(3).says("work: rebuild").says("wait for the work");

    pool.unmount();
    assert_eq!(pool.health(), "degraded");
}

#[test]
fn on_event_hears_of_a_loss_and_of_the_repair() {
    let hook =
        r#"on_event = 'echo "$CASCADEFS_EVENT $CASCADEFS_HEALTH $CASCADEFS_MOUNT_POINT" >> heard'"#;
    let pool = Pool::with(6, hook);
    let mut tree = pool.fill();
    let heard = |event: &str| {
        let line = format!("{event} {}\n", pool.mnt.display());
        fs::read_to_string(pool.root.join("heard")).is_ok_and(|heard| heard.contains(&line))
    };
    pool.remove_disk(0);
    pool.mount();
    wait_until("the loss is told", || heard("redundancy_lost degraded"));
    tree.add(&pool.mnt, "meanwhile", &noise(1, 1 << 20));
    pool.run(&["rebuild"]).exits(0);
    wait_until("the repair is told", || heard("redundancy_restored healthy"));
    assert!(pool.log().contains("WARN"));
}

#[test]
fn on_event_hears_of_each_further_loss() {
    let pool = Pool::with(6, "on_event = 'echo $CASCADEFS_EVENT >> heard'");
    pool.fill();
    pool.mount();
    for disk in 0..3 {
        pool.remove_disk(disk);
        let heard = || fs::read_to_string(pool.root.join("heard")).unwrap_or_default();
        wait_until("the loss is told", || heard().matches("redundancy_lost").count() == disk + 1);
    }
}

#[test]
fn a_broken_or_absent_config_still_gives_metrics_that_say_so() {
    let pool = Pool::new();
    let down = format!("cascadefs_up{{config=\"{}\"}} 0", pool.config.display());
    fs::write(&pool.config, "disks = [").unwrap();
    pool.run(&["status", "--prometheus"]).exits(1).says(&down).says("line 1");
    fs::remove_file(&pool.config).unwrap();
    pool.run(&["status", "--prometheus"]).exits(1).says(&down);
}
