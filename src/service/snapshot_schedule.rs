//! Takes snapshots unasked, and thins them.
//!
//! One is taken in each hour, day, week or month in which something has changed. Thinning counts
//! snapshots and never looks at their age, so no date, however wrong, can delete more than one of each
//! kind at a time. A date that has jumped is believed only once it has held for an hour.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Service;
use crate::error::Result;
use crate::fs::{Snapshot, SnapshotOrigin, Time};
use crate::time::Instant;
use crate::upkeep::{EARLIEST_DATE, JUMP, LONGEST_SHELF, Reading, SETTLED};

/// A snapshot waits for writing to pause for this long, so that it catches fewer files half written.
const PAUSE: Duration = Duration::from_secs(2);
const LONGEST_WAIT: Duration = Duration::from_secs(60);
const AFTER_FAILURE: Duration = Duration::from_secs(600);

/// How many snapshots to keep of each kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Retention {
    pub hourly: usize,
    pub daily: usize,
    pub weekly: usize,
    pub monthly: usize,
}

/// The number of the period that a date lies in, by UTC.
type Period = fn(i64) -> i64;

fn month(date: i64) -> i64 {
    let time = jiff::Timestamp::from_second(date).unwrap_or_default();
    let day = jiff::tz::Offset::UTC.to_datetime(time);
    i64::from(day.year()) * 12 + i64::from(day.month())
}

impl Retention {
    fn tiers(self) -> impl Iterator<Item = (usize, Period)> {
        // 1970 began on a Thursday, and a week begins on a Monday.
        let tiers: [(usize, Period); 4] = [
            (self.hourly, |date| date.div_euclid(3600)),
            (self.daily, |date| date.div_euclid(86_400)),
            (self.weekly, |date| (date.div_euclid(86_400) + 3).div_euclid(7)),
            (self.monthly, month),
        ];
        tiers.into_iter().filter(|(count, _)| *count > 0)
    }

    fn is_due(self, last: Option<i64>, date: i64) -> bool {
        self.tiers().any(|(_, period)| last.is_none_or(|last| period(last) != period(date)))
    }

    /// Which of the snapshots with these dates stay: for each kind, the first of each of the last
    /// periods. They are in the order in which they were taken, whatever the dates say.
    fn kept(self, dates: &[i64]) -> BTreeSet<usize> {
        let firsts = |(count, period): (usize, Period)| {
            let is_first = move |&at: &usize| at == 0 || period(dates[at - 1]) != period(dates[at]);
            (0..dates.len()).rev().filter(is_first).take(count)
        };
        self.tiers().flat_map(firsts).chain(dates.len().checked_sub(1)).collect()
    }
}

/// The date, as far as it can be believed. Otherwise it goes on from the last that could.
struct Calendar {
    believed: Reading,
    /// The first reading since the machine's date last jumped.
    steady: Reading,
}

impl Calendar {
    /// `last` is the date of the last snapshot.
    fn new(now: Reading, last: Option<i64>) -> Calendar {
        let is_odd =
            |last: &i64| !(-(JUMP as i64)..LONGEST_SHELF).contains(&now.date.saturating_sub(*last));
        Calendar {
            believed: Reading { date: last.filter(is_odd).unwrap_or(now.date), ..now },
            steady: now,
        }
    }

    fn date(&mut self, now: Reading) -> i64 {
        let since = |then: Reading| then.date.saturating_add(now.uptime - then.uptime);
        if now.date.abs_diff(since(self.steady)) > JUMP {
            self.steady = now;
        }
        let has_held =
            now.uptime - self.steady.uptime >= SETTLED || self.believed.date < EARLIEST_DATE;
        if now.date.abs_diff(since(self.believed)) <= JUMP
            || (has_held && now.date >= EARLIEST_DATE)
        {
            self.believed = now;
        }
        since(self.believed)
    }
}

#[derive(Default)]
pub(super) struct SnapshotSchedule {
    calendar: Option<Calendar>,
    /// The date of the last one that it took.
    last: Option<i64>,
    /// The count of programs' changes, and since when it has stood there.
    seen: Option<(u64, Instant)>,
    /// That count when the tree was last compared with the newest snapshot, and whether they differed.
    compared: Option<(u64, bool)>,
    due_since: Option<Instant>,
    failed: Option<Instant>,
}

fn scheduled(service: &Service) -> Result<Vec<Snapshot>> {
    let mut all = service.fs.snapshots()?;
    all.retain(|snapshot| snapshot.origin == SnapshotOrigin::Schedule);
    Ok(all)
}

impl SnapshotSchedule {
    pub(super) fn round(&mut self, service: &Service) {
        let (retention, now) = (*service.retention.lock(), service.now());
        let rests = self.failed.is_some_and(|at| now - at < AFTER_FAILURE);
        let may_write = || service.store.check_quorum().is_ok() && !service.fs.is_receiving();
        if retention != Retention::default()
            && !rests
            && may_write()
            && let Err(error) = self.try_round(service, retention, now)
        {
            log::error!("cannot take a scheduled snapshot: {error}");
            self.failed = Some(now);
        }
    }

