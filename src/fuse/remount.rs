//! Changes the flags of a live mount. The kernel does that without the daemon, so this refuses what
//! only a new daemon could do, and commits what a read-only mount is expected to have saved.

use std::fs::File;
use std::io;
use std::path::Path;

use fuser::{MountOption, SessionACL};
use rustix::io::Errno;
use rustix::mount::{MountFlags, mount_remount};

use super::mount_table;
use super::options::MountOptions;

/// Gives the mount at `dir`, a path without symlinks, exactly the flags in `options`.
pub(crate) fn remount(dir: &Path, options: &MountOptions) -> io::Result<()> {
    let current =
        mount_table::find(dir).and_then(|mount| mount_table::shared_options(&mount.device));
    let current = current.ok_or_else(|| io::Error::other("no pool is mounted there"))?;
    for (is_wanted, name) in [
        (options.acl != SessionACL::Owner, "allow_other"),
        (options.flags.contains(&MountOption::DirSync), "dirsync"),
    ] {
        if is_wanted && !current.iter().any(|option| option == name) {
            return Err(io::Error::other(
                "`allow_other`, `allow_root` and `dirsync` cannot be added to a live mount; \
                 unmount it first",
            ));
        }
    }
    // Without one of its flags for access times, the kernel would keep the old one.
    let flags = options.kernel_flags() | MountFlags::RELATIME;
    mount_remount(dir, flags, "").map_err(|errno| match errno {
        Errno::BUSY => io::Error::other("files are open for writing; `fuser -vm` lists them"),
        Errno::PERM => io::Error::other("only root can remount"),
        errno => errno.into(),
    })?;
    if options.is_read_only() {
        return match File::open(dir) {
            // A user's mount may not admit root. Its daemon commits within seconds by itself.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
            root => root?.sync_all(),
        };
    }
    if !daemon_can_write(dir) {
        mount_remount(dir, flags | MountFlags::RDONLY, "")?;
        return Err(io::Error::other(
            "the pool was opened read-only; unmount it and mount it again to write",
        ));
    }
    Ok(())
}

/// Asks for a change that cannot be made. A daemon that may not write says so before it looks.
fn daemon_can_write(dir: &Path) -> bool {
    rustix::fs::removexattr(dir, "trusted.cascadefs.absent") != Err(Errno::ROFS)
}
