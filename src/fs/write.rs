//! Changing a file's contents and attributes.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use rustix::io::Errno;

use super::cancel::unless_cancelled;
use super::extents::BATCH;
use super::inode::{SETGID, SETUID};
use super::{Fs, Ino, Inode, Kind, LARGEST_FILE, Time};
use crate::error::Result;
use crate::meta::Txn;

/// A longer write is made in parts, each a transaction.
const LARGEST_WRITE: usize = 1 << 20;

/// The attributes to set.
#[derive(Clone, Copy, Default)]
pub(crate) struct Settings {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
}

/// What `fallocate` does to its range.
#[derive(Clone, Copy)]
pub(crate) struct Allocation {
    /// Makes it read as zeros.
    pub punch: bool,
    /// Lets the file grow to its end.
    pub grow: bool,
}

fn range_of(offset: u64, len: u64) -> Result<Range<u64>> {
    Ok(offset..offset.checked_add(len).filter(|&end| end <= LARGEST_FILE).ok_or(Errno::FBIG)?)
}

impl Fs {
    pub(crate) fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        range_of(offset, data.len() as u64)?;
        self.activity.fetch_add(1, Relaxed);
        for (data, offset) in data.chunks(LARGEST_WRITE).zip((offset..).step_by(LARGEST_WRITE)) {
            let write = |txn: &mut Txn| self.write_part(txn, ino, offset, data);
            self.with_cleaning(|| self.change_data(unless_cancelled(write)))?;
        }
        Ok(())
    }

    fn write_part(&self, txn: &mut Txn, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        let mut inode = txn.file(ino)?;
        self.check_room(data.len())?;
        let end = offset + data.len() as u64;
        let old = txn.extents(ino, offset..end.min(inode.size), usize::MAX)?;
        let removed = txn.cut_extents(ino, &old, offset..end)?;
        self.append(txn, ino, offset, data)?;
        inode.stored = inode.stored.saturating_sub(removed).saturating_add(data.len() as u64);
        inode.size = inode.size.max(end);
        inode.touch(self.now());
        txn.put_inode(ino, &inode);
        Ok(())
    }

    /// Puts `data` in the open pack, to fill a hole in the file.
    pub(super) fn append(&self, txn: &mut Txn, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        let extents = self.stage.write().append(offset, data, || self.pool.pack_capacity());
        extents.into_iter().try_for_each(|extent| txn.add_extent(ino, extent))
    }

    pub(crate) fn set(&self, ino: Ino, settings: Settings) -> Result<Inode> {
        let step = |txn: &mut Txn| self.set_part(txn, ino, settings);
        loop {
            if let Some(inode) = self.change(unless_cancelled(step))? {
                return Ok(inode);
            }
        }
    }

    /// `None` if a truncation has more extents to remove first.
    fn set_part(&self, txn: &mut Txn, ino: Ino, settings: Settings) -> Result<Option<Inode>> {
        let (mut inode, now) = (txn.inode(ino)?, self.now());
        if let Some(size) = settings.size {
            txn.file(ino)?;
            range_of(0, size)?;
            inode.touch(now);
            if !txn.shorten(ino, &mut inode, size)? {
                txn.put_inode(ino, &inode);
                return Ok(None);
            }
        }
        if let Some(mode) = settings.mode {
            if inode.kind == Kind::Symlink {
                return Err(Errno::OPNOTSUPP.into());
            }
            inode.mode = mode & 0o7777;
            txn.fit_acl_to_mode(ino, &inode)?;
        }
        inode.uid = settings.uid.unwrap_or(inode.uid);
        inode.gid = settings.gid.unwrap_or(inode.gid);
        inode.accessed = settings.accessed.unwrap_or(inode.accessed);
        inode.modified = settings.modified.unwrap_or(inode.modified);
        inode.changed = now;
        txn.put_inode(ino, &inode);
        Ok(Some(inode))
    }

    /// Clears the bits that let a file run with its owner's rights, as a stranger's write must.
    /// A member of the group may leave setgid on a file that the group cannot run.
    pub(crate) fn drop_privileges(&self, ino: Ino, in_group: &dyn Fn(u32) -> bool) -> Result<()> {
        let inode = self.inode(ino)?;
        let keeps_setgid = inode.mode & 0o010 == 0 && in_group(inode.gid);
        let mode = inode.mode & !if keeps_setgid { SETUID } else { SETUID | SETGID };
        if mode != inode.mode {
            self.set(ino, Settings { mode: Some(mode), ..Settings::default() })?;
        }
        Ok(())
    }

    /// Fails unless `bytes` more would fit, after waiting for the space of what has been deleted.
    fn await_room(&self, bytes: u64) -> Result<()> {
        let mut has_waited = false;
        let fits = self.with_cleaning(|| {
            let usage = self.usage_after_deletes()?;
            if bytes <= usage.free() {
                return Ok(true);
            }
            // A request that could never fit must not set the cleaner to rewrite the whole pool.
            let at_best = usage.ready.saturating_add(self.occupied()?).saturating_sub(usage.live);
            if std::mem::replace(&mut has_waited, true) && bytes > at_best {
                return Ok(false);
            }
            Err(Errno::NOSPC.into())
        })?;
        if fits { Ok(()) } else { Err(Errno::NOSPC.into()) }
    }

    /// Data is never written in place, so no space can be set aside: a range that would not fit now
    /// is refused, and otherwise stays a hole.
    pub(crate) fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocation) -> Result<()> {
        let range = range_of(offset, len)?;
        if !how.punch {
            self.await_room(len.saturating_sub(self.meta.view().file(ino)?.stored))?;
        }
        let step = |txn: &mut Txn| {
            let mut inode = txn.file(ino)?;
            let extents =
                if how.punch { txn.extents(ino, range.clone(), BATCH)? } else { Vec::new() };
            inode.stored =
                inode.stored.saturating_sub(txn.cut_extents(ino, &extents, range.clone())?);
            if how.grow {
                inode.size = inode.size.max(range.end);
            }
            inode.touch(self.now());
            txn.put_inode(ino, &inode);
            Ok(extents.len() == BATCH)
        };
        while self.change(unless_cancelled(step))? {}
        Ok(())
    }
}

impl Txn {
    /// Sets the size, or if too many extents are in the way, moves it as far as one batch allows.
    /// Says whether it got there.
    pub(super) fn shorten(&mut self, ino: Ino, inode: &mut Inode, size: u64) -> Result<bool> {
        let mut extents = self.extents(ino, size..inode.size, BATCH)?;
        let mut reached = size;
        if extents.len() == BATCH {
            extents = self.extents_before(ino, inode.size, BATCH)?;
            reached = extents.last().map_or(size, |first| first.start.max(size));
        }
        inode.stored =
            inode.stored.saturating_sub(self.cut_extents(ino, &extents, reached..u64::MAX)?);
        inode.size = reached;
        Ok(reached == size)
    }
}
