//! Making, linking, removing and renaming. Permissions are the kernel's to check.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use rustix::io::Errno;

use super::dir::FIRST_POSITION;
use super::inode::SETGID;
use super::keys::Part;
use super::{BLOCK_SIZE, Counter, Fs, Ino, Inode, Kind, Time};
use crate::error::{Error, Result};
use crate::store::Txn;

/// As on ext4.
const MOST_LINKS: u32 = 65_000;
pub(super) const LONGEST_TARGET: usize = 4095;

/// What to make.
#[derive(Clone, Copy)]
pub(crate) struct NewInode<'a> {
    pub kind: Kind,
    pub mode: u16,
    /// Applies unless the directory has a default ACL.
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// A symbolic link's text.
    pub target: &'a [u8],
}

impl NewInode<'_> {
    pub(crate) fn plain(kind: Kind, mode: u16, uid: u32, gid: u32) -> NewInode<'static> {
        NewInode { kind, mode, umask: 0, uid, gid, device: 0, target: b"" }
    }
}

/// What a rename does with a name that is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RenameMode {
    Replace,
    Refuse,
    Exchange,
}

impl Inode {
    /// A setgid directory gives its group to what is made in it, and its bit to new directories.
    fn inherit_group(&mut self, parent: &Inode) {
        if parent.mode & SETGID != 0 {
            self.gid = parent.gid;
            self.mode |= if self.kind == Kind::Directory { SETGID } else { 0 };
        }
    }
}

impl Fs {
    /// Makes the root directory of a new pool.
    pub(super) fn make_root(&self, txn: &mut Txn) -> Result<()> {
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let (ino, inode) =
            self.new_inode(txn, Ino::ROOT, NewInode::plain(Kind::Directory, 0o755, uid, gid))?;
        txn.set_number(&Counter::Placed.key(), u64::MAX);
        txn.put_inode(ino, &inode)
    }

    fn new_inode(&self, txn: &mut Txn, parent: Ino, new: NewInode<'_>) -> Result<(Ino, Inode)> {
        let (now, is_dir) = (self.now(), new.kind == Kind::Directory);
        txn.count(Counter::Inodes, 1)?;
        let inode = Inode {
            kind: new.kind,
            mode: new.mode & 0o7777,
            uid: new.uid,
            gid: new.gid,
            links: if is_dir { 2 } else { 1 },
            device: new.device,
            generation: self.generation.load(Relaxed),
            size: if is_dir { BLOCK_SIZE } else { new.target.len() as u64 },
            stored: 0,
            accessed: now,
            modified: now,
            changed: now,
            born: now,
            has_xattrs: false,
            parent,
            next_position: if is_dir { FIRST_POSITION } else { 0 },
            flags: Default::default(),
            position: 0,
        };
        let ino = Ino(txn.count(Counter::LastInode, 1)?);
        if ino.is_live() { Ok((ino, inode)) } else { Err(Errno::NOSPC.into()) }
    }

    /// Makes something in `dir`. Without a name it is a temporary file, which the caller has pinned
    /// once.
    pub(crate) fn create(
        &self,
        dir: Ino,
        name: Option<&[u8]>,
        new: NewInode<'_>,
    ) -> Result<(Ino, Inode)> {
        if new.target.len() > LONGEST_TARGET {
            return Err(Errno::NAMETOOLONG.into());
        }
        dir.check_live()?;
        let create = |txn: &mut Txn| {
            let parent = txn.directory(dir)?;
            parent.check_mutable()?;
            let (ino, mut inode) = self.new_inode(txn, dir, new)?;
            inode.inherit_group(&parent);
            if new.kind == Kind::Symlink {
                txn.put_row(ino, &Part::Target.of(ino), new.target.to_vec())?;
            } else if !(parent.has_xattrs && txn.inherit_acl(dir, ino, &mut inode)?) {
                inode.mode &= !new.umask;
            }
            if let Some(name) = name {
                inode.position = txn.add_entry(dir, name, ino, new.kind, inode.born)?;
            }
            self.store.check_room(0)?;
            if name.is_none() {
                inode.links = 0;
                self.pin(ino);
                self.orphan(txn, ino);
            }
            txn.put_inode(ino, &inode)?;
            Ok((ino, inode))
        };
        self.store.wake_disks();
        self.store.rehearse(|txn| {
            txn.add_entry(dir, name.unwrap_or_default(), dir, new.kind, self.now())
        });
        self.with_cleaning(|| self.store.change(self.for_program(&create)))
    }

