//! The state of the mirrors, the beginning of an epoch, and commits to the log.
//!
//! A log entry costs one write and one sync on each disk, but it counts only if every mirror that
//! the superblock lists as in sync has it. If one misses it, a [checkpoint](super::checkpoint)
//! follows and strikes that mirror off, so a disk that returns can never pass for current.
//!
//! Each writable open first promises a new epoch, higher than any seen, on a quorum. Otherwise a
//! superblock that reached one disk before a crash could outrank commits acknowledged after it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use super::Majority;
use super::catch_up::CatchUp;
use super::checkpoint::CheckpointState;
use super::fence::Fence;
use super::journal::Journal;
use super::log_entry::LogEntry;
use super::map::PageMap;
use super::mirror::{self, MirrorHeader, PROMISE_AT, Promise, SUPERBLOCK_AT, blocks_of, log_bytes};
use super::page_codec::ZERO_BLOCK;
use super::pages::Pages;
use super::slot_table::SlotTable;
use super::slots::Slots;
use super::superblock::{CheckpointId, Epoch, Position, QuorumOverride, Superblock, is_quorum};
use super::sweep::Sweep;
use super::view::Changed;
use crate::disk::{BLOCK, DiskId};
use crate::error::{Error, Result};
use crate::pool::{Batch, Cause, Deadline, Member, Roster};

/// Only an open that fails leaves a promise above the superblock, and each raises it by one.
const MOST_FAILED_OPENS: u64 = 1 << 20;

pub(super) struct Mirror {
    pub member: Arc<Member>,
    pub header: MirrorHeader,
    pub catch_up: CatchUp,
}

/// Who must have a commit before it is acknowledged.
#[derive(Clone, Default)]
pub(super) struct QuorumRule {
    /// The members before a change that no checkpoint has confirmed.
    pub former: Vec<DiskId>,
    /// Under a quorum override, the disks that take part in it. A commit that reaches all of them,
    /// and at least k, needs no majority.
    pub overridden: Option<Vec<DiskId>>,
}

impl QuorumRule {
    pub(super) fn is_met(&self, roster: &Roster, disks: &[DiskId]) -> bool {
        let all_overridden =
            self.overridden.as_ref().is_some_and(|all| all.iter().all(|id| disks.contains(id)));
        is_quorum(roster, &self.former, disks) || (all_overridden && disks.len() >= roster.code.k())
    }
}

/// The state of the mirrors, held by whoever is writing to them.
pub(super) struct Committer {
    pub pages: Arc<Pages>,
    /// The last checkpoint, and the blocks of log after it.
    pub superblock: Superblock,
    pub log_blocks: u32,
    /// The last point known to have reached a quorum.
    pub acknowledged: Position,
    pub stored: CheckpointState,
    /// The rows of cuts whose shards may not be durable yet. They go with the next commit.
    pub unwritten: Changed,
    /// The rows of the commits since the last checkpoint. Those of one that failed are among them,
    /// since its shards were durable, and the next checkpoint saves them.
    pub logged: Changed,
    /// Counts the cuts that have added to `logged`.
    pub cuts: u64,
    pub checks: Vec<Weak<Mutex<Sweep>>>,
    /// Mirrors that are known or likely to have bad pages. If one returns, it is sent everything.
    pub distrusted: BTreeSet<DiskId>,
    pub mirrors: BTreeMap<DiskId, Mirror>,
    pub rule: QuorumRule,
    /// The epoch that we last promised.
    pub epoch: Epoch,
    /// The last checkpoint id tried in our own epoch, and the free slots. Absent outside an epoch.
    pub writing: Option<(CheckpointId, Slots)>,
    /// Other checkpoints that disks held when the pool was opened.
    pub rivals: Vec<Superblock>,
    /// Whether every mirror that the superblock lists has every change since the checkpoint in its
    /// log. If not, the next commit must be a checkpoint.
    pub log_is_whole: bool,
    /// How many slots outside the database stay in use until the pool is next opened, for readers
    /// of a database that has been replaced or for an older writer's unfinished checkpoint.
    pub pinned_slots: u64,
}

impl Committer {
    /// The mirrors that still work, those being copied to included.
    pub(super) fn working(&mut self) -> Vec<Arc<Member>> {
        let roster = self.pages.pool.roster();
        self.mirrors
            .retain(|id, mirror| mirror.member.fault().is_none() && roster.record(*id).is_some());
        self.mirrors.values().map(|mirror| mirror.member.clone()).collect()
    }

    /// The mirrors that still work, and have every page.
    pub(super) fn caught_up(&mut self) -> Vec<Arc<Member>> {
        let mut members = self.working();
        members.retain(|member| self.mirrors[&member.id()].catch_up.is_caught_up());
        members
    }

