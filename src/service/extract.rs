//! Copies the tree out of a pool, going on past damage.
//!
//! A tree may be deeper than a path can be long, and than a process can have files open. So only the
//! directory that is being filled is open, each name is made relative to it, and the way back is
//! `..`. A directory is private until it is left, and only then gets its owner and mode.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{
    AtFlags, CWD, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags, chmodat,
    chownat, linkat, mkdirat, mknodat, openat, renameat, statat, symlinkat, unlinkat, utimensat,
};
use rustix::io::Errno;

use super::{Access, Layout, Opening, Policy, Service};
use crate::disk::{BLOCK, Onlooker};
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, Inode, Kind, LONGEST_NAME, Time, Visit};
use crate::pool::Env;
use crate::store::Total;
use crate::text::escape;

const CHUNK: usize = 1 << 20;
const MOST_WARNINGS: usize = 100;
/// Ends the name of a file that has zeros where it could not be read, or is cut short.
const DAMAGED: &str = ".damaged";
const LOST_AND_FOUND: &str = "lost+found";
/// FAT keeps times to two seconds. A greater change means that a time was out of range.
const COARSEST_TIME: u64 = 2;

/// The outcome of `extract`.
#[derive(Debug, Default)]
pub(crate) struct Extracted {
    pub files: u64,
    pub bytes: u64,
    /// Paths from the root, escaped, of what did not come out whole.
    pub unreadable: Vec<String>,
    /// Owners, attributes and names that could not be kept.
    pub warnings: Vec<String>,
}

struct Extraction<'a> {
    fs: &'a Fs,
    /// The directory that is being filled, and its path, which may be too long to use.
    dir: OwnedFd,
    path: PathBuf,
    /// The pool's directories from the root down to that one.
    inside: Vec<Ino>,
    /// How deep the walk is in a directory that could not be made.
    skipping: usize,
    /// A folder in which each inode with several names has one more, its number, to link to. The
    /// first name will not do, for it may be out of reach by the time of the second.
    links: Option<(OwnedFd, PathBuf)>,
    /// The bytes that have been tried, of how many.
    done: u64,
    total: u64,
    watcher: &'a mut dyn FnMut(u64, u64) -> bool,
    report: Extracted,
}

/// Why one name failed.
enum Failure {
    /// The pool cannot give all of it.
    Source,
    Target(io::Error),
    /// The work cannot go on.
    Fatal(String),
}

impl From<Error> for Failure {
    fn from(_: Error) -> Failure {
        Failure::Source
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Failure {
        Failure::Target(error)
    }
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Failure {
        Failure::Target(errno.into())
    }
}

fn open_dir(above: impl AsFd, name: impl AsRef<Path>) -> Result<OwnedFd, Errno> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    openat(above, name.as_ref(), flags, Mode::empty())
}

fn new_file(dir: &OwnedFd, name: &OsStr) -> Result<File, Errno> {
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    openat(dir, name, flags, Mode::RUSR | Mode::WUSR).map(File::from)
}

/// Whether the error is that of an offset beyond the largest file that the target can hold.
fn is_too_large(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::FileTooLarge | ErrorKind::InvalidInput)
}

impl Service {
    /// Opens the disks of `layout` for salvage, though another process may be writing to them.
    pub(crate) fn open_unlocked(layout: &Layout) -> Result<Arc<Service>> {
        let mut env = Env::default();
        env.host = Arc::new(Onlooker);
        let opening = Opening { access: Access::Salvage, create: false, expect: None };
        Service::open_on(env, layout, Policy::default(), opening)
    }

    pub(crate) fn has_every_member(&self) -> bool {
        self.pool.is_complete()
    }

