//! Checks that routine work costs no more on a pool with ten times the packs and files.
//!
//! Both pools have packs of a few KiB, on disks in memory that count their calls. Each task starts on
//! its own copy of the pool, just opened, and all its work runs on one thread. So the counts
//! are the same in every run, and that thread's CPU time is the task's.

mod host;

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use rustix::time::{ClockId, clock_gettime};

use super::clock::SimClock;
use super::setting;
use crate::code::{Choice, Mode};
use crate::disk::BLOCK;
use crate::fs::{Fs, Ino, Kind, NewInode, Settings};
use crate::pool::{Env, Tuning};
use crate::service::{Access, Health, Layout, Opening, Policy, Scope, Service};
use host::{CountingHost, Counts};

const NEW_FILE_BYTES: u64 = 4 * BLOCK as u64;
const FILES_PER_FOLDER: u64 = 1000;
/// The smaller pool of the quick run. It fills one folder of shards, since a step may list as much,
/// and its newest folder is as full as that of the larger pool.
const QUICK: Size = Size { disks: 3, packs: 4551, files: 6000 };
/// What a task may cost beyond half as much again. One more level in a tree doubles the cost of a
/// task that reads next to nothing, and a scan reads up to 96 pages ahead if its table goes on.
const SLACK: Cost = Cost { ios: 16, bytes: 96 * BLOCK as u64, cpu: Duration::ZERO };

/// The steps of a job that are compared. The small pool's listing has only so many.
const STEPS: u64 = 50;
const LISTINGS: u64 = 3;

type Task = fn(&Pool) -> Cost;

const TASKS: [(&str, Task); 15] = [
    ("mount", |pool| mount(&pool.closed)),
    ("mount after a crash", |pool| mount(&pool.crashed)),
    ("commit", commit),
    ("unmount", unmount),
    ("status, unmounted", |pool| unmounted_status(&pool.closed)),
    ("status, unmounted after a crash", |pool| unmounted_status(&pool.crashed)),
    ("status, healthy", |pool| status(pool.closed.copy(), Health::Healthy)),
    ("status, degraded", degraded_status),
    ("status, damaged", damaged_status),
    ("step of inventory", inventory),
    ("step of repair", repair),
    ("step of scrub", scrub),
    ("step of reshape", reshape),
    ("step of the cleaner", cleaner),
    ("catch-up after one change", catch_up),
];

#[derive(Clone, Copy)]
struct Size {
    disks: usize,
    packs: u64,
    files: u64,
}

#[derive(Clone, Copy, Default)]
struct Cost {
    ios: u64,
    bytes: u64,
    cpu: Duration,
}

impl Cost {
    fn plus(self, other: Cost) -> Cost {
        Cost {
            ios: self.ios + other.ios,
            bytes: self.bytes + other.bytes,
            cpu: self.cpu + other.cpu,
        }
    }

    fn max(self, other: Cost) -> Cost {
        let (ios, bytes) = (self.ios.max(other.ios), self.bytes.max(other.bytes));
        Cost { ios, bytes, cpu: self.cpu.max(other.cpu) }
    }

    fn has_outgrown(self, small: Cost) -> bool {
        self.ios > small.ios * 3 / 2 + SLACK.ios || self.bytes > small.bytes * 3 / 2 + SLACK.bytes
    }
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap()
}

fn measure<T>(host: &CountingHost, job: impl FnOnce() -> T) -> (T, Cost) {
    let (before, began) = (host.counts(), cpu_time());
    let outcome = job();
    let (cpu, after) = (cpu_time() - began, host.counts());
    (outcome, Cost { ios: after.ios - before.ios, bytes: after.bytes - before.bytes, cpu })
}

/// Six disks survive two losses, and three survive one.
fn data_shards(host: &CountingHost) -> usize {
    host.disks() * 2 / 3
}

fn pack_bytes(host: &CountingHost) -> usize {
    data_shards(host) * BLOCK
}

/// With d = k a shard is one cell, which allows the smallest packs.
fn layout(host: &CountingHost, k: usize) -> Layout {
    let code = Choice { n: None, k: Some(k), d: Some(k), mode: Some(Mode::Number(k)), min_n: None };
    Layout { disks: host.paths(), code }
}

fn open(host: &CountingHost, access: Access) -> Arc<Service> {
    let tuning =
        Tuning { pack_bytes: pack_bytes(host), compression: 0, ..Tuning::default() }.inline();
    let env = Env::new(Arc::new(host.clone()), Arc::new(SimClock::default()), tuning);
    let opening = Opening { access, ..Opening::or_creating() };
    Service::open_on(env, &layout(host, data_shards(host)), Policy::default(), opening).unwrap()
}

fn create(fs: &Fs, folder: Ino, name: &str, kind: Kind) -> Ino {
    let new = NewInode { kind, mode: 0o755, umask: 0, uid: 0, gid: 0, device: 0, target: &[] };
    fs.create(folder, Some(name.as_bytes()), new).unwrap().0
}

/// The data is zeros, which are encoded like any other bytes, and take the host no memory.
fn write_file(fs: &Fs, folder: Ino, name: &str, len: u64) -> Ino {
    let file = create(fs, folder, name, Kind::File);
    fs.write(file, 0, &vec![0; len as usize]).unwrap();
    file
}

