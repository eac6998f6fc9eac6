//! Counts the kernel's references to inodes.
//!
//! The kernel may cache millions of inodes, and there is no way to refuse it. Inodes that are used
//! together were mostly made together and have neighbouring numbers, and nearly all counts are
//! small. So a count takes one byte in a group of neighbours, which comes to about 3 bytes for each
//! inode of a tree that is walked.

use std::collections::{BTreeMap, BTreeSet};

use super::Ino;

const GROUP: u64 = 16;

#[derive(Default)]
pub(super) struct Pins {
    /// The counts as far as a byte holds them. A group with none is left out.
    groups: BTreeMap<u64, [u8; GROUP as usize]>,
    /// The rest of each count that is too large for its byte.
    excess: BTreeMap<u64, u64>,
    /// Those that may have no name, so that unpinning is worth a look at them.
    orphaned: BTreeSet<u64>,
}

impl Pins {
    fn count(&self, Ino(ino): Ino) -> u64 {
        match self.groups.get(&(ino / GROUP)).map_or(0, |group| group[(ino % GROUP) as usize]) {
            u8::MAX => u64::from(u8::MAX) + self.excess.get(&ino).unwrap_or(&0),
            count => count.into(),
        }
    }

    fn set_count(&mut self, Ino(ino): Ino, count: u64) {
        let group = self.groups.entry(ino / GROUP).or_default();
        group[(ino % GROUP) as usize] = u8::try_from(count).unwrap_or(u8::MAX);
        if group.iter().all(|&count| count == 0) {
            self.groups.remove(&(ino / GROUP));
        }
        match count.saturating_sub(u8::MAX.into()) {
            0 => self.excess.remove(&ino),
            excess => self.excess.insert(ino, excess),
        };
    }

    pub(super) fn contains(&self, ino: Ino) -> bool {
        self.count(ino) > 0
    }

    pub(super) fn add(&mut self, ino: Ino) {
        self.set_count(ino, self.count(ino) + 1);
    }

    /// Drops `count` references. True if they were the last ones to an inode that may have no name.
    pub(super) fn release(&mut self, ino: Ino, count: u64) -> bool {
        let left = self.count(ino).saturating_sub(count);
        self.set_count(ino, left);
        left == 0 && self.orphaned.remove(&ino.0)
    }

    /// Notes that an inode has lost its last name, if it is pinned.
    pub(super) fn note_orphaned(&mut self, ino: Ino) {
        if self.contains(ino) {
            self.orphaned.insert(ino.0);
        }
    }

    pub(super) fn inodes(&self) -> impl Iterator<Item = Ino> {
        self.groups.iter().flat_map(|(number, group)| {
            let pinned = (0..GROUP).filter(|&at| group[at as usize] > 0);
            pinned.map(move |at| Ino(number * GROUP + at))
        })
    }

    pub(super) fn clear(&mut self) {
        *self = Pins::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_inode_is_pinned_until_its_last_reference_goes() {
        let (mut pins, [busy, neighbour, last]) = (Pins::default(), [16, 17, u64::MAX].map(Ino));
        (0..1000).for_each(|_| pins.add(busy));
        [neighbour, last].into_iter().for_each(|ino| pins.add(ino));
        [busy, Ino(18)].into_iter().for_each(|ino| pins.note_orphaned(ino));
        assert_eq!(pins.inodes().collect::<Vec<_>>(), [busy, neighbour, last]);
        for count in [744, 1, 1, 253] {
            assert!(!pins.release(busy, count) && pins.contains(busy));
        }
        assert!(pins.release(busy, 1));
        assert!(!pins.contains(busy) && pins.contains(neighbour));
        for ino in [neighbour, last, Ino(18)] {
            assert!(!pins.release(ino, 5));
        }
        assert!(pins.groups.is_empty() && pins.excess.is_empty() && pins.orphaned.is_empty());
    }
}
