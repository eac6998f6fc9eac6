//! Where things lie in a shard: segments, their columns, and the data cells.

use std::collections::HashMap;

use super::Params;
use super::set::Set;

/// One of a codeword's n·α cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cell {
    /// The shard that holds it, below n.
    pub shard: usize,
    /// Its place in the shard, below α.
    pub index: usize,
}

pub(super) const ROOT: usize = 0;

/// The part of a segment's message that a child carries: the entries of one bottom row (the
/// paper's x) in the columns whose bottom part is `bottom` (its B). `row` is at most `max bottom`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Injection {
    pub parent: usize,
    pub row: usize,
    pub bottom: Set,
}

/// A segment, and as many slots as its mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Column {
    pub segment: usize,
    pub slots: Set,
}

impl Column {
    /// The shards that its slots stand for in a basis.
    pub(super) fn peers(self, basis: &[usize]) -> Set {
        self.slots.iter().map(|slot| basis[slot]).collect()
    }
}

pub(super) struct Layout {
    pub params: Params,
    /// What each segment carries for its parent. The root carries nothing.
    pub injections: Vec<Option<Injection>>,
    pub children: HashMap<Injection, usize>,
    /// The column of each of a shard's cells.
    pub columns: Vec<Column>,
    pub indices: HashMap<Column, usize>,
    pub data_cells: Vec<Cell>,
}

impl Layout {
    pub(super) fn new(params: Params) -> Self {
        let (k, d) = (params.k(), params.d());
        let (mut modes, mut injections, mut columns) =
            (vec![params.mode()], vec![None], Vec::new());
        let mut segment = ROOT;
        while let Some(&mode) = modes.get(segment) {
            columns.extend(
                Set::from_iter(0..d)
                    .subsets(mode)
                    .into_iter()
                    .map(|slots| Column { segment, slots }),
            );
            for bottom in (1..mode).flat_map(|size| Set::from_iter(k..d).subsets(size)) {
                for row in (k..d).filter(|&row| Some(row) <= bottom.last()) {
                    modes.push(mode - bottom.len() - 1);
                    injections.push(Some(Injection { parent: segment, row, bottom }));
                }
            }
            segment += 1;
        }
        let children = injections
            .iter()
            .zip(0..)
            .filter_map(|(&injection, child)| Some((injection?, child)))
            .collect();
        let indices = columns.iter().copied().zip(0..).collect();
        let is_check = |Cell { shard, index }| {
            columns[index].segment == ROOT && columns[index].slots.last() < Some(shard)
        };
        let data_cells = (0..columns.len())
            .flat_map(|index| (0..k).map(move |shard| Cell { shard, index }))
            .filter(|&cell| !is_check(cell))
            .collect();
        Self { params, injections, children, columns, indices, data_cells }
    }

    /// The shard that each slot of `shard` stands for in the stored basis.
    pub(super) fn peers(&self, shard: usize) -> Vec<usize> {
        let d = self.params.d();
        (0..d).map(|slot| if slot == shard { d } else { slot }).collect()
    }

    /// The paper's bottom rows, k to d − 1.
    pub(super) fn bottom_rows(&self) -> Set {
        (self.params.k()..self.params.d()).collect()
    }

    /// All the cells of some shards, sorted.
    pub(super) fn cells_of(&self, shards: Set) -> Vec<Cell> {
        shards
            .iter()
            .flat_map(|shard| (0..self.columns.len()).map(move |index| Cell { shard, index }))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_papers_example_has_fifteen_segments() {
        let layout = Layout::new(Params::new(8, 4, 6, 4).unwrap());
        assert_eq!(
            (layout.injections.len(), layout.columns.len(), layout.data_cells.len()),
            (15, 81, 324)
        );
    }
}
