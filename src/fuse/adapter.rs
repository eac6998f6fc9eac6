//! Answers the kernel's requests from the filesystem.
//!
//! Nothing changes behind the kernel's back, so it may cache all it learns. It checks permissions
//! and keeps locks itself. There are no file handles: an inode lives until the kernel forgets it.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, KernelConfig, LockOwner, Notifier, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::convert::{self, attr};
use super::seek::seek;
use super::turns::{THREADS, Turn, Turns};
use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::fs::{Depth, Fs, Ino, Inode, Kind, LONGEST_NAME, New, Settings};
use crate::lane::Lane;

const TTL: &Duration = &Duration::from_secs(24 * 3600);
const LARGEST_REQUEST: u32 = 1 << 20;
/// Larger transfers are worth a thread each.
const SMALL_REQUEST: u32 = 128 << 10;
/// The shortest entry that a listing can hold.
const SMALLEST_ENTRY: usize = 32;
const SMALLEST_ENTRY_PLUS: usize = 160;
/// About what an empty file takes on each disk, for `df -i`.
const BYTES_PER_INODE: u64 = 1024;

const WANTED: InitFlags = InitFlags::FUSE_EXPORT_SUPPORT
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_READDIRPLUS_AUTO)
    .union(InitFlags::FUSE_ASYNC_DIO)
    .union(InitFlags::FUSE_CACHE_SYMLINKS);

#[derive(Clone)]
pub(crate) struct Adapter {
    fs: Arc<Fs>,
    pub(super) turns: Arc<Turns>,
    /// What the kernel can do.
    kernel: InitFlags,
    /// Set before the first request is served.
    pub(super) notifier: Arc<OnceLock<Notifier>>,
    seeking: Lane,
    /// How many threads are in a write or a commit, and the queue for more than may be.
    storing: Arc<AtomicUsize>,
    backlog: Lane,
}

/// Sends `$ok` with the outcome of `$work` on the filesystem, or else its error.
macro_rules! answer {
    ($self:ident, $reply:ident, |$fs:ident| $work:expr, |$value:pat_param| $ok:expr) => {
        match $self.run(|$fs| $work) {
            Ok($value) => $ok,
            Err(errno) => $reply.error(errno),
        }
    };
}

fn generation(inode: &Inode) -> Generation {
    Generation(inode.generation.into())
}

fn new(kind: Kind, mode: u32, umask: u32, owner: Owner) -> New<'static> {
    New { umask: umask as u16 & 0o777, ..New::plain(kind, mode as u16, owner.uid, owner.gid) }
}

impl Adapter {
    pub(crate) fn new(fs: Arc<Fs>) -> Adapter {
        let seeking = Lane::new("seek", 4);
        let (turns, notifier) = (Turns::new(), Arc::default());
        let (storing, backlog) = (Arc::default(), Lane::new("backlog", 2));
        Adapter { fs, turns, kernel: InitFlags::empty(), notifier, seeking, storing, backlog }
    }

    /// Serves a request that may wait long for the disks. Those beyond half of the threads wait in
    /// a queue instead, so that reads are still served.
    fn store(&self, data: &[u8], serve: impl FnOnce(&Adapter, &[u8]) + Send + 'static) {
        if self.storing.fetch_add(1, Relaxed) < THREADS / 2 {
            serve(self, data);
        } else {
            let (adapter, data) = (self.clone(), data.to_vec());
            self.backlog.submit(move || serve(&adapter, &data));
        }
        self.storing.fetch_sub(1, Relaxed);
    }

    fn commit(&self, reply: ReplyEmpty) {
        self.store(&[], |adapter, _| adapter.done(reply, |fs| fs.commit(Depth::Quick)));
    }

