//! The metadata: an ordered table of byte rows, mirrored on every disk.
//!
//! Changes collect in an overlay in memory. A commit makes them durable, either as one entry in the
//! log or as a checkpoint, which moves the overlay into the database and stores its changed pages.

mod commit;
mod database;
mod fence;
mod guard;
mod key;
mod map;
mod mirror;
mod pages;
mod refresh;
mod replay;
mod scan;
mod shrink;
mod slots;
mod superblock;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use parking_lot::{Mutex, MutexGuard, RwLock};

pub(crate) use guard::{Commit, Majority, Standing};
pub(crate) use key::{Key, Table, decode, decode_as, encode, encode_as, number_in_table, numbers};
pub(crate) use mirror::MirrorHeader;
pub(crate) use refresh::{Checked, CopySize};
pub(crate) use scan::{Row, Scanned};
pub(crate) use superblock::{Epoch, Superblock};
pub(crate) use view::{Txn, View};

use crate::disk::DiskId;
use crate::error::Result;
use crate::pool::{DiskPool, Member};
use commit::{Committer, Mirror, QuorumRule, ids, no_quorum};
use database::Database;
use map::PageMap;
use pages::Pages;
use replay::{Replayed, replay};
use view::Changed;

/// The weight of a changed row, which may cost the next checkpoint a page of its own. A row given
/// to `put_beside` shares its page with others, and weighs 1.
const ROW_WEIGHT: usize = 4;

/// Locks are taken in the order of the fields.
pub(crate) struct Meta {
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
    /// The weight of the rows changed since the last checkpoint.
    weight: AtomicUsize,
    /// How many rows have been changed since the pool was opened.
    changes: AtomicUsize,
    /// Set while the database may hold changes that no checkpoint stored.
    tainted: AtomicBool,
    log_doubt: Option<String>,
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
    ) -> Result<Meta> {
        let (mut mirrors, mut rivals, mut in_sync) =
            (BTreeMap::new(), Vec::<Superblock>::new(), Vec::new());
        for (member, header) in headers {
            let holds = header.is_current_with(&member, &superblock);
            in_sync.extend(holds.then(|| member.clone()));
            let is_new = |own: &Superblock| {
                own.root != superblock.root && rivals.iter().all(|rival| rival.root != own.root)
            };
            rivals.extend(header.superblock.clone().filter(is_new));
            mirrors.insert(member.id(), Mirror { member, header, copying: (!holds).then_some(0) });
        }
        let Replayed { overlay, blocks: log_blocks, doubt } = replay(&pool, &superblock, &mirrors);
        let pages = Arc::new(Pages::new(pool, in_sync));
        let map = Arc::new(PageMap::load(&pages, superblock.root, &|| true)?);
        let rows = Database::open(pages.clone(), map.clone())?.rows()?;
        let rule = QuorumRule { former: superblock.former.clone(), overridden: None };
        let committer = Committer {
            pages: pages.clone(),
            acknowledged: superblock.acknowledged,
            superblock,
            log_blocks,
            map,
            mirrors,
            rule,
            epoch: Epoch::default(),
            writing: None,
            rivals,
            log_is_whole: false,
            pinned_slots: 0,
        };
        Ok(Meta {
            committer: Mutex::new(committer),
            fresh: Mutex::default(),
            scan: Mutex::default(),
            view: RwLock::new(View::new(overlay, rows)),
            rule: RwLock::default(),
            pages,
            weight: AtomicUsize::new(0),
            changes: AtomicUsize::new(0),
            tainted: AtomicBool::new(false),
            log_doubt: doubt,
        })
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
            let _ = self.reopen_base(&committer);
        }
    }

    fn reopen_base(&self, committer: &Committer) -> Result<()> {
        let rows = Database::open(self.pages.clone(), committer.map.clone())?.rows()?;
        let old = std::mem::replace(&mut self.view.write().rows, rows);
        old.database.retire();
        self.tainted.store(false, SeqCst);
        Ok(())
    }

    pub(crate) fn writer(&self) -> Writer<'_> {
        Writer { meta: self, fresh: self.fresh.lock() }
    }

    pub(crate) fn commit(&self) -> Commit<'_> {
        Commit { meta: self, committer: self.committer.lock() }
    }

    /// The rows changed since the last checkpoint, as a bound on the pages that the next will
    /// write. A large row counts once more for each kibibyte, and one from `put_beside` a quarter.
    pub(crate) fn pending_rows(&self) -> usize {
        self.weight.load(SeqCst) / ROW_WEIGHT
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

    /// A mirror that has returned a bad page, for the caller to have checked.
    pub(crate) fn take_suspect(&self) -> Option<DiskId> {
        self.pages.suspects.lock().pop_first()
    }
}

impl Writer<'_> {
    pub(crate) fn begin(&self) -> Txn {
        Txn::new(self.meta.view())
    }

    /// Shows all of a transaction's changes at once.
    pub(crate) fn apply(&mut self, txn: Txn) {
        let Txn { view: View { own, overlay, .. }, beside } = txn;
        self.meta.note_for_scan(&own);
        // Unless a reader shares it too, the overlay is now changed in place.
        drop(overlay);
        let mut weight = 0;
        for (key, value) in &own {
            if self.fresh.insert(key.clone(), value.clone()).is_none() {
                weight += if beside.contains(key) { 1 } else { ROW_WEIGHT };
            }
            weight += value.as_ref().map_or(0, |value| value.len() / 1024 * ROW_WEIGHT);
        }
        self.meta.weight.fetch_add(weight, SeqCst);
        self.meta.changes.fetch_add(own.len(), SeqCst);
        self.meta.view.write().overlay.extend(own);
    }
}
