//! Keeps apart the files that are written at the same time, and sorts what comes out of order.
//!
//! Appended as they arrive, such writes would be shuffled in the pack, with an extent for each. So
//! they are **staged** instead. Each window of a file gets a segment of its own, in which a byte's
//! offset is its offset in the window. Neighbours in the file are then neighbours by address, and
//! their extents and runs join in whatever order they come. That segment never gets a pack. When the
//! stage is full, and before each commit, its bytes go to the open pack in the order of their
//! addresses, and the address map is pointed there as after any other move.
//!
//! A segment goes on being filled across commits, so whoever sorts packs by address later also puts
//! slowly written files in order. No address is given twice: a second write to the same part of a
//! window begins a new segment.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::ops::Range;

use bytes::Bytes;
use lru::LruCache;

use super::{Segment, Span};
use crate::disk::{BLOCK, Buffer};

const WINDOW: usize = 256 << 20;
/// Moving the stage to the open pack is one transaction, which changes a few rows for each run.
const MOST_RUNS: usize = 1024;
const MOST_PIECES: usize = 16 * MOST_RUNS;
/// A window in more fragments than this begins a new segment.
const MOST_FRAGMENTS: usize = 256;
const FILES: NonZeroUsize = NonZeroUsize::new(512).unwrap();

/// What bytes are to the client that appends them.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    /// Tells the file from others.
    pub file: u64,
    pub offset: u64,
    pub is_overwrite: bool,
}

pub(super) struct Stage {
    /// The bytes as they came, and for each piece, by its address, where it is among them.
    bytes: Buffer,
    len: usize,
    pieces: BTreeMap<(Segment, usize), Range<usize>>,
    /// No fewer than the rows of the address map that name staged bytes.
    runs: usize,
    /// By file and number.
    windows: LruCache<(u64, u64), Window>,
    /// Where the last write to each file ended.
    ends: LruCache<u64, u64>,
    /// The last writes of all, as far as they were to one file and in order.
    streak: Streak,
}

struct Window {
    segment: Segment,
    /// The addresses that have been given out: sorted, and apart from one another.
    given: Vec<Range<usize>>,
}

#[derive(Default)]
struct Streak {
    file: u64,
    range: Range<u64>,
    is_staged: bool,
}

impl Window {
    /// False if some of `range` has been given out before.
    fn give(&mut self, range: Range<usize>) -> bool {
        let at = self.given.partition_point(|given| given.end <= range.start);
        let is_taken = self.given.get(at).is_some_and(|next| next.start < range.end);
        if is_taken || self.given.len() == MOST_FRAGMENTS {
            return false;
        }
        self.given.insert(at, range);
        self.given.dedup_by(|next, kept| {
            let touches = kept.end == next.start;
            kept.end = if touches { next.end } else { kept.end };
            touches
        });
        true
    }
}

