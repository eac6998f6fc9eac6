//! Copies the tree out of a pool, going on past damage.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, OpenOptions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};
use rustix::io::Errno;

use super::Service;
use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::fs::{Counter, Fs, Ino, Inode, Kind, LONGEST_NAME, Time, Visit};
use crate::text::escape;

const CHUNK: usize = 1 << 20;
const MOST_WARNINGS: usize = 100;
/// Ends the name of a file that has zeros where it could not be read.
const DAMAGED: &str = ".damaged";

/// The outcome of `extract`.
#[derive(Debug, Default)]
pub(crate) struct Extracted {
    pub files: u64,
    pub bytes: u64,
    /// Paths from the root, escaped, of what did not come out whole.
    pub unreadable: Vec<String>,
    /// Owners and attributes that could not be kept.
    pub warnings: Vec<String>,
}

struct Extraction<'a> {
    fs: &'a Fs,
    to: &'a Path,
    /// The bytes that have been tried, of how many.
    done: u64,
    total: u64,
    watcher: &'a mut dyn FnMut(u64, u64) -> bool,
    /// Where the first name of each inode with several went.
    linked: HashMap<Ino, PathBuf>,
    report: Extracted,
}

/// Why one name failed.
enum Failure {
    Source,
    Target(io::Error),
    Stopped,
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

impl Service {
    /// Copies everything into `to`, which must be empty or absent. `watcher` hears of the bytes done
    /// and to do, and stops the work by returning false.
    pub(crate) fn extract(
        &self,
        to: &Path,
        watcher: &mut dyn FnMut(u64, u64) -> bool,
    ) -> Result<Extracted> {
        let cannot = |why: &dyn std::fmt::Display| {
            Error::Refused(format!("cannot extract to {}: {why}", escape(to)))
        };
        let site = std::path::absolute(to)
            .and_then(|to| self.fs.pool.env.host.site(&to))
            .map_err(|error| cannot(&error))?;
        if self
            .fs
            .pool
            .members()
            .iter()
            .any(|member| site.real_path.starts_with(&member.site.real_path))
        {
            return Err(cannot(&"it is inside one of the disks"));
        }
        let mut entries = fs::create_dir_all(to)
            .and_then(|()| fs::read_dir(to))
            .map_err(|error| cannot(&error))?;
        if entries.any(|entry| entry.is_ok_and(|entry| entry.file_name() != "lost+found")) {
            return Err(cannot(&"it is not empty"));
        }
        let total = self.fs.meta.view().counter(Counter::Live).unwrap_or(0);
        let (linked, report) = Default::default();
        let mut extraction = Extraction {
            fs: &self.fs,
            to: &site.real_path,
            done: 0,
            total,
            watcher,
            linked,
            report,
        };
        self.fs.walk(|path, visit| extraction.visit(path, visit))?;
        fs::File::open(to)
            .and_then(|dir| Ok(rustix::fs::syncfs(dir)?))
            .map_err(|error| cannot(&error))?;
        extraction.report.unreadable.dedup();
        Ok(extraction.report)
    }
}

impl Extraction<'_> {
    fn visit(&mut self, path: &Path, visit: Visit) -> Result<()> {
        let target = self.to.join(path.strip_prefix("/").unwrap_or(path));
        let outcome = match visit {
            // Private until its contents are in and its own mode is set.
            Visit::Entry(_, Kind::Directory) => match DirBuilder::new().mode(0o700).create(&target)
            {
                Err(error) if !target.symlink_metadata().is_ok_and(|found| found.is_dir()) => {
                    // Going on could write through a link of the same name.
                    if error.kind() == io::ErrorKind::AlreadyExists {
                        return Err(Error::Refused(format!(
                            "cannot create {}: {error}",
                            escape(&target)
                        )));
                    }
                    Err(error.into())
                }
                _ => Ok(()),
            },
            Visit::Entry(ino, _) => self.copy(ino, &target),
            Visit::Leave(ino) => self
                .fs
                .inode(ino)
                .map_err(Failure::from)
                .and_then(|inode| self.dress(ino, &inode, &target)),
            Visit::Failed(error) => Err(error.into()),
        };
        match outcome {
            Ok(()) => return Ok(()),
            Err(Failure::Stopped) => return Err(Error::Refused("stopped before the end".into())),
            Err(Failure::Target(error))
                if matches!(
                    error.kind(),
                    io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
                ) =>
            {
                return Err(Error::Refused(format!("cannot write {}: {error}", escape(&target))));
            }
            Err(Failure::Target(error)) => self.warn(&target, "cannot create it", &error),
            Err(Failure::Source) => {}
        }
        self.report.unreadable.push(escape(path));
        Ok(())
    }

