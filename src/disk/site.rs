//! Where a directory lies on this machine.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxFlags};
use rustix::io::Errno;

use super::DiskSpace;
use super::dir::space_of;

/// Where a directory lies.
#[derive(Clone, Debug, Default)]
pub(crate) struct Site {
    pub device: u64,
    /// The path with its links resolved.
    pub real_path: PathBuf,
    pub mount_point: PathBuf,
    pub space: DiskSpace,
}

impl Site {
    /// Where `path` lies, or would lie if it were created.
    pub(super) fn of(path: &Path) -> io::Result<Site> {
        let existing = path.ancestors().find(|dir| dir.exists()).ok_or(Errno::NOENT)?;
        let real = existing.canonicalize()?;
        let mount = mount_of(&real)?;
        let on_mount = real.ancestors().take_while(|dir| mount_of(dir).is_ok_and(|m| m == mount));
        Ok(Site {
            device: mount.0,
            mount_point: on_mount.last().unwrap_or(&real).to_owned(),
            space: space_of(&rustix::fs::statvfs(&real)?),
            real_path: real.join(path.strip_prefix(existing).unwrap_or(path)),
        })
    }

    /// A directory on a drive of its own, for a simulated machine.
    #[cfg(test)]
    pub(crate) fn simulated(device: u64, mount: PathBuf, path: &Path, space: DiskSpace) -> Site {
        Site { device, mount_point: mount, real_path: path.into(), space }
    }
}

/// A directory's device, and its mount id where the kernel gives one, which tells bind mounts apart.
fn mount_of(dir: &Path) -> io::Result<(u64, u64)> {
    let id = rustix::fs::statx(CWD, dir, AtFlags::empty(), StatxFlags::MNT_ID);
    Ok((dir.metadata()?.dev(), id.map_or(0, |stat| stat.stx_mnt_id)))
}
