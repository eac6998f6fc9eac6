//! The way back from a pack to the live runs in it.
//!
//! A pack holds runs of its own segment, and hosts those that were moved into it. Each move leaves
//! a row that says which span went where. Releasing bytes does not touch these rows, which would
//! cost every overwrite another page. So they only say where to look, and the address map decides.

use super::address::{Place, Segment, Span};
use super::address_map::Run;
use super::tables::{BATCH, Table};
use crate::error::{Error, Result};
use crate::meta::{Key, Txn, View, decode, encode, numbers};
use crate::pack::{LARGEST_PACK, PackKey};

/// Goes through the live runs in a pack. Each batch may come from a newer view than the last.
pub(crate) struct RunCursor {
    pack: PackKey,
    /// Whether the pack's own segment is done, so that the hosted spans come next.
    is_past_own: bool,
    /// The next offset in the pack.
    offset: usize,
}

fn hosted_key(pack: PackKey, offset: usize) -> Key {
    Table::Hosted.of(pack).number(offset as u64)
}

fn parse_hosted(key: &[u8], value: &[u8]) -> Result<(Place, Span)> {
    let ([pack, offset], span) = (numbers(key, 1)?, decode::<Span>(value)?);
    let offset = usize::try_from(offset).unwrap_or(usize::MAX);
    let is_sound = span.is_sound() && Span { offset, ..span }.is_sound();
    let place = Place { pack: PackKey(pack), offset, len: span.len };
    is_sound.then_some((place, span)).ok_or_else(|| Error::malformed("row of a moved span"))
}

impl RunCursor {
    pub(crate) fn new(pack: PackKey) -> RunCursor {
        RunCursor { pack, is_past_own: false, offset: 0 }
    }

    /// The next batch, which may be empty. `None` at the end.
    pub(crate) fn next(&mut self, view: &View) -> Result<Option<Vec<Run>>> {
        let (mut found, mut budget) = (Vec::new(), BATCH);
        while budget > 0 {
            let Some((place, span)) = self.next_span(view)? else {
                return Ok((!found.is_empty()).then_some(found));
            };
            let runs = view.runs(span, budget)?;
            let last = runs.last().filter(|_| runs.len() == budget);
            let end = last.map_or(span.end(), |last| last.span.end().min(span.end()));
            self.offset = place.offset + (end - span.offset);
            budget -= runs.len().max(1);
            let runs = runs.iter().filter(|run| run.place.pack == self.pack);
            found.extend(runs.filter_map(|run| run.clip(span.range())));
        }
        Ok(Some(found))
    }

    /// What is left of the span that is being gone through, or else the next one.
    fn next_span(&mut self, view: &View) -> Result<Option<(Place, Span)>> {
        if !self.is_past_own && self.offset < LARGEST_PACK {
            let (segment, offset) = (Segment(self.pack.0), self.offset);
            let span = Span { segment, offset, len: LARGEST_PACK - offset };
            return Ok(Some((Place::home_of(span), span)));
        }
        if !self.is_past_own {
            (self.is_past_own, self.offset) = (true, 0);
        }
        view.hosted_from(self.pack, self.offset)
    }
}

impl View {
    /// The first hosted span in `pack` that ends past `offset`, less what lies before that.
    fn hosted_from(&self, pack: PackKey, offset: usize) -> Result<Option<(Place, Span)>> {
        let (all, from) = (Table::Hosted.of(pack), hosted_key(pack, offset));
        let before = self.last(all.to(&from), 1, parse_hosted)?.pop();
        if let Some((place, span)) = before.filter(|(place, _)| place.range().end > offset) {
            let (skip, len) = (offset - place.offset, place.range().end - offset);
            return Ok(Some((place.part(skip, len), span.part(skip, len))));
        }
        Ok(self.first(from.to(&all.past()), 1, parse_hosted)?.pop())
    }

    /// Whether a cursor over the pack that `run` lies in would come upon all of it.
    pub(super) fn is_findable(&self, mut run: Run) -> Result<bool> {
        while run.place != Place::home_of(run.span) {
            let Some((place, span)) = self.hosted_from(run.place.pack, run.place.offset)? else {
                return Ok(false);
            };
            if (place.offset, span.part(0, 1)) != (run.place.offset, run.span.part(0, 1)) {
                return Ok(false);
            }
            match run.clip(span.end()..usize::MAX) {
                Some(rest) => run = rest,
                None => break,
            }
        }
        Ok(true)
    }

    /// The live bytes of `pack` by the address map, and not by its count.
    pub(super) fn mapped_bytes(&self, pack: PackKey) -> Result<u64> {
        let (mut cursor, mut bytes) = (RunCursor::new(pack), 0);
        while let Some(runs) = cursor.next(self)? {
            bytes += runs.iter().map(|run| run.span.len as u64).sum::<u64>();
        }
        Ok(bytes)
    }

    /// Whether `pack` has live bytes from format 1 that the address map does not know of yet.
    pub(crate) fn has_unadopted(&self, pack: PackKey) -> Result<bool> {
        self.has_any(&Table::Unadopted.of(pack))
    }

    /// Whether the count of live bytes and the rows agree that nothing refers to `pack`.
    pub(crate) fn is_unused(&self, pack: PackKey) -> Result<bool> {
        Ok(self.live_bytes(pack)? == 0
            && !self.has_unadopted(pack)?
            && self.mapped_bytes(pack)? == 0)
    }
}

impl Txn {
    /// Notes that `span` has been copied to `place`.
    pub(super) fn put_hosted(&mut self, place: Place, span: Span) {
        self.put(&hosted_key(place.pack, place.offset), encode(&span));
    }

    /// Removes up to `limit` of the rows of spans that `pack` hosts, stopping at one that is still
    /// live there. Returns how many it removed.
    pub(super) fn remove_hosted(&mut self, pack: PackKey, limit: usize) -> Result<usize> {
        let (all, mut removed) = (Table::Hosted.of(pack), 0);
        for (place, span) in self.first(all.to(&all.past()), limit, parse_hosted)? {
            if self.runs(span, usize::MAX)?.iter().any(|run| run.place.pack == pack) {
                break;
            }
            self.remove(&hosted_key(pack, place.offset));
            removed += 1;
        }
        Ok(removed)
    }
}
