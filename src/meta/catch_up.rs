//! Brings a mirror that is new, or has been away, up to date.
//!
//! First its page map is compared with ours. A reference has a slot and a checksum, so wherever the
//! two agree, the mirror has the page, and an equal leaf vouches for all under it. That holds only
//! while nothing has been written over its old pages, so it gets no checkpoints meanwhile, and what
//! those write is noted as missing.
//!
//! Then the missing pages are copied in the order of their slots, and it gets each checkpoint's
//! pages too. Before the first of these writes it gets a bookmark, which from then on says what it
//! has, since its old superblock no longer does. The bookmark is renewed as the copy goes on and with
//! each checkpoint, so that the copy resumes after a restart.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::bitmap::{Bitmap, Outline};
use super::checkpoint::CheckpointState;
use super::commit::{Committer, Mirror, write_durably};
use super::limits::{FreeSpace, Limits};
use super::map::PageMap;
use super::mirror::{BOOKMARK_AT, Baseline, Bookmark, MirrorHeader, blocks_of, log_at, log_bytes};
use super::page_codec::{PageRef, ZERO_BLOCK};
use super::pages::{Pages, read_from, write_to};
use super::slot_table::SlotTable;
use super::slots::costs;
use super::superblock::JournalRoots;
use super::sweep::Sweep;
use crate::disk::{BLOCK, Buffer};
use crate::error::Result;
use crate::pool::Member;

/// The old leaves that one step reads, each perhaps with a seek on the one disk.
const LEAVES_AT_ONCE: usize = 32;
/// The copy is synced, and its bookmark renewed, once it has cost the drive as much as this many
/// slots. That is about half a second, which a commit may have to wait for.
const COST_PER_BOOKMARK: u32 = 16_384;
/// On a new disk, gaps of up to this many free slots are filled, so that its writes are long ones.
const LONGEST_FILL: u32 = 64;

/// How much one step copies. Commits wait meanwhile, so it is small while programs are at work.
#[derive(Clone, Copy)]
pub(crate) enum CopySize {
    Small,
    Large,
}

pub(super) enum CatchUp {
    Joined,
    Comparing(Comparison),
    /// With the cost of what has been copied since the last sync.
    Copying(Sweep, u32),
    CaughtUp,
}

pub(super) struct Comparison {
    old: PageMap,
    /// Whether the mirror has every page of the old map. Those that it lacks are `missing`.
    is_old_whole: bool,
    next_leaf: usize,
    missing: Bitmap,
}

/// What one step writes to one mirror.
#[derive(Clone, Default)]
struct CopyBatch {
    /// The bytes of log to make, if the mirror is new.
    new_log: Option<usize>,
    first_bookmark: Option<Bookmark>,
    refs: Vec<PageRef>,
    pages: Arc<Vec<(u32, Bytes)>>,
    unsynced: u32,
    wants_bookmark: bool,
    /// Unset if the pages could not be read, so that the copy must not move on.
    is_planned: bool,
}

impl CatchUp {
    pub(super) fn takes_pages(&self) -> bool {
        matches!(self, CatchUp::Copying(..) | CatchUp::CaughtUp)
    }

    pub(super) fn is_caught_up(&self) -> bool {
        matches!(self, CatchUp::CaughtUp)
    }

    /// The slots in which it may lack a page, while it is being copied to.
    pub(super) fn lacking(&self) -> Option<Outline> {
        if let CatchUp::Copying(sweep, _) = self { Some(sweep.outline()) } else { None }
    }

    pub(super) fn progress(&self) -> Option<(u64, u64)> {
        if let CatchUp::Copying(sweep, _) = self { Some(sweep.progress()) } else { None }
    }

    pub(super) fn note_checkpoint(&mut self, written: &[u32], freed: &[u32]) {
        match self {
            CatchUp::Comparing(it) => written.iter().for_each(|&slot| _ = it.missing.insert(slot)),
            CatchUp::Copying(sweep, _) => sweep.forget(freed),
            CatchUp::Joined | CatchUp::CaughtUp => {}
        }
    }
}

impl Comparison {
    fn begin(
        pages: &Pages,
        stored: &CheckpointState,
        header: &MirrorHeader,
        used: &Bitmap,
    ) -> Comparison {
        let (root, lacking, journal_roots) = match (&header.baseline, &header.superblock) {
            (Baseline::Bookmark(it), _) => (it.root, it.lacking.clone(), JournalRoots::default()),
            (Baseline::Superblock, Some(it)) => {
                (it.root, Bitmap::default().outline(0), it.journal_roots.clone())
            }
            _ => Default::default(),
        };
        // A far larger map shares little with ours, and a forged one could take much memory.
        let root = Some(root).filter(|root| root.len / 4 <= stored.map.root.len.max(1 << 30));
        let old =
            root.and_then(|root| PageMap::load(pages, root, &|| false).ok()).unwrap_or_default();
        let has_nothing = old.leaves.is_empty();
        let mut missing = if has_nothing { used.clone() } else { used.within(&lacking) };
        let old_table =
            SlotTable::read(pages, journal_roots.slot_table, &|| false).unwrap_or_default();
        let is_new = |page: &&PageRef| !old.upper.contains(page) && !old_table.pages.contains(page);
        let others = stored.map.upper.iter().chain(&stored.slot_table.pages).filter(is_new);
        for page in others.copied().chain(stored.journal.pages_beside(&journal_roots.journal)) {
            missing.insert(page.slot);
        }
        Comparison { old, is_old_whole: lacking.is_empty(), next_leaf: 0, missing }
    }

