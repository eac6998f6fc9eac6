//! The background threads of a mounted pool.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::alerts::Alerts;
use super::chores::Scope;
use super::{Event, Service};
use crate::error::Result;
use crate::fs::Depth;

/// Leaves two of the promised five seconds for the commit itself.
const COMMIT_EVERY: Duration = Duration::from_secs(3);
const WATCH_EVERY: Duration = Duration::from_secs(1);
const IDLE: Duration = Duration::from_millis(500);
const AFTER_FAILURE: Duration = Duration::from_secs(1);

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
    pub(super) fn sleep(&self, duration: Duration) {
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
        // Opening has just committed, and another commit now would only cut the first pack short.
        self.repeat("commit", COMMIT_EVERY, |service| {
            let began = Instant::now();
            service.fs.commit(Depth::Quick)?;
            Ok(COMMIT_EVERY.saturating_sub(began.elapsed()))
        });
        let (mut alerts, mut activity, mut refusals) = (Alerts::default(), 0, Vec::new());
        self.repeat("watch", Duration::ZERO, move |service| {
            service.watch(false);
            service.raise_alerts(&mut alerts)?;
            let is_busy = service.progress.lock().is_some();
            if std::mem::replace(&mut activity, service.fs.activity.load(Relaxed)) == activity
                && !is_busy
            {
                service.fs.trim();
            }
            if service.policy.auto_repair && service.fs.meta.check_quorum().is_ok() {
                let now = service.replace_lost(None)?;
                now.iter()
                    .filter(|problem| !refusals.contains(*problem))
                    .for_each(|problem| log::warn!("{problem}"));
                refusals = now;
            }
            Ok(WATCH_EVERY)
        });
        self.repeat("upkeep", Duration::ZERO, |service| {
            let rest = service.rest();
            if !rest.is_zero() || service.step(Scope::Everything)? {
                return Ok(rest);
            }
            if service.fs.meta.is_writing() && service.is_scrub_due()? {
                service.begin_scrub()?;
            }
            Ok(IDLE)
        });
    }

    /// After `delay`, runs `round` until the pool is closed, sleeping as long as it says. It outlives
    /// failures and panics, since a transaction that meets either leaves nothing behind.
    fn repeat(
        self: &Arc<Self>,
        name: &str,
        delay: Duration,
        mut round: impl FnMut(&Service) -> Result<Duration> + Send + 'static,
    ) {
        let (service, task) = (self.clone(), name.to_owned());
        let run = move || {
            let mut last_failure = None;
            service.threads.sleep(delay);
            while !service.threads.is_stopped() {
                let outcome = match catch_unwind(AssertUnwindSafe(|| round(&service))) {
                    Ok(outcome) => outcome.map_err(|error| error.to_string()),
                    Err(_) => Err("it panicked".into()),
                };
                let failure = outcome.clone().err();
                if let Some(failure) = failure.as_ref().filter(|_| failure != last_failure) {
                    log::error!("{task} failed, and will be tried again: {failure}");
                }
                last_failure = failure;
                service.threads.sleep(outcome.unwrap_or(AFTER_FAILURE));
            }
        };
        match thread::Builder::new().name(name.into()).spawn(run) {
            Ok(handle) => self.threads.handles.lock().push(handle),
            Err(error) => log::error!("cannot start the {name} thread: {error}"),
        }
    }
}
