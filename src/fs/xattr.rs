//! Extended attributes, ACLs among them.

use rustix::io::Errno;

use super::acl::{self, Acl};
use super::inode::SETGID;
use super::keys::Part;
use super::{Fs, Ino, Inode, Kind, LONGEST_NAME};
use crate::error::Result;
use crate::store::{Key, Txn, View};

/// Linux's limit on one value, and on the list of names.
pub(super) const LARGEST: usize = 64 << 10;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

/// Whether the attribute must exist already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Expect {
    Either,
    Absent,
    Present,
}

fn xattr_key(ino: Ino, name: &[u8]) -> Key {
    Part::Xattr.of(ino).bytes(name)
}

fn is_acl(name: &[u8]) -> bool {
    name == acl::ACCESS || name == acl::DEFAULT
}

pub(super) fn check_name(name: &[u8]) -> Result<()> {
    match NAMESPACES.iter().find_map(|space| name.strip_prefix(*space)) {
        _ if name.len() > LONGEST_NAME => Err(Errno::RANGE.into()),
        Some(b"") => Err(Errno::INVAL.into()),
        None if !is_acl(name) => Err(Errno::OPNOTSUPP.into()),
        _ => Ok(()),
    }
}

impl View {
    fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
        self.row(ino, &xattr_key(ino, name), |value| Ok(value.to_vec()))
    }

    fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let all = Part::Xattr.of(ino);
        self.first_rows(ino, all.to(&all.past()), LARGEST, |key, _| Ok(key[all.len()..].to_vec()))
    }
}

impl Txn {
    /// Passes the default ACL of `dir` on to a new inode. False if it has none.
    pub(super) fn inherit_acl(&mut self, dir: Ino, ino: Ino, inode: &mut Inode) -> Result<bool> {
        let Some(default) = self.xattr(dir, acl::DEFAULT)? else { return Ok(false) };
        let mut access = Acl::parse(&default)?;
        inode.mode &= access.mode() | !0o777;
        access.set_mode(inode.mode);
        inode.has_xattrs = true;
        if !access.is_trivial() {
            self.put_row(ino, &xattr_key(ino, acl::ACCESS), access.bytes)?;
        }
        if inode.kind == Kind::Directory {
            self.put_row(ino, &xattr_key(ino, acl::DEFAULT), default)?;
        }
        Ok(true)
    }

    pub(super) fn fit_acl_to_mode(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        if inode.has_xattrs
            && let Some(bytes) = self.xattr(ino, acl::ACCESS)?
        {
            let mut access = Acl::parse(&bytes)?;
            access.set_mode(inode.mode);
            self.put_row(ino, &xattr_key(ino, acl::ACCESS), access.bytes)?;
        }
        Ok(())
    }
}

impl Fs {
    pub(crate) fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        let (view, ino) = self.reading(ino)?;
        Ok(view.xattr(ino, name)?.ok_or(Errno::NODATA)?)
    }

    pub(crate) fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let (view, ino) = self.reading(ino)?;
        view.xattr_names(ino)
    }

    /// `in_group` says whether the caller belongs to a group, or is privileged to act as if it did.
    /// An outsider's ACL clears the setgid bit.
    pub(crate) fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        expect: Expect,
        in_group: &dyn Fn(u32) -> bool,
    ) -> Result<()> {
        check_name(name)?;
        if value.len() > LARGEST {
            return Err(Errno::TOOBIG.into());
        }
        let set = |txn: &mut Txn| {
            let (mut inode, names) = (txn.inode(ino)?, txn.xattr_names(ino)?);
            inode.check_unprotected()?;
            let listed: usize = names.iter().map(|name| name.len() + 1).sum();
            match (names.iter().any(|other| other == name), expect) {
                (true, Expect::Absent) => return Err(Errno::EXIST.into()),
                (false, Expect::Present) => return Err(Errno::NODATA.into()),
                (false, _) if listed + name.len() >= LARGEST => return Err(Errno::TOOBIG.into()),
                _ => self.store.check_room(0)?,
            }
            txn.put_row(ino, &xattr_key(ino, name), value.to_vec())?;
            if name == acl::ACCESS {
                let access = Acl::parse(value)?;
                inode.mode = inode.mode & !0o777 | access.mode();
                if inode.mode & SETGID != 0 && !in_group(inode.gid) {
                    inode.mode &= !SETGID;
                }
                if access.is_trivial() {
                    txn.remove_row(ino, &xattr_key(ino, name))?;
                }
            } else if name == acl::DEFAULT {
                Acl::parse(value)?;
                txn.directory(ino).map_err(|_| Errno::ACCESS)?;
            }
            (inode.has_xattrs, inode.changed) = (true, self.now());
            txn.put_inode(ino, &inode)?;
            Ok(())
        };
        self.change(set)
    }

    pub(crate) fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        check_name(name)?;
        self.change(|txn| {
            let mut inode = txn.inode(ino)?;
            inode.check_unprotected()?;
            if txn.xattr(ino, name)?.is_none() && !is_acl(name) {
                return Err(Errno::NODATA.into());
            }
            txn.remove_row(ino, &xattr_key(ino, name))?;
            inode.changed = self.now();
            txn.put_inode(ino, &inode)?;
            Ok(())
        })
    }
}
