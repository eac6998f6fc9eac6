//! Chooses the mirror to read a page from.
//!
//! A page goes to the disk with the least to do, unless the kernel probably has it cached for
//! another. In a tie, each stripe of slots has a home disk, so that the kernel caches it only once.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::page_codec::PageRef;
use crate::pool::{DROWSY, Member};
use crate::time::Instant;

/// A page read alone brings in this many slots, since what was written together is soon wanted too.
pub(super) const AROUND: u32 = 32;
/// The slots that share a home disk: a mebibyte, which takes about as long to read as to reach.
pub(super) const STRIPE: u32 = 256;

/// So many pages with no pause keep one drive seeking for seconds, and are worth waking the others for.
const BURST: usize = 256;

pub(super) struct Balance {
    /// For groups of [`AROUND`] slots, the disk that last brought them in. Groups share the entries.
    sources: Vec<AtomicU64>,
    /// When a page was last read, and how many were since the last pause.
    burst: Mutex<(Instant, usize)>,
}

impl Balance {
    pub(super) fn new(entries: usize) -> Balance {
        Balance {
            sources: (0..entries).map(|_| AtomicU64::new(0)).collect(),
            burst: Mutex::default(),
        }
    }

    /// Counts `pages` that are about to be read, and says whether they are part of a burst.
    pub(super) fn note_reads(&self, pages: usize, now: Instant) -> bool {
        let (last, count) = &mut *self.burst.lock();
        let before = if now - std::mem::replace(last, now) < DROWSY / 5 { *count } else { 0 };
        *count = before.saturating_add(pages);
        *count > BURST
    }

    /// The entry for `slot`, and what it holds if `member` brought that in.
    fn entry(&self, slot: u32, member: &Member) -> (&AtomicU64, u64) {
        let group = slot.saturating_sub(1) / AROUND;
        (&self.sources[group as usize % self.sources.len()], member.id().0 ^ u64::from(group))
    }

    fn has_cached(&self, members: &[Arc<Member>], slot: u32) -> Option<usize> {
        let mut entries = members.iter().map(|member| self.entry(slot, member));
        entries.position(|(entry, its)| entry.load(Relaxed) == its)
    }

    /// Which of `members` to ask for one page.
    pub(super) fn choose(&self, members: &[Arc<Member>], slot: u32) -> usize {
        self.has_cached(members, slot).unwrap_or_else(|| {
            let chosen = least_busy(&loads_of(members), slot);
            if let Some((entry, its)) = members.get(chosen).map(|it| self.entry(slot, it)) {
                entry.store(its, Relaxed);
            }
            chosen
        })
    }

    /// For each of `members`, the places in `pages` of those to ask it for. Also returns the most
    /// seeks that one of them will have to make.
    pub(super) fn divide(
        &self,
        members: &[Arc<Member>],
        pages: &[PageRef],
    ) -> (Vec<Vec<usize>>, u32) {
        let (mut loads, mut shares) = (loads_of(members), vec![Vec::new(); members.len()]);
        let mut order = Vec::new();
        for (at, page) in pages.iter().enumerate().filter(|(_, page)| !page.is_hole()) {
            match self.has_cached(members, page.slot) {
                Some(disk) => shares[disk].push(at),
                None => order.push(at),
            }
        }
        order.sort_by_key(|&at| pages[at].slot);
        let stripes = order.chunk_by(|&a, &b| pages[a].slot / STRIPE == pages[b].slot / STRIPE);
        for stripe in stripes.filter(|_| !members.is_empty()) {
            let disk = least_busy(&loads, pages[stripe[0]].slot);
            loads[disk] += 1;
            shares[disk].extend_from_slice(stripe);
        }
        (shares, loads.into_iter().max().unwrap_or(0) as u32)
    }
}

fn loads_of(members: &[Arc<Member>]) -> Vec<usize> {
    members.iter().map(|member| member.reads_under_way()).collect()
}

fn least_busy(loads: &[usize], slot: u32) -> usize {
    let home = (slot / STRIPE) as usize;
    let from_home = (home..home + loads.len()).map(|disk| disk % loads.len());
    from_home.min_by_key(|&disk| loads[disk]).unwrap_or(0)
}
