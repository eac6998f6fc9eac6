//! Copying a range of a file by sharing its data, as `copy_file_range` allows.

use rustix::io::Errno;

use super::extents::Extent;
use super::write::range_of;
use super::{Fs, Ino};
use crate::error::Result;
use crate::store::{End, Txn};

/// A file, and an offset in it.
type Position = (Ino, u64);

/// The bytes that a copy has covered, and those of the extents that it has removed and added.
pub(super) struct Shared {
    pub len: u64,
    removed: u64,
    added: u64,
}

impl Fs {
    /// Copies up to `len` bytes, and returns how many. That is fewer at the end of the source, or
    /// after an error once some have been copied. Holes stay holes.
    pub(crate) fn copy_range(&self, from: Position, to: Position, len: u64) -> Result<u64> {
        to.0.check_live()?;
        let (view, source) = self.reading(from.0)?;
        let len = len.min(view.file(source)?.size.saturating_sub(from.1));
        view.file(self.shown(&view, to.0)?)?;
        drop(view);
        range_of(to.1, len)?;
        if from.0 == to.0 && from.1.abs_diff(to.1) < len {
            return Err(Errno::INVAL.into());
        }
        self.store.note_activity();
        let mut done = 0;
        while done < len {
            let (from, to) = ((from.0, from.1 + done), (to.0, to.1 + done));
            let copy = |txn: &mut Txn| self.copy_portion(txn, from, to, len - done);
            match self.change(copy) {
                Ok(copied @ 1..) => done += copied,
                Err(error) if done == 0 => return Err(error),
                _ => break,
            }
        }
        Ok(done)
    }

    fn copy_portion(&self, txn: &mut Txn, from: Position, to: Position, len: u64) -> Result<u64> {
        let len = len.min(txn.file(from.0)?.size.saturating_sub(from.1));
        if len == 0 {
            return Ok(0);
        }
        txn.file(to.0)?.check_write_at(to.1)?;
        self.store.check_room(0)?;
        let Shared { len, removed, added } = txn.share(self, from, to, len)?;
        // The live file may still have what is copied out of a snapshot of it.
        if added > 0
            && let Some(mut source) = txn.find_inode(from.0.live())?
            && !source.flags.has_shared()
        {
            source.flags.note_sharing();
            txn.put_inode(from.0.live(), &source)?;
        }
        let mut target = txn.file(to.0)?;
        if added > 0 {
            target.flags.note_sharing();
        }
        target.replace_stored(removed, added)?;
        target.size = target.size.max(to.1 + len);
        target.touch(self.now());
        txn.put_inode(to.0, &target)?;
        Ok(len)
    }
}

impl Txn {
    /// Gives one file the extents of another, for as much of `len` as one transaction can change.
    pub(super) fn share(
        &mut self,
        fs: &Fs,
        from: Position,
        to: Position,
        len: u64,
    ) -> Result<Shared> {
        let new = fs.front_portion(self, from.0, from.1..from.1 + len)?;
        let old = self.portion(to.0, to.1..to.1 + (new.range.end - from.1), End::Front)?;
        let len = old.range.end - to.1;
        // The new references come first, since the old ones may be the only others to the same
        // bytes.
        let mut copies = Vec::new();
        for extent in &new.extents {
            let Some(Extent { start, span }) = extent.clip(from.1..from.1 + len) else { continue };
            self.migrate_extent(from.0.live(), extent)?;
            self.note_source_of_copy(from.0.live(), extent)?;
            self.retain(span)?;
            copies.push(Extent { start: to.1 + (start - from.1), span });
        }
        let removed = self.cut_extents(to.0, &old.extents, old.range)?;
        copies.iter().try_for_each(|copy| self.add_extent(to.0, *copy).map(drop))?;
        Ok(Shared { len, removed, added: copies.iter().map(|copy| copy.span.len as u64).sum() })
    }
}
