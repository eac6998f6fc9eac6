//! Moves the live data of old packs into new ones, without ever lowering what it survives.
//!
//! The data does not go through the open pack, which programs' commits may seal at any size and on
//! as few as k disks. It is gathered into a pack of its own, and only once all n shards of that are
//! durable is the address map pointed at it. Until then the old packs are untouched, so a failure
//! or a crash at any point leaves at worst a pack that nothing refers to, which is dropped like any
//! other.
//!
//! Moving shifts the borders of frames, so compressed data can come out larger than it was. A move
//! that only tidies is therefore refused if it would take more room than it frees. It is then tried
//! once more with the data at its old offsets within the frames, and zeros in between.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use super::address::Place;
use super::address_map::Run;
use super::contents::{Contents, Finished};
use super::frame_codec::{FrameStyle, is_compressed};
use super::hosting::RunCursor;
use super::{MaintenanceLock, Store};
use crate::disk::{BLOCK, Buffer};
use crate::error::{Error, Result};
use crate::meta::Txn;
use crate::pack::{LARGEST_PACK, Pack, PackKey, Rewrite, Transfer};
use crate::pool::Placement;

/// One transaction moves this many runs, so that writers get their turn.
const AT_ONCE: usize = 128;
/// A new pack ends at this many runs, however small they are. Their list then takes 8 MiB. Tests
/// have fewer, so that they come to it.
const MOST_MOVES: usize = if cfg!(test) { 1 << 8 } else { 1 << 17 };
/// A read that fails is slow, since it tries every way around the damage, and repair waits meanwhile.
/// What is left after this many stays where it is, until the files that are lost have been deleted.
const MOST_FAILED_READS: usize = 32;

/// What an evacuation read, and the packs that it wrote with the room that they take.
#[derive(Default)]
pub(crate) struct Evacuated {
    pub bytes_read: u64,
    pub bytes_moved: u64,
    pub packs: usize,
    pub padded: u64,
    /// How many of the old packs it came to the end of.
    pub sources: usize,
    pub ending: Ending,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Ending {
    #[default]
    Done,
    /// The rest stays where it is, since moving it would win no room.
    NoGain,
    Interrupted,
}

/// The terms of a move that can be done without.
pub(super) struct Tidying<'a> {
    pub fill: Fill,
    /// That of a new pack.
    pub capacity: usize,
    /// It is asked before each old pack is read.
    pub goes_on: &'a dyn Fn() -> bool,
}

/// One try at moving the data of `packs`.
struct Attempt<'a> {
    packs: &'a [Pack],
    terms: &'a Tidying<'a>,
    /// The stored bytes that were live in each at the start, if the move must not lose room.
    live: Option<BTreeMap<PackKey, u64>>,
    /// Whether data keeps its offset within a frame.
    keeps_borders: bool,
}

impl Attempt<'_> {
    /// The plain bytes that a byte of data may take in the new pack, with its padding.
    fn spread(&self) -> usize {
        if self.keeps_borders { 2 } else { 1 }
    }
}

/// How many new packs an evacuation may fill.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fill {
    OnePack,
    AllPacks,
}

/// A run, and where its copy begins in the new pack.
type Move = (Run, usize);

/// A pack that is being filled.
struct NewPack {
    data: Contents,
    moves: Vec<Move>,
}

impl NewPack {
    fn new(store: &Store, sources: &[Pack], capacity: usize) -> NewPack {
        let style = FrameStyle::for_moving(&store.pool, sources);
        NewPack { data: Contents::new(Buffer::new(capacity), 0, &style), moves: Vec::new() }
    }

    fn is_full(&self, capacity: usize) -> bool {
        capacity - self.data.stored_len() <= capacity / 8 || self.room(capacity) <= 1
    }

    /// The plain bytes that can be added now.
    fn room(&self, capacity: usize) -> usize {
        (capacity - self.data.stored_len()).min(LARGEST_PACK - self.data.plain_len())
    }
}

