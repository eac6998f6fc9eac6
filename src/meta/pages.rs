//! Reads pages from the mirrors. Each is checked against the checksum that its parent expects, so a
//! lost write or a stale mirror shows as damage, and any disk may safely be asked.
//!
//! The cache disk is asked first, if there is one. Every mirror has every page, so other reads are spread
//! over them all, as `balance` decides. A few reads stay on the disks that are awake and on this machine.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::balance::{AROUND, Balance, STRIPE};
use super::cache::PageCache;
use super::cache_disk::CacheDisk;
use super::limits::Limits;
use super::mirror::slot_at;
use super::page_codec::{Form, PageCodec, PageRef, ZERO_BLOCK};
use super::suspects::Suspects;
use crate::disk::{BLOCK, Buffer, File};
use crate::error::{Error, Result};
use crate::pool::{Batch, Cause, Deadline, Detour, DiskPool, Member, SLOW, SPIN_UP};

/// The slots after the last one written that have their room set aside. If something else fills the
/// disk, the metadata can then still record a deletion.
pub(super) const HEADROOM: u32 = 128;

/// Pages up to this many slots apart are read together, which costs less than a seek.
const NEAR: u32 = 16;

/// A read that takes this long has had to seek. The next `COLD_CHANGES` transactions are then
/// expected to seek as well, and so are rehearsed.
const SEEK: Duration = Duration::from_millis(2);
const COLD_CHANGES: u32 = 64;
/// One sync of many more scattered writes would be silent for so long that it hid a hang.
const RUNS_PER_SYNC: u64 = 2048;
/// If more disks than this were late with one page, they were probably all spinning up, and none is
/// marked as slow.
const MOST_PASSED: usize = 2;

pub(super) struct Pages {
    pub pool: Arc<DiskPool>,
    pub codec: PageCodec,
    /// The mirrors that hold every page of the last checkpoint.
    in_sync: RwLock<Vec<Arc<Member>>>,
    pub suspects: Arc<Mutex<Suspects>>,
    /// Set once another process has begun to write.
    pub superseded: OnceLock<String>,
    /// Set once one of our own invariants has been found broken.
    pub halted: OnceLock<String>,
    /// The leaves of the page maps have a cache of their own, since each serves hundreds of pages.
    pub leaf_cache: PageCache,
    pub page_cache: PageCache,
    pub cache_disk: RwLock<Option<Arc<CacheDisk>>>,
    /// For how many more changes pages are expected to come from a disk that seeks.
    cold_for: AtomicU32,
    balance: Balance,
}

/// Pages as read. One that is wrong or unreadable is `None`.
pub(super) type PagesRead = Vec<Option<Bytes>>;

/// Says whether the pages asked for are still live, so that a bad one is the disk's fault.
pub(super) type StillLive<'a> = &'a dyn Fn() -> bool;

