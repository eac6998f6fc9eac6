//! Reading ahead of sequential readers, and keeping decoded packs for the reads that follow.
//!
//! What has been fetched is kept in windows, each some ranges of one pack. A pack's data never changes,
//! so a window is never out of date and needs no invalidation. It is filled by a background thread,
//! or by the first reader to need it, and is dropped once all that was wanted of it has been
//! served.
//!
//! Three things open windows. A stream that has read 4 MiB in order is read ahead of by as much as
//! it has read, up to its share of the budget. Small objects that are read in the order in which
//! they lie in a pack form a trail, and their neighbours are fetched. And a degraded pack is
//! decoded whole once piecemeal reads would cost more, since each of those fetches far more than it
//! returns.
//!
//! Windows take whatever memory the others leave, and are dropped when those want it back. If that
//! is too little for each stream to have whole packs, the lost shards are still decoded whole, since
//! only that can be proved, but a window keeps just the stream's next few lost cells. The cells
//! between them are read as if the pack were healthy.

mod prefetch;

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::{ReadPattern, Store};
use crate::pack::{MemoryBudget, Pack, PackKey, Permit, slice};
use crate::pool::Env;
use crate::time::{Clock, Instant};
use crate::worker_pool::WorkerPool;

/// Every read looks through the windows, so they must stay few however much memory there is.
const MOST_WINDOWS: usize = 2048;
/// The largest window onto a healthy pack. It takes megabytes in one run from each of several
/// disks.
const WINDOW: usize = 16 << 20;
/// The largest onto the neighbours of a small object.
const NEIGHBOURHOOD: usize = 4 << 20;
const SMALLEST_WINDOW: usize = 64 << 10;
/// A reader is read ahead of once it has come this far in order, and then by as much as it has
/// come.
const STREAM: u64 = 4 << 20;
/// A reader's reach when memory is short. Below this, seeks would cost more than is gained.
const NEAREST: u64 = 1 << 20;
/// Several cells for each disk, even of the largest packs.
const FARTHEST: u64 = 128 << 20;
/// A reader that began at the start is likely to want it all, and is trusted this many times as much.
const FROM_THE_START: u64 = 4;
/// A larger pack takes so long to decode that a short stream is better served piecemeal.
const QUICK_TO_DECODE: usize = 64 << 20;
/// A reader has at least this many windows ahead of it.
const DEPTH: u64 = 3;
/// A degraded pack is decoded whole for a reader that has come this far in order.
const DEGRADED_STREAM: u64 = 256 << 10;
/// Small objects are read ahead of once this many have been read in the order in which they lie.
const NEIGHBOURS: usize = 8;
/// A window unused for this long may be dropped for another.
const IDLE: Duration = Duration::from_secs(2);
/// A decoded window is kept this long after its last read, for reads that the last one overtook.
const BUSY: Duration = Duration::from_millis(50);

pub(super) struct Readahead {
    streams: Mutex<LruCache<u64, Stream>>,
    /// For the few packs read last, the small objects read from them.
    trails: Mutex<LruCache<PackKey, Trail>>,
    /// What decoding has fetched of late, for the few packs read last.
    spent: Mutex<LruCache<PackKey, usize>>,
    /// The oldest first.
    windows: Arc<Mutex<Windows>>,
    /// When a stream last came upon a degraded pack.
    met_degraded: Mutex<Option<Instant>>,
    budget: Arc<MemoryBudget>,
    workers: WorkerPool,
    clock: Arc<dyn Clock>,
}

type Windows = Vec<(Arc<Window>, Use)>;

#[derive(Default)]
struct Stream {
    /// When it last read, if it is streaming and there is more to fetch.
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
    /// The ranges that it holds, in order. `pieces` has them end to end.
    parts: Vec<Range<usize>>,
    /// `None` if the read failed, in which case each reader tries for itself.
    pieces: OnceLock<Option<Vec<Bytes>>>,
    /// The bytes that readers are expected to take, and those that they have taken.
    wanted: AtomicUsize,
    served: AtomicUsize,
    source: Source,
    permit: Permit,
}

/// How a window is filled.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    /// From the shards that hold its parts.
    Plain,
    /// By computing the lost shards that hold them.
    Lost,
    /// By decoding all of the pack.
    Pack,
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
            let pack = store.sealed_pack(self.pack)?;
            match self.source {
                Source::Plain => store.packs.read(&pack, &self.parts),
                Source::Lost => store.packs.read_proved(&pack, &self.parts),
                Source::Pack => store.packs.read_all(&pack, &self.permit),
            }
        };
        self.pieces.get_or_init(|| read().ok()).as_deref()
    }

    /// The number of the part that has the byte at `offset` of `pack`.
    fn part_at(&self, pack: PackKey, offset: usize) -> Option<usize> {
        let parts = (self.pack == pack).then_some(&self.parts)?;
        let at = parts.partition_point(|part| part.end <= offset);
        parts.get(at)?.contains(&offset).then_some(at)
    }
}

