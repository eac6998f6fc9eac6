//! A labelled disk in use. Once it has failed a write it is never written again: the same disk
//! comes back as a new `Member`.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::batch::{DiskWorkers, SLOW};
use super::latency::LatencyTracker;
use super::monitor::HUNG;
use super::monitored::MonitoredDisk;
use super::{Cause, reserve_of, rival_writer};
use crate::disk::{Disk, DiskId, DiskSpace, File, Label, Location, Lock, Open, label};
use crate::text::escape;

/// The file with the disk's copy of the metadata.
pub(crate) const MIRROR: &str = "mirror";
/// The folder with the disk's shards.
pub(crate) const PACKS: &str = "packs";

/// A file that only takes room, on a filesystem that copies on write. If something else fills the
/// disk, deleting it leaves the mirror the room to record deletions.
const BALLAST: &str = "ballast";
pub(crate) const MOST_BALLAST: u64 = 64 << 20;

/// The most shards that are kept open, if the limit on open files allows.
pub(super) const OPEN_FILES: usize = 64;

pub(crate) struct Member {
    pub label: Label,
    pub path: PathBuf,
    pub location: Location,
    pub disk: Arc<dyn Disk>,
    /// The same disk as its concrete type, through which it can be closed.
    handle: Arc<MonitoredDisk>,
    pub(super) disk_workers: DiskWorkers,
    mirror: Mutex<Option<Arc<dyn File>>>,
    files: Mutex<LruCache<String, Arc<dyn File>>>,
    pub(super) most_files: AtomicUsize,
    lacks_ballast: AtomicBool,
    /// The folder of shards last made durable.
    folder: Mutex<String>,
    /// Set when the disk has been made ready for writes.
    ready: AtomicBool,
    fault: OnceLock<(Cause, String)>,
    pub(super) latency: Mutex<LatencyTracker>,
}

impl Member {
    pub(super) fn new(
        label: Label,
        path: PathBuf,
        location: Location,
        disk: Arc<MonitoredDisk>,
        disk_workers: DiskWorkers,
    ) -> Member {
        Member {
            label,
            path,
            location,
            disk: disk.clone(),
            handle: disk,
            disk_workers,
            mirror: Mutex::default(),
            files: Mutex::new(LruCache::unbounded()),
            most_files: AtomicUsize::new(OPEN_FILES),
            lacks_ballast: AtomicBool::new(false),
            folder: Mutex::default(),
            ready: AtomicBool::new(false),
            fault: OnceLock::new(),
            latency: Mutex::default(),
        }
    }

    pub(crate) fn id(&self) -> DiskId {
        self.label.disk
    }

    /// The path, for messages.
    pub(crate) fn name(&self) -> String {
        escape(&self.path)
    }

    /// Why the disk is no longer written, if so.
    pub(crate) fn fault(&self) -> Option<&str> {
        self.fault.get().map(|(_, why)| why.as_str())
    }

    pub(crate) fn fault_cause(&self) -> Option<Cause> {
        self.fault.get().map(|(cause, _)| *cause)
    }

    /// Whether writing to it has stopped only because it had no room for a write to its mirror.
    pub(crate) fn is_set_aside_as_full(&self) -> bool {
        self.fault_cause() == Some(Cause::Full)
    }

    pub(crate) fn set_fault(&self, why: &io::Error) {
        if self.fault.set((Cause::of(why), why.to_string())).is_ok() {
            log::error!("{}: {why}; the pool goes on without writing to it", self.name());
        }
    }

    pub(crate) fn is_writable(&self) -> bool {
        self.ready.load(Relaxed) && self.fault.get().is_none()
    }

    /// Whether the reads of programs should go to other disks if they can.
    pub(crate) fn is_slow(&self) -> bool {
        let is_avoided = self.latency.lock().is_avoided(self.disk_workers.monitor.clock.now());
        is_avoided || (self.read_silent_for() > SLOW * 2 && !self.is_spinning_up())
    }

    /// Whether it is on another machine.
    pub(crate) fn is_far(&self) -> bool {
        self.location.is_network
    }

    /// How long a read has waited with no sign of life from the disk.
    pub(crate) fn read_silent_for(&self) -> Duration {
        self.disk_workers.reads.stalled_for().min(self.disk_workers.monitor.silent_for())
    }

    /// The read jobs that are queued or running.
    pub(crate) fn reads_under_way(&self) -> usize {
        self.disk_workers.reads.jobs()
    }

    pub(crate) fn has_hung(&self) -> bool {
        self.disk_workers.monitor.has_hung(HUNG)
    }

    pub(crate) fn avoid(&self) {
        let is_news = self.latency.lock().avoid(self.disk_workers.monitor.clock.now());
        if is_news {
            log::warn!("{}: slow to answer; reading around it", self.name());
        }
    }

    pub(crate) fn stalled_for(&self) -> Duration {
        self.disk_workers.stalled_for()
    }

    /// Unlocks the disk and closes all that is open on it, whoever still refers to this member, so
    /// that its filesystem can be unmounted. Every later call on it fails.
    pub(crate) fn close(&self) {
        let _ = self.disk.lock(Lock::None);
        self.drop_handles(self.handle.close());
    }

    fn drop_handles(&self, disk: Option<Arc<dyn Disk>>) {
        let files = std::mem::replace(&mut *self.files.lock(), LruCache::unbounded());
        let mirror = self.mirror.lock().take();
        if disk.is_some() || mirror.is_some() || !files.is_empty() {
            // Closing a file on a hung disk hangs.
            self.disk_workers.writes.short.submit(move || drop((files, mirror, disk)));
        }
    }

