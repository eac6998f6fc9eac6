//! The mount beside btrfs RAID 6 and mergerfs. Needs root, `btrfs-progs` and `mergerfs`.
//!
//!     cargo bench --bench mount [-- PART...]
//!
//! The parts are `workloads`, `rebuild`, `floor`, `spinning`, `files`, `swap`, `parallel`, `memory`,
//! `scale`, `copy`, `snapshots`, `history`, `compression`, `encryption` and `baseline`; the default is the
//! first two. The disks lie under `TMPDIR`.
//!
//! `age`, `tree`, `fsync`, `catchup`, `upkeep`, `overwrite`, `spare` and `cache` measure aged and full pools on
//! emulated drives. `docs/testing.md` describes them and their settings.

mod aged;
mod cache;
mod catchup;
mod copy;
mod drive;
mod files;
mod floor;
mod frames;
mod fsync;
mod interrupt;
mod overlay;
mod overwrite;
mod parallel;
mod rebuild;
mod rig;
mod scale;
mod slow_disk;
mod snapshots;
mod spare;
mod swap;
mod targets;
mod tree;
mod upkeep;
mod workloads;

use std::process::ExitCode;

const MIB: usize = 1 << 20;
/// Each figure is the median of this many runs.
const RUNS: usize = 3;

const PARTS: [(&str, fn()); 23] = [
    ("workloads", workloads::compare),
    ("rebuild", rebuild::compare),
    ("floor", floor::measure),
    ("spinning", workloads::compare_on_slow_disks),
    ("files", files::compare),
    ("swap", swap::compare),
    ("spare", spare::measure),
    ("cache", cache::compare),
    ("parallel", parallel::measure),
    ("memory", scale::memory),
    ("scale", scale::files),
    ("copy", copy::measure),
    ("snapshots", snapshots::measure),
    ("history", snapshots::compare_with_none),
    ("compression", frames::compression),
    ("encryption", frames::encryption),
    ("baseline", workloads::compare_with_baseline),
    ("age", aged::build_all),
    ("tree", tree::compare),
    ("fsync", fsync::measure),
    ("catchup", catchup::measure),
    ("upkeep", upkeep::measure),
    ("overwrite", overwrite::measure),
];

fn main() -> ExitCode {
    let mut wanted: Vec<String> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    if wanted.is_empty() {
        wanted = vec!["workloads".into(), "rebuild".into()];
    }
    if let Some(unknown) = wanted.iter().find(|name| PARTS.iter().all(|(part, _)| part != name)) {
        eprintln!("no part is named {unknown}; there are {:?}", PARTS.map(|(name, _)| name));
        return ExitCode::from(2);
    }
    if !rustix::process::geteuid().is_root() {
        eprintln!("this benchmark drops the kernel's caches, so it needs root");
        return ExitCode::FAILURE;
    }
    interrupt::catch();
    for (name, run) in PARTS.iter().filter(|(name, _)| wanted.iter().any(|want| want == name)) {
        println!("\n{name}");
        run();
    }
    ExitCode::SUCCESS
}

/// The number in the environment variable `name`.
fn setting(name: &str, by_default: usize) -> usize {
    let parse = |text: String| text.parse().unwrap_or_else(|_| panic!("{name} must be a number"));
    std::env::var(name).map_or(by_default, parse)
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Takes `run` [`RUNS`] times, and prints the median of each of its figures.
fn report<const N: usize>(names: [&str; N], mut run: impl FnMut() -> [f64; N]) {
    let runs: Vec<[f64; N]> = (0..setting("RUNS", RUNS)).map(|_| run()).collect();
    for (at, name) in names.iter().enumerate() {
        let all: Vec<String> = runs.iter().map(|run| format!("{:.2}", run[at])).collect();
        println!(
            "{name:<58} {:>9.2}   ({})",
            median(runs.iter().map(|run| run[at])),
            all.join(", ")
        );
    }
}

/// How many seconds `job` takes.
fn seconds(job: impl FnOnce()) -> f64 {
    let began = std::time::Instant::now();
    job();
    interrupt::check();
    began.elapsed().as_secs_f64()
}
