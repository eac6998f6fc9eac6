//! Which slots of the mirrors may be written.
//!
//! A slot is the place of one page, at the same offset in every mirror. A checkpoint never
//! overwrites a slot that a superblock on any disk may still name, because that superblock could be
//! the one that survives a crash. So a slot goes through three states. It is free until a
//! checkpoint takes it. It is then in doubt: if that checkpoint fails, its superblock may have
//! reached a disk all the same. When a checkpoint succeeds, its own slots become live, and only
//! then do the slots that it replaced, and all others in doubt, become free again.

use std::ops::Range;

use super::bitmap::Bitmap;
use super::map::MOST_PAGES;
use crate::error::{Error, Result};

pub(super) const MOST_SLOTS: u64 = 2 * MOST_PAGES;
/// Far more pages than a checkpoint can hold in memory.
const MOST_AT_ONCE: u64 = 1 << 20;

/// A drive passes over this many slots in the time of a seek, and a call costs about `CALL` more.
const SLOTS_PER_SEEK: u32 = 150;
const CALL: u32 = 4;
/// A step ends once it has cost a drive as much as this many slots: about a tenth of a second.
const STEP: u32 = 4096;

/// What a drive has spent after each of `slots`, which are in order, counted in slots.
pub(super) fn costs(slots: impl Iterator<Item = u32>) -> impl Iterator<Item = u32> {
    slots.scan((0u32, 0), |(cost, next), slot| {
        let gap = slot.checked_sub(*next).map_or(SLOTS_PER_SEEK, |gap| gap.min(SLOTS_PER_SEEK));
        *cost = cost.saturating_add(1 + gap + if gap == 0 { 0 } else { CALL });
        *next = slot.saturating_add(1);
        Some(*cost)
    })
}

/// How many of `slots` one step reads or writes. It is at least one.
pub(super) fn step_len(slots: impl Iterator<Item = u32>, most: usize) -> usize {
    costs(slots.take(most)).take_while(|&cost| cost <= STEP).count()
}

pub(super) struct Slots {
    used: Bitmap,
    in_use: u64,
    /// No word before this one has a free slot.
    first_free: usize,
    /// Slots outside the last checkpoint that a superblock on some disk may still name: those of a
    /// checkpoint that failed, or of the one before a power cut. They are kept until one succeeds.
    in_doubt: Vec<u32>,
}

/// Hands out free slots in rising order. Each is in doubt until `Slots::settle`.
pub(super) struct Allocator<'a> {
    slots: &'a mut Slots,
    least_free: u32,
    /// The word that is being filled, if one is.
    word: Option<usize>,
}

impl Slots {
    pub(super) fn new(mut used: Bitmap) -> Slots {
        used.insert(0);
        Slots { in_use: used.len(), used, first_free: 0, in_doubt: Vec::new() }
    }

    pub(super) fn used(&self) -> &Bitmap {
        &self.used
    }

    /// No slot from here on has been used.
    pub(super) fn end(&self) -> u32 {
        self.used.words().len() as u32 * 64
    }

    /// Marks a slot as used, and says whether it was free.
    pub(super) fn keep(&mut self, slot: u32) -> bool {
        let was_free = u64::from(slot) < MOST_SLOTS && self.used.insert(slot);
        self.in_use += u64::from(was_free);
        was_free
    }

    /// Marks every slot up to `last` as used, and says how many were free. It goes no further past
    /// those in use than any checkpoint could.
    pub(super) fn keep_up_to(&mut self, last: u32) -> u64 {
        let last = u64::from(last).min(u64::from(self.end()) + MOST_AT_ONCE) as u32;
        (1..=last).filter(|&slot| self.keep(slot)).count() as u64
    }

    pub(super) fn keep_in_doubt(&mut self, slot: u32) {
        if self.keep(slot) {
            self.in_doubt.push(slot);
        }
    }

