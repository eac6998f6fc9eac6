//! The requests that have not been answered yet, so that a program that waits for one can be
//! killed.
//!
//! The kernel does not let a thread die until its request is answered. It sends an interrupt for
//! any signal, but programs do not expect `EINTR` from a disk, so only a dying thread is answered
//! early. The work goes on without its reply, and a change that has not begun is cancelled.

use std::collections::HashMap;
use std::sync::Arc;

use fuser::{
    Errno, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr,
    RequestId,
};
use parking_lot::Mutex;

use super::caller::Caller;
use crate::fs::Cancellation;

/// A reply of any type, since each can be an error.
pub(super) trait Refuse: Send + 'static {
    fn refuse(self, errno: Errno);
}

macro_rules! refuse_with_error {
    ($($reply:ty),*) => {$(
        impl Refuse for $reply {
            fn refuse(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}

refuse_with_error!(ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus);
refuse_with_error!(ReplyEmpty, ReplyEntry, ReplyLseek, ReplyStatfs, ReplyStatx, ReplyWrite);
refuse_with_error!(ReplyIoctl, ReplyOpen, ReplyXattr);

#[derive(Default)]
pub(super) struct Waiters(Mutex<State>);

#[derive(Default)]
struct State {
    by_request: HashMap<RequestId, Record>,
    has_given_up: bool,
}

#[derive(Clone)]
struct Record {
    caller: Caller,
    cancellation: Arc<Cancellation>,
    reply: Arc<dyn Slot>,
}

/// Holds a reply for whoever takes it first: the work, or an interrupt.
trait Slot: Send + Sync {
    fn refuse(&self, errno: Errno);
}

impl<R: Refuse> Slot for Mutex<Option<R>> {
    fn refuse(&self, errno: Errno) {
        if let Some(reply) = self.lock().take() {
            reply.refuse(errno);
        }
    }
}

impl Record {
    /// Answers with an error, unless a change is under way, which the error would deny.
    fn abandon(&self, errno: Errno) -> bool {
        let is_cancelled = self.cancellation.cancel();
        if is_cancelled {
            self.reply.refuse(errno);
        }
        is_cancelled
    }
}

/// One request's place among the waiters.
pub(super) struct Waiter<R> {
    pub id: RequestId,
    pub caller: Caller,
    pub cancellation: Arc<Cancellation>,
    reply: Arc<Mutex<Option<R>>>,
}

impl Waiters {
    pub(super) fn enter<R: Refuse>(&self, id: RequestId, caller: Caller, reply: R) -> Waiter<R> {
        let (cancellation, reply) =
            (Arc::<Cancellation>::default(), Arc::new(Mutex::new(Some(reply))));
        let record = Record { caller, cancellation: cancellation.clone(), reply: reply.clone() };
        let mut state = self.0.lock();
        if state.has_given_up {
            record.abandon(Errno::EIO);
        }
        state.by_request.insert(id, record);
        Waiter { id, caller, cancellation, reply }
    }

    /// Gives the reply back, unless it has been sent.
    pub(super) fn leave<R>(&self, waiter: Waiter<R>) -> Option<R> {
        self.0.lock().by_request.remove(&waiter.id);
        waiter.reply.lock().take()
    }

    /// Answers the request if its thread is dying, and says whether it did.
    pub(super) fn interrupt(&self, id: RequestId) -> bool {
        let record = self.0.lock().by_request.get(&id).cloned();
        record.is_some_and(|record| record.caller.is_dying() && record.abandon(Errno::EINTR))
    }

    /// Fails every request that is waiting, and all that come later.
    pub(super) fn give_up(&self) {
        let mut state = self.0.lock();
        state.has_given_up = true;
        state.by_request.values().for_each(|record| _ = record.abandon(Errno::EIO));
    }
}
