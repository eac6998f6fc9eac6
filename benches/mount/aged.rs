//! The images of an aged filesystem: a tree of many small files, after rounds of random changes.
//!
//! They take minutes to build, so they are kept in the folder that `AGED` names. Measurements see
//! them through an overlay, and so all start from the same state.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps};

use crate::slow_disk::{Ext4, LoopDevice, SIZE, create_image, make_btrfs};
use crate::targets::{DISKS, Kind, Target};
use crate::workloads::chunk;
use crate::{interrupt, seconds, setting};

/// The folders at the top of the tree. Each holds as many files as the next.
const BRANCHES: usize = 10;
const DEEPEST: usize = 6;
/// How many files in a thousand each round of ageing changes.
const ROUNDS: [usize; 5] = [50, 25, 10, 3, 1];

/// The names in the tree, which depend only on the number of files.
pub struct Tree {
    pub files: usize,
    /// Each folder with the number of its first file, parents first.
    folders: Vec<(usize, PathBuf)>,
}

impl Tree {
    /// Most folders hold a few files, and most files lie in folders of hundreds or thousands.
    pub fn new() -> Tree {
        let (files, mut rng) = (setting("FILES", 1_000_000), Rng::with_seed(1));
        let mut folders = Vec::new();
        for branch in 0..BRANCHES {
            let (mut next, mut path) = (files * branch / BRANCHES, Tree::branch(branch));
            while next < files * (branch + 1) / BRANCHES {
                folders.push((next, path.clone()));
                next += match rng.usize(..1000) {
                    0..750 => rng.usize(1..20),
                    750..970 => rng.usize(20..150),
                    970..998 => rng.usize(150..1000),
                    _ => rng.usize(1000..8000),
                };
                let depth = path.iter().count();
                let kept = depth.saturating_sub(rng.usize(..3)).clamp(1, DEEPEST - 1);
                path = path.iter().take(kept).collect();
                path.push(format!("{:08x}-{}", rng.u32(..), folders.len()));
            }
        }
        Tree { files, folders }
    }

    pub fn branch(number: usize) -> PathBuf {
        format!("branch{number}").into()
    }

    /// Names come in no order, which is the harder case for a sorted table.
    fn file(&self, number: usize) -> PathBuf {
        let folder = self.folders.partition_point(|(first, _)| *first <= number) - 1;
        self.folders[folder]
            .1
            .join(format!("{:08x}.dat", (number as u32).wrapping_mul(0x9e37_79b9)))
    }

    pub fn any_file(&self, root: &Path, rng: &mut Rng) -> PathBuf {
        root.join(self.file(rng.usize(..self.files)))
    }

    /// Changes the mode or the times of one file.
    pub fn change_any(&self, root: &Path, rng: &mut Rng) -> io::Result<()> {
        interrupt::check();
        let path = self.any_file(root, rng);
        if rng.bool() {
            fs::set_permissions(path, Permissions::from_mode(0o600 | rng.u32(..0o100)))
        } else {
            let time = Timespec { tv_sec: rng.i64(1 << 30..1 << 31), tv_nsec: 0 };
            let times = Timestamps { last_access: time, last_modification: time };
            Ok(rustix::fs::utimensat(CWD, path, &times, AtFlags::empty())?)
        }
    }

    fn write(&self, root: &Path, rng: &mut Rng) {
        let ends = self.folders.iter().skip(1).map(|(first, _)| *first).chain([self.files]);
        for ((first, folder), end) in self.folders.iter().zip(ends) {
            interrupt::check();
            fs::create_dir(root.join(folder)).unwrap();
            for number in *first..end {
                let len =
                    if number % 32 == 0 { rng.usize(4096..12_288) } else { rng.usize(20..200) };
                fs::write(root.join(self.file(number)), chunk(number, len)).unwrap();
            }
        }
    }
}

/// The filesystems that `tree` compares.
pub fn kinds() -> Vec<Kind> {
    match std::env::var("ONLY").as_deref() {
        Ok("cascadefs") => vec![Kind::Cascadefs],
        Ok("btrfs") => vec![Kind::Btrfs],
        Ok(_) => panic!("ONLY must be cascadefs or btrfs"),
        Err(_) => vec![Kind::Btrfs, Kind::Cascadefs],
    }
}

pub fn build_all() {
    kinds().into_iter().for_each(|kind| drop(images(kind)));
}

/// The image of each disk, built if it is not there yet.
pub fn images(kind: Kind) -> Vec<PathBuf> {
    let home = std::env::var_os("AGED").unwrap_or(env!("CARGO_TARGET_TMPDIR").into());
    let (tree, name) = (Tree::new(), format!("{kind:?}").to_lowercase());
    let folder = Path::new(&home).join(format!("{name}-{}", tree.files));
    let images_in = |folder: &Path| -> Vec<_> {
        (0..DISKS).map(|disk| folder.join(format!("{disk}.img"))).collect()
    };
    if !folder.exists() {
        fs::create_dir_all(&home).unwrap();
        let unfinished = tempfile::tempdir_in(&home).unwrap();
        let taken = seconds(|| build(kind, &tree, &images_in(unfinished.path())));
        fs::rename(unfinished.keep(), &folder).unwrap();
        println!("built {} in {taken:.0} s", folder.display());
    }
    images_in(&folder)
}

fn build(kind: Kind, tree: &Tree, images: &[PathBuf]) {
    images.iter().for_each(|image| create_image(image, SIZE));
    let devices: Vec<_> = images.iter().map(|image| LoopDevice::attach(image)).collect();
    if kind == Kind::Btrfs {
        make_btrfs(devices.iter());
        return fill(Target::on(kind, |_, disk| devices[disk].path.clone()), tree);
    }
    let mounts: Vec<_> = devices.iter().map(Ext4::make).collect();
    // The pools of an earlier release are the ones that have had time to age.
    let kind = if std::env::var_os("CASCADEFS_BASELINE").is_some() { Kind::Baseline } else { kind };
    fill(Target::on(kind, |_, disk| mounts[disk].0.path().join("pool")), tree);
}

fn fill(mut target: Target, tree: &Tree) {
    let mut rng = Rng::with_seed(2);
    tree.write(&target.root, &mut rng);
    for share in ROUNDS {
        target.unmount();
        target.mount();
        (0..tree.files * share / 1000)
            .for_each(|_| tree.change_any(&target.root, &mut rng).unwrap());
    }
    target.unmount();
}

/// Makes all changes to the filesystem at `root` durable.
pub fn sync(root: &Path) {
    let root = File::open(root).unwrap();
    // FUSE does not pass `syncfs` on, and btrfs commits only one folder for an `fsync`.
    rustix::fs::syncfs(&root).unwrap();
    root.sync_all().unwrap();
}
