//! A deterministic simulator: the whole pool on drives in memory, under faults drawn from a seed.
//!
//! `docs/testing.md` says how to run it, what it injects and what it checks.

mod audit;
mod background;
mod clock;
mod compaction;
mod drills;
mod drive;
mod encryption;
mod growth;
mod host;
mod import;
mod large_pools;
mod layout;
mod metadata;
mod migration;
mod mishaps;
mod mixed_disks;
mod model;
mod operator;
mod run;
mod safeguards;
mod snapshot_stories;
mod snapshots;
mod stories;
mod surroundings;
mod timed_stories;
mod timing;
mod workload;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::time::Clock;
use run::{Counts, Plan, Run};

/// An error says which promise was broken.
type Verdict<T = ()> = Result<T, String>;

const CUTS_PER_SEED: u64 = 10;

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}")))
}

/// `SIM_SEEDS` seeds from `SIM_FIRST` on. Naming only the first runs it alone.
fn seeds(by_default: u64) -> std::ops::Range<u64> {
    let first = setting("SIM_FIRST");
    let count = setting("SIM_SEEDS").unwrap_or(if first.is_some() { 1 } else { by_default });
    first.unwrap_or(0)..first.unwrap_or(0) + count
}

fn play(seed: u64, plan: Plan) -> (Run, Verdict) {
    let mut run = Run::new(seed);
    let verdict = catch_unwind(AssertUnwindSafe(|| run.play(plan)));
    (run, verdict.unwrap_or_else(|_| Err("a panic".into())))
}

/// Runs `story` for each seed, and fails at the end if any did.
fn for_seeds(test: &str, by_default: u64, story: impl Fn(u64, &mut Counts) -> Verdict) {
    if setting("SIM_LOG").is_some() {
        let _ = env_logger::builder().is_test(true).parse_filters("cascadefs=debug").try_init();
    }
    let (mut counts, mut failed) = (Counts::default(), Vec::new());
    for seed in seeds(by_default) {
        counts.add("seeds", 1);
        if let Err(why) = story(seed, &mut counts) {
            println!("seed {seed}: {why}");
            failed.push(seed);
        }
    }
    println!("{:?}", counts.0);
    assert!(
        failed.is_empty(),
        "{} of {} seeds failed. Replay the first with:\n  \
         SIM_FIRST={} SIM_LOG=1 cargo test --lib sim::{test} -- --nocapture",
        failed.len(),
        counts.of("seeds"),
        failed[0],
    );
}

#[test]
fn nothing_acknowledged_is_lost() {
    for_seeds("nothing_acknowledged_is_lost", 300, |seed, counts| {
        let (run, verdict) = play(seed, Plan::Cuts(CUTS_PER_SEED));
        run.counts.0.iter().for_each(|(what, count)| counts.add(what, *count));
        counts.add("encrypted messages", crate::crypto::ledger::count().unwrap_or(0) as u64);
        counts.add("simulated minutes", run.host.clock.now().0.as_secs() / 60);
        verdict
    });
}

#[test]
fn a_cut_at_any_io_is_survived() {
    for_seeds("a_cut_at_any_io_is_survived", 4, |seed, counts| {
        let short = |stop_at| Plan::Short { steps: 24, stop_at };
        for stop_at in 0.. {
            let (run, verdict) = play(seed, short(Some(stop_at)));
            verdict.map_err(|why| format!("with a cut at change {stop_at}: {why}"))?;
            if !run.host.world().has_stopped {
                break;
            }
            counts.add("power cuts", 1);
        }
        Ok(())
    });
}

#[test]
fn a_seed_always_gives_the_same_io() {
    let trace = |seed| play(seed, Plan::Cuts(CUTS_PER_SEED)).0.host.world().trace;
    for_seeds("a_seed_always_gives_the_same_io", 20, |seed, _| {
        let (first, again, other) = (trace(seed), trace(seed), trace(!seed));
        (first == again && first != other).then_some(()).ok_or("the traces disagree".into())
    });
}
