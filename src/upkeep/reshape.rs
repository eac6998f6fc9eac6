//! Carries out a reshape: records the new members and code, then brings each pack into line.

use std::sync::Arc;

use bytes::Bytes;

use super::chores::{Chores, RETRY};
use super::placement::{Targets, new_home};
use super::{Layout, Progress, Service, Task, clean};
use crate::code::Params;
use crate::disk::{Buffer, DiskId};
use crate::error::{Error, Result};
use crate::fs::{Depth, Tending};
use crate::pack::{LARGEST_PACK, Pack, PackKey, ShardIndex, cell_bytes_for, slice};
use crate::pool::{Member, Room, Roster, Seat, data_capacity};
use crate::time::Instant;

/// The records that one step looks through.
const SCAN: usize = 256;

#[derive(Default)]
pub(super) struct Reshape {
    pass: Option<Pass>,
    /// When a pass last could do nothing, and the disks that were writable then.
    stuck: Option<(Instant, Vec<DiskId>)>,
}

struct Pass {
    cursor: PackKey,
    /// Packs from here on were placed after the pass began.
    end: PackKey,
    progress: Progress,
    has_moved: bool,
}

impl Reshape {
    pub(super) fn progress(&self) -> Option<Progress> {
        self.pass.as_ref().map(|pass| pass.progress)
    }
}

impl Service {
    /// Records what `layout` asks for. From then on upkeep sees it through, after a crash too.
    pub(crate) fn begin_reshape(&self, layout: &Layout) -> Result<()> {
        // Before anything is taken on, so that a refusal changes nothing.
        if self.plan_reshape(layout)?.nothing_to_do {
            return Ok(());
        }
        let _changing = {
            self.set_layout(layout);
            self.watch(true);
            self.bays.change()
        };
        let difference = self.difference(layout)?;
        self.plan(&difference)?;
        // One disk at a time, each caught up before the next, so that there is always a quorum.
        for (path, _) in &difference.add {
            let Some(bay) = self.bays.all().into_iter().find(|bay| bay.path == *path) else {
                continue;
            };
            self.check_quorum_for(|roster| roster.seats.push(Seat::new(DiskId(0))))?;
            self.enrol(&bay, |roster, seat| {
                roster.seats.push(seat);
                roster.reshaping = true;
            })?;
            self.catch_up_mirrors()?;
        }
        let edit = |roster: &mut Roster| {
            (roster.code, roster.reshaping) = (difference.code, true);
            roster.seats.iter_mut().for_each(|seat| {
                seat.leaving = difference.remove.iter().any(|gone| gone.id == seat.id)
            });
        };
        self.check_quorum_for(edit)?;
        self.record_roster(edit)
    }

    fn record_roster(&self, edit: impl FnOnce(&mut Roster)) -> Result<()> {
        self.fs.meta.commit().edit_roster(edit);
        self.fs.commit(Depth::Checkpoint)?;
        // A commit with no rows to store succeeds without a quorum.
        self.fs.meta.check_quorum()
    }

    fn catch_up_mirrors(&self) -> Result<()> {
        while self.fs.meta.commit().copy_step(true)? {}
        self.fs.commit(Depth::Checkpoint)
    }

    /// Refuses a change after which the mirrors in sync would be too few to commit.
    fn check_quorum_for(&self, edit: impl FnOnce(&mut Roster)) -> Result<()> {
        self.catch_up_mirrors()?;
        let mut roster = self.fs.pool.roster();
        let former_majority = roster.seats.len() / 2 + 1;
        edit(&mut roster);
        let working =
            self.fs.meta.in_sync().into_iter().filter(|&id| roster.seat(id).is_some()).count();
        let needed = roster.quorum().max(former_majority);
        if working < needed {
            return Err(Error::Unavailable(format!(
                "the reshaped pool needs {needed} working disks and would have {working}; run `cascadefs rebuild` first"
            )));
        }
        Ok(())
    }

