//! Plans: which cells to read, and the compiled steps that turn them into others.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::BitOr;

use super::Error;
use super::basis::Shard;
use super::compile::compile;
use super::decode::decode;
use super::layout::{Cell, Layout};
use super::repair::repair;
use super::set::Set;
use super::trace::{Trace, Value, ZERO};
use crate::gf::{Kernel, Program};

/// Up to this many outputs are each computed straight from the inputs, which reads the fewest.
const MAX_FLAT_OUTPUTS: usize = 4;

/// A compiled way to compute some cells of a codeword from others.
///
/// Byte j of every cell forms a codeword of its own, so a plan runs as well on the same byte range
/// of each cell as on whole cells.
pub struct Plan {
    inputs: Vec<Cell>,
    outputs: Vec<Cell>,
    program: Program,
}

impl Plan {
    /// The cells that [`Plan::run`] reads.
    pub fn inputs(&self) -> &[Cell] {
        &self.inputs
    }

    /// The cells that [`Plan::run`] writes.
    pub fn outputs(&self) -> &[Cell] {
        &self.outputs
    }

    /// Computes the outputs, whatever they held before.
    ///
    /// # Errors
    ///
    /// Unless there is one slice for each of [`Plan::inputs`] and [`Plan::outputs`], in their
    /// order, and all have the same length.
    pub fn run(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> Result<(), Error> {
        for (what, given, expected) in [
            ("inputs", inputs.len(), self.inputs.len()),
            ("outputs", outputs.len(), self.outputs.len()),
        ] {
            if given != expected {
                return Err(Error::new(format!("the plan takes {expected} {what}, not {given}")));
            }
        }
        let mut lengths =
            inputs.iter().map(|input| input.len()).chain(outputs.iter().map(|output| output.len()));
        if let Some(first) = lengths.next()
            && let Some(other) = lengths.find(|&len| len != first)
        {
            return Err(Error::new(format!(
                "cells of {first} and {other} bytes were given; all must have one length"
            )));
        }
        self.program.run(Kernel::chosen(), inputs, outputs);
        Ok(())
    }

    /// The outputs end to end, for cells of `len` bytes that `input` finds.
    pub(super) fn run_to_vec<'a>(
        &self,
        len: usize,
        input: impl Fn(Cell) -> &'a [u8],
    ) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; self.outputs.len() * len];
        if len > 0 {
            let inputs: Vec<_> = self.inputs.iter().map(|&cell| input(cell)).collect();
            self.run(&inputs, &mut bytes.chunks_mut(len).collect::<Vec<_>>())?;
        }
        Ok(bytes)
    }

    /// The bytes of memory that it holds.
    pub(super) fn footprint(&self) -> usize {
        size_of::<Self>()
            + size_of_val(&*self.inputs)
            + size_of_val(&*self.outputs)
            + self.program.footprint()
    }

    /// From the data cells, in their order, to all other cells.
    pub(super) fn encode(layout: &Layout) -> Self {
        let (n, k) = (layout.params.n(), layout.params.k());
        let mut draft = Draft::new(layout.data_cells.clone());
        let shards = draft.shards(layout, (0..k).collect());
        let mut outputs = layout.cells_of((0..n).collect());
        outputs.retain(|cell| {
            shards.get(&cell.shard).is_none_or(|shard| shard.cells[cell.index] == ZERO)
        });
        draft.values = decode(layout, &mut draft.trace, shards, &outputs);
        draft.finish_with_all_inputs(outputs)
    }

    /// From k shards to any sorted cells, which may be their own.
    pub(super) fn decode(layout: &Layout, known: Set, wanted: Vec<Cell>) -> Self {
        Draft::decode(layout, known, &wanted).finish(wanted)
    }

    /// From at least k shards to sorted cells of others, in the way that reads least.
    pub(super) fn recover(layout: &Layout, at_hand: Set, wanted: Vec<Cell>) -> Self {
        let mut drafts = Vec::new();
        if let Some(lost) = wanted.first().map(|cell| cell.shard)
            && wanted.iter().all(|cell| cell.shard == lost)
        {
            let d = layout.params.d();
            // A few cells may need only some of their peers, so these are tried even if some are away.
            let peers = Set::from_iter(layout.peers(lost));
            drafts.push(Draft::repair(layout, lost, peers, &wanted));
            if at_hand.len() >= d && !(peers - at_hand).is_empty() {
                drafts.push(Draft::repair(layout, lost, at_hand.iter().take(d).collect(), &wanted));
            }
        }
        let k = layout.params.k();
        let first = at_hand.iter().take(k).collect();
        drafts.push(Draft::decode(layout, first, &wanted));
        // A layer takes far fewer reads when the k shards include all its members that are at hand.
        let neighbours = |cell: &Cell| layout.columns[cell.index].peers(&layout.peers(cell.shard));
        let near = at_hand & wanted.iter().map(neighbours).fold(Set::EMPTY, BitOr::bitor);
        let nearest = near.iter().chain((at_hand - near).iter()).take(k).collect();
        if nearest != first {
            drafts.push(Draft::decode(layout, nearest, &wanted));
        }
        let reads = |draft: &Draft| {
            let inputs = draft.trace.inputs_of(&draft.values);
            if inputs.iter().all(|&input| at_hand.contains(draft.cells[input].shard)) {
                inputs.len()
            } else {
                usize::MAX
            }
        };
        drafts.into_iter().min_by_key(reads).expect("decoding always works").finish(wanted)
    }

    /// From a helper's stored cells to its payload for `lost`, named as [`payload_cells`] does.
    pub(super) fn payload(layout: &Layout, helper: usize, lost: usize) -> Self {
        let alone = Set::EMPTY.with(helper);
        let mut draft = Draft::new(layout.cells_of(alone));
        let mut shard =
            draft.shards(layout, alone).remove(&helper).expect("the helper was asked for");
        let (peers, outputs) = payload_cells(layout, helper, lost);
        shard.rebase(layout, &mut draft.trace, peers.into_iter().collect(), Set::EMPTY);
        draft.values = outputs.iter().map(|cell| shard.cells[cell.index]).collect();
        draft.finish(outputs)
    }

    /// From the payloads of d helpers, in rising order, to the shard `lost`.
    pub(super) fn repair_from_payloads(layout: &Layout, lost: usize, helpers: Set) -> Self {
        let (bases, cells): (Vec<_>, Vec<_>) =
            helpers.iter().map(|helper| payload_cells(layout, helper, lost)).unzip();
        let mut draft = Draft::new(cells.concat());
        let mut shards = draft.shards(layout, helpers);
        shards.values_mut().zip(bases).for_each(|(shard, peers)| shard.peers = peers);
        draft.values = repair(
            layout,
            &mut draft.trace,
            lost,
            shards,
            &Vec::from_iter(0..layout.params.alpha()),
        );
        draft.finish_with_all_inputs(layout.cells_of(Set::EMPTY.with(lost)))
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Plan")
            .field("inputs", &self.inputs)
            .field("outputs", &self.outputs)
            .finish_non_exhaustive()
    }
}

