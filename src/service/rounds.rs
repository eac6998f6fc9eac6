//! What a mounted pool does unasked, as rounds that each say when they want to run next. A mount
//! gives each a thread, and the simulator calls them on its own clock.

use std::time::Duration;

use super::alerts::Alerts;
use super::commit_timer::CommitTimer;
use super::snapshot_schedule::SnapshotSchedule;
use super::spare::Absences;
use super::watch::Retry;
use super::{Consent, Scope, Service};
use crate::error::Result;

const WATCH_EVERY: Duration = Duration::from_secs(1);
pub(crate) const AFTER_FAILURE: Duration = Duration::from_secs(1);
const IDLE: Duration = Duration::from_millis(500);

pub(crate) type Round = Box<dyn FnMut(&Service) -> Result<Duration> + Send>;

impl Service {
    /// The rounds, by name. Only `probe` takes no lock that is held across I/O, and so it goes on
    /// telling which disks are gone while the others wait for one.
    pub(crate) fn rounds(&self) -> [(&'static str, Round); 4] {
        let mut timer = CommitTimer::new(&self.store);
        let commit = move |service: &Service| timer.round(&service.store);
        let probe = |service: &Service| {
            service.check_disks();
            Ok(WATCH_EVERY)
        };
        let (mut alerts, mut activity, mut refusals) = (Alerts::new(self), 0, Vec::new());
        let (mut absences, mut warmed) = (Absences::default(), None);
        let watch = move |service: &Service| {
            service.admit_returned(Retry::AfterBackoff);
            absences.round(service);
            service.store.cache().filter(|_| service.store.is_writing()).inspect(|it| it.tend());
            service.keep_status_cached(&mut warmed);
            service.raise_alerts(&mut alerts)?;
            if service.store.check_quorum().is_ok() {
                // These must not keep a lost disk from being replaced.
                let _ = service.save_history();
            }
            let is_busy = service.upkeep.progress().is_some();
            if std::mem::replace(&mut activity, service.store.activity()) == activity && !is_busy {
                service.store.trim();
            }
            if service.upkeep.policy().auto_repair && service.store.check_quorum().is_ok() {
                let now = service.replace_lost(Consent::Policy)?;
                now.iter()
                    .filter(|problem| !refusals.contains(*problem))
                    .for_each(|problem| log::warn!("{problem}"));
                refusals = now;
            }
            Ok(WATCH_EVERY)
        };
        let mut snapshots = SnapshotSchedule::default();
        let upkeep = move |service: &Service| {
            snapshots.round(service);
            let rest = service.upkeep.rest();
            if !rest.is_zero() {
                return Ok(rest);
            }
            // Before the step, or a cleaner that always has work would keep the scrub from
            // beginning.
            let scheduled = match service.store.check_quorum() {
                Ok(()) => service.upkeep.schedule_scrub(),
                Err(_) => Ok(()),
            };
            let worked = service.step(Scope::Everything)?;
            if worked { Ok(Duration::ZERO) } else { scheduled.map(|()| IDLE) }
        };
        [
            ("commit", Box::new(commit)),
            ("probe", Box::new(probe)),
            ("watch", Box::new(watch)),
            ("upkeep", Box::new(upkeep)),
        ]
    }
}
