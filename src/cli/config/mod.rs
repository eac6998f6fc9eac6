//! The config file: finding it, and what it means.

mod encoding;
mod note;
mod parse;
#[cfg(test)]
mod tests;
mod units;

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

pub(super) use self::note::Note;
use super::key_source::KeyOrigin;
use super::{Context, Failure, Result, fail, paths};
use crate::code::{Choice, Mode, Params};
use crate::service::{Layout, MOST_DISKS, Memory, Policy, Retention};
use crate::text::escape;

const DEFAULT_PATHS: [&str; 2] = ["cascadefs.toml", "/etc/cascadefs.toml"];
const MAX_BYTES: usize = 1 << 20;

/// A config that has been read and checked.
pub(crate) struct Config {
    /// The file, with symlinks followed.
    pub path: PathBuf,
    pub layout: Layout,
    pub policy: Policy,
    pub retention: Retention,
    /// As the file says, or else the default for this machine.
    pub memory: Memory,
    /// The level of zstd, or 0 for none.
    pub compression: u8,
    /// Present if the pool is to be encrypted.
    pub encryption: Option<KeyOrigin>,
    pub on_event: Option<String>,
    pub log_file: Option<PathBuf>,
    lines: Lines,
}

/// Where things stand in the file, for the checks that come after reading it.
#[derive(Default)]
struct Lines {
    /// The line of each disk.
    disks: Vec<usize>,
    /// The line of each top-level key, and of each key of `[code]`.
    keys: Vec<(&'static str, usize)>,
}

/// What is wrong with a config, and on which line.
struct Mistake {
    line: usize,
    message: String,
}

impl Mistake {
    fn in_file(self, path: &Path) -> Failure {
        Failure(format!("{}, line {}: {}", escape(path), self.line, self.message))
    }
}

impl Config {
    pub(super) fn default_path() -> Option<&'static Path> {
        DEFAULT_PATHS.into_iter().map(Path::new).find(|path| path.symlink_metadata().is_ok())
    }

    /// The path that the config would have, if it could be read.
    pub(super) fn path_meant(named: Option<&Path>) -> PathBuf {
        let path = named.or(Self::default_path()).unwrap_or(Path::new(DEFAULT_PATHS[1]));
        paths::real(&paths::absolute(path).unwrap_or_else(|_| path.into()))
    }

