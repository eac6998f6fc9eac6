//! Finds the pages of the database's B-tree that some keys lie in, so that they can be fetched
//! together, in the order of their slots and from all disks. The database itself reads one page at
//! a time, which costs a seek each.
//!
//! This reads `redb`'s own layout, which is part of our format. Only speed depends on it: whatever
//! does not parse ends the search, and the database then reads for itself.

use std::ops::Range;
use std::sync::OnceLock;

use bytes::Bytes;

const LEAF: u8 = 1;
const BRANCH: u8 = 2;
/// Far deeper than the largest database's tree.
const DEEPEST: usize = 16;
/// The pages of the largest leaf, which holds one extended attribute.
const LARGEST_NODE: u64 = 32;

/// The first and the last key of a range.
pub(super) type Keys<'a> = (&'a [u8], &'a [u8]);
/// Gets pages by their numbers, as far as it can.
pub(super) type Fetch<'a> = &'a dyn Fn(&[u64]) -> Vec<Option<Bytes>>;

/// The tree of one snapshot of the table.
pub(super) struct Tree {
    root: u64,
    region_header: u64,
    region_pages: u64,
    /// The levels of branches above the leaves.
    height: OnceLock<usize>,
}

pub(super) struct Leaves {
    /// In the order of their keys.
    pub pages: Vec<u64>,
    /// How many of the ranges that were asked for lie in them.
    pub covered: usize,
}

fn number<const N: usize>(bytes: &[u8], at: usize) -> Option<u64> {
    let bytes: &[u8; N] = bytes.get(at..)?.first_chunk()?;
    Some(bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

/// A branch has a checksum and a node for each child, then the ends of the keys, then the keys.
struct Branch<'a> {
    page: &'a [u8],
    keys: usize,
}

impl<'a> Branch<'a> {
    fn parse(page: &'a [u8]) -> Option<Branch<'a>> {
        (page.first() == Some(&BRANCH)).then_some(Branch { page, keys: number::<2>(page, 2)? as _ })
    }

    fn child(&self, at: usize) -> Option<u64> {
        number::<8>(self.page, 8 + 16 * (self.keys + 1) + 8 * at)
    }

    fn key(&self, at: usize) -> Option<&'a [u8]> {
        let ends = 8 + 24 * (self.keys + 1);
        let end = |at: usize| Some(number::<4>(self.page, ends + 4 * at)? as usize);
        let start = at.checked_sub(1).map_or(Some(ends + 4 * self.keys), end)?;
        self.page.get(start..end(at)?)
    }

    /// The place of the child that `key` belongs in.
    fn place_of(&self, key: &[u8]) -> Option<usize> {
        let (mut low, mut high) = (0, self.keys);
        while low < high {
            let middle = low.midpoint(high);
            if key <= self.key(middle)? { high = middle } else { low = middle + 1 }
        }
        Some(low)
    }
}

impl Tree {
    /// Follows the database's header to its list of tables, which is a leaf with the one table.
    pub(super) fn find(page: impl Fn(u64) -> Option<Bytes>) -> Option<Tree> {
        let header = page(0)?;
        let commit = 64 + 128 * usize::from(header.get(9)? & 1);
        let (region_header, region_pages) = (number::<4>(&header, 16)?, number::<4>(&header, 20)?);
        let root = number::<8>(&header, commit + 8)?;
        let tables = Tree { root, region_header, region_pages, height: OnceLock::new() };
        let list = page(tables.pages_of(root).start)?;
        let table = list.get(number::<4>(&list, 4)? as usize..)?;
        let has_rows = list[0] == LEAF && number::<2>(&list, 2)? == 1 && table.get(9) == Some(&1);
        has_rows.then_some(Tree { root: number::<8>(table, 10)?, ..tables })
    }

    /// A node is named by its region, its place there, and the logarithm of its size.
    fn pages_of(&self, node: u64) -> Range<u64> {
        let (order, region) = (node >> 59, node >> 20 & 0xf_ffff);
        let start = (self.region_header + self.region_pages) * region + self.region_header + 1;
        let start = start + ((node & 0xf_ffff >> order) << order);
        start..start + (1 << order).min(LARGEST_NODE)
    }

    fn height(&self, fetch: Fetch<'_>, key: &[u8]) -> Option<usize> {
        if let Some(height) = self.height.get() {
            return Some(*height);
        }
        let mut node = self.root;
        for height in 0..DEEPEST {
            let page = fetch(&[self.pages_of(node).start]).pop()??;
            let Some(branch) = Branch::parse(&page) else {
                return Some(*self.height.get_or_init(|| height));
            };
            node = branch.child(branch.place_of(key)?)?;
        }
        None
    }

    /// The leaves of `ranges`, which are in order: about `each` for one, and `most` pages in all.
    /// It fetches the branches above them, a level at a time.
    pub(super) fn leaves(
        &self,
        fetch: Fetch<'_>,
        ranges: &[Keys<'_>],
        each: usize,
        most: usize,
    ) -> Option<Leaves> {
        let (mut level, mut covered) = (vec![(self.root, 0..ranges.len())], ranges.len());
        for below in (0..self.height(fetch, ranges.first()?.0)?).rev() {
            let numbers: Vec<_> = level.iter().map(|(it, _)| self.pages_of(*it).start).collect();
            let width = if below == 0 { each } else { each.min(2) };
            let (mut next, mut pages) = (Vec::<(u64, Range<usize>)>::new(), 0);
            'level: for (page, (_, asking)) in fetch(&numbers).into_iter().zip(level) {
                let page = page?;
                let branch = Branch::parse(&page)?;
                for at in asking {
                    let (first, last) = ranges[at];
                    for place in (branch.place_of(first)?..=branch.place_of(last)?).take(width) {
                        let child = branch.child(place)?;
                        match next.last_mut() {
                            Some((node, asking)) if *node == child => asking.end = at + 1,
                            Some(_) if pages >= most => {
                                covered = at;
                                break 'level;
                            }
                            _ => {
                                pages += self.pages_of(child).count();
                                next.push((child, at..at + 1));
                            }
                        }
                    }
                }
            }
            level = next;
        }
        Some(Leaves {
            pages: level.iter().flat_map(|(it, _)| self.pages_of(*it)).collect(),
            covered,
        })
    }
}