    /// Runs `job` on `members` and returns those on which it succeeded. The others are faulted, so
    /// they get no later superblock: their old one marks them as stale.
    pub(super) fn on_each<J>(
        &self,
        members: &[Arc<Member>],
        job: impl Fn(&Mirror) -> J,
    ) -> Vec<Arc<Member>>
    where
        J: FnOnce(&Member) -> io::Result<()> + Send + 'static,
    {
        if self.pages.check_not_halted().is_err() {
            return Vec::new();
        }
        let mut batch = Batch::new();
        for member in members {
            let mirror = &self.mirrors[&member.id()];
            let (fence, job) = (Fence::new(self.epoch, &mirror.header), job(mirror));
            batch.write(member, move |member| {
                fence.check(member).and_then(|()| job(member)).and_then(|()| fence.check(member))
            });
        }
        let enough = self.superblock.roster.quorum().min(members.len().saturating_sub(1));
        let mut done = Vec::new();
        for (member, outcome) in members.iter().zip(batch.wait(Deadline::UntilHungIf(enough))) {
            match outcome {
                Ok(()) => done.push(member.clone()),
                Err(error) if Cause::of(&error) == Cause::Rival => self.give_way(member),
                Err(error) => self.pages.pool.write_failed(member, &error),
            }
        }
        done.retain(|_| self.pages.superseded.get().is_none());
        done
    }

    pub(super) fn require(&self, roster: &Roster, members: &[Arc<Member>]) -> Result<()> {
        self.pages.check_not_halted()?;
        if self.rule.is_met(roster, &ids(members)) {
            Ok(())
        } else {
            Err(no_quorum(&self.pages, roster, members.len()))
        }
    }

    /// Makes a new epoch durable on the mirrors. Its first checkpoint must follow.
    pub(super) fn begin_epoch(&mut self, majority: Majority) -> Result<Epoch> {
        self.pages.check_not_halted()?;
        let (pool, roster) = (self.pages.pool.clone(), self.pages.pool.roster());
        let (members, overrides) = (self.working(), majority == Majority::Overridden);
        let seen = self.mirrors.values().map(|mirror| mirror.header.promise);
        let ours = self
            .writing
            .as_ref()
            .map_or(self.superblock.checkpoint_id, |(checkpoint_id, _)| *checkpoint_id)
            .epoch;
        // Promises are not authenticated, and one forged promise must not use up the epochs for good.
        let epoch = seen
            .filter(|promise| promise.count() <= ours.count() + MOST_FAILED_OPENS)
            .fold(ours.max(self.epoch), Epoch::max)
            .next(pool.env.host.random())
            .ok_or_else(|| Error::malformed("epoch"))?;
        if members.len() < roster.code.k()
            || !(overrides || self.rule.is_met(&roster, &ids(&members)))
        {
            return Err(no_quorum(&self.pages, &roster, members.len()));
        }
        // Durable before any superblock carries the epoch. Whoever opens the pool next then picks a
        // higher one, even if the superblocks reached a single disk, and so outranks them.
        self.epoch = epoch;
        let promised = self.on_each(&members, |mirror| {
            let at = PROMISE_AT[mirror.header.spare_promise];
            move |member: &Member| write_durably(member, at, blocks_of(&Promise(epoch)))
        });
        self.mirrors.values_mut().for_each(|mirror| mirror.header.spare_promise ^= 1);
        let contested = if self.writing.is_none() { self.check_history_stands()? } else { 0 };
        let present = ids(&promised);
        if overrides && !is_quorum(&roster, &self.rule.former, &present) {
            let mut away = [roster.voters(), self.rule.former.clone()].concat();
            away.retain(|id| !present.contains(id));
            let could_go_on = is_quorum(&roster, &[], &away)
                || (!self.rule.former.is_empty()
                    && crate::pool::is_majority(&self.rule.former, &away));
            let fork = could_go_on.then_some((self.superblock.checkpoint_id, self.log_blocks));
            self.superblock.add_quorum_override(QuorumOverride { epoch, fork });
            self.rule.overridden = Some(present);
        }
        self.require(&roster, &promised)?;
        self.erase_unknown_superblocks(promised);
        let slots = match self.writing.take() {
            Some((_, slots)) => slots,
            None => self.find_free_slots(contested)?,
        };
        self.writing = Some((CheckpointId { epoch, serial: 0 }, slots));
        self.superblock.end_epoch(self.log_blocks);
        if self.superblock.features != self.superblock.due_features() {
            if self.superblock.checkpoint_id != CheckpointId::default() {
                log::info!("upgrading the pool's format; earlier releases cannot open it any more");
            }
            self.superblock.features = self.superblock.due_features();
        }
        self.log_is_whole = false;
        Ok(epoch)
    }

    /// A copy of the superblock that could not be read may be the newest, and be readable next
    /// time. The slots that it names are unknown and cannot be protected, so it is erased before
    /// any slot is written.
    fn erase_unknown_superblocks(&mut self, mut members: Vec<Arc<Member>>) {
        members.retain(|member| {
            let mirror = self.mirrors.get_mut(&member.id());
            mirror.is_some_and(|mirror| std::mem::take(&mut mirror.header.spare_is_unknown))
        });
        for member in members {
            self.on_each(&[member], |mirror| {
                let at = SUPERBLOCK_AT[mirror.header.spare_superblock];
                move |member: &Member| write_durably(member, at, ZERO_BLOCK)
            });
        }
    }