    fn differs(&self, map: &PageMap, leaf: usize) -> bool {
        self.old.leaves.get(leaf) != Some(&map.leaves[leaf])
    }

    /// Compares some leaves. Returns the sweep of what is missing, once it has compared them all.
    fn step(&mut self, pages: &Pages, map: &PageMap, disk: &Arc<Member>) -> Result<Option<Sweep>> {
        // With nothing to build on, every slot in use is missing already.
        let rest = (self.next_leaf..map.leaves.len()).filter(|_| !self.old.leaves.is_empty());
        let leaves: Vec<_> =
            rest.filter(|&it| self.differs(map, it)).take(LEAVES_AT_ONCE).collect();
        let new = map.read_leaves(pages, &leaves, &|| false)?;
        let old = leaves.iter().map(|&leaf| self.old.leaves.get(leaf).copied().unwrap_or_default());
        let old: Vec<PageRef> = old.collect();
        let there: Vec<_> = old.iter().copied().filter(|leaf| !leaf.is_hole()).collect();
        let read = (!there.is_empty()).then(|| read_from(disk, &pages.codec, there).ok());
        let mut read = read.flatten().unwrap_or_default().into_iter();
        for ((&leaf, new), old) in leaves.iter().zip(new).zip(old) {
            let old =
                if old.is_hole() { None } else { read.next().flatten() }.unwrap_or(ZERO_BLOCK);
            let changed = pages
                .codec
                .refs_in(&new)
                .zip(pages.codec.refs_in(&old))
                .filter(|(new, old)| new != old);
            for page in changed.map(|(new, _)| new).chain([map.leaves[leaf]]) {
                self.missing.insert(page.slot);
            }
        }
        if let Some(last) = leaves.get(LEAVES_AT_ONCE - 1) {
            self.next_leaf = last + 1;
            return Ok(None);
        }
        self.missing.remove(0);
        let has_missing = |leaf| !self.is_old_whole || self.differs(map, leaf);
        let has_missing: Vec<_> = (0..map.leaves.len()).map(has_missing).collect();
        Ok(Some(Sweep::new(std::mem::take(&mut self.missing), has_missing.into_iter())))
    }
}

impl CopyBatch {
    fn write(&self, member: &Member, headroom: Range<u32>) -> io::Result<()> {
        if let Some(bytes) = self.new_log {
            // Reserve the header's room, so that the pool still opens for writing when something
            // else has filled the disk.
            member.mirror()?.reserve(0..log_at(0));
            // Allocate the log's blocks now, so that a commit need not wait for the backing
            // filesystem's journal.
            member.write_mirror(log_at(0), &vec![ZERO_BLOCK; bytes / BLOCK])?;
        }
        if let Some(bookmark) = &self.first_bookmark {
            write_durably(member, BOOKMARK_AT, blocks_of(bookmark))?;
        }
        write_to(member, &self.pages, headroom)?;
        // A bookmark may vouch only for durable pages.
        if self.wants_bookmark { member.mirror()?.sync() } else { Ok(()) }
    }
}

impl Committer {
    pub(super) fn join(&mut self, member: Arc<Member>, mut header: MirrorHeader) {
        if self.distrusted.contains(&member.id()) {
            header.baseline = Baseline::Nothing;
        }
        self.mirrors.insert(member.id(), Mirror { member, header, catch_up: CatchUp::Joined });
    }

