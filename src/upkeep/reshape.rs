//! Carries out a reshape that the roster records: brings each pack into line with its disks and
//! code.
//!
//! A step plans the work on as many packs as the disks have room for at once, does it in the
//! pipeline, and names all the new shards with one commit, after which the old ones go. On a pool
//! that is nearly full, that is one pack at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::job::{Context, RETRY};
use super::pipeline::Pace;
use super::placement::{Targets, new_home, room_of};
use super::repair::install;
use super::{Notice, Progress, Task};
use crate::code::Params;
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::pack::{LARGEST_PACK, Pack, PackKey, Regenerated, ShardIndex, cell_bytes_for};
use crate::pool::{Member, Room, Roster, data_capacity};
use crate::store::{CommitKind, StoreAdmin, Total};
use crate::time::Instant;

/// The records that one step looks through.
const SCAN: usize = 256;
/// The most packs in one step, unless programs are at work.
const PER_STEP: usize = 64;

/// What a pack needs.
#[derive(Clone)]
enum Work {
    /// Copies of some of its shards on other disks.
    Move(Targets),
    /// A new sealing in the pool's code, with so many shards of this size.
    Recode { shards: usize, shard_bytes: usize },
}

enum Done {
    Moved(Regenerated),
    Recoded(Pack),
}

/// Why a pack cannot be brought into line now.
enum Obstacle {
    NoRoom(&'static str),
    Other(Error),
}

/// Chooses the work of one step.
struct Planner<'a> {
    store: &'a StoreAdmin,
    code: Params,
    /// The disks as they are, and as they will be once the moves planned so far are committed.
    before: Vec<Room>,
    after: Vec<Room>,
    /// The disks that a new sealing would go to.
    takers: Vec<Room>,
    /// The bytes that those moves write to each disk.
    moved: BTreeMap<DiskId, u64>,
    /// The most bytes that the new sealings planned so far write to any disk.
    recoded: u64,
}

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

    /// Brings some packs into line. False if no reshape is under way, or it can get no further.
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
        let most = if context.is_throttled() { 1 } else { PER_STEP };
        let (mut planner, mut jobs, mut passed) = (Planner::new(store), Vec::new(), 0);
        for pack in &packs {
            match planner.plan(pack) {
                Ok(None) => {}
                Ok(Some(work)) if planner.fits(pack, &work) || jobs.is_empty() => {
                    jobs.push((pack.clone(), work));
                }
                Err(obstacle) if jobs.is_empty() => {
                    // Cleaning may drop this very pack, so the next pass comes back to it.
                    pass.note(overcome(context, obstacle), context);
                    passed += 1;
                    break;
                }
                // The next step has the room that this one gives back.
                _ => break,
            }
            passed += 1;
            if jobs.len() == most {
                break;
            }
        }
        let outcomes = context.pipeline.run(&jobs, Pace::GiveWay, bytes_held, perform);
        let undone = jobs.get(outcomes.len()).map_or(pass.end, |(pack, _)| pack.key);
        for pack in packs[..passed].iter().take_while(|pack| pack.key < undone) {
            pass.cursor = PackKey(pack.key.0 + 1);
            let done = pass.progress.done_bytes.saturating_add(pack.padded_len() as u64);
            pass.progress.done_bytes = done.min(pass.progress.total_bytes);
        }
        pass.record(context, jobs.into_iter().map(|(pack, _)| pack).zip(outcomes));
        self.pass = Some(pass);
        Ok(true)
    }
}

impl ReshapePass {
    /// Names the shards that a step has written, and deletes those that they replace.
    fn record(
        &mut self,
        context: &mut Context<'_>,
        outcomes: impl Iterator<Item = (Pack, Result<Done>)>,
    ) {
        let (mut moved, mut recoded) = (Vec::new(), Vec::new());
        for (pack, outcome) in outcomes {
            match outcome {
                Ok(Done::Moved(copied)) => {
                    context.report.tally.moved += copied.bytes_read;
                    moved.push((pack, copied));
                }
                Ok(Done::Recoded(new)) => {
                    context.report.tally.moved += pack.len as u64;
                    recoded.push((pack, new));
                }
                Err(error) => context.report.note_problem(error.to_string()),
            }
        }
        let has_moved =
            moved.iter().any(|(_, copied)| copied.written.iter().any(|(_, it)| it.is_writable()));
        self.note(install(context, moved).map(|()| has_moved), context);
        let has_recoded = !recoded.is_empty();
        self.note(
            context.store.replace_packs(context.lock, recoded).map(|()| has_recoded),
            context,
        );
    }

    fn note(&mut self, has_moved: Result<bool>, context: &mut Context<'_>) {
        match has_moved {
            Ok(has_moved) => self.has_moved |= has_moved,
            Err(error) => context.report.note_problem(error.to_string()),
        }
    }
}

