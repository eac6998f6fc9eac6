//! Six everyday workloads. Data is incompressible, and is checked when read.

use std::fs::{self, File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use nix::unistd::{Uid, setfsuid};

use crate::rig::Rig;
use crate::slow_disk::{Ext4, LoopDevice, SIZE, SlowDisk, create_image, make_btrfs};
use crate::targets::{DISKS, Kind, Target};
use crate::{MIB, RUNS, median, seconds, setting};

pub const BIG_MIB: usize = 1024;
const FILES: usize = 5000;
const BLOCK: usize = 4096;

const NAMES: [&str; 6] = [
    "sequential write with fsync, MiB/s",
    "cold sequential read, MiB/s",
    "cold random 4 KiB reads/s",
    "4 KiB write + fsync/s",
    "small files created/s",
    "small files read cold/s",
];

pub fn chunk(number: usize, len: usize) -> &'static [u8] {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut noise = vec![0; 2 * MIB];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        noise
    });
    &NOISE[number * 61 % MIB..][..len]
}

/// Returns MiB a second.
pub fn write_big(path: &Path, mib: usize) -> f64 {
    let write = || {
        let mut file = File::create(path).unwrap();
        (0..mib).for_each(|number| file.write_all(chunk(number, MIB)).unwrap());
        file.sync_all().unwrap();
    };
    mib as f64 / seconds(write)
}

/// Returns MiB a second.
pub fn read_big(path: &Path, mib: usize) -> f64 {
    let read = || {
        let (mut file, mut buffer) = (File::open(path).unwrap(), vec![0; MIB]);
        for number in 0..mib {
            file.read_exact(&mut buffer).unwrap();
            assert!(buffer == chunk(number, MIB), "wrong data");
        }
    };
    mib as f64 / seconds(read)
}

/// Calls `step` with random blocks of the big file for two seconds. Returns calls a second.
fn at_random(mut step: impl FnMut(usize, usize)) -> f64 {
    let (mut rng, began, mut count) = (fastrand::Rng::with_seed(2), Instant::now(), 0);
    while began.elapsed() < Duration::from_secs(2) && count < BIG_MIB * 32 {
        step(rng.usize(..BIG_MIB), rng.usize(..MIB / BLOCK) * BLOCK);
        count += 1;
    }
    count as f64 / began.elapsed().as_secs_f64()
}

/// Returns blocks a second.
pub fn write_and_sync_blocks(big: &Path) -> f64 {
    let file = OpenOptions::new().write(true).open(big).unwrap();
    at_random(|number, offset| {
        file.write_all_at(chunk(number + 1, BLOCK), (number * MIB + offset) as u64).unwrap();
        file.sync_all().unwrap();
    })
}

fn small_file(root: &Path, number: usize) -> (PathBuf, &'static [u8]) {
    (root.join(format!("tree/{}/{number}", number / 100)), chunk(number, 1 + number * 37 % 16384))
}

/// Writes files of up to 16 KiB, a hundred to a directory, and syncs the last.
pub fn write_tree(root: &Path, files: usize) {
    for number in 0..files {
        let (path, data) = small_file(root, number);
        if number % 100 == 0 {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
        }
        fs::write(path, data).unwrap();
    }
    File::open(small_file(root, files - 1).0).unwrap().sync_all().unwrap();
}

fn read_tree(root: &Path) {
    for (path, data) in (0..FILES).map(|number| small_file(root, number)) {
        assert!(fs::read(path).unwrap() == data, "wrong data");
    }
}

/// Runs `job` as the user that `AS_USER` numbers, by default root.
fn as_user<T: Send>(job: impl FnOnce() -> T + Send) -> T {
    let user = Uid::from_raw(setting("AS_USER", 0) as u32);
    let job = || {
        setfsuid(user);
        job()
    };
    std::thread::scope(|scope| scope.spawn(job).join().unwrap())
}

/// Each workload's rate, and the share of its time that the drives work, by their `busy` seconds.
type Figures = [(f64, f64); 6];

