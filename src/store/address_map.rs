//! The address map: which bytes are live, how many references they have, and where they are.
//!
//! It has a row for each run, which is a span whose bytes all have the same number of references
//! and lie together in one pack. Neighbours that agree in both are joined, so a pack of a thousand
//! untouched files is one row, and the cleaner moves them all by rewriting it. Dead bytes have no
//! row. A row names the pack that has the bytes now, so a lookup never follows a chain.
//!
//! A **hold** is a reference of a second kind, for a client's old data. It keeps bytes alive just the
//! same, and is counted apart so that the store can tell how much is kept only by holds.
//!
//! Bytes with no row are looked for where they were first written. That is never wrong, since a
//! pack does not change, and it is how the data of format 1 is read until its references are
//! adopted.

use std::collections::BTreeMap;
use std::ops::Range;

use super::address::{End, Place, Segment, Span};
use super::liveness::LivenessChange;
use super::tables::{Table, Total};
use crate::error::{Error, Result};
use crate::meta::{Key, Txn, View, decode, decode_as, encode, encode_as, numbers};
use crate::pack::PackKey;

/// The version of a record that ends with a count of holds.
const WITH_HOLDS: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Run {
    pub span: Span,
    pub place: Place,
    pub(super) references: u64,
    pub(super) holds: u64,
}

impl Run {
    pub(super) fn parse(key: &[u8], value: &[u8]) -> Result<Run> {
        #[cfg(test)]
        View::count_row();
        let [segment, offset] = numbers(key, 1)?;
        let ((len, references, pack, at), holds): ((usize, u64, PackKey, usize), u64) =
            match value.first() {
                Some(&WITH_HOLDS) => decode_as(WITH_HOLDS, value)?,
                _ => (decode(value)?, 0),
            };
        let offset = usize::try_from(offset).unwrap_or(usize::MAX);
        let span = Span { segment: Segment(segment), offset, len };
        let run = Run { span, place: Place { pack, offset: at, len }, references, holds };
        let is_sound = span.is_sound() && Span { offset: at, ..span }.is_sound() && run.is_live();
        is_sound.then_some(run).ok_or_else(|| Error::malformed("row of the address map"))
    }

    fn value(&self) -> Vec<u8> {
        let record = (self.span.len, self.references, self.place.pack, self.place.offset);
        if self.holds == 0 { encode(&record) } else { encode_as(WITH_HOLDS, &(record, self.holds)) }
    }

    fn is_live(&self) -> bool {
        self.references > 0 || self.holds > 0
    }

    /// Its bytes, if nothing but holds keeps them.
    pub(super) fn only_held(&self) -> u64 {
        if self.references == 0 { self.span.len as u64 } else { 0 }
    }

    pub(super) fn part(&self, skip: usize, len: usize) -> Run {
        Run { span: self.span.part(skip, len), place: self.place.part(skip, len), ..*self }
    }

    /// The part that lies in `range` of the segment.
    pub(super) fn clip(&self, range: Range<usize>) -> Option<Run> {
        let (start, end) = (self.span.offset.max(range.start), self.span.end().min(range.end));
        (start < end).then(|| self.part(start - self.span.offset, end - start))
    }

    /// Grows by `next`, if the two can be one run.
    fn absorb(&mut self, next: &Run) -> bool {
        let joins = next.span.follows(&self.span)
            && next.place.follows(&self.place)
            && (next.references, next.holds) == (self.references, self.holds);
        if joins {
            self.span.len += next.span.len;
            self.place.len += next.span.len;
        }
        joins
    }
}

fn run_key(segment: Segment, offset: usize) -> Key {
    Key::of(Table::Run).number(segment.0).number(offset as u64)
}

impl View {
    /// Up to `limit` of the runs that overlap `span`, whole and in order.
    pub(super) fn runs(&self, span: Span, limit: usize) -> Result<Vec<Run>> {
        let key = |offset| run_key(span.segment, offset);
        let mut found = self.last(key(0).to(&key(span.offset + 1)), 1, Run::parse)?;
        found.retain(|run| run.span.end() > span.offset);
        let from = found.first().map_or(span.offset, |run| run.span.end());
        let rest = limit.saturating_sub(found.len());
        found.extend(self.first(key(from).to(&key(span.end())), rest, Run::parse)?);
        Ok(found)
    }

