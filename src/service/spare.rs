//! Decides when a lost disk has been away for so long that its shards are rebuilt on the others.
//!
//! It stays a member, and counts against the quorum. If it returns, it is caught up like any other, the
//! shards that are now elsewhere are deleted from it, and it takes new ones.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Service, SpareAfter};
use crate::disk::DiskId;
use crate::time::Instant;

const BY_DEFAULT: Duration = Duration::from_secs(3600);

/// Since when each lost member has been so. A new mount counts from its own start.
#[derive(Default)]
pub(super) struct Absences {
    since: BTreeMap<DiskId, Instant>,
    given_up: BTreeSet<DiskId>,
}

impl Absences {
    pub(super) fn round(&mut self, service: &Service) {
        let (now, mut lost) = (service.now(), service.pool.with_roster(|roster| roster.voters()));
        lost.retain(|&id| service.is_lost(id) && !service.is_offline(id));
        self.since = lost.iter().map(|&id| (id, *self.since.get(&id).unwrap_or(&now))).collect();
        let delay = service.spare_after();
        lost.retain(|id| delay.is_some_and(|delay| now - self.since[id] >= delay));
        let lost = BTreeSet::from_iter(lost);
        if lost != self.given_up {
            service.pool.give_up_on(lost.clone());
            self.given_up = lost;
        }
    }
}

impl Service {
    fn spare_after(&self) -> Option<Duration> {
        let policy = self.upkeep.policy();
        match policy.spare_after {
            SpareAfter::Time(time) => Some(time),
            SpareAfter::Never => None,
            SpareAfter::Default => {
                let by_default = self.pool.with_roster(|roster| roster.rules.spares_by_default);
                (by_default && policy.auto_repair).then_some(BY_DEFAULT)
            }
        }
    }
}
