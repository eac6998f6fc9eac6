//! Gets the operator's key from a file, a command or the keyboard, and keeps it out of core dumps.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use zeroize::Zeroizing;

use super::{daemon, paths};
use crate::error::{Error, Result};
use crate::service::{KeySource, KeyUse, Secret};
use crate::text::escape;

const LONGEST_KEY: usize = 64 << 10;
/// A command may itself be asking someone for a passphrase.
const LONGEST_WAIT: Duration = Duration::from_secs(120);
const LOOK_EVERY: Duration = Duration::from_millis(2);

type KeyBytes = Zeroizing<Vec<u8>>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum KeyOrigin {
    File(PathBuf),
    /// It runs in `folder`. No message quotes it, since a careless one has the key in it.
    Command {
        text: String,
        folder: PathBuf,
    },
    Passphrase,
}

/// Asks its origin once, however often the opening of a pool is tried.
pub(super) struct KeyReader {
    origin: KeyOrigin,
    is_required: bool,
    /// For a mount at boot, which has no terminal.
    may_ask_systemd: bool,
    secret: Mutex<Option<Secret>>,
}

impl KeyReader {
    pub(super) fn new(origin: KeyOrigin) -> KeyReader {
        KeyReader { origin, is_required: true, may_ask_systemd: false, secret: Mutex::default() }
    }

    /// For a command that cannot know whether the pool is encrypted.
    pub(super) fn if_needed(self) -> KeyReader {
        KeyReader { is_required: false, ..self }
    }

    pub(super) fn for_mount(self) -> KeyReader {
        KeyReader { may_ask_systemd: true, ..self }
    }

    pub(super) fn shared(self) -> Arc<dyn KeySource> {
        Arc::new(self)
    }

    fn read(&self, key_use: KeyUse) -> io::Result<Secret> {
        forbid_core_dumps()?;
        let read = |prompt| match &self.origin {
            KeyOrigin::File(path) => read_file(path).map(Secret::new),
            KeyOrigin::Command { text, folder } => {
                run(Command::new("/bin/sh").args(["-c", text]).current_dir(folder)).map(Secret::new)
            }
            KeyOrigin::Passphrase => self.ask(prompt),
        };
        let secret = match key_use {
            KeyUse::Unlock => read("Passphrase of the pool:")?,
            KeyUse::Set => read("New passphrase of the pool:")?,
        };
        // A key that cannot be had again would lock the pool for good.
        if key_use == KeyUse::Set && read("The same again:")? != secret {
            return Err(io::Error::other("a new key is asked for twice, and the two differ"));
        }
        if let (KeyUse::Set, KeyOrigin::File(path)) = (key_use, &self.origin) {
            make_durable(path)?;
        }
        if secret.is_empty() { Err(io::Error::other("it is empty")) } else { Ok(secret) }
    }

    fn ask(&self, prompt: &str) -> io::Result<Secret> {
        let typed = if File::open("/dev/tty").is_ok() {
            Zeroizing::new(rpassword::prompt_password(format!("{prompt} "))?.into_bytes())
        } else if self.may_ask_systemd && Path::new("/run/systemd/system").exists() {
            run(Command::new("systemd-ask-password").arg(format!("cascadefs: {prompt}")))?
        } else {
            return Err(io::Error::other(
                "there is no terminal to ask on; give the key in a file, or run this on a terminal",
            ));
        };
        Ok(Secret::new(typed))
    }
}

impl KeySource for KeyReader {
    fn key(&self, key_use: KeyUse) -> Result<Secret> {
        let mut known = self.secret.lock();
        let secret = known.take().map_or_else(|| self.read(key_use), Ok).map_err(|error| {
            Error::Refused(format!("cannot get {}: {error}; nothing was changed", self.name()))
        })?;
        Ok(known.insert(secret).clone())
    }

    fn name(&self) -> String {
        match &self.origin {
            KeyOrigin::File(path) => format!("the key in {}", escape(path)),
            KeyOrigin::Command { .. } => "the key from the key command".into(),
            KeyOrigin::Passphrase => "the passphrase".into(),
        }
    }

    fn is_required(&self) -> bool {
        self.is_required
    }
}

/// Unlike a limit on their size, this also holds where dumps are piped to a program.
pub(super) fn forbid_core_dumps() -> io::Result<()> {
    Ok(set_dumpable_behavior(DumpableBehavior::NotDumpable)?)
}

/// A key as it arrives. Its memory never moves, so no copy is left behind.
struct Arriving {
    bytes: KeyBytes,
    len: usize,
    began: Instant,
}

impl Arriving {
    fn new() -> Arriving {
        Arriving { bytes: Zeroizing::new(vec![0; LONGEST_KEY + 1]), len: 0, began: Instant::now() }
    }

