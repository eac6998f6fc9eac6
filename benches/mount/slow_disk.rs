//! A disk with a delay: ext4 on a loop device, whose image is served one request at a time.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fuser::{
    BackgroundSession, FileAttr, FileHandle, Filesystem, FopenFlags, INodeNo, LockOwner, OpenFlags,
    ReplyAttr, ReplyData, ReplyEmpty, ReplyOpen, ReplyWrite, Request, WriteFlags,
};
use tempfile::TempDir;

use crate::targets::run;

/// mergerfs writes nothing to a disk with less than 4 GiB free.
const SIZE: u64 = 8 << 30;
/// Each request takes as long as its bytes do, and a seek unless it follows the last.
const SEEK: Duration = Duration::from_millis(4);

pub struct SlowDisk {
    pub root: PathBuf,
    busy_nanos: Arc<AtomicU64>,
    _session: BackgroundSession,
    _folder: TempDir,
}

impl SlowDisk {
    pub fn new(megabytes_a_second: u64) -> SlowDisk {
        let folder = tempfile::tempdir().unwrap();
        let [image, served, root] =
            ["image", "served", "root"].map(|name| folder.path().join(name));
        let file = File::options().read(true).write(true).create_new(true).open(&image).unwrap();
        file.set_len(SIZE).unwrap();
        run(Command::new("mkfs.ext4")
            .args(["-q", "-E", "lazy_itable_init=0,lazy_journal_init=0"])
            .arg(image));
        File::create(&served).and_then(|_| fs::create_dir(&root)).unwrap();
        let busy_nanos = Arc::<AtomicU64>::default();
        let per_byte = Duration::from_nanos(1000 / megabytes_a_second);
        let server =
            Server { file, per_byte, head: AtomicU64::new(0), busy_nanos: busy_nanos.clone() };
        let session = fuser::spawn_mount(server, &served, &fuser::Config::default()).unwrap();
        run(Command::new("mount").args(["-o", "loop"]).arg(served).arg(&root));
        SlowDisk { root, busy_nanos, _session: session, _folder: folder }
    }

    /// The seconds that it has spent on requests.
    pub fn busy(&self) -> f64 {
        self.busy_nanos.load(Relaxed) as f64 / 1e9
    }
}

impl Drop for SlowDisk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg(&self.root).status();
    }
}

struct Server {
    file: File,
    per_byte: Duration,
    /// Where the last request ended.
    head: AtomicU64,
    busy_nanos: Arc<AtomicU64>,
}

impl Server {
    fn serve(
        &self,
        offset: u64,
        bytes: usize,
        transfer: impl FnOnce(&File) -> std::io::Result<()>,
    ) {
        let began = Instant::now();
        transfer(&self.file).unwrap();
        let skipped = offset.wrapping_sub(self.head.swap(offset + bytes as u64, Relaxed));
        // A short way on, it is quicker to let the platter pass.
        let travel = SEEK.min(self.per_byte * u32::try_from(skipped).unwrap_or(u32::MAX));
        std::thread::sleep((travel + self.per_byte * bytes as u32).saturating_sub(began.elapsed()));
        self.busy_nanos.fetch_add(began.elapsed().as_nanos() as u64, Relaxed);
    }
}

#[rustfmt::skip]
impl Filesystem for Server {
    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attr = FileAttr::try_from(&self.file.metadata().unwrap()).unwrap();
        reply.attr(&Duration::from_secs(3600), &FileAttr { ino, ..attr });
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self, _: &Request, _: INodeNo, _: FileHandle, offset: u64, size: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let mut bytes = vec![0; SIZE.saturating_sub(offset).min(size.into()) as usize];
        self.serve(offset, bytes.len(), |file| file.read_exact_at(&mut bytes, offset));
        reply.data(&bytes);
    }

    fn write(
        &self, _: &Request, _: INodeNo, _: FileHandle, offset: u64, data: &[u8], _: WriteFlags,
        _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        self.serve(offset, data.len(), |file| file.write_all_at(data, offset));
        reply.written(data.len() as u32);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }
}
