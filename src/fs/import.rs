//! What an import needs beyond the calls of programs: naming what it has built, and reading it back.
//!
//! An import builds each inode without a name, and names it once it is whole. Unlike `link`, that
//! works for a directory too, and leaves the time of the directory that gets the name as it was. So
//! no crash can leave anything half made, or a directory with the wrong time.

use bytes::Bytes;
use rustix::io::Errno;

use super::flags::Flags;
use super::{Fs, Ino, Inode, Kind, Protection, Stale};
use crate::error::Result;
use crate::store::Txn;

impl Fs {
    /// Gives a name to a pinned inode that has none, or a further one to anything but a directory.
    /// A directory that is protected takes it only if it is protected as `expected`.
    pub(crate) fn give_name(
        &self,
        ino: Ino,
        (dir, name): (Ino, &[u8]),
        expected: Protection,
    ) -> Result<()> {
        dir.check_live()?;
        self.change(|txn| {
            let mut inode = txn.inode(ino)?;
            let is_dir = inode.kind == Kind::Directory;
            match inode.links {
                0 => self.unlist_orphan(txn, ino)?,
                _ if is_dir => return Err(Errno::PERM.into()),
                _ => {}
            }
            inode.links = inode.links.checked_add(1 + u32::from(is_dir)).ok_or(Errno::MLINK)?;
            (inode.parent, inode.changed) = (dir, self.now());
            let add = |txn: &mut Txn| txn.add_entry(dir, name, ino, inode.kind, inode.changed);
            inode.position = txn.keeping_time(dir, expected, add)?;
            self.store.check_room(0)?;
            txn.put_inode(ino, &inode)
        })?;
        self.tell_of_name(ino, dir, name);
        Ok(())
    }

    /// Undoes `give_name`, unless the name has since gone to another inode.
    pub(crate) fn take_name(
        &self,
        ino: Ino,
        (dir, name): (Ino, &[u8]),
        expected: Protection,
    ) -> Result<()> {
        let orphan = self.change(|txn| {
            let child = txn.child(dir, name)?.filter(|(named, _)| *named == ino);
            let (_, mut inode) = child.ok_or(Errno::NOENT)?;
            let is_dir = inode.kind == Kind::Directory;
            if is_dir && !txn.entries(ino, 0, 1)?.is_empty() {
                return Err(Errno::NOTEMPTY.into());
            }
            inode.links = if is_dir { 0 } else { inode.links.saturating_sub(1) };
            inode.changed = self.now();
            let remove =
                |txn: &mut Txn| txn.replace_entry(dir, name, inode.kind, None, inode.changed);
            txn.keeping_time(dir, expected, remove)?;
            txn.put_inode(ino, &inode)?;
            if inode.links == 0 {
                self.orphan(txn, ino);
            }
            Ok((inode.links == 0).then_some(ino))
        })?;
        self.tell_of_name(ino, dir, name);
        self.reap_soon(orphan);
        Ok(())
    }

    /// The kernel remembers for a day that a name does not exist, so it has to hear of each new one.
    fn tell_of_name(&self, ino: Ino, dir: Ino, name: &[u8]) {
        if dir == Ino::ROOT || self.is_pinned(dir) {
            self.snapshots.tell(Stale::Name(dir, name));
        }
        self.tell_of_inode(dir);
        self.tell_of_inode(ino);
    }

    /// Has the kernel forget what it has cached of an inode that was changed behind its back.
    pub(crate) fn tell_of_inode(&self, ino: Ino) {
        if ino == Ino::ROOT || self.is_pinned(ino) {
            self.snapshots.tell(Stale::Inode(ino));
        }
    }

    /// Returns a function like `read`, which takes all its bytes from verified shards on the disks.
    pub(crate) fn read_back(&self) -> impl FnMut(Ino, u64, usize) -> Result<Bytes> {
        let mut read_span = self.store.read_back();
        move |ino, offset, len| {
            self.store.note_activity();
            let (view, ino) = self.reading(ino)?;
            let size = view.file(ino)?.size;
            let range = offset.min(size)..offset.saturating_add(len as u64).min(size);
            let extents = self.extents(&view, ino, range.clone(), usize::MAX)?;
            drop(view);
            let mut bytes = vec![0; (range.end - range.start) as usize];
            for extent in extents.iter().filter_map(|extent| extent.clip(range.clone())) {
                let at = (extent.start - range.start) as usize;
                read_span(extent.span, &mut bytes[at..][..extent.span.len])?;
            }
            Ok(bytes.into())
        }
    }
}

impl Txn {
    /// Edits the entries of `dir`, and keeps its time of modification. Its protection is lifted
    /// meanwhile if that is the `expected` one.
    fn keeping_time(
        &mut self,
        dir: Ino,
        expected: Protection,
        edit: impl FnOnce(&mut Txn) -> Result<u64>,
    ) -> Result<u64> {
        let before = self.directory(dir)?;
        if expected.is_any() && before.flags.protection() == expected {
            self.put_inode(dir, &Inode { flags: Flags::default(), ..before.clone() })?;
        }
        let position = edit(self)?;
        let after = Inode { modified: before.modified, flags: before.flags, ..self.inode(dir)? };
        self.put_inode(dir, &after).map(|()| position)
    }
}