    /// Takes all that a source which never blocks has for now, and says whether it has ended.
    fn take_from(&mut self, mut source: &File) -> io::Result<bool> {
        while self.len <= LONGEST_KEY {
            match source.read(&mut self.bytes[self.len..]) {
                Ok(0) => return Ok(true),
                Ok(more) => self.len += more,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) => return Err(error),
            }
        }
        Err(io::Error::other("it is longer than 64 KiB"))
    }

    fn wait(&self) -> io::Result<()> {
        std::thread::sleep(LOOK_EVERY);
        let is_late = self.began.elapsed() > LONGEST_WAIT;
        if is_late { Err(io::Error::other("it has not come in two minutes")) } else { Ok(()) }
    }

    fn finish(mut self) -> KeyBytes {
        self.bytes.truncate(self.len);
        self.bytes
    }
}

/// Syncs a new key's file and the directories that lead to it. Otherwise a power cut could take the file
/// back after the pool has come to depend on it.
fn make_durable(path: &Path) -> io::Result<()> {
    // A pipe keeps nothing, and opening it again would disturb its writer.
    if !path.metadata()?.is_file() {
        return Ok(());
    }
    let given = std::path::absolute(path)?;
    let real = paths::real(&given);
    let others = real.ancestors().filter(|it| !given.starts_with(it));
    given.ancestors().chain(others).try_for_each(sync)
}

fn sync(path: &Path) -> io::Result<()> {
    let Err(error) = File::open(path).and_then(|file| file.sync_all()) else {
        #[cfg(test)]
        tests::SYNCED.with_borrow_mut(|synced| synced.push(path.into()));
        return Ok(());
    };
    match Errno::from_io_error(&error) {
        // Some filesystems have nothing to sync, and some directories may only be passed through.
        Some(Errno::INVAL | Errno::ROFS | Errno::ACCESS) => Ok(()),
        _ => Err(io::Error::other(format!("cannot sync {}: {error}", escape(path)))),
    }
}

/// It may be a pipe.
fn read_file(path: &Path) -> io::Result<KeyBytes> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    let mut key = Arriving::new();
    // A FIFO that has had no writer yet reads as if it had ended.
    let is_ready =
        || poll(&mut [PollFd::new(&file, PollFlags::IN)], Some(&Timespec::default())) == Ok(1);
    while !(is_ready() && key.take_from(&file)?) {
        key.wait()?;
    }
    Ok(key.finish())
}

/// Its input is empty, since ours may be a stream. Its errors are passed on through a pipe of their own, so
/// that an agent which it leaves running holds nothing that `mount` waits for.
fn run(command: &mut Command) -> io::Result<KeyBytes> {
    command.env_remove(daemon::MARK).stdin(Stdio::null()).stdout(Stdio::piped());
    let mut child = command.stderr(Stdio::piped()).spawn()?;
    collect(&mut child).inspect_err(|_| drop(child.kill().and_then(|()| child.wait())))
}

fn without_blocking(pipe: Option<impl Into<OwnedFd>>) -> io::Result<File> {
    let pipe: OwnedFd = pipe.ok_or(ErrorKind::BrokenPipe)?.into();
    rustix::io::ioctl_fionbio(pipe.as_fd(), true)?;
    Ok(pipe.into())
}

fn collect(child: &mut Child) -> io::Result<KeyBytes> {
    let (output, errors) =
        (without_blocking(child.stdout.take())?, without_blocking(child.stderr.take())?);
    let (mut key, mut said) = (Arriving::new(), [0; 4096]);
    loop {
        let status = child.try_wait()?;
        key.take_from(&output)?;
        let len = (&errors).read(&mut said).unwrap_or(0);
        let _ = io::stderr().write_all(&said[..len]);
        match status {
            Some(status) if status.success() => return Ok(key.finish()),
            Some(status) => return Err(io::Error::other(format!("it failed ({status})"))),
            None => key.wait()?,
        }
    }
}

#[cfg(test)]
mod tests {
    use rustix::process::dumpable_behavior;

    use super::*;

    thread_local! {
        pub(super) static SYNCED: std::cell::RefCell<Vec<PathBuf>> = Default::default();
    }

    #[test]
    fn a_new_key_file_is_synced_with_its_directories_before_it_is_used() {
        let folder = tempfile::tempdir().unwrap();
        let top = folder.path().canonicalize().unwrap();
        let [link, keys, file] = ["link", "keys", "keys/new"].map(|name| top.join(name));
        std::fs::create_dir(&keys).and_then(|()| std::fs::write(&file, "open sesame")).unwrap();
        std::os::unix::fs::symlink(&file, &link).unwrap();
        let synced_for = |key_use| {
            KeyReader::new(KeyOrigin::File(link.clone())).key(key_use).unwrap();
            SYNCED.take()
        };
        assert!(synced_for(KeyUse::Unlock).is_empty());
        let synced = synced_for(KeyUse::Set);
        assert!([file, keys, top].iter().all(|path| synced.contains(path)), "{synced:?}");
        make_durable(Path::new("/proc/version")).expect("it has nothing to sync");
    }

    #[test]
    fn a_process_that_has_read_a_key_dumps_no_core() {
        let origin = KeyOrigin::Command { text: "echo open sesame".into(), folder: "/".into() };
        assert_eq!(KeyReader::new(origin).key(KeyUse::Unlock).unwrap(), "open sesame".into());
        assert_eq!(dumpable_behavior().unwrap(), DumpableBehavior::NotDumpable);
    }
}
