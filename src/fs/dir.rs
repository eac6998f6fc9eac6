//! Directory entries. Each has two rows: one found by name, and one by a position that it keeps for
//! life, so that a listing can go on across changes and remounts.

use bytes::Bytes;
use rustix::io::Errno;

use super::keys::{Part, number_in_part};
use super::prefetch::prefetch_inodes;
use super::{Fs, Ino, Inode, Kind, Time};
use crate::error::{Error, Result};
use crate::store::{Key, Txn, View, decode, encode};

pub(crate) const LONGEST_NAME: usize = 255;
/// Positions 1 and 2 are those of `.` and `..`.
pub(super) const FIRST_POSITION: u64 = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DirEntry {
    pub position: u64,
    pub name: Bytes,
    pub ino: Ino,
    pub kind: Kind,
}

impl DirEntry {
    pub(super) fn parse(key: &[u8], value: &[u8]) -> Result<DirEntry> {
        let (ino, kind, name): (Ino, Kind, Bytes) = decode(value)?;
        // `extract` builds paths from these names.
        check_name(&name).map_err(|_| Error::malformed("name"))?;
        Ok(DirEntry { position: number_in_part(key)?, name, ino, kind })
    }

    /// With its inode in the same tree as `dir`.
    pub(super) fn of(self, dir: Ino) -> DirEntry {
        if dir == Ino::SNAPSHOTS {
            self
        } else {
            DirEntry { ino: self.ino.within(dir.tree()), ..self }
        }
    }
}

/// Where `..` leads from `dir`, which has `inode`.
fn above(dir: Ino, inode: &Inode) -> Ino {
    match dir {
        Ino::ROOT | Ino::SNAPSHOTS => Ino::ROOT,
        _ if dir.live() == Ino::ROOT => Ino::SNAPSHOTS,
        _ => inode.parent.within(dir.tree()),
    }
}

pub(super) fn check_name(name: &[u8]) -> Result<()> {
    match name {
        b"" | b"." | b".." => Err(Errno::INVAL.into()),
        _ if name.len() > LONGEST_NAME => Err(Errno::NAMETOOLONG.into()),
        _ if name.contains(&b'/') || name.contains(&0) => Err(Errno::INVAL.into()),
        _ => Ok(()),
    }
}

pub(super) fn name_key(dir: Ino, name: &[u8]) -> Key {
    Part::Name.of(dir).bytes(name)
}

pub(super) fn position_key(dir: Ino, position: u64) -> Key {
    Part::Position.of(dir).number(position)
}

impl View {
    /// The inode and the position that `name` has in `dir`.
    pub(super) fn named(&self, dir: Ino, name: &[u8]) -> Result<Option<(Ino, u64)>> {
        check_name(name)?;
        if dir == Ino::SNAPSHOTS {
            return self.in_folder(name);
        }
        match self.row(dir, &name_key(dir, name), decode::<(Ino, u64)>)? {
            None if dir == Ino::ROOT => self.folder_named(dir, name),
            found => Ok(found.map(|(ino, position)| (ino.within(dir.tree()), position))),
        }
    }

    pub(super) fn entry_at(&self, dir: Ino, position: u64) -> Result<Option<DirEntry>> {
        let key = position_key(dir, position);
        self.row(dir, &key, |value| Ok(DirEntry::parse(&key, value)?.of(dir)))
    }

    pub(super) fn child(&self, dir: Ino, name: &[u8]) -> Result<Option<(Ino, Inode)>> {
        self.named(dir, name)?.map(|(ino, _)| Ok((ino, self.inode(ino)?))).transpose()
    }

    /// Lists `dir`, whose rows are those of `shown`.
    fn listing(&self, (dir, shown): (Ino, Ino), after: u64, limit: usize) -> Result<Vec<DirEntry>> {
        let dots = [(1, ".", dir), (2, "..", above(dir, &self.directory(shown)?))];
        let dots = dots.map(|(position, name, ino)| DirEntry {
            position,
            name: name.into(),
            ino,
            kind: Kind::Directory,
        });
        let dots = dots.into_iter().filter(|entry| entry.position > after);
        let entries = self.entries(shown, after, limit)?.into_iter().map(|entry| entry.of(dir));
        Ok(dots.chain(entries).take(limit).collect())
    }

    /// Up to `limit` entries whose position is past `after`, without `.` and `..`.
    pub(super) fn entries(&self, dir: Ino, after: u64, limit: usize) -> Result<Vec<DirEntry>> {
        if dir == Ino::SNAPSHOTS {
            return self.folder_entries(after, limit);
        }
        let (start, end) = (position_key(dir, after).past(), Part::Position.of(dir).past());
        self.first_rows(dir, start.to(&end), limit, |key, value| {
            Ok(DirEntry::parse(key, value)?.of(dir))
        })
    }
}

