//! A set of slots, as one bit for each.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::disk::BLOCK;

const WORDS_PER_PAGE: usize = BLOCK / 8;

/// The most regions that an outline tells apart.
const REGIONS: usize = 3072;

#[derive(Clone, Default)]
pub(super) struct Bitmap(Vec<u64>);

/// A set of slots in under 400 bytes, made larger as far as that takes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Outline {
    /// It has no slot below this one.
    from: u32,
    /// A region is this many times 64 slots, and has one bit.
    words_per_region: u32,
    regions: Vec<u8>,
}

impl Outline {
    pub(super) fn is_empty(&self) -> bool {
        self.words_per_region > 0 && self.regions.iter().all(|&bits| bits == 0)
    }

    /// The default outline, like a malformed one, has every slot.
    fn has_word(&self, at: usize) -> bool {
        at.checked_div(self.words_per_region as usize).is_none_or(|region| {
            self.regions.get(region / 8).is_some_and(|bits| bits >> (region % 8) & 1 == 1)
        })
    }
}

impl Bitmap {
    /// Every slot below `end`, and the rest of its word.
    pub(super) fn filled_to(end: u32) -> Bitmap {
        Bitmap(vec![u64::MAX; end.div_ceil(64) as usize])
    }

    pub(super) fn words(&self) -> &[u64] {
        &self.0
    }

    pub(super) fn word(&self, at: usize) -> u64 {
        self.0.get(at).copied().unwrap_or(0)
    }

    pub(super) fn contains(&self, slot: u32) -> bool {
        self.word(slot as usize / 64) >> (slot % 64) & 1 == 1
    }

    /// Says whether the slot is new to the set.
    pub(super) fn insert(&mut self, slot: u32) -> bool {
        let (at, is_new) = (slot as usize / 64, !self.contains(slot));
        if at >= self.0.len() {
            self.0.resize(at + 1, 0);
        }
        self.0[at] |= 1 << (slot % 64);
        is_new
    }

    /// Says whether the slot was in the set.
    pub(super) fn remove(&mut self, slot: u32) -> bool {
        let was_there = self.contains(slot);
        if was_there {
            self.0[slot as usize / 64] &= !(1 << (slot % 64));
        }
        was_there
    }

    pub(super) fn remove_below(&mut self, end: u32) {
        let whole = self.0.len().min(end as usize / 64);
        self.0[..whole].fill(0);
        (end / 64 * 64..end).for_each(|slot| _ = self.remove(slot));
    }

    /// The outline of its slots from `from` on.
    pub(super) fn outline(&self, from: u32) -> Outline {
        let words_per_region = self.0.len().div_ceil(REGIONS).max(1);
        let mut regions = vec![0; self.0.len().div_ceil(words_per_region).div_ceil(8)];
        let rest = self.0.iter().enumerate().skip(from as usize / 64);
        for region in rest.filter(|(_, word)| **word != 0).map(|(at, _)| at / words_per_region) {
            regions[region / 8] |= 1 << (region % 8);
        }
        Outline { from, words_per_region: words_per_region as u32, regions }
    }

    /// Those of its slots that lie in `outline`.
    pub(super) fn within(&self, outline: &Outline) -> Bitmap {
        let words = self.0.iter().enumerate();
        let mut within =
            Bitmap(words.map(|(at, &it)| if outline.has_word(at) { it } else { 0 }).collect());
        within.remove_below(outline.from);
        within
    }

    pub(super) fn len(&self) -> u64 {
        self.0.iter().map(|word| u64::from(word.count_ones())).sum()
    }

    /// The slots in order.
    pub(super) fn iter(&self) -> impl Iterator<Item = u32> {
        self.0.iter().zip(0u32..).filter(|(word, _)| **word != 0).flat_map(|(&word, at)| {
            (0..64).filter(move |bit| word >> bit & 1 == 1).map(move |bit| at * 64 + bit)
        })
    }

    pub(super) fn page_count(&self) -> u64 {
        self.0.len().div_ceil(WORDS_PER_PAGE) as u64
    }

    /// The page that has `slot`, and the byte and the bit there.
    pub(super) fn place_of(slot: u32) -> (u64, usize, u8) {
        let byte = slot as usize / 8;
        ((byte / BLOCK) as u64, byte % BLOCK, 1 << (slot % 8))
    }

    pub(super) fn page(&self, page: u64) -> Vec<u8> {
        let words = (page as usize * WORDS_PER_PAGE..).take(WORDS_PER_PAGE);
        words.flat_map(|at| self.word(at).to_le_bytes()).collect()
    }

    pub(super) fn set_page(&mut self, page: u64, bytes: &Bytes) {
        let words = bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
        for (at, word) in (page as usize * WORDS_PER_PAGE..).zip(words) {
            if word != 0 && at >= self.0.len() {
                self.0.resize(at + 1, 0);
            }
            if let Some(own) = self.0.get_mut(at) {
                *own = word;
            }
        }
    }
}
