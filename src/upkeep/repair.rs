//! Regenerates missing and damaged shards, those of the weakest packs first.
//!
//! Each step ranks the shapes in the index by their margin with the disks as they are then, and
//! takes packs from the weakest. So the order follows a failure at once, and no sound pack is looked
//! at. A pack that is repaired leaves its shape. One that cannot be stays, and a cursor for each
//! shape keeps it from being tried again in the same pass.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;

use super::job::{Context, RETRY};
use super::pacing::Work;
use super::pipeline::Pace;
use super::placement::{Targets, margin, narrower, repairable, room_of, targets};
use super::{Notice, Progress, Task};
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::pack::{Pack, PackKey, Regenerated, Shard, ShardState};
use crate::pool::{Placement, Room};
use crate::store::{CommitKind, Fill, Segment, Shape, ShapeCount, StoreAdmin, Total, View};
use crate::time::Instant;

/// Packs in one step, unless programs keep the disks busy. The disks fall idle at the end of each.
const PER_STEP: usize = 24;
/// What a drive writes in about seven seconds.
const SHARD_BYTES_PER_STEP: usize = 1 << 30;
/// The records that one step looks through.
const SCAN: usize = 256;

/// What repair depends on. A pass that could do nothing is not repeated until this changes.
#[derive(PartialEq, Eq)]
struct Signature {
    /// For each disk that has some, the shards that need repair.
    needs: Vec<(DiskId, u64)>,
    /// For each member, how much room it has: none, only its reserve, or more.
    room: Vec<u64>,
    disks: Disks,
}

/// For each member, whether it can be written, whether its mirror is in sync, and whether it has been
/// given up.
type Disks = Vec<(DiskId, [bool; 3])>;

/// A shape's margin, and then an order that has nothing to do with its disks, so that packs which are
/// repaired together have different helpers.
type Ranked = (isize, u64, Shape);

/// Which packs a step may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Urgency {
    /// Only those that cannot lose another shard.
    NoMargin,
    Any,
}

#[derive(Default)]
pub(super) struct Repair {
    pass: Option<RepairPass>,
    /// The lost packs of format 1 whose adoption has been asked for.
    adoptions: BTreeSet<PackKey>,
    /// The state in which the last pass could do nothing.
    stuck: Option<(Signature, Instant)>,
    /// Whether an index that disagreed with the totals has been discarded. That is done only once,
    /// since it may be the totals that are wrong.
    has_discarded_index: bool,
}

/// A pass lasts until every pack that needs repair has been tried.
struct RepairPass {
    cursors: BTreeMap<Shape, Cursor>,
    /// The disks with which the packs behind the cursors were tried.
    disks: Disks,
    progress: Progress,
    signature: Signature,
    /// Whether the next pass can do more, even if this one does nothing.
    has_more_for_next: bool,
    /// A pack with which the step ends, since it has to be sealed again to be whole.
    to_narrow: Option<(Pack, Placement)>,
}

/// How far the packs of one shape have been tried.
#[derive(Default)]
struct Cursor {
    next: u64,
    /// Those behind the cursor that are known to have kept their shape.
    left_behind: u64,
    /// How many packs the shape had when the cursor reached its end.
    ended_with: Option<u64>,
    /// How many it had when the cursor last went back for others.
    restarted_with: Option<u64>,
}

impl Cursor {
    /// Whether the shape, which has so many `packs`, may have one that is still to be tried. A pack
    /// can fall into a shape behind its cursor, and must not wait for a pass that takes days.
    fn has_work(&mut self, packs: u64) -> bool {
        let Some(ended_with) = self.ended_with.as_mut() else { return true };
        if std::mem::replace(ended_with, packs) < packs {
            // New packs lie ahead, and must not have all those tried again that were left behind.
            (self.ended_with, self.restarted_with) = (None, None);
        } else if packs > self.left_behind && self.restarted_with != Some(packs) {
            // If the count is wrong, this finds nothing, and is not done again.
            *self = Cursor { restarted_with: Some(packs), ..Cursor::default() };
        }
        self.ended_with.is_none()
    }
}

