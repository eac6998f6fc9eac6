//! Runs the work of a request, and sends its answer.
//!
//! Any change may have to wait for a commit, and a commit for a hung disk. So changes get only some
//! of the threads, and the rest wait in a queue while reads go on. The queue holds at most one
//! request for each waiting thread, and the pages of mappings, which the kernel rations.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};

use fuser::{Errno, INodeNo, Notifier, Request};

use super::caller::Caller;
use super::limiter::Limiter;
use super::options::MountOptions;
use super::sync_mode::{Subject, SyncMode};
use super::turns::THREADS;
use super::waiters::{Refuse, Waiter, Waiters};
use super::writeback;
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino};
use crate::worker_pool::WorkerPool;

/// How many threads may wait for the kernel to write pages back.
const FLUSHING_THREADS: usize = 2;
/// With those, this leaves half of the threads to reads.
const CHANGING_THREADS: usize = THREADS / 2 - FLUSHING_THREADS;

pub(super) struct Dispatcher {
    pub fs: Arc<Fs>,
    /// Set before the first request is served.
    pub notifier: OnceLock<Notifier>,
    pub waiters: Waiters,
    pub sync_mode: SyncMode,
    pub writebacks: Arc<writeback::Tally>,
    changes: Limiter,
    /// A flush waits for write requests, so it must not take the place of one.
    flushes: Limiter,
    evictions: WorkerPool,
}

/// The reply to a change that has been made, and waits only for its commit.
struct Uncommitted<R>(R, Box<dyn FnOnce(R) + Send>);

impl<R: Refuse> Refuse for Uncommitted<R> {
    fn refuse(self, errno: Errno) {
        // A dying thread never sees the answer, but the kernel's cache must learn of the change.
        if errno == Errno::EINTR { self.1(self.0) } else { self.0.refuse(errno) }
    }
}

/// A panic fails its own request and no other.
fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T, Errno> {
    let outcome = catch_unwind(AssertUnwindSafe(work)).map_err(|_| Errno::EIO)?;
    outcome.map_err(|error| {
        if !matches!(error, Error::Posix(_) | Error::Full) {
            log::error!("{error}");
        }
        Errno::from_i32(error.errno().raw_os_error())
    })
}

impl Dispatcher {
    pub(super) fn new(fs: Arc<Fs>, options: &MountOptions) -> Arc<Dispatcher> {
        Arc::new(Dispatcher {
            fs,
            notifier: OnceLock::new(),
            waiters: Waiters::default(),
            sync_mode: SyncMode::new(options),
            writebacks: Arc::default(),
            changes: Limiter::new("backlog", CHANGING_THREADS),
            flushes: Limiter::new("flush", FLUSHING_THREADS),
            evictions: WorkerPool::new("evict", 1),
        })
    }

    pub(super) fn admit<R: Refuse>(&self, request: &Request, reply: R) -> Waiter<R> {
        self.waiters.enter(request.request_id(), Caller::of(request), reply)
    }

    /// Serves a request that changes nothing, on this thread.
    pub(super) fn query<R: Refuse, T>(
        &self,
        waiter: Waiter<R>,
        work: impl FnOnce(&Fs) -> Result<T>,
        send: impl FnOnce(R, T),
    ) {
        let outcome = guarded(|| work(&self.fs));
        match (self.waiters.leave(waiter), outcome) {
            (Some(reply), Ok(value)) => send(reply, value),
            (Some(reply), Err(errno)) => reply.refuse(errno),
            (None, _) => {}
        }
    }

    /// Serves a request that may wait long for the disks. `work` gets `data`, or a copy of it.
    pub(super) fn change<R: Refuse, T: Send + 'static>(
        self: &Arc<Self>,
        waiter: Waiter<R>,
        subject: Subject,
        data: &[u8],
        work: impl FnOnce(&Arc<Dispatcher>, &[u8]) -> Result<T> + Send + 'static,
        send: impl FnOnce(&Fs, R, T) + Send + 'static,
    ) {
        let this = self.clone();
        self.changes.run(data, move |data| {
            let (id, caller) = (waiter.id, waiter.caller);
            let outcome = guarded(|| {
                let _cancellable = waiter.cancellation.govern_thread();
                work(&this, data)
            });
            let Some(reply) = this.waiters.leave(waiter) else { return };
            match outcome {
                Err(errno) => reply.refuse(errno),
                Ok(value) if this.sync_mode.wants_commit(subject) => {
                    let fs = this.fs.clone();
                    let reply = Uncommitted(reply, Box::new(move |reply| send(&fs, reply, value)));
                    this.commit_and_send(this.waiters.enter(id, caller, reply));
                }
                Ok(value) => send(&this.fs, reply, value),
            }
        });
    }

    fn commit_and_send<R: Refuse>(&self, waiter: Waiter<Uncommitted<R>>) {
        // If this fails the change stands, though the kernel will take it for not made. Kernels
        // since 6.16 can be told to look every name up again.
        let commit = |fs: &Fs| fs.sync().inspect_err(|_| _ = self.kernel().inc_epoch());
        self.query(waiter, commit, |Uncommitted(reply, send), ()| send(reply));
    }

    /// Runs a job that makes the kernel write pages back.
    pub(super) fn flushing(self: &Arc<Self>, job: impl FnOnce(&Arc<Self>) + Send + 'static) {
        let this = self.clone();
        self.flushes.run(&[], move |_| job(&this));
    }

    /// Notes that the kernel has forgotten an inode, which is deleted if it has no name.
    pub(super) fn forget(&self, ino: Ino, count: u64) {
        if let Some(orphan) = self.fs.unpin_without_reaping(ino, count) {
            let fs = self.fs.clone();
            let reap = move || {
                fs.reap_soon(Some(orphan));
                Ok(())
            };
            self.changes.run(&[], move |_| _ = guarded(reap));
        }
    }

    pub(super) fn kernel(&self) -> &Notifier {
        self.notifier.wait()
    }

    /// As `evict_pages`, from a write request, which the eviction would have to wait for.
    pub(super) fn evict_pages_soon(self: &Arc<Self>, ino: Ino) {
        let this = self.clone();
        self.evictions.submit(move || _ = this.evict_pages(ino));
    }

    pub(super) fn expire_attributes(&self, ino: Ino) {
        // A negative offset leaves the pages alone.
        let _ = self.kernel().inval_inode(INodeNo(ino.0), -1, 0);
    }

    /// Drops an inode's pages from the kernel's cache. Dirty ones are written first, so for a file
    /// this waits for write requests.
    pub(super) fn evict_pages(&self, ino: Ino) -> std::io::Result<()> {
        self.kernel().inval_inode(INodeNo(ino.0), 0, 0)
    }
}
