//! The timing of a drive at 7,200 rpm with its write cache on.
//!
//! One arm does all the work, in the order of arrival. A read ends when the arm has done it. A write
//! ends as soon as the cache has room for it, and the arm does it later. A flush ends when the arm
//! has caught up.

use std::iter::Sum;
use std::ops::Sub;
use std::time::{Duration, Instant};

/// The mean wait for a sector to come round.
const HALF_TURN: Duration = Duration::from_micros(4167);
/// The mean time to move the arm, over the small part of a disk that a benchmark fills.
const SEEK: Duration = Duration::from_millis(4);
/// The drive sorts the writes in its cache, so that a jump between two costs about half as much.
const SORTED_JUMP: Duration = Duration::from_millis(4);
/// How far the arm may fall behind the writes that have been acknowledged.
const CACHE: Duration = Duration::from_millis(200);

/// What a drive has done.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    /// The seconds that the arm has worked.
    pub busy: f64,
    pub read: u64,
    pub written: u64,
    /// Transfers that began too far from the end of the last one to let the platter pass.
    pub seeks: u64,
}

impl Sub for Counts {
    type Output = Counts;

    fn sub(self, before: Counts) -> Counts {
        Counts {
            busy: self.busy - before.busy,
            read: self.read - before.read,
            written: self.written - before.written,
            seeks: self.seeks - before.seeks,
        }
    }
}

impl Sum for Counts {
    fn sum<I: Iterator<Item = Counts>>(all: I) -> Counts {
        all.fold(Counts::default(), |sum, one| Counts {
            busy: sum.busy + one.busy,
            read: sum.read + one.read,
            written: sum.written + one.written,
            seeks: sum.seeks + one.seeks,
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Speed {
    /// Requests are counted, and take no time.
    Full,
    /// Reads never reach the arm, as if the kernel had the whole disk cached.
    Cached,
    Spinning,
}

pub struct Drive {
    bytes_a_second: f64,
    /// Where the last transfer ends, and when.
    position: u64,
    idle_at: Instant,
    /// Whether a flush has stopped the stream of writes, so that the next has missed its sector.
    was_flushed: bool,
    pub speed: Speed,
    pub counts: Counts,
}

impl Drive {
    pub fn new(megabytes_a_second: u64) -> Drive {
        Drive {
            bytes_a_second: megabytes_a_second as f64 * 1e6,
            position: 0,
            idle_at: Instant::now(),
            was_flushed: false,
            speed: Speed::Spinning,
            counts: Counts::default(),
        }
    }

    /// Returns when the read ends.
    pub fn read(&mut self, now: Instant, offset: u64, len: usize) -> Instant {
        if self.speed == Speed::Cached {
            return now;
        }
        self.counts.read += len as u64;
        let approach = self.approach(offset, SEEK + HALF_TURN);
        self.transfer(now, approach, offset, len)
    }

    /// Returns when the write is acknowledged.
    pub fn write(&mut self, now: Instant, offset: u64, len: usize) -> Instant {
        self.counts.written += len as u64;
        let mut approach = self.approach(offset, SORTED_JUMP);
        if std::mem::take(&mut self.was_flushed) {
            approach = approach.max(HALF_TURN);
        }
        self.transfer(now, approach, offset, len).checked_sub(CACHE).unwrap_or(now)
    }

    /// Returns when all that was written is on the platter.
    pub fn flush(&mut self) -> Instant {
        self.was_flushed = true;
        self.idle_at
    }

    /// The time to reach `offset`. A short way on, letting the platter pass is quicker than a jump.
    fn approach(&mut self, offset: u64, jump: Duration) -> Duration {
        let passing = offset.checked_sub(self.position).map_or(jump, |gap| self.time_for(gap));
        self.counts.seeks += u64::from(passing >= jump);
        passing.min(jump)
    }

    fn transfer(&mut self, now: Instant, approach: Duration, offset: u64, len: usize) -> Instant {
        let work = approach + self.time_for(len as u64);
        self.counts.busy += work.as_secs_f64();
        self.position = offset + len as u64;
        self.idle_at = if self.speed == Speed::Full { now } else { self.idle_at.max(now) + work };
        self.idle_at
    }

    fn time_for(&self, bytes: u64) -> Duration {
        Duration::from_secs_f64(bytes as f64 / self.bytes_a_second)
    }
}
