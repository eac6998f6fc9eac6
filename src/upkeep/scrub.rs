//! Verifies every shard, mirror and label. Bad shards go to repair; the rest is healed on the spot.

use std::sync::atomic::Ordering::Relaxed;

use super::chores::{Chores, RETRY};
use super::schedule::{Reading, Verdict};
use super::{EventKind, Progress, Service, Task};
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::fs::{Counter, Depth, Fs, Ino, Tending};
use crate::pack::{Pack, PackKey, Parity};
use crate::pool::{Batch, Patience};

/// The place among the packs is in the metadata, so that a scrub goes on after a restart.
pub(super) struct Scrub {
    /// Packs from here on are younger than the scrub.
    end: PackKey,
    /// The mirrors still to check, and how far the last of them has come.
    mirrors: Vec<DiskId>,
    part: usize,
    progress: Progress,
    bad_before: u64,
    metadata_damaged: bool,
}

impl Scrub {
    pub(super) fn progress(&self) -> Progress {
        self.progress
    }
}

fn stored_bytes(pack: &Pack) -> u64 {
    (pack.shard_bytes() * pack.shards.len()) as u64
}

pub(super) fn read_clocks(fs: &Fs) -> Reading {
    Reading { date: fs.now().0, uptime: fs.pool.env.clock.uptime().as_secs() as i64 }
}

impl Service {
    /// Begins a scrub, unless one is under way.
    pub(crate) fn begin_scrub(&self) -> Result<()> {
        self.fs.record(|txn| {
            if txn.counter(Counter::ScrubCursor)? == 0 {
                txn.set_counter(Counter::ScrubCursor, 1);
                txn.set_counter(Counter::ScrubIncomplete, 0);
            }
            Ok(())
        })
    }

    /// Begins a scrub if one is due.
    pub(crate) fn schedule_scrub(&self) -> Result<()> {
        let Some(every) = self.policy.scrub_every else { return Ok(()) };
        let view = self.fs.meta.view();
        if view.counter(Counter::ScrubCursor)? > 0 {
            return Ok(());
        }
        let may_repeat = self.schedule.lock().may_repeat(read_clocks(&self.fs));
        let is_owed = may_repeat && self.is_scrub_owed()?;
        let last = self.last_scrub()?;
        let verdict = self.schedule.lock().judge(read_clocks(&self.fs), last, every);
        match verdict {
            Verdict::Redate(date) => {
                self.set_counters(&[(Counter::ScrubbedAt, date.max(1) as u64)])
            }
            Verdict::Wait if !is_owed => Ok(()),
            _ => self.begin_scrub(),
        }
    }

    fn is_scrub_owed(&self) -> Result<bool> {
        Ok(self.fs.meta.view().counter(Counter::ScrubIncomplete)? > 0 && self.is_whole()?)
    }

    /// The date of the last scrub, or else of the pool's creation.
    fn last_scrub(&self) -> Result<i64> {
        let view = self.fs.meta.view();
        Ok(match view.counter(Counter::ScrubbedAt)? {
            0 => view.inode(Ino::ROOT)?.born.0,
            at => at as i64,
        })
    }

    /// Verifies one pack, or a part of one mirror. False if no scrub is under way.
    pub(super) fn scrub_step(&self, chores: &mut Chores, tending: &Tending<'_>) -> Result<bool> {
        let Some(cursor) = self.fs.meta.view().counter(Counter::ScrubCursor)?.checked_sub(1) else {
            return Ok(false);
        };
        if !self.mirrors_are_whole() {
            self.set_counters(&[(Counter::ScrubIncomplete, 1)])?;
        }
        let mut scrub = match chores.scrub.take() {
            Some(scrub) => scrub,
            None => self.resume_scrub(PackKey(cursor), chores)?,
        };
        if let Some(pack) =
            self.fs.meta.view().packs(PackKey(cursor), 1)?.pop().filter(|pack| pack.key < scrub.end)
        {
            self.scrub_pack(chores, tending, &pack)?;
            scrub.progress.done_bytes =
                (scrub.progress.done_bytes + stored_bytes(&pack)).min(scrub.progress.total_bytes);
            self.set_counters(&[(Counter::ScrubCursor, pack.key.0.saturating_add(2))])?;
        } else if let Some(&disk) = scrub.mirrors.last() {
            let next = self.check_mirror(chores, disk, scrub.part);
            scrub.metadata_damaged |= next.is_err();
            scrub.part = next.unwrap_or_default().unwrap_or(0);
            if scrub.part == 0 {
                scrub.mirrors.pop();
                self.check_label(chores, disk);
            }
        } else {
            return self.end_scrub(chores, &scrub).map(|()| true);
        }
        chores.scrub = Some(scrub);
        Ok(true)
    }

