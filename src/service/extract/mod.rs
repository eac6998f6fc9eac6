//! Copies the tree out of a pool, going on past damage.
//!
//! A tree may be deeper than a path can be long, and than a process can have files open. So only
//! the directory that is being filled is open, each name is made relative to it, and the way back
//! is `..`. A directory is private until it is left, and only then gets its owner and mode.

mod attributes;
mod data;

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{
    AtFlags, CWD, FileType, Mode, OFlags, linkat, mkdirat, mknodat, openat, statat, symlinkat,
    unlinkat,
};
use rustix::io::Errno;

use super::{Access, Layout, Opening, Policy, Service};
use crate::disk::Onlooker;
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, Kind, LONGEST_NAME, Visit};
use crate::pool::Env;
use crate::store::Total;
use crate::text::escape;

const MOST_WARNINGS: usize = 100;
const LOST_AND_FOUND: &str = "lost+found";

/// The outcome of `extract`.
#[derive(Debug, Default)]
pub(crate) struct Extracted {
    pub files: u64,
    pub bytes: u64,
    /// Paths from the root, escaped, of what did not come out whole.
    pub unreadable: Vec<String>,
    /// Owners, attributes and names that could not be kept.
    pub warnings: Vec<String>,
    /// How many snapshots were left out with the live tree.
    pub snapshots: u64,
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

impl Service {
    /// Opens the disks of `layout` for salvage, though another process may be writing to them.
    pub(crate) fn open_unlocked(
        memory: super::Memory,
        layout: &Layout,
        key: Option<Arc<dyn super::KeySource>>,
    ) -> Result<Arc<Service>> {
        let mut env = Env::default();
        env.host = Arc::new(Onlooker);
        env.tuning.memory = memory;
        let opening = Opening { key, ..Opening::existing(Access::Salvage) };
        Service::open_on(env, layout, Policy::default(), opening)
    }

    /// With no config there is no `snapshot list`, so a wrong name gets the right ones.
    fn root_of(&self, name: &str) -> Result<Ino> {
        self.fs.snapshot_named(name).map(|snapshot| snapshot.id.root()).or_else(|_| {
            let names: String =
                self.fs.snapshots()?.iter().map(|it| format!("\n  {}", it.name)).collect();
            let others = if names.is_empty() { ", nor any other" } else { "; it has these:" };
            Err(Error::Refused(format!(
                "the pool has no snapshot `{}`{others}{names}",
                escape(name)
            )))
        })
    }

    pub(crate) fn has_every_member(&self) -> bool {
        self.pool.is_complete()
    }

    /// Copies the live tree, or a snapshot, into `to`, which must be empty or absent. `watcher` hears of the bytes
    /// done and to do, and stops the work by returning false.
    pub(crate) fn extract(
        &self,
        to: &Path,
        snapshot: Option<&str>,
        watcher: &mut dyn FnMut(u64, u64) -> bool,
    ) -> Result<Extracted> {
        let cannot =
            |why: &dyn Display| Error::Refused(format!("cannot extract to {}: {why}", escape(to)));
        let root = snapshot.map_or(Ok(Ino::ROOT), |name| self.root_of(name))?;
        let location = std::path::absolute(to)
            .and_then(|to| self.pool.env.host.location(&to))
            .map_err(|error| cannot(&error))?;
        let members = self.pool.members();
        if members.iter().any(|member| location.real_path.starts_with(&member.location.real_path)) {
            return Err(cannot(&"it is inside one of the disks"));
        }
        let mut entries = fs::create_dir_all(to)
            .and_then(|()| fs::read_dir(to))
            .map_err(|error| cannot(&error))?;
        if entries.any(|entry| entry.is_ok_and(|entry| entry.file_name() != LOST_AND_FOUND)) {
            return Err(cannot(&"it is not empty"));
        }
        let open = || open_dir(CWD, &location.real_path).map_err(|error| cannot(&error));
        let top = open()?;
        // Every file would inherit it, and be open to people whom the pool kept out.
        let _ = rustix::fs::fremovexattr(&top, "system.posix_acl_default");
        let mut extraction = Extraction {
            fs: &self.fs,
            dir: open()?,
            path: location.real_path.clone(),
            inside: vec![root],
            skipping: 0,
            links: None,
            done: 0,
            total: self.store.view().total(Total::Live).unwrap_or(0),
            watcher,
            report: Extracted::default(),
        };
        if self.store.lacks_journal() {
            let why = "some recent changes cannot be read from any disk, so any file may be absent, \
                       out of date, or a mix of two versions";
            extraction.report.warnings.push(why.into());
            extraction.report.unreadable.push("/".into());
        }
        if snapshot.is_none() {
            extraction.report.snapshots = self.fs.snapshot_count().unwrap_or(0);
        }
        extraction.make_links_folder();
        let walked = self.fs.walk(root, |path, visit| extraction.visit(path, visit));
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
            return self.set_attributes(ino, &self.fs.inode(ino)?, OsStr::new("."));
        }
        self.dir = open_dir(&self.dir, "..").map_err(|error| {
            Failure::Fatal(format!("cannot go up from {}: {error}", escape(&self.path)))
        })?;
        let name = self.path.file_name().unwrap_or_default().to_owned();
        self.path.pop();
        self.inside.pop();
        self.set_attributes(ino, &self.fs.inode(ino)?, &name)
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
                let other =
                    self.unused_name(format!("inode-{}", ino.live().0).as_ref(), ".renamed");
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
        self.set_attributes(ino, &inode, &name)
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
