//! Finds the path of an inode.
//!
//! An inode remembers where it got its last name. That is only a hint: it is wrong if a file has lost
//! that name and kept another, and absent in the inodes of older releases. Those are given theirs in the
//! background once the pool has a snapshot.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::num::NonZeroUsize;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use lru::LruCache;

use super::changes::all_rows;
use super::versions::after;
use crate::error::{Error, Result};
use crate::fs::extents::BATCH;
use crate::fs::keys::{Counter, Part, owner, row_key, rows_of};
use crate::fs::prefetch::prefetch_inodes;
use crate::fs::{DirEntry, Fs, Ino, Inode, Kind};
use crate::store::Txn;

/// The paths of the directories that were asked for last.
pub(super) struct Paths(LruCache<Ino, PathBuf>);

impl Paths {
    pub(super) fn new() -> Paths {
        Paths(LruCache::new(const { NonZeroUsize::new(256).unwrap() }))
    }

    pub(super) fn of_entry(&mut self, fs: &Fs, dir: Ino, entry: &DirEntry) -> Result<PathBuf> {
        if let Some(path) = self.0.get(&dir) {
            return Ok(path.join(OsStr::from_bytes(&entry.name)));
        }
        let (mut names, mut above, mut seen) = (Vec::new(), dir, BTreeSet::new());
        while above.live() != Ino::ROOT && !self.0.contains(&above) {
            let place = fs.place_of(above)?.filter(|_| seen.insert(above));
            let (parent, entry) = place.ok_or_else(|| Error::malformed("parent of a directory"))?;
            names.push(entry.name);
            above = parent;
        }
        let mut path = self.0.get(&above).cloned().unwrap_or_else(|| "/".into());
        path.extend(names.iter().rev().map(|name| OsStr::from_bytes(name)));
        Ok(self.0.get_or_insert(dir, || path).join(OsStr::from_bytes(&entry.name)))
    }

    /// One of its paths from the root of its tree, unless only a walk could find that.
    pub(super) fn of(&mut self, fs: &Fs, ino: Ino) -> Result<Option<PathBuf>> {
        if ino.live() == Ino::ROOT {
            return Ok(Some("/".into()));
        }
        fs.place_of(ino)?.map(|(dir, entry)| self.of_entry(fs, dir, &entry)).transpose()
    }
}

impl Inode {
    pub(super) fn without_hints(self) -> Inode {
        let parent = if self.kind == Kind::Directory { self.parent } else { Ino(0) };
        Inode { parent, position: 0, flags: self.flags.without_sharing(), ..self }
    }
}

impl Fs {
    /// A directory that has `ino`, and its entry there.
    fn place_of(&self, ino: Ino) -> Result<Option<(Ino, DirEntry)>> {
        let view = self.store.view();
        let (inode, live) = (view.inode(ino)?, view.find_inode(ino.live())?);
        for hint in [Some(&inode), live.as_ref()].into_iter().flatten() {
            let dir = hint.parent.within(ino.tree());
            if let Some(entry) = view.entry_at(dir, hint.position)?.filter(|entry| entry.ino == ino)
            {
                return Ok(Some((dir, entry)));
            }
        }
        drop(view);
        let (dir, mut after) = (inode.parent.within(ino.tree()), 0);
        if inode.kind != Kind::Directory {
            return Ok(None);
        }
        loop {
            let entries = self.store.view().entries(dir, after, BATCH)?;
            let Some(last) = entries.last() else { return Ok(None) };
            after = last.position;
            if let Some(entry) = entries.into_iter().find(|entry| entry.ino == ino) {
                return Ok(Some((dir, entry)));
            }
        }
    }

    /// Gives hints to a batch of the inodes that have none. False if there is nothing to do now.
    pub(crate) fn place_inodes(&self) -> Result<bool> {
        let view = self.store.view();
        let first = Ino(view.counter(Counter::Placed)?);
        if !first.is_live() || view.horizon()? == Ino(0) || view.stand_in()?.is_some() {
            return Ok(false);
        }
        if self.store.check_room(0).is_err() {
            return Ok(false);
        }
        let from = self.snapshots.placing.get(first.0).unwrap_or_else(|| rows_of(first));
        let parse = |key: &[u8], value: &[u8]| {
            let entry = Part::Position.has(key).then(|| DirEntry::parse(key, value)).transpose()?;
            Ok((owner(key)?, row_key(&key[1..]), entry))
        };
        let rows = view.first(from.to(&all_rows().end), BATCH, parse)?;
        prefetch_inodes(&view, rows.iter().filter_map(|(.., entry)| entry.as_ref()));
        drop(view);
        let next = rows.get(BATCH - 1).map(|(ino, key, _)| (ino.0, after(key)));
        self.store.change_for_upkeep(|txn| {
            if txn.stand_in()?.is_none() {
                for (dir, _, entry) in &rows {
                    entry.as_ref().map(|entry| txn.place(*dir, entry)).transpose()?;
                }
                txn.set_number(&Counter::Placed.key(), next.as_ref().map_or(u64::MAX, |it| it.0));
            }
            Ok(())
        })?;
        next.into_iter().for_each(|(ino, key)| self.snapshots.placing.set(ino, key));
        Ok(true)
    }
}

impl Txn {
    /// It saves no version, since a hint is as good in a snapshot as in the live tree.
    fn place(&mut self, dir: Ino, entry: &DirEntry) -> Result<()> {
        let lacks_hint =
            |it: &Inode| it.position == 0 && (it.kind != Kind::Directory || it.parent == dir);
        if let Some(inode) = self.find_inode(entry.ino.live())?.filter(lacks_hint) {
            let placed = Inode { parent: dir, position: entry.position, ..inode };
            self.put(&Part::Attributes.of(entry.ino), placed.value());
        }
        Ok(())
    }
}
