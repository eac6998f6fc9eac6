//! Keeps packs small enough for the disks to take them in a moment.
//!
//! A commit waits for the packs that are being sealed. So on a slow link, packs stay small however
//! much memory there is, and there small packs cost a rebuild nothing.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Pack, Packs};
use crate::pool::with_same_shards;

/// A write is to be durable within five seconds, of which three may pass before its commit begins.
/// The commit may then have to wait for two packs.
const LONGEST_SEALING: Duration = Duration::from_secs(1);
/// About what zstd gets through in that time at level 1. Its time grows roughly as the level does.
const COMPRESSED_IN_TIME: usize = 256 << 20;
/// The best of this many counts, since a disk that had to spin up is not slow.
const SAMPLES: usize = 4;

/// For the last few large packs, the data that would have been sealed in [`LONGEST_SEALING`].
pub(super) type Pace = VecDeque<usize>;

impl Packs {
    /// Notes the time that it took the slowest disk to write its shard of `pack`, not
    /// counting the wait for its turn.
    pub(crate) fn note_sealing(&self, pack: &Pack, took: Duration) {
        let len = with_same_shards(pack.len, pack.code, self.pool.code());
        // The time of a smaller one is mostly that of its syncs.
        if len >= self.pool.least_pack_capacity() / 2 {
            let mut pace = self.pace.lock();
            pace.truncate(SAMPLES - 1);
            pace.push_front((len as f64 * LONGEST_SEALING.div_duration_f64(took)) as usize);
        }
    }

    /// The data that a full pack should hold, unless nothing is known of the disks' speed yet.
    fn paced_capacity(&self) -> Option<usize> {
        let (most, least) = (self.pool.pack_capacity(), self.pool.least_pack_capacity());
        let paced = self.pace.lock().iter().copied().max()?;
        Some(if paced >= most { most } else { least << (paced / least).max(1).ilog2() })
    }

    /// The data that a pack holds which programs begin now. A commit also waits for it to be compressed.
    pub(crate) fn capacity_for_programs(&self) -> usize {
        let (least, level) = (self.pool.least_pack_capacity(), self.pool.compression());
        let compressible = COMPRESSED_IN_TIME / usize::from(level.max(1)).next_power_of_two();
        let paced = self.paced_capacity().map_or(least, |it| it.min(compressible.max(least)));
        self.pool.fit_to_width(paced)
    }

    /// The same for one that upkeep fills, and no commit waits for.
    pub(crate) fn capacity_for_upkeep(&self) -> usize {
        self.pool.fit_to_width(self.paced_capacity().unwrap_or_else(|| self.pool.pack_capacity()))
    }
}
