//! Gives back what deleted snapshots held, and tells what others would give.
//!
//! Each version of a deleted snapshot is handed to the snapshot before it, if that reads it too, and
//! is otherwise dropped. Readers get the same answers at every point on the way.

use std::sync::atomic::Ordering::SeqCst;

use super::catalog::deleted_key;
use super::changes::all_rows;
use super::versions::{Version, after, parse_saved, saved_key};
use super::{Snapshot, SnapshotId};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::extents::BATCH;
use crate::fs::keys::{Part, Table, owner};
use crate::store::{End, HoldTally, Key, Txn, View, encode, number_in_table};

/// The versions that one transaction deals with.
const AT_ONCE: usize = 128;

#[derive(Clone, Copy, Default)]
pub(crate) struct Held {
    /// The data that deleting the snapshot alone would free.
    pub bytes: u64,
    /// Its versions.
    pub rows: u64,
}

impl View {
    /// The oldest goes first, since its versions are the ones that the snapshot before it reads.
    fn oldest_deleted(&self) -> Result<Option<SnapshotId>> {
        let all = Key::of(Table::Deleted);
        let parse = |key: &[u8], _: &[u8]| SnapshotId::from_disk(number_in_table(key)?);
        Ok(self.first(all.to(&all.past()), 1, parse)?.pop())
    }

    /// Up to `limit` of the rows that have a version in `snapshot`, from `from` on.
    fn saved_rows(&self, snapshot: SnapshotId, from: &Key, limit: usize) -> Result<Vec<Key>> {
        let (start, end) = (saved_key(snapshot, from), saved_key(snapshot, &all_rows().end));
        Ok(self
            .first(start.to(&end), limit, parse_saved)?
            .into_iter()
            .map(|(_, key)| key)
            .collect())
    }

    fn version_in(&self, snapshot: SnapshotId, key: &Key) -> Result<Version> {
        let found = self.versions(key, snapshot, 1)?.pop().filter(|it| it.snapshot == snapshot);
        found.ok_or_else(|| Error::malformed("index of a snapshot"))
    }

    /// The snapshot `before`, if it reads this version of a later one.
    fn heir(&self, version: &Version, before: Option<&Snapshot>) -> Result<Option<SnapshotId>> {
        let ino = owner(&version.key)?;
        let Some(before) = before.filter(|before| ino <= before.last_inode) else {
            return Ok(None);
        };
        let read = self.versions(&version.key, before.id, 1)?.pop();
        Ok(read.filter(|read| read.snapshot == version.snapshot).map(|_| before.id))
    }
}

impl Txn {
    /// False if the version has data in so many runs that some of it is left.
    fn dispose(&mut self, version: Version, before: Option<&Snapshot>) -> Result<bool> {
        let heir = self.heir(&version, before)?;
        self.remove_version(&version);
        if let Some(snapshot) = heir {
            self.put_version(&Version { snapshot, key: version.key.clone(), value: version.value });
        } else if let Some(extent) = version.extent()? {
            let (span, (len, _)) = (extent.span, self.reach(extent.span, End::Back, BATCH)?);
            self.release_hold(span.part(span.len - len, len))?;
            if len < span.len {
                let value = Some(encode(&span.part(0, span.len - len)).into());
                self.put_version(&Version { value, ..version });
                return Ok(false);
            }
        }
        before
            .map_or(Ok(()), |before| self.drop_if_needless(&version.key, before.id))
            .map(|()| true)
    }

    /// A name that came and went between two snapshots leaves nothing behind.
    fn drop_if_needless(&mut self, key: &Key, snapshot: SnapshotId) -> Result<()> {
        let mut versions = self.versions(key, snapshot, 2)?.into_iter();
        if let Some(own) = versions.next().filter(|first| first.snapshot == snapshot) {
            let next = versions.next().map_or_else(|| self.live_value(key), |it| Ok(it.value))?;
            if own.is_needless_before(&next) {
                self.remove_version(&own);
            }
        }
        Ok(())
    }
}

impl Fs {
    /// Deals with a batch of the versions of deleted snapshots. False if none are left.
    pub(crate) fn reap_snapshots(&self) -> Result<bool> {
        let view = self.store.view();
        let Some(deleted) = self.next_to_reap(&view)? else { return Ok(false) };
        // This fills the cache, so that writers need not wait for the disks.
        let from = self.snapshots.reaping.get(deleted.0).unwrap_or(all_rows().start);
        view.prefetch_with_versions(&view.saved_rows(deleted, &from, AT_ONCE)?);
        drop(view);
        self.store.rehearse(|txn| self.reap_versions(txn));
        let reached = self.store.change_for_upkeep(|txn| self.reap_versions(txn))?;
        reached.into_iter().for_each(|(deleted, key)| self.snapshots.reaping.set(deleted.0, key));
        Ok(true)
    }

    /// Whether a deleted snapshot still has versions, which others may yet inherit.
    pub(crate) fn has_snapshots_to_reap(&self) -> Result<bool> {
        Ok(self.store.view().oldest_deleted()?.is_some())
    }

    /// A receive needs the index of its stand-in until it has told the kernel what changed.
    fn next_to_reap(&self, view: &View) -> Result<Option<SnapshotId>> {
        let receiving = self.snapshots.receiving.load(SeqCst);
        Ok(view.oldest_deleted()?.filter(|deleted| receiving == 0 || deleted.0 < receiving))
    }

    /// Returns where to go on.
    fn reap_versions(&self, txn: &mut Txn) -> Result<Option<(SnapshotId, Key)>> {
        let Some(deleted) = self.next_to_reap(txn)? else { return Ok(None) };
        if txn.snapshot(deleted)?.is_some() {
            return Err(Error::malformed("list of deleted snapshots"));
        }
        let mut from = self.snapshots.reaping.get(deleted.0).unwrap_or(all_rows().start);
        let (before, keys) =
            (txn.snapshot_before(deleted)?, txn.saved_rows(deleted, &from, AT_ONCE)?);
        if keys.is_empty() {
            txn.remove(&deleted_key(deleted));
        }
        for key in keys {
            if txn.is_large() || !txn.dispose(txn.version_in(deleted, &key)?, before.as_ref())? {
                break;
            }
            from = after(&key);
        }
        Ok(Some((deleted, from)))
    }

    /// What this snapshot holds. That takes a look at every row
    /// which changed between it and the next, and is given up when `goes_on` says so.
    pub(crate) fn held_alone(
        &self,
        snapshot: &Snapshot,
        mut goes_on: impl FnMut() -> bool,
    ) -> Result<Option<Held>> {
        let (mut tally, mut from) = (HoldTally::default(), all_rows().start);
        let mut rows = 0;
        while goes_on() {
            let view = self.store.view();
            let (before, mut keys) =
                (view.snapshot_before(snapshot.id)?, view.saved_rows(snapshot.id, &from, BATCH)?);
            let Some(last) = keys.last() else {
                return tally.total(&view).map(|bytes| Some(Held { bytes, rows }));
            };
            (from, rows) = (after(last), rows + keys.len() as u64);
            keys.retain(|key| Part::Extent.has(key));
            for key in keys {
                let version = view.version_in(snapshot.id, &key)?;
                if let Some(extent) = version.extent()?
                    && view.heir(&version, before.as_ref())?.is_none()
                {
                    tally.add(&view, extent.span)?;
                }
            }
        }
        Ok(None)
    }
}
