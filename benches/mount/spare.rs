//! How soon redundancy is back when a lost drive is rebuilt onto the others.

use std::time::Duration;

use crate::drive::Speed;
use crate::rig::{Rig, megabytes_a_second};
use crate::slow_disk::SlowDisk;
use crate::targets::{Kind, Target};
use crate::workloads::write_big;
use crate::{seconds, setting};

const DRIVES: usize = 12;

pub fn measure() {
    let disks = Vec::from_iter((0..DRIVES).map(|_| SlowDisk::new(megabytes_a_second())));
    let mut target = Target::unmounted(Kind::Cascadefs, |_, at| disks[at].root.join("pool"));
    target.disks = disks.iter().map(|disk| disk.root.join("pool")).collect();
    target.configure("code.n = 6\nrepair.spare_after = '1 s'");
    let mut rig = Rig { target, disks };
    rig.set_speed(Speed::Full);
    rig.target.mount();
    write_big(&rig.target.root.join("big"), setting("SPARE_MIB", 12_288));
    let lost = rig.target.status()["disks"][0]["shard_bytes"].as_f64().unwrap();
    rig.chill();
    rig.disks[0].hide();
    rig.target.mount();
    let read = |rig: &Rig| rig.counts().iter().map(|drive| drive.read).sum::<u64>();
    let pause = |millis| seconds(|| std::thread::sleep(Duration::from_millis(millis)));
    // The time counts from the first read of a shard, since the wait before it is a setting.
    let before = read(&rig);
    while read(&rig) < before + (1 << 20) {
        pause(5);
    }
    let cost = rig.show("a lost drive is rebuilt onto eleven", |rig| {
        while rig.target.status()["losses_survived"] != 2 {
            pause(50);
        }
    });
    let alone = lost / 1e6 / megabytes_a_second() as f64;
    println!("  {:.2} times as fast as one drive could write its shards", alone / cost.seconds);
    rig.target.unmount();
    rig.disks[0].reveal();
}
