//! The page map: for each page of the database, the slot that holds it and its checksum.
//!
//! The map is itself a tree of pages, with its top in the superblock. No live slot is overwritten,
//! so a checkpoint is atomic whatever the database does, and one checksum vouches for everything.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::pages::{Pages, StillLive};
use super::slots::Slots;
use super::superblock::Root;
use crate::disk::BLOCK;
use crate::error::{Error, Result};

const REF_BYTES: usize = 12;
/// The references in one page of the map.
const FANOUT: usize = BLOCK / REF_BYTES;
/// The largest database: 4 TiB.
pub(super) const MOST_PAGES: u64 = 1 << 30;

/// Slot 0 stands for a page of zeros that was never written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct PageRef {
    pub slot: u32,
    sum: u64,
}

impl PageRef {
    pub(super) fn is_hole(self) -> bool {
        self.slot == 0
    }

    pub(super) fn matches(self, page: &[u8]) -> bool {
        XxHash3_64::oneshot(page) == self.sum
    }
}

fn parse_ref(bytes: &[u8; REF_BYTES]) -> PageRef {
    let [a, b, c, d, sum @ ..] = *bytes;
    PageRef { slot: u32::from_le_bytes([a, b, c, d]), sum: u64::from_le_bytes(sum) }
}

fn refs_in(page: &[u8]) -> impl Iterator<Item = PageRef> {
    page.as_chunks().0.iter().map(parse_ref)
}

fn page_of(refs: &[PageRef]) -> Bytes {
    let mut page = Vec::with_capacity(BLOCK);
    for page_ref in refs {
        page.extend(page_ref.slot.to_le_bytes());
        page.extend(page_ref.sum.to_le_bytes());
    }
    page.resize(BLOCK, 0);
    page.into()
}

/// The map of one checkpoint. Its leaves stay on the disks; the levels above are 1/341 of that.
#[derive(Default)]
pub(super) struct PageMap {
    pub root: Root,
    leaves: Vec<PageRef>,
    /// The pages above the leaves, which every checkpoint writes anew.
    pub upper: Vec<PageRef>,
}

/// What the database has changed since a checkpoint.
#[derive(Clone, Default)]
pub(super) struct Changes {
    pub len: u64,
    /// The fewest pages that it has had: those from here on are gone, or in `pages`.
    pub kept_pages: u64,
    pub pages: BTreeMap<u64, Bytes>,
}

/// The next checkpoint's pages, not yet written.
pub(super) struct Draft {
    pub map: PageMap,
    pub writes: Vec<(u32, Bytes)>,
    /// The slots that are free once it is durable.
    pub freed: Vec<u32>,
}

fn leaf_count(len: u64) -> usize {
    len.div_ceil((BLOCK * FANOUT) as u64) as usize
}

impl PageMap {
    pub(super) fn load(pages: &Pages, root: Root, live: StillLive<'_>) -> Result<PageMap> {
        if root.len > MOST_PAGES * BLOCK as u64 {
            return Err(Error::malformed("superblock"));
        }
        let mut counts = vec![leaf_count(root.len)];
        while let Some(&count @ 2..) = counts.last() {
            counts.push(count.div_ceil(FANOUT));
        }
        let mut level = vec![root.top; counts.pop().unwrap_or(0)];
        let mut upper = Vec::new();
        while let Some(count) = counts.pop() {
            let below = pages.read(&level, live)?;
            upper.append(&mut level);
            level = below.iter().flat_map(|page| refs_in(page)).take(count).collect();
        }
        Ok(PageMap { root, leaves: level, upper })
    }

    pub(super) fn find(&self, pages: &Pages, page: u64, live: StillLive<'_>) -> Result<PageRef> {
        let Some(&leaf) = self.leaves.get(page as usize / FANOUT) else {
            return Ok(PageRef::default());
        };
        Ok(parse_ref(&pages.leaf(leaf, live)?.as_chunks().0[page as usize % FANOUT]))
    }

    pub(super) fn leaf_count(&self) -> usize {
        self.leaves.len()
    }

    /// A leaf and the pages that it names.
    pub(super) fn under(
        &self,
        pages: &Pages,
        leaf: usize,
        live: StillLive<'_>,
    ) -> Result<Vec<PageRef>> {
        let leaf = self.leaves[leaf];
        let refs = refs_in(&pages.leaf(leaf, live)?)
            .chain([leaf])
            .filter(|page| !page.is_hole())
            .collect();
        Ok(refs)
    }

    /// Calls `visit` with every slot in use.
    pub(super) fn walk(
        &self,
        pages: &Pages,
        live: StillLive<'_>,
        mut visit: impl FnMut(u32),
    ) -> Result<()> {
        self.upper.iter().chain(&self.leaves).for_each(|page| visit(page.slot));
        for leaves in self.leaves.chunks(256) {
            pages
                .read(leaves, live)?
                .iter()
                .flat_map(|leaf| refs_in(leaf))
                .for_each(|page| visit(page.slot));
        }
        Ok(())
    }

    /// Gives the changed pages, and the parts of the map above them, new slots: the lowest, or
    /// those that lie `in_runs`.
    pub(super) fn draft(
        &self,
        pages: &Pages,
        changes: &Changes,
        slots: &mut Slots,
        in_runs: bool,
    ) -> Result<Draft> {
        let (mut writes, mut freed) = (Vec::new(), self.upper.clone());
        let mut store = |page: Bytes| -> Result<PageRef> {
            let previous = writes.last().map_or(0, |&(slot, _)| slot);
            let slot = if in_runs { slots.take_after(previous)? } else { slots.take()? };
            let stored = PageRef { slot, sum: XxHash3_64::oneshot(&page) };
            writes.push((stored.slot, page));
            Ok(stored)
        };
        let mut leaves = self.leaves.clone();
        leaves.resize(leaves.len().max(leaf_count(changes.len)), PageRef::default());
        let shrank = changes.kept_pages < self.root.len.div_ceil(BLOCK as u64);
        for (leaf, first) in leaves.iter_mut().zip((0..).step_by(FANOUT)) {
            let range = first..first + FANOUT as u64;
            if changes.pages.range(range.clone()).next().is_none()
                && !(shrank && range.end > changes.kept_pages)
            {
                continue;
            }
            let mut refs: Vec<_> = refs_in(&pages.leaf(*leaf, &|| true)?).collect();
            for (page, page_ref) in range.zip(&mut refs) {
                match changes.pages.get(&page) {
                    Some(bytes) => freed.push(std::mem::replace(page_ref, store(bytes.clone())?)),
                    None if page >= changes.kept_pages => freed.push(std::mem::take(page_ref)),
                    None => {}
                }
            }
            freed.push(std::mem::take(leaf));
            if refs.iter().any(|page| !page.is_hole()) {
                let bytes = page_of(&refs);
                *leaf = store(bytes.clone())?;
                pages.keep_leaf(*leaf, bytes);
            }
        }
        leaves.truncate(leaf_count(changes.len));
        let (mut level, mut upper) = (leaves.clone(), Vec::new());
        while level.len() > 1 {
            level = level.chunks(FANOUT).map(|refs| store(page_of(refs))).collect::<Result<_>>()?;
            upper.extend(&level);
        }
        let root = Root { len: changes.len, top: level.pop().unwrap_or_default() };
        let freed = freed.iter().filter(|page| !page.is_hole()).map(|page| page.slot).collect();
        Ok(Draft { map: PageMap { root, leaves, upper }, writes, freed })
    }
}
