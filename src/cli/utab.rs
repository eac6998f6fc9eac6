//! Makes `umount` call our helper, which waits until the pool is closed.
//!
//! Given an absolute path, umount(8) takes the filesystem's type from `statfs`, which says only
//! "fuse", and so finds no helper. It looks at the real type if the path is in util-linux's own
//! table, `/run/mount/utab`. That table's format is private, so `mount --fake` writes the entry for
//! us.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use super::events;
use crate::fuse::mount_table;
use crate::text::escape;

const TABLE: &str = "/run/mount/utab";
/// `mount` lists only what has an option that the kernel does not keep.
const OPTION: &str = "x-cascadefs";
/// The commands only edit a file in memory.
const TIMEOUT: Duration = Duration::from_secs(10);

/// A mount point's entry, which is removed when this is dropped.
pub(super) struct Entry(PathBuf);

impl Entry {
    pub fn add(dir: &Path) -> Self {
        remove(dir);
        // With the config as its source, `mount` would take it for its own entry and write none.
        // BusyBox would take `--fake` for a mount option, so it is `-f` here.
        edit("mount", &["-f", "-t", "fuse.cascadefs", "-o", OPTION, "cascadefs"], dir);
        Self(dir.to_owned())
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        // After a lazy unmount, another pool may have taken the place and the entry.
        if mount_table::find(&self.0).is_none() {
            remove(&self.0);
        }
    }
}

/// Removes an entry for `dir`, such as the one that a killed daemon left.
pub(super) fn remove(dir: &Path) {
    if std::fs::read(TABLE).is_ok_and(|table| String::from_utf8_lossy(&table).contains(OPTION)) {
        edit("umount", &["--fake"], dir);
    }
}

fn edit(program: &str, args: &[&str], dir: &Path) {
    // Only root may write the table, and only root's `umount` takes the short cut.
    if !rustix::process::geteuid().is_root() {
        return;
    }
    let mut command = Command::new(program);
    // Neither call a helper nor look at the path.
    command.args(["-i", "-c"]).args(args).arg(dir);
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    let ended = command.spawn().and_then(|child| events::wait_or_kill(child, TIMEOUT));
    if !ended.as_ref().is_ok_and(|status| status.success()) {
        log::debug!("{program} did not update {} in {TABLE}: {ended:?}", escape(dir));
    }
}
