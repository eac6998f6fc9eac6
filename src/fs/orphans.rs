//! Inodes with no name. One lives while the kernel has it pinned, and is listed so that it is
//! deleted after a crash too.

use rustix::io::Errno;

use super::extents::BATCH;
use super::keys::{Table, row_key, rows_of};
use super::{Counter, Fs, Ino, Inode, Kind, Time};
use crate::error::{Error, Result};
use crate::store::{Key, Total, Txn, Usage, View, number_in_table};

pub(super) fn orphan_key(ino: Ino) -> Key {
    Key::of(Table::Orphan).number(ino.0)
}

/// A batch of orphans, so that `df` has a bounded cost. Those that cannot be read are left out.
fn first_orphans(view: &View) -> Result<Vec<(Ino, Inode)>> {
    let all = Key::of(Table::Orphan);
    let orphans = view.first(all.to(&all.past()), BATCH, |key, _| number_in_table(key).map(Ino))?;
    let with_inode = |ino| Some((ino, view.inode(ino).ok().filter(|inode| inode.links == 0)?));
    Ok(orphans.into_iter().filter_map(with_inode).collect())
}

impl Fs {
    /// Keeps an inode alive, even with no name, until it is unpinned.
    pub(crate) fn pin(&self, ino: Ino) {
        self.pins.lock().add(ino);
    }

    pub(crate) fn is_pinned(&self, ino: Ino) -> bool {
        self.pins.lock().contains(ino)
    }

    /// Every inode that the kernel has cached.
    pub(crate) fn pinned_inodes(&self) -> Vec<Ino> {
        self.pins.lock().inodes().collect()
    }

    /// Undoes `pin`, and never waits for the disks. Returns the inode if it is now for `reap_soon`.
    pub(crate) fn unpin_without_reaping(&self, ino: Ino, count: u64) -> Option<Ino> {
        self.pins.lock().release(ino, count).then_some(ino)
    }

    /// Undoes `pin`, and deletes the inode if nothing else keeps it.
    pub(crate) fn unpin(&self, ino: Ino, count: u64) {
        self.reap_soon(self.unpin_without_reaping(ino, count));
    }

    /// The usage as it will be once the orphans that no one has pinned are gone. Deleting a
    /// fragmented file takes many transactions, and programs expect its space as soon as `unlink`
    /// returns.
    pub(crate) fn usage_after_deletes(&self) -> Result<Usage> {
        let view = self.store.view();
        let mut orphans = first_orphans(&view)?;
        // What a file shares, or a snapshot has, may live on, so its room counts only once it is really free.
        let horizon = view.horizon()?.live();
        orphans.retain(|(ino, it)| {
            !it.flags.has_shared() && *ino > horizon && !self.pins.lock().contains(*ino)
        });
        let doomed =
            orphans.iter().fold(0, |sum: u64, (_, inode)| sum.saturating_add(inode.stored));
        let lasting = view.total(Total::Live)?.saturating_sub(doomed);
        // Part of it may have been deleted since the view was taken, and must not count twice.
        let usage = self.store.usage()?;
        let freed = usage.live.saturating_sub(lasting).min(doomed);
        // All that compression has saved may have been saved on these.
        let room = freed.saturating_sub(usage.live - usage.stored);
        let reclaimable = usage.reclaimable.saturating_add(room);
        Ok(Usage { live: usage.live - freed, stored: usage.stored - room, reclaimable, ..usage })
    }

    /// Whether a file with data is still pinned that lost its last name after `since`.
    pub(crate) fn pins_file_unlinked_since(&self, since: Time) -> Result<bool> {
        Ok(first_orphans(&self.store.view())?.iter().any(|(ino, inode)| {
            // A write sets both times, and shows that the file is open and will stay.
            let was_unlinked = inode.changed >= since && inode.changed != inode.modified;
            was_unlinked && inode.stored > 0 && self.pins.lock().contains(*ino)
        }))
    }

    pub(super) fn orphan(&self, txn: &mut Txn, ino: Ino) {
        txn.put(&orphan_key(ino), Vec::new());
        self.pins.lock().note_orphaned(ino);
    }

