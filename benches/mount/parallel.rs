//! How many slow disks one sequential reader or writer keeps busy, and a rebuild on them.

use std::fs;

use crate::rebuild::{cat, rebuild};
use crate::slow_disk::SlowDisk;
use crate::targets::{DISKS, Kind, Target};
use crate::workloads::{BIG_MIB, read_big, write_big};
use crate::{report, seconds};

pub fn measure() {
    // So slow that the disks set the pace, and not the cores that emulate them.
    let disks: Vec<_> = (0..DISKS).map(|_| SlowDisk::new(40)).collect();
    let mut target = Target::on(Kind::Cascadefs, |_, disk| disks[disk].root.join("pool"));
    let big = target.root.join("big");
    let busy = || disks.iter().map(SlowDisk::busy).sum::<f64>();
    let watch = |job: fn(&std::path::Path, usize) -> f64| {
        let (before, mut rate) = (busy(), 0.0);
        let taken = seconds(|| rate = job(&big, BIG_MIB));
        (rate, (busy() - before) / taken)
    };
    report(
        ["write, MiB/s", "  disks busy on average", "cold read, MiB/s", "  disks busy on average"],
        || {
            let (write, writing) = watch(write_big);
            target.chill();
            let (read, reading) = watch(read_big);
            fs::remove_file(&big).unwrap();
            target.chill();
            [write, writing, read, reading]
        },
    );
    write_big(&big, BIG_MIB / 2);
    target.unmount();
    report(["cat of four disks, s", "rebuild of one disk, s", "  over cat"], || {
        let (cat, rebuild) = (cat(&target.disks[1..5], "packs"), rebuild(&target));
        [cat, rebuild, rebuild / cat]
    });
}
