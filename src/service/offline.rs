//! Lets go of a disk for the operator, and takes it back.
//!
//! A disk that is offline counts as lost in every way but two: it is not taken back when it is
//! found, and it is not rebuilt onto the others. That is on record, so it holds for the next mount
//! too, unless the pool then needs the disk.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::time::Duration;

use super::Service;
use super::tables::Table;
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::pack::ShardState;
use crate::pool::{MOST_DISKS, MemberRecord, Probe};
use crate::store::{CommitKind, Key, number_in_table};
use crate::text::escape;

pub(super) const OFFLINE: &str = "taken offline";
/// How long a disk is given to close its files, after which its filesystem can be unmounted.
const CLOSING: Duration = Duration::from_secs(10);

fn key(disk: DiskId) -> Key {
    Key::of(Table::Offline).number(disk.0)
}

impl Service {
    pub(super) fn is_offline(&self, disk: DiskId) -> bool {
        self.offline.lock().contains(&disk)
    }

    /// Stops using a member, unless the pool cannot do without it.
    pub(crate) fn take_offline(&self, path: &Path) -> Result<()> {
        self.prepare_command()?;
        let (_changing, record) = (self.upkeep.membership().lock(), self.member_at(path)?);
        // The packs that are being sealed have to be counted too.
        self.store.commit(CommitKind::Quick)?;
        if let Some(why) = self.need_for(record.id)? {
            return Err(Error::Refused(format!("cannot take {} offline: {why}", record.name())));
        }
        self.store.change_for_upkeep(|txn| {
            txn.put(&key(record.id), Vec::new());
            Ok(())
        })?;
        self.store.commit(CommitKind::Quick)?;
        self.let_go_of(record.id);
        self.store.commit(CommitKind::Checkpoint)?;
        let (until, paths) = (self.now() + CLOSING, self.disk_paths.all());
        while paths.iter().any(|it| it.last_held(record.id) && !it.is_quiet()) && self.now() < until
        {
            self.pool.env.clock.sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// Uses a member again. Upkeep then sends it what it has missed.
    pub(crate) fn bring_online(&self, path: &Path) -> Result<()> {
        let record = self.member_at(path)?;
        // The pool may have no quorum without it.
        self.offline.lock().remove(&record.id);
        self.prepare_command()?;
        self.store.change_for_upkeep(|txn| {
            txn.remove(&key(record.id));
            Ok(())
        })?;
        self.store.commit(CommitKind::Quick)?;
        if self.is_lost(record.id) {
            let name = record.name();
            let why = "it is used again as soon as it is back, and `cascadefs rebuild` replaces it";
            return Err(Error::Unavailable(format!(
                "{name} was not found in working order; {why}"
            )));
        }
        Ok(())
    }

    /// Lets go of the disks that were offline when the pool was closed, as far as it can do without them.
    pub(super) fn restore_offline(&self) {
        let (all, view) = (Key::of(Table::Offline), self.store.view());
        let disks = view.first(all.to(&all.past()), 4 * MOST_DISKS, |key, _| number_in_table(key));
        for record in disks
            .into_iter()
            .flatten()
            .filter_map(|id| self.pool.roster().record(DiskId(id)).cloned())
        {
            match self.need_for(record.id).unwrap_or(Some("some metadata cannot be read")) {
                Some(why) => log::warn!("{} is used although it is offline: {why}", record.name()),
                None => self.let_go_of(record.id),
            }
        }
    }

    fn member_at(&self, path: &Path) -> Result<MemberRecord> {
        let is_here = |record: &MemberRecord| match self.pool.disk(record.id) {
            Some(member) => member.path == path || member.location.real_path == path,
            None => record.path.is(path),
        };
        self.pool.roster().records.into_iter().find(is_here).ok_or_else(|| {
            let fix = "give its path as `cascadefs status` shows it";
            Error::Refused(format!("{} is no disk of this pool; {fix}", escape(path)))
        })
    }

    /// Why the pool cannot do without `disk`, if so.
    fn need_for(&self, disk: DiskId) -> Result<Option<&'static str>> {
        let mut others: BTreeSet<_> = self.readable();
        if !others.remove(&disk) {
            return Ok(None);
        }
        let voters = Vec::from_iter(self.store.in_sync().into_iter().filter(|&id| id != disk));
        if !self.store.would_be_quorum(&voters) {
            return Ok(Some("too few disks would be left to write to the pool"));
        }
        let mut is_needed = false;
        self.store.view().census(&self.store.packs().suspects(), |shape, _| {
            let helps = shape.shards().any(|it| it.0 == disk && it.1 != ShardState::Missing);
            is_needed |= helps && shape.margin(|other| others.contains(&other)) < 0;
        })?;
        Ok(is_needed
            .then_some("some data could not be read without it; run `cascadefs rebuild` first"))
    }

    fn let_go_of(&self, disk: DiskId) {
        self.offline.lock().insert(disk);
        let Some(member) = self.pool.disk(disk) else { return };
        member.set_fault(&io::Error::new(io::ErrorKind::Interrupted, OFFLINE));
        self.pool.detach(&member);
        self.disk_paths.all().iter().for_each(|it| it.lose(&member, Probe::Failed(OFFLINE.into())));
    }
}
