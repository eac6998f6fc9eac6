//! A copy of the metadata's pages on a fast disk, from which they are read first.
//!
//! It is one file with the slots of a mirror, and the pages in it are as they are stored there, so they are
//! encrypted if the pool is. It has no vote and is never synced. A page that is stale or damaged fails its
//! checksum like any other, and is then read from a mirror and put right. So nothing here has to be correct
//! for the pool to be, and the rest only keeps such misses rare:
//!
//! - Each checkpoint's pages are written to it in the background.
//! - A mark says up to which slot it has all pages, and in which epoch. Upkeep copies the slots from there
//!   on, in order. The mark falls back when a write is missed, and counts for nothing if the pool has been
//!   written to without the cache.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::mirror::{blocks_of, slot_at};
use super::page_codec::{Form, PageCodec, PageRef};
use super::pages::{PagesRead, read_pages_in};
use super::{Epoch, Meta};
use crate::disk::frame::{self, BadFrame, Framed};
use crate::disk::{BLOCK, Buffer, Disk, File, Open};
use crate::pool::{AuxiliaryDisk, Batch, Deadline, DiskPool, IoStats, reserve_of};
use crate::text::escape;
use crate::time::{Clock, Instant};

/// Writes are dropped while this many pages are waiting.
const MOST_QUEUED: usize = 1024;
/// After this many bad pages below the mark, all is copied again.
const MOST_MISSES: u32 = 1024;
/// A cache that has failed is tried again after this long, and then after twice as long each time.
const FIRST_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
const ALL_SLOTS: u32 = u32::MAX;

/// Pages as they are stored, each with its slot.
pub(super) type Writes = Arc<Vec<(u32, Bytes)>>;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct FillMark {
    epoch: Epoch,
    /// The first slot that may lack its page.
    filled: u32,
}

impl Framed for FillMark {
    const MAGIC: &'static [u8; 8] = b"CSCDCACH";
    const VERSION: u32 = 1;
}

/// How much use the cache is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum CacheCondition {
    Complete,
    Filling,
    Full,
    Failed(String),
}

pub(crate) struct CacheDisk {
    disk: AuxiliaryDisk,
    clock: Arc<dyn Clock>,
    file_name: String,
    state: Mutex<State>,
}

#[derive(Clone)]
struct Handle {
    disk: Arc<dyn Disk>,
    file: Arc<dyn File>,
    how: Open,
}

struct State {
    handle: Option<Handle>,
    /// As it will be once the writes that are queued have been made.
    mark: FillMark,
    /// The mark in the file, as far as is known.
    saved: FillMark,
    queued: usize,
    misses: u32,
    is_full: bool,
    /// Whether the pool has been closed, after which another process may have the cache.
    is_closed: bool,
    /// Why it cannot be used, and when to try again.
    failure: Option<(String, Instant)>,
    pause: Duration,
}

impl CacheDisk {
    /// `epoch` is that of the pool's last checkpoint.
    fn open(pool: &DiskPool, path: &Path, epoch: Epoch) -> Arc<CacheDisk> {
        let mark = FillMark { epoch, filled: ALL_SLOTS };
        let (handle, queued, misses, is_full, is_closed, failure) = Default::default();
        let state = State {
            handle,
            mark,
            saved: mark,
            queued,
            misses,
            is_full,
            is_closed,
            failure,
            pause: FIRST_PAUSE,
        };
        let cache = Arc::new(CacheDisk {
            disk: AuxiliaryDisk::new(&pool.env, path.into()),
            clock: pool.env.clock.clone(),
            file_name: format!("{}.cache", pool.id),
            state: Mutex::new(state),
        });
        let owned = cache.clone();
        // This only opens the file. An absent one is created by the first write, so a pool that is
        // only read makes none.
        cache.disk.write(move || drop(owned.handle(Open::Read)));
        cache.disk.await_writes();
        cache
    }

    pub(crate) fn path(&self) -> &Path {
        &self.disk.path
    }

    pub(crate) fn io_stats(&self) -> IoStats {
        self.disk.io_stats()
    }

    pub(crate) fn condition(&self) -> CacheCondition {
        let state = self.state.lock();
        match &state.failure {
            Some((why, _)) => CacheCondition::Failed(why.clone()),
            None if self.disk.is_stalled() => CacheCondition::Failed("not responding".into()),
            None if state.handle.is_some() && state.mark.filled == ALL_SLOTS => {
                CacheCondition::Complete
            }
            None if state.is_full => CacheCondition::Full,
            None => CacheCondition::Filling,
        }
    }

    /// Notices a cache that has gone, come back or got room. Only for a pool that is being written.
    pub(crate) fn tend(self: &Arc<Self>) {
        if !self.disk.is_writing() {
            self.keep(Writes::default());
        }
    }

