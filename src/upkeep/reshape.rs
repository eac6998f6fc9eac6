//! Carries out a reshape that the roster records: brings each pack into line with its disks and
//! code.
//!
//! A step plans the work on as many packs as the disks have room for at once, does it in the
//! pipeline, and names and commits all the new shards, after which the old ones go. On a pool
//! that is nearly full, that is one pack at a time.

use super::job::{Context, RETRY};
use super::pipeline::Pace;
use super::repair::install;
use super::reshape_planner::{Obstacle, Planner, Rewrite};
use super::{Notice, Progress, Task};
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::pack::{Pack, PackKey, Regenerated};
use crate::pool::Roster;
use crate::store::{CommitKind, StoreAdmin, Total};
use crate::time::Instant;

/// The records that one step looks through.
const SCAN: usize = 256;
/// The most packs in one step, unless programs are at work.
const PER_STEP: usize = 64;

enum Done {
    Moved(Regenerated),
    Recoded(Pack),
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
    /// Whether some pack could not be sealed anew. It may be in a code that the pool permits, and still
    /// be due to be widened.
    is_held_up: bool,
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
            if !pass.has_moved && (pass.is_held_up || !end(context)?) {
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
                    pass.is_held_up = true;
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
        let is_failed_recode = |(job, outcome): (&(Pack, Rewrite), &Result<Done>)| {
            matches!(job.1, Rewrite::Recode(_)) && outcome.is_err()
        };
        pass.is_held_up |= jobs.iter().zip(&outcomes).any(is_failed_recode);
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
        let replaced = context.store.replace_packs(context.lock, recoded);
        self.is_held_up |= replaced.is_err();
        self.note(replaced.map(|()| has_recoded), context);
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
    Ok(ReshapePass {
        cursor: PackKey(0),
        end: store.next_pack_key(),
        progress,
        has_moved: false,
        is_held_up: false,
    })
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
    if view.codes()?.iter().any(|&code| !pool.widths().permits(code))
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

/// Tries to clear the way for the next pass, and says whether it did.
fn overcome(Context { store, lock, .. }: &Context<'_>, obstacle: Obstacle) -> Result<bool> {
    match obstacle {
        Obstacle::NoRoom(_) if store.pool().is_complete() && store.reclaim(lock)? => Ok(true),
        Obstacle::NoRoom(why) => Err(Error::Unavailable(why.into())),
        Obstacle::Other(error) => Err(error),
    }
}

fn bytes_held((pack, work): &(Pack, Rewrite)) -> usize {
    match work {
        Rewrite::Move(targets) => targets.len() * pack.shard_bytes(),
        Rewrite::Recode(to) => to.rooms.len() * to.shard_bytes as usize,
    }
}

fn perform(store: &StoreAdmin, (pack, work): &(Pack, Rewrite)) -> Result<Done> {
    match work {
        Rewrite::Move(targets) => store.packs().regenerate(pack, targets).map(Done::Moved),
        Rewrite::Recode(placement) => store.recode(pack, placement).map(Done::Recoded),
    }
}
