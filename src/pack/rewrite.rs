//! Reads old packs into the data of new ones, a few megabytes at a time, and seals a pack again.
//!
//! The copy gets checksums of its own, which would vouch for any mistake in it. So whatever has to
//! be decoded on the way is proved.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;

use super::fetch::Payer;
use super::memory_budget::Purpose;
use super::prove::Proof;
use super::read::unreadable;
use super::seal::{encode, too_few};
use super::shard::{Header, Naming, Prefix};
use super::slices::slices;
use super::{Pack, Packs, Permit, Shard, ShardIndex, ShardState, coded_len, slice};
use crate::code::{Code, TYPICAL_SEEK};
use crate::disk::{BLOCK, Buffer, DiskId};
use crate::error::{Error, Result};
use crate::pool::{Client, Deadline, Placement};

/// Shorter gaps are read through, which costs less than a request for each range.
const LONGEST_GAP: usize = 128 << 10;

/// The memory of a rewrite.
pub(crate) struct Rewrite {
    _permit: Permit,
    /// The part that is for reading: half for what is read at a time, and half to decode it.
    reading: usize,
}

/// A range of an old pack's data, and where it goes.
#[derive(Clone)]
pub(crate) struct Transfer {
    pub from: Range<usize>,
    pub to: usize,
}

impl Transfer {
    /// Its parts between the multiples of `unit` in the old pack.
    fn cut(&self, unit: usize) -> impl Iterator<Item = Transfer> {
        let Transfer { from: Range { start, end }, to } = *self;
        let part = move |number: usize| {
            let from = start.max(number * unit)..end.min((number + 1) * unit);
            Transfer { to: to + from.start - start, from }
        };
        (start / unit..end.div_ceil(unit)).map(part).filter(|part| !part.from.is_empty())
    }
}

impl Rewrite {
    /// The most that is read at a time.
    pub(crate) fn stride(&self) -> usize {
        (self.reading / 2).max(BLOCK)
    }

    fn payer(&self) -> Payer {
        Payer::Caller(self.reading / 2)
    }
}

impl Packs {
    fn room_to_read_old_packs(&self) -> usize {
        (self.pool.pack_capacity() / 4).max(self.pool.env.tuning.pack_bytes / 2)
    }

    /// Waits for the memory to fill a new pack from old ones, and to seal it. Until that is dropped,
    /// the caller must not verify or regenerate a pack, nor wait for a job that does.
    pub(crate) fn reserve_for_rewrite(&self) -> Rewrite {
        self.reserve(coded_len(&self.pool, self.pool.pack_capacity()))
    }

    /// As `reserve_for_rewrite`, for a job that only reads.
    pub(crate) fn reserve_for_reading(&self) -> Rewrite {
        self.reserve(0)
    }

    fn reserve(&self, to_seal: usize) -> Rewrite {
        let reading = self.room_to_read_old_packs();
        Rewrite { _permit: self.budget.acquire(Purpose::Upkeep, to_seal + reading), reading }
    }

    /// Makes `copies`, which are in the order in which they lie in `pack`.
    pub(crate) fn copy_out(
        &self,
        rewrite: &Rewrite,
        pack: &Pack,
        copies: &[Transfer],
        output: &mut [u8],
    ) -> Result<()> {
        let (code, whole) = (Code::shared(pack.code), self.whole(pack));
        let mut parts: Vec<_> = copies.iter().flat_map(|copy| copy.cut(pack.cell_bytes)).collect();
        let is_at_hand = |part: &Transfer| {
            let shard = code.data_cell(part.from.start / pack.cell_bytes).shard;
            whole.iter().any(|(index, _)| index.get() == shard)
        };
        if copies.iter().any(|copy| copy.from.end > pack.len && !copy.from.is_empty()) {
            return Err(Error::malformed("extent"));
        }
        let at_hand: Vec<_> = parts.iter().filter(|part| is_at_hand(part)).cloned().collect();
        let read = |ranges: &[_]| {
            self.read_undecoded(Client::Upkeep, pack, ranges).ok_or(unreadable(pack))
        };
        // Nothing is decoded here, so all the room can be read into.
        if copy_in_strides(&at_hand, 2 * rewrite.stride(), output, read).is_ok() {
            parts.retain(|part| !is_at_hand(part));
        }
        self.copy_proved(rewrite, pack, &parts, output)
    }

