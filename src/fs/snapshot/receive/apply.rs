//! Applies the records of a stream to the live rows.
//!
//! Right checksums do not make a stream sound. So each inode is checked when it is complete, and every
//! changed row is entered in a ledger, which must balance as in an audit.

use std::ops::Range;

use bytes::Bytes;

use crate::error::{Error, Result};
use crate::fs::audit::{audit_row, flaw_in_tree};
use crate::fs::dir::FIRST_POSITION;
use crate::fs::extents::{BATCH, Extent};
use crate::fs::keys::{PART_PREFIX, Part, Table, number_in_part, row_key, rows_of};
use crate::fs::snapshot::SnapshotId;
use crate::fs::snapshot::stream::{Reader, Record};
use crate::fs::write::range_of;
use crate::fs::{DirEntry, Fs, Ino, Inode, Kind, dir, xattr};
use crate::store::{End, Key, Ledger, Origin, Row, Txn, View, decode};

/// Rows are gathered up to this count and size for one transaction.
const MOST_ROWS: usize = 256;
const MOST_BYTES: usize = 256 << 10;

pub(super) struct Receiver<'a, 'input> {
    fs: &'a Fs,
    stream: &'a mut Reader<'input>,
    base: SnapshotId,
    last_inode: Ino,
    /// The lowest number that the next inode may have.
    next: Ino,
    current: Option<(Ino, Inode)>,
    rows: Vec<(Key, Option<Bytes>)>,
    /// The inodes that are complete once those rows are in.
    complete: Vec<Ino>,
    ledger: Ledger,
    lacks_hints: bool,
}

/// The rows of inodes that a transaction withdraws (-1) and enters (1).
type Entries = Vec<(Row, i64)>;

fn is_sound_row(key: &Key, value: Option<&[u8]>) -> bool {
    let (name, len) = (key.get(PART_PREFIX..).unwrap_or_default(), value.map_or(0, <[u8]>::len));
    if Part::Target.has(key) {
        name.is_empty() && len <= crate::fs::names::LONGEST_TARGET
    } else if Part::Xattr.has(key) {
        xattr::check_name(name).is_ok() && !name.contains(&0) && len <= xattr::LARGEST
    } else if Part::Name.has(key) {
        dir::check_name(name).is_ok() && value.is_none_or(|it| decode::<(Ino, u64)>(it).is_ok())
    } else {
        Part::Position.has(key)
            && number_in_part(key).is_ok_and(|position| position >= FIRST_POSITION)
            && value.is_none_or(|value| DirEntry::parse(key, value).is_ok())
    }
}

impl View {
    /// Whether an inode has only the rows that its record allows.
    fn fits_its_record(&self, ino: Ino) -> Result<bool> {
        let (inode, positions) = (self.inode(ino)?, Part::Position.of(ino));
        let extent = self.last_extents(ino, 0..u64::MAX, 1)?.pop();
        let position =
            self.last(positions.to(&positions.past()), 1, |key, _| number_in_part(key))?.pop();
        Ok(extent.is_none_or(|last| inode.kind == Kind::File && last.end() <= inode.size)
            && match inode.kind {
                Kind::Directory => inode.next_position > position.unwrap_or(FIRST_POSITION - 1),
                _ => position.is_none(),
            }
            && (inode.kind == Kind::Symlink) == self.live_value(&Part::Target.of(ino))?.is_some())
    }
}

impl<'a, 'input> Receiver<'a, 'input> {
    pub(super) fn new(
        fs: &'a Fs,
        stream: &'a mut Reader<'input>,
        base: SnapshotId,
        last_inode: Ino,
    ) -> Self {
        let (current, rows, complete, ledger, lacks_hints) = Default::default();
        Receiver {
            fs,
            stream,
            base,
            last_inode,
            next: Ino::ROOT,
            current,
            rows,
            complete,
            ledger,
            lacks_hints,
        }
    }

