//! A slow disk: a loop device whose image is served with the timing of a spinning drive.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fuser::{
    BackgroundSession, FileAttr, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyOpen, ReplyWrite,
    Request, WriteFlags,
};
use tempfile::TempDir;

use crate::drive::{Counts, Drive, Speed};
use crate::interrupt;
use crate::overlay::{Overlay, SECTOR};
use crate::targets::run;

/// mergerfs writes nothing to a disk with less than 4 GiB free.
pub const SIZE: u64 = 8 << 30;
/// How many requests the drive accepts at once.
const QUEUE_DEPTH: usize = 8;

/// A loop device, which goes away once it is dropped and nothing is mounted from it.
pub struct LoopDevice {
    pub path: PathBuf,
    _handle: File,
}

impl LoopDevice {
    pub fn attach(image: &Path) -> LoopDevice {
        let mut attach = Command::new("losetup");
        // Without direct I/O, the loop device would pass on one request at a time.
        attach.args(["--direct-io=on", "--find", "--show", "--sector-size", &SECTOR.to_string()]);
        let path = PathBuf::from(run(attach.arg(image)).trim());
        let handle = File::open(&path).unwrap();
        // A device that is open is only marked, and is detached at its last close.
        run(Command::new("losetup").arg("--detach").arg(&path));
        LoopDevice { path, _handle: handle }
    }
}

pub fn create_image(image: &Path, size: u64) {
    File::create(image).and_then(|file| file.set_len(size)).unwrap();
}

/// Makes an ext4 that has no work left to do in the background.
pub fn make_ext4(image: &Path) {
    let options = ["-q", "-b4096", "-m0", "-E", "lazy_itable_init=0,lazy_journal_init=0"];
    run(Command::new("mkfs.ext4").args(options).arg(image));
}

/// RAID 6, with as many copies of the metadata as survive the same losses.
pub fn make_btrfs<'a>(devices: impl Iterator<Item = &'a LoopDevice>) {
    let mut make = Command::new("mkfs.btrfs");
    run(make.args(["-qK", "-d", "raid6", "-m", "raid1c3"]).args(devices.map(|it| &it.path)));
}

/// A new ext4, mounted until it is dropped.
pub struct Ext4(pub TempDir);

impl Ext4 {
    pub fn make(device: &LoopDevice) -> Ext4 {
        make_ext4(&device.path);
        Ext4::mount(device)
    }

    pub fn mount(device: &LoopDevice) -> Ext4 {
        let root = tempfile::tempdir().unwrap();
        run(Command::new("mount").args(["-o", "noatime"]).arg(&device.path).arg(root.path()));
        Ext4(root)
    }
}

impl Drop for Ext4 {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg(self.0.path()).status();
    }
}

pub struct SlowDisk {
    /// Where its ext4 is mounted, if it has one.
    pub root: PathBuf,
    pub device: LoopDevice,
    drive: Arc<Mutex<Drive>>,
    _session: BackgroundSession,
    _folder: TempDir,
}

impl SlowDisk {
    /// A disk with an empty ext4, mounted.
    pub fn new(megabytes_a_second: u64) -> SlowDisk {
        SlowDisk::of_size(megabytes_a_second, SIZE)
    }

    pub fn of_size(megabytes_a_second: u64, size: u64) -> SlowDisk {
        let image = tempfile::NamedTempFile::new().unwrap();
        create_image(image.path(), size);
        make_ext4(image.path());
        let disk = SlowDisk::from_image(megabytes_a_second, image.path());
        disk.mount();
        disk
    }

    /// A disk with no filesystem.
    pub fn raw(megabytes_a_second: u64) -> SlowDisk {
        let image = tempfile::NamedTempFile::new().unwrap();
        create_image(image.path(), SIZE);
        SlowDisk::from_image(megabytes_a_second, image.path())
    }

    /// A disk that starts out as `image`, and never changes that file. Nothing is mounted.
    pub fn from_image(megabytes_a_second: u64, image: &Path) -> SlowDisk {
        let folder = tempfile::tempdir().unwrap();
        let [served, root] = ["served", "root"].map(|name| folder.path().join(name));
        File::create(&served).and_then(|_| fs::create_dir(&root)).unwrap();
        let drive = Arc::new(Mutex::new(Drive::new(megabytes_a_second)));
        let server = Server::new(Overlay::over(image), drive.clone());
        let session = fuser::spawn_mount(server, &served, &fuser::Config::default()).unwrap();
        let device = LoopDevice::attach(&served);
        SlowDisk { root, device, drive, _session: session, _folder: folder }
    }

