//! The metadata: an ordered table of byte rows, mirrored on every disk.
//!
//! Changes collect in an overlay in memory. A commit makes them durable, either as one entry in the
//! log or as a checkpoint, which moves the overlay into the database and stores its changed pages.

mod base;
mod commit;
mod head;
mod map;
mod mirror;
mod pages;
mod refresh;
mod shrink;
mod slots;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard, RwLock};

pub(crate) use head::{Epoch, Head};
pub(crate) use mirror::Front;
pub(crate) use refresh::Checked;
pub(crate) use view::{Txn, View};

use crate::disk::DiskId;
use crate::error::Result;
use crate::pool::{Batch, Member, Patience, Pool, Roster};
use base::Base;
use commit::{Committer, Mirror, Rule, ids, no_quorum};
use map::PageMap;
use pages::Pages;
use view::Overlay;

/// The rows changed since the last cut.
type Fresh = BTreeMap<Arc<[u8]>, Option<Bytes>>;

/// Locks are taken in the order of the fields.
pub(crate) struct Meta {
    committer: Mutex<Committer>,
    fresh: Mutex<Fresh>,
    view: RwLock<View>,
    /// Who must have a commit, once an epoch has begun. A copy that needs no wait for a commit.
    rule: RwLock<Option<Rule>>,
    pages: Arc<Pages>,
    /// The kibibytes in the overlay's large values.
    bulk: AtomicUsize,
    /// Set while the database may hold changes that no checkpoint stored.
    tainted: AtomicBool,
}

/// The right to change rows, held by one thread at a time.
pub(crate) struct Writer<'a> {
    meta: &'a Meta,
    fresh: MutexGuard<'a, Fresh>,
}

/// The right to commit, held by one thread at a time.
pub(crate) struct Commit<'a> {
    meta: &'a Meta,
    committer: MutexGuard<'a, Committer>,
}

/// The state that a commit will make durable. Rows can still be added, to it alone.
pub(crate) struct Cut {
    pub txn: Txn,
    fresh: Fresh,
    can_log: bool,
}

impl Meta {
    /// Reads the state at `head`, and the log after it, from the members in `fronts`. Writes nothing.
    pub(crate) fn open(
        pool: Arc<Pool>,
        head: Head,
        fronts: Vec<(Arc<Member>, Front)>,
    ) -> Result<Meta> {
        let (mut mirrors, mut rivals, mut in_sync) =
            (BTreeMap::new(), Vec::<Head>::new(), Vec::new());
        for (member, front) in fronts {
            let holds = front.holds(&member, &head);
            in_sync.extend(holds.then(|| member.clone()));
            let is_new = |own: &Head| {
                own.root != head.root && rivals.iter().all(|rival| rival.root != own.root)
            };
            rivals.extend(front.head.clone().filter(is_new));
            mirrors.insert(member.id(), Mirror { member, front, copying: (!holds).then_some(0) });
        }
        let (overlay, log_blocks) = replay(&pool, &head, &mirrors);
        let pages = Arc::new(Pages::new(pool, in_sync));
        let map = Arc::new(PageMap::load(&pages, head.root, &|| true)?);
        let rows = Base::open(pages.clone(), map.clone())?.rows()?;
        let rule = Rule { former: head.former.clone(), waived: None };
        let committer = Committer {
            pages: pages.clone(),
            head,
            log_blocks,
            map,
            mirrors,
            rule,
            writing: None,
            rivals,
            log_is_whole: false,
        };
        Ok(Meta {
            committer: Mutex::new(committer),
            fresh: Mutex::default(),
            view: RwLock::new(View { overlay, rows }),
            rule: RwLock::default(),
            pages,
            bulk: AtomicUsize::new(0),
            tainted: AtomicBool::new(false),
        })
    }

    pub(crate) fn view(&self) -> View {
        self.mend_base();
        self.view.read().clone()
    }

    /// One unreadable page stops the whole database, so it is opened again before the next read.
    fn mend_base(&self) {
        if self.view.read().rows.base.is_broken()
            && let Some(committer) = self.committer.try_lock()
        {
            let _ = self.reopen_base(&committer);
        }
    }

    fn reopen_base(&self, committer: &Committer) -> Result<()> {
        let rows = Base::open(self.pages.clone(), committer.map.clone())?.rows()?;
        let old = std::mem::replace(&mut self.view.write().rows, rows);
        old.base.retire();
        self.tainted.store(false, SeqCst);
        Ok(())
    }

