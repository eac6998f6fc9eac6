//! Counts the packs that hold live data by their shapes, as they are now.
//!
//! The index has the recorded shapes. Reads may have found bad shards that upkeep has not recorded
//! yet, and packs may have lost their last live byte, so those few are looked at one by one. So is
//! every pack that the index cannot answer for, which makes a census slow until it has been built.

use std::collections::{BTreeMap, BTreeSet};

use super::Shape;
use crate::error::Result;
use crate::meta::View;
use crate::pack::{Pack, PackKey, SuspectList};

/// Any further packs that await deletion are counted as if they were live, which errs towards
/// showing the pool as weaker than it is.
const MOST_EMPTIED: usize = 1024;

/// Some packs of one shape.
#[derive(Clone, Copy, Hash)]
pub(crate) enum Group {
    /// So many, which the index lists under that shape.
    Indexed(u64),
    /// One that the index may have under another shape, or not at all.
    Single(PackKey),
}

impl Group {
    pub(crate) fn packs(self) -> u64 {
        match self {
            Group::Indexed(packs) => packs,
            Group::Single(_) => 1,
        }
    }
}

impl View {
    /// Calls `visit` with groups that together hold each pack once.
    pub(crate) fn census(
        &self,
        suspects: &SuspectList,
        mut visit: impl FnMut(&Shape, Group),
    ) -> Result<()> {
        // The pack table can answer even if a page of the index cannot be read.
        let is_in_doubt = self.is_index_in_doubt().unwrap_or(true);
        let until = if is_in_doubt { PackKey(0) } else { self.indexed_until()? };
        let mut visit_single = |mut pack: Pack, live: u64| {
            if live > 0 {
                suspects.apply_to(&mut pack);
                visit(&Shape::of(&pack), Group::Single(pack.key));
            }
            Ok(())
        };
        self.each_pack(until, &mut visit_single)?;
        let singles: BTreeSet<_> =
            suspects.keys().map(|(key, _)| *key).chain(self.emptied_packs(MOST_EMPTIED)?).collect();
        let mut visited = BTreeMap::<Shape, u64>::new();
        for &key in singles.range(..until) {
            let Some(pack) = self.pack(key)? else { continue };
            *visited.entry(Shape::of(&pack)).or_default() += 1;
            visit_single(pack, self.live_bytes(key)?)?;
        }
        if until == PackKey(0) {
            return Ok(());
        }
        self.each_shape(|shape, count| {
            let visited = visited.get(&shape).copied().unwrap_or(0);
            if count.packs > visited {
                visit(&shape, Group::Indexed(count.packs - visited));
            }
        })
    }
}
