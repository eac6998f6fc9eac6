//! The filesystems that cannot keep what a pool relies on, and how each falls short.
//!
//! A pool needs `fsync` to make a file durable while it stays open, renames and directories that
//! survive a power cut, files that only their owner can read, and a disk that fails on its own.

use super::Location;

const UPLOADS_LATE: &str = "which uploads a file only after it is closed, so synced changes do not \
    reach the remote while the pool is mounted";
const FAT: &str = "which has no journal and no permissions, so a power cut can ruin the disk, and \
    other users may be able to read or change its files";
const NTFS: &str = "which as a rule ignores permissions, so other users may be able to read or \
    change its files, and which Linux cannot fully repair after a power cut";
const FAT_OR_NTFS: &str = "which is most likely exFAT or NTFS; as a rule these ignore permissions, \
    so other users may be able to read or change its files, and a power cut can ruin them";
const UNION: &str = "which spreads files over other filesystems, so several disks may be lost \
    with one drive, and the free space is not that of one drive";
const MEMORY: &str = "which is kept in memory, so all of it is lost at a reboot or a power cut";
const OVERLAY: &str = "which is as a rule a container's own layer, and is deleted with it";
const NO_JOURNAL: &str = "which has no journal, so a power cut can lose synced files";
const NO_FLUSH: &str = "which is mounted so that `fsync` does not reach the medium, so a power cut \
    can lose synced changes";
const NO_LOCKS: &str = "which is mounted without shared locks, so they cannot keep another \
    machine from opening the pool";
const UNKNOWN: &str = "which is not known to make a file durable on `fsync`, so a crash may lose \
    synced changes";

impl Location {
    /// If the filesystem is unfit to hold a disk, its type and the reason. The text is worded to
    /// follow "DISK is on".
    pub(crate) fn shortcoming(&self) -> Option<String> {
        let mount = &self.mount;
        let has_any = |options: &[&str]| options.iter().any(|option| mount.has_option(option));
        let is_memory = |drive: &String| drive.starts_with("zram") || drive.starts_with("ram");
        // Some FUSE filesystems give their name only as the source.
        let name = match mount.kind.split_once('.') {
            Some((_, subtype)) => subtype,
            None if mount.kind == "fuse" => mount.source.to_str().unwrap_or_default(),
            None => &mount.kind,
        };
        let how = match name {
            "rclone" | "s3fs" | "gcsfuse" | "goofys" | "geesefs" | "mountpoint-s3" | "blobfuse"
            | "blobfuse2" | "davfs" | "curlftpfs" | "gvfsd-fuse" => UPLOADS_LATE,
            "vfat" | "msdos" | "exfat" => FAT,
            "ntfs" | "ntfs3" | "ntfs-3g" => NTFS,
            "fuseblk" => FAT_OR_NTFS,
            "mergerfs" | "mhddfs" | "unionfs" | "unionfs-fuse" | "aufs" | "shfs" => UNION,
            "tmpfs" | "ramfs" | "devtmpfs" | "rootfs" => MEMORY,
            "overlay" | "fuse-overlayfs" => OVERLAY,
            "ext2" => NO_JOURNAL,
            _ if self.drives.iter().any(is_memory) => MEMORY,
            _ if has_any(&["nobarrier", "barrier=0", "nostrictsync"]) => NO_FLUSH,
            _ if has_any(&["nolock", "local_lock=all", "local_lock=flock", "nobrl"]) => NO_LOCKS,
            // These pass each call on to the filesystem behind them.
            "sshfs" | "bindfs" | "gocryptfs" => return None,
            _ if name == "vboxsf" || mount.kind == "fuse" || mount.kind.starts_with("fuse.") => {
                UNKNOWN
            }
            _ => return None,
        };
        Some(format!("{}, {how}", crate::text::escape(&mount.kind)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mountinfo::Mount;

    fn shortcoming(kind: &str, source: &str, options: &str) -> Option<String> {
        let (kind, source, options) = (kind.into(), source.into(), options.into());
        let mount = Mount { kind, source, options, ..Mount::default() };
        Location { mount: mount.into(), ..Location::default() }.shortcoming()
    }

    #[test]
    fn unfit_filesystems_are_told_from_those_that_will_do() {
        for (kind, source, options, how) in [
            ("fuse.rclone", "remote:", "rw", UPLOADS_LATE),
            ("fuse", "mountpoint-s3", "rw", UPLOADS_LATE),
            ("exfat", "/dev/sda1", "rw", FAT),
            ("fuseblk", "/dev/sda1", "rw", FAT_OR_NTFS),
            ("fuse.mergerfs", "a:b", "rw", UNION),
            ("fuse.novel", "x", "rw", UNKNOWN),
            ("ext4", "/dev/sda1", "rw,nobarrier", NO_FLUSH),
            ("nfs", "host:/a", "rw,nolock", NO_LOCKS),
        ] {
            assert_eq!(shortcoming(kind, source, options), Some(format!("{kind}, {how}")));
        }
        for kind in ["ext4", "xfs", "btrfs", "zfs", "nfs4", "fuse.sshfs"] {
            assert_eq!(shortcoming(kind, "x", "rw,local_lock=none"), None);
        }
    }
}
