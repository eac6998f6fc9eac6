//! The journal: committed rows that the database does not have yet.
//!
//! Putting a row into the database means reading and writing the page where it belongs, and on a
//! large pool each row has another. A checkpoint that did so would keep `fsync` waiting for minutes.
//! So a checkpoint only moves the log's rows here, in one sequential write, and [merges](super::merge)
//! carry them into the database in the background. A row that has been merged stays until the
//! journal is written anew, which does no harm: later changes come after it.

use bytes::Bytes;

use super::map::{FANOUT, NewPages, PageRef, page_of, refs_in};
use super::pages::{Pages, StillLive};
use super::view::Overlay;
use crate::disk::{BLOCK, frame};
use crate::error::{Error, Result};

/// A superblock may list this many batches. They are written anew at a quarter of it.
const MOST_BATCHES: usize = 1024;
/// The pages that are read at a time.
const AT_ONCE: usize = 2048;

/// Rows in up to [`FANOUT`] pages, and the page that lists those.
#[derive(Clone)]
struct Batch {
    index: PageRef,
    pages: Vec<PageRef>,
}

/// Oldest first.
#[derive(Clone, Default)]
pub(super) struct Journal(Vec<Batch>);

/// A row as the journal and the log have it: with no value, it is removed.
pub(super) type Row<'a> = (&'a [u8], Option<&'a [u8]>);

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
        let batch = |(&index, page): (&PageRef, Bytes)| Batch {
            index,
            pages: refs_in(&page).take_while(|page| !page.is_hole()).collect(),
        };
        Ok(Journal(indexes.iter().zip(pages.read(indexes, live)?).map(batch).collect()))
    }

    /// Lays the rows of those batches over `overlay` that can still be read.
    pub(super) fn salvage(pages: &Pages, indexes: &[PageRef], overlay: &mut Overlay) {
        overlay.clear();
        for &index in indexes.iter().take(MOST_BATCHES) {
            let _ =
                Journal::load(pages, &[index], &|| false).and_then(|it| it.replay(pages, overlay));
        }
    }

    /// Lays its rows over `overlay`.
    pub(super) fn replay(&self, pages: &Pages, overlay: &mut Overlay) -> Result<()> {
        let mut rest = &self.0[..];
        while !rest.is_empty() {
            let mut count = 0;
            let fits = |batch: &&Batch| {
                count += batch.pages.len();
                count <= AT_ONCE
            };
            let some;
            (some, rest) = rest.split_at(rest.iter().take_while(fits).count());
            let refs: Vec<_> = some.iter().flat_map(|batch| batch.pages.clone()).collect();
            let mut read = pages.read(&refs, &|| true)?.into_iter();
            for batch in some {
                let bytes = read.by_ref().take(batch.pages.len()).collect::<Vec<_>>().concat();
                let (rows, _): (Vec<Row<'_>>, _) =
                    postcard::take_from_bytes(&bytes).map_err(|_| Error::malformed("journal"))?;
                for (key, value) in rows {
                    overlay.insert(key.into(), value.map(Bytes::copy_from_slice));
                }
            }
        }
        Ok(())
    }

    pub(super) fn append(&mut self, rows: &[Row<'_>], new: &mut NewPages<'_>) -> Result<()> {
        let mut rest = rows;
        while !rest.is_empty() {
            let mut len = 8;
            let fits = |(key, value): &&Row<'_>| {
                len += key.len() + value.map_or(0, <[u8]>::len) + 8;
                len <= FANOUT * BLOCK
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
            self.0.push(Batch { index: new.add(page_of(&pages))?, pages });
        }
        Ok(())
    }

    pub(super) fn indexes(&self) -> Vec<PageRef> {
        self.0.iter().map(|batch| batch.index).collect()
    }

    pub(super) fn pages(&self) -> impl Iterator<Item = PageRef> {
        self.pages_beside(&[])
    }

    /// Its pages, less those of the batches that `indexes` name.
    pub(super) fn pages_beside(&self, indexes: &[PageRef]) -> impl Iterator<Item = PageRef> {
        let others = self.0.iter().filter(|batch| !indexes.contains(&batch.index));
        others.flat_map(|batch| batch.pages.iter().copied().chain([batch.index]))
    }

    pub(super) fn page_count(&self) -> usize {
        self.0.iter().map(|batch| batch.pages.len() + 1).sum()
    }

    /// Whether it is mostly rows that have been merged or changed again, and more than `slack`
    /// bytes of them, if the others take `pending`.
    pub(super) fn is_wasteful(&self, pending: usize, slack: usize) -> bool {
        let slack = if pending == 0 { 0 } else { slack };
        self.page_count() * BLOCK > 2 * pending + slack
    }

    pub(super) fn has_too_many_batches(&self) -> bool {
        self.0.len() >= MOST_BATCHES / 4
    }
}
