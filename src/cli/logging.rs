//! Where the log goes: stderr, the config's `log_file`, or for a daemon the system log.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use env_logger::{Builder, Env, Target};
use log::Level;
use parking_lot::RwLock;

use super::{Context, Result};
use crate::text::escape;

const SYSLOG: &str = "/dev/log";

enum Sink {
    File(File),
    Syslog,
}

/// Where the log goes instead of stderr.
static SINK: RwLock<Option<Arc<Sink>>> = RwLock::new(None);

fn sink() -> Option<Arc<Sink>> {
    SINK.read().clone()
}

/// Starts the log on stderr. Other commands than `mount` say all they have to in their output, so
/// they log only if `RUST_LOG` asks for it.
pub(super) fn start(mounting: bool) {
    let level = if mounting { "info,fuser=error" } else { "off" };
    Builder::from_env(Env::default().default_filter_or(level))
        .target(Target::Pipe(Box::new(Writer)))
        .format(|line, record| match sink().as_deref() {
            Some(Sink::Syslog) => {
                let (priority, pid) = (priority(record.level()), std::process::id());
                write!(line, "<{priority}>cascadefs[{pid}]: {}", record.args())
            }
            _ => writeln!(line, "{} {:5} {}", line.timestamp(), record.level(), record.args()),
        })
        .init();
}

/// Sends the log to `file`. Without one, a `daemon` uses the system log, or else a file of its own.
pub(super) fn redirect(file: Option<&Path>, daemon: bool) -> Result<()> {
    let sink = match file {
        Some(path) => append_to(path).context(format!("cannot open log_file {}", escape(path)))?,
        None if !daemon => {
            SINK.write().take();
            return Ok(());
        }
        None if Path::new(SYSLOG).exists() => Sink::Syslog,
        None => fallback_file().and_then(|path| append_to(&path).ok()).unwrap_or(Sink::Syslog),
    };
    *SINK.write() = Some(sink.into());
    std::panic::set_hook(Box::new(|panic| log::error!("{panic}")));
    Ok(())
}

pub(super) fn is_redirected() -> bool {
    sink().is_some()
}

fn fallback_file() -> Option<PathBuf> {
    if rustix::process::geteuid().is_root() {
        return Some("/var/log/cascadefs.log".into());
    }
    let folder = std::env::home_dir()?.join(".local/state");
    fs::create_dir_all(&folder).ok()?;
    Some(folder.join("cascadefs.log"))
}

/// The log names files, so it is private. `O_NONBLOCK` keeps a FIFO from stalling the daemon.
fn append_to(path: &Path) -> io::Result<Sink> {
    let mut options = File::options();
    options.append(true).create(true).mode(0o600).custom_flags(libc::O_NONBLOCK);
    options.open(path).map(Sink::File)
}

fn priority(level: Level) -> i32 {
    libc::LOG_DAEMON
        | match level {
            Level::Error => libc::LOG_ERR,
            Level::Warn => libc::LOG_WARNING,
            Level::Info => libc::LOG_INFO,
            Level::Debug | Level::Trace => libc::LOG_DEBUG,
        }
}

/// Takes one whole record at each write.
struct Writer;

impl Write for Writer {
    fn write(&mut self, record: &[u8]) -> io::Result<usize> {
        match sink().as_deref() {
            None => io::stderr().write_all(record)?,
            Some(Sink::File(file)) => (&*file).write_all(record)?,
            Some(Sink::Syslog) => {
                // A socket for each record outlives any restart of the system's logger.
                let socket = UnixDatagram::unbound()?;
                socket.set_write_timeout(Some(Duration::from_millis(100)))?;
                socket.send_to(record, SYSLOG)?;
            }
        }
        Ok(record.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
