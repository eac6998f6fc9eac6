//! What each of the filesystem's rows enters in the ledger of an audit.

use super::extents::Extent;
use super::keys::{Counter, PART_PREFIX, Part, Table};
use super::{DirEntry, Ino, Inode, Kind};
use crate::error::{Error, Result};
use crate::store::{Ledger, Row, decode, number_in_table};

const STORED: &str = "a file's count of bytes disagrees with its extents";
const LINKS: &str = "a count of links disagrees with the names";
const PARENTS: &str = "a directory is not in the one that it takes for its parent";
const NAMES: &str = "a directory's names disagree with its listing";
const ORPHANS: &str = "the list of deleted files disagrees with the counts of links";

/// The first thing that is wrong with the tree, if only rows of inodes have been entered.
pub(super) fn flaw_in_tree(ledger: &Ledger) -> Option<&'static str> {
    [STORED, LINKS, PARENTS, NAMES].into_iter().find(|account| !ledger.is_balanced(account))
}

/// Enters a row, or with a `sign` of -1 withdraws it. The rows of other layers are passed over.
pub(crate) fn audit_row(ledger: &mut Ledger, (key, value): &Row, sign: i64) -> Result<()> {
    let times = |amount: u64| (amount as i64).wrapping_mul(sign);
    for counter in [Counter::Inodes, Counter::Protected, Counter::Snapshots] {
        if matches!(key[..], [table, tag] if table == Table::Counter as u8 && tag == counter as u8)
        {
            ledger.count(counter.key(), times(decode(value)?).wrapping_neg());
        }
    }
    if key.first() == Some(&(Table::Orphan as u8)) {
        ledger.enter(ORPHANS, Ino(number_in_table(key)?), -sign);
    }
    if key.first() != Some(&(Table::Inode as u8)) {
        return super::snapshot::audit_row(ledger, key, value, sign);
    }
    let part = *key.get(PART_PREFIX - 1).ok_or_else(|| Error::malformed("key"))?;
    let ino = Ino(number_in_table(&key[..PART_PREFIX - 1])?);
    if part == Part::Attributes as u8 {
        audit_inode(ledger, ino, &Inode::parse(value)?, sign);
    } else if part == Part::Extent as u8 {
        let Extent { span, .. } = Extent::parse(key, value)?;
        ledger.enter(STORED, ino, -times(span.len as u64));
        ledger.refer(span, sign);
    } else if part == Part::Name as u8 {
        let (child, position): (Ino, u64) = decode(value)?;
        ledger.enter(NAMES, (ino, &key[PART_PREFIX..], child, position), sign);
    } else if part == Part::Position as u8 {
        let entry = DirEntry::parse(key, value)?;
        ledger.enter(NAMES, (ino, &entry.name[..], entry.ino, entry.position), -sign);
        if entry.kind == Kind::Directory {
            ledger.enter(PARENTS, (entry.ino, ino), -sign);
        }
        // What a directory's name counts towards is the `..` in it, which links to its parent.
        let linked = if entry.kind == Kind::Directory { ino } else { entry.ino };
        ledger.enter(LINKS, (linked, entry.kind as u8), -sign);
    }
    Ok(())
}

fn audit_inode(ledger: &mut Ledger, ino: Ino, inode: &Inode, sign: i64) {
    ledger.count(Counter::Inodes.key(), sign);
    ledger.require(Counter::LastInode.key(), ino.0);
    if inode.flags.protection().is_any() {
        ledger.count(Counter::Protected.key(), sign);
    }
    ledger.enter(STORED, ino, (inode.stored as i64).wrapping_mul(sign));
    if inode.links == 0 {
        ledger.enter(ORPHANS, ino, sign);
    } else if inode.kind != Kind::Directory {
        ledger.enter(LINKS, (ino, inode.kind as u8), i64::from(inode.links) * sign);
    } else {
        ledger.enter(LINKS, (ino, inode.kind as u8), (i64::from(inode.links) - 2) * sign);
        if ino != Ino::ROOT {
            ledger.enter(PARENTS, (ino, inode.parent), sign);
        }
    }
}

#[cfg(any(test, fuzzing))]
impl super::Fs {
    /// Audits all rows at once, as a scrub would in steps.
    pub(crate) fn audit(&self) -> Result<crate::store::Audited> {
        let (mut ledger, view) = (Ledger::default(), self.store.view());
        let delivered = view.all(|key, value| Ok((key.to_vec(), value.to_vec())))?;
        let step = crate::store::Scanned { view, delivered, withdrawn: Vec::new(), is_last: true };
        ledger.enter_step(&step, audit_row).map(|()| ledger.outcome())
    }
}
