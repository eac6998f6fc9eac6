//! The filesystems that are compared, each on six folders.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

pub const DISKS: usize = 6;
const BINARY: &str = env!("CARGO_BIN_EXE_cascadefs");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Bare,
    Mergerfs,
    /// The build of cascadefs that `CASCADEFS_BASELINE` names.
    Baseline,
    Cascadefs,
}

pub struct Target {
    kind: Kind,
    pub disks: Vec<PathBuf>,
    pub root: PathBuf,
    daemon: Option<Child>,
    folder: TempDir,
}

/// Runs a command that must succeed, and returns what it printed.
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

fn baseline() -> PathBuf {
    let path = std::env::var_os("CASCADEFS_BASELINE").expect("CASCADEFS_BASELINE names no binary");
    fs::canonicalize(path).unwrap()
}

pub fn drop_caches() {
    rustix::fs::sync();
    fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
}

impl Target {
    pub fn new(kind: Kind) -> Target {
        Target::on(kind, |folder, disk| folder.join(format!("disk{disk}")))
    }

    /// Mounts a new filesystem on the folders that `place` names.
    pub fn on(kind: Kind, place: impl Fn(&Path, usize) -> PathBuf) -> Target {
        let folder = tempfile::tempdir().unwrap();
        let disks: Vec<_> = (0..DISKS).map(|disk| place(folder.path(), disk)).collect();
        let root = folder.path().join("root");
        disks.iter().chain([&root]).for_each(|dir| fs::create_dir(dir).unwrap());
        fs::write(folder.path().join("cascadefs.toml"), format!("disks = {disks:?}\n")).unwrap();
        let mut target = Target { kind, disks, root, daemon: None, folder };
        target.mount();
        target
    }

    pub fn cascadefs(&self, args: &[&str]) -> Command {
        let mut command = match self.kind {
            Kind::Baseline => Command::new(baseline()),
            _ => Command::new(BINARY),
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
            Kind::Baseline | Kind::Cascadefs => self.cascadefs(&["mount", "-f"]),
            Kind::Mergerfs => {
                let mut command = Command::new("mergerfs");
                command.args(["-f", "-o", "cache.files=auto-full,category.create=mfs"]);
                command.arg(std::env::join_paths(&self.disks).unwrap());
                command
            }
        };
        let daemon = command.arg(&self.root).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        self.daemon = Some(daemon.unwrap_or_else(|error| panic!("{command:?}: {error}")));
        let began = Instant::now();
        while !self.is_mounted() {
            assert!(began.elapsed() < Duration::from_secs(60), "{command:?} did not mount");
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    pub fn unmount(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            run(Command::new("umount").arg(&self.root));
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
    }
}
