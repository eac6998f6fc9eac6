//! A queue of jobs with threads of its own, so that a disk that hangs ties up no others.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// A thread with nothing to do for this long ends.
const LINGER: Duration = Duration::from_secs(10);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Clone)]
pub(crate) struct Lane(Arc<Shared>);

struct Shared {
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

impl Lane {
    /// With no threads, each job runs inside `submit`.
    pub(crate) fn new(name: &'static str, most_threads: usize) -> Lane {
        Lane(Arc::new(Shared { name, most_threads, state: Mutex::default(), work: Condvar::new() }))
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
            match thread::Builder::new().name(self.0.name.into()).spawn(move || shared.serve()) {
                Ok(_) => state.threads += 1,
                Err(error) => log::error!("cannot start a thread: {error}"),
            }
        }
        drop(state);
        self.0.work.notify_one();
    }

    /// How long the oldest job under way has run.
    pub(crate) fn stalled_for(&self) -> Duration {
        self.0.state.lock().running.first().map_or(Duration::ZERO, Instant::elapsed)
    }

    pub(crate) fn is_idle(&self) -> bool {
        let state = self.0.state.lock();
        state.queue.is_empty() && state.running.is_empty()
    }
}

impl Shared {
    fn serve(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.queue.pop_front() {
                let began = Instant::now();
                state.running.push(began);
                // The panic hook has logged it, and the job's waiter sees a failure.
                let _ = MutexGuard::unlocked(&mut state, || catch_unwind(AssertUnwindSafe(job)));
                if let Some(at) = state.running.iter().position(|&other| other == began) {
                    state.running.remove(at);
                }
            } else if self.work.wait_for(&mut state, LINGER).timed_out() && state.queue.is_empty() {
                state.threads -= 1;
                return;
            }
        }
    }
}
