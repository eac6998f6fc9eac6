//! Reading and changing rows: the database, under an overlay of the changes that it lacks.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::iter::from_fn;
use std::ops::{Bound, Deref, Range};
use std::sync::Arc;

use bytes::Bytes;
use redb::ReadableTable;

use super::database::{Rows, failed};
use super::key::{Key, decode, encode};
use crate::error::{Error, Result};

/// Changed rows; one with no value is removed. A clone shares its nodes and costs nothing.
pub(super) type Overlay = imbl::OrdMap<Arc<[u8]>, Option<Bytes>>;

/// As an [`Overlay`], for a single owner, who changes it without copying any node.
pub(super) type Changed = BTreeMap<Arc<[u8]>, Option<Bytes>>;

/// One changed row.
pub(super) type Change = (Arc<[u8]>, Option<Bytes>);

/// A scan looks whether to read ahead each time that it has passed this many bytes of rows, which
/// is less than a leaf holds.
const LOOK_AHEAD_EVERY: usize = 1024;
/// The most pages that one `prefetch` asks for.
const MOST_PREFETCHED: usize = 512;

/// The rows at one moment. It takes no lock, and should be short-lived since it pins pages.
#[derive(Clone)]
pub(crate) struct View {
    /// A transaction's changes, which lie over the others.
    pub(super) own: Changed,
    pub(super) overlay: Overlay,
    pub(super) rows: Arc<Rows>,
}

/// A view with changes that no one else sees yet. Dropping it undoes them.
pub(crate) struct Txn {
    pub(super) view: View,
    /// Of all the values that it has put.
    bytes: usize,
}

impl View {
    pub(super) fn new(overlay: Overlay, rows: Arc<Rows>) -> View {
        View { own: Changed::new(), overlay, rows }
    }

    /// Reads a row through `parse`.
    pub(crate) fn get<T>(
        &self,
        key: &Key,
        parse: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        let key = &key[..];
        if let Some(changed) = self.own.get(key).or_else(|| self.overlay.get(key)) {
            return changed.as_deref().map(parse).transpose();
        }
        let Some(table) = &self.rows.table else { return Ok(None) };
        table.get(key).map_err(failed)?.map(|value| parse(value.value())).transpose()
    }

    /// Fetches the pages of rows that are about to be read, all disks at once.
    pub(crate) fn prefetch(&self, mut keys: Vec<Key>) {
        keys.retain(|key| !self.overlay.contains_key(&key[..]));
        keys.sort_unstable();
        let ranges: Vec<_> = keys.iter().map(|key| (&key[..], &key[..])).collect();
        if ranges.len() > 1 {
            self.rows.prefetch(&ranges, 1, MOST_PREFETCHED);
        }
    }

    /// Reads a row that holds a number. It is zero if there is no row.
    pub(crate) fn number(&self, key: &Key) -> Result<u64> {
        Ok(self.get(key, decode)?.unwrap_or(0))
    }

    /// Whether the key of any row begins with `prefix`.
    pub(crate) fn has_any(&self, prefix: &Key) -> Result<bool> {
        Ok(!self.first(prefix.to(&prefix.past()), 1, |_, _| Ok(()))?.is_empty())
    }

    /// Reads every row of every table.
    pub(crate) fn all<T>(&self, parse: impl FnMut(&[u8], &[u8]) -> Result<T>) -> Result<Vec<T>> {
        self.first(Key::raw(&[]).to(&Key::end()), usize::MAX, parse)
    }

    /// Reads up to `limit` rows from the start of `range`.
    pub(crate) fn first<T>(
        &self,
        range: Range<&Key>,
        limit: usize,
        parse: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.scan(&range.start[..]..&range.end[..], limit, Ordering::Less, parse)
    }

    /// Reads up to `limit` rows from the end of `range`, backwards.
    pub(crate) fn last<T>(
        &self,
        range: Range<&Key>,
        limit: usize,
        parse: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.scan(&range.start[..]..&range.end[..], limit, Ordering::Greater, parse)
    }

