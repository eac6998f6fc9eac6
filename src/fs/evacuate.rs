//! Moves the live data of old packs into new ones, without ever lowering what it survives.
//!
//! The data does not go through the open pack, which programs' commits may seal at any size and on
//! as few as k disks. It is gathered into a pack of its own, and only once all n shards of that are
//! durable are the extents pointed at it. Until then the old packs are untouched, so a failure or
//! a crash at any point leaves at worst a pack that nothing names, which is dropped like any other.

use std::ops::Range;

use bytes::Bytes;

use super::extents::Extent;
use super::{Fs, Ino, Tending};
use crate::disk::Buffer;
use crate::error::{Error, Result};
use crate::meta::Txn;
use crate::pack::{Pack, PackKey, slice};

/// One transaction repoints this many extents, so that writers get their turn.
const AT_ONCE: usize = 128;
/// A new pack ends at this many extents, however small they are. Their list then takes 24 MiB.
const MOST_MOVES: usize = 1 << 19;

/// What an evacuation read, and the packs that it wrote with the room that they take.
#[derive(Default)]
pub(crate) struct Evacuated {
    pub bytes_read: u64,
    pub packs: usize,
    pub padded: u64,
}

/// A new pack being filled.
struct Output {
    buffer: Buffer,
    len: usize,
    moves: Vec<Move>,
    /// The packs before it.
    done: Evacuated,
}

/// A run of a file as it was read, and where its copy begins in the new pack.
struct Move {
    ino: Ino,
    from: Extent,
    offset: usize,
}

impl Fs {
    /// Whether a pack written now would have all its shards, on disks whose mirrors would name it.
    pub(crate) fn can_move_data(&self) -> bool {
        let (code, in_sync) = (self.pool.code(), self.meta.in_sync());
        let takers = self.pool.takers(code, &self.held());
        takers.len() >= code.n()
            && takers.iter().all(|room| room.member.is_some() && in_sync.contains(&room.id))
    }

    /// Copies the live extents of `packs` to new ones, drawing on the reserve if need be. Those that
    /// cannot be read stay behind.
    pub(crate) fn evacuate(&self, _: &Tending<'_>, packs: &[Pack]) -> Result<Evacuated> {
        if !self.can_move_data() {
            return Err(Error::Unavailable("data is moved only while no disk is away".into()));
        }
        let (mut output, mut bytes_read) = (self.new_output(Evacuated::default()), 0);
        for pack in packs {
            let live = self.meta.view().live_bytes(pack.key)?;
            // The whole pack, once that has been tried.
            let mut whole = (live > pack.len as u64 / 8).then(|| self.packs.read_whole(pack).ok());
            let mut after = None;
            loop {
                let owners = self.meta.view().owners(pack.key, after)?;
                let Some((ino, last)) = owners.last() else { break };
                after = Some((*ino, last.start));
                let ranges: Vec<_> = owners.iter().map(|(_, extent)| extent.in_pack()).collect();
                let read = self.read_to_move(pack, &ranges, &mut whole);
                for ((ino, extent), pieces) in owners.into_iter().zip(read) {
                    self.gather(&mut output, ino, extent, pieces.unwrap_or_default())?;
                }
            }
            bytes_read += if whole.is_some() { pack.len as u64 } else { live };
        }
        self.flush(&mut output).map(|()| Evacuated { bytes_read, ..output.done })
    }

    /// Each range's bytes, if they can be read. What has to be decoded is taken from the whole pack
    /// where it can be, since only that can be proved, and the copy gets checksums of its own.
    fn read_to_move(
        &self,
        pack: &Pack,
        ranges: &[Range<usize>],
        whole: &mut Option<Option<Vec<Bytes>>>,
    ) -> Vec<Option<Vec<Bytes>>> {
        if whole.is_none()
            && let Some(pieces) = self.packs.read_undecoded(pack, ranges)
        {
            let ends = ranges
                .iter()
                .scan(0, |end, range| Some(std::mem::replace(end, *end + range.len())..*end));
            return ends.map(|range| Some(slice(&pieces, range))).collect();
        }
        let whole = whole.get_or_insert_with(|| self.packs.read_whole(pack).ok());
        let read = |range: &Range<usize>| match &whole {
            Some(pieces) if range.end <= pack.len => Some(slice(pieces, range.clone())),
            _ => self.packs.read_for_upkeep(pack, range.clone()).ok(),
        };
        ranges.iter().map(read).collect()
    }

    fn new_output(&self, done: Evacuated) -> Output {
        Output { buffer: Buffer::new(self.pool.pack_capacity()), len: 0, moves: Vec::new(), done }
    }

    /// Adds the bytes of `extent` to `output`, which is stored and begun anew whenever it is full.
    fn gather(
        &self,
        output: &mut Output,
        ino: Ino,
        extent: Extent,
        pieces: Vec<Bytes>,
    ) -> Result<()> {
        let mut done = 0;
        while !pieces.is_empty() && done < extent.len {
            if output.len == output.buffer.len() || output.moves.len() == MOST_MOVES {
                self.flush(output)?;
            }
            let len = (extent.len - done).min(output.buffer.len() - output.len);
            let (start, offset) = (extent.start + done as u64, extent.offset + done);
            let from = Extent { start, len, offset, ..extent };
            output.moves.push(Move { ino, from, offset: output.len });
            for bytes in slice(&pieces, done..done + len) {
                output.buffer[output.len..][..bytes.len()].copy_from_slice(&bytes);
                output.len += bytes.len();
            }
            done += len;
        }
        Ok(())
    }

    fn flush(&self, output: &mut Output) -> Result<()> {
        let next = self.new_output(std::mem::take(&mut output.done));
        let Output { buffer, len, moves, .. } = std::mem::replace(output, next);
        if moves.is_empty() {
            return Ok(());
        }
        let key = {
            let _writer = self.meta.writer();
            self.stage.write().take_key()
        };
        let pack = self.packs.seal_whole(key, &buffer.freeze().slice(..len), &self.held())?;
        output.done.packs += 1;
        output.done.padded += pack.padded_len() as u64;
        self.record(|txn| txn.record_sealed(&pack)).inspect_err(|_| self.note_strays())?;
        moves.chunks(AT_ONCE).try_for_each(|moves| {
            self.record(|txn| moves.iter().try_for_each(|moved| txn.repoint(moved, key)))
        })
    }
}

impl Txn {
    /// Points at the copy whatever of the run no writer has replaced since it was read.
    fn repoint(&mut self, Move { ino, from, offset }: &Move, pack: PackKey) -> Result<()> {
        let range = from.start..from.end();
        for extent in self.extents(*ino, range.clone(), usize::MAX)? {
            let is_same = |now: &Extent| from.clip(now.start..now.end()) == Some(*now);
            if let Some(same) = extent.clip(range.clone()).filter(is_same) {
                self.cut_extents(*ino, &[extent], same.start..same.end())?;
                let offset = offset + (same.offset - from.offset);
                self.add_extent(*ino, Extent { pack, offset, ..same })?;
            }
        }
        Ok(())
    }
}