    /// Brings each mirror that is behind a step nearer. False if none is.
    pub(super) fn copy_step(&mut self, size: CopySize) -> Result<bool> {
        self.pages.check_not_halted()?;
        let mut members = self.working();
        members.retain(|member| !self.mirrors[&member.id()].catch_up.is_caught_up());
        if members.is_empty() {
            return Ok(false);
        }
        let mut limits = Limits::of(&self.pages.pool);
        let shares = members.len() * if matches!(size, CopySize::Small) { 4 } else { 1 };
        limits.step_pages = limits.step_pages.div_ceil(shares);
        let (mut batches, mut failure) = (Vec::new(), Ok(true));
        for member in members {
            let mut batch = CopyBatch::default();
            if let Err(error) = self.plan_batch(&member, &limits, &mut batch) {
                failure = Err(error);
            }
            // Even after a failure, a first bookmark must be written: the mirror now takes pages.
            if self.mirrors[&member.id()].catch_up.takes_pages() {
                batches.push((member, batch));
            }
        }
        let members: Vec<_> = batches.iter().map(|(member, _)| member.clone()).collect();
        let of = |member: &Member| {
            let found = batches.iter().find(|(other, _)| other.id() == member.id());
            found.map(|(_, batch)| batch.clone()).unwrap_or_default()
        };
        let mut done = self.on_each(&members, |mirror| {
            let (batch, headroom) = (of(&mirror.member), self.headroom());
            move |member: &Member| batch.write(member, headroom)
        });
        done.iter().for_each(|member| self.note_batch(member, &of(member)));
        done.retain(|member| of(member).wants_bookmark);
        self.on_each(&done, |mirror| {
            let bookmark = mirror.catch_up.lacking().map(|lacking| self.bookmark(lacking));
            let bookmark = bookmark.as_ref().map(blocks_of);
            move |member: &Member| member.write_mirror(BOOKMARK_AT, bookmark.as_slice())
        });
        failure
    }

    fn bookmark(&self, lacking: Outline) -> Bookmark {
        let at = self.writing.as_ref().map_or(self.superblock.checkpoint_id, |(tried, _)| *tried);
        Bookmark { at, root: self.stored.map.root, lacking }
    }

    fn plan_batch(
        &mut self,
        member: &Arc<Member>,
        limits: &Limits,
        batch: &mut CopyBatch,
    ) -> Result<()> {
        let (bookmark, pages, stored) =
            (self.bookmark(Outline::default()), &*self.pages, &self.stored);
        let used = self.writing.as_ref().ok_or(rustix::io::Errno::ROFS)?.1.used();
        let Some(Mirror { header, catch_up, .. }) = self.mirrors.get_mut(&member.id()) else {
            return Ok(());
        };
        if let CatchUp::Joined = catch_up {
            *catch_up = CatchUp::Comparing(Comparison::begin(pages, stored, header, used));
        }
        if let CatchUp::Comparing(comparison) = catch_up
            && let Some(sweep) = comparison.step(pages, &stored.map, member)?
        {
            let is_new =
                header.superblock.is_none() && matches!(header.baseline, Baseline::Nothing);
            batch.new_log = is_new.then(|| log_bytes(&pages.pool));
            batch.first_bookmark = Some(Bookmark { lacking: sweep.outline(), ..bookmark });
            *catch_up = CatchUp::Copying(sweep, 0);
        }
        let CatchUp::Copying(sweep, unsynced) = catch_up else { return Ok(()) };
        let refs = sweep.peek(pages, stored, limits)?;
        // Even a page that reads right is written: after a failed sync, only the cache may have it.
        let mut copies = Vec::<(u32, Bytes)>::new();
        for (page, bytes) in refs.iter().zip(pages.read_stored(&refs)?) {
            let gap = copies.last().map_or(page.slot, |(last, _)| last + 1)..page.slot;
            let fills = limits.free_space == FreeSpace::Plenty && header.superblock.is_none();
            if fills && gap.len() as u32 <= LONGEST_FILL && !gap.clone().any(|it| used.contains(it))
            {
                copies.extend(gap.map(|slot| (slot, ZERO_BLOCK)));
            }
            copies.push((page.slot, bytes));
        }
        // From aligned memory they go straight to the drive, which then works while the next are read.
        let mut aligned =
            Buffer::joined(&Vec::from_iter(copies.iter().map(|it| &it.1[..]))).freeze();
        copies.iter_mut().for_each(|(_, page)| *page = aligned.split_to(BLOCK));
        batch.unsynced =
            *unsynced + costs(copies.iter().map(|(slot, _)| *slot)).last().unwrap_or(0);
        batch.wants_bookmark =
            batch.unsynced >= COST_PER_BOOKMARK.min(limits.step_pages as u32 * 64);
        (batch.refs, batch.pages) = (refs, Arc::new(copies));
        batch.is_planned = true;
        Ok(())
    }

    fn note_batch(&mut self, member: &Member, batch: &CopyBatch) {
        // Its bookmark now says that it has nothing.
        if batch.first_bookmark.is_some() {
            self.distrusted.remove(&member.id());
        }
        let Some(Mirror { catch_up, .. }) = self.mirrors.get_mut(&member.id()) else { return };
        let CatchUp::Copying(sweep, unsynced) = catch_up else { return };
        if !batch.is_planned {
            return;
        }
        sweep.pass(&batch.refs);
        *unsynced = if batch.wants_bookmark { 0 } else { batch.unsynced };
        if sweep.is_done() {
            // It lacks the log, so the next commit must be a checkpoint to bring it into sync.
            (*catch_up, self.log_is_whole) = (CatchUp::CaughtUp, false);
        }
    }
}
