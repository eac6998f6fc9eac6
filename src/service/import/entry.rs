//! The files of a source. Each is reached from its open directory by one name, and no link is
//! followed, so nothing outside the source can be read or deleted, however deep the tree is.

use std::cell::Cell;
use std::ffi::{CStr, CString, OsStr};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::rc::Rc;

use rustix::fs::{
    AtFlags, FileType, Mode, OFlags, SeekFrom, StatxAttributes, StatxFlags, StatxTimestamp,
};
use rustix::io::{Errno, retry_on_intr};

use super::{Identity, Problem};
use crate::fs::{Ino, Inode, Kind, Protection, Time};
use crate::text::escape;

/// Linux's limit on the value of an attribute, and on the list of their names.
const LARGEST_XATTR: usize = 64 << 10;
/// The most that the attributes of one file may take in memory.
const MOST_XATTR_BYTES: usize = 16 << 20;
/// These say how a filesystem stores the file, and mean nothing on another.
const PRIVATE_XATTRS: [&[u8]; 3] = [b"btrfs.", b"bcachefs.", b"bcachefs_effective."];

/// Names and values, in the order of the names.
pub(super) type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(Clone, Copy)]
pub(super) struct Stat {
    pub identity: Identity,
    /// The id of its mount, or on an old kernel the number of its device.
    pub mount: u64,
    pub kind: Kind,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    /// What a device node stands for, as FUSE writes it.
    pub device: u32,
    pub size: u64,
    /// The bytes that deleting it gives back.
    pub allocated: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Option<Time>,
    pub protection: Protection,
}

impl Stat {
    pub(super) fn of(file: impl AsFd) -> Result<Stat, Errno> {
        Stat::at(file, c"", AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC)
    }

    /// Takes what the kernel has cached. The name may be the pool's own mount point, and a daemon
    /// that waits for its own mount cannot be killed.
    pub(super) fn glance(dir: impl AsFd, name: &CStr) -> Result<Stat, Errno> {
        Stat::at(dir, name, AtFlags::STATX_DONT_SYNC)
    }

    pub(super) fn at(dir: impl AsFd, name: &CStr, flags: AtFlags) -> Result<Stat, Errno> {
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID;
        let flags = flags | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let found = rustix::fs::statx(dir, name, flags, wanted)?;
        let has = |field: StatxFlags| found.stx_mask & field.bits() != 0;
        let time = |time: StatxTimestamp| Time(time.tv_sec, time.tv_nsec);
        let volume = rustix::fs::makedev(found.stx_dev_major, found.stx_dev_minor);
        let (major, minor) = (found.stx_rdev_major, found.stx_rdev_minor);
        Ok(Stat {
            identity: (volume, found.stx_ino),
            mount: if has(StatxFlags::MNT_ID) { found.stx_mnt_id } else { volume },
            kind: match FileType::from_raw_mode(found.stx_mode.into()) {
                FileType::RegularFile => Kind::File,
                FileType::Directory => Kind::Directory,
                FileType::Symlink => Kind::Symlink,
                FileType::Fifo => Kind::Fifo,
                FileType::Socket => Kind::Socket,
                FileType::CharacterDevice => Kind::CharDevice,
                FileType::BlockDevice => Kind::BlockDevice,
                FileType::Unknown => return Err(Errno::OPNOTSUPP),
            },
            mode: found.stx_mode & 0o7777,
            uid: found.stx_uid,
            gid: found.stx_gid,
            links: found.stx_nlink,
            device: (minor & 0xff) | (major << 8) | ((minor & !0xff) << 12),
            size: found.stx_size,
            allocated: found.stx_blocks.saturating_mul(512),
            accessed: time(found.stx_atime),
            modified: time(found.stx_mtime),
            changed: time(found.stx_ctime),
            born: has(StatxFlags::BTIME).then(|| time(found.stx_btime)),
            protection: Protection {
                immutable: found.stx_attributes.contains(StatxAttributes::IMMUTABLE),
                append_only: found.stx_attributes.contains(StatxAttributes::APPEND),
            },
        })
    }