    /// For pages that go only where `least_free` of 64 slots are free, or past the end.
    pub(super) fn allocator(&mut self, least_free: u32) -> Allocator<'_> {
        let rest = &self.used.words()[self.first_free..];
        self.first_free += rest.iter().take_while(|&&word| word == u64::MAX).count();
        Allocator { slots: self, least_free: least_free.clamp(1, 64), word: None }
    }

    /// The highest slot in use.
    pub(super) fn last(&self) -> u32 {
        let at = self.used.words().iter().rposition(|&word| word != 0).unwrap_or(0);
        at as u32 * 64 + self.used.word(at).checked_ilog2().unwrap_or(0)
    }

    /// How many slots are free below the highest in use.
    pub(super) fn gaps(&self) -> u64 {
        u64::from(self.last()) + 1 - self.in_use
    }

    /// Holds the last `count` slots that were taken, whatever other checkpoints do, until
    /// `put_in_doubt`.
    pub(super) fn hold(&mut self, count: usize) {
        self.in_doubt.truncate(self.in_doubt.len().saturating_sub(count));
    }

    pub(super) fn put_in_doubt(&mut self, slots: impl Iterator<Item = u32>) {
        self.in_doubt.extend(slots);
    }

    pub(super) fn in_use(&self) -> u64 {
        self.in_use
    }

    /// The long runs of free slots, leaving out at least the `spared` lowest.
    pub(super) fn free_runs(&self, mut spared: u32) -> Vec<Range<u32>> {
        let mut runs = Vec::<Range<u32>>::new();
        for at in 0.. {
            let (word, is_last) = (self.used.word(at), at >= self.used.words().len());
            let (start, end) =
                (at as u32 * 64, if is_last { u32::MAX } else { at as u32 * 64 + 64 });
            if spared > 0 || word != 0 {
                spared = spared.saturating_sub(word.count_zeros());
                continue;
            }
            let before = runs.pop_if(|before| before.end == start);
            runs.push(before.map_or(start, |before| before.start)..end);
            if is_last {
                break;
            }
        }
        runs
    }

    /// Whether a checkpoint that writes `written` and frees `freed` keeps to the rules: every one
    /// of them is in use, none is named twice, and those written were free before.
    pub(super) fn can_settle(&self, written: &[u32], freed: &[u32]) -> bool {
        let mut all = [written, freed].concat();
        all.sort_unstable();
        self.in_doubt.ends_with(written)
            && all.iter().all(|&slot| self.used.contains(slot))
            && all.windows(2).all(|pair| pair[0] != pair[1])
    }

    /// Once a checkpoint that wrote `written` is durable, frees `freed` and all else in doubt.
    pub(super) fn settle(&mut self, written: &[u32], freed: &[u32]) {
        for &slot in std::mem::take(&mut self.in_doubt).iter().chain(freed) {
            if self.used.remove(slot) {
                self.in_use -= 1;
                self.first_free = self.first_free.min(slot as usize / 64);
            }
        }
        written.iter().for_each(|&slot| _ = self.keep(slot));
    }
}

impl Allocator<'_> {
    pub(super) fn take(&mut self) -> Result<u32> {
        let used = &self.slots.used;
        let word = match self.word {
            Some(word) if used.word(word) != u64::MAX => word,
            full => {
                let mut word = full.unwrap_or(self.slots.first_free);
                // The last word goes on into the free slots past it, so it always qualifies.
                let is_last = |word| word + 1 == used.words().len() && used.word(word) >> 63 == 0;
                while used.word(word).count_zeros() < self.least_free && !is_last(word) {
                    word += 1;
                }
                word
            }
        };
        let slot = word as u64 * 64 + u64::from(used.word(word).trailing_ones());
        if slot >= MOST_SLOTS {
            return Err(Error::Full);
        }
        self.word = Some(word);
        self.slots.keep_in_doubt(slot as u32);
        Ok(slot as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checkpoint_may_not_write_a_live_slot_or_free_a_slot_twice() {
        let mut slots = Slots::new(Bitmap::default());
        slots.keep(1);
        let new = slots.allocator(1).take().unwrap();
        assert!(slots.can_settle(&[new], &[1]));
        for (written, freed) in [(1, &[][..]), (new, &[new]), (new, &[1, 1]), (new, &[9])] {
            assert!(!slots.can_settle(&[written], freed), "{written} {freed:?}");
        }
    }

    #[test]
    fn short_gaps_are_passed_over_on_request() {
        let take = |count, least_free| {
            let mut slots = Slots::new(Bitmap::default());
            let is_free = |slot: &u32| [3, 20].contains(slot) || (70..90).contains(slot);
            (1..128).filter(|slot| !is_free(slot)).for_each(|slot| _ = slots.keep(slot));
            let mut allocator = slots.allocator(least_free);
            (0..count).map(|_| allocator.take().unwrap()).collect::<Vec<_>>()
        };
        assert_eq!(take(22, 16), (70..90).chain([128, 129]).collect::<Vec<_>>());
        assert_eq!(take(22, 1), [3, 20].into_iter().chain(70..90).collect::<Vec<_>>());
    }

    #[test]
    fn a_step_is_many_neighbours_or_a_few_seeks() {
        assert_eq!(step_len(1..10_000, 2000), 2000);
        assert!((20..30).contains(&step_len((1..10_000).map(|slot| slot * 1000), 2000)));
    }
}
