//! Reading a pack: straight from the data cells if they verify, and otherwise around what fails.

use std::ops::Range;

use bytes::Bytes;

use super::fetch::Payer;
use super::memory_budget::Purpose;
use super::prove::Proof;
use super::route::{Route, Want};
use super::shard::{OnReadError, Slice};
use super::slices::Assembly;
use super::{Pack, Packs, Permit, ShardIndex};
use crate::code::Code;
use crate::disk::{BLOCK, Buffer};
use crate::error::{Error, Result};
use crate::pool::{Client, Deadline};

impl Packs {
    /// Reads ranges of a pack's data. The pieces returned are those ranges laid end to end, and
    /// none reaches from one range into the next.
    pub(crate) fn read(&self, pack: &Pack, ranges: &[Range<usize>]) -> Result<Vec<Bytes>> {
        self.read_as(Client::Program, Payer::Read, pack, ranges)
    }

    /// All of a pack's data, proved, for a program. The permit must be for the size of all its
    /// shards.
    pub(crate) fn read_all(&self, pack: &Pack, _: &Permit) -> Result<Vec<Bytes>> {
        let (wants, trims) = wants_of(pack, std::slice::from_ref(&(0..pack.len)))?;
        let cells =
            self.fetch_from_proved(pack, &wants, Client::Program, Payer::Caller(usize::MAX));
        Ok(trimmed(&cells?, trims))
    }

    /// Cuts `range` at the ends of cells. Returns the parts that can be read, and those that have
    /// to be computed.
    pub(crate) fn split_by_loss(
        &self,
        pack: &Pack,
        range: Range<usize>,
    ) -> (Vec<Range<usize>>, Vec<Range<usize>>) {
        let (code, at_hand) = (Code::shared(pack.code), self.preferred(pack, Client::Program));
        let (size, end) = (pack.cell_bytes, range.end.min(pack.len));
        let part = |cell: usize| range.start.max(cell * size)..end.min((cell + 1) * size);
        let parts = (range.start / size..end.div_ceil(size)).map(part).filter(|it| !it.is_empty());
        parts.partition(|part| at_hand.contains(&code.data_cell(part.start / size).shard))
    }

    /// The most memory that `read_proved` takes.
    pub(crate) fn bytes_to_prove(&self, pack: &Pack) -> usize {
        pack.coded_len().min(self.room_to_decode(Payer::Read))
    }

    /// As `read`, but all of each shard that the ranges touch is computed, so that it can be proved.
    pub(crate) fn read_proved(&self, pack: &Pack, ranges: &[Range<usize>]) -> Result<Vec<Bytes>> {
        self.read_proved_as(Client::Program, Payer::Read, pack, ranges)
    }

    fn read_proved_as(
        &self,
        client: Client,
        payer: Payer,
        pack: &Pack,
        ranges: &[Range<usize>],
    ) -> Result<Vec<Bytes>> {
        let (wants, trims) = wants_of(pack, ranges)?;
        Ok(trimmed(&self.fetch_from_proved(pack, &wants, client, payer)?, trims))
    }

    fn fetch_from_proved(
        &self,
        pack: &Pack,
        wants: &[Want],
        client: Client,
        payer: Payer,
    ) -> Result<Vec<Bytes>> {
        let is_wanted =
            |index: &ShardIndex| wants.iter().any(|want| want.cell.shard == index.get());
        let shards: Vec<_> = pack.indexed().map(|(index, _)| index).filter(is_wanted).collect();
        let room = self.room_to_decode(payer);
        let bytes = (pack.padded_len() + shards.len() * pack.shard_bytes()).min(pack.coded_len());
        let _permit =
            (payer == Payer::Read).then(|| self.budget.acquire(Purpose::Decoding, bytes.min(room)));
        let part_of = |slices: &[Slice], Want { cell, blocks }: &Want| {
            let slice = &slices[shards.partition_point(|index| index.get() < cell.shard)];
            let skip = (blocks.start - slice.blocks.start) * BLOCK;
            slice.cells[cell.index].slice(skip..skip + blocks.len() * BLOCK)
        };
        // The cells are copied, to let go of what they lie in, unless the caller pays for all that.
        let (mut assembly, mut cells) =
            ((room < usize::MAX).then(|| Assembly::new(wants)), Vec::new());
        let proof = Proof { pack, shards: &shards, avoid: &[], client, room };
        self.fetch_proved(&proof, &mut 0, |slices| {
            match (&mut assembly, slices.first()) {
                (Some(it), Some(first)) => it.fill(&first.blocks, |want| part_of(&slices, want)),
                _ => cells = wants.iter().map(|want| part_of(&slices, want)).collect(),
            }
            Ok(())
        })?;
        Ok(assembly.map_or(cells, Assembly::finish))
    }

