//! Recovery of any cell from k shards, layer by layer. Encoding is recovery from the data shards.
//!
//! The k *known* shards and d + 1 − k *lost* ones make a [`Frame`]. A layer with one lost cell is
//! solved by its XOR. The layers that have the same known members and several lost ones are solved
//! together: guess their cells so that every XOR holds, see how far the message entries that
//! children carry are off, and add the small codeword that makes up the difference.

use std::collections::BTreeMap;

use super::basis::{Coefficients, Points, Shard};
use super::frame::Frame;
use super::layout::{Cell, Injection, Layout, ROOT};
use super::set::Set;
use super::trace::{Definition, Equations, Solver, Trace, Value};
use crate::gf::mul;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Name {
    Cell {
        segment: usize,
        layer: Set,
        shard: usize,
    },
    /// The XOR of a layer's lost cells.
    LostSum {
        segment: usize,
        layer: Set,
    },
    Moment {
        segment: usize,
        layer: Set,
        row: usize,
    },
    /// A layer's moment if its last lost cell were the `LostSum` and the other lost cells zero.
    GuessedMoment {
        segment: usize,
        layer: Set,
        row: usize,
    },
    Entry(Place),
    /// What an entry would be if the layers with just its known shards were as guessed.
    GuessedEntry(Place),
    /// The share of an entry with no bottom rows that comes from layers with more known shards.
    Settled(Place),
    /// An entry less its guess, for a place whose shards are all known.
    Shortfall(Place),
    /// The correcting codeword's entry, with the lost shard `row` in place of a bottom row.
    Correction(Place),
}

/// A place in a segment's message: a row, and the column made of some shards and bottom rows.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Place {
    segment: usize,
    row: usize,
    shards: Set,
    bottom: Set,
}

type Terms = Vec<(u8, Name)>;

struct Decode<'a> {
    layout: &'a Layout,
    frame: Frame,
    known: Set,
    lost: Set,
    bottom_rows: Set,
    shards: BTreeMap<usize, Shard>,
    /// Each lost shard's encoder row in terms of the known shards' and the bottom unit vectors.
    splits: BTreeMap<usize, Split>,
}

struct Split {
    known: Coefficients,
    bottom: Coefficients,
}

impl Equations for Decode<'_> {
    type Name = Name;

    fn define(&self, name: Name) -> Definition<Name> {
        let frame = &self.frame;
        Definition::Sum(match name {
            Name::Cell { segment, layer, shard } => return self.cell(segment, layer, shard),
            Name::LostSum { segment, layer } => {
                let injected =
                    self.layout.injections[segment].map(|Injection { parent, row, bottom }| {
                        (1, Name::Entry(Place { segment: parent, row, shards: layer, bottom }))
                    });
                cells(segment, layer, layer & self.known, |_| 1).chain(injected).collect()
            }
            Name::Moment { segment, layer, row } => {
                // A root layer's XOR is zero, so adding one number to all its weights changes
                // nothing. Unless a weight is zero already, that drops the cell that is found last.
                let weight = frame.weights(row, layer);
                let full = segment == ROOT && layer.iter().all(|shard| weight(shard) != 0);
                let dropped = (layer & self.lost).last().or(layer.last()).filter(|_| full);
                let shift = dropped.map_or(0, &weight);
                cells(segment, layer, layer, |shard| weight(shard) ^ shift).collect()
            }
            Name::GuessedMoment { segment, layer, row } => {
                let last = (layer & self.lost)
                    .last()
                    .map(|h| (frame.weights(row, layer)(h), Name::LostSum { segment, layer }));
                cells(segment, layer, layer & self.known, frame.weights(row, layer))
                    .chain(last)
                    .collect()
            }
            Name::Entry(place) if place.bottom.is_empty() => {
                self.moments(place, self.lost, false).chain([(1, Name::Settled(place))]).collect()
            }
            Name::Entry(place) => self.carried_entry(place),
            Name::GuessedEntry(place) => self.guessed_entry(place),
            Name::Settled(place) => self.moments(place, self.known, false).collect(),
            Name::Shortfall(place) if Some(place.row) <= place.bottom.last() => {
                vec![(1, Name::Entry(place)), (1, Name::GuessedEntry(place))]
            }
            // The guess keeps every XOR, so the shortfalls obey the paper's parity equations.
            Name::Shortfall(place) => {
                let all = place.bottom.with(place.row);
                place
                    .bottom
                    .iter()
                    .map(|row| {
                        (1, Name::Shortfall(Place { row, bottom: all.without(row), ..place }))
                    })
                    .collect()
            }
            Name::Correction(place) => self.correction(place),
        })
    }
}

