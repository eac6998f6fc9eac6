//! The journal: committed rows that the database does not have yet.
//!
//! Putting a row into the database means reading and writing the page where it belongs, and on a
//! large pool each row has another. A checkpoint that did so would keep `fsync` waiting for minutes.
//! So a checkpoint only moves the log's rows here, in one sequential write, and [merges](super::merge)
//! carry them into the database in the background. A row that has been merged stays until the
//! journal is written anew, which does no harm: later changes come after it.

use bytes::Bytes;

use super::limits::Limits;
use super::map::NewPages;
use super::page_codec::PageRef;
use super::pages::{Pages, StillLive};
use super::view::Overlay;
use crate::disk::{BLOCK, frame};
use crate::error::{Error, Result};

/// A superblock may list this many batches. They are written anew at a quarter of it.
const MOST_BATCHES: usize = 1024;
/// The pages that are read at a time.
const AT_ONCE: usize = 2048;

/// Rows in as many pages as one can list, and that page.
#[derive(Clone)]
struct JournalBatch {
    index: PageRef,
    pages: Vec<PageRef>,
}

#[derive(Clone, Default)]
pub(super) struct Journal {
    /// Oldest first.
    batches: Vec<JournalBatch>,
    /// How many rows a replay goes through.
    rows: usize,
    /// Set when no disk has one of its pages, so that it is written anew from memory.
    pub is_damaged: bool,
}

/// A row as the journal and the log have it: with no value, it is removed.
pub(super) type JournalRow<'a> = (&'a [u8], Option<&'a [u8]>);

/// The most that a row takes in the journal.
pub(super) fn row_bytes(key: &[u8], value: Option<&Bytes>) -> usize {
    key.len() + value.map_or(0, Bytes::len) + 6
}

impl Journal {
    /// Reads the indexes of the batches, and none of their rows.
    pub(super) fn load(pages: &Pages, indexes: &[PageRef], live: StillLive<'_>) -> Result<Journal> {
        if indexes.len() > MOST_BATCHES || indexes.iter().any(|index| index.is_hole()) {
            return Err(Error::malformed("superblock"));
        }
        let batch = |(&index, page): (&PageRef, Bytes)| JournalBatch {
            index,
            pages: pages.codec.refs_in(&page).take_while(|page| !page.is_hole()).collect(),
        };
        let batches = indexes.iter().zip(pages.read(indexes, live)?).map(batch).collect();
        Ok(Journal { batches, ..Journal::default() })
    }

    /// Lays the rows of those batches over `overlay` that can still be read.
    pub(super) fn salvage(pages: &Pages, indexes: &[PageRef], overlay: &mut Overlay) {
        overlay.clear();
        for &index in indexes.iter().take(MOST_BATCHES) {
            let _ = Journal::load(pages, &[index], &|| false)
                .and_then(|mut it| it.replay(pages, overlay));
        }
    }

    /// Lays its rows over `overlay`.
    pub(super) fn replay(&mut self, pages: &Pages, overlay: &mut Overlay) -> Result<()> {
        let mut rest = &self.batches[..];
        while !rest.is_empty() {
            let mut count = 0;
            let fits = |batch: &&JournalBatch| {
                count += batch.pages.len();
                count <= AT_ONCE
            };
            let some;
            (some, rest) = rest.split_at(rest.iter().take_while(fits).count());
            let refs: Vec<_> = some.iter().flat_map(|batch| batch.pages.clone()).collect();
            let mut read = pages.read(&refs, &|| true)?.into_iter();
            for batch in some {
                let bytes = read.by_ref().take(batch.pages.len()).collect::<Vec<_>>().concat();
                let (rows, _): (Vec<JournalRow<'_>>, _) =
                    postcard::take_from_bytes(&bytes).map_err(|_| Error::malformed("journal"))?;
                self.rows += rows.len();
                for (key, value) in rows {
                    overlay.insert(key.into(), value.map(Bytes::copy_from_slice));
                }
            }
        }
        Ok(())
    }

    pub(super) fn append(&mut self, rows: &[JournalRow<'_>], new: &mut NewPages<'_>) -> Result<()> {
        let mut rest = rows;
        self.rows += rows.len();
        while !rest.is_empty() {
            let mut len = 8;
            let fits = |(key, value): &&JournalRow<'_>| {
                len += key.len() + value.map_or(0, <[u8]>::len) + 8;
                len <= new.codec.fanout() * BLOCK
            };
            let some;
            (some, rest) = rest.split_at(rest.iter().take_while(fits).count());
            if some.is_empty() {
                return Err(Error::malformed("row, which is too long"));
            }
            let mut bytes = frame::serialize(&some);
            bytes.resize(bytes.len().next_multiple_of(BLOCK), 0);
            let pages = bytes.chunks(BLOCK).map(|page| new.add(Bytes::copy_from_slice(page)));
            let pages = pages.collect::<Result<Vec<_>>>()?;
            self.batches.push(JournalBatch { index: new.add(new.codec.page_of(&pages))?, pages });
        }
        Ok(())
    }

    pub(super) fn indexes(&self) -> Vec<PageRef> {
        self.batches.iter().map(|batch| batch.index).collect()
    }

    pub(super) fn pages(&self) -> impl Iterator<Item = PageRef> {
        self.pages_beside(&[])
    }

    /// Its pages, less those of the batches that `indexes` name.
    pub(super) fn pages_beside(&self, indexes: &[PageRef]) -> impl Iterator<Item = PageRef> {
        let others = self.batches.iter().filter(|batch| !indexes.contains(&batch.index));
        others.flat_map(|batch| batch.pages.iter().copied().chain([batch.index]))
    }

    pub(super) fn page_count(&self) -> usize {
        self.batches.iter().map(|batch| batch.pages.len() + 1).sum()
    }

    /// Whether it should be written anew, given the rows in the log, and the load of those that the
    /// database lacks. The others have been merged or changed again, and only burden the next mount.
    pub(super) fn wants_rewrite(&self, logged: usize, pending: f64, limits: &Limits) -> bool {
        let load = limits.load(self.rows + logged, self.page_count() * BLOCK);
        self.is_damaged
            || self.batches.len() >= MOST_BATCHES / 4
            || (pending == 0.0 && !self.batches.is_empty())
            || load > pending + pending.max(1.0) / 3.0
    }
}
