//! Tells a disk that is far slower than its peers from one that is only busy.

use std::time::{Duration, Instant};

use super::SLOW;

/// A read is late once it has taken this many times what the other disks take.
const LATE: u32 = 16;
/// What a sound spinning disk may take for a seek, or for a mebibyte.
const LEAST_ALLOWANCE: Duration = Duration::from_millis(10);
/// Lost time is forgiven at one part in this many of the time that passes.
const FORGIVENESS: u32 = 4;
/// Reads keep away from a slow disk for this long, doubling each time that it is still slow.
const FIRST_SHUN: Duration = Duration::from_secs(10);
const LONGEST_SHUN: Duration = Duration::from_secs(160);

#[derive(Default)]
pub(super) struct Pace {
    /// The recent time for a seek or a mebibyte.
    usual: Duration,
    /// The time that late reads have lost, as of an instant.
    lost: Option<(Duration, Instant)>,
    /// When reads last began to keep away, and for how long.
    shunned: Option<(Instant, Duration)>,
}

impl Pace {
    pub(super) fn usual(&self) -> Duration {
        self.usual
    }

    /// Notes a read, given what is usual for the other disks. True if the disk has lost too much time.
    pub(super) fn note(
        &mut self,
        now: Instant,
        took: Duration,
        bytes: usize,
        peers: Duration,
    ) -> bool {
        let units = 1 + (bytes >> 20) as u32;
        self.usual = (self.usual * 7 + took / units) / 8;
        let late = took.saturating_sub((peers * LATE).max(LEAST_ALLOWANCE) * units);
        let (lost, since) = self.lost.unwrap_or((Duration::ZERO, now));
        let lost = lost.saturating_sub(now.duration_since(since) / FORGIVENESS) + late;
        self.lost = (lost < SLOW).then_some((lost, now));
        self.lost.is_none()
    }

    pub(super) fn is_shunned(&self, now: Instant) -> bool {
        self.shunned.is_some_and(|(since, span)| now < since + span)
    }

    /// Keeps reads away for a while. True if the disk had been prompt until now.
    pub(super) fn shun(&mut self, now: Instant) -> bool {
        if self.is_shunned(now) {
            return false;
        }
        let last = self.shunned.filter(|(since, span)| now < *since + *span + LONGEST_SHUN);
        let span = last.map_or(FIRST_SHUN, |(_, span)| (span * 2).min(LONGEST_SHUN));
        self.shunned = Some((now, span));
        last.is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How long reads of `millis` each go on before the disk counts as slow, within a minute.
    fn noticed_after(millis: u64, peer_micros: u64) -> Option<Duration> {
        let (mut pace, began, took) =
            (Pace::default(), Instant::now(), Duration::from_millis(millis));
        let mut times = (1..).map(|reads| took * reads).take_while(|time| time.as_secs() < 60);
        times.find(|&time| pace.note(began + time, took, 4096, Duration::from_micros(peer_micros)))
    }

    #[test]
    fn a_disk_is_slow_only_beside_its_peers() {
        assert!(noticed_after(50, 500).unwrap() <= Duration::from_secs(2));
        assert!(noticed_after(800, 8000).unwrap() <= Duration::from_secs(2));
        assert_eq!(noticed_after(200, 100_000), None, "all are busy");
        assert_eq!(noticed_after(12, 50), None, "a seek, beside reads from the cache");
    }

    #[test]
    fn a_disk_that_stays_slow_is_tried_ever_less_often() {
        let (mut pace, began) = (Pace::default(), Instant::now());
        let at = |seconds| began + Duration::from_secs(seconds);
        assert!(pace.shun(at(0)) && !pace.is_shunned(at(10)));
        assert!(!pace.shun(at(11)) && pace.is_shunned(at(30)) && !pace.is_shunned(at(31)));
        assert!(pace.shun(at(1000)) && !pace.is_shunned(at(1010)));
    }
}
