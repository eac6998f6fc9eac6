//! Turns SIGINT and SIGTERM into a panic, so that all is unmounted in order.
//!
//! This process serves the emulated drives. If it died at once, any of its threads that was waiting
//! for one of them would wait for ever.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGINT, SIGTERM};

static PENDING: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

pub fn catch() {
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, PENDING.clone()).unwrap();
    }
}

pub fn is_pending() -> bool {
    PENDING.load(Relaxed)
}

/// Long loops call this.
pub fn check() {
    assert!(!is_pending(), "interrupted");
}
