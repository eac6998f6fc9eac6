//! Reading and changing rows: a checkpoint, under an overlay of the changes since.

use std::cmp::Ordering;
use std::ops::{Bound, Deref, Range};
use std::sync::Arc;

use bytes::Bytes;
use redb::ReadableTable;

use super::base::{Rows, failed};
use crate::error::Result;

/// Changed rows; one with no value is removed. A clone shares its nodes and costs nothing.
pub(super) type Overlay = imbl::OrdMap<Arc<[u8]>, Option<Bytes>>;

/// The rows at one moment. It takes no lock, and should be short-lived since it pins pages.
#[derive(Clone)]
pub(crate) struct View {
    pub(super) overlay: Overlay,
    pub(super) rows: Arc<Rows>,
}

/// A view with changes that no one else sees yet. Dropping it undoes them.
pub(crate) struct Txn {
    pub(super) view: View,
    pub(super) changes: Vec<(Arc<[u8]>, Option<Bytes>)>,
}

impl View {
    /// Reads a row through `parse`.
    pub(crate) fn get<T>(
        &self,
        key: &[u8],
        parse: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        if let Some(changed) = self.overlay.get(key) {
            return changed.as_deref().map(parse).transpose();
        }
        let Some(table) = &self.rows.table else { return Ok(None) };
        table.get(key).map_err(failed)?.map(|value| parse(value.value())).transpose()
    }

    /// Reads up to `limit` rows from the start of `range`.
    pub(crate) fn first<T>(
        &self,
        range: Range<&[u8]>,
        limit: usize,
        parse: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.scan(range, limit, Ordering::Less, parse)
    }

    /// Reads up to `limit` rows from the end of `range`, backwards.
    pub(crate) fn last<T>(
        &self,
        range: Range<&[u8]>,
        limit: usize,
        parse: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.scan(range, limit, Ordering::Greater, parse)
    }

    /// Merges the overlay with the checkpoint. `sooner` is how a key compares with those after it.
    fn scan<T>(
        &self,
        range: Range<&[u8]>,
        limit: usize,
        sooner: Ordering,
        mut parse: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        fn step<I: DoubleEndedIterator>(rows: &mut I, sooner: Ordering) -> Option<I::Item> {
            if sooner == Ordering::Less { rows.next() } else { rows.next_back() }
        }
        let mut found = Vec::new();
        if range.start >= range.end {
            return Ok(found);
        }
        let mut changed = self
            .overlay
            .range::<_, [u8]>((Bound::Included(range.start), Bound::Excluded(range.end)));
        let stored = self.rows.table.as_ref().map(|table| table.range(range)).transpose();
        let mut stored = stored.map_err(failed)?;
        let mut next_stored =
            || stored.as_mut().and_then(|rows| step(rows, sooner)).transpose().map_err(failed);
        let (mut new, mut old) = (step(&mut changed, sooner), next_stored()?);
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
                new = step(&mut changed, sooner);
            }
            if order != sooner && found.len() < limit {
                old = next_stored()?;
            }
        }
        Ok(found)
    }
}

impl Txn {
    pub(super) fn new(view: View) -> Txn {
        Txn { view, changes: Vec::new() }
    }

    pub(crate) fn put(&mut self, key: &[u8], value: impl Into<Bytes>) {
        self.change(key, Some(value.into()));
    }

    pub(crate) fn remove(&mut self, key: &[u8]) {
        self.change(key, None);
    }

    fn change(&mut self, key: &[u8], value: Option<Bytes>) {
        let key = Arc::<[u8]>::from(key);
        self.view.overlay.insert(key.clone(), value.clone());
        self.changes.push((key, value));
    }
}

impl Deref for Txn {
    type Target = View;

    fn deref(&self) -> &View {
        &self.view
    }
}
