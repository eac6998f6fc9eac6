//! How long the calls on a simulated drive take. Nothing here is a fault: a drive that seeks,
//! sleeps, stalls or hangs on a crawling link with the others is sound.

use std::time::Duration;

use fastrand::Rng;

use super::world::Io;
use crate::time::Instant;

/// The most that a sound drive keeps a call waiting, by spinning up or by stalling.
const LONGEST_PAUSE_MS: u64 = 45_000;

/// What the drives of one machine are like.
#[derive(Clone, Debug, Default)]
pub(super) struct Hardware {
    seek: Duration,
    /// The time for a kibibyte on a drive, and on the link that all share. The simulator's packs
    /// are tiny, so to make up for that the slowest rates are far below any real drive's.
    per_kib: Duration,
    link_per_kib: Duration,
    /// A drive spins down after this long with nothing to do, if it does.
    sleeps_after: Option<Duration>,
    /// How long it then takes to wake, if that is always the same.
    spin_up: Option<Duration>,
    /// One call in this many stalls, if any does.
    stalls: Option<u32>,
    link_free_at: Instant,
}

/// Where one drive stands.
#[derive(Clone, Default)]
pub(super) struct Mechanism {
    free_at: Instant,
    /// Until then no call returns, not even one that the cache could answer.
    pub hung_until: Instant,
    /// Its work takes `1 + lag` times as long as that of a normal drive.
    lag: u32,
}

impl Mechanism {
    pub(super) fn is_used_after(&self, time: Instant) -> bool {
        self.free_at > time
    }

    pub(super) fn any(rng: &mut Rng) -> Mechanism {
        Mechanism { lag: [0, 0, 0, 0, 0, 1, 3, 20][rng.usize(..8)], ..Mechanism::default() }
    }
}

impl Hardware {
    pub(super) fn any(rng: &mut Rng) -> Hardware {
        let mut micros =
            |choices: &[u64]| Duration::from_micros(choices[rng.usize(..choices.len())]);
        Hardware {
            seek: micros(&[50, 8000, 8000, 60_000]),
            per_kib: micros(&[1, 7, 1000, 15_000]),
            link_per_kib: micros(&[0, 0, 100, 60_000]),
            sleeps_after: rng.bool().then(|| Duration::from_secs(rng.u64(5..60))),
            spin_up: None,
            stalls: rng.bool().then(|| rng.u32(100..2000)),
            link_free_at: Instant::default(),
        }
    }

    pub(super) fn spinning() -> Hardware {
        let (seek, per_kib) = (Duration::from_millis(8), Duration::from_micros(7));
        Hardware { seek, per_kib, ..Hardware::default() }
    }

    pub(super) fn sleeping(after: Duration, spin_up: Duration) -> Hardware {
        Hardware { sleeps_after: Some(after), spin_up: Some(spin_up), ..Hardware::spinning() }
    }

    /// Whether no small read takes anything like the time of a seek.
    pub(super) fn is_prompt(&self) -> bool {
        self.seek + self.per_kib + self.link_per_kib < Duration::from_micros(100)
    }

    /// Drives that all sit behind one link, on which a block takes `per_block`.
    pub(super) fn behind_a_link(per_block: Duration) -> Hardware {
        Hardware { link_per_kib: per_block / 4, ..Hardware::default() }
    }

    /// Queues a call, and says when it will return.
    pub(super) fn book(
        &mut self,
        drive: &mut Mechanism,
        (io, bytes): (Io, usize),
        now: Instant,
        rng: &mut Rng,
    ) -> Instant {
        if io == Io::Stat {
            return now;
        }
        let is_asleep = self.sleeps_after.is_some_and(|idle| now - drive.free_at > idle);
        let stalls = self.stalls.is_some_and(|calls| rng.u32(..calls) == 0);
        let pause = if is_asleep || stalls { rng.u64(1000..LONGEST_PAUSE_MS) } else { 0 };
        let pause = self.spin_up.filter(|_| is_asleep).unwrap_or(Duration::from_millis(pause));
        let kib = bytes.div_ceil(1024) as u32;
        let work = self.seek + self.seek * rng.u32(..16) / 16 + self.per_kib * kib;
        // Whatever the reason, one call keeps a sound drive busy for less than a minute.
        let busy = (pause + work * (1 + drive.lag)).min(Duration::from_millis(LONGEST_PAUSE_MS));
        drive.free_at = drive.free_at.max(now) + busy;
        self.link_free_at = self.link_free_at.max(now) + self.link_per_kib * kib;
        drive.free_at.max(self.link_free_at)
    }
}
