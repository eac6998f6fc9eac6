//! The sources that await deletion, and the one place where any is deleted.
//!
//! A batch is committed as shards, read back and compared, and only then deleted. That takes two
//! commits at most, however many files it has. Just before each deletion, the pool must still have
//! its full redundancy and the copy, and the source must still be what was compared.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use rustix::fs::{AtFlags, unlinkat};
use rustix::io::Errno;

use super::compare::{compare, has_same_xattrs};
use super::entry::{Entry, Folder, Stat};
use super::walk::is_lost_and_found;
use super::{Identity, Meter, Problem, look_up};
use crate::error::Result;
use crate::fs::{Fs, Ino, Time};
use crate::service::Service;
use crate::store::CommitKind;

/// Several seconds' work for spinning disks, against a tenth of a second for a commit.
const MOST_BYTES: u64 = 2 << 30;
/// Each takes about 250 bytes of memory.
const MOST_NAMES: usize = 16_384;

/// A name in a source that the pool has too.
pub(super) struct Copied {
    /// The number of its source.
    pub source: usize,
    /// As it was before the copy was made.
    pub entry: Entry,
    pub dir: Ino,
    pub copy: Ino,
    /// Whether this run gave the copy its name.
    pub is_new: bool,
}

/// Hears of a path in a source that stays.
pub(super) type Leave<'a> = &'a mut dyn FnMut(usize, String, String);

#[derive(Default)]
pub(super) struct Batch {
    files: Vec<Copied>,
    /// Those that have been walked to their end, the innermost first. Each holds a descriptor.
    folders: Vec<(usize, Rc<Folder>)>,
    bytes: u64,
}

impl Batch {
    pub(super) fn add(&mut self, copied: Copied) {
        self.bytes += copied.entry.stat.allocated;
        self.files.push(copied);
    }

    pub(super) fn add_folder(&mut self, source: usize, folder: Rc<Folder>) {
        self.folders.push((source, folder));
    }

    pub(super) fn is_full(&self, open_file_limit: usize) -> bool {
        self.bytes >= MOST_BYTES
            || self.files.len() >= MOST_NAMES
            || self.folders.len() >= MOST_NAMES.min(open_file_limit / 8)
    }

    /// Returns how many names it deleted.
    pub(super) fn settle(
        self,
        service: &Service,
        meter: &mut Meter<'_>,
        leave: Leave<'_>,
    ) -> Result<u64> {
        if self.files.is_empty() && self.folders.is_empty() {
            return Ok(0);
        }
        let fs = &*service.fs;
        service.check_redundancy()?;
        service.store.commit_as_shards()?;
        service.check_redundancy()?;
        let verified = read_back(fs, self.files, meter, leave)?;
        // Whatever programs or upkeep have done to the copies meanwhile becomes durable too.
        service.store.commit(CommitKind::Quick)?;
        service.check_disks();
        let (mut deleted, mut relinked) = (0, BTreeMap::new());
        for (copied, compared) in verified {
            service.check_redundancy()?;
            match delete(fs, &copied, compared, &mut relinked) {
                Ok(()) => deleted += 1,
                Err(problem) => give_up(fs, &copied, problem, leave)?,
            }
            meter.advance(0)?;
        }
        for (source, folder) in self.folders {
            service.check_redundancy()?;
            if let Err(problem) = delete_folder(fs, &folder) {
                leave(source, folder.path(None), problem.reason()?);
            }
        }
        Ok(deleted)
    }
}

/// Returns the files whose copies are on the disks, and equal to them, each with the time of change that
/// its copy had before that was checked.
fn read_back(
    fs: &Fs,
    files: Vec<Copied>,
    meter: &mut Meter<'_>,
    leave: Leave<'_>,
) -> Result<Vec<(Copied, Option<Time>)>> {
    let (mut read, mut compared, mut verified) = (fs.read_back(), BTreeSet::new(), Vec::new());
    for copied in files {
        let Copied { entry, copy, .. } = &copied;
        let changed = fs.inode(*copy).ok().map(|inode| inode.changed);
        let pair = (entry.stat.identity, entry.stat.changed, *copy, changed);
        let mut check = || {
            let source = entry.open()?;
            source.stat.check_same_as(&entry.stat)?;
            let read = &mut |offset, len| meter.advance(0).and_then(|()| read(*copy, offset, len));
            let outcome = compare(fs, &source, *copy, read);
            Stat::of(&source.fd)?.check_same_as(&entry.stat).and(outcome)
        };
        match if compared.contains(&pair) { Ok(()) } else { check() } {
            Ok(()) => {
                compared.insert(pair);
                verified.push((copied, changed));
            }
            Err(problem) => give_up(fs, &copied, problem, leave)?,
        }
    }
    Ok(verified)
}

