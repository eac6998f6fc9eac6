//! Fetches the rows that a walk over the tree is about to ask for.
//!
//! `ls -l` and `rm -r` list a directory and then go through its entries one request at a time, and on
//! an aged pool each page of inodes is a seek. So once a listing is followed by questions about its
//! files, the inodes of the next entries are fetched together, from all disks at once. A walk that
//! only lists, as `find` does, gets only its subdirectories fetched.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;

use super::dir::name_key;
use super::keys::Part;
use super::{DirEntry, Ino, Kind};
use crate::store::View;

/// The entries whose rows are fetched at a time.
const AT_ONCE: usize = 2048;

/// For the directories listed last, the position up to which rows have been fetched.
pub(super) struct Listed(Mutex<LruCache<Ino, u64>>);

impl Default for Listed {
    fn default() -> Listed {
        Listed(Mutex::new(LruCache::new(const { NonZeroUsize::new(64).unwrap() })))
    }
}

impl Listed {
    /// Notes that `entries` have been listed, after position `after`.
    pub(super) fn note_listing(&self, view: &View, dir: Ino, after: u64, entries: &[DirEntry]) {
        if after == 0 {
            self.0.lock().put(dir, 0);
        }
        prefetch_inodes(view, entries.iter().filter(|entry| entry.kind == Kind::Directory));
    }

    /// Notes that a program wants the inode of the file at `position` in `dir`.
    pub(super) fn note_question(&self, view: &View, dir: Ino, position: u64) {
        if self.0.lock().get(&dir).is_none_or(|&fetched_to| position <= fetched_to) {
            return;
        }
        let entries = view.entries(dir, position - 1, AT_ONCE).unwrap_or_default();
        let last = entries.get(AT_ONCE - 1).map_or(u64::MAX, |last| last.position);
        self.0.lock().put(dir, last);
        let keys = |entry: &DirEntry| [Part::Attributes.of(entry.ino), name_key(dir, &entry.name)];
        view.prefetch(entries.iter().flat_map(keys).collect());
    }
}

pub(super) fn prefetch_inodes<'a>(view: &View, entries: impl Iterator<Item = &'a DirEntry>) {
    view.prefetch(entries.map(|entry| Part::Attributes.of(entry.ino)).collect());
}