    fn turn(&self, request: &Request) -> Turn<'_> {
        self.turns.take(request.pid(), false)
    }

    /// A panic fails its own request and no other.
    fn run<T>(&self, work: impl FnOnce(&Fs) -> Result<T>) -> Result<T, Errno> {
        let outcome = catch_unwind(AssertUnwindSafe(|| work(&self.fs))).map_err(|_| Errno::EIO)?;
        outcome.map_err(|error| {
            if !matches!(error, Error::Posix(_)) {
                log::error!("{error}");
            }
            Errno::from_i32(error.errno().raw_os_error())
        })
    }

    fn entry(&self, reply: ReplyEntry, work: impl FnOnce(&Fs) -> Result<(Ino, Inode)>) {
        answer!(self, reply, |fs| work(fs), |(ino, inode)| {
            self.fs.hold(ino);
            reply.entry(TTL, &attr(ino, &inode), generation(&inode));
        });
    }

    fn done(&self, reply: ReplyEmpty, work: impl FnOnce(&Fs) -> Result<()>) {
        answer!(self, reply, |fs| work(fs), |()| reply.ok());
    }

    fn created(&self, reply: ReplyCreate, dir: INodeNo, name: Option<&OsStr>, new: New<'_>) {
        answer!(
            self,
            reply,
            |fs| fs.create(Ino(dir.0), name.map(OsStr::as_bytes), new),
            |(ino, inode)| {
                if name.is_some() {
                    self.fs.hold(ino);
                }
                reply.created(
                    TTL,
                    &attr(ino, &inode),
                    generation(&inode),
                    FileHandle(0),
                    FopenFlags::FOPEN_KEEP_CACHE,
                );
            }
        );
    }

    /// Where the kernel allows it, one ENOSYS spares every later open its round trip.
    fn opened(&self, reply: ReplyOpen, optional: InitFlags) {
        match self.kernel.contains(optional) {
            true => reply.error(Errno::ENOSYS),
            false => reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE),
        }
    }

    fn sized(&self, reply: ReplyXattr, size: u32, work: impl FnOnce(&Fs) -> Result<Vec<u8>>) {
        answer!(self, reply, |fs| work(fs), |bytes| match size as usize {
            0 => reply.size(bytes.len() as u32),
            room if room < bytes.len() => reply.error(Errno::ERANGE),
            _ => reply.data(&bytes),
        });
    }
}