    /// Works out which slots are free. An older writer may still be writing to those up to
    /// `contested`, so they are not used until the pool is next opened.
    fn find_free_slots(&mut self, contested: u32) -> Result<Slots> {
        let (pages, stored) = (&self.pages, &mut self.stored);
        let root = self.superblock.journal_roots.slot_table;
        stored.slot_table = SlotTable::load(pages, root, &stored.map, &|| true)?;
        let mut slots = Slots::new(stored.slot_table.bits.clone());
        stored.other_pages().for_each(|page| _ = slots.keep(page.slot));
        self.pinned_slots += slots.keep_up_to(contested);
        // The newest superblock may be on one disk only. Until ours is durable, losing that disk
        // must leave the checkpoint before it whole, so the slots of rivals are kept too. One whose
        // map cannot be read was overwritten long ago.
        for rival in std::mem::take(&mut self.rivals) {
            let _ = slots_of(pages, &rival, |slot| slots.keep_in_doubt(slot));
        }
        Ok(slots)
    }

    /// Whether the superblock still tells the truth about the members and the mirrors in sync.
    pub(super) fn superblock_is_current(&mut self) -> bool {
        ids(&self.caught_up()) == self.superblock.in_sync
            && self.superblock.former.is_empty()
            && self.pages.pool.roster() == self.superblock.roster
    }

    /// Whether the superblock has the members, code and reshape that the operator last asked for.
    pub(super) fn superblock_has_our_shape(&self) -> bool {
        let shape = |roster: &Roster| {
            let records: Vec<_> =
                roster.records.iter().map(|record| (record.id, record.leaving)).collect();
            (roster.code, roster.rules, roster.reshaping, records)
        };
        self.pages.pool.with_roster(shape) == shape(&self.superblock.roster)
    }

    /// Appends `rows` to the log. False if a checkpoint is needed instead.
    pub(super) fn log(&mut self, rows: &Changed) -> bool {
        let room = log_bytes(&self.pages.pool).saturating_sub(self.log_blocks as usize * BLOCK);
        let sizes =
            rows.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Bytes::len));
        if sizes.sum::<usize>() > room || !self.superblock_is_current() {
            return false;
        }
        let entry = LogEntry {
            pool: self.superblock.pool,
            at: (self.superblock.checkpoint_id, self.log_blocks),
            rows: rows.iter().map(|(key, it)| (Bytes::copy_from_slice(key), it.clone())).collect(),
        }
        .encode(self.pages.pool.cipher.as_deref());
        if entry.len() > room {
            return false;
        }
        let (members, at) = (self.caught_up(), mirror::log_at(self.log_blocks));
        self.log_blocks += (entry.len() / BLOCK) as u32;
        let done = self.on_each(&members, |_| {
            let entry = entry.clone();
            move |member: &Member| write_durably(member, at, entry)
        });
        // If a mirror missed the entry, a checkpoint must strike it off before the commit is
        // acknowledged. Compare with the superblock's list and not with `members`, since another
        // thread may have faulted a mirror before those were listed.
        let is_everywhere = ids(&done) == self.superblock.in_sync;
        if is_everywhere {
            self.acknowledged = (self.superblock.checkpoint_id, self.log_blocks);
        }
        is_everywhere
    }

    /// Fails at once if the mirrors in sync are too few.
    pub(super) fn check_quorum(&mut self) -> Result<()> {
        let members = self.caught_up();
        self.require(&self.pages.pool.roster(), &members)
    }
}

/// Calls `visit` with every slot that `superblock` uses.
fn slots_of(pages: &Pages, superblock: &Superblock, mut visit: impl FnMut(u32)) -> Result<()> {
    let map = PageMap::load(pages, superblock.root, &|| false)?;
    let journal = Journal::load(pages, &superblock.journal_roots.journal, &|| false)?;
    let table = SlotTable::load(pages, superblock.journal_roots.slot_table, &map, &|| false)?;
    journal.pages().chain(table.pages).for_each(|page| visit(page.slot));
    table.bits.iter().for_each(visit);
    Ok(())
}

pub(super) fn ids(members: &[Arc<Member>]) -> Vec<DiskId> {
    members.iter().map(|member| member.id()).collect()
}

pub(super) fn write_durably(member: &Member, at: u64, bytes: Bytes) -> io::Result<()> {
    member.write_mirror(at, &[bytes])?;
    member.mirror()?.sync()
}

pub(super) fn no_quorum(pages: &Pages, roster: &Roster, working: usize) -> Error {
    if let Some(why) = pages.superseded.get() {
        return Error::Unavailable(why.clone());
    }
    let (all, needed) = (roster.records.len(), roster.quorum());
    let full = pages.pool.members().iter().filter(|member| member.is_set_aside_as_full()).count();
    if working < needed && working + full >= needed {
        return Error::Full;
    }
    Error::NoQuorum(if working < needed {
        format!("only {working} of {all} disks can be written; {needed} are needed")
    } else {
        "too few of the former disks can be written to confirm a change of disks".into()
    })
}