    /// Makes `parts`, each within a cell, in one pass over the shards that they lie in.
    fn copy_proved(
        &self,
        rewrite: &Rewrite,
        pack: &Pack,
        parts: &[Transfer],
        output: &mut [u8],
    ) -> Result<()> {
        let (code, size) = (Code::shared(pack.code), pack.cell_bytes);
        let cell_of = |part: &Transfer| code.data_cell(part.from.start / size);
        let shards: BTreeSet<_> =
            parts.iter().map(|part| ShardIndex(cell_of(part).shard as u8)).collect();
        if shards.is_empty() {
            return Ok(());
        }
        let shards = Vec::from_iter(shards);
        let proof = Proof {
            pack,
            shards: &shards,
            avoid: &[],
            client: Client::Upkeep,
            room: rewrite.reading,
        };
        self.fetch_proved(&proof, &mut 0, |slices| {
            for part in parts {
                let (cell, start) = (cell_of(part), part.from.start % size);
                let slice = &slices[shards.partition_point(|index| index.get() < cell.shard)];
                let first = slice.blocks.start * BLOCK;
                let here =
                    start.max(first)..(start + part.from.len()).min(slice.blocks.end * BLOCK);
                if !here.is_empty() {
                    let bytes = &slice.cells[cell.index][here.start - first..here.end - first];
                    output[part.to + here.start - start..][..here.len()].copy_from_slice(bytes);
                }
            }
            Ok(())
        })
    }

    /// The last resort for a pack that is too damaged for anything to be proved.
    pub(crate) fn read_unproved(
        &self,
        rewrite: &Rewrite,
        pack: &Pack,
        range: Range<usize>,
    ) -> Result<Vec<Bytes>> {
        self.read_as(Client::Upkeep, rewrite.payer(), pack, &[range])
    }

    /// Seals a pack's data again under a new id, with all its shards durable or none. Shards that are
    /// known to be `wrong` are not read.
    pub(crate) fn seal_again(
        &self,
        old: &Pack,
        wrong: &[ShardIndex],
        placement: &Placement,
    ) -> Result<Pack> {
        let mut pack = Pack { framing: old.framing, ..self.begin(old.key, old.len, placement)? };
        let members: Option<Vec<_>> = placement.rooms.iter().map(|it| it.member.clone()).collect();
        let members = members.ok_or_else(|| too_few(old.key, pack.code.n()))?;
        let shard = |disk| Shard { disk, digest: 0, state: ShardState::Whole };
        pack.shards = members.iter().map(|member| shard(member.id())).collect();
        let (code, cells) = (Code::shared(pack.code), pack.code.n() * pack.code.alpha());
        let slices = self.slices_to_seal(&pack);
        let width = slices.last().map_or(0, Range::len) * BLOCK;
        let mut rewrite = self.reserve(width * cells);
        // The parity's room is free until the data has been read. The more is read at a time, the
        // more disks work at once.
        rewrite.reading += width * (cells - pack.code.data_cells());
        let prefix = |(index, _)| Prefix::new(Header::new(self.pool.id, &pack, index));
        let mut prefixes: Vec<_> = pack.indexed().map(prefix).collect();
        let outcome = slices.iter().try_for_each(|blocks| {
            let shards = encode(&code, self.slice_of_data(&rewrite, old, wrong, &pack, blocks)?)?;
            let slices = prefixes.iter_mut().zip(shards).map(|(it, cells)| it.add(blocks, cells));
            let jobs: Vec<_> = members.iter().cloned().zip(slices).collect();
            let outcomes = self.write(&jobs, Naming::Unnamed, Client::Upkeep, Deadline::UNTIL_HUNG);
            outcomes.into_iter().try_for_each(|outcome| outcome.map(drop)).map_err(|error| {
                Error::Unavailable(format!("a disk failed to take a shard of {}: {error}", old.key))
            })
        });
        pack.shards.iter_mut().zip(prefixes).for_each(|(shard, it)| shard.digest = it.digest());
        outcome.inspect_err(|_| self.delete(self.files_of(&pack))).map(|()| pack)
    }

    /// If two packs can be sealed at once, one is written while the other is read. That is worth more
    /// slices, as long as those stay wide.
    fn slices_to_seal(&self, pack: &Pack) -> Vec<Range<usize>> {
        let least = self.pool.env.tuning.pack_bytes / 2;
        let [alone, one_of_two] = [1, 2].map(|jobs| {
            let room = self.budget.share(Purpose::Upkeep) / jobs;
            let cells = pack.code.n() * pack.code.alpha();
            slices(
                0..pack.cell_blocks(),
                cells,
                room.saturating_sub(self.room_to_read_old_packs()).max(least),
            )
        });
        if one_of_two[0].len() * BLOCK >= 2 * TYPICAL_SEEK { one_of_two } else { alone }
    }

