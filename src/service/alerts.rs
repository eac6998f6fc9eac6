//! Decides when the operator's `on_event` command hears of something.
//!
//! `raise_alerts` runs once a second, and time is counted in its rounds, so the clock may jump. A
//! round reads only totals that are in memory. Each kind of trouble is told once, and the more
//! often it comes back, the longer its end must last before that is told, so that nothing floods.

use std::collections::BTreeMap;

use super::damage::Weakness;
use super::damaged_files::Loss;
use super::{Event, EventKind, Health, OutageKind, Service};
use crate::disk::DiskId;
use crate::error::Result;

/// Rounds that an outage must last to be told. A shorter one is only a disk being readmitted, or
/// the cleaner catching up.
const SETTLE: u64 = 3;
const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;

/// What the operator has been told.
#[derive(Default)]
pub(super) struct Alerts {
    round: u64,
    /// Lost redundancy. Its level is the number of disks that the pool lacks.
    redundancy: Trouble,
    /// Outages. The level is 0 for a full pool, and 1 for anything worse.
    saving: Trouble,
    /// The rounds for which saving has been stopped.
    stopped_for: u64,
    /// For each disk, how many read and checksum errors have been reported, and the pause before
    /// the next report.
    errors: BTreeMap<DiskId, (u64, Backoff)>,
    unreadable: Unreadable,
}

impl Alerts {
    /// Starts from the disks' present error counts, so that only new errors are reported.
    pub(super) fn new(service: &Service) -> Alerts {
        let errors = service.pool.roster().records.into_iter().map(|record| {
            (
                record.id,
                (record.errors.read.saturating_add(record.errors.checksum), Backoff::default()),
            )
        });
        Alerts { errors: errors.collect(), ..Alerts::default() }
    }
}

/// A pause that doubles each time it is taken, and starts afresh after a quiet day.
#[derive(Default)]
struct Backoff {
    pause: u64,
    until: u64,
}

impl Backoff {
    fn take(&mut self, round: u64, least: u64, most: u64) {
        let before = if round > self.until + DAY { 0 } else { self.pause };
        self.pause = (before * 2).clamp(least, most);
        self.until = round + self.pause;
    }
}

/// A trouble that comes and goes.
#[derive(Default)]
struct Trouble {
    /// The worst level that has been told, until the end is told.
    told: Option<usize>,
    /// The last round in which it was at that level.
    seen: u64,
    /// How long the level must stay lower before the improvement counts.
    hold: Backoff,
}

#[derive(Debug, PartialEq)]
enum News {
    Worse,
    Over,
}

impl Trouble {
    fn observe(&mut self, round: u64, level: Option<usize>) -> Option<News> {
        if level >= self.told {
            self.seen = round;
            let is_worse = std::mem::replace(&mut self.told, level) < level;
            if is_worse {
                self.hold.take(round, 1, HOUR);
            }
            return is_worse.then_some(News::Worse);
        }
        if round < self.seen + self.hold.pause {
            return None;
        }
        (self.told, self.seen) = (level, round);
        level.is_none().then_some(News::Over)
    }
}

/// The search for unreadable files, which may read packs and so runs only when there may be some.
#[derive(Default)]
struct Unreadable {
    /// The rounds for which there may have been some.
    possible_for: u64,
    /// How things stood at the last search.
    searched: Option<(Weakness, u64)>,
    next_search: Backoff,
    is_told: bool,
    next_telling: Backoff,
}

impl Service {
    /// Announces what has changed since the last round.
    pub(super) fn raise_alerts(&self, alerts: &mut Alerts) -> Result<()> {
        alerts.round += 1;
        // Each gets its turn even if another cannot read the metadata.
        self.tell_of_errors(alerts);
        let redundancy = self.tell_of_redundancy(alerts);
        let saving = self.tell_of_saving(alerts);
        self.tell_of_unreadable_files(alerts).and(redundancy).and(saving)
    }

    /// Announces the loss of full redundancy, each further disk lost, and the end of it.
    fn tell_of_redundancy(&self, alerts: &mut Alerts) -> Result<()> {
        // Another process has taken over the pool, and our view of its redundancy is out of date.
        if self.store.superseded().is_some() {
            return Ok(());
        }
        let working = self.store.working().len();
        let lacking = self.pool.with_roster(|roster| roster.records.len()).saturating_sub(working);
        match alerts.redundancy.observe(alerts.round, (!self.upkeep.is_whole()?).then_some(lacking))
        {
            Some(News::Worse) => {
                let notes = self.disk_notes(&self.weakness()?.bad_shards);
                let details: String = notes.iter().map(|note| format!("; {note}")).collect();
                let message = format!("the pool lacks its full redundancy{details}");
                self.announce(EventKind::RedundancyLost, message);
            }
            Some(News::Over) => {
                let message = "the pool has its full redundancy again".into();
                self.announce(EventKind::RedundancyRestored, message);
            }
            None => {}
        }
        Ok(())
    }

