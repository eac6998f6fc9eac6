//! Bounds the memory that large reads hold at one time.

use parking_lot::{Condvar, Mutex};

const BUDGET: usize = 128 << 20;
/// Smaller reads pass freely, so that they never wait for large ones.
const SMALL: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Gate {
    held: Mutex<usize>,
    freed: Condvar,
}

pub(super) struct Pass<'a> {
    gate: &'a Gate,
    bytes: usize,
}

impl Gate {
    /// Waits until `bytes` fit. A read larger than the budget runs alone.
    pub(super) fn enter(&self, bytes: usize) -> Option<Pass<'_>> {
        if bytes <= SMALL {
            return None;
        }
        let mut held = self.held.lock();
        self.freed.wait_while(&mut held, |held| *held > 0 && *held + bytes > BUDGET);
        *held += bytes;
        Some(Pass { gate: self, bytes })
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        *self.gate.held.lock() -= self.bytes;
        self.gate.freed.notify_all();
    }
}
