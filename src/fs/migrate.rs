//! Brings the extents of format 1 into the store's address map.
//!
//! Format 1 has no such map. It has a backref for each extent, by which its cleaner found the files
//! in a pack. Migrating an extent removes its backref and has the store adopt its span, in one
//! transaction, so every extent has exactly one of the two at any moment, across crashes too. That
//! is done to an extent before it is changed or shared, and to all others in the background. Until
//! then it reads as before, and the cleaner leaves its pack alone.

use parking_lot::Mutex;

use super::extents::{BATCH, Extent};
use super::keys::Table;
use super::{Fs, Ino};
use crate::error::{Error, Result};
use crate::store::{Key, Segment, Txn, View, numbers};

/// The backref before which the migration goes on. It goes from the newest segment to the oldest,
/// because the open pack may have to be moved at once if the disks are full.
pub(super) struct Migration(Mutex<Key>);

impl Default for Migration {
    fn default() -> Migration {
        Migration(Mutex::new(Key::of(Table::Backref).past()))
    }
}

pub(super) fn backref_key(ino: Ino, extent: &Extent) -> Key {
    Key::of(Table::Backref).number(extent.span.segment.0).number(ino.0).number(extent.start)
}

/// The extent that a backref names, if there is one.
fn extent_of(view: &View, backref: &Key) -> Result<Option<(Ino, Extent)>> {
    let (ino, start) = numbers(backref, 1).map(|[_, ino, start]| (Ino(ino), start))?;
    let extent = view.extent_at(ino.live(), start)?.filter(|it| backref_key(ino, it) == *backref);
    Ok(extent.map(|extent| (ino, extent)))
}

impl Fs {
    /// Whether any extent is still as format 1 left it.
    pub(crate) fn is_migrating(&self) -> Result<bool> {
        self.store.view().has_any(&Key::of(Table::Backref))
    }

    /// Migrates a batch of extents. False if there are none left to try.
    pub(crate) fn migrate_step(&self) -> Result<bool> {
        self.migrate_batch(&Key::of(Table::Backref), &mut self.migration.0.lock())
    }

    /// Has the next steps try again the extents that earlier ones had to pass over.
    pub(crate) fn retry_migration(&self) {
        *self.migration.0.lock() = Key::of(Table::Backref).past();
    }

    /// Migrates the extents of one segment out of turn.
    pub(crate) fn migrate_segment(&self, segment: Segment) -> Result<()> {
        let first = Key::of(Table::Backref).number(segment.0);
        let mut cursor = first.past();
        while self.migrate_batch(&first, &mut cursor)? {}
        Ok(())
    }

    /// Takes the last backrefs from `first` up to `cursor`, which it moves. One whose extent is
    /// unreadable or malformed is passed over. It stays, and keeps its pack from being deleted.
    fn migrate_batch(&self, first: &Key, cursor: &mut Key) -> Result<bool> {
        let copy = |key: &[u8], _: &[u8]| Ok(Key::of(Table::Backref).bytes(&key[1..]));
        let mut backrefs = self.store.view().last(first.to(cursor), BATCH, copy)?;
        let Some(last) = backrefs.last().cloned() else { return Ok(false) };
        // This also fills the cache, so that writers need not wait for the disks. Each takes a new
        // view, because one that has met an unreadable page reads nothing more.
        let mut failure = None;
        backrefs.retain(|it| {
            extent_of(&self.store.view(), it).map_err(|error| failure = Some(error)).is_ok()
        });
        self.store.change_for_upkeep(|txn| {
            backrefs.iter().try_for_each(|backref| match txn.migrate_backref(backref) {
                Err(error @ Error::Corrupt(_)) => {
                    failure = Some(error);
                    Ok(())
                }
                outcome => outcome,
            })
        })?;
        if let Some(error) = failure {
            log::error!("cannot bring some extents into format 2: {error}");
        }
        *cursor = last;
        Ok(true)
    }
}

impl Txn {
    /// Migrates `extent`, which must be whole as its row has it, unless that is done already.
    pub(super) fn migrate_extent(&mut self, ino: Ino, extent: &Extent) -> Result<()> {
        let backref = backref_key(ino, extent);
        if self.get(&backref, |_| Ok(()))?.is_some() {
            self.adopt(extent.span)?;
            self.remove(&backref);
        }
        Ok(())
    }

    fn migrate_backref(&mut self, backref: &Key) -> Result<()> {
        match extent_of(self, backref)? {
            Some((ino, extent)) => self.migrate_extent(ino, &extent),
            // A writer has migrated and removed it since the batch was listed.
            None if self.get(backref, |_| Ok(()))?.is_none() => Ok(()),
            None => Err(Error::malformed("backref")),
        }
    }
}
