//! Memory under a flood of writes, and the cost of a million files.

use std::fs;
use std::ops::Range;

use crate::targets::{Kind, Target, drop_caches};
use crate::workloads::{chunk, read_big, write_big};
use crate::{report, seconds};

const FLOOD_MIB: usize = 20 << 10;
const FEW: usize = 100_000;
const MANY: usize = 1_000_000;

pub fn memory() {
    let mut target = Target::new(Kind::Cascadefs);
    let big = target.root.join("big");
    let rate = write_big(&big, FLOOD_MIB);
    println!("peak after writing 20 GiB at {rate:.0} MiB/s: {:.0} MiB", target.peak_memory());
    drop_caches();
    target.disks[..2].iter().for_each(|disk| fs::remove_dir_all(disk).unwrap());
    let rate = read_big(&big, FLOOD_MIB);
    println!(
        "peak after also reading it without two disks at {rate:.0} MiB/s: {:.0} MiB",
        target.peak_memory()
    );
    target.unmount();
}

/// Creates files of 100 bytes, `per_dir` to a directory. Returns microseconds a file.
fn create(target: &Target, numbers: Range<usize>, per_dir: usize) -> f64 {
    let count = numbers.len();
    let create = || {
        for number in numbers {
            let dir = target.root.join((number / per_dir).to_string());
            if number % per_dir == 0 {
                fs::create_dir(&dir).unwrap();
            }
            // Names in no order are the harder case for a sorted table.
            let name = format!("{:016x}", (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15));
            fs::write(dir.join(name), chunk(number, 100)).unwrap();
        }
        fs::File::open(&target.root).unwrap().sync_all().unwrap();
    };
    seconds(create) * 1e6 / count as f64
}

pub fn files() {
    for (layout, per_dir) in [("a thousand to a directory", 1000), ("all in one directory", MANY)] {
        println!("files, {layout}");
        let names = [
            "µs a file, creating 100,000",
            "µs a file, creating 1,000,000",
            "  growth",
            "peak memory, MiB",
            "cold mount after a crash, s",
            "cold mount, s",
        ];
        report(names, || {
            let mut target = Target::new(Kind::Cascadefs);
            let few = create(&target, 0..FEW, per_dir);
            let rest = create(&target, FEW..MANY, per_dir);
            let many = (few * FEW as f64 + rest * (MANY - FEW) as f64) / MANY as f64;
            let memory = target.peak_memory();
            target.crash();
            let mut mount = || {
                drop_caches();
                let taken = seconds(|| target.mount());
                target.unmount();
                taken
            };
            [few, many, many / few, memory, mount(), mount()]
        });
    }
}
