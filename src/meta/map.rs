//! The page map: for each page of the database, the slot that holds it and its checksum.
//!
//! The map is itself a tree of pages, with its top in the superblock. No live slot is overwritten,
//! so a checkpoint is atomic whatever the database does, and one checksum vouches for everything.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::pages::{Pages, StillLive};
use super::slots::Allocator;
use super::superblock::Root;
use crate::disk::BLOCK;
use crate::error::{Error, Result};

const REF_BYTES: usize = 12;
/// The references in one page of the map.
pub(super) const FANOUT: usize = BLOCK / REF_BYTES;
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

pub(super) fn refs_in(page: &[u8]) -> impl Iterator<Item = PageRef> {
    page.as_chunks().0.iter().map(parse_ref)
}

pub(super) fn page_of(refs: &[PageRef]) -> Bytes {
    let mut page = Vec::with_capacity(BLOCK);
    for page_ref in refs {
        page.extend(page_ref.slot.to_le_bytes());
        page.extend(page_ref.sum.to_le_bytes());
    }
    page.resize(BLOCK, 0);
    page.into()
}

/// The map of one checkpoint. Its leaves stay on the disks; the levels above are 1/341 of that.
#[derive(Clone, Default)]
pub(super) struct PageMap {
    pub root: Root,
    pub leaves: Vec<PageRef>,
    /// The pages above the leaves, which every change writes anew.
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

/// The map after some changes, which are not yet written.
pub(super) struct Draft {
    pub map: PageMap,
    pub written: Vec<PageRef>,
    /// The pages whose slots are free once it is durable.
    pub freed: Vec<PageRef>,
}

/// Pages on their way to free slots.
pub(super) struct NewPages<'a> {
    allocator: Allocator<'a>,
    pub writes: Vec<(u32, Bytes)>,
}

impl<'a> NewPages<'a> {
    pub(super) fn new(allocator: Allocator<'a>) -> NewPages<'a> {
        NewPages { allocator, writes: Vec::new() }
    }

    pub(super) fn add(&mut self, page: Bytes) -> Result<PageRef> {
        let added = PageRef { slot: self.allocator.take()?, sum: XxHash3_64::oneshot(&page) };
        self.writes.push((added.slot, page));
        Ok(added)
    }
}

/// The leaves that some changes touch, by their numbers and as they are before.
pub(super) type Touched = Vec<(usize, Bytes)>;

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

    fn leaf_ref(&self, leaf: usize) -> PageRef {
        self.leaves.get(leaf).copied().unwrap_or_default()
    }

    /// The leaves with these numbers. Those past the end are all holes.
    pub(super) fn read_leaves(
        &self,
        pages: &Pages,
        leaves: &[usize],
        live: StillLive<'_>,
    ) -> Result<Vec<Bytes>> {
        let refs: Vec<_> = leaves.iter().map(|&leaf| self.leaf_ref(leaf)).collect();
        pages.read_cached(&pages.leaf_cache, &refs, live)
    }

    pub(super) fn find_all(
        &self,
        pages: &Pages,
        numbers: &[u64],
        live: StillLive<'_>,
    ) -> Result<Vec<PageRef>> {
        let mut leaves: Vec<usize> = numbers.iter().map(|&page| page as usize / FANOUT).collect();
        leaves.sort_unstable();
        leaves.dedup();
        let read = self.read_leaves(pages, &leaves, live)?;
        let find = |&page: &u64| {
            let leaf = &read[leaves.partition_point(|&leaf| leaf < page as usize / FANOUT)];
            parse_ref(&leaf.as_chunks().0[page as usize % FANOUT])
        };
        Ok(numbers.iter().map(find).collect())
    }

    /// The pages of the map itself.
    pub(super) fn own_pages(&self) -> impl Iterator<Item = PageRef> {
        self.upper.iter().chain(&self.leaves).copied().filter(|page| !page.is_hole())
    }

    /// Calls `visit` with every slot in use.
    pub(super) fn walk(
        &self,
        pages: &Pages,
        live: StillLive<'_>,
        mut visit: impl FnMut(u32),
    ) -> Result<()> {
        self.own_pages().for_each(|page| visit(page.slot));
        for leaves in self.leaves.chunks(1024) {
            let leaves = pages.read(leaves, live)?;
            let refs = leaves.iter().flat_map(|leaf| refs_in(leaf));
            refs.filter(|page| !page.is_hole()).for_each(|page| visit(page.slot));
        }
        Ok(())
    }

    /// Reads all that `draft` needs, which may take many seeks.
    pub(super) fn touched_by(&self, pages: &Pages, changes: &Changes) -> Result<Touched> {
        let mut leaves: Vec<usize> = changes.pages.keys().map(|&it| it as usize / FANOUT).collect();
        if changes.kept_pages < self.root.len.div_ceil(BLOCK as u64) {
            leaves.extend(changes.kept_pages as usize / FANOUT..self.leaves.len());
        }
        leaves.sort_unstable();
        leaves.dedup();
        let read = self.read_leaves(pages, &leaves, &|| true)?;
        Ok(leaves.into_iter().zip(read).collect())
    }

    /// Gives the changed pages, and the parts of the map above them, new slots. The map's own pages
    /// come last, so that they lie together.
    pub(super) fn draft(
        &self,
        pages: &Pages,
        changes: &Changes,
        touched: Touched,
        new: &mut NewPages<'_>,
    ) -> Result<Draft> {
        let (mut written, mut freed) = (Vec::new(), self.upper.clone());
        let mut store = |page: Bytes| new.add(page).inspect(|&added| written.push(added));
        let mut leaves = self.leaves.clone();
        leaves.resize(leaves.len().max(leaf_count(changes.len)), PageRef::default());
        let mut changed = Vec::new();
        for (leaf, old) in touched {
            let mut refs: Vec<_> = refs_in(&old).collect();
            for (page, page_ref) in ((leaf * FANOUT) as u64..).zip(&mut refs) {
                match changes.pages.get(&page) {
                    Some(bytes) => freed.push(std::mem::replace(page_ref, store(bytes.clone())?)),
                    None if page >= changes.kept_pages => freed.push(std::mem::take(page_ref)),
                    None => {}
                }
            }
            freed.push(std::mem::take(&mut leaves[leaf]));
            changed.extend(refs.iter().any(|page| !page.is_hole()).then(|| (leaf, page_of(&refs))));
        }
        for (leaf, bytes) in changed {
            leaves[leaf] = store(bytes.clone())?;
            pages.leaf_cache.insert(leaves[leaf], bytes);
        }
        leaves.truncate(leaf_count(changes.len));
        let (mut level, mut upper) = (leaves.clone(), Vec::new());
        while level.len() > 1 {
            level = level.chunks(FANOUT).map(|refs| store(page_of(refs))).collect::<Result<_>>()?;
            upper.extend(&level);
        }
        let root = Root { len: changes.len, top: level.pop().unwrap_or_default() };
        freed.retain(|page| !page.is_hole());
        Ok(Draft { map: PageMap { root, leaves, upper }, written, freed })
    }
}