/// The cells that `shards` have in a layer, each with its coefficient.
fn cells(
    segment: usize,
    layer: Set,
    shards: Set,
    coefficient: impl Fn(usize) -> u8,
) -> impl Iterator<Item = (u8, Name)> {
    shards.iter().map(move |shard| (coefficient(shard), Name::Cell { segment, layer, shard }))
}

impl Decode<'_> {
    fn cell(&self, segment: usize, layer: Set, shard: usize) -> Definition<Name> {
        let (lost, others) = (layer & self.lost, layer.without(shard));
        Definition::Sum(if segment == ROOT && lost.is_empty() && layer.last() == Some(shard) {
            // A check cell follows from the rest of its layer, so it need not be read.
            cells(segment, layer, others, |_| 1).collect()
        } else if let Some(known) = self.shards.get(&shard) {
            return Definition::Given(known.cell(self.layout, segment, others));
        } else if lost.last() == Some(shard) {
            cells(segment, layer, lost & others, |_| 1)
                .chain([(1, Name::LostSum { segment, layer })])
                .collect()
        } else {
            vec![(
                1,
                Name::Correction(Place { segment, row: shard, shards: others, bottom: Set::EMPTY }),
            )]
        })
    }

    /// The terms of an entry with no bottom rows that come from adding one of `among` to its shards.
    fn moments(&self, place: Place, among: Set, guessed: bool) -> impl Iterator<Item = (u8, Name)> {
        let Place { segment, row, shards, .. } = place;
        let share = self.frame.moment_share(shards);
        (among - shards).iter().map(move |j| {
            let layer = shards.with(j);
            let moment = if guessed {
                Name::GuessedMoment { segment, layer, row }
            } else {
                Name::Moment { segment, layer, row }
            };
            (share, moment)
        })
    }

    /// An entry whose row is at most its last bottom row, from the children's known layers alone.
    fn carried_entry(&self, place: Place) -> Terms {
        let Place { segment, row, shards, bottom } = place;
        if let Some(lost) = (shards & self.lost).last() {
            let (split, rest) = (&self.splits[&lost], shards.without(lost));
            let known = (self.known - rest)
                .iter()
                .map(|j| (split.known[j], Place { shards: rest.with(j), ..place }));
            let bottom = (self.bottom_rows - bottom).iter().map(|x| {
                (split.bottom[x], Place { shards: rest, bottom: bottom.with(x), ..place })
            });
            known
                .chain(bottom)
                .map(|(coefficient, place)| (coefficient, Name::Entry(place)))
                .collect()
        } else if shards.is_empty() {
            // The paper's nulled entries.
            Vec::new()
        } else {
            cells(
                self.layout.children[&Injection { parent: segment, row, bottom }],
                shards,
                shards,
                |_| 1,
            )
            .collect()
        }
    }

    fn guessed_entry(&self, place: Place) -> Terms {
        // Expanding the first bottom row keeps the last, and with it an entry that a child carries.
        let Some(first) = place.bottom.first() else {
            return self
                .moments(place, self.lost, true)
                .chain([(1, Name::Settled(place))])
                .collect();
        };
        let term = |j| {
            let place = Place {
                shards: place.shards.with(j),
                bottom: place.bottom.without(first),
                ..place
            };
            (
                self.frame.unit(first, j),
                if self.known.contains(j) { Name::Entry(place) } else { Name::GuessedEntry(place) },
            )
        };
        (self.frame.members - place.shards).iter().map(term).collect()
    }

    /// Replaces each lost shard of the column, and then of the row, by its bottom part.
    fn correction(&self, place: Place) -> Terms {
        let Some(lost) = (place.shards & self.lost).last() else {
            let split = &self.splits[&place.row];
            return self
                .bottom_rows
                .iter()
                .map(|row| (split.bottom[row], Name::Shortfall(Place { row, ..place })))
                .collect();
        };
        let (split, shards) = (&self.splits[&lost], place.shards.without(lost));
        let term = |x| {
            (
                split.bottom[x],
                Name::Correction(Place { shards, bottom: place.bottom.with(x), ..place }),
            )
        };
        (self.bottom_rows - place.bottom).iter().map(term).collect()
    }
}

