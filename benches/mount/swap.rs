//! The rebuild of a swapped spinning drive: what it costs the helpers, and how busy it keeps the new
//! one.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::aged::kinds;
use crate::drive::Speed;
use crate::rig::{Cost, Rig, megabytes_a_second};
use crate::slow_disk::SlowDisk;
use crate::targets::{Kind, run};
use crate::workloads::{chunk, write_big};
use crate::{MIB, setting};

const LOST: usize = 2;

/// Prints a rebuild's figures, and returns its seconds.
fn judge(cost: &Cost, mib: usize) -> f64 {
    let four_shards = (mib * MIB) as f64 / 1e6 / megabytes_a_second() as f64;
    let helpers = cost.total().busy - cost.drives[LOST].busy;
    println!(
        "  the helpers work {:.2} of the time to read four shards in order; the new drive writes \
         at {:.2} of its speed",
        helpers / four_shards,
        four_shards / 4.0 / cost.seconds
    );
    cost.seconds
}

fn blank_one(rig: &mut Rig) {
    rig.chill();
    rig.set_speed(Speed::Full);
    let disk = &rig.target.disks[LOST];
    fs::remove_dir_all(disk).and_then(|()| fs::create_dir(disk)).unwrap();
    rig.chill();
}

fn rebuild(rig: &mut Rig) {
    run(&mut rig.target.cascadefs(&["rebuild"]));
}

/// Reads the big file at 1 MB/s meanwhile.
fn rebuild_beside_reader(rig: &mut Rig) {
    let (mut file, is_done) =
        (File::open(rig.target.root.join("big")).unwrap(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                file.read_exact(&mut vec![0; 128 << 10]).unwrap();
                std::thread::sleep(Duration::from_millis(125));
            }
        });
        let output = rig.target.cascadefs(&["rebuild"]).output();
        is_done.store(true, Relaxed);
        assert!(output.unwrap().status.success());
    });
}

fn filled(kind: Kind, mib: usize) -> Rig {
    let rig = Rig::new(kind);
    rig.set_speed(Speed::Full);
    write_big(&rig.target.root.join("big"), mib);
    rig
}

fn ours(mib: usize) {
    let mut rig = filled(Kind::Cascadefs, mib);
    blank_one(&mut rig);
    let alone = judge(&rig.show("cascadefs", rebuild), mib);
    blank_one(&mut rig);
    rig.target.mount();
    let beside = rig.show("  mounted, beside a reader of 1 MB/s", rebuild_beside_reader).seconds;
    println!("  {:.2} of the speed without it", alone / beside);
    blank_one(&mut rig);
    if std::env::var_os("CASCADEFS_MEMORY").is_none() {
        rig.target.configure("memory = '256 MiB'");
        judge(&rig.show("  the same packs with the least memory", rebuild), mib);
    }
    drop(rig);

    let mut rig = filled(Kind::Cascadefs, 0);
    let mut file = File::create(rig.target.root.join("big")).unwrap();
    for number in 0..mib {
        file.write_all(chunk(number, MIB)).unwrap();
        if number % 12 == 11 {
            file.sync_all().unwrap();
        }
    }
    drop(file);
    rig.await_rest();
    blank_one(&mut rig);
    judge(&rig.show("  written in packs of 12 MiB, then idle", rebuild), mib);
}

fn btrfs(mib: usize) {
    let mut rig = filled(Kind::Btrfs, mib);
    rig.chill();
    let gone = rig.target.disks.remove(LOST);
    run(Command::new("wipefs").arg("-aq").arg(&gone));
    run(Command::new("btrfs").args(["device", "scan", "--forget"]).arg(gone));
    rig.disks[LOST] = SlowDisk::raw(megabytes_a_second());
    rig.target.mount();
    let replace = |rig: &mut Rig| {
        let mut command = Command::new("btrfs");
        command.args(["replace", "start", "-BfK", &(LOST + 1).to_string()]);
        run(command.args([&rig.disks[LOST].device.path, &rig.target.root]));
    };
    judge(&rig.show("btrfs", replace), mib);
}

pub fn compare() {
    let mib = setting("SWAP_MIB", 4096);
    kinds().into_iter().for_each(|kind| if kind == Kind::Btrfs { btrfs(mib) } else { ours(mib) });
}
