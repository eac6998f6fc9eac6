//! Faultless disks in memory that count what is asked of them.
//!
//! Unlike the simulator's drives they hold millions of files: a call costs the logarithm of their
//! number, and a copy of the machine costs nothing. Zeros at the end of a block are not stored, and
//! equal blocks are stored once, so all mirrors take the room of one.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use fastrand::Rng;
use imbl::{OrdMap, OrdSet};
use parking_lot::{Mutex, MutexGuard};
use rustix::io::Errno;
use twox_hash::XxHash3_128;

use crate::disk::{BLOCK, Disk, DiskSpace, File, Host, Location, Lock, Open};
use crate::pool::PACKS;

const SPACE: DiskSpace = DiskSpace { total: 16 << 40, free: 8 << 40, free_inodes: None };

/// What the disks have been asked, in total.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    /// Calls that could make a real disk work.
    pub ios: u64,
    /// Read, written, or listed as names.
    pub bytes: u64,
    pub shard_listings: u64,
    pub shard_writes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Node {
    Folder,
    File(u64),
}

#[derive(Clone, Default)]
struct Drive {
    /// By folder and name.
    names: OrdMap<(String, String), Node>,
    /// By file. A file that loses its name keeps its number and its bytes.
    lengths: OrdMap<u64, u64>,
    unlinked: OrdSet<u64>,
    /// By file and block.
    blocks: OrdMap<(u64, u64), Arc<[u8]>>,
    is_away: bool,
}

fn split(name: &str) -> (String, String) {
    let (folder, name) = name.rsplit_once('/').unwrap_or(("", name));
    (folder.into(), name.into())
}

impl Drive {
    fn find(&self, name: &str) -> io::Result<Node> {
        let root = name.is_empty().then_some(Node::Folder);
        Ok(root.or_else(|| self.names.get(&split(name)).copied()).ok_or(Errno::NOENT)?)
    }

    fn list<'a>(&'a self, folder: &'a str) -> impl Iterator<Item = String> + 'a {
        let names = self.names.range((folder.to_owned(), String::new())..).map(|(key, _)| key);
        names.take_while(move |key| key.0 == folder).map(|key| key.1.clone())
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        if let Node::File(file) = self.names.remove(&split(name)).ok_or(Errno::NOENT)? {
            self.unlinked.insert(file);
        }
        Ok(())
    }

    fn read(&self, file: u64, offset: u64, buffer: &mut [u8]) {
        buffer.fill(0);
        let end = offset + buffer.len() as u64;
        let blocks = (file, offset / BLOCK as u64)..(file, end.div_ceil(BLOCK as u64));
        for ((_, block), bytes) in self.blocks.range(blocks) {
            let start = block * BLOCK as u64;
            let bytes = bytes.get(offset.saturating_sub(start) as usize..).unwrap_or_default();
            let place = &mut buffer[start.saturating_sub(offset) as usize..];
            let len = bytes.len().min(place.len());
            place[..len].copy_from_slice(&bytes[..len]);
        }
    }

    fn write(&mut self, file: u64, offset: u64, bytes: &[u8], shared: &mut SharedBlocks) {
        let (first, skip) = (offset / BLOCK as u64, offset as usize % BLOCK);
        let mut whole = vec![0; (skip + bytes.len()).next_multiple_of(BLOCK)];
        if whole.len() != bytes.len() {
            self.read(file, first * BLOCK as u64, &mut whole);
        }
        whole[skip..][..bytes.len()].copy_from_slice(bytes);
        for (number, block) in (first..).zip(whole.chunks(BLOCK)) {
            match without_final_zeros(block) {
                [] => self.blocks.remove(&(file, number)),
                block => self.blocks.insert((file, number), shared.get(block)),
            };
        }
        self.lengths.insert(file, self.lengths[&file].max(offset + bytes.len() as u64));
    }
}

fn without_final_zeros(mut block: &[u8]) -> &[u8] {
    for zeros in [&[0; 1024][..], &[0; 64]] {
        while let Some(rest) = block.strip_suffix(zeros) {
            block = rest;
        }
    }
    block
}

/// The blocks that were written lately, by their hash. Mirrors get a page at about the same time.
#[derive(Default)]
struct SharedBlocks(HashMap<u128, Arc<[u8]>>);

impl SharedBlocks {
    /// More than the pages of any checkpoint.
    const MOST: usize = 1 << 17;
    /// Anything shorter is the header of a shard, or its checksums, and has no equal.
    const SHORTEST: usize = 256;

    fn get(&mut self, block: &[u8]) -> Arc<[u8]> {
        if block.len() < Self::SHORTEST {
            return block.into();
        }
        if self.0.len() == Self::MOST {
            self.0.clear();
        }
        self.0.entry(XxHash3_128::oneshot(block)).or_insert_with(|| block.into()).clone()
    }
}

struct State {
    drives: Vec<Drive>,
    shared: SharedBlocks,
    counts: Counts,
    rng: Rng,
}

#[derive(Clone)]
pub(super) struct CountingHost(Arc<Mutex<State>>);

impl CountingHost {
    pub(super) fn new(disks: usize) -> CountingHost {
        CountingHost::with(vec![Drive::default(); disks], Rng::with_seed(0))
    }

    fn with(drives: Vec<Drive>, rng: Rng) -> CountingHost {
        let (shared, counts) = Default::default();
        CountingHost(Arc::new(Mutex::new(State { drives, shared, counts, rng })))
    }

    /// Another machine, with the disks as they would be if the process were killed now.
    pub(super) fn copy(&self) -> CountingHost {
        let state = self.0.lock();
        CountingHost::with(state.drives.clone(), state.rng.clone())
    }

