//! A slow disk: ext4 on a loop device, whose image is served with the timing of a spinning drive.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fuser::{
    BackgroundSession, FileAttr, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyOpen, ReplyWrite,
    Request, WriteFlags,
};
use tempfile::TempDir;

use crate::drive::Drive;
use crate::targets::run;

/// mergerfs writes nothing to a disk with less than 4 GiB free.
const SIZE: u64 = 8 << 30;
/// How many requests the drive accepts at once.
const QUEUE_DEPTH: usize = 8;

pub struct SlowDisk {
    pub root: PathBuf,
    drive: Arc<Mutex<Drive>>,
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
        let drive = Arc::new(Mutex::new(Drive::new(megabytes_a_second)));
        let (server, mut config) =
            (Server { file, drive: drive.clone() }, fuser::Config::default());
        config.n_threads = Some(QUEUE_DEPTH);
        let session = fuser::spawn_mount(server, &served, &config).unwrap();
        // Without direct I/O, the loop device would pass on one request at a time.
        let mut attach = Command::new("losetup");
        let device = run(attach.args(["--direct-io=on", "--find", "--show"]).arg(served));
        run(Command::new("mount").args(["-o", "noatime", device.trim()]).arg(&root));
        // A device that is in use goes away at the unmount.
        run(Command::new("losetup").args(["--detach", device.trim()]));
        SlowDisk { root, drive, _session: session, _folder: folder }
    }

    /// The seconds that it has spent on requests.
    pub fn busy(&self) -> f64 {
        self.drive.lock().unwrap().busy.as_secs_f64()
    }
}

impl Drop for SlowDisk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg(&self.root).status();
    }
}

struct Server {
    file: File,
    drive: Arc<Mutex<Drive>>,
}

fn sleep_until(time: Instant) {
    std::thread::sleep(time.saturating_duration_since(Instant::now()));
}

#[rustfmt::skip]
impl Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).expect("the kernel queues direct I/O");
        Ok(())
    }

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
        let done = self.drive.lock().unwrap().read(Instant::now(), offset, bytes.len());
        self.file.read_exact_at(&mut bytes, offset).unwrap();
        sleep_until(done);
        reply.data(&bytes);
    }

    fn write(
        &self, _: &Request, _: INodeNo, _: FileHandle, offset: u64, data: &[u8], _: WriteFlags,
        _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let done = self.drive.lock().unwrap().write(Instant::now(), offset, data.len());
        self.file.write_all_at(data, offset).unwrap();
        sleep_until(done);
        reply.written(data.len() as u32);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let done = self.drive.lock().unwrap().flush();
        sleep_until(done);
        reply.ok();
    }
}
