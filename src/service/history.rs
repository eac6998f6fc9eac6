//! The pool's dated record of what has happened to it.
//!
//! An event waits in memory until the pool can be written, so the loss of the quorum is on record too, with
//! its own time, provided that the disks return before the pool is closed.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Service;
use super::tables::Table;
use crate::error::Result;
use crate::store::{CommitKind, Key, decode, encode, number_in_table};
use crate::text::size;
use crate::time::Instant;

/// The oldest events give way beyond this many.
const MOST_KEPT: u64 = if cfg!(test) { 40 } else { 10_000 };
/// While the pool cannot be written, events beyond this many are dropped.
const MOST_WAITING: usize = 256;
const LONGEST_MESSAGE: usize = 1000;
/// Repairs are summed up over this long, so that a failing disk does not crowd out all else.
const REPAIRS_EVERY: Duration = Duration::from_secs(600);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct HistoryEvent {
    /// In seconds since 1970.
    pub time: i64,
    pub kind: String,
    pub message: String,
}

#[derive(Default)]
pub(super) struct History {
    /// Held while events move from memory to the rows, so that each is in one of them.
    saving: Mutex<()>,
    waiting: Mutex<VecDeque<HistoryEvent>>,
    /// The bytes that have been regenerated since the last event that told of any, and when that was.
    repairs: Mutex<(u64, Option<Instant>)>,
}

impl Service {
    /// Adds an event. A pool that is only read keeps no record.
    pub(crate) fn record(&self, kind: &str, message: impl Into<String>) {
        let mut message = message.into();
        message.truncate(message.floor_char_boundary(LONGEST_MESSAGE));
        let mut waiting = self.history.waiting.lock();
        // The first events of an outage tell its cause.
        if self.access.may_write() && waiting.len() < MOST_WAITING {
            waiting.push_back(HistoryEvent { time: self.fs.now().0, kind: kind.into(), message });
        }
    }

    pub(super) fn record_repair(&self, bytes: u64) {
        self.history.repairs.lock().0 += bytes;
        self.tell_of_repairs(REPAIRS_EVERY);
    }

    fn tell_of_repairs(&self, every: Duration) {
        let (bytes, told) = &mut *self.history.repairs.lock();
        if *bytes > 0 && told.is_none_or(|told| self.now() - told >= every) {
            self.record(
                "rebuild",
                format!("regenerated {} of shards", size(std::mem::take(bytes))),
            );
            *told = Some(self.now());
        }
    }

    /// Puts the events that are waiting into the rows, for the next commit.
    pub(super) fn save_history(&self) -> Result<()> {
        self.tell_of_repairs(REPAIRS_EVERY);
        let _saving = self.history.saving.lock();
        let events = self.history.waiting.lock().clone();
        if events.is_empty() {
            return Ok(());
        }
        let (all, key) = (Key::of(Table::History), |number| Key::of(Table::History).number(number));
        self.store.change_for_upkeep(|txn| {
            let last = txn.last(all.to(&all.past()), 1, |key, _| number_in_table(key))?.pop();
            let mut number = last.unwrap_or(0);
            for event in &events {
                number = number.saturating_add(1);
                txn.put(&key(number), encode(event));
                number.checked_sub(MOST_KEPT).inspect(|&oldest| txn.remove(&key(oldest)));
            }
            Ok(())
        })?;
        self.history.waiting.lock().drain(..events.len());
        Ok(())
    }

    /// Commits the waiting events and the members' drives. A failure is only logged.
    pub(crate) fn commit_history(&self) {
        self.tell_of_repairs(Duration::ZERO);
        if self.store.check_quorum().is_ok() {
            let saved = self.save_history().and(self.remember_drives());
            if let Err(error) = saved.and_then(|()| self.store.commit(CommitKind::Quick)) {
                log::warn!("cannot save the history: {error}");
            }
        }
    }

    /// The oldest event first.
    pub(crate) fn history(&self) -> Result<Vec<HistoryEvent>> {
        let (_saving, all) = (self.history.saving.lock(), Key::of(Table::History));
        let read = |_: &[u8], value: &[u8]| decode::<HistoryEvent>(value);
        let mut events = self.store.view().last(all.to(&all.past()), MOST_KEPT as usize, read)?;
        events.reverse();
        events.extend(self.history.waiting.lock().iter().cloned());
        Ok(events)
    }
}
