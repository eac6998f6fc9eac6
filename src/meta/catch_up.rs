//! Brings a mirror that is new, or has been away, up to date.
//!
//! First its page map is compared with ours. A reference has a slot and a checksum, so wherever the
//! two agree, the mirror has the page, and an equal leaf vouches for all under it. That holds only
//! while nothing has been written over its old pages, so it gets no checkpoints meanwhile, and what
//! those write is noted as missing.
//!
//! Then the missing pages are copied in the order of their slots, and it gets each checkpoint's
//! pages too. Before the first of these writes, a bookmark takes the place of its old superblock as
//! the word on what it has. The bookmark moves on with the copy and with each checkpoint, so the
//! copy goes on from there after a restart.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::bitmap::Bitmap;
use super::checkpoint::Stored;
use super::commit::{Committer, Mirror, write_durably};
use super::limits::Limits;
use super::map::{PageMap, PageRef, refs_in};
use super::mirror::{BOOKMARK_AT, Baseline, Bookmark, MirrorHeader, blocks_of, log_at, log_bytes};
use super::pages::{Pages, read_from, write_to};
use super::slot_table::SlotTable;
use super::superblock::Annex;
use super::sweep::Sweep;
use crate::disk::BLOCK;
use crate::error::Result;
use crate::pool::Member;

/// The old leaves that one step reads, each perhaps with a seek on the one disk.
const LEAVES_AT_ONCE: usize = 32;
/// The copy is synced, and its bookmark moved, after this many full steps' worth of pages.
const STEPS_PER_BOOKMARK: usize = 8;
/// On a new disk, gaps of up to this many free slots are filled, so that its writes are long ones.
const LONGEST_FILL: u32 = 64;
const ZEROS: Bytes = Bytes::from_static(&[0; BLOCK]);

/// How much one step copies. Commits wait meanwhile, so it is small while programs are at work.
#[derive(Clone, Copy)]
pub(crate) enum CopySize {
    Small,
    Large,
}

pub(super) enum Progress {
    Joined,
    Comparing(Comparison),
    /// With the pages that have been copied since the bookmark.
    Copying(Sweep, usize),
    CaughtUp,
}

pub(super) struct Comparison {
    /// The mirror has the pages of this map that lie below `below`.
    old: PageMap,
    below: u32,
    next_leaf: usize,
    missing: Bitmap,
}

/// What one step writes to one mirror.
#[derive(Clone, Default)]
struct Delivery {
    /// The bytes of log to make, if the mirror is new.
    new_log: Option<usize>,
    first_bookmark: Option<Bookmark>,
    refs: Vec<PageRef>,
    pages: Arc<Vec<(u32, Bytes)>>,
    wants_bookmark: bool,
    /// Unset if the pages could not be read, so that the copy must not move on.
    is_planned: bool,
}

impl Progress {
    pub(super) fn takes_pages(&self) -> bool {
        matches!(self, Progress::Copying(..) | Progress::CaughtUp)
    }

    pub(super) fn is_caught_up(&self) -> bool {
        matches!(self, Progress::CaughtUp)
    }

    /// The slot below which it has every page, while it is being copied to.
    pub(super) fn position(&self) -> Option<u32> {
        if let Progress::Copying(sweep, _) = self { Some(sweep.position()) } else { None }
    }

    pub(super) fn note_checkpoint(&mut self, written: &[u32], freed: &[u32]) {
        match self {
            Progress::Comparing(it) => written.iter().for_each(|&slot| _ = it.missing.insert(slot)),
            Progress::Copying(sweep, _) => sweep.forget(freed),
            Progress::Joined | Progress::CaughtUp => {}
        }
    }
}

