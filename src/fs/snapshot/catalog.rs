//! The list of snapshots: taking one, finding one, and striking one off.

use serde::{Deserialize, Serialize};

use super::Stale;
use crate::error::{Error, Result};
use crate::fs::keys::{Counter, Table};
use crate::fs::{Fs, Ino, LONGEST_NAME, Time};
use crate::store::{Key, Txn, View, decode, encode, number_in_table};
use crate::text::escape;

/// So many can be listed in a few megabytes.
const MOST_SNAPSHOTS: usize = 100_000;

/// A snapshot's number. Later ones have higher numbers, and a committed one is never used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SnapshotId(pub u64);

impl SnapshotId {
    /// Stands for the live tree.
    pub(crate) const LIVE: SnapshotId = SnapshotId(0);
    pub(in crate::fs) const LAST: SnapshotId = SnapshotId((u64::MAX >> Ino::BITS) - 1);

    pub(in crate::fs) const fn next(self) -> SnapshotId {
        SnapshotId(self.0 + 1)
    }

    pub(super) fn from_disk(number: u64) -> Result<SnapshotId> {
        let is_sound = (1..=SnapshotId::LAST.0).contains(&number);
        is_sound.then_some(SnapshotId(number)).ok_or_else(|| Error::malformed("snapshot"))
    }

