//! A machine whose disks are in memory and whose time and randomness are made up.
//!
//! An input thus makes no system call, and does the same each time that it is tried. Files are maps
//! of shared blocks, so that a fresh copy of a pool costs next to nothing. Nothing here fails or
//! tears: that is the simulator's job.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind::NotFound};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use crate::disk::{BLOCK, Disk, DiskSpace, File, Host, Location, Lock, Open};
use crate::time::{Clock, Guard, Instant, Job};

pub(super) const DISKS: [&str; 3] = ["/0", "/1", "/2"];
const SPACE: DiskSpace = DiskSpace { total: 1 << 30, free: 1 << 29, free_inodes: None };

/// The bytes of a file. A block that is absent holds zeros.
#[derive(Clone, Default)]
pub(super) struct Contents {
    pub blocks: BTreeMap<u64, Arc<[u8; BLOCK]>>,
    len: u64,
}

/// Splits `len` bytes at `offset` into pieces: a block, an offset there, and a range of the bytes.
fn pieces(offset: u64, len: usize) -> impl Iterator<Item = (u64, usize, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let start = at as usize % BLOCK;
        let part = done..len.min(done + BLOCK - start);
        done = part.end;
        (!part.is_empty()).then_some((at / BLOCK as u64, start, part))
    })
}

impl Contents {
    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) {
        for (block, start, part) in pieces(offset, buffer.len()) {
            let part = &mut buffer[part];
            match self.blocks.get(&block) {
                Some(block) => part.copy_from_slice(&block[start..][..part.len()]),
                None => part.fill(0),
            }
        }
    }

    pub(super) fn write(&mut self, offset: u64, bytes: &[u8]) {
        for (block, start, part) in pieces(offset, bytes.len()) {
            let block = self.blocks.entry(block).or_insert_with(|| Arc::new([0; BLOCK]));
            Arc::make_mut(block)[start..][..part.len()].copy_from_slice(&bytes[part]);
        }
        self.len = self.len.max(offset + bytes.len() as u64);
    }
}

/// All that is on each disk, by name. A folder has no contents.
pub(super) type Image = [BTreeMap<String, Option<Contents>>; DISKS.len()];

pub(super) struct Memory {
    disks: [Arc<MemoryDisk>; DISKS.len()],
    draws: AtomicU64,
    micros: AtomicU64,
}

struct MemoryDisk(Mutex<BTreeMap<String, Option<Arc<MemoryFile>>>>);

/// The contents, and whether they still have a name.
struct MemoryFile(Mutex<(Contents, bool)>);

impl MemoryFile {
    fn new(contents: Contents) -> Arc<MemoryFile> {
        Arc::new(MemoryFile(Mutex::new((contents, true))))
    }

    fn unlink(entry: Option<Arc<MemoryFile>>) {
        if let Some(file) = entry {
            file.0.lock().1 = false;
        }
    }
}

impl Memory {
    pub(super) fn new(image: Image) -> Arc<Memory> {
        let disks = image.map(|names| {
            let names = names.into_iter().map(|(name, file)| (name, file.map(MemoryFile::new)));
            Arc::new(MemoryDisk(Mutex::new(names.collect())))
        });
        Arc::new(Memory { disks, draws: AtomicU64::new(1), micros: AtomicU64::new(0) })
    }

    pub(super) fn image(&self) -> Image {
        let copy = |file: &Arc<MemoryFile>| file.0.lock().0.clone();
        self.disks.each_ref().map(|disk| {
            let names = disk.0.lock();
            names.iter().map(|(name, file)| (name.clone(), file.as_ref().map(copy))).collect()
        })
    }
}

fn disk_at(path: &Path) -> io::Result<usize> {
    Ok(DISKS.iter().position(|disk| path == Path::new(disk)).ok_or(NotFound)?)
}

impl Host for Memory {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        Ok(self.disks[disk_at(path)?].clone())
    }

    fn create(&self, path: &Path) -> io::Result<()> {
        disk_at(path).map(drop)
    }

    fn location(&self, path: &Path) -> io::Result<Location> {
        Ok(Location::simulated(disk_at(path)? as u64, path.into(), path, SPACE))
    }

    fn random(&self) -> u64 {
        self.draws.fetch_add(1, Relaxed).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    fn now(&self) -> SystemTime {
        UNIX_EPOCH
    }
}

/// A look at the clock takes a microsecond, and a wait is over at once.
impl Clock for Memory {
    fn now(&self) -> Instant {
        Instant(self.uptime())
    }

    fn uptime(&self) -> Duration {
        Duration::from_micros(self.micros.fetch_add(1, Relaxed))
    }

    fn spawn(&self, name: &str, _: Job) -> io::Result<()> {
        panic!("the thread {name} would make an input depend on chance")
    }

    fn wait(&self, _: &Condvar, _: &mut dyn Guard, limit: Duration) {
        self.micros.fetch_add(limit.as_micros() as u64, Relaxed);
    }

    fn notify_one(&self, _: &Condvar) {}

    fn spin(&self, _: Duration, _: &dyn Fn() -> bool) {}
}

fn folder_of(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(folder, _)| folder)
}

impl MemoryDisk {
    fn check_folder(&self, name: &str) -> io::Result<()> {
        let exists = name.is_empty() || matches!(self.0.lock().get(name), Some(None));
        Ok(exists.then_some(()).ok_or(NotFound)?)
    }
}

impl Disk for MemoryDisk {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn File>> {
        self.check_folder(folder_of(name))?;
        let mut names = self.0.lock();
        if how == Open::Create && !names.contains_key(name) {
            names.insert(name.into(), Some(MemoryFile::new(Contents::default())));
        }
        Ok(names.get(name).ok_or(NotFound)?.clone().ok_or(io::ErrorKind::IsADirectory)?)
    }

    fn make_dir(&self, name: &str) -> io::Result<()> {
        self.check_folder(folder_of(name))?;
        self.0.lock().entry(name.into()).or_default();
        Ok(())
    }

    fn sync_dir(&self, name: &str) -> io::Result<()> {
        self.check_folder(name)
    }

    fn list(&self, folder: &str, limit: usize) -> io::Result<Vec<String>> {
        self.check_folder(folder)?;
        let names = self.0.lock();
        let inside = names.keys().filter(|name| folder_of(name) == folder).take(limit);
        Ok(inside.map(|name| name[folder.len()..].trim_start_matches('/').into()).collect())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut names = self.0.lock();
        let file = names.remove(from).ok_or(NotFound)?;
        MemoryFile::unlink(names.insert(to.into(), file).flatten());
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        MemoryFile::unlink(self.0.lock().remove(name).ok_or(NotFound)?);
        Ok(())
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        let names = self.0.lock();
        Ok(names.get(name).ok_or(NotFound)?.as_ref().map_or(0, |file| file.0.lock().0.len))
    }

    fn in_place(&self) -> io::Result<bool> {
        Ok(true)
    }

    fn space(&self) -> io::Result<DiskSpace> {
        Ok(SPACE)
    }

    fn lock(&self, _: Lock) -> io::Result<bool> {
        Ok(true)
    }
}

impl File for MemoryFile {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.lock().0.read(offset, buffer);
        Ok(())
    }

    fn write(&self, mut offset: u64, parts: &[Bytes]) -> io::Result<()> {
        for part in parts {
            self.0.lock().0.write(offset, part);
            offset += part.len() as u64;
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn uncache(&self) {}

    fn linked(&self) -> io::Result<bool> {
        Ok(self.0.lock().1)
    }
}
