//! Reads the rows of an inode in whichever tree its number names.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::SnapshotId;
use super::versions::{Version, after, versions_from};
use crate::error::Result;
use crate::fs::extents::Extent;
use crate::fs::keys::{Table, row_key};
use crate::fs::{Fs, Ino};
use crate::store::{End, Key, View};

/// The most live rows that a scan of a snapshot fetches at a time.
const AT_ONCE: usize = 256;
const MOST_KNOWN_EXTENTS: usize = 1 << 13;

/// Finding the extent at some offset of a snapshot's file passes every one that has been written over
/// it since, which in the image of a machine is tens of thousands. So the answers are kept: by file and
/// start, an extent or none, and the offset up to which no other starts.
#[derive(Default)]
pub(super) struct KnownExtents(Mutex<BTreeMap<(Ino, u64), Known>>);

type Known = (Option<Extent>, u64);

impl KnownExtents {
    /// The last extent that starts no later than `at`.
    fn find(&self, view: &View, ino: Ino, at: u64) -> Result<Option<Extent>> {
        let known = self.0.lock().range((ino, 0)..=(ino, at)).next_back().map(|(_, it)| *it);
        let (known, from) = match known {
            Some((extent, checked)) if at <= checked => return Ok(extent),
            Some((extent, checked)) => (extent, checked + 1),
            None => (None, 0),
        };
        let found = view.last_extents(ino, from..at + 1, 1)?.pop().or(known);
        let (start, checked) = found.map_or((0, at), |it| (it.start, at.max(it.end() - 1)));
        let mut all = self.0.lock();
        if all.len() >= MOST_KNOWN_EXTENTS {
            all.clear();
        }
        all.insert((ino, start), (found, checked));
        Ok(found)
    }
}

/// Where the rows of the inodes after `last` begin.
pub(super) fn past_inode(last: Ino) -> Key {
    Key::of(Table::Inode).number(last.0 + 1)
}

/// Takes `key`, and all that comes before it from that `end`, off a range.
fn pass(range: &mut Range<Key>, key: &Key, end: End) {
    match end {
        End::Front => range.start = after(key),
        End::Back => range.end = key.clone(),
    }
}

impl View {
    /// Fails if the snapshot has been deleted.
    pub(super) fn last_inode_of(&self, tree: SnapshotId) -> Result<Ino> {
        match tree {
            SnapshotId::LIVE => Ok(Ino::LAST),
            _ if tree == Ino::SNAPSHOTS.tree() => Ok(Ino(0)),
            _ => Ok(self.snapshot(tree)?.ok_or(Errno::STALE)?.last_inode),
        }
    }

    pub(in crate::fs) fn row<T>(
        &self,
        ino: Ino,
        key: &Key,
        parse: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        if !ino.is_live() {
            if ino.live() > self.last_inode_of(ino.tree())? {
                return Ok(None);
            }
            if let Some(version) = self.versions(key, ino.tree(), 1)?.pop() {
                return version.value.as_deref().map(parse).transpose();
            }
        }
        self.get(key, parse)
    }

    pub(super) fn value(&self, ino: Ino, key: &Key) -> Result<Option<Bytes>> {
        self.row(ino, key, |value| Ok(Bytes::copy_from_slice(value)))
    }

    /// As `first`, in the tree that `ino` is part of.
    pub(in crate::fs) fn first_rows<T>(
        &self,
        ino: Ino,
        range: Range<&Key>,
        limit: usize,
        parse: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        match ino.is_live() {
            true => self.first(range, limit, parse),
            false => self.scan_snapshot(ino.tree(), range, End::Front, limit, parse),
        }
    }

    /// As `last`, in the tree that `ino` is part of.
    pub(in crate::fs) fn last_rows<T>(
        &self,
        ino: Ino,
        range: Range<&Key>,
        limit: usize,
        parse: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        match ino.is_live() {
            true => self.last(range, limit, parse),
            false => self.scan_snapshot(ino.tree(), range, End::Back, limit, parse),
        }
    }

