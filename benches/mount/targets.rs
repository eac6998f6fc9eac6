//! The filesystems that are compared, each on six folders.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::interrupt;

pub const DISKS: usize = 6;
const BINARY: &str = env!("CARGO_BIN_EXE_cascadefs");
/// Only to catch a hang: a mount after a crash may have much to read.
const LONGEST_WAIT: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Bare,
    Mergerfs,
    /// Its disks are block devices.
    Btrfs,
    /// The build of cascadefs that `CASCADEFS_BASELINE` names.
    Baseline,
    /// As `Cascadefs`, with a thousand snapshots.
    Snapshotted,
    /// The same history, without the snapshots.
    Synced,
    /// This build, or the one that `CASCADEFS_BINARY` names.
    Cascadefs,
}

pub struct Target {
    pub kind: Kind,
    pub disks: Vec<PathBuf>,
    pub root: PathBuf,
    /// Further options for mounting btrfs, each after a comma.
    pub btrfs_options: &'static str,
    daemon: Option<Child>,
    folder: TempDir,
}

/// Runs a command that must succeed, and returns what it printed.
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// A command that is killed if it is dropped.
pub struct Running(pub Child);

impl Running {
    pub fn start(command: &mut Command) -> Running {
        Running(command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}")))
    }

    pub fn has_ended(&mut self) -> bool {
        interrupt::check();
        self.0.try_wait().unwrap().is_some()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn baseline() -> PathBuf {
    let path = std::env::var_os("CASCADEFS_BASELINE").expect("CASCADEFS_BASELINE names no binary");
    fs::canonicalize(path).unwrap()
}

fn under_test() -> PathBuf {
    let path = std::env::var_os("CASCADEFS_BINARY").unwrap_or(BINARY.into());
    fs::canonicalize(path).expect("CASCADEFS_BINARY names no binary")
}

pub fn drop_caches() {
    rustix::fs::sync();
    fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
}

impl Target {
    pub fn new(kind: Kind) -> Target {
        Target::on(kind, |folder, disk| folder.join(format!("disk{disk}")))
    }

    /// Mounts the filesystem on the disks that `place` names. Blank folders become a new one.
    pub fn on(kind: Kind, place: impl Fn(&Path, usize) -> PathBuf) -> Target {
        let mut target = Target::unmounted(kind, place);
        target.mount();
        target
    }

    pub fn unmounted(kind: Kind, place: impl Fn(&Path, usize) -> PathBuf) -> Target {
        let folder = tempfile::tempdir().unwrap();
        let disks: Vec<_> = (0..DISKS).map(|disk| place(folder.path(), disk)).collect();
        let root = folder.path().join("root");
        // Another user may be the one who measures.
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
        let absent = disks.iter().chain([&root]).filter(|dir| !dir.exists());
        absent.for_each(|dir| fs::create_dir(dir).unwrap());
        let target = Target { kind, disks, root, btrfs_options: "", daemon: None, folder };
        target.configure("");
        target
    }

    /// Writes the config anew, with `tables` at its end.
    pub fn configure(&self, tables: &str) {
        let memory = std::env::var("CASCADEFS_MEMORY").ok().filter(|_| self.kind != Kind::Baseline);
        let memory = memory.map_or(String::new(), |size| format!("memory = {size:?}"));
        // A pool that has been kept for a month would begin a scrub.
        let config =
            format!("disks = {:?}\n{memory}\nscrub.every = 'never'\n{tables}\n", self.disks);
        fs::write(self.folder.path().join("cascadefs.toml"), config).unwrap();
    }

    /// What `status --json` says, whatever the pool's health, unless it takes longer than `limit`.
    pub fn status_within(&self, limit: Duration) -> Option<serde_json::Value> {
        let (answer, began) = (self.folder.path().join("status"), Instant::now());
        let mut command = self.cascadefs(&["status", "--json"]);
        let mut status = Running::start(command.stdout(File::create(&answer).unwrap()));
        while !status.has_ended() {
            if began.elapsed() > limit {
                return None;
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Some(serde_json::from_slice(&fs::read(answer).unwrap()).expect("status failed"))
    }

    pub fn status(&self) -> serde_json::Value {
        self.status_within(LONGEST_WAIT).expect("status hangs")
    }

    pub fn await_health(&self, health: &str) {
        let began = Instant::now();
        while self.status()["health"] != health {
            assert!(began.elapsed() < LONGEST_WAIT, "the pool never became {health}");
            std::thread::sleep(Duration::from_millis(200));
        }
    }

    fn log(&self) -> PathBuf {
        self.folder.path().join("log")
    }

    pub fn cascadefs(&self, args: &[&str]) -> Command {
        let mut command = match self.kind {
            Kind::Baseline => Command::new(baseline()),
            _ => Command::new(under_test()),
        };
        command.args(args).current_dir(self.folder.path());
        command
    }

    fn is_mounted(&self) -> bool {
        let device = |path: &Path| rustix::fs::stat(path).map(|stat| stat.st_dev);
        device(&self.root) != device(self.folder.path())
    }

    pub fn mount(&mut self) {
        let mut command = match self.kind {
            Kind::Bare => return,
            Kind::Btrfs => {
                let devices = self.disks.iter().map(|disk| format!(",device={}", disk.display()));
                let options = format!("noatime,nodiscard{}", devices.collect::<String>());
                let options = options + self.btrfs_options;
                let options = options + if self.disks.len() < DISKS { ",degraded" } else { "" };
                run(Command::new("mount")
                    .args(["-o", &options])
                    .args([&self.disks[0], &self.root]));
                return;
            }
            Kind::Baseline | Kind::Snapshotted | Kind::Synced | Kind::Cascadefs => {
                self.cascadefs(&["mount", "-f", "-o", "allow_other"])
            }
            Kind::Mergerfs => {
                let mut command = Command::new("mergerfs");
                command.args(["-f", "-o", "cache.files=auto-full,category.create=mfs"]);
                command.arg(std::env::join_paths(&self.disks).unwrap());
                command
            }
        };
        let log = File::options().create(true).append(true).open(self.log()).unwrap();
        let daemon = command.arg(&self.root).stdout(Stdio::null()).stderr(log).spawn();
        self.daemon = Some(daemon.unwrap_or_else(|error| panic!("{command:?}: {error}")));
        let began = Instant::now();
        while !self.is_mounted() {
            interrupt::check();
            let is_running = self.daemon.as_mut().unwrap().try_wait().unwrap().is_none();
            assert!(is_running && began.elapsed() < LONGEST_WAIT, "{command:?} did not mount");
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    pub fn unmount(&mut self) {
        if self.is_mounted() {
            run(Command::new("umount").arg(&self.root));
        }
        if let Some(mut daemon) = self.daemon.take() {
            assert!(daemon.wait().unwrap().success());
        }
    }

    /// Ends the daemon without letting it commit.
    pub fn crash(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            let _ = daemon.kill().and_then(|()| daemon.wait());
            let _ = Command::new("umount").arg("-l").arg(&self.root).status();
        }
    }

    /// Mounts again, with nothing cached.
    pub fn chill(&mut self) {
        self.unmount();
        self.mount();
        drop_caches();
    }

    /// The most memory that the daemon has held, in MiB.
    pub fn peak_memory(&self) -> f64 {
        let status =
            fs::read_to_string(format!("/proc/{}/status", self.daemon.as_ref().unwrap().id()))
                .unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<f64>().unwrap() / 1024.0
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        self.crash();
        if self.kind == Kind::Btrfs {
            let _ = Command::new("umount").arg(&self.root).output();
            // Or the kernel would refuse the same images next time, as older than it remembers.
            let forget = ["device", "scan", "--forget"];
            let _ = Command::new("btrfs").args(forget).args(&self.disks).output();
        }
        if std::thread::panicking() {
            eprint!("{}", fs::read_to_string(self.log()).unwrap_or_default());
        }
    }
}
