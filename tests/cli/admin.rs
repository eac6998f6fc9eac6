//! The commands of every day, on real mounts.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use serde_json::Value;

use crate::common::{BINARY, Pool, Tree, bytes_under, noise, run, shell, wait_until};

fn history(pool: &Pool) -> Vec<String> {
    let json = pool.run(&["history", "--json"]).exits(0).json();
    let line = |event: &Value| {
        assert!(event["time"].as_i64().unwrap() > 1_700_000_000);
        format!("{}: {}", event["kind"].as_str().unwrap(), event["message"].as_str().unwrap())
    };
    json["events"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn the_history_tells_what_happened_overnight_and_by_which_command() {
    let (pool, _) = Pool::filled();
    pool.mount();
    pool.remove_disk(2);
    wait_until("the loss is on record", || history(&pool).concat().contains("redundancy_lost"));
    pool.run(&["rebuild"]).exits(0);
    pool.run(&["snapshot", "create", "monday"]).exits(0);
    pool.run(&["snapshot", "delete", "sunday"]).exits(1);
    pool.unmount();
    pool.run(&["scrub"]).exits(0);
    let events = history(&pool);
    let mut rest = events.iter();
    for start in [
        "mount: created the pool",
        "redundancy_lost: ",
        "command: cascadefs rebuild",
        "rebuild: regenerated",
        "command: cascadefs snapshot create monday",
        "snapshot: took monday",
        "command_failed: cascadefs snapshot delete sunday",
        "mount: unmounted",
        "command: cascadefs scrub",
        "scrub: ended; errors found: 0",
    ] {
        assert!(rest.any(|event| event.starts_with(start)), "no {start} in {events:#?}");
    }
    pool.run(&["history"]).exits(0).says("took monday");
}

#[test]
fn a_disk_that_is_offline_can_be_unmounted_and_is_named_by_its_drive_until_it_is_back() {
    let mut pool = Pool::new();
    shell(
        &pool.root,
        "truncate -s 100M image; mkfs.ext4 -q image; mkdir drive; mount -o loop image drive",
    );
    let disks = [&[pool.root.join("drive/pool")], &pool.disks[1..]].concat();
    pool.configure(disks, "");
    pool.mount();
    let mut tree = Tree::write(&pool.mnt, 1);
    let device = pool.status()["disks"][0]["device"].as_str().unwrap().to_owned();
    assert!(device.starts_with("/dev/loop"));
    pool.run(&["offline", "drive/pool"]).exits(0);
    pool.run(&["offline", "disk1"]).exits(0);
    pool.run(&["offline", "disk2"]).exits(1).says("too few disks");
    pool.run(&["offline", "mnt"]).exits(1).says("is no disk of this pool");
    shell(&pool.root, "umount drive");
    tree.add(&pool.mnt, "meanwhile", &noise(1, 3 << 20));
    pool.remount();
    pool.run(&["status"]).exits(3).says(&device).says("`cascadefs online DISK");
    assert_eq!([pool.disk_state(1), pool.disk_state(2)], ["offline", "online"]);

    pool.run(&["online", "drive/pool"]).exits(1).says("was not found");
    shell(&pool.root, "mount -o loop image drive");
    pool.run(&["online", "disk1"]).exits(0);
    wait_until("the pool is healthy", || pool.health() == "healthy");
    pool.unmount();
    (2..4).for_each(|disk| pool.remove_disk(disk));
    pool.assert_holds(&tree, &[]);
}

#[test]
fn a_pause_holds_mounted_or_not_until_resume() {
    let (pool, _) = Pool::filled();
    pool.run(&["pause", "--repair"]).exits(0);
    pool.empty_disk(0);
    pool.mount();
    pool.run(&["scrub"]).exits(1).says("paused");
    wait_until("work waits", || pool.status()["advice"] == "resume");
    pool.run(&["status", "--prometheus"]).exits(3).says(r#"work="repair"} 1"#);
    assert_eq!(bytes_under(&pool.disks[0].join("packs")), 0);
    pool.run(&["resume"]).exits(0);
    wait_until("the pool is healthy", || pool.health() == "healthy");
    assert_eq!(pool.status()["paused"], "nothing");
}

#[test]
fn reload_applies_a_sound_config_and_nothing_of_a_wrong_one() {
    let mut pool = Pool::with(6, "compression = 'off'\nmemory = '1G'");
    pool.mount();
    let mut configure = |settings: &str| {
        pool.configure(pool.disks.clone(), settings);
        pool.run(&["reload"])
    };
    configure("[encryption]\nkey_file = 'key'").exits(1).says("is not encrypted");
    configure("on_event = 'touch wrong'\ncache = 'mnt/cache'").exits(1).says("Nothing was changed");
    let settings = "memory = '256M'\ncache = 'ssd'\non_event = 'echo $CASCADEFS_EVENT >>heard'";
    configure(&format!("{settings}\n[domains]\npair = ['disk0', 'disk1']")).exits(0);

    shell(&pool.mnt, "seq 1000000 >text; sync text");
    wait_until("the cache is filled", || pool.status()["cache"]["state"] == "complete");
    let status = pool.status();
    assert!(status["space"]["stored_bytes"].as_u64() < Some(3 << 20), "{status}");
    assert_eq!(status["domains"][0]["quorum_survives"], true);
    pool.run(&["check", "--send-event"]).exits(0).says("pair: ");
    pool.remove_disk(0);
    let heard = || fs::read_to_string(pool.root.join("heard")).unwrap();
    wait_until("the new command runs", || heard() == "test\nredundancy_lost\n");
    assert!(!pool.root.join("wrong").exists());
    pool.configure(pool.disks.clone(), "on_event = 'false'");
    pool.run(&["check", "--send-event"]).exits(1).says("on_event failed for test");
}

#[test]
fn iostat_and_the_metrics_count_what_programs_and_disks_move() {
    let (pool, _) = Pool::filled();
    pool.run(&["iostat"]).exits(1).says("not mounted");
    pool.mount();
    shell(&pool.mnt, "head -c 8M /dev/urandom >new; sync new");
    let report = pool.run(&["iostat", "--json"]).exits(0).json();
    let written = |row: &Value| {
        (row["write"]["bytes_per_second"].as_f64().unwrap() * report["seconds"].as_f64().unwrap())
            .round() as u64
            >> 20
    };
    assert_eq!(written(&report["pool"]), 8);
    assert!(
        report["disks"].as_array().unwrap().iter().all(|disk| (2..8).contains(&written(disk))),
        "{report}"
    );
    let text = pool.run(&["iostat", "1", "--count", "2"]).exits(0).stdout;
    assert_eq!((text.matches("QUEUE").count(), text.matches("disk5").count()), (2, 2));
    let page = pool.run(&["status", "--prometheus"]).exits(0);
    assert!(!["{,", ",,", ",}"].iter().any(|slip| page.stdout.contains(slip)), "{}", page.stdout);
    page.says(r#"op="write"} 8388608"#).says(r#"disk5",op="sync",le="+Inf"}"#);
}

#[test]
fn compact_gives_dead_space_back_at_once_even_during_a_pause() {
    let pool = Pool::new();
    pool.mount();
    pool.run(&["pause"]).exits(0);
    let mut tree = Tree::write(&pool.mnt, 1);
    for number in 0..16 {
        tree.add(&pool.mnt, format!("file{number}"), &noise(number, 1 << 20));
    }
    pool.remount();
    let before = bytes_under(&pool.disks[0].join("packs"));
    (0..16).step_by(4).for_each(|number| tree.remove(&pool.mnt, format!("file{number}")));
    pool.remount();
    pool.run(&["compact", "/nowhere"]).exits(1).says("nowhere");
    assert!(
        pool.run(&["compact", "--json"]).exits(0).json()["bytes_freed"].as_u64() > Some(4 << 20)
    );
    assert!(bytes_under(&pool.disks[0].join("packs")) < before - (3 << 18));
    pool.unmount();
    pool.run(&["compact", "--merge"]).exits(0).says("back to the disks");
    pool.assert_holds(&tree, &[]);
}

#[test]
fn a_second_user_can_run_none_of_them_mounted_or_not() {
    let pool = Pool::new();
    pool.try_mount(&["-o", "allow_other"]).exits(0);
    let binary = pool.root.join("cascadefs");
    fs::copy(BINARY, &binary).unwrap();
    fs::set_permissions(&pool.root, fs::Permissions::from_mode(0o755)).unwrap();
    let commands = [
        "history",
        "iostat",
        "offline disk0",
        "online disk0",
        "pause",
        "resume",
        "reload",
        "compact",
    ];
    let try_all = || {
        for words in commands {
            // A child that another test is starting may still have the copy open for writing.
            let mut command = Command::new("sh");
            command.args([
                "-c",
                &format!("until ./cascadefs -V >/dev/null; do :; done; ./cascadefs {words}"),
            ]);
            run(command.current_dir(&pool.root).uid(54_321).gid(54_321)).exits(1).says("sudo");
        }
    };
    try_all();
    pool.unmount();
    try_all();
    assert!(!history(&pool).concat().contains("command"));
}
