//! Reading ahead of sequential readers, and keeping decoded packs for the reads that follow.
//!
//! A pack's data never changes, so a window onto it is never out of date.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::extents::{BATCH, Extent};
use super::{Fs, Ino};
use crate::lane::Lane;
use crate::meta::View;
use crate::pack::{Pack, PackKey, slice};
use crate::pool::Env;
use crate::time::{Clock, Instant};

const BUDGET: usize = 128 << 20;
/// The largest window onto a healthy pack. It takes megabytes in one run from each of several disks.
const WINDOW: usize = 16 << 20;
/// The largest onto the neighbours of a small file.
const NEIGHBOURHOOD: usize = 4 << 20;
const SMALLEST_WINDOW: usize = 64 << 10;
/// A reader is read ahead of once it has come this far in order, and then by as much as it has come.
const STREAM: u64 = 4 << 20;
/// More than a pack, so that the disks that hold its parity have the next one to read.
const FARTHEST: u64 = 64 << 20;
/// A reader has at least this many windows ahead of it.
const DEPTH: u64 = 3;
/// A degraded pack is decoded whole for a reader that has come this far in order.
const DEGRADED_STREAM: u64 = 256 << 10;
/// Small files are read ahead of once this many have been read in the order in which they lie.
const NEIGHBOURS: usize = 8;
/// A window unused for this long may be dropped for another.
const IDLE: Duration = Duration::from_secs(2);

pub(super) struct Ahead {
    streams: Mutex<LruCache<Ino, Stream>>,
    /// For the few packs read last, the small files read from them.
    trails: Mutex<LruCache<PackKey, Trail>>,
    /// What decoding has fetched of late, for the few packs read last.
    spent: Mutex<LruCache<PackKey, usize>>,
    windows: Mutex<Vec<(Arc<Window>, Use)>>,
    lane: Lane,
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
    files: usize,
    fetched_to: usize,
}

struct Window {
    pack: PackKey,
    range: Range<usize>,
    /// `None` if the read failed, in which case each reader tries for itself.
    pieces: OnceLock<Option<Vec<Bytes>>>,
    served: AtomicUsize,
}

struct Use {
    last: Instant,
    reached_end: bool,
}

impl Window {
    fn load(&self, fs: &Fs) -> Option<&[Bytes]> {
        let read = || {
            fs.packs.read(&fs.sealed_pack(self.pack).ok()?, std::slice::from_ref(&self.range)).ok()
        };
        self.pieces.get_or_init(read).as_deref()
    }
}

impl Ahead {
    pub(super) fn new(env: &Env) -> Ahead {
        Ahead {
            streams: Mutex::new(LruCache::new(const { NonZeroUsize::new(256).unwrap() })),
            trails: Mutex::new(LruCache::new(const { NonZeroUsize::new(16).unwrap() })),
            spent: Mutex::new(LruCache::new(const { NonZeroUsize::new(4).unwrap() })),
            windows: Mutex::default(),
            lane: env.background_lane("read-ahead", 12),
            clock: env.clock.clone(),
        }
    }

    /// The start of `range`, as far as one window has it.
    pub(super) fn take(&self, fs: &Fs, pack: PackKey, range: Range<usize>) -> Option<Vec<Bytes>> {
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
        let found = window.load(fs).map(|pieces| slice(pieces, part.clone()));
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

    /// Opens a window onto a whole degraded pack, for a stream or once piecemeal reads like this one,
    /// of `cost` bytes, have fetched half as much. Says whether it did.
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

impl Fs {
    /// Notes a read, and fetches what follows it if the file is being read in order. Says whether
    /// that has gone on long enough to decode whole packs.
    pub(super) fn read_ahead(&self, view: &View, ino: Ino, range: &Range<u64>) -> bool {
        let len = range.end - range.start;
        let mut streams = self.ahead.streams.lock();
        let stream = streams.get_or_insert_mut(ino, Stream::default);
        // The kernel's own readahead arrives on several threads, a little out of order.
        if range.start.abs_diff(stream.next) > 4 * len {
            *stream = Stream::default();
        }
        let streaming = stream.run >= DEGRADED_STREAM;
        (stream.next, stream.run) = (range.end, stream.run + len);
        let (run, from) = (stream.run, stream.fetched_to.max(range.end));
        if run < STREAM {
            return streaming;
        }
        // Readers share the budget. Each holds its reach, and the window that it is reading.
        let is_active =
            |stream: &Stream| stream.fetched.is_some_and(|at| self.ahead.clock.since(at) < IDLE);
        let others = streams.iter().filter(|&(&other, stream)| other != ino && is_active(stream));
        let share = BUDGET as u64 / (others.count() as u64 + 1) * DEPTH / (DEPTH + 1);
        let reach = run.min(FARTHEST).min(share.max(STREAM));
        let (wanted, window) = (from..range.end + reach, WINDOW.min(1 << (reach / DEPTH).ilog2()));
        let Some(stream) = streams.peek_mut(&ino).filter(|_| wanted.end >= from + window as u64)
        else {
            return streaming;
        };
        (stream.fetched_to, stream.fetched) = (wanted.end, Some(self.ahead.clock.now()));
        drop(streams);
        // A failure here is met again, and reported, by the read that needs the data.
        for extent in view.extents(ino, wanted.clone(), BATCH).unwrap_or_default() {
            let Some(extent) =
                extent.clip(wanted.clone()).filter(|extent| extent.len >= SMALLEST_WINDOW)
            else {
                continue;
            };
            let Ok(Some(pack)) = view.pack(extent.pack) else { continue };
            if self.packs.is_degraded(&pack) {
                self.fetch_ahead(pack.key, 0..pack.len);
                continue;
            }
            let Range { start, end } = extent.in_pack();
            (start..end)
                .step_by(window)
                .for_each(|at| self.fetch_ahead(pack.key, at..end.min(at + window)));
        }
        streaming
    }

    /// Notes that a small file, which is all in `extent`, was read. Files that were written together
    /// lie together, so if that is how they are being read, it fetches the next ones.
    pub(super) fn read_neighbours(&self, view: &View, extent: &Extent) {
        let Range { start, end } = extent.in_pack();
        let mut trails = self.ahead.trails.lock();
        let trail = trails.get_or_insert_mut(extent.pack, Trail::default);
        if !(trail.next..trail.next + SMALLEST_WINDOW).contains(&start) {
            *trail = Trail { start, ..Trail::default() };
        }
        (trail.next, trail.files) = (end, trail.files + 1);
        let reach = (2 * (end - trail.start)).clamp(SMALLEST_WINDOW, NEIGHBOURHOOD);
        if trail.files < NEIGHBOURS || trail.fetched_to > end + reach / 2 {
            return;
        }
        let from = std::mem::replace(&mut trail.fetched_to, end + reach).max(end);
        drop(trails);
        if let Ok(Some(pack)) = view.pack(extent.pack)
            && from < pack.len
            && !self.packs.is_degraded(&pack)
        {
            self.fetch_ahead(pack.key, from..pack.len.min(end + reach));
        }
    }

    fn fetch_ahead(&self, pack: PackKey, range: Range<usize>) {
        let Some(window) = self.ahead.open(pack, range, false) else { return };
        let (me, window) = (self.me.clone(), Arc::downgrade(&window));
        self.ahead.lane.submit(move || {
            if let (Some(fs), Some(window)) = (me.upgrade(), window.upgrade()) {
                window.load(&fs);
            }
        });
    }
}