    /// The places of the bytes of `span`, in order. They may end early if it has `limit` runs.
    pub(crate) fn locate(&self, span: Span, limit: usize) -> Result<Vec<Place>> {
        let runs = self.runs(span, limit)?;
        let (mut places, mut at) = (Vec::<Place>::new(), span.offset);
        let mut push = |place: Place| match places.last_mut() {
            _ if place.len == 0 => {}
            Some(last) if place.follows(last) => last.len += place.len,
            _ => places.push(place),
        };
        let at_home = |from, to| Place::home_of(Span { offset: from, len: to - from, ..span });
        for run in &runs {
            let Some(run) = run.clip(at..span.end()) else { continue };
            push(at_home(at, run.span.offset));
            push(run.place);
            at = run.span.end();
        }
        if runs.len() < limit {
            push(at_home(at, span.end()));
        }
        Ok(places)
    }

    /// Whether all of `span` is live, with one reference or one hold.
    pub(crate) fn has_one_owner(&self, span: Span) -> Result<bool> {
        let runs =
            self.runs(span, usize::MAX)?.into_iter().filter_map(|run| run.clip(span.range()));
        let alone = runs.filter(|run| run.references.saturating_add(run.holds) == 1);
        Ok(alone.map(|run| run.span.len).sum::<usize>() == span.len)
    }

    /// How much of one end of `span` can be retained or released by changing at most `limit` rows.
    /// Returns the bytes, which are never none, and the rows.
    pub(crate) fn reach(&self, span: Span, end: End, limit: usize) -> Result<(usize, usize)> {
        let key = |offset| run_key(span.segment, offset);
        let (inner, offset) = (key(span.offset + 1), |key: &[u8], value: &[u8]| {
            Run::parse(key, value).map(|run| run.span.offset)
        });
        let borders = match end {
            End::Front => self.first(inner.to(&key(span.end())), limit, offset)?,
            End::Back => self.last(inner.to(&key(span.end())), limit, offset)?,
        };
        Ok(match (borders.last().filter(|_| borders.len() == limit), end) {
            (None, _) => (span.len, borders.len() + 1),
            (Some(border), End::Front) => (border - span.offset, limit),
            (Some(border), End::Back) => (span.end() - border, limit),
        })
    }
}

impl Txn {
    /// Counts one more reference to `span`, all of which must be live.
    pub(crate) fn retain(&mut self, span: Span) -> Result<()> {
        self.edit_live(span, |run| Some(Run { references: run.references.checked_add(1)?, ..run }))
    }

    /// Counts one less. Bytes that have none left are dead, and their room will be won back.
    pub(crate) fn release(&mut self, span: Span) -> Result<()> {
        self.edit_live(span, |run| Some(Run { references: run.references.checked_sub(1)?, ..run }))
    }

    /// As `retain`, for a hold.
    pub(crate) fn hold(&mut self, span: Span) -> Result<()> {
        self.edit_live(span, |run| Some(Run { holds: run.holds.checked_add(1)?, ..run }))
    }

    /// As `release`, for a hold.
    pub(crate) fn release_hold(&mut self, span: Span) -> Result<()> {
        self.edit_live(span, |run| Some(Run { holds: run.holds.checked_sub(1)?, ..run }))
    }

    /// Enters a reference of format 1 in the map. Its bytes are counted as live already.
    pub(crate) fn adopt(&mut self, span: Span) -> Result<()> {
        let old = self.runs(widened(span), 3)?;
        if old.iter().any(|run| run.clip(span.range()).is_some()) {
            return Err(Error::malformed("pair of overlapping extents"));
        }
        // This goes first, so that a failure leaves the run unentered.
        self.count_live(span.segment.home(), 0, &[])?;
        let mut new = old.clone();
        new.insert(old.partition_point(|run| run.span.offset < span.offset), first_run(span));
        self.replace_runs(&old, new);
        Ok(())
    }

    /// Enters bytes that have just been staged, with one reference.
    pub(super) fn add_staged(&mut self, span: Span) -> Result<()> {
        self.adopt(span)?;
        self.count_live(span.segment.home(), span.len as i64, &[])
    }

    /// Enters bytes that follow all the others of their segment, with one reference.
    pub(crate) fn add_appended(&mut self, span: Span) -> Result<()> {
        let key = |offset| run_key(span.segment, offset);
        let old = self.last(key(0).to(&key(span.offset)), 1, Run::parse)?;
        self.replace_runs(&old, old.iter().copied().chain([first_run(span)]).collect());
        self.count_live(span.segment.home(), span.len as i64, &[(1, span.range())])
    }

