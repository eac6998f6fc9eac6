//! What the jobs tell of their work.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::store::Segment;

const MOST_PROBLEMS: usize = 20;

#[derive(Clone, Default)]
pub(crate) struct Report {
    pub tally: Tally,
    /// What the passes under way could not do, in words.
    pub problems: BTreeSet<String>,
    pub(super) notices: Vec<Notice>,
}

/// Something that the caller of a step has to act on.
#[derive(Clone, Copy)]
pub(crate) enum Notice {
    /// A scrub has begun, or gone on after a restart.
    ScrubBegan,
    /// A scrub has ended, and found damage in so many places, if it found any.
    ScrubEnded(Option<u64>),
    /// A pass of repair has ended, and regenerated so many bytes.
    Repaired(u64),
    /// A reshape has ended, and the disks that it removed need no more watching.
    ReshapeEnded,
    /// Repair cannot save what is left of this segment until its references have been adopted.
    NeedsAdoption(Segment),
}

impl Report {
    pub(super) fn note_problem(&mut self, problem: String) {
        if self.problems.len() < MOST_PROBLEMS && !self.problems.contains(&problem) {
            log::error!("{problem}");
            self.problems.insert(problem);
        }
    }
}

/// A kind of long work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Task {
    Rebuild,
    Scrub,
    Reshape,
}

/// How far a task has come.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub task: Task,
    pub done_bytes: u64,
    pub total_bytes: u64,
}

/// Totals since the pool was opened.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub repair_read: u64,
    pub repair_written: u64,
    pub reed_solomon_read: u64,
    pub shards_rebuilt: u64,
    pub checked: u64,
    /// Read to clean or to reshape.
    pub moved: u64,
    pub bad_shards: u64,
    /// Labels, superblocks, pages and rows.
    pub bad_others: u64,
    pub healed_others: u64,
}

impl Tally {
    pub(crate) fn since(self, before: Tally) -> Tally {
        Tally {
            repair_read: self.repair_read - before.repair_read,
            repair_written: self.repair_written - before.repair_written,
            reed_solomon_read: self.reed_solomon_read - before.reed_solomon_read,
            shards_rebuilt: self.shards_rebuilt - before.shards_rebuilt,
            checked: self.checked - before.checked,
            moved: self.moved - before.moved,
            bad_shards: self.bad_shards - before.bad_shards,
            bad_others: self.bad_others - before.bad_others,
            healed_others: self.healed_others - before.healed_others,
        }
    }

    pub(super) fn read(self) -> u64 {
        self.repair_read + self.checked + self.moved
    }
}