impl RepairPass {
    /// The weakest shapes that have packs to try, in order, with their margins.
    fn weakest(&mut self, view: &View, rooms: &[Room]) -> Result<BTreeMap<Ranked, u64>> {
        let (mut weakest, mut bytes) = (BTreeMap::new(), self.progress.done_bytes);
        let mut cursors = BTreeMap::new();
        view.each_shape(|shape, ShapeCount { packs, shard_bytes }| {
            let shards = repairable(&shape, shard_bytes / packs.max(1), rooms) as u64;
            bytes = bytes.saturating_add(shard_bytes.saturating_mul(shards));
            let mut cursor = self.cursors.remove(&shape);
            if shards > 0 && cursor.as_mut().is_none_or(|cursor| cursor.has_work(packs)) {
                weakest.insert((margin(&shape, rooms), shape.digest(), shape.clone()), packs);
                if weakest.len() > PER_STEP {
                    weakest.pop_last();
                }
            }
            cursors.extend(cursor.map(|cursor| (shape, cursor)));
        })?;
        (self.cursors, self.progress.total_bytes) = (cursors, bytes);
        Ok(weakest)
    }

    /// The packs for a step. `None` if every one of this `urgency` has been tried.
    fn choose(
        &mut self,
        context: &mut Context<'_>,
        urgency: Urgency,
    ) -> Result<Option<Vec<(Pack, Targets)>>> {
        let (view, mut rooms) = (context.store.view(), context.store.rooms());
        let disks = disks(context.store, &rooms);
        if disks != self.disks {
            // Packs that are still lost wait for the next pass. Otherwise a disk that comes and
            // goes would keep repair among them.
            self.cursors.retain(|shape, _| margin(shape, &rooms) < 0);
            self.has_more_for_next |= !self.cursors.is_empty();
            self.disks = disks;
        }
        let mut weakest = self.weakest(&view, &rooms)?;
        weakest.retain(|(margin, ..), _| urgency == Urgency::Any || *margin <= 0);
        let Some(&(least, ..)) = weakest.keys().next() else { return Ok(None) };
        *context.work = Work::Restoring { margin: least };
        let most =
            if context.foreground.is_heavy() || context.is_rate_limited { 1 } else { PER_STEP };
        let share = most.div_ceil(weakest.keys().filter(|(margin, ..)| *margin == least).count());
        let (mut jobs, mut budget, mut bytes) = (Vec::new(), SCAN, 0);
        let mut has_weaker_left = false;
        for ((margin, _, shape), packs) in weakest {
            if margin > least && has_weaker_left {
                break;
            }
            let quota = if margin == least { jobs.len() + share } else { most };
            let cursor = self.cursors.entry(shape.clone()).or_default();
            let keys = match view.packs_of_shape(&shape, PackKey(cursor.next), budget) {
                // The other shapes, and the other jobs, must not wait for these packs.
                Err(error @ (Error::Corrupt(_) | Error::Unreadable(_))) => {
                    (cursor.ended_with, cursor.left_behind) = (Some(packs), packs);
                    match error {
                        Error::Corrupt(_) => context.store.discard_index()?,
                        _ => context
                            .report
                            .note_problem(format!("cannot find packs to repair: {error}")),
                    }
                    return Ok(Some(jobs));
                }
                keys => keys?,
            };
            let mut keys = keys.into_iter();
            while let Some(key) = keys.next().filter(|_| jobs.len() < quota) {
                (cursor.next, budget) = (key.0 + 1, budget - 1);
                let is_live = view.live_bytes(key)? > 0;
                let job = view.pack(key)?.filter(|pack| is_live && Shape::of(pack) == shape);
                let widths = context.store.pool().widths();
                let placement = job.as_ref().and_then(|pack| narrower(pack, widths, &rooms));
                if let Some(placement) = placement.filter(|_| context.store.can_move_data()) {
                    self.to_narrow = job.map(|pack| (pack, placement));
                    return Ok(Some(jobs));
                }
                let job = job.map(|pack| {
                    let (targets, no_room) = targets(&pack, &mut rooms);
                    if no_room {
                        let problem = "a disk has no room for the shards that it should hold";
                        context.report.note_problem(problem.into());
                    }
                    (pack, targets)
                });
                match job.filter(|(_, targets)| !targets.is_empty()) {
                    Some(job) => {
                        bytes += job.0.shard_bytes();
                        jobs.push(job);
                    }
                    None => cursor.left_behind += 1,
                }
                if jobs.len() == most || bytes >= SHARD_BYTES_PER_STEP || budget == 0 {
                    return Ok(Some(jobs));
                }
            }
            has_weaker_left |= jobs.len() == quota;
            cursor.ended_with = (jobs.len() < quota).then_some(packs);
        }
        Ok(Some(jobs))
    }

