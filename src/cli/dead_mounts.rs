//! Finds the mounts of a pool whose daemon has died. The disks show nothing of that.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::config::Note;
use super::{paths, unmount};
use crate::mountinfo::Mount;

/// The dead mounts that were made from `config`, or from another config of the same `pool`.
/// `served` is where a live daemon has the pool mounted.
pub(super) fn find(config: &Path, pool: &str, served: Option<&Path>) -> BTreeSet<PathBuf> {
    let mut mounts = Mount::all();
    mounts.retain(|mount| mount.kind == "fuse.cascadefs" && Some(&*mount.point) != served);
    let sources: Vec<_> = mounts.iter().map(|mount| mount.source.clone()).collect();
    let noted = paths::probe(&sources, |source| Note::beside(source).ok()?.pool);
    let ours = mounts.into_iter().zip(noted).filter(|(mount, noted)| {
        mount.source == config || noted.as_ref().is_some_and(|id| id.as_deref() == Some(pool))
    });
    ours.map(|(mount, _)| mount.point).filter(|dir| unmount::is_dead(dir)).collect()
}
