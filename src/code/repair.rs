//! Repair of one shard from d helpers.
//!
//! The helpers and the lost shard make a [`Frame`]. Each lost cell is the only unknown of its
//! layer, and everything needed lies in layers that contain the lost shard: the payloads.

use std::collections::BTreeMap;

use super::basis::Shard;
use super::frame::Frame;
use super::layout::{Injection, Layout};
use super::set::Set;
use super::trace::{Definition, Equations, Solver, Trace, Value};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Name {
    Cell {
        segment: usize,
        layer: Set,
        shard: usize,
    },
    Moment {
        segment: usize,
        layer: Set,
        row: usize,
    },
    /// The message's entry in a bottom row, and the column made of some shards and bottom rows.
    Entry {
        segment: usize,
        row: usize,
        shards: Set,
        bottom: Set,
    },
}

struct Repair<'a> {
    layout: &'a Layout,
    frame: Frame,
    helpers: BTreeMap<usize, Shard>,
}

impl Equations for Repair<'_> {
    type Name = Name;

    fn define(&self, name: Name) -> Definition<Name> {
        let frame = &self.frame;
        Definition::Sum(match name {
            Name::Cell { segment, layer, shard } => {
                let shards = layer.without(shard);
                if let Some(helper) = self.helpers.get(&shard) {
                    return Definition::Given(helper.cell(self.layout, segment, shards));
                }
                let injected =
                    self.layout.injections[segment].map(|Injection { parent, row, bottom }| {
                        Name::Entry { segment: parent, row, shards: layer, bottom }
                    });
                let others = shards.iter().map(|shard| Name::Cell { segment, layer, shard });
                others.chain(injected).map(|name| (1, name)).collect()
            }
            Name::Moment { segment, layer, row } => {
                let weight = frame.weights(row, layer);
                layer
                    .iter()
                    .map(|shard| (weight(shard), Name::Cell { segment, layer, shard }))
                    .collect()
            }
            Name::Entry { segment, row, shards, bottom } => {
                let share = frame.moment_share(shards);
                let term = |j| match bottom.first() {
                    None => (share, Name::Moment { segment, layer: shards.with(j), row }),
                    Some(b) => (
                        frame.unit(b, j),
                        Name::Entry {
                            segment,
                            row,
                            shards: shards.with(j),
                            bottom: bottom.without(b),
                        },
                    ),
                };
                (frame.members - shards).iter().map(term).collect()
            }
        })
    }
}

/// The stored cells `wanted` of the shard `lost`. Of a helper that has `lost` in its basis, only
/// the columns with that slot are used.
pub(super) fn repair(
    layout: &Layout,
    trace: &mut Trace,
    lost: usize,
    mut helpers: BTreeMap<usize, Shard>,
    wanted: &[usize],
) -> Vec<Value> {
    let members = Set::from_iter(helpers.keys().copied()).with(lost);
    for (&helper, shard) in &mut helpers {
        shard.rebase(layout, trace, members.without(helper), Set::EMPTY.with(lost));
    }
    let mut solver =
        Solver::new(Repair { layout, frame: Frame::new(layout, members, lost), helpers });
    Shard::stored_cells(
        layout,
        trace,
        lost,
        members.without(lost),
        wanted,
        |trace, segment, peers| {
            solver.solve(trace, Name::Cell { segment, layer: peers.with(lost), shard: lost })
        },
    )
}
