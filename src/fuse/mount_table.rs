//! Finds cascadefs mounts in the kernel's table, which answers even when they do not.

use std::path::{Path, PathBuf};

use rustix::fs::{major, minor};

use crate::mountinfo::Mount;

/// A cascadefs mount.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    /// The device number, as `major:minor`.
    pub device: String,
    /// The config that it was mounted from.
    pub source: PathBuf,
    /// The user who mounted it.
    pub owner: u32,
}

/// The cascadefs mount that is uppermost at `dir`, a path without symlinks.
pub(crate) fn find(dir: &Path) -> Option<Entry> {
    find_in(Mount::all(), dir)
}

fn find_in(table: Vec<Mount>, dir: &Path) -> Option<Entry> {
    let uppermost = table.into_iter().rfind(|mount| mount.point == dir);
    let mount = uppermost.filter(|mount| mount.kind == "fuse.cascadefs")?;
    let owner = mount.options.split(',').find_map(|option| option.strip_prefix("user_id="))?;
    Some(Entry { device: device_of(&mount), owner: owner.parse().ok()?, source: mount.source })
}

/// The options of the filesystem with this device number, which all of its mounts share.
pub(super) fn shared_options(device: &str) -> Option<Vec<String>> {
    let mount = Mount::all().into_iter().find(|mount| device_of(mount) == device)?;
    Some(mount.options.split(',').map(str::to_owned).collect())
}

fn device_of(mount: &Mount) -> String {
    format!("{}:{}", major(mount.device), minor(mount.device))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_uppermost_mount_counts() {
        let table = br"40 1 0:51 / /a\040b rw shared:2 - fuse.cascadefs /c\134.toml rw,user_id=7
41 1 0:52 / /covered rw - fuse.cascadefs /d.toml rw,user_id=0
42 41 0:53 / /covered rw - tmpfs none rw
";
        let entry = Entry { device: "0:51".into(), source: r"/c\.toml".into(), owner: 7 };
        assert_eq!(find_in(Mount::list(table), Path::new("/a b")), Some(entry));
        assert_eq!(find_in(Mount::list(table), Path::new("/covered")), None);
    }
}
