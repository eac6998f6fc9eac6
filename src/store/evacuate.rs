//! Moves the live data of old packs into new ones, without ever lowering what it survives.
//!
//! The data does not go through the open pack, which programs' commits may seal at any size and on
//! as few as k disks. It is gathered into a pack of its own, and only once all n shards of that are
//! durable is the address map pointed at it. Until then the old packs are untouched, so a failure
//! or a crash at any point leaves at worst a pack that nothing refers to, which is dropped like any
//! other.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

use super::address::Place;
use super::address_map::Run;
use super::hosting::RunCursor;
use super::{MaintenanceLock, Store, StoreAdmin};
use crate::disk::{BLOCK, Buffer};
use crate::error::{Error, Result};
use crate::pack::{Pack, Permit, slice};

/// One transaction moves this many runs, so that writers get their turn.
const AT_ONCE: usize = 128;
/// A new pack ends at this many runs, however small they are. Their list then takes 8 MiB.
const MOST_MOVES: usize = 1 << 17;
/// A read that fails is slow, since it tries every way around the damage, and repair waits meanwhile.
/// What is left after this many stays where it is, until the files that are lost have been deleted.
const MOST_FAILED_READS: usize = 32;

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
    /// Each run as it was read, and where its copy begins in the new pack.
    moves: Vec<(Run, usize)>,
    /// The packs before it.
    done: Evacuated,
}

/// How reading an old pack has gone so far.
struct Source<'a> {
    permit: &'a Permit,
    /// Its data, once reading all of it has been tried.
    whole: Option<Option<Vec<Bytes>>>,
    failed_reads: usize,
}

impl Store {
    /// Whether a pack written now would have all its shards, on disks whose mirrors would name it.
    pub(crate) fn can_move_data(&self) -> bool {
        let (code, in_sync) = (self.pool.code(), self.meta.in_sync());
        let takers = self.pool.takers(code, &self.held());
        takers.len() >= code.n()
            && takers.iter().all(|room| room.member.is_some() && in_sync.contains(&room.id))
    }

    /// Copies the live runs of `packs` to new ones, drawing on the reserve if need be. What cannot
    /// be read stays behind.
    pub(crate) fn evacuate(&self, _: &MaintenanceLock<'_>, packs: &[Pack]) -> Result<Evacuated> {
        if !self.can_move_data() {
            return Err(Error::Unavailable("data is moved only while no disk is away".into()));
        }
        let permit = &self.packs.reserve_for_rewrite(packs, self.pool.pack_capacity());
        let (mut output, mut bytes_read) = (self.new_output(Evacuated::default()), 0);
        for pack in packs {
            let live = self.view().live_bytes(pack.key)?;
            let whole =
                (live > pack.len as u64 / 8).then(|| self.packs.read_whole(pack, permit).ok());
            let mut source = Source { permit, whole, failed_reads: 0 };
            let mut cursor = RunCursor::new(pack.key);
            loop {
                let Some(runs) = cursor.next(&self.view())? else { break };
                for (run, pieces) in self.read_to_move(pack, runs, &mut source) {
                    self.gather(&mut output, run, &pieces)?;
                }
            }
            bytes_read += if source.whole.is_some() { pack.len as u64 } else { live };
        }
        self.flush(&mut output).map(|()| Evacuated { bytes_read, ..output.done })
    }

    /// The parts of `runs` that can be read, with their bytes. What has to be decoded is taken from
    /// the whole pack where it can be, since only that can be proved, and the copy gets checksums
    /// of its own.
    fn read_to_move(
        &self,
        pack: &Pack,
        mut runs: Vec<Run>,
        source: &mut Source<'_>,
    ) -> Vec<(Run, Vec<Bytes>)> {
        runs.retain(|run| run.place.range().end <= pack.len);
        let ranges: Vec<_> = runs.iter().map(|run| run.place.range()).collect();
        if source.whole.is_none()
            && let Some(pieces) = self.packs.read_undecoded(pack, &ranges)
        {
            let ends = ranges
                .iter()
                .scan(0, |end, range| Some(std::mem::replace(end, *end + range.len())..*end));
            return runs.into_iter().zip(ends.map(|range| slice(&pieces, range))).collect();
        }
        match source.whole.get_or_insert_with(|| self.packs.read_whole(pack, source.permit).ok()) {
            Some(pieces) => {
                runs.into_iter().map(|run| (run, slice(pieces, run.place.range()))).collect()
            }
            None => self.read_around_damage(pack, runs, &mut source.failed_reads),
        }
    }

    /// A run may hold many files, of which only some are lost. So one that cannot be read is halved,
    /// the largest pieces first, for as long as failures are few.
    fn read_around_damage(
        &self,
        pack: &Pack,
        runs: Vec<Run>,
        failed_reads: &mut usize,
    ) -> Vec<(Run, Vec<Bytes>)> {
        let (mut queue, mut read) = (VecDeque::from(runs), Vec::new());
        while let Some(run) = queue.pop_front() {
            let Range { start, end } = run.place.range();
            let is_at_hand = self.packs.cost(pack, &[run.place.range()]).is_some();
            if is_at_hand && *failed_reads == MOST_FAILED_READS {
                continue;
            } else if is_at_hand {
                match self.packs.read_for_upkeep(pack, start..end) {
                    Ok(pieces) => {
                        read.push((run, pieces));
                        continue;
                    }
                    Err(_) => *failed_reads += 1,
                }
            }
            // A shard that is gone takes whole cells with it, and finding those costs no read.
            let unit = if is_at_hand { BLOCK } else { pack.cell_bytes };
            let (first, last) = (start / unit, (end - 1) / unit);
            if first < last {
                let half = (first + last).div_ceil(2) * unit - start;
                queue.extend([run.part(0, half), run.part(half, run.span.len - half)]);
            }
        }
        read.sort_by_key(|(run, _)| run.place.offset);
        read
    }

