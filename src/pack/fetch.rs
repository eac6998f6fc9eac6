//! Gets cells from the disks: chooses the shards to read, and goes around those that fail.
//!
//! A program's read also goes around a disk that is far behind its peers, while there are enough
//! others. Upkeep does not: no one waits for it, and a detour reads several times as much, which is
//! the last thing that slow disks need. It goes only around a disk that has hung.
//!
//! Nor does a read go around a disk that may be spinning up, if the others would have to as well.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::memory_budget::Purpose;
use super::read::{detached, unreadable};
use super::route::{Route, Want};
use super::shard::{Blocks, Header, OnReadError};
use super::slices::{Assembly, slices};
use super::{Pack, Packs, Shard, ShardIndex, ShardState};
use crate::code::Code;
use crate::disk::BLOCK;
use crate::error::Result;
use crate::pool::{Batch, Cause, Client, Deadline, Detour, Member, SLOW, SPIN_UP};

/// Who pays for the memory that decoding takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Payer {
    /// It holds a permit for all of its job, of which decoding may take this much.
    Caller(usize),
    /// The read takes a permit, and returns bytes that keep nothing else alive.
    Read,
}

/// How good a source a shard is, the best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Prompt,
    Slow,
    Damaged,
    /// This read has stopped waiting for it once.
    Late,
    Silent,
}

/// For each shard, the disk from which it may be read.
pub(super) type Sources = [Option<Arc<Member>>];

/// Whether `member` may be spinning up, and going around it would wake others.
fn is_worth_waiting_for(member: &Member, pack: &Pack, sources: &Sources) -> bool {
    member.is_spinning_up()
        && sources.iter().flatten().filter(|other| other.is_awake()).count() < pack.code.k()
}

fn ranks(pack: &Pack, sources: &Sources, client: Client, late: &[usize]) -> Vec<(usize, Rank)> {
    let rank = |(at, (shard, source)): (usize, (&Shard, &Option<Arc<Member>>))| {
        let (member, is_late) = (source.as_ref()?, late.contains(&at));
        let is_silent = match client {
            Client::Program => {
                member.read_silent_for() >= if is_late { SLOW } else { SLOW * 2 }
                    && !is_worth_waiting_for(member, pack, sources)
            }
            Client::Upkeep => member.has_hung(),
        };
        let rank = match shard.state {
            _ if is_silent => Rank::Silent,
            _ if is_late => Rank::Late,
            ShardState::Damaged | ShardState::Missing => Rank::Damaged,
            _ if client == Client::Program && member.is_slow() => Rank::Slow,
            _ => Rank::Prompt,
        };
        Some((at, rank))
    };
    pack.shards.iter().zip(sources).enumerate().filter_map(rank).collect()
}

/// The shards that are as good as the k-th best, or all if they are fewer.
fn best(ranks: &[(usize, Rank)], k: usize) -> Vec<usize> {
    let mut sorted: Vec<Rank> = ranks.iter().map(|(_, rank)| *rank).collect();
    sorted.sort();
    let worst = sorted.get(k - 1).copied().unwrap_or(Rank::Silent);
    ranks.iter().filter(|(_, rank)| *rank <= worst).map(|(at, _)| *at).collect()
}

/// Leaves out the helpers on other machines, if k shards are on this one.
fn prefer_near(at_hand: &mut Vec<usize>, sources: &Sources, wants: &[Want], k: usize) {
    let is_near = |shard: &usize| sources[*shard].as_ref().is_some_and(|it| !it.is_far());
    if at_hand.iter().filter(|shard| is_near(shard)).count() >= k {
        at_hand.retain(|shard| is_near(shard) || wants.iter().any(|it| it.cell.shard == *shard));
    }
}

impl Packs {
    pub(crate) fn sources(&self, pack: &Pack) -> Vec<Option<Arc<Member>>> {
        let source = |shard: &Shard| {
            self.pool.disk(shard.disk).filter(|_| shard.state != ShardState::Missing)
        };
        pack.shards.iter().map(source).collect()
    }

    /// The shards that a read would try first.
    pub(super) fn preferred(&self, pack: &Pack, client: Client) -> Vec<usize> {
        best(&ranks(pack, &self.sources(pack), client, &[]), pack.code.k())
    }