    fn tell_of_saving(&self, alerts: &mut Alerts) -> Result<()> {
        let outages = self.outages()?;
        alerts.stopped_for = if outages.is_empty() { 0 } else { alerts.stopped_for + 1 };
        if (1..=SETTLE).contains(&alerts.stopped_for) && alerts.saving.told.is_none() {
            return Ok(());
        }
        let level = outages.iter().map(|outage| usize::from(outage.kind != OutageKind::Full)).max();
        match alerts.saving.observe(alerts.round, level) {
            Some(News::Worse) => {
                let kind =
                    if level == Some(0) { EventKind::PoolFull } else { EventKind::SavingStopped };
                let messages: Vec<_> = outages.into_iter().map(|outage| outage.message).collect();
                self.announce(kind, messages.join("; "));
            }
            Some(News::Over) => {
                self.announce(EventKind::SavingResumed, "changes can be saved again".into());
            }
            None => {}
        }
        Ok(())
    }

    /// Names the disks whose reads have failed or given bad bytes since they were last named.
    fn tell_of_errors(&self, alerts: &mut Alerts) {
        let mut news = Vec::new();
        for record in self.pool.roster().records {
            let errors = record.errors.read.saturating_add(record.errors.checksum);
            let (told, backoff) = alerts.errors.entry(record.id).or_default();
            if errors > *told && alerts.round >= backoff.until {
                news.push(format!("{} ({} new, {errors} in all)", record.name(), errors - *told));
                *told = errors;
                backoff.take(alerts.round, 10 * MINUTE, DAY);
            }
        }
        if !news.is_empty() {
            let message = format!("reads failed or met bad checksums on {}", news.join(", "));
            self.announce(EventKind::DamageFound, message);
        }
    }

    fn tell_of_unreadable_files(&self, alerts: &mut Alerts) -> Result<()> {
        let (round, state, weakness) = (alerts.round, &mut alerts.unreadable, self.weakness()?);
        if !weakness.may_lose_data || self.store.superseded().is_some() {
            (state.possible_for, state.searched, state.is_told) = (0, None, false);
            return Ok(());
        }
        state.possible_for += 1;
        // A shard that is known to be damaged can get worse, which only the disks' errors show.
        let now = Some((weakness, self.read_errors()));
        let is_due = round >= state.next_search.until.max(state.next_telling.until);
        if state.is_told || state.possible_for <= SETTLE || !is_due || state.searched == now {
            return Ok(());
        }
        state.next_search.take(round, 1, 10 * MINUTE);
        let loss = self.first_loss()?;
        // The search then goes on in the background, and is asked again.
        state.searched = now.filter(|_| loss != Loss::Unknown);
        if let Loss::Found(cause) = loss {
            state.is_told = true;
            state.next_telling.take(round, MINUTE, HOUR);
            let message = format!("files cannot be read: {cause}; `cascadefs status` lists them");
            self.send(EventKind::FilesUnreadable, Health::Damaged, message);
        }
        Ok(())
    }

    pub(super) fn announce(&self, kind: EventKind, message: String) {
        let is_impaired = kind == EventKind::RedundancyLost
            || self
                .outages()
                .is_ok_and(|outages| outages.iter().any(|out| out.kind != OutageKind::Full));
        let least = if is_impaired { Health::Degraded } else { Health::Healthy };
        self.send(kind, self.health().unwrap_or(Health::Damaged).max(least), message);
    }

    fn send(&self, kind: EventKind, health: Health, message: String) {
        log::warn!("{message}");
        self.record(
            serde_json::to_value(kind).unwrap_or_default().as_str().unwrap_or_default(),
            &message,
        );
        if let Some(on_event) = self.threads.on_event.get() {
            on_event(Event { kind, health, message });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trouble_that_comes_and_goes_all_day_is_told_a_few_times_and_so_is_its_end() {
        let mut trouble = Trouble::default();
        let level = |round: u64| (round < DAY && round % 20 < 5).then_some(1);
        let news: Vec<_> = (0..2 * DAY).filter_map(|at| trouble.observe(at, level(at))).collect();
        assert!(news.len() <= 12, "{news:?}");
        assert!(news.chunks(2).all(|pair| pair == [News::Worse, News::Over]), "{news:?}");
        assert_eq!(trouble.observe(2 * DAY, Some(0)), Some(News::Worse));
    }
}
