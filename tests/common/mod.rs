//! The fixture for tests that run the binary: a pool in a temporary folder.
//!
//! A dropped [`Pool`] leaves nothing mounted or running. If a test fails, the daemon's log is
//! printed; if it hangs on the mount, a watchdog kills the daemon, which turns the hang into errors.

// Each test binary uses its own part of the fixture.
#![allow(dead_code, unused_imports)]

mod run;
mod story;
mod tree;

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::{Duration, Instant};

use rustix::mount::{UnmountFlags, unmount};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

pub use self::run::{Run, Running, run, start};
pub use self::story::{as_on_ext4, shell};
pub use self::tree::{Tree, bytes_under, noise, walk};

pub const BINARY: &str = env!("CARGO_BIN_EXE_cascadefs");

/// How long a command or a wait may take. It only has to catch hangs, and a pool may wait two
/// minutes for a hung disk.
pub const PATIENCE: Duration = Duration::from_secs(240);
const WATCHDOG: Duration = Duration::from_secs(900);

/// A config, its disks and a mount point. The pool itself is created by the first mount.
pub struct Pool {
    /// The temporary folder, which holds all the rest.
    pub root: PathBuf,
    pub config: PathBuf,
    pub mnt: PathBuf,
    /// The disks that the config lists.
    pub disks: Vec<PathBuf>,
    _watchdog: Sender<()>,
    _folder: TempDir,
}

impl Pool {
    /// Six disks and the default code, not yet mounted.
    pub fn new() -> Self {
        Self::with(6, "")
    }

    /// As `new`, and encrypted with the key in the file `key`.
    pub fn encrypted() -> Self {
        let pool = Self::with(6, "[encryption]\nkey_file = 'key'");
        pool.run(&["key", "generate", "key"]).exits(0);
        pool
    }

    /// `disks` disks, and `settings` as the rest of the config.
    pub fn with(disks: usize, settings: &str) -> Self {
        let folder = tempfile::Builder::new().prefix("cascadefs-test-").tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        let (watchdog, dropped) = mpsc::channel();
        let watched = root.clone();
        thread::spawn(move || {
            if dropped.recv_timeout(WATCHDOG) == Err(RecvTimeoutError::Timeout) {
                kill_all(&watched);
            }
        });
        let mut pool = Self {
            config: root.join("cascadefs.toml"),
            mnt: root.join("mnt"),
            disks: Vec::new(),
            root,
            _watchdog: watchdog,
            _folder: folder,
        };
        let disks = (0..disks).map(|index| pool.disk_path(index)).collect();
        pool.configure(disks, settings);
        pool
    }

    /// Six disks that hold a small tree, unmounted.
    pub fn filled() -> (Self, Tree) {
        let pool = Self::new();
        let tree = pool.fill();
        (pool, tree)
    }

    /// Mounts, writes a small tree, and unmounts.
    pub fn fill(&self) -> Tree {
        self.mount();
        let tree = Tree::write(&self.mnt, 1);
        self.unmount();
        tree
    }

    /// The usual place of disk `index`, whether it is listed or not.
    pub fn disk_path(&self, index: usize) -> PathBuf {
        self.root.join(format!("disk{index}"))
    }

    /// Writes the config anew.
    pub fn configure(&mut self, disks: Vec<PathBuf>, settings: &str) {
        let list = serde_json::to_string(&disks).unwrap();
        fs::write(&self.config, format!("disks = {list}\nlog_file = \"log\"\n{settings}\n"))
            .unwrap();
        self.disks = disks;
    }