    fn leave_behind(&mut self, pack: &Pack) {
        self.cursors.entry(Shape::of(pack)).and_modify(|cursor| cursor.left_behind += 1);
    }
}

impl Repair {
    pub(super) fn progress(&self) -> Option<Progress> {
        self.pass.as_ref().map(|pass| pass.progress).filter(|progress| progress.total_bytes > 0)
    }

    /// To be called when the index has gained packs that were there before.
    pub(super) fn look_again(&mut self) {
        self.stuck = None;
        self.pass.iter_mut().for_each(|pass| pass.has_more_for_next = true);
    }

    fn begin_pass(&mut self, store: &StoreAdmin) -> Result<Option<RepairPass>> {
        let is_stuck = |signature: &Signature| {
            let stuck = self.stuck.as_ref();
            stuck.is_some_and(|(old, at)| old == signature && store.now() - *at < RETRY)
        };
        let Some(signature) = signature(store)?.filter(|signature| !is_stuck(signature)) else {
            return Ok(None);
        };
        self.has_discarded_index = self.has_discarded_index || store.discard_index_if_in_doubt()?;
        Ok(Some(RepairPass {
            cursors: BTreeMap::new(),
            disks: signature.disks.clone(),
            progress: Progress { task: Task::Rebuild, done_bytes: 0, total_bytes: 0 },
            signature,
            has_more_for_next: false,
            to_narrow: None,
        }))
    }

    /// Repairs a few packs. False if none of this `urgency` can be repaired.
    pub(super) fn step(&mut self, context: &mut Context<'_>, urgency: Urgency) -> Result<bool> {
        let store = context.store;
        let pass = match self.pass.take() {
            None => save_repairs(context).and_then(|()| self.begin_pass(store))?,
            pass => pass,
        };
        let Some(mut pass) = pass else { return Ok(false) };
        let Some(jobs) = pass.choose(context, urgency)? else {
            save_repairs(context)?;
            if urgency == Urgency::NoMargin {
                self.pass = Some(pass);
                return Ok(false);
            }
            if pass.progress.done_bytes > 0 {
                log::info!("regenerated {} bytes of shards", pass.progress.done_bytes);
                context.report.notices.push(Notice::Repaired(pass.progress.done_bytes));
            }
            self.stuck = (pass.progress.done_bytes == 0 && !pass.has_more_for_next)
                .then(|| (pass.signature, store.now()));
            return Ok(true);
        };
        let bytes = |(pack, targets): &(Pack, Targets)| targets.len() * pack.shard_bytes();
        let outcomes =
            context.pipeline.run(&jobs, Pace::Finish, bytes, |store, (pack, targets)| {
                store.packs().regenerate(pack, targets)
            });
        let (mut done, mut failed) = (Vec::new(), Vec::new());
        for ((pack, _), outcome) in jobs.into_iter().zip(outcomes) {
            if !outcome.as_ref().is_ok_and(|regenerated| !regenerated.written.is_empty()) {
                pass.leave_behind(&pack);
            }
            match outcome {
                Ok(regenerated) => {
                    pass.progress.done_bytes += count(context, &pack, &regenerated);
                    done.push((pack, regenerated));
                }
                Err(error) => {
                    context.report.note_problem(error.to_string());
                    failed.push(pack);
                }
            }
        }
        install(context, done)?;
        if let Some((pack, placement)) = pass.to_narrow.take() {
            match store.recode(&pack, &placement) {
                Ok(new) => {
                    pass.progress.done_bytes += pack.shard_bytes() as u64;
                    context.report.tally.moved += pack.len as u64;
                    store.replace_packs(context.lock, vec![(pack, new)])?;
                }
                Err(error) => {
                    context.report.note_problem(error.to_string());
                    pass.leave_behind(&pack);
                    failed.push(pack);
                }
            }
        }
        for pack in failed {
            if store.view().has_unadopted(pack.key)? && self.adoptions.insert(pack.key) {
                context.report.notices.push(Notice::NeedsAdoption(Segment(pack.key.0)));
                pass.has_more_for_next = true;
            } else if let Err(error) = give_up(context, &pack) {
                // The other packs must not wait for this one.
                context.report.note_problem(error.to_string());
            }
        }
        pass.progress.total_bytes = pass.progress.total_bytes.max(pass.progress.done_bytes);
        self.pass = Some(pass);
        Ok(true)
    }
}

