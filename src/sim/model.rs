//! What the tree should be, and what it may be after a crash.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::Verdict;
use crate::fs::{Fs, Ino, Kind, Visit};

/// Each path with its bytes. A directory has none. The paths of a snapshot begin with `@` and its name.
pub(super) type Tree = BTreeMap<String, Option<Bytes>>;

pub(super) struct Model {
    /// Every state that the tree has been in. The last is the present one.
    states: Vec<Tree>,
    /// The last of them that was acknowledged.
    acknowledged: usize,
}

impl Model {
    pub(super) fn new() -> Model {
        Model { states: vec![Tree::new()], acknowledged: 0 }
    }

    pub(super) fn tree(&self) -> &Tree {
        &self.states[self.states.len() - 1]
    }

    pub(super) fn live_paths(&self) -> impl Iterator<Item = &String> {
        self.tree().keys().filter(|path| path.starts_with('/'))
    }

    pub(super) fn change(&mut self, change: impl FnOnce(&mut Tree)) {
        let mut tree = self.tree().clone();
        change(&mut tree);
        self.states.push(tree);
    }

    pub(super) fn acknowledge(&mut self) {
        self.acknowledged = self.states.len() - 1;
    }

    /// Whatever could be read must be the present state.
    pub(super) fn check_present(&self, seen: &Seen) -> Verdict {
        seen.difference(self.tree()).map_or(Ok(()), |what| Err(format!("wrong tree: {what}")))
    }

    /// Finds the state that was recovered, among those since the last acknowledgement.
    pub(super) fn recovered(&self, seen: &Seen) -> Verdict<Tree> {
        seen.check_complete()?;
        let found = self.states.iter().rposition(|tree| seen.difference(tree).is_none());
        match found {
            Some(at) if at >= self.acknowledged => Ok(self.states[at].clone()),
            Some(at) => Err(format!("rolled back: state {at}, not {}", self.acknowledged)),
            None => self.check_present(seen).map(|()| Tree::new()),
        }
    }

    /// Whatever could be read must belong to one state, however old.
    pub(super) fn check_ever(&self, seen: &Seen) -> Verdict {
        match self.states.iter().any(|tree| seen.difference(tree).is_none()) {
            true => Ok(()),
            false => self.check_present(seen),
        }
    }
}

/// A file's size, and the parts of it that could be read.
type Parts = (u64, Vec<(usize, Bytes)>);

/// What reading a whole tree gave.
#[derive(Default)]
pub(super) struct Seen {
    paths: BTreeMap<String, Option<Parts>>,
    errors: Vec<String>,
}

impl Seen {
    /// Reads every file, `piece` bytes at a time.
    pub(super) fn read(fs: &Fs, piece: usize) -> Seen {
        let mut seen = Seen::default();
        seen.add(fs, Ino::ROOT, "", piece);
        match fs.snapshots() {
            Ok(snapshots) => snapshots.into_iter().for_each(|snapshot| {
                let top = format!("@{}", snapshot.name);
                seen.add(fs, snapshot.id.root(), &top, piece);
                seen.paths.insert(top, None);
            }),
            Err(error) => seen.errors.push(format!("the snapshots: {error}")),
        }
        seen
    }

    fn add(&mut self, fs: &Fs, root: Ino, top: &str, piece: usize) {
        let seen = self;
        let walked = fs.walk(root, |path, visit| {
            let path = format!("{top}{}", path.display());
            match visit {
                Visit::Entry(_, Kind::Directory) => drop(seen.paths.insert(path, None)),
                Visit::Entry(ino, _) => {
                    let (size, mut parts) = (fs.inode(ino)?.size, Vec::new());
                    for offset in (0..size as usize).step_by(piece) {
                        match fs.read(ino, offset as u64, piece) {
                            Ok(bytes) => parts.push((offset, bytes)),
                            Err(error) => seen.errors.push(format!("{path}: {error}")),
                        }
                    }
                    seen.paths.insert(path, Some((size, parts)));
                }
                Visit::Failed(error) => seen.errors.push(format!("{path}: {error}")),
                Visit::Leave(_) => {}
            }
            Ok(())
        });
        seen.errors.extend(walked.err().map(|error| error.to_string()));
    }

    pub(super) fn check_complete(&self) -> Verdict {
        self.errors.first().map_or(Ok(()), |error| Err(format!("unreadable: {error}")))
    }

    pub(super) fn difference(&self, tree: &Tree) -> Option<String> {
        let is_complete = self.errors.is_empty();
        if let Some(path) = tree.keys().find(|path| is_complete && !self.paths.contains_key(*path))
        {
            return Some(format!("{path} is missing"));
        }
        let agrees = |path: &String| match (&self.paths[path], tree.get(path)) {
            (None, Some(None)) => true,
            (Some((size, parts)), Some(Some(data))) if *size == data.len() as u64 => {
                let read: usize = parts.iter().map(|(_, bytes)| bytes.len()).sum();
                parts.iter().all(|(offset, bytes)| data[*offset..].starts_with(bytes))
                    && (read == data.len() || !is_complete)
            }
            _ => false,
        };
        self.paths.keys().find(|path| !agrees(path)).map(|path| format!("{path} differs"))
    }
}
