//! Made-up time. The product's threads become coroutines on the test's own thread, and run one at a
//! time until they wait. When all are waiting, the clock moves to the earliest deadline. So an hour
//! passes in milliseconds, and a seed always gives the same order of events.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use generator::{Generator, Gn};
use parking_lot::{Condvar, Mutex};

use crate::time::{Clock, Guard, Instant, Job};

/// A coroutine's stack size, in machine words. Only the part that is used takes memory.
const STACK: usize = 1 << 17;

/// What a thread waits for: the address of a condition variable, and a deadline.
type Wait = (usize, Instant);
type Coroutine = Generator<'static, (), Option<Wait>>;

thread_local! {
    /// Coroutines that have ended, kept for reuse since mapping a stack costs more than most jobs.
    static STACKS: RefCell<Vec<Coroutine>> = const { RefCell::new(Vec::new()) };
}

#[derive(Default)]
pub(super) struct SimClock(Mutex<State>);

#[derive(Default)]
struct State {
    now: Instant,
    suspended: Duration,
    /// The waiting threads, by deadline and then by arrival. Each has the address of its condition
    /// variable, and its coroutine unless it is the test's own thread.
    waiting: BTreeMap<(Instant, u64), (usize, Option<Coroutine>)>,
    arrivals: u64,
}

impl State {
    fn enqueue(&mut self, (condvar, until): Wait, thread: Option<Coroutine>) {
        self.arrivals += 1;
        self.waiting.insert((until, self.arrivals), (condvar, thread));
    }
}

impl SimClock {
    /// Suspends the machine: `uptime` advances and `now` does not, so no deadline passes.
    pub(super) fn suspend(&self, duration: Duration) {
        self.0.lock().suspended += duration;
    }

    /// Runs the threads until all have ended, or `limit` has passed.
    pub(super) fn drain(&self, limit: Duration) {
        let until = self.now() + limit;
        while !self.0.lock().waiting.is_empty() && self.now() < until {
            self.sleep(Duration::from_secs(10));
        }
    }

    fn block(&self, wait: Wait) {
        if generator::is_generator() {
            // The form that is not deprecated needs a handle, which `Clock::wait` cannot get.
            #[allow(deprecated)]
            return generator::yield_with(Some(wait));
        }
        self.0.lock().enqueue(wait, None);
        loop {
            let mut state = self.0.lock();
            let ((until, _), (_, thread)) = state.waiting.pop_first().expect("the story waits");
            state.now = state.now.max(until);
            drop(state);
            let Some(mut thread) = thread else { return };
            match thread.resume().flatten() {
                Some(wait) => self.0.lock().enqueue(wait, Some(thread)),
                None => STACKS.with_borrow_mut(|stacks| stacks.push(thread)),
            }
        }
    }
}

impl Clock for SimClock {
    fn now(&self) -> Instant {
        self.0.lock().now
    }

    fn uptime(&self) -> Duration {
        let state = self.0.lock();
        state.now.0 + state.suspended
    }

    fn spawn(&self, _: &str, job: Job) -> io::Result<()> {
        let body = move || {
            job();
            None
        };
        let thread = match STACKS.with_borrow_mut(Vec::pop) {
            Some(mut thread) => {
                thread.init_code(body);
                thread
            }
            None => Gn::new_opt(STACK, body),
        };
        let mut state = self.0.lock();
        let now = state.now;
        state.enqueue((0, now), Some(thread));
        Ok(())
    }

    fn wait(&self, condvar: &Condvar, guard: &mut dyn Guard, limit: Duration) {
        let wait = (std::ptr::from_ref(condvar).addr(), self.now() + limit);
        guard.unlocked(&mut || self.block(wait));
    }

    fn notify_one(&self, condvar: &Condvar) {
        let (mut state, condvar) = (self.0.lock(), std::ptr::from_ref(condvar).addr());
        let found = state.waiting.iter().rfind(|(_, (other, _))| *other == condvar);
        if let Some(key) = found.map(|(key, _)| *key) {
            let (now, thread) =
                (state.now, state.waiting.remove(&key).and_then(|(_, thread)| thread));
            state.enqueue((0, now), thread);
        }
    }

    fn spin(&self, _: Duration, _: &dyn Fn() -> bool) {}
}
