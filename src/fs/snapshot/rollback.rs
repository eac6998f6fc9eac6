//! Makes the live rows equal to those of the snapshot that stands in for them.
//!
//! The old values are written forward like any other change, so later snapshots keep what they have.

use std::sync::atomic::Ordering::SeqCst;

use super::changes::{Interval, all_rows};
use super::versions::after;
use super::{Snapshot, SnapshotId, SnapshotOrigin, name_for};
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::keys::{Counter, owner};
use crate::store::{Key, Txn};

/// The rows that one transaction restores.
const AT_ONCE: usize = 256;

impl Fs {
    /// Takes a snapshot of the present, which it returns, and goes back to `name` in the same
    /// transaction. The steps that follow change nothing that a reader sees. The kernel is not told.
    ///
    /// If an earlier rollback has not ended, the present is a snapshot already. Going back to the one
    /// that it took needs no room, since every row that it changed has a version there.
    pub(crate) fn begin_rollback(&self, name: &str) -> Result<Snapshot> {
        self.snapshots.has_been_in_flux.store(true, SeqCst);
        if self.stand_in()?.is_some_and(|stand_in| stand_in.name.is_empty()) {
            self.finish_rollback()?;
        }
        let begin = |txn: &mut Txn| {
            let (target, now) = (txn.require_snapshot(name)?, self.now());
            let stand_in = txn.stand_in()?.map(|id| txn.snapshot(id)).transpose()?.flatten();
            let present = match stand_in.filter(|stand_in| !stand_in.name.is_empty()) {
                Some(present) => txn.count(Counter::LastSnapshot, 1).map(|_| present)?,
                None => {
                    txn.check_not_in_flux().and_then(|()| self.store.check_room(0))?;
                    let own_name = txn.free_name(&format!("before-rollback-{}", name_for(now)))?;
                    txn.add_snapshot(self.new_snapshot(own_name, SnapshotOrigin::Rollback, now))?
                }
            };
            txn.set_number(&Counter::StandIn.key(), target.id.0);
            Ok(present)
        };
        self.reclaiming(|| self.store.change(begin))
    }

    pub(crate) fn stand_in(&self) -> Result<Option<Snapshot>> {
        let view = self.store.view();
        Ok(view.stand_in()?.map(|id| view.snapshot(id)).transpose()?.flatten())
    }

    /// Ends the flux, unless a receive is the cause of it.
    pub(in crate::fs) fn finish_rollback(&self) -> Result<()> {
        while self.rollback_step()? {}
        Ok(())
    }

    /// Restores a batch of rows. False if there is nothing to restore.
    pub(crate) fn rollback_step(&self) -> Result<bool> {
        let state = &self.snapshots;
        if !state.has_been_in_flux.load(SeqCst) || state.is_receiving() || !self.is_in_flux()? {
            return Ok(false);
        }
        self.store.rehearse(|txn| self.restore_rows(txn));
        let reached =
            self.reclaiming(|| self.store.change_for_upkeep(|txn| self.restore_rows(txn)))?;
        reached.into_iter().for_each(|(run, key)| state.restoring.set(run, key));
        Ok(true)
    }

    /// Returns where to go on.
    fn restore_rows(&self, txn: &mut Txn) -> Result<Option<(u64, Key)>> {
        let Some(id) = txn.stand_in()?.filter(|_| !self.snapshots.is_receiving()) else {
            return Ok(None);
        };
        let stand_in = txn.snapshot(id)?.ok_or_else(|| Error::malformed("rollback"))?;
        // This counter moves with each new stand-in, and at no other time during the flux.
        let (run, mut rest) = (txn.counter(Counter::LastSnapshot)?, all_rows());
        rest.start = self.snapshots.restoring.get(run).unwrap_or(rest.start);
        let keys =
            txn.changed_keys(Interval::new(Some(&stand_in), SnapshotId::LIVE), &rest, AT_ONCE)?;
        if keys.is_empty() {
            txn.end_flux(&stand_in)?;
        }
        for key in keys {
            txn.replace_row(&key, txn.value(owner(&key)?.within(id), &key)?)?;
            rest.start = after(&key);
            if txn.is_large() {
                break;
            }
        }
        self.check_room_for_versions(txn).map(|()| Some((run, rest.start)))
    }
}

impl Txn {
    pub(super) fn end_flux(&mut self, stand_in: &Snapshot) -> Result<()> {
        self.remove(&Counter::StandIn.key());
        if stand_in.name.is_empty() { self.strike_off(stand_in) } else { Ok(()) }
    }
}
