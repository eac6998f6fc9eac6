//! What the simulator and the tests need of the filesystem's rows.

use super::extents::Extent;
use super::flags::Flags;
use super::keys::{Counter, PART_PREFIX, Part, Table};
use super::migrate::backref_key;
use super::{Fs, Ino, Inode, Kind};
use crate::error::Result;
use crate::store::{Key, Txn, View, encode, number_in_table};

impl Fs {
    /// Rewrites the pool as the release of format 1 would have it, which must be followed by a
    /// crash. False, with nothing done, if it has something that format 1 cannot say.
    pub(crate) fn rewind_to_format_1(&self) -> Result<bool> {
        if self.store.view().shares_data()?
            || self.has_protected_inodes()?
            || self.store.view().counter(Counter::LastSnapshot)? > 0
        {
            return Ok(false);
        }
        // Sealing indexes a pack, so it has to be over first.
        self.sync()?;
        if self.store.uses_frames()? {
            return Ok(false);
        }
        self.store.change(rewind)?;
        self.admin().commit_as_format_1().map(|()| true)
    }
}

fn rewind(txn: &mut Txn) -> Result<()> {
    let (all, before) = (Key::of(Table::Inode), (**txn).clone());
    let copy = |key: &[u8], value: &[u8]| Ok((key.to_vec(), value.to_vec()));
    for (key, value) in before.first(all.to(&all.past()), usize::MAX, copy)? {
        let (ino, part) = (Ino(number_in_table(&key[..PART_PREFIX - 1])?), key[PART_PREFIX - 1]);
        if part == Part::Attributes as u8 {
            let inode = Inode::parse(&value)?;
            let parent = if inode.kind == Kind::Directory { inode.parent } else { Ino(0) };
            txn.put_inode(ino, &Inode { flags: Flags::default(), parent, position: 0, ..inode })?;
        } else if part == Part::Extent as u8 {
            let Extent { mut start, span } = Extent::parse(&key, &value)?;
            for span in before.as_format_1(span)? {
                txn.put(&Part::Extent.of(ino).number(start), encode(&span));
                txn.put(&backref_key(ino, &Extent { start, span }), Vec::new());
                start += span.len as u64;
            }
        }
    }
    txn.remove(&Counter::Placed.key());
    txn.drop_address_map()
}

impl View {
    /// The rows in all the tables of snapshots.
    pub(crate) fn snapshot_rows(&self) -> Result<u64> {
        let (first, end) = (Key::of(Table::Snapshot), Key::of(Table::Deleted).past());
        Ok(self.first(first.to(&end), usize::MAX, |_, _| Ok(()))?.len() as u64)
    }
}
