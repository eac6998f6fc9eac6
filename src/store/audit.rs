//! Checks the counters and the indexes against the rows, in one pass and in constant memory.
//!
//! It is double-entry bookkeeping. Whatever is recorded in two places is entered in a ledger from
//! both, once as a credit and once as a debit, multiplied by a hash of what it is about. An account
//! whose sum is not zero at the end has a row without its counterpart. Since entries only add up, a
//! row that changes during the pass is simply withdrawn and entered again.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use super::address_map::Run;
use super::catalog::{contributions, parse_pack};
use super::liveness::Liveness;
use super::shapes::{ALL_INDEXED, parse_shape};
use super::tables::{MOST_TOTALS, Table, Total};
use super::{CommitKind, Shape, Span, StoreAdmin};
use crate::error::{Error, Result};
use crate::meta::{Key, Row, Scanned, View, decode, number_in_table};
use crate::pack::PackKey;

const REFERENCES: &str = "the address map disagrees with the references to it";
const LIVE: &str = "a pack's count of live bytes disagrees with the address map";
const HOSTED: &str = "a pack does not list all that was moved into it";
const INDEX: &str = "the cleaner's index disagrees with the packs";
const UNLISTED: &str = "a pack with no live data is not listed for deletion";
const MALFORMED: &str = "a row is malformed";

#[derive(Default)]
pub(crate) struct Ledger {
    /// Each account is named by what it means if its sum is not zero.
    accounts: BTreeMap<&'static str, u64>,
    /// For each counter, what was counted less what it records.
    counters: BTreeMap<Key, i64>,
    /// For each counter that hands out numbers, the least that it may hold.
    floors: BTreeMap<Key, u64>,
    findings: BTreeSet<&'static str>,
    /// The account of the index of shapes. It is kept apart, since that index can be built again.
    shapes: u64,
    /// One, if that index claims to have every pack. An unfinished one is not judged.
    is_indexed: i64,
}

fn weigh(about: impl Hash, amount: i64) -> u64 {
    let mut hasher = DefaultHasher::new();
    about.hash(&mut hasher);
    (hasher.finish() | 1).wrapping_mul(amount as u64)
}

/// What an audit found.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Audited {
    /// How many counters are wrong. The index of shapes counts as one.
    pub drifted: u64,
    /// What else is wrong, in words. The counters can be corrected only if nothing is.
    pub findings: Vec<&'static str>,
}

impl Ledger {
    pub(crate) fn enter(&mut self, account: &'static str, about: impl Hash, amount: i64) {
        let sum = self.accounts.entry(account).or_default();
        *sum = sum.wrapping_add(weigh(about, amount));
    }

    fn enter_in_index(&mut self, about: impl Hash, amount: i64) {
        self.shapes = self.shapes.wrapping_add(weigh(about, amount));
    }

    fn enter_shape(&mut self, shape: &Shape, packs: i64, shard_bytes: i64) {
        self.enter_in_index(("packs", shape), packs);
        self.enter_in_index(("bytes", shape), shard_bytes);
    }

    fn is_index_wrong(&self) -> bool {
        self.is_indexed > 0 && self.shapes != 0
    }

    /// Enters what a counter should hold, or with a negative amount what it does hold.
    pub(crate) fn count(&mut self, counter: Key, amount: i64) {
        if self.counters.len() < MOST_TOTALS || self.counters.contains_key(&counter) {
            let sum = self.counters.entry(counter).or_default();
            *sum = sum.wrapping_add(amount);
        } else {
            self.findings.insert(MALFORMED);
        }
    }

    /// Notes that a counter which hands out numbers would repeat one if it held less than `least`.
    pub(crate) fn require(&mut self, counter: Key, least: u64) {
        let floor = self.floors.entry(counter).or_default();
        *floor = least.max(*floor);
    }

    /// Enters references to `span`. Only its ends are entered, so that those of neighbouring spans
    /// cancel, and it makes no difference how the bytes are divided.
    pub(crate) fn refer(&mut self, span: Span, references: i64) {
        self.enter(REFERENCES, (span.segment, span.offset), references);
        self.enter(REFERENCES, (span.segment, span.end()), references.wrapping_neg());
    }

    /// As `refer`, for holds.
    pub(crate) fn hold(&mut self, span: Span, holds: i64) {
        self.enter(REFERENCES, (span.segment, span.offset, "held"), holds);
        self.enter(REFERENCES, (span.segment, span.end(), "held"), holds.wrapping_neg());
    }

    /// Whether the entries in `account` cancel.
    pub(crate) fn is_balanced(&self, account: &str) -> bool {
        self.accounts.get(account).is_none_or(|sum| *sum == 0)
    }

    /// Enters a step of a scan. `client` does for a client's rows what `enter_row` does for ours.
    pub(crate) fn enter_step(
        &mut self,
        step: &Scanned,
        client: impl Fn(&mut Ledger, &Row, i64) -> Result<()>,
    ) -> Result<()> {
        for (rows, sign) in [(&step.withdrawn, -1), (&step.delivered, 1)] {
            for row in rows {
                let entered = self.enter_row(row, sign).and_then(|()| client(self, row, sign));
                match entered.and_then(|()| self.check_row(&step.view, row, sign)) {
                    Err(Error::Corrupt(_)) => _ = self.findings.insert(MALFORMED),
                    outcome => outcome?,
                }
            }
        }
        Ok(())
    }

