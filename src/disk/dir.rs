//! Disks that are directories on this machine.

use std::fs;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use bytes::Bytes;
use rustix::fs::{Advice, AtFlags, FallocateFlags, FlockOperation, IFlags, Mode, OFlags, StatVfs};
use rustix::io::{Errno, pread, pwritev, retry_on_intr};
use rustix::process::{Resource, getrlimit};
use rustix::rand::GetRandomFlags;

use super::{BLOCK, Disk, DiskSpace, File, Host, Location, Lock, Open};

/// The most slices that Linux takes in one call.
const IOV_MAX: usize = 1024;
/// The smallest read that goes past the page cache.
pub(crate) const DIRECT_READ: usize = 64 << 10;
const BTRFS: u32 = 0x9123_683e;
const BCACHEFS: u32 = 0xca45_1a4e;
/// The filesystems that no other machine can write to behind this kernel's cache: btrfs, bcachefs,
/// ext4, XFS, ZFS, F2FS and tmpfs.
const LOCAL: [u32; 7] =
    [BTRFS, BCACHEFS, 0xef53, 0x5846_5342, 0x2fc1_2fc1, 0xf2f5_2010, 0x0102_1994];

/// The real machine.
pub(crate) struct Machine;

impl Host for Machine {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let handle = rustix::fs::open(path, flags, Mode::empty())?;
        let stat = rustix::fs::fstat(&handle)?;
        Ok(Arc::new(Dir { path: path.to_owned(), handle, identity: (stat.st_dev, stat.st_ino) }))
    }

    fn create(&self, path: &Path) -> io::Result<()> {
        let absent = path.ancestors().take_while(|dir| !dir.exists()).count();
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        path.ancestors().skip(1).take(absent).try_for_each(|dir| fs::File::open(dir)?.sync_all())
    }

    fn location(&self, path: &Path) -> io::Result<Location> {
        Location::of(path)
    }

    fn random(&self) -> u64 {
        let mut bytes = [0; 8];
        retry_on_intr(|| rustix::rand::getrandom(&mut bytes, GetRandomFlags::empty()))
            .expect("every kernel that has FUSE 7.23 has getrandom");
        u64::from_le_bytes(bytes)
    }

    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn open_file_limit(&self) -> u64 {
        getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
    }
}

/// The size and free space of a filesystem, without the blocks that it reserves for root.
pub(super) fn space_of(stat: &StatVfs) -> DiskSpace {
    let kept = stat.f_bfree.saturating_sub(stat.f_bavail);
    DiskSpace {
        total: stat.f_blocks.saturating_sub(kept).saturating_mul(stat.f_frsize),
        free: stat.f_bavail.saturating_mul(stat.f_frsize),
        free_inodes: (stat.f_files > 0).then_some(stat.f_ffree),
    }
}

/// The magic number of the filesystem that a file is on.
fn filesystem_of(file: impl AsFd) -> Option<u32> {
    rustix::fs::fstatfs(file).ok().map(|stat| stat.f_type as u32)
}

struct Dir {
    path: PathBuf,
    handle: OwnedFd,
    identity: (u64, u64),
}

impl Dir {
    fn open_at(&self, name: &str, flags: OFlags) -> io::Result<OwnedFd> {
        let name = if name.is_empty() { "." } else { name };
        // A link or a FIFO in the place of one of our files must neither be followed nor block.
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let open = |flags| rustix::fs::openat(&self.handle, name, flags, Mode::RUSR | Mode::WUSR);
        // Reading must not update access times, but only a file's owner may use `O_NOATIME`.
        match open(flags | OFlags::NOATIME) {
            Err(Errno::PERM) => Ok(open(flags)?),
            opened => Ok(opened?),
        }
    }
}

impl Disk for Dir {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn File>> {
        let flags = match how {
            Open::Read => OFlags::RDONLY,
            Open::Write => OFlags::RDWR,
            Open::Create => OFlags::RDWR | OFlags::CREATE,
        };
        let file = fs::File::from(self.open_at(name, flags)?);
        if !file.metadata()?.is_file() {
            return Err(io::Error::other(format!("{name} is not a regular file")));
        }
        // Readahead would fetch the cells that a repair is designed to skip.
        let _ = rustix::fs::fadvise(&file, 0, None, Advice::Random);
        let (direct, is_local) = Default::default();
        Ok(Arc::new(DirFile { file, writable: how != Open::Read, direct, is_local }))
    }