    pub(crate) fn root(self) -> Ino {
        Ino::ROOT.within(self)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SnapshotOrigin {
    Manual,
    /// The only kind that the schedule deletes.
    Schedule,
    /// The tree as it was before a rollback.
    Rollback,
    Received,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    #[serde(skip)]
    pub id: SnapshotId,
    /// It is empty for the one that stands in during a receive, which is never listed.
    pub name: String,
    pub created: Time,
    pub origin: SnapshotOrigin,
    /// Random, and the same in every pool that has received it.
    pub(super) guid: [u8; 16],
    /// It has no inode with a higher number.
    pub(super) last_inode: Ino,
}

impl Snapshot {
    pub(super) fn parse(key: &[u8], value: &[u8]) -> Result<Snapshot> {
        let id = SnapshotId::from_disk(number_in_table(key)?)?;
        let snapshot = Snapshot { id, ..decode(value)? };
        let is_sound = snapshot.last_inode.is_live()
            && (snapshot.name.is_empty() || check_name(&snapshot.name).is_ok());
        is_sound.then_some(snapshot).ok_or_else(|| Error::malformed("snapshot"))
    }
}

/// The name of a snapshot that is given none: its time in UTC, without the colons that Windows forbids.
pub(crate) fn name_for(Time(seconds, _): Time) -> String {
    let time = jiff::Timestamp::from_second(seconds).unwrap_or_default();
    time.strftime("%Y-%m-%dT%H-%M-%SZ").to_string()
}

pub(super) fn check_name(name: &str) -> Result<()> {
    let why = match name {
        "" | "." | ".." => "a directory cannot be called that",
        _ if name.len() > LONGEST_NAME => "it is longer than 255 bytes",
        _ if name.contains('/') => "it has a slash",
        _ if name.contains(char::is_control) => "it has a control character",
        _ if name.trim() != name => "it starts or ends with a space",
        _ if name.starts_with('-') => "it would be taken for an option",
        _ => return Ok(()),
    };
    Err(Error::Refused(format!("`{}` cannot be the name of a snapshot: {why}", escape(name))))
}

fn record_key(id: SnapshotId) -> Key {
    Key::of(Table::Snapshot).number(id.0)
}

fn name_key(name: &[u8]) -> Key {
    Key::of(Table::SnapshotName).bytes(name)
}

pub(super) fn deleted_key(id: SnapshotId) -> Key {
    Key::of(Table::Deleted).number(id.0)
}

impl View {
    pub(super) fn snapshot(&self, id: SnapshotId) -> Result<Option<Snapshot>> {
        let key = record_key(id);
        self.get(&key, |value| Snapshot::parse(&key, value))
    }

    pub(super) fn snapshot_named(&self, name: &[u8]) -> Result<Option<Snapshot>> {
        let Some(id) = self.get(&name_key(name), decode)? else { return Ok(None) };
        self.snapshot(SnapshotId::from_disk(id)?)
    }

    pub(super) fn require_snapshot(&self, name: &str) -> Result<Snapshot> {
        self.snapshot_named(name.as_bytes())?.ok_or_else(|| {
            let name = escape(name);
            Error::Refused(format!(
                "there is no snapshot `{name}`; `cascadefs snapshot list` shows them"
            ))
        })
    }

    /// Up to `limit` of those that have names, from `first` on.
    pub(super) fn snapshots(&self, first: SnapshotId, limit: usize) -> Result<Vec<Snapshot>> {
        let end = Key::of(Table::Snapshot).past();
        let mut found = self.first(record_key(first).to(&end), limit + 1, Snapshot::parse)?;
        found.retain(|snapshot| !snapshot.name.is_empty());
        found.truncate(limit);
        Ok(found)
    }

    pub(super) fn snapshot_before(&self, id: SnapshotId) -> Result<Option<Snapshot>> {
        Ok(self.last(Key::of(Table::Snapshot).to(&record_key(id)), 1, Snapshot::parse)?.pop())
    }

    /// The last inode of the newest snapshot, by its number there. It is 0 if there is none.
    pub(in crate::fs) fn horizon(&self) -> Result<Ino> {
        self.counter(Counter::Horizon).map(Ino)
    }

    pub(crate) fn stand_in(&self) -> Result<Option<SnapshotId>> {
        let number = self.counter(Counter::StandIn)?;
        (number > 0).then(|| SnapshotId::from_disk(number)).transpose()
    }

    pub(super) fn check_name_is_free(&self, name: &str) -> Result<()> {
        check_name(name)?;
        match self.snapshot_named(name.as_bytes())? {
            None => Ok(()),
            Some(_) => Err(Error::Refused(format!("the pool has a snapshot `{name}` already"))),
        }
    }

    /// `stem`, with a number after it if that is taken.
    pub(super) fn free_name(&self, stem: &str) -> Result<String> {
        let (mut name, mut number) = (stem.to_owned(), 1);
        while self.snapshot_named(name.as_bytes())?.is_some() {
            number += 1;
            name = format!("{stem}-{number}");
        }
        Ok(name)
    }

    pub(super) fn check_not_in_flux(&self) -> Result<()> {
        let why = "a receive or a rollback is under way; try again when it has ended";
        if self.stand_in()?.is_none() { Ok(()) } else { Err(Error::Busy(why.into())) }
    }
}

impl Txn {
    /// Records the live tree as `new`, which gets its number and its last inode here.
    pub(super) fn add_snapshot(&mut self, new: Snapshot) -> Result<Snapshot> {
        let id = SnapshotId(self.count(Counter::LastSnapshot, 1)?);
        let last_inode = Ino(self.counter(Counter::LastInode)?).min(Ino::LAST);
        if id > SnapshotId::LAST || self.count(Counter::Snapshots, 1)? > MOST_SNAPSHOTS as u64 {
            return Err(Error::Refused(format!(
                "a pool can keep {MOST_SNAPSHOTS} snapshots, and take {} in its life",
                SnapshotId::LAST.0
            )));
        }
        if id <= self.horizon()?.tree() {
            return Err(Error::malformed("count of snapshots"));
        }
        if !new.name.is_empty() {
            self.check_name_is_free(&new.name)?;
            self.put(&name_key(new.name.as_bytes()), encode(&id.0));
        }
        let snapshot = Snapshot { id, last_inode, ..new };
        self.put(&record_key(id), encode(&snapshot));
        self.set_number(&Counter::Horizon.key(), last_inode.within(id).0);
        Ok(snapshot)
    }

    /// Its versions are left to `reap_snapshots`.
    pub(super) fn strike_off(&mut self, snapshot: &Snapshot) -> Result<()> {
        self.remove(&record_key(snapshot.id));
        self.remove(&name_key(snapshot.name.as_bytes()));
        self.put(&deleted_key(snapshot.id), Vec::new());
        self.count(Counter::Snapshots, -1)?;
        let newest = self.snapshot_before(SnapshotId::LAST.next())?;
        let horizon = newest.map_or(0, |newest| newest.last_inode.within(newest.id).0);
        self.set_number(&Counter::Horizon.key(), horizon);
        Ok(())
    }
}

impl Fs {
    /// All of them, the oldest first.
    pub(crate) fn snapshots(&self) -> Result<Vec<Snapshot>> {
        self.store.view().snapshots(SnapshotId::LIVE, MOST_SNAPSHOTS)
    }

    pub(crate) fn snapshot_count(&self) -> Result<u64> {
        self.store.view().counter(Counter::Snapshots)
    }

    pub(crate) fn snapshot_named(&self, name: &str) -> Result<Snapshot> {
        self.store.view().require_snapshot(name)
    }

    pub(super) fn new_snapshot(
        &self,
        name: String,
        origin: SnapshotOrigin,
        created: Time,
    ) -> Snapshot {
        let guid = u128::from(self.store.random()) << 64 | u128::from(self.store.random());
        let (id, last_inode) = (SnapshotId::LIVE, Ino::ROOT);
        Snapshot { id, name, created, origin, guid: guid.to_le_bytes(), last_inode }
    }

    /// Takes a snapshot, which is durable with the next commit.
    pub(crate) fn take_snapshot(
        &self,
        name: Option<&str>,
        origin: SnapshotOrigin,
        created: Time,
    ) -> Result<Snapshot> {
        name.map(check_name).transpose()?;
        let take = |txn: &mut Txn| {
            txn.check_not_in_flux()?;
            let name =
                name.map_or_else(|| txn.free_name(&name_for(created)), |it| Ok(it.into()))?;
            let snapshot = txn.add_snapshot(self.new_snapshot(name, origin, created))?;
            self.store.check_room(0).map(|()| snapshot)
        };
        let snapshot = self.with_cleaning(|| self.store.change(take))?;
        self.snapshots.tell(Stale::Inode(Ino::SNAPSHOTS));
        Ok(snapshot)
    }

    /// Deletes one by its number, which cannot have passed to another as its name can.
    pub(crate) fn expire_snapshot(&self, id: SnapshotId) -> Result<()> {
        self.delete(|txn| Ok(Vec::from_iter(txn.snapshot(id)?)))
    }

    /// Deletes all of these, or none. It needs no room.
    pub(crate) fn delete_snapshots(&self, names: &[String]) -> Result<()> {
        self.delete(|txn| names.iter().map(|name| txn.require_snapshot(name)).collect())
    }

    fn delete(&self, choose: impl FnOnce(&Txn) -> Result<Vec<Snapshot>>) -> Result<()> {
        self.store.change(|txn| {
            let mut doomed = choose(txn)?;
            doomed.sort_by_key(|snapshot| snapshot.id);
            doomed.dedup();
            for snapshot in doomed {
                if txn.stand_in()? == Some(snapshot.id) {
                    return Err(Error::Busy(format!(
                        "the rollback to `{}` has not ended yet; `cascadefs status` says how to undo it",
                        snapshot.name
                    )));
                }
                txn.strike_off(&snapshot)?;
            }
            Ok(())
        })?;
        self.snapshots.tell(Stale::Inode(Ino::SNAPSHOTS));
        Ok(())
    }
}