    /// Gets `wants` from the shards other than `avoid`, and as a last resort from whatever verifies
    /// in any shard. `meter` counts bytes read.
    pub(super) fn fetch(
        &self,
        pack: &Pack,
        wants: &[Want],
        avoid: &[ShardIndex],
        client: Client,
        payer: Payer,
        meter: &mut u64,
    ) -> Result<Vec<Bytes>> {
        let (code, clock, k) = (Code::shared(pack.code), &self.pool.env.clock, pack.code.k());
        let mut sources = self.sources(pack);
        avoid.iter().for_each(|index| sources[index.get()] = None);
        let (mut late, first_began) = (Vec::new(), clock.now());
        // Each round succeeds, or marks a shard as late, or gives one up.
        loop {
            let ranks = ranks(pack, &sources, client, &late);
            let mut at_hand = best(&ranks, k);
            prefer_near(&mut at_hand, &sources, wants, k);
            let seek = if client == Client::Upkeep { self.pool.seek_bytes() } else { 0 };
            let Some(route) = Route::quickest(&code, pack, &at_hand, wants, seek) else { break };
            let decoding =
                (route.bytes_computed() > 0).then(|| route.bytes_read() + route.bytes_computed());
            if let Some(slices) =
                decoding.and_then(|bytes| self.slices_to_decode(pack, wants, bytes, payer))
            {
                let mut assembly = Assembly::new(wants);
                for slice in slices {
                    let parts: Vec<_> = wants.iter().filter_map(|want| want.clip(&slice)).collect();
                    let mut cells =
                        self.fetch(pack, &parts, avoid, client, payer, meter)?.into_iter();
                    assembly.fill(&slice, |_| cells.next().expect("each want gets its bytes"));
                }
                return Ok(assembly.finish());
            }
            let permit = decoding
                .filter(|_| payer == Payer::Read)
                .map(|bytes| self.budget.acquire(Purpose::Decoding, bytes));
            *meter += route.bytes_read() as u64;
            let (began, batch) =
                (clock.now(), self.ask(pack, &sources, &route.runs, client, OnReadError::Fail));
            let spare =
                ranks.iter().filter(|(_, rank)| *rank < Rank::Late).count().saturating_sub(k);
            let outcomes = match client {
                Client::Upkeep => batch.wait(Deadline::UNTIL_HUNG),
                Client::Program => {
                    let most = route.runs.iter().map(|runs| bytes_in(runs)).max().unwrap_or(0);
                    let expected = || {
                        let asked = sources.iter().zip(&route.runs).filter(|it| !it.1.is_empty());
                        let mut asked = asked.filter_map(|(source, _)| source.as_ref());
                        match asked.any(|member| is_worth_waiting_for(member, pack, &sources)) {
                            true => SPIN_UP,
                            false => self.pool.time_to_read(most),
                        }
                    };
                    batch.wait_or(&Detour { spare, bytes: most, expected: &expected })
                }
            };
            let (mut read, mut is_done) = (vec![Bytes::new(); sources.len()], true);
            let asked = (0..sources.len()).filter(|&shard| !route.runs[shard].is_empty());
            for (shard, outcome) in asked.zip(outcomes) {
                match outcome {
                    Ok(blocks) if blocks.bad.is_empty() => {
                        read[shard] = blocks.bytes;
                        continue;
                    }
                    Err(error)
                        if Cause::of(&error) == Cause::NoAnswer && !late.contains(&shard) =>
                    {
                        late.push(shard);
                    }
                    _ => sources[shard] = None,
                }
                is_done = false;
            }
            if is_done {
                // Later reads avoid the late disks only if going around them took less time than
                // had been spent waiting.
                if clock.since(began) < began - first_began {
                    let passed = late.iter().filter(|&&shard| route.runs[shard].is_empty());
                    passed.flat_map(|&shard| &sources[shard]).for_each(|member| member.avoid());
                }
                let cells = route.finish(&read)?;
                // A cell that was read lies in one buffer with those that decoding needed.
                let was_read = |want: &Want| at_hand.contains(&want.cell.shard);
                let is_mixed = permit.is_some() && wants.iter().any(was_read);
                return Ok(if is_mixed { detached(&cells) } else { cells });
            }
        }
        // Try even the shards that are recorded as missing, since their files may be back.
        let sources: Vec<_> = pack.shards.iter().map(|shard| self.pool.disk(shard.disk)).collect();
        if sources.iter().flatten().count() < k {
            return Err(unreadable(pack));
        }
        self.salvage(pack, &sources, wants, client, payer, meter)
    }

    pub(super) fn room_to_decode(&self, payer: Payer) -> usize {
        match payer {
            Payer::Caller(room) => room,
            Payer::Read => self.budget.share(Purpose::Decoding),
        }
    }

    /// The slices in which to get `wants`, if the `bytes` that they take at once are too many.
    fn slices_to_decode(
        &self,
        pack: &Pack,
        wants: &[Want],
        bytes: usize,
        payer: Payer,
    ) -> Option<Vec<Range<usize>>> {
        let room = self.room_to_decode(payer);
        let start = wants.iter().map(|want| want.blocks.start).min().filter(|_| bytes > room)?;
        let end = wants.iter().map(|want| want.blocks.end).max()?;
        Some(slices(start..end, pack.code.n() * pack.code.alpha(), room)).filter(|it| it.len() > 1)
    }

    /// Starts a read on each shard that has a source and runs, in the order of the shards.
    pub(super) fn ask(
        &self,
        pack: &Pack,
        sources: &Sources,
        runs: &[Vec<Range<usize>>],
        client: Client,
        on_error: OnReadError,
    ) -> Batch<Blocks> {
        let mut batch = Batch::moving(runs.iter().map(|runs| bytes_in(runs)).sum(), client);
        for ((index, _), (source, runs)) in pack.indexed().zip(sources.iter().zip(runs)) {
            let Some(member) = source.as_ref().filter(|_| !runs.is_empty()) else { continue };
            let (header, runs) = (Header::new(self.pool.id, pack, index), runs.clone());
            let (pool, reporter) = (self.pool.clone(), self.reporter(pack, index));
            batch.read(member, move |member| {
                let _serving = (client == Client::Program).then(|| pool.serve_program());
                let read = || header.read(&*header.open(member)?, &runs, on_error);
                let outcome = pool.track_latency(member, bytes_in(&runs), read);
                reporter.judge(member, outcome, |blocks| blocks.bad.is_empty())
            });
        }
        batch
    }
}

fn bytes_in(runs: &[Range<usize>]) -> usize {
    runs.iter().map(Range::len).sum::<usize>() * BLOCK
}