impl Stage {
    pub(super) fn new() -> Stage {
        let (len, pieces, runs, streak) = Default::default();
        let (windows, ends) = (LruCache::new(FILES), LruCache::new(FILES));
        Stage { bytes: Buffer::new(0), len, pieces, runs, windows, ends, streak }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Whether `len` more bytes fit, or would in a new stage of `capacity` if this one is empty.
    pub(super) fn has_room(&self, len: usize, capacity: usize) -> bool {
        let capacity = if self.len == 0 { capacity } else { self.bytes.len() };
        self.len + len <= capacity && self.runs < MOST_RUNS && self.pieces.len() < MOST_PIECES
    }

    /// Notes a write, and says whether it should be staged. A lone writer is in order without that,
    /// and small scattered writes would only take more rows for it.
    pub(super) fn note_write(&mut self, origin: Origin, len: usize, capacity: usize) -> bool {
        let (Origin { file, offset, is_overwrite }, streak) = (origin, &mut self.streak);
        let (end, small) = (offset + len as u64, BLOCK.min(capacity / 16));
        let is_in_order = self.ends.put(file, end) == Some(offset);
        if (streak.file, streak.range.end) == (file, offset) {
            streak.is_staged &= offset - streak.range.start < capacity as u64;
            streak.range.end = end;
        } else {
            let is_piece = offset > 0 && !is_overwrite && len >= 4 * small;
            let is_staged = is_piece || (is_in_order && len >= small);
            *streak = Streak { file, range: offset..end, is_staged };
        }
        // It may cut a staged run in two.
        self.runs += usize::from(is_overwrite && self.len > 0);
        streak.is_staged
    }

    /// Stages bytes for which there is room, and returns their addresses in order.
    pub(super) fn add(
        &mut self,
        Origin { file, mut offset, .. }: Origin,
        mut data: &[u8],
        capacity: usize,
        mut new_segment: impl FnMut() -> Segment,
    ) -> Vec<Span> {
        if self.len == 0 {
            self.bytes = Buffer::new(capacity);
        }
        let mut spans = Vec::new();
        while !data.is_empty() {
            let (key, start) = ((file, offset / WINDOW as u64), (offset % WINDOW as u64) as usize);
            let range = start..WINDOW.min(start + data.len());
            let old = self.windows.get_mut(&key);
            let segment = old.and_then(|it| it.give(range.clone()).then_some(it.segment));
            let segment = segment.unwrap_or_else(|| {
                let segment = new_segment();
                self.windows.put(key, Window { segment, given: vec![range.clone()] });
                segment
            });
            let (span, (part, rest)) =
                (Span { segment, offset: start, len: range.len() }, data.split_at(range.len()));
            self.put(span, part);
            spans.push(span);
            (offset, data) = (offset + part.len() as u64, rest);
        }
        spans
    }

    fn put(&mut self, span: Span, data: &[u8]) {
        let here = self.len..self.len + data.len();
        self.bytes[here.clone()].copy_from_slice(data);
        self.len = here.end;
        let mut before = self.pieces.range_mut((span.segment, 0)..(span.segment, span.offset));
        match before.next_back().filter(|((_, start), piece)| start + piece.len() == span.offset) {
            Some((_, piece)) if piece.end == here.start => return piece.end = here.end,
            Some(_) => {}
            None => self.runs += 1,
        }
        self.pieces.insert((span.segment, span.offset), here);
    }

    pub(super) fn contains(&self, segment: Segment) -> bool {
        self.pieces.range((segment, 0)..=(segment, usize::MAX)).next().is_some()
    }

    /// `None` unless all of it is here.
    pub(super) fn read(&self, span: Span) -> Option<Bytes> {
        let from = (span.segment, 0)..=(span.segment, span.offset);
        let (first, mut bytes) = (*self.pieces.range(from).next_back()?.0, Vec::new());
        for (&(_, start), piece) in self.pieces.range(first..(span.segment, span.end())) {
            let skip = (span.offset + bytes.len()).checked_sub(start)?;
            let rest = self.bytes[piece.clone()].get(skip..)?;
            bytes.extend_from_slice(&rest[..rest.len().min(span.len - bytes.len())]);
        }
        (bytes.len() == span.len).then(|| bytes.into())
    }

    /// The addresses of all the bytes, in order and in the fewest spans.
    pub(super) fn spans(&self) -> Vec<Span> {
        let span = |(&(segment, offset), piece): (_, &Range<usize>)| Span {
            segment,
            offset,
            len: piece.len(),
        };
        let mut spans: Vec<Span> = self.pieces.iter().map(span).collect();
        spans.dedup_by(|next, kept| {
            let follows = next.follows(kept);
            kept.len += if follows { next.len } else { 0 };
            follows
        });
        spans
    }

    /// Copies all the bytes to `output`, in the order of their addresses.
    pub(super) fn copy_into(&self, output: &mut [u8]) {
        let mut at = 0;
        for piece in self.pieces.values() {
            output[at..][..piece.len()].copy_from_slice(&self.bytes[piece.clone()]);
            at += piece.len();
        }
    }

    pub(super) fn clear(&mut self) {
        self.pieces.clear();
        (self.bytes, self.len, self.runs) = (Buffer::new(0), 0, 0);
    }
}
