//! Reading a pack: straight from the data cells if they verify, and otherwise around what fails.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::route::{Route, Want};
use super::shard::{Blocks, Header};
use super::{Pack, Packs, ShardIndex, ShardState};
use crate::code::Code;
use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::pool::{Batch, Member, Patience, SLOW};

/// A read is given this long for each mebibyte, beyond [`SLOW`], before it counts as slow.
const PER_MIB: Duration = Duration::from_millis(25);
/// An SSD has this much sooner than a thread wakes.
const SMALL_READ: usize = 128 << 10;

impl Packs {
    /// Reads ranges of a pack's data. The pieces returned are those ranges laid end to end.
    pub(crate) fn read(&self, pack: &Pack, ranges: &[Range<usize>]) -> Result<Vec<Bytes>> {
        let (wants, trims) = wants_of(pack, ranges)?;
        let cells = self.fetch(pack, &wants, &[], &mut 0)?;
        Ok(cells.iter().zip(trims).map(|(cell, trim)| cell.slice(trim)).collect())
    }

    pub(crate) fn read_all(&self, pack: &Pack) -> Result<Vec<Bytes>> {
        self.read(pack, std::slice::from_ref(&(0..pack.len)))
    }

    /// Whether any data cell has to be computed.
    pub(crate) fn is_degraded(&self, pack: &Pack) -> bool {
        let preferred = preferred(pack, &self.sources(pack), &[]);
        (0..pack.code.k()).any(|shard| !preferred.contains(&shard))
    }

    /// The bytes that `read` would fetch, or `None` if the shards at hand cannot give the ranges.
    pub(crate) fn cost(&self, pack: &Pack, ranges: &[Range<usize>]) -> Option<usize> {
        let at_hand = preferred(pack, &self.sources(pack), &[]);
        let (wants, _) = wants_of(pack, ranges).ok()?;
        Route::new(&Code::shared(pack.code), pack, &at_hand, &wants).map(|route| route.bytes_read())
    }

    /// The disk from which each shard may be read.
    pub(crate) fn sources(&self, pack: &Pack) -> Vec<Option<Arc<Member>>> {
        let source = |shard: &super::Shard| {
            self.pool.disk(shard.disk).filter(|_| shard.state != ShardState::Missing)
        };
        pack.shards.iter().map(source).collect()
    }

    /// Gets `wants`, keeping away from the shards in `avoid` if it can. `meter` counts bytes read.
    pub(super) fn fetch(
        &self,
        pack: &Pack,
        wants: &[Want],
        avoid: &[ShardIndex],
        meter: &mut u64,
    ) -> Result<Vec<Bytes>> {
        let code = Code::shared(pack.code);
        let sources = self.sources(pack);
        let mut at_hand = preferred(pack, &sources, avoid);
        let can_decode = sources.iter().flatten().count() >= pack.code.k();
        // Each round either succeeds or gives up on a shard.
        while let Some(route) = Route::new(&code, pack, &at_hand, wants) {
            let _pass = self.gate.enter(route.bytes_read() + route.bytes_computed());
            *meter += route.bytes_read() as u64;
            let patience = match can_decode {
                true if route.bytes_read() <= SMALL_READ => Patience::Awake,
                true => Patience::Brief(SLOW + PER_MIB * (route.bytes_read() >> 20) as u32),
                false => Patience::Full,
            };
            let before = at_hand.len();
            let mut read = Vec::new();
            for (shard, blocks) in
                self.read_runs(pack, &sources, &route.runs, patience, false).into_iter().enumerate()
            {
                let good = blocks.filter(|blocks| blocks.bad.is_empty());
                if good.is_none() {
                    at_hand.retain(|&other| other != shard);
                }
                read.push(good.map(|blocks| blocks.bytes).unwrap_or_default());
            }
            if at_hand.len() == before {
                return route.finish(&read);
            }
        }
        // A shard that a listing once missed may be back.
        let sources: Vec<_> = pack.shards.iter().map(|shard| self.pool.disk(shard.disk)).collect();
        if sources.iter().flatten().count() < pack.code.k() {
            return Err(unreadable(pack));
        }
        self.salvage(&code, pack, &sources, wants, meter)
    }

