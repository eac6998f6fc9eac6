//! Regenerates missing and damaged shards, those of the weakest packs first.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;

use super::job::{Context, RETRY};
use super::placement::{Targets, margin, room_of, targets};
use super::{Notice, Progress, Task};
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::pack::{Pack, PackKey, Regenerated, Shard, ShardState};
use crate::pool::Room;
use crate::store::{CommitKind, Segment, StoreAdmin, Total};
use crate::time::Instant;
use crate::worker_pool::WorkerPool;

/// Packs repaired side by side, so that reading, computing and writing overlap.
const AT_ONCE: usize = 6;
/// Packs in one step, unless programs are at work. The disks fall idle at the end of each.
const PER_STEP: usize = 24;
/// The records that one step looks through.
const SCAN: usize = 256;

/// What repair depends on: for each disk, the shards that need it, whether it has room, and whether
/// it can be written.
type Signature = Vec<(DiskId, u64, bool)>;

#[derive(Default)]
pub(super) struct Repair {
    pass: Option<RepairPass>,
    workers: Option<WorkerPool>,
    /// The lost packs of format 1 whose adoption has been asked for.
    adoptions: BTreeSet<PackKey>,
    /// The state in which the last pass could do nothing.
    stuck: Option<(Signature, Instant)>,
}

/// One sweep of the pack table for each margin of safety, the lowest first.
struct RepairPass {
    margins: BTreeSet<isize>,
    cursor: PackKey,
    progress: Progress,
    signature: Signature,
    /// Whether the next pass can do more, even if this one does nothing.
    has_asked_for_adoption: bool,
}

impl Repair {
    pub(super) fn progress(&self) -> Option<Progress> {
        self.pass.as_ref().map(|pass| pass.progress)
    }

    fn begin_pass(&self, store: &StoreAdmin) -> Result<Option<RepairPass>> {
        let signature = signature(store)?;
        let is_stuck = self
            .stuck
            .as_ref()
            .is_some_and(|(old, at)| *old == signature && store.now() - *at < RETRY);
        if signature.is_empty() || is_stuck {
            return Ok(None);
        }
        let (rooms, mut margins, mut total_bytes) = (store.rooms(), BTreeSet::new(), 0);
        store.view().each_pack(|pack, live| {
            let (targets, no_room) = targets(&pack, &mut rooms.clone());
            if live > 0 && (no_room || !targets.is_empty()) {
                margins.insert(margin(&pack, &rooms));
                total_bytes += (targets.len() * pack.shard_bytes()) as u64;
            }
            Ok(())
        })?;
        let progress = Progress { task: Task::Rebuild, done_bytes: 0, total_bytes };
        Ok(Some(RepairPass {
            margins,
            cursor: PackKey(0),
            progress,
            signature,
            has_asked_for_adoption: false,
        }))
    }

    /// Repairs a few packs. False if there is nothing that can be repaired.
    pub(super) fn step(&mut self, context: &mut Context<'_>) -> Result<bool> {
        let store = context.store;
        let pass = match self.pass.take() {
            None => save_repairs(context).and_then(|()| self.begin_pass(store))?,
            pass => pass,
        };
        let Some(mut pass) = pass else { return Ok(false) };
        let Some(&level) = pass.margins.first() else {
            save_repairs(context)?;
            if pass.progress.done_bytes > 0 {
                log::info!("regenerated {} bytes of shards", pass.progress.done_bytes);
            }
            self.stuck = (pass.progress.done_bytes == 0 && !pass.has_asked_for_adoption)
                .then(|| (pass.signature, store.now()));
            return Ok(true);
        };
        let (view, mut rooms, mut jobs) = (store.view(), store.rooms(), Vec::new());
        let packs = view.packs(pass.cursor, SCAN)?;
        if packs.is_empty() {
            pass.margins.pop_first();
            pass.cursor = PackKey(0);
        }
        let most = if context.is_throttled { 1 } else { PER_STEP };
        for pack in packs {
            pass.cursor = PackKey(pack.key.0 + 1);
            if margin(&pack, &rooms) > level || view.live_bytes(pack.key)? == 0 {
                continue;
            }
            let (targets, no_room) = targets(&pack, &mut rooms);
            if no_room {
                context
                    .report
                    .note_problem("a disk has no room for the shards that it should hold".into());
            }
            jobs.extend((!targets.is_empty()).then_some((pack, targets)));
            if jobs.len() == most {
                break;
            }
        }
        drop(view);
        for ((pack, _), outcome) in jobs.iter().zip(self.regenerate_all(store, &jobs)) {
            match outcome {
                Ok(regenerated) => {
                    let (count, size) =
                        (regenerated.written.len() as u64, pack.shard_bytes() as u64);
                    context.report.tally.repair_read += regenerated.bytes_read;
                    context.report.tally.repair_written += count * size;
                    context.report.tally.reed_solomon_read +=
                        (pack.padded_len() as u64).min(count * size * pack.code.k() as u64);
                    context.report.tally.shards_rebuilt += count;
                    pass.progress.done_bytes += count * size;
                    context.shared.unsaved_repairs.fetch_or(count > 0, SeqCst);
                    install(context, pack, regenerated)?;
                }
                Err(error) => {
                    context.report.note_problem(error.to_string());
                    if store.view().has_unadopted(pack.key)? && self.adoptions.insert(pack.key) {
                        context.report.notices.push(Notice::NeedsAdoption(Segment(pack.key.0)));
                        pass.has_asked_for_adoption = true;
                        continue;
                    }
                    // The other packs must not wait for this one.
                    if let Err(error) = give_up(context, pack) {
                        context.report.note_problem(error.to_string());
                    }
                }
            }
        }
        pass.progress.total_bytes = pass.progress.total_bytes.max(pass.progress.done_bytes);
        self.pass = Some(pass);
        Ok(true)
    }

