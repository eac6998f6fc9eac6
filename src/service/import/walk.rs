//! Walks one source, depth first, in memory that grows only with the depth.
//!
//! Sources are drained in turns, so any of them may come to a name first. To make the earlier
//! source win all the same, a walk also keeps open the directories that the earlier ones have at
//! the same path, and looks there for each name.

use std::cell::Cell;
use std::cmp::Reverse;
use std::ffi::{CStr, CString};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::rc::Rc;

use rustix::fs::RawDir;
use rustix::io::Errno;
use twox_hash::XxHash3_64;
use zeroize::Zeroizing;

use super::Problem;
use super::entry::{Entry, Folder, Handle, Stat};
use super::source::{Source, Sources, is_labelled};
use crate::crypto::Secret;
use crate::fs::{Ino, Kind};

/// The bytes of names that are read at once.
const NAME_BYTES_AT_ONCE: usize = 32 << 10;
/// The most directories that a walk keeps open, if the limit on open files allows.
const MOST_OPEN: usize = 4096;
const LOST_AND_FOUND: &CStr = c"lost+found";

pub(super) enum Found {
    /// Its entries come next, unless it is passed over.
    Folder(Rc<Folder>),
    /// All of its entries have come.
    End(Rc<Folder>),
    /// `is_duplicate` says that an earlier source has what looks like the same file by that name.
    Entry { entry: Entry, is_duplicate: bool },
    /// A path that is no part of an import, and why.
    Skipped(String, &'static str),
    /// A path that cannot be imported.
    Failed(String, Problem),
}

struct Level {
    folder: Rc<Folder>,
    /// The same directory in the earlier sources that have it.
    earlier: Vec<Handle>,
    /// Some of the names that have yet to come, the next one last.
    names: Vec<CString>,
    /// The descriptors that this level and those above it hold.
    open: usize,
}

pub(super) struct Walk<'a> {
    sources: &'a Sources,
    levels: Vec<Level>,
}