    /// The pages that it has right.
    pub(super) fn read(
        self: &Arc<Self>,
        codec: &PageCodec,
        pages: &[PageRef],
        form: Form,
    ) -> PagesRead {
        let Some(Handle { file, .. }) = self.state.lock().handle.clone() else {
            return vec![None; pages.len()];
        };
        let (cache, codec, asked) = (self.clone(), codec.clone(), pages.to_vec());
        let read = move || {
            let found = read_pages_in(&*file, &codec, &asked, form);
            let found = found.inspect_err(|error| cache.fail(error))?;
            let mut state = cache.state.lock();
            let is_missed = |(page, found): &(&PageRef, &Option<Bytes>)| {
                found.is_none() && !page.is_hole() && page.slot < state.mark.filled
            };
            state.misses += asked.iter().zip(&found).filter(is_missed).count().min(16) as u32;
            if state.misses > MOST_MISSES {
                (state.misses, state.mark.filled) = (0, 0);
            }
            Ok(found)
        };
        self.disk.read(pages.len() * BLOCK, read).unwrap_or_else(|_| vec![None; pages.len()])
    }

    /// Takes the pages of a checkpoint.
    pub(super) fn keep_checkpoint(self: &Arc<Self>, epoch: Epoch, pages: Writes) {
        self.state.lock().mark.epoch = epoch;
        self.keep(pages);
    }

    /// Takes pages that had to be read from a mirror, unless the pool is only being read.
    pub(super) fn keep_missed(self: &Arc<Self>, pages: Vec<(u32, Bytes)>) {
        let state = self.state.lock();
        // These must not crowd out those of a checkpoint.
        let is_welcome = state.queued < MOST_QUEUED / 2 && state.is_written() && !state.is_full;
        drop(state);
        is_welcome.then(|| self.keep(pages.into()));
    }

    /// Writes pages in the background, or else notes that it lacks them.
    fn keep(self: &Arc<Self>, pages: Writes) {
        let mut state = self.state.lock();
        let is_resting = state.failure.as_ref().is_some_and(|(_, until)| self.clock.now() < *until);
        if state.queued > MOST_QUEUED || is_resting {
            return state.lack(&pages);
        }
        state.queued += pages.len() + 1;
        drop(state);
        let cache = self.clone();
        self.disk.write(move || {
            let outcome = cache.write(&pages);
            if let Err(error) = &outcome {
                cache.fail(error);
            }
            let mut state = cache.state.lock();
            state.queued -= pages.len() + 1;
            outcome.unwrap_or_else(|_| state.lack(&pages));
        });
    }

    /// Marks a cache as empty that will miss the rest of the epoch.
    fn retire(self: &Arc<Self>) {
        let mut state = self.state.lock();
        state.mark.filled = 0;
        let is_written = state.is_written();
        drop(state);
        is_written.then(|| self.keep(Writes::default()));
        self.close();
    }

    /// Waits a moment for the writes under way, so that the next mount finds them, and drops the rest.
    pub(super) fn close(&self) {
        self.disk.await_writes();
        self.state.lock().is_closed = true;
    }

    fn check_open(&self) -> io::Result<()> {
        if self.state.lock().is_closed {
            Err(io::Error::other("the pool was closed"))
        } else {
            Ok(())
        }
    }

    fn write(&self, pages: &[(u32, Bytes)]) -> io::Result<()> {
        self.check_open()?;
        let Handle { disk, file, .. } = self.handle(Open::Create)?;
        if !disk.in_place()? || !file.linked()? {
            return Err(io::Error::other("it was deleted, moved or unmounted"));
        }
        // It shares its disk, perhaps with the system, and must never fill that.
        let space = disk.space()?;
        let is_full = space.free < reserve_of(space.total);
        // Beyond what has been filled, the file has holes.
        let filled = slot_at(self.state.lock().mark.filled);
        let end = if is_full { disk.len(&self.file_name)?.min(filled) } else { u64::MAX };
        self.state.lock().is_full = is_full;
        for run in pages.chunk_by(|a, b| a.0.checked_add(1) == Some(b.0)) {
            let (fitting, rest) = run.split_at(run.partition_point(|it| slot_at(it.0) < end));
            self.state.lock().lack(rest);
            let parts = Vec::from_iter(fitting.iter().map(|(_, page)| page.clone()));
            self.check_open()?;
            file.write(slot_at(run[0].0), &parts)?;
        }
        let State { mark, saved, .. } = *self.state.lock();
        if mark != saved {
            self.check_open()?;
            file.write(0, &[blocks_of(&mark)])?;
            self.state.lock().saved = mark;
        }
        Ok(())
    }

