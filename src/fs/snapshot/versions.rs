//! Saves the old values of rows. Every change to an inode's rows goes through here.

use bytes::Bytes;

use super::catalog::{Snapshot, SnapshotId};
use crate::error::{Error, Result};
use crate::fs::extents::Extent;
use crate::fs::keys::{Counter, Part, Table, owner, row_key};
use crate::fs::orphans::orphan_key;
use crate::fs::{Ino, Inode};
use crate::store::{Key, Ledger, Txn, View, decode, number_in_table};

const INDEX: &str = "the index of the snapshots' rows disagrees with the rows";
const NAMES: &str = "the snapshots disagree with the list of their names";

/// What a row was in a snapshot.
pub(super) struct Version {
    pub key: Key,
    pub snapshot: SnapshotId,
    /// `None` if there was no such row.
    pub value: Option<Bytes>,
}

impl Version {
    pub(super) fn parse(key: &[u8], value: &[u8]) -> Result<Version> {
        #[cfg(test)]
        View::count_row();
        let (Some(([_, row @ .., 0], number)), [] | [1, ..]) = (key.split_last_chunk(), value)
        else {
            return Err(Error::malformed("row of a snapshot"));
        };
        let (key, snapshot) = (row_key(row), SnapshotId::from_disk(u64::from_be_bytes(*number))?);
        owner(&key).map(|_| Version {
            key,
            snapshot,
            value: value.get(1..).map(Bytes::copy_from_slice),
        })
    }

    pub(super) fn extent(&self) -> Result<Option<Extent>> {
        extent_in(&self.key, self.value.as_deref())
    }
}

/// The extent in a row, if it is a row of that part and exists.
pub(super) fn extent_in(key: &[u8], value: Option<&[u8]>) -> Result<Option<Extent>> {
    value.filter(|_| Part::Extent.has(key)).map(|value| Extent::parse(key, value)).transpose()
}

/// Where the versions of the rows from `key` on begin. They sort as their rows do, since no row's key
/// is another's followed by a zero.
pub(super) fn versions_from(key: &[u8]) -> Key {
    Key::of(Table::Version).bytes(&key[1..])
}

/// The first key that a row after `key` can have.
pub(super) fn after(key: &Key) -> Key {
    key.clone().bytes(&[1])
}

fn version_key(key: &[u8], snapshot: SnapshotId) -> Key {
    versions_from(key).bytes(&[0]).number(snapshot.0)
}

pub(super) fn saved_key(snapshot: SnapshotId, key: &[u8]) -> Key {
    Key::of(Table::Saved).number(snapshot.0).bytes(&key[1..])
}

/// The snapshot and the row that an entry of the index names.
pub(super) fn parse_saved(key: &[u8], _: &[u8]) -> Result<(SnapshotId, Key)> {
    let (start, row) = key.split_at_checked(9).ok_or_else(|| Error::malformed("key"))?;
    let row = row_key(row);
    owner(&row).and_then(|_| Ok((SnapshotId::from_disk(number_in_table(start)?)?, row)))
}

impl View {
    /// Up to `limit` of the versions of a row, from `snapshot` on.
    pub(super) fn versions(
        &self,
        key: &Key,
        snapshot: SnapshotId,
        limit: usize,
    ) -> Result<Vec<Version>> {
        let end = version_key(key, SnapshotId::LAST.next());
        self.first(version_key(key, snapshot).to(&end), limit, Version::parse)
    }

    pub(super) fn live_value(&self, key: &Key) -> Result<Option<Bytes>> {
        self.get(key, |value| Ok(Bytes::copy_from_slice(value)))
    }

    /// Whether the newest snapshot still reads this live row.
    pub(in crate::fs) fn is_in_snapshot(&self, ino: Ino, key: &Key) -> Result<bool> {
        let horizon = self.horizon()?;
        Ok(ino <= horizon.live() && self.versions(key, horizon.tree(), 1)?.is_empty())
    }
}

impl Txn {
    pub(in crate::fs) fn put_row(&mut self, ino: Ino, key: &Key, value: Vec<u8>) -> Result<()> {
        self.set_row(ino, key, Some(value.into()))
    }

    pub(in crate::fs) fn remove_row(&mut self, ino: Ino, key: &Key) -> Result<()> {
        self.set_row(ino, key, None)
    }

    /// An extent's old data must still be live, and adopted.
    fn set_row(&mut self, ino: Ino, key: &Key, value: Option<Bytes>) -> Result<()> {
        ino.check_live()?;
        let horizon = self.horizon()?;
        if ino <= horizon.live() {
            match &self.versions(key, horizon.tree(), 2)?[..] {
                [] => self.save(key, horizon.tree())?,
                // The row is as it was. Every temporary name would otherwise leave two versions.
                [only] if only.snapshot == horizon.tree() && only.is_needless_before(&value) => {
                    self.remove_version(only);
                }
                _ => {}
            }
        }
        match value {
            Some(value) => self.put(key, value),
            None => self.remove(key),
        }
        Ok(())
    }

