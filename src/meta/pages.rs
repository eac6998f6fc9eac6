//! Reads pages from the mirrors. Each is checked against the checksum that its parent expects, so a
//! lost write or a stale mirror shows as damage, and any disk may safely be asked.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::{Mutex, RwLock};

use super::map::PageRef;
use super::mirror::slot_at;
use crate::disk::{BLOCK, Buffer, DiskId};
use crate::error::{Error, Result};
use crate::pool::{Batch, Cause, Deadline, Detour, DiskPool, Member, SLOW};

/// 4 MiB of the map, which covers 1.3 GiB of metadata.
const CACHED_LEAVES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// The slots after the last one written that have their room set aside. If something else fills the
/// disk, the metadata can then still record a deletion.
pub(super) const HEADROOM: u32 = 128;

/// Pages up to this many slots apart are read together, which costs less than a seek.
const NEAR: u32 = 16;
/// A page read alone brings in this many slots, since what was written together is soon wanted too.
const AROUND: u32 = 32;

/// One sync of many more scattered writes would be silent for so long that it hid a hang.
const RUNS_PER_SYNC: u64 = 2048;
/// If more disks than this were late with one page, they were probably all spinning up, and none is
/// marked as slow.
const MOST_PASSED: usize = 2;

pub(super) struct Pages {
    pub pool: Arc<DiskPool>,
    /// The mirrors that hold every page of the last checkpoint.
    in_sync: RwLock<Vec<Arc<Member>>>,
    /// Mirrors in sync that returned a bad page, and are due to be checked.
    pub suspects: Arc<Mutex<BTreeSet<DiskId>>>,
    /// Set once another process has begun to write.
    pub superseded: OnceLock<String>,
    /// Set once one of our own invariants has been found broken.
    pub halted: OnceLock<String>,
    leaves: Mutex<LruCache<PageRef, Bytes>>,
}

/// Says whether the pages asked for are still live, so that a bad one is the disk's fault.
pub(super) type StillLive<'a> = &'a dyn Fn() -> bool;

impl Pages {
    pub(super) fn new(pool: Arc<DiskPool>, in_sync: Vec<Arc<Member>>) -> Pages {
        let leaves = Mutex::new(LruCache::new(CACHED_LEAVES));
        let (suspects, superseded, halted) = Default::default();
        Pages { pool, in_sync: RwLock::new(in_sync), suspects, superseded, halted, leaves }
    }

    /// Asserts an invariant of our own, before a step that cannot be undone. If it is broken, this
    /// process writes no more: a panic would hang the mount, and going on could spread the damage.
    /// Reads go on, and the disks keep the last commit.
    pub(super) fn ensure(&self, holds: bool, broken: impl FnOnce() -> String) -> Result<()> {
        if !holds {
            let why = format!(
                "writing has stopped, because a check of cascadefs's own logic failed ({}); what \
                 was saved before is safe, so unmount the pool, mount it again and report this bug",
                broken()
            );
            log::error!("{why}");
            self.halted.get_or_init(|| why);
        }
        self.check_not_halted()
    }

    pub(super) fn check_not_halted(&self) -> Result<()> {
        self.halted.get().map_or(Ok(()), |why| Err(Error::Unavailable(why.clone())))
    }

    pub(super) fn in_sync(&self) -> Vec<Arc<Member>> {
        self.in_sync.read().iter().filter(|member| member.fault().is_none()).cloned().collect()
    }

    pub(super) fn set_in_sync(&self, members: Vec<Arc<Member>>) {
        *self.in_sync.write() = members;
    }

    /// Reads a page of the map, through a cache.
    pub(super) fn leaf(&self, page: PageRef, live: StillLive<'_>) -> Result<Bytes> {
        if let Some(bytes) = self.leaves.lock().get(&page) {
            return Ok(bytes.clone());
        }
        let bytes = self.read(&[page], live)?.remove(0);
        self.keep_leaf(page, bytes.clone());
        Ok(bytes)
    }

    pub(super) fn keep_leaf(&self, page: PageRef, bytes: Bytes) {
        self.leaves.lock().put(page, bytes);
    }

