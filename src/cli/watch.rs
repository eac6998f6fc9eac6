//! `watch`: has systemd restart a mount whose daemon dies.
//!
//! systemd watches no process for a line of the fstab, and a dead FUSE mount stays in the kernel's
//! table, so the unit would count as active for ever. Restarting the unit, rather than mounting
//! again here, also restarts the services that require it, whose open files died with the daemon.

use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Duration;

use super::control::Peer;
use super::{Context, Exit, Result, fail, paths, show, unmount};
use crate::fuse::mount_table;
use crate::text::escape;

/// How often to look at a mount whose daemon cannot be reached.
const LOOK_EVERY: Duration = Duration::from_secs(2);

pub(super) fn run(dir: &Path) -> Result<Exit> {
    let dir = paths::real(&paths::absolute(dir)?);
    while let Some(mount) = mount_table::find(&dir) {
        if let Ok(Some(daemon)) = Peer::serving(&dir, mount.owner) {
            daemon.await_end();
        }
        if unmount::is_dead(&dir) {
            show::warning(&format!("the daemon of {} has died; mounting again", escape(&dir)));
            let mut restart = Command::new("systemctl");
            restart.args(["--no-block", "try-restart"]).arg(&dir);
            return match restart.status().context("cannot run systemctl")? {
                status if status.success() => Ok(Exit::Done),
                status => fail(format!("systemctl did not restart {} ({status})", escape(&dir))),
            };
        }
        thread::sleep(LOOK_EVERY);
    }
    Ok(Exit::Done)
}
