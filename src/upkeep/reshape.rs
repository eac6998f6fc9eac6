//! Carries out a reshape that the roster records: brings each pack into line with its disks and
//! code.

use std::sync::Arc;

use super::job::{Context, RETRY};
use super::placement::{Targets, new_home};
use super::repair::install;
use super::{Notice, Progress, Task};
use crate::code::Params;
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::pack::{LARGEST_PACK, Pack, PackKey, ShardIndex, cell_bytes_for};
use crate::pool::{Member, Room, Roster, data_capacity};
use crate::store::{CommitKind, StoreAdmin};
use crate::time::Instant;

/// The records that one step looks through.
const SCAN: usize = 256;

#[derive(Default)]
pub(super) struct Reshape {
    pass: Option<ReshapePass>,
    /// When a pass last could do nothing, and the disks that were writable then.
    stuck: Option<(Instant, Vec<DiskId>)>,
}

struct ReshapePass {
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

    /// Brings one pack into line. False if no reshape is under way, or it can get no further.
    pub(super) fn step(&mut self, context: &mut Context<'_>) -> Result<bool> {
        let store = context.store;
        let writable: Vec<DiskId> =
            store.rooms().iter().filter(|room| room.member.is_some()).map(|room| room.id).collect();
        let is_stuck = self
            .stuck
            .as_ref()
            .is_some_and(|(at, then)| store.now() - *at < RETRY && *then == writable);
        if !store.pool().with_roster(|roster| roster.reshaping) || is_stuck {
            return Ok(false);
        }
        let mut pass = match self.pass.take() {
            Some(pass) => pass,
            None => begin_pass(store)?,
        };
        let mut packs = store.view().packs(pass.cursor, SCAN)?;
        packs.retain(|pack| pack.key < pass.end);
        if packs.is_empty() {
            if !pass.has_moved && !end(context)? {
                self.stuck = Some((store.now(), writable));
            }
            return Ok(true);
        }
        for pack in packs {
            pass.cursor = PackKey(pack.key.0 + 1);
            pass.progress.done_bytes =
                (pass.progress.done_bytes + pack.len as u64).min(pass.progress.total_bytes);
            let moved = match pack.code == store.pool().code() {
                true => move_shards(context, &pack),
                false => recode(context, &pack),
            };
            match moved {
                Ok(false) => continue,
                Ok(true) => pass.has_moved = true,
                Err(error) => context.report.note_problem(error.to_string()),
            }
            break;
        }
        self.pass = Some(pass);
        Ok(true)
    }
}

fn begin_pass(store: &StoreAdmin) -> Result<ReshapePass> {
    // A pack that was being sealed when the reshape began may be in the old shape.
    store.commit(CommitKind::Quick)?;
    let mut progress = Progress { task: Task::Reshape, done_bytes: 0, total_bytes: 0 };
    store.view().each_pack(|pack, _| {
        progress.total_bytes += pack.len as u64;
        Ok(())
    })?;
    Ok(ReshapePass { cursor: PackKey(0), end: store.next_pack_key(), progress, has_moved: false })
}

/// Takes the emptied disks off the roster. False if something is still in the old shape.
fn end(context: &mut Context<'_>) -> Result<bool> {
    let (store, membership) = (context.store, &context.shared.membership);
    let _changing = membership.lock();
    let (pool, view) = (store.pool(), store.view());
    let (mut leaving, holders): (Vec<_>, _) = (
        pool.roster().records.into_iter().filter(|record| record.leaving).collect(),
        view.holders()?,
    );
    if view.codes()?.iter().any(|&code| code != pool.code())
        || leaving.iter().any(|record| holders.iter().any(|(id, _)| *id == record.id))
    {
        return Ok(false);
    }
    drop(view);
    // One at a time, the dead first, so that those that stay are a majority of those before.
    let in_sync = store.in_sync();
    leaving.sort_by_key(|record| in_sync.contains(&record.id));
    for gone in leaving.iter().map(|record| Some(record.id)).chain([None]) {
        let edit = |roster: &mut Roster| {
            roster.records.retain(|record| Some(record.id) != gone);
            roster.reshaping = gone.is_some();
        };
        if let Err(error) = membership.check_quorum_for(edit) {
            context.report.note_problem(error.to_string());
            return Ok(false);
        }
        membership.record(edit)?;
    }
    context.report.notices.push(Notice::ReshapeEnded);
    log::info!("reshape done");
    Ok(true)
}

/// Copies shards off the disks that are leaving, or else one to where it adds capacity.
fn move_shards(context: &mut Context<'_>, pack: &Pack) -> Result<bool> {
    let store = context.store;
    let (mut rooms, mut targets) = (store.rooms(), Targets::new());
    for (index, shard) in pack.indexed() {
        if rooms.iter().any(|room| room.id == shard.disk && room.leaving) {
            let Some(member) = new_home(pack, &mut rooms, &targets) else {
                // Cleaning may drop this very pack, so the next pass comes back to it.
                return make_room(
                    context,
                    "no working disk has room for the shards of one that is leaving",
                );
            };
            targets.push((index, member));
        }
    }
    if targets.is_empty() {
        targets.extend(better_place(pack, &rooms, pack.code));
    }
    copy_shards(context, pack, &targets)
}

fn copy_shards(context: &mut Context<'_>, pack: &Pack, targets: &Targets) -> Result<bool> {
    let store = context.store;
    if targets.is_empty() {
        return Ok(false);
    }
    let regenerated = store.packs().regenerate(pack, targets)?;
    context.report.tally.moved += regenerated.bytes_read;
    let moved = !regenerated.written.is_empty();
    install(context, pack, regenerated).map(|()| moved)
}

fn make_room(Context { store, lock, .. }: &Context<'_>, otherwise: &str) -> Result<bool> {
    let cleaned = store.pool().is_complete() && store.reclaim(lock)?;
    if cleaned { Ok(true) } else { Err(Error::Unavailable(otherwise.into())) }
}

/// Seals a pack's data again in the pool's code.
fn recode(context: &mut Context<'_>, old: &Pack) -> Result<bool> {
    let store = context.store;
    let (code, held) = (store.pool().code(), store.assigned_bytes());
    let cell_bytes = cell_bytes_for(code, old.len);
    let takers = store.pool().takers(code, &held);
    if takers.iter().any(|room| room.member.is_none())
        || cell_bytes * code.data_cells() > LARGEST_PACK
    {
        return Err(Error::Unavailable(format!("the new code needs {} working disks", code.n())));
    }
    if takers.iter().take(code.n()).any(|room| room.spare() < (cell_bytes * code.alpha()) as u64) {
        // Moving a shard of the old code to a new disk may be what makes room.
        let targets = better_place(old, &store.rooms(), code).into_iter().collect();
        return Ok(copy_shards(context, old, &targets)?
            || make_room(context, "the disks have no room for a pack in the new code")?);
    }
    let permit = store.packs().reserve_for_rewrite(std::slice::from_ref(old), old.len);
    let pieces = store.packs().read_whole(old, &permit)?;
    context.report.tally.moved += old.len as u64;
    store.reseal(context.lock, old, pieces).map(|()| true)
}

/// A move of one of a pack's shards, from its fullest disk to the emptiest other, if that leaves
/// more room for packs in `code`.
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
    let is_apart = donor
        .member
        .as_ref()
        .is_some_and(|member| member.location.device != target.location.device);
    let least_gain = (pack.shard_bytes() / code.n()) as u64 / 4;
    (is_apart && capacity(&rooms) > before.saturating_add(least_gain)).then_some((index, target))
}