    pub(crate) fn writer(&self) -> Writer<'_> {
        Writer { meta: self, fresh: self.fresh.lock() }
    }

    pub(crate) fn commit(&self) -> Commit<'_> {
        Commit { meta: self, committer: self.committer.lock() }
    }

    /// The rows changed since the last checkpoint. A large one counts once more for each kibibyte.
    pub(crate) fn pending_rows(&self) -> usize {
        self.view.read().overlay.len() + self.bulk.load(SeqCst)
    }

    /// Whether an epoch has begun, so that the disks may be written.
    pub(crate) fn is_writing(&self) -> bool {
        self.rule.read().is_some()
    }

    /// Fails if a commit would, for want of disks.
    pub(crate) fn check_quorum(&self) -> Result<()> {
        let rule = self.rule.read();
        let rule = rule.as_ref().ok_or(rustix::io::Errno::ROFS)?;
        let in_sync = self.in_sync();
        self.pages.pool.with_roster(|roster| match rule.is_met(roster, &in_sync) {
            true => Ok(()),
            false => Err(no_quorum(roster, in_sync.len())),
        })
    }

    /// The working mirrors that hold the last commit.
    pub(crate) fn in_sync(&self) -> Vec<DiskId> {
        ids(&self.pages.in_sync())
    }

    /// A mirror that has returned a bad page, for the caller to have checked.
    pub(crate) fn take_suspect(&self) -> Option<DiskId> {
        self.pages.suspects.lock().pop_first()
    }
}

/// Reads the log after `head`. An entry is the same on every disk that has it, so a gap in one
/// mirror's log is filled from another's.
fn replay(pool: &Pool, head: &Head, mirrors: &BTreeMap<DiskId, Mirror>) -> (Overlay, u32) {
    let (mut overlay, mut end) = (Overlay::new(), 0);
    let mut holders: Vec<&Mirror> =
        mirrors.values().filter(|mirror| head.in_sync.contains(&mirror.member.id())).collect();
    holders.sort_by_key(|mirror| std::cmp::Reverse(mirror.front.position()));
    let mut asked_in_vain = 0;
    for mirror in holders.iter().cycle() {
        let (mut batch, id, from) = (Batch::new(), pool.id, (head.mark, end));
        batch.read(&mirror.member, move |member| mirror::read_log(&*member.mirror()?, id, from));
        let (entries, reached) = batch.wait_one(Patience::Quorum(0)).unwrap_or((Vec::new(), end));
        asked_in_vain = if entries.is_empty() { asked_in_vain + 1 } else { 0 };
        overlay.extend(
            entries
                .into_iter()
                .flat_map(|entry| entry.rows)
                .map(|(key, value)| (Arc::<[u8]>::from(&key[..]), value)),
        );
        end = reached;
        if asked_in_vain == holders.len() {
            break;
        }
    }
    (overlay, end)
}

fn bulk_of<'a>(values: impl Iterator<Item = &'a Option<Bytes>>) -> usize {
    values.flatten().map(|value| value.len() / 1024).sum()
}

impl Writer<'_> {
    pub(crate) fn begin(&self) -> Txn {
        Txn::new(self.meta.view())
    }

    /// Shows all of a transaction's changes at once.
    pub(crate) fn apply(&mut self, txn: Txn) {
        self.meta.bulk.fetch_add(bulk_of(txn.changes.iter().map(|(_, value)| value)), SeqCst);
        self.fresh.extend(txn.changes);
        let _old = std::mem::replace(&mut self.meta.view.write().overlay, txn.view.overlay);
    }
}

