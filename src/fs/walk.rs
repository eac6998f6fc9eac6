//! Visits every name in the tree.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{DirEntry, Fs, Ino, Kind};
use crate::error::{Error, Result};
use crate::store::View;

const ENTRIES_AT_ONCE: usize = 256;

pub(crate) enum Visit {
    /// A name. If it is a directory's, its contents follow.
    Entry(Ino, Kind),
    /// All of a directory's contents have been visited.
    Leave(Ino),
    /// The rest of a directory cannot be listed.
    Failed(Error),
}

/// A walk that can be put down and taken up again, since it holds no view. It goes depth first, with
/// paths that start at `/`, and goes on past damage.
pub(crate) struct Walk {
    path: PathBuf,
    /// For each open directory: the last position listed, and the entries not yet visited.
    stack: Vec<(Ino, u64, std::vec::IntoIter<DirEntry>)>,
}

impl Walk {
    pub(crate) fn new() -> Walk {
        Walk::below(Ino::ROOT)
    }

    /// A walk that takes `dir` for the root.
    pub(crate) fn below(dir: Ino) -> Walk {
        Walk { path: PathBuf::from("/"), stack: vec![(dir, 0, Vec::new().into_iter())] }
    }

    /// Visits one more name, or leaves a directory. False if the walk had ended.
    pub(crate) fn step(
        &mut self,
        fs: &Fs,
        mut visit: impl FnMut(&Path, Visit) -> Result<()>,
    ) -> Result<bool> {
        let Walk { path, stack } = self;
        let Some((dir, after, pending)) = stack.last_mut() else { return Ok(false) };
        if pending.len() == 0 {
            let list = |(view, shown): (View, Ino)| view.entries(shown, *after, ENTRIES_AT_ONCE);
            match fs.reading(*dir).and_then(list) {
                Ok(entries) => *pending = entries.into_iter(),
                Err(error) => visit(path, Visit::Failed(error))?,
            }
        }
        let Some(entry) = pending.next().map(|entry| entry.of(*dir)) else {
            visit(path, Visit::Leave(*dir))?;
            stack.pop();
            path.pop();
            return Ok(true);
        };
        *after = entry.position;
        path.push(OsStr::from_bytes(&entry.name));
        if stack.iter().any(|(dir, ..)| *dir == entry.ino) {
            visit(path, Visit::Failed(Error::malformed("loop of directories")))?;
        } else {
            visit(path, Visit::Entry(entry.ino, entry.kind))?;
            if entry.kind == Kind::Directory {
                stack.push((entry.ino, 0, Vec::new().into_iter()));
                return Ok(true);
            }
        }
        path.pop();
        Ok(true)
    }
}

impl Fs {
    /// Takes a whole [`Walk`]. It ends early only with an error of the visitor's.
    pub(crate) fn walk(
        &self,
        root: Ino,
        mut visit: impl FnMut(&Path, Visit) -> Result<()>,
    ) -> Result<()> {
        let mut walk = Walk::below(root);
        while walk.step(self, &mut visit)? {}
        Ok(())
    }
}
