//! Says whose fault a failed call is, so that only a disk's own errors are charged to it.

use std::io::{self, ErrorKind};

use rustix::io::Errno;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The disk failed.
    Disk,
    /// Its filesystem is out of blocks or inodes, or a quota is.
    Full,
    /// This process is out of descriptors or memory.
    Shortage,
    /// We stopped waiting, or had let go of the disk. Nothing is known of its contents.
    NoAnswer,
    /// The kernel gave up waiting, as a soft NFS mount does. That shows no damage either.
    Unreachable,
    /// The connection to the machine that has it was lost.
    Disconnected,
    /// Another process writes to the pool.
    Rival,
}

impl Cause {
    pub(crate) fn of(error: &io::Error) -> Cause {
        let is_ours = matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE));
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Cause::Full,
            ErrorKind::TimedOut if error.raw_os_error().is_some() => Cause::Unreachable,
            ErrorKind::TimedOut | ErrorKind::Interrupted => Cause::NoAnswer,
            ErrorKind::ResourceBusy if error.raw_os_error().is_none() => Cause::Rival,
            ErrorKind::NotConnected
            | ErrorKind::ConnectionAborted
            | ErrorKind::ConnectionRefused
            | ErrorKind::ConnectionReset
            | ErrorKind::HostUnreachable
            | ErrorKind::NetworkDown
            | ErrorKind::NetworkUnreachable
            | ErrorKind::StaleNetworkFileHandle => Cause::Disconnected,
            _ if Errno::from_io_error(error) == Some(Errno::HOSTDOWN) => Cause::Disconnected,
            ErrorKind::OutOfMemory => Cause::Shortage,
            _ if is_ours => Cause::Shortage,
            _ => Cause::Disk,
        }
    }
}

pub(crate) fn not_responding() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "not responding")
}

pub(crate) fn rival_writer() -> io::Error {
    io::Error::new(ErrorKind::ResourceBusy, "another cascadefs process writes to this pool")
}
