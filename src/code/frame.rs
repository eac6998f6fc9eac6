//! A frame: d + 1 shards, each in the basis of the other d.
//!
//! In a frame, a segment of mode m falls into *layers*. Each set Y of m + 1 shards is one, and it
//! holds one cell of each member h: the one whose column is Y∖h. Two facts, derived in
//! `docs/code.md`, are the whole code:
//!
//! - A layer's XOR is zero in the root, and elsewhere an entry of the parent's message.
//! - The message's entry in bottom row x and column I is a multiple of the XOR of the *moments* of
//!   the layers that contain I. A moment is a weighted sum of a layer's cells.

use super::basis::{Coefficients, Points};
use super::layout::Layout;
use super::set::Set;
use crate::gf::{div, mul};

/// The coefficients that tie a frame's shards to each other and to the message's bottom rows.
pub(super) struct Frame {
    pub members: Set,
    /// The one combination of the members' encoder rows that is zero.
    relation: Coefficients,
    /// For each bottom row, the combination of members' encoder rows that is its unit vector.
    units: Vec<Coefficients>,
    k: usize,
}

impl Frame {
    /// The member `unused` takes no part in any unit vector, and so has no weight in any moment.
    pub(super) fn new(layout: &Layout, members: Set, unused: usize) -> Self {
        let k = layout.params.k();
        let (data, basis) = (Points::new((0..k).collect()), Points::new(members.without(unused)));
        let tops: Vec<_> = (0..k).map(|shard| basis.interpolate(shard)).collect();
        // The encoder's first d rows are [[I, 0], [G, I]], and G interpolates through the data shards.
        let unit = |row| {
            let (own, g) = (basis.interpolate(row), data.interpolate(row));
            std::array::from_fn(|member| {
                (0..k).fold(own[member], |sum, top| sum ^ mul(g[top], tops[top][member]))
            })
        };
        let units = layout.bottom_rows().iter().map(unit).collect();
        Self { members, relation: Points::new(members).weights, units, k }
    }

    /// The coefficient of `member` in the unit vector of the bottom row `row`.
    pub(super) fn unit(&self, row: usize, member: usize) -> u8 {
        self.units[row - self.k][member]
    }

    /// The coefficient of each member's cell in a layer's moment for the bottom row `row`.
    pub(super) fn weights(&self, row: usize, layer: Set) -> impl Fn(usize) -> u8 {
        let scale = self.scale(layer);
        move |member| mul(scale, div(self.unit(row, member), self.relation[member]))
    }

    /// The one coefficient of all the moments in an entry whose column is `shards`.
    pub(super) fn moment_share(&self, shards: Set) -> u8 {
        div(1, self.scale(shards))
    }

    fn scale(&self, shards: Set) -> u8 {
        shards.iter().fold(1, |product, shard| mul(product, self.relation[shard]))
    }
}