    /// Brings one pack into line. False if no reshape is under way, or it can get no further.
    pub(super) fn reshape_step(&self, chores: &mut Chores, tending: &Tending<'_>) -> Result<bool> {
        let writable: Vec<DiskId> =
            self.rooms().iter().filter(|room| room.member.is_some()).map(|room| room.id).collect();
        let is_stuck = chores
            .reshape
            .stuck
            .as_ref()
            .is_some_and(|(at, then)| self.now() - *at < RETRY && *then == writable);
        if !self.fs.pool.with_roster(|roster| roster.reshaping) || is_stuck {
            return Ok(false);
        }
        let mut pass = match chores.reshape.pass.take() {
            Some(pass) => pass,
            None => self.begin_reshape_pass()?,
        };
        let mut packs = self.fs.meta.view().packs(pass.cursor, SCAN)?;
        packs.retain(|pack| pack.key < pass.end);
        if packs.is_empty() {
            if !pass.has_moved && !self.end_reshape(chores)? {
                chores.reshape.stuck = Some((self.now(), writable));
            }
            return Ok(true);
        }
        for pack in packs {
            pass.cursor = PackKey(pack.key.0 + 1);
            pass.progress.done_bytes =
                (pass.progress.done_bytes + pack.len as u64).min(pass.progress.total_bytes);
            let moved = match pack.code == self.fs.pool.code() {
                true => self.move_shards(chores, tending, &pack),
                false => self.recode(chores, tending, &pack),
            };
            match moved {
                Ok(false) => continue,
                Ok(true) => pass.has_moved = true,
                Err(error) => chores.note_problem(error.to_string()),
            }
            break;
        }
        chores.reshape.pass = Some(pass);
        Ok(true)
    }

    fn begin_reshape_pass(&self) -> Result<Pass> {
        // A pack that was being sealed when the reshape began may be in the old shape.
        self.fs.commit(Depth::Quick)?;
        let mut progress = Progress { task: Task::Reshape, done_bytes: 0, total_bytes: 0 };
        self.fs.meta.view().each_pack(|pack, _| {
            progress.total_bytes += pack.len as u64;
            Ok(())
        })?;
        Ok(Pass { cursor: PackKey(0), end: self.fs.next_pack_key(), progress, has_moved: false })
    }

    /// Takes the emptied disks off the roster. False if something is still in the old shape.
    fn end_reshape(&self, chores: &mut Chores) -> Result<bool> {
        let _changing = self.bays.change();
        let (pool, view) = (&self.fs.pool, self.fs.meta.view());
        let (mut leaving, holders): (Vec<_>, _) = (
            pool.roster().seats.into_iter().filter(|seat| seat.leaving).collect(),
            view.holders()?,
        );
        if view.codes()?.iter().any(|&code| code != pool.code())
            || leaving.iter().any(|seat| holders.iter().any(|(id, _)| *id == seat.id))
        {
            return Ok(false);
        }
        drop(view);
        // One at a time, the dead first, so that those that stay are a majority of those before.
        let in_sync = self.fs.meta.in_sync();
        leaving.sort_by_key(|seat| in_sync.contains(&seat.id));
        for gone in leaving.iter().map(|seat| Some(seat.id)).chain([None]) {
            let edit = |roster: &mut Roster| {
                roster.seats.retain(|seat| Some(seat.id) != gone);
                roster.reshaping = gone.is_some();
            };
            if let Err(error) = self.check_quorum_for(edit) {
                chores.note_problem(error.to_string());
                return Ok(false);
            }
            self.record_roster(edit)?;
        }
        let listed = self.bays.layout().disks;
        for bay in self.bays.all().iter().filter(|bay| !listed.contains(&bay.path)) {
            let found = bay.found();
            if found.member().is_none_or(|member| pool.roster().seat(member.id()).is_none()) {
                found.member().into_iter().for_each(|member| pool.detach(member));
                self.bays.forget(bay);
            }
        }
        log::info!("reshape done");
        Ok(true)
    }

    /// Copies shards off the disks that are leaving, or else one to where it adds capacity.
    fn move_shards(&self, chores: &mut Chores, tending: &Tending<'_>, pack: &Pack) -> Result<bool> {
        let (mut rooms, mut targets) = (self.rooms(), Targets::new());
        for (index, shard) in pack.indexed() {
            if rooms.iter().any(|room| room.id == shard.disk && room.leaving) {
                let Some(member) = new_home(pack, &mut rooms, &targets) else {
                    // Cleaning may drop this very pack, so the next pass comes back to it.
                    return self.make_room(
                        tending,
                        "no working disk has room for the shards of one that is leaving",
                    );
                };
                targets.push((index, member));
            }
        }
        if targets.is_empty() {
            targets.extend(better_place(pack, &rooms, pack.code));
        }
        self.copy_shards(chores, tending, pack, &targets)
    }