impl Store {
    /// Whether a pack written now would have all its shards, on disks whose mirrors would name it.
    pub(crate) fn can_move_data(&self) -> bool {
        let (code, in_sync) = (self.pool.code(), self.meta.in_sync());
        let takers = self.pool.takers(&self.held());
        takers.len() >= code.n()
            && takers.iter().all(|room| room.member.is_some() && in_sync.contains(&room.id))
    }

    /// Copies the live runs of `packs` to new ones, whatever room they take there, and drawing on the
    /// reserve if need be. What cannot be read stays behind.
    pub(crate) fn evacuate(
        &self,
        _: &MaintenanceLock<'_>,
        packs: &[Pack],
        fill: Fill,
    ) -> Result<Evacuated> {
        let terms =
            &Tidying { fill, capacity: self.packs.capacity_for_upkeep(), goes_on: &|| true };
        let mut done = Evacuated::default();
        let attempt = Attempt { packs, terms, live: None, keeps_borders: false };
        self.try_moving(&attempt, &mut done).map(|ending| Evacuated { ending, ..done })
    }

    /// As `evacuate`, but no new pack takes more room than its data had in the old ones.
    pub(super) fn tidy(
        &self,
        _: &MaintenanceLock<'_>,
        packs: &[Pack],
        terms: &Tidying<'_>,
    ) -> Result<Evacuated> {
        let live = |pack: &Pack| Ok((pack.key, self.view().stored_bytes(pack.key)?));
        let may_grow = packs.iter().any(is_compressed);
        let live = may_grow.then(|| packs.iter().map(live).collect::<Result<_>>()).transpose()?;
        let mut done = Evacuated::default();
        let attempt = Attempt { packs, terms, live, keeps_borders: false };
        let ending = match self.try_moving(&attempt, &mut done) {
            Ok(Ending::NoGain) | Err(Error::Full) if may_grow => {
                self.try_moving(&Attempt { keeps_borders: true, ..attempt }, &mut done)?
            }
            ending => ending?,
        };
        Ok(Evacuated { ending, ..done })
    }

    fn try_moving(&self, attempt: &Attempt<'_>, done: &mut Evacuated) -> Result<Ending> {
        if !self.can_move_data() {
            return Err(Error::Unavailable("data is moved only while no disk is away".into()));
        }
        let (packs, capacity) = (attempt.packs, attempt.terms.capacity);
        let rewrite = self.packs.reserve_for_rewrite();
        let (mut new, mut taken, mut len) = (None, Vec::new(), 0);
        let room = |new: &Option<NewPack>| {
            new.as_ref().map_or(capacity, |new| new.room(capacity)) / attempt.spread()
        };
        let count = |new: &Option<NewPack>| new.as_ref().map_or(0, |new| new.moves.len());
        done.sources = 0;
        for pack in packs {
            let mut cursor = RunCursor::new(pack.key);
            loop {
                let Some(mut runs) = cursor.next(&self.view())? else { break };
                runs.retain(|run| run.place.range().end <= pack.plain_len());
                runs.reverse();
                while let Some(run) = runs.pop() {
                    let fits = run.span.len.min(room(&new) - len);
                    runs.extend(run.clip(run.span.offset + fits..usize::MAX));
                    taken.push(run.part(0, fits));
                    len += fits;
                    let has_most_moves = count(&new) + taken.len() >= MOST_MOVES;
                    if len < room(&new) && !has_most_moves {
                        continue;
                    }
                    let filling = new.get_or_insert_with(|| NewPack::new(self, packs, capacity));
                    if !self.add_runs(&rewrite, attempt, std::mem::take(&mut taken), filling)? {
                        return Ok(Ending::Interrupted);
                    }
                    len = 0;
                    // What compression has freed is filled too, so that packs stay large.
                    if let Some(full) = new.take_if(|new| has_most_moves || new.is_full(capacity)) {
                        let can_grow = !has_most_moves && full.data.stored_len() >= capacity / 2;
                        let ending = self.finish_move(full, can_grow, attempt, done)?;
                        if ending != Ending::Done || attempt.terms.fill == Fill::OnePack {
                            return Ok(ending);
                        }
                    }
                }
            }
            done.sources += 1;
        }
        let mut last = new.unwrap_or_else(|| NewPack::new(self, packs, len * attempt.spread()));
        if !self.add_runs(&rewrite, attempt, taken, &mut last)? {
            return Ok(Ending::Interrupted);
        }
        self.finish_move(last, true, attempt, done)
    }

