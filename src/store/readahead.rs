//! Reading ahead of sequential readers, and keeping decoded packs for the reads that follow.
//!
//! What has been fetched is kept in windows, each a range of one pack. A pack's data never changes,
//! so a window is never out of date and needs no invalidation. It is filled by a background thread,
//! or by the first reader to need it, and is dropped once all of it has been served.
//!
//! Three things open windows. A stream that has read 4 MiB in order is read ahead of by as much as
//! it has read, up to its share of the budget. Small objects that are read in the order in which
//! they lie in a pack form a trail, and their neighbours are fetched. And a degraded pack is
//! decoded whole once piecemeal reads would cost more, since each of those fetches far more than it
//! returns.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::address::Place;
use super::tables::BATCH;
use super::{ReadPattern, Span, Store};
use crate::meta::View;
use crate::pack::{Pack, PackKey, slice};
use crate::pool::Env;
use crate::time::{Clock, Instant};
use crate::worker_pool::WorkerPool;

const BUDGET: usize = 128 << 20;
/// The largest window onto a healthy pack. It takes megabytes in one run from each of several
/// disks.
const WINDOW: usize = 16 << 20;
/// The largest onto the neighbours of a small object.
const NEIGHBOURHOOD: usize = 4 << 20;
const SMALLEST_WINDOW: usize = 64 << 10;
/// A reader is read ahead of once it has come this far in order, and then by as much as it has
/// come.
const STREAM: u64 = 4 << 20;
/// More than a pack, so that the disks that hold its parity have the next one to read.
const FARTHEST: u64 = 64 << 20;
/// A reader has at least this many windows ahead of it.
const DEPTH: u64 = 3;
/// A degraded pack is decoded whole for a reader that has come this far in order.
const DEGRADED_STREAM: u64 = 256 << 10;
/// Small objects are read ahead of once this many have been read in the order in which they lie.
const NEIGHBOURS: usize = 8;
/// A window unused for this long may be dropped for another.
const IDLE: Duration = Duration::from_secs(2);

pub(super) struct Readahead {
    streams: Mutex<LruCache<u64, Stream>>,
    /// For the few packs read last, the small objects read from them.
    trails: Mutex<LruCache<PackKey, Trail>>,
    /// What decoding has fetched of late, for the few packs read last.
    spent: Mutex<LruCache<PackKey, usize>>,
    windows: Mutex<Vec<(Arc<Window>, Use)>>,
    workers: WorkerPool,
    clock: Arc<dyn Clock>,
}

#[derive(Default)]
struct Stream {
    /// When it was last read ahead of.
    fetched: Option<Instant>,
    next: u64,
    run: u64,
    fetched_to: u64,
}

#[derive(Default)]
struct Trail {
    start: usize,
    next: usize,
    objects: usize,
    fetched_to: usize,
}

struct Window {
    pack: PackKey,
    range: Range<usize>,
    /// `None` if the read failed, in which case each reader tries for itself.
    pieces: OnceLock<Option<Vec<Bytes>>>,
    served: AtomicUsize,
}

/// What a stream's reads so far call for.
pub(crate) struct Forecast {
    pub pattern: ReadPattern,
    /// The range of the stream to fetch now, if any, and the size of the windows onto it.
    pub wanted: Option<(Range<u64>, usize)>,
}

struct Use {
    last: Instant,
    reached_end: bool,
}

impl Window {
    fn load(&self, store: &Store) -> Option<&[Bytes]> {
        let read = || {
            store
                .packs
                .read(&store.sealed_pack(self.pack).ok()?, std::slice::from_ref(&self.range))
                .ok()
        };
        self.pieces.get_or_init(read).as_deref()
    }
}

impl Readahead {
    pub(super) fn new(env: &Env) -> Readahead {
        Readahead {
            streams: Mutex::new(LruCache::new(const { NonZeroUsize::new(256).unwrap() })),
            trails: Mutex::new(LruCache::new(const { NonZeroUsize::new(16).unwrap() })),
            spent: Mutex::new(LruCache::new(const { NonZeroUsize::new(4).unwrap() })),
            windows: Mutex::default(),
            workers: env.background_workers("read-ahead", 12),
            clock: env.clock.clone(),
        }
    }

    /// The start of `range`, as far as one window has it.
    pub(super) fn take(
        &self,
        store: &Store,
        pack: PackKey,
        range: Range<usize>,
    ) -> Option<Vec<Bytes>> {
        let window = {
            let mut windows = self.windows.lock();
            let (window, used) = windows
                .iter_mut()
                .find(|(w, _)| w.pack == pack && w.range.contains(&range.start))?;
            *used = Use {
                last: self.clock.now(),
                reached_end: used.reached_end || range.end >= window.range.end,
            };
            window.clone()
        };
        let part =
            range.start - window.range.start..range.end.min(window.range.end) - window.range.start;
        let found = window.load(store).map(|pieces| slice(pieces, part.clone()));
        let is_part = window.range.len() <= WINDOW;
        if found.is_none()
            || (is_part
                && window.served.fetch_add(part.len(), Relaxed) + part.len() >= window.range.len())
        {
            self.windows.lock().retain(|(other, _)| !Arc::ptr_eq(other, &window));
        }
        found
    }