    /// Whether the two could be copies of one another. Any two directories can be merged.
    pub(super) fn is_like(&self, other: &Stat) -> bool {
        let facts = |it: &Stat| (it.mode, it.uid, it.gid, it.size, it.device, it.modified);
        self.kind == other.kind && (self.kind == Kind::Directory || facts(self) == facts(other))
    }

    /// Whether `inode` could be its copy. Reading changes the time of access, so that is left out.
    pub(super) fn matches(&self, inode: &Inode) -> bool {
        self.has_rights_of(inode)
            && (self.size, self.device, self.modified) == (inode.size, inode.device, inode.modified)
    }

    pub(super) fn has_rights_of(&self, inode: &Inode) -> bool {
        (self.kind, self.mode, self.uid, self.gid) == (inode.kind, inode.mode, inode.uid, inode.gid)
    }

    /// Whether users who may not enter this directory could enter one with `mode`.
    pub(super) fn is_more_private_than(&self, mode: u16) -> bool {
        mode & !self.mode & 0o011 != 0
    }

    /// Whether it is `inode` itself, seen through an export of the pool. A copy never has the time
    /// of change that its source has.
    pub(super) fn is_view_of(&self, inode: &Inode) -> bool {
        self.changed == inode.changed
    }

    pub(super) fn check_same_as(&self, before: &Stat) -> Result<(), Problem> {
        let is_same = (self.identity, self.changed) == (before.identity, before.changed);
        if is_same && self.is_like(before) { Ok(()) } else { Err(Problem::Changed) }
    }
}

/// A directory of a source that a walk has entered.
pub(super) struct Folder {
    pub handle: Handle,
    /// For the top of a source, its whole path.
    pub name: CString,
    pub parent: Option<Rc<Folder>>,
    /// Stands for its filesystem, and unlike the number of a device, is the same after a reboot.
    pub volume: u64,
    /// The directory of the pool that its entries go to, if there is one.
    pub target: Cell<Option<Ino>>,
    /// Whether the pool has all of its attributes, so that it may be deleted once it is empty.
    pub is_copied: Cell<bool>,
}

impl Folder {
    /// Its path, or that of an entry, for messages.
    pub(super) fn path(&self, entry: Option<&CStr>) -> String {
        let folders = std::iter::successors(Some(self), |folder| folder.parent.as_deref());
        let names = entry.into_iter().chain(folders.map(|folder| folder.name.as_c_str()));
        let mut names = Vec::from_iter(names.map(|it| escape(OsStr::from_bytes(it.to_bytes()))));
        names.reverse();
        names.join("/")
    }
}

/// A name of anything but a directory.
pub(super) struct Entry {
    pub folder: Rc<Folder>,
    pub name: CString,
    pub stat: Stat,
}

impl Entry {
    pub(super) fn path(&self) -> String {
        self.folder.path(Some(&self.name))
    }

    pub(super) fn open(&self) -> Result<Handle, Problem> {
        Handle::open(&self.folder.handle.fd, &self.name, &self.stat)
    }
}

/// An open file of any kind, and how it was when it was opened.
pub(super) struct Handle {
    pub fd: OwnedFd,
    pub stat: Stat,
}

impl Handle {
    /// Fails unless the name still leads to what was `seen` there.
    pub(super) fn open(dir: impl AsFd, name: &CStr, seen: &Stat) -> Result<Handle, Problem> {
        let flags = match seen.kind {
            Kind::File => OFlags::NONBLOCK | OFlags::NOCTTY,
            Kind::Directory => OFlags::DIRECTORY,
            // Opening a device or a FIFO in earnest would act on what is behind it.
            _ => OFlags::PATH,
        };
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let open = |flags| rustix::fs::openat(&dir, name, flags, Mode::empty());
        // Only a file's owner may use `O_NOATIME`.
        let fd = match open(flags | OFlags::NOATIME) {
            Err(Errno::PERM) => open(flags)?,
            opened => opened?,
        };
        let stat = Stat::of(&fd)?;
        let is_same = (stat.identity, stat.kind) == (seen.identity, seen.kind);
        if is_same { Ok(Handle { fd, stat }) } else { Err(Problem::Changed) }
    }