/// Deleting one link changes the file's time of change, so `relinked` has the new times.
fn delete(
    fs: &Fs,
    copied: &Copied,
    compared: Option<Time>,
    relinked: &mut BTreeMap<Identity, Time>,
) -> Result<(), Problem> {
    let (Copied { entry, .. }, dir) = (copied, &copied.entry.folder.handle.fd);
    if !is_in_place(fs, copied)? || Some(fs.inode(copied.copy)?.changed) != compared {
        return Err(Problem::Stays("its copy in the pool was changed or removed meanwhile".into()));
    }
    let linked = (entry.stat.links > 1).then(|| entry.open()).transpose()?;
    let changed = relinked.get(&entry.stat.identity).copied().unwrap_or(entry.stat.changed);
    let now = Stat::at(dir, &entry.name, AtFlags::STATX_FORCE_SYNC)?;
    now.check_same_as(&Stat { changed, ..entry.stat })?;
    unlinkat(dir, &entry.name, AtFlags::empty()).map_err(undeletable)?;
    if let Some(after) = linked.and_then(|handle| Stat::of(&handle.fd).ok()) {
        relinked.insert(after.identity, after.changed);
    }
    Ok(())
}

fn is_in_place(fs: &Fs, Copied { entry, dir, copy, .. }: &Copied) -> Result<bool> {
    let named = look_up(fs, *dir, entry.name.to_bytes())?;
    Ok(named.is_some_and(|(ino, inode)| ino == *copy && entry.stat.matches(&inode)))
}

/// Lists the file. A new copy that is known not to equal it is taken back, since it would clash with
/// it on the next run. The copy of a source that is gone or unreadable is all the more wanted.
fn give_up(fs: &Fs, copied: &Copied, problem: Problem, leave: Leave<'_>) -> Result<()> {
    let Copied { source, entry, dir, copy, is_new } = copied;
    let is_there =
        || Stat::at(&entry.folder.handle.fd, &entry.name, AtFlags::STATX_FORCE_SYNC).is_ok();
    let is_outdated = *is_new && matches!(problem, Problem::Changed | Problem::Differs);
    let reason = match problem {
        Problem::Differs if *is_new => "its copy did not read back equal to it".into(),
        problem => problem.reason()?,
    };
    if is_outdated && is_there() && is_in_place(fs, copied).unwrap_or(false) {
        let protection = entry.folder.handle.stat.protection;
        if let Err(error) = fs.take_name(*copy, (*dir, entry.name.to_bytes()), protection) {
            Problem::from(error).reason()?;
        }
    }
    leave(*source, entry.path(), reason);
    Ok(())
}

/// One that still has entries stays without a word, since those are listed.
fn delete_folder(fs: &Fs, folder: &Folder) -> Result<(), Problem> {
    let (Some(parent), Some(copy)) = (&folder.parent, folder.target.get()) else { return Ok(()) };
    if !folder.is_copied.get() {
        return Ok(());
    }
    let now = Stat::glance(&parent.handle.fd, &folder.name)?;
    let inode = fs.inode(copy)?;
    let is_same = now.identity == folder.handle.stat.identity && now.has_rights_of(&inode);
    if !is_same || inode.links == 0 || !has_same_xattrs(fs, &folder.handle, copy)? {
        return Err(Problem::Changed);
    }
    if parent.parent.is_none() && is_lost_and_found(folder) {
        return Ok(());
    }
    match unlinkat(&parent.handle.fd, &folder.name, AtFlags::REMOVEDIR) {
        Ok(()) | Err(Errno::NOTEMPTY | Errno::EXIST) => Ok(()),
        Err(errno) => Err(undeletable(errno)),
    }
}

fn undeletable(errno: Errno) -> Problem {
    let error = std::io::Error::from(errno);
    Problem::Stays(format!("the pool has it, but it cannot be deleted: {error}"))
}
