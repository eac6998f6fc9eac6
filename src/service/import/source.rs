//! The directories that an import takes its files from, and the reasons to refuse one.

use std::ffi::{CString, OsStr, OsString};
use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, StatVfsMountFlags};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::entry::{Handle, Stat};
use super::{Import, Problem};
use crate::crypto::Secret;
use crate::disk::frame::BadFrame;
use crate::disk::{BLOCK, Host, Label, Location, Machine, label};
use crate::error::{Error, Result};
use crate::fs::Kind;
use crate::pool::{MIRROR, PACKS};
use crate::service::Layout;
use crate::text::escape;

/// The filesystems that show the files of others as their own.
const UNIONS: [&str; 8] =
    ["mergerfs", "mhddfs", "unionfs", "unionfs-fuse", "aufs", "shfs", "overlay", "fuse-overlayfs"];

/// Some of those that never do.
const NATIVE: [&str; 9] =
    ["ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "bcachefs", "tmpfs"];

/// The numbers of a file's device and of its inode.
pub(crate) type Identity = (u64, u64);

pub(crate) fn identity_of(path: &Path) -> io::Result<Identity> {
    path.metadata().map(|found| (found.dev(), found.ino()))
}

/// A directory as the command found it. A daemon may see another at that path, and then refuses.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SourceDir {
    /// Absolute, and without symlinks.
    pub path: OsString,
    pub identity: Identity,
}

impl SourceDir {
    pub(crate) fn at(path: &Path) -> io::Result<SourceDir> {
        let path = path.canonicalize()?;
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let identity = Stat::of(rustix::fs::open(&path, flags, Mode::empty())?)?.identity;
        Ok(SourceDir { path: path.into(), identity })
    }
}

pub(super) struct Source {
    pub path: CString,
    pub top: Handle,
    /// The device whose free space grows when its files are deleted.
    pub device: u64,
    /// As `Folder::volume`.
    pub volume: u64,
    /// Whether its filesystem may show the files of another.
    pub may_be_export: bool,
}

pub(super) struct Sources {
    pub all: Vec<Source>,
    /// What no walk may take: the files that the pool needs, and its disks, labelled or not.
    pub spared: Vec<Identity>,
    pub key: Option<Secret>,
    /// How many files this process may have open. The pool needs a part of that.
    pub open_file_limit: usize,
}

impl Sources {
    pub(super) fn open(import: &Import, layout: &Layout) -> Result<Sources> {
        for (at, one) in import.sources.iter().enumerate() {
            let overlaps = |other: &&SourceDir| {
                let (this, that) = (Path::new(&one.path), Path::new(&other.path));
                one.identity == other.identity || this.starts_with(that) || that.starts_with(this)
            };
            if let Some(other) = import.sources[..at].iter().find(overlaps) {
                return Err(Error::Refused(format!(
                    "{} and {} are the same directory, or one is inside the other",
                    escape(&other.path),
                    escape(&one.path)
                )));
            }
        }
        if import.sources.is_empty() {
            return Err(Error::Refused("there is no directory to import".into()));
        }
        let disks = Vec::from_iter(layout.disks.iter().flat_map(|disk| identity_of(disk)));
        let open = |dir: &SourceDir| {
            Source::open(dir, import, &disks).map_err(|error| {
                Error::Refused(format!("cannot import {}: {error}", escape(&dir.path)))
            })
        };
        let limit = getrlimit(Resource::Nofile).current.and_then(|most| most.try_into().ok());
        Ok(Sources {
            all: import.sources.iter().map(open).collect::<Result<_>>()?,
            spared: [&import.spared[..], &disks].concat(),
            key: import.key.clone(),
            open_file_limit: limit.unwrap_or(usize::MAX),
        })
    }
}

impl Source {
    /// The error for a problem with its top, without which nothing of it can be imported.
    pub(super) fn refusal(&self, problem: Problem) -> Error {
        let path = escape(OsStr::from_bytes(self.path.to_bytes()));
        problem.reason().map_or_else(
            |error| error,
            |why| Error::Refused(format!("cannot import {path}: {why}")),
        )
    }

    fn open(dir: &SourceDir, import: &Import, disks: &[Identity]) -> io::Result<Source> {
        let path = PathBuf::from(&dir.path);
        let fd = open_directory(&path, OFlags::RDONLY)?;
        let stat = Stat::of(&fd)?;
        if stat.identity != dir.identity {
            return Err(io::Error::other(
                "the process that holds the pool sees another directory at that path; run the \
                 command where the pool was mounted, or unmount the pool first",
            ));
        }
        for above in path.ancestors() {
            let fd = open_directory(above, OFlags::PATH)?;
            if is_labelled(&fd) || disks.contains(&identity_of(above)?) {
                return Err(io::Error::other(format!(
                    "{} is a disk of a pool; `cascadefs extract` copies the files out of one",
                    escape(above)
                )));
            }
        }
        let location = Machine.location(&path)?;
        if import.is_move && is_union(&location) {
            return Err(io::Error::other(format!(
                "it is on a union mount ({}), through which the pool's own files may show, so \
                 --move is refused; name the disks behind it instead",
                escape(&location.mount.kind)
            )));
        }
        if import.is_move && rustix::fs::fstatvfs(&fd)?.f_flag.contains(StatVfsMountFlags::RDONLY) {
            return Err(io::Error::other(
                "it is mounted read-only, so --move cannot delete from it",
            ));
        }
        Ok(Source {
            path: CString::new(dir.path.as_bytes())?,
            top: Handle { fd, stat },
            device: location.device,
            may_be_export: !NATIVE.contains(&location.mount.kind.as_str()),
            volume: XxHash3_64::oneshot(escape(&location.mount_point).as_bytes()),
        })
    }
}

fn open_directory(path: &Path, flags: OFlags) -> io::Result<OwnedFd> {
    Ok(rustix::fs::open(path, flags | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?)
}

fn is_union(location: &Location) -> bool {
    let mount = &location.mount;
    // Some FUSE filesystems give their name only as the source.
    let name = match mount.kind.split_once('.') {
        Some((_, subtype)) => subtype,
        None if mount.kind == "fuse" => mount.source.to_str().unwrap_or_default(),
        None => &mount.kind,
    };
    UNIONS.contains(&name)
}

/// Whether a directory is a disk of any pool. One whose labels are damaged or cannot be read still is.
pub(super) fn is_labelled(dir: impl AsFd) -> bool {
    let find = |name: &str| {
        let name = CString::new(name).ok()?;
        Stat::glance(&dir, &name).ok().map(|stat| (name, stat))
    };
    let is_label = |(name, stat): (CString, Stat)| {
        let Ok(handle) = Handle::open(&dir, &name, &stat) else { return true };
        let mut block = Vec::new();
        std::fs::File::from(handle.fd).take(BLOCK as u64).read_to_end(&mut block).is_err()
            || Label::parse(&block) != Err(BadFrame::Damaged)
            || (find(MIRROR).is_some() && find(PACKS).is_some())
    };
    let is_unreadable = |name: &str| {
        CString::new(name).is_ok_and(|name| {
            matches!(Stat::glance(&dir, &name), Err(Errno::IO | Errno::UCLEAN | Errno::BADMSG))
        })
    };
    label::FILES.into_iter().any(is_unreadable)
        || label::FILES
            .into_iter()
            .filter_map(find)
            .filter(|(_, it)| it.kind == Kind::File)
            .any(is_label)
}
