//! Fetches what programs have stored in mappings, before the daemon ends or takes a snapshot.
//!
//! Such pages are only in the kernel until it writes them back. `syncfs` starts that and does not
//! wait for it, and needs a path, which a detached mount no longer has. Evicting an inode's pages
//! needs no path and does wait, so that is done for every inode that the kernel has cached.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use super::dispatch::Dispatcher;

/// How long the last writes may make no progress. It outlasts the wait for a hung disk.
const TIMEOUT: Duration = Duration::from_secs(150);
/// Time enough for a write that the kernel has queued to arrive.
const MOMENT: Duration = Duration::from_millis(100);
/// A program that has dirtied pages again before each of this many passes is not going to stop.
const PASSES: usize = 5;

/// Counts the write requests that carry pages of mappings.
#[derive(Default)]
pub(super) struct Tally {
    arrived: AtomicU64,
    ended: AtomicU64,
    failed: AtomicU64,
    /// How many had arrived when `await_arrived` last returned.
    awaited: AtomicU64,
}

/// One such request. It counts as failed unless `succeed` is called.
pub(super) struct Write {
    tally: Arc<Tally>,
    has_succeeded: bool,
}

impl Tally {
    pub(super) fn begin(self: &Arc<Self>) -> Write {
        self.arrived.fetch_add(1, SeqCst);
        Write { tally: self.clone(), has_succeeded: false }
    }

    /// Waits until those that the daemon has taken from the kernel have ended. A thread that has just
    /// taken one has yet to count it, so it looks again, after a moment if any have come of late.
    pub(super) fn await_arrived(&self) {
        thread::sleep(Duration::from_millis(1));
        if self.arrived.load(SeqCst) != self.awaited.load(SeqCst) {
            thread::sleep(MOMENT);
        }
        let (arrived, began) = (self.arrived.load(SeqCst), Instant::now());
        while self.ended.load(SeqCst) < arrived && began.elapsed() < TIMEOUT {
            thread::sleep(Duration::from_millis(1));
        }
        self.awaited.store(arrived, SeqCst);
    }
}

impl Write {
    pub(super) fn succeed(mut self) {
        self.has_succeeded = true;
    }
}

impl Drop for Write {
    fn drop(&mut self) {
        self.tally.failed.fetch_add((!self.has_succeeded).into(), SeqCst);
        self.tally.ended.fetch_add(1, SeqCst);
    }
}

pub(crate) struct LastWriteback {
    dispatcher: Arc<Dispatcher>,
    failed_before: u64,
}

impl LastWriteback {
    pub(super) fn new(dispatcher: Arc<Dispatcher>) -> LastWriteback {
        LastWriteback { failed_before: dispatcher.writebacks.failed.load(SeqCst), dispatcher }
    }

    /// Returns once the kernel has no dirty page left, or fails.
    pub(crate) fn fetch_all(&self) -> io::Result<()> {
        let arrived = || self.dispatcher.writebacks.arrived.load(SeqCst);
        // A thread that waits in an eviction cannot be killed, so slow writes are awaited first.
        self.await_writes(|| true)?;
        for _ in 0..PASSES {
            let (before, dispatcher) = (arrived(), self.dispatcher.clone());
            let evict = move || {
                let inodes = dispatcher.fs.pinned_inodes();
                inodes.into_iter().try_for_each(|ino| dispatcher.evict_pages(ino))
            };
            let pass = thread::Builder::new().name("evict".into()).spawn(evict)?;
            self.await_writes(|| pass.is_finished())?;
            match pass.join() {
                // The last program let go meanwhile, and the kernel has ended the mount.
                Ok(Err(error)) if error.raw_os_error() == Some(libc::ENODEV) => return Ok(()),
                Ok(outcome) => outcome?,
                Err(_) => return Err(io::Error::other("the thread that fetched them failed")),
            }
            if arrived() == before {
                return Ok(());
            }
        }
        Err(io::Error::other("a program is still changing them"))
    }

    /// Fails if any page that the kernel has sent since `new` could not be stored.
    pub(crate) fn check(&self) -> io::Result<()> {
        match self.dispatcher.writebacks.failed.load(SeqCst) - self.failed_before {
            0 => Ok(()),
            count => Err(io::Error::other(format!("the pool refused {count} of their writes"))),
        }
    }

    /// Waits until `is_done`, and then until the writes that arrive within a moment have ended.
    fn await_writes(&self, is_done: impl Fn() -> bool) -> io::Result<()> {
        let tally = &self.dispatcher.writebacks;
        let (mut ended, mut progressed) = (tally.ended.load(SeqCst), Instant::now());
        let mut awaited = None;
        while awaited.is_none_or(|awaited| ended < awaited) {
            let was_done = is_done();
            thread::sleep(MOMENT);
            awaited = awaited.or(was_done.then(|| tally.arrived.load(SeqCst)));
            if ended < tally.ended.load(SeqCst) {
                (ended, progressed) = (tally.ended.load(SeqCst), Instant::now());
            } else if progressed.elapsed() > TIMEOUT {
                // Otherwise the evicting thread would wait for ever, and the process could not end.
                self.dispatcher.waiters.give_up();
                return Err(io::Error::other(format!("the disks took none for {TIMEOUT:?}")));
            }
        }
        Ok(())
    }
}
