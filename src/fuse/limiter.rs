//! Keeps one kind of request from taking all the threads that serve the kernel.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::worker_pool::WorkerPool;

pub(super) struct Limiter {
    most: usize,
    /// How many of the kernel's threads are in such a request.
    inside: AtomicUsize,
    overflow: WorkerPool,
}

impl Limiter {
    pub(super) fn new(name: &'static str, most: usize) -> Limiter {
        Limiter { most, inside: AtomicUsize::new(0), overflow: WorkerPool::new(name, 2) }
    }

    /// Runs `job` on this thread, which is quickest, unless too many are doing so. It then goes to
    /// a queue, with a copy of `data`.
    pub(super) fn run(&self, data: &[u8], job: impl FnOnce(&[u8]) + Send + 'static) {
        if self.inside.fetch_add(1, Relaxed) < self.most {
            job(data);
        } else {
            let data = data.to_vec();
            self.overflow.submit(move || job(&data));
        }
        self.inside.fetch_sub(1, Relaxed);
    }
}
