//! The pages that mirrors in sync have failed to give, until upkeep heals them.
//!
//! Healing writes a page to its slot, so the list must never hold one whose slot has been freed: the
//! slot may have another page by then. Checkpoints take those off the list, and a read that a
//! checkpoint has overtaken has the whole mirror checked instead.

use std::collections::BTreeMap;

use super::page_codec::PageRef;
use crate::disk::DiskId;

/// A mirror with more bad pages than this probably has others that no one has read.
pub(super) const MOST_HEALED_SINGLY: usize = 16;

#[derive(Default)]
pub(super) struct Suspects {
    disks: BTreeMap<DiskId, Suspect>,
    /// Counts the checkpoints that have freed slots.
    generation: u64,
}

#[derive(Default)]
struct Suspect {
    pages: Vec<PageRef>,
    /// The bad pages since its last full check.
    count: usize,
}

impl Suspects {
    pub(super) fn generation(&self) -> u64 {
        self.generation
    }

    /// Notes pages that were live in `generation`.
    pub(super) fn add(&mut self, disk: DiskId, pages: &[PageRef], generation: u64) {
        let suspect = self.disks.entry(disk).or_default();
        for page in pages {
            if generation != self.generation || suspect.count > MOST_HEALED_SINGLY {
                suspect.count = usize::MAX;
            } else if !suspect.pages.contains(page) {
                suspect.pages.push(*page);
                suspect.count += 1;
            }
        }
    }

    pub(super) fn add_disk(&mut self, disk: DiskId) {
        self.disks.entry(disk).or_default().count = usize::MAX;
    }

    pub(super) fn forget(&mut self, freed: &[PageRef]) {
        self.generation += u64::from(!freed.is_empty());
        self.disks.values_mut().for_each(|suspect| suspect.pages.retain(|it| !freed.contains(it)));
    }

    /// The mirrors that are due to be checked in full.
    pub(super) fn take_disks(&mut self) -> Vec<DiskId> {
        let is_due = |_: &DiskId, suspect: &mut Suspect| suspect.count > MOST_HEALED_SINGLY;
        self.disks.extract_if(.., is_due).map(|(disk, _)| disk).collect()
    }

    pub(super) fn has_pages(&self) -> bool {
        self.disks.values().any(|suspect| !suspect.pages.is_empty())
    }

    pub(super) fn take_pages(&mut self) -> Option<Vec<PageRef>> {
        let suspect = self.disks.values_mut().find(|suspect| !suspect.pages.is_empty())?;
        Some(std::mem::take(&mut suspect.pages))
    }
}
