//! The `redb` database, on a backend that reads a checkpoint and keeps its writes in memory.
//!
//! Durability is not the database's business: its syncs do nothing, and a checkpoint stores the
//! changed pages afterwards. So its recovery writes nothing to the disks, and after any failure it
//! is dropped and opened again on the last checkpoint.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{fmt, io};

use bytes::Bytes;
use parking_lot::RwLock;
use redb::{BackendError, ReadOnlyTable, ReadableDatabase, StorageBackend, TableDefinition};

use super::limits::Limits;
use super::map::{Changes, MOST_PAGES, PageMap};
use super::page_codec::ZERO_BLOCK;
use super::pages::Pages;
use super::tree::{Keys, Tree};
use super::view::Change;
use crate::disk::BLOCK;
use crate::error::{Error, Result};

const ROWS: TableDefinition<'_, &[u8], &[u8]> = TableDefinition::new("rows");
const PAGE: u64 = BLOCK as u64;
/// The leaves that a long scan fetches at a time.
const READ_AHEAD: usize = 96;

/// The rows of one checkpoint.
pub(super) struct Rows {
    /// Absent until the first merge has made it.
    pub table: Option<ReadOnlyTable<&'static [u8], &'static [u8]>>,
    tree: Option<Tree>,
    pub database: Arc<Database>,
}

pub(super) struct Database {
    redb: redb::Database,
    storage: Arc<Storage>,
}

struct Storage {
    pages: Arc<Pages>,
    state: RwLock<(Arc<PageMap>, Changes)>,
    /// Set when a read has failed, after which `redb` refuses all work.
    broken: AtomicBool,
    /// Set when a newly opened database has replaced this one, so that its map may be out of date.
    retired: AtomicBool,
}

pub(super) fn failed(error: impl Into<redb::Error>) -> Error {
    Error::Unreadable(format!("cannot use the metadata: {}", error.into()))
}

/// The length that a database gives itself in its first page: that page, then the full regions,
/// then perhaps a partial one. A checkpoint is taken between commits, when this is up to date.
fn claimed_len(header: &[u8]) -> u128 {
    let field = |index: usize| u128::from(u32::from_le_bytes(header.as_chunks().0[index]));
    let [page_bytes, region_header, region_data, full_regions, partial] =
        [3, 4, 5, 6, 7].map(field);
    let partial = if partial > 0 { region_header + partial } else { 0 };
    page_bytes * (1 + full_regions * (region_header + region_data) + partial)
}

impl Database {
    pub(super) fn open(pages: Arc<Pages>, map: Arc<PageMap>) -> Result<Arc<Database>> {
        let changes = Changes {
            len: map.root.len,
            kept_pages: map.root.len.div_ceil(PAGE),
            ..Changes::default()
        };
        let (broken, retired) = Default::default();
        let storage =
            Arc::new(Storage { pages, state: RwLock::new((map, changes)), broken, retired });
        // `redb` takes a file that is too short for one whose shrinking was interrupted, and panics
        // if pages are missing. So the length is checked first.
        let len = storage.state.read().1.len;
        let unreadable = |error| failed(io::Error::from(error));
        if len > 0 && u128::from(len) < claimed_len(&storage.read_one(0).map_err(unreadable)?) {
            return Err(Error::malformed(
                "superblock, by which the database is shorter than its contents",
            ));
        }
        let (backend, cache) =
            (Backend(storage.clone()), Limits::of(&storage.pages.pool).database_cache);
        let database = redb::Database::builder().set_cache_size(cache).create_with_backend(backend);
        Ok(Arc::new(Database { redb: database.map_err(failed)?, storage }))
    }

    pub(super) fn rows(self: &Arc<Database>) -> Result<Arc<Rows>> {
        let table = match self.redb.begin_read().map_err(failed)?.open_table(ROWS) {
            Err(redb::TableError::TableDoesNotExist(_)) => None,
            table => Some(table.map_err(failed)?),
        };
        let tree =
            table.as_ref().and_then(|_| Tree::find(|page| self.storage.fetch(&[page]).pop()?));
        Ok(Arc::new(Rows { table, tree, database: self.clone() }))
    }