    /// Copies everything into `to`, which must be empty or absent. `watcher` hears of the bytes done
    /// and to do, and stops the work by returning false.
    pub(crate) fn extract(
        &self,
        to: &Path,
        watcher: &mut dyn FnMut(u64, u64) -> bool,
    ) -> Result<Extracted> {
        let cannot =
            |why: &dyn Display| Error::Refused(format!("cannot extract to {}: {why}", escape(to)));
        let site = std::path::absolute(to)
            .and_then(|to| self.pool.env.host.site(&to))
            .map_err(|error| cannot(&error))?;
        let members = self.pool.members();
        if members.iter().any(|member| site.real_path.starts_with(&member.site.real_path)) {
            return Err(cannot(&"it is inside one of the disks"));
        }
        let mut entries = fs::create_dir_all(to)
            .and_then(|()| fs::read_dir(to))
            .map_err(|error| cannot(&error))?;
        if entries.any(|entry| entry.is_ok_and(|entry| entry.file_name() != LOST_AND_FOUND)) {
            return Err(cannot(&"it is not empty"));
        }
        let open = || open_dir(CWD, &site.real_path).map_err(|error| cannot(&error));
        let top = open()?;
        // Every file would inherit it, and be open to people whom the pool kept out.
        let _ = rustix::fs::fremovexattr(&top, "system.posix_acl_default");
        let mut extraction = Extraction {
            fs: &self.fs,
            dir: open()?,
            path: site.real_path.clone(),
            inside: vec![Ino::ROOT],
            skipping: 0,
            links: None,
            done: 0,
            total: self.store.view().total(Total::Live).unwrap_or(0),
            watcher,
            report: Extracted::default(),
        };
        extraction.make_links_folder();
        let walked = self.fs.walk(|path, visit| extraction.visit(path, visit));
        extraction.remove_links_folder();
        walked?;
        rustix::fs::syncfs(top).map_err(|error| cannot(&error))?;
        extraction.report.unreadable.dedup();
        Ok(extraction.report)
    }
}

