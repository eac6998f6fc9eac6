//! A disk and its files, with every call shown to the disk's [`Monitor`].
//!
//! Large transfers are cut to what the disk does in a second or so, so that a slow one keeps
//! showing that it is alive, while a fast one gets them whole. A call that fails for want of
//! descriptors or memory is tried again, since other jobs soon give theirs back.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::RwLock;

use super::monitor::Monitor;
use super::{Cause, IoKind};
use crate::disk::{Disk, DiskSpace, File, Lock, Open};

/// The bytes of one call: at first, at least and at most.
const FIRST_STRIDE: usize = 1 << 20;
const LEAST_STRIDE: usize = 256 << 10;
const MOST_STRIDE: usize = 64 << 20;
/// The stride doubles after a call that is quicker than this, and halves after a slower one.
const STRIDE_TIME: Range<Duration> = Duration::from_millis(250)..Duration::from_secs(2);
/// A drive's write cache keeps it streaming with calls of this size. Longer ones would fill its queue
/// ahead of commits, and some devices reorder their parts. If such calls take longer than
/// [`CACHED_WRITE`], each is paying for a turn of the platter or a round trip, and they are made longer.
const SHORT_WRITE: usize = 1 << 20;
const CACHED_WRITE: Duration = Duration::from_millis(12);
/// A call is allowed this for each byte (a megabyte a second) and for each write that it flushes.
const MICROS_PER_BYTE: u64 = 1;
const MICROS_PER_SEEK: u64 = 10_000;
const SHORTAGE_TRIES: u32 = 200;
const SHORTAGE_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct MonitoredDisk {
    /// Absent once closed.
    disk: RwLock<Option<Arc<dyn Disk>>>,
    shared: Arc<Shared>,
}

struct Shared {
    monitor: Arc<Monitor>,
    stride: AtomicUsize,
}

struct MonitoredFile {
    /// Absent only while it is being dropped.
    file: Option<Arc<dyn File>>,
    shared: Arc<Shared>,
    /// The extra time that the next sync may take for the writes since the last, in microseconds.
    unsynced: AtomicU64,
    reads: AtomicU64,
}

impl MonitoredDisk {
    pub(super) fn new(disk: Arc<dyn Disk>, monitor: Arc<Monitor>) -> Arc<MonitoredDisk> {
        let shared = Arc::new(Shared { monitor, stride: AtomicUsize::new(FIRST_STRIDE) });
        Arc::new(MonitoredDisk { disk: RwLock::new(Some(disk)), shared })
    }

    /// Makes every later call fail, and hands over the directory for the caller to drop.
    pub(super) fn close(&self) -> Option<Arc<dyn Disk>> {
        self.disk.write().take()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.disk.read().is_none()
    }

    fn call<T>(&self, call: impl Fn(&dyn Disk) -> io::Result<T>) -> io::Result<T> {
        let closed = || io::Error::new(io::ErrorKind::Interrupted, "no longer in use");
        let disk = self.disk.read().clone().ok_or_else(closed)?;
        self.shared.call(Duration::ZERO, || call(&*disk))
    }
}

impl Shared {
    fn call<T>(
        &self,
        allowance: Duration,
        mut call: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        for _ in 1..SHORTAGE_TRIES {
            match self.monitor.time(allowance, &mut call) {
                Err(error) if Cause::of(&error) == Cause::Shortage => {
                    self.monitor.clock.sleep(SHORTAGE_PAUSE);
                }
                outcome => return outcome,
            }
        }
        self.monitor.time(allowance, call)
    }

    /// Runs one call that moves `len` bytes, and fits the stride to how long it took. Returns that.
    fn transfer(
        &self,
        kind: IoKind,
        len: usize,
        call: impl FnMut() -> io::Result<()>,
    ) -> io::Result<Duration> {
        let allowance = Duration::from_micros(len as u64 * MICROS_PER_BYTE);
        let (outcome, took) = self.monitor.transfer(kind, len, || self.call(allowance, call));
        outcome?;
        let stride = self.stride.load(Relaxed);
        if took > STRIDE_TIME.end {
            self.stride.store((stride / 2).max(LEAST_STRIDE), Relaxed);
        } else if took < STRIDE_TIME.start && len >= stride {
            self.stride.store((stride * 2).min(MOST_STRIDE), Relaxed);
        }
        Ok(took)
    }
}

impl Disk for MonitoredDisk {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn File>> {
        let file = Some(self.call(|disk| disk.open(name, how))?);
        Ok(Arc::new(MonitoredFile {
            file,
            shared: self.shared.clone(),
            unsynced: 0.into(),
            reads: 0.into(),
        }))
    }

