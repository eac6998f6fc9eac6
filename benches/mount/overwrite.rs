//! What random 4 KiB overwrites cost the disks of a pool that is 80% full.
//!
//! The drives count and do not wait, since the larger pool would keep them busy for many minutes.

use std::fs::File;
use std::os::unix::fs::FileExt;

use fastrand::Rng;

use crate::drive::Speed;
use crate::rig::Rig;
use crate::workloads::{chunk, write_big};
use crate::{MIB, interrupt, setting};

const BLOCK: usize = 4096;

pub fn measure() {
    match setting("DISK_MIB", 0) {
        0 => [200, 1024].into_iter().for_each(on_disks_of),
        mib => on_disks_of(mib),
    }
}

fn on_disks_of(disk_mib: usize) {
    let mut rig = Rig::blank((disk_mib * MIB) as u64);
    rig.set_speed(Speed::Full);
    rig.target.mount();
    let (path, room) =
        (rig.target.root.join("image"), rustix::fs::statvfs(&rig.target.root).unwrap());
    let mib = (room.f_bavail * room.f_frsize) as usize * 4 / 5 / MIB;
    write_big(&path, mib);
    // A third of the file is more than the free room, so the cleaner has to work.
    let (blocks, mut rng) = (mib * MIB / BLOCK, Rng::with_seed(1));
    let name = format!("{} of {mib} MiB, on disks of {disk_mib} MiB", mib / 3);
    let cost = rig.show(&name, |_| {
        let file = File::options().write(true).open(&path).unwrap();
        for number in 0..blocks / 3 {
            interrupt::check();
            file.write_all_at(chunk(number, BLOCK), (rng.usize(..blocks) * BLOCK) as u64).unwrap();
        }
        file.sync_all().unwrap();
    });
    let ratio = cost.total().written as f64 / (blocks / 3 * BLOCK) as f64;
    println!("  bytes written to the disks for each byte: {ratio:.1}");
    rig.chill();
}
