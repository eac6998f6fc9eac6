//! Verified pages, kept by their references. A reference has the checksum, so none is ever stale.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::page_codec::{PageRef, ZERO_BLOCK};

pub(super) struct PageCache {
    pages: Mutex<LruCache<PageRef, Bytes>>,
    capacity: AtomicUsize,
}

impl PageCache {
    pub(super) fn new(capacity: usize) -> PageCache {
        PageCache { pages: Mutex::new(LruCache::unbounded()), capacity: capacity.into() }
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity.load(Relaxed)
    }

    pub(super) fn resize(&self, capacity: usize) {
        self.capacity.store(capacity, Relaxed);
        let mut pages = self.pages.lock();
        while pages.len() > capacity && pages.pop_lru().is_some() {}
    }

    pub(super) fn get(&self, page: PageRef) -> Option<Bytes> {
        match page.is_hole() {
            true => Some(ZERO_BLOCK),
            false => self.pages.lock().get(&page).cloned(),
        }
    }

    /// `bytes` must not be part of a larger buffer, which they would keep alive.
    pub(super) fn insert(&self, page: PageRef, bytes: Bytes) {
        let mut pages = self.pages.lock();
        pages.put(page, bytes);
        if pages.len() > self.capacity() {
            pages.pop_lru();
        }
    }

    pub(super) fn remove(&self, gone: &[PageRef]) {
        gone.iter().for_each(|page| drop(self.pages.lock().pop(page)));
    }
}