    pub(crate) fn read_link(&self, ino: Ino) -> Result<Bytes> {
        let (view, ino) = self.reading(ino)?;
        let target =
            view.row(ino, &Part::Target.of(ino), |text| Ok(Bytes::copy_from_slice(text)))?;
        Ok(target.ok_or(Errno::INVAL)?)
    }

    pub(crate) fn link(&self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Inode> {
        dir.check_live()?;
        if !ino.is_live() {
            return Err(Errno::XDEV.into());
        }
        let link = |txn: &mut Txn| {
            let mut inode = txn.inode(ino)?;
            if inode.kind == Kind::Directory {
                return Err(Errno::PERM.into());
            }
            inode.check_unprotected()?;
            if inode.links >= MOST_LINKS {
                return Err(Errno::MLINK.into());
            }
            inode.changed = self.now();
            (inode.parent, inode.position) =
                (dir, txn.add_entry(dir, name, ino, inode.kind, inode.changed)?);
            self.store.check_room(0)?;
            if inode.links == 0 {
                self.unlist_orphan(txn, ino)?;
            }
            inode.links += 1;
            txn.put_inode(ino, &inode)?;
            Ok(inode)
        };
        self.change(link)
    }

    pub(crate) fn unlink(&self, dir: Ino, name: &[u8]) -> Result<()> {
        self.remove(dir, name, false)
    }

    pub(crate) fn remove_dir(&self, dir: Ino, name: &[u8]) -> Result<()> {
        self.remove(dir, name, true)
    }

    /// Removes a name: of an empty directory if `is_dir`, and otherwise of anything else.
    pub(crate) fn remove(&self, dir: Ino, name: &[u8], is_dir: bool) -> Result<()> {
        let ino = self.change(|txn| {
            txn.directory(dir)?;
            let (ino, inode) = txn.child(dir, name)?.ok_or(Errno::NOENT)?;
            txn.replace_entry(dir, name, inode.kind, None, self.now())?;
            self.drop_link(txn, ino, inode, is_dir)
        })?;
        self.reap_soon(ino);
        Ok(())
    }

    /// Counts a name less. Returns the inode if it was the last.
    fn drop_link(
        &self,
        txn: &mut Txn,
        ino: Ino,
        mut inode: Inode,
        is_dir: bool,
    ) -> Result<Option<Ino>> {
        ino.check_live()?;
        inode.check_unprotected()?;
        match (inode.kind == Kind::Directory, is_dir) {
            (true, false) => return Err(Errno::ISDIR.into()),
            (false, true) => return Err(Errno::NOTDIR.into()),
            (true, true) if !txn.entries(ino, 0, 1)?.is_empty() => {
                return Err(Errno::NOTEMPTY.into());
            }
            (true, true) => inode.links = 0,
            (false, false) => inode.links = inode.links.saturating_sub(1),
        }
        inode.changed = self.now();
        txn.put_inode(ino, &inode)?;
        if inode.links == 0 {
            self.orphan(txn, ino);
        }
        Ok((inode.links == 0).then_some(ino))
    }

    pub(crate) fn rename(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        rename_mode: RenameMode,
    ) -> Result<()> {
        let replaced = self.change(|txn| self.move_name(txn, from, to, rename_mode))?;
        self.reap_soon(replaced);
        Ok(())
    }

    /// Renames, and in the same step leaves a whiteout under the old name. That is a character
    /// device with the number 0, by which overlayfs hides a name in its lower layers.
    pub(crate) fn rename_with_whiteout(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        rename_mode: RenameMode,
        (uid, gid): (u32, u32),
    ) -> Result<()> {
        if rename_mode == RenameMode::Exchange {
            return Err(Errno::INVAL.into());
        }
        let rename = |txn: &mut Txn| {
            let replaced = self.move_name(txn, from, to, rename_mode)?;
            // A rename between two names of one file does nothing, and the old name stays.
            if txn.child(from.0, from.1)?.is_none() {
                let whiteout = NewInode::plain(Kind::CharDevice, 0, uid, gid);
                let (ino, mut inode) = self.new_inode(txn, from.0, whiteout)?;
                inode.inherit_group(&txn.directory(from.0)?);
                inode.position = txn.add_entry(from.0, from.1, ino, inode.kind, inode.born)?;
                txn.put_inode(ino, &inode)?;
                self.store.check_room(0)?;
            }
            Ok(replaced)
        };
        let replaced = self.change(rename)?;
        self.reap_soon(replaced);
        Ok(())
    }

    /// Returns the inode that lost its last name, if one did.
    fn move_name(
        &self,
        txn: &mut Txn,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        rename_mode: RenameMode,
    ) -> Result<Option<Ino>> {
        let now = self.now();
        from.0.check_live().and(to.0.check_live())?;
        txn.directory(from.0)?;
        // A directory that has been removed takes no names, and its parent may be gone.
        if txn.directory(to.0)?.links == 0 {
            return Err(Errno::NOENT.into());
        }
        let (ino, inode) = txn.child(from.0, from.1)?.ok_or(Errno::NOENT)?;
        let kind = inode.kind;
        let other = match (txn.child(to.0, to.1)?, rename_mode) {
            (Some(_), RenameMode::Refuse) => return Err(Errno::EXIST.into()),
            (None, RenameMode::Exchange) => return Err(Errno::NOENT.into()),
            (Some((other, _)), _) if other == ino => return Ok(None),
            (other, _) => other,
        };
        txn.check_move(ino, &inode, to.0)?;
        let Some((other, other_inode)) = other else {
            let position = if from.0 == to.0 {
                txn.rename_entry(from.0, (from.1, to.1), kind, now)?
            } else {
                txn.replace_entry(from.0, from.1, kind, None, now)?;
                txn.add_entry(to.0, to.1, ino, kind, now)?
            };
            return txn.note_move(ino, (to.0, position), now).map(|()| None);
        };
        let swapped = (rename_mode == RenameMode::Exchange).then_some((other, other_inode.kind));
        let replaced = match swapped {
            Some(_) => txn.check_move(other, &other_inode, from.0).map(|()| None)?,
            None => self.drop_link(txn, other, other_inode.clone(), kind == Kind::Directory)?,
        };
        let position = txn.replace_entry(to.0, to.1, other_inode.kind, Some((ino, kind)), now)?;
        txn.note_move(ino, (to.0, position), now)?;
        let position = txn.replace_entry(from.0, from.1, kind, swapped, now)?;
        if swapped.is_some() {
            txn.note_move(other, (from.0, position), now)?;
        }
        Ok(replaced)
    }
}

impl Txn {
    /// Fails unless an inode's name may move to `dir`. A directory cannot move inside itself.
    fn check_move(&self, ino: Ino, inode: &Inode, dir: Ino) -> Result<()> {
        ino.check_live()?;
        inode.check_unprotected()?;
        if inode.kind == Kind::Directory && inode.parent != dir {
            let (mut above, mut seen) = (dir, BTreeSet::new());
            while above != Ino::ROOT {
                if above == ino {
                    return Err(Errno::INVAL.into());
                }
                if !seen.insert(above) {
                    return Err(Error::malformed("loop of directories"));
                }
                above = self.directory(above)?.parent;
            }
        }
        Ok(())
    }

    fn note_move(&mut self, ino: Ino, (parent, position): (Ino, u64), now: Time) -> Result<()> {
        self.put_inode(ino, &Inode { parent, position, changed: now, ..self.inode(ino)? })
    }
}
