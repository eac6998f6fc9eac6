//! A pool whose disks can be made to stall, and mappings of files.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Duration;

use memmap2::MmapMut;

use crate::common::{Pool, Running, shell, start, wait_until};

/// A pool, not yet mounted, whose six disks lie on the filesystem that `script` mounts at `disks`.
pub fn pool_on(script: &str) -> Pool {
    let mut pool = Pool::new();
    shell(&pool.root, &format!("mkdir disks; {script}"));
    pool.configure((0..6).map(|disk| pool.root.join(format!("disks/{disk}"))).collect(), "");
    pool.disks.iter().for_each(|disk| fs::create_dir(disk).unwrap());
    pool
}

/// A pool that `Stall` can stop. Its disks are small, so that a few changes fill its journal.
pub fn stallable_pool() -> Pool {
    pool_on("truncate -s 300M image; mkfs.ext4 -qb 4096 image; mount -o loop,noatime image disks")
}

/// Mounts in the foreground, where the daemon's exit code can be seen.
pub fn start_daemon(pool: &Pool) -> Running {
    let daemon = start(&mut pool.command(&["mount", "-f", "mnt"]));
    wait_until("it is mounted", || pool.is_mounted() && pool.log().contains("mounted pool"));
    daemon
}

/// Until it is dropped, the disks can be read, and every write to them waits.
pub struct Stall<'a>(&'a Pool);

impl Stall<'_> {
    pub fn begin(pool: &Pool) -> Stall<'_> {
        shell(&pool.root, "fsfreeze --freeze disks");
        Stall(pool)
    }

    /// Starts programs that each make folders, and returns once the pool takes no more changes.
    pub fn block_makers(&self, programs: usize, folders_each: usize) -> Vec<Running> {
        let homes: Vec<_> = (0..programs).map(|at| self.0.mnt.join(format!("maker{at}"))).collect();
        homes.iter().for_each(|home| fs::create_dir(home).unwrap());
        let make = |home: &Path| {
            let folders = (0..folders_each).map(|folder| home.join(format!("{folder:0200}")));
            start(Command::new("mkdir").args(folders))
        };
        let makers: Vec<_> = homes.iter().map(|home| make(home)).collect();
        await_blocked(&makers);
        makers
    }
}

impl Drop for Stall<'_> {
    fn drop(&mut self) {
        // Starting `fsfreeze` could hang: a child writes back the mapped files that it inherits.
        const FITHAW: libc::Ioctl = 0xc004_5878_u32 as _;
        let disks = File::open(self.0.root.join("disks")).unwrap();
        // SAFETY: the call reads no memory, and the descriptor is open.
        unsafe { libc::ioctl(disks.as_raw_fd(), FITHAW, 0) };
    }
}

/// Waits until all the programs are asleep, and have not run for a second.
pub fn await_blocked(programs: &[Running]) {
    let look = || -> Vec<_> {
        let status = |program: &Running| format!("/proc/{}/status", program.pid());
        let texts = programs.iter().map(|program| fs::read_to_string(status(program)).unwrap());
        let telling = |line: &&str| line.starts_with("State:") || line.contains("ctxt_switches");
        texts.map(|text| text.lines().filter(telling).collect::<String>()).collect()
    };
    wait_until("the programs wait", || {
        let before = look();
        assert!(before.iter().all(|program| !program.contains("zombie")), "one has ended");
        thread::sleep(Duration::from_secs(1));
        before == look() && before.iter().all(|program| program.contains("sleep"))
    });
}

/// Makes a sparse file of `len` bytes, and maps it.
pub fn map_new(path: &Path, len: usize) -> MmapMut {
    let file = File::options().read(true).write(true).create_new(true).open(path).unwrap();
    file.set_len(len as u64).unwrap();
    // SAFETY: only one test uses the file, and it does not shrink.
    unsafe { MmapMut::map_mut(&file) }.unwrap()
}
