//! The saved bitmap of the slots that the database and its page map use.
//!
//! Without it, a writable open would have to read every leaf of the page map. It is stored through
//! a small page map of its own, and leaves out its own slots and the journal's, which a superblock
//! leads to at once.

use std::collections::{BTreeMap, BTreeSet};

use super::bitmap::Bitmap;
use super::map::{Changes, Draft, NewPages, PageMap};
use super::page_codec::PageRef;
use super::pages::{Pages, StillLive};
use super::slots::MOST_SLOTS;
use super::superblock::Root;
use crate::disk::BLOCK;
use crate::error::{Error, Result};

#[derive(Default)]
pub(super) struct SlotTable {
    pub bits: Bitmap,
    pub map: PageMap,
    /// Every page that it takes.
    pub pages: Vec<PageRef>,
    /// Set if what is saved is absent, wrong or unreadable, so that the next checkpoint replaces it.
    pub is_unsaved: bool,
}

impl SlotTable {
    /// Reads the table at `root`. If the pool has none yet, or no disk can give it, the same is
    /// worked out from the `database`'s map.
    pub(super) fn load(
        pages: &Pages,
        root: Root,
        database: &PageMap,
        live: StillLive<'_>,
    ) -> Result<SlotTable> {
        let covers_map = |table: &SlotTable| database.own_pages().all(|page| table.has(page));
        // A bad page of it must not be listed for healing: if the table is given up, its slots are
        // reused.
        if let Some(table) = SlotTable::read(pages, root, &|| false).ok().filter(covers_map) {
            return Ok(table);
        }
        let mut bits = Bitmap::default();
        let slots = 1..MOST_SLOTS as u32;
        database.walk(pages, live, |slot| _ = slots.contains(&slot) && bits.insert(slot))?;
        Ok(SlotTable { bits, is_unsaved: true, ..SlotTable::default() })
    }

    pub(super) fn read(pages: &Pages, root: Root, live: StillLive<'_>) -> Result<SlotTable> {
        if root.len > MOST_SLOTS / 8 {
            return Err(Error::malformed("superblock"));
        }
        let map = PageMap::load(pages, root, live)?;
        let numbers: Vec<u64> = (0..root.len / BLOCK as u64).collect();
        let (numbers, refs): (Vec<u64>, Vec<PageRef>) = (numbers.iter().copied())
            .zip(map.find_all(pages, &numbers, live)?)
            .filter(|(_, page)| !page.is_hole())
            .unzip();
        if refs.iter().map(|page| page.slot).collect::<BTreeSet<_>>().len() < refs.len() {
            return Err(Error::malformed("table of slots"));
        }
        let mut bits = Bitmap::default();
        for (number, bytes) in numbers.into_iter().zip(pages.read(&refs, live)?) {
            bits.set_page(number, &bytes);
        }
        let pages = refs.into_iter().chain(map.own_pages()).collect();
        Ok(SlotTable { bits, map, pages, is_unsaved: false })
    }

    fn has(&self, page: PageRef) -> bool {
        self.bits.contains(page.slot)
    }

    /// The table once the database has taken the `written` slots and given up the `freed`.
    pub(super) fn draft(
        &self,
        pages: &Pages,
        (written, freed): (&[PageRef], &[PageRef]),
        new: &mut NewPages<'_>,
    ) -> Result<(Changes, Draft)> {
        if !self.is_unsaved {
            let changes = self.changes(&self.map, written, freed);
            if changes.pages.is_empty() {
                let unchanged = Draft { map: self.map.clone(), written: vec![], freed: vec![] };
                return Ok((changes, unchanged));
            }
            if let Ok(touched) = self.map.touched_by(pages, &changes) {
                return self.map.draft(pages, &changes, touched, new).map(|it| (changes, it));
            }
        }
        let empty = PageMap::default();
        let changes = self.changes(&empty, written, freed);
        let draft = empty.draft(pages, &changes, empty.touched_by(pages, &changes)?, new)?;
        Ok((changes, Draft { freed: self.pages.clone(), ..draft }))
    }

    /// The pages that then differ from those of `saved`.
    fn changes(&self, saved: &PageMap, written: &[PageRef], freed: &[PageRef]) -> Changes {
        let all = (0..self.bits.page_count()).filter(|_| saved.root.len == 0);
        let mut pages: BTreeMap<_, _> = all.map(|page| (page, self.bits.page(page))).collect();
        for (refs, is_used) in [(written, true), (freed, false)] {
            for (page, byte, bit) in refs.iter().map(|page| Bitmap::place_of(page.slot)) {
                let byte = &mut pages.entry(page).or_insert_with(|| self.bits.page(page))[byte];
                *byte = if is_used { *byte | bit } else { *byte & !bit };
            }
        }
        let kept_pages = saved.root.len.div_ceil(BLOCK as u64);
        let count = pages.last_key_value().map_or(0, |(last, _)| last + 1).max(kept_pages);
        let pages = pages.into_iter().map(|(page, bytes)| (page, bytes.into())).collect();
        Changes { len: count * BLOCK as u64, kept_pages, pages }
    }

    /// Moves on, once a checkpoint has stored `changes` as `draft`.
    pub(super) fn advance(&mut self, changes: &Changes, draft: Draft) {
        changes.pages.iter().for_each(|(&page, bytes)| self.bits.set_page(page, bytes));
        let mut freed: Vec<u32> = draft.freed.iter().map(|page| page.slot).collect();
        freed.sort_unstable();
        self.pages.retain(|page| freed.binary_search(&page.slot).is_err());
        self.pages.extend(draft.written);
        (self.map, self.is_unsaved) = (draft.map, false);
    }
}