    /// Adds `runs` to a new pack. There they are in the order of their addresses, which brings
    /// together the parts of a file that was written slowly. False if it was interrupted.
    fn add_runs(
        &self,
        rewrite: &Rewrite,
        attempt: &Attempt<'_>,
        mut runs: Vec<Run>,
        new: &mut NewPack,
    ) -> Result<bool> {
        runs.sort_by_key(|run| (run.span.segment, run.span.offset));
        let (mut planned, mut len, start) = (Vec::<Move>::new(), 0, new.data.plain_len());
        let (packs, frame_bytes) = (attempt.packs, FrameStyle::of(&self.pool).frame_bytes);
        for stretch in runs.chunk_by(|run, next| next.place.follows(&run.place)) {
            let first = stretch[0].place;
            let gap = (first.offset + frame_bytes - (start + len) % frame_bytes) % frame_bytes;
            // No padding is longer than its data, so the room for twice the data is enough.
            if attempt.keeps_borders
                && gap <= stretch.iter().map(|run| run.span.len).sum()
                && packs.iter().any(|pack| pack.key == first.pack && is_compressed(pack))
            {
                len += gap;
            }
            for run in stretch {
                planned.push((*run, len));
                len += run.span.len;
            }
        }
        planned.sort_by_key(|(run, _)| (run.place.pack, run.place.offset));
        let mut goes_on = true;
        new.data.extend(|data| {
            let mut moves = Vec::new();
            for pack in packs {
                let first = planned.partition_point(|(run, _)| run.place.pack < pack.key);
                let own =
                    &planned[first..planned.partition_point(|(run, _)| run.place.pack <= pack.key)];
                if !own.is_empty() && !(attempt.terms.goes_on)() {
                    goes_on = false;
                    return Ok(0);
                }
                let transfer = |(run, to): &Move| Transfer { from: run.place.range(), to: *to };
                match self.copy_plain(
                    rewrite,
                    pack,
                    &Vec::from_iter(own.iter().map(transfer)),
                    data,
                ) {
                    Ok(()) => moves.extend_from_slice(own),
                    Err(_) => moves.extend(self.read_around_damage(rewrite, pack, own, data)),
                }
            }
            // Closes the gaps of what could not be read, or with the borders kept, blanks all gaps.
            moves.sort_by_key(|(_, to)| *to);
            let mut len = 0;
            for (run, to) in moves {
                if attempt.keeps_borders {
                    data[len..to].fill(0);
                    len = to;
                } else if to != len {
                    data.copy_within(to..to + run.span.len, len);
                }
                new.moves.push((run, start + len));
                len += run.span.len;
            }
            Ok(len)
        })?;
        new.data.compress(self.level_after(packs));
        Ok(goes_on)
    }

    /// Whether `len` stored bytes are too many for `moves`. Those are due the share of each old
    /// pack's room that they have of its live bytes.
    fn wins_nothing(&self, attempt: &Attempt<'_>, moves: &[Move], len: usize) -> Result<bool> {
        let Some(live) = &attempt.live else { return Ok(false) };
        let mut moved = BTreeMap::from_iter(attempt.packs.iter().map(|pack| (pack.key, (pack, 0))));
        for (run, _) in moves {
            if let Some((pack, bytes)) = moved.get_mut(&run.place.pack) {
                *bytes += self.view().stored_share(pack, &run.place.range())?;
            }
        }
        let due = |(pack, bytes): (&Pack, u64)| match live[&pack.key] {
            all if bytes >= all => pack.padded_len() as u64,
            all => pack.padded_len() as u64 * bytes / all,
        };
        // Packs that are merged become fewer, but one alone has to become smaller.
        let padded = len.next_multiple_of(self.pack_unit());
        let is_same = matches!(attempt.packs, [only] if padded >= only.padded_len());
        Ok(is_same || len as u64 > moved.into_values().map(due).sum())
    }

