//! Chooses the next step of upkeep, and paces the steps.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::inventory::{self, Inventory};
use super::job::{Context, RETRY, Shared};
use super::mirrors::{self, MirrorHealer};
use super::pacing::{Foreground, Work};
use super::pipeline::Pipeline;
use super::repair::{Repair, Urgency, save_repairs};
use super::reshape::Reshape;
use super::sample::{self, Coverage, Effort};
use super::scrub::Scrub;
use super::{AuditOutcome, Membership, Notice, Pause, Policy, Progress, Report, ScrubRecord};
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::pool::LoadMeter;
use crate::store::{Cleaner, Consolidator, StoreAdmin};
use crate::time::Instant;

/// Which long jobs to do, besides restoring redundancy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Rebuild,
    Scrub,
    Reshape,
    Everything,
}

impl Scope {
    pub(crate) fn includes(self, job: Scope) -> bool {
        self == job || self == Scope::Everything
    }
}

/// Its locks are taken before any of the store's, except that a reshape ends by taking the
/// membership.
pub(crate) struct Upkeep {
    store: StoreAdmin,
    policy: Mutex<Policy>,
    pause: Mutex<Pause>,
    scheduler: Mutex<Scheduler>,
    shared: Shared,
    pipeline: Pipeline,
}

/// None of this needs to survive a restart.
struct Scheduler {
    jobs: Jobs,
    report: Report,
    foreground: Foreground,
    load: LoadMeter,
    /// The bytes that were read outside the steps, and have yet to be paid for.
    charged: u64,
    /// What the last step did.
    work: Work,
    /// No step begins before this.
    rest_until: Option<Instant>,
    /// The progress of a long copy of the metadata, which comes before the other jobs.
    copy_progress: Option<Progress>,
}

struct Jobs {
    healer: MirrorHealer,
    inventory: Inventory,
    repair: Repair,
    reshape: Reshape,
    scrub: Scrub,
    cleaner: Cleaner,
    consolidator: Consolidator,
    /// Which of the long jobs went first in the last step.
    turn: usize,
    /// Whether the last step repaired packs that could not wait for the work on the mirrors.
    is_repair_urgent: bool,
    /// Whether the last step built the index or listed shards, so that repair has the next turn.
    has_just_learnt: bool,
    /// When the building of the index last met rows that it could not read.
    index_stuck: Option<Instant>,
}

/// The start of a step. Whatever its caller does from then on is paced as a part of it.
pub(crate) struct Began {
    at: Instant,
    activity: u64,
}

impl Upkeep {
    /// `created` is the date of the pool, which stands in for that of its last scrub until it has
    /// one.
    pub(crate) fn new(store: StoreAdmin, created: i64) -> Upkeep {
        let (healer, inventory, repair, reshape, cleaner, consolidator, turn) = Default::default();
        let scrub = Scrub::new(&store, created);
        let jobs = Jobs {
            healer,
            inventory,
            repair,
            reshape,
            scrub,
            cleaner,
            consolidator,
            turn,
            is_repair_urgent: false,
            has_just_learnt: false,
            index_stuck: None,
        };
        let scheduler = Scheduler {
            jobs,
            report: Report::default(),
            foreground: Foreground::default(),
            load: LoadMeter::default(),
            charged: 0,
            work: Work::default(),
            rest_until: None,
            copy_progress: None,
        };
        let is_damaged = !matches!(ScrubRecord::MetadataDamaged.read(&store), Ok(0));
        let shared = Shared {
            membership: Membership::new(store.clone()),
            progress: Mutex::default(),
            unlisted: Mutex::default(),
            coverage: Mutex::default(),
            metadata_damaged: is_damaged.into(),
            unsaved_repairs: false.into(),
        };
        let pipeline = Pipeline::new(store.clone());
        Upkeep {
            pause: Mutex::new(Pause::load(&store)),
            store,
            policy: Mutex::default(),
            scheduler: Mutex::new(scheduler),
            shared,
            pipeline,
        }
    }

    pub(crate) fn policy(&self) -> Policy {
        self.policy.lock().clone()
    }

    pub(crate) fn set_policy(&self, policy: Policy) {
        *self.policy.lock() = policy;
    }

    pub(crate) fn pause(&self) -> Pause {
        *self.pause.lock()
    }

    /// It holds from the next step on, and is durable with the next commit.
    pub(crate) fn set_pause(&self, pause: Pause) -> Result<()> {
        pause.save(&self.store).map(|()| *self.pause.lock() = pause)
    }

    pub(crate) fn begin_step(&self) -> Began {
        Began { at: self.store.now(), activity: self.store.activity() }
    }

