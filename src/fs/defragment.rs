//! Lays out the fragmented parts of files in order, when the pool is idle.
//!
//! A write that begins a new extent lists its **region** of the file, so the job looks only at what
//! has been written since it last ran. It rewrites a region if a drive would spend longer seeking in
//! it than reading, and so at most about a megabyte for each fragment. A region that keeps changing
//! is rewritten at most once an hour, and one with data that is shared, or in a snapshot, is left as it is.
//!
//! The copy is a pack of its own, with all its shards, before any extent names it. An extent that
//! has changed meanwhile keeps its new data. No time of a file changes.

mod on_request;

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::Duration;

use lru::LruCache;

use super::extents::{BATCH, Extent, extent_key};
use super::keys::Table;
use super::{Fs, Ino, LARGEST_FILE};
use crate::error::{Error, Result};
use crate::store::{Key, Span, Txn, View, numbers};
use crate::time::Instant;

const REGION: u64 = 16 << 20;
const AGAIN_AFTER: Duration = Duration::from_secs(3600);
/// The most regions that a step looks at, and the most extents that it copies.
const MOST_REGIONS: usize = 256;
const MOST_EXTENTS: usize = 64 * BATCH;
/// One transaction changes this many extents, so that writers get their turn.
const AT_ONCE: usize = 128;

/// A file, and the number of a region in it.
type Region = (Ino, u64);

pub(crate) struct Defragmenter {
    /// The idle period of the last pass. There is one in each, so that none wakes a sleeping disk.
    period: Option<Instant>,
    /// The file and the offset that the pass has come to, unless it has ended.
    cursor: Option<(Ino, u64)>,
    laid_out: LruCache<Region, Instant>,
}

/// The work of a step.
#[derive(Default)]
struct Batch {
    extents: Vec<(Ino, Extent)>,
    len: usize,
    /// The regions that need no further look once it is done.
    settled: Vec<Region>,
    /// The files with fragments that stay, because a copy or a snapshot has them too.
    shared: BTreeSet<Ino>,
}

impl Default for Defragmenter {
    fn default() -> Defragmenter {
        let laid_out = LruCache::new(const { NonZeroUsize::new(1 << 14).unwrap() });
        Defragmenter { period: None, cursor: None, laid_out }
    }
}

fn region_key((ino, number): Region) -> Key {
    Key::of(Table::Fragmented).number(ino.0).number(number)
}

impl Txn {
    pub(super) fn note_fragment(&mut self, ino: Ino, offset: u64) -> Result<()> {
        let key = region_key((ino, offset / REGION));
        if self.get(&key, |_| Ok(()))?.is_none() {
            self.put(&key, Vec::new());
        }
        Ok(())
    }

    /// Whatever is left of a very long list goes in the next pass.
    pub(super) fn forget_fragments(&mut self, ino: Ino) -> Result<()> {
        self.remove_under(&Key::of(Table::Fragmented).number(ino.0), BATCH).map(drop)
    }

    /// Points the range of `old` at `copy`, if the file still has those bytes there, and alone.
    pub(super) fn swap_extent(&mut self, ino: Ino, old: Extent, copy: Span) -> Result<()> {
        let range = old.start..old.end();
        let now = self.extents(ino, range.clone(), 1)?;
        let is_same = now.first().and_then(|it| it.clip(range.clone())) == Some(old);
        if is_same && self.stand_in()?.is_none() && self.owns_alone(ino, &now[0], old.span)? {
            self.cut_extents(ino, &now, range)?;
            self.add_appended(copy)?;
            self.add_extent(ino, Extent { span: copy, ..old })?;
        }
        Ok(())
    }
}

impl View {
    /// Whether nothing but `extent` has this part of its bytes.
    fn owns_alone(&self, ino: Ino, extent: &Extent, part: Span) -> Result<bool> {
        Ok(self.has_one_owner(part)?
            && !self.is_in_snapshot(ino, &extent_key(ino, extent.start))?)
    }

    fn listed_regions(&self, from: Region) -> Result<Vec<Region>> {
        let parse = |key: &[u8], _: &[u8]| numbers(key, 1).map(|[ino, number]| (Ino(ino), number));
        self.first(region_key(from).to(&Key::of(Table::Fragmented).past()), MOST_REGIONS, parse)
    }
}

