//! Disks that can be made to fail, fill up or hang. The pool's fixture unmounts what is left.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::{UnmountFlags, unmount};
use rustix::process::Signal;

use crate::common::{Pool, Running, noise, run, start, wait_until, walk};

#[track_caller]
pub fn tool(program: &str, options: &[&str], paths: &[&Path]) {
    assert!(rustix::process::geteuid().is_root(), "this test needs root");
    run(Command::new(program).args(options).args(paths)).exits(0);
}

pub fn is_mount_point(dir: &Path) -> bool {
    dir.metadata().unwrap().dev() != dir.parent().unwrap().metadata().unwrap().dev()
}

/// Unmounts, as soon as nothing uses the filesystem.
#[track_caller]
pub fn detach(dir: &Path) {
    wait_until("the disk is unmounted", || unmount(dir, UnmountFlags::empty()).is_ok());
}

/// Mounts a disk of `mib` MiB at `dir`.
pub fn tmpfs(dir: &Path, mib: usize) {
    fs::create_dir_all(dir).unwrap();
    tool("mount", &["-t", "tmpfs", "-o", &format!("size={mib}m"), "disk"], &[dir]);
}

/// An ext4 image on a loop device.
pub struct Ext4 {
    image: PathBuf,
    dir: PathBuf,
}

impl Ext4 {
    /// Makes an image and mounts it at `dir`.
    pub fn new(dir: &Path) -> Ext4 {
        let disk = Ext4 { image: dir.with_extension("img"), dir: dir.to_owned() };
        fs::create_dir_all(dir).unwrap();
        let _ = fs::remove_file(&disk.image);
        File::create(&disk.image).unwrap().set_len(256 << 20).unwrap();
        tool("mkfs.ext4", &["-q", "-b4096", "-Elazy_journal_init=1"], &[&disk.image]);
        disk.mount();
        disk
    }

    pub fn mount(&self) {
        let options = ["-o", "loop,noinit_itable,errors=remount-ro"];
        tool("mount", &options, &[&self.image, &self.dir]);
    }

    pub fn unmount(&self) {
        detach(&self.dir);
    }

    /// Whether a loop device still has the image, as it does while any of its files is open.
    pub fn is_attached(&self) -> bool {
        !run(Command::new("losetup").arg("-j").arg(&self.image)).exits(0).stdout.is_empty()
    }

    /// Cuts the power: what is not synced is gone, and every later call gets EIO.
    #[allow(unsafe_code)]
    pub fn shut_down(&self) {
        const EXT4_IOC_SHUTDOWN: u32 = 0x8004_587D;
        const NO_LOG_FLUSH: u32 = 2;
        assert!(is_mount_point(&self.dir), "that would shut down the machine's own disk");
        let dir = File::open(&self.dir).unwrap();
        // SAFETY: the descriptor is open, and the call only reads the `u32` that it is pointed to.
        let outcome =
            unsafe { libc::ioctl(dir.as_raw_fd(), EXT4_IOC_SHUTDOWN as _, &NO_LOG_FLUSH) };
        assert_eq!(outcome, 0, "{}", std::io::Error::last_os_error());
    }

    /// Has ext4 meet an error, on which it turns read-only under its open files.
    pub fn turn_read_only(&self) {
        let device = self.block_device().canonicalize().unwrap();
        let folder = Path::new("/sys/fs/ext4").join(device.file_name().unwrap());
        fs::write(folder.join("trigger_fs_error"), "staged by a test").unwrap();
    }

    /// Writes out what the kernel still holds.
    pub fn settle(&self) {
        rustix::fs::syncfs(File::open(&self.dir).unwrap()).unwrap();
    }

    /// The reads, writes and flushes that the device has done.
    pub fn requests(&self) -> [u64; 3] {
        let stat = fs::read_to_string(self.block_device().join("stat")).unwrap();
        [0, 4, 15].map(|field| stat.split_whitespace().nth(field).unwrap().parse().unwrap())
    }

    fn block_device(&self) -> PathBuf {
        assert!(is_mount_point(&self.dir));
        let device = self.dir.metadata().unwrap().dev();
        format!("/sys/dev/block/{}:{}", rustix::fs::major(device), rustix::fs::minor(device)).into()
    }
}

/// A disk behind `bindfs`, which can be slowed or stopped.
pub struct Bindfs(Running);

impl Bindfs {
    /// Puts `bindfs` in front of what is at `dir`.
    pub fn over(dir: &Path, options: &[&str]) -> Bindfs {
        let behind = dir.with_extension("behind");
        fs::create_dir_all(dir).unwrap();
        fs::rename(dir, &behind).unwrap();
        fs::create_dir(dir).unwrap();
        let bindfs = start(Command::new("bindfs").arg("-f").args(options).arg(behind).arg(dir));
        wait_until("bindfs serves", || is_mount_point(dir));
        Bindfs(bindfs)
    }

    pub fn hang(&self) {
        self.0.signal(Signal::STOP);
    }

    pub fn resume(&self) {
        self.0.signal(Signal::CONT);
    }

    pub fn bytes_read(&self) -> u64 {
        let counters = fs::read_to_string(format!("/proc/{}/io", self.0.pid())).unwrap();
        counters.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse().unwrap()
    }
}

/// Flips one bit of a file, in place.
pub fn flip(path: &Path, offset: u64) {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 0x10], offset).unwrap();
}

/// Overwrites a file with noise from `start` on.
pub fn ruin(path: &Path, start: u64) {
    let file = File::options().write(true).open(path).unwrap();
    let len = file.metadata().unwrap().len() - start;
    file.write_all_at(&noise(start, len as usize), start).unwrap();
}

pub fn copy(from: &Path, to: &Path) {
    run(Command::new("cp").arg("-aT").arg(from).arg(to)).exits(0);
}

/// Every path under `dirs` with its inode and the time of its last change, which any write moves.
pub fn fingerprint(dirs: &[PathBuf]) -> Vec<(PathBuf, u64, i64, i64)> {
    let dirs = dirs.iter().filter(|dir| dir.exists());
    let paths = dirs.flat_map(|dir| walk(dir).into_iter().chain([dir.to_owned()]));
    let mut prints: Vec<_> = paths
        .map(|path| {
            let found = path.symlink_metadata().unwrap();
            (path, found.ino(), found.ctime(), found.ctime_nsec())
        })
        .collect();
    prints.sort();
    prints
}

/// Puts each of the pool's disks on an image of its own.
pub fn on_ext4(pool: &Pool) -> Vec<Ext4> {
    pool.disks.iter().map(|disk| Ext4::new(disk)).collect()
}