    fn try_round(&mut self, service: &Service, retention: Retention, now: Instant) -> Result<()> {
        let reading = Reading {
            date: service.fs.now().0,
            uptime: service.pool.env.clock.uptime().as_secs() as i64,
        };
        if self.calendar.is_none() {
            self.last = scheduled(service)?.last().map(|last| last.created.0);
        }
        let date =
            self.calendar.get_or_insert_with(|| Calendar::new(reading, self.last)).date(reading);
        let (changes, _) = service.store.changes_of_programs();
        self.seen.take_if(|(seen, _)| *seen != changes);
        let has_paused = now - self.seen.get_or_insert((changes, now)).1 >= PAUSE;
        let is_known = self.compared.is_some_and(|(then, _)| then == changes);
        let may_be_due =
            retention.is_due(self.last, date) && self.compared != Some((changes, false));
        self.due_since = may_be_due.then(|| self.due_since.unwrap_or(now));
        let is_overdue = self.due_since.is_some_and(|since| now - since >= LONGEST_WAIT);
        if !(has_paused || is_overdue) {
            return Ok(());
        }
        // This follows a change closely, so the disks are awake for it.
        if !is_known {
            if service.fs.is_in_flux()? {
                return Ok(());
            }
            self.compared = Some((changes, service.fs.has_changed_since_snapshot()?));
        }
        if may_be_due && self.compared == Some((changes, true)) {
            // If the counts have been lowered, this may be what makes room.
            thin(service, retention)?;
            let taken = service.fs.take_snapshot(None, SnapshotOrigin::Schedule, Time(date, 0))?;
            log::info!("took snapshot {}", taken.name);
            service.record("snapshot", format!("the schedule took {}", taken.name));
            self.last = Some(date);
            thin(service, retention)?;
        }
        self.due_since = None;
        Ok(())
    }
}

fn thin(service: &Service, retention: Retention) -> Result<()> {
    let all = scheduled(service)?;
    let kept = retention.kept(&Vec::from_iter(all.iter().map(|snapshot| snapshot.created.0)));
    let goes =
        |(at, it): &(usize, Snapshot)| !kept.contains(at) && !service.fs.is_being_sent(it.id);
    for (_, snapshot) in all.into_iter().enumerate().filter(goes) {
        service.fs.expire_snapshot(snapshot.id)?;
        log::info!("deleted snapshot {}", snapshot.name);
        service.record("snapshot", format!("the schedule deleted {}", snapshot.name));
    }
    Ok(())
}

impl Service {
    pub(crate) fn set_retention(&self, retention: Retention) {
        *self.retention.lock() = retention;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3600;
    const DAY: i64 = 24 * HOUR;
    /// A Monday, and the first of a month.
    const START: i64 = 1_801_440_000;
    const USUAL: Retention = Retention { hourly: 3, daily: 2, weekly: 2, monthly: 3 };

    fn take(dates: &mut Vec<i64>, date: i64) {
        if USUAL.is_due(dates.last().copied(), date) {
            dates.push(date);
            *dates = USUAL.kept(dates).into_iter().map(|at| dates[at]).collect();
        }
    }

    fn after_100_days() -> Vec<i64> {
        let mut dates = Vec::new();
        (0..100 * 48).for_each(|half| take(&mut dates, START + half * HOUR / 2));
        dates
    }

    #[test]
    fn the_first_of_each_of_the_last_periods_stays() {
        let days = [28, 59, 89, 91, 98, 99].map(|day| START + day * DAY);
        let hours = [21, 22, 23].map(|hour| START + 99 * DAY + hour * HOUR);
        assert_eq!(after_100_days(), [&days[..], &hours].concat());
    }

    #[test]
    fn a_wrong_date_costs_at_most_one_snapshot_of_each_kind() {
        for wrong in [0, START - 900 * DAY, START + 9000 * DAY, i64::MAX] {
            let (mut dates, before) = (after_100_days(), after_100_days());
            take(&mut dates, wrong);
            assert!(before.iter().filter(|date| !dates.contains(date)).count() <= 4);
            assert!(dates.contains(&(START + 59 * DAY)) && dates.contains(&wrong));
        }
    }

    #[test]
    fn a_date_that_jumps_is_believed_only_once_it_has_held() {
        for wrong in [0, START - 900 * DAY, START + 9000 * DAY] {
            let mut calendar = Calendar::new(Reading { date: wrong, uptime: 0 }, Some(START));
            let mut date = |date, uptime| calendar.date(Reading { date, uptime });
            assert_eq!([date(wrong + 9, 9), date(START + DAY, 600)], [START + 9, START + 600]);
            assert_eq!(date(START + DAY + HOUR, 600 + HOUR), START + DAY + HOUR);
            assert_eq!(date(wrong, 700 + HOUR), START + DAY + HOUR + 100);
        }
    }
}
