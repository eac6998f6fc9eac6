//! The metadata: an ordered table of byte rows, mirrored on every disk.
//!
//! Changes collect in an overlay in memory. A commit makes them durable in the log. When that is
//! full, a checkpoint moves them to the journal. Both are sequential writes. In the background,
//! merges carry the rows into the database, where each belongs in a page of its own, and take them
//! out of the overlay.

mod balance;
mod bitmap;
mod cache;
mod cache_disk;
mod catch_up;
mod check;
mod checkpoint;
mod commit;
mod database;
mod fence;
mod guard;
mod journal;
mod key;
mod limits;
mod log_entry;
mod map;
mod merge;
mod mirror;
mod page_codec;
mod pages;
mod replay;
mod scan;
mod shrink;
mod slot_table;
mod slots;
mod superblock;
mod suspects;
mod sweep;
mod throttle;
mod tree;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use parking_lot::{Mutex, MutexGuard, RwLock};

pub(crate) use cache_disk::{CacheCondition, CacheDisk};
pub(crate) use catch_up::CopySize;
pub(crate) use check::{Check, Checked};
pub(crate) use guard::{Commit, Majority, Standing};
pub(crate) use key::{Key, Table, decode, decode_as, encode, encode_as, number_in_table, numbers};
pub(crate) use merge::Merged;
pub(crate) use mirror::MirrorHeader;
pub(crate) use scan::{Row, Scanned};
pub(crate) use superblock::{Epoch, Superblock};
pub(crate) use view::{Txn, View};

use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::pool::{DiskPool, Member};
use crate::time::Instant;
use catch_up::CatchUp;
use checkpoint::CheckpointState;
use commit::{Committer, Mirror, QuorumRule, ids, no_quorum};
use database::Database;
use journal::{Journal, row_bytes};
use limits::Limits;
use map::PageMap;
use mirror::Baseline;
use pages::Pages;
use replay::{Replayed, replay};
use view::{Changed, Overlay};

/// What to do about rows that cannot be read when the pool is opened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnDamage {
    Fail,
    /// Go on without them. Such a pool must never be written.
    Salvage,
}

/// Locks are taken in the order of the fields.
pub(crate) struct Meta {
    merger: Mutex<merge::Merger>,
    committer: Mutex<Committer>,
    /// The rows changed since the last cut.
    fresh: Mutex<Changed>,
    /// The scan of all rows that is under way, if one is.
    scan: Mutex<Option<scan::Scan>>,
    view: RwLock<View>,
    /// Who must have a commit, once an epoch has begun. It is a copy of the committer's rule, so
    /// that it can be read without waiting for a commit to end.
    rule: RwLock<Option<QuorumRule>>,
    pages: Arc<Pages>,
    limits: RwLock<Limits>,
    throttle: Mutex<throttle::Throttle>,
    /// The bytes of the overlay's rows. It changes only while the view is locked.
    pending_bytes: AtomicUsize,
    /// How many rows have been changed since the pool was opened.
    changes: AtomicUsize,
    log_doubt: Option<String>,
    /// Whether it was opened for salvage without a part of the journal.
    pub lacks_journal: bool,
}

/// The right to change rows, held by one thread at a time.
pub(crate) struct Writer<'a> {
    meta: &'a Meta,
    fresh: MutexGuard<'a, Changed>,
}