    fn scrub_pack(&self, chores: &mut Chores, tending: &Tending<'_>, pack: &Pack) -> Result<()> {
        let verified = self.fs.packs.verify(pack)?;
        chores.tally.checked += (verified.checked * pack.shard_bytes()) as u64;
        chores.tally.bad_shards += verified.bad as u64;
        if verified.unanswered > 0 {
            self.set_counters(&[(Counter::ScrubIncomplete, 1)])?;
        }
        let (healed, outcome) = match verified.parity {
            Parity::Agrees => return Ok(()),
            Parity::OneWrong(data) => (self.reseal(tending, pack, data), "it was written anew"),
            Parity::Inexplicable(Some(data)) => (
                self.reseal(tending, pack, data),
                "it was written anew from the data as programs have read it, which may be wrong",
            ),
            Parity::Inexplicable(None) => (
                Err(Error::Unavailable("it takes all the shards to tell which is wrong".into())),
                "",
            ),
        };
        let found = format!(
            "the parity of {} disagrees with its data, though every checksum is right; test this \
             machine's memory",
            pack.key
        );
        chores.tally.bad_others += 1;
        chores.tally.healed_others += u64::from(healed.is_ok());
        match healed {
            Ok(()) => log::error!("{found}; {outcome}"),
            Err(why) => {
                chores.note_problem(format!("{found}; it is not healed yet: {why}"));
                self.set_counters(&[(Counter::ScrubIncomplete, 1)])?;
            }
        }
        Ok(())
    }

    fn resume_scrub(&self, cursor: PackKey, chores: &Chores) -> Result<Scrub> {
        log::info!("scrub under way");
        let mut progress = Progress { task: Task::Scrub, done_bytes: 0, total_bytes: 0 };
        self.fs.meta.view().each_pack(|pack, _| {
            progress.total_bytes += stored_bytes(&pack);
            progress.done_bytes += if pack.key < cursor { stored_bytes(&pack) } else { 0 };
            Ok(())
        })?;
        let mirrors = self.fs.pool.roster().voters();
        let bad_before = chores.tally.bad_shards + chores.tally.bad_others;
        Ok(Scrub {
            end: self.fs.next_pack_key(),
            mirrors,
            part: 0,
            progress,
            bad_before,
            metadata_damaged: false,
        })
    }

    fn end_scrub(&self, chores: &Chores, scrub: &Scrub) -> Result<()> {
        let (last, fell_short) = (self.last_scrub().unwrap_or(0), self.is_scrub_owed()?);
        self.schedule.lock().note_shortfall(fell_short);
        if fell_short {
            log::warn!("the scrub could not check everything, and will be repeated");
        }
        let now = self.schedule.lock().note_scrub(read_clocks(&self.fs), last).max(1) as u64;
        self.set_counters(&[(Counter::ScrubCursor, 0), (Counter::ScrubbedAt, now)])?;
        self.note_metadata(scrub.metadata_damaged)?;
        self.fs.commit(Depth::Checkpoint)?;
        let bad = chores.tally.bad_shards + chores.tally.bad_others - scrub.bad_before;
        log::info!("scrub done, with {bad} errors found");
        if bad > 0 || scrub.metadata_damaged {
            self.announce(
                EventKind::DamageFound,
                format!("a scrub found damage (shards, pages and labels affected: {bad})"),
            );
        }
        Ok(())
    }

    /// The row outlasts a restart, and the flag serves if the row's own page is the bad one.
    fn note_metadata(&self, is_damaged: bool) -> Result<()> {
        self.metadata_damaged.store(is_damaged, Relaxed);
        self.set_counters(&[(Counter::MetadataDamaged, is_damaged.into())])
    }

    fn set_counters(&self, values: &[(Counter, u64)]) -> Result<()> {
        self.fs.record(|txn| {
            values.iter().for_each(|&(counter, value)| txn.set_counter(counter, value));
            Ok(())
        })
    }

    /// Checks a part of a mirror, and returns the next.
    fn check_mirror(
        &self,
        chores: &mut Chores,
        disk: DiskId,
        part: usize,
    ) -> Result<Option<usize>> {
        let checked = self.fs.meta.commit().check_step(disk, part);
        let checked = checked.inspect_err(|error| chores.note_problem(error.to_string()))?;
        if checked.is_unanswered {
            self.set_counters(&[(Counter::ScrubIncomplete, 1)])?;
        }
        chores.tally.checked += checked.bytes;
        chores.tally.bad_others += checked.bad;
        chores.tally.healed_others += checked.healed;
        Ok(checked.next)
    }

    fn check_label(&self, chores: &mut Chores, disk: DiskId) {
        if let Some(member) = self.fs.pool.disk(disk).filter(|member| member.is_writable()) {
            let mut batch = Batch::new();
            batch.write(&member, |member| member.heal_label());
            match batch.wait_one(Patience::Quorum(0)) {
                Ok(0) => {}
                Ok(healed) => {
                    self.fs.pool.checksum_failed(&member, "its label");
                    chores.tally.bad_others += healed;
                    chores.tally.healed_others += healed;
                }
                Err(error) => self.fs.pool.file_write_failed(&member, &error),
            }
        }
    }

    /// Checks a part of a mirror that has returned a bad page. False if none has.
    pub(super) fn heal_mirror(&self, chores: &mut Chores) -> Result<bool> {
        // Each read of a page that is bad everywhere names suspects again.
        let stuck = chores.healing_stuck.as_ref();
        if stuck.is_some_and(|(at, then)| self.now() - *at < RETRY && *then == self.working()) {
            return Ok(false);
        }
        let Some((disk, part)) =
            chores.healing.take().or_else(|| Some((self.fs.meta.take_suspect()?, 0)))
        else {
            return Ok(false);
        };
        match self.check_mirror(chores, disk, part) {
            Ok(Some(next)) => chores.healing = Some((disk, next)),
            Ok(None) => self.fs.commit(Depth::Quick)?,
            Err(_) => {
                chores.healing_stuck = Some((self.now(), self.working()));
                // A disk that is away may have the page.
                if self.fs.pool.is_complete() {
                    self.note_metadata(true)?;
                }
            }
        }
        Ok(true)
    }
}
