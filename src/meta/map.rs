//! The page map: for each page of the database, the slot that holds it and its checksum.
//!
//! The map is itself a tree of pages, with its top in the superblock. No live slot is overwritten,
//! so a checkpoint is atomic whatever the database does, and one checksum vouches for everything.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::page_codec::{PageCodec, PageRef};
use super::pages::{Pages, StillLive};
use super::slots::Allocator;
use super::superblock::Root;
use crate::disk::BLOCK;
use crate::error::{Error, Result};

/// The largest database: 4 TiB.
pub(super) const MOST_PAGES: u64 = 1 << 30;

/// The map of one checkpoint. Its leaves stay on the disks; the levels above are under 1% of that.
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
    pub codec: &'a PageCodec,
    /// As they are stored.
    pub writes: Vec<(u32, Bytes)>,
}

impl<'a> NewPages<'a> {
    pub(super) fn new(allocator: Allocator<'a>, codec: &'a PageCodec) -> NewPages<'a> {
        NewPages { allocator, codec, writes: Vec::new() }
    }

    pub(super) fn add(&mut self, page: Bytes) -> Result<PageRef> {
        let (added, stored) = self.codec.encode(self.allocator.take()?, page);
        self.writes.push((added.slot, stored));
        Ok(added)
    }
}

/// The leaves that some changes touch, by their numbers and as they are before.
pub(super) type Touched = Vec<(usize, Bytes)>;

fn leaf_count(len: u64, fanout: usize) -> usize {
    len.div_ceil((BLOCK * fanout) as u64) as usize
}

impl PageMap {
    pub(super) fn load(pages: &Pages, root: Root, live: StillLive<'_>) -> Result<PageMap> {
        if root.len > MOST_PAGES * BLOCK as u64 {
            return Err(Error::malformed("superblock"));
        }
        let fanout = pages.codec.fanout();
        let mut counts = vec![leaf_count(root.len, fanout)];
        while let Some(&count @ 2..) = counts.last() {
            counts.push(count.div_ceil(fanout));
        }
        let mut level = vec![root.top; counts.pop().unwrap_or(0)];
        let mut upper = Vec::new();
        while let Some(count) = counts.pop() {
            let below = pages.read(&level, live)?;
            upper.append(&mut level);
            level = below.iter().flat_map(|page| pages.codec.refs_in(page)).take(count).collect();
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
        let fanout = pages.codec.fanout();
        let mut leaves: Vec<usize> = numbers.iter().map(|&page| page as usize / fanout).collect();
        leaves.sort_unstable();
        leaves.dedup();
        let read = self.read_leaves(pages, &leaves, live)?;
        let find = |&page: &u64| {
            let leaf = &read[leaves.partition_point(|&leaf| leaf < page as usize / fanout)];
            pages.codec.ref_at(leaf, page as usize % fanout)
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
            let refs = leaves.iter().flat_map(|leaf| pages.codec.refs_in(leaf));
            refs.filter(|page| !page.is_hole()).for_each(|page| visit(page.slot));
        }
        Ok(())
    }

    /// Reads all that `draft` needs, which may take many seeks.
    pub(super) fn touched_by(&self, pages: &Pages, changes: &Changes) -> Result<Touched> {
        let fanout = pages.codec.fanout();
        let mut leaves: Vec<usize> = changes.pages.keys().map(|&it| it as usize / fanout).collect();
        if changes.kept_pages < self.root.len.div_ceil(BLOCK as u64) {
            leaves.extend(changes.kept_pages as usize / fanout..self.leaves.len());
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
        let fanout = pages.codec.fanout();
        let (mut written, mut freed) = (Vec::new(), self.upper.clone());
        let mut store = |page: Bytes| new.add(page).inspect(|&added| written.push(added));
        let mut leaves = self.leaves.clone();
        leaves.resize(leaves.len().max(leaf_count(changes.len, fanout)), PageRef::default());
        let mut changed = Vec::new();
        for (leaf, old) in touched {
            let mut refs: Vec<_> = pages.codec.refs_in(&old).collect();
            for (page, page_ref) in ((leaf * fanout) as u64..).zip(&mut refs) {
                match changes.pages.get(&page) {
                    Some(bytes) => freed.push(std::mem::replace(page_ref, store(bytes.clone())?)),
                    None if page >= changes.kept_pages => freed.push(std::mem::take(page_ref)),
                    None => {}
                }
            }
            freed.push(std::mem::take(&mut leaves[leaf]));
            changed.extend(
                refs.iter().any(|page| !page.is_hole()).then(|| (leaf, pages.codec.page_of(&refs))),
            );
        }
        for (leaf, bytes) in changed {
            leaves[leaf] = store(bytes.clone())?;
            pages.leaf_cache.insert(leaves[leaf], bytes);
        }
        leaves.truncate(leaf_count(changes.len, fanout));
        let (mut level, mut upper) = (leaves.clone(), Vec::new());
        while level.len() > 1 {
            level = level
                .chunks(fanout)
                .map(|refs| store(pages.codec.page_of(refs)))
                .collect::<Result<_>>()?;
            upper.extend(&level);
        }
        let root = Root { len: changes.len, top: level.pop().unwrap_or_default() };
        freed.retain(|page| !page.is_hole());
        Ok(Draft { map: PageMap { root, leaves, upper }, written, freed })
    }
}