    fn make_dir(&self, name: &str) -> io::Result<()> {
        match rustix::fs::mkdirat(&self.handle, name, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    fn sync_dir(&self, name: &str) -> io::Result<()> {
        Ok(rustix::fs::fsync(self.open_at(name, OFlags::DIRECTORY)?)?)
    }

    fn list(&self, name: &str, limit: usize) -> io::Result<Vec<String>> {
        rustix::fs::Dir::new(self.open_at(name, OFlags::DIRECTORY)?)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .filter(|name| !matches!(name.as_deref(), Ok("." | "..")))
            .take(limit)
            .collect()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(rustix::fs::renameat(&self.handle, from, &self.handle, to)?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.handle, name, AtFlags::empty())?)
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        Ok(rustix::fs::statat(&self.handle, name, AtFlags::SYMLINK_NOFOLLOW)?.st_size as u64)
    }

    fn in_place(&self) -> io::Result<bool> {
        match rustix::fs::stat(&self.path) {
            Ok(stat) => Ok((stat.st_dev, stat.st_ino) == self.identity),
            Err(Errno::NOENT | Errno::NOTDIR) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    fn space(&self) -> io::Result<DiskSpace> {
        Ok(space_of(&rustix::fs::fstatvfs(&self.handle)?))
    }

    fn lock(&self, lock: Lock) -> io::Result<bool> {
        let operation = match lock {
            Lock::None => FlockOperation::NonBlockingUnlock,
            Lock::Shared => FlockOperation::NonBlockingLockShared,
            Lock::Exclusive => FlockOperation::NonBlockingLockExclusive,
        };
        match rustix::fs::flock(&self.handle, operation) {
            Ok(()) => Ok(true),
            Err(Errno::WOULDBLOCK) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    fn overwrites_need_room(&self) -> bool {
        matches!(filesystem_of(&self.handle), Some(BTRFS | BCACHEFS))
    }
}

struct DirFile {
    file: fs::File,
    writable: bool,
    /// The same file opened for direct I/O, where its filesystem has that.
    direct: OnceLock<Option<fs::File>>,
    is_local: OnceLock<bool>,
}

impl DirFile {
    /// Runs a transfer, with direct I/O if it is aligned and has at least `least` bytes. That saves
    /// a copy, and the mount has a cache of its own.
    fn transfer(
        &self,
        least: usize,
        offset: u64,
        parts: impl Iterator<Item = (*const u8, usize)>,
        mut run: impl FnMut(&fs::File) -> rustix::io::Result<usize>,
    ) -> io::Result<usize> {
        let (bits, len) = parts.fold((offset as usize, 0), |(bits, all), (start, len)| {
            (bits | start.addr() | len, all + len)
        });
        let reopen = || {
            let path = format!("/proc/self/fd/{}", self.file.as_raw_fd());
            let flags = libc::O_DIRECT | libc::O_NOATIME;
            fs::File::options().read(true).write(self.writable).custom_flags(flags).open(path).ok()
        };
        if len >= least
            && bits.is_multiple_of(BLOCK)
            && let Some(direct) = self.direct.get_or_init(reopen)
        {
            match retry_on_intr(|| run(direct)) {
                Err(Errno::INVAL) => {}
                outcome => return Ok(outcome?),
            }
        }
        Ok(retry_on_intr(|| run(&self.file))?)
    }
}

impl File for DirFile {
    fn read(&self, mut offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        while !buffer.is_empty() {
            let part = [(buffer.as_ptr(), buffer.len())].into_iter();
            let count =
                self.transfer(DIRECT_READ, offset, part, |file| pread(file, &mut *buffer, offset))?;
            if count == 0 {
                break;
            }
            buffer = &mut buffer[count..];
            offset += count as u64;
        }
        buffer.fill(0);
        Ok(())
    }

    fn write(&self, mut offset: u64, parts: &[Bytes]) -> io::Result<()> {
        let mut slices: Vec<_> =
            parts.iter().filter(|part| !part.is_empty()).map(|part| IoSlice::new(part)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let some = &rest[..rest.len().min(IOV_MAX)];
            let parts = some.iter().map(|part| (part.as_ptr(), part.len()));
            let count = self.transfer(BLOCK, offset, parts, |file| pwritev(file, some, offset))?;
            if count == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            IoSlice::advance_slices(&mut rest, count);
            offset += count as u64;
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn uncache(&self) {
        let _ = rustix::fs::fadvise(&self.file, 0, None, Advice::DontNeed);
    }

    fn is_remote(&self) -> bool {
        let is_local = || filesystem_of(&self.file).is_some_and(|magic| LOCAL.contains(&magic));
        !self.is_local.get_or_init(is_local)
    }

    fn revalidate(&self, Range { start, end }: Range<u64>) {
        if self.is_remote() {
            let len = (end - start).try_into().ok();
            let _ = rustix::fs::fadvise(&self.file, start, len, Advice::DontNeed);
        }
    }

    fn overwrite_in_place(&self) {
        if let Ok(flags) = rustix::fs::ioctl_getflags(&self.file) {
            let _ = rustix::fs::ioctl_setflags(&self.file, flags | IFlags::NOCOW);
        }
    }

    fn lock_across_hosts(&self) -> bool {
        // One byte far past the end, since SMB's locks also bar reads and writes of their range.
        let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
        let byte = libc::flock { l_type, l_whence, l_start: 1 << 62, l_len: 1, l_pid: 0 };
        let locked = nix::fcntl::fcntl(&self.file, nix::fcntl::FcntlArg::F_SETLK(&byte));
        !matches!(locked, Err(nix::Error::EAGAIN | nix::Error::EACCES))
    }

    fn linked(&self) -> io::Result<bool> {
        Ok(self.file.metadata()?.nlink() > 0)
    }

    fn expect(&self, Range { start, end }: Range<u64>) {
        let _ =
            rustix::fs::fadvise(&self.file, start, (end - start).try_into().ok(), Advice::WillNeed);
    }

    fn reserve(&self, Range { start, end }: Range<u64>) {
        let _ = rustix::fs::fallocate(&self.file, FallocateFlags::KEEP_SIZE, start, end - start);
    }

    fn discard(&self, Range { start, end }: Range<u64>) {
        let punch = FallocateFlags::KEEP_SIZE | FallocateFlags::PUNCH_HOLE;
        let _ = rustix::fs::fallocate(&self.file, punch, start, end - start);
    }
}