    /// Goes on to the end of the stream. Returns whether some inodes came without hints.
    pub(super) fn run(mut self) -> Result<bool> {
        let mut payload = Vec::new();
        loop {
            match self.stream.next(&mut payload)? {
                Record::Remove(ino) => self.remove(ino)?,
                Record::Inode(ino) => self.inode(ino, &payload)?,
                Record::Row { key, exists } => self.row(&key, exists.then_some(&payload))?,
                Record::Data { offset } => self.data(offset, &payload)?,
                Record::Hole { offset, len } => self.punch(self.range(offset, len)?)?,
                Record::Clone { offset, len, source, source_offset, in_base } => {
                    let tree = if in_base { self.base } else { SnapshotId::LIVE };
                    self.clone_range((source.within(tree), source_offset), offset, len)?;
                }
                Record::Begin(_) => return Err(self.stream.damaged("it has two headers")),
                Record::End => break,
            }
        }
        self.complete.extend(self.current.take().map(|(ino, _)| ino));
        self.flush()?;
        let root = self.fs.store.view().find_inode(Ino::ROOT)?;
        self.require(
            root.is_some_and(|root| root.kind == Kind::Directory),
            "the tree has no root",
        )?;
        flaw_in_tree(&self.ledger)
            .map_or(Ok(self.lacks_hints), |flaw| Err(self.stream.damaged(flaw)))
    }

    fn require(&self, holds: bool, otherwise: &str) -> Result<()> {
        if holds { Ok(()) } else { Err(self.stream.damaged(otherwise)) }
    }

    /// Runs a transaction, which appends `len` bytes if any, and enters its rows in the ledger.
    fn change<T>(&mut self, len: usize, change: impl Fn(&mut Txn) -> Result<T>) -> Result<T> {
        let store = &self.fs.store;
        let noted = |txn: &mut Txn| {
            store.check_room(0)?;
            let (outcome, mut entries) = (change(txn)?, Entries::new());
            // The view of a writer has all but its own changes.
            let before = store.view();
            for (key, new) in txn.changes().filter(|(key, _)| key[0] == Table::Inode as u8) {
                let old = before.get(&row_key(&key[1..]), |old| Ok(old.to_vec()))?;
                entries.extend(old.map(|old| ((key.to_vec(), old), -1)));
                entries.extend(new.map(|new| ((key.to_vec(), new.to_vec()), 1)));
            }
            Ok((outcome, entries))
        };
        store.note_activity();
        let run = || if len == 0 { store.change(noted) } else { store.change_data(len, noted) };
        let (outcome, entries) = self.fs.reclaiming(run)?;
        entries.iter().try_for_each(|(row, sign)| audit_row(&mut self.ledger, row, *sign))?;
        Ok(outcome)
    }

    fn flush(&mut self) -> Result<()> {
        let rows = std::mem::take(&mut self.rows);
        self.fs
            .store
            .view()
            .prefetch_with_versions(&Vec::from_iter(rows.iter().map(|(key, _)| key.clone())));
        self.change(0, |txn| {
            rows.iter().try_for_each(|(key, value)| txn.replace_row(key, value.clone()))
        })?;
        for ino in std::mem::take(&mut self.complete) {
            let fits = self.fs.store.view().fits_its_record(ino)?;
            self.require(fits, "a file has contents that its attributes do not allow")?;
        }
        Ok(())
    }

    fn put(&mut self, key: Key, value: Option<&[u8]>) -> Result<()> {
        self.rows.push((key, value.map(Bytes::copy_from_slice)));
        let bytes: usize =
            self.rows.iter().filter_map(|(_, value)| value.as_ref()).map(Bytes::len).sum();
        if self.rows.len() < MOST_ROWS && bytes < MOST_BYTES { Ok(()) } else { self.flush() }
    }