impl Commit<'_> {
    /// Takes all changes so far. If the cut is never stored, the next commit is a checkpoint.
    pub(crate) fn cut(&mut self, writer: &mut Writer<'_>) -> Cut {
        let can_log = std::mem::take(&mut self.committer.log_is_whole);
        Cut { txn: writer.begin(), fresh: std::mem::take(&mut *writer.fresh), can_log }
    }

    /// Opens the database again if a failure has left it unusable.
    pub(crate) fn prepare(&mut self) -> Result<()> {
        if self.meta.tainted.load(SeqCst) || self.meta.view.read().rows.base.is_broken() {
            self.meta.reopen_base(&self.committer)?;
        }
        Ok(())
    }

    /// Makes `cut` durable. With `checkpoint`, it also leaves the log and the overlay empty.
    pub(crate) fn store(&mut self, cut: Cut, checkpoint: bool) -> Result<()> {
        let Cut { txn, mut fresh, can_log } = cut;
        fresh.extend(txn.changes);
        let mut done = false;
        if can_log && fresh.is_empty() && (!checkpoint || txn.view.overlay.is_empty()) {
            // All is durable already, so failing to note a lost disk or its errors is no failure.
            done = self.committer.head_is_current()
                || (self.committer.head_has_our_shape() && self.committer.check_quorum().is_err());
        } else if can_log && !checkpoint {
            let rows = fresh.into_iter().map(|(key, value)| (Bytes::copy_from_slice(&key), value));
            done = self.committer.log(rows.collect());
        }
        if !done {
            let overlay = txn.view.overlay;
            drop(txn.view.rows);
            self.checkpoint(&overlay)?;
        }
        self.committer.log_is_whole = true;
        Ok(())
    }

    fn checkpoint(&mut self, overlay: &Overlay) -> Result<()> {
        self.committer.check_quorum()?;
        self.prepare()?;
        let base = self.meta.view.read().rows.base.clone();
        self.meta.tainted.store(true, SeqCst);
        let changes = base.absorb(overlay)?;
        let outcome = self.committer.checkpoint(&changes);
        self.publish_rule();
        outcome?;
        base.advance(self.committer.map.clone(), &changes);
        let rows = base.rows()?;
        let fresh = self.meta.fresh.lock();
        let overlay = fresh.iter().map(|(key, value)| (key.clone(), value.clone())).collect();
        let old = std::mem::replace(&mut *self.meta.view.write(), View { overlay, rows });
        self.meta.bulk.store(bulk_of(fresh.values()), SeqCst);
        drop((fresh, old));
        self.meta.tainted.store(false, SeqCst);
        Ok(())
    }

    fn publish_rule(&self) {
        *self.meta.rule.write() =
            self.committer.writing.as_ref().map(|_| self.committer.rule.clone());
    }

    /// Begins an epoch on the members at hand, copying the metadata first to as many as it needs.
    /// With `waive`, k of them are enough. A commit must follow before anything else is written.
    pub(crate) fn begin_epoch(&mut self, waive: bool) -> Result<Epoch> {
        let epoch = self.committer.begin_epoch(waive)?;
        while self.committer.check_quorum().is_err() && self.committer.copy_step()? {}
        Ok(epoch)
    }

    /// Whether a disk with this front is simply behind, so that its mirror may be overwritten.
    pub(crate) fn accepts(&self, front: &Front) -> bool {
        let head = &self.committer.head;
        let ours = self.committer.writing.as_ref().map_or(head.mark, |(tried, _)| *tried);
        !front.diverges_from(head) && front.position().is_none_or(|(theirs, _)| theirs <= ours)
    }

    pub(crate) fn is_copying(&mut self) -> bool {
        self.committer.working(true).len() > self.committer.working(false).len()
    }

    /// Whether the mirrors that are in sync or being copied to will be enough to commit.
    pub(crate) fn expects_quorum(&mut self) -> bool {
        let members = self.committer.working(true);
        self.committer.rule.is_met(&self.meta.pages.pool.roster(), &ids(&members))
    }

    /// Takes on the mirror of a member that is new or has returned.
    pub(crate) fn join(&mut self, member: Arc<Member>, front: Front) {
        self.committer.join(member, front);
    }

    /// Changes the roster. Until a checkpoint confirms it, commits need the former members too.
    pub(crate) fn edit_roster(&mut self, edit: impl FnOnce(&mut Roster)) {
        let pool = &self.meta.pages.pool;
        let before = pool.roster().voters();
        pool.edit_roster(edit);
        if self.committer.rule.former.is_empty() && pool.roster().voters() != before {
            self.committer.rule.former = before;
        }
        self.publish_rule();
    }

    /// Copies a part of the metadata to the mirrors that lack it. False if none do.
    pub(crate) fn copy_step(&mut self) -> Result<bool> {
        self.committer.copy_step()
    }

    /// Checks and heals a part of one mirror, starting at 0 and going on from `Checked::next`.
    pub(crate) fn check_step(&mut self, disk: DiskId, part: usize) -> Result<Checked> {
        self.committer.check_step(disk, part)
    }

    /// Whether an epoch has been begun and not finished.
    pub(crate) fn is_writing(&self) -> bool {
        self.committer.writing.is_some()
    }

    /// Makes the second copies of the head durable, and ends the epoch.
    pub(crate) fn finish(&mut self) {
        if self.committer.writing.take().is_some() {
            let members = self.committer.working(false);
            self.committer.on_each(&members, |_| |member: &Member| member.mirror()?.sync());
        }
        self.publish_rule();
    }
}