impl Comparison {
    fn begin(pages: &Pages, stored: &Stored, header: &MirrorHeader, used: &Bitmap) -> Comparison {
        let (root, below, annex) = match (&header.baseline, &header.superblock) {
            (Baseline::Bookmark(it), _) => (it.root, it.below, Annex::default()),
            (Baseline::Superblock, Some(own)) => (own.root, u32::MAX, own.annex.clone()),
            _ => Default::default(),
        };
        let old = PageMap::load(pages, root, &|| false);
        let (old, below) = old.map_or((PageMap::default(), 0), |old| (old, below));
        let mut missing = used.clone();
        missing.remove_below(below.min(used.words().len() as u32 * 64));
        let old_table = SlotTable::read(pages, annex.slot_table, &|| false).unwrap_or_default();
        let is_new = |page: &&PageRef| !old.upper.contains(page) && !old_table.pages.contains(page);
        let others = stored.map.upper.iter().chain(&stored.slot_table.pages).filter(is_new);
        for page in others.copied().chain(stored.journal.pages_beside(&annex.journal)) {
            missing.insert(page.slot);
        }
        Comparison { old, below, next_leaf: 0, missing }
    }

    fn differs(&self, map: &PageMap, leaf: usize) -> bool {
        self.old.leaves.get(leaf) != Some(&map.leaves[leaf])
    }

    /// Compares some leaves. Returns the sweep of what is missing, once it has compared them all.
    fn step(&mut self, pages: &Pages, map: &PageMap, disk: &Arc<Member>) -> Result<Option<Sweep>> {
        // With nothing to build on, every slot in use is missing already.
        let rest = (self.next_leaf..map.leaves.len()).filter(|_| self.below > 0);
        let leaves: Vec<_> =
            rest.filter(|&it| self.differs(map, it)).take(LEAVES_AT_ONCE).collect();
        let new = map.read_leaves(pages, &leaves, &|| false)?;
        let old = leaves.iter().map(|&leaf| self.old.leaves.get(leaf).copied().unwrap_or_default());
        let old: Vec<PageRef> = old.collect();
        let there: Vec<_> = old.iter().copied().filter(|leaf| !leaf.is_hole()).collect();
        let read = (!there.is_empty()).then(|| read_from(disk, there).ok());
        let mut read = read.flatten().unwrap_or_default().into_iter();
        for ((&leaf, new), old) in leaves.iter().zip(new).zip(old) {
            let old = if old.is_hole() { None } else { read.next().flatten() }.unwrap_or(ZEROS);
            let changed = refs_in(&new).zip(refs_in(&old)).filter(|(new, old)| new != old);
            for page in changed.map(|(new, _)| new).chain([map.leaves[leaf]]) {
                self.missing.insert(page.slot);
            }
        }
        if let Some(last) = leaves.get(LEAVES_AT_ONCE - 1) {
            self.next_leaf = last + 1;
            return Ok(None);
        }
        self.missing.remove(0);
        let has_missing = |leaf| self.below < u32::MAX || self.differs(map, leaf);
        let has_missing: Vec<_> = (0..map.leaves.len()).map(has_missing).collect();
        Ok(Some(Sweep::new(std::mem::take(&mut self.missing), has_missing.into_iter())))
    }
}