    /// Writes `rows` into the database, and returns all that differs from the last checkpoint.
    pub(super) fn absorb(&self, rows: &[Change]) -> Result<Changes> {
        let mut transaction = self.redb.begin_write().map_err(failed)?;
        // Saves the allocator's state, so that opening need not walk the whole tree.
        transaction.set_quick_repair(true);
        let mut table = transaction.open_table(ROWS).map_err(failed)?;
        for (key, value) in rows {
            match value {
                Some(value) => table.insert(&key[..], &value[..]).map_err(failed)?,
                None => table.remove(&key[..]).map_err(failed)?,
            };
        }
        drop(table);
        transaction.commit().map_err(failed)?;
        Ok(self.storage.state.read().1.clone())
    }

    /// Moves on to `map`, which holds the `stored` changes that `absorb` returned.
    pub(super) fn advance(&self, map: Arc<PageMap>, stored: &Changes) {
        let (current, changes) = &mut *self.storage.state.write();
        // The database may have flushed more of its cache since.
        let is_stored = |page, bytes: &Bytes| {
            stored.pages.get(&page).is_some_and(|own| own.as_ptr() == bytes.as_ptr())
        };
        changes.pages.retain(|&page, bytes| !is_stored(page, bytes));
        changes.kept_pages = changes.len.min(map.root.len).div_ceil(PAGE);
        *current = map;
    }

    pub(super) fn is_broken(&self) -> bool {
        self.storage.broken.load(SeqCst)
    }

    pub(super) fn retire(&self) {
        self.storage.retired.store(true, SeqCst);
    }
}

impl Rows {
    /// Fetches the leaves that `ranges` lie in, which are in order: about `each` for one, and `most`
    /// pages in all. Returns how many of the ranges that covers.
    pub(super) fn prefetch(&self, ranges: &[Keys<'_>], each: usize, most: usize) -> usize {
        let storage = &self.database.storage;
        let (fetch, most) = (|pages: &[u64]| storage.fetch(pages), storage.most_fetched(most));
        match self.tree.as_ref().map(|tree| tree.leaves(&fetch, ranges, each, most)) {
            None => ranges.len(),
            Some(None) => ranges.len().min(most),
            Some(Some(leaves)) => {
                storage.fetch(&leaves.pages);
                leaves.covered
            }
        }
    }

    /// Fetches the next leaves of a scan through `range`, once it is about to run out of them.
    pub(super) fn read_ahead(&self, range: Keys<'_>) {
        let storage = &self.database.storage;
        let fetch = |pages: &[u64]| storage.fetch(pages);
        let near = self.tree.as_ref().and_then(|tree| tree.leaves(&fetch, &[range], 2, 2));
        if near.is_some_and(|near| !near.pages.iter().all(|&page| storage.is_cached(page))) {
            self.prefetch(&[range], READ_AHEAD, READ_AHEAD);
        }
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // Spares the database its closing commit, which nothing would store.
        self.retire();
    }
}

impl Storage {
    fn read_one(&self, page: u64) -> Result<Bytes> {
        Ok(self.read(&[page])?.remove(0))
    }

    /// Reads for the database, which refuses all work after a failure.
    fn read(&self, pages: &[u64]) -> Result<Vec<Bytes>> {
        self.try_read(pages).inspect_err(|_| self.broken.store(true, SeqCst))
    }

    /// Reads ahead of the database, which a failure here does not touch.
    fn fetch(&self, pages: &[u64]) -> Vec<Option<Bytes>> {
        let Ok(read) = self.try_read(pages) else { return vec![None; pages.len()] };
        read.into_iter().map(Some).collect()
    }

    /// More would push the first out of the cache before they are used.
    fn most_fetched(&self, wanted: usize) -> usize {
        wanted.min(self.pages.page_cache.capacity() / 4 * 3)
    }