/// The basis in which a helper's payload is β of its cells, and those cells. It is the stored
/// basis if `lost` is a peer. Otherwise `lost` takes slot 0.
fn payload_cells(layout: &Layout, helper: usize, lost: usize) -> (Vec<usize>, Vec<Cell>) {
    let mut peers = layout.peers(helper);
    let slot = peers.iter().position(|&peer| peer == lost).unwrap_or(0);
    peers[slot] = lost;
    let mut cells = layout.cells_of(Set::EMPTY.with(helper));
    cells.retain(|cell| layout.columns[cell.index].slots.contains(slot));
    (peers, cells)
}

/// A plan that is traced but not compiled.
struct Draft {
    /// The cell that each of the trace's inputs stands for.
    cells: Vec<Cell>,
    trace: Trace,
    /// The outputs.
    values: Vec<Value>,
}

impl Draft {
    fn new(cells: Vec<Cell>) -> Self {
        Self { trace: Trace::new(cells.len()), cells, values: Vec::new() }
    }

    fn decode(layout: &Layout, known: Set, wanted: &[Cell]) -> Self {
        let mut draft = Self::new(layout.cells_of(known));
        let shards = draft.shards(layout, known);
        draft.values = decode(layout, &mut draft.trace, shards, wanted);
        draft.flatten_if_few()
    }

    fn repair(layout: &Layout, lost: usize, helpers: Set, wanted: &[Cell]) -> Self {
        let mut draft = Self::new(layout.cells_of(helpers));
        let (shards, indices) =
            (draft.shards(layout, helpers), Vec::from_iter(wanted.iter().map(|cell| cell.index)));
        draft.values = repair(layout, &mut draft.trace, lost, shards, &indices);
        draft.flatten_if_few()
    }

    /// The inputs as stored shards, with zero for a cell that is not among them.
    fn shards(&self, layout: &Layout, shards: Set) -> BTreeMap<usize, Shard> {
        let blank = |shard| {
            (shard, Shard { peers: layout.peers(shard), cells: vec![ZERO; layout.params.alpha()] })
        };
        let mut shards: BTreeMap<_, _> = shards.iter().map(blank).collect();
        for (number, cell) in self.cells.iter().enumerate() {
            shards
                .entry(cell.shard)
                .and_modify(|shard| shard.cells[cell.index] = Trace::input(number));
        }
        shards
    }

    fn flatten_if_few(mut self) -> Self {
        if self.values.len() <= MAX_FLAT_OUTPUTS {
            self.values.iter_mut().for_each(|value| *value = self.trace.flatten(*value));
        }
        self
    }

    fn finish(self, outputs: Vec<Cell>) -> Plan {
        let (program, inputs) = compile(self.trace, &self.values, None);
        Plan {
            inputs: inputs.into_iter().map(|input| self.cells[input]).collect(),
            outputs,
            program,
        }
    }

    fn finish_with_all_inputs(self, outputs: Vec<Cell>) -> Plan {
        let (program, _) = compile(self.trace, &self.values, Some((0..self.cells.len()).collect()));
        Plan { inputs: self.cells, outputs, program }
    }
}