#[rustfmt::skip]
impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.kernel = config.capabilities();
        let _ = config.add_capabilities(WANTED & self.kernel);
        let _ = config.set_max_write(LARGEST_REQUEST);
        Ok(())
    }

    fn lookup(&self, req: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.turn(req);
        match self.run(|fs| fs.lookup(Ino(dir.0), name.as_bytes())) {
            Ok(found) => self.entry(reply, |_| Ok(found)),
            Err(Errno::ENOENT) => reply.entry(TTL, &convert::no_entry(), Generation(0)),
            Err(errno) => reply.error(errno),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        let _turn = self.turns.take_part();
        let _ = self.run(|fs| {
            fs.release(Ino(ino.0), count);
            Ok(())
        });
    }

    fn getattr(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.turn(req);
        let ino = Ino(ino.0);
        answer!(self, reply, |fs| fs.inode(ino), |inode| reply.attr(TTL, &attr(ino, &inode)));
    }

    fn setattr(
        &self, req: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>,
        size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>,
        _: Option<SystemTime>, _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<SystemTime>, _: Option<BsdFileFlags>, _: bool, reply: ReplyAttr,
    ) {
        let _turn = self.turn(req);
        let (ino, now) = (Ino(ino.0), self.fs.now());
        let time = |time| match time {
            TimeOrNow::SpecificTime(time) => time.into(),
            TimeOrNow::Now => now,
        };
        let (mode, accessed, modified) = (mode.map(|m| m as u16), atime.map(time), mtime.map(time));
        let settings = Settings { mode, uid, gid, size, accessed, modified };
        answer!(self, reply, |fs| fs.set(ino, settings), |new| reply.attr(TTL, &attr(ino, &new)));
    }

    fn readlink(&self, req: &Request, ino: INodeNo, reply: ReplyData) {
        let _turn = self.turn(req);
        answer!(self, reply, |fs| fs.read_link(Ino(ino.0)), |target| reply.data(&target));
    }

    fn mknod(
        &self, req: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        let _turn = self.turn(req);
        self.entry(reply, |fs| {
            let new = New { device, ..new(convert::node_kind(mode)?, mode, umask, owner) };
            fs.create(Ino(dir.0), Some(name.as_bytes()), new)
        });
    }

    fn mkdir(
        &self, req: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.turn(req);
        let new = new(Kind::Directory, mode, umask, owner);
        self.entry(reply, |fs| fs.create(Ino(dir.0), Some(name.as_bytes()), new));
    }

    fn symlink(
        &self, req: &Request, dir: INodeNo, name: &OsStr, target: &Path, owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.turn(req);
        let target = target.as_os_str().as_bytes();
        let new = New { target, ..new(Kind::Symlink, 0o777, 0, owner) };
        self.entry(reply, |fs| fs.create(Ino(dir.0), Some(name.as_bytes()), new));
    }

    fn create(
        &self, req: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, _: i32, _: bool,
        owner: Owner, reply: ReplyCreate,
    ) {
        let _turn = self.turn(req);
        self.created(reply, dir, Some(name), new(Kind::File, mode, umask, owner));
    }

    fn tmpfile(
        &self, req: &Request, dir: INodeNo, mode: u32, umask: u32, _: i32, _: bool, owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.turn(req);
        self.created(reply, dir, None, new(Kind::File, mode, umask, owner));
    }

    fn link(&self, req: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.turn(req);
        let ino = Ino(ino.0);
        self.entry(reply, |fs| Ok((ino, fs.link(ino, Ino(dir.0), name.as_bytes())?)));
    }

    fn unlink(&self, req: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.turn(req);
        self.done(reply, |fs| fs.remove(Ino(dir.0), name.as_bytes(), false));
    }

    fn rmdir(&self, req: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.turn(req);
        self.done(reply, |fs| fs.remove(Ino(dir.0), name.as_bytes(), true));
    }

    fn rename(
        &self, req: &Request, dir: INodeNo, name: &OsStr, new_dir: INodeNo, new_name: &OsStr,
        flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let _turn = self.turn(req);
        let (from, to) = ((Ino(dir.0), name.as_bytes()), (Ino(new_dir.0), new_name.as_bytes()));
        self.done(reply, |fs| fs.rename(from, to, convert::clash(flags.bits())?));
    }

    fn open(&self, req: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.turn(req);
        self.opened(reply, InitFlags::FUSE_NO_OPEN_SUPPORT);
    }

    fn opendir(&self, req: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _turn = self.turn(req);
        self.opened(reply, InitFlags::FUSE_NO_OPENDIR_SUPPORT);
    }

    fn read(
        &self, req: &Request, ino: INodeNo, _: FileHandle, offset: u64, size: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let _turn = self.turns.take(req.pid(), size > SMALL_REQUEST);
        answer!(self, reply, |fs| fs.read(Ino(ino.0), offset, size as usize), |b| reply.data(&b));
    }

    fn write(
        &self, req: &Request, ino: INodeNo, _: FileHandle, offset: u64, data: &[u8],
        flags: WriteFlags, _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let _turn = self.turns.take(req.pid(), data.len() > SMALL_REQUEST as usize);
        let write = move |fs: &Fs, data: &[u8]| {
            // For a direct write, the kernel leaves this to the filesystem.
            if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                fs.drop_privileges(Ino(ino.0))?;
            }
            fs.write(Ino(ino.0), offset, data)
        };
        self.store(data, move |adapter, data| {
            answer!(adapter, reply, |fs| write(fs, data), |()| reply.written(data.len() as u32));
        });
    }

    fn flush(&self, req: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let _turn = self.turn(req);
        reply.error(Errno::ENOSYS);
    }

    fn release(
        &self, req: &Request, _: INodeNo, _: FileHandle, _: OpenFlags, _: Option<LockOwner>,
        _: bool, reply: ReplyEmpty,
    ) {
        let _turn = self.turn(req);
        reply.ok();
    }

    fn fsync(&self, req: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.turn(req);
        self.commit(reply);
    }

    fn fsyncdir(&self, req: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.turn(req);
        self.commit(reply);
    }

    fn readdir(
        &self, req: &Request, dir: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectory,
    ) {
        let _turn = self.turn(req);
        let limit = reply.remaining_capacity() / SMALLEST_ENTRY;
        answer!(self, reply, |fs| fs.list(Ino(dir.0), after, limit), |entries| {
            for entry in entries {
                let (kind, name) = (convert::file_type(entry.kind), OsStr::from_bytes(&entry.name));
                if reply.add(INodeNo(entry.ino.0), entry.position, kind, name) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn readdirplus(
        &self, req: &Request, dir: INodeNo, _: FileHandle, after: u64, mut reply: ReplyDirectoryPlus,
    ) {
        let _turn = self.turn(req);
        let limit = reply.remaining_capacity() / SMALLEST_ENTRY_PLUS;
        answer!(self, reply, |fs| fs.list_inodes(Ino(dir.0), after, limit), |entries| {
            for (entry, inode) in entries {
                let (attr, name) = (attr(entry.ino, &inode), OsStr::from_bytes(&entry.name));
                if reply.add(attr.ino, entry.position, name, TTL, &attr, generation(&inode)) {
                    break;
                }
                // The kernel counts each entry as a lookup, but for these two.
                if name != "." && name != ".." {
                    self.fs.hold(entry.ino);
                }
            }
            reply.ok();
        });
    }

    fn statfs(&self, req: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _turn = self.turn(req);
        answer!(self, reply, |fs| fs.usage(), |usage| {
            let (used, free) = (usage.live.div_ceil(BLOCK as u64), usage.free() / BLOCK as u64);
            let (more, block) = (usage.free() / BYTES_PER_INODE, BLOCK as u32);
            let all = usage.inodes.saturating_add(more);
            reply.statfs(used + free, free, free, all, more, block, LONGEST_NAME as u32, block);
        });
    }

    fn setxattr(
        &self, req: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.turn(req);
        let in_group = |gid| convert::in_group(req, gid);
        self.done(reply, |fs| {
            fs.set_xattr(Ino(ino.0), name.as_bytes(), value, convert::expect(flags)?, &in_group)
        });
    }

    fn getxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let _turn = self.turn(req);
        self.sized(reply, size, |fs| fs.xattr(Ino(ino.0), name.as_bytes()));
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let _turn = self.turn(req);
        self.sized(reply, size, |fs| {
            let mut names = fs.xattr_names(Ino(ino.0))?;
            names.retain(|name| req.uid() == Some(0) || !name.starts_with(b"trusted."));
            Ok(names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect())
        });
    }

    fn removexattr(&self, req: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.turn(req);
        self.done(reply, |fs| fs.remove_xattr(Ino(ino.0), name.as_bytes()));
    }

    fn fallocate(
        &self, req: &Request, ino: INodeNo, _: FileHandle, offset: u64, len: u64, mode: i32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.turn(req);
        self.done(reply, |fs| fs.allocate(Ino(ino.0), offset, len, convert::allocation(mode)?));
    }

    fn lseek(
        &self, req: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek,
    ) {
        let _turn = self.turn(req);
        let adapter = self.clone();
        self.seeking.submit(move || {
            let work = |fs: &Fs| seek(fs, adapter.notifier.wait(), Ino(ino.0), offset as u64, whence);
            answer!(adapter, reply, |fs| work(fs), |to| reply.offset(to as i64));
        });
    }

    /// The kernel then copies through its cache, which is all that could be done here.
    fn copy_file_range(
        &self, req: &Request, _: INodeNo, _: FileHandle, _: u64, _: INodeNo, _: FileHandle, _: u64,
        _: u64, _: CopyFileRangeFlags, reply: ReplyWrite,
    ) {
        let _turn = self.turn(req);
        reply.error(Errno::ENOSYS);
    }
}
