//! Which slots of the mirrors may be written.
//!
//! A slot is the place of one page, at the same offset in every mirror. A checkpoint never
//! overwrites a slot that a superblock on any disk may still name, because that superblock could be
//! the one that survives a crash. So a slot goes through three states. It is free until a
//! checkpoint takes it. It is then in doubt: if that checkpoint fails, its superblock may have
//! reached a disk all the same. When a checkpoint succeeds, its own slots become live, and only
//! then do the slots that it replaced, and all others in doubt, become free again.

use std::ops::Range;

use super::map::MOST_PAGES;
use crate::error::{Error, Result};

const MOST_SLOTS: u64 = 2 * MOST_PAGES;
/// Far more pages than a checkpoint can hold in memory.
const MOST_AT_ONCE: u64 = 1 << 20;
/// The shortest run of free slots that is worth a write of its own: one byte of the bitmap.
const RUN: u64 = 8;

/// One bit for each slot, worked out from the map when the pool is opened for writing.
pub(super) struct Slots {
    used: Vec<u64>,
    /// No word before this one has a free slot.
    first_free: usize,
    /// Slots outside the last checkpoint that a superblock on some disk may still name: those of a
    /// checkpoint that failed, or of the one before a power cut. They are kept until one succeeds.
    in_doubt: Vec<u32>,
}

impl Slots {
    pub(super) fn new() -> Slots {
        Slots { used: vec![1], first_free: 0, in_doubt: Vec::new() }
    }

    /// Marks a slot as used, and says whether it was free.
    pub(super) fn keep(&mut self, slot: u32) -> bool {
        let (word, bit) = (slot as usize / 64, 1 << (slot % 64));
        if u64::from(slot) >= MOST_SLOTS {
            return false;
        }
        if word >= self.used.len() {
            self.used.resize(word + 1, 0);
        }
        let was_free = self.used[word] & bit == 0;
        self.used[word] |= bit;
        was_free
    }

    /// Marks every slot up to `last` as used, and says how many were free. It goes no further past
    /// those in use than any checkpoint could.
    pub(super) fn keep_up_to(&mut self, last: u32) -> u64 {
        let last = u64::from(last).min(self.used.len() as u64 * 64 + MOST_AT_ONCE) as u32;
        (1..=last).filter(|&slot| self.keep(slot)).count() as u64
    }

    pub(super) fn keep_in_doubt(&mut self, slot: u32) {
        if self.keep(slot) {
            self.in_doubt.push(slot);
        }
    }

    /// The lowest free slot, in doubt until `settle`.
    pub(super) fn take(&mut self) -> Result<u32> {
        self.first_free +=
            self.used[self.first_free..].iter().take_while(|&&word| word == u64::MAX).count();
        let bit = self.used.get(self.first_free).map_or(0, |word| word.trailing_ones());
        self.claim(self.first_free as u64 * 64 + u64::from(bit))
    }

    /// As `take`, but the slot after `previous`, or else the start of the next run of free ones.
    pub(super) fn take_after(&mut self, previous: u32) -> Result<u32> {
        let bits = |slot: u64| self.used.get(slot as usize / 64).map_or(0, |w| w >> (slot % 64));
        let mut slot = u64::from(previous) + 1;
        if bits(slot) & 1 == 1 {
            slot = slot.next_multiple_of(RUN);
            while bits(slot) % (1 << RUN) != 0 {
                slot += RUN;
            }
        }
        self.claim(slot)
    }

    fn claim(&mut self, slot: u64) -> Result<u32> {
        if slot >= MOST_SLOTS {
            return Err(Error::Full);
        }
        self.keep_in_doubt(slot as u32);
        Ok(slot as u32)
    }

    pub(super) fn in_use(&self) -> u64 {
        self.used.iter().map(|word| u64::from(word.count_ones())).sum()
    }

    /// About how many slots are free below the highest that has been used.
    pub(super) fn gaps(&self) -> u64 {
        self.used.len() as u64 * 64 - self.in_use()
    }

    /// The long runs of free slots, leaving out at least the `spared` lowest.
    pub(super) fn free_runs(&self, mut spared: u32) -> Vec<Range<u32>> {
        let mut runs = Vec::<Range<u32>>::new();
        let words = self.used.iter().copied().chain(std::iter::repeat(0));
        for (at, word) in words.enumerate() {
            let is_last = at >= self.used.len();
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
        let is_used = |slot: &u32| {
            self.used.get(*slot as usize / 64).is_some_and(|word| word >> (slot % 64) & 1 == 1)
        };
        let mut all = [written, freed].concat();
        all.sort_unstable();
        self.in_doubt.ends_with(written)
            && all.iter().all(is_used)
            && all.windows(2).all(|pair| pair[0] != pair[1])
    }

    /// Once a checkpoint that wrote `written` is durable, frees `freed` and all else in doubt.
    pub(super) fn settle(&mut self, written: impl Iterator<Item = u32>, freed: &[u32]) {
        for slot in std::mem::take(&mut self.in_doubt).iter().chain(freed) {
            if let Some(word) = self.used.get_mut(*slot as usize / 64) {
                *word &= !(1 << (slot % 64));
                self.first_free = self.first_free.min(*slot as usize / 64);
            }
        }
        written.for_each(|slot| _ = self.keep(slot));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checkpoint_may_not_write_a_live_slot_or_free_a_slot_twice() {
        let mut slots = Slots::new();
        slots.keep(1);
        let new = slots.take().unwrap();
        assert!(slots.can_settle(&[new], &[1]));
        for (written, freed) in [(1, &[][..]), (new, &[new]), (new, &[1, 1]), (new, &[9])] {
            assert!(!slots.can_settle(&[written], freed), "{written} {freed:?}");
        }
    }

    #[test]
    fn short_gaps_are_passed_over_for_runs_and_stay_free() {
        let mut slots = Slots::new();
        let is_free = |slot: &u32| [3, 20, 21].contains(slot) || (56..66).contains(slot);
        (1..70).filter(|slot| !is_free(slot)).for_each(|slot| _ = slots.keep(slot));
        let mut previous = 0;
        let take = |_| {
            previous = slots.take_after(previous).unwrap();
            previous
        };
        let taken: Vec<u32> = (0..12).map(take).collect();
        assert_eq!(taken, (56..66).chain([72, 73]).collect::<Vec<_>>());
        assert_eq!([(); 6].map(|()| slots.take().unwrap()), [3, 20, 21, 70, 71, 74]);
    }
}
