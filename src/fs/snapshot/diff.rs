//! Lists the paths that differ between two trees.

use std::collections::BTreeMap;
use std::path::PathBuf;

use rustix::io::Errno;
use serde::Serialize;

use super::changes::{Changes, Interval};
use super::paths::Paths;
use super::{Snapshot, SnapshotId};
use crate::error::{Error, Result};
use crate::fs::keys::{Part, number_in_part};
use crate::fs::{Fs, Ino, Inode, Kind, Visit};

/// So many files whose hints fail are looked for in one walk.
const MOST_UNPLACED: usize = 50_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ChangeKind {
    Added,
    Removed,
    /// In its contents, size, modification time, mode, owner, flags or attributes. A directory does not
    /// count as changed for its entries.
    Changed,
    /// What lies below a renamed directory is not listed for that.
    Renamed,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Change {
    pub kind: ChangeKind,
    /// From the root: in the old tree if it is removed, and otherwise in the new.
    pub path: PathBuf,
    /// The old path of what is renamed.
    pub from: Option<PathBuf>,
}

struct Diff<'a> {
    fs: &'a Fs,
    /// The old tree and the new, as the caller sees them. The interval may run the other way.
    trees: [SnapshotId; 2],
    paths: Paths,
    changes_before: u64,
    unplaced: BTreeMap<Ino, Vec<(ChangeKind, Option<PathBuf>)>>,
    report: &'a mut dyn FnMut(Change) -> Result<()>,
}

/// Pools that have received from others may have given one number to two files.
fn are_one_file(old: &Inode, new: &Inode) -> bool {
    (old.kind, old.generation, old.born) == (new.kind, new.generation, new.born)
}

fn look_alike(old: &Inode, new: &Inode) -> bool {
    let looks = |it: &Inode| {
        let contents = (it.kind != Kind::Directory).then_some((it.size, it.modified));
        (it.mode, it.uid, it.gid, it.flags.protection(), contents)
    };
    looks(old) == looks(new)
}

