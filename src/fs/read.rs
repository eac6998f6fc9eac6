//! Reading a file, and finding its data and its holes.

use bytes::Bytes;
use rustix::io::Errno;

use super::extents::BATCH;
use super::{Fs, Ino};
use crate::error::Result;
use crate::store::{IoKind, ReadPattern, Span};

/// How many times a read starts again because its data moved under it.
const MOST_RETRIES: usize = 32;

impl Fs {
    /// Reads `len` bytes, or fewer at the end of the file.
    pub(crate) fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        self.store.note_activity();
        self.store.timed(IoKind::Read, || self.read_until_settled(ino, offset, len), Bytes::len)
    }

    fn read_until_settled(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        let mut retries = 0;
        loop {
            let deletions = self.store.deletions();
            let outcome = self.try_read(ino, offset, len);
            retries += 1;
            // Upkeep may have deleted the copy that this read was sent to.
            if outcome.is_ok() || self.store.deletions() == deletions || retries == MOST_RETRIES {
                return outcome;
            }
        }
    }

    fn try_read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        let (view, ino) = self.reading(ino)?;
        let size = view.file(ino)?.size;
        let range = offset.min(size)..offset.saturating_add(len as u64).min(size);
        let extents = self.extents(&view, ino, range.clone(), usize::MAX)?;
        let forecast = self.store.note_read(ino.0, &range, size);
        if let Some((wanted, window)) = forecast.wanted {
            let ahead = self.extents(&view, ino, wanted.clone(), 8 * BATCH).unwrap_or_default();
            let ahead = ahead.iter().filter_map(|extent| extent.clip(wanted.clone()));
            self.store.prefetch(&view, ahead.map(|extent| extent.span), window);
        }
        let pattern = if range == (0..size) { ReadPattern::WholeObject } else { forecast.pattern };
        let extents = extents.iter().filter_map(|extent| extent.clip(range.clone()));
        let spans = extents.map(|extent| ((extent.start - range.start) as usize, extent.span));
        self.store.read(view, spans, (range.end - range.start) as usize, pattern)
    }

    /// Whether `is_wanted` holds for any of the spans that have the file's data.
    pub(crate) fn has_span(
        &self,
        ino: Ino,
        mut is_wanted: impl FnMut(Span) -> Result<bool>,
    ) -> Result<bool> {
        let mut from = 0;
        loop {
            let (view, ino) = self.reading(ino)?;
            let extents = self.extents(&view, ino, from..u64::MAX, BATCH)?;
            drop(view);
            for extent in &extents {
                if is_wanted(extent.span)? {
                    return Ok(true);
                }
                from = from.max(extent.end());
            }
            if extents.len() < BATCH {
                return Ok(false);
            }
        }
    }

    /// The first offset from `offset` on that holds data.
    pub(crate) fn next_data(&self, ino: Ino, offset: u64) -> Result<u64> {
        let (view, ino) = self.reading(ino)?;
        let first =
            self.extents(&view, ino, offset..view.file(ino)?.size, 1)?.pop().ok_or(Errno::NXIO)?;
        Ok(first.start.max(offset))
    }

    /// The first offset from `offset` on that is in a hole, or the end of the file.
    pub(crate) fn next_hole(&self, ino: Ino, mut offset: u64) -> Result<u64> {
        let (view, ino) = self.reading(ino)?;
        let size = view.file(ino)?.size;
        if offset >= size {
            return Err(Errno::NXIO.into());
        }
        // Most files have no holes, and need no walk.
        if view.file(ino)?.stored == size {
            return Ok(size);
        }
        loop {
            let extents = self.extents(&view, ino, offset..size, BATCH)?;
            for extent in &extents {
                if extent.start > offset {
                    return Ok(offset);
                }
                offset = extent.end();
            }
            if extents.len() < BATCH {
                return Ok(offset);
            }
        }
    }
}
