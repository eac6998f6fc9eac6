//! Verifies a pack for a scrub: each shard against its digest, and the parity against the data.
//!
//! Each disk reads its shard from end to end and keeps only the [fold](crate::code::fold) of each
//! cell. So a pack of any size takes a few megabytes, and no seek but the first.

use bytes::Bytes;

use super::memory_budget::Purpose;
use super::seal::encode;
use super::shard::{Header, VERIFIED_AT_ONCE};
use super::{Pack, Packs, ShardIndex, ShardState};
use crate::code::{Cell, Code};
use crate::disk::BLOCK;
use crate::error::Result;
use crate::pool::{Batch, Cause, Client, Deadline};

/// What `Packs::verify` found. The counts are of shards.
pub(crate) struct Verified {
    pub checked: usize,
    pub bad: usize,
    /// Those that could not be checked, through no known fault of theirs.
    pub unanswered: usize,
    pub parity: Parity,
}

/// How a pack's parity stands to its data.
#[derive(Clone, Copy)]
pub(crate) enum Parity {
    /// They agree, or too much is missing to tell.
    Agrees,
    /// This shard is wrong, and the others have the data.
    OneWrong(ShardIndex),
    /// They disagree, and no single shard explains it.
    Inexplicable,
    /// They disagree, and a shard that is missing might yet tell why.
    Undecided,
}

/// For each shard that read whole, its folded cells end to end.
type Folded = [Option<Bytes>];

impl Packs {
    /// Checks every byte of every shard at hand, and reports those that are bad.
    pub(crate) fn verify(&self, pack: &Pack) -> Result<Verified> {
        let each = pack.shard_bytes().min(VERIFIED_AT_ONCE) + 2 * pack.code.alpha() * BLOCK;
        let _permit = self.budget.acquire(Purpose::Upkeep, pack.code.n() * each);
        let (shards, seed) = (self.whole(pack), self.pool.env.host.random());
        let mut batch = Batch::moving(pack.coded_len(), Client::Upkeep);
        for (index, member) in &shards {
            let (header, digest) =
                (Header::new(self.pool.id, pack, *index), pack.shards[index.get()].digest);
            let reporter = self.reporter(pack, *index);
            batch.read(member, move |member| {
                reporter.judge(member, header.verify(member, digest, seed), Option::is_some)
            });
        }
        let (mut folded, mut bad, mut unanswered) = (vec![None; pack.code.n()], 0, 0);
        for ((index, _), outcome) in shards.iter().zip(batch.wait(Deadline::UNTIL_HUNG)) {
            match outcome {
                Ok(Some(cells)) => folded[index.get()] = Some(cells),
                // The kernel timed out on it. It may be whole, but no one can rely on it, and
                // writing it again does no harm.
                Err(error) if Cause::of(&error) == Cause::Unreachable => {
                    self.suspect(pack, *index, ShardState::Damaged);
                    bad += 1;
                }
                Err(error) if Cause::of(&error) != Cause::Disk => unanswered += 1,
                _ => bad += 1,
            }
        }
        let parity = check_parity(pack, &folded)?;
        if !matches!(parity, Parity::Agrees) {
            self.doubt(pack);
        }
        Ok(Verified { checked: shards.len() - unanswered, bad, unanswered, parity })
    }
}

fn check_parity(pack: &Pack, folded: &Folded) -> Result<Parity> {
    let (n, k, present) = (pack.code.n(), pack.code.k(), folded.iter().flatten().count());
    if folded[..k].contains(&None) {
        return Ok(Parity::Agrees);
    }
    let blame = |shard: usize| Parity::OneWrong(ShardIndex(shard as u8));
    match disagreeing(pack, folded)?[..] {
        [] => return Ok(Parity::Agrees),
        // With a single parity shard any shard could be the wrong one, but the data is taken to be
        // right, since that is what programs have seen.
        [shard] if present == n || present > k + 1 => return Ok(blame(shard)),
        _ => {}
    }
    for culprit in (0..k).filter(|_| present > k + 1) {
        let mut remade = folded.to_vec();
        remade[culprit] = None;
        remade[culprit] = Some(remake(pack, culprit, &remade)?);
        if disagreeing(pack, &remade)?.is_empty() {
            return Ok(blame(culprit));
        }
    }
    Ok(if present == n { Parity::Inexplicable } else { Parity::Undecided })
}

fn cell_of(folded: &Folded, cell: Cell) -> Option<Bytes> {
    Some(folded[cell.shard].as_ref()?.slice(cell.index * BLOCK..(cell.index + 1) * BLOCK))
}

/// The shards that differ from what the data in the first k gives.
fn disagreeing(pack: &Pack, folded: &Folded) -> Result<Vec<usize>> {
    let code = Code::shared(pack.code);
    let data = (0..pack.code.data_cells()).filter_map(|at| cell_of(folded, code.data_cell(at)));
    let shards = encode(&code, data.collect())?;
    let differs = |&at: &usize| folded[at].as_ref().is_some_and(|it| *it != shards[at].concat());
    Ok((0..shards.len()).filter(differs).collect())
}

/// Computes a shard from the others.
fn remake(pack: &Pack, shard: usize, folded: &Folded) -> Result<Bytes> {
    let at_hand: Vec<_> = (0..folded.len()).filter(|&shard| folded[shard].is_some()).collect();
    let wanted: Vec<_> = (0..pack.code.alpha()).map(|index| Cell { shard, index }).collect();
    let plan = Code::shared(pack.code).recover_plan(&at_hand, &wanted)?;
    let inputs: Vec<_> = plan.inputs().iter().filter_map(|&cell| cell_of(folded, cell)).collect();
    let inputs: Vec<&[u8]> = inputs.iter().map(|cell| &cell[..]).collect();
    let mut outputs = vec![0; wanted.len() * BLOCK];
    plan.run(&inputs, &mut outputs.chunks_mut(BLOCK).collect::<Vec<_>>())?;
    Ok(outputs.into())
}
