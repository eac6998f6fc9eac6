//! Bounds the memory that large reads hold at one time.

use parking_lot::{Condvar, Mutex};

const BUDGET: usize = 128 << 20;
/// Smaller reads pass freely, so that they never wait for large ones.
const SMALL: usize = 4 << 20;

#[derive(Default)]
pub(super) struct MemoryBudget {
    held: Mutex<usize>,
    freed: Condvar,
}

pub(super) struct Permit<'a> {
    budget: &'a MemoryBudget,
    bytes: usize,
}

impl MemoryBudget {
    /// Waits until `bytes` fit. A read larger than the budget runs alone.
    pub(super) fn acquire(&self, bytes: usize) -> Option<Permit<'_>> {
        if bytes <= SMALL {
            return None;
        }
        let mut held = self.held.lock();
        self.freed.wait_while(&mut held, |held| *held > 0 && *held + bytes > BUDGET);
        *held += bytes;
        Some(Permit { budget: self, bytes })
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        *self.budget.held.lock() -= self.bytes;
        self.budget.freed.notify_all();
    }
}
