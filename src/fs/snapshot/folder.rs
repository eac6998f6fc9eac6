//! `.snapshots`, the directory in the root that has the snapshots and that listings leave out.
//!
//! It appears with a pool's first snapshot, so that until then programs may use the name. If one has,
//! theirs keeps it, and ours goes by another.

use bytes::Bytes;

use super::SnapshotId;
use crate::error::Result;
use crate::fs::dir::{FIRST_POSITION, name_key};
use crate::fs::keys::Counter;
use crate::fs::{BLOCK_SIZE, DirEntry, Fs, Ino, Inode, Kind};
use crate::store::View;

const NAME: &str = ".snapshots";
const OTHER_NAME: &str = ".cascadefs-snapshots";

fn position_of(snapshot: SnapshotId) -> u64 {
    snapshot.0.saturating_add(FIRST_POSITION)
}

impl View {
    fn folder_name(&self, root: Ino) -> Result<String> {
        let (mut name, mut number) = (NAME.to_owned(), 0);
        while self.value(root, &name_key(root, name.as_bytes()))?.is_some() {
            number += 1;
            name = if number == 1 { OTHER_NAME.into() } else { format!("{OTHER_NAME}-{number}") };
        }
        Ok(name)
    }

    /// The folder, if `name` means it in a root that has no such entry.
    pub(in crate::fs) fn folder_named(&self, root: Ino, name: &[u8]) -> Result<Option<(Ino, u64)>> {
        let is_it = Fs::may_change_unasked(Ino::ROOT, name)
            && self.counter(Counter::LastSnapshot)? > 0
            && self.folder_name(root)?.as_bytes() == name;
        Ok(is_it.then_some((Ino::SNAPSHOTS, 0)))
    }

    pub(in crate::fs) fn in_folder(&self, name: &[u8]) -> Result<Option<(Ino, u64)>> {
        Ok(self.snapshot_named(name)?.map(|it| (it.id.root(), position_of(it.id))))
    }

    pub(in crate::fs) fn folder_entries(&self, after: u64, limit: usize) -> Result<Vec<DirEntry>> {
        let first = SnapshotId(after.saturating_sub(FIRST_POSITION - 1));
        let entries = self.snapshots(first, limit)?.into_iter().map(|snapshot| DirEntry {
            position: position_of(snapshot.id),
            name: Bytes::from(snapshot.name),
            ino: snapshot.id.root(),
            kind: Kind::Directory,
        });
        Ok(entries.collect())
    }

    pub(in crate::fs) fn folder_inode(&self) -> Result<Inode> {
        let newest = self.snapshot_before(SnapshotId::LAST.next())?;
        let time = newest.as_ref().map(|newest| newest.created).unwrap_or_default();
        Ok(Inode {
            kind: Kind::Directory,
            mode: 0o555,
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            links: 2 + self.counter(Counter::Snapshots)?.min(1 << 30) as u32,
            device: 0,
            generation: 0,
            size: BLOCK_SIZE,
            stored: 0,
            accessed: time,
            modified: time,
            changed: time,
            born: time,
            has_xattrs: false,
            parent: Ino::ROOT,
            next_position: position_of(newest.map_or(SnapshotId::LIVE, |it| it.id).next()),
            flags: Default::default(),
            position: 0,
        })
    }
}

impl Fs {
    /// Whether what this name means can change with no word from a program.
    pub(crate) fn may_change_unasked(dir: Ino, name: &[u8]) -> bool {
        dir == Ino::SNAPSHOTS
            || (dir == Ino::ROOT
                && (name == NAME.as_bytes() || name.starts_with(OTHER_NAME.as_bytes())))
    }

    /// The name that the folder has in the root.
    pub(crate) fn snapshot_folder(&self) -> Result<String> {
        self.reading(Ino::ROOT).and_then(|(view, root)| view.folder_name(root))
    }
}
