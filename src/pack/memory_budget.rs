//! Lends out the memory for file data, so that reading, writing and upkeep together stay within it.
//!
//! The open pack and its parity are set aside, so a writer never waits here. The rest is shared by
//! the four kinds of [`Purpose`]. Two of them only speed things up: they take what is free, and do
//! without otherwise. The other two wait their turn, and each has a share that it exceeds only with
//! a single job. Read-ahead may fill whatever the others leave, and gives it back when they ask.
//!
//! No deadlock is possible as long as the holder of a permit does not wait for another of the same
//! purpose, nor for a job that does. So a job takes one permit for all that it will need, and the
//! calls that it makes take none. A job waits for other purposes only for a bounded time, and a
//! program's read never waits for upkeep.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::time::{Clock, Instant};

/// Smaller decodes are counted and pass freely, so that they never wait for large ones.
const SMALL: usize = 1 << 20;
/// Upkeep waits no longer than this for memory that programs hold. A pack that cannot be sealed
/// keeps its memory until the cleaner has made room on the disks.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// A need is remembered for this long, so that read-ahead does not fill the pause between two jobs
/// with windows that must then be thrown away.
const RECENT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(100);

/// What memory is wanted for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Data that programs are expected to read.
    Readahead,
    /// A pack that is sealed while writers fill the next.
    Sealing,
    /// A program's read that has to be computed from other shards.
    Decoding,
    /// A pack that is verified, repaired or rewritten.
    Upkeep,
}

/// Drops windows of read-ahead until they take no more than the given bytes.
type Shrink = Box<dyn Fn(usize) + Send + Sync>;

pub(crate) struct MemoryBudget {
    clock: Arc<dyn Clock>,
    shrink: OnceLock<Shrink>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// All the memory for file data, the open pack's included.
    bytes: usize,
    /// What there is to lend.
    total: usize,
    /// For each purpose, what is lent.
    held: [usize; 4],
    /// Those who wait, in the order of their arrival.
    queue: VecDeque<(Purpose, Arc<Condvar>)>,
    /// The recent needs of sealing and upkeep together, and of decoding.
    work_peak: Peak,
    decoding_peak: Peak,
}

#[derive(Default)]
struct Peak(usize, Instant);

/// Memory that is lent. It must be kept for as long as the buffers that it pays for.
#[must_use]
pub(crate) struct Permit {
    budget: Arc<MemoryBudget>,
    purpose: Purpose,
    bytes: usize,
}

impl Peak {
    fn get(&self, now: Instant) -> usize {
        if now - self.1 < RECENT { self.0 } else { 0 }
    }

    fn note(&mut self, bytes: usize, now: Instant) {
        if bytes >= self.get(now) {
            *self = Peak(bytes, now);
        }
    }
}

impl State {
    fn held(&self, purpose: Purpose) -> usize {
        self.held[purpose as usize]
    }

    fn lent(&self) -> usize {
        self.held.iter().sum()
    }

    /// What counts against the share of `purpose`.
    fn used(&self, purpose: Purpose) -> usize {
        match purpose {
            Purpose::Sealing | Purpose::Upkeep => {
                self.held(Purpose::Sealing) + self.held(Purpose::Upkeep)
            }
            _ => self.held(purpose),
        }
    }

    /// With the least memory and the default code, upkeep's share is enough for three repairs or
    /// one rewrite, and decoding's for one shard.
    fn share(&self, purpose: Purpose) -> usize {
        match purpose {
            Purpose::Readahead => self.total,
            Purpose::Sealing | Purpose::Upkeep => self.total / 5 * 4,
            Purpose::Decoding => self.total / 5 * 2,
        }
    }

    fn recent_work(&self, now: Instant) -> usize {
        self.work_peak.get(now).max(self.used(Purpose::Upkeep))
    }

    fn recent_decoding(&self, now: Instant) -> usize {
        self.decoding_peak.get(now).max(self.used(Purpose::Decoding))
    }

    fn room_to_read_ahead(&self, now: Instant) -> usize {
        self.total.saturating_sub(self.recent_work(now) + self.recent_decoding(now))
    }
}

