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
use crate::store::{Key, Txn, View, numbers};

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
    let extent = view.extent_at(ino, start)?.filter(|it| backref_key(ino, it) == *backref);
    Ok(extent.map(|extent| (ino, extent)))
}

impl Fs {
    /// Whether any extent is still as format 1 left it.
    pub(crate) fn is_migrating(&self) -> Result<bool> {
        self.store.view().has_any(&Key::of(Table::Backref))
    }

    /// Migrates a batch of extents. False if there are none left to try.
    pub(crate) fn migrate_step(&self) -> Result<bool> {
        let (mut cursor, view) = (self.migration.0.lock(), self.store.view());
        let all = Key::of(Table::Backref);
        let backrefs =
            view.last(all.to(&cursor), BATCH, |key, _| Ok(all.clone().bytes(&key[1..])))?;
        let Some(last) = backrefs.last() else { return Ok(false) };
        // This fills the cache, so that writers need not wait for the disks.
        backrefs.iter().for_each(|backref| drop(extent_of(&view, backref)));
        drop(view);
        self.store.change_for_upkeep(|txn| {
            backrefs.iter().try_for_each(|backref| match txn.migrate_backref(backref) {
                // Its backref stays, and keeps its pack from being deleted.
                Err(error @ Error::Corrupt(_)) => {
                    log::error!("cannot bring an extent into format 2: {error}");
                    Ok(())
                }
                outcome => outcome,
            })
        })?;
        *cursor = last.clone();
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
