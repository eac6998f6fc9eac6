//! Upkeep: the jobs that keep the store whole, and the scheduler that gives them their turns.
//!
//! Each job is a type that owns its state and has a `step`, which does a short piece of work on the
//! store. A caller drives the steps, so a mount's thread, the commands and the simulator all run
//! the same code. What a job has to tell goes into a [`Report`], which the caller reads afterwards.

mod inventory;
mod job;
mod membership;
mod mirrors;
mod pacing;
mod pipeline;
mod placement;
mod repair;
mod report;
mod reshape;
mod sample;
mod schedule;
mod scheduler;
mod scrub;

use std::time::Duration;

pub(crate) use job::RETRY;
pub(crate) use membership::Membership;
pub(crate) use report::{Notice, Progress, Report, Task};
pub(crate) use sample::{Coverage, Effort};
pub(crate) use schedule::{EARLIEST_DATE, JUMP, LONGEST_SHELF, Reading, SETTLED};
pub(crate) use scheduler::{Scope, Upkeep};
pub(crate) use scrub::{AuditOutcome, ScrubRecord};

/// What the pool does unasked.
#[derive(Clone, Debug)]
pub(crate) struct Policy {
    pub auto_repair: bool,
    /// Bytes a second that upkeep may read.
    pub max_rate: Option<u64>,
    pub scrub_every: Option<Duration>,
}

impl Default for Policy {
    fn default() -> Policy {
        Policy {
            auto_repair: true,
            max_rate: None,
            scrub_every: Some(Duration::from_secs(30 * 24 * 3600)),
        }
    }
}
