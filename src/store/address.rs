//! The permanent address of stored bytes, and the place where they are now.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::pack::{LARGEST_PACK, PackKey};

/// A range of addresses: the bytes that were appended to one pack, whose number it has and which it
/// outlives, or those staged for one window of a file. Both kinds are numbered from the same
/// counter, and a staged segment never gets a pack of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Segment(pub u64);

impl Segment {
    /// The pack with its number. For as long as that exists, it has all the segment's bytes.
    pub(super) fn home(self) -> PackKey {
        PackKey(self.0)
    }
}

/// The address of some bytes. It stays the same wherever they are moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Span {
    pub segment: Segment,
    pub offset: usize,
    pub len: usize,
}

/// One end of a range.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Front,
    Back,
}

impl Span {
    /// Whether one that was read from a disk is one that could have been written.
    pub(crate) fn is_sound(&self) -> bool {
        self.len > 0 && self.offset.saturating_add(self.len) <= LARGEST_PACK
    }

    pub(crate) fn end(&self) -> usize {
        self.offset + self.len
    }

    pub(super) fn range(&self) -> Range<usize> {
        self.offset..self.end()
    }

    /// The part that begins `skip` bytes in.
    pub(crate) fn part(&self, skip: usize, len: usize) -> Span {
        Span { segment: self.segment, offset: self.offset + skip, len }
    }

    pub(crate) fn follows(&self, before: &Span) -> bool {
        (before.segment, before.end()) == (self.segment, self.offset)
    }
}

/// Where some bytes are now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub pack: PackKey,
    pub offset: usize,
    pub len: usize,
}

impl Place {
    /// Where `span` was first written.
    pub(super) fn home_of(span: Span) -> Place {
        Place { pack: span.segment.home(), offset: span.offset, len: span.len }
    }

    pub(crate) fn range(&self) -> Range<usize> {
        self.offset..self.offset + self.len
    }

    pub(super) fn part(&self, skip: usize, len: usize) -> Place {
        Place { pack: self.pack, offset: self.offset + skip, len }
    }

    pub(super) fn follows(&self, before: &Place) -> bool {
        (before.pack, before.range().end) == (self.pack, self.offset)
    }
}