impl Batch {
    /// Adds `range` of a file if it is fragmented, as far as it fits in `capacity`. Returns how far
    /// that is.
    fn add(&mut self, fs: &Fs, ino: Ino, range: Range<u64>, capacity: usize) -> Result<u64> {
        let (view, most) = (fs.store.view(), MOST_EXTENTS - self.extents.len());
        let mut end = range.end.min(range.start + (capacity - self.len) as u64);
        let found = view.extents(ino, range.start..end, most)?;
        if let Some(last) = found.get(most - 1) {
            end = end.min(last.end());
        }
        let mut extents = Vec::new();
        for whole in &found {
            let Some(part) = whole.clip(range.start..end) else { continue };
            if !view.owns_alone(ino, whole, part.span)? {
                let spans = found.iter().filter_map(|it| Some(it.clip(range.start..end)?.span));
                if !self.shared.contains(&ino) && fs.store.are_scattered(&view, spans)? {
                    self.shared.insert(ino);
                }
                return Ok(end);
            }
            extents.push(part);
        }
        if fs.store.are_scattered(&view, extents.iter().map(|extent| extent.span))? {
            self.len += extents.iter().map(|extent| extent.span.len).sum::<usize>();
            self.extents.extend(extents.into_iter().map(|extent| (ino, extent)));
        }
        Ok(end)
    }

    fn is_full(&self, capacity: usize) -> bool {
        capacity - self.len <= capacity / 16 || self.extents.len() == MOST_EXTENTS
    }

    /// Points the extents at `copy`, which has their bytes end to end.
    fn swap(&self, fs: &Fs, mut copy: Span) -> Result<()> {
        for some in self.extents.chunks(AT_ONCE) {
            fs.store.change_for_upkeep(|txn| {
                some.iter().try_for_each(|&(ino, old)| {
                    let own = copy.part(0, old.span.len);
                    copy = copy.part(own.len, copy.len - own.len);
                    txn.swap_extent(ino, old, own)
                })
            })?;
        }
        Ok(())
    }
}

impl Defragmenter {
    /// Lays out up to a pack's worth. Returns the bytes that it read, or `None` if there is
    /// nothing to do now.
    pub(crate) fn step(&mut self, fs: &Fs) -> Result<Option<u64>> {
        let Some(period) = fs.store.idle_since() else { return Ok(None) };
        if self.period.replace(period) != Some(period) {
            self.cursor = Some((Ino(0), 0));
        }
        if self.cursor.is_none() || fs.is_migrating()? || fs.is_in_flux()? {
            return Ok(None);
        }
        let lock = fs.store.lock_maintenance();
        let Some(capacity) = fs.store.room_to_rearrange()? else { return Ok(None) };
        // A failure ends the pass.
        let Some(from) = self.cursor.take() else { return Ok(None) };
        let (batch, next) = self.choose(fs, from, capacity)?;
        let spans = batch.extents.iter().map(|(_, extent)| extent.span);
        let goes_on = || fs.store.stays_idle(period);
        match (batch.len > 0).then(|| fs.store.gather(&lock, spans, &goes_on)) {
            Some(Ok(Some(copy))) => {
                for (ino, extent) in &batch.extents {
                    self.laid_out.put((*ino, extent.start / REGION), fs.store.now());
                }
                batch.swap(fs, copy)?;
            }
            Some(Ok(None)) => {
                // After a disk has been repaired, the pass goes on from here.
                self.cursor = (!goes_on()).then_some(from);
                return Ok(None);
            }
            // It stays where it is, and the other files get their turn.
            Some(Err(Error::Unreadable(_) | Error::Full)) | None => {}
            Some(Err(error)) => return Err(error),
        }
        if !batch.settled.is_empty() {
            fs.store.change_for_upkeep(|txn| {
                batch.settled.iter().for_each(|&region| txn.remove(&region_key(region)));
                Ok(())
            })?;
        }
        self.cursor = next;
        Ok(next.map(|_| batch.len as u64))
    }

    /// The work from `from` on, and where the next step begins.
    fn choose(
        &self,
        fs: &Fs,
        from: (Ino, u64),
        capacity: usize,
    ) -> Result<(Batch, Option<(Ino, u64)>)> {
        let (view, mut batch, mut next) = (fs.store.view(), Batch::default(), None);
        for region @ (ino, number) in view.listed_regions((from.0, from.1 / REGION))? {
            if number > LARGEST_FILE / REGION || !ino.is_live() {
                batch.settled.push(region);
                next = next.or(Some(from));
                break;
            }
            let (mut at, end) = (from.max((ino, number * REGION)).1, (number + 1) * REGION);
            let is_recent = |when: &Instant| fs.store.now() - *when < AGAIN_AFTER;
            if at == number * REGION && self.laid_out.peek(&region).is_some_and(is_recent) {
                next = Some((ino, end));
                continue;
            }
            while let Some(first) = view.extents(ino, at..end, 1)?.pop() {
                if batch.is_full(capacity) {
                    return Ok((batch, Some((ino, at))));
                }
                at = batch.add(fs, ino, at.max(first.start)..end, capacity)?;
            }
            batch.settled.push(region);
            next = Some((ino, end));
        }
        Ok((batch, next))
    }
}