    pub(super) fn disks(&self) -> usize {
        self.0.lock().drives.len()
    }

    pub(super) fn paths(&self) -> Vec<PathBuf> {
        (0..self.disks()).map(|disk| format!("/mnt/{disk}/pool").into()).collect()
    }

    pub(super) fn counts(&self) -> Counts {
        self.0.lock().counts
    }

    pub(super) fn unplug(&self, disk: usize) {
        self.0.lock().drives[disk].is_away = true;
    }

    pub(super) fn plug_in(&self, disk: usize) {
        self.0.lock().drives[disk].is_away = false;
    }

    /// Deletes up to `most` shards of a disk. They are those of the same packs on any disk.
    pub(super) fn lose_shards(&self, disk: usize, most: usize) {
        let drive = &mut self.0.lock().drives[disk];
        let names = drive.names.keys().filter(|(folder, _)| is_below_packs(folder)).take(most);
        for name in names.cloned().collect::<Vec<_>>() {
            drive.names.remove(&name);
        }
    }

    fn disk(&self, path: &Path) -> io::Result<CountingDisk> {
        let at = self.paths().iter().position(|known| known == path).ok_or(Errno::NOENT)?;
        let disk = CountingDisk { host: self.clone(), at };
        disk.state().map(drop)?;
        Ok(disk)
    }
}

fn is_below_packs(name: &str) -> bool {
    name.strip_prefix(PACKS).is_some_and(|rest| rest.starts_with('/'))
}

impl Host for CountingHost {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        Ok(Arc::new(self.disk(path)?))
    }

    fn create(&self, path: &Path) -> io::Result<()> {
        self.disk(path).map(drop)
    }

    fn location(&self, path: &Path) -> io::Result<Location> {
        let at = self.disk(path)?.at;
        Ok(Location::simulated(at as u64 + 1, format!("/mnt/{at}").into(), path, SPACE))
    }

    fn random(&self) -> u64 {
        self.0.lock().rng.u64(..)
    }

    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000)
    }
}

#[derive(Clone)]
struct CountingDisk {
    host: CountingHost,
    at: usize,
}

impl CountingDisk {
    fn state(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.host.0.lock();
        if state.drives[self.at].is_away { Err(Errno::IO.into()) } else { Ok(state) }
    }

    /// Counts one I/O.
    fn call<T>(&self, act: impl FnOnce(&mut Drive, &mut Counts) -> io::Result<T>) -> io::Result<T> {
        let state = &mut *self.state()?;
        state.counts.ios += 1;
        act(&mut state.drives[self.at], &mut state.counts)
    }
}

impl Disk for CountingDisk {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn File>> {
        let number = self.call(|drive, _| match drive.find(name) {
            Ok(Node::File(number)) => Ok(number),
            Ok(Node::Folder) => Err(Errno::ISDIR.into()),
            Err(_) if how == Open::Create => {
                drive.find(&split(name).0)?;
                let number = drive.lengths.len() as u64;
                drive.lengths.insert(number, 0);
                drive.names.insert(split(name), Node::File(number));
                Ok(number)
            }
            Err(error) => Err(error),
        })?;
        Ok(Arc::new(CountingFile { disk: self.clone(), number, is_shard: is_below_packs(name) }))
    }

    fn make_dir(&self, name: &str) -> io::Result<()> {
        self.call(|drive, _| {
            drive.names.entry(split(name)).or_insert(Node::Folder);
            Ok(())
        })
    }

    fn sync_dir(&self, name: &str) -> io::Result<()> {
        self.call(|drive, _| drive.find(name).map(drop))
    }

    fn list(&self, name: &str, limit: usize) -> io::Result<Vec<String>> {
        self.call(|drive, counts| {
            counts.shard_listings += u64::from(is_below_packs(name));
            drive.find(name)?;
            let names: Vec<_> = drive.list(name).take(limit).collect();
            counts.bytes += names.iter().map(|name| name.len() as u64).sum::<u64>();
            Ok(names)
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.call(|drive, _| {
            let node = drive.names.remove(&split(from)).ok_or(Errno::NOENT)?;
            let _ = drive.remove(to);
            drive.names.insert(split(to), node);
            Ok(())
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.call(|drive, _| drive.remove(name))
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        self.call(|drive, _| match drive.find(name)? {
            Node::File(number) => Ok(drive.lengths[&number]),
            Node::Folder => Ok(0),
        })
    }

    fn in_place(&self) -> io::Result<bool> {
        Ok(self.state().is_ok())
    }

    fn space(&self) -> io::Result<DiskSpace> {
        self.state().map(|_| SPACE)
    }

    fn lock(&self, _: Lock) -> io::Result<bool> {
        Ok(true)
    }
}

struct CountingFile {
    disk: CountingDisk,
    number: u64,
    is_shard: bool,
}

impl File for CountingFile {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.disk.call(|drive, counts| {
            counts.bytes += buffer.len() as u64;
            drive.read(self.number, offset, buffer);
            Ok(())
        })
    }

    fn write(&self, offset: u64, parts: &[Bytes]) -> io::Result<()> {
        let (bytes, state) = (parts.concat(), &mut *self.disk.state()?);
        state.counts.ios += 1;
        state.counts.bytes += bytes.len() as u64;
        state.counts.shard_writes += u64::from(self.is_shard);
        state.drives[self.disk.at].write(self.number, offset, &bytes, &mut state.shared);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.call(|_, _| Ok(()))
    }

    fn uncache(&self) {}

    fn linked(&self) -> io::Result<bool> {
        Ok(!self.disk.state()?.drives[self.disk.at].unlinked.contains(&self.number))
    }
}