impl Meta {
    /// Reads the state at `superblock` and the log after it from `headers`' disks. Writes nothing.
    pub(crate) fn open(
        pool: Arc<DiskPool>,
        superblock: Superblock,
        headers: Vec<(Arc<Member>, MirrorHeader)>,
        on_damage: OnDamage,
    ) -> Result<Meta> {
        let (mut mirrors, mut rivals, mut in_sync) =
            (BTreeMap::new(), Vec::<Superblock>::new(), Vec::new());
        for (member, mut header) in headers {
            let holds = header.is_current_with(&member, &superblock);
            in_sync.extend(holds.then(|| member.clone()));
            let is_new = |own: &Superblock| {
                rivals
                    .iter()
                    .chain([&superblock])
                    .all(|it| (it.root, &it.journal_roots) != (own.root, &own.journal_roots))
            };
            rivals.extend(header.superblock.clone().filter(is_new));
            // An older release may have written to it since its bookmark.
            if !superblock.has_journal() {
                header.baseline = Baseline::Nothing;
            }
            let catch_up = if holds { CatchUp::CaughtUp } else { CatchUp::Joined };
            mirrors.insert(member.id(), Mirror { member, header, catch_up });
        }
        let Replayed { rows: logged, blocks: log_blocks, doubt } =
            replay(&pool, &superblock, &mirrors);
        let pages = Arc::new(Pages::new(pool, in_sync));
        let map = Arc::new(PageMap::load(&pages, superblock.root, &|| true)?);
        let rows = Database::open(pages.clone(), map.clone())?.rows()?;
        let mut overlay = Overlay::new();
        let journal = Journal::load(&pages, &superblock.journal_roots.journal, &|| true)
            .and_then(|mut journal| journal.replay(&pages, &mut overlay).map(|()| journal));
        let lacks_journal = journal.is_err();
        let journal = match journal {
            Err(_) if on_damage == OnDamage::Salvage => {
                Journal::salvage(&pages, &superblock.journal_roots.journal, &mut overlay);
                Journal::default()
            }
            Err(error) => {
                return Err(Error::Unreadable(format!(
                    "cannot read the pool's recent changes: {error}; reconnect any disk that is \
                     away, or copy the files out with `cascadefs extract`"
                )));
            }
            Ok(journal) => journal,
        };
        overlay.extend(logged.clone());
        let pending_bytes = overlay.iter().map(|(key, it)| row_bytes(key, it.as_ref())).sum();
        let rule = QuorumRule { former: superblock.former.clone(), overridden: None };
        let committer = Committer {
            pages: pages.clone(),
            acknowledged: superblock.acknowledged,
            superblock,
            log_blocks,
            stored: CheckpointState { map, journal, slot_table: Default::default() },
            unwritten: Changed::new(),
            logged,
            cuts: 0,
            checks: Vec::new(),
            distrusted: Default::default(),
            mirrors,
            rule,
            epoch: Epoch::default(),
            writing: None,
            rivals,
            log_is_whole: false,
            pinned_slots: 0,
        };
        let meta = Meta {
            merger: Mutex::default(),
            committer: Mutex::new(committer),
            fresh: Mutex::default(),
            scan: Mutex::default(),
            view: RwLock::new(View::new(overlay, rows)),
            rule: RwLock::default(),
            limits: RwLock::new(Limits::of(&pages.pool)),
            pages,
            throttle: Mutex::default(),
            pending_bytes: AtomicUsize::new(pending_bytes),
            changes: AtomicUsize::new(0),
            log_doubt: doubt,
            lacks_journal,
        };
        meta.excuse_replayed_rows();
        Ok(meta)
    }

    pub(crate) fn view(&self) -> View {
        self.reopen_if_broken();
        self.view.read().clone()
    }

    /// One unreadable page stops the whole database, so it is opened again before the next read.
    fn reopen_if_broken(&self) {
        if self.view.read().rows.database.is_broken()
            && let Some(committer) = self.committer.try_lock()
        {
            let _ = self.reopen_database(&committer);
        }
    }

    fn reopen_database(&self, committer: &Committer) -> Result<()> {
        let rows = Database::open(self.pages.clone(), committer.stored.map.clone())?.rows()?;
        let old = std::mem::replace(&mut self.view.write().rows, rows);
        old.database.retire();
        Ok(())
    }