    /// Reads the config that the operator named, or else the first default one.
    pub(super) fn find(named: Option<&Path>) -> Result<Self> {
        let Some(path) = named.or(Self::default_path()) else {
            return fail(
                "there is no ./cascadefs.toml and no /etc/cascadefs.toml\n  \
                 Name a config with --config, or write one that lists a directory on each disk:\n  \
                 disks = [\"/mnt/disk1/pool\", \"/mnt/disk2/pool\", \"/mnt/disk3/pool\"]",
            );
        };
        let reading = format!("cannot read the config {}", escape(path));
        // Without O_NONBLOCK, opening a FIFO would wait for a writer.
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
        let file = file.context(&reading)?;
        if !file.metadata().context(&reading)?.is_file() {
            return fail(format!("{reading}: it is not a regular file; name the TOML file itself"));
        }
        let mut bytes = Vec::new();
        file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes).context(&reading)?;
        Self::parse(&bytes, &path.canonicalize().context(&reading)?)
    }

    /// Interprets the contents of the file at the absolute `path`. It touches no disk.
    pub(crate) fn parse(bytes: &[u8], path: &Path) -> Result<Self> {
        if bytes.len() > MAX_BYTES {
            return fail(format!(
                "{} is above the limit of 1 MiB for a config; is it the right file?",
                escape(path)
            ));
        }
        let config = parse::parse(&encoding::decode(bytes), path);
        let config = config.map_err(|mistake| mistake.in_file(path))?;
        config.check_apart(&config.layout.disks)?;
        if let Some(KeyOrigin::File(key)) = &config.encryption {
            config.check_key_is_apart(key)?;
        }
        if !config.could_describe_a_pool() {
            config.code(None)?;
        }
        Ok(config)
    }

    /// A shell takes a no-break space for part of a word, so `on_event` would fail just when it is
    /// needed. It is only a warning, since such a space may be meant inside a message.
    pub(super) fn hook_warning(&self) -> Option<String> {
        let is_odd = |c: char| (!c.is_ascii() && c.is_whitespace()) || c == '\u{200b}';
        self.on_event.as_ref().filter(|command| command.contains(is_odd))?;
        let message = "on_event has a non-breaking or invisible space, which does not part words \
                       in a shell; type it again";
        Some(self.mistake(self.line_of("on_event"), message.into()).0)
    }

    pub(super) fn key_warning(&self) -> Option<String> {
        let Some(KeyOrigin::File(path)) = &self.encryption else { return None };
        self.key_warning_for(path)
    }

    pub(super) fn key_warning_for(&self, path: &Path) -> Option<String> {
        let devices =
            paths::probe(&self.layout.disks, |disk| disk.metadata().ok().map(|it| it.dev()));
        let devices = Vec::from_iter(devices.into_iter().flatten().flatten());
        // Folders of one device are a trial.
        let is_on_a_disk =
            |device| devices.contains(&device) && devices.iter().any(|it| *it != device);
        let problem = match path.metadata() {
            Ok(found) if is_on_a_disk(found.dev()) => {
                "is on one of the pool's drives, so it would leave, or be lost, with that drive"
            }
            Ok(found) if found.is_file() && is_in_memory(path) => {
                "is on a filesystem in memory, and will be gone after a reboot; keep a copy elsewhere"
            }
            Ok(found) if found.is_file() && found.mode() & 0o004 != 0 => {
                "can be read by every user; `chmod 600` it"
            }
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                "does not exist; for a new pool, `cascadefs key generate` makes it"
            }
            _ => return None,
        };
        Some(format!("the key file {} {problem}", escape(path)))
    }

    pub(super) fn check_key_is_apart(&self, key: &Path) -> Result<()> {
        let Some(disk) = self.layout.disks.iter().find(|disk| key.starts_with(disk)) else {
            return Ok(());
        };
        fail(format!(
            "the key file {} is inside the disk {}, and would leave with it; move it elsewhere",
            escape(key),
            escape(disk)
        ))
    }

    pub(super) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new("/"))
    }

    /// The code that the config asks of a pool with the `recorded` one, or of a new pool.
    pub(super) fn code(&self, recorded: Option<Params>) -> Result<Params> {
        self.layout.code.resolve(self.layout.disks.len(), recorded).map_err(|error| {
            let line = error.key().and_then(|key| self.line_of(key).or(self.line_of("code")));
            self.mistake(line.or(self.line_of("disks")), error.to_string())
        })
    }

    /// Whether some recorded code would make sense of the keys that are set. The defaults need
    /// not: an existing pool may have other values, and more disks than are listed.
    fn could_describe_a_pool(&self) -> bool {
        let choice = &self.layout.code;
        let mode = choice.mode.unwrap_or(Mode::Mbr);
        let k = choice.k.unwrap_or(if let Mode::Number(mode) = mode { mode } else { 1 });
        let d = choice.d.unwrap_or(k);
        let n = choice.n.unwrap_or(d.saturating_add(1));
        let smallest = Choice { n: Some(n), k: Some(k), d: Some(d), mode: Some(mode), min_n: None };
        k <= self.layout.disks.len() && smallest.resolve(MOST_DISKS, None).is_ok()
    }

    /// Refuses disks that repeat or nest. `disks` are the listed ones, perhaps with links followed.
    pub(super) fn check_apart(&self, disks: &[PathBuf]) -> Result<()> {
        for (later, disk) in disks.iter().enumerate() {
            for (earlier, other) in disks[..later].iter().enumerate() {
                let [this, that] = [later, earlier].map(|index| escape(&self.layout.disks[index]));
                let problem = match (disk.starts_with(other), other.starts_with(disk)) {
                    (false, false) => continue,
                    (true, true) if this == that => format!("{this} is listed twice"),
                    (true, true) => format!("{this} is the same directory as {that}"),
                    (true, false) => format!("{this} is inside {that}"),
                    (false, true) => format!("{that} is inside {this}"),
                };
                let message = format!("{problem}; give each disk a directory of its own");
                return Err(self.mistake(Some(self.lines.disks[later]), message));
            }
            if self.policy.cache.as_ref().is_some_and(|cache| cache.starts_with(disk)) {
                let disk = escape(&self.layout.disks[later]);
                let message =
                    format!("cache is inside the disk {disk}; give it a directory of its own");
                return Err(self.mistake(self.line_of("cache"), message));
            }
        }
        Ok(())
    }

    /// Refuses a mount point that would hide what the daemon writes to, or lie within a disk.
    pub(super) fn check_mount_point(&self, dir: &Path, real_disks: &[PathBuf]) -> Result<()> {
        let at = escape(dir);
        for (index, real) in real_disks.iter().enumerate() {
            let listed = &self.layout.disks[index];
            let problem = if real.starts_with(dir) || listed.starts_with(dir) {
                format!("the disk {} is inside the mount point {at}", escape(listed))
            } else if dir.starts_with(real) {
                format!("the mount point {at} is inside the disk {}", escape(listed))
            } else {
                continue;
            };
            let message = format!("{problem}; mount the pool somewhere else");
            return Err(self.mistake(Some(self.lines.disks[index]), message));
        }
        let key_file = match &self.encryption {
            Some(KeyOrigin::File(key)) => Some(key),
            _ => None,
        };
        let (log_file, cache) = (self.log_file.as_ref(), self.policy.cache.as_ref());
        for (key, path) in [("log_file", log_file), ("key_file", key_file), ("cache", cache)] {
            // The cache's disk may hang, and must not keep the pool from being mounted.
            let real = paths::all_real(&Vec::from_iter(path.cloned()));
            if real.iter().any(|path| path.starts_with(dir)) {
                let message =
                    format!("{key} is inside the mount point {at}; put it somewhere else");
                return Err(self.mistake(self.line_of(key), message));
            }
        }
        Ok(())
    }

    fn line_of(&self, key: &str) -> Option<usize> {
        self.lines.keys.iter().find(|(name, _)| *name == key).map(|(_, line)| *line)
    }

    fn mistake(&self, line: Option<usize>, message: String) -> Failure {
        Mistake { line: line.unwrap_or(1), message }.in_file(&self.path)
    }
}

fn is_in_memory(path: &Path) -> bool {
    rustix::fs::statfs(path).is_ok_and(|stat| stat.f_type == libc::TMPFS_MAGIC)
}
