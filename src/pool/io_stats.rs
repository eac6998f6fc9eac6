//! Counts reads, writes and syncs, with their bytes and how long they took.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The upper ends of a histogram's buckets. One more bucket has the rest.
pub(crate) const LATENCY_BOUNDS: [Duration; 10] = {
    let (mut bounds, mut at) = ([Duration::ZERO; 10], 0);
    while at < bounds.len() {
        bounds[at] = Duration::from_micros(250 << (2 * at));
        at += 1;
    }
    bounds
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IoKind {
    Read,
    Write,
    Sync,
}

/// The calls of one kind that have ended.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Calls {
    pub bytes: u64,
    pub time: Duration,
    pub by_latency: [u64; LATENCY_BOUNDS.len() + 1],
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct IoStats {
    pub reads: Calls,
    pub writes: Calls,
    pub syncs: Calls,
    /// What is waiting or under way now.
    pub queue: u64,
}

impl Calls {
    pub(crate) fn count(&self) -> u64 {
        self.by_latency.iter().sum()
    }
}

impl IoStats {
    pub(crate) fn note(&mut self, kind: IoKind, bytes: usize, took: Duration) {
        let calls = match kind {
            IoKind::Read => &mut self.reads,
            IoKind::Write => &mut self.writes,
            IoKind::Sync => &mut self.syncs,
        };
        (calls.bytes, calls.time) = (calls.bytes + bytes as u64, calls.time + took);
        calls.by_latency[LATENCY_BOUNDS.partition_point(|bound| *bound < took)] += 1;
    }
}