    pub(crate) fn writer(&self) -> Writer<'_> {
        Writer { meta: self, fresh: self.fresh.lock() }
    }

    pub(crate) fn commit(&self) -> Commit<'_> {
        Commit { meta: self, committer: self.committer.lock() }
    }

    /// Runs a change on a transaction that is thrown away, if pages have of late come from disks
    /// that seek. The real one then finds its pages cached, and keeps no other writer waiting.
    pub(crate) fn rehearse<T>(&self, change: impl FnOnce(&mut Txn) -> Result<T>) {
        if self.pages.take_is_cold() {
            let _ = change(&mut Txn::new(self.view()));
        }
    }

    /// Follows a change of the pool's memory. The database keeps the size of its own cache, which is small.
    pub(crate) fn resize_caches(&self) {
        let limits = self.refresh_limits();
        self.pages.leaf_cache.resize(limits.cached_leaves);
        self.pages.page_cache.resize(limits.cached_pages);
    }

    fn now(&self) -> Instant {
        self.pages.pool.env.clock.now()
    }

    /// A number that moves whenever a row is changed.
    pub(crate) fn changes(&self) -> usize {
        self.changes.load(SeqCst)
    }

    /// Whether an epoch has begun, so that the disks may be written.
    pub(crate) fn is_writing(&self) -> bool {
        self.rule.read().is_some()
    }

    /// Why the pool may lack its latest commits, until the operator chooses to write regardless.
    pub(crate) fn unreadable_log(&self) -> Option<String> {
        self.log_doubt.clone().filter(|_| !self.is_writing())
    }

    /// Fails if a commit would, for want of disks.
    pub(crate) fn check_quorum(&self) -> Result<()> {
        self.pages.check_not_halted()?;
        let rule = self.rule.read();
        let rule = rule.as_ref().ok_or(rustix::io::Errno::ROFS)?;
        let in_sync = self.in_sync();
        match self.pages.pool.with_roster(|roster| rule.is_met(roster, &in_sync)) {
            true => Ok(()),
            false => Err(no_quorum(&self.pages, &self.pages.pool.roster(), in_sync.len())),
        }
    }

    /// Stops all writing, for good, unless an invariant `holds`. `broken` says what is wrong.
    pub(crate) fn ensure(&self, holds: bool, broken: impl FnOnce() -> String) -> Result<()> {
        self.pages.ensure(holds, broken)
    }

    /// Why writing has stopped, if it is because `ensure` failed.
    pub(crate) fn halted(&self) -> Option<String> {
        self.pages.halted.get().cloned()
    }

    /// Whether `disks`, once their mirrors are in sync, are enough to commit.
    pub(crate) fn are_enough(&self, disks: &[DiskId]) -> bool {
        let rule = self.rule.read().clone().unwrap_or_default();
        self.pages.pool.with_roster(|roster| rule.is_met(roster, disks))
    }

    /// The working mirrors that hold the last commit and will get the next. One that has just lost
    /// its place on the roster will not, so it has no vote.
    pub(crate) fn in_sync(&self) -> Vec<DiskId> {
        let mut disks = ids(&self.pages.in_sync());
        self.pages.pool.with_roster(|roster| disks.retain(|&id| roster.record(id).is_some()));
        disks
    }

    /// The mirrors that have returned many bad pages, for the caller to have checked.
    pub(crate) fn take_suspects(&self) -> Vec<DiskId> {
        self.pages.suspects.lock().take_disks()
    }

    /// Whether reads have found bad pages that `Commit::heal_suspect_pages` has yet to heal.
    pub(crate) fn has_suspect_pages(&self) -> bool {
        self.pages.suspects.lock().has_pages()
    }
}

impl Writer<'_> {
    pub(crate) fn begin(&self) -> Txn {
        Txn::new(self.meta.view())
    }

    /// Shows all of a transaction's changes at once.
    pub(crate) fn apply(&mut self, txn: Txn) {
        let (meta, View { own, overlay, .. }) = (self.meta, txn.view);
        meta.note_for_scan(&own);
        // Unless a reader shares it too, the overlay is now changed in place.
        drop(overlay);
        self.fresh.extend(own.iter().map(|(key, value)| (key.clone(), value.clone())));
        meta.changes.fetch_add(own.len(), SeqCst);
        let overlay = &mut meta.view.write().overlay;
        for (key, value) in own {
            meta.pending_bytes.fetch_add(row_bytes(&key, value.as_ref()), SeqCst);
            if let Some(old) = overlay.insert(key.clone(), value) {
                meta.pending_bytes.fetch_sub(row_bytes(&key, old.as_ref()), SeqCst);
            }
        }
    }
}