    pub(super) fn link_target(&self) -> Result<Vec<u8>, Errno> {
        match self.stat.kind {
            Kind::Symlink => Ok(rustix::fs::readlinkat(&self.fd, c"", Vec::new())?.into_bytes()),
            _ => Ok(Vec::new()),
        }
    }

    pub(super) fn xattrs(&self) -> Result<Xattrs, Errno> {
        // A descriptor that was opened with `O_PATH` gives its attributes only through `/proc`.
        let is_open = matches!(self.stat.kind, Kind::File | Kind::Directory);
        let path = (!is_open).then(|| format!("/proc/self/fd/{}", self.fd.as_raw_fd()));
        let list = |names: &mut [u8]| match &path {
            Some(path) => rustix::fs::listxattr(path.as_str(), names),
            None => rustix::fs::flistxattr(&self.fd, names),
        };
        // Most files have none. No name fits in one byte, so any other file gives an error here.
        if matches!(list(&mut [0]), Ok(0) | Err(Errno::OPNOTSUPP)) {
            return Ok(Xattrs::new());
        }
        let (mut names, mut value) = (vec![0; LARGEST_XATTR], vec![0; LARGEST_XATTR]);
        let (len, mut all, mut total) = (list(&mut names)?, Xattrs::new(), 0);
        for name in names[..len].split(|&byte| byte == 0) {
            if name.is_empty() || PRIVATE_XATTRS.iter().any(|space| name.starts_with(space)) {
                continue;
            }
            let len = match &path {
                Some(path) => rustix::fs::getxattr(path.as_str(), name, &mut value[..])?,
                None => rustix::fs::fgetxattr(&self.fd, name, &mut value[..])?,
            };
            total += len;
            if total > MOST_XATTR_BYTES {
                return Err(Errno::TOOBIG);
            }
            all.push((name.to_vec(), value[..len].to_vec()));
        }
        all.sort();
        Ok(all)
    }

    /// The first run of data from `offset` on.
    pub(super) fn next_data(&self, offset: u64) -> Result<Option<Range<u64>>, Errno> {
        let size = self.stat.size;
        if offset >= size || self.stat.kind != Kind::File {
            return Ok(None);
        }
        let start = match rustix::fs::seek(&self.fd, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => return Ok(None),
            Err(Errno::INVAL | Errno::OPNOTSUPP) => return Ok(Some(offset..size)),
            start => start?.max(offset),
        };
        let end = rustix::fs::seek(&self.fd, SeekFrom::Hole(start))?;
        Ok((start < size).then(|| start..end.clamp(start + 1, size)))
    }

    /// Its size without its holes. The blocks that it has are no guide, since they may be compressed.
    pub(super) fn data_bytes(&self) -> Result<u64, Errno> {
        let (mut offset, mut bytes) = (0, 0);
        while let Some(run) = self.next_data(offset)? {
            (offset, bytes) = (run.end, bytes + run.end - run.start);
        }
        Ok(bytes)
    }

    pub(super) fn read(&self, mut offset: u64, mut buffer: &mut [u8]) -> Result<(), Problem> {
        while !buffer.is_empty() {
            match retry_on_intr(|| rustix::io::pread(&self.fd, &mut *buffer, offset))? {
                0 => return Err(Problem::Changed),
                count => (buffer, offset) = (&mut buffer[count..], offset + count as u64),
            }
        }
        Ok(())
    }
}