    /// Reads `pages`, each from the first mirror that has it right.
    pub(super) fn read(&self, pages: &[PageRef], live: StillLive<'_>) -> Result<Vec<Bytes>> {
        let hole = |page: &PageRef| page.is_hole().then(|| Bytes::from_static(&[0; BLOCK]));
        let mut found: Vec<Option<Bytes>> = pages.iter().map(hole).collect();
        let in_sync = self.in_sync();
        let is_in_sync =
            |member: &Arc<Member>| in_sync.iter().any(|other| Arc::ptr_eq(member, other));
        let mut members = self.pool.members();
        members.sort_by_cached_key(|member| (member.is_slow(), !is_in_sync(member)));
        // Only mounting and upkeep read many pages at once, and they gain nothing by going around a
        // slow disk. For one page, a late disk goes to the back of the queue, and is waited for
        // once the others have been asked.
        let mut queue: VecDeque<_> =
            members.into_iter().map(|member| (member, pages.len() == 1)).collect();
        let (clock, mut passed) = (&self.pool.env.clock, Vec::new());
        while found.contains(&None) {
            let Some((member, may_pass)) = queue.pop_front() else {
                return Err(Error::Unreadable(
                    "no disk has a good copy of a page of metadata".into(),
                ));
            };
            let asked = pages.iter().zip(&found).filter(|(_, found)| found.is_none());
            let (began, batch) =
                (clock.now(), self.ask(&member, asked.map(|(page, _)| *page).collect(), live()));
            let expected = || self.pool.time_to_read(BLOCK);
            let outcome = match may_pass {
                true => {
                    batch.wait_or(&Detour { spare: 1, bytes: BLOCK, expected: &expected }).remove(0)
                }
                false => batch.wait_one(Deadline::UNTIL_HUNG),
            };
            match outcome {
                Ok(read) => {
                    if read.contains(&None) && is_in_sync(&member) && live() {
                        self.pool.checksum_failed(&member, "a page of metadata");
                        self.suspects.lock().insert(member.id());
                    }
                    // A disk was slow only if asking another proved quicker.
                    if may_pass && clock.since(began) < SLOW / 2 && passed.len() <= MOST_PASSED {
                        passed.drain(..).for_each(|slow: Arc<Member>| slow.avoid());
                    }
                    found
                        .iter_mut()
                        .filter(|page| page.is_none())
                        .zip(read)
                        .for_each(|(page, read)| *page = read);
                }
                Err(error) if may_pass && Cause::of(&error) == Cause::NoAnswer => {
                    passed.push(member.clone());
                    queue.push_back((member, false));
                }
                Err(_) => {}
            }
        }
        Ok(found.into_iter().flatten().collect())
    }

    /// Starts a read of `pages` from one mirror. The job itself charges the disk with an error, so
    /// that it counts even if the caller has stopped waiting.
    fn ask(
        &self,
        member: &Arc<Member>,
        pages: Vec<PageRef>,
        are_live: bool,
    ) -> Batch<Vec<Option<Bytes>>> {
        let (pool, suspects, mut batch) = (self.pool.clone(), self.suspects.clone(), Batch::new());
        batch.read(member, move |member| {
            let read = || read_pages(member, &pages);
            let outcome =
                if pages.len() == 1 { pool.track_latency(member, BLOCK, read) } else { read() };
            if outcome.as_ref().is_err_and(|error| pool.read_failed(member, "the metadata", error))
                && are_live
            {
                suspects.lock().insert(member.id());
            }
            outcome
        });
        batch
    }
}

/// Reads `pages` from one mirror, for upkeep.
pub(super) fn read_from(
    member: &Arc<Member>,
    pages: Vec<PageRef>,
) -> io::Result<Vec<Option<Bytes>>> {
    let mut batch = Batch::new();
    batch.read(member, move |member| read_pages(member, &pages));
    batch.wait_one(Deadline::UNTIL_HUNG)
}

/// A page that is wrong or unreadable there is `None`.
fn read_pages(member: &Member, pages: &[PageRef]) -> io::Result<Vec<Option<Bytes>>> {
    let file = member.mirror()?;
    if let [page] = pages[..] {
        let first = page.slot - page.slot.saturating_sub(1) % AROUND;
        file.expect(slot_at(first)..slot_at(first.saturating_add(AROUND)));
    }
    let mut order: Vec<usize> = (0..pages.len()).collect();
    order.sort_by_key(|&at| pages[at].slot);
    let (mut found, mut failure) = (vec![None; pages.len()], None);
    for run in order.chunk_by(|&a, &b| pages[b].slot - pages[a].slot <= NEAR) {
        let start = slot_at(pages[run[0]].slot);
        let place = |at: usize| (slot_at(pages[at].slot) - start) as usize;
        let mut bytes = Buffer::new(place(run[run.len() - 1]) + BLOCK);
        let mut readable = run.to_vec();
        if let Err(error) = file.read(start, &mut bytes) {
            // Read the pages one by one, so that a bad sector does not take its neighbours with it.
            // A page that fails is dropped without a look at its checksum, because a reused buffer
            // can still hold another disk's good copy.
            readable.retain(|&at| {
                file.read(slot_at(pages[at].slot), &mut bytes[place(at)..][..BLOCK]).is_ok()
            });
            failure = Some(error);
        }
        let bytes = bytes.freeze();
        for at in readable {
            let page = bytes.slice(place(at)..place(at) + BLOCK);
            found[at] = Some(page).filter(|page| pages[at].matches(page));
        }
    }
    failure.filter(|_| found.iter().all(Option::is_none)).map_or(Ok(found), Err)
}

/// Writes pages into their slots, neighbours together.
pub(super) fn write_to(member: &Member, pages: &[(u32, Bytes)]) -> io::Result<()> {
    let file = member.mirror()?;
    if let Some(last) = pages.iter().map(|(slot, _)| *slot).max() {
        file.reserve(slot_at(last)..slot_at(last.saturating_add(HEADROOM)));
    }
    for (run, count) in pages.chunk_by(|a, b| a.0.checked_add(1) == Some(b.0)).zip(1..) {
        let parts: Vec<Bytes> = run.iter().map(|(_, page)| page.clone()).collect();
        member.write_mirror(slot_at(run[0].0), &parts)?;
        if count % RUNS_PER_SYNC == 0 {
            file.sync()?;
        }
    }
    Ok(())
}