/// Adds a repair to the tally, and returns the bytes that it wrote.
fn count(context: &mut Context<'_>, pack: &Pack, regenerated: &Regenerated) -> u64 {
    let (tally, shards) = (&mut context.report.tally, regenerated.written.len() as u64);
    let written = shards * pack.shard_bytes() as u64;
    tally.repair_read += regenerated.bytes_read;
    tally.repair_written += written;
    tally.reed_solomon_read += (pack.padded_len() as u64).min(written * pack.code.k() as u64);
    tally.shards_rebuilt += shards;
    context.shared.unsaved_repairs.fetch_or(shards > 0, SeqCst);
    written
}

fn disks(store: &StoreAdmin, rooms: &[Room]) -> Disks {
    let in_sync = store.in_sync();
    let state = |room: &Room| [room.member.is_some(), in_sync.contains(&room.id), room.is_given_up];
    rooms.iter().map(|room| (room.id, state(room))).collect()
}

/// `None` if no shard needs repair.
fn signature(store: &StoreAdmin) -> Result<Option<Signature>> {
    let (view, rooms) = (store.view(), store.rooms());
    let mut needs = Vec::new();
    for (disk, held) in view.holders()? {
        let lacking = view.total(Total::Lacking(disk))?;
        let need = match room_of(&rooms, disk) {
            Some(room) if room.member.is_some() => lacking,
            // Each new pack adds to these while the disk is away, and must not start a pass.
            Some(room) if !room.leaving && !room.is_given_up => lacking.min(1),
            Some(room) if !room.leaving => held.min(1),
            _ => held,
        };
        needs.extend((need > 0).then_some((disk, need)));
    }
    if needs.is_empty() {
        return Ok(None);
    }
    let room = rooms.iter().map(|room| room.available().min(1) + room.spare().min(1)).collect();
    Ok(Some(Signature { needs, room, disks: disks(store, &rooms) }))
}

/// The pool counts as whole again only once that would survive a crash.
pub(super) fn save_repairs(context: &Context<'_>) -> Result<()> {
    if context.shared.unsaved_repairs.load(SeqCst) {
        context.store.commit(CommitKind::Quick)?;
        context.shared.unsaved_repairs.store(false, SeqCst);
    }
    Ok(())
}

/// Names the shards that were written, and retires the files that they stand in for.
pub(super) fn install(context: &mut Context<'_>, done: Vec<(Pack, Regenerated)>) -> Result<()> {
    let (store, mut packs, mut old_files) = (context.store, Vec::new(), Vec::new());
    for (mut pack, regenerated) in done {
        regenerated.problems.into_iter().for_each(|problem| context.report.note_problem(problem));
        // A copy on a disk that has failed since is no reason to delete the original.
        for (index, member) in regenerated.written.into_iter().filter(|(_, it)| it.is_writable()) {
            let old = pack.shards[index.get()].disk;
            if old != member.id() && store.pool().disk(old).is_some_and(|old| old.is_writable()) {
                old_files.push(store.packs().file_of(&pack, index));
            }
            let shard = &mut pack.shards[index.get()];
            (shard.disk, shard.state) = (member.id(), ShardState::Whole);
            store.packs().clear_suspect(pack.key, index);
        }
        packs.push(pack);
    }
    store.update_packs(context.lock, &packs)?;
    store.retire(context.lock, old_files)
}

/// Saves what still reads of a pack that cannot be repaired, so that it goes with the data that is
/// lost.
fn give_up(context: &mut Context<'_>, pack: &Pack) -> Result<()> {
    let store = context.store;
    let rooms = store.rooms();
    let may_return = |shard: &Shard| {
        room_of(&rooms, shard.disk).is_some_and(|room| room.member.is_none() && !room.leaving)
    };
    if !pack.shards.iter().any(may_return)
        && store.can_move_data()
        && store.view().stored_bytes(pack.key)? <= store.usage()?.ready
    {
        context.report.tally.moved +=
            store.evacuate(context.lock, std::slice::from_ref(pack), Fill::AllPacks)?.bytes_read;
    }
    Ok(())
}
