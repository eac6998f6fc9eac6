//! Guesses which drives have spun down, so that reads wake few and a write wakes all at once.
//!
//! Asking a drive takes privileges, and wakes some. So one that has moved no data for a while is taken to
//! be asleep, and the first calls on it to be waiting for it to spin up. A wrong guess costs little: reads of
//! metadata stay on fewer disks, and a disk that hangs in an idle pool is gone around later. A drive that
//! syncs promptly after a pause has shown that such a pause does not put it to sleep.

use std::time::Duration;

use super::{DiskPool, IoKind, Member, SLOW};
use crate::disk::{Buffer, DIRECT_READ};
use crate::time::Instant;

/// The shortest time after which a drive can be set to spin down.
pub(crate) const DROWSY: Duration = Duration::from_secs(5);
/// What most drives need to spin up.
pub(crate) const SPIN_UP: Duration = Duration::from_secs(20);
/// A call that takes longer is waiting for the drive, and has begun to wake it.
const CACHED_CALL: Duration = Duration::from_millis(50);

/// When a disk has moved data.
pub(super) struct Activity {
    /// The last start or end of a transfer.
    used: Instant,
    /// The first transfer after the last pause. A cache may have answered it, and not the next.
    woken: Option<Instant>,
    /// How long that pause was.
    pause: Duration,
    /// The longest pause that it is known to spin through.
    spins_through: Duration,
}

impl Activity {
    pub(super) fn new(now: Instant) -> Activity {
        Activity { used: now, woken: None, pause: DROWSY, spins_through: Duration::ZERO }
    }

    pub(super) fn begin_transfer(&mut self, now: Instant) {
        if now - self.used >= DROWSY {
            (self.woken, self.pause) = (Some(now), now - self.used);
        }
        self.used = now;
    }

    pub(super) fn end_transfer(&mut self, kind: IoKind, began: Instant, now: Instant) {
        match self.woken {
            Some(woken) if now - woken < 2 * SLOW && matches!(kind, IoKind::Sync) => {
                self.spins_through = self.spins_through.max(self.pause);
            }
            Some(woken) if began < woken + SLOW && now - began > 2 * SLOW => {
                self.spins_through = Duration::ZERO
            }
            _ => {}
        }
        self.used = now;
    }

    pub(super) fn last_used(&self) -> Instant {
        self.used
    }

    /// Whether a call that `began` then may have found the drive asleep.
    pub(super) fn was_asleep(&self, began: Instant) -> bool {
        let is_among_the_first = |woken| (woken..woken + SLOW).contains(&began);
        let is_long = |pause| pause >= DROWSY && pause > self.spins_through;
        is_long(began - self.used)
            || (is_long(self.pause) && self.woken.is_some_and(is_among_the_first))
    }
}

impl Member {
    /// Whether a call is under way that may be waiting for the drive to spin up.
    pub(crate) fn is_spinning_up(&self) -> bool {
        self.disk_workers.monitor.is_spinning_up()
    }

    fn is_idle(&self) -> bool {
        let monitor = &self.disk_workers.monitor;
        monitor.clock.since(monitor.last_used()) >= DROWSY
    }

    /// Whether a read would probably have to wake it.
    pub(crate) fn may_sleep(&self) -> bool {
        self.is_idle() && self.disk_workers.monitor.silent_for() < CACHED_CALL
    }

    /// Whether it would probably answer at once.
    pub(crate) fn is_awake(&self) -> bool {
        !self.is_idle() && !self.is_spinning_up()
    }
}

impl DiskPool {
    /// When any member last moved data.
    pub(crate) fn last_used(&self) -> Option<Instant> {
        self.state.read().enrolled().map(|member| member.disk_workers.monitor.last_used()).max()
    }

    /// Starts every drive that may be asleep. A change may have to read from one of them first, and its
    /// commit would then wait a second time, for the others.
    pub(crate) fn wake_all(&self) {
        let (now, mut last_woken) = (self.env.clock.now(), self.last_woken.lock());
        if now - *last_woken < SLOW {
            return;
        }
        *last_woken = now;
        drop(last_woken);
        for member in self.members().into_iter().filter(|it| it.is_writable() && it.may_sleep()) {
            member.disk_workers.reads.short.clone().submit(move || {
                // A read of this size goes past the kernel's cache, and so reaches the drive. The
                // commit will meet any error too.
                let _ = member.mirror().map(|file| file.read(0, &mut Buffer::new(DIRECT_READ)));
            });
        }
    }
}