    fn new_output(&self, done: Evacuated) -> Output {
        Output { buffer: Buffer::new(self.pool.pack_capacity()), len: 0, moves: Vec::new(), done }
    }

    /// Adds the bytes of `run` to `output`, which is stored and begun anew whenever it is full.
    fn gather(&self, output: &mut Output, run: Run, pieces: &[Bytes]) -> Result<()> {
        let is_whole = pieces.iter().map(Bytes::len).sum::<usize>() == run.span.len;
        self.meta.ensure(is_whole, || format!("the copy of {run:?} has another length"))?;
        let mut done = 0;
        while done < run.span.len {
            if output.len == output.buffer.len() || output.moves.len() == MOST_MOVES {
                self.flush(output)?;
            }
            let len = (run.span.len - done).min(output.buffer.len() - output.len);
            output.moves.push((run.part(done, len), output.len));
            for bytes in slice(pieces, done..done + len) {
                output.buffer[output.len..][..bytes.len()].copy_from_slice(&bytes);
                output.len += bytes.len();
            }
            done += len;
        }
        Ok(())
    }

    fn flush(&self, output: &mut Output) -> Result<()> {
        let (len, moves) = (std::mem::take(&mut output.len), std::mem::take(&mut output.moves));
        if moves.is_empty() {
            return Ok(());
        }
        let buffer = std::mem::replace(&mut output.buffer, Buffer::new(0));
        let key = {
            let _writer = self.meta.writer();
            self.buffer.write().take_key()
        };
        let pack = self.packs.seal_whole(key, &buffer.freeze().slice(..len), &self.held())?;
        // Only now, so that two are never held at once.
        output.buffer = Buffer::new(self.pool.pack_capacity());
        output.done.packs += 1;
        output.done.padded += pack.padded_len() as u64;
        self.change_for_upkeep(|txn| txn.record_sealed(&pack))
            .inspect_err(|_| self.note_strays())?;
        let copy = |run: &Run, offset| Place { pack: key, offset, len: run.span.len };
        moves.chunks(AT_ONCE).try_for_each(|moves| {
            self.change_for_upkeep(|txn| {
                moves.iter().try_for_each(|(run, offset)| txn.relocate(run, copy(run, *offset)))
            })
        })
    }
}

impl StoreAdmin {
    /// Puts a new sealing of a pack's data, all of whose shards are durable, in the place of `old`.
    /// It is in the pool's code, and keeps its key, so the address map does not change.
    pub(crate) fn reseal(
        &self,
        lock: &MaintenanceLock<'_>,
        old: &Pack,
        pieces: Vec<Bytes>,
    ) -> Result<()> {
        self.check_can_reseal(old)?;
        let new = self.seal_again(old, pieces)?;
        self.replace_packs(lock, vec![(old.clone(), new)])
    }

    pub(crate) fn check_can_reseal(&self, old: &Pack) -> Result<()> {
        let why = || format!("{} cannot be rewritten while a disk is away or behind", old.key);
        if self.can_move_data() { Ok(()) } else { Err(Error::Unavailable(why())) }
    }

    /// The first half of `reseal`, which writes the shards and touches no row. The caller holds the
    /// maintenance lock until `replace_packs`, or a listing would take the shards for strays.
    pub(crate) fn seal_again(&self, old: &Pack, pieces: Vec<Bytes>) -> Result<Pack> {
        let (mut data, mut at) = (Buffer::new(old.len), 0);
        for piece in slice(&pieces, 0..old.len) {
            data[at..][..piece.len()].copy_from_slice(&piece);
            at += piece.len();
        }
        drop(pieces);
        // What a disk holds matters only if it is away, and then it gets no shard.
        self.packs.seal_whole(old.key, &data.freeze(), &|_| 0)
    }

    /// The second half, for pairs of an old pack and its new sealing, with one commit. If a disk has
    /// failed since the new shards were written, they go and the old ones stay.
    pub(crate) fn replace_packs(
        &self,
        lock: &MaintenanceLock<'_>,
        pairs: Vec<(Pack, Pack)>,
    ) -> Result<()> {
        let (old, new): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
        let files = |packs: &[Pack]| packs.iter().flat_map(|it| self.packs.files_of(it)).collect();
        let in_sync = self.in_sync();
        let is_weak = |pack: &&Pack| pack.shards.iter().any(|shard| !in_sync.contains(&shard.disk));
        if let Some(weak) = new.iter().find(is_weak) {
            self.packs.delete(files(&new));
            let why = format!("a disk failed while {} was being rewritten", weak.key);
            return Err(Error::Unavailable(why));
        }
        self.update_packs(lock, &new).inspect_err(|_| self.note_strays())?;
        self.retire(lock, files(&old))
    }
}
