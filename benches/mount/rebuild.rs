//! Reading with disks gone, and rebuilding one.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::floor::write_shards;
use crate::targets::{Kind, Target, drop_caches, run};
use crate::workloads::{read_big, write_big, write_tree};
use crate::{report, seconds};

const POOL_MIB: usize = 2048;
/// As many bytes as `POOL_MIB`, at their mean size of 8 KiB.
const SMALL_FILES: usize = POOL_MIB * 128;

fn empty(disk: &Path) {
    fs::remove_dir_all(disk).and_then(|()| fs::create_dir(disk)).unwrap();
}

/// The seconds that a rebuild of the first disk takes, from cold.
pub fn rebuild(target: &Target) -> f64 {
    empty(&target.disks[0]);
    drop_caches();
    // The program itself is not part of the race.
    run(&mut target.cascadefs(&["--version"]));
    seconds(|| drop(run(&mut target.cascadefs(&["rebuild"]))))
}

/// The seconds that `cat` takes to read `what` of the given disks, from cold.
pub fn cat(disks: &[impl AsRef<Path>], what: &str) -> f64 {
    let mut find = Command::new("find");
    find.args(disks.iter().map(|disk| disk.as_ref().join(what)));
    find.args(["-type", "f", "-exec", "cat", "{}", "+"]).stdout(Stdio::null());
    drop_caches();
    run(Command::new("find").arg("--version"));
    run(Command::new("cat").arg("--version"));
    seconds(|| drop(run(&mut find)))
}

/// The seconds that it takes to copy one disk's metadata to another durably, from cold.
fn copy_metadata(target: &Target) -> f64 {
    let (from, to) = (target.disks[1].join("mirror"), target.root.join("copy"));
    drop_caches();
    let copy = || fs::copy(from, &to).and_then(|_| fs::File::open(&to)?.sync_all()).unwrap();
    let taken = seconds(copy);
    fs::remove_file(to).unwrap();
    taken
}

pub fn compare() {
    let (mut large, mut small) = (Target::new(Kind::Cascadefs), Target::new(Kind::Cascadefs));
    let big = large.root.join("big");
    write_big(&big, POOL_MIB);
    write_tree(&small.root, SMALL_FILES);
    small.unmount();

    report(
        ["cold read, healthy, MiB/s", "cold read, two disks gone, MiB/s", "  over healthy"],
        || {
            large.chill();
            let healthy = read_big(&big, POOL_MIB);
            large.unmount();
            let aside: Vec<_> = large.disks[..2]
                .iter()
                .map(|disk| (disk.clone(), disk.with_extension("away")))
                .collect();
            aside.iter().for_each(|(disk, away)| fs::rename(disk, away).unwrap());
            large.chill();
            let degraded = read_big(&big, POOL_MIB);
            large.unmount();
            aside.iter().for_each(|(disk, away)| fs::rename(away, disk).unwrap());
            run(&mut large.cascadefs(&["rebuild"]));
            [healthy, degraded, degraded / healthy]
        },
    );

    let names = [
        "cat of four disks, s",
        "rebuild of one disk, s",
        "  over cat",
        "  over a bare write of as many shards",
        "rebuild of one disk of small files, s",
        "copy of their metadata, s",
        "  rebuild less that copy, over that of large files",
    ];
    report(names, || {
        let (cat, of_large) = (cat(&large.disks[1..5], "packs"), rebuild(&large));
        let (of_small, metadata) = (rebuild(&small), copy_metadata(&small));
        let (write, less_metadata) = (write_shards(POOL_MIB / 4), of_small - metadata);
        [
            cat,
            of_large,
            of_large / cat,
            of_large / write,
            of_small,
            metadata,
            less_metadata / of_large,
        ]
    });
    drop(small);

    // Enough that the rebuild outlasts the programs.
    large.mount();
    write_big(&large.root.join("ballast"), 6 * POOL_MIB);
    report(
        ["cold read during a rebuild, over without", "write during a rebuild, over without"],
        || {
            let programs = |target: &Target| {
                let rates = [
                    read_big(&big, POOL_MIB / 2),
                    write_big(&target.root.join("new"), POOL_MIB / 2),
                ];
                fs::remove_file(target.root.join("new")).unwrap();
                rates
            };
            large.chill();
            let alone = programs(&large);
            large.unmount();
            empty(&large.disks[0]);
            drop_caches();
            large.mount();
            let mut rebuild = large
                .cascadefs(&["rebuild"])
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .unwrap();
            let crowded = programs(&large);
            assert!(
                rebuild.try_wait().unwrap().is_none(),
                "the rebuild ended before the programs did"
            );
            assert!(rebuild.wait().unwrap().success());
            [crowded[0] / alone[0], crowded[1] / alone[1]]
        },
    );
    large.unmount();
}
