//! Decides when the operator's `on_event` command hears of something.

use super::{Event, EventKind, Health, Service};
use crate::error::Result;

/// What the operator has been told.
#[derive(Default)]
pub(super) struct Alerts {
    /// While the pool is not whole, the number of disks that it lacked at the last look.
    lacking: Option<usize>,
}

impl Service {
    /// Announces the loss of full redundancy, each further disk lost, and the end of it.
    pub(super) fn raise_alerts(&self, alerts: &mut Alerts) -> Result<()> {
        let told = &mut alerts.lacking;
        let working = self.working().len();
        let lacking = self.fs.pool.with_roster(|roster| roster.seats.len()).saturating_sub(working);
        let now = (!self.is_whole()?).then_some(lacking);
        match (std::mem::replace(told, now), now) {
            (before, Some(_)) if now > before => {
                let details: String =
                    self.disk_notes().iter().map(|note| format!("; {note}")).collect();
                self.announce(
                    EventKind::RedundancyLost,
                    format!("the pool lacks its full redundancy{details}"),
                );
            }
            (Some(_), None) => self.announce(
                EventKind::RedundancyRestored,
                "the pool has its full redundancy again".into(),
            ),
            _ => {}
        }
        Ok(())
    }

    pub(super) fn announce(&self, kind: EventKind, message: String) {
        log::warn!("{message}");
        if let Some(on_event) = self.threads.on_event.get() {
            let health = match (kind, self.health().unwrap_or(Health::Damaged)) {
                (EventKind::RedundancyLost, health) => health.max(Health::Degraded),
                (_, health) => health,
            };
            on_event(Event { kind, health, message });
        }
    }
}
