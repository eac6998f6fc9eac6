//! Verifies every shard, mirror and label. Bad shards go to repair; the rest is healed on the spot.
//! It ends once its caller, who knows what the rows mean, has audited those.

use std::time::Duration;

use super::job::{Context, Shared};
use super::pipeline::Pace;
use super::schedule::{Reading, Schedule, Verdict};
use super::{Notice, Progress, Report, Task, mirrors};
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::pack::{Pack, PackKey, Parity, Verified};
use crate::pool::{Batch, Deadline};
use crate::store::{Audited, COUNTERS, CommitKind, Key, StoreAdmin, Table, Txn, encode};

/// The most packs in one step, unless programs are at work.
const PER_STEP: usize = 64;

/// What scrubs keep in the metadata, by their tags among the counters.
#[derive(Clone, Copy)]
pub(crate) enum ScrubRecord {
    /// One more than the next pack of the scrub under way, so that it goes on after a restart.
    Cursor = 9,
    /// When the last scrub ended, in seconds since 1970.
    EndedAt = 10,
    /// One, if a page of metadata is bad on every disk.
    MetadataDamaged = 11,
    /// One, if the last scrub or the one under way could not check everything.
    Incomplete = 12,
}

pub(super) struct Counters;

impl Table for Counters {
    fn tag(self) -> u8 {
        COUNTERS
    }
}

impl ScrubRecord {
    fn key(self) -> Key {
        Key::of(Counters).bytes(&[self as u8])
    }

    pub(crate) fn read(self, store: &StoreAdmin) -> Result<u64> {
        store.view().number(&self.key())
    }

    /// A zero keeps its row. Removing one can make the database read the page beside it, and a scrub
    /// must be able to record that a page is lost.
    fn put(self, txn: &mut Txn, value: u64) {
        txn.put(&self.key(), encode(&value));
    }

    pub(super) fn write(self, store: &StoreAdmin, value: u64) -> Result<()> {
        write_all(store, &[(self, value)])
    }
}

fn write_all(store: &StoreAdmin, values: &[(ScrubRecord, u64)]) -> Result<()> {
    store.change_for_upkeep(|txn| {
        values.iter().for_each(|&(record, value)| record.put(txn, value));
        Ok(())
    })
}

/// How the audit of the rows ended.
pub(crate) enum AuditOutcome {
    Done(Audited),
    /// It could not be done, for this reason, and another try may do better.
    Postponed(String),
    /// It could not be done, because of damage that another try would meet too.
    Impossible(String),
}

pub(super) struct Scrub {
    schedule: Schedule,
    /// The date of the pool's creation.
    created: i64,
    pass: Option<ScrubPass>,
}

struct ScrubPass {
    /// Packs from here on are younger than the scrub.
    end: PackKey,
    mirrors: mirrors::MirrorCheck,
    audit: Option<AuditOutcome>,
    progress: Progress,
    bad_before: u64,
}

fn stored_bytes(pack: &Pack) -> u64 {
    (pack.shard_bytes() * pack.shards.len()) as u64
}

fn read_clocks(store: &StoreAdmin) -> Reading {
    let date = match store.date().duration_since(std::time::UNIX_EPOCH) {
        Ok(after) => after.as_secs() as i64,
        Err(before) => -(before.duration().as_secs() as i64),
    };
    Reading { date, uptime: store.pool().env.clock.uptime().as_secs() as i64 }
}

/// Whether the last scrub missed something, and every disk is now at hand to repeat it.
fn is_owed(store: &StoreAdmin, shared: &Shared) -> Result<bool> {
    Ok(ScrubRecord::Incomplete.read(store)? > 0 && shared.is_whole(store)?)
}

impl Scrub {
    pub(super) fn new(store: &StoreAdmin, created: i64) -> Scrub {
        Scrub { schedule: Schedule::new(read_clocks(store)), created, pass: None }
    }

    pub(super) fn progress(&self) -> Option<Progress> {
        self.pass.as_ref().map(|pass| pass.progress)
    }

    pub(super) fn begin(store: &StoreAdmin) -> Result<()> {
        store.change_for_upkeep(|txn| {
            if txn.number(&ScrubRecord::Cursor.key())? == 0 {
                ScrubRecord::Cursor.put(txn, 1);
                ScrubRecord::Incomplete.put(txn, 0);
            }
            Ok(())
        })
    }

