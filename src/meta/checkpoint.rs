//! A checkpoint: new pages in free slots, and then a superblock that names them.
//!
//! It has two rounds, each ended by a sync. The first writes the pages. The second writes the
//! superblock, which lists the mirrors that got them all. A crash before the second leaves the old
//! superblock with its pages untouched, and after it the new one with its pages durable. The commit
//! is acknowledged once a quorum has the superblock.
//!
//! Every checkpoint moves the log's rows to the journal. One that ends a merge also moves on to the
//! database's new pages. Those may be thousands, so they are staged beforehand, a few at a time,
//! with commits in between.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use rustix::io::Errno;

use super::cache_disk::Writes;
use super::commit::{Committer, Mirror, ids, write_durably};
use super::fence::Fence;
use super::journal::{Journal, JournalRow};
use super::limits::{FreeSpace, Limits};
use super::map::{Changes, Draft, NewPages, PageMap, Touched};
use super::mirror::{
    BOOKMARK_AT, Bookmark, STAMP_AT, SUPERBLOCK_AT, SUPERBLOCK_BYTES, Stamp, blocks_of,
};
use super::page_codec::{Form, PageRef};
use super::pages::{HEADROOM, write_to};
use super::slot_table::SlotTable;
use super::slots::step_len;
use super::superblock::{CheckpointId, JournalRoots, Root, Superblock};
use super::view::Overlay;
use crate::disk::{BLOCK, frame};
use crate::error::Result;
use crate::pool::Member;

/// A merge passes over 64 slots of which fewer than this are free, while there is room to.
const WORTH_A_SEEK: usize = 16;

/// What the last checkpoint that succeeded keeps in the slots.
pub(super) struct CheckpointState {
    pub map: Arc<PageMap>,
    pub journal: Journal,
    /// Empty until an epoch has begun.
    pub slot_table: SlotTable,
}

/// The database's new pages, on their way to the mirrors.
pub(super) struct Staged {
    draft: Draft,
    writes: Writes,
    /// How many of them the `holders` have.
    done: usize,
    holders: Vec<Arc<Member>>,
}

/// What a checkpoint does with the journal.
#[derive(Clone, Copy)]
pub(super) enum JournalUpdate<'a> {
    Append,
    /// Puts these rows, which are all that the database lacks, in its place.
    Rewrite(&'a Overlay),
}

impl CheckpointState {
    /// The pages that no leaf of the database's map names.
    pub(super) fn other_pages(&self) -> impl Iterator<Item = PageRef> {
        self.map.own_pages().chain(self.journal.pages()).chain(self.slot_table.pages.clone())
    }
}

impl Staged {
    fn slots(&self) -> impl Iterator<Item = u32> {
        self.writes.iter().map(|(slot, _)| *slot)
    }

    /// How many more pages a step would write.
    fn next_step(&self, limits: &Limits) -> usize {
        step_len(self.slots().skip(self.done), limits.step_pages)
    }

    /// Whether so little is left to write that the checkpoint can do it.
    pub(super) fn is_ready(&self, limits: &Limits) -> bool {
        self.done + self.next_step(limits) == self.writes.len()
    }
}

impl Committer {
    /// The slots past the last that keep their room on the disks, so that the journal can be merged
    /// and deletions recorded even if something else fills them.
    pub(super) fn headroom(&self) -> Range<u32> {
        let last = self.writing.as_ref().map_or(0, |(_, slots)| slots.last());
        last..last.saturating_add(HEADROOM + 2 * self.stored.journal.page_count() as u32)
    }

    fn page_targets(&mut self) -> Vec<Arc<Member>> {
        let mut members = self.working();
        members.retain(|member| self.mirrors[&member.id()].catch_up.takes_pages());
        members
    }