fn chmod(fs: &Fs, file: Ino, mode: u16) {
    fs.set(file, Settings { mode: Some(mode), ..Settings::default() }).unwrap();
}

/// Does all the upkeep that is due.
fn settle(service: &Service) {
    while service.step(Scope::Everything).unwrap() {}
    service.fs().sync().unwrap();
}

struct Pool {
    closed: CountingHost,
    /// The same pool after a few more commits and a kill.
    crashed: CountingHost,
    /// Some files that were made together, halfway through.
    files: Vec<Ino>,
}

impl Pool {
    fn fill(size: Size) -> Pool {
        let (host, mut files, mut folder) = (CountingHost::new(size.disks), Vec::new(), Ino::ROOT);
        let service = open(&host, Access::Write);
        let fs = service.fs();
        let end_of = |number: u64| size.packs * pack_bytes(&host) as u64 * number / size.files;
        for number in 0..size.files {
            if number % FILES_PER_FOLDER == 0 {
                fs.sync().unwrap();
                folder = create(&fs, Ino::ROOT, &number.to_string(), Kind::Directory);
            }
            let name = format!("{:08x}", (number as u32).wrapping_mul(0x9e37_79b9));
            files.push(write_file(&fs, folder, &name, end_of(number + 1) - end_of(number)));
        }
        // Random changes scatter the pages and the free room between them, as years of use would.
        let mut rng = Rng::with_seed(1);
        for round in 0..size.files / 50 {
            chmod(&fs, files[rng.usize(..files.len())], 0o644);
            if round % FILES_PER_FOLDER == 0 {
                fs.sync().unwrap();
            }
        }
        settle(&service);
        service.close().unwrap();

        let files: Vec<_> = files[files.len() / 2..].iter().copied().take(16).collect();
        let running = host.copy();
        let service = open(&running, Access::Write);
        for (number, &file) in files.iter().enumerate() {
            change(&service.fs(), file, number);
        }
        Pool { closed: host, crashed: running.copy(), files }
    }

    /// Opens a copy, and does the upkeep that follows a mount.
    fn at_rest(&self) -> (CountingHost, Arc<Service>) {
        let host = self.closed.copy();
        let service = open(&host, Access::Write);
        settle(&service);
        (host, service)
    }
}

/// Changes an old file, writes a new one, and commits.
fn change(fs: &Fs, old: Ino, number: usize) {
    chmod(fs, old, 0o600);
    write_file(fs, Ino::ROOT, &format!("new{number}"), NEW_FILE_BYTES);
    fs.sync().unwrap();
}

fn mount(host: &CountingHost) -> Cost {
    let host = host.copy();
    let (service, cost) = measure(&host, || open(&host, Access::Write));
    assert_eq!(service.read_only(), None);
    cost
}

fn commit(pool: &Pool) -> Cost {
    let host = pool.closed.copy();
    let service = open(&host, Access::Write);
    measure(&host, || change(&service.fs(), pool.files[0], 0)).1
}

/// It includes a checkpoint.
fn unmount(pool: &Pool) -> Cost {
    let host = pool.closed.copy();
    let service = open(&host, Access::Write);
    change(&service.fs(), pool.files[0], 0);
    measure(&host, || service.close().unwrap()).1
}

fn unmounted_status(host: &CountingHost) -> Cost {
    let host = host.copy();
    measure(&host, || open(&host, Access::ReadOnly).status(None).unwrap()).1
}

fn status(host: CountingHost, health: Health) -> Cost {
    let service = open(&host, Access::Write);
    let (status, cost) = measure(&host, || service.status(None).unwrap());
    assert_eq!(status.health, health);
    cost
}

fn degraded_status(pool: &Pool) -> Cost {
    let host = pool.closed.copy();
    host.unplug(0);
    status(host, Health::Degraded)
}

/// The loss has been found and recorded by an earlier mount, so that nothing is cached.
fn damaged_status(pool: &Pool) -> Cost {
    let host = pool.closed.copy();
    (data_shards(&host) - 1..host.disks()).for_each(|disk| host.lose_shards(disk, 2));
    let service = open(&host, Access::Write);
    service.upkeep().restart();
    settle(&service);
    service.close().unwrap();
    status(host, Health::Damaged)
}

/// The most that any of a job's first steps costs. The job's steps are those that raise `sign`.
fn costliest_step(
    host: &CountingHost,
    service: &Service,
    (scope, wanted): (Scope, u64),
    sign: fn(Counts) -> u64,
) -> Cost {
    let (mut most, mut steps) = (Cost::default(), 0);
    while steps < wanted {
        let before = sign(host.counts());
        let (worked, cost) = measure(host, || service.step(scope).unwrap());
        if sign(host.counts()) > before {
            (most, steps) = (most.max(cost), steps + 1);
        }
        if !worked {
            break;
        }
    }
    assert!(steps > 0, "the job never ran");
    most
}