    /// Points at `copy` whatever of `original` is still live and in the same place.
    pub(super) fn relocate(&mut self, original: &Run, copy: Place) -> Result<()> {
        let moved = |run: Run| match run.place.pack == original.place.pack {
            true => {
                let skip = run.span.offset - original.span.offset;
                Run { place: copy.part(skip, run.span.len), ..run }
            }
            false => run,
        };
        if self.edit_runs(original.span, |run| Some(moved(run)))? > 0 {
            self.put_hosted(copy, original.span);
        }
        Ok(())
    }

    /// As `relocate`, for bytes that have not moved before.
    pub(super) fn relocate_from_home(&mut self, span: Span, copy: Place) -> Result<()> {
        self.relocate(&first_run(span), copy)
    }

    fn edit_live(&mut self, span: Span, edit: impl Fn(Run) -> Option<Run>) -> Result<()> {
        let is_all_live = self.edit_runs(span, edit)? == span.len;
        is_all_live.then_some(()).ok_or_else(|| Error::malformed("reference to dead data"))
    }

    /// Passes the live parts of `span` through `edit`, and keeps the counts of live bytes in step.
    /// Returns how many bytes those parts had. `edit` gives `None` for a count that cannot be right.
    fn edit_runs(&mut self, span: Span, edit: impl Fn(Run) -> Option<Run>) -> Result<usize> {
        let mut old = self.runs(span.part(0, span.len + 1), usize::MAX)?;
        // The run before matters only if the first may be joined to it. The search for it passes
        // every row that was removed there of late, and deleting files in order must not pay that.
        let may_join =
            |run: &Run| run.span.offset == span.offset && edit(*run).is_some_and(|it| it.is_live());
        if span.offset > 0 && old.first().is_some_and(may_join) {
            old.splice(..0, self.runs(widened(span).part(0, 1), 1)?);
        }
        let (mut new, mut gains, mut covered) =
            (Vec::new(), BTreeMap::<_, Vec<LivenessChange>>::new(), 0);
        let mut held = 0;
        for run in &old {
            new.extend(run.clip(0..span.offset));
            if let Some(before) = run.clip(span.range()) {
                let after = edit(before).ok_or_else(|| Error::malformed("count of references"))?;
                let after = Some(after).filter(Run::is_live);
                held += after.map_or(0, |it| it.only_held() as i64) - before.only_held() as i64;
                if after.is_none_or(|after| after.place != before.place) {
                    for (sign, run) in [(-1, before)].into_iter().chain(after.map(|it| (1, it))) {
                        gains.entry(run.place.pack).or_default().push((sign, run.place.range()));
                    }
                }
                new.extend(after);
                covered += before.span.len;
            }
            new.extend(run.clip(span.end()..usize::MAX));
        }
        self.replace_runs(&old, new);
        if held != 0 {
            self.add_to_total(Total::OnlyHeld, held)?;
        }
        for (pack, changes) in gains {
            let gain = changes.iter().map(|(sign, range)| sign * range.len() as i64).sum();
            self.count_live(pack, gain, &changes)?;
        }
        Ok(covered)
    }

    /// Writes the rows that differ between two lists of runs, each in the order of their offsets.
    fn replace_runs(&mut self, old: &[Run], mut new: Vec<Run>) {
        new.dedup_by(|next, run| run.absorb(next));
        let twin = |runs: &[Run], run: &Run| {
            let found = runs.binary_search_by_key(&run.span.offset, |other| other.span.offset);
            found.ok().map(|at| runs[at])
        };
        let key = |run: &Run| run_key(run.span.segment, run.span.offset);
        old.iter().filter(|run| twin(&new, run).is_none()).for_each(|run| self.remove(&key(run)));
        for run in new.iter().filter(|&run| twin(old, run) != Some(*run)) {
            self.put(&key(run), run.value());
        }
    }
}

fn first_run(span: Span) -> Run {
    Run { span, place: Place::home_of(span), references: 1, holds: 0 }
}

/// With a byte more on each side, which takes in the runs that it may have to be joined to.
fn widened(span: Span) -> Span {
    let offset = span.offset.saturating_sub(1);
    Span { offset, len: span.end() + 1 - offset, ..span }
}

#[cfg(test)]
thread_local! {
    static ROWS_READ: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

#[cfg(test)]
impl View {
    pub(crate) fn count_row() {
        ROWS_READ.set(ROWS_READ.get() + 1);
    }

    /// How many runs, and versions of rows, `work` reads on this thread.
    pub(crate) fn rows_read_by(work: impl FnOnce()) -> usize {
        ROWS_READ.set(0);
        work();
        ROWS_READ.get()
    }
}
