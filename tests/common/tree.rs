//! Writes a tree of files, and checks later that it is still the same.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

use twox_hash::XxHash3_128;

/// What a tree holds, by path from its root.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tree(BTreeMap<PathBuf, Entry>);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Entry {
    Directory,
    File { size: usize, hash: u128 },
    Symlink(PathBuf),
}

impl Entry {
    fn file(bytes: &[u8]) -> Self {
        Self::File { size: bytes.len(), hash: XxHash3_128::oneshot(bytes) }
    }
}

impl Tree {
    /// Writes about 8 MiB under `root`: files of awkward sizes and names, folders and a symlink.
    pub fn write(root: &Path, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut tree = Self::default();
        for size in [0, 1, 4095, 4096, 4097, 1 << 20, (6 << 20) + 123] {
            tree.add(root, format!("size-{size}"), &noise(random.u64(..), size));
        }
        for index in 0..40 {
            let bytes = noise(random.u64(..), random.usize(..50_000));
            tree.add(root, format!("folder-{}/deeper/file-{index}", index % 4), &bytes);
        }
        tree.add(root, OsStr::from_bytes(b"odd \"name\",\n\xff"), b"odd");
        symlink("folder-0/deeper", root.join("link")).unwrap();
        tree.0.insert("link".into(), Entry::Symlink("folder-0/deeper".into()));
        tree
    }

    /// Writes one more file under `root`, or replaces one, creating its folders.
    #[track_caller]
    pub fn add(&mut self, root: &Path, path: impl AsRef<Path>, bytes: &[u8]) {
        let path = path.as_ref();
        fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
        fs::write(root.join(path), bytes).unwrap();
        let folders = path.ancestors().skip(1).filter(|folder| !folder.as_os_str().is_empty());
        self.0.extend(folders.map(|folder| (folder.to_owned(), Entry::Directory)));
        self.0.insert(path.to_owned(), Entry::file(bytes));
    }

    /// Deletes a file under `root`.
    #[track_caller]
    pub fn remove(&mut self, root: &Path, path: impl AsRef<Path>) {
        fs::remove_file(root.join(&path)).unwrap();
        self.0.remove(path.as_ref());
    }

    /// Reads all that is under `root`.
    pub fn read(root: &Path) -> Self {
        let entries = walk(root).into_iter().map(|path| {
            let entry = if path.is_symlink() {
                Entry::Symlink(path.read_link().unwrap())
            } else if path.is_dir() {
                Entry::Directory
            } else {
                Entry::file(&fs::read(&path).unwrap_or_else(|error| panic!("{path:?}: {error}")))
            };
            (path.strip_prefix(root).unwrap().to_owned(), entry)
        });
        Self(entries.collect())
    }

    /// Checks that exactly this tree is under `root`.
    #[track_caller]
    pub fn assert_at(&self, root: &Path) {
        let found = Self::read(root);
        for path in self.0.keys().chain(found.0.keys()) {
            assert_eq!(found.0.get(path), self.0.get(path), "{path:?} under {root:?}");
        }
    }
}

/// The same `size` random bytes for the same `seed`.
pub fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// The space that everything under `root` takes.
pub fn bytes_under(root: &Path) -> u64 {
    walk(root).iter().map(|path| path.symlink_metadata().unwrap().blocks() * 512).sum()
}

/// Every path under `root`.
pub fn walk(root: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for entry in root.read_dir().unwrap_or_else(|error| panic!("{root:?}: {error}")) {
        let entry = entry.unwrap();
        paths.push(entry.path());
        if entry.file_type().unwrap().is_dir() {
            paths.extend(walk(&entry.path()));
        }
    }
    paths
}
