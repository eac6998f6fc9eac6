//! Where a directory lies on this machine.

use std::collections::BTreeSet;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use rustix::fs::{AtFlags, CWD, StatxFlags};
use rustix::io::Errno;

use super::dir::space_of;
use super::{DiskSpace, DriveIdentity, drives};
use crate::mountinfo::Mount;

const NETWORK: [&str; 8] =
    ["nfs", "nfs4", "cifs", "smb3", "9p", "ceph", "fuse.sshfs", "fuse.glusterfs"];

/// Where a directory lies.
#[derive(Clone, Debug, Default)]
pub(crate) struct Location {
    /// The same for all directories that draw on the same free space.
    pub device: u64,
    /// The path with its links resolved.
    pub real_path: PathBuf,
    /// The top of its mount, or of its btrfs subvolume.
    pub mount_point: PathBuf,
    pub mount: Arc<Mount>,
    /// The names of the drives that hold it.
    pub drives: Arc<BTreeSet<String>>,
    pub identity: Arc<DriveIdentity>,
    pub space: DiskSpace,
    /// Whether it is on another machine.
    pub is_network: bool,
    /// How many directories at the end of the path do not exist.
    pub absent: u32,
    /// How many of them this process had to create.
    pub created: OnceLock<u32>,
}

impl Location {
    /// Where `path` lies, or would lie if it were created.
    pub(super) fn of(path: &Path) -> io::Result<Location> {
        let existing = path.ancestors().find(|dir| dir.exists()).ok_or(Errno::NOENT)?;
        let real = existing.canonicalize()?;
        let place @ (volume, mount_id) = mount_of(&real)?;
        let on_mount = real.ancestors().take_while(|dir| mount_of(dir).is_ok_and(|m| m == place));
        let mount_point = on_mount.last().unwrap_or(&real).to_owned();
        let mount = Mount::all()
            .into_iter()
            .filter(|mount| mount_id.map_or(real.starts_with(&mount.point), |id| id == mount.id))
            .max_by_key(|mount| mount.point.as_os_str().len())
            .unwrap_or(Mount { device: volume, point: mount_point.clone(), ..Mount::default() });
        let (drives, is_network) = (drives::under(&mount), NETWORK.contains(&mount.kind.as_str()));
        let mut identity = drives::identify(Path::new("/sys"), &drives);
        identity.device =
            identity.device.or(is_network.then(|| crate::text::escape(&mount.source)));
        Ok(Location {
            // Each btrfs subvolume has its own device number, but they all share their free space.
            device: if mount.kind == "btrfs" { mount.device } else { volume },
            mount_point,
            drives: drives.into(),
            identity: identity.into(),
            is_network,
            mount: mount.into(),
            space: space_of(&rustix::fs::statvfs(&real)?),
            real_path: real.join(path.strip_prefix(existing).unwrap_or(path)),
            absent: path.ancestors().take_while(|dir| *dir != existing).count() as u32,
            created: OnceLock::new(),
        })
    }

    /// A directory on a drive of its own, for a simulated machine.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn simulated(
        device: u64,
        mount: PathBuf,
        path: &Path,
        space: DiskSpace,
    ) -> Location {
        let drives = Arc::new([crate::text::escape(path)].into());
        let real_path = path.into();
        Location { device, mount_point: mount, real_path, drives, space, ..Location::default() }
    }
}

/// A directory's device, and its mount id if the kernel gives one. Bind mounts differ only in that.
fn mount_of(dir: &Path) -> io::Result<(u64, Option<u64>)> {
    let stat = rustix::fs::statx(CWD, dir, AtFlags::empty(), StatxFlags::MNT_ID).ok();
    let stat = stat.filter(|stat| stat.stx_mask & StatxFlags::MNT_ID.bits() != 0);
    Ok((dir.metadata()?.dev(), stat.map(|stat| stat.stx_mnt_id)))
}
