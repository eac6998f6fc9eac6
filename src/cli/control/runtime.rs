//! The control socket's second address, under `/run`, for commands in other network namespaces.
//!
//! Each process has a folder there with its socket, and an empty file for each of its signposts. It
//! keeps the folder locked, so an unlocked one was left by a process that was killed.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use rustix::process::geteuid;

const SOCKET: &str = "socket";

/// This process's folder.
pub(super) struct Folder {
    pub path: PathBuf,
    _lock: File,
}

impl Folder {
    pub fn listen(id: &str) -> io::Result<(Self, UnixListener)> {
        let base = base_of(geteuid().as_raw());
        // The modes do not matter to safety, since both ends check who the other is. They let
        // other users be told why they are refused.
        if DirBuilder::new().mode(0o755).create(&base).is_ok() {
            fs::set_permissions(&base, Permissions::from_mode(0o755))?;
        }
        for path in folders_in(&base) {
            if File::open(&path).is_ok_and(|folder| folder.try_lock().is_ok()) {
                let _ = fs::remove_dir_all(path);
            }
        }
        // It gets its name only once it is locked, or another process might remove it.
        let (draft, path) = (base.join(format!(".{id}")), base.join(id));
        DirBuilder::new().mode(0o700).create(&draft)?;
        let prepare = || {
            let lock = File::open(&draft)?;
            lock.try_lock()?;
            let listener = UnixListener::bind(draft.join(SOCKET))?;
            fs::set_permissions(draft.join(SOCKET), Permissions::from_mode(0o666))?;
            fs::set_permissions(&draft, Permissions::from_mode(0o755))?;
            fs::rename(&draft, &path)?;
            Ok((Self { path, _lock: lock }, listener))
        };
        prepare().inspect_err(|_| drop(fs::remove_dir_all(&draft)))
    }

    pub fn remove(&self) {
        let _ = fs::remove_dir_all(&self.path);
    }
}

/// The folders of all processes that this user can see, whether they still run or not.
pub(super) fn folders() -> impl Iterator<Item = PathBuf> {
    let users = fs::read_dir("/run/user").into_iter().flatten().flatten();
    let users = users.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let users = users.filter(|&user| user != 0).chain([0]);
    users.flat_map(|user| folders_in(&base_of(user)))
}

pub(super) fn socket_in(folder: &Path) -> PathBuf {
    folder.join(SOCKET)
}

fn base_of(user: u32) -> PathBuf {
    match user {
        0 => "/run/cascadefs".into(),
        _ => format!("/run/user/{user}/cascadefs").into(),
    }
}

fn folders_in(base: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    // A link in a user's own folder could lead root to a disk that hangs.
    let is_folder = base.symlink_metadata().is_ok_and(|found| found.is_dir());
    let entries = is_folder.then(|| base.read_dir().ok()).flatten().into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."))
        .map(|entry| entry.path())
}
