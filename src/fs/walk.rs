//! Visits every name in the tree.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Fs, Ino, Kind};
use crate::error::{Error, Result};

const ENTRIES_AT_ONCE: usize = 256;

pub(crate) enum Visit {
    /// A name. If it is a directory's, its contents follow.
    Entry(Ino, Kind),
    /// All of a directory's contents have been visited.
    Leave(Ino),
    /// The rest of a directory cannot be listed.
    Failed(Error),
}

impl Fs {
    /// Walks depth first, with paths that start at `/`. It goes on past damage, and ends early only
    /// with an error of the visitor's.
    pub(crate) fn walk(&self, mut visit: impl FnMut(&Path, Visit) -> Result<()>) -> Result<()> {
        let mut path = PathBuf::from("/");
        // For each open directory: the last position listed, and the entries not yet visited.
        let mut stack = vec![(Ino::ROOT, 0, Vec::new().into_iter())];
        while let Some((dir, after, pending)) = stack.last_mut() {
            if pending.len() == 0 {
                match self.store.view().entries(*dir, *after, ENTRIES_AT_ONCE) {
                    Ok(entries) => *pending = entries.into_iter(),
                    Err(error) => visit(&path, Visit::Failed(error))?,
                }
            }
            let Some(entry) = pending.next() else {
                visit(&path, Visit::Leave(*dir))?;
                stack.pop();
                path.pop();
                continue;
            };
            *after = entry.position;
            path.push(OsStr::from_bytes(&entry.name));
            if stack.iter().any(|(dir, ..)| *dir == entry.ino) {
                visit(&path, Visit::Failed(Error::malformed("loop of directories")))?;
            } else {
                visit(&path, Visit::Entry(entry.ino, entry.kind))?;
                if entry.kind == Kind::Directory {
                    stack.push((entry.ino, 0, Vec::new().into_iter()));
                    continue;
                }
            }
            path.pop();
        }
        Ok(())
    }
}