    fn copy(&mut self, ino: Ino, target: &Path) -> Result<(), Failure> {
        if let Some(first) = self.linked.get(&ino) {
            return Ok(fs::hard_link(first, target)?);
        }
        let inode = self.fs.inode(ino)?;
        let node = |kind| {
            rustix::fs::mknodat(CWD, target, kind, Mode::RUSR, inode.device.into())
                .map_err(io::Error::from)
        };
        match inode.kind {
            Kind::File => self.copy_file(ino, &inode, target)?,
            Kind::Symlink => symlink(OsStr::from_bytes(&self.fs.read_link(ino)?), target)?,
            Kind::Fifo => node(FileType::Fifo)?,
            Kind::Socket => node(FileType::Socket)?,
            Kind::CharDevice => node(FileType::CharacterDevice)?,
            Kind::BlockDevice => node(FileType::BlockDevice)?,
            Kind::Directory => return Err(Failure::Source),
        }
        self.report.files += 1;
        if inode.links > 1 {
            self.linked.insert(ino, target.to_owned());
        }
        self.dress(ino, &inode, target)
    }

    /// A file that does not come out whole never keeps its own name.
    fn copy_file(&mut self, ino: Ino, inode: &Inode, target: &Path) -> Result<(), Failure> {
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(target)?;
        let outcome = file
            .set_len(inode.size)
            .map_err(Failure::from)
            .and_then(|()| self.copy_data(ino, &file));
        if outcome.is_err() {
            let aside = self.name_aside(target).map(|aside| fs::rename(target, aside));
            if !matches!(aside, Some(Ok(()))) {
                fs::remove_file(target)?;
            }
        }
        outcome
    }

    /// A name for the damaged `target` that neither the copy nor the pool has.
    fn name_aside(&self, target: &Path) -> Option<PathBuf> {
        let name = target.file_name()?.as_bytes();
        let mut above = target.parent()?.strip_prefix(self.to).ok()?.iter();
        let find = |dir, name: &[u8]| self.fs.lookup(dir, name).ok().map(|(ino, _)| ino);
        let dir = above.try_fold(Ino::ROOT, |dir, name| find(dir, name.as_bytes()))?;
        (1..).find_map(|number: u64| {
            let end = if number == 1 { DAMAGED.into() } else { format!(".{number}{DAMAGED}") };
            let name = [&name[..name.len().min(LONGEST_NAME - end.len())], end.as_bytes()].concat();
            let aside = target.with_file_name(OsStr::from_bytes(&name));
            (find(dir, &name).is_none() && aside.symlink_metadata().is_err()).then_some(aside)
        })
    }

    fn copy_data(&mut self, ino: Ino, file: &fs::File) -> Result<(), Failure> {
        let (mut offset, mut outcome) = (0, Ok(()));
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
                        file.write_all_at(&bytes, offset)?;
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
                if !(self.watcher)(self.done, self.total.max(self.done)) {
                    return Err(Failure::Stopped);
                }
            }
        }
    }

    /// Sets the owner first, since that clears setuid bits and capabilities, and the times last.
    fn dress(&mut self, ino: Ino, inode: &Inode, target: &Path) -> Result<(), Failure> {
        let mut mode = u32::from(inode.mode);
        if let Err(error) = lchown(target, Some(inode.uid), Some(inode.gid)) {
            self.warn(target, "cannot keep its owner", &error);
            // It would run as whoever extracted it.
            mode &= !0o6000;
        }
        for name in if inode.has_xattrs { self.fs.xattr_names(ino)? } else { Vec::new() } {
            let (value, name) = (self.fs.xattr(ino, &name)?, OsStr::from_bytes(&name));
            if let Err(error) = rustix::fs::lsetxattr(target, name, &value, XattrFlags::empty()) {
                self.warn(
                    target,
                    &format!("cannot keep its attribute {}", escape(name)),
                    &error.into(),
                );
            }
        }
        if inode.kind != Kind::Symlink
            && let Err(error) = fs::set_permissions(target, fs::Permissions::from_mode(mode))
        {
            self.warn(target, "cannot keep its mode", &error);
        }
        let spec = |Time(tv_sec, nanos): Time| Timespec { tv_sec, tv_nsec: nanos.into() };
        let times = Timestamps {
            last_access: spec(inode.accessed),
            last_modification: spec(inode.modified),
        };
        if let Err(error) = rustix::fs::utimensat(CWD, target, &times, AtFlags::SYMLINK_NOFOLLOW) {
            self.warn(target, "cannot keep its times", &error.into());
        }
        Ok(())
    }

    fn warn(&mut self, target: &Path, what: &str, error: &io::Error) {
        match self.report.warnings.len() {
            ..MOST_WARNINGS => {
                self.report.warnings.push(format!("{}: {what}: {error}", escape(target)))
            }
            MOST_WARNINGS => self.report.warnings.push("further warnings are left out".into()),
            _ => {}
        }
    }
}