    /// Reads each shard's runs, all disks at once, and reports what fails.
    pub(super) fn read_runs(
        &self,
        pack: &Pack,
        sources: &[Option<Arc<Member>>],
        runs: &[Vec<Range<usize>>],
        patience: Patience,
        careful: bool,
    ) -> Vec<Option<Blocks>> {
        let nothing = |runs: &Vec<_>| {
            runs.is_empty().then(|| Blocks { bytes: Bytes::new(), bad: Vec::new() })
        };
        let mut each: Vec<_> = runs.iter().map(nothing).collect();
        let (mut batch, mut asked) = (Batch::new(), Vec::new());
        for ((index, _), (source, runs)) in pack.indexed().zip(sources.iter().zip(runs)) {
            let Some(member) = source.as_ref().filter(|_| !runs.is_empty()) else { continue };
            let (header, runs) = (Header::new(self.pool.id, pack, index), runs.clone());
            let (pool, bytes) =
                (self.pool.clone(), runs.iter().map(Range::len).sum::<usize>() * BLOCK);
            batch.read(member, move |member| {
                pool.paced(member, bytes, || header.read(&*header.open(member)?, &runs, careful))
            });
            asked.push((index, member));
        }
        for ((index, member), outcome) in asked.into_iter().zip(batch.wait(patience)) {
            match &outcome {
                Ok(blocks) if blocks.bad.is_empty() => {}
                other => self.report(pack, index, member, other.as_ref().err()),
            }
            each[index.get()] = outcome.ok();
        }
        each
    }

    /// Counts a failed read, or with no `error` a bad checksum, and lists the shard for healing.
    pub(super) fn report(
        &self,
        pack: &Pack,
        index: ShardIndex,
        member: &Member,
        error: Option<&io::Error>,
    ) {
        let what = format!("shard {} of {}", index.0, pack.key);
        match error {
            None => self.pool.checksum_failed(member, &what),
            // The cleaner may have just deleted it; healing will find out.
            Some(error) if error.kind() == io::ErrorKind::NotFound => {}
            Some(error) => self.pool.read_failed(member, &what, error),
        }
        match error.map(io::Error::kind) {
            Some(io::ErrorKind::TimedOut) => {}
            Some(io::ErrorKind::NotFound) => self.suspect(pack, index, ShardState::Missing),
            _ => self.suspect(pack, index, ShardState::Damaged),
        }
    }
}

/// The shards to try first: the sound ones on prompt disks if they are enough, else all at hand.
fn preferred(pack: &Pack, sources: &[Option<Arc<Member>>], avoid: &[ShardIndex]) -> Vec<usize> {
    let shards = || {
        let at_hand = pack.indexed().zip(sources).filter(|((index, _), _)| !avoid.contains(index));
        at_hand.filter_map(|((index, shard), source)| {
            Some((index.get(), shard.state, source.as_ref()?))
        })
    };
    let good =
        shards().filter(|(_, state, member)| *state == ShardState::Whole && !member.is_slow());
    let good: Vec<usize> = good.map(|(index, ..)| index).collect();
    if good.len() >= pack.code.k() { good } else { shards().map(|(index, ..)| index).collect() }
}

/// The blocks that hold `ranges`, and the part of each want that was asked for.
fn wants_of(pack: &Pack, ranges: &[Range<usize>]) -> Result<(Vec<Want>, Vec<Range<usize>>)> {
    let code = Code::shared(pack.code);
    let (mut wants, mut trims) = (Vec::new(), Vec::new());
    for range in ranges {
        if range.end > pack.len {
            return Err(Error::malformed("extent"));
        }
        let mut at = range.start;
        while at < range.end {
            let start = at % pack.cell_bytes;
            let len = (range.end - at).min(pack.cell_bytes - start);
            let blocks = start / BLOCK..(start + len).div_ceil(BLOCK);
            wants.push(Want { cell: code.data_cell(at / pack.cell_bytes), blocks });
            trims.push(start % BLOCK..start % BLOCK + len);
            at += len;
        }
    }
    Ok((wants, trims))
}

pub(super) fn unreadable(pack: &Pack) -> Error {
    Error::Unavailable(format!(
        "too much of {} is missing or damaged to read it; `cascadefs status` lists the files",
        pack.key
    ))
}
