//! Inodes with no name. One lives while the kernel holds it, and is listed so that it is deleted
//! after a crash too.

use rustix::io::Errno;

use super::extents::BATCH;
use super::keys::{Key, Table, number_in_table};
use super::{Counter, Fs, Ino, Kind};
use crate::error::{Error, Result};
use crate::meta::Txn;

/// The kernel's references to an inode.
#[derive(Default)]
pub(super) struct Hold {
    count: u64,
    /// Whether it may have no name, so that letting go is worth a look at it.
    orphaned: bool,
}

fn orphan_key(ino: Ino) -> Key {
    Key::of(Table::Orphan).number(ino.0)
}

impl Fs {
    /// Keeps an inode alive, even with no name, until `release`.
    pub(crate) fn hold(&self, ino: Ino) {
        self.holds.lock().entry(ino).or_default().count += 1;
    }

    pub(crate) fn release(&self, ino: Ino, count: u64) {
        let mut holds = self.holds.lock();
        let Some(hold) = holds.get_mut(&ino) else { return };
        hold.count = hold.count.saturating_sub(count);
        if hold.count == 0 && holds.remove(&ino).is_some_and(|hold| hold.orphaned) {
            drop(holds);
            self.reap_soon(Some(ino));
        }
    }

    pub(super) fn orphan(&self, txn: &mut Txn, ino: Ino) {
        txn.put(&orphan_key(ino), Vec::new());
        if let Some(hold) = self.holds.lock().get_mut(&ino) {
            hold.orphaned = true;
        }
    }

    /// Takes a temporary file off the list. One that no one holds may be half deleted.
    pub(super) fn adopt(&self, txn: &mut Txn, ino: Ino) -> Result<()> {
        if !self.holds.lock().contains_key(&ino) {
            return Err(Errno::NOENT.into());
        }
        txn.remove(&orphan_key(ino));
        Ok(())
    }

    /// Deletes a small orphan now. A large one, or one that fails, is left to `reap_orphans`.
    pub(super) fn reap_soon(&self, ino: Option<Ino>) {
        if let Some(ino) = ino.filter(|ino| !self.holds.lock().contains_key(ino)) {
            let _ = self.change(|txn| self.reap(txn, ino));
        }
    }

    /// Deletes some of the orphans that no one holds. False if there are none.
    pub(crate) fn reap_orphans(&self) -> Result<bool> {
        let (view, end) = (self.meta.view(), Key::of(Table::Orphan).past());
        let mut from = Key::of(Table::Orphan);
        loop {
            let mut orphans =
                view.first(from.to(&end), 256, |key, _| Ok(Ino(number_in_table(key)?)))?;
            let Some(&last) = orphans.last() else { return Ok(false) };
            from = orphan_key(last).past();
            orphans.retain(|ino| !self.holds.lock().contains_key(ino));
            if !orphans.is_empty() {
                return orphans
                    .into_iter()
                    .try_for_each(|ino| self.reap_or_keep(ino))
                    .map(|()| true);
            }
        }
    }

    /// An orphan whose rows cannot be read is held until the next mount, so that upkeep goes on.
    fn reap_or_keep(&self, ino: Ino) -> Result<()> {
        let mut is_unreadable = false;
        match self.change(|txn| self.reap(txn, ino).inspect_err(|_| is_unreadable = true)) {
            Err(error) if is_unreadable && self.meta.check_quorum().is_ok() => {
                log::error!("cannot free deleted inode {}: {error}", ino.0);
                self.hold(ino);
                Ok(())
            }
            outcome => outcome,
        }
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
        if self.holds.lock().contains_key(&ino) {
            return Ok(());
        }
        if inode.links > 0 {
            txn.remove(&orphan_key(ino));
            return Ok(());
        }
        if inode.kind == Kind::File && !txn.shorten(ino, &mut inode, 0)? {
            txn.put_inode(ino, &inode);
            return Ok(());
        }
        // The attributes come first among an inode's rows, and so go with the last batch.
        let all = Key::of(Table::Inode).number(ino.0);
        let rows = txn.last(all.to(&all.past()), BATCH + 1, |key, _| Ok(key.to_vec()))?;
        rows.iter().take(BATCH).for_each(|key| txn.remove(key));
        if rows.len() <= BATCH {
            txn.remove(&orphan_key(ino));
            txn.count(Counter::Inodes, -1)?;
        }
        Ok(())
    }
}
