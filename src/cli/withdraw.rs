//! Ends a mount on a signal, without losing what the kernel has cached.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{Receiver, Sender};
use std::thread;
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::{Context, Result, daemon, events};
use crate::fuse::mount_table;
use crate::fuse::session::{self, Session};
use crate::text::escape;

/// How long the kernel may take to hand over the writes that it has cached.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(60);
/// How long programs get to close their files once the mount is detached.
const GRACE: Duration = Duration::from_secs(2);

/// Why serving ends.
pub(super) enum End {
    Unmounted(io::Result<()>),
    Signal(i32),
}

pub(super) fn forward_signals(to: Sender<End>) -> io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    if daemon::is_daemon() || !is_under_nohup() {
        signals.add_signal(SIGHUP)?;
    }
    thread::Builder::new().name("signals".into()).spawn(move || {
        for signal in signals.forever() {
            let _ = to.send(End::Signal(signal));
        }
    })?;
    Ok(())
}

/// Whether the caller has arranged for SIGHUP to be ignored.
fn is_under_nohup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = ignored.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok());
    ignored.is_some_and(|mask| mask & (1 << (SIGHUP - 1)) != 0)
}

/// Takes the mount away, even from programs that still use it. It fails if what they had stored in
/// mappings could not all be fetched from the kernel.
pub(super) fn withdraw(session: &Session, dir: &Path, end: &Receiver<End>) -> Result<()> {
    let writeback = session.last_writeback();
    if session.is_connected() && mount_table::find(dir).is_some() {
        // This is the quick way to fetch most pages. Another process asks for them, since one that
        // waits on its own filesystem cannot be killed.
        let flush = Command::new("sync").arg("-f").arg(dir).stdin(Stdio::null()).spawn();
        if let Err(error) = flush.and_then(|child| events::wait_or_kill(child, FLUSH_TIMEOUT)) {
            log::debug!("`sync -f` did not finish: {error}");
        }
        if let Err(error) = session::unmount(dir, false).or_else(|_| session::unmount(dir, true)) {
            log::warn!("cannot detach {}: {error}", escape(dir));
        }
    }
    let _ = end.recv_timeout(GRACE);
    // An open file, a bind mount or another namespace may keep the filesystem alive.
    let fetched = if session.is_connected() { writeback.fetch_all() } else { Ok(()) };
    fetched.and_then(|()| writeback.check()).context("changes to mapped files may be lost")
}
