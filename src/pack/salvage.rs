//! The last resort when fewer than k shards read cleanly: read every shard, and treat each bad
//! block as an erasure of that block alone.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::fetch::Payer;
use super::memory_budget::Purpose;
use super::read::unreadable;
use super::route::{Want, merge};
use super::shard::OnReadError;
use super::{Pack, Packs};
use crate::code::Code;
use crate::disk::{BLOCK, Buffer};
use crate::error::Result;
use crate::pool::{Client, Deadline, Member};

/// About how much is read at a time.
const SLAB_BYTES: usize = 16 << 20;
/// A search for a flipped bit takes milliseconds, so a read gives up after this many fail in a row.
const MOST_MISSES: usize = 2;

impl Packs {
    pub(super) fn salvage(
        &self,
        pack: &Pack,
        sources: &[Option<Arc<Member>>],
        wants: &[Want],
        client: Client,
        payer: Payer,
        meter: &mut u64,
    ) -> Result<Vec<Bytes>> {
        let (code, alpha, cell_blocks) =
            (Code::shared(pack.code), pack.code.alpha(), pack.cell_blocks());
        let cells = pack.code.n() * alpha;
        let width = (SLAB_BYTES / BLOCK / cells).max(1);
        let mut columns: Vec<_> = wants.iter().map(|want| want.blocks.clone()).collect();
        merge(&mut columns);
        let slabs = columns.iter().flat_map(|run| {
            run.clone().step_by(width).map(|start| start..run.end.min(start + width))
        });
        let wanted: usize = wants.iter().map(|want| want.blocks.len() * BLOCK).sum();
        let bytes = wanted + cells * BLOCK * (1 + width.min(wanted / BLOCK));
        let _permit = (payer == Payer::Read).then(|| self.budget.acquire(Purpose::Decoding, bytes));
        let mut outputs: Vec<_> =
            wants.iter().map(|want| Buffer::new(want.blocks.len() * BLOCK)).collect();
        let mut column = Buffer::new(cells * BLOCK);
        for slab in slabs {
            let runs: Vec<Range<usize>> = (0..alpha)
                .map(|cell| cell * cell_blocks + slab.start..cell * cell_blocks + slab.end)
                .collect();
            let runs = vec![runs; pack.code.n()];
            let batch = self.ask(pack, sources, &runs, client, OnReadError::Skip);
            let mut outcomes = batch.wait(Deadline::UntilHungIf(pack.code.k())).into_iter();
            let outcome = |source: &Option<_>| source.as_ref().and_then(|_| outcomes.next()?.ok());
            let shards: Vec<_> = sources.iter().map(outcome).collect();
            *meter += shards.iter().flatten().map(|blocks| blocks.bytes.len() as u64).sum::<u64>();
            for block in slab.clone() {
                let mut erased = vec![true; cells];
                for (cell, bytes) in column.chunks_mut(BLOCK).enumerate() {
                    let at = cell % alpha * slab.len() + block - slab.start;
                    let shard = shards[cell / alpha].as_ref();
                    if let Some(good) = shard.filter(|shard| shard.bad.binary_search(&at).is_err())
                    {
                        bytes.copy_from_slice(&good.bytes[at * BLOCK..][..BLOCK]);
                        erased[cell] = false;
                    }
                }
                let place = |want: &Want| want.cell.shard * alpha + want.cell.index;
                let here = |want: &Want| want.blocks.contains(&block);
                let mut bad = (0..cells).filter(|cell| shards[cell / alpha].is_some());
                while wants.iter().any(|want| here(want) && erased[place(want)])
                    && !code.salvage(&mut column.chunks_mut(BLOCK).collect::<Vec<_>>(), &erased)
                {
                    let unflip = |cell: usize| {
                        let (shard, number) = (cell / alpha, cell % alpha * cell_blocks + block);
                        Some((cell, self.unflip(pack, shard, sources[shard].as_ref()?, number)?))
                    };
                    let mut tries = bad.by_ref().filter(|&cell| erased[cell]).take(MOST_MISSES);
                    let (cell, bytes) = tries.find_map(unflip).ok_or_else(|| unreadable(pack))?;
                    column[cell * BLOCK..][..BLOCK].copy_from_slice(&bytes);
                    erased[cell] = false;
                }
                for (want, output) in wants.iter().zip(&mut outputs).filter(|(want, _)| here(want))
                {
                    output[(block - want.blocks.start) * BLOCK..][..BLOCK]
                        .copy_from_slice(&column[place(want) * BLOCK..][..BLOCK]);
                }
            }
        }
        Ok(outputs.into_iter().map(Buffer::freeze).collect())
    }
}
