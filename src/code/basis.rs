//! Bases made of shards' encoder rows, and a shard's cells in such a basis.
//!
//! The encoder is a Vandermonde matrix up to a change of coordinates, and shard h has the point h.
//! So one row's coordinates in a basis of others are the coefficients of Lagrange interpolation.

use super::layout::{Column, Layout};
use super::set::Set;
use super::trace::{Trace, Value};
use crate::gf::{div, mul};

/// A coefficient for each shard.
pub(super) type Coefficients = [u8; 256];

/// Interpolation through the points of some shards.
#[derive(Clone)]
pub(super) struct Points {
    members: Set,
    /// The barycentric weights: `1 / Π (member − other)`.
    pub weights: Coefficients,
}

impl Points {
    pub(super) fn new(members: Set) -> Self {
        let mut points = Self { members: Set::EMPTY, weights: [0; 256] };
        members.iter().for_each(|member| points.insert(member));
        points
    }

    fn insert(&mut self, new: usize) {
        self.weights[new] = div(1, self.product(new));
        for member in self.members.iter() {
            self.weights[member] = div(self.weights[member], (member ^ new) as u8);
        }
        self.members = self.members.with(new);
    }

    fn remove(&mut self, old: usize) {
        self.members = self.members.without(old);
        self.weights[old] = 0;
        for member in self.members.iter() {
            self.weights[member] = mul(self.weights[member], (member ^ old) as u8);
        }
    }

    fn product(&self, at: usize) -> u8 {
        self.members.iter().fold(1, |product, member| mul(product, (member ^ at) as u8))
    }

    /// The coefficients that give a polynomial's value at `at` from its values at the members.
    pub(super) fn interpolate(&self, at: usize) -> Coefficients {
        let mut coefficients = [0; 256];
        if self.members.contains(at) {
            coefficients[at] = 1;
        } else {
            let product = self.product(at);
            for member in self.members.iter() {
                coefficients[member] = div(mul(product, self.weights[member]), (member ^ at) as u8);
            }
        }
        coefficients
    }
}

/// A shard's cells, with each of the d slots standing for some shard's encoder row.
#[derive(Clone)]
pub(super) struct Shard {
    pub peers: Vec<usize>,
    pub cells: Vec<Value>,
}

impl Shard {
    /// The cell of `segment` whose column stands for the shards `peers`.
    pub(super) fn cell(&self, layout: &Layout, segment: usize, peers: Set) -> Value {
        let slots =
            (0..self.peers.len()).filter(|&slot| peers.contains(self.peers[slot])).collect();
        self.cells[layout.indices[&Column { segment, slots }]]
    }

    /// The shard in the basis `peers`, from its cell for each segment and set of peers.
    pub(super) fn from_fn(
        layout: &Layout,
        peers: Vec<usize>,
        mut cell: impl FnMut(usize, Set) -> Value,
    ) -> Self {
        let cells = layout
            .columns
            .iter()
            .map(|column| cell(column.segment, column.peers(&peers)))
            .collect();
        Self { peers, cells }
    }

    /// The stored cells `wanted` of `shard`, from its cells in the basis of the shards `basis`.
    pub(super) fn stored_cells(
        layout: &Layout,
        trace: &mut Trace,
        shard: usize,
        basis: Set,
        wanted: &[usize],
        mut cell: impl FnMut(&mut Trace, usize, Set) -> Value,
    ) -> Vec<Value> {
        let peers = layout.peers(shard);
        let stored = Set::from_iter(peers.iter().copied());
        let columns = wanted.iter().map(|&index| layout.columns[index]);
        if basis == stored {
            return columns
                .map(|column| cell(trace, column.segment, column.peers(&peers)))
                .collect();
        }
        let mut whole = Self::from_fn(layout, basis.iter().collect(), |segment, peers| {
            cell(trace, segment, peers)
        });
        whole.rebase(layout, trace, stored, Set::EMPTY);
        columns.map(|column| whole.cell(layout, column.segment, column.peers(&peers))).collect()
    }

    /// Changes to the basis of the d shards `target`, in whatever order of slots changes least.
    /// The shards in `early` enter first.
    pub(super) fn rebase(&mut self, layout: &Layout, trace: &mut Trace, target: Set, early: Set) {
        let current = Set::from_iter(self.peers.iter().copied());
        let entering = target - current;
        if entering.is_empty() {
            return;
        }
        let mut points = Points::new(current);
        let mut entering = (entering & early).iter().chain((entering - early).iter());
        for slot in 0..self.peers.len() {
            let old = self.peers[slot];
            if !target.contains(old)
                && let Some(new) = entering.next()
            {
                self.exchange(layout, trace, slot, &points.interpolate(new));
                self.peers[slot] = new;
                points.remove(old);
                points.insert(new);
            }
        }
    }

    /// Makes `slot` stand for a combination of the present peers. A cell is multilinear and
    /// alternating in its column's slots, so only the columns with `slot` change.
    fn exchange(&mut self, layout: &Layout, trace: &mut Trace, slot: usize, vector: &Coefficients) {
        let all = Set::from_iter(0..self.peers.len());
        for (index, &Column { segment, slots }) in layout.columns.iter().enumerate() {
            if slots.contains(slot) {
                let rest = slots.without(slot);
                let cell = |other| {
                    self.cells[layout.indices[&Column { segment, slots: rest.with(other) }]]
                };
                self.cells[index] = trace
                    .dot((all - rest).iter().map(|other| (vector[self.peers[other]], cell(other))));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interpolation_gives_the_encoder_rows_of_the_known_answers() {
        let answers: Vec<serde_json::Value> =
            serde_json::from_str(include_str!("../../tests/vectors.json")).unwrap();
        for answer in answers {
            let [n, k, d] = ["n", "k", "d"].map(|key| answer[key].as_u64().unwrap() as usize);
            let [top, bottom] =
                [k, d].map(|count| Points::new((0..count).collect()).interpolate(n - 1));
            let row: String =
                top[..k].iter().chain(&bottom[k..d]).map(|entry| format!("{entry:02x}")).collect();
            assert_eq!(answer["last_encoder_row"], row);
        }
    }
}