    fn turn_to(&mut self, ino: Ino) -> Result<()> {
        self.require((self.next..=self.last_inode).contains(&ino), "an inode is out of order")?;
        self.complete.extend(self.current.take().map(|(ino, _)| ino));
        self.next = ino;
        match self.fs.store.view().find_inode(ino)? {
            Some(old) if old.links == 0 => Err(Error::Busy(
                "a program still has a deleted file open in this pool; close it, and try again"
                    .into(),
            )),
            _ => Ok(()),
        }
    }

    fn remove(&mut self, ino: Ino) -> Result<()> {
        self.turn_to(ino)?;
        if self.fs.store.view().has_any(&Part::Extent.of(ino))? {
            self.punch((ino, 0..u64::MAX))?;
        }
        let all = rows_of(ino);
        let remove_some = |txn: &mut Txn| {
            let keys = txn.last(all.to(&all.past()), BATCH / 4, |key, _| Ok(row_key(&key[1..])))?;
            for key in &keys {
                txn.replace_row(key, None)?;
                if txn.is_large() {
                    return Ok(true);
                }
            }
            Ok(keys.len() == BATCH / 4)
        };
        while self.change(0, remove_some)? {}
        Ok(())
    }

    fn inode(&mut self, ino: Ino, record: &[u8]) -> Result<()> {
        self.turn_to(ino)?;
        let inode = Inode::parse(record).ok().filter(|inode| inode.links > 0);
        let inode = inode.ok_or_else(|| self.stream.damaged("an inode is malformed"))?;
        self.lacks_hints |= inode.position == 0 && ino != Ino::ROOT;
        (self.current, self.next) = (Some((ino, inode)), Ino(ino.0 + 1));
        self.put(Part::Attributes.of(ino), Some(record))
    }

    fn row(&mut self, rest: &[u8], value: Option<&[u8]>) -> Result<()> {
        let key = self.current.as_ref().map(|(ino, _)| rows_of(*ino).bytes(rest));
        let key = key.filter(|key| is_sound_row(key, value));
        self.put(key.ok_or_else(|| self.stream.damaged("a row is malformed"))?, value)
    }

    /// The present inode, and a range of it.
    fn range(&self, offset: u64, len: u64) -> Result<(Ino, Range<u64>)> {
        let range = range_of(offset, len).ok().filter(|range| !range.is_empty());
        let found = self.current.as_ref().map(|(ino, _)| *ino).zip(range);
        found.ok_or_else(|| self.stream.damaged("some data belongs to no file"))
    }

    fn punch(&mut self, (ino, mut range): (Ino, Range<u64>)) -> Result<()> {
        while !self.fs.store.view().extents(ino, range.clone(), 1)?.is_empty() {
            range.start = self.change(0, |txn| {
                let portion = txn.portion(ino, range.clone(), End::Front)?;
                txn.cut_extents(ino, &portion.extents, portion.range.clone())
                    .map(|_| portion.range.end)
            })?;
        }
        Ok(())
    }

    fn data(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let (fs, (ino, range)) = (self.fs, self.range(offset, bytes.len() as u64)?);
        self.change(bytes.len(), |txn| {
            let old = txn.extents(ino, range.clone(), usize::MAX)?;
            let is_overwrite = txn.cut_extents(ino, &old, range.clone())? > 0;
            let mut start = offset;
            for span in fs.store.append(txn, Origin { file: ino.0, offset, is_overwrite }, bytes)? {
                txn.add_extent(ino, Extent { start, span })?;
                start += span.len as u64;
            }
            Ok(())
        })
    }

    fn clone_range(&mut self, (source, from): (Ino, u64), offset: u64, len: u64) -> Result<()> {
        let ((ino, _), mut done) = (self.range(offset, len)?, 0);
        let is_apart = source != ino || from.abs_diff(offset) >= len;
        self.require(is_apart && range_of(from, len).is_ok(), "a copy has a wrong source")?;
        while done < len {
            done += self
                .change(0, |txn| {
                    txn.share(self.fs, (source, from + done), (ino, offset + done), len - done)
                })?
                .len;
        }
        Ok(())
    }
}
