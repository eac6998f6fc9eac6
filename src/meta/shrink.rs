//! Gives the room of deleted metadata back to the disks.
//!
//! The database reuses its free pages but does not say which they are, so they keep their slots. Once
//! nearly all are free, the rows move to a new database.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use bytes::Bytes;
use rustix::io::Errno;

use super::base::Base;
use super::mirror::slot_at;
use super::pages::HEADROOM;
use super::view::Overlay;
use super::{Commit, View};
use crate::disk::BLOCK;
use crate::error::Result;
use crate::pool::{MIRROR, Member, SLOW};

/// The most bytes of rows that are moved, since they pass through memory.
const MOST_MOVED: u64 = 16 << 20;
/// About what the database adds to each row.
const ROW_OVERHEAD: usize = 16;

impl Commit<'_> {
    /// All the rows of `view`, if the database is large and they would fill little of it.
    fn few_rows(&self, view: &View) -> Option<Overlay> {
        let stored = self.committer.writing.as_ref()?.1.in_use() * BLOCK as u64;
        let reserve = self.meta.pages.pool.least_reserve();
        let mut budget =
            (stored >= reserve / 2).then_some(MOST_MOVED.min(stored.min(reserve) / 8))?;
        let mut rows = Overlay::new();
        let copied = view.first(&[][..]..&[u8::MAX], usize::MAX, |key, value| {
            let size = key.len() + value.len() + ROW_OVERHEAD;
            budget = budget.checked_sub(size as u64).ok_or(Errno::TOOBIG)?;
            rows.insert(key.into(), Some(Bytes::copy_from_slice(value)));
            Ok(())
        });
        copied.ok().map(|_| rows)
    }

    /// Whether a checkpoint and then `shrink` would win much room.
    pub(crate) fn is_bloated(&self) -> bool {
        self.few_rows(&self.meta.view()).is_some()
    }

    /// Stores the rows of the last checkpoint anew. It does nothing if a commit has followed that.
    pub(crate) fn shrink(&mut self) -> Result<()> {
        self.prepare()?;
        let committer = &mut *self.committer;
        if !committer.log_is_whole || committer.log_blocks > 0 || !committer.head_is_current() {
            return Ok(());
        }
        let Some(rows) = self.few_rows(&View { overlay: Overlay::new(), ..self.meta.view() })
        else {
            return Ok(());
        };
        let (committer, mut old_slots) = (&mut *self.committer, Vec::new());
        committer.map.walk(&committer.pages, &|| true, |slot| old_slots.push(slot))?;
        let changes = Base::open(committer.pages.clone(), Arc::default())?.absorb(&rows)?;
        // If this fails, disks may differ in their heads, and the next commit must be a checkpoint.
        committer.log_is_whole = false;
        committer.checkpoint(&changes)?;
        committer.log_is_whole = true;

        // The old database must take no more changes, even if the new one fails to open.
        self.meta.tainted.store(true, SeqCst);
        let old = Arc::downgrade(&self.meta.view.read().rows.base);
        let opened = self.prepare();
        let began = Instant::now();
        while opened.is_ok() && old.strong_count() > 0 && began.elapsed() < SLOW {
            std::thread::sleep(Duration::from_millis(1));
        }
        // A reader that lingers keeps the old pages until the pool is next opened.
        if let Some((_, slots)) = self.committer.writing.as_mut().filter(|_| old.strong_count() > 0)
        {
            old_slots.into_iter().for_each(|slot| _ = slots.keep(slot));
        }
        opened
    }

    /// Lets the backing filesystems have the free slots, but for those that will be used next.
    pub(crate) fn discard_free_slots(&mut self) {
        let members = self.committer.working(false);
        let Some((_, slots)) = &self.committer.writing else { return };
        let runs = Arc::new(slots.free_runs(HEADROOM));
        self.committer.on_each(&members, |_| {
            let runs = runs.clone();
            move |member: &Member| {
                let (file, len) = (member.mirror()?, member.disk.len(MIRROR)?);
                let runs = runs.iter().map(|run| slot_at(run.start)..slot_at(run.end).min(len));
                runs.filter(|run| !run.is_empty()).for_each(|run| file.discard(run));
                Ok(())
            }
        });
    }
}
