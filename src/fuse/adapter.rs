//! Answers the kernel's requests from the filesystem.
//!
//! The kernel is told of the little that changes behind its back, so it may cache all it learns. It
//! checks permissions and keeps locks itself. There are no file handles: an inode lives until the kernel forgets it.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags,
    ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request,
    RequestId, SessionACL, StatxAttr, StatxMask, TimeOrNow, WriteFlags,
};

use super::caller::Caller;
use super::chattr;
use super::convert::{self, attr, generation};
use super::copy;
use super::dispatch::Dispatcher;
use super::listing::Cursor;
use super::privileges::{self, Cause};
use super::seek::seek;
use super::sync_mode::Subject;
use super::turns::{Turn, Turns};
use super::waiters::Refuse;
use crate::error::{Error, Result};
use crate::fs::{BLOCK_SIZE, Fs, Ino, Inode, Kind, LONGEST_NAME, NewInode, Settings};

const TTL: &Duration = &Duration::from_secs(24 * 3600);
/// Larger transfers are worth a thread each.
const SMALL_REQUEST: u32 = 128 << 10;
/// The shortest entry that a listing can hold.
const SMALLEST_ENTRY: usize = 32;
const SMALLEST_ENTRY_PLUS: usize = 160;
/// About what an empty file takes on each disk, for `df -i`.
const BYTES_PER_INODE: u64 = 1024;
/// The kernel forgets a deleted file just after `unlink` returns, unless it is open. `df` waits
/// this long to see which it is.
const FORGET_DELAY: Duration = Duration::from_millis(100);

/// `FUSE_ASYNC_DIO` is left out on purpose. With it, one direct writer could send any amount of
/// data at once, which would have to be held in memory or else block the reads behind it. That
/// writer could not be killed either, and the kernel would not sync its `O_DSYNC` writes. The price
/// is that a thread's queue of direct reads is served one at a time.
const WANTED: InitFlags = InitFlags::FUSE_EXPORT_SUPPORT
    .union(InitFlags::FUSE_DONT_MASK)
    .union(InitFlags::FUSE_POSIX_ACL)
    .union(InitFlags::FUSE_PARALLEL_DIROPS)
    .union(InitFlags::FUSE_DO_READDIRPLUS)
    .union(InitFlags::FUSE_READDIRPLUS_AUTO)
    .union(InitFlags::FUSE_HANDLE_KILLPRIV_V2)
    .union(InitFlags::FUSE_CACHE_SYMLINKS);

pub(super) struct Adapter {
    dispatcher: Arc<Dispatcher>,
    pub turns: Arc<Turns>,
    /// What the kernel can do.
    kernel: InitFlags,
    /// Under `allow_root` the kernel admits everyone, and fuser refuses the requests of strangers.
    /// So the way into the mount, and every open, must make a request.
    screens_users: bool,
    largest_request: u32,
}

fn new(kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewInode<'static> {
    NewInode {
        umask: umask as u16 & 0o777,
        ..NewInode::plain(kind, mode as u16, owner.uid, owner.gid)
    }
}

fn send_entry(fs: &Fs, reply: ReplyEntry, ttl: &Duration, (ino, inode): (Ino, Inode)) {
    fs.pin(ino);
    reply.entry(ttl, &attr(ino, &inode), generation(ino, &inode));
}

fn is_snapshot_file(ino: Ino, inode: &Inode) -> bool {
    !ino.is_live() && inode.kind == Kind::File
}

fn send_sized(reply: ReplyXattr, room: u32, bytes: &[u8]) {
    match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(Errno::ERANGE),
        _ => reply.data(bytes),
    }
}