    /// Does one short step, the most urgent first. False if there is none to do.
    pub(crate) fn step(&self, mut began: Began, scope: Scope) -> Result<bool> {
        let spent = self.store.now() - began.at;
        let mut scheduler = self.scheduler.lock();
        if !self.store.is_writing() {
            return Ok(false);
        }
        // The wait for another thread's step is no work of this one.
        began.at = self.store.now();
        let (before, charged) =
            (scheduler.report.tally.read(), std::mem::take(&mut scheduler.charged));
        let worked = self.most_urgent(&mut scheduler, scope);
        let (now, read) =
            (self.store.now(), (scheduler.report.tally.read() - before + charged) as f64);
        let (is_active, load) =
            (self.store.activity() != began.activity, scheduler.load.read(self.store.pool()));
        scheduler.foreground = Foreground { is_active, load };
        let yielded = scheduler.foreground.rest_after(scheduler.work, now - began.at + spent);
        let owed = self
            .policy()
            .max_rate
            .map_or(Duration::ZERO, |rate| Duration::from_secs_f64(read / rate.max(1) as f64));
        let paid_until = scheduler.rest_until.map_or(began.at, |until| until.max(began.at)) + owed;
        scheduler.rest_until = Some(paid_until.max(now + yielded));
        let Jobs { repair, reshape, scrub, .. } = &scheduler.jobs;
        let progress = repair.progress().or(reshape.progress()).or(scrub.progress());
        *self.shared.progress.lock() = scheduler.copy_progress.or(progress);
        MutexGuard::unlock_fair(scheduler);
        worked
    }

    /// Counts what its caller has read for a job of its own against the limit on the rate.
    pub(crate) fn charge(&self, bytes: u64) {
        self.scheduler.lock().charged += bytes;
    }

    fn most_urgent(&self, scheduler: &mut Scheduler, scope: Scope) -> Result<bool> {
        let (Scheduler { jobs, report, foreground, work, copy_progress, .. }, store) =
            (scheduler, &self.store);
        // Until repair knows better, the metadata and the listings count as one loss from the end.
        *work = Work::Restoring { margin: 1 };
        let is_copy_small = std::mem::take(&mut jobs.is_repair_urgent) || foreground.is_active;
        let copied = mirrors::catch_up(store, report, is_copy_small)?;
        *copy_progress = copied.then(|| mirrors::progress(store)).flatten();
        // Repair needs a quorum. And while the metadata is on one disk only, no shard is safer than
        // that disk.
        if copied && (store.check_quorum().is_err() || store.in_sync().len() < 2) {
            return Ok(true);
        }
        store.check_quorum()?;
        let (lock, shared, pipeline) = (&store.lock_maintenance(), &self.shared, &self.pipeline);
        let (foreground, is_rate_limited) = (*foreground, self.policy().max_rate.is_some());
        let context = &mut Context {
            store,
            lock,
            shared,
            pipeline,
            report,
            foreground,
            is_rate_limited,
            work,
        };
        // These are quick, and must not wait for a rebuild that takes hours.
        let tidied = inventory::mark_suspects(context)? | store.drop_empty_packs(lock)?;
        // Repair learns from these what to do, and takes turns with them, going by what it knows.
        let had_turn = std::mem::take(&mut jobs.has_just_learnt) && !jobs.inventory.is_at_newest();
        if !had_turn && jobs.learn(context)? {
            return Ok(true);
        }
        let pause = self.pause();
        if copied || jobs.healer.step(context)? {
            jobs.is_repair_urgent =
                pause < Pause::Repair && jobs.repair.step(context, Urgency::NoMargin)?;
            return Ok(true);
        }
        let repaired = match pause {
            Pause::Repair => save_repairs(context).map(|()| false)?,
            _ => jobs.repair.step(context, Urgency::Any)?,
        };
        if repaired || (had_turn && jobs.learn(context)?) {
            return Ok(true);
        }
        *context.work = Work::CanWait;
        let filled = scope == Scope::Everything && store.fill_cache();
        let worked = jobs.inventory.step(context)?
            || (pause == Pause::Nothing && jobs.long_step(context, scope)?)
            || filled;
        Ok(worked || (tidied && (scope == Scope::Everything || !foreground.is_active)))
    }

    /// How long to wait before the next step.
    pub(crate) fn rest(&self) -> Duration {
        self.scheduler.lock().rest_until.map_or(Duration::ZERO, |until| until - self.store.now())
    }

    /// Runs `work` after the step under way has ended, and before another begins.
    pub(crate) fn between_steps<T>(&self, work: impl FnOnce() -> T) -> T {
        let _scheduler = self.scheduler.lock();
        work()
    }

    /// Has the next steps look at everything afresh, as a command expects.
    pub(crate) fn restart(&self) {
        let Scheduler { jobs, report, .. } = &mut *self.scheduler.lock();
        report.problems.clear();
        (jobs.repair, jobs.reshape, jobs.index_stuck) = Default::default();
        jobs.healer.retry_now();
        self.shared.list_all_shards(&self.store);
        *self.shared.coverage.lock() = Coverage::Whole;
    }

