//! Goes through live pages in the order of their slots, which is the order that a drive is quick in.
//!
//! The page map is in another order, and all its references would not fit in memory. So a sweep
//! takes a window of slots at a time: it gathers that window's references from the leaves, sorts
//! them, and hands them out in steps. Checkpoints go on between the steps. Each tells the sweep
//! which slots it has freed, so a page that is handed out is always live. A page that is written
//! after the sweep began may be left out.

use super::bitmap::{Bitmap, Outline};
use super::checkpoint::CheckpointState;
use super::limits::Limits;
use super::page_codec::PageRef;
use super::pages::Pages;
use super::slots::step_len;
use crate::error::Result;

/// The leaves that one step gathers from. They are read from all disks at once.
const LEAVES_AT_ONCE: usize = 128;
const DONE: u32 = u32::MAX;

pub(super) struct Sweep {
    wanted: Bitmap,
    /// The pages that have been passed, and about how many there are.
    passed: u64,
    total: u64,
    /// For each leaf, the lowest slot of a wanted page under it, or 0 until it has been read.
    lowest: Vec<u32>,
    /// Where the window ends, unless the next has yet to begin.
    end: Option<u32>,
    /// The next leaf to gather from, until the window has been gathered.
    gathering: Option<usize>,
    /// Once it has been, the highest slot comes first.
    queue: Vec<PageRef>,
}

impl Sweep {
    /// Takes the live pages in the `wanted` slots. Of the database's, it looks only under the leaves
    /// for which `has_wanted` holds.
    pub(super) fn new(wanted: Bitmap, has_wanted: impl Iterator<Item = bool>) -> Sweep {
        let lowest = has_wanted.map(|has_wanted| if has_wanted { 0 } else { DONE }).collect();
        Sweep {
            passed: 0,
            total: wanted.len(),
            wanted,
            lowest,
            end: None,
            gathering: None,
            queue: Vec::new(),
        }
    }

    pub(super) fn forget(&mut self, freed: &[u32]) {
        freed.iter().for_each(|&slot| _ = self.wanted.remove(slot));
    }

    /// Has all the wanted pages that have yet to be passed.
    pub(super) fn outline(&self) -> Outline {
        self.wanted.outline(self.position())
    }

    /// Every wanted page below this slot has been passed.
    fn position(&self) -> u32 {
        match self.queue.last().filter(|_| self.gathering.is_none()) {
            Some(next) => next.slot,
            None => self.wanted.iter().next().unwrap_or(DONE),
        }
    }

    pub(super) fn progress(&self) -> (u64, u64) {
        (self.passed, self.total)
    }

    pub(super) fn is_done(&self) -> bool {
        self.end.is_none() && self.position() == DONE
    }

    /// The pages of the next step, which stay the next until `pass`. The list is empty while the
    /// window is being gathered.
    pub(super) fn peek(
        &mut self,
        pages: &Pages,
        stored: &CheckpointState,
        limits: &Limits,
    ) -> Result<Vec<PageRef>> {
        if self.end.is_none() {
            self.end = Some(self.wanted.iter().nth(limits.sweep_window).unwrap_or(DONE));
            self.gathering = Some(0);
        }
        if let Some((from, end)) = self.gathering.zip(self.end) {
            self.gather(pages, stored, from, end)?;
        }
        let queue = self.queue.iter().rev().filter(|page| self.wanted.contains(page.slot));
        let queue = queue.take(if self.gathering.is_some() { 0 } else { usize::MAX });
        let len = step_len(queue.clone().map(|page| page.slot), limits.step_pages);
        Ok(queue.take(len).copied().collect())
    }

    fn gather(
        &mut self,
        pages: &Pages,
        stored: &CheckpointState,
        from: usize,
        end: u32,
    ) -> Result<()> {
        let due = (from..self.lowest.len()).filter(|&leaf| self.lowest[leaf] < end);
        let leaves: Vec<usize> = due.take(LEAVES_AT_ONCE).collect();
        // A bad leaf must not list its mirror as a suspect, or a mirror that cannot be healed would
        // be checked without end.
        for (&leaf, bytes) in leaves.iter().zip(stored.map.read_leaves(pages, &leaves, &|| false)?)
        {
            self.lowest[leaf] = self.take_in(pages.codec.refs_in(&bytes), end);
        }
        self.gathering = leaves.get(LEAVES_AT_ONCE - 1).map(|last| last + 1);
        if self.gathering.is_none() {
            self.take_in(stored.other_pages(), end);
            self.queue.sort_unstable_by_key(|page| std::cmp::Reverse(page.slot));
        }
        Ok(())
    }

    /// Queues those of `refs` that are wanted below `end`, and returns the lowest slot beyond.
    fn take_in(&mut self, refs: impl Iterator<Item = PageRef>, end: u32) -> u32 {
        let mut lowest = DONE;
        for page in refs.filter(|page| !page.is_hole() && self.wanted.contains(page.slot)) {
            if page.slot < end { self.queue.push(page) } else { lowest = lowest.min(page.slot) }
        }
        lowest
    }

    /// Moves past the pages that `peek` has just given.
    pub(super) fn pass(&mut self, done: &[PageRef]) {
        if self.gathering.is_some() {
            return;
        }
        self.passed += done.len() as u64;
        let last = done.last().map_or(0, |page| page.slot);
        while self.queue.pop_if(|it| it.slot <= last || !self.wanted.contains(it.slot)).is_some() {}
        match self.end.take_if(|_| self.queue.is_empty()) {
            Some(DONE) => self.wanted = Bitmap::default(),
            Some(end) => self.wanted.remove_below(end),
            None => {}
        }
    }
}
