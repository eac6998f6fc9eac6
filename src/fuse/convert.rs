//! Between the kernel's terms and the filesystem's.

use fuser::{FileAttr, FileType, Generation, INodeNo};
use rustix::io::Errno;

use crate::error::Result;
use crate::fs::{Allocation, BLOCK_SIZE, Expect, Ino, Inode, Kind, RenameMode};

/// The size of transfer that `stat` recommends. Each request costs a round trip.
const IO_SIZE: u32 = 128 << 10;

pub(super) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

pub(super) fn node_kind(mode: u32) -> Result<Kind> {
    match mode & libc::S_IFMT {
        0 | libc::S_IFREG => Ok(Kind::File),
        libc::S_IFIFO => Ok(Kind::Fifo),
        libc::S_IFSOCK => Ok(Kind::Socket),
        libc::S_IFCHR => Ok(Kind::CharDevice),
        libc::S_IFBLK => Ok(Kind::BlockDevice),
        _ => Err(Errno::INVAL.into()),
    }
}

pub(super) fn attr(ino: Ino, inode: &Inode) -> FileAttr {
    let stored = if inode.kind == Kind::Directory { inode.size } else { inode.stored };
    FileAttr {
        ino: INodeNo(ino.0),
        size: inode.size,
        blocks: stored.div_ceil(512),
        atime: inode.accessed.into(),
        mtime: inode.modified.into(),
        ctime: inode.changed.into(),
        crtime: inode.born.into(),
        kind: file_type(inode.kind),
        perm: inode.mode,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: if inode.kind == Kind::File { IO_SIZE } else { BLOCK_SIZE as u32 },
        flags: 0,
    }
}

/// The kernel makes the root's inode itself, with generation 0, and takes any other for a new file.
pub(super) fn generation(ino: Ino, inode: &Inode) -> Generation {
    Generation(if ino == Ino::ROOT { 0 } else { inode.generation.into() })
}

/// The answer that lets the kernel remember that a name does not exist.
pub(super) fn no_entry() -> FileAttr {
    let time = std::time::UNIX_EPOCH;
    FileAttr {
        ino: INodeNo(0),
        size: 0,
        blocks: 0,
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: FileType::RegularFile,
        perm: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 0,
        flags: 0,
    }
}

pub(super) fn rename_mode(flags: u32) -> Result<RenameMode> {
    match flags & !libc::RENAME_WHITEOUT {
        0 => Ok(RenameMode::Replace),
        libc::RENAME_NOREPLACE => Ok(RenameMode::Refuse),
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ => Err(Errno::INVAL.into()),
    }
}

pub(super) fn expect(flags: i32) -> Result<Expect> {
    match flags {
        0 => Ok(Expect::Either),
        libc::XATTR_CREATE => Ok(Expect::Absent),
        libc::XATTR_REPLACE => Ok(Expect::Present),
        _ => Err(Errno::INVAL.into()),
    }
}

pub(super) fn allocation(mode: i32) -> Result<Allocation> {
    let punch = match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => false,
        libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => true,
        _ => return Err(Errno::OPNOTSUPP.into()),
    };
    Ok(Allocation { punch, grow: mode & libc::FALLOC_FL_KEEP_SIZE == 0 })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::Time;

    #[test]
    fn the_root_has_generation_zero_whatever_is_stored() {
        let time = Time::default();
        let inode = Inode {
            kind: Kind::Directory,
            mode: 0o755,
            uid: 0,
            gid: 0,
            links: 2,
            device: 0,
            generation: 1,
            size: 0,
            stored: 0,
            accessed: time,
            modified: time,
            changed: time,
            born: time,
            has_xattrs: false,
            parent: Ino::ROOT,
            next_position: 3,
            flags: Default::default(),
            position: 0,
        };
        assert_eq!([Ino::ROOT, Ino(2)].map(|ino| generation(ino, &inode).0), [0, 1]);
    }
}