    /// Seals a new pack, and points the address map at it.
    fn finish_move(
        &self,
        new: NewPack,
        can_grow: bool,
        attempt: &Attempt<'_>,
        done: &mut Evacuated,
    ) -> Result<Ending> {
        if new.moves.is_empty() {
            return Ok(Ending::Done);
        }
        let data = new.data.finish(self.level_after(attempt.packs));
        done.bytes_read += data.data.len() as u64;
        // How well the live part of a pack compresses was a guess until now.
        if self.wins_nothing(attempt, &new.moves, data.data.len())? {
            return Ok(Ending::NoGain);
        }
        if attempt.packs.iter().any(|pack| pack.framing.is_some())
            && data.data.len() as u64 > self.room_to_clean()
        {
            return Err(Error::Full);
        }
        let pack = self.add_whole_pack(&data, attempt.packs)?;
        // Merged with others, it would only come out the same again.
        if !can_grow {
            self.delist([pack.key])?;
        }
        done.bytes_moved += pack.len as u64;
        done.packs += 1;
        done.padded += pack.padded_len() as u64;
        let copy = |run: &Run, offset| Place { pack: pack.key, offset, len: run.span.len };
        new.moves.chunks(AT_ONCE).try_for_each(|moves| {
            self.change_for_upkeep(|txn| {
                moves.iter().try_for_each(|(run, offset)| txn.relocate(run, copy(run, *offset)))
            })
        })?;
        Ok(Ending::Done)
    }

    /// A run may hold many files, of which only some are lost. So one that cannot be read is halved,
    /// the largest pieces first, for as long as failures are few. Returns the parts that were read.
    fn read_around_damage(
        &self,
        rewrite: &Rewrite,
        pack: &Pack,
        moves: &[Move],
        data: &mut [u8],
    ) -> Vec<Move> {
        let (mut queue, mut read, mut failed_reads) =
            (VecDeque::from(moves.to_vec()), Vec::new(), 0);
        while let Some((run, to)) = queue.pop_front() {
            let Range { start, end } = run.place.range();
            let Ok(stored) = self.view().stored_range(pack, start..end) else { continue };
            let is_at_hand = self.packs.cost(pack, &[stored]).is_some();
            if is_at_hand && failed_reads == MOST_FAILED_READS {
                continue;
            } else if is_at_hand && run.span.len <= rewrite.stride() {
                match self.copy_unproved(rewrite, pack, start..end, &mut data[to..]) {
                    Ok(()) => {
                        read.push((run, to));
                        continue;
                    }
                    Err(_) => failed_reads += 1,
                }
            }
            // A shard that is gone takes whole cells with it, and finding those costs no read.
            let unit = match pack.framing {
                Some(framing) => framing.frame_bytes,
                None if is_at_hand => BLOCK,
                None => pack.cell_bytes,
            };
            let (first, last) = (start / unit, (end - 1) / unit);
            if first < last {
                let half = (first + last).div_ceil(2) * unit - start;
                queue.extend([
                    (run.part(0, half), to),
                    (run.part(half, run.span.len - half), to + half),
                ]);
            }
        }
        read
    }

    /// Makes a pack of `data`, with all its shards durable, to which nothing refers yet. If one of its
    /// `sources` survives the loss of any domain and it would not, there is no room for it.
    pub(super) fn add_whole_pack(&self, data: &Finished, sources: &[Pack]) -> Result<Pack> {
        let (rooms, widths) = (self.pool.rooms(&self.held()), self.pool.widths());
        if sources.iter().any(|pack| pack.spans_domains(&rooms))
            && Placement::would_crowd(widths, rooms, data.data.len())
        {
            return Err(Error::Full);
        }
        let key = {
            let _writer = self.meta.writer();
            self.buffer.write().take_key()
        };
        let pack =
            Pack { framing: data.framing, ..self.packs.seal_whole(key, &data.data, &self.held())? };
        let record = |txn: &mut Txn| {
            self.list_if_undersized(txn, &pack);
            txn.record_sealed(&pack, data)
        };
        self.change_for_upkeep(record).inspect_err(|_| self.note_strays())?;
        Ok(pack)
    }
}