    /// Reads as if some shards were gone, for a rewrite or else a program. Nothing is proved.
    pub(crate) fn read_without(
        &self,
        rewrite: Option<&Rewrite>,
        pack: &Pack,
        gone: &[ShardIndex],
        ranges: &[Range<usize>],
    ) -> Result<Vec<Bytes>> {
        // On no disk, they are out of reach even for a salvage.
        let mut pack = pack.clone();
        gone.iter().for_each(|index| pack.shards[index.get()].disk = DiskId(0));
        let (client, payer) =
            rewrite.map_or((Client::Program, Payer::Read), |it| (Client::Upkeep, it.payer()));
        self.read_unchecked(client, payer, &pack, ranges)
    }

    /// The record vouches for the `wrong` shards, so nothing can be proved by it. On a machine that has
    /// miscomputed before, the data is therefore decoded twice.
    fn copy_without(
        &self,
        rewrite: &Rewrite,
        pack: &Pack,
        wrong: &[ShardIndex],
        copies: &[Transfer],
        output: &mut [u8],
    ) -> Result<()> {
        copy_in_strides(copies, rewrite.stride() / 2, output, |ranges| {
            let read = || self.read_without(Some(rewrite), pack, wrong, ranges);
            let (first, second) = (read()?, read()?);
            let differs =
                || Error::Unavailable(format!("{} decodes differently each time", pack.key));
            (first == second).then_some(first).ok_or_else(differs)
        })
    }

    /// Reads from `old` what goes into `blocks` of each data cell of `new`.
    fn slice_of_data(
        &self,
        rewrite: &Rewrite,
        old: &Pack,
        wrong: &[ShardIndex],
        new: &Pack,
        blocks: &Range<usize>,
    ) -> Result<Vec<Bytes>> {
        let (width, mut copies) = (blocks.len() * BLOCK, Vec::new());
        let mut data = Buffer::new(width * new.code.data_cells());
        for (number, cell) in data.chunks_mut(width).enumerate() {
            let start = number * new.cell_bytes + blocks.start * BLOCK;
            let len = old.len.saturating_sub(start).min(width);
            cell[len..].fill(0);
            copies.push(Transfer { from: start..start + len, to: number * width });
        }
        match wrong.iter().any(|wrong| wrong.get() < old.code.k()) {
            false => self.copy_out(rewrite, old, &copies, &mut data)?,
            true => self.copy_without(rewrite, old, wrong, &copies, &mut data)?,
        }
        let data = data.freeze();
        Ok(data.chunks(width).map(|cell| data.slice_ref(cell)).collect())
    }
}

/// Makes sorted `copies` with calls of `read`, each for at most `stride` bytes.
fn copy_in_strides(
    copies: &[Transfer],
    stride: usize,
    output: &mut [u8],
    read: impl Fn(&[Range<usize>]) -> Result<Vec<Bytes>>,
) -> Result<()> {
    let mut parts = copies.iter().flat_map(|copy| copy.cut(stride)).peekable();
    while parts.peek().is_some() {
        let (mut ranges, mut taken, mut len) = (Vec::<Range<usize>>::new(), Vec::new(), 0);
        while let Some(Transfer { from, to }) =
            parts.next_if(|next| len + next.from.len() <= stride)
        {
            let is_near = |last: &&mut Range<usize>| {
                (last.end..=last.end + LONGEST_GAP.min(stride / 8)).contains(&from.start)
            };
            match ranges.last_mut().filter(is_near) {
                Some(last) => len += from.end - std::mem::replace(&mut last.end, from.end),
                None => {
                    len += from.len();
                    ranges.push(from.clone());
                }
            }
            taken.push((len - from.len()..len, to));
        }
        let (pieces, mut first, mut passed) = (read(&ranges)?, 0, 0);
        for (range, mut to) in taken {
            while passed + pieces[first].len() <= range.start {
                (first, passed) = (first + 1, passed + pieces[first].len());
            }
            for bytes in slice(&pieces[first..], range.start - passed..range.end - passed) {
                output[to..][..bytes.len()].copy_from_slice(&bytes);
                to += bytes.len();
            }
        }
    }
    Ok(())
}
