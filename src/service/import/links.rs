//! Remembers which copy belongs to a file that has several names.
//!
//! That has to outlast a crash, by which time some of the names may be deleted from the source, and
//! it must not take memory for each file. So the copy gets one more link, in a directory of the pool,
//! under a name that is worked out from the source's inode. The link is made before any other, and
//! is removed when the import of its source has come to its end.

use rustix::process::{getegid, geteuid};
use twox_hash::{XxHash3_64, XxHash3_128};

use super::entry::Entry;
use super::look_up;
use super::source::Source;
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, Inode, Kind, NewInode, Protection};

/// In the pool's root. It has a directory for each source.
pub(super) const DIRECTORY: &str = ".cascadefs-import";
/// The position of `..`, after which a directory's entries begin.
const DOTS: u64 = 2;
const NAMES_AT_ONCE: usize = 1024;

pub(super) struct Links<'a> {
    fs: &'a Fs,
    /// The directories of all sources whose import has not ended, since links may cross sources.
    tables: Vec<Ino>,
}

impl<'a> Links<'a> {
    pub(super) fn open(fs: &'a Fs) -> Result<Links<'a>> {
        let tables = top(fs)?.map(|top| fs.list(top, DOTS, NAMES_AT_ONCE)).transpose()?;
        let tables = tables.into_iter().flatten().filter(|entry| entry.kind == Kind::Directory);
        Ok(Links { fs, tables: tables.map(|entry| entry.ino).collect() })
    }

    /// The copy of the file that `entry` names. One link may be all that is left of several.
    pub(super) fn find(&self, entry: &Entry) -> Result<Option<(Ino, Inode)>> {
        let key = if self.tables.is_empty() { return Ok(None) } else { key_of(entry) };
        let found = |&table| look_up(self.fs, table, key.as_bytes()).transpose();
        self.tables.iter().find_map(found).transpose()
    }

    pub(super) fn add(&mut self, source: &Source, entry: &Entry, copy: Ino) -> Result<()> {
        let top = match top(self.fs)? {
            Some(top) => top,
            None => self.make_dir(Ino::ROOT, DIRECTORY)?,
        };
        let table = match look_up(self.fs, top, name_of(source).as_bytes())? {
            Some((table, _)) => table,
            None => self.make_dir(top, &name_of(source)).inspect(|&it| self.tables.push(it))?,
        };
        self.fs.give_name(copy, (table, key_of(entry).as_bytes()), Protection::default())
    }

    fn make_dir(&self, dir: Ino, name: &str) -> Result<Ino> {
        let new = NewInode::plain(Kind::Directory, 0o700, geteuid().as_raw(), getegid().as_raw());
        let (ino, _) = self.fs.create(dir, None, new)?;
        let named = self.fs.give_name(ino, (dir, name.as_bytes()), Protection::default());
        self.fs.unpin(ino, 1);
        named.map(|()| ino)
    }

    /// Removes the links of these sources, and the directory if no other has any.
    pub(super) fn clear(
        self,
        sources: &[Source],
        goes_on: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        let (fs, Some(top)) = (self.fs, top(self.fs)?) else { return Ok(()) };
        let remove = |ino, dir, name: &[u8]| fs.take_name(ino, (dir, name), Protection::default());
        for name in sources.iter().map(name_of) {
            let Some((table, _)) = look_up(fs, top, name.as_bytes())? else { continue };
            let mut after = DOTS;
            while let entries @ [.., last] = &fs.list(table, after, NAMES_AT_ONCE)?[..] {
                entries.iter().try_for_each(|entry| remove(entry.ino, table, &entry.name))?;
                after = last.position;
                goes_on()?;
            }
            remove(table, top, name.as_bytes())?;
        }
        match fs.list(top, DOTS, 1)?.is_empty() {
            true => remove(top, Ino::ROOT, DIRECTORY.as_bytes()),
            false => Ok(()),
        }
    }
}

/// Another user's directory of that name could be made to link their own files in, or to read ours.
fn top(fs: &Fs) -> Result<Option<Ino>> {
    let Some((ino, inode)) = look_up(fs, Ino::ROOT, DIRECTORY.as_bytes())? else { return Ok(None) };
    let is_ours = inode.uid == 0 || inode.uid == geteuid().as_raw();
    if inode.kind == Kind::Directory && inode.mode & 0o077 == 0 && is_ours {
        return Ok(Some(ino));
    }
    Err(Error::Refused(format!(
        "the pool has a /{DIRECTORY} that no import of this user has made; rename it, since an \
         import needs that name"
    )))
}

fn name_of(source: &Source) -> String {
    format!("{:016x}", XxHash3_64::oneshot(source.path.to_bytes()))
}

/// The number of an inode may be used again, and a file may change between two runs. Either gives
/// another key.
fn key_of(Entry { folder, stat, .. }: &Entry) -> String {
    let born = stat.born.unwrap_or_default();
    let times = [born, stat.modified].map(|time| [time.0 as u64, time.1.into()]);
    let rights = [stat.mode.into(), stat.uid.into(), stat.gid.into()];
    let facts = [folder.volume, stat.identity.1, stat.size].into_iter().chain(rights);
    let bytes = facts.chain(times.into_iter().flatten()).flat_map(u64::to_le_bytes);
    format!("{:032x}", XxHash3_128::oneshot(&Vec::from_iter(bytes)))
}