    /// Takes a temporary file off the list. One that no one has pinned may be half deleted.
    pub(super) fn unlist_orphan(&self, txn: &mut Txn, ino: Ino) -> Result<()> {
        if !self.pins.lock().contains(ino) {
            return Err(Errno::NOENT.into());
        }
        txn.remove(&orphan_key(ino));
        Ok(())
    }

    /// Deletes a small orphan now. A large one, or one that fails, is left to `reap_orphans`.
    pub(crate) fn reap_soon(&self, ino: Option<Ino>) {
        if let Some(ino) = ino.filter(|ino| !self.pins.lock().contains(*ino)) {
            let _ = self.reap_batch(ino);
        }
    }

    /// Deletes some of the orphans that no one has pinned. False if there are none.
    pub(crate) fn reap_orphans(&self) -> Result<bool> {
        let (view, end) = (self.store.view(), Key::of(Table::Orphan).past());
        let mut from = Key::of(Table::Orphan);
        if self.is_receiving() || view.stand_in()?.is_some() {
            return Ok(false);
        }
        loop {
            let mut orphans =
                view.first(from.to(&end), 256, |key, _| Ok(Ino(number_in_table(key)?)))?;
            let Some(&last) = orphans.last() else { return Ok(false) };
            from = orphan_key(last).past();
            orphans.retain(|ino| !self.pins.lock().contains(*ino));
            if orphans
                .into_iter()
                .try_fold(false, |any, ino| self.reap_or_keep(ino).map(|it| it | any))?
            {
                return Ok(true);
            }
        }
    }

    /// An orphan whose rows cannot be read stays pinned until the next mount, so that upkeep goes
    /// on. One that a snapshot has stays for as long as there is no room to save its rows, and then
    /// this is false.
    fn reap_or_keep(&self, ino: Ino) -> Result<bool> {
        match self.reap_batch(ino) {
            Err(Error::Full) if ino <= self.store.view().horizon()?.live() => Ok(false),
            Err(Error::Posix(Errno::ROFS)) if self.is_receiving() || self.is_in_flux()? => {
                Ok(false)
            }
            Err(error @ (Error::Corrupt(_) | Error::Unreadable(_)))
                if self.store.check_quorum().is_ok() =>
            {
                log::error!("cannot free deleted inode {}: {error}", ino.0);
                self.pin(ino);
                Ok(true)
            }
            outcome => outcome.map(|()| true),
        }
    }

    fn reap_batch(&self, ino: Ino) -> Result<()> {
        self.store.rehearse(|txn| self.reap(txn, ino));
        self.store.change(self.minding_snapshots(|txn| self.reap(txn, ino)))
    }

    /// Removes a batch of an orphan's extents, and with the last of them the orphan.
    fn reap(&self, txn: &mut Txn, ino: Ino) -> Result<()> {
        let mut inode = match txn.inode(ino) {
            Err(Error::Posix(Errno::STALE)) => {
                txn.remove(&orphan_key(ino));
                return Ok(());
            }
            inode => inode?,
        };
        if self.pins.lock().contains(ino) {
            return Ok(());
        }
        if inode.links > 0 {
            txn.remove(&orphan_key(ino));
            return Ok(());
        }
        if inode.kind == Kind::File && !txn.shorten(ino, &mut inode, 0)? {
            txn.put_inode(ino, &inode)?;
            return Ok(());
        }
        // The attributes come first among an inode's rows, and so go with the last batch.
        let all = rows_of(ino);
        let keys = txn.last(all.to(&all.past()), BATCH + 1, |key, _| Ok(row_key(&key[1..])))?;
        for (at, key) in keys.iter().take(BATCH).enumerate() {
            if at > 0 && txn.is_large() {
                return Ok(());
            }
            txn.remove_row(ino, key)?;
        }
        if keys.len() <= BATCH {
            txn.remove(&orphan_key(ino));
            txn.forget_fragments(ino)?;
            txn.count(Counter::Inodes, -1)?;
            txn.count(Counter::Protected, -i64::from(inode.flags.protection().is_any()))?;
        }
        Ok(())
    }
}