impl Extraction<'_> {
    fn visit(&mut self, path: &Path, visit: Visit) -> Result<()> {
        let name = path.file_name().unwrap_or_default();
        let outcome = match visit {
            Visit::Entry(_, kind) if self.skipping > 0 => {
                self.skipping += usize::from(kind == Kind::Directory);
                Err(Failure::Source)
            }
            Visit::Leave(_) if self.skipping > 0 => {
                self.skipping -= 1;
                Ok(())
            }
            Visit::Entry(ino, Kind::Directory) => {
                self.enter(ino, name).inspect_err(|_| self.skipping = 1)
            }
            Visit::Entry(ino, _) => self.go_on().and_then(|()| self.copy(ino, name)),
            Visit::Leave(ino) => self.leave(ino),
            Visit::Failed(error) => Err(error.into()),
        };
        match outcome {
            Ok(()) => return Ok(()),
            Err(Failure::Fatal(why)) => return Err(Error::Refused(why)),
            Err(Failure::Target(error))
                if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) =>
            {
                let target = escape(self.path.join(name));
                return Err(Error::Refused(format!("cannot write {target}: {error}")));
            }
            Err(Failure::Target(error)) => self.warn(name, "cannot create it", error),
            Err(Failure::Source) => {}
        }
        self.report.unreadable.push(escape(path));
        Ok(())
    }

    fn go_on(&mut self) -> Result<(), Failure> {
        match (self.watcher)(self.done, self.total.max(self.done)) {
            true => Ok(()),
            false => Err(Failure::Fatal("stopped before the end".into())),
        }
    }

    fn enter(&mut self, ino: Ino, name: &OsStr) -> Result<(), Failure> {
        let may_exist = self.inside.len() == 1 && name == LOST_AND_FOUND;
        let (name, dir) =
            self.create(ino, name, |dir, name| match mkdirat(dir, name, Mode::RWXU) {
                Err(Errno::EXIST) if may_exist => open_dir(dir, name).map_err(|_| Errno::EXIST),
                made => made.and_then(|()| open_dir(dir, name)),
            })?;
        self.dir = dir;
        self.path.push(name);
        self.inside.push(ino);
        Ok(())
    }

    fn leave(&mut self, ino: Ino) -> Result<(), Failure> {
        if self.inside.len() == 1 {
            self.remove_links_folder();
            return self.dress(ino, &self.fs.inode(ino)?, OsStr::new("."));
        }
        self.dir = open_dir(&self.dir, "..").map_err(|error| {
            Failure::Fatal(format!("cannot go up from {}: {error}", escape(&self.path)))
        })?;
        let name = self.path.file_name().unwrap_or_default().to_owned();
        self.path.pop();
        self.inside.pop();
        self.dress(ino, &self.fs.inode(ino)?, &name)
    }

    /// Runs `make` with `name`, or with a substitute if the target cannot have that name: it may
    /// forbid some characters, allow fewer, or take two names that differ in case for one.
    fn create<T>(
        &mut self,
        ino: Ino,
        name: &OsStr,
        make: impl Fn(&OwnedFd, &OsStr) -> Result<T, Errno>,
    ) -> Result<(OsString, T), Errno> {
        match make(&self.dir, name) {
            Err(
                error @ (Errno::EXIST
                | Errno::INVAL
                | Errno::ILSEQ
                | Errno::NAMETOOLONG
                | Errno::NOENT),
            ) => {
                let other = self.unused_name(format!("inode-{}", ino.0).as_ref(), ".renamed");
                let made = make(&self.dir, &other).map_err(|_| error)?;
                self.warn(name, &format!("saved as {}", escape(&other)), error);
                Ok((other, made))
            }
            made => Ok((name.to_owned(), made?)),
        }
    }

    /// A name made of `stem` and `end` that neither the copy nor the pool has in this directory.
    fn unused_name(&self, stem: &OsStr, end: &str) -> OsString {
        let (stem, dir) = (stem.as_bytes(), self.inside[self.inside.len() - 1]);
        let mut end_with_number = end.to_owned();
        let mut number = 1_u64;
        loop {
            let kept = stem.len().min(LONGEST_NAME - end_with_number.len());
            let name = [&stem[..kept], end_with_number.as_bytes()].concat();
            if self.fs.lookup(dir, &name).is_err()
                && statat(&self.dir, &name[..], AtFlags::SYMLINK_NOFOLLOW).is_err()
            {
                return OsString::from_vec(name);
            }
            number += 1;
            end_with_number = format!(".{number}{end}");
        }
    }

    fn make_links_folder(&mut self) {
        let name = self.unused_name(OsStr::new(".cascadefs-links"), "");
        let made = mkdirat(&self.dir, &name, Mode::RWXU).and_then(|()| open_dir(&self.dir, &name));
        self.links = made.ok().map(|folder| (folder, self.path.join(name)));
    }

    fn remove_links_folder(&mut self) {
        if let Some((_, path)) = self.links.take()
            && let Err(error) = fs::remove_dir_all(&path)
        {
            self.warn(path.as_os_str(), "cannot remove it", error);
        }
    }

    /// Makes `name` another name of an inode that has been saved. False if it needs a copy.
    fn link(&mut self, ino: Ino, name: &OsStr) -> bool {
        let Some(links) = self.links.take() else { return false };
        let (folder, number) = (&links.0, ino.0.to_string());
        let is_linked = statat(folder, &number, AtFlags::SYMLINK_NOFOLLOW).is_ok()
            && self
                .create(ino, name, |dir, name| linkat(folder, &number, dir, name, AtFlags::empty()))
                .inspect_err(|error| {
                    // The target allows no more links to it, so later names go to the new copy.
                    let _ = unlinkat(folder, &number, AtFlags::empty());
                    self.warn(name, "saved as a copy, not as a hard link", error);
                })
                .is_ok();
        self.links = Some(links);
        is_linked
    }

    fn copy(&mut self, ino: Ino, name: &OsStr) -> Result<(), Failure> {
        let inode = self.fs.inode(ino)?;
        if inode.links > 1 && self.link(ino, name) {
            return Ok(());
        }
        let mut node = |kind| {
            let make = |dir: &OwnedFd, name: &OsStr| {
                mknodat(dir, name, kind, Mode::RUSR | Mode::WUSR, inode.device.into())
            };
            self.create(ino, name, make).map(|(name, ())| name)
        };
        let name = match inode.kind {
            Kind::Fifo => node(FileType::Fifo)?,
            Kind::Socket => node(FileType::Socket)?,
            Kind::CharDevice => node(FileType::CharacterDevice)?,
            Kind::BlockDevice => node(FileType::BlockDevice)?,
            Kind::File => self.copy_file(ino, &inode, name)?,
            Kind::Symlink => {
                let text = self.fs.read_link(ino)?;
                self.create(ino, name, |dir, name| symlinkat(&text[..], dir, name))?.0
            }
            Kind::Directory => return Err(Failure::Source),
        };
        self.report.files += 1;
        if inode.links > 1 {
            let kept = self.links.as_ref().ok_or(Errno::NOENT).and_then(|(folder, _)| {
                linkat(&self.dir, &name, folder, ino.0.to_string(), AtFlags::empty())
            });
            if let Err(error) = kept {
                self.warn(&name, "its other names will be copies, not hard links", error);
            }
        }
        self.dress(ino, &inode, &name)
    }

    /// Returns the name that the file got. One that does not come out whole never keeps its own.
    fn copy_file(&mut self, ino: Ino, inode: &Inode, name: &OsStr) -> Result<OsString, Failure> {
        let (name, file) = self.create(ino, name, new_file)?;
        // The length goes first, so that a file that is cut short by damage keeps it.
        let sized = file.set_len(inode.size);
        if let Err(error) = &sized {
            self.warn(&name, &format!("cannot make it {} bytes long", inode.size), error);
        }
        let copied = self.copy_data(ino, &name, file);
        let outcome = copied.and(sized.map_err(|error| match is_too_large(&error) {
            true => Failure::Source,
            false => error.into(),
        }));
        if outcome.is_err() {
            let aside = |stem: &OsStr| {
                renameat(&self.dir, &name, &self.dir, self.unused_name(stem, DAMAGED))
            };
            aside(&name)
                .or_else(|_| aside(format!("inode-{}", ino.0).as_ref()))
                .or_else(|_| unlinkat(&self.dir, &name, AtFlags::empty()))?;
        }
        outcome.map(|()| name)
    }

    fn copy_data(&mut self, ino: Ino, name: &OsStr, file: File) -> Result<(), Failure> {
        let (mut piece, mut offset, mut outcome) = ((file, 0), 0, Ok(()));
        loop {
            offset = match self.fs.next_data(ino, offset) {
                Err(Error::Posix(Errno::NXIO)) => return outcome,
                next => next?,
            };
            let end = self.fs.next_hole(ino, offset)?;
            // After a failure it goes block by block for a while, to save all that can be read.
            let mut careful_until = 0;
            while offset < end {
                let len =
                    (end - offset).min(if offset < careful_until { BLOCK } else { CHUNK } as u64);
                match self.fs.read(ino, offset, len as usize) {
                    Ok(bytes) => {
                        self.write(&mut piece, name, offset, &bytes)?;
                        self.report.bytes += len;
                    }
                    Err(_) if len > BLOCK as u64 => {
                        careful_until = offset + len;
                        continue;
                    }
                    Err(_) => outcome = Err(Failure::Source),
                }
                offset += len;
                self.done += len;
                self.go_on()?;
            }
        }
    }

    /// Writes to `piece`, a file and the offset that it starts at. What lies beyond the target's
    /// largest file goes to a new piece, which is named for its offset.
    fn write(
        &mut self,
        piece: &mut (File, u64),
        name: &OsStr,
        offset: u64,
        bytes: &[u8],
    ) -> io::Result<()> {
        match piece.0.write_all_at(bytes, offset - piece.1) {
            Err(error) if is_too_large(&error) && offset > piece.1 => {
                let next = self.unused_name(name, &format!(".from-{offset}"));
                *piece = (new_file(&self.dir, &next)?, offset);
                self.warn(name, &format!("continued in {}", escape(&next)), error);
                piece.0.write_all_at(bytes, 0)
            }
            written => written,
        }
    }

    /// Sets the owner first, since that clears setuid bits and capabilities, and the mode last,
    /// since that may shut us out.
    fn dress(&mut self, ino: Ino, inode: &Inode, name: &OsStr) -> Result<(), Failure> {
        let mut mode = u32::from(inode.mode);
        // An id of all ones would mean "no change", and the kernel never stores one.
        let owner = (inode.uid != u32::MAX).then(|| Uid::from_raw(inode.uid));
        let group = (inode.gid != u32::MAX).then(|| Gid::from_raw(inode.gid));
        if let Err(error) = chownat(&self.dir, name, owner, group, AtFlags::SYMLINK_NOFOLLOW) {
            self.warn(name, "cannot keep its owner", error);
            // It would run as whoever extracted it.
            mode &= !0o6000;
        }
        self.set_times(inode, name);
        let attributes = if inode.has_xattrs { self.set_xattrs(ino, name) } else { Ok(()) };
        if inode.kind != Kind::Symlink
            && let Err(error) =
                chmodat(&self.dir, name, Mode::from_raw_mode(mode), AtFlags::empty())
        {
            self.warn(name, "cannot keep its mode", error);
        }
        attributes
    }

    fn set_times(&mut self, inode: &Inode, name: &OsStr) {
        let spec = |Time(tv_sec, nanos): Time| Timespec { tv_sec, tv_nsec: nanos.into() };
        let times = Timestamps {
            last_access: spec(inode.accessed),
            last_modification: spec(inode.modified),
        };
        let flags = AtFlags::SYMLINK_NOFOLLOW;
        // The kernel moves a time into the filesystem's range without a word.
        match utimensat(&self.dir, name, &times, flags)
            .and_then(|()| statat(&self.dir, name, flags))
        {
            Ok(kept) if inode.modified.0.abs_diff(kept.st_mtime as _) <= COARSEST_TIME => {}
            Ok(_) => {
                let why = format!("{} seconds from 1970 is out of range here", inode.modified.0);
                self.warn(name, "cannot keep its times", why);
            }
            Err(error) => self.warn(name, "cannot keep its times", error),
        }
    }

    fn set_xattrs(&mut self, ino: Ino, name: &OsStr) -> Result<(), Failure> {
        // Only the newest kernels can set an attribute relative to a directory.
        let path = match self.path.as_os_str().len() + 1 + name.len() < libc::PATH_MAX as usize {
            true => self.path.join(name),
            false => Path::new(&format!("/proc/self/fd/{}", self.dir.as_raw_fd())).join(name),
        };
        let mut keys = self.fs.xattr_names(ino)?;
        // An ACL sets the mode too, which could keep anyone but root from setting the others.
        let is_root = rustix::process::geteuid().is_root();
        keys.sort_by_key(|key| !is_root && key.starts_with(b"system."));
        for key in keys {
            let (value, key) = (self.fs.xattr(ino, &key)?, OsStr::from_bytes(&key));
            if let Err(error) = rustix::fs::lsetxattr(&path, key, &value, XattrFlags::empty()) {
                self.warn(name, &format!("cannot keep its attribute {}", escape(key)), error);
            }
        }
        Ok(())
    }

    fn warn(&mut self, name: &OsStr, what: &str, why: impl Display) {
        let warnings = &mut self.report.warnings;
        match warnings.len() {
            ..MOST_WARNINGS => {
                warnings.push(format!("{}: {what}: {why}", escape(self.path.join(name))))
            }
            MOST_WARNINGS => warnings.push("further warnings are left out".into()),
            _ => {}
        }
    }
}
