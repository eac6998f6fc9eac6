//! Puts a mount in the background.
//!
//! `mount` starts its own binary again with the same arguments, and passes on what that prints
//! until it is serving or has failed. Unlike a fork, this leaves no doubt about threads and locks.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, thread};

use super::{Context, Exit, Result, fail};
use crate::text::escape;

/// Set in the environment of the process that `launch` starts.
pub(super) const MARK: &str = "_CASCADEFS_DAEMON";
const READY: &[u8] = b"ready\n";

pub(super) fn is_daemon() -> bool {
    env::var_os(MARK).is_some()
}

/// Starts the daemon for `dir`, and returns when it serves.
pub(super) fn launch(dir: &Path) -> Result<Exit> {
    let starting = "cannot start the daemon";
    let mut words = env::args_os();
    let (mut verdict, stdout) = io::pipe()?;
    let (mut messages, stderr) = io::pipe()?;
    let mut daemon = Command::new(env::current_exe().context(starting)?)
        .arg0(words.next().unwrap_or_default())
        .args(words)
        .env(MARK, "1")
        .stdin(Stdio::null())
        .stdout(stdout)
        .stderr(stderr)
        .spawn()
        .context(starting)?;

    let relay = thread::spawn(move || io::copy(&mut messages, &mut io::stderr()));
    let mut said = Vec::new();
    verdict.read_to_end(&mut said)?;
    let _ = relay.join();
    if said == READY {
        return Ok(Exit::Done);
    }
    match daemon.wait()? {
        status if status.code() == Some(Exit::Failed as i32) => Ok(Exit::Failed),
        status => fail(format!("the daemon for {} ended before it served ({status})", escape(dir))),
    }
}

/// Tells whoever started this process that the mount serves. A daemon also leaves its terminal,
/// and only now, so that until here Ctrl-C stops it too.
pub(super) fn announce_ready() {
    if let Err(error) = if is_daemon() { detach() } else { notify_systemd() } {
        log::warn!("cannot report that the mount is ready: {error}");
    }
}

fn detach() -> io::Result<()> {
    let null = File::options().write(true).open("/dev/null")?;
    let _ = rustix::process::setsid();
    let told = io::stdout().write_all(READY);
    rustix::stdio::dup2_stdout(&null)?;
    rustix::stdio::dup2_stderr(&null)?;
    told
}

/// The protocol of `sd_notify(3)`, for a unit of `Type=notify`.
fn notify_systemd() -> io::Result<()> {
    let Ok(name) = env::var("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.strip_prefix('@') {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(name)?,
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address).map(drop)
}

/// glibc gives threads up to eight heaps for each core, and each heap keeps what it once held. With
/// the threads of a mount that comes to hundreds of megabytes. And once a large block has been freed,
/// it takes blocks of up to 32 MiB from the heaps too, unless it is given thresholds.
#[allow(unsafe_code)]
pub(super) fn limit_heaps() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it sets numbers in the allocator, before any other thread exists.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 2);
        // Above the size of a request, so that no read or write has to map its own memory.
        libc::mallopt(libc::M_MMAP_THRESHOLD, 3 << 19);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 3 << 20);
    }
}

/// In a daemon, closes what the caller left open beyond stdio, such as a pipe that it waits on or a
/// lock that it holds. It must be the first thing that the process does.
#[allow(unsafe_code)]
pub(super) fn close_inherited_files() {
    if is_daemon() {
        // SAFETY: the process has opened nothing yet, so no object owns a descriptor above 2.
        unsafe { libc::syscall(libc::SYS_close_range, 3, libc::c_uint::MAX, 0) };
    }
}
