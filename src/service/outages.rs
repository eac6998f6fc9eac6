//! Finds what stops programs from saving. It asks no disk, since it runs every second.

use super::{Outage, OutageKind, Service};
use crate::error::Result;

/// The most that the kernel writes in one request, which fails whole if it does not fit.
const LARGEST_REQUEST: u64 = 1 << 20;

impl Service {
    /// What stops programs now, the deepest cause first.
    pub(super) fn outages(&self) -> Result<Vec<Outage>> {
        let store = &self.store;
        let only = |kind, message| Ok(vec![Outage { kind, message }]);
        if let Some(why) = store.superseded() {
            return only(OutageKind::Superseded, why);
        }
        if let Some(why) = store.halted() {
            return only(OutageKind::CommitFailed, why);
        }
        if let Some(why) = store.unreadable_log() {
            return only(OutageKind::UnreadableLog, format!("the pool is read-only: {why}"));
        }
        // No program expects to save to a pool that is not mounted for writing.
        if !self.threads.is_started() || !self.access.may_write() {
            return Ok(Vec::new());
        }
        if let Some(why) = &self.read_only {
            let message = format!("the mount is read-only, for when it was made {why}");
            return only(OutageKind::ReadOnly, message + &self.lost_disks());
        }
        let full = self.fullness()?.map(|message| Outage { kind: OutageKind::Full, message });
        let unsaved = match store.check_quorum() {
            Err(error) => Some((OutageKind::NoQuorum, error.to_string())),
            Ok(()) => self.store.commit_failure().map(|why| (OutageKind::CommitFailed, why)),
        };
        let unsaved = unsaved.map(|(kind, why)| Outage {
            kind,
            message: format!("changes cannot be saved: {why}{}", self.lost_disks()),
        });
        Ok(full.into_iter().chain(unsaved).collect())
    }

    fn least_room(&self) -> u64 {
        LARGEST_REQUEST + self.store.pack_unit() as u64
    }

    pub(super) fn is_full(&self) -> Result<bool> {
        Ok(self.store.usage()?.free() < self.least_room())
    }

    /// Says that the pool is full, and which disks make it so.
    fn fullness(&self) -> Result<Option<String>> {
        let least = self.least_room();
        let (members, rooms) = (self.pool.members(), self.store.rooms());
        let is_stuck = self.store.check_quorum().is_err() || self.store.commit_failure().is_some();
        let lacks_room = members.iter().any(|member| self.pool.lack_of_room(member).is_some());
        if !(self.is_full()? || (is_stuck && lacks_room)) {
            return Ok(None);
        }
        let causes = members.iter().filter_map(|member| {
            let room = rooms.iter().find(|room| room.id == member.id())?;
            let tightness = match room.is_cramped() && room.spare() > 0 {
                true => "no room is left for its copy of the metadata to grow",
                false => "no room is left",
            };
            let tightness = (room.available() < least).then(|| tightness.into());
            let cause = self.pool.lack_of_room(member).or(tightness)?;
            Some(format!("; {}: {cause}", member.name()))
        });
        Ok(Some(format!("the pool is full{}", causes.collect::<String>())))
    }

    /// The members that are absent or faulted, as the end of a message.
    fn lost_disks(&self) -> String {
        let records = self.pool.roster().records;
        let lost =
            records.iter().filter(|record| self.is_lost(record.id)).map(|record| record.name());
        match lost.collect::<Vec<_>>().join(", ") {
            names if names.is_empty() => names,
            names => format!("; missing or faulted: {names}"),
        }
    }
}
