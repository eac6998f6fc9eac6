//! Finds the files in snapshots that have some property of their rows, without walking each snapshot.
//!
//! It goes from the newest to the oldest. A file can be wanted in one only if it was in the tree after
//! it, or differs from that.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::changes::{Changes, Interval};
use super::paths::Paths;
use super::{Snapshot, SnapshotId};
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, Kind, Visit, Walk};

/// It holds no view, and can be put down and taken up again.
pub(crate) struct SnapshotWalk {
    /// The inodes that were wanted in some later tree, by their live numbers.
    wanted: BTreeSet<Ino>,
    /// The tree that was searched last.
    later: SnapshotId,
    current: Option<Current>,
}

struct Current {
    snapshot: Snapshot,
    /// Its path in the pool.
    top: PathBuf,
    known: Vec<Ino>,
    changes: Changes,
    paths: Paths,
    /// For the files that have several names, or no hint.
    walk: Option<Walk>,
}

/// Hears of a path, with its inode unless that is a directory that cannot be searched.
type Found<'a> = &'a mut dyn FnMut(&Path, Option<(Ino, Kind)>);

impl SnapshotWalk {
    /// `wanted` are the inodes of the live tree that have the property.
    pub(crate) fn new(wanted: impl IntoIterator<Item = Ino>) -> SnapshotWalk {
        SnapshotWalk {
            wanted: wanted.into_iter().collect(),
            later: SnapshotId::LIVE,
            current: None,
        }
    }

    /// Looks at one file. False if all have been looked at.
    pub(crate) fn step(
        &mut self,
        fs: &Fs,
        is_wanted: &dyn Fn(Ino, Kind) -> bool,
        found: Found<'_>,
    ) -> Result<bool> {
        let Some(current) = &mut self.current else { return self.begin_next(fs) };
        match current.step(fs, &mut self.wanted, is_wanted, found) {
            Ok(true) => return Ok(true),
            Ok(false) | Err(Error::Posix(Errno::STALE)) => {}
            Err(_) => found(&current.top, None),
        }
        (self.later, self.current) = (current.snapshot.id, None);
        Ok(true)
    }

    fn begin_next(&mut self, fs: &Fs) -> Result<bool> {
        let end = if self.later == SnapshotId::LIVE { SnapshotId::LAST.next() } else { self.later };
        let view = fs.store.view();
        let Some(snapshot) = view.snapshot_before(end)? else { return Ok(false) };
        if snapshot.name.is_empty() {
            self.later = snapshot.id;
            return Ok(true);
        }
        // During a rollback, what was searched as the live tree is an older snapshot, and the live rows
        // are partly the one and partly the other.
        let stand_in = view.stand_in()?.filter(|_| self.later == SnapshotId::LIVE);
        let changes = match stand_in.map(|id| view.snapshot(id)).transpose()?.flatten() {
            Some(searched) => Changes::new(Interval::new(Some(&searched), snapshot.id)),
            None => Changes::of_old_inodes(Interval::new(Some(&snapshot), self.later)),
        };
        self.current = Some(Current {
            top: ["/", &fs.snapshot_folder()?, &snapshot.name].iter().collect(),
            known: self.wanted.iter().copied().collect(),
            changes,
            paths: Paths::new(),
            walk: None,
            snapshot,
        });
        Ok(true)
    }
}

impl Current {
    fn step(
        &mut self,
        fs: &Fs,
        wanted: &mut BTreeSet<Ino>,
        is_wanted: &dyn Fn(Ino, Kind) -> bool,
        found: Found<'_>,
    ) -> Result<bool> {
        let next = match self.known.pop() {
            Some(ino) => Some(ino),
            None => self.changes.next_inode(fs)?.inspect(|&ino| self.changes.skip(ino)),
        };
        let within = |path: &Path| self.top.join(path.strip_prefix("/").unwrap_or(path));
        let Some(ino) = next.map(|ino| ino.within(self.snapshot.id)) else {
            let Some(walk) = &mut self.walk else { return Ok(false) };
            return walk.step(fs, |path, visit| match visit {
                Visit::Entry(ino, kind) if wanted.contains(&ino.live()) && is_wanted(ino, kind) => {
                    found(&within(path), Some((ino, kind)));
                    Ok(())
                }
                Visit::Failed(error) => Err(error),
                _ => Ok(()),
            });
        };
        let inode = fs.store.view().find_inode(ino)?;
        if let Some(inode) = inode.filter(|inode| inode.links > 0 && is_wanted(ino, inode.kind)) {
            wanted.insert(ino.live());
            match self
                .paths
                .of(fs, ino)?
                .filter(|_| inode.links == 1 || inode.kind == Kind::Directory)
            {
                Some(path) => found(&within(&path), Some((ino, inode.kind))),
                None => self.walk = Some(Walk::below(self.snapshot.id.root())),
            }
        }
        Ok(true)
    }
}
