//! A queue of jobs with threads of its own, so that a disk that hangs ties up no others.

use std::collections::{BTreeMap, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::time::{Clock, Instant, Job, SystemClock};

/// A thread with nothing to do for this long ends.
const LINGER: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct WorkerPool(Arc<Shared>);

struct Shared {
    clock: Arc<dyn Clock>,
    name: &'static str,
    most_threads: usize,
    state: Mutex<State>,
    work: Condvar,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Job>,
    threads: usize,
    /// When each job under way began.
    running: Vec<Instant>,
}

impl WorkerPool {
    pub(crate) fn new(name: &'static str, most_threads: usize) -> WorkerPool {
        WorkerPool::on(&(Arc::new(SystemClock) as _), name, most_threads)
    }

    /// As `new`, on any clock. With no threads, each job runs inside `submit`.
    pub(crate) fn on(
        clock: &Arc<dyn Clock>,
        name: &'static str,
        most_threads: usize,
    ) -> WorkerPool {
        let (clock, state, work) = (clock.clone(), Mutex::default(), Condvar::new());
        WorkerPool(Arc::new(Shared { clock, name, most_threads, state, work }))
    }

    pub(crate) fn submit(&self, job: impl FnOnce() + Send + 'static) {
        if self.0.most_threads == 0 {
            return job();
        }
        let mut state = self.0.state.lock();
        state.queue.push_back(Box::new(job));
        if state.queue.len() + state.running.len() > state.threads
            && state.threads < self.0.most_threads
        {
            let shared = self.0.clone();
            match self.0.clock.spawn(self.0.name, Box::new(move || shared.serve())) {
                Ok(()) => state.threads += 1,
                Err(error) => log::error!("cannot start a thread: {error}"),
            }
        }
        // If no thread could be started, the caller runs the job, since no one else ever would.
        if state.threads == 0 {
            let job = state.queue.pop_back();
            drop(state);
            return job.into_iter().for_each(|job| job());
        }
        drop(state);
        self.0.clock.notify_one(&self.0.work);
    }

    /// Runs `jobs` side by side, and returns their outcomes in order. One that panics gives `None`.
    pub(crate) fn run_all<T: Send + 'static>(
        &self,
        jobs: impl IntoIterator<Item = impl FnOnce() -> T + Send + 'static>,
    ) -> Vec<Option<T>> {
        let (board, mut count) = (Arc::new((Mutex::new(BTreeMap::new()), Condvar::new())), 0);
        for (at, job) in jobs.into_iter().enumerate() {
            let (board, clock) = (board.clone(), self.0.clock.clone());
            self.submit(move || {
                let outcome = catch_unwind(AssertUnwindSafe(job)).ok();
                board.0.lock().insert(at, outcome);
                clock.notify_one(&board.1);
            });
            count += 1;
        }
        let mut outcomes = board.0.lock();
        while outcomes.len() < count {
            self.0.clock.wait(&board.1, &mut outcomes, LINGER);
        }
        std::mem::take(&mut *outcomes).into_values().collect()
    }

    /// How long the oldest job under way has run.
    pub(crate) fn stalled_for(&self) -> Duration {
        let began = self.0.state.lock().running.first().copied();
        began.map_or(Duration::ZERO, |began| self.0.clock.since(began))
    }

    /// The jobs that are queued or running.
    pub(crate) fn jobs(&self) -> usize {
        let state = self.0.state.lock();
        state.queue.len() + state.running.len()
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.jobs() == 0
    }
}

impl Shared {
    fn serve(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.queue.pop_front() {
                let began = self.clock.now();
                state.running.push(began);
                // The panic hook has logged it, and the job's waiter sees a failure.
                let _ = MutexGuard::unlocked(&mut state, || catch_unwind(AssertUnwindSafe(job)));
                if let Some(at) = state.running.iter().position(|&other| other == began) {
                    state.running.remove(at);
                }
                continue;
            }
            let until = self.clock.now() + LINGER;
            self.clock.wait(&self.work, &mut state, LINGER);
            if state.queue.is_empty() && self.clock.now() >= until {
                state.threads -= 1;
                return;
            }
        }
    }
}
