//! A disk on another machine, where EIO may only mean that the connection was lost.
//!
//! sshfs gives it for the calls that were under way, and ever after for the files that were open. So
//! does NFS with `soft`. Taking that for damage would blame a sound disk, and rebuild its shards. So EIO
//! counts only for a read that fails again in a newly opened file, and for a file that twice cannot be
//! opened though its server answers in between.

use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::{Disk, DiskSpace, File, Lock, Open};

pub(crate) struct NetworkDisk(pub Arc<dyn Disk>);

struct NetworkFile {
    disk: Arc<dyn Disk>,
    name: String,
    file: Arc<dyn File>,
    /// It is kept open, since closing any handle of a file gives up the lock on it.
    reopened: OnceLock<Option<Arc<dyn File>>>,
}

fn is_eio(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EIO)
}

fn as_absence(error: io::Error) -> io::Error {
    let lost = || io::Error::new(io::ErrorKind::NotConnected, "the connection was lost");
    if is_eio(&error) { lost() } else { error }
}

impl Disk for NetworkDisk {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn File>> {
        let file = self.0.open(name, how).or_else(|error| {
            let is_in_doubt = is_eio(&error) && how == Open::Read && self.0.space().is_ok();
            if is_in_doubt { self.0.open(name, how) } else { Err(as_absence(error)) }
        })?;
        let disk = self.0.clone();
        Ok(Arc::new(NetworkFile { disk, name: name.into(), file, reopened: OnceLock::new() }))
    }

    fn make_dir(&self, name: &str) -> io::Result<()> {
        self.0.make_dir(name).map_err(as_absence)
    }

    fn sync_dir(&self, name: &str) -> io::Result<()> {
        self.0.sync_dir(name).map_err(as_absence)
    }

    fn list(&self, name: &str, limit: usize) -> io::Result<Vec<String>> {
        self.0.list(name, limit).map_err(as_absence)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(from, to).map_err(as_absence)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(name).map_err(as_absence)
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        self.0.len(name).map_err(as_absence)
    }

    fn in_place(&self) -> io::Result<bool> {
        self.0.in_place().map_err(as_absence)
    }

    fn space(&self) -> io::Result<DiskSpace> {
        self.0.space().map_err(as_absence)
    }

    fn lock(&self, lock: Lock) -> io::Result<bool> {
        self.0.lock(lock).map_err(as_absence)
    }
}

impl File for NetworkFile {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let Err(error) = self.file.read(offset, buffer) else { return Ok(()) };
        let reopen = || self.reopened.get_or_init(|| self.disk.open(&self.name, Open::Read).ok());
        let fails = |file: &Arc<dyn File>| file.read(offset, buffer).is_err_and(|it| is_eio(&it));
        let is_damage = is_eio(&error) && reopen().as_ref().is_some_and(fails);
        Err(if is_damage { error } else { as_absence(error) })
    }

    fn write(&self, offset: u64, parts: &[Bytes]) -> io::Result<()> {
        self.file.write(offset, parts).map_err(as_absence)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync().map_err(as_absence)
    }

    fn linked(&self) -> io::Result<bool> {
        self.file.linked().map_err(as_absence)
    }

    fn uncache(&self) {
        self.file.uncache();
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn revalidate(&self, range: Range<u64>) {
        self.file.revalidate(range);
    }

    fn expect(&self, range: Range<u64>) {
        self.file.expect(range);
    }

    fn reserve(&self, range: Range<u64>) {
        self.file.reserve(range);
    }

    fn discard(&self, range: Range<u64>) {
        self.file.discard(range);
    }

    fn lock_across_hosts(&self) -> bool {
        self.file.lock_across_hosts()
    }
}
