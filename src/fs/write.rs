//! Changing a file's contents and attributes.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use rustix::io::Errno;

use super::extents::BATCH;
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
            self.with_cleaning(|| self.change_data(|txn| self.write_part(txn, ino, offset, data)))?;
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
        loop {
            if let Some(inode) = self.change(|txn| self.set_part(txn, ino, settings))? {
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
    pub(crate) fn drop_privileges(&self, ino: Ino) -> Result<()> {
        let mode = self.inode(ino)?.mode;
        let bits = if mode & 0o010 == 0 { 0o4000 } else { 0o6000 };
        if mode & bits != 0 {
            self.set(ino, Settings { mode: Some(mode & !bits), ..Settings::default() })?;
        }
        Ok(())
    }

    /// Data is never written in place, so no space can be set aside: a range that would not fit now
    /// is refused, and otherwise stays a hole.
    pub(crate) fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocation) -> Result<()> {
        let range = range_of(offset, len)?;
        if !how.punch
            && len.saturating_sub(self.meta.view().file(ino)?.stored) > self.usage()?.free()
        {
            return Err(Errno::NOSPC.into());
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
        while self.change(step)? {}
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