impl Pages {
    pub(super) fn new(pool: Arc<DiskPool>, in_sync: Vec<Arc<Member>>) -> Pages {
        let limits = Limits::of(&pool);
        Pages {
            codec: PageCodec(pool.cipher.clone()),
            pool,
            in_sync: RwLock::new(in_sync),
            suspects: Arc::default(),
            superseded: OnceLock::new(),
            halted: OnceLock::new(),
            leaf_cache: PageCache::new(limits.cached_leaves),
            page_cache: PageCache::new(limits.cached_pages),
            cache_disk: RwLock::default(),
            cold_for: AtomicU32::new(0),
            balance: Balance::new(limits.cached_pages),
        }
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

    pub(super) fn cache_disk(&self) -> Option<Arc<CacheDisk>> {
        self.cache_disk.read().clone()
    }

    fn read_cache_disk(&self, pages: &[PageRef], form: Form) -> PagesRead {
        let cache = self.cache_disk().filter(|_| !pages.iter().all(|page| page.is_hole()));
        cache.map_or_else(|| vec![None; pages.len()], |it| it.read(&self.codec, pages, form))
    }

    pub(super) fn set_in_sync(&self, members: Vec<Arc<Member>>) {
        *self.in_sync.write() = members;
    }

    /// Whether a change that is about to be made will probably have to wait for seeks.
    pub(super) fn take_is_cold(&self) -> bool {
        self.cold_for.fetch_update(Relaxed, Relaxed, |changes| changes.checked_sub(1)).is_ok()
    }

    /// Lets go of pages whose slots a checkpoint has freed, once no reader takes them for live.
    pub(super) fn forget(&self, freed: &[PageRef]) {
        self.suspects.lock().forget(freed);
        self.leaf_cache.remove(freed);
        self.page_cache.remove(freed);
    }

    /// As `read`, through a cache. Programs may be waiting, so it goes around a slow disk.
    pub(super) fn read_cached(
        &self,
        cache: &PageCache,
        pages: &[PageRef],
        live: StillLive<'_>,
    ) -> Result<Vec<Bytes>> {
        let found = pages.iter().zip(self.prefetch(cache, pages, live));
        let or_read = |(&page, found): (&PageRef, Option<Bytes>)| match found {
            Some(bytes) => Ok(bytes),
            None => {
                let bytes = Bytes::copy_from_slice(&self.read(&[page], live)?[0]);
                cache.insert(page, bytes.clone());
                Ok(bytes)
            }
        };
        found.map(or_read).collect()
    }

    /// Brings pages into a cache from all disks at once, as far as they answer promptly and rightly.
    /// One missing page is left to the read that needs it.
    pub(super) fn prefetch(
        &self,
        cache: &PageCache,
        pages: &[PageRef],
        live: StillLive<'_>,
    ) -> PagesRead {
        let mut found: PagesRead = pages.iter().map(|&page| cache.get(page)).collect();
        let missing: Vec<usize> = (0..pages.len()).filter(|&at| found[at].is_none()).collect();
        for some in missing.chunks(STRIPE as usize * 4).filter(|_| missing.len() > 1) {
            let refs: Vec<_> = some.iter().map(|&at| pages[at]).collect();
            for (&at, read) in
                some.iter().zip(self.read_spread(&refs, Form::Plain, live, SkipSlowDisks::Yes))
            {
                found[at] = read.map(|bytes| Bytes::copy_from_slice(&bytes));
                found[at].iter().for_each(|bytes| cache.insert(pages[at], bytes.clone()));
            }
        }
        found
    }

    /// Reads `pages`, each from a mirror that has it right.
    pub(super) fn read(&self, pages: &[PageRef], live: StillLive<'_>) -> Result<Vec<Bytes>> {
        self.read_as(pages, Form::Plain, live)
    }

    /// As `read`, for copying them to another mirror.
    pub(super) fn read_stored(&self, pages: &[PageRef]) -> Result<Vec<Bytes>> {
        self.read_as(pages, Form::Stored, &|| false)
    }

    fn read_as(&self, pages: &[PageRef], form: Form, live: StillLive<'_>) -> Result<Vec<Bytes>> {
        let hole = |page: &PageRef| page.is_hole().then_some(ZERO_BLOCK);
        let mut found: PagesRead = match pages {
            [_] => self.read_cache_disk(pages, form),
            _ => self.read_spread(pages, form, live, SkipSlowDisks::No),
        };
        found.iter_mut().zip(pages).for_each(|(found, page)| *found = hole(page).or(found.take()));
        if !found.contains(&None) {
            return Ok(found.into_iter().flatten().collect());
        }
        let (mut members, best) = self.ranked(1);
        let is_alone = pages.len() == 1;
        let chosen =
            if is_alone { self.balance.choose(&members[..best], pages[0].slot) } else { 0 };
        members[..best].rotate_left(chosen);
        // Only mounting and upkeep read many pages at once, and they gain nothing by going around a
        // slow disk. For one page, a late disk goes to the back of the queue, and is waited for
        // once the others have been asked.
        let mut queue: VecDeque<_> = members.into_iter().map(|member| (member, is_alone)).collect();
        let (clock, mut passed) = (&self.pool.env.clock, Vec::new());
        while found.contains(&None) {
            let Some((member, may_pass)) = queue.pop_front() else {
                return Err(Error::Unreadable(
                    "no disk has a good copy of a page of metadata".into(),
                ));
            };
            let asked = pages.iter().zip(&found).filter(|(_, found)| found.is_none());
            let (began, mut batch) = (clock.now(), Batch::new());
            self.ask(&mut batch, &member, asked.map(|(page, _)| *page).collect(), form, live);
            let expected = || self.time_to_go_around(std::slice::from_ref(&member));
            let outcome = match may_pass {
                true => {
                    batch.wait_or(&Detour { spare: 1, bytes: BLOCK, expected: &expected }).remove(0)
                }
                false => batch.wait_one(Deadline::UNTIL_HUNG),
            };
            if clock.since(began) >= SEEK {
                self.cold_for.store(COLD_CHANGES, Relaxed);
            }
            match outcome {
                Ok(read) => {
                    // The pages of a longer list have been counted against their first disk.
                    if is_alone {
                        self.blame(&member, &read, live);
                    }
                    // A disk was slow only if asking another proved quicker.
                    if may_pass && clock.since(began) < SLOW / 2 && passed.len() <= MOST_PASSED {
                        passed.drain(..).for_each(|slow: Arc<Member>| slow.avoid());
                    }
                    let missing = found.iter_mut().filter(|page| page.is_none());
                    missing.zip(read).for_each(|(page, read)| *page = read);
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

    /// Asks for each page once, in the order of the slots, with about as many seeks on each disk.
    fn read_spread(
        &self,
        pages: &[PageRef],
        form: Form,
        live: StillLive<'_>,
        skip: SkipSlowDisks,
    ) -> PagesRead {
        let mut found = self.read_cache_disk(pages, form);
        let unknown = |(page, found): (&PageRef, &Option<Bytes>)| {
            if found.is_some() { PageRef::default() } else { *page }
        };
        let pages = &Vec::from_iter(pages.iter().zip(&found).map(unknown));
        let count = pages.iter().filter(|page| !page.is_hole()).count();
        if count == 0 {
            return found;
        }
        let (mut members, best) = self.ranked(count);
        members.truncate(best);
        let (shares, seeks) = self.balance.divide(&members, pages);
        let mut batch = Batch::new();
        let asked = || members.iter().zip(&shares).filter(|(_, share)| !share.is_empty());
        for (member, share) in asked() {
            self.ask(&mut batch, member, share.iter().map(|&at| pages[at]).collect(), form, live);
        }
        let expected = || self.time_to_go_around(&members).max(SEEK * 10) * seeks;
        let outcomes = match skip {
            SkipSlowDisks::Yes => {
                batch.wait_or(&Detour { spare: best, bytes: usize::MAX, expected: &expected })
            }
            SkipSlowDisks::No => batch.wait(Deadline::UNTIL_HUNG),
        };
        for ((member, share), read) in asked().zip(outcomes) {
            let read = read.unwrap_or_default();
            self.blame(member, &read, live);
            share.iter().zip(read).for_each(|(&at, page)| found[at] = page);
        }
        found
    }

    /// The disks to ask for so many `pages`, the prompt ones in sync first, and how many are as good as
    /// the first.
    fn ranked(&self, pages: usize) -> (Vec<Arc<Member>>, usize) {
        let is_burst = self.balance.note_reads(pages, self.pool.env.clock.now());
        let rank = |member: Arc<Member>| {
            let is_asleep = !is_burst && member.may_sleep();
            ((member.is_slow(), !self.is_in_sync(&member), is_asleep, member.is_far()), member)
        };
        let mut ranked: Vec<_> = self.pool.members().into_iter().map(rank).collect();
        ranked.sort_by_key(|(rank, _)| *rank);
        let best = ranked.iter().take_while(|(rank, _)| *rank == ranked[0].0).count();
        let wakes_one = ranked.first().is_some_and(|((_, _, is_asleep, _), _)| *is_asleep);
        (ranked.into_iter().map(|(_, member)| member).collect(), if wakes_one { 1 } else { best })
    }

    /// How long another disk would take for a page that `asked` are late with.
    fn time_to_go_around(&self, asked: &[Arc<Member>]) -> Duration {
        let would_wake = asked.iter().any(|member| member.is_spinning_up())
            && !self.in_sync().iter().any(|member| member.is_awake());
        if would_wake { SPIN_UP } else { self.pool.time_to_read(BLOCK) }
    }

    fn is_in_sync(&self, member: &Arc<Member>) -> bool {
        member.fault().is_none() && self.in_sync.read().iter().any(|it| Arc::ptr_eq(it, member))
    }

    fn blame(&self, member: &Arc<Member>, read: &PagesRead, live: StillLive<'_>) {
        if read.contains(&None) && self.is_in_sync(member) && live() {
            self.pool.checksum_failed(member, "a page of metadata");
        }
    }

    /// Starts a read of `pages` from one mirror. The job itself charges the disk with an error and
    /// lists the bad pages, so that they count even if the caller has stopped waiting.
    fn ask(
        &self,
        batch: &mut Batch<PagesRead>,
        member: &Arc<Member>,
        pages: Vec<PageRef>,
        form: Form,
        live: StillLive<'_>,
    ) {
        let (pool, suspects, codec) =
            (self.pool.clone(), self.suspects.clone(), self.codec.clone());
        let generation = suspects.lock().generation();
        let should_have_them = self.is_in_sync(member) && live();
        let cache = self.cache_disk();
        batch.read(member, move |member| {
            let read = || {
                let Some(cache) = &cache else { return read_pages(member, &codec, &pages, form) };
                let stored = read_pages(member, &codec, &pages, Form::Stored)?;
                let each = || pages.iter().copied().zip(stored.iter().cloned());
                cache.keep_missed(each().filter_map(|(page, it)| Some((page.slot, it?))).collect());
                Ok(each().map(|(page, it)| codec.decode(page, it?, form)).collect())
            };
            let outcome =
                if pages.len() == 1 { pool.track_latency(member, BLOCK, read) } else { read() };
            let bad = match &outcome {
                Ok(found) => bad_of(&pages, found),
                Err(error) if pool.read_failed(member, "the metadata", error) => pages,
                Err(_) => Vec::new(),
            };
            if should_have_them && !bad.is_empty() {
                suspects.lock().add(member.id(), &bad, generation);
            }
            outcome
        });
    }
}

/// Whether a read gives up on disks that are far behind the others.
#[derive(Clone, Copy)]
enum SkipSlowDisks {
    Yes,
    No,
}

pub(super) fn bad_of(pages: &[PageRef], found: &[Option<Bytes>]) -> Vec<PageRef> {
    pages.iter().zip(found).filter(|(_, found)| found.is_none()).map(|(page, _)| *page).collect()
}

/// Reads `pages` from one mirror, for upkeep.
pub(super) fn read_from(
    member: &Arc<Member>,
    codec: &PageCodec,
    pages: Vec<PageRef>,
) -> io::Result<PagesRead> {
    let (mut batch, codec) = (Batch::new(), codec.clone());
    batch.read(member, move |member| read_pages(member, &codec, &pages, Form::Plain));
    batch.wait_one(Deadline::UNTIL_HUNG)
}

pub(super) fn read_pages(
    member: &Member,
    codec: &PageCodec,
    pages: &[PageRef],
    form: Form,
) -> io::Result<PagesRead> {
    let file = member.mirror()?;
    if let [page] = pages[..] {
        let first = page.slot - page.slot.saturating_sub(1) % AROUND;
        file.expect(slot_at(first)..slot_at(first.saturating_add(AROUND)));
    }
    read_pages_in(&*file, codec, pages, form)
}

pub(super) fn read_pages_in(
    file: &dyn File,
    codec: &PageCodec,
    pages: &[PageRef],
    form: Form,
) -> io::Result<PagesRead> {
    let mut order: Vec<usize> = (0..pages.len()).collect();
    order.sort_by_key(|&at| pages[at].slot);
    let (mut found, mut failure) = (vec![None; pages.len()], None);
    let are_near = |a: u32, b: u32| b - a <= NEAR && a / STRIPE == b / STRIPE;
    for run in order.chunk_by(|&a, &b| are_near(pages[a].slot, pages[b].slot)) {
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
        // Pages that are few in their buffer are copied, so that it does not stay in memory.
        let (is_sparse, bytes) = (run.len() * BLOCK * 2 < bytes.len(), bytes.freeze());
        for at in readable {
            let page = bytes.slice(place(at)..place(at) + BLOCK);
            let page = if is_sparse { Bytes::copy_from_slice(&page) } else { page };
            found[at] = codec.decode(pages[at], page, form);
        }
    }
    failure.filter(|_| found.iter().all(Option::is_none)).map_or(Ok(found), Err)
}

/// Writes pages into their slots, neighbours together, and reserves the room of those that
/// follow and of the `headroom`.
pub(super) fn write_to(
    member: &Member,
    pages: &[(u32, Bytes)],
    headroom: Range<u32>,
) -> io::Result<()> {
    let file = member.mirror()?;
    if let Some(last) = pages.iter().map(|(slot, _)| *slot).max() {
        file.reserve(slot_at(last)..slot_at(last.saturating_add(HEADROOM)));
        if headroom.end > last.saturating_add(HEADROOM) {
            file.reserve(slot_at(headroom.start)..slot_at(headroom.end));
        }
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
