//! Cuts a pack into slices that fit in memory.
//!
//! A **slice** is the same range of blocks of every cell. It is a codeword by itself, so a pack of
//! any size can be decoded, repaired and coded again one slice at a time. Each further slice costs a
//! seek in every cell, so they are as wide as memory allows, and as a rule there is only one.

use std::ops::Range;

use bytes::Bytes;

use super::route::Want;
use crate::disk::{BLOCK, Buffer};

/// The fewest equal slices of `blocks`, such that those of `cells` cells take at most `room`.
pub(super) fn slices(blocks: Range<usize>, cells: usize, room: usize) -> Vec<Range<usize>> {
    let count = blocks.len().div_ceil((room / BLOCK / cells.max(1)).max(1));
    let border = |number: usize| blocks.start + blocks.len() * number / count;
    (0..count).map(|number| border(number)..border(number + 1)).collect()
}

impl Want {
    /// Its part in a slice.
    pub(super) fn clip(&self, slice: &Range<usize>) -> Option<Want> {
        let blocks = self.blocks.start.max(slice.start)..self.blocks.end.min(slice.end);
        (!blocks.is_empty()).then_some(Want { cell: self.cell, blocks })
    }
}

/// The bytes of some wants, put together from slices.
pub(super) struct Assembly<'a> {
    wants: &'a [Want],
    buffer: Buffer,
}

impl Assembly<'_> {
    pub(super) fn new(wants: &[Want]) -> Assembly<'_> {
        Assembly { wants, buffer: Buffer::new(wants.iter().map(Want::len).sum()) }
    }

    /// Fills in a slice. `bytes_of` is asked for each want's part in it, in order.
    pub(super) fn fill(&mut self, slice: &Range<usize>, mut bytes_of: impl FnMut(&Want) -> Bytes) {
        let mut at = 0;
        for want in self.wants {
            if let Some(part) = want.clip(slice) {
                let start = at + (part.blocks.start - want.blocks.start) * BLOCK;
                self.buffer[start..][..part.len()].copy_from_slice(&bytes_of(&part));
            }
            at += want.len();
        }
    }

    pub(super) fn finish(self) -> Vec<Bytes> {
        let mut all = self.buffer.freeze();
        self.wants.iter().map(|want| all.split_to(want.len())).collect()
    }
}