fn one(range: Range<usize>) -> Vec<Range<usize>> {
    vec![range]
}

fn bytes_in(parts: &[Range<usize>]) -> usize {
    parts.iter().map(Range::len).sum()
}

/// Whether a thread is filling or reading it, so that dropping it would free nothing yet.
fn is_in_use(window: &Arc<Window>) -> bool {
    Arc::strong_count(window) > 1
}

/// Drops windows until they take at most `most` bytes: first those that have been read to their
/// end, then those that are cheap to fill again, and of each kind the farthest ahead.
fn shrink(windows: &mut Windows, most: usize) {
    let mut held: usize = windows.iter().map(|(window, _)| window.permit.bytes()).sum();
    while held > most {
        let worth =
            |&at: &usize| (!windows[at].1.reached_end, windows[at].0.source != Source::Plain);
        let Some(at) = (0..windows.len()).rev().min_by_key(worth) else { return };
        held -= windows.remove(at).0.permit.bytes();
    }
}

impl Readahead {
    pub(super) fn new(env: &Env, budget: &Arc<MemoryBudget>) -> Readahead {
        let windows = Arc::new(Mutex::new(Windows::new()));
        let weak = Arc::downgrade(&windows);
        budget.on_pressure(Box::new(move |most| {
            weak.upgrade().inspect(|windows| shrink(&mut windows.lock(), most));
        }));
        Readahead {
            streams: Mutex::new(LruCache::new(const { NonZeroUsize::new(256).unwrap() })),
            trails: Mutex::new(LruCache::new(const { NonZeroUsize::new(16).unwrap() })),
            spent: Mutex::new(LruCache::new(const { NonZeroUsize::new(4).unwrap() })),
            windows,
            met_degraded: Mutex::default(),
            budget: budget.clone(),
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
        let (window, number) = {
            let mut windows = self.windows.lock();
            let (number, (window, used)) = windows
                .iter_mut()
                .find_map(|entry| Some((entry.0.part_at(pack, range.start)?, entry)))?;
            used.last = self.clock.now();
            used.reached_end |= window.parts.last().is_some_and(|last| range.end >= last.end);
            (window.clone(), number)
        };
        let (part, len) = (&window.parts[number], bytes_in(&window.parts));
        let start = bytes_in(&window.parts[..number]) + range.start - part.start;
        let taken = range.end.min(part.end) - range.start;
        let found = window.load(store).map(|pieces| slice(pieces, start..start + taken));
        let mut windows = self.windows.lock();
        let Some(at) = windows.iter().position(|(other, _)| Arc::ptr_eq(other, &window)) else {
            return found;
        };
        // Filling it may have taken long, which must not make it look idle.
        windows[at].1.last = self.clock.now();
        if found.is_none()
            || (len <= WINDOW
                && window.served.fetch_add(taken, Relaxed) + taken >= window.wanted.load(Relaxed))
        {
            windows.remove(at);
        }
        found
    }

    /// Opens a window, unless one is there or there is no room. An `urgent` one, which a reader is
    /// waiting for, takes the room of plain windows that are still of use.
    fn open(
        &self,
        pack: &Pack,
        parts: Vec<Range<usize>>,
        wanted: usize,
        source: Source,
        urgent: bool,
    ) -> Option<Arc<Window>> {
        let mut windows = self.windows.lock();
        let (first, last) = (parts.first()?.start, parts.last()?.end.checked_sub(1)?);
        let covers = |window: &Window| {
            let has = |offset| window.part_at(pack.key, offset).is_some();
            [source, Source::Pack].contains(&window.source)
                && has(first)
                && (source == Source::Lost || has(last))
                && (source != Source::Plain || parts.iter().all(|part| has(part.start)))
        };
        let bytes = if source == Source::Pack { pack.coded_len() } else { bytes_in(&parts) };
        if windows.iter().any(|(window, _)| covers(window))
            || bytes > self.budget.room_to_read_ahead()
        {
            return None;
        }
        let now = self.clock.now();
        let permit = loop {
            if windows.len() < MOST_WINDOWS
                && let Some(permit) = self.budget.try_read_ahead(bytes)
            {
                break permit;
            }
            let may_go = |&at: &usize| {
                let (window, used) = &windows[at];
                let unused = now - used.last;
                let is_done =
                    used.reached_end && (window.source == Source::Plain || unused >= BUSY);
                !is_in_use(window)
                    && (is_done || unused > IDLE || (urgent && window.source == Source::Plain))
            };
            let worth = |&at: &usize| (!windows[at].1.reached_end, windows[at].1.last);
            let at = (0..windows.len()).filter(may_go).min_by_key(worth)?;
            windows.remove(at);
        };
        let (pieces, served) = Default::default();
        let window = Arc::new(Window {
            pack: pack.key,
            parts,
            pieces,
            wanted: wanted.into(),
            served,
            source,
            permit,
        });
        windows.push((window.clone(), Use { last: now, reached_end: false }));
        Some(window)
    }

    /// Takes out of `ranges` those that a window has, and keeps that for the reader.
    fn claim(&self, pack: PackKey, ranges: &mut Vec<Range<usize>>) {
        let (mut windows, now) = (self.windows.lock(), self.clock.now());
        let mut own: Vec<_> =
            windows.iter_mut().filter(|(window, _)| window.pack == pack).collect();
        ranges.retain(|range| {
            let has_it = |window: &Window| {
                window
                    .part_at(pack, range.start)
                    .is_some_and(|at| range.end <= window.parts[at].end)
            };
            let Some((window, used)) = own.iter_mut().find(|(window, _)| has_it(window)) else {
                return true;
            };
            window.wanted.fetch_add(range.len(), Relaxed);
            *used = Use { last: now, reached_end: false };
            false
        });
    }

    /// What one stream may take for windows.
    fn share(&self) -> usize {
        self.budget.room_to_read_ahead() / self.sharers(&self.streams.lock())
    }

    /// How many streams share the memory for windows.
    fn sharers(&self, streams: &LruCache<u64, Stream>) -> usize {
        let now = self.clock.now();
        let is_active = |stream: &Stream| stream.fetched.is_some_and(|at| now - at < IDLE);
        streams.iter().filter(|(_, stream)| is_active(stream)).count().max(1)
    }

    /// Whether each stream can have two packs like this one decoded: one to read, and the next.
    fn has_room_for_whole(&self, pack: &Pack) -> bool {
        2 * pack.coded_len() * self.sharers(&self.streams.lock()) <= self.budget.room_to_read()
    }

    /// Whether a degraded pack should be decoded in bulk: for a stream, or once piecemeal reads like
    /// this one, of `cost` bytes, have fetched half as much as it holds.
    pub(super) fn is_worth_decoding(&self, pack: &Pack, cost: usize, streaming: bool) -> bool {
        let mut spent = self.spent.lock();
        let total = spent.get_or_insert_mut(pack.key, || 0);
        *total += cost;
        let is_long = streaming && *total >= pack.len.saturating_sub(QUICK_TO_DECODE) / 4;
        let is_worth = is_long || (*total > cost && *total > pack.len / 2);
        if is_worth {
            *total = 0;
        }
        is_worth
    }

    /// Drops the windows that no one is using.
    pub(super) fn trim(&self) {
        self.windows.lock().retain(|(_, used)| self.clock.since(used.last) < IDLE * 5);
    }
}

impl Store {
    /// Notes a read of `range` of a stream of `size` bytes, which the client tells from others by
    /// `id`.
    pub(crate) fn note_read(&self, id: u64, range: &Range<u64>, size: u64) -> Forecast {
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
        let trust = if stream.run >= range.end { FROM_THE_START } else { 1 };
        let (run, from) = (stream.run * trust, stream.fetched_to.max(range.end));
        let now = self.readahead.clock.now();
        (stream.fetched_to, stream.fetched) = (from, (is_streaming && from < size).then_some(now));
        if run < STREAM || from >= size {
            return Forecast { pattern, wanted: None };
        }
        // Readers share the room. Each holds its reach, and the window that it is reading. Decoded
        // windows hold far more than was asked for.
        let share = self.readahead.budget.room_to_read_ahead() / self.readahead.sharers(&streams);
        let is_degraded = self.readahead.met_degraded.lock().is_some_and(|at| now - at < IDLE);
        let share = share as u64 * if is_degraded { 1 } else { DEPTH } / (DEPTH + 1);
        let reach = run.min(share.clamp(NEAREST, FARTHEST));
        let (wanted, window) = (from..range.end + reach, WINDOW.min(1 << (reach / DEPTH).ilog2()));
        let Some(stream) = streams.peek_mut(&id).filter(|_| wanted.end >= from + window as u64)
        else {
            return Forecast { pattern, wanted: None };
        };
        stream.fetched_to = wanted.end;
        Forecast { pattern, wanted: Some((wanted, window)) }
    }
}