impl Delivery {
    fn write(&self, member: &Member, headroom: u32) -> io::Result<()> {
        if let Some(bytes) = self.new_log {
            // Reserve the header's room, so that the pool still opens for writing when something
            // else has filled the disk.
            member.mirror()?.reserve(0..log_at(0));
            // Allocate the log's blocks now, so that a commit need not wait for the backing
            // filesystem's journal.
            member.write_mirror(log_at(0), &vec![ZEROS; bytes / BLOCK])?;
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
    pub(super) fn join(&mut self, member: Arc<Member>, header: MirrorHeader) {
        self.mirrors.insert(member.id(), Mirror { member, header, progress: Progress::Joined });
    }

    /// Brings each mirror that is behind a step nearer. False if none is.
    pub(super) fn copy_step(&mut self, size: CopySize) -> Result<bool> {
        self.pages.check_not_halted()?;
        let mut members = self.working();
        members.retain(|member| !self.mirrors[&member.id()].progress.is_caught_up());
        if members.is_empty() {
            return Ok(false);
        }
        let mut limits = Limits::of(&self.pages.pool);
        let bookmark_every = limits.step_pages * STEPS_PER_BOOKMARK;
        let shares = members.len() * if matches!(size, CopySize::Small) { 4 } else { 1 };
        limits.step_pages = limits.step_pages.div_ceil(shares);
        let (mut deliveries, mut failure) = (Vec::new(), Ok(true));
        for member in members {
            let mut delivery = Delivery::default();
            if let Err(error) = self.plan_delivery(&member, &limits, bookmark_every, &mut delivery)
            {
                failure = Err(error);
            }
            // Even after a failure, a first bookmark must be written: the mirror now takes pages.
            if self.mirrors[&member.id()].progress.takes_pages() {
                deliveries.push((member, delivery));
            }
        }
        let members: Vec<_> = deliveries.iter().map(|(member, _)| member.clone()).collect();
        let of = |member: &Member| {
            let found = deliveries.iter().find(|(other, _)| other.id() == member.id());
            found.map(|(_, delivery)| delivery.clone()).unwrap_or_default()
        };
        let headroom = self.headroom();
        let mut done = self.on_each(&members, |mirror| {
            let delivery = of(&mirror.member);
            move |member: &Member| delivery.write(member, headroom)
        });
        done.iter().for_each(|member| self.note_delivery(member, &of(member)));
        done.retain(|member| of(member).wants_bookmark);
        self.on_each(&done, |mirror| {
            let bookmark = mirror.progress.position().map(|below| self.bookmark(below));
            let bookmark = bookmark.as_ref().map(blocks_of);
            move |member: &Member| member.write_mirror(BOOKMARK_AT, bookmark.as_slice())
        });
        failure
    }

    pub(super) fn bookmark(&self, below: u32) -> Bookmark {
        let at = self.writing.as_ref().map_or(self.superblock.checkpoint_id, |(tried, _)| *tried);
        Bookmark { at, root: self.stored.map.root, below }
    }

    fn plan_delivery(
        &mut self,
        member: &Arc<Member>,
        limits: &Limits,
        bookmark_every: usize,
        delivery: &mut Delivery,
    ) -> Result<()> {
        let (bookmark, pages, stored) = (self.bookmark(0), &*self.pages, &self.stored);
        let used = self.writing.as_ref().ok_or(rustix::io::Errno::ROFS)?.1.used();
        let Some(Mirror { header, progress, .. }) = self.mirrors.get_mut(&member.id()) else {
            return Ok(());
        };
        if let Progress::Joined = progress {
            *progress = Progress::Comparing(Comparison::begin(pages, stored, header, used));
        }
        if let Progress::Comparing(comparison) = progress
            && let Some(sweep) = comparison.step(pages, &stored.map, member)?
        {
            let is_new =
                header.superblock.is_none() && matches!(header.baseline, Baseline::Nothing);
            delivery.new_log = is_new.then(|| log_bytes(&pages.pool));
            delivery.first_bookmark = Some(Bookmark { below: sweep.position(), ..bookmark });
            *progress = Progress::Copying(sweep, 0);
        }
        let Progress::Copying(sweep, unsynced) = progress else { return Ok(()) };
        let refs = sweep.peek(pages, stored, limits)?;
        // Even a page that reads right is written: after a failed sync, only the cache may have it.
        let mut copies = Vec::<(u32, Bytes)>::new();
        for (page, bytes) in refs.iter().zip(pages.read(&refs, &|| false)?) {
            let gap = copies.last().map_or(page.slot, |(last, _)| last + 1)..page.slot;
            let fills = limits.is_roomy && header.superblock.is_none();
            if fills && gap.len() as u32 <= LONGEST_FILL && !gap.clone().any(|it| used.contains(it))
            {
                copies.extend(gap.map(|slot| (slot, ZEROS)));
            }
            copies.push((page.slot, bytes));
        }
        delivery.wants_bookmark = *unsynced + copies.len() >= bookmark_every;
        (delivery.refs, delivery.pages) = (refs, Arc::new(copies));
        delivery.is_planned = true;
        Ok(())
    }

    fn note_delivery(&mut self, member: &Member, delivery: &Delivery) {
        let Some(Mirror { progress, .. }) = self.mirrors.get_mut(&member.id()) else { return };
        let Progress::Copying(sweep, unsynced) = progress else { return };
        if !delivery.is_planned {
            return;
        }
        sweep.pass(&delivery.refs);
        *unsynced = if delivery.wants_bookmark { 0 } else { *unsynced + delivery.pages.len() };
        if sweep.is_done() {
            // It lacks the log, so the next commit must be a checkpoint to bring it into sync.
            (*progress, self.log_is_whole) = (Progress::CaughtUp, false);
        }
    }
}
