//! Lays out the fragmented files under a path, when the operator asks for it.
//!
//! It goes by the names and not by the list of regions. So it also finds what an older release wrote,
//! and what an idle pool passed over while a snapshot had it.

use std::collections::BTreeSet;
use std::ops::Range;

use rustix::io::Errno;

use super::{Batch, REGION};
use crate::error::{Error, Result};
use crate::fs::keys::Counter;
use crate::fs::{Fs, Ino, Kind, Visit, Walk};
use crate::text::escape;

/// The most names and regions that a step looks at.
const MOST_LOOKS: usize = 1024;
/// Files that are made meanwhile are passed over. After this many, the walk may never catch up.
const MOST_NEWER: u64 = 1 << 20;

/// What a pass counts files as.
#[derive(Clone, Copy)]
enum Tally {
    LaidOut,
    Shared,
    Failed,
}

/// One walk over the files to lay out. It holds no view, and can be put down between its steps.
pub(crate) struct LayoutPass {
    walk: Option<Walk>,
    /// The file that it has come to, and what is left of that.
    file: Option<(Ino, Range<u64>)>,
    last_inode: Ino,
    newer: u64,
    /// For each [`Tally`], the last file that a step ended in and counted there.
    counted: [Option<Ino>; 3],
    pub bytes_seen: u64,
    pub bytes_moved: u64,
    pub laid_out: u64,
    /// The fragmented files that have data in common with a copy or a snapshot.
    pub shared: u64,
    /// The files and directories that could not be read, or would have taken more room.
    pub failed: u64,
}

impl Fs {
    /// Begins a pass over the file or the tree at `path`, which starts from the root.
    pub(crate) fn begin_layout(&self, path: &[u8]) -> Result<LayoutPass> {
        let refusal = |why: &str| {
            Error::Refused(format!("{} {why}", escape(String::from_utf8_lossy(path).as_ref())))
        };
        let (mut ino, mut inode) = (Ino::ROOT, self.inode(Ino::ROOT)?);
        for name in path.split(|&byte| byte == b'/').filter(|name| !matches!(**name, [] | [b'.'])) {
            (ino, inode) = match self.lookup(ino, name) {
                Err(Error::Posix(Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG)) => {
                    return Err(refusal("is not in the pool; give a path from the pool's root"));
                }
                found => found?,
            };
        }
        if !ino.is_live() {
            return Err(refusal("is among the snapshots, whose files cannot be laid out"));
        }
        Ok(LayoutPass {
            walk: (inode.kind == Kind::Directory).then(|| Walk::below(ino)),
            file: (inode.kind == Kind::File).then_some((ino, 0..inode.size)),
            last_inode: Ino(self.store.view().counter(Counter::LastInode)?),
            newer: 0,
            counted: [None; 3],
            bytes_seen: 0,
            bytes_moved: 0,
            laid_out: 0,
            shared: 0,
            failed: 0,
        })
    }
}

impl LayoutPass {
    pub(crate) fn is_done(&self) -> bool {
        self.walk.is_none() && self.file.is_none()
    }

    /// Whether it ended early, because programs made files faster than it could pass them.
    pub(crate) fn was_outrun(&self) -> bool {
        self.newer > MOST_NEWER
    }

    /// Lays out up to a pack's worth. False if it has come to a fragmented file, and the pool has too
    /// little room. `goes_on` can cut the step short, and the pass must then be given up.
    pub(crate) fn step(&mut self, fs: &Fs, goes_on: &dyn Fn() -> bool) -> Result<bool> {
        let lock = fs.store.lock_maintenance();
        let (capacity, has_room) = fs.store.room_to_lay_out()?;
        let (mut batch, mut seen) = (Batch::default(), BTreeSet::new());
        seen.extend(self.file.as_ref().map(|(ino, _)| *ino));
        for _ in 0..MOST_LOOKS {
            if self.is_done() || batch.is_full(capacity) {
                break;
            }
            let Some((ino, rest)) = self.file.take() else {
                // A file with two names must not be in a batch twice.
                self.file = self.next_file(fs)?.filter(|(ino, _)| seen.insert(*ino));
                continue;
            };
            let Some(first) = fs.store.view().extents(ino, rest.clone(), 1)?.pop() else {
                continue;
            };
            let start = rest.start.max(first.start);
            let end = batch.add(fs, ino, start..(start / REGION + 1) * REGION, capacity)?;
            if batch.len > 0 && !has_room {
                self.file = Some((ino, rest));
                return Ok(false);
            }
            self.bytes_seen += end.min(rest.end) - start;
            self.file = Some((ino, end..rest.end));
        }
        let files = BTreeSet::from_iter(batch.extents.iter().map(|(ino, _)| *ino));
        let spans = batch.extents.iter().map(|(_, extent)| extent.span);
        match (batch.len > 0).then(|| fs.store.gather(&lock, spans, goes_on)) {
            Some(Ok(Some(copy))) => {
                batch.swap(fs, copy)?;
                self.bytes_moved += copy.len as u64;
                self.laid_out += self.count_once(Tally::LaidOut, &files);
            }
            Some(Ok(None) | Err(Error::Unreadable(_) | Error::Full)) => {
                self.failed += self.count_once(Tally::Failed, &files);
            }
            Some(Err(error)) => return Err(error),
            None => {}
        }
        self.shared += self.count_once(Tally::Shared, &batch.shared);
        // Packs that this has emptied would otherwise take the room of the next step.
        fs.store.drop_empty_packs(&lock).map(|_| true)
    }

    /// How many of `files` no earlier step has counted. A large file takes many steps.
    fn count_once(&mut self, tally: Tally, files: &BTreeSet<Ino>) -> u64 {
        let count = files.iter().filter(|&&ino| Some(ino) != self.counted[tally as usize]).count();
        let current = self.file.as_ref().map(|(ino, _)| *ino).filter(|ino| files.contains(ino));
        self.counted[tally as usize] = current.or(self.counted[tally as usize]);
        count as u64
    }

    /// Looks at one name, and returns its file if it has one.
    fn next_file(&mut self, fs: &Fs) -> Result<Option<(Ino, Range<u64>)>> {
        let (Some(walk), mut found) = (&mut self.walk, None) else { return Ok(None) };
        let goes_on = walk.step(fs, |_, visit| {
            match visit {
                Visit::Entry(ino, _) if ino > self.last_inode => self.newer += 1,
                Visit::Entry(ino, Kind::File) => found = Some(fs.inode(ino).map(|it| (ino, it))),
                Visit::Failed(error) => found = Some(Err(error)),
                _ => {}
            }
            Ok(())
        })?;
        if !goes_on || self.was_outrun() {
            self.walk = None;
        }
        match found {
            Some(Ok((ino, inode))) => return Ok(Some((ino, 0..inode.size))),
            // A program may have deleted it since it was listed.
            Some(Err(Error::Posix(_))) | None => {}
            Some(Err(_)) => self.failed += 1,
        }
        Ok(None)
    }
}