    fn rows_at<T>(
        &self,
        end: End,
        range: Range<&Key>,
        limit: usize,
        parse: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        match end {
            End::Front => self.first(range, limit, parse),
            End::Back => self.last(range, limit, parse),
        }
    }

    /// The row at one end of `range` that has any version.
    fn next_versioned(&self, range: &Range<Key>, end: End) -> Result<Option<Key>> {
        let (from, to) = (versions_from(&range.start), versions_from(&range.end));
        Ok(self.rows_at(end, from.to(&to), 1, Version::parse)?.pop().map(|version| version.key))
    }

    /// Merges the live rows with those that have versions. It seeks from one of these to the next, since
    /// each may have a version in a thousand snapshots.
    fn scan_snapshot<T>(
        &self,
        tree: SnapshotId,
        range: Range<&Key>,
        end: End,
        limit: usize,
        mut parse: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut unfetched =
            range.start.clone()..past_inode(self.last_inode_of(tree)?).min(range.end.clone());
        let mut unsought = unfetched.clone();
        let mut versioned = self.next_versioned(&unsought, end)?;
        let (mut found, mut live, mut batch) =
            (Vec::new(), VecDeque::new(), limit.clamp(1, AT_ONCE));
        while found.len() < limit {
            if live.is_empty() && !unfetched.is_empty() {
                let copy = |key: &[u8], value: &[u8]| {
                    Ok((row_key(&key[1..]), Bytes::copy_from_slice(value)))
                };
                live = self.rows_at(end, unfetched.start.to(&unfetched.end), batch, copy)?.into();
                match live.get(batch - 1) {
                    Some((last, _)) => pass(&mut unfetched, last, end),
                    None => unfetched.start = unfetched.end.clone(),
                }
                batch = AT_ONCE.min(batch * 2);
            }
            let is_next = |key: &mut Key| {
                live.front()
                    .is_none_or(|(other, _)| key == other || (*key < *other) == (end == End::Front))
            };
            let (key, value) = match versioned.take_if(is_next) {
                Some(key) => {
                    let live =
                        live.pop_front_if(|(other, _)| *other == key).map(|(_, value)| value);
                    let value = self.versions(&key, tree, 1)?.pop().map_or(live, |it| it.value);
                    pass(&mut unsought, &key, end);
                    versioned = self.next_versioned(&unsought, end)?;
                    (key, value)
                }
                None => match live.pop_front() {
                    Some((key, value)) => (key, Some(value)),
                    None => break,
                },
            };
            found.extend(value.map(|value| parse(&key, &value)).transpose()?);
        }
        Ok(found)
    }
}

impl Fs {
    /// The inode whose rows a reader of `ino` sees: itself, unless a snapshot stands in.
    pub(in crate::fs) fn shown(&self, view: &View, ino: Ino) -> Result<Ino> {
        if !ino.is_live() || !self.snapshots.has_been_in_flux.load(SeqCst) {
            return Ok(ino);
        }
        Ok(view.stand_in()?.map_or(ino, |tree| ino.within(tree)))
    }

    /// A view, and what `ino` shows in it.
    pub(in crate::fs) fn reading(&self, ino: Ino) -> Result<(View, Ino)> {
        let view = self.store.view();
        self.shown(&view, ino).map(|ino| (view, ino))
    }

    /// As `View::extents`, for those who will ask again.
    pub(in crate::fs) fn extents(
        &self,
        view: &View,
        ino: Ino,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Extent>> {
        if ino.is_live() || range.is_empty() {
            return view.extents(ino, range, limit);
        }
        view.extents_after(self.snapshots.extents.find(view, ino, range.start)?, ino, range, limit)
    }
}

impl View {
    /// Fetches the pages of these rows and of their versions, from all disks at once.
    pub(super) fn prefetch_with_versions(&self, keys: &[Key]) {
        if keys.len() > 8 {
            self.prefetch(keys.iter().map(|key| versions_from(key)).collect());
            self.prefetch(keys.to_vec());
        }
    }
}