fn inventory(pool: &Pool) -> Cost {
    let host = pool.closed.copy();
    let service = open(&host, Access::Write);
    service.upkeep().restart();
    costliest_step(&host, &service, (Scope::Rebuild, LISTINGS), |counts| counts.shard_listings)
}

fn repair(pool: &Pool) -> Cost {
    let host = pool.closed.copy();
    host.lose_shards(0, usize::MAX);
    let service = open(&host, Access::Write);
    service.upkeep().restart();
    costliest_step(&host, &service, (Scope::Rebuild, STEPS), |counts| counts.shard_writes)
}

fn scrub(pool: &Pool) -> Cost {
    let (host, service) = pool.at_rest();
    service.upkeep().begin_scrub().unwrap();
    costliest_step(&host, &service, (Scope::Scrub, STEPS), |counts| counts.ios)
}

fn reshape(pool: &Pool) -> Cost {
    let (host, service) = pool.at_rest();
    service.begin_reshape(&layout(&host, data_shards(&host) - 1)).unwrap();
    costliest_step(&host, &service, (Scope::Reshape, STEPS), |counts| counts.ios)
}

fn cleaner(pool: &Pool) -> Cost {
    let (host, service) = pool.at_rest();
    let fs = service.fs();
    let write =
        |number| write_file(&fs, Ino::ROOT, &format!("new{number}"), pack_bytes(&host) as u64);
    let files: Vec<_> = (0..64).map(write).collect();
    fs.sync().unwrap();
    for file in files {
        fs.set(file, Settings { size: Some(pack_bytes(&host) as u64 / 4), ..Settings::default() })
            .unwrap();
    }
    fs.sync().unwrap();
    costliest_step(&host, &service, (Scope::Everything, STEPS), |counts| counts.shard_writes)
}

/// All the work from the return of a disk until the pool is healthy.
fn catch_up(pool: &Pool) -> Cost {
    let (host, service) = pool.at_rest();
    let is_healthy = || service.status(None).unwrap().health == Health::Healthy;
    host.unplug(0);
    service.watch_now();
    chmod(&service.fs(), pool.files[0], 0o600);
    service.fs().sync().unwrap();
    assert!(!is_healthy(), "the disk was not missed");
    host.plug_in(0);
    let (mut total, mut was_idle) = (measure(&host, || service.watch_now()).1, false);
    while !is_healthy() {
        let (worked, cost) = measure(&host, || service.step(Scope::Rebuild).unwrap());
        total = total.plus(cost);
        assert!(worked || !was_idle, "the disk never caught up");
        if !worked {
            total = total.plus(measure(&host, || service.fs().sync().unwrap()).1);
        }
        was_idle = !worked;
    }
    total
}

fn fill(size: Size) -> Pool {
    let began = cpu_time();
    let pool = Pool::fill(size);
    let seconds = (cpu_time() - began).as_secs_f64();
    println!("{} packs and {} files took {seconds:.1} s to write", size.packs, size.files);
    pool
}

/// The task's cost on each pool, from the run that took the least CPU time. The pools take turns,
/// so that other work on the machine slows both alike.
fn costs(task: Task, pools: &[Pool; 2], runs: usize) -> [Cost; 2] {
    // A new thread allocates from a heap that filling the pools has not fragmented.
    let run = |pool| thread::scope(|scope| scope.spawn(|| task(pool)).join().unwrap());
    let runs: Vec<_> = (0..runs).map(|_| pools.each_ref().map(run)).collect();
    [0, 1].map(|at| runs.iter().map(|costs| costs[at]).min_by_key(|cost| cost.cpu).unwrap())
}

fn print_row(name: &str, [small, large]: [Cost; 2]) {
    let columns = |cost: Cost| [cost.ios, cost.bytes / 1024, cost.cpu.as_micros() as u64];
    print!("{name:<32}");
    for (small, large) in columns(small).into_iter().zip(columns(large)) {
        print!("{small:>10}{large:>9}{:>6.2}×", large.max(1) as f64 / small.max(1) as f64);
    }
    println!();
}

#[test]
fn ten_times_the_pool_costs_at_most_half_as_much_again() {
    let (size, runs) = match setting("GROWTH_PACKS") {
        Some(packs) => {
            (Size { disks: 6, packs, files: setting("GROWTH_FILES").unwrap_or(25 * packs) }, 3)
        }
        None => (QUICK, 1),
    };
    let pools = [size, Size { packs: 10 * size.packs, files: 10 * size.files, ..size }].map(fill);
    println!("{:<32}{:>26}{:>26}{:>26}", "", "I/Os", "KiB", "CPU, µs");
    let mut grown = Vec::new();
    for (name, task) in TASKS {
        let [small, large] = costs(task, &pools, runs);
        print_row(name, [small, large]);
        // At full size only I/Os are judged, and not those of an unmount: it merges for two seconds,
        // and this clock stands still.
        let is_judged = size.packs == QUICK.packs || name != "unmount";
        let large = if size.packs == QUICK.packs { large } else { Cost { bytes: 0, ..large } };
        grown.extend((is_judged && large.has_outgrown(small)).then_some(name));
    }
    assert!(grown.is_empty(), "the I/O of these grows with the pool: {grown:?}");
}
