//! What it costs to bring a returning or a new disk of an aged pool up to date, and how quickly
//! `status` answers when disks or shards are missing.

use std::fs;
use std::process::Stdio;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::{Pid, Signal, kill_process};

use crate::aged::{self, Tree};
use crate::drive::Speed;
use crate::rig::{Rig, megabytes_a_second, mib};
use crate::targets::{DISKS, Kind, Running};
use crate::{interrupt, seconds};

/// The disk that goes away.
const AWAY: usize = 3;
const LONGEST_STATUS: Duration = Duration::from_secs(60);

pub fn measure() {
    returning_disk();
    new_disk();
    status();
}

fn returning_disk() {
    let (tree, mut rng) = (Tree::new(), Rng::with_seed(3));
    for changes in [1, 3000] {
        let mut rig = Rig::aged(Kind::Cascadefs);
        rig.target.mount();
        rig.disks[AWAY].hide();
        rig.target.await_health("degraded");
        rig.set_speed(Speed::Full);
        let away = rig.measure(|rig| {
            (0..changes).for_each(|_| tree.change_any(&rig.target.root, &mut rng).unwrap());
            aged::sync(&rig.target.root);
        });
        rig.set_speed(Speed::Spinning);
        let back = rig.show(&format!("a disk returns; changes missed: {changes}"), |rig| {
            rig.disks[AWAY].reveal();
            rig.target.await_health("healthy");
        });
        // The others may put the changes in their place only once the disk is back.
        let sent = back.drives[AWAY];
        let others = away.total().written + back.total().written - sent.written;
        let each = mib(others - away.drives[AWAY].written) / (DISKS - 1) as f64;
        let (sent, seeks) = (mib(sent.written), sent.seeks);
        println!(
            "  it was sent {sent:.2} MiB in {seeks} seeks, and each other disk {each:.2} MiB \
             since it left: {:.1} times as much",
            sent / each
        );
        rig.chill();
    }
}

fn with_blank_disk() -> Rig {
    let mut rig = Rig::aged(Kind::Cascadefs);
    rig.set_speed(Speed::Full);
    let disk = &rig.target.disks[AWAY];
    fs::remove_dir_all(disk).and_then(|()| fs::create_dir(disk)).unwrap();
    rig.chill();
    rig
}

/// Runs `rebuild`, and sends it a signal once the new disk has got so many bytes. Returns the
/// seconds and the bytes at each look.
fn rebuild(rig: &Rig, mut stop: Option<(Signal, u64)>) -> Vec<(f64, u64)> {
    let (began, before) = (Instant::now(), rig.disks[AWAY].counts().written);
    let (mut command, is_whole_run) =
        (rig.target.cascadefs(&["rebuild", "--force"]), stop.is_none());
    let mut running = Running::start(command.stdout(Stdio::null()).stderr(Stdio::null()));
    let mut looks = Vec::new();
    loop {
        let has_ended = running.has_ended();
        let written = rig.disks[AWAY].counts().written - before;
        looks.push((began.elapsed().as_secs_f64(), written));
        if has_ended {
            assert!(!is_whole_run || running.0.wait().unwrap().success(), "the rebuild failed");
            assert!(stop.is_none(), "the rebuild ended before it could be stopped");
            return looks;
        }
        if let Some((signal, _)) = stop.take_if(|(_, bytes)| written >= *bytes) {
            kill_process(Pid::from_child(&running.0), signal).unwrap();
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn new_disk() {
    let (mut rig, mut looks) = (with_blank_disk(), Vec::new());
    let cost = rig.show("rebuild of a new disk", |rig| looks = rebuild(rig, None));
    let whole = cost.drives[AWAY].written;
    let shards = rig.target.status()["disks"][AWAY]["shard_bytes"].as_u64().unwrap();
    let metadata = whole - shards;
    let of_speed = |bytes: u64, seconds| bytes as f64 / seconds / 1e6 / megabytes_a_second() as f64;
    let [from, to] = [1, 9]
        .map(|tenths| *looks.iter().find(|(_, bytes)| *bytes >= metadata * tenths / 10).unwrap());
    println!(
        "  {:.0} MiB of metadata, at {:.2} of the drive's speed from 10% to 90% of it\n  \
         with {:.0} MiB of shards and the opening of the pool, {:.2}",
        mib(metadata),
        of_speed(to.1 - from.1, to.0 - from.0),
        mib(shards),
        of_speed(whole, cost.seconds),
    );
    drop(rig);
    for (name, signal) in [("SIGTERM", Signal::TERM), ("SIGKILL", Signal::KILL)] {
        let mut rig = with_blank_disk();
        let first = rig.measure(|rig| {
            rebuild(rig, Some((signal, metadata / 2)));
            rig.chill();
        });
        let second = rig.measure(|rig| drop(rebuild(rig, None)));
        let [first, second] = [first, second].map(|cost| mib(cost.drives[AWAY].written));
        println!(
            "  {name} halfway: sent {first:.0} MiB before and {second:.0} after the restart, \
             {:.2} times an unbroken rebuild",
            (first + second) / mib(whole)
        );
    }
}

/// Asks until the pool has been in `health` for a few seconds, and prints the slowest answer.
fn time_status(rig: &Rig, health: &str) {
    let (name, began) = (format!("slowest mounted status, {health}"), Instant::now());
    let (mut slowest, mut answers, mut status) = (0.0, 0, None);
    while answers < 10 {
        slowest = seconds(|| status = rig.target.status_within(LONGEST_STATUS)).max(slowest);
        let Some(status) = &status else { return println!("{name:<46} over {slowest:.0} s") };
        answers += usize::from(status["health"] == health);
        assert!(answers > 0 || began.elapsed() < 5 * LONGEST_STATUS, "it never became {health}");
        std::thread::sleep(Duration::from_millis(300));
        interrupt::check();
    }
    let named = status.unwrap()["damaged_files"].as_array().map_or(0, Vec::len);
    println!("{name:<46} {slowest:>7.2} s   the last named {named} damaged files");
}

fn status() {
    let mut rig = Rig::aged(Kind::Cascadefs);
    rig.target.mount();
    time_status(&rig, "healthy");
    rig.disks[AWAY].hide();
    time_status(&rig, "degraded");
    drop(rig);

    let mut rig = Rig::aged(Kind::Cascadefs);
    for disk in &rig.target.disks[..3] {
        let shards = fs::read_dir(disk.join("packs/0")).unwrap();
        let mut shards: Vec<_> = shards.map(|shard| shard.unwrap().path()).collect();
        // Names begin with the pack's key, so each disk loses the same packs.
        shards.sort();
        shards.iter().take(2).for_each(|shard| fs::remove_file(shard).unwrap());
    }
    rig.chill();
    rig.target.mount();
    time_status(&rig, "damaged");
}