    /// Lays the changes over the database. `sooner` gives the direction: `Less` goes forwards,
    /// and `Greater` backwards.
    fn scan<T>(
        &self,
        range: Range<&[u8]>,
        limit: usize,
        sooner: Ordering,
        mut parse: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        if range.start >= range.end {
            return Ok(found);
        }
        let mut changed = self.changed(range.clone(), sooner);
        let stored = self.rows.table.as_ref().map(|table| table.range(range.clone())).transpose();
        let mut stored = stored.map_err(failed)?;
        let mut next_stored =
            || stored.as_mut().and_then(|rows| step(rows, sooner)).transpose().map_err(failed);
        let (mut new, mut old) = (changed.next(), next_stored()?);
        let mut passed = 0;
        while found.len() < limit {
            let order = match (new, &old) {
                (None, None) => break,
                (Some(_), None) => sooner,
                (None, Some(_)) => sooner.reverse(),
                (Some((new, _)), Some((old, _))) => new[..].cmp(old.value()),
            };
            if let Some((key, value)) = old.as_ref().filter(|_| order == sooner.reverse()) {
                found.push(parse(key.value(), value.value())?);
            } else {
                if let Some((key, Some(value))) = new {
                    found.push(parse(key, value)?);
                }
                new = changed.next();
            }
            if order != sooner && found.len() < limit {
                if let Some((key, value)) = old.as_ref().filter(|_| sooner == Ordering::Less) {
                    passed += key.value().len() + value.value().len();
                    if passed >= LOOK_AHEAD_EVERY {
                        self.rows.read_ahead((key.value(), range.end));
                        passed = 0;
                    }
                }
                old = next_stored()?;
            }
        }
        Ok(found)
    }

    /// The changed rows in `range`, our own in the place of the overlay's.
    fn changed(
        &self,
        range: Range<&[u8]>,
        sooner: Ordering,
    ) -> impl Iterator<Item = (&Arc<[u8]>, &Option<Bytes>)> {
        let range = (Bound::Included(range.start), Bound::Excluded(range.end));
        let (mut own, mut shared) =
            (self.own.range::<[u8], _>(range), self.overlay.range::<_, [u8]>(range));
        let mut own = from_fn(move || step(&mut own, sooner)).peekable();
        let mut shared = from_fn(move || step(&mut shared, sooner)).peekable();
        from_fn(move || {
            let Some(&(key, _)) = own.peek() else { return shared.next() };
            shared.next_if(|&(other, _)| other == key);
            shared.next_if(|&(other, _)| other.cmp(key) == sooner).or_else(|| own.next())
        })
    }
}

fn step<I: DoubleEndedIterator>(rows: &mut I, sooner: Ordering) -> Option<I::Item> {
    if sooner == Ordering::Less { rows.next() } else { rows.next_back() }
}

impl Txn {
    pub(super) fn new(view: View) -> Txn {
        Txn { view, bytes: 0 }
    }

    pub(crate) fn put(&mut self, key: &Key, value: impl Into<Bytes>) {
        let value = value.into();
        self.bytes += value.len();
        self.view.own.insert(key[..].into(), Some(value));
    }

    pub(crate) fn remove(&mut self, key: &Key) {
        self.view.own.insert(key[..].into(), None);
    }

    /// Whether work that comes in batches should go on in another transaction.
    pub(crate) fn is_large(&self) -> bool {
        self.view.own.len() > 2048 || self.bytes > 256 << 10
    }

    /// The rows that it has changed, each with its new value unless it is removed.
    pub(crate) fn changes(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.view.own.iter().map(|(key, value)| (&key[..], value.as_deref()))
    }

    /// Removes up to `limit` of the rows whose keys begin with `prefix`, the last first. Returns
    /// whether that was all of them.
    pub(crate) fn remove_under(&mut self, prefix: &Key, limit: usize) -> Result<bool> {
        let found = |key: &[u8], _: &[u8]| Ok(Key::raw(key));
        let keys = self.last(prefix.to(&prefix.past()), limit.saturating_add(1), found)?;
        keys.iter().take(limit).for_each(|key| self.remove(key));
        Ok(keys.len() <= limit)
    }

    /// Adds to a number, and returns the sum.
    pub(crate) fn add(&mut self, key: &Key, by: i64) -> Result<u64> {
        let value =
            self.number(key)?.checked_add_signed(by).ok_or_else(|| Error::malformed("counter"))?;
        if by != 0 {
            self.set_number(key, value);
        }
        Ok(value)
    }

    pub(crate) fn set_number(&mut self, key: &Key, value: u64) {
        if value == 0 { self.remove(key) } else { self.put(key, encode(&value)) }
    }
}

impl Deref for Txn {
    type Target = View;

    fn deref(&self) -> &View {
        &self.view
    }
}
