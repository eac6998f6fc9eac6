//! Times every call on a disk, to tell a disk that has hung from one that is slow, busy or asleep.
//!
//! The age of a job says nothing about its disk: a long job on a slow link is old, and is getting
//! on. So the measure is silence, which is how long a call has waited with no sign of life from the
//! disk. Calls that a cache can answer are no such sign, since they go on working on a dead disk.
//! A call that has much to do is allowed longer. And while other disks are coming out of long waits
//! of their own, the cause is a shared one, such as a staggered spin-up or a crowded link, and no
//! disk counts as hung.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::seek_cost::SeekCost;
use super::sleep::Activity;
use super::{Env, IoKind, IoStats, SPIN_UP};
use crate::time::{Clock, Instant};

/// A disk that the pool can do without has hung after this much silence. A large drive takes half
/// of it to spin up or to give up on a sector, and more when it is cold.
pub(crate) const HUNG: Duration = Duration::from_secs(60);
/// A disk that the pool cannot do without is given up after this much.
pub(super) const HOPELESS: Duration = Duration::from_secs(120);
/// A call that took this long was not answered from a cache.
const UNCACHED: Duration = Duration::from_millis(100);
/// The end of a call that took this long gives the other disks [`GRACE`] more.
const LONG_WAIT: Duration = Duration::from_secs(5);
const GRACE: Duration = Duration::from_secs(30);
/// A call that has taken this long beyond its allowance has hung, whatever other calls are doing.
const LONGEST_CALL: Duration = Duration::from_secs(600);

/// When a long wait last ended, on any disk of the pool.
pub(super) type Congestion = Arc<Mutex<Option<Instant>>>;

pub(super) struct Monitor {
    pub clock: Arc<dyn Clock>,
    pub seek_cost: Arc<SeekCost>,
    congestion: Congestion,
    state: Mutex<State>,
}

struct State {
    calls: Vec<Call>,
    /// The last sign of life.
    heard: Instant,
    activity: Activity,
    stats: IoStats,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Call {
    began: Instant,
    allowance: Duration,
}

/// Takes a call off the list when it returns or panics.
struct Underway<'a>(&'a Monitor, Call);

impl Monitor {
    pub(super) fn new(env: &Env) -> Monitor {
        let (clock, congestion) = (env.clock.clone(), env.congestion.clone());
        let activity = Activity::new(clock.now());
        let state = Mutex::new(State {
            calls: Vec::new(),
            heard: Instant::default(),
            activity,
            stats: IoStats::default(),
        });
        Monitor { clock, seek_cost: env.seek_cost.clone(), congestion, state }
    }

    /// Runs calls that move data, and returns how long they took.
    pub(super) fn transfer<T>(
        &self,
        kind: IoKind,
        bytes: usize,
        calls: impl FnOnce() -> T,
    ) -> (T, Duration) {
        let began = self.clock.now();
        self.state.lock().activity.begin_transfer(began);
        let (outcome, now) = (calls(), self.clock.now());
        let mut state = self.state.lock();
        state.activity.end_transfer(kind, began, now);
        state.stats.note(kind, bytes, now - began);
        (outcome, now - began)
    }

    pub(super) fn stats(&self) -> IoStats {
        self.state.lock().stats
    }

    pub(super) fn last_used(&self) -> Instant {
        self.state.lock().activity.last_used()
    }

    pub(super) fn is_spinning_up(&self) -> bool {
        let state = self.state.lock();
        state.calls.first().is_some_and(|call| {
            state.activity.was_asleep(call.began) && self.clock.since(call.began) < SPIN_UP
        })
    }

    /// Runs one call on the disk, whose work may rightly take `allowance`.
    pub(super) fn time<T>(&self, allowance: Duration, call: impl FnOnce() -> T) -> T {
        let underway = Underway(self, Call { began: self.clock.now(), allowance });
        self.state.lock().calls.push(underway.1);
        call()
    }

    /// The longest that a call under way has gone without a sign of life from the disk.
    pub(super) fn silent_for(&self) -> Duration {
        let state = self.state.lock();
        let began = state.calls.first().map(|call| call.began.max(state.heard));
        began.map_or(Duration::ZERO, |began| self.clock.since(began))
    }

    /// Whether the disk has been silent for `limit` with no excuse.
    pub(super) fn has_hung(&self, limit: Duration) -> bool {
        let state = self.state.lock();
        state.calls.iter().any(|call| {
            let now = self.clock.now();
            let is_shared = || self.congestion.lock().is_some_and(|ended| now - ended < GRACE);
            let is_silent = now - call.began.max(state.heard) >= limit + call.allowance;
            (is_silent && !is_shared()) || now - call.began >= LONGEST_CALL + call.allowance
        })
    }
}

impl Drop for Underway<'_> {
    fn drop(&mut self) {
        let Underway(monitor, call) = *self;
        let (now, mut state) = (monitor.clock.now(), monitor.state.lock());
        if let Some(at) = state.calls.iter().position(|other| *other == call) {
            state.calls.remove(at);
        }
        if now - call.began >= UNCACHED {
            state.heard = now;
        }
        if now - call.began >= LONG_WAIT {
            *monitor.congestion.lock() = Some(now);
        }
    }
}