    pub(super) fn begin_if_due(
        &mut self,
        store: &StoreAdmin,
        shared: &Shared,
        every: Duration,
    ) -> Result<()> {
        if ScrubRecord::Cursor.read(store)? > 0 {
            return Ok(());
        }
        let is_owed = self.schedule.may_repeat(read_clocks(store)) && is_owed(store, shared)?;
        let last = self.last_date(store)?;
        match self.schedule.judge(read_clocks(store), last, every) {
            Verdict::Redate(date) => ScrubRecord::EndedAt.write(store, date.max(1) as u64),
            Verdict::Wait if !is_owed => Ok(()),
            _ => Scrub::begin(store),
        }
    }

    /// The date of the last scrub, or else of the pool's creation.
    fn last_date(&self, store: &StoreAdmin) -> Result<i64> {
        Ok(match ScrubRecord::EndedAt.read(store)? {
            0 => self.created,
            at => at as i64,
        })
    }

    pub(super) fn awaits_audit(&self) -> bool {
        self.pass.as_ref().is_some_and(|pass| pass.mirrors.is_done() && pass.audit.is_none())
    }

    pub(super) fn finish_audit(&mut self, outcome: AuditOutcome) {
        if let Some(pass) = &mut self.pass {
            pass.audit = Some(outcome);
        }
    }

    /// Verifies some packs, or a part of one mirror. False if no scrub is under way, or it awaits the
    /// audit.
    pub(super) fn step(&mut self, context: &mut Context<'_>) -> Result<bool> {
        let store = context.store;
        let cursor = ScrubRecord::Cursor.read(store)?.checked_sub(1).map(PackKey);
        let Some(cursor) = cursor.filter(|_| !self.awaits_audit()) else { return Ok(false) };
        if !store.mirrors_are_whole() {
            ScrubRecord::Incomplete.write(store, 1)?;
        }
        let mut pass = match self.pass.take() {
            Some(pass) => pass,
            None => ScrubPass::resume(store, cursor, context.report)?,
        };
        let most = if context.is_throttled() { 1 } else { PER_STEP };
        let mut packs = store.view().packs(cursor, most)?;
        packs.retain(|pack| pack.key < pass.end);
        if !packs.is_empty() {
            // A pack takes little memory. Those of this size keep the disks busy two at a time.
            let most = store.pool().memory().buffers() / 2;
            let bytes = |pack: &Pack| pack.coded_len().min(most);
            let outcomes = context
                .pipeline
                .run(&packs, Pace::GiveWay, bytes, |store, pack| store.packs().verify(pack));
            for (pack, outcome) in packs.iter().zip(outcomes) {
                act_on(context, pack, outcome?)?;
                let done = pass.progress.done_bytes.saturating_add(stored_bytes(pack));
                pass.progress.done_bytes = done.min(pass.progress.total_bytes);
                ScrubRecord::Cursor.write(store, pack.key.0.saturating_add(2))?;
            }
        } else if !pass.mirrors.is_done() {
            pass.mirrors.step(context);
            if pass.mirrors.is_done() {
                for disk in store.pool().roster().voters() {
                    check_label(context, disk);
                    check_free_log(context, disk);
                }
            }
        } else {
            return self.end(context, pass).map(|()| true);
        }
        self.pass = Some(pass);
        Ok(true)
    }

    fn end(&mut self, context: &mut Context<'_>, pass: ScrubPass) -> Result<()> {
        let store = context.store;
        pass.audit.into_iter().try_for_each(|outcome| report_audit(context, outcome))?;
        let (last, fell_short) =
            (self.last_date(store).unwrap_or(0), is_owed(store, context.shared)?);
        self.schedule.note_shortfall(fell_short);
        if fell_short {
            log::warn!("the scrub could not check everything, and will be repeated");
        }
        let now = self.schedule.note_scrub(read_clocks(store), last).max(1) as u64;
        write_all(store, &[(ScrubRecord::Cursor, 0), (ScrubRecord::EndedAt, now)])?;
        mirrors::note_damage(context, pass.mirrors.met_lost_page)?;
        store.commit(CommitKind::Checkpoint)?;
        let tally = context.report.tally;
        let bad = tally.bad_shards + tally.bad_others - pass.bad_before;
        log::info!("scrub done, with {bad} errors found");
        let damage = (bad > 0 || pass.mirrors.met_lost_page).then_some(bad);
        context.report.notices.push(Notice::ScrubEnded(damage));
        Ok(())
    }
}