    pub fn mount(&self) {
        run(Command::new("mount").args(["-o", "noatime"]).arg(&self.device.path).arg(&self.root));
    }

    /// The kernel forgets all that it has cached of this disk.
    pub fn unmount(&self) {
        // Any program that looks at the machine's mounts can hold one for a moment.
        let (mut unmount, began) = (Command::new("umount"), Instant::now());
        unmount.arg(&self.root);
        while !unmount.output().unwrap().status.success() {
            assert!(began.elapsed() < Duration::from_secs(10), "{unmount:?} fails");
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Covers its mount point, so that the disk seems to have gone.
    pub fn hide(&self) {
        run(Command::new("mount").args(["-t", "tmpfs", "-o", "ro", "none"]).arg(&self.root));
    }

    pub fn reveal(&self) {
        run(Command::new("umount").arg("--lazy").arg(&self.root));
    }

    pub fn set_speed(&self, speed: Speed) {
        self.drive.lock().unwrap().speed = speed;
    }

    pub fn counts(&self) -> Counts {
        self.drive.lock().unwrap().counts
    }

    /// The seconds that it has spent on requests.
    pub fn busy(&self) -> f64 {
        self.counts().busy
    }
}

impl Drop for SlowDisk {
    fn drop(&mut self) {
        self.set_speed(Speed::Full);
        // It may be hidden under a second mount.
        let unmount = || Command::new("umount").arg(&self.root).output();
        while unmount().is_ok_and(|output| output.status.success()) {}
    }
}

type Job = Box<dyn FnOnce() + Send>;

/// One thread takes the requests and books the arm, and others wait for it. If each took its own, they
/// would overtake one another, and the parts of a long transfer would count as seeks.
struct Server {
    medium: Overlay,
    drive: Arc<Mutex<Drive>>,
    queue: SyncSender<Job>,
}

impl Server {
    fn new(medium: Overlay, drive: Arc<Mutex<Drive>>) -> Server {
        let (queue, jobs) = sync_channel::<Job>(0);
        let jobs = Arc::new(Mutex::new(jobs));
        for jobs in std::iter::repeat_n(jobs, QUEUE_DEPTH) {
            let next = move || jobs.lock().unwrap().recv().ok();
            std::thread::spawn(move || std::iter::from_fn(next).for_each(|job| job()));
        }
        Server { medium, drive, queue }
    }

    fn reply_at(&self, time: Instant, reply: impl FnOnce() + Send + 'static) {
        if time <= Instant::now() {
            return reply();
        }
        let job = move || {
            sleep_until(time);
            reply();
        };
        self.queue.send(Box::new(job)).unwrap();
    }
}

fn sleep_until(time: Instant) {
    if !interrupt::is_pending() {
        std::thread::sleep(time.saturating_duration_since(Instant::now()));
    }
}

#[rustfmt::skip]
impl Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).expect("the kernel queues direct I/O");
        Ok(())
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attr = FileAttr::try_from(&self.medium.metadata()).unwrap();
        reply.attr(&Duration::from_secs(3600), &FileAttr { ino, ..attr });
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self, _: &Request, _: INodeNo, _: FileHandle, offset: u64, size: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        let mut bytes = vec![0; self.medium.size.saturating_sub(offset).min(size.into()) as usize];
        let done = self.drive.lock().unwrap().read(Instant::now(), offset, bytes.len());
        self.medium.read(offset, &mut bytes);
        self.reply_at(done, move || reply.data(&bytes));
    }

    fn write(
        &self, _: &Request, _: INodeNo, _: FileHandle, offset: u64, data: &[u8], _: WriteFlags,
        _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let done = self.drive.lock().unwrap().write(Instant::now(), offset, data.len());
        self.medium.write(offset, data);
        let len = data.len() as u32;
        self.reply_at(done, move || reply.written(len));
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let done = self.drive.lock().unwrap().flush();
        self.reply_at(done, || reply.ok());
    }
}
