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
mod pause;
mod pipeline;
mod placement;
mod repair;
mod report;
mod reshape;
mod reshape_planner;
mod sample;
mod schedule;
mod scheduler;
mod scrub;

use std::path::PathBuf;
use std::time::Duration;

use crate::pool::Domain;

pub(crate) use job::RETRY;
pub(crate) use membership::Membership;
pub(crate) use pause::Pause;
pub(crate) use report::{Notice, Progress, Report, Task};
pub(crate) use reshape_planner::bytes_to_improve;
pub(crate) use sample::{Coverage, Effort};
pub(crate) use schedule::{EARLIEST_DATE, JUMP, LONGEST_SHELF, Reading, SETTLED};
pub(crate) use scheduler::{Scope, Upkeep};
pub(crate) use scrub::{AuditOutcome, ScrubRecord};

/// What the pool does unasked, and what it is told of its surroundings. It records none of this.
#[derive(Clone, Debug)]
pub(crate) struct Policy {
    pub auto_repair: bool,
    /// Bytes a second that upkeep may read.
    pub max_rate: Option<u64>,
    pub scrub_every: Option<Duration>,
    pub spare_after: SpareAfter,
    pub domains: Vec<Domain>,
    /// A directory on a fast disk, for a copy of the metadata.
    pub cache: Option<PathBuf>,
}

/// When a disk that stays lost is rebuilt onto the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SpareAfter {
    /// After an hour, unless the pool is from before that was possible, or is to repair nothing unasked.
    Default,
    Never,
    Time(Duration),
}

impl Default for Policy {
    fn default() -> Policy {
        Policy {
            auto_repair: true,
            max_rate: None,
            scrub_every: Some(Duration::from_secs(30 * 24 * 3600)),
            spare_after: SpareAfter::Default,
            domains: Vec::new(),
            cache: None,
        }
    }
}