    /// Enters a row, or with a `sign` of -1 withdraws it.
    fn enter_row(&mut self, (key, value): &Row, sign: i64) -> Result<()> {
        let is_in = |table: Table| key.first() == Some(&(table as u8));
        let times = |amount: u64| (amount as i64).wrapping_mul(sign);
        if is_in(Table::Counter) && key.get(1).copied().is_some_and(Total::is_sum) {
            let counter = Key::of(Table::Counter).bytes(&key[1..]);
            self.count(counter, times(decode(value)?).wrapping_neg());
        } else if is_in(Table::Pack) {
            let pack = parse_pack(key, value)?;
            self.require(Total::NextPack.key(), pack.key.0 + 1);
            for (total, amount) in contributions(&pack) {
                self.count(total.key(), amount * sign);
            }
            let shape = Shape::of(&pack);
            self.enter_shape(&shape, sign, times(pack.shard_bytes() as u64));
            self.enter_in_index(&shape.entry_key(pack.key)[..], sign);
        } else if is_in(Table::Shape) {
            match parse_shape(key, value) {
                Ok((shape, count)) if count.packs > 0 => {
                    let [packs, bytes] = [count.packs, count.shard_bytes].map(times);
                    self.enter_shape(&shape, packs.wrapping_neg(), bytes.wrapping_neg());
                }
                _ => self.enter_in_index(key, sign),
            }
        } else if is_in(Table::Shaped) {
            self.enter_in_index(&key[..], -sign);
        } else if key[..] == Total::Indexed.key()[..] {
            self.is_indexed += sign * i64::from(decode::<u64>(value)? == ALL_INDEXED);
        } else if is_in(Table::Live) {
            let (pack, live) = (PackKey(number_in_table(key)?), Liveness::parse(value)?);
            self.count(Total::Live.key(), times(live.bytes));
            self.count(Total::Saved.key(), times(live.saved()));
            self.enter(LIVE, pack, times(live.bytes));
            self.enter(INDEX, live.index_key(pack).as_deref(), sign);
        } else if is_in(Table::Run) {
            let run = Run::parse(key, value)?;
            self.require(Total::NextPack.key(), run.span.segment.0.saturating_add(1));
            self.enter(LIVE, run.place.pack, -times(run.span.len as u64));
            self.refer(run.span, times(run.references).wrapping_neg());
            self.hold(run.span, times(run.holds).wrapping_neg());
            self.count(Total::OnlyHeld.key(), times(run.only_held()));
        } else if is_in(Table::Liveness) {
            self.enter(INDEX, Some(&key[..]), -sign);
        }
        Ok(())
    }

    /// Makes the checks that need another row of the same view.
    fn check_row(&mut self, view: &View, (key, value): &Row, sign: i64) -> Result<()> {
        let is_in = |table: Table| sign > 0 && key.first() == Some(&(table as u8));
        if is_in(Table::Run) {
            let run = Run::parse(key, value)?;
            if !view.is_findable(run)? {
                self.findings.insert(HOSTED);
            }
            if view
                .pack(run.place.pack)?
                .is_some_and(|pack| run.place.range().end > pack.plain_len())
            {
                self.findings.insert(LIVE);
            }
        } else if is_in(Table::Pack) {
            let record = parse_pack(key, value)?;
            view.pieces(&record, 0..record.plain_len())?;
            let pack = record.key;
            if view.live_bytes(pack)? == 0 && !view.has_any(&Table::Empty.of(pack))? {
                self.findings.insert(UNLISTED);
            }
        } else if is_in(Table::Live)
            && let Some(room @ 1..) = Liveness::parse(value)?.room
        {
            let pack = view.pack(PackKey(number_in_table(key)?))?;
            if pack.is_none_or(|pack| pack.padded_len() as u64 != room) {
                self.findings.insert(INDEX);
            }
        }
        Ok(())
    }

    /// What is wrong, once all rows have been entered.
    pub(crate) fn outcome(&self) -> Audited {
        let unbalanced = self.accounts.iter().filter(|(_, sum)| **sum != 0).map(|(name, _)| *name);
        let findings: BTreeSet<_> = unbalanced.chain(self.findings.iter().copied()).collect();
        let drifted = self.counters.values().filter(|drift| **drift != 0).count() as u64;
        let drifted = drifted + u64::from(self.is_index_wrong());
        Audited { drifted, findings: findings.into_iter().collect() }
    }
}

impl StoreAdmin {
    /// Begins a scan of all rows, in the place of any other.
    pub(crate) fn begin_scan(&self) {
        self.meta.begin_scan();
    }

    /// Takes a step of the scan. `None` if too many rows have changed, and it has to begin again.
    pub(crate) fn continue_scan(&self) -> Result<Option<Scanned>> {
        self.meta.continue_scan()
    }

    /// Acts on a finished audit. It corrects the counters if nothing else is wrong. If the store
    /// may be wrong about which bytes are live, it deletes no pack until an audit says otherwise.
    /// An index of shapes that is wrong is built again.
    pub(crate) fn settle_audit(&self, ledger: &Ledger) -> Result<Audited> {
        // A commit is what brings the rows' next pack key up to that of the write buffer.
        self.commit(CommitKind::Quick)?;
        if ledger.is_index_wrong() {
            self.discard_index()?;
        }
        let mut outcome = ledger.outcome();
        let is_in_doubt =
            [REFERENCES, LIVE, HOSTED, MALFORMED].iter().any(|it| outcome.findings.contains(it));
        self.change_for_upkeep(|txn| {
            txn.set_number(&Total::Quarantined.key(), is_in_doubt.into());
            if !outcome.findings.is_empty() {
                return Ok(());
            }
            for (counter, &least) in &ledger.floors {
                if txn.number(counter)? < least {
                    txn.set_number(counter, least);
                    outcome.drifted += 1;
                }
            }
            let next_key = PackKey(txn.total(Total::NextPack)?);
            self.buffer.write().skip_to(next_key);
            ledger.counters.iter().try_for_each(|(counter, by)| txn.add(counter, *by).map(drop))
        })?;
        Ok(outcome)
    }
}