fn begin_pass(store: &StoreAdmin) -> Result<ReshapePass> {
    // A pack that was being sealed when the reshape began may be in the old shape.
    store.commit(CommitKind::Quick)?;
    let total_bytes = store.view().total(Total::Packed)?;
    let progress = Progress { task: Task::Reshape, done_bytes: 0, total_bytes };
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

impl Planner<'_> {
    fn new(store: &StoreAdmin) -> Planner<'_> {
        let (code, before) = (store.pool().code(), store.rooms());
        let (after, takers) = (before.clone(), store.pool().takers(code, &store.held()));
        Planner { store, code, before, after, takers, moved: BTreeMap::new(), recoded: 0 }
    }

    fn plan(&self, pack: &Pack) -> Result<Option<Work>, Obstacle> {
        if pack.code == self.code { self.plan_move(pack) } else { self.plan_recode(pack).map(Some) }
    }

    /// Shards go off the disks that are leaving, or else one to where it adds capacity.
    fn plan_move(&self, pack: &Pack) -> Result<Option<Work>, Obstacle> {
        let (mut rooms, mut targets) = (self.after.clone(), Targets::new());
        for (index, shard) in pack.indexed() {
            if room_of(&rooms, shard.disk).is_some_and(|room| room.leaving) {
                let why = "no working disk has room for the shards of one that is leaving";
                let member = new_home(pack, &mut rooms, &targets).ok_or(Obstacle::NoRoom(why))?;
                targets.push((index, member));
            }
        }
        if targets.is_empty() {
            targets.extend(better_place(pack, &rooms, self.code));
        }
        Ok((!targets.is_empty()).then_some(Work::Move(targets)))
    }

    fn plan_recode(&self, old: &Pack) -> Result<Work, Obstacle> {
        let (code, cell_bytes) = (self.code, cell_bytes_for(self.code, old.len));
        if self.takers.iter().any(|room| room.member.is_none())
            || cell_bytes * code.data_cells() > LARGEST_PACK
        {
            let why = format!("the new code needs {} working disks", code.n());
            return Err(Obstacle::Other(Error::Unavailable(why)));
        }
        let shard_bytes = cell_bytes * code.alpha();
        if self.takers.iter().take(code.n()).any(|room| room.spare() < shard_bytes as u64) {
            // Moving a shard of the old code to a new disk may be what makes room.
            let target = better_place(old, &self.after, code);
            let why = "the disks have no room for a pack in the new code";
            return target.map(|target| Work::Move(vec![target])).ok_or(Obstacle::NoRoom(why));
        }
        self.store.check_can_reseal(old).map_err(Obstacle::Other)?;
        Ok(Work::Recode { shards: code.n(), shard_bytes })
    }

    /// Adds `work` to the step, and says whether the disks have room for all of that, given that no
    /// old shard goes before the end of it.
    fn fits(&mut self, pack: &Pack, work: &Work) -> bool {
        let size = pack.shard_bytes() as u64;
        match work {
            Work::Recode { shard_bytes, .. } => self.recoded += *shard_bytes as u64,
            Work::Move(targets) => {
                for (index, member) in targets {
                    *self.moved.entry(member.id()).or_default() += size;
                    for room in &mut self.after {
                        if room.id == member.id() {
                            room.free = room.free.saturating_sub(size);
                        } else if room.id == pack.shards[index.get()].disk {
                            room.free = room.free.saturating_add(size);
                        }
                    }
                }
            }
        }
        // Programs keep half of the room that they have, and the reserve is for one pack alone.
        let has_room = |room: &Room| {
            let is_taker = self.takers.iter().take(self.code.n()).any(|taker| taker.id == room.id);
            let moved = self.moved.get(&room.id).copied().unwrap_or(0);
            moved + self.recoded * u64::from(is_taker) <= room.available() / 2
        };
        self.before.iter().all(has_room)
    }
}

/// Tries to clear the way for the next pass, and says whether it did.
fn overcome(Context { store, lock, .. }: &Context<'_>, obstacle: Obstacle) -> Result<bool> {
    match obstacle {
        Obstacle::NoRoom(_) if store.pool().is_complete() && store.reclaim(lock)? => Ok(true),
        Obstacle::NoRoom(why) => Err(Error::Unavailable(why.into())),
        Obstacle::Other(error) => Err(error),
    }
}

fn bytes_held((pack, work): &(Pack, Work)) -> usize {
    match work {
        Work::Move(targets) => targets.len() * pack.shard_bytes(),
        Work::Recode { shards, shard_bytes } => shards * shard_bytes,
    }
}

fn perform(store: &StoreAdmin, (pack, work): &(Pack, Work)) -> Result<Done> {
    match work {
        Work::Move(targets) => store.packs().regenerate(pack, targets).map(Done::Moved),
        Work::Recode { .. } => store.recode(pack).map(Done::Recoded),
    }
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