    /// Gives slots to the database's `changes`. They are kept until `checkpoint` or `abandon`.
    pub(super) fn stage(&mut self, changes: &Changes, touched: Touched) -> Result<Staged> {
        let (pool, slots) = (&self.pages.pool, &mut self.writing.as_mut().ok_or(Errno::ROFS)?.1);
        // Filling each gap between used slots costs a seek, and passing over them costs room.
        let most_gaps = (pool.least_reserve() / BLOCK as u64).max(slots.in_use()) / 4;
        let skips_gaps =
            Limits::of(pool).free_space == FreeSpace::Plenty && slots.gaps() < most_gaps;
        let least_free = if skips_gaps { changes.pages.len().min(WORTH_A_SEEK) } else { 1 };
        let mut new = NewPages::new(slots.allocator(least_free as u32), &self.pages.codec);
        let draft = self.stored.map.draft(&self.pages, changes, touched, &mut new)?;
        let writes = Arc::new(new.writes);
        slots.hold(writes.len());
        Ok(Staged { draft, writes, done: 0, holders: self.page_targets() })
    }

    /// Writes a step's worth of the staged pages, and syncs them so that no commit has to.
    pub(super) fn write_staged(&mut self, staged: &mut Staged, limits: &Limits) -> Result<()> {
        self.check_quorum()?;
        let (tried, _) = self.writing.as_ref().ok_or(Errno::ROFS)?;
        let next = CheckpointId { serial: tried.serial + 1, ..*tried };
        let some = Arc::new(staged.writes[staged.done..][..staged.next_step(limits)].to_vec());
        let mut members = self.page_targets();
        members.retain(|member| is_among(&staged.holders, member));
        staged.holders = self.on_each(&members, |mirror| {
            let headroom = self.headroom();
            let (some, fence) = (some.clone(), Fence::new(self.epoch, &mirror.header));
            move |member: &Member| {
                write_pages(member, fence, next, &some, headroom)?;
                member.mirror()?.sync()
            }
        });
        staged.done += some.len();
        Ok(())
    }

    pub(super) fn abandon(&mut self, staged: Staged) {
        self.writing.iter_mut().for_each(|(_, slots)| slots.put_in_doubt(staged.slots()));
    }

    /// Moves the log's rows to the journal, and the database on to its `staged` pages if there are
    /// any. `on_stored` must stop readers from taking the old map's pages for live.
    pub(super) fn checkpoint(
        &mut self,
        staged: Option<Staged>,
        update: JournalUpdate<'_>,
        on_stored: impl FnOnce(&Arc<PageMap>),
    ) -> Result<()> {
        // If this fails the superblocks may differ, so the next commit must be a checkpoint too.
        self.log_is_whole = false;
        let has_quorum = self.check_quorum();
        let slots = &mut self.writing.as_mut().ok_or(Errno::ROFS)?.1;
        staged.iter().for_each(|staged| slots.put_in_doubt(staged.slots()));
        has_quorum?;

        let (pages, stored) = (&self.pages, &self.stored);
        let (mut journal, mut freed) = (stored.journal.clone(), Vec::new());
        let rows: Vec<JournalRow<'_>> = match update {
            JournalUpdate::Append => self.logged.iter().map(as_row).collect(),
            JournalUpdate::Rewrite(rows) => {
                freed.extend(std::mem::take(&mut journal).pages());
                rows.iter().map(as_row).collect()
            }
        };
        let draft = staged.as_ref().map(|staged| &staged.draft);
        let (taken, given_up) = draft.map_or((&[][..], &[][..]), |it| (&it.written, &it.freed));
        // Commits wait for these pages, so they go into whole runs of slots if at all possible.
        let bytes: usize = rows.iter().map(|(key, it)| key.len() + it.map_or(0, <[u8]>::len)).sum();
        let is_exhausted = Limits::of(&pages.pool).free_space == FreeSpace::Exhausted;
        let least_free = if is_exhausted { 1 } else { (bytes / BLOCK + 3).min(64) };
        let mut new = NewPages::new(slots.allocator(least_free as u32), &pages.codec);
        journal.append(&rows, &mut new)?;
        let (bits, table) = stored.slot_table.draft(pages, (taken, given_up), &mut new)?;
        freed.extend(given_up.iter().chain(&table.freed));
        let own = Arc::new(new.writes);
        let staged_slots = staged.iter().flat_map(Staged::slots);
        let written: Vec<u32> = staged_slots.chain(own.iter().map(|(slot, _)| *slot)).collect();
        let freed_slots: Vec<u32> = freed.iter().map(|page| page.slot).collect();
        let is_sound = slots.can_settle(&written, &freed_slots);
        pages.ensure(is_sound, || "a checkpoint would free or overwrite a live slot".into())?;

