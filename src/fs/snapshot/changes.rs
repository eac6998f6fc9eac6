//! Lists the rows that may differ between two trees, at a cost that follows their number.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use super::reading::past_inode;
use super::versions::{after, parse_saved, saved_key};
use super::{Snapshot, SnapshotId};
use crate::error::Result;
use crate::fs::keys::{Part, Table, owner, row_key, rows_of};
use crate::fs::{Fs, Ino, Inode};
use crate::store::{Key, View};

/// The keys that are fetched at a time: few at first, since some callers want only one.
const AT_ONCE: Range<usize> = 8..1024;

/// The time from one snapshot, or from nothing, to a later one or to the present.
#[derive(Clone, Copy)]
pub(super) struct Interval {
    pub old: Option<SnapshotId>,
    pub new: SnapshotId,
    /// The inodes after this are not in the old tree.
    last_old: Ino,
}

impl Interval {
    pub(super) fn new(old: Option<&Snapshot>, new: SnapshotId) -> Interval {
        Interval {
            old: old.map(|old| old.id),
            new,
            last_old: old.map_or(Ino(0), |old| old.last_inode),
        }
    }

    /// What an inode is in the old tree and in the new. One that has no name counts as absent.
    pub(super) fn inodes(&self, view: &View, ino: Ino) -> Result<[Option<Inode>; 2]> {
        let named = |tree| Ok(view.find_inode(ino.within(tree))?.filter(|inode| inode.links > 0));
        let old = self.old.filter(|_| ino <= self.last_old).map_or(Ok(None), named);
        old.and_then(|old| named(self.new).map(|new| [old, new]))
    }

    /// Whether a row differs in more than hints.
    pub(super) fn differs(&self, view: &View, key: &Key) -> Result<bool> {
        let (ino, Some(old)) = (owner(key)?, self.old) else { return Ok(true) };
        let [old, new] = [old, self.new].map(|tree| view.value(ino.within(tree), key));
        Ok(match (old?, new?) {
            (Some(old), Some(new)) if Part::Attributes.has(key) => {
                Inode::parse(&old)?.without_hints() != Inode::parse(&new)?.without_hints()
            }
            (old, new) => old != new,
        })
    }
}

impl View {
    /// The first `limit` of the keys in `range` whose rows may have changed.
    pub(super) fn changed_keys(
        &self,
        interval: Interval,
        range: &Range<Key>,
        limit: usize,
    ) -> Result<Vec<Key>> {
        let first_new = past_inode(interval.last_old);
        let (mut keys, mut end) = (BTreeSet::new(), range.end.clone().min(first_new.clone()));
        let last =
            if interval.new == SnapshotId::LIVE { SnapshotId::LAST.next() } else { interval.new };
        let index = |snapshot: SnapshotId| Key::of(Table::Saved).number(snapshot.0);
        let mut next = interval.old.filter(|_| range.start < end);
        // The index tells which snapshots have versions, the deleted ones among them.
        while let Some(from) = next.take() {
            let Some((snapshot, _)) =
                self.first(index(from).to(&index(last)), 1, parse_saved)?.pop()
            else {
                break;
            };
            let (start, stop) = (saved_key(snapshot, &range.start), saved_key(snapshot, &end));
            keys.extend(
                self.first(start.to(&stop), limit, parse_saved)?.into_iter().map(|(_, key)| key),
            );
            while keys.len() > limit {
                end = keys.pop_last().unwrap_or(end);
            }
            next = Some(snapshot.next());
        }
        let (mut keys, start) = (Vec::from_iter(keys), range.start.clone().max(first_new));
        if keys.len() < limit {
            let copy = |key: &[u8], _: &[u8]| Ok(row_key(&key[1..]));
            keys.extend(self.first_rows(
                interval.new.root(),
                start.to(&range.end),
                limit - keys.len(),
                copy,
            )?);
        }
        Ok(keys)
    }
}

pub(super) fn all_rows() -> Range<Key> {
    rows_of(Ino(0))..past_inode(Ino::LAST)
}

/// Goes through the changed keys in order. It holds no view.
pub(super) struct Changes {
    pub interval: Interval,
    rest: Range<Key>,
    fetched: VecDeque<Key>,
    batch: usize,
}

impl Changes {
    pub(super) fn new(interval: Interval) -> Changes {
        Changes { interval, rest: all_rows(), fetched: VecDeque::new(), batch: AT_ONCE.start }
    }

    /// Leaves out the inodes that the old tree cannot have.
    pub(super) fn of_old_inodes(interval: Interval) -> Changes {
        Changes { rest: all_rows().start..past_inode(interval.last_old), ..Changes::new(interval) }
    }

    pub(super) fn of_one(interval: Interval, ino: Ino) -> Changes {
        Changes { rest: rows_of(ino)..past_inode(ino), ..Changes::new(interval) }
    }

    /// The inode that the next key belongs to.
    pub(super) fn next_inode(&mut self, fs: &Fs) -> Result<Option<Ino>> {
        if self.fetched.is_empty() && !self.rest.is_empty() {
            let view = fs.store.view();
            let keys = view.changed_keys(self.interval, &self.rest, self.batch)?;
            self.rest.start = keys.get(self.batch - 1).map_or_else(|| self.rest.end.clone(), after);
            view.prefetch_with_versions(&keys);
            (self.fetched, self.batch) = (keys.into(), AT_ONCE.end.min(self.batch * 4));
        }
        self.fetched.front().map(|key| owner(key)).transpose()
    }

    /// The next key, if it is one of `ino`.
    pub(super) fn next_of(&mut self, fs: &Fs, ino: Ino) -> Result<Option<Key>> {
        let is_its = self.next_inode(fs)? == Some(ino);
        Ok(self.fetched.pop_front_if(|_| is_its))
    }

    /// Passes the remaining keys of `ino`.
    pub(super) fn skip(&mut self, ino: Ino) {
        let end = past_inode(ino);
        while self.fetched.pop_front_if(|key| *key < end).is_some() {}
        if self.rest.start < end {
            self.rest.start = end;
        }
    }
}

impl Fs {
    /// The first inode that programs have changed between a snapshot and a later tree.
    pub(super) fn first_change(&self, old: &Snapshot, new: SnapshotId) -> Result<Option<Ino>> {
        let mut changes = Changes::new(Interval::new(Some(old), new));
        while let Some(ino) = changes.next_inode(self)? {
            if changes.interval.inodes(&self.store.view(), ino)? == [None, None] {
                changes.skip(ino);
            }
            while let Some(key) = changes.next_of(self, ino)? {
                if changes.interval.differs(&self.store.view(), &key)? {
                    return Ok(Some(ino));
                }
            }
        }
        Ok(None)
    }

    /// Whether a snapshot would have anything that the newest does not.
    pub(crate) fn has_changed_since_snapshot(&self) -> Result<bool> {
        let newest = self.store.view().snapshot_before(SnapshotId::LAST.next())?;
        match newest {
            Some(newest) => Ok(self.first_change(&newest, SnapshotId::LIVE)?.is_some()),
            None => Ok(self.inode_count()? > 1),
        }
    }
}
