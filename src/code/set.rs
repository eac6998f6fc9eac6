//! Small sets of shards, slots or rows.

use std::ops::{BitAnd, BitOr, Sub};

/// A set of numbers below 256.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Set([u128; 2]);

impl Set {
    pub(super) const EMPTY: Self = Self([0; 2]);

    pub(super) fn contains(self, x: usize) -> bool {
        self.0[x / 128] >> (x % 128) & 1 == 1
    }

    pub(super) fn with(mut self, x: usize) -> Self {
        self.0[x / 128] |= 1 << (x % 128);
        self
    }

    pub(super) fn without(mut self, x: usize) -> Self {
        self.0[x / 128] &= !(1 << (x % 128));
        self
    }

    pub(super) fn is_empty(self) -> bool {
        self == Self::EMPTY
    }

    pub(super) fn len(self) -> usize {
        (self.0[0].count_ones() + self.0[1].count_ones()) as usize
    }

    pub(super) fn first(self) -> Option<usize> {
        (0..2)
            .find(|&half| self.0[half] != 0)
            .map(|half| half * 128 + self.0[half].trailing_zeros() as usize)
    }

    pub(super) fn last(self) -> Option<usize> {
        (0..2)
            .rfind(|&half| self.0[half] != 0)
            .map(|half| half * 128 + self.0[half].ilog2() as usize)
    }

    /// The members in rising order.
    pub(super) fn iter(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || self.first().inspect(|&x| self = self.without(x)))
    }

    /// The subsets with `size` members, in lexicographic order.
    pub(super) fn subsets(self, size: usize) -> Vec<Self> {
        fn extend(chosen: Set, mut rest: Set, size: usize, all: &mut Vec<Set>) {
            if size == 0 {
                return all.push(chosen);
            }
            for x in rest.iter().take((rest.len() + 1).saturating_sub(size)) {
                rest = rest.without(x);
                extend(chosen.with(x), rest, size - 1, all);
            }
        }
        let mut all = Vec::new();
        extend(Self::EMPTY, self, size, &mut all);
        all
    }
}

impl FromIterator<usize> for Set {
    fn from_iter<I: IntoIterator<Item = usize>>(members: I) -> Self {
        members.into_iter().fold(Self::EMPTY, Self::with)
    }
}

impl BitAnd for Set {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self([self.0[0] & other.0[0], self.0[1] & other.0[1]])
    }
}

impl BitOr for Set {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self([self.0[0] | other.0[0], self.0[1] | other.0[1]])
    }
}

impl Sub for Set {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self([self.0[0] & !other.0[0], self.0[1] & !other.0[1]])
    }
}
