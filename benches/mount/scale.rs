//! Memory under a crowd of readers and writers, and the cost of a million files.

use std::ops::Range;
use std::{fs, thread};

use crate::targets::{Kind, Target, drop_caches, run};
use crate::workloads::{chunk, read_big, write_big};
use crate::{report, seconds};

const STREAMS: usize = 12;
const STREAM_MIB: usize = 128;
const FEW: usize = 100_000;
const MANY: usize = 1_000_000;

pub fn memory() {
    for budget in ["256 MiB", "2 GiB"] {
        println!("memory = \"{budget}\", {STREAMS} streams of {STREAM_MIB} MiB each way");
        let mut target = Target::new(Kind::Cascadefs);
        let config = target.root.with_file_name("cascadefs.toml");
        let settings = format!("memory = \"{budget}\"\n[repair]\nauto = false\n");
        fs::write(&config, fs::read_to_string(&config).unwrap() + &settings).unwrap();
        for stream in 0..STREAMS {
            write_big(&target.root.join(format!("old{stream}")), STREAM_MIB);
        }
        crowd(&mut target, "reading", 0, None);
        crowd(&mut target, "reading and writing", STREAMS, None);
        crowd(&mut target, "the same during a scrub", STREAMS, Some("scrub"));
        target.unmount();
        for disk in &target.disks[..2] {
            fs::remove_dir_all(disk).and_then(|()| fs::create_dir(disk)).unwrap();
        }
        crowd(&mut target, "reading without two disks", 0, None);
        crowd(&mut target, "reading and writing without them", STREAMS, None);
        crowd(&mut target, "the same during their rebuild", STREAMS, Some("rebuild"));
        target.unmount();
    }
}

/// Mounts again, and runs the readers, `writers` and a command together.
fn crowd(target: &mut Target, name: &str, writers: usize, command: Option<&str>) {
    target.chill();
    let (target, mut taken) = (&*target, 0.0);
    thread::scope(|scope| {
        command.inspect(|&command| _ = scope.spawn(move || run(&mut target.cascadefs(&[command]))));
        taken = seconds(|| {
            thread::scope(|scope| {
                let file = |kind: &str, stream| target.root.join(format!("{kind}{stream}"));
                for stream in 0..STREAMS {
                    scope.spawn(move || read_big(&file("old", stream), STREAM_MIB));
                }
                for stream in 0..writers {
                    scope.spawn(move || write_big(&file("new", stream), STREAM_MIB));
                }
            });
        });
    });
    let rate = ((STREAMS + writers) * STREAM_MIB) as f64 / taken;
    println!("  {name:<34} {rate:>5.0} MiB/s, peak {:>4.0} MiB", target.peak_memory());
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
