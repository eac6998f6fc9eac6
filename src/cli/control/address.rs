//! How a command finds the process that holds a path, without any I/O on the disks.
//!
//! The sockets are abstract, so they vanish with their process, need no writable directory at boot,
//! and look the same from every login session. A process listens at `cascadefs/ID`, and binds an
//! idle *signpost* `cascadefs/ID/HASH` for each of its paths. Anyone can bind such names, so they
//! are only hints: trust rests on the peer's credentials.
//!
//! Abstract names belong to a network namespace. So where `/run` can be written, the process
//! listens and has its signposts there as well.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::net::Shutdown;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::rand::{GetRandomFlags, getrandom};
use twox_hash::XxHash3_128;

use super::runtime::{self, Folder};

/// What a path is to the process that holds it.
#[derive(Clone, Copy)]
pub(super) enum Use {
    Disk,
    MountPoint,
}

/// Where this process listens.
pub(super) struct Endpoint {
    id: String,
    folder: Option<Folder>,
}

/// Points from a path to an [`Endpoint`] for as long as it lives.
pub(super) struct Signpost {
    _socket: UnixDatagram,
    file: Option<PathBuf>,
}

impl Endpoint {
    /// Listens under a name that nobody could have guessed and taken first.
    pub fn listen() -> io::Result<(Self, Vec<UnixListener>)> {
        let mut id = [0; 8];
        getrandom(&mut id, GetRandomFlags::empty())?;
        let id = format!("{:016x}", u64::from_le_bytes(id));
        let name = SocketAddr::from_abstract_name(format!("cascadefs/{id}"))?;
        let listener = UnixListener::bind_addr(&name)?;
        let (folder, second) = Folder::listen(&id)
            .inspect_err(|error| log::debug!("there is no control socket in /run: {error}"))
            .ok()
            .unzip();
        Ok((Self { id, folder }, [listener].into_iter().chain(second).collect()))
    }

    pub fn signpost(&self, kind: Use, path: &Path) -> io::Result<Signpost> {
        let hash = hash(kind, path);
        let name = SocketAddr::from_abstract_name(format!("cascadefs/{}/{hash}", self.id))?;
        let socket = UnixDatagram::bind_addr(&name)?;
        socket.shutdown(Shutdown::Read)?;
        let file = self.folder.as_ref().map(|folder| folder.path.join(hash));
        Ok(Signpost { _socket: socket, file: file.filter(|file| File::create_new(file).is_ok()) })
    }

    /// Removes what would outlast the process.
    pub fn close(&self) {
        self.folder.iter().for_each(Folder::remove);
    }
}

impl Drop for Signpost {
    fn drop(&mut self) {
        let _ = self.file.as_ref().map(fs::remove_file);
    }
}

/// Where another process listens.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Address {
    Abstract { id: String },
    File(PathBuf),
}

impl Address {
    /// The addresses that any of `paths` point to, each with how many do, the most first.
    pub fn find(kind: Use, paths: &[PathBuf]) -> Vec<(usize, Self)> {
        let wanted = hashes(kind, paths);
        let near = signposts_seen_by("self", &wanted);
        let far = runtime::folders()
            .filter(|folder| !near.keys().any(|id| folder.ends_with(id)))
            .map(|folder| {
                let held =
                    wanted.iter().filter(|hash| folder.join(hash).symlink_metadata().is_ok());
                (held.count(), Self::File(runtime::socket_in(&folder)))
            });
        let mut found: Vec<_> = far.filter(|(held, _)| *held > 0).collect();
        found.extend(near.into_iter().map(|(id, held)| (held.len(), Self::Abstract { id })));
        found.sort_by(|a, b| b.cmp(a));
        found
    }

    /// Connects, giving up after `timeout` on a listener whose queue is full.
    pub fn connect(&self, timeout: Duration) -> io::Result<UnixStream> {
        let socket = rustix::net::socket_with(
            AddressFamily::UNIX,
            SocketType::STREAM,
            SocketFlags::CLOEXEC,
            None,
        )?;
        set_socket_timeout(&socket, Timeout::Send, Some(timeout))?;
        let address = match self {
            Self::Abstract { id } => {
                SocketAddrUnix::new_abstract_name(format!("cascadefs/{id}").as_bytes())?
            }
            Self::File(path) => SocketAddrUnix::new(path)?,
        };
        rustix::net::connect(&socket, &address)?;
        Ok(socket.into())
    }
}

/// Whether the network namespace of process `pid` has a signpost from one of `disks` that ours
/// lacks.
pub(super) fn is_only_seen_by(pid: u32, disks: &[PathBuf]) -> bool {
    let wanted = hashes(Use::Disk, disks);
    let theirs = signposts_seen_by(&pid.to_string(), &wanted);
    let ours = signposts_seen_by("self", &wanted);
    let is_in_run = |id: &String| runtime::folders().any(|folder| folder.ends_with(id));
    theirs.keys().any(|id| !ours.contains_key(id) && !is_in_run(id))
}

/// The abstract signposts among `wanted` in the network namespace of `process`, by their owner's
/// id.
fn signposts_seen_by(
    process: &str,
    wanted: &BTreeSet<String>,
) -> BTreeMap<String, BTreeSet<String>> {
    let sockets = fs::read(format!("/proc/{process}/net/unix")).unwrap_or_default();
    let mut found = BTreeMap::<_, BTreeSet<_>>::new();
    for line in String::from_utf8_lossy(&sockets).lines() {
        if let Some((_, name)) = line.split_once(" @cascadefs/")
            && let Some((id, hash)) = name.split_once('/')
            && wanted.contains(hash)
        {
            found.entry(id.to_owned()).or_default().insert(hash.to_owned());
        }
    }
    found
}

fn hashes(kind: Use, paths: &[PathBuf]) -> BTreeSet<String> {
    paths.iter().map(|path| hash(kind, path)).collect()
}

fn hash(kind: Use, path: &Path) -> String {
    format!("{:032x}", XxHash3_128::oneshot_with_seed(kind as u64, path.as_os_str().as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_signpost_leads_to_its_listener_while_it_stands() {
        let dir = tempfile::tempdir().unwrap();
        let paths = [dir.path().join("a"), dir.path().join("b")];
        let (endpoint, listeners) = Endpoint::listen().unwrap();
        let signpost = endpoint.signpost(Use::Disk, &paths[0]).unwrap();

        assert!(Address::find(Use::MountPoint, &paths).is_empty());
        let found = Address::find(Use::Disk, &paths);
        assert!(found == [(1, Address::Abstract { id: endpoint.id.clone() })]);
        found[0].1.connect(Duration::from_secs(5)).unwrap();
        listeners[0].accept().unwrap();

        drop(signpost);
        assert!(Address::find(Use::Disk, &paths).is_empty());
        endpoint.close();
    }
}
