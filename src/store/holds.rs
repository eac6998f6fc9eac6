//! Tells how many bytes would die if some holds were released, without releasing them.

use std::collections::BTreeMap;

use super::{Segment, Span};
use crate::error::Result;
use crate::meta::View;

/// Beyond this many, bytes with several holds are taken to stay.
const MOST_BORDERS: usize = 1 << 17;

#[derive(Default)]
pub(crate) struct HoldTally {
    /// The bytes that have just the one hold.
    single: u64,
    /// For those with more: by how much the number of holds given here changes at each address.
    borders: BTreeMap<(Segment, usize), i64>,
}

impl HoldTally {
    /// Counts one hold on `span`.
    pub(crate) fn add(&mut self, view: &View, span: Span) -> Result<()> {
        let runs = view.runs(span, usize::MAX)?;
        for run in runs.iter().filter_map(|run| run.clip(span.range())) {
            if run.holds == 1 {
                self.single += run.only_held();
            } else if run.references == 0 && self.borders.len() < MOST_BORDERS {
                *self.borders.entry((span.segment, run.span.offset)).or_default() += 1;
                *self.borders.entry((span.segment, run.span.end())).or_default() -= 1;
            }
        }
        Ok(())
    }

    /// The bytes that nothing else keeps.
    pub(crate) fn total(&self, view: &View) -> Result<u64> {
        let (mut total, mut holds) = (self.single, 0);
        let ends = self.borders.keys().skip(1);
        for ((&(segment, offset), change), (_, end)) in self.borders.iter().zip(ends) {
            holds += change;
            if holds > 1 {
                let span = Span { segment, offset, len: end - offset };
                let runs = view.runs(span, usize::MAX)?;
                let alone = runs.iter().filter(|run| run.holds == holds as u64);
                let alone = alone.filter_map(|run| run.clip(span.range()));
                total += alone.map(|run| run.only_held()).sum::<u64>();
            }
        }
        Ok(total)
    }
}