impl MemoryBudget {
    /// Of `bytes`, `open_pack` are never lent.
    pub(super) fn new(bytes: usize, open_pack: usize, clock: Arc<dyn Clock>) -> Arc<MemoryBudget> {
        let state = State { bytes, total: bytes.saturating_sub(open_pack), ..State::default() };
        Arc::new(MemoryBudget { clock, shrink: OnceLock::new(), state: Mutex::new(state) })
    }

    pub(super) fn resize(&self, bytes: usize, open_pack: usize) {
        let mut state = self.state.lock();
        (state.bytes, state.total) = (bytes, bytes.saturating_sub(open_pack));
        self.make_room(&mut state, Purpose::Upkeep, 0);
        self.wake(&state);
    }

    /// Names the way to get memory back from read-ahead.
    pub(crate) fn on_pressure(&self, shrink: Shrink) {
        self.shrink.get_or_init(|| shrink);
    }

    /// The most that jobs with this purpose should take in all.
    pub(super) fn share(&self, purpose: Purpose) -> usize {
        self.state.lock().share(purpose)
    }

    /// What programs' reads may use, for windows and for decoding.
    pub(crate) fn room_to_read(&self) -> usize {
        let state = self.state.lock();
        state.total.saturating_sub(state.recent_work(self.clock.now()))
    }

    /// What windows may take in all, without having to give it back soon.
    pub(crate) fn room_to_read_ahead(&self) -> usize {
        self.state.lock().room_to_read_ahead(self.clock.now())
    }

    /// Memory for a window, if it is free.
    pub(crate) fn try_read_ahead(self: &Arc<Self>, bytes: usize) -> Option<Permit> {
        let mut state = self.state.lock();
        let fits =
            state.held(Purpose::Readahead) + bytes <= state.room_to_read_ahead(self.clock.now());
        fits.then(|| self.lend(&mut state, Purpose::Readahead, bytes))
    }

    /// Memory for a second pack of `bytes`, unless upkeep or decoding has a better use for it.
    pub(super) fn try_seal(self: &Arc<Self>, bytes: usize) -> Option<Permit> {
        let (mut state, purpose) = (self.state.lock(), Purpose::Sealing);
        // The size of a pack follows the code and the disks, which may have changed.
        state.total = state.bytes.saturating_sub(bytes);
        let wanted = state.used(purpose) + state.recent_decoding(self.clock.now()) + bytes;
        let may_have = state.queue.is_empty() && wanted <= state.share(purpose);
        (may_have && self.make_room(&mut state, purpose, bytes))
            .then(|| self.lend(&mut state, purpose, bytes))
    }

    /// Waits until `bytes` fit. A job that is larger than its share runs alone.
    pub(super) fn acquire(self: &Arc<Self>, purpose: Purpose, bytes: usize) -> Permit {
        let mut state = self.state.lock();
        if purpose == Purpose::Decoding && bytes <= SMALL {
            return self.lend(&mut state, purpose, bytes);
        }
        let (turn, mut alone_since) = (Arc::new(Condvar::new()), None);
        state.queue.push_back((purpose, turn.clone()));
        loop {
            let first = state.queue.iter().find(|(other, _)| *other == purpose);
            if first.is_some_and(|(_, first)| Arc::ptr_eq(first, &turn))
                && self.may_start(&mut state, purpose, bytes, &mut alone_since)
            {
                break;
            }
            self.clock.wait(&turn, &mut state, POLL);
        }
        state.queue.retain(|(_, other)| !Arc::ptr_eq(other, &turn));
        self.wake(&state);
        self.lend(&mut state, purpose, bytes)
    }

    /// Whether the first in line need wait no longer.
    fn may_start(
        &self,
        state: &mut MutexGuard<'_, State>,
        purpose: Purpose,
        bytes: usize,
        alone_since: &mut Option<Instant>,
    ) -> bool {
        let is_in_share = state.used(purpose) + bytes <= state.share(purpose);
        if purpose == Purpose::Decoding {
            // A steady flow of small decodes must not keep a large one waiting for ever.
            let is_alone = state.held(purpose) <= 4 * SMALL;
            return (is_in_share || is_alone) && self.make_room(state, purpose, bytes) | is_alone;
        }
        if state.held(purpose) > 0 {
            // Programs that read a degraded pool need as much again for their windows as to decode.
            let for_programs = 2 * state.recent_decoding(self.clock.now()).min(state.total / 4);
            let leaves_room = state.used(purpose) + bytes + for_programs <= state.total;
            return is_in_share && leaves_room && self.make_room(state, purpose, bytes);
        }
        // A pack that is being sealed will be gone in a moment, which beats dropping windows.
        let is_due = is_in_share || state.held(Purpose::Sealing) == 0;
        (is_due && self.make_room(state, purpose, bytes))
            || state.lent() == 0
            || self.clock.since(*alone_since.get_or_insert(self.clock.now())) >= LONGEST_WAIT
    }

