//! A labelled disk in use. Once it has failed a write it is never written again: the same disk
//! comes back as a new `Member`.

use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use super::batch::{Lanes, SLOW};
use super::pace::Pace;
use crate::disk::{Disk, DiskId, File, Label, Open, Site, label};
use crate::text::escape;

/// The file with the disk's copy of the metadata.
pub(crate) const MIRROR: &str = "mirror";
/// The folder with the disk's shards.
pub(crate) const PACKS: &str = "packs";

const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(64).unwrap();

pub(crate) struct Member {
    pub label: Label,
    pub path: PathBuf,
    pub site: Site,
    pub disk: Arc<dyn Disk>,
    pub(super) lanes: Lanes,
    mirror: Mutex<Option<Arc<dyn File>>>,
    files: Mutex<LruCache<String, Arc<dyn File>>>,
    /// The folder of shards last made durable.
    folder: Mutex<String>,
    /// Set when the disk has been made ready for writes.
    ready: AtomicBool,
    fault: OnceLock<String>,
    pub(super) pace: Mutex<Pace>,
}

impl Member {
    pub(super) fn new(
        label: Label,
        path: PathBuf,
        site: Site,
        disk: Arc<dyn Disk>,
        lanes: Lanes,
    ) -> Member {
        Member {
            label,
            path,
            site,
            disk,
            lanes,
            mirror: Mutex::default(),
            files: Mutex::new(LruCache::new(OPEN_FILES)),
            folder: Mutex::default(),
            ready: AtomicBool::new(false),
            fault: OnceLock::new(),
            pace: Mutex::default(),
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
        self.fault.get().map(String::as_str)
    }

    pub(crate) fn set_fault(&self, why: &io::Error) {
        if self.fault.set(why.to_string()).is_ok() {
            log::error!("{}: {why}; the pool goes on without writing to it", self.name());
        }
    }

    pub(crate) fn is_writable(&self) -> bool {
        self.ready.load(Relaxed) && self.fault.get().is_none()
    }

    /// Whether reads should go to other disks if they can.
    pub(crate) fn is_slow(&self) -> bool {
        self.pace.lock().is_shunned(Instant::now()) || self.lanes.reads.stalled_for() > SLOW * 2
    }

    pub(crate) fn shun(&self) {
        let is_news = self.pace.lock().shun(Instant::now());
        if is_news {
            log::warn!("{}: slow to answer; reading around it", self.name());
        }
    }

    pub(crate) fn stalled_for(&self) -> Duration {
        self.lanes.stalled_for()
    }

    // Everything below does I/O, and so runs in a job on the disk's own threads.

    /// Creates what a member's directory holds, where it is absent, and opens it for writing.
    /// Returns how many copies of the label it healed.
    pub(super) fn prepare(&self) -> io::Result<u64> {
        self.disk.make_dir(PACKS)?;
        let mirror = self.disk.open(MIRROR, Open::Create)?;
        self.disk.sync_dir("")?;
        let _read_only = self.mirror.lock().replace(mirror);
        self.ready.store(true, Relaxed);
        self.heal_label()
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
        let _evicted = self.files.lock().push(name.to_owned(), file.clone());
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
        let files = std::mem::replace(self.files.get_mut(), LruCache::new(NonZeroUsize::MIN));
        let handles = (files, self.mirror.get_mut().take(), self.disk.clone());
        // Closing a file on a hung disk hangs.
        self.lanes.writes.submit(move || drop(handles));
    }
}
