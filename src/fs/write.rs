//! Changing a file's contents and attributes.

use std::ops::Range;

use rustix::io::Errno;

use super::extents::{Extent, Portion};
use super::inode::{SETGID, SETUID};
use super::{Fs, Ino, Inode, Kind, LARGEST_FILE, Time, cancel};
use crate::error::Result;
use crate::store::{End, IoKind, Origin, Txn};

/// A longer write is made in parts, each a transaction.
pub(crate) const LARGEST_WRITE: usize = 1 << 20;

/// The attributes to set.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Settings {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    /// Whether it only sets both times to the present, which an append-only file allows.
    pub is_touch: bool,
}

impl Settings {
    /// Fails if the inode's flags forbid them. The kernel sends empty ones before some writes.
    pub(crate) fn check_allowed(&self, inode: &Inode) -> Result<()> {
        let is_harmless = self.is_touch || *self == Settings::default();
        if is_harmless { inode.check_mutable() } else { inode.check_unprotected() }
    }
}

/// What `fallocate` does to its range.
#[derive(Clone, Copy)]
pub(crate) struct Allocation {
    /// Makes it read as zeros.
    pub punch: bool,
    /// Lets the file grow to its end.
    pub grow: bool,
}

pub(super) fn range_of(offset: u64, len: u64) -> Result<Range<u64>> {
    Ok(offset..offset.checked_add(len).filter(|&end| end <= LARGEST_FILE).ok_or(Errno::FBIG)?)
}

impl Fs {
    pub(crate) fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        range_of(offset, data.len() as u64)?;
        ino.check_live()?;
        self.store.note_activity();
        self.store.timed(IoKind::Write, || self.write_in_parts(ino, offset, data), |()| data.len())
    }

    fn write_in_parts(&self, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        self.store.wake_disks();
        for (data, offset) in data.chunks(LARGEST_WRITE).zip((offset..).step_by(LARGEST_WRITE)) {
            self.store.rehearse(|txn| txn.cut_for_write(ino, offset..offset + data.len() as u64));
            let write = |txn: &mut Txn| self.write_part(txn, ino, offset, data);
            // Appending checks for room. A refusal after that would leave dead data, whose cleaning
            // would pass for progress, and have the write tried again for ever.
            let write = || cancel::unless_cancelled(self.unless_in_flux(&write));
            self.with_cleaning(|| self.store.change_data(data.len(), write()))?;
        }
        Ok(())
    }

    fn write_part(&self, txn: &mut Txn, ino: Ino, offset: u64, data: &[u8]) -> Result<()> {
        let (mut start, end) = (offset, offset + data.len() as u64);
        let (mut inode, removed) = txn.cut_for_write(ino, start..end)?;
        let origin = Origin { file: ino.0, offset, is_overwrite: removed > 0 };
        for span in self.store.append(txn, origin, data)? {
            let is_joined = txn.add_extent(ino, Extent { start, span })?;
            if !is_joined && inode.size.max(offset) >= self.store.least_worth_gathering() {
                txn.note_fragment(ino, start)?;
            }
            start += span.len as u64;
        }
        if removed == 0 && end < inode.size {
            txn.join_extents_at(ino, end)?;
        }
        inode.replace_stored(removed, data.len() as u64)?;
        inode.size = inode.size.max(end);
        inode.touch(self.now());
        txn.put_inode(ino, &inode)?;
        Ok(())
    }

    pub(crate) fn set(&self, ino: Ino, settings: Settings) -> Result<Inode> {
        let step = |txn: &mut Txn| self.set_part(txn, ino, settings);
        loop {
            if let Some(inode) = self.change(step)? {
                return Ok(inode);
            }
        }
    }

    /// `None` if a truncation has more extents to remove first.
    fn set_part(&self, txn: &mut Txn, ino: Ino, settings: Settings) -> Result<Option<Inode>> {
        let (mut inode, now) = (txn.inode(ino)?, self.now());
        settings.check_allowed(&inode)?;
        if let Some(size) = settings.size {
            txn.file(ino)?;
            range_of(0, size)?;
            inode.touch(now);
            if !txn.shorten(ino, &mut inode, size)? {
                txn.put_inode(ino, &inode)?;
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
        txn.put_inode(ino, &inode)?;
        Ok(Some(inode))
    }

    /// Clears the bits that let a file run with its owner's rights, as a stranger's write must.
    /// A member of the group may leave setgid on a file that the group cannot run.
    pub(crate) fn drop_privileges(&self, ino: Ino, in_group: &dyn Fn(u32) -> bool) -> Result<()> {
        let inode = self.inode(ino)?;
        let keeps_setgid = inode.mode & 0o010 == 0 && in_group(inode.gid);
        let bits = if keeps_setgid { SETUID } else { SETUID | SETGID };
        if inode.mode & bits == 0 {
            return Ok(());
        }
        self.change(|txn| {
            let mut inode = txn.inode(ino)?;
            inode.check_mutable()?;
            (inode.mode, inode.changed) = (inode.mode & !bits, self.now());
            txn.put_inode(ino, &inode)?;
            Ok(())
        })
    }

    /// Data is never written in place, so no space can be set aside: a range that would not fit now
    /// is refused, and otherwise stays a hole.
    pub(crate) fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocation) -> Result<()> {
        let range = range_of(offset, len)?;
        ino.check_live()?;
        if !how.punch {
            self.await_room(len.saturating_sub(self.store.view().file(ino)?.stored))?;
        }
        let step = |txn: &mut Txn| {
            let mut inode = txn.file(ino)?;
            let mut reached = range.end;
            inode.check_mutable()?;
            if how.punch {
                inode.check_unprotected()?;
                let portion = txn.portion(ino, range.clone(), End::Front)?;
                reached = portion.range.end;
                inode.replace_stored(txn.cut_extents(ino, &portion.extents, portion.range)?, 0)?;
            }
            if how.grow {
                inode.size = inode.size.max(range.end);
            }
            inode.touch(self.now());
            txn.put_inode(ino, &inode)?;
            Ok(reached < range.end)
        };
        while self.change(step)? {}
        Ok(())
    }
}

impl Txn {
    /// Removes what a write to `range` replaces. Returns the file, and the bytes removed.
    fn cut_for_write(&mut self, ino: Ino, range: Range<u64>) -> Result<(Inode, u64)> {
        let inode = self.file(ino)?;
        inode.check_write_at(range.start)?;
        let old = self.extents(ino, range.start..range.end.min(inode.size), usize::MAX)?;
        Ok((inode, self.cut_extents(ino, &old, range)?))
    }

    /// Sets the size, or if too many extents are in the way, moves it as far as one batch allows.
    /// Says whether it got there.
    pub(super) fn shorten(&mut self, ino: Ino, inode: &mut Inode, size: u64) -> Result<bool> {
        let Portion { range, extents } = self.portion(ino, size..inode.size, End::Back)?;
        inode.replace_stored(self.cut_extents(ino, &extents, range.start..u64::MAX)?, 0)?;
        inode.size = range.start;
        Ok(range.start == size)
    }
}