fn await_forgets(fs: &Fs) -> Result<()> {
    let (began, recently) = (Instant::now(), (SystemTime::now() - FORGET_DELAY).into());
    while began.elapsed() < FORGET_DELAY && fs.pins_file_unlinked_since(recently)? {
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

#[rustfmt::skip]
impl Adapter {
    pub(super) fn new(dispatcher: Arc<Dispatcher>, acl: SessionACL, largest_request: u32) -> Adapter {
        let screens_users = acl == SessionACL::RootAndOwner;
        let (turns, kernel) = (Turns::new(), InitFlags::empty());
        Adapter { dispatcher, turns, kernel, screens_users, largest_request }
    }

    fn turn(&self, request: &Request) -> Turn<'_> {
        self.turns.take(request.pid(), false)
    }

    /// How long the kernel may cache an inode's attributes.
    fn ttl(&self, ino: Ino) -> &'static Duration {
        if self.screens_users && ino == Ino::ROOT { &Duration::ZERO } else { TTL }
    }

    /// As `ttl`, for a request that begins now and reads the tree.
    fn lease(&self) -> impl Fn(Ino) -> &'static Duration {
        let holds = self.dispatcher.fs.lease();
        move |ino| if holds() { self.ttl(ino) } else { &Duration::ZERO }
    }

    /// The kernel lets a program store to a mapping of any file, and learns only from the writeback that
    /// a snapshot's is read-only. So each new use of such a file begins by dropping its pages.
    fn reuse_snapshot_file(&self, req: &Request, reply: ReplyEntry, entry: (Ino, Inode)) {
        let waiter = self.dispatcher.admit(req, reply);
        self.dispatcher.flushing(move |on| {
            let _ = on.evict_pages(entry.0);
            on.query(waiter, |_| Ok(()), |reply, ()| send_entry(&on.fs, reply, &Duration::ZERO, entry));
        });
    }

    fn query<R: Refuse, T>(
        &self, req: &Request, reply: R, work: impl FnOnce(&Fs) -> Result<T>, send: impl FnOnce(R, T),
    ) {
        let _turn = self.turn(req);
        self.dispatcher.query(self.dispatcher.admit(req, reply), work, send);
    }

    /// Serves a change whose answer is only that it worked. `work` gets `name` back.
    fn change(
        &self, req: &Request, reply: ReplyEmpty, subject: Subject, name: &OsStr,
        work: impl FnOnce(&Arc<Dispatcher>, &[u8]) -> Result<()> + Send + 'static,
    ) {
        let (_turn, waiter) = (self.turn(req), self.dispatcher.admit(req, reply));
        self.dispatcher.change(waiter, subject, name.as_bytes(), work, |_, reply, ()| reply.ok());
    }

    fn commit(&self, req: &Request, reply: ReplyEmpty) {
        self.change(req, reply, Subject::Data, "".as_ref(), |on, _| on.fs.sync());
    }

    /// Serves a request that adds `name` to a directory.
    fn add_name(
        &self, req: &Request, reply: ReplyEntry, name: &OsStr,
        work: impl FnOnce(&Fs, &[u8]) -> Result<(Ino, Inode)> + Send + 'static,
    ) {
        let (_turn, waiter) = (self.turn(req), self.dispatcher.admit(req, reply));
        let work = |on: &Arc<Dispatcher>, name: &[u8]| work(&on.fs, name);
        let send = |fs: &Fs, reply, entry| send_entry(fs, reply, TTL, entry);
        self.dispatcher.change(waiter, Subject::Names, name.as_bytes(), work, send);
    }

    /// Makes a file and opens it. Without a name it is a temporary one.
    fn create_file(
        &self, req: &Request, reply: ReplyCreate, dir: INodeNo, name: Option<&OsStr>,
        new: NewInode<'static>,
    ) {
        let (_turn, waiter) = (self.turn(req), self.dispatcher.admit(req, reply));
        let (is_named, name) = (name.is_some(), name.unwrap_or_default().as_bytes());
        let work = move |on: &Arc<Dispatcher>, name: &[u8]| {
            on.fs.create(Ino(dir.0), is_named.then_some(name), new)
        };
        let send = move |fs: &Fs, reply: ReplyCreate, (ino, inode)| {
            if is_named {
                fs.pin(ino);
            }
            let (attr, generation) = (attr(ino, &inode), generation(ino, &inode));
            reply.created(TTL, &attr, generation, FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
        };
        let subject = if is_named { Subject::Names } else { Subject::Inode };
        self.dispatcher.change(waiter, subject, name, work, send);
    }

    /// Where the kernel allows it, one ENOSYS spares every later open its round trip.
    fn opened(&self, req: &Request, reply: ReplyOpen, optional: InitFlags) {
        let _turn = self.turn(req);
        match self.kernel.contains(optional) && !self.screens_users {
            true => reply.error(Errno::ENOSYS),
            false => reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE),
        }
    }
}