    /// Those of `pages` that are not to be had from the mirrors, and the map for the others.
    fn in_memory(&self, pages: &[u64]) -> (Vec<Option<Bytes>>, Arc<PageMap>) {
        let (map, changes) = &*self.state.read();
        let zeros = |page| (page >= changes.kept_pages).then_some(ZERO_BLOCK);
        let find = |&page: &u64| changes.pages.get(&page).cloned().or_else(|| zeros(page));
        (pages.iter().map(find).collect(), map.clone())
    }

    fn is_cached(&self, page: u64) -> bool {
        let (found, map) = self.in_memory(&[page]);
        let stored = || map.find_all(&self.pages, &[page], &|| false).ok()?.pop();
        found[0].is_some() || stored().is_some_and(|it| self.pages.page_cache.get(it).is_some())
    }

    fn try_read(&self, pages: &[u64]) -> Result<Vec<Bytes>> {
        loop {
            let (found, map) = self.in_memory(pages);
            let stored = pages.iter().zip(&found).filter(|(_, found)| found.is_none());
            let stored: Vec<u64> = stored.map(|(page, _)| *page).collect();
            let current = || Arc::ptr_eq(&map, &self.state.read().0);
            let live = || current() && !self.retired.load(SeqCst);
            let read = map
                .find_all(&self.pages, &stored, &live)
                .and_then(|refs| self.pages.read_cached(&self.pages.page_cache, &refs, &live));
            match read.map(Vec::into_iter) {
                Ok(mut read) => {
                    return Ok(found
                        .into_iter()
                        .filter_map(|it| it.or_else(|| read.next()))
                        .collect());
                }
                // A checkpoint overtook the read, and a slot of the old map may have been reused.
                Err(_) if !current() => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Splits a range into its page, offset there, and offset in the range.
    fn pieces(
        &self,
        offset: u64,
        len: usize,
    ) -> io::Result<impl Iterator<Item = (u64, usize, std::ops::Range<usize>)>> {
        if offset.checked_add(len as u64).is_none_or(|end| end > self.state.read().1.len) {
            return Err(io::Error::other("access past the end of the metadata"));
        }
        let pages = offset / PAGE..(offset + len as u64).div_ceil(PAGE);
        Ok(pages.map(move |page| {
            let (start, end) =
                (offset.max(page * PAGE), (offset + len as u64).min((page + 1) * PAGE));
            (page, (start % PAGE) as usize, (start - offset) as usize..(end - offset) as usize)
        }))
    }

    fn check_writable(&self) -> io::Result<()> {
        if self.retired.load(SeqCst) {
            Err(io::Error::other("the metadata is closed"))
        } else {
            Ok(())
        }
    }
}

struct Backend(Arc<Storage>);

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("mirrors")
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.state.read().1.len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let pieces: Vec<_> = self.0.pieces(offset, out.len())?.collect();
        let pages: Vec<u64> = pieces.iter().map(|(page, ..)| *page).collect();
        let read = self.0.read(&pages).map_err(io::Error::from)?;
        for ((_, start, part), bytes) in pieces.into_iter().zip(read) {
            out[part.clone()].copy_from_slice(&bytes[start..][..part.len()]);
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.0.check_writable()?;
        if len > MOST_PAGES * PAGE || !len.is_multiple_of(PAGE) {
            return Err(io::Error::other(format!("the metadata cannot be {len} bytes long")).into());
        }
        let changes = &mut self.0.state.write().1;
        changes.len = len;
        changes.kept_pages = changes.kept_pages.min(len / PAGE);
        changes.pages.split_off(&(len / PAGE));
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.check_writable()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.check_writable()?;
        for (page, start, part) in self.0.pieces(offset, data.len())? {
            let mut bytes = data[part.clone()].to_vec();
            if part.len() < BLOCK {
                bytes = self.0.read_one(page).map_err(io::Error::from)?.to_vec();
                bytes[start..][..part.len()].copy_from_slice(&data[part]);
            }
            self.0.state.write().1.pages.insert(page, bytes.into());
        }
        Ok(())
    }
}