    fn copy_shards(
        &self,
        chores: &mut Chores,
        tending: &Tending<'_>,
        pack: &Pack,
        targets: &Targets,
    ) -> Result<bool> {
        if targets.is_empty() {
            return Ok(false);
        }
        let mended = self.fs.packs.mend(pack, targets)?;
        chores.tally.moved += mended.bytes_read;
        let moved = !mended.written.is_empty();
        self.install(chores, tending, pack, mended).map(|()| moved)
    }

    fn make_room(&self, tending: &Tending<'_>, otherwise: &str) -> Result<bool> {
        let cleaned = self.fs.pool.is_complete() && clean::reclaim(&self.fs, tending)?;
        if cleaned { Ok(true) } else { Err(Error::Unavailable(otherwise.into())) }
    }

    /// Seals a pack's data again in the pool's code. Its key stays, and so its extents do.
    fn recode(&self, chores: &mut Chores, tending: &Tending<'_>, old: &Pack) -> Result<bool> {
        let (code, held) = (self.fs.pool.code(), self.fs.held());
        let cell_bytes = cell_bytes_for(code, old.len);
        let takers = self.fs.pool.takers(code, &held);
        if takers.iter().any(|room| room.member.is_none())
            || cell_bytes * code.data_cells() > LARGEST_PACK
        {
            return Err(Error::Unavailable(format!(
                "the new code needs {} working disks",
                code.n()
            )));
        }
        if takers
            .iter()
            .take(code.n())
            .any(|room| room.spare() < (cell_bytes * code.alpha()) as u64)
        {
            // Moving a shard of the old code to a new disk may be what makes room.
            let targets = better_place(old, &self.rooms(), code).into_iter().collect();
            return Ok(self.copy_shards(chores, tending, old, &targets)?
                || self
                    .make_room(tending, "the disks have no room for a pack in the new code")?);
        }
        let pieces = self.fs.packs.read_whole(old)?;
        chores.tally.moved += old.len as u64;
        self.reseal(tending, old, pieces).map(|()| true)
    }

    /// Puts a new sealing of a pack's data, all of whose shards are durable, in the place of `old`.
    pub(super) fn reseal(
        &self,
        tending: &Tending<'_>,
        old: &Pack,
        pieces: Vec<Bytes>,
    ) -> Result<()> {
        if !self.fs.can_move_data() {
            return Err(Error::Unavailable(format!(
                "{} cannot be rewritten while a disk is away or behind",
                old.key
            )));
        }
        let (mut data, mut at) = (Buffer::new(old.len), 0);
        for piece in slice(&pieces, 0..old.len) {
            data[at..][..piece.len()].copy_from_slice(&piece);
            at += piece.len();
        }
        drop(pieces);
        let new = self.fs.packs.seal_whole(old.key, &data.freeze(), &self.fs.held())?;
        self.fs.record(|txn| txn.put_pack(&new))?;
        self.fs.retire(tending, self.fs.packs.files_of(old))
    }
}

/// A move of one of a pack's shards, from its fullest disk to the emptiest other, if that leaves more
/// room for packs in `code`.
fn better_place(pack: &Pack, rooms: &[Room], code: Params) -> Option<(ShardIndex, Arc<Member>)> {
    let mut rooms: Vec<Room> = rooms.iter().filter(|room| !room.leaving).cloned().collect();
    // Counting the reserve as room makes each move off a full disk count, even the first.
    let capacity =
        |rooms: &[Room]| data_capacity(rooms.iter().map(|room| room.free).collect(), code);
    let before = capacity(&rooms);
    let target = new_home(pack, &mut rooms, &Targets::new())?;
    let donors = rooms.iter_mut().filter(|room| room.member.is_some() && pack.is_on(room.id));
    let donor = donors.min_by_key(|room| room.free)?;
    donor.free = donor.free.saturating_add(pack.shard_bytes() as u64);
    let (index, _) = pack.indexed().find(|(_, shard)| shard.disk == donor.id)?;
    // Disks on one device have the same room wherever the shard lies.
    let is_apart =
        donor.member.as_ref().is_some_and(|member| member.site.device != target.site.device);
    let least_gain = (pack.shard_bytes() / code.n()) as u64 / 4;
    (is_apart && capacity(&rooms) > before.saturating_add(least_gain)).then_some((index, target))
}