#[rustfmt::skip]
impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.kernel = config.capabilities();
        let _ = config.add_capabilities(WANTED & self.kernel);
        let _ = config.set_max_write(self.largest_request);
        // Cached reads share this allowance with the pages of mappings that are written back. If
        // those could use it up while they wait for a disk, the reads would wait too.
        let _ = config.set_max_background(u16::MAX);
        let _ = config.set_congestion_threshold(u16::MAX);
        Ok(())
    }

    /// The kernel sends only one interrupt, though a harmless signal may be followed by a fatal
    /// one. `EAGAIN` makes fuser ask again until the request is answered.
    fn interrupt(&self, _: &Request, request: RequestId) -> Result<(), Errno> {
        if self.dispatcher.waiters.interrupt(request) { Ok(()) } else { Err(Errno::EAGAIN) }
    }

    fn lookup(&self, req: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let work = |fs: &Fs| match fs.lookup(Ino(dir.0), name.as_bytes()) {
            Err(Error::Posix(rustix::io::Errno::NOENT)) => Ok(None),
            found => found.map(Some),
        };
        let (fs, is_lasting) = (&self.dispatcher.fs, !Fs::may_change_unasked(Ino(dir.0), name.as_bytes()));
        let lease = self.lease();
        let ttl = |ino| if is_lasting { lease(ino) } else { &Duration::ZERO };
        self.query(req, reply, work, |reply, found| match found {
            Some(entry) if !is_snapshot_file(entry.0, &entry.1) => send_entry(fs, reply, ttl(entry.0), entry),
            Some(entry) if fs.is_pinned(entry.0) => self.reuse_snapshot_file(req, reply, entry),
            Some(entry) => send_entry(fs, reply, &Duration::ZERO, entry),
            None => reply.entry(ttl(Ino(0)), &convert::no_entry(), Generation(0)),
        });
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        let _turn = self.turns.take_part();
        self.dispatcher.forget(Ino(ino.0), count);
    }

    fn getattr(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let (ino, ttl) = (Ino(ino.0), self.lease());
        self.query(req, reply, |fs| fs.inode(ino), |reply, inode| {
            reply.attr(ttl(ino), &attr(ino, &inode));
        });
    }

    fn statx(
        &self, req: &Request, ino: INodeNo, _: Option<FileHandle>, _: u32, _: StatxMask,
        reply: ReplyStatx,
    ) {
        let (ino, ttl) = (Ino(ino.0), self.lease());
        self.query(req, reply, |fs| fs.inode(ino), |reply, inode| {
            let mut all = StatxAttr::from(attr(ino, &inode));
            all.btime = Some(inode.born.into());
            reply.statx(ttl(ino), &all);
        });
    }

    fn setattr(
        &self, req: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>,
        size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>,
        _: Option<SystemTime>, _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<SystemTime>, _: Option<BsdFileFlags>, clear_setid: bool, reply: ReplyAttr,
    ) {
        let (_turn, waiter) = (self.turn(req), self.dispatcher.admit(req, reply));
        let (ino, caller, now) = (Ino(ino.0), waiter.caller, self.dispatcher.fs.now());
        let time = |time| match time {
            TimeOrNow::SpecificTime(time) => time.into(),
            TimeOrNow::Now => now,
        };
        let (mode, accessed, modified) = (mode.map(|m| m as u16), atime.map(time), mtime.map(time));
        let is_touch = matches!(
            (atime, mtime, mode, uid, gid, size),
            (Some(TimeOrNow::Now), Some(TimeOrNow::Now), None, None, None, None)
        );
        let settings = Settings { mode, uid, gid, size, accessed, modified, is_touch };
        let ttl = self.ttl(ino);
        let work = move |on: &Arc<Dispatcher>, _: &[u8]| {
            if let Some(cause) = Cause::of_setattr(&settings, clear_setid) {
                // A call that is going to be refused must not clear the bits first.
                settings.check_allowed(&on.fs.inode(ino)?)?;
                privileges::drop_if_due(on, ino, caller, cause)?;
            }
            on.fs.set(ino, settings)
        };
        let send = move |_: &Fs, reply: ReplyAttr, inode| reply.attr(ttl, &attr(ino, &inode));
        // Pages that were dirtied through a mapping would overwrite a chosen time when they arrive,
        // so they are fetched first. During a truncation the kernel sends none, and would hang.
        if matches!(mtime, Some(TimeOrNow::SpecificTime(_))) && size.is_none() {
            self.dispatcher.flushing(move |on| {
                let _ = on.evict_pages(ino);
                on.change(waiter, Subject::Inode, &[], work, send);
            });
        } else {
            self.dispatcher.change(waiter, Subject::Inode, &[], work, send);
        }
    }

    fn readlink(&self, req: &Request, ino: INodeNo, reply: ReplyData) {
        self.query(req, reply, |fs| fs.read_link(Ino(ino.0)), |reply, target| reply.data(&target));
    }

    fn mknod(
        &self, req: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32,
        owner: Owner, reply: ReplyEntry,
    ) {
        self.add_name(req, reply, name, move |fs, name| {
            let new = NewInode { device, ..new(convert::node_kind(mode)?, mode, umask, owner) };
            fs.create(Ino(dir.0), Some(name), new)
        });
    }

    fn mkdir(
        &self, req: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = new(Kind::Directory, mode, umask, owner);
        self.add_name(req, reply, name, move |fs, name| fs.create(Ino(dir.0), Some(name), new));
    }

    fn symlink(
        &self, req: &Request, dir: INodeNo, name: &OsStr, target: &Path, owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes().to_vec();
        self.add_name(req, reply, name, move |fs, name| {
            let new = NewInode { target: &target, ..new(Kind::Symlink, 0o777, 0, owner) };
            fs.create(Ino(dir.0), Some(name), new)
        });
    }

    fn create(
        &self, req: &Request, dir: INodeNo, name: &OsStr, mode: u32, umask: u32, _: i32, _: bool,
        owner: Owner, reply: ReplyCreate,
    ) {
        self.create_file(req, reply, dir, Some(name), new(Kind::File, mode, umask, owner));
    }

    fn tmpfile(
        &self, req: &Request, dir: INodeNo, mode: u32, umask: u32, _: i32, _: bool, owner: Owner,
        reply: ReplyCreate,
    ) {
        self.create_file(req, reply, dir, None, new(Kind::File, mode, umask, owner));
    }

    fn link(&self, req: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let ino = Ino(ino.0);
        self.add_name(req, reply, name, move |fs, name| Ok((ino, fs.link(ino, Ino(dir.0), name)?)));
    }

    fn unlink(&self, req: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let dir = Ino(dir.0);
        self.change(req, reply, Subject::Names, name, move |on, name| on.fs.unlink(dir, name));
    }

    fn rmdir(&self, req: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let dir = Ino(dir.0);
        self.change(req, reply, Subject::Names, name, move |on, name| on.fs.remove_dir(dir, name));
    }

    fn rename(
        &self, req: &Request, dir: INodeNo, name: &OsStr, new_dir: INodeNo, new_name: &OsStr,
        flags: RenameFlags, owner: Option<Owner>, reply: ReplyEmpty,
    ) {
        let new_name = new_name.as_bytes().to_vec();
        self.change(req, reply, Subject::Names, name, move |on, name| {
            let (from, to) = ((Ino(dir.0), name), (Ino(new_dir.0), &new_name[..]));
            let rename_mode = convert::rename_mode(flags.bits())?;
            if flags.contains(RenameFlags::RENAME_WHITEOUT) {
                let owner = owner.ok_or(rustix::io::Errno::INVAL)?;
                on.fs.rename_with_whiteout(from, to, rename_mode, (owner.uid, owner.gid))?;
            } else {
                on.fs.rename(from, to, rename_mode)?;
            }
            // The new name has the old one's position. The kernel keeps a half-cached listing
            // across changes, and a later listing that went on from there would miss the name.
            if dir == new_dir {
                let _ = on.evict_pages(from.0);
            }
            Ok(())
        });
    }

    /// Opens are worth their round trip only on a pool that has a file to refuse them for.
    fn open(&self, req: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if !self.dispatcher.fs.has_protected_inodes().unwrap_or(true) {
            return self.opened(req, reply, InitFlags::FUSE_NO_OPEN_SUPPORT);
        }
        let work = |fs: &Fs| chattr::check_open(fs, Ino(ino.0), flags.0);
        self.query(req, reply, work, |reply, ()| reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE));
    }

    fn opendir(&self, req: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.opened(req, reply, InitFlags::FUSE_NO_OPENDIR_SUPPORT);
    }

    fn read(
        &self, req: &Request, ino: INodeNo, _: FileHandle, offset: u64, size: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let _turn = self.turns.take(req.pid(), size > SMALL_REQUEST);
        let work = |fs: &Fs| fs.read(Ino(ino.0), offset, size as usize);
        let waiter = self.dispatcher.admit(req, reply);
        self.dispatcher.query(waiter, work, |reply, bytes| reply.data(&bytes));
    }

    fn write(
        &self, req: &Request, ino: INodeNo, _: FileHandle, offset: u64, data: &[u8],
        flags: WriteFlags, _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let _turn = self.turns.take(req.pid(), data.len() > SMALL_REQUEST as usize);
        let waiter = self.dispatcher.admit(req, reply);
        let (ino, caller) = (Ino(ino.0), waiter.caller);
        let is_writeback = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let writeback = is_writeback.then(|| self.dispatcher.writebacks.begin());
        let work = move |on: &Arc<Dispatcher>, data: &[u8]| {
            if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                privileges::drop_if_due(on, ino, caller, Cause::Marked)?;
            }
            on.fs.write(ino, offset, data).inspect_err(|error| {
                // Readers must not see in the cache what a mapping was not allowed to store.
                if is_writeback && matches!(error.errno(), rustix::io::Errno::PERM | rustix::io::Errno::ROFS) {
                    on.evict_pages_soon(ino);
                }
            })?;
            if let Some(writeback) = writeback {
                writeback.succeed();
            }
            Ok(data.len() as u32)
        };
        self.dispatcher.change(waiter, Subject::Data, data, work, |_, reply, len| reply.written(len));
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
        self.commit(req, reply);
    }

    fn fsyncdir(&self, req: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.commit(req, reply);
    }

    /// Linux 6.18 sends this only to virtiofs and `fuseblk` mounts, and cannot be asked for it.
    fn syncfs(&self, req: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.commit(req, reply);
    }

    fn readdir(&self, req: &Request, dir: INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectory) {
        let (dir, limit) = (Ino(dir.0), reply.remaining_capacity() / SMALLEST_ENTRY);
        let work = |fs: &Fs| {
            let cursor = Cursor::at(fs, dir, offset)?;
            Ok((cursor, fs.list(dir, cursor.after, limit)?))
        };
        self.query(req, reply, work, |mut reply, (cursor, entries)| {
            for entry in entries {
                let Some(offset) = cursor.offset_after(&entry) else { break };
                let (kind, name) = (convert::file_type(entry.kind), OsStr::from_bytes(&entry.name));
                if reply.add(INodeNo(entry.ino.0), offset, kind, name) {
                    break;
                }
            }
            reply.ok();
        });
    }

    fn readdirplus(
        &self, req: &Request, dir: INodeNo, _: FileHandle, offset: u64, reply: ReplyDirectoryPlus,
    ) {
        let (dir, limit) = (Ino(dir.0), reply.remaining_capacity() / SMALLEST_ENTRY_PLUS);
        let lease = self.lease();
        let work = |fs: &Fs| {
            let cursor = Cursor::at(fs, dir, offset)?;
            Ok((cursor, fs.list_inodes(dir, cursor.after, limit)?))
        };
        self.query(req, reply, work, |mut reply, (cursor, entries)| {
            for (entry, inode) in entries {
                let Some(offset) = cursor.offset_after(&entry) else { break };
                let (attr, name) = (attr(entry.ino, &inode), OsStr::from_bytes(&entry.name));
                let is_brief = dir == Ino::SNAPSHOTS || is_snapshot_file(entry.ino, &inode);
                let ttl = if is_brief { &Duration::ZERO } else { lease(entry.ino) };
                if reply.add(attr.ino, offset, name, ttl, &attr, generation(entry.ino, &inode)) {
                    break;
                }
                // The kernel counts each entry as a lookup, but for these two.
                if name != "." && name != ".." {
                    self.dispatcher.fs.pin(entry.ino);
                }
            }
            reply.ok();
        });
    }

    fn statfs(&self, req: &Request, _: INodeNo, reply: ReplyStatfs) {
        let work = |fs: &Fs| {
            await_forgets(fs)?;
            Ok((fs.usage_after_deletes()?, fs.inode_count()?))
        };
        self.query(req, reply, work, |reply, (usage, inodes)| {
            let (used, free) = (usage.stored.div_ceil(BLOCK_SIZE), usage.free() / BLOCK_SIZE);
            let (more, block) = (usage.free() / BYTES_PER_INODE, BLOCK_SIZE as u32);
            let all = inodes.saturating_add(more);
            reply.statfs(used + free, free, free, all, more, block, LONGEST_NAME as u32, block);
        });
    }

    fn setxattr(
        &self, req: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32,
        reply: ReplyEmpty,
    ) {
        let (caller, value) = (Caller::of(req), value.to_vec());
        self.change(req, reply, Subject::Inode, name, move |on, name| {
            let in_group = |gid| caller.counts_as_in_group(gid);
            on.fs.set_xattr(Ino(ino.0), name, &value, convert::expect(flags)?, &in_group)
        });
    }

    fn getxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let work = |fs: &Fs| fs.xattr(Ino(ino.0), name.as_bytes());
        self.query(req, reply, work, |reply, value| send_sized(reply, size, &value));
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        self.query(req, reply, |fs| fs.xattr_names(Ino(ino.0)), |reply, mut names| {
            names.retain(|name| req.uid() == Some(0) || !name.starts_with(b"trusted."));
            let list: Vec<_> = names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect();
            send_sized(reply, size, &list);
        });
    }

    fn removexattr(&self, req: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let ino = Ino(ino.0);
        self.change(req, reply, Subject::Inode, name, move |on, name| on.fs.remove_xattr(ino, name));
    }

    fn fallocate(
        &self, req: &Request, ino: INodeNo, _: FileHandle, offset: u64, len: u64, mode: i32,
        reply: ReplyEmpty,
    ) {
        let (ino, caller) = (Ino(ino.0), Caller::of(req));
        self.change(req, reply, Subject::Inode, "".as_ref(), move |on, _| {
            let how = convert::allocation(mode)?;
            privileges::drop_if_due(on, ino, caller, Cause::Contents)?;
            await_forgets(&on.fs)?;
            on.fs.allocate(ino, offset, len, how)
        });
    }

    fn lseek(
        &self, req: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek,
    ) {
        let (_turn, waiter) = (self.turn(req), self.dispatcher.admit(req, reply));
        self.dispatcher.flushing(move |on| {
            let work = |fs: &Fs| seek(fs, on.kernel(), Ino(ino.0), offset as u64, whence);
            on.query(waiter, work, |reply, to| reply.offset(to as i64));
        });
    }

    fn copy_file_range(
        &self, req: &Request, from: INodeNo, _: FileHandle, from_offset: u64, to: INodeNo,
        _: FileHandle, to_offset: u64, len: u64, _: CopyFileRangeFlags, reply: ReplyWrite,
    ) {
        let (_turn, waiter) = (self.turn(req), self.dispatcher.admit(req, reply));
        let (from, to, caller) = ((Ino(from.0), from_offset), (Ino(to.0), to_offset), waiter.caller);
        let work = move |on: &Arc<Dispatcher>, _: &[u8]| copy::share(on, caller, from, to, len);
        let send = |_: &Fs, reply: ReplyWrite, len| reply.written(len as u32);
        self.dispatcher.change(waiter, Subject::Inode, &[], work, send);
    }

    fn ioctl(
        &self, req: &Request, ino: INodeNo, _: FileHandle, _: IoctlFlags, command: u32, input: &[u8],
        room: u32, reply: ReplyIoctl,
    ) {
        let ino = Ino(ino.0);
        let Some(new) = chattr::requested(command, input).transpose() else {
            let work = |fs: &Fs| chattr::answer(command, room, fs.inode(ino)?.flags.protection());
            return self.query(req, reply, work, |reply, bytes| reply.ioctl(0, &bytes));
        };
        let (_turn, waiter) = (self.turn(req), self.dispatcher.admit(req, reply));
        let caller = waiter.caller;
        let work = move |on: &Arc<Dispatcher>, _: &[u8]| chattr::set(&on.fs, ino, caller, new?);
        // Pages that were dirtied through a mapping are fetched first, or they would be refused.
        self.dispatcher.flushing(move |on| {
            let _ = on.evict_pages(ino);
            on.change(waiter, Subject::Inode, &[], work, |_, reply, ()| reply.ioctl(0, &[]));
        });
    }
}
