//! Works out which blocks to read for some cells, and computes those whose shards are not at hand.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::Pack;
use crate::code::{Cell, Code, Plan, drive_time};
use crate::disk::{BLOCK, Buffer};
use crate::error::Result;

/// Some blocks of a cell.
#[derive(Clone, Debug)]
pub(super) struct Want {
    pub cell: Cell,
    pub blocks: Range<usize>,
}

impl Want {
    pub(super) fn len(&self) -> usize {
        self.blocks.len() * BLOCK
    }
}

pub(super) struct Route<'a> {
    wants: &'a [Want],
    cell_blocks: usize,
    /// For each shard, the runs of blocks to read: sorted, and apart from one another.
    pub runs: Vec<Vec<Range<usize>>>,
    /// A plan for each range of blocks that is wanted of lost cells.
    plans: Vec<(Range<usize>, Arc<Plan>)>,
}

impl<'a> Route<'a> {
    /// `None` if the shards `at_hand` are too few.
    pub(super) fn new(
        code: &Code,
        pack: &Pack,
        at_hand: &[usize],
        wants: &'a [Want],
    ) -> Option<Route<'a>> {
        let cell_blocks = pack.cell_bytes / BLOCK;
        let mut runs = vec![Vec::new(); pack.code.n()];
        let mut read = |cell: Cell, blocks: &Range<usize>| {
            let start = cell.index * cell_blocks;
            runs[cell.shard].push(start + blocks.start..start + blocks.end);
        };
        let mut lost = BTreeMap::<_, Vec<Cell>>::new();
        for Want { cell, blocks } in wants {
            if at_hand.contains(&cell.shard) {
                read(*cell, blocks);
            } else {
                lost.entry((blocks.start, blocks.end)).or_default().push(*cell);
            }
        }
        let mut plans = Vec::new();
        for ((start, end), mut cells) in lost {
            cells.sort();
            cells.dedup();
            let plan = code.recover_plan(at_hand, &cells).ok()?;
            plan.inputs().iter().for_each(|&cell| read(cell, &(start..end)));
            plans.push((start..end, plan));
        }
        runs.iter_mut().for_each(merge);
        Some(Route { wants, cell_blocks, runs, plans })
    }

    /// As `new`, for disks on which a seek costs as much as `seek` bytes. If the cells that a repair
    /// skips are too short to save their helpers any time, it decodes from k shards instead.
    pub(super) fn quickest(
        code: &Code,
        pack: &Pack,
        at_hand: &[usize],
        wants: &'a [Want],
        seek: usize,
    ) -> Option<Route<'a>> {
        let fewest_bytes = Route::new(code, pack, at_hand, wants)?;
        if seek == 0 || fewest_bytes.plans.is_empty() || at_hand.len() <= pack.code.k() {
            return Some(fewest_bytes);
        }
        let mut shards = at_hand.to_vec();
        shards.sort_by_key(|&shard| wants.iter().all(|want| want.cell.shard != shard));
        let from_k = Route::new(code, pack, &shards[..pack.code.k()], wants)?;
        // At about the same time, fewer bytes are better: the drives may share a link.
        let is_quicker = from_k.drive_time(seek) < fewest_bytes.drive_time(seek) / 20 * 19;
        Some(if is_quicker { from_k } else { fewest_bytes })
    }

    fn drive_time(&self, seek: usize) -> usize {
        let in_bytes = |run: &Range<usize>| run.start * BLOCK..run.end * BLOCK;
        self.runs.iter().map(|runs| drive_time(runs.iter().map(in_bytes), seek)).sum()
    }

    pub(super) fn bytes_read(&self) -> usize {
        self.runs.iter().flatten().map(Range::len).sum::<usize>() * BLOCK
    }

    pub(super) fn bytes_computed(&self) -> usize {
        self.plans.iter().map(|(blocks, plan)| blocks.len() * plan.outputs().len() * BLOCK).sum()
    }

    /// Gives each want its bytes, from each shard's runs as read.
    pub(super) fn finish(&self, read: &[Bytes]) -> Result<Vec<Bytes>> {
        let starts: Vec<Vec<usize>> = self.runs.iter().map(|runs| starts_of(runs)).collect();
        let stored = |cell: Cell, blocks: &Range<usize>| {
            let (runs, first) =
                (&self.runs[cell.shard], cell.index * self.cell_blocks + blocks.start);
            let run = runs.partition_point(|run| run.end <= first);
            let at = starts[cell.shard][run] + first - runs[run].start;
            at * BLOCK..(at + blocks.len()) * BLOCK
        };
        let mut computed = BTreeMap::new();
        for (blocks, plan) in &self.plans {
            let len = blocks.len() * BLOCK;
            let inputs: Vec<&[u8]> =
                plan.inputs().iter().map(|&cell| &read[cell.shard][stored(cell, blocks)]).collect();
            let mut outputs = Buffer::new(plan.outputs().len() * len);
            plan.run(&inputs, &mut outputs.chunks_mut(len).collect::<Vec<_>>())?;
            let outputs = outputs.freeze();
            for (at, &cell) in plan.outputs().iter().enumerate() {
                computed.insert(
                    (cell, blocks.start, blocks.end),
                    outputs.slice(at * len..(at + 1) * len),
                );
            }
        }
        let bytes_of =
            |Want { cell, blocks }: &Want| match computed.get(&(*cell, blocks.start, blocks.end)) {
                Some(bytes) => bytes.clone(),
                None => read[cell.shard].slice(stored(*cell, blocks)),
            };
        Ok(self.wants.iter().map(bytes_of).collect())
    }
}

/// Sorts `runs` and joins those that touch.
pub(super) fn merge(runs: &mut Vec<Range<usize>>) {
    runs.sort_by_key(|run| run.start);
    runs.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
}

/// Where each run starts when they are laid end to end.
fn starts_of(runs: &[Range<usize>]) -> Vec<usize> {
    runs.iter().scan(0, |at, run| Some(std::mem::replace(at, *at + run.len()))).collect()
}
