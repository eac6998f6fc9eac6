//! Calls off a change that has not begun.
//!
//! A change may wait a minute for a hung disk before its transaction starts, and its program may be
//! killed meanwhile. The kernel is then told that the call failed, so the change must never be
//! made: a late write could land on top of a newer one. Cancelling and beginning therefore exclude
//! each other, and whichever comes first wins.

use std::cell::RefCell;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::Errno;

use crate::error::Result;
use crate::store::Txn;

/// The right to call off the changes of one request.
#[derive(Default)]
pub(crate) struct Cancellation(Mutex<Progress>);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Progress {
    #[default]
    Waiting,
    Begun,
    Cancelled,
}

thread_local! {
    /// That of the request which this thread is serving.
    static CURRENT: RefCell<Option<Arc<Cancellation>>> = const { RefCell::new(None) };
}

/// Until it is dropped, the changes that this thread asks for obey a cancellation.
pub(crate) struct Cancellable(());

impl Cancellation {
    /// Returns true if nothing has been changed, and then nothing will be.
    pub(crate) fn cancel(&self) -> bool {
        let mut progress = self.0.lock();
        if *progress == Progress::Waiting {
            *progress = Progress::Cancelled;
        }
        *progress == Progress::Cancelled
    }

    pub(crate) fn govern_thread(self: &Arc<Self>) -> Cancellable {
        CURRENT.set(Some(self.clone()));
        Cancellable(())
    }
}

impl Drop for Cancellable {
    fn drop(&mut self) {
        CURRENT.set(None);
    }
}

/// Wraps the transaction of a program's call, so that it fails if the call was cancelled.
pub(super) fn unless_cancelled<T>(
    change: impl FnOnce(&mut Txn) -> Result<T>,
) -> impl FnOnce(&mut Txn) -> Result<T> {
    |txn| {
        let Some(current) = CURRENT.with_borrow(Clone::clone) else { return change(txn) };
        let before = match &mut *current.0.lock() {
            Progress::Cancelled => return Err(Errno::INTR.into()),
            progress => std::mem::replace(progress, Progress::Begun),
        };
        // A transaction that fails changes nothing, and the call may go on to wait for space.
        change(txn).inspect_err(|_| *current.0.lock() = before)
    }
}
