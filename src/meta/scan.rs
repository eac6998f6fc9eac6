//! A scan of all rows that is exact although writers go on.
//!
//! One view held for the whole scan would pin every page that is replaced meanwhile, for hours on a
//! large pool. So each step takes a new view, and writers note the old value of any row that the
//! scan has already passed. The next step withdraws that value and delivers the new one. What has
//! been delivered and not withdrawn when the scan ends is therefore the whole table at that moment.

use std::collections::BTreeMap;

use super::view::Changed;
use super::{Key, Meta, View};
use crate::error::Result;

/// Writers wait while a step copies this many rows out of the cache.
const ROWS_AT_ONCE: usize = 1024;
/// No record is longer. Raw values, such as extended attributes, are cut off here.
const LONGEST_VALUE: usize = 8 << 10;
/// If writers note more than this between two steps, the scan is given up.
const MOST_NOTED_BYTES: usize = 16 << 20;
/// About what the map takes for each row, beside its key and value.
const NOTE_OVERHEAD: usize = 96;

/// A key and its value.
pub(crate) type Row = (Vec<u8>, Vec<u8>);

pub(super) struct Scan {
    /// The rows before this have been delivered.
    cursor: Key,
    /// Those of them that have changed since the last step, as they were delivered.
    noted: BTreeMap<Key, Option<Vec<u8>>>,
    noted_bytes: usize,
}

/// One step of a scan.
pub(crate) struct Scanned {
    /// The view in which `delivered` stands.
    pub view: View,
    pub delivered: Vec<Row>,
    pub withdrawn: Vec<Row>,
    pub is_last: bool,
}

fn shortened(value: &[u8]) -> Result<Vec<u8>> {
    Ok(value[..value.len().min(LONGEST_VALUE)].to_vec())
}

fn batch_from(view: &View, cursor: &Key) -> Result<Vec<Row>> {
    view.first(cursor.to(&Key::end()), ROWS_AT_ONCE, |key, value| {
        Ok((key.to_vec(), shortened(value)?))
    })
}

impl Meta {
    /// Begins a scan, in the place of any other.
    pub(crate) fn begin_scan(&self) {
        let scan = Scan { cursor: Key::raw(&[]), noted: BTreeMap::new(), noted_bytes: 0 };
        *self.scan.lock() = Some(scan);
    }

    /// Takes a step. `None` if the scan has been given up, as it also is on an error.
    pub(crate) fn continue_scan(&self) -> Result<Option<Scanned>> {
        let Some(cursor) = self.scan.lock().as_ref().map(|scan| scan.cursor.clone()) else {
            return Ok(None);
        };
        // This fills the cache, so that writers need not wait for the disks below.
        let _ = batch_from(&self.view(), &cursor);
        let (_writer, mut slot) = (self.writer(), self.scan.lock());
        let Some(scan) = slot.take() else { return Ok(None) };
        let (view, mut withdrawn) = (self.view(), Vec::new());
        let mut delivered = batch_from(&view, &scan.cursor)?;
        let next = delivered.get(ROWS_AT_ONCE - 1).map(|(key, _)| Key::raw(key).bytes(&[0]));
        for (key, old) in scan.noted {
            withdrawn.extend(old.map(|value| (key.to_vec(), value)));
            delivered.extend(view.get(&key, shortened)?.map(|value| (key.to_vec(), value)));
        }
        *slot = next.map(|cursor| Scan { cursor, noted: BTreeMap::new(), noted_bytes: 0 });
        Ok(Some(Scanned { view, delivered, withdrawn, is_last: slot.is_none() }))
    }

    /// Called by the writer, before it shows `changed` to anyone.
    pub(super) fn note_for_scan(&self, changed: &Changed) {
        let mut slot = self.scan.lock();
        let Some(scan) = slot.as_mut() else { return };
        let view = self.view();
        for key in changed.keys().map(|key| Key::raw(key)).take_while(|key| *key < scan.cursor) {
            if scan.noted.contains_key(&key) {
                continue;
            }
            match view.get(&key, shortened) {
                Ok(old) if scan.noted_bytes < MOST_NOTED_BYTES => {
                    scan.noted_bytes +=
                        key.len() + old.as_ref().map_or(0, Vec::len) + NOTE_OVERHEAD;
                    scan.noted.insert(key, old);
                }
                _ => return *slot = None,
            }
        }
    }
}
