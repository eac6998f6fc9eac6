//! Reading a pack: straight from the data cells if they verify, and otherwise around what fails.

use std::ops::Range;

use bytes::Bytes;

use super::fetch::Reader;
use super::prove::data_in;
use super::route::{Route, Want};
use super::{Pack, Packs};
use crate::code::Code;
use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::pool::Deadline;

impl Packs {
    /// Reads ranges of a pack's data. The pieces returned are those ranges laid end to end, and
    /// none reaches from one range into the next.
    pub(crate) fn read(&self, pack: &Pack, ranges: &[Range<usize>]) -> Result<Vec<Bytes>> {
        self.read_as(Reader::Program, pack, ranges)
    }

    pub(crate) fn read_for_upkeep(&self, pack: &Pack, range: Range<usize>) -> Result<Vec<Bytes>> {
        self.read_as(Reader::Upkeep, pack, &[range])
    }

    /// All of a pack's data, for upkeep. Whatever had to be decoded has been proved.
    pub(crate) fn read_whole(&self, pack: &Pack) -> Result<Vec<Bytes>> {
        Ok(slice(&self.proved_cells(Reader::Upkeep, pack)?, 0..pack.len))
    }

    /// As `read`, for upkeep, and only if every block verifies in the shard that holds it.
    pub(crate) fn read_undecoded(
        &self,
        pack: &Pack,
        ranges: &[Range<usize>],
    ) -> Option<Vec<Bytes>> {
        let ((wants, trims), sources) = (wants_of(pack, ranges).ok()?, self.sources(pack));
        wants.iter().try_for_each(|want| sources[want.cell.shard].as_ref().map(drop))?;
        let all: Vec<_> = (0..pack.code.n()).collect();
        let route = Route::new(&Code::shared(pack.code), pack, &all, &wants)?;
        let mut outcomes =
            self.ask(pack, &sources, &route.runs, false).wait(Deadline::UNTIL_HUNG).into_iter();
        let good = |runs: &Vec<_>| match runs.is_empty() {
            true => Some(Bytes::new()),
            false => {
                outcomes.next()?.ok().filter(|read| read.bad.is_empty()).map(|read| read.bytes)
            }
        };
        let read: Vec<_> = route.runs.iter().map(good).collect::<Option<_>>()?;
        Some(trimmed(&route.finish(&read).ok()?, trims))
    }

    fn read_as(&self, reader: Reader, pack: &Pack, ranges: &[Range<usize>]) -> Result<Vec<Bytes>> {
        let (wants, trims) = wants_of(pack, ranges)?;
        let is_doubted = self.is_doubted(pack);
        if is_doubted && let Some(pieces) = self.read_undecoded(pack, ranges) {
            return Ok(pieces);
        }
        let is_all = matches!(ranges, [range] if range.len() == pack.len);
        if is_doubted || (is_all && self.is_degraded(pack)) {
            match self.proved_cells(reader, pack) {
                Ok(cells) => {
                    return Ok(ranges
                        .iter()
                        .flat_map(|range| slice(&cells, range.clone()))
                        .collect());
                }
                Err(error) if self.is_doubted(pack) => return Err(error),
                // The damage may lie only in the padding, which the plain read below does not need.
                Err(_) => {}
            }
        }
        Ok(trimmed(&self.fetch(pack, &wants, &[], reader, &mut 0)?, trims))
    }

    fn proved_cells(&self, reader: Reader, pack: &Pack) -> Result<Vec<Bytes>> {
        let shards: Vec<_> = pack.indexed().map(|(index, _)| index).take(pack.code.k()).collect();
        let images = self.fetch_proved(pack, &shards, &[], reader, &mut 0)?;
        Ok(data_in(pack, &Vec::from_iter(&images)))
    }

    /// Whether any data cell has to be computed.
    pub(crate) fn is_degraded(&self, pack: &Pack) -> bool {
        let preferred = self.preferred(pack, Reader::Program);
        (0..pack.code.k()).any(|shard| !preferred.contains(&shard))
    }

    /// The bytes that `read` would fetch, or `None` if the shards at hand cannot give the ranges.
    pub(crate) fn cost(&self, pack: &Pack, ranges: &[Range<usize>]) -> Option<usize> {
        let at_hand = self.preferred(pack, Reader::Program);
        let (wants, _) = wants_of(pack, ranges).ok()?;
        Route::new(&Code::shared(pack.code), pack, &at_hand, &wants).map(|route| route.bytes_read())
    }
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