        let root = draft.map_or(stored.map.root, |draft| draft.map.root);
        let journal_roots = JournalRoots { slot_table: table.map.root, journal: journal.indexes() };
        let mut headroom = self.headroom();
        headroom.end = headroom.end.saturating_add(2 * own.len() as u32);
        let mut round = Round { staged: staged.as_ref(), own: own.clone(), headroom };
        loop {
            let superblock =
                self.write_round(std::mem::take(&mut round), root, journal_roots.clone())?;
            self.acknowledged = (superblock.checkpoint_id, 0);
            (self.superblock, self.log_blocks) = (superblock, 0);
            // Another round is needed if a mirror missed the superblock, or if a change of members
            // awaits confirmation.
            if self.superblock_is_settled() {
                break;
            }
        }

        if let Some(cache) = self.pages.cache_disk() {
            let staged = staged.iter().flat_map(|staged| staged.writes.iter());
            cache.keep_checkpoint(self.epoch, Arc::new(staged.chain(&*own).cloned().collect()));
        }
        self.stored.journal = journal;
        self.stored.slot_table.advance(&bits, table);
        if let Some(Staged { draft, writes, .. }) = staged {
            for (page, (_, bytes)) in draft.written.iter().zip(writes.iter()) {
                let plain = self.pages.codec.decode(*page, bytes.clone(), Form::Plain);
                plain.into_iter().for_each(|plain| self.pages.page_cache.insert(*page, plain));
            }
            self.stored.map = Arc::new(draft.map);
        }
        on_stored(&self.stored.map);
        self.pages.forget(&freed);
        self.settle(&written, &freed_slots);
        self.logged.clear();
        self.log_is_whole = !self.stored.journal.is_damaged;
        Ok(())
    }

    /// Frees slots, and tells all who keep track of them.
    fn settle(&mut self, written: &[u32], freed: &[u32]) {
        self.writing.iter_mut().for_each(|(_, slots)| slots.settle(written, freed));
        self.mirrors.values_mut().for_each(|it| it.catch_up.note_checkpoint(written, freed));
        self.checks.retain(|sweep| sweep.upgrade().inspect(|it| it.lock().forget(freed)).is_some());
    }

    /// Asserts that the pool can be opened by `superblock`, before it is written as `bytes`.
    fn check_superblock(&self, superblock: &Superblock, bytes: &[u8]) -> Result<()> {
        let is_sound = superblock.checkpoint_id > self.superblock.checkpoint_id
            && superblock.acknowledged < (superblock.checkpoint_id, 0)
            && superblock.roster.is_sound()
            && bytes.len() <= SUPERBLOCK_BYTES
            && superblock.is_authentic(self.pages.pool.cipher.as_deref())
            && frame::decode(bytes).as_ref() == Ok(superblock);
        self.pages.ensure(is_sound, || {
            format!("the superblock of {:?} is not sound", superblock.checkpoint_id)
        })
    }

    fn superblock_is_settled(&mut self) -> bool {
        self.superblock.former.is_empty() && ids(&self.caught_up()) == self.superblock.in_sync
    }

    /// The old bookmarks vouch for slots that this checkpoint frees, so they must not outlast it.
    fn move_bookmarks(&self, members: &[Arc<Member>], at: CheckpointId, root: Root) {
        self.on_each(members, |mirror| {
            let lacking = mirror.catch_up.lacking().unwrap_or_default();
            let bookmark = blocks_of(&Bookmark { at, root, lacking });
            move |member: &Member| write_durably(member, BOOKMARK_AT, bookmark)
        });
    }

    fn write_round(
        &mut self,
        round: Round<'_>,
        root: Root,
        journal_roots: JournalRoots,
    ) -> Result<Superblock> {
        let roster = self.pages.pool.roster();
        let (checkpoint_id, _) = self.writing.as_mut().ok_or(Errno::ROFS)?;
        checkpoint_id.serial += 1;
        let (checkpoint_id, members) = (*checkpoint_id, self.page_targets());
        // This sync orders the pages before any superblock that names them.
        let written = self.on_each(&members, |mirror| {
            let (writes, fence) = (round.owed_to(mirror), Fence::new(self.epoch, &mirror.header));
            let headroom = round.headroom.clone();
            move |member: &Member| {
                write_pages(member, fence, checkpoint_id, &writes, headroom)?;
                write_durably(member, STAMP_AT, blocks_of(&Stamp(checkpoint_id)))
            }
        });
        let (holders, copying): (Vec<_>, Vec<_>) =
            written.into_iter().partition(|it| self.mirrors[&it.id()].catch_up.is_caught_up());
        self.require(&roster, &holders)?;
        let in_sync = ids(&holders);
        if let Some(overridden) = &mut self.rule.overridden {
            overridden.clone_from(&in_sync);
        }
        let superblock = Superblock {
            checkpoint_id,
            roster,
            former: self.rule.former.clone(),
            in_sync,
            acknowledged: self.acknowledged,
            root,
            journal_roots,
            ..self.superblock.clone()
        }
        .signed(self.pages.pool.cipher.as_deref());
        let bytes = blocks_of(&superblock);
        self.check_superblock(&superblock, &bytes)?;
        self.move_bookmarks(&copying, checkpoint_id, root);
        let done = self.on_each(&holders, |Mirror { header, .. }| {
            let (bytes, spare, fence) =
                (bytes.clone(), header.spare_superblock, Fence::new(self.epoch, header));
            let is_upgraded = header.is_upgraded;
            move |member: &Member| {
                // This sync is the commit. It also orders the copies, so that at most one can tear;
                // the second, there in case of rot, becomes durable with the next sync.
                write_durably(member, SUPERBLOCK_AT[spare], bytes.clone())?;
                fence.check(member)?;
                member.write_mirror(SUPERBLOCK_AT[spare ^ 1], &[bytes])?;
                // A copy in an older format must be gone before any log entry follows. If the first copy
                // rotted, an older release would open the pool by it and delete the newer packs.
                if is_upgraded { Ok(()) } else { member.mirror()?.sync() }
            }
        });
        for member in &done {
            self.mirrors.entry(member.id()).and_modify(|mirror| mirror.header.is_upgraded = true);
        }
        self.require(&superblock.roster, &done)?;
        if superblock.is_quorum(&ids(&done)) {
            self.rule.overridden = None;
        }
        self.rule.former.clear();
        self.pages.pool.confirm(&superblock.roster);
        self.pages.set_in_sync(done);
        Ok(superblock)
    }
}