impl Txn {
    /// Gives `ino` a name that is not taken. Its own count of links is the caller's to change.
    /// Returns the position of the name, as the next two do.
    pub(super) fn add_entry(
        &mut self,
        dir: Ino,
        name: &[u8],
        ino: Ino,
        kind: Kind,
        now: Time,
    ) -> Result<u64> {
        let mut parent = self.directory(dir)?;
        if parent.links == 0 {
            return Err(Errno::NOENT.into());
        }
        if self.named(dir, name)?.is_some() {
            return Err(Errno::EXIST.into());
        }
        parent.check_mutable()?;
        let position = parent.next_position;
        self.put_row(dir, &name_key(dir, name), encode(&(ino, position)))?;
        let entry = encode(&(ino, kind, Bytes::copy_from_slice(name)));
        self.put_row(dir, &position_key(dir, position), entry)?;
        parent.next_position = position.checked_add(1).ok_or(Errno::NOSPC)?;
        parent.links =
            parent.links.checked_add((kind == Kind::Directory).into()).ok_or(Errno::MLINK)?;
        parent.touch(now);
        self.put_inode(dir, &parent)?;
        Ok(position)
    }

    /// Gives an entry a name that is not taken. It keeps its position, so that a program which
    /// renames each entry that it lists meets none of them again.
    pub(super) fn rename_entry(
        &mut self,
        dir: Ino,
        (old, new): (&[u8], &[u8]),
        kind: Kind,
        now: Time,
    ) -> Result<u64> {
        let mut parent = self.directory(dir)?;
        let (ino, position) = self.named(dir, old)?.ok_or(Errno::NOENT)?;
        parent.check_unprotected()?;
        self.remove_row(dir, &name_key(dir, old))?;
        self.put_row(dir, &name_key(dir, new), encode(&(ino, position)))?;
        self.put_row(
            dir,
            &position_key(dir, position),
            encode(&(ino, kind, Bytes::copy_from_slice(new))),
        )?;
        parent.touch(now);
        self.put_inode(dir, &parent)?;
        Ok(position)
    }

    /// Removes the name of something of this kind, or with `new` gives the name to another inode.
    /// It then keeps its position, so that a listing under way meets it exactly once.
    pub(super) fn replace_entry(
        &mut self,
        dir: Ino,
        name: &[u8],
        kind: Kind,
        new: Option<(Ino, Kind)>,
        now: Time,
    ) -> Result<u64> {
        let mut parent = self.directory(dir)?;
        let (_, position) = self.named(dir, name)?.ok_or(Errno::NOENT)?;
        parent.check_unprotected()?;
        parent.links = parent.links.saturating_sub((kind == Kind::Directory).into());
        if let Some((ino, kind)) = new {
            self.put_row(dir, &name_key(dir, name), encode(&(ino, position)))?;
            self.put_row(
                dir,
                &position_key(dir, position),
                encode(&(ino, kind, Bytes::copy_from_slice(name))),
            )?;
            parent.links = parent.links.saturating_add((kind == Kind::Directory).into());
        } else {
            self.remove_row(dir, &name_key(dir, name))?;
            self.remove_row(dir, &position_key(dir, position))?;
        }
        parent.touch(now);
        self.put_inode(dir, &parent)?;
        Ok(position)
    }
}

impl Fs {
    /// Also answers `.`, of any inode, and `..`, as NFS needs.
    pub(crate) fn lookup(&self, dir: Ino, name: &[u8]) -> Result<(Ino, Inode)> {
        let (view, shown) = self.reading(dir)?;
        let ino = match name {
            b"." => dir,
            b".." => above(dir, &view.directory(shown)?),
            _ => {
                view.directory(shown)?;
                let (ino, position) = match view.named(shown, name)? {
                    None if dir == Ino::ROOT && shown != dir => view.folder_named(shown, name)?,
                    found => found,
                }
                .ok_or(Errno::NOENT)?;
                let inode = view.inode(ino)?;
                if inode.kind != Kind::Directory {
                    self.listed.note_question(&view, shown, position);
                }
                return Ok((
                    if dir.is_live() && ino != Ino::SNAPSHOTS { ino.live() } else { ino },
                    inode,
                ));
            }
        };
        let inode = view.inode(self.shown(&view, ino)?)?;
        // An orphan that no one has pinned may be half deleted.
        if inode.links == 0 && !self.pins.lock().contains(ino) {
            return Err(Errno::STALE.into());
        }
        Ok((ino, inode))
    }

    /// Up to `limit` entries whose position is past `after`, beginning with `.` and `..`.
    pub(crate) fn list(&self, dir: Ino, after: u64, limit: usize) -> Result<Vec<DirEntry>> {
        let (view, shown) = self.reading(dir)?;
        let entries = view.listing((dir, shown), after, limit)?;
        self.listed.note_listing(&view, shown, after, &entries);
        Ok(entries)
    }

    /// As `list`, with each entry's inode.
    pub(crate) fn list_inodes(
        &self,
        dir: Ino,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(DirEntry, Inode)>> {
        let (view, shown) = self.reading(dir)?;
        // The kernel asks for inodes past the first entries only if the program has used those.
        if after >= FIRST_POSITION {
            self.listed.note_question(&view, shown, after.saturating_add(1));
        }
        let entries = view.listing((dir, shown), after, limit)?;
        prefetch_inodes(&view, entries.iter());
        self.listed.note_listing(&view, shown, after, &[]);
        let with_inode =
            |entry: DirEntry| view.inode(self.shown(&view, entry.ino)?).map(|inode| (entry, inode));
        entries.into_iter().map(with_inode).collect()
    }
}
