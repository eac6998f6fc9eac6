//! The background threads of a mounted pool.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::rounds::{AFTER_FAILURE, Round};
use super::{Event, Service};

type OnEvent = Box<dyn Fn(Event) + Send + Sync>;

#[derive(Default)]
pub(super) struct Threads {
    stopped: Mutex<bool>,
    wake: Condvar,
    handles: Mutex<Vec<JoinHandle<()>>>,
    pub on_event: OnceLock<OnEvent>,
}

impl Threads {
    pub(super) fn is_started(&self) -> bool {
        self.on_event.get().is_some()
    }

    pub(super) fn is_stopped(&self) -> bool {
        *self.stopped.lock()
    }

    /// Ends early if the threads are stopped.
    fn sleep(&self, duration: Duration) {
        self.wake.wait_while_for(&mut self.stopped.lock(), |stopped| !*stopped, duration);
    }

    pub(super) fn stop(&self) {
        *self.stopped.lock() = true;
        self.wake.notify_all();
        for handle in self.handles.lock().drain(..) {
            let _ = handle.join();
        }
    }
}

impl Service {
    /// Starts committing on a timer, watching the disks, and upkeep. `close` stops them.
    pub(crate) fn start(self: &Arc<Self>, on_event: OnEvent) {
        if self.threads.on_event.set(on_event).is_err() {
            return;
        }
        self.record("mount", "mounted");
        self.commit_history();
        self.rounds().into_iter().for_each(|(name, round)| self.repeat(name, round));
    }

    /// Runs `round` until the pool is closed, sleeping as long as it says. It outlives failures and
    /// panics, since a transaction that meets either leaves nothing behind.
    fn repeat(self: &Arc<Self>, name: &str, mut round: Round) {
        let (service, task) = (self.clone(), name.to_owned());
        let run = move || {
            let mut last_failure = None;
            while !service.threads.is_stopped() {
                let outcome = match catch_unwind(AssertUnwindSafe(|| round(&service))) {
                    Ok(outcome) => outcome.map_err(|error| error.to_string()),
                    Err(_) => Err("it panicked".into()),
                };
                let failure = outcome.clone().err();
                if let Some(failure) = failure.as_ref().filter(|_| failure != last_failure) {
                    log::error!("{task} failed, and will be tried again: {failure}");
                }
                // A round that waits for its next turn between two failures has not recovered.
                if failure.is_some() || service.store.commit_failure().is_none() {
                    last_failure = failure;
                }
                service.threads.sleep(outcome.unwrap_or(AFTER_FAILURE));
            }
        };
        match thread::Builder::new().name(name.into()).spawn(run) {
            Ok(handle) => self.threads.handles.lock().push(handle),
            Err(error) => log::error!("cannot start the {name} thread: {error}"),
        }
    }
}