impl Diff<'_> {
    /// The inode in both trees, if it has names in both.
    fn in_both(&self, ino: Ino) -> Result<Option<[Inode; 2]>> {
        let view = self.fs.store.view();
        let [old, new] = self.trees.map(|tree| view.find_inode(ino.within(tree)));
        let is_kept =
            |[old, new]: &[Inode; 2]| old.links > 0 && new.links > 0 && are_one_file(old, new);
        Ok(old?.zip(new?).map(<[Inode; 2]>::from).filter(is_kept))
    }

    fn inode(&mut self, changes: &mut Changes, ino: Ino) -> Result<()> {
        let both = self.in_both(ino)?;
        let mut has_changed = both.as_ref().is_some_and(|[old, new]| !look_alike(old, new));
        while let Some(key) = changes.next_of(self.fs, ino)? {
            if Part::Position.has(&key) {
                self.entry(ino, number_in_part(&key)?)?;
            } else if !has_changed
                && both.is_some()
                && !Part::Attributes.has(&key)
                && !Part::Name.has(&key)
            {
                has_changed = changes.interval.differs(&self.fs.store.view(), &key)?;
            }
        }
        if has_changed { self.report_inode(ChangeKind::Changed, ino, None) } else { Ok(()) }
    }

    fn entry(&mut self, dir: Ino, position: u64) -> Result<()> {
        let (view, dirs) = (self.fs.store.view(), self.trees.map(|tree| dir.within(tree)));
        let entries = [view.entry_at(dirs[0], position)?, view.entry_at(dirs[1], position)?];
        drop(view);
        let sides =
            [(dirs[0], dirs[1], ChangeKind::Removed), (dirs[1], dirs[0], ChangeKind::Added)];
        for (entry, (dir, other, kind)) in entries.into_iter().zip(sides) {
            let Some(entry) = entry else { continue };
            let both = self.in_both(entry.ino)?;
            let namesake = self.fs.store.view().named(other, &entry.name)?;
            if both.is_some() && namesake.is_some_and(|(ino, _)| ino.live() == entry.ino.live()) {
                continue;
            }
            let has_one_name = |it: &Inode| it.links == 1 || it.kind == Kind::Directory;
            let has_moved = both.is_some_and(|both| both.iter().all(has_one_name));
            let path = self.paths.of_entry(self.fs, dir, &entry);
            let Some(path) = self.unless_overtaken(dir, path)? else { continue };
            match (has_moved, kind) {
                (true, ChangeKind::Added) => {}
                (true, _) => self.report_inode(ChangeKind::Renamed, entry.ino, Some(path))?,
                (false, _) => (self.report)(Change { kind, path, from: None })?,
            }
        }
        Ok(())
    }

    /// A live inode may be moved or deleted while its path is being put together.
    fn unless_overtaken<T>(&self, ino: Ino, path: Result<T>) -> Result<Option<T>> {
        match path {
            Err(Error::Posix(Errno::STALE) | Error::Corrupt(_))
                if ino.is_live()
                    && self.fs.store.changes_of_programs() != (self.changes_before, false) =>
            {
                Ok(None)
            }
            path => path.map(Some),
        }
    }

    fn report_inode(&mut self, kind: ChangeKind, ino: Ino, from: Option<PathBuf>) -> Result<()> {
        let ino = ino.within(self.trees[1]);
        let path = self.paths.of(self.fs, ino);
        let Some(path) = self.unless_overtaken(ino, path)? else { return Ok(()) };
        match path {
            Some(path) if Some(&path) == from.as_ref() => {}
            Some(path) => (self.report)(Change { kind, path, from })?,
            None => self.unplaced.entry(ino).or_default().push((kind, from)),
        }
        if self.unplaced.len() < MOST_UNPLACED { Ok(()) } else { self.report_unplaced() }
    }

    fn report_unplaced(&mut self) -> Result<()> {
        let mut walk = crate::fs::Walk::below(self.trees[1].root());
        let mut visit = |path: &std::path::Path, visit| match visit {
            Visit::Entry(ino, _) => {
                let found = self.unplaced.remove(&ino).unwrap_or_default().into_iter();
                let mut found = found.filter(|(_, from)| from.as_deref() != Some(path));
                found
                    .try_for_each(|(kind, from)| {
                        (self.report)(Change { kind, path: path.into(), from })
                    })
                    .map(|()| self.unplaced.is_empty())
            }
            Visit::Failed(error) => Err(error),
            Visit::Leave(_) => Ok(false),
        };
        let mut is_done = false;
        while !is_done
            && walk.step(self.fs, |path, it| visit(path, it).map(|done| is_done = done))?
        {}
        self.unplaced.clear();
        Ok(())
    }
}

impl Fs {
    /// Reports what differs between `old` and `new`, or the present, in no particular order.
    pub(crate) fn diff(
        &self,
        old: &Snapshot,
        new: Option<&Snapshot>,
        report: &mut dyn FnMut(Change) -> Result<()>,
    ) -> Result<()> {
        let stand_in = self.stand_in()?;
        let new = new.or(stand_in.as_ref());
        let trees = [old.id, new.map_or(SnapshotId::LIVE, |new| new.id)];
        let mut changes = Changes::new(match new {
            Some(new) if new.id < old.id => Interval::new(Some(new), old.id),
            _ => Interval::new(Some(old), trees[1]),
        });
        let mut diff = Diff {
            fs: self,
            trees,
            paths: Paths::new(),
            changes_before: self.store.changes_of_programs().0,
            unplaced: BTreeMap::new(),
            report,
        };
        while let Some(ino) = changes.next_inode(self)? {
            diff.inode(&mut changes, ino)?;
        }
        if diff.unplaced.is_empty() { Ok(()) } else { diff.report_unplaced() }
    }
}
