//! Slows writers to the pace of the merges, so that they never have to stop for one.
//!
//! The **pressure** is the share of its limit that the rows awaiting a merge take. Merges begin well
//! below the limit. Above that, each change is delayed in proportion to the pressure that it adds
//! and to how long a merge takes, and the more the less room is left. So the room that remains
//! always outlasts the merge under way, on any disk, and a change to rows that are already waiting
//! is never delayed. All writers share one schedule, so that many go no faster than one.
//!
//! The rows can also be over their limit at a stroke: a mount replays some that had been merged, and
//! the limit falls when the disks fill. That **excess** is left out of the pressure, and half of
//! what each merge achieves goes to work it off.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::limits::Limits;
use super::{Merged, Meta};
use crate::time::Instant;

/// The pressures from which rows are merged, and writers are delayed.
const MERGE_FROM: f64 = 0.6;
const DELAY_FROM: f64 = 0.7;
const LONGEST_DELAY: Duration = Duration::from_millis(400);
/// After a merge has failed, none is begun in the background for this long.
const AFTER_FAILURE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Throttle {
    /// When the merge under way began, and how long the last one took.
    began: Option<Instant>,
    took: Duration,
    failed: Option<Instant>,
    /// When the last writer to be delayed may go on.
    next_turn: Instant,
    excess: f64,
}

impl Throttle {
    /// Notes a step of a merge, or with `None` its failure.
    pub(super) fn note_merge(&mut self, merged: Option<Merged>, now: Instant) {
        let began = *self.began.get_or_insert(now);
        self.failed = merged.is_none().then_some(now);
        if merged != Some(Merged::InProgress) {
            (self.began, self.took) = (None, now - began);
        }
    }

    fn delay(&mut self, before: f64, after: f64, now: Instant) -> Duration {
        if after <= before.max(DELAY_FROM) {
            return Duration::ZERO;
        }
        let merge = self.began.map_or(self.took, |began| self.took.max(now - began));
        let of_room_left = ((after - before) / (1.0 - after).max(f64::EPSILON)).min(1.0);
        let onset = ((after - DELAY_FROM) / (1.0 - DELAY_FROM)).min(1.0);
        let turn = self.next_turn.max(now) + merge.mul_f64(2.0 * of_room_left * onset);
        self.next_turn = turn.min(now + LONGEST_DELAY);
        self.next_turn - now
    }
}

impl Meta {
    /// The rows that await a merge, and their bytes.
    fn pending(&self) -> (usize, usize) {
        (self.view.read().overlay.len(), self.pending_bytes.load(SeqCst))
    }

    /// The pressure with the excess.
    fn load(&self) -> f64 {
        let (rows, bytes) = self.pending();
        self.limits.read().load(rows, bytes)
    }

    pub(crate) fn pressure(&self) -> f64 {
        self.load() - self.throttle.lock().excess
    }

    /// Whether memory allows more changes, at a time when merges cannot take any away.
    pub(crate) fn can_hold_more_rows(&self) -> bool {
        let (rows, bytes) = self.pending();
        self.limits.read().memory_load(rows, bytes) < 2.0
    }

    /// Fits the limits to the room on the disks, without raising the pressure to where writers wait.
    pub(super) fn refresh_limits(&self) -> Limits {
        let (new, (rows, bytes)) = (Limits::of(&self.pages.pool), self.pending());
        let (mut limits, mut throttle) = (self.limits.write(), self.throttle.lock());
        let pressure = (limits.load(rows, bytes) - throttle.excess).max(MERGE_FROM);
        (*limits, throttle.excess) = (new, (new.load(rows, bytes) - pressure).max(0.0));
        new
    }

    pub(super) fn excuse_replayed_rows(&self) {
        let excess = (self.load() - MERGE_FROM).max(0.0);
        self.throttle.lock().excess = excess;
    }

    /// Notes that a merge has taken these rows out of the overlay.
    pub(super) fn work_off_excess(&self, rows: usize, bytes: usize) {
        let achieved = self.limits.read().load(rows, bytes);
        let excess = &mut self.throttle.lock().excess;
        *excess = (*excess - achieved / 2.0).max(0.0);
    }

    pub(crate) fn is_merge_due(&self) -> bool {
        let (is_high, throttle) = (self.load() >= MERGE_FROM, self.throttle.lock());
        let has_just_failed = || throttle.failed.is_some_and(|at| self.now() - at < AFTER_FAILURE);
        throttle.began.is_some() || (is_high && !has_just_failed())
    }

    /// Whether a merge should wait for a commit, because so many of the rows are uncommitted.
    pub(crate) fn wants_commit_to_merge(&self) -> bool {
        let is_under_way = self.throttle.lock().began.is_some();
        let fresh = self.fresh.lock().len();
        !is_under_way && fresh > self.view.read().overlay.len() / 4
    }

    /// How long a writer should wait, whose change has raised the pressure from `before` to `after`.
    pub(crate) fn delay(&self, before: f64, after: f64) -> Duration {
        self.throttle.lock().delay(before, after, self.now())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writers_keep_to_the_pace_of_slow_merges_and_never_reach_the_limit() {
        const ROW: f64 = 1.0 / 70_000.0;
        let (mut throttle, mut now, mut pressure) = (Throttle::default(), Instant::default(), 0.6);
        // Each merge takes five seconds, for 1,800 rows. A writer could make 100,000 a second.
        for _ in 0..50 {
            let end = now + Duration::from_secs(5);
            throttle.note_merge(Some(Merged::InProgress), now);
            while now < end {
                let delay = throttle.delay(pressure, pressure + ROW, now);
                (now, pressure) = (now + delay + Duration::from_micros(10), pressure + ROW);
                assert!(
                    pressure < 1.0 && delay < Duration::from_millis(100),
                    "{pressure} {delay:?}"
                );
            }
            throttle.note_merge(Some(Merged::Finished), now);
            pressure -= 1800.0 * ROW;
        }
        assert!(pressure > DELAY_FROM, "writers were slowed more than they had to be");
    }
}