    pub(crate) fn report(&self) -> Report {
        self.scheduler.lock().report.clone()
    }

    pub(crate) fn take_notices(&self) -> Vec<Notice> {
        std::mem::take(&mut self.scheduler.lock().report.notices)
    }

    pub(crate) fn progress(&self) -> Option<Progress> {
        *self.shared.progress.lock()
    }

    pub(crate) fn membership(&self) -> &Membership {
        &self.shared.membership
    }

    /// Has the shards on `disks` listed against the pack table.
    pub(crate) fn list_shards_on(&self, disks: impl IntoIterator<Item = DiskId>) {
        self.shared.unlisted.lock().extend(disks);
    }

    /// Looks for absent shards, for a pool on which no step runs. Writes nothing. A quick look is
    /// taken only if a listing is due.
    pub(crate) fn look_for_absent_shards(&self, effort: Effort) -> Result<()> {
        let is_due = !std::mem::take(&mut *self.shared.unlisted.lock()).is_empty();
        if is_due || effort == Effort::Full {
            let coverage = sample::look_for_absent_shards(&self.store, effort)?;
            *self.shared.coverage.lock() = coverage;
        }
        Ok(())
    }

    /// What the last such look left out.
    pub(crate) fn coverage(&self) -> Coverage {
        *self.shared.coverage.lock()
    }

    /// Whether the pool has its full redundancy, as far as is recorded.
    pub(crate) fn is_whole(&self) -> Result<bool> {
        self.shared.is_whole(&self.store)
    }

    /// Whether every mirror is in sync and knows of every repair. Ask after looking at the shards.
    pub(crate) fn records_are_whole(&self) -> bool {
        self.shared.records_are_whole(&self.store)
    }

    /// Whether a page of metadata has been met that no disk has right.
    pub(crate) fn is_metadata_damaged(&self) -> bool {
        self.shared.metadata_damaged.load(SeqCst)
    }

    /// Begins a scrub, unless one is under way.
    pub(crate) fn begin_scrub(&self) -> Result<()> {
        Scrub::begin(&self.store)
    }

    /// Begins a scrub if one is due.
    pub(crate) fn schedule_scrub(&self) -> Result<()> {
        let Some(every) = self.policy().scrub_every else { return Ok(()) };
        self.scheduler.lock().jobs.scrub.begin_if_due(&self.store, &self.shared, every)
    }

    /// Whether a scrub has checked the disks, and ends once the caller has audited the rows.
    pub(crate) fn awaits_audit(&self) -> bool {
        self.scheduler.lock().jobs.scrub.awaits_audit()
    }

    pub(crate) fn finish_audit(&self, outcome: AuditOutcome) {
        self.scheduler.lock().jobs.scrub.finish_audit(outcome);
    }
}

impl Jobs {
    /// Takes a step of the work that tells repair which packs need it. False if there is none.
    fn learn(&mut self, context: &mut Context<'_>) -> Result<bool> {
        self.has_just_learnt = self.build_index(context)? | self.inventory.urgent_step(context)?;
        Ok(self.has_just_learnt)
    }

    /// Takes a step of building the index of packs. False if it is built, or cannot be for now.
    fn build_index(&mut self, context: &mut Context<'_>) -> Result<bool> {
        let store = context.store;
        if self.index_stuck.is_some_and(|at| store.now() - at < RETRY) {
            return Ok(false);
        }
        match store.build_index(context.lock) {
            // The packs that are indexed can be repaired all the same.
            Err(error @ (Error::Corrupt(_) | Error::Unreadable(_))) => {
                context.report.note_problem(format!("cannot index the packs: {error}"));
                self.index_stuck = Some(store.now());
                Ok(false)
            }
            Ok(true) => {
                self.repair.look_again();
                Ok(true)
            }
            outcome => outcome,
        }
    }

    /// Takes a step of reshape, cleaning or scrub. They go in turns, so that one that never runs
    /// out of work, or keeps failing, holds up neither of the others.
    fn long_step(&mut self, context: &mut Context<'_>, scope: Scope) -> Result<bool> {
        for _ in 0..3 {
            self.turn = (self.turn + 1) % 3;
            let worked = match self.turn {
                0 => scope.includes(Scope::Scrub) && self.scrub.step(context)?,
                1 => scope.includes(Scope::Reshape) && self.reshape.step(context)?,
                _ if scope != Scope::Everything => false,
                _ => {
                    let read = match self.cleaner.step(context.store, context.lock)? {
                        None => self.consolidator.step(context.store, context.lock)?,
                        read => read,
                    };
                    context.report.tally.moved += read.unwrap_or(0);
                    read.is_some()
                }
            };
            if worked {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
