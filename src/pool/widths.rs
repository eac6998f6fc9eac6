//! The codes that a pool may seal packs in, and how much its disks hold in them.
//!
//! A pack needs a disk for each shard. Once the small disks of a pool are full, the large ones take
//! narrower packs, which survive as many losses and so have a larger share of parity. The widest that
//! fits always goes first.

use crate::code::Params;

/// The pool's code, and those of fewer shards that stand in for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Widths {
    pub code: Params,
    pub min_n: usize,
}

/// What some disks would hold when filled.
pub(crate) struct Filling {
    /// The data in each code, the widest first.
    pub layers: Vec<(Params, u64)>,
    /// For each disk, the bytes that no pack could use.
    pub stranded: Vec<u64>,
}

impl Widths {
    /// A `min_n` that is out of range stands for the nearest that is in it.
    pub(crate) fn new(code: Params, min_n: usize) -> Widths {
        Widths { code, min_n: min_n.clamp(code.losses() + 1, code.n()) }
    }

    /// The widest first.
    pub(crate) fn codes(self) -> impl Iterator<Item = Params> + Clone {
        (self.min_n..=self.code.n()).rev().filter_map(move |n| self.code.narrowed(n))
    }

    pub(crate) fn permits(self, code: Params) -> bool {
        code.n() >= self.min_n && self.code.narrowed(code.n()) == Some(code)
    }

    pub(crate) fn fill(self, mut available: Vec<u64>) -> Filling {
        let layer = |code: Params| {
            let most = most_on_one_disk(available.clone(), code.n());
            // The disks that have less than that are all used up, if anything is stored at all.
            available.iter_mut().for_each(|bytes| *bytes = bytes.saturating_sub(most));
            (code, data_in(most, code))
        };
        Filling { layers: self.codes().map(layer).collect(), stranded: available }
    }

    /// The most file data that disks with `available` bytes can take.
    pub(crate) fn capacity(self, available: Vec<u64>) -> u64 {
        self.fill(available).layers.iter().fold(0, |sum, (_, data)| sum.saturating_add(*data))
    }
}

/// The most file data that disks with `available` bytes can take in `code` alone.
pub(crate) fn data_capacity(available: Vec<u64>, code: Params) -> u64 {
    data_in(most_on_one_disk(available, code.n()), code)
}

/// The bytes that a disk gets if it has a shard of every pack, each pack being on `n` disks.
fn most_on_one_disk(mut available: Vec<u64>, n: usize) -> u64 {
    if available.len() < n {
        return 0;
    }
    available.sort_unstable_by_key(|&bytes| std::cmp::Reverse(bytes));
    // The j largest disks take at most one shard of each pack, so the others take n - j of each.
    let mut rest: u128 = available.iter().map(|&bytes| u128::from(bytes)).sum();
    let mut most = u128::MAX;
    for (j, &bytes) in available.iter().take(n).enumerate() {
        most = most.min(rest / (n - j) as u128);
        rest -= u128::from(bytes);
    }
    u64::try_from(most).unwrap_or(u64::MAX)
}

fn data_in(shard_bytes: u64, code: Params) -> u64 {
    // One part in 256 covers the checksums and the shard headers.
    let cells = u128::from(shard_bytes - shard_bytes / 256);
    u64::try_from(cells * code.data_cells() as u128 / code.alpha() as u128).unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(min_n: usize, sizes: &[u64]) -> (u64, u64) {
        let widths = Widths::new(Params::new(6, 4, 5, 4).unwrap(), min_n);
        let sizes = Vec::from_iter(sizes.iter().map(|size| size * 1024));
        let stranded: u64 = widths.fill(sizes.clone()).stranded.iter().sum();
        (widths.capacity(sizes) / 1020, stranded / 1024)
    }

    #[test]
    fn capacity_is_that_of_the_best_placement() {
        assert_eq!(fill(6, &[1; 6]), (4, 0));
        assert_eq!(fill(6, &[1, 1, 1, 1, 1, 100]), (4, 99));
        // The three large disks take one shard of each pack: 15 units serve the other three.
        assert_eq!(fill(6, &[3, 3, 3, 3, 3, 6, 6, 9]), (20, 6));
        assert_eq!(fill(6, &[1; 5]), (0, 5));
    }

    #[test]
    fn narrow_packs_fill_all_but_the_largest_disks() {
        let sizes = [4, 4, 8, 12, 16, 18];
        assert_eq!([6, 4, 3].map(|min_n| fill(min_n, &sizes)), [(16, 38), (24, 22), (28, 10)]);
    }

    #[test]
    fn every_width_survives_as_many_losses() {
        for [n, k, d, mode] in [[2, 1, 1, 1], [6, 4, 4, 1], [10, 8, 9, 8], [14, 10, 13, 3]] {
            let widths = Widths::new(Params::new(n, k, d, mode).unwrap(), 0);
            assert_eq!(widths.codes().count(), k);
            assert!(widths.codes().all(|code| code.losses() == n - k && widths.permits(code)));
        }
    }
}