impl<'a> Walk<'a> {
    /// Begins with the entries of source `index`, which go to `target`.
    pub(super) fn new(
        sources: &'a Sources,
        index: usize,
        target: Option<Ino>,
    ) -> Result<Walk<'a>, Problem> {
        let reopen = |source: &Source| Handle::open(&source.top.fd, c".", &source.top.stat);
        let source = &sources.all[index];
        let folder = Rc::new(Folder {
            handle: reopen(source)?,
            name: source.path.clone(),
            parent: None,
            volume: source.volume,
            target: Cell::new(target),
            is_copied: Cell::new(false),
        });
        let earlier = sources.all[..index].iter().map(reopen).collect::<Result<_, _>>()?;
        let top = Level { folder, earlier, names: Vec::new(), open: index + 1 };
        Ok(Walk { sources, levels: vec![top] })
    }

    /// Leaves out the entries of the folder that has just come.
    pub(super) fn pass_over(&mut self) {
        self.levels.pop();
    }

    /// The folder that has just come, as the first source that has it has it.
    pub(super) fn first_of_folder(&self) -> Option<&Handle> {
        self.levels.last()?.earlier.first()
    }

    pub(super) fn next(&mut self) -> Option<Found> {
        loop {
            let level = self.levels.last_mut()?;
            let folder = level.folder.clone();
            if level.names.is_empty() {
                match read_names(&folder.handle.fd) {
                    Ok(names) if !names.is_empty() => level.names = names,
                    ended => {
                        self.levels.pop();
                        return Some(match ended {
                            Ok(_) => Found::End(folder),
                            Err(errno) => Found::Failed(folder.path(None), errno.into()),
                        });
                    }
                }
            }
            let name = level.names.pop()?;
            match self.visit(&folder, &name) {
                Ok(None) => {}
                Ok(found) => return found,
                Err(problem) => return Some(Found::Failed(folder.path(Some(&name)), problem)),
            }
        }
    }

    fn visit(&mut self, folder: &Rc<Folder>, name: &CStr) -> Result<Option<Found>, Problem> {
        let stat = match Stat::glance(&folder.handle.fd, name) {
            Err(Errno::NOENT) => return Ok(None),
            stat => stat?,
        };
        let skipped = |why| Ok(Some(Found::Skipped(folder.path(Some(name)), why)));
        let handle = match self.enter(&folder.handle, name, &stat) {
            Ok(Admission::Skipped(why)) => return skipped(why),
            Ok(Admission::Folder(handle)) => Some(handle),
            Ok(Admission::Other) => None,
            Err(_) if folder.parent.is_none() && name == LOST_AND_FOUND => return Ok(None),
            Err(problem) => return Err(problem),
        };
        let Some(level) = self.levels.last() else { return Ok(None) };
        let rivals = level.earlier.iter().map(|above| (above, Stat::glance(&above.fd, name)));
        let rivals = Vec::from_iter(rivals.filter_map(|(above, seen)| Some((above, seen.ok()?))));
        if rivals.first().is_some_and(|(_, rival)| !rival.is_like(&stat)) {
            let reason = "it clashes with another of the same name in an earlier source";
            return Err(Problem::Stays(reason.into()));
        }
        let Some(handle) = handle else {
            let entry = Entry { folder: folder.clone(), name: name.into(), stat };
            return Ok(Some(Found::Entry { entry, is_duplicate: !rivals.is_empty() }));
        };
        // Every ext4 has one, and needs it. It is of interest only if a repair has put files there.
        if folder.parent.is_none()
            && name == LOST_AND_FOUND
            && read_names(Handle::open(&handle.fd, c".", &stat)?.fd)?.is_empty()
        {
            return Ok(None);
        }
        let enter = |(above, seen): &(&Handle, Stat)| match self.enter(above, name, seen) {
            Ok(Admission::Folder(handle)) => Some(handle),
            _ => None,
        };
        let earlier = Vec::from_iter(rivals.iter().filter_map(enter));
        let open = level.open + earlier.len() + 1;
        if open > MOST_OPEN.min(self.sources.open_file_limit / 2 / self.sources.all.len()) {
            let reason = "it lies too deep to be opened; move it higher up, and import again";
            return Err(Problem::Stays(reason.into()));
        }
        let volume = match stat.identity.0 == folder.handle.stat.identity.0 {
            true => folder.volume,
            false => XxHash3_64::oneshot(folder.path(Some(name)).as_bytes()),
        };
        let (parent, target, is_copied) = (Some(folder.clone()), Cell::new(None), Cell::new(false));
        let inner =
            Rc::new(Folder { handle, name: name.into(), parent, volume, target, is_copied });
        self.levels.push(Level { folder: inner.clone(), earlier, names: Vec::new(), open });
        Ok(Some(Found::Folder(inner)))
    }

    fn enter(&self, above: &Handle, name: &CStr, stat: &Stat) -> Result<Admission, Problem> {
        if stat.mount != above.stat.mount {
            return Ok(Admission::Skipped("another filesystem is mounted there"));
        }
        let is_spared = self.sources.spared.contains(&stat.identity);
        if stat.kind != Kind::Directory {
            let is_spared = is_spared || self.holds_key(above, name, stat)?;
            let spared = Admission::Skipped("the pool needs it outside itself");
            return Ok(if is_spared { spared } else { Admission::Other });
        }
        let handle = (!is_spared).then(|| Handle::open(&above.fd, name, stat)).transpose()?;
        let handle = handle.filter(|handle| !is_labelled(&handle.fd));
        Ok(handle.map_or(Admission::Skipped("it is a disk of a pool"), Admission::Folder))
    }

    fn holds_key(&self, above: &Handle, name: &CStr, stat: &Stat) -> Result<bool, Problem> {
        let key =
            self.sources.key.as_ref().filter(|key| stat.kind == Kind::File && key.fits(stat.size));
        let Some(key) = key else { return Ok(false) };
        let mut bytes = Zeroizing::new(vec![0; stat.size as usize]);
        Handle::open(&above.fd, name, stat)?.read(0, &mut bytes)?;
        Ok(Secret::new(bytes) == *key)
    }
}

enum Admission {
    Skipped(&'static str),
    Folder(Handle),
    Other,
}

/// Whether it is the place where a check of the filesystem puts what it finds.
pub(super) fn is_lost_and_found(folder: &Folder) -> bool {
    folder.name.as_c_str() == LOST_AND_FOUND
}

/// The next names of a directory, or none at its end. They are sorted by inode, the lowest last,
/// since that is about the order in which they lie on the disk.
fn read_names(dir: impl AsFd) -> Result<Vec<CString>, Errno> {
    let (mut buffer, mut names) = (vec![MaybeUninit::uninit(); NAME_BYTES_AT_ONCE], Vec::new());
    let mut entries = RawDir::new(dir, &mut buffer);
    while let Some(entry) = entries.next() {
        let entry = entry?;
        if !matches!(entry.file_name().to_bytes(), b"." | b"..") {
            names.push((Reverse(entry.ino()), entry.file_name().to_owned()));
        }
        if entries.is_buffer_empty() && !names.is_empty() {
            break;
        }
    }
    names.sort_unstable();
    Ok(names.into_iter().map(|(_, name)| name).collect())
}