/// The stored cells `wanted`, which are sorted, from k stored shards.
pub(super) fn decode(
    layout: &Layout,
    trace: &mut Trace,
    mut shards: BTreeMap<usize, Shard>,
    wanted: &[Cell],
) -> Vec<Value> {
    let known = Set::from_iter(shards.keys().copied());
    let lost = frame_partners(layout, known, wanted.iter().map(|cell| cell.shard).collect());
    let (members, unused) = (known | lost, lost.last().expect("d + 1 exceeds k"));
    for (&number, shard) in &mut shards {
        shard.rebase(layout, trace, members.without(number), Set::EMPTY);
    }
    let (frame, bottom_rows, splits) =
        (Frame::new(layout, members, unused), layout.bottom_rows(), splits(layout, known, lost));
    let mut solver =
        Solver::new(Decode { layout, frame, known, lost, bottom_rows, shards, splits });
    let mut member_cell = |trace: &mut Trace, shard, segment, peers: Set| {
        solver.solve(trace, Name::Cell { segment, layer: peers.with(shard), shard })
    };

    // A shard outside the frame is a combination of d members, once they share a basis.
    let common = members.without(unused);
    let mut in_common = Vec::new();
    if wanted.iter().any(|cell| !members.contains(cell.shard)) {
        for member in common.iter() {
            let peers = members.without(member).iter().collect();
            let mut shard = Shard::from_fn(layout, peers, |segment, peers| {
                member_cell(trace, member, segment, peers)
            });
            shard.rebase(layout, trace, common, Set::EMPTY);
            in_common.push((member, shard));
        }
    }

    let points = Points::new(common);
    let mut values = Vec::with_capacity(wanted.len());
    for cells in wanted.chunk_by(|a, b| a.shard == b.shard) {
        let (shard, indices) =
            (cells[0].shard, cells.iter().map(|cell| cell.index).collect::<Vec<_>>());
        values.extend(if members.contains(shard) {
            Shard::stored_cells(
                layout,
                trace,
                shard,
                members.without(shard),
                &indices,
                |trace, segment, peers| member_cell(trace, shard, segment, peers),
            )
        } else {
            let mix = points.interpolate(shard);
            Shard::stored_cells(layout, trace, shard, common, &indices, |trace, segment, peers| {
                trace.dot(
                    in_common
                        .iter()
                        .map(|(member, shard)| (mix[*member], shard.cell(layout, segment, peers))),
                )
            })
        });
    }
    values
}

/// The shards that fill up a frame around `known`. Shards 0 to d are stored as a frame already.
fn frame_partners(layout: &Layout, known: Set, wanted: Set) -> Set {
    let (stored, all) =
        (Set::from_iter(0..=layout.params.d()), Set::from_iter(0..layout.params.n()));
    if (known - stored).is_empty() {
        return stored - known;
    }
    (wanted - known)
        .iter()
        .chain((all - known - wanted).iter())
        .take(stored.len() - known.len())
        .collect()
}

fn splits(layout: &Layout, known: Set, lost: Set) -> BTreeMap<usize, Split> {
    // The encoder's first d rows are the identity in the bottom coordinates.
    let (first, through_known) =
        (Points::new((0..layout.params.d()).collect()), Points::new(known));
    let rows: Vec<_> = known.iter().map(|shard| (shard, first.interpolate(shard))).collect();
    let split = |shard| {
        let (known, own) = (through_known.interpolate(shard), first.interpolate(shard));
        let bottom = std::array::from_fn(|x| {
            rows.iter().fold(own[x], |sum, (j, row)| sum ^ mul(known[*j], row[x]))
        });
        (shard, Split { known, bottom })
    };
    lost.iter().map(split).collect()
}