    fn save(&mut self, key: &Key, snapshot: SnapshotId) -> Result<()> {
        let version = Version { key: key.clone(), snapshot, value: self.live_value(key)? };
        version.extent()?.map(|extent| self.hold(extent.span)).transpose()?;
        self.put_version(&version);
        Ok(())
    }

    /// Lists a live extent as changed, which is how an incremental send learns that a new copy of it
    /// need not be sent.
    pub(in crate::fs) fn note_source_of_copy(&mut self, ino: Ino, extent: &Extent) -> Result<()> {
        let key = Part::Extent.of(ino).number(extent.start);
        if self.is_in_snapshot(ino, &key)? && self.extent_at(ino, extent.start)? == Some(*extent) {
            self.save(&key, self.horizon()?.tree())?;
        }
        Ok(())
    }

    pub(super) fn put_version(&mut self, Version { key, snapshot, value }: &Version) {
        let value = value.as_ref().map_or(Vec::new(), |value| [&[1], &value[..]].concat());
        self.put(&version_key(key, *snapshot), value);
        self.put(&saved_key(*snapshot, key), Vec::new());
    }

    /// Its hold, if it has one, is the caller's to release.
    pub(super) fn remove_version(&mut self, Version { key, snapshot, .. }: &Version) {
        self.remove(&version_key(key, *snapshot));
        self.remove(&saved_key(*snapshot, key));
    }

    /// Gives a live row a value from elsewhere, and keeps the counts and lists in step. An extent's new
    /// data must be live.
    pub(super) fn replace_row(&mut self, key: &Key, new: Option<Bytes>) -> Result<()> {
        let (ino, old) = (owner(key)?, self.live_value(key)?);
        if old == new {
            return Ok(());
        }
        for (value, sign) in [(&old, -1), (&new, 1)] {
            let Some(value) = value.as_ref().filter(|_| Part::Attributes.has(key)) else {
                continue;
            };
            let inode = Inode::parse(value)?;
            self.count(Counter::Inodes, sign)?;
            self.count(Counter::Protected, sign * i64::from(inode.flags.protection().is_any()))?;
            match (inode.links, sign) {
                (0, 1) => self.put(&orphan_key(ino), Vec::new()),
                (0, _) => self.remove(&orphan_key(ino)),
                _ => {}
            }
        }
        if new.is_none() && Part::Attributes.has(key) {
            self.forget_fragments(ino)?;
        }
        let old = extent_in(key, old.as_deref())?;
        old.map(|old| self.migrate_extent(ino, &old)).transpose()?;
        extent_in(key, new.as_deref())?.map(|new| self.retain(new.span)).transpose()?;
        self.set_row(ino, key, new)?;
        old.map_or(Ok(()), |old| self.release(old.span))
    }
}

impl Version {
    /// Whether it says nothing that the value which follows it does not. An extent always does, since it
    /// may be the source of a copy.
    pub(super) fn is_needless_before(&self, next: &Option<Bytes>) -> bool {
        self.value == *next && (next.is_none() || !Part::Extent.has(&self.key))
    }
}

/// Enters a row of the snapshots' tables in the ledger of an audit.
pub(in crate::fs) fn audit_row(
    ledger: &mut Ledger,
    key: &[u8],
    value: &[u8],
    sign: i64,
) -> Result<()> {
    let is_in = |table: Table| key.first() == Some(&(table as u8));
    if is_in(Table::Version) {
        let version = Version::parse(key, value)?;
        ledger.enter(INDEX, (version.snapshot.0, &version.key[..]), sign);
        ledger.require(Counter::LastSnapshot.key(), version.snapshot.0);
        version.extent()?.inspect(|extent| ledger.hold(extent.span, sign));
    } else if is_in(Table::Saved) {
        let (snapshot, row) = parse_saved(key, value)?;
        ledger.enter(INDEX, (snapshot.0, &row[..]), -sign);
    } else if is_in(Table::Snapshot) {
        let snapshot = Snapshot::parse(key, value)?;
        ledger.count(Counter::Snapshots.key(), sign);
        ledger.require(Counter::LastSnapshot.key(), snapshot.id.0);
        ledger.require(Counter::LastInode.key(), snapshot.last_inode.0);
        if !snapshot.name.is_empty() {
            ledger.enter(NAMES, (snapshot.name.as_bytes(), snapshot.id.0), sign);
        }
    } else if is_in(Table::SnapshotName) {
        ledger.enter(NAMES, (&key[1..], decode::<u64>(value)?), -sign);
    }
    Ok(())
}
