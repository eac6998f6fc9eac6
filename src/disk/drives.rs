//! Follows a filesystem down to the drives that hold it.
//!
//! In sysfs a partition is a folder inside its drive's, a device-mapper or md device lists what it
//! is made of under `slaves`, and a btrfs lists its devices under `fs/btrfs`. A device with nothing
//! below it counts as a drive, and so a loop device is one. Reading all this wakes no disk.

use std::collections::BTreeSet;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{major, minor};
use serde::{Deserialize, Serialize};

use crate::mountinfo::Mount;

/// More layers than any real stack of block devices has.
const MOST_LAYERS: usize = 16;
const LONGEST_NAME: usize = 64;

/// The names of the drives under `mount`. Where they cannot be told, as over a network, the
/// filesystem stands for one drive.
pub(super) fn under(mount: &Mount) -> BTreeSet<String> {
    let source = mount.source.to_string_lossy();
    if mount.kind == "zfs" {
        return [format!("ZFS pool {}", source.split('/').next().unwrap_or_default())].into();
    }
    // A filesystem that can span devices has a made-up number, and names a device as its source.
    let named = source.split(':').filter(|name| name.starts_with("/dev/")).filter_map(|name| {
        let node = Path::new(name).metadata().ok()?;
        node.file_type().is_block_device().then(|| node.rdev())
    });
    let devices = if major(mount.device) == 0 { named.collect() } else { vec![mount.device] };
    let mut drives: BTreeSet<_> =
        devices.into_iter().flat_map(|device| of_device(Path::new("/sys"), device)).collect();
    if drives.is_empty() {
        drives.insert(format!("filesystem {}:{}", major(mount.device), minor(mount.device)));
    }
    drives
}

/// What an operator needs to find a drive in the case. A disk on several has those of each, with commas.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DriveIdentity {
    /// Its node under `/dev`, or the source of a network mount.
    pub device: Option<String>,
    pub model: Option<String>,
    pub serial: Option<String>,
}

/// Goes by what the kernel learnt when each drive was attached.
pub(super) fn identify(sys: &Path, drives: &BTreeSet<String>) -> DriveIdentity {
    let folders = drives.iter().map(|name| (name, sys.join("block").join(name)));
    let folders = Vec::from_iter(folders.filter(|(_, folder)| folder.exists()));
    let text = |path: PathBuf, header: usize| {
        let bytes = std::fs::read(path).ok()?;
        let printable =
            bytes.iter().skip(header).take(LONGEST_NAME).filter(|it| (b' '..=b'~').contains(it));
        Some(String::from_iter(printable.map(|&it| char::from(it))).trim().to_owned())
            .filter(|it| !it.is_empty())
    };
    let each = |of: &dyn Fn(&str, &Path) -> Option<String>| {
        let all = Vec::from_iter(folders.iter().filter_map(|(name, folder)| of(name, folder)));
        (!all.is_empty()).then(|| all.join(", "))
    };
    // NVMe, then SCSI and SATA with their page of vital product data, then virtio.
    let serials = [("device/serial", 0), ("device/vpd_pg80", 4), ("serial", 0)];
    DriveIdentity {
        device: each(&|name, _| Some(format!("/dev/{name}"))),
        model: each(&|_, folder| text(folder.join("device/model"), 0)),
        serial: each(&|_, folder| {
            serials.iter().find_map(|(it, header)| text(folder.join(it), *header))
        }),
    }
}

fn of_device(sys: &Path, device: u64) -> BTreeSet<String> {
    let link = sys.join(format!("dev/block/{}:{}", major(device), minor(device)));
    let Ok(folder) = link.canonicalize() else { return BTreeSet::new() };
    let name = folder.file_name().unwrap_or_default();
    let btrfs = entries(&sys.join("fs/btrfs"))
        .map(|filesystem| filesystem.join("devices"))
        .find(|devices| devices.join(name).exists());
    let mut layer: BTreeSet<_> = match btrfs {
        Some(devices) => entries(&devices).collect(),
        None => [folder].into(),
    };
    let mut drives = BTreeSet::new();
    for _ in 0..MOST_LAYERS {
        for mut device in std::mem::take(&mut layer) {
            if device.join("partition").exists() {
                device.pop();
            }
            let below: Vec<_> = entries(&device.join("slaves")).collect();
            if below.is_empty() {
                drives.extend(device.file_name().map(crate::text::escape));
            }
            layer.extend(below);
        }
    }
    drives
}

/// Where the entries of a folder lead.
fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let listed = folder.read_dir().into_iter().flatten().flatten();
    listed.filter_map(|entry| entry.path().canonicalize().ok())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use rustix::fs::makedev;

    use super::*;

    #[test]
    fn drives_of_each_kind_are_named_by_model_and_serial() {
        let sys = tempfile::tempdir().unwrap();
        for (path, bytes) in [
            ("sda/device/model", &b"Acme 18TB   \n"[..]),
            ("sda/device/vpd_pg80", b"\0\x80\0\x2a     ZR5A\x1b1"),
            ("nvme0n1/device/serial", b"S4EW  \n"),
        ] {
            let path = sys.path().join("block").join(path);
            fs::create_dir_all(path.parent().unwrap())
                .and_then(|()| fs::write(path, bytes))
                .unwrap();
        }
        let of = |names: &[&str]| {
            let it = identify(sys.path(), &names.iter().map(|name| name.to_string()).collect());
            [it.device, it.model, it.serial].map(Option::unwrap_or_default)
        };
        assert_eq!(of(&["sda"]), ["/dev/sda", "Acme 18TB", "ZR5A1"]);
        assert_eq!(of(&["sda", "nvme0n1"]), ["/dev/nvme0n1, /dev/sda", "Acme 18TB", "S4EW, ZR5A1"]);
        assert_eq!(of(&["ZFS pool tank"]), ["", "", ""]);
    }

    #[test]
    fn stacked_devices_are_followed_to_their_drives() {
        let sys = tempfile::tempdir().unwrap();
        let link = |from: &str, to: &str| {
            let (from, to) = (sys.path().join(from), sys.path().join("devices").join(to));
            fs::create_dir_all(from.parent().unwrap()).unwrap();
            fs::create_dir_all(&to).unwrap();
            std::os::unix::fs::symlink(to, from).unwrap();
        };
        // An encrypted volume on a RAID of a partition and a drive, and a btrfs on two drives.
        link("dev/block/253:0", "dm-0");
        link("devices/dm-0/slaves/md0", "md0");
        link("devices/md0/slaves/sda2", "sda/sda2");
        link("devices/md0/slaves/sdb", "sdb");
        fs::write(sys.path().join("devices/sda/sda2/partition"), "2").unwrap();
        link("dev/block/8:32", "sdc");
        link("fs/btrfs/id/devices/sdc", "sdc");
        link("fs/btrfs/id/devices/sdd", "sdd");

        let drives = |major, minor| Vec::from_iter(of_device(sys.path(), makedev(major, minor)));
        assert_eq!(drives(253, 0), ["sda", "sdb"]);
        assert_eq!(drives(8, 32), ["sdc", "sdd"]);
        assert!(drives(9, 9).is_empty());
    }
}