/// The pages that one round has to write.
#[derive(Default)]
struct Round<'a> {
    staged: Option<&'a Staged>,
    own: Writes,
    headroom: Range<u32>,
}

impl Round<'_> {
    /// A mirror that has begun to take pages since the staging lacks all the staged ones.
    fn owed_to(&self, mirror: &Mirror) -> Vec<(u32, Bytes)> {
        let staged = self.staged.map_or(&[][..], |staged| {
            let has = if is_among(&staged.holders, &mirror.member) { staged.done } else { 0 };
            &staged.writes[has..]
        });
        [staged, &self.own].concat()
    }
}

fn is_among(members: &[Arc<Member>], member: &Arc<Member>) -> bool {
    members.iter().any(|other| Arc::ptr_eq(other, member))
}

fn as_row<'a>((key, value): (&'a Arc<[u8]>, &'a Option<Bytes>)) -> JournalRow<'a> {
    (key, value.as_deref())
}

fn write_pages(
    member: &Member,
    fence: Fence,
    checkpoint_id: CheckpointId,
    pages: &[(u32, Bytes)],
    headroom: Range<u32>,
) -> std::io::Result<()> {
    if let Some(last_slot) = pages.iter().map(|(slot, _)| *slot).max() {
        fence.declare(member, checkpoint_id, last_slot)?;
    }
    write_to(member, pages, headroom)
}
