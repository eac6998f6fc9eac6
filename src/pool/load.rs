//! Measures how much of the time the disks work for programs, so that repair can take the rest.

use std::time::Duration;

use super::DiskPool;
use crate::time::Instant;

/// A shorter period would see single requests, and not the load.
const PERIOD: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Load {
    under_way: usize,
    /// The time for which something was under way, up to `counted`.
    busy: Duration,
    counted: Instant,
}

impl Load {
    fn advance(&mut self, now: Instant) -> &mut Load {
        if self.under_way > 0 {
            self.busy += now - self.counted;
        }
        self.counted = self.counted.max(now);
        self
    }
}

/// Counts as work for a program until it is dropped.
pub(crate) struct Serving<'a>(&'a DiskPool);

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        self.0.load.lock().advance(self.0.env.clock.now()).under_way -= 1;
    }
}

impl DiskPool {
    pub(crate) fn serve_program(&self) -> Serving<'_> {
        self.load.lock().advance(self.env.clock.now()).under_way += 1;
        Serving(self)
    }
}

#[derive(Default)]
pub(crate) struct LoadMeter {
    began: Option<(Instant, Duration)>,
    share: f64,
}

impl LoadMeter {
    /// The share of the last period in which some disk worked for a program.
    pub(crate) fn read(&mut self, pool: &DiskPool) -> f64 {
        let now = pool.env.clock.now();
        let busy = pool.load.lock().advance(now).busy;
        let (began, before) = *self.began.get_or_insert((now, busy));
        if now - began >= PERIOD {
            self.share = (busy - before).div_duration_f64(now - began).min(1.0);
            self.began = Some((now, busy));
        }
        self.share
    }
}