    /// As `read`, and only if every block verifies in the shard that holds it.
    pub(super) fn read_undecoded(
        &self,
        client: Client,
        pack: &Pack,
        ranges: &[Range<usize>],
    ) -> Option<Vec<Bytes>> {
        let ((wants, trims), sources) = (wants_of(pack, ranges).ok()?, self.sources(pack));
        wants.iter().try_for_each(|want| sources[want.cell.shard].as_ref().map(drop))?;
        let all: Vec<_> = (0..pack.code.n()).collect();
        let route = Route::new(&Code::shared(pack.code), pack, &all, &wants)?;
        let batch = self.ask(pack, &sources, &route.runs, client, OnReadError::Fail);
        let mut outcomes = batch.wait(Deadline::UNTIL_HUNG).into_iter();
        let good = |runs: &Vec<_>| match runs.is_empty() {
            true => Some(Bytes::new()),
            false => {
                outcomes.next()?.ok().filter(|read| read.bad.is_empty()).map(|read| read.bytes)
            }
        };
        let read: Vec<_> = route.runs.iter().map(good).collect::<Option<_>>()?;
        Some(trimmed(&route.finish(&read).ok()?, trims))
    }

    /// What is decoded is proved only if the pack is doubted, or all of it is wanted.
    pub(super) fn read_as(
        &self,
        client: Client,
        payer: Payer,
        pack: &Pack,
        ranges: &[Range<usize>],
    ) -> Result<Vec<Bytes>> {
        if self.is_doubted(pack) {
            let undecoded = self.read_undecoded(client, pack, ranges);
            return undecoded.map_or_else(|| self.read_proved_as(client, payer, pack, ranges), Ok);
        }
        if matches!(ranges, [range] if range.len() == pack.len) && self.is_degraded(pack) {
            match self.read_proved_as(client, payer, pack, ranges) {
                // The damage may lie only in the padding, which a plain read does not need.
                Err(_) if !self.is_doubted(pack) => {}
                outcome => return outcome,
            }
        }
        self.read_unchecked(client, payer, pack, ranges)
    }

    /// What is decoded is taken on trust.
    pub(super) fn read_unchecked(
        &self,
        client: Client,
        payer: Payer,
        pack: &Pack,
        ranges: &[Range<usize>],
    ) -> Result<Vec<Bytes>> {
        let (wants, trims) = wants_of(pack, ranges)?;
        Ok(trimmed(&self.fetch(pack, &wants, &[], client, payer, &mut 0)?, trims))
    }

    /// Whether any data cell has to be computed.
    pub(crate) fn is_degraded(&self, pack: &Pack) -> bool {
        let preferred = self.preferred(pack, Client::Program);
        (0..pack.code.k()).any(|shard| !preferred.contains(&shard))
    }

    /// The bytes that `read` would fetch, or `None` if the shards at hand cannot give the ranges.
    pub(crate) fn cost(&self, pack: &Pack, ranges: &[Range<usize>]) -> Option<usize> {
        let at_hand = self.preferred(pack, Client::Program);
        let (wants, _) = wants_of(pack, ranges).ok()?;
        Route::new(&Code::shared(pack.code), pack, &at_hand, &wants).map(|route| route.bytes_read())
    }
}

/// Copies of `pieces`, which let go of the larger buffers that those lie in.
pub(super) fn detached(pieces: &[Bytes]) -> Vec<Bytes> {
    let mut joined = Buffer::joined(pieces).freeze();
    pieces.iter().map(|piece| joined.split_to(piece.len())).collect()
}

fn trimmed(cells: &[Bytes], trims: Vec<Range<usize>>) -> Vec<Bytes> {
    cells.iter().zip(trims).map(|(cell, trim)| cell.slice(trim)).collect()
}

/// The part of `pieces`, laid end to end, that lies in `range`.
pub(crate) fn slice(pieces: &[Bytes], range: Range<usize>) -> Vec<Bytes> {
    let (mut found, mut at) = (Vec::new(), 0);
    for piece in pieces {
        if at >= range.end {
            break;
        }
        if at + piece.len() > range.start {
            found
                .push(piece.slice(range.start.saturating_sub(at)..piece.len().min(range.end - at)));
        }
        at += piece.len();
    }
    found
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
    Error::Unreadable(format!(
        "too much of {} is missing or damaged to read it; `cascadefs status` lists the files",
        pack.key
    ))
}
