//! Finds out what it can about a process that has locked the disks and cannot be asked.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::address;
use crate::cli::paths;

/// The kernel's fixed inode number for the PID namespace in which the machine boots.
const FIRST_PID_NAMESPACE: u64 = 0xEFFF_FFFC;

/// Who has locked the disks.
pub(in crate::cli) enum Holder {
    /// A cascadefs process that is opening or reading the pool, and will answer or end.
    Working,
    /// One that will never be heard from here, with the reason and what to do.
    OutOfReach(String),
    Unknown,
}

impl Holder {
    pub fn of(disks: &[PathBuf]) -> Self {
        // The devices are not compared, since btrfs names other ones in `stat` than in this table.
        let inodes = paths::probe(disks, |disk| disk.metadata().ok().map(|found| found.ino()));
        let inodes: Vec<_> = inodes.into_iter().flatten().flatten().collect();
        let pids = lockers(&fs::read_to_string("/proc/locks").unwrap_or_default(), &inodes);
        // Our own locks are those of an attempt that is still being undone.
        let pids: Vec<_> = pids.into_iter().filter(|&pid| pid != std::process::id()).collect();

        let is_contained =
            fs::metadata("/proc/self/ns/pid").is_ok_and(|ours| ours.ino() != FIRST_PID_NAMESPACE);
        if is_contained && pids.is_empty() && !inodes.is_empty() {
            return Self::OutOfReach(
                "That process is outside this PID namespace, and its socket is not in this network \
                 namespace or in /run/cascadefs.\n  \
                 Unless it is still opening the pool, run the command where that process is, or \
                 share its /run/cascadefs."
                    .into(),
            );
        }
        if let Some(pid) = pids.iter().find(|&&pid| address::is_only_seen_by(pid, disks)) {
            return Self::OutOfReach(format!(
                "Process {pid} is in another network namespace, and its socket is not in this \
                 /run/cascadefs.\n  Put `nsenter --net --target {pid}` before the command."
            ));
        }
        let name = |pid| fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
        match pids.iter().any(|pid| name(pid).starts_with(b"cascadefs")) {
            true => Self::Working,
            false => Self::Unknown,
        }
    }
}

/// The processes that the text of `/proc/locks` shows with a `flock` on any of `inodes`.
fn lockers(table: &str, inodes: &[u64]) -> BTreeSet<u32> {
    let locker = |line: &str| {
        let [_, "FLOCK", _, _, pid, file, ..] = line.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let inode = file.rsplit(':').next()?.parse().ok()?;
        pid.parse().ok().filter(|&pid| pid != 0 && inodes.contains(&inode))
    };
    table.lines().filter_map(locker).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_those_who_hold_a_flock_on_a_disk_count() {
        let table = "1: FLOCK  ADVISORY  WRITE 41 fe:00:700 0 EOF\n\
                     1: -> FLOCK  ADVISORY  WRITE 42 fe:00:700 0 EOF\n\
                     2: POSIX  ADVISORY  WRITE 43 fe:00:700 0 EOF\n\
                     3: FLOCK  ADVISORY  READ 44 fe:00:701 0 EOF\n";
        assert_eq!(lockers(table, &[700]), [41].into());
    }
}
