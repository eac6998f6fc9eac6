//! Tells a disk that is far slower than its peers from one that is only busy.

use std::time::Duration;

use super::{DiskPool, Member, SLOW};
use crate::time::Instant;

/// A read is late once it has taken this many times what the other disks take.
const LATE: u32 = 16;
/// What a sound spinning disk may take for a seek, or for a mebibyte.
const LEAST_ALLOWANCE: Duration = Duration::from_millis(10);
/// One read counts for at most this much lost time, since a disk that had to spin up is not slow.
const MOST_LOST: Duration = Duration::from_millis(700);
/// A read is expected to take `MARGIN` times what is usual for the disks, plus `PER_MIB` for each
/// whole mebibyte.
const MARGIN: u32 = 4;
const PER_MIB: Duration = Duration::from_millis(25);
/// Lost time decays by one second for every this many seconds that pass.
const FORGIVENESS: u32 = 4;
/// Reads keep away from a slow disk for this long, doubling each time that it is still slow.
const FIRST_AVOIDANCE: Duration = Duration::from_secs(10);
const LONGEST_AVOIDANCE: Duration = Duration::from_secs(160);

#[derive(Default)]
pub(super) struct LatencyTracker {
    /// The recent time for a seek or a mebibyte, if the disk has been read.
    usual: Option<Duration>,
    /// The time that late reads have lost, as of an instant.
    lost: Option<(Duration, Instant)>,
    /// When reads last began to keep away, and for how long.
    avoided: Option<(Instant, Duration)>,
}

fn units_in(bytes: usize) -> u32 {
    1 + (bytes >> 20) as u32
}

impl DiskPool {
    /// Times a read of `bytes`. If the disk lags far behind the others, later reads avoid it.
    pub(crate) fn track_latency<T>(
        &self,
        member: &Member,
        bytes: usize,
        read: impl FnOnce() -> T,
    ) -> T {
        let began = self.env.clock.now();
        let outcome = read();
        let (now, peers) = (self.env.clock.now(), self.latency_beside(Some(member)));
        let lags = member.latency.lock().note(now, now - began, bytes, peers);
        if lags {
            member.avoid();
        }
        outcome
    }

    /// How long a sound disk may take to read `bytes`, judging by the disks' recent latency.
    pub(crate) fn time_to_read(&self, bytes: usize) -> Duration {
        let usual = self.latency_beside(None).unwrap_or_default();
        PER_MIB * (units_in(bytes) - 1) + usual * MARGIN * units_in(bytes)
    }

    /// The median time for a seek or a mebibyte over the disks that have been read, less `member`.
    fn latency_beside(&self, member: Option<&Member>) -> Option<Duration> {
        let state = self.state.read();
        let others =
            state.enrolled().filter(|other| member.is_none_or(|own| own.id() != other.id()));
        let mut latencies: Vec<_> = others.filter_map(|other| other.latency.lock().usual).collect();
        latencies.sort_unstable();
        latencies.get(latencies.len().checked_sub(usize::from(member.is_none()))? / 2).copied()
    }
}

impl LatencyTracker {
    /// Notes a read, given the other disks' usual latency. True if the disk now counts as slow.
    fn note(
        &mut self,
        now: Instant,
        took: Duration,
        bytes: usize,
        peers: Option<Duration>,
    ) -> bool {
        let (units, usual) = (units_in(bytes), self.usual.unwrap_or_default());
        // A moving average. Each sample is capped, so that one spin-up does not distort it.
        self.usual = Some((usual * 7 + (took / units).min(SLOW.max(usual * 8))) / 8);
        let Some(peers) = peers else { return false };
        let late = took.saturating_sub((peers * LATE).max(LEAST_ALLOWANCE) * units).min(MOST_LOST);
        // Concurrent reads lose the same time, so a read adds at most the time since the last one.
        let lost = self.lost.map_or(late, |(lost, since)| {
            lost.saturating_sub((now - since) / FORGIVENESS) + late.min(now - since)
        });
        self.lost = (lost < SLOW).then_some((lost, now));
        self.lost.is_none()
    }

    pub(super) fn is_avoided(&self, now: Instant) -> bool {
        self.avoided.is_some_and(|(since, span)| now < since + span)
    }

    /// Keeps reads away for a while. True if the disk had been prompt until now.
    pub(super) fn avoid(&mut self, now: Instant) -> bool {
        if self.is_avoided(now) {
            return false;
        }
        let last = self.avoided.filter(|(since, span)| now < *since + *span + LONGEST_AVOIDANCE);
        let span = last.map_or(FIRST_AVOIDANCE, |(_, span)| (span * 2).min(LONGEST_AVOIDANCE));
        self.avoided = Some((now, span));
        last.is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How long reads of `millis` each go on before the disk counts as slow, within a minute.
    fn noticed_after(millis: u64, peer_micros: u64) -> Option<Duration> {
        let (mut latency, began, took) =
            (LatencyTracker::default(), Instant::default(), Duration::from_millis(millis));
        let mut times = (1..).map(|reads| took * reads).take_while(|time| time.as_secs() < 60);
        times.find(|&time| {
            latency.note(began + time, took, 4096, Some(Duration::from_micros(peer_micros)))
        })
    }

    #[test]
    fn a_disk_is_slow_only_beside_its_peers() {
        assert!(noticed_after(50, 500).unwrap() <= Duration::from_secs(2));
        assert!(noticed_after(800, 8000).unwrap() <= Duration::from_secs(2));
        assert_eq!(noticed_after(30_000, 8000), None, "one spin-up");
        assert_eq!(noticed_after(200, 100_000), None, "all are busy");
        assert_eq!(noticed_after(12, 50), None, "a seek, beside reads from the cache");
    }

    #[test]
    fn a_disk_that_stays_slow_is_tried_ever_less_often() {
        let (mut latency, began) = (LatencyTracker::default(), Instant::default());
        let at = |seconds| began + Duration::from_secs(seconds);
        assert!(latency.avoid(at(0)) && !latency.is_avoided(at(10)));
        assert!(
            !latency.avoid(at(11)) && latency.is_avoided(at(30)) && !latency.is_avoided(at(31))
        );
        assert!(latency.avoid(at(1000)) && !latency.is_avoided(at(1010)));
    }
}