    fn regenerate_all(
        &mut self,
        store: &StoreAdmin,
        jobs: &[(Pack, Targets)],
    ) -> Vec<Result<Regenerated>> {
        let env = &store.pool().env;
        let regenerate = |(pack, targets): (Pack, Targets)| {
            let store = store.clone();
            move || store.packs().regenerate(&pack, &targets)
        };
        let begin = || WorkerPool::on(&env.clock, "repair", AT_ONCE.min(env.tuning.disk_threads));
        let outcomes =
            self.workers.get_or_insert_with(begin).run_all(jobs.iter().cloned().map(regenerate));
        let panicked = || Err(Error::Unavailable("the repair of a pack panicked".into()));
        outcomes.into_iter().map(|outcome| outcome.unwrap_or_else(panicked)).collect()
    }
}

/// Empty if no shard needs repair.
fn signature(store: &StoreAdmin) -> Result<Signature> {
    let (view, rooms) = (store.view(), store.rooms());
    let mut signature = Signature::new();
    for (disk, held) in view.holders()? {
        let lacking = view.total(Total::Lacking(disk))?;
        let need = match room_of(&rooms, disk) {
            Some(room) if room.member.is_some() => lacking,
            // Each new pack adds to these while the disk is away, and must not start a pass.
            Some(room) if !room.leaving => lacking.min(1),
            _ => held,
        };
        signature.extend((need > 0).then_some((disk, need, false)));
    }
    if !signature.is_empty() {
        let level = |room: &Room| room.available().min(1) + room.spare().min(1);
        let state = |room: &Room| (room.id, level(room), room.member.is_some());
        signature.extend(rooms.iter().map(state));
    }
    Ok(signature)
}

/// The pool counts as whole again only once that would survive a crash.
fn save_repairs(context: &Context<'_>) -> Result<()> {
    if context.shared.unsaved_repairs.load(SeqCst) {
        context.store.commit(CommitKind::Quick)?;
        context.shared.unsaved_repairs.store(false, SeqCst);
    }
    Ok(())
}

/// Names the shards that were written, and retires the files that they stand in for.
pub(super) fn install(
    context: &mut Context<'_>,
    pack: &Pack,
    regenerated: Regenerated,
) -> Result<()> {
    let store = context.store;
    regenerated.problems.into_iter().for_each(|problem| context.report.note_problem(problem));
    let (mut updated, mut old_files) = (pack.clone(), Vec::new());
    for (index, member) in regenerated.written {
        let shard = &mut updated.shards[index.get()];
        if shard.disk != member.id()
            && store.pool().disk(shard.disk).is_some_and(|old| old.is_writable())
        {
            old_files.push(store.packs().file_of(pack, index));
        }
        (shard.disk, shard.state) = (member.id(), ShardState::Whole);
        store.packs().clear_suspect(pack.key, index);
    }
    store.update_pack(context.lock, &updated)?;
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
        && store.view().live_bytes(pack.key)? <= store.usage()?.ready
    {
        context.report.tally.moved +=
            store.evacuate(context.lock, std::slice::from_ref(pack))?.bytes_read;
    }
    Ok(())
}