    /// `cascadefs ARGS`, for this pool's config and in its folder.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(BINARY);
        command.arg("--config").arg(&self.config).args(args).current_dir(&self.root);
        command
    }

    pub fn run(&self, args: &[&str]) -> Run {
        run(&mut self.command(args))
    }

    /// Runs `extract` on all the disks, into the folder `out`.
    pub fn extract_all(&self) -> Run {
        run(self.command(&["extract", "--to", "out"]).args(&self.disks))
    }

    /// Runs `mount` with further arguments, whether it works or not.
    pub fn try_mount(&self, args: &[&str]) -> Run {
        run(self.command(&["mount"]).arg(&self.mnt).args(args))
    }

    #[track_caller]
    pub fn mount(&self) -> Run {
        self.try_mount(&[]).exits(0)
    }

    #[track_caller]
    pub fn unmount(&self) {
        // A child that another test is starting holds our open files until it execs.
        let deadline = Instant::now() + Duration::from_secs(5);
        loop {
            let unmount = run(self.command(&["unmount"]).arg(&self.mnt));
            if !unmount.stderr.contains("is in use") || Instant::now() > deadline {
                unmount.exits(0);
                return;
            }
        }
    }

    #[track_caller]
    pub fn remount(&self) {
        self.unmount();
        self.mount();
    }

    /// Mounts with `args`, checks that the pool holds exactly `tree`, and unmounts.
    #[track_caller]
    pub fn assert_holds(&self, tree: &Tree, args: &[&str]) {
        self.try_mount(args).exits(0);
        tree.assert_at(&self.mnt);
        self.unmount();
    }

    pub fn is_mounted(&self) -> bool {
        mounts_under(&self.root).contains(&self.mnt)
    }

    /// `status --json`, whatever the pool's health.
    #[track_caller]
    pub fn status(&self) -> Value {
        self.run(&["status", "--json"]).json()
    }

    #[track_caller]
    pub fn health(&self) -> String {
        self.status()["health"].as_str().unwrap().to_owned()
    }

    /// The state that `status` gives for disk `index`.
    #[track_caller]
    pub fn disk_state(&self, index: usize) -> String {
        let (status, path) = (self.status(), self.disks[index].to_str().unwrap());
        let disk = status["disks"].as_array().unwrap().iter().find(|disk| disk["path"] == path);
        disk.unwrap_or_else(|| panic!("no {path} in {status}"))["state"]
            .as_str()
            .unwrap()
            .to_owned()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.root.join("log")).unwrap_or_default()
    }

    /// The process id of the daemon.
    #[track_caller]
    pub fn daemon(&self) -> Pid {
        let daemons = processes(&self.root, b"\0mount\0");
        assert_eq!(daemons.len(), 1, "there should be one daemon");
        daemons[0]
    }

    /// Sends the daemon `signal`, and waits for it to end.
    #[track_caller]
    pub fn stop_daemon(&self, signal: Signal) {
        let daemon = self.daemon();
        kill_process(daemon, signal).unwrap();
        wait_until("the daemon ends", || has_ended(daemon));
    }

    /// Moves a disk away, so that its path does not exist.
    pub fn remove_disk(&self, index: usize) {
        fs::rename(&self.disks[index], self.disks[index].with_extension("away")).unwrap();
    }

    /// Undoes [`Self::remove_disk`].
    pub fn return_disk(&self, index: usize) {
        fs::rename(self.disks[index].with_extension("away"), &self.disks[index]).unwrap();
    }

    /// Deletes everything on a disk, and keeps its directory.
    pub fn empty_disk(&self, index: usize) {
        let disk = &self.disks[index];
        let entries: Vec<_> = disk.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
        // A running daemon may add a file meanwhile.
        for path in entries {
            wait_until("the disk is empty", || {
                let _ =
                    if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) };
                !path.exists()
            });
        }
    }

    /// Everything that is on the disks, to show that a command wrote nothing.
    pub fn disk_contents(&self) -> Vec<Option<Tree>> {
        self.disks.iter().map(|disk| disk.exists().then(|| Tree::read(disk))).collect()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("The daemon's log:\n{}", self.log());
        }
        kill_all(&self.root);
        for dir in mounts_under(&self.root).iter().rev() {
            if unmount(dir, UnmountFlags::DETACH).is_err() {
                let _ = Command::new("fusermount3").arg("-uz").arg(dir).status();
            }
        }
    }
}

/// Polls `condition`, and fails the test if it does not come true.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(50));
    }
}

/// Whether every thread of the process has ended, so that its files are closed.
pub fn has_ended(process: Pid) -> bool {
    let status = fs::read_to_string(format!("/proc/{process}/status"));
    status.map_or(true, |status| status.contains("State:\tZ") && status.contains("Threads:\t1\n"))
}

/// The processes whose command line has `word` and a path under `root`, which only this fixture's
/// own commands have.
fn processes(root: &Path, word: &[u8]) -> Vec<Pid> {
    let root = [root.as_os_str().as_bytes(), b"/"].concat();
    let ours = fs::read_dir("/proc").unwrap().flatten().filter_map(|entry| {
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
        let program = fs::read_link(entry.path().join("exe")).ok()?;
        program.file_name()?.as_bytes().starts_with(b"cascadefs").then_some(())?;
        let line = fs::read(entry.path().join("cmdline")).ok()?;
        let has = |part: &[u8]| line.windows(part.len()).any(|window| window == part);
        (has(&root) && has(word)).then_some(pid)
    });
    ours.collect()
}

fn kill_all(root: &Path) {
    let ours = processes(root, b"\0");
    for &process in &ours {
        let _ = kill_process(process, Signal::KILL);
    }
    let deadline = Instant::now() + Duration::from_secs(2);
    while !ours.iter().all(|&process| has_ended(process)) && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(10));
    }
}

/// The mount points under `root`, in the order in which they were mounted.
fn mounts_under(root: &Path) -> Vec<PathBuf> {
    let table = fs::read("/proc/self/mounts").unwrap();
    let table = String::from_utf8_lossy(&table);
    let points = table.lines().filter_map(|line| line.split(' ').nth(1));
    let points = points.map(|point| PathBuf::from(point.replace(r"\040", " ")));
    points.filter(|point| point.starts_with(root)).collect()
}
