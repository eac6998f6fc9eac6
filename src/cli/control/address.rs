//! How a command finds the process that holds a path, without any I/O on the disks.
//!
//! The sockets are abstract, so they vanish with their process, need no writable directory at boot,
//! and look the same from every login session. A process listens at `cascadefs/ID`, and binds an
//! idle *signpost* `cascadefs/ID/HASH` for each of its paths. Anyone can bind such names, so they
//! are only hints: trust rests on the peer's credentials.

use std::collections::{BTreeMap, BTreeSet};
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

/// What a path is to the process that holds it.
#[derive(Clone, Copy)]
pub(super) enum Use {
    Disk,
    MountPoint,
}

/// The name of one process's socket.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Address(String);

impl Address {
    /// Listens under a name that nobody could have guessed and taken first.
    pub fn listen() -> io::Result<(Self, UnixListener)> {
        let mut id = [0; 8];
        getrandom(&mut id, GetRandomFlags::empty())?;
        let name = format!("cascadefs/{:016x}", u64::from_le_bytes(id));
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name)?)?;
        Ok((Self(name), listener))
    }

    /// Points from `path` to this address for as long as the returned socket lives.
    pub fn signpost(&self, kind: Use, path: &Path) -> io::Result<UnixDatagram> {
        let name = format!("{}/{}", self.0, hash(kind, path));
        let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
        socket.shutdown(Shutdown::Read)?;
        Ok(socket)
    }

    /// The addresses that any of `paths` point to, each with how many do, the most first.
    pub fn find(kind: Use, paths: &[PathBuf]) -> Vec<(usize, Self)> {
        let wanted: BTreeSet<_> = paths.iter().map(|path| hash(kind, path)).collect();
        let sockets = std::fs::read("/proc/net/unix").unwrap_or_default();
        let sockets = String::from_utf8_lossy(&sockets);
        let mut found = BTreeMap::<_, BTreeSet<_>>::new();
        for line in sockets.lines() {
            if let Some((_, name)) = line.split_once(" @cascadefs/")
                && let Some((id, hash)) = name.split_once('/')
                && wanted.contains(hash)
            {
                found.entry(Self(format!("cascadefs/{id}"))).or_default().insert(hash);
            }
        }
        let mut found: Vec<_> = found.into_iter().map(|(at, paths)| (paths.len(), at)).collect();
        found.sort_by(|a, b| b.cmp(a));
        found
    }

    /// Connects, giving up after `patience` on a listener whose queue is full.
    pub fn connect(&self, patience: Duration) -> io::Result<UnixStream> {
        let socket = rustix::net::socket_with(
            AddressFamily::UNIX,
            SocketType::STREAM,
            SocketFlags::CLOEXEC,
            None,
        )?;
        set_socket_timeout(&socket, Timeout::Send, Some(patience))?;
        rustix::net::connect(&socket, &SocketAddrUnix::new_abstract_name(self.0.as_bytes())?)?;
        Ok(socket.into())
    }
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
        let (address, listener) = Address::listen().unwrap();
        let signpost = address.signpost(Use::Disk, &paths[0]).unwrap();

        assert!(Address::find(Use::MountPoint, &paths).is_empty());
        let found = Address::find(Use::Disk, &paths);
        assert!(found == [(1, address)]);
        found[0].1.connect(Duration::from_secs(5)).unwrap();
        listener.accept().unwrap();

        drop(signpost);
        assert!(Address::find(Use::Disk, &paths).is_empty());
    }
}
