//! Remembers which drive each member was on, since that is wanted most when it is gone.

use std::collections::BTreeMap;

use super::Service;
use super::tables::Table;
use crate::disk::{DiskId, DriveIdentity};
use crate::error::Result;
use crate::pool::MOST_DISKS;
use crate::store::{Key, decode, encode, number_in_table};

impl Service {
    fn remembered_drives(&self) -> Result<BTreeMap<DiskId, DriveIdentity>> {
        let all = Key::of(Table::Drive);
        let read = |key: &[u8], value: &[u8]| Ok((DiskId(number_in_table(key)?), decode(value)?));
        Ok(self
            .store
            .view()
            .first(all.to(&all.past()), 2 * MOST_DISKS, read)?
            .into_iter()
            .collect())
    }

    /// The drive of each member, as it is or as it last was.
    pub(super) fn drives(&self) -> BTreeMap<DiskId, DriveIdentity> {
        let mut drives = self.remembered_drives().unwrap_or_default();
        for member in self.pool.members() {
            // A drive that has dropped off its bus has no name any more.
            if *member.location.identity != DriveIdentity::default() {
                drives.insert(member.id(), DriveIdentity::clone(&member.location.identity));
            }
        }
        self.pool.with_roster(|roster| drives.retain(|&id, _| roster.record(id).is_some()));
        drives
    }

    pub(super) fn remember_drives(&self) -> Result<()> {
        let (before, now) = (self.remembered_drives()?, self.drives());
        if before == now {
            return Ok(());
        }
        let key = |id: &DiskId| Key::of(Table::Drive).number(id.0);
        self.store.change_for_upkeep(|txn| {
            before.keys().for_each(|id| txn.remove(&key(id)));
            now.iter().for_each(|(id, drive)| txn.put(&key(id), encode(drive)));
            Ok(())
        })
    }
}