    /// The open file. Only jobs in the queue of writes may call this.
    fn handle(&self, how: Open) -> io::Result<Handle> {
        let held = self.state.lock().handle.clone();
        if let Some(handle) = held.filter(|handle| handle.how == how) {
            return Ok(handle);
        }
        let disk = if how == Open::Read { self.disk.open() } else { self.disk.create() }?;
        self.check_open()?;
        let (file, mut block) = (disk.open(&self.file_name, how)?, vec![0; BLOCK]);
        file.read(0, &mut block)?;
        let found = match frame::decode::<FillMark>(&block) {
            Err(BadFrame::Newer(what)) => {
                return Err(io::Error::other(format!(
                    "it was written by a later cascadefs, {what}"
                )));
            }
            found => found.ok(),
        };
        let (handle, mut state) = (Handle { disk, file, how }, self.state.lock());
        let filled =
            found.filter(|found| found.epoch == state.saved.epoch).map_or(0, |it| it.filled);
        state.mark.filled = state.mark.filled.min(filled);
        if state.failure.take().is_some() {
            // This forces a write of the mark, so that a cache which has failed must take a write
            // before the disks are read to fill it.
            state.saved.filled = !state.mark.filled;
        }
        let before = state.handle.replace(handle.clone());
        drop((state, before));
        Ok(handle)
    }

    fn fail(&self, error: &io::Error) {
        let mut state = self.state.lock();
        if !state.is_closed && (state.handle.is_some() || state.pause == FIRST_PAUSE) {
            log::warn!("the cache {}: {error}; reading from the disks", escape(self.path()));
        }
        state.failure = Some((error.to_string(), self.clock.now() + state.pause));
        state.pause = (state.pause * 2).min(LONGEST_PAUSE);
        // Closing can hang, so it waits until the lock is released.
        let handle = state.handle.take();
        drop((state, handle));
    }
}

impl State {
    fn is_written(&self) -> bool {
        self.handle.as_ref().is_some_and(|handle| handle.how != Open::Read)
    }

    fn lack(&mut self, pages: &[(u32, Bytes)]) {
        self.mark.filled = pages.iter().fold(self.mark.filled, |filled, it| filled.min(it.0));
    }
}

impl Meta {
    pub(crate) fn cache(&self) -> Option<Arc<CacheDisk>> {
        self.pages.cache_disk()
    }

    pub(crate) fn set_cache(&self, path: Option<&Path>) {
        if self.cache().as_ref().map(|cache| cache.path()) != path {
            // No checkpoint may fall between the look at the mark and the first write.
            let committer = self.committer.lock();
            let epoch = committer.superblock.checkpoint_id.epoch;
            let cache = path.map(|path| CacheDisk::open(&self.pages.pool, path, epoch));
            // Within an epoch, the mark cannot tell what it has missed.
            cache
                .iter()
                .filter(|_| self.is_writing())
                .for_each(|it| it.state.lock().mark.filled = 0);
            let old = std::mem::replace(&mut *self.pages.cache_disk.write(), cache);
            old.inspect(|old| old.retire());
        }
    }

    /// Copies the next slots to the cache, live or not. False if there is nothing to do now.
    pub(crate) fn fill_cache(&self) -> bool {
        let wants_more = |cache: &Arc<CacheDisk>| cache.condition() == CacheCondition::Filling;
        let Some(cache) = self.cache().filter(wants_more) else { return false };
        // Otherwise a checkpoint's page could be overwritten with what its slot held before.
        let (committer, in_sync) = (self.committer.lock(), self.pages.in_sync());
        let State { mark: FillMark { filled, .. }, queued, .. } = *cache.state.lock();
        let is_open = cache.state.lock().is_written();
        let Some((_, slots)) = committer.writing.as_ref().filter(|_| is_open && queued == 0) else {
            return false;
        };
        let (first, end) = (filled.max(1), slots.last().saturating_add(1));
        let step = self.limits.read().step_pages.min(MOST_QUEUED) as u32;
        let count = end.saturating_sub(first).min(step);
        let Some(member) = in_sync.iter().min_by_key(|it| (it.is_slow(), it.is_far())) else {
            return false;
        };
        let mut batch = Batch::new();
        batch.read(member, move |member| {
            let mut bytes = Buffer::new(count as usize * BLOCK);
            member.mirror()?.read(slot_at(first), &mut bytes).map(|()| bytes.freeze())
        });
        // What cannot be read here is fetched from another mirror when it is needed.
        let bytes = batch.wait_one(Deadline::UNTIL_HUNG).unwrap_or_default();
        let pages = (first..).zip(bytes.chunks(BLOCK).map(|page| bytes.slice_ref(page))).collect();
        let mut state = cache.state.lock();
        if state.mark.filled == filled {
            state.mark.filled = if first + count >= end { ALL_SLOTS } else { first + count };
        }
        drop(state);
        cache.keep(Arc::new(pages));
        drop(committer);
        cache.disk.await_writes();
        true
    }
}
