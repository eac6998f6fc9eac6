//! A read-only host that takes no locks, for reading disks while another process has them open.
//!
//! The reader may find that a page or a shard has been reused under it. Checksums turn that into an
//! error, never into wrong bytes. It cannot change anything.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use rustix::io::Errno;

use super::{Disk, DiskSpace, File, Host, Location, Lock, Machine, Open};

pub(crate) struct Onlooker;

fn refuse<T>() -> io::Result<T> {
    Err(Errno::ROFS.into())
}

impl Host for Onlooker {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        Ok(Arc::new(Unlocked(Machine.open(path)?)))
    }

    fn create(&self, _: &Path) -> io::Result<()> {
        refuse()
    }

    fn location(&self, path: &Path) -> io::Result<Location> {
        Machine.location(path)
    }

    fn open_file_limit(&self) -> u64 {
        Machine.open_file_limit()
    }

    fn random(&self) -> u64 {
        Machine.random()
    }

    fn now(&self) -> SystemTime {
        Machine.now()
    }
}

struct Unlocked(Arc<dyn Disk>);

impl Disk for Unlocked {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn File>> {
        if how == Open::Read { self.0.open(name, how) } else { refuse() }
    }

    fn make_dir(&self, _: &str) -> io::Result<()> {
        refuse()
    }

    fn sync_dir(&self, _: &str) -> io::Result<()> {
        refuse()
    }

    fn list(&self, name: &str, limit: usize) -> io::Result<Vec<String>> {
        self.0.list(name, limit)
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        refuse()
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        refuse()
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        self.0.len(name)
    }

    fn in_place(&self) -> io::Result<bool> {
        self.0.in_place()
    }

    fn space(&self) -> io::Result<DiskSpace> {
        self.0.space()
    }

    fn lock(&self, lock: Lock) -> io::Result<bool> {
        Ok(lock != Lock::Exclusive)
    }
}