    /// Opens a window, unless one is there or there is no room. `urgent` makes room.
    fn open(&self, pack: PackKey, range: Range<usize>, urgent: bool) -> Option<Arc<Window>> {
        let mut windows = self.windows.lock();
        let covers =
            |w: &Window| w.pack == pack && w.range.start <= range.start && range.end <= w.range.end;
        if windows.iter().any(|(window, _)| covers(window)) {
            return None;
        }
        while windows.iter().map(|(window, _)| window.range.len()).sum::<usize>() + range.len()
            > BUDGET
        {
            let (at, (_, used)) = windows
                .iter()
                .enumerate()
                .min_by_key(|(_, (_, used))| (!used.reached_end, used.last))?;
            if !(urgent || used.reached_end || self.clock.since(used.last) > IDLE) {
                return None;
            }
            windows.swap_remove(at);
        }
        let window =
            Arc::new(Window { pack, range, pieces: OnceLock::new(), served: AtomicUsize::new(0) });
        windows.push((window.clone(), Use { last: self.clock.now(), reached_end: false }));
        Some(window)
    }

    /// Opens a window onto a whole degraded pack, for a stream or once piecemeal reads like this
    /// one, of `cost` bytes, have fetched half as much. Says whether it did.
    pub(super) fn decodes_whole(&self, pack: &Pack, cost: usize, streaming: bool) -> bool {
        let mut spent = self.spent.lock();
        let total = spent.get_or_insert_mut(pack.key, || 0);
        *total += cost;
        let whole = streaming || (*total > cost && *total > pack.len / 2);
        if whole {
            *total = 0;
            self.open(pack.key, 0..pack.len, true);
        }
        whole
    }

    /// Drops the windows that no one is using.
    pub(super) fn trim(&self) {
        self.windows.lock().retain(|(_, used)| self.clock.since(used.last) < IDLE * 5);
    }
}

impl Store {
    /// Notes a read of `range` of a stream, which the client tells from others by `id`.
    pub(crate) fn note_read(&self, id: u64, range: &Range<u64>) -> Forecast {
        let len = range.end - range.start;
        let mut streams = self.readahead.streams.lock();
        let stream = streams.get_or_insert_mut(id, Stream::default);
        // The kernel's own readahead arrives on several threads, a little out of order.
        if range.start.abs_diff(stream.next) > 4 * len {
            *stream = Stream::default();
        }
        let is_streaming = stream.run >= DEGRADED_STREAM;
        let pattern = if is_streaming { ReadPattern::Streaming } else { ReadPattern::Scattered };
        (stream.next, stream.run) = (range.end, stream.run + len);
        let (run, from) = (stream.run, stream.fetched_to.max(range.end));
        if run < STREAM {
            return Forecast { pattern, wanted: None };
        }
        // Readers share the budget. Each holds its reach, and the window that it is reading.
        let is_active = |stream: &Stream| {
            stream.fetched.is_some_and(|at| self.readahead.clock.since(at) < IDLE)
        };
        let others = streams.iter().filter(|&(&other, stream)| other != id && is_active(stream));
        let share = BUDGET as u64 / (others.count() as u64 + 1) * DEPTH / (DEPTH + 1);
        let reach = run.min(FARTHEST).min(share.max(STREAM));
        let (wanted, window) = (from..range.end + reach, WINDOW.min(1 << (reach / DEPTH).ilog2()));
        let Some(stream) = streams.peek_mut(&id).filter(|_| wanted.end >= from + window as u64)
        else {
            return Forecast { pattern, wanted: None };
        };
        (stream.fetched_to, stream.fetched) = (wanted.end, Some(self.readahead.clock.now()));
        Forecast { pattern, wanted: Some((wanted, window)) }
    }

    /// Fetches a span that a forecast has asked for. A failure here is met again, and reported, by
    /// the read that needs the data.
    pub(crate) fn prefetch(&self, view: &View, span: Span, window: usize) {
        if span.len < SMALLEST_WINDOW {
            return;
        }
        let places = view.locate(span, BATCH).unwrap_or_default();
        for place in places.into_iter().filter(|place| place.len >= SMALLEST_WINDOW) {
            let Ok(Some(pack)) = view.pack(place.pack) else { continue };
            if self.packs.is_degraded(&pack) {
                self.fetch_ahead(pack.key, 0..pack.len);
                continue;
            }
            let Range { start, end } = place.range();
            (start..end)
                .step_by(window)
                .for_each(|at| self.fetch_ahead(pack.key, at..end.min(at + window)));
        }
    }

    /// Notes that a small object, which is all at `place`, was read. Those that were written
    /// together lie together, so if that is how they are being read, it fetches the next ones.
    pub(super) fn read_neighbours(&self, view: &View, place: Place) {
        let Range { start, end } = place.range();
        let mut trails = self.readahead.trails.lock();
        let trail = trails.get_or_insert_mut(place.pack, Trail::default);
        if !(trail.next..trail.next + SMALLEST_WINDOW).contains(&start) {
            *trail = Trail { start, ..Trail::default() };
        }
        (trail.next, trail.objects) = (end, trail.objects + 1);
        let reach = (2 * (end - trail.start)).clamp(SMALLEST_WINDOW, NEIGHBOURHOOD);
        if trail.objects < NEIGHBOURS || trail.fetched_to > end + reach / 2 {
            return;
        }
        let from = std::mem::replace(&mut trail.fetched_to, end + reach).max(end);
        drop(trails);
        if let Ok(Some(pack)) = view.pack(place.pack)
            && from < pack.len
            && !self.packs.is_degraded(&pack)
        {
            self.fetch_ahead(pack.key, from..pack.len.min(end + reach));
        }
    }

    fn fetch_ahead(&self, pack: PackKey, range: Range<usize>) {
        let Some(window) = self.readahead.open(pack, range, false) else { return };
        let (me, window) = (self.me.clone(), Arc::downgrade(&window));
        self.readahead.workers.submit(move || {
            if let (Some(store), Some(window)) = (me.upgrade(), window.upgrade()) {
                window.load(&store);
            }
        });
    }
}
