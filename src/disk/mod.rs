//! The traits that all I/O goes through, and the label that identifies a disk.
//!
//! A [`Host`] opens a [`Disk`], which opens [`File`]s. The product uses directories; the simulator
//! supplies its own. Names are relative to the disk and use `/`; the empty name is the disk itself.

mod backing;
mod buffer;
mod dir;
mod drives;
pub(crate) mod frame;
pub(crate) mod label;
mod location;
mod network;
mod onlooker;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;

pub(crate) use buffer::Buffer;
pub(crate) use dir::{DIRECT_READ, Machine};
pub(crate) use drives::DriveIdentity;
pub(crate) use label::{DiskId, Label, PoolId};
pub(crate) use location::Location;
pub(crate) use network::NetworkDisk;
pub(crate) use onlooker::Onlooker;

/// The unit of checksums, metadata pages and alignment.
pub(crate) const BLOCK: usize = 4096;

/// The machine that the disks are attached to, with its date and its randomness.
pub(crate) trait Host: Send + Sync {
    /// Opens the directory at `path`.
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>>;
    /// Durably creates the directory at `path`, unless it exists.
    fn create(&self, path: &Path) -> io::Result<()>;
    /// Where `path` lies, or would lie if it were created.
    fn location(&self, path: &Path) -> io::Result<Location>;
    /// Keys and salts are made of it, so on a real machine it must be unpredictable.
    fn random(&self) -> u64;
    /// The date, which may be wrong and may jump. Deadlines go by `time::Clock`.
    fn now(&self) -> SystemTime;
    /// How many files this process may have open.
    fn open_file_limit(&self) -> u64 {
        u64::MAX
    }
}

/// One directory, held by a handle so that it cannot turn into another.
pub(crate) trait Disk: Send + Sync {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn File>>;
    /// Makes a folder. One that exists is no error.
    fn make_dir(&self, name: &str) -> io::Result<()>;
    /// Makes a folder's entries durable.
    fn sync_dir(&self, name: &str) -> io::Result<()>;
    /// Up to `limit` of a folder's entries, in any order.
    fn list(&self, name: &str, limit: usize) -> io::Result<Vec<String>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// The length of a file or folder, or `NotFound`.
    fn len(&self, name: &str) -> io::Result<u64>;
    /// Whether the path it was opened by still leads to this directory.
    fn in_place(&self) -> io::Result<bool>;
    fn space(&self) -> io::Result<DiskSpace>;
    /// Takes or drops the lock between processes, without waiting. False if another has it.
    fn lock(&self, lock: Lock) -> io::Result<bool>;
    /// Whether its filesystem copies on write, so that a full one may refuse to overwrite.
    fn overwrites_need_room(&self) -> bool {
        false
    }
}

/// An open file. Writes are not durable until `sync` succeeds.
pub(crate) trait File: Send + Sync {
    /// Fills `buffer`, with zeros past the end of the file.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Writes `parts` one after the other.
    fn write(&self, offset: u64, parts: &[Bytes]) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Makes the next reads come from the medium and not from a cache.
    fn uncache(&self);
    /// Whether another machine could be writing to it unknown to this kernel.
    fn is_remote(&self) -> bool {
        false
    }
    /// Makes the next reads of a range see what other machines have written there.
    fn revalidate(&self, _: Range<u64>) {}
    /// Whether the file still has a name.
    fn linked(&self) -> io::Result<bool>;
    /// Starts to fetch bytes that will be read soon, where the medium can.
    fn expect(&self, _: Range<u64>) {}
    /// Sets room aside for later writes, where the medium can. No byte changes.
    fn reserve(&self, _: Range<u64>) {}
    /// Gives back the room of bytes that will not be read again, where the medium can.
    fn discard(&self, _: Range<u64>) {}
    /// Asks that an empty file never be copied on write, where the medium can.
    fn overwrite_in_place(&self) {}
    /// Takes a lock that network filesystems pass on to their server, until this process closes
    /// any handle of the file. False only if another process is known to have it.
    fn lock_across_hosts(&self) -> bool {
        true
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Open {
    Read,
    /// For reading and writing.
    Write,
    /// For reading and writing, made if absent. Existing bytes stay.
    Create,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lock {
    None,
    Shared,
    Exclusive,
}

/// The size of the filesystem that a disk is on.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct DiskSpace {
    pub total: u64,
    pub free: u64,
    /// Absent where inodes are made as they are needed.
    pub free_inodes: Option<u64>,
}