    // Everything below does I/O, and so runs in a job on the disk's own threads.

    /// Creates what a member's directory holds, where it is absent, and opens it for writing.
    /// Returns how many copies of the label it healed.
    pub(super) fn prepare(&self) -> io::Result<u64> {
        let mirror = self.disk.open(MIRROR, Open::Create)?;
        let read_only = self.mirror.lock().replace(mirror.clone());
        drop(read_only);
        // Network filesystems do not pass the lock on the directory to their server, so another
        // host is kept out by a lock on the mirror.
        if !mirror.lock_across_hosts() {
            return Err(rival_writer());
        }
        self.disk.make_dir(PACKS)?;
        if self.disk.overwrites_need_room() {
            mirror.overwrite_in_place();
            self.lacks_ballast.store(true, Relaxed);
            self.keep_ballast(self.disk.space()?);
        }
        self.disk.sync_dir("")?;
        self.ready.store(true, Relaxed);
        self.heal_label()
    }

    /// Makes the ballast, if the disk needs one and has room for it.
    pub(crate) fn keep_ballast(&self, space: DiskSpace) {
        let reserve = reserve_of(space.total);
        if space.free > reserve
            && self.lacks_ballast.swap(false, Relaxed)
            && let Ok(ballast) = self.disk.open(BALLAST, Open::Create)
        {
            ballast.reserve(0..MOST_BALLAST.min(reserve / 2));
        }
    }

    /// Writes to the mirror, giving up the ballast if that is the only room left.
    pub(crate) fn write_mirror(&self, offset: u64, parts: &[Bytes]) -> io::Result<()> {
        let mirror = self.mirror()?;
        match mirror.write(offset, parts) {
            Err(error) if Cause::of(&error) == Cause::Full && self.disk.remove(BALLAST).is_ok() => {
                self.lacks_ballast.store(true, Relaxed);
                self.disk.sync_dir("").and_then(|()| mirror.write(offset, parts))
            }
            outcome => outcome,
        }
    }

    /// Rewrites the bad copies of the label, and returns their number.
    pub(crate) fn heal_label(&self) -> io::Result<u64> {
        let bad = self.label.bad_copies(&*self.disk);
        if !bad.is_empty() {
            if matches!(Label::read(&*self.disk), Ok(Ok(other)) if other != self.label) {
                return Err(io::Error::other("another disk's files were copied over it"));
            }
            self.label.write(&*self.disk, &bad)?;
        }
        Ok(bad.len() as u64)
    }

    pub(crate) fn mirror(&self) -> io::Result<Arc<dyn File>> {
        if let Some(file) = self.mirror.lock().clone() {
            return Ok(file);
        }
        let file = self.disk.open(MIRROR, Open::Read)?;
        Ok(self.mirror.lock().get_or_insert_with(|| file.clone()).clone())
    }

    /// Makes sure that a folder inside [`PACKS`] durably exists.
    pub(crate) fn make_folder(&self, name: &str) -> io::Result<()> {
        if *self.folder.lock() != name || self.disk.len(name).is_err() {
            self.disk.make_dir(name)?;
            self.disk.sync_dir(PACKS)?;
            name.clone_into(&mut self.folder.lock());
        }
        Ok(())
    }

    /// Opens a file for reading, and keeps it open. Most reads of it will need the bytes in `hot`.
    pub(crate) fn file(&self, name: &str, hot: Range<u64>) -> io::Result<Arc<dyn File>> {
        if let Some(file) = self.files.lock().get(name) {
            return Ok(file.clone());
        }
        let file = self.disk.open(name, Open::Read)?;
        file.expect(hot);
        // Closing can hang, so it waits until the lock is released.
        let (mut evicted, mut files) = (Vec::new(), self.files.lock());
        // `close` empties the cache after it has closed the handle, so nothing stays open past it.
        if !self.handle.is_closed() {
            evicted.extend(files.push(name.to_owned(), file.clone()));
        }
        while files.len() > self.most_files.load(Relaxed) {
            evicted.extend(files.pop_lru());
        }
        drop(files);
        Ok(file)
    }

    /// Closes a file whose name was removed or given to another.
    pub(crate) fn close_file(&self, name: &str) {
        let _closed = self.files.lock().pop(name);
    }

    pub(super) fn check_writable(&self) -> io::Result<()> {
        match self.fault() {
            None => self.check(),
            Some(why) => Err(io::Error::other(why)),
        }
    }

    /// As `check`, and fails too if the filesystem has shut down, which `stat` does not show.
    pub(crate) fn probe(&self) -> io::Result<()> {
        self.check()?;
        let open = |name| self.disk.open(name, Open::Read).map(drop);
        open(label::FILES[0]).or_else(|_| open(label::FILES[1]))
    }

    /// Fails if the directory was moved, emptied or swapped.
    pub(crate) fn check(&self) -> io::Result<()> {
        let gone = |what| Err(io::Error::other(what));
        if !self.disk.in_place()? {
            return gone("the directory was moved or unmounted");
        }
        match self.disk.len(label::FILES[0]).or_else(|_| self.disk.len(label::FILES[1])) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return gone("its label is gone");
            }
            other => other?,
        };
        if self.ready.load(Relaxed) && !self.mirror()?.linked()? {
            return gone("its copy of the metadata was deleted");
        }
        Ok(())
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.drop_handles(self.handle.close());
    }
}
