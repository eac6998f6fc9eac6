//! Chooses the windows for what is about to be read.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::{NEIGHBOURHOOD, NEIGHBOURS, SMALLEST_WINDOW, Source, Trail, WINDOW, bytes_in, one};
use crate::meta::View;
use crate::pack::{Pack, PackKey};
use crate::store::address::Place;
use crate::store::tables::BATCH;
use crate::store::{Span, Store};

/// Joins sorted ranges across gaps of up to `gap` bytes.
fn joined(ranges: &[Range<usize>], gap: usize) -> Vec<Range<usize>> {
    let mut ranges = ranges.to_vec();
    ranges.dedup_by(|next, kept| {
        let is_near = next.start <= kept.end + gap;
        kept.end = if is_near { kept.end.max(next.end) } else { kept.end };
        is_near
    });
    ranges
}

/// Cuts sorted ranges into lists of at most `most` bytes.
fn in_windows(mut ranges: Vec<Range<usize>>, most: usize) -> Vec<Vec<Range<usize>>> {
    let (mut windows, mut room) = (Vec::<Vec<_>>::new(), 0);
    for range in &mut ranges {
        while !Range::is_empty(range) {
            if room == 0 {
                windows.push(Vec::new());
                room = most;
            }
            let part = range.start..range.end.min(range.start + room);
            (range.start, room) = (part.end, room - part.len());
            windows.last_mut().into_iter().for_each(|parts| parts.push(part.clone()));
        }
    }
    windows
}

/// The bytes of sorted `wanted` that lie between the first of `parts` and the last.
fn wanted_of(parts: &[Range<usize>], wanted: &[Range<usize>]) -> usize {
    let (Some(first), Some(last)) = (parts.first(), parts.last()) else { return 0 };
    let within = &wanted[wanted.partition_point(|range| range.end <= first.start)..];
    let clipped = within.iter().map(|range| range.start.max(first.start)..range.end.min(last.end));
    clipped.map(|range| range.len()).take_while(|&len| len > 0).sum()
}

impl Store {
    /// Fetches the spans that a forecast has asked for, pack by pack and in the order in which they
    /// lie there. A failure here is met again, and reported, by the read that needs the data.
    pub(crate) fn prefetch(
        &self,
        view: &View,
        spans: impl IntoIterator<Item = Span>,
        window: usize,
    ) {
        let mut by_pack = BTreeMap::<PackKey, (usize, Vec<_>)>::new();
        for place in spans.into_iter().flat_map(|span| view.locate(span, BATCH).unwrap_or_default())
        {
            let turn = by_pack.len();
            by_pack.entry(place.pack).or_insert((turn, Vec::new())).1.push(place.range());
        }
        let mut by_pack = Vec::from_iter(by_pack);
        by_pack.sort_by_key(|(_, (turn, _))| *turn);
        let mut spare = self.readahead.share() / 2;
        for (key, (_, mut ranges)) in by_pack {
            let Ok(Some(pack)) = view.pack(key) else { continue };
            ranges =
                ranges.into_iter().filter_map(|it| view.stored_range(&pack, it).ok()).collect();
            ranges.sort_by_key(|range| range.start);
            if self.packs.is_degraded(&pack) {
                self.prefetch_degraded(&pack, joined(&ranges, 0), window);
            } else {
                self.readahead.claim(key, &mut ranges);
                self.prefetch_plain(&pack, &joined(&ranges, 0), window, &mut spare);
            }
        }
    }

    /// Reads through short gaps, for which it may take `spare` bytes of memory. Those are kept: the
    /// blocks that were overwritten in a file lie among one another, and will be wanted in turn.
    fn prefetch_plain(
        &self,
        pack: &Pack,
        wanted: &[Range<usize>],
        window: usize,
        spare: &mut usize,
    ) {
        let (mut gap, bytes) = (self.pool.gap_worth_reading(), bytes_in(wanted));
        while bytes_in(&joined(wanted, gap)) > bytes + *spare {
            gap /= 2;
        }
        let ranges = joined(wanted, gap);
        *spare -= bytes_in(&ranges) - bytes;
        let is_sparse = bytes_in(&ranges) > 2 * bytes;
        for parts in in_windows(ranges, if is_sparse { WINDOW } else { window }) {
            let wanted = if is_sparse { bytes_in(&parts) } else { wanted_of(&parts, wanted) };
            self.fetch_ahead(pack, parts, wanted, Source::Plain);
        }
    }

    fn prefetch_degraded(&self, pack: &Pack, mut wanted: Vec<Range<usize>>, window: usize) {
        wanted.retain(|range| range.len() >= SMALLEST_WINDOW);
        if wanted.is_empty() {
            return;
        }
        *self.readahead.met_degraded.lock() = Some(self.readahead.clock.now());
        let fetch =
            |parts: Vec<_>, source| self.fetch_ahead(pack, parts.clone(), bytes_in(&parts), source);
        if self.readahead.has_room_for_whole(pack) {
            return fetch(one(0..pack.len), Source::Pack);
        }
        for range in in_windows(wanted, window).into_iter().flatten() {
            let (present, lost) = self.packs.split_by_loss(pack, range);
            for cell in lost.first().into_iter().chain(lost.last()) {
                fetch(self.lost_cells(pack, cell.start), Source::Lost);
            }
            fetch(present, Source::Plain);
        }
    }

    /// The lost cells from the one at `offset` on, as many as a stream has room for.
    fn lost_cells(&self, pack: &Pack, offset: usize) -> Vec<Range<usize>> {
        let room =
            self.readahead.budget.room_to_read().saturating_sub(self.packs.bytes_to_prove(pack));
        let share = room / self.readahead.sharers(&self.readahead.streams.lock()) / 4 * 3;
        // Each such window costs the reading of a pack, so it must not be too small.
        let count = share.max(pack.shard_bytes() / 4).div_ceil(pack.cell_bytes);
        let from = offset - offset % pack.cell_bytes;
        let (_, mut lost) = self.packs.split_by_loss(pack, from..pack.len);
        lost.truncate(count);
        lost
    }

    /// Opens a window, if there is room, onto what has to be decoded of `range`.
    pub(in crate::store) fn open_decoded_window(&self, pack: &Pack, range: Range<usize>) {
        if self.readahead.has_room_for_whole(pack) {
            self.readahead.open(pack, one(0..pack.len), pack.len, Source::Pack, true);
        }
        if let Some(lost) = self.packs.split_by_loss(pack, range).1.first() {
            let cells = self.lost_cells(pack, lost.start);
            self.readahead.open(pack, cells.clone(), bytes_in(&cells), Source::Lost, true);
        }
    }

    /// Notes that a small object, which is all at `place`, was read. Those that were written
    /// together lie together, so if that is how they are being read, it fetches the next ones.
    pub(in crate::store) fn read_neighbours(&self, view: &View, place: Place) {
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
            && from < pack.plain_len()
            && let Ok(range) = view.stored_range(&pack, from..pack.plain_len().min(end + reach))
            && !self.packs.is_degraded(&pack)
        {
            self.fetch_ahead(&pack, one(range.clone()), range.len(), Source::Plain);
        }
    }

    fn fetch_ahead(&self, pack: &Pack, parts: Vec<Range<usize>>, wanted: usize, source: Source) {
        let Some(window) = self.readahead.open(pack, parts, wanted, source, false) else { return };
        let (me, window) = (self.me.clone(), Arc::downgrade(&window));
        self.readahead.workers.submit(move || {
            if let (Some(store), Some(window)) = (me.upgrade(), window.upgrade()) {
                window.load(&store);
            }
        });
    }
}