impl ScrubPass {
    fn resume(store: &StoreAdmin, cursor: PackKey, report: &mut Report) -> Result<ScrubPass> {
        log::info!("scrub under way");
        report.notices.push(Notice::ScrubBegan);
        let (view, end) = (store.view(), store.next_pack_key());
        let total_bytes = view.holders()?.iter().fold(0, |sum, held| held.1.saturating_add(sum));
        // What was done before a restart is judged by the keys, as if all packs were of one size.
        let first = view.packs(PackKey(0), 1)?.first().map_or(0, |pack| pack.key.0);
        let [behind, all] = [cursor.min(end), end].map(|key| key.0.saturating_sub(first));
        let done_bytes =
            (u128::from(total_bytes) * u128::from(behind) / u128::from(all.max(1))) as u64;
        let progress = Progress { task: Task::Scrub, done_bytes, total_bytes };
        Ok(ScrubPass {
            end,
            mirrors: mirrors::MirrorCheck::new(store.pool().roster().voters()),
            audit: None,
            progress,
            bad_before: report.tally.bad_shards + report.tally.bad_others,
        })
    }
}

fn report_audit(Context { store, report, .. }: &mut Context<'_>, how: AuditOutcome) -> Result<()> {
    match how {
        AuditOutcome::Done(Audited { drifted, findings }) => {
            report.tally.bad_others += drifted + findings.len() as u64;
            if drifted > 0 && findings.is_empty() {
                log::error!("{drifted} of the pool's totals were wrong, and have been corrected");
                report.tally.healed_others += drifted;
            }
            for finding in findings {
                report.note_problem(format!("the metadata is inconsistent: {finding}"));
            }
        }
        AuditOutcome::Postponed(why) => {
            report.note_problem(format!("the metadata was not audited: {why}"));
            ScrubRecord::Incomplete.write(store, 1)?;
        }
        AuditOutcome::Impossible(why) => {
            report.note_problem(format!("the metadata cannot be audited: {why}"));
            report.tally.bad_others += 1;
        }
    }
    Ok(())
}

fn act_on(context: &mut Context<'_>, pack: &Pack, verified: Verified) -> Result<()> {
    let Context { store, lock, report, .. } = context;
    report.tally.checked += (verified.checked * pack.shard_bytes()) as u64;
    report.tally.bad_shards += verified.bad as u64;
    if verified.unanswered > 0 {
        ScrubRecord::Incomplete.write(store, 1)?;
    }
    let (healed, outcome) = match verified.parity {
        Parity::Agrees => return Ok(()),
        Parity::OneWrong(shard) => (store.reseal(lock, pack, Some(shard)), "it was written anew"),
        Parity::Inexplicable if store.pool().cipher.is_some() => {
            (store.reseal(lock, pack, None), "it was written anew")
        }
        Parity::Inexplicable => (
            store.reseal(lock, pack, None),
            "it was written anew from the data as programs have read it, which may be wrong",
        ),
        Parity::Undecided => {
            (Err(Error::Unavailable("it takes all the shards to tell which is wrong".into())), "")
        }
    };
    let found = format!(
        "the parity of {} disagrees with its data, though every checksum is right; test this \
         machine's memory",
        pack.key
    );
    report.tally.bad_others += 1;
    report.tally.healed_others += u64::from(healed.is_ok());
    match healed {
        Ok(()) => log::error!("{found}; {outcome}"),
        Err(why) => {
            report.note_problem(format!("{found}; it is not healed yet: {why}"));
            ScrubRecord::Incomplete.write(store, 1)?;
        }
    }
    Ok(())
}

fn check_free_log(Context { store, report, .. }: &mut Context<'_>, disk: DiskId) {
    // If an entry was found bad, this is a checkpoint, after which its blocks are free too.
    if store.commit(CommitKind::Quick).is_ok() {
        let checked = store.lock_mirrors().check_free_log(disk);
        report.tally.bad_others += checked.bad;
        report.tally.healed_others += checked.healed;
    }
}

fn check_label(Context { store, report, .. }: &mut Context<'_>, disk: DiskId) {
    if let Some(member) = store.pool().disk(disk).filter(|member| member.is_writable()) {
        let mut batch = Batch::new();
        batch.write(&member, |member| member.heal_label());
        match batch.wait_one(Deadline::UNTIL_HUNG) {
            Ok(0) => {}
            Ok(healed) => {
                store.pool().checksum_failed(&member, "its label");
                report.tally.bad_others += healed;
                report.tally.healed_others += healed;
            }
            Err(error) => store.pool().file_write_failed(&member, &error),
        }
    }
}