    fn make_dir(&self, name: &str) -> io::Result<()> {
        self.call(|disk| disk.make_dir(name))
    }

    fn sync_dir(&self, name: &str) -> io::Result<()> {
        self.call(|disk| disk.sync_dir(name))
    }

    fn list(&self, name: &str, limit: usize) -> io::Result<Vec<String>> {
        self.call(|disk| disk.list(name, limit))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.call(|disk| disk.rename(from, to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.call(|disk| disk.remove(name))
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        self.call(|disk| disk.len(name))
    }

    fn in_place(&self) -> io::Result<bool> {
        self.call(|disk| disk.in_place())
    }

    fn space(&self) -> io::Result<DiskSpace> {
        self.call(|disk| disk.space())
    }

    fn lock(&self, lock: Lock) -> io::Result<bool> {
        self.call(|disk| disk.lock(lock))
    }

    fn overwrites_need_room(&self) -> bool {
        self.call(|disk| Ok(disk.overwrites_need_room())).unwrap_or(false)
    }
}

impl MonitoredFile {
    fn file(&self) -> &dyn File {
        self.file.as_deref().expect("it is taken only by `drop`")
    }

    fn time<T>(&self, call: impl FnOnce(&dyn File) -> T) -> T {
        self.shared.monitor.time(Duration::ZERO, || call(self.file()))
    }
}

impl File for MonitoredFile {
    fn read(&self, mut offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        while !buffer.is_empty() {
            let len = buffer.len().min(self.shared.stride.load(Relaxed));
            let (part, rest) = buffer.split_at_mut(len);
            let took =
                self.shared.transfer(IoKind::Read, len, || self.file().read(offset, part))?;
            self.shared.monitor.seek_cost.note(len, took, self.reads.fetch_add(1, Relaxed));
            (offset, buffer) = (offset + len as u64, rest);
        }
        Ok(())
    }

    fn write(&self, mut offset: u64, parts: &[Bytes]) -> io::Result<()> {
        let mut rest: Vec<Bytes> = parts.iter().rev().cloned().collect();
        let (mut calls, mut took) = (0, Duration::ZERO);
        while !rest.is_empty() {
            let is_cached = took <= CACHED_WRITE * (calls + 1);
            let most = if is_cached { SHORT_WRITE } else { usize::MAX };
            let stride = self.shared.stride.load(Relaxed).min(most);
            let (mut some, mut len) = (Vec::new(), 0);
            while let Some(mut part) = rest.pop_if(|_| len < stride) {
                if len + part.len() > stride {
                    rest.push(part.split_off(stride - len));
                }
                len += part.len();
                some.push(part);
            }
            self.unsynced.fetch_add(MICROS_PER_SEEK + len as u64 * MICROS_PER_BYTE, Relaxed);
            took +=
                self.shared.transfer(IoKind::Write, len, || self.file().write(offset, &some))?;
            (offset, calls) = (offset + len as u64, calls + 1);
        }
        Ok(())
    }

    /// Never tried again, since a second sync would succeed without the pages that the first lost.
    fn sync(&self) -> io::Result<()> {
        let allowance = Duration::from_micros(self.unsynced.swap(0, Relaxed));
        let monitor = &self.shared.monitor;
        monitor.transfer(IoKind::Sync, 0, || monitor.time(allowance, || self.file().sync())).0
    }

    fn uncache(&self) {
        self.time(|file| file.uncache());
    }

    fn is_remote(&self) -> bool {
        self.time(|file| file.is_remote())
    }

    fn revalidate(&self, range: Range<u64>) {
        self.time(|file| file.revalidate(range));
    }

    fn linked(&self) -> io::Result<bool> {
        self.time(|file| file.linked())
    }

    fn expect(&self, range: Range<u64>) {
        self.time(|file| file.expect(range));
    }

    fn reserve(&self, range: Range<u64>) {
        self.time(|file| file.reserve(range));
    }

    fn discard(&self, range: Range<u64>) {
        self.time(|file| file.discard(range));
    }

    fn overwrite_in_place(&self) {
        self.time(|file| file.overwrite_in_place());
    }

    fn lock_across_hosts(&self) -> bool {
        self.time(|file| file.lock_across_hosts())
    }
}

impl Drop for MonitoredFile {
    /// Closing is a call like any other, and can hang.
    fn drop(&mut self) {
        self.shared.monitor.time(Duration::ZERO, || drop(self.file.take()));
    }
}
