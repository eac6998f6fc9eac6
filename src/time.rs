//! Time, and the waiting and threads that go with it, as an interface.
//!
//! Everything below `fuse` asks a [`Clock`], so the simulator runs the product's own deadlines and
//! pacing on time that it makes up. The date is another matter, and comes from `disk::Host`.

use std::ops::{Add, Sub};
use std::sync::LazyLock;
use std::time::Duration;
use std::{io, thread};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::time::{ClockId, clock_gettime};

pub(crate) type Job = Box<dyn FnOnce() + Send>;

/// A moment, as the time since its clock began. It has no `elapsed`, which would need a real clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Instant(pub Duration);

impl Add<Duration> for Instant {
    type Output = Instant;

    fn add(self, later: Duration) -> Instant {
        Instant(self.0.saturating_add(later))
    }
}

impl Sub for Instant {
    type Output = Duration;

    /// Zero if `earlier` is in fact later.
    fn sub(self, earlier: Instant) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

pub(crate) trait Clock: Send + Sync {
    /// Monotonic time. It stands still while the machine is suspended, so no deadline passes then.
    fn now(&self) -> Instant;
    /// Goes on while the machine is suspended, and is untouched by changes of the date.
    fn uptime(&self) -> Duration;
    fn spawn(&self, name: &str, job: Job) -> io::Result<()>;
    /// Releases `guard` until `condvar` is notified or `limit` has passed. It may return sooner.
    fn wait(&self, condvar: &Condvar, guard: &mut dyn Guard, limit: Duration);
    fn notify_one(&self, condvar: &Condvar);
    /// Stays awake until `is_done`, for at most `limit`.
    fn spin(&self, limit: Duration, is_done: &dyn Fn() -> bool);

    fn since(&self, earlier: Instant) -> Duration {
        self.now() - earlier
    }

    fn sleep(&self, duration: Duration) {
        let (until, nothing) = (self.now() + duration, Mutex::new(()));
        while self.now() < until {
            self.wait(&Condvar::new(), &mut nothing.lock(), until - self.now());
        }
    }
}

/// The guard of any mutex, so that [`Clock`] need not be generic.
pub(crate) trait Guard {
    fn wait_on(&mut self, condvar: &Condvar, limit: Duration);
    #[cfg(test)]
    fn unlocked(&mut self, meanwhile: &mut dyn FnMut());
}

impl<T> Guard for MutexGuard<'_, T> {
    fn wait_on(&mut self, condvar: &Condvar, limit: Duration) {
        condvar.wait_for(self, limit);
    }

    #[cfg(test)]
    fn unlocked(&mut self, meanwhile: &mut dyn FnMut()) {
        MutexGuard::unlocked(self, meanwhile);
    }
}

/// Real time and real threads.
pub(crate) struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Instant {
        static BEGAN: LazyLock<std::time::Instant> = LazyLock::new(std::time::Instant::now);
        Instant(BEGAN.elapsed())
    }

    fn uptime(&self) -> Duration {
        clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
    }

    fn spawn(&self, name: &str, job: Job) -> io::Result<()> {
        thread::Builder::new().name(name.into()).spawn(job).map(drop)
    }

    fn wait(&self, condvar: &Condvar, guard: &mut dyn Guard, limit: Duration) {
        guard.wait_on(condvar, limit);
    }

    fn notify_one(&self, condvar: &Condvar) {
        condvar.notify_one();
    }

    fn spin(&self, limit: Duration, is_done: &dyn Fn() -> bool) {
        let until = self.now() + limit;
        while !is_done() && self.now() < until {
            thread::yield_now();
        }
    }
}
