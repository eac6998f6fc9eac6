//! Decides when a scrub is due, on a machine whose date may be wrong or may jump.
//!
//! The pool records the date of the last scrub, since nothing else outlasts a restart. But the time
//! that the machine has been up is believed over the date, and a date that has jumped, or that is
//! hard to believe, counts only once it has held for an hour.

use std::time::Duration;

/// A date has jumped if it has moved this many seconds more or less than the uptime.
pub(crate) const JUMP: u64 = 60;
/// The seconds for which a doubtful date must hold to be believed.
pub(crate) const SETTLED: i64 = 3600;
/// A pool that seems to be more overdue than this has more likely woken to a wrong date.
pub(crate) const LONGEST_SHELF: i64 = 366 * 24 * 3600;
/// 2020. A machine with no battery for its clock starts at some date long before this.
pub(crate) const EARLIEST_DATE: i64 = 1_577_836_800;

/// What the machine's two clocks say, in seconds.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub date: i64,
    pub uptime: i64,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Wait,
    Due,
    /// The recorded date was taken from a wrong clock, and should be this.
    Redate(i64),
}

pub(super) struct Schedule {
    /// The uptime at which the pool was opened, and at which a scrub has ended since.
    opened: i64,
    scrubbed: Option<i64>,
    /// The first reading since the date last jumped.
    steady: Reading,
    has_jumped: bool,
    /// How many scrubs in a row have ended incomplete with every disk at hand.
    shortfalls: u32,
}

impl Schedule {
    pub(super) fn new(now: Reading) -> Schedule {
        Schedule {
            opened: now.uptime,
            scrubbed: None,
            steady: now,
            has_jumped: false,
            shortfalls: 0,
        }
    }

    /// Notes the end of a scrub, and returns the date to record in the place of `last`.
    pub(super) fn note_scrub(&mut self, now: Reading, last: i64) -> i64 {
        self.scrubbed = Some(now.uptime);
        if now.date < EARLIEST_DATE { last.max(now.date) } else { now.date }
    }

    pub(super) fn note_shortfall(&mut self, fell_short: bool) {
        self.shortfalls = if fell_short { (self.shortfalls + 1).min(10) } else { 0 };
    }

    /// Whether an incomplete scrub may be repeated. If no disk was away, nothing says that the next
    /// would do better, so it waits an hour, and twice as long each time.
    pub(super) fn may_repeat(&self, now: Reading) -> bool {
        self.scrubbed
            .is_none_or(|ended| now.uptime - ended >= SETTLED * (1 << self.shortfalls >> 1))
    }

    /// `last` is the recorded date of the last scrub.
    pub(super) fn judge(&mut self, now: Reading, last: i64, every: Duration) -> Verdict {
        let every = i64::try_from(every.as_secs()).unwrap_or(i64::MAX);
        if now.date.abs_diff(self.steady.date.saturating_add(now.uptime - self.steady.uptime))
            > JUMP
        {
            (self.steady, self.has_jumped) = (now, true);
        }
        let is_settled = now.uptime - self.steady.uptime >= SETTLED && now.date >= EARLIEST_DATE;
        let by_date = now.date.saturating_sub(last);
        let by_uptime = now.uptime - self.scrubbed.unwrap_or(self.opened);
        let is_believed =
            is_settled || (!self.has_jumped && by_date <= every.saturating_add(LONGEST_SHELF));
        let is_misdated = match self.scrubbed {
            Some(_) => by_date.abs_diff(by_uptime) > SETTLED as u64,
            None => by_date < 0,
        };
        if by_uptime >= every || (self.scrubbed.is_none() && is_believed && by_date >= every) {
            Verdict::Due
        } else if is_settled && is_misdated {
            Verdict::Redate(now.date - by_uptime)
        } else {
            Verdict::Wait
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::{Due, Redate, Wait};
    use super::*;

    const DAY: i64 = 24 * 3600;
    const TODAY: i64 = 1_800_000_000;
    const MONTH: Duration = Duration::from_secs(30 * DAY as u64);

    /// A machine that boots with its clock at `date`; then what it makes of readings of `last`.
    fn boot(date: i64, last: i64) -> impl FnMut(i64, i64) -> Verdict {
        let mut schedule = Schedule::new(Reading { date, uptime: 0 });
        move |date, uptime| schedule.judge(Reading { date, uptime }, last, MONTH)
    }

    #[test]
    fn a_scrub_that_fell_due_while_the_machine_was_off_begins_at_once() {
        assert_eq!(boot(TODAY, TODAY - 31 * DAY)(TODAY, 0), Due);
        assert_eq!(boot(TODAY, TODAY - 29 * DAY)(TODAY, 0), Wait);
    }

    #[test]
    fn a_clock_that_is_wrong_for_a_while_sets_off_nothing() {
        for wrong in [0, TODAY - 400 * DAY, TODAY + 4000 * DAY] {
            let mut judge = boot(wrong, TODAY - DAY);
            assert_eq!(
                [judge(wrong, 0), judge(TODAY, 600), judge(TODAY + DAY, 600 + DAY)],
                [Wait, Wait, Wait]
            );
            let mut judge = boot(TODAY, TODAY - DAY);
            assert_eq!(
                [judge(wrong, 5), judge(wrong + 600, 605), judge(TODAY + 700, 700)],
                [Wait, Wait, Wait]
            );
        }
    }

    #[test]
    fn a_clock_that_stays_wrong_does_not_put_scrubs_off() {
        assert_eq!(boot(0, TODAY)(30 * DAY, 30 * DAY), Due);
        assert_eq!(boot(TODAY, TODAY + 4000 * DAY)(TODAY + DAY, DAY), Redate(TODAY));
        assert_eq!(boot(TODAY, TODAY - 4000 * DAY)(TODAY + 3600, 3600), Due);
    }

    #[test]
    fn a_scrub_under_a_wrong_clock_is_not_repeated_when_the_clock_is_set() {
        let mut schedule = Schedule::new(Reading { date: 0, uptime: 0 });
        let last = schedule.note_scrub(Reading { date: 50, uptime: 50 }, TODAY - 40 * DAY);
        let mut judge =
            |uptime| schedule.judge(Reading { date: TODAY + uptime, uptime }, last, MONTH);
        assert_eq!([judge(100), judge(DAY)], [Wait, Redate(TODAY + 50)]);
    }
}