    /// Has read-ahead give way to `bytes`, and says whether they fit now. They may not, since a
    /// window that is being filled keeps its memory until that is done.
    fn make_room(&self, state: &mut MutexGuard<'_, State>, purpose: Purpose, bytes: usize) -> bool {
        let (wanted, now) = (state.used(purpose) + bytes, self.clock.now());
        match purpose {
            Purpose::Decoding => state.decoding_peak.note(wanted, now),
            _ => state.work_peak.note(wanted, now),
        }
        if state.lent() + bytes > state.total
            && let Some(shrink) = self.shrink.get()
        {
            let others = state.lent() - state.held(Purpose::Readahead);
            let most = state.total.saturating_sub(others + bytes);
            MutexGuard::unlocked(state, || shrink(most));
        }
        state.lent() + bytes <= state.total
    }

    fn lend(self: &Arc<Self>, state: &mut State, purpose: Purpose, bytes: usize) -> Permit {
        state.held[purpose as usize] += bytes;
        Permit { budget: self.clone(), purpose, bytes }
    }

    fn wake(&self, state: &State) {
        for purpose in [Purpose::Decoding, Purpose::Upkeep] {
            let first = state.queue.iter().find(|(other, _)| *other == purpose);
            first.inspect(|(_, turn)| self.clock.notify_one(turn));
        }
    }
}

impl Permit {
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Gives back all but `bytes`.
    pub(super) fn shrink_to(&mut self, bytes: usize) {
        let (mut state, surplus) = (self.budget.state.lock(), self.bytes.saturating_sub(bytes));
        self.bytes -= surplus;
        state.held[self.purpose as usize] -= surplus;
        self.budget.wake(&state);
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    use std::thread;

    use super::*;
    use crate::time::SystemClock;

    const MIB: usize = 1 << 20;

    /// It has 100 MiB to lend.
    fn budget() -> Arc<MemoryBudget> {
        MemoryBudget::new(140 * MIB, 40 * MIB, Arc::new(SystemClock))
    }

    #[test]
    fn upkeep_keeps_to_its_share_and_a_larger_job_still_runs() {
        let (budget, in_use) = (budget(), AtomicUsize::new(0));
        let work = |mib: usize| {
            for _ in 0..50 {
                let _permit = budget.acquire(Purpose::Upkeep, mib * MIB);
                let others = in_use.fetch_add(mib, SeqCst);
                thread::yield_now();
                in_use.fetch_sub(mib, SeqCst);
                assert!(others == 0 || others + mib <= 80, "{mib} MiB beside {others}");
            }
        };
        thread::scope(|scope| {
            for mib in [30, 30, 30, 10, 70, 500] {
                scope.spawn(move || work(mib));
            }
        });
    }

    #[test]
    fn read_ahead_gives_way_and_stays_away() {
        let (budget, windows) = (budget(), Arc::new(Mutex::new(Vec::new())));
        windows.lock().extend(std::iter::from_fn(|| budget.try_read_ahead(10 * MIB)));
        assert_eq!(windows.lock().len(), 10);
        let held = windows.clone();
        budget.on_pressure(Box::new(move |most| held.lock().truncate(most / (10 * MIB))));
        let _scrub = budget.acquire(Purpose::Upkeep, 60 * MIB);
        assert_eq!(windows.lock().len(), 4);
        assert!(budget.try_read_ahead(MIB).is_none());
    }

    #[test]
    fn programs_never_wait_for_upkeep() {
        let budget = budget();
        assert!(budget.try_seal(40 * MIB).is_some());
        let _stuck = budget.acquire(Purpose::Upkeep, 500 * MIB);
        assert!(budget.try_seal(40 * MIB).is_none());
        drop(budget.acquire(Purpose::Decoding, 30 * MIB));
    }
}