fn measure(target: &mut Target, busy: &dyn Fn() -> f64) -> Figures {
    let (root, big) = (target.root.join("work"), target.root.join("work/big"));
    fs::create_dir(&root).unwrap();
    std::os::unix::fs::chown(&root, Some(setting("AS_USER", 0) as u32), None).unwrap();
    if matches!(target.kind, Kind::Snapshotted | Kind::Synced) {
        crate::snapshots::give_history(target);
    }
    let time = |job: &(dyn Fn() -> f64 + Sync)| {
        let (before, mut rate) = (busy(), 0.0);
        let taken = seconds(|| rate = as_user(job));
        (rate, (busy() - before) / taken / DISKS as f64)
    };
    let write = time(&|| write_big(&big, BIG_MIB));
    target.chill();
    let read = time(&|| read_big(&big, BIG_MIB));
    target.chill();
    let random_reads = time(&|| {
        let file = File::open(&big).unwrap();
        at_random(|number, offset| {
            let mut block = [0; BLOCK];
            file.read_exact_at(&mut block, (number * MIB + offset) as u64).unwrap();
            assert!(block == chunk(number, MIB)[offset..][..BLOCK], "wrong data");
        })
    });
    let syncs = time(&|| write_and_sync_blocks(&big));
    let creates = time(&|| FILES as f64 / seconds(|| write_tree(&root, FILES)));
    target.chill();
    let small_reads = time(&|| FILES as f64 / seconds(|| read_tree(&root)));
    target.unmount();
    [write, read, random_reads, syncs, creates, small_reads]
}

fn measure_on_fast_disks(kind: Kind) -> Figures {
    on_fast_disks(kind, |target| {
        target.mount();
        measure(target, &|| 0.0)
    })
}

/// Gives `job` an unmounted target on six loop devices with direct I/O, as fast as the device under
/// `TMPDIR`.
pub fn on_fast_disks<T>(kind: Kind, job: impl FnOnce(&mut Target) -> T) -> T {
    let attach = |_| {
        let image = tempfile::NamedTempFile::new().unwrap();
        create_image(image.path(), SIZE);
        LoopDevice::attach(image.path())
    };
    let devices: Vec<_> = (0..DISKS).map(attach).collect();
    if kind == Kind::Btrfs {
        make_btrfs(devices.iter());
        return job(&mut Target::unmounted(kind, |_, disk| devices[disk].path.clone()));
    }
    let mounts: Vec<_> = devices.iter().map(Ext4::make).collect();
    job(&mut Target::unmounted(kind, |_, disk| mounts[disk].0.path().join("pool")))
}

/// The peers that `PEERS` names, by default both, and then cascadefs.
fn kinds() -> Vec<Kind> {
    let wanted = std::env::var("PEERS").unwrap_or("btrfs mergerfs".into());
    let mut kinds = vec![Kind::Btrfs, Kind::Mergerfs];
    kinds.retain(|kind| wanted.contains(&format!("{kind:?}").to_lowercase()));
    kinds.push(Kind::Cascadefs);
    kinds
}

pub fn compare() {
    table(&kinds(), measure_on_fast_disks);
}

/// Beside another build of cascadefs.
pub fn compare_with_baseline() {
    table(&[Kind::Baseline, Kind::Cascadefs], measure_on_fast_disks);
}

/// With a thousand snapshots, beside none.
pub fn compare_with_snapshots() {
    table(&[Kind::Synced, Kind::Snapshotted], measure_on_fast_disks);
}

/// The same on disks that work apart from one another, and as slowly as spinning ones.
pub fn compare_on_slow_disks() {
    table(&kinds(), |kind| {
        let Rig { target, disks } = &mut Rig::new(kind);
        measure(target, &|| disks.iter().map(SlowDisk::busy).sum())
    });
}

/// The last of `kinds` is compared with each of the others.
fn table(kinds: &[Kind], measure: impl Fn(Kind) -> Figures) {
    let run = |_| kinds.iter().map(|&kind| measure(kind)).collect::<Vec<_>>();
    let (runs, ours): (Vec<_>, _) = ((0..RUNS).map(run).collect(), kinds.len() - 1);
    let heads: String = kinds.iter().map(|kind| format!("{:>16}", format!("{kind:?}"))).collect();
    println!("{:<36}{heads}   ratios", "rate (drives busy)");
    for (at, name) in NAMES.iter().enumerate() {
        print!("{name:<36}");
        for kind in 0..kinds.len() {
            let (rates, shares): (Vec<_>, Vec<_>) = runs.iter().map(|run| run[kind][at]).unzip();
            let busy = Some(100.0 * median(shares)).filter(|share| *share > 0.0);
            let busy = busy.map_or(String::new(), |share| format!(" ({share:.0}%)"));
            print!("{:>16}", format!("{:.0}{busy}", median(rates)));
        }
        for peer in 0..ours {
            let ratios: Vec<f64> =
                runs.iter().map(|run| run[ours][at].0 / run[peer][at].0).collect();
            print!("   {:.2} {ratios:.2?}", median(ratios.clone()));
        }
        println!();
    }
}
