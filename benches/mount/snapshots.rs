//! What snapshots cost: to take, to have, to compare, to send and to delete.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use crate::rig::Rig;
use crate::targets::{Kind, Target, run};
use crate::workloads::{self, BIG_MIB, read_big, write_big, write_tree};
use crate::{MIB, median, report, seconds, setting};

const CHANGED: usize = 100;
const MANY_SNAPSHOTS: usize = 1000;

fn snapshot(target: &Target, args: &[&str]) -> String {
    run(target.cascadefs(&["snapshot"]).args(args))
}

/// Returns the bytes of the stream, which it reads from a pipe.
fn send(target: &Target, args: &[&str]) -> u64 {
    let mut command = target.cascadefs(&["send"]);
    let mut child =
        command.args(args).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut pipe = std::io::BufReader::with_capacity(MIB, child.stdout.take().unwrap());
    let bytes = std::io::copy(&mut pipe, &mut std::io::sink()).unwrap();
    assert!(child.wait().unwrap().success());
    bytes
}

/// Writes a tree, and then changes it a thousand times. Each change is followed by a snapshot, or for the
/// peer by a sync.
pub fn give_history(target: &Target) {
    write_tree(&target.root, 20_000);
    let mut log = File::create(target.root.join("log")).unwrap();
    for number in 0..MANY_SNAPSHOTS {
        writeln!(log, "{number}").unwrap();
        fs::write(target.root.join(format!("note{}", number % 50)), number.to_string()).unwrap();
        match target.kind {
            Kind::Snapshotted => drop(snapshot(target, &["create", &format!("s{number}")])),
            _ => log.sync_all().unwrap(),
        }
    }
}

fn beside_files(files: usize) {
    let mut target = Target::new(Kind::Cascadefs);
    let root = target.root.clone();
    let path = |number: usize| root.join(format!("{}/{number}", number / 1000));
    for number in 0..files {
        (number % 1000 == 0).then(|| fs::create_dir(path(number).parent().unwrap()).unwrap());
        fs::write(path(number), [1; 100]).unwrap();
    }
    let (mut rng, mut round) = (fastrand::Rng::with_seed(1), 0);
    let mut change = || {
        let file = File::options().write(true).open(path(rng.usize(..files))).unwrap();
        file.write_all_at(b"changed", 10).map(|()| file).unwrap()
    };
    println!("{files} files, in ms; the last three are cold, after {CHANGED} files have changed");
    let names = [
        "a write and fsync",
        "starting cascadefs",
        "a write and a snapshot",
        "diff",
        "incremental send",
        "delete",
    ];
    report(names, || {
        let typical = |job: &mut dyn FnMut()| median((0..9).map(|_| seconds(&mut *job)));
        let syncing = typical(&mut || change().sync_all().unwrap());
        let starting = typical(&mut || drop(run(&mut target.cascadefs(&["--version"]))));
        let mut name = String::new();
        let taking = typical(&mut || {
            round += 1;
            name = format!("s{round}");
            change();
            snapshot(&target, &["create", &name]);
        });
        (0..CHANGED).for_each(|_| drop(change()));
        let later = format!("{name}-later");
        snapshot(&target, &["create", &later]);
        let mut cold = |job: &dyn Fn(&Target)| {
            target.chill();
            run(&mut target.cascadefs(&["--version"]));
            seconds(|| job(&target))
        };
        let comparing = cold(&|it| {
            assert!(snapshot(it, &["diff", &name, &later]).lines().count() > CHANGED / 2)
        });
        let sending = cold(&|it| assert!(send(it, &[&later, "--since", &name]) < 100_000));
        let deleting = cold(&|it| drop(snapshot(it, &["delete", &name])));
        [syncing, starting, taking, comparing, sending, deleting].map(|time| time * 1000.0)
    });
    target.unmount();
}

fn whole_send(target: &mut Target) {
    let big = target.root.join("big");
    write_big(&big, 2 * BIG_MIB);
    snapshot(target, &["create", "whole"]);
    report(["MiB/s to read 2 GiB", "MiB/s to send it", "the second over the first"], || {
        target.chill();
        let reading = read_big(&big, 2 * BIG_MIB);
        target.chill();
        let sending = (2 * BIG_MIB) as f64 / seconds(|| _ = send(target, &["whole"]));
        [reading, sending, sending / reading]
    });
    target.unmount();
}

fn mounting() {
    let mut pools = [Kind::Synced, Kind::Snapshotted].map(Target::new);
    pools.iter().for_each(give_history);
    let time = |target: &mut Target| {
        target.unmount();
        crate::targets::drop_caches();
        run(&mut target.cascadefs(&["--version"]));
        seconds(|| target.mount()) * 1000.0
    };
    report(["ms to mount with no snapshot", "ms with 1,000", "the second over the first"], || {
        let [none, many] = pools.each_mut().map(|pool| median((0..5).map(|_| time(pool))));
        [none, many, many / none]
    });
    pools.iter_mut().for_each(Target::unmount);
}

pub fn measure() {
    [1000, setting("SNAPSHOT_FILES", 1_000_000)].into_iter().for_each(beside_files);
    println!("on one fast device");
    whole_send(&mut Target::new(Kind::Cascadefs));
    println!("on spinning disks");
    whole_send(&mut Rig::new(Kind::Cascadefs).target);
}

pub fn compare_with_none() {
    mounting();
    workloads::compare_with_snapshots();
}
