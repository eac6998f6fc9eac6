//! `unmount`: detach a mount, and wait for its daemon to close the pool.

use std::io::ErrorKind;
use std::path::Path;

use rustix::io::Errno;

use super::control::Peer;
use super::{Context, Exit, Result, fail, paths, show};
use crate::fuse::{mount_table, session};
use crate::text::escape;

pub(super) fn run(dir: &Path, lazy: bool) -> Result<Exit> {
    let dir = paths::real(&paths::absolute(dir)?);
    let name = escape(&dir);
    let Some(mount) = mount_table::find(&dir) else {
        return fail(format!(
            "no pool is mounted at {name}; `findmnt -t fuse.cascadefs` lists those that are"
        ));
    };
    let detach = |lazy| match session::unmount(&dir, lazy) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => fail(format!(
            "{name} is in use; end the programs that `fuser -vm {}` lists, or add --lazy",
            show::shell_word(&dir)
        )),
        result => result.context(format!("cannot unmount {name}")),
    };
    if lazy {
        detach(true)?;
    } else if let Some(daemon) = Peer::serving(&dir, mount.owner)? {
        daemon.await_release(|| detach(false))?;
    } else if is_dead(&dir) {
        detach(true)?;
        show::warning(&format!(
            "the daemon of {name} had died; the pool is as its last commit left it"
        ));
    } else {
        detach(false)?;
        show::note(&format!("no daemon here serves {name} itself, so there is none to wait for"));
    }
    Ok(Exit::Done)
}

/// Whether the mount at `dir` has lost its daemon.
pub(super) fn is_dead(dir: &Path) -> bool {
    // Unlike `stat`, `statfs` is never answered from the kernel's cache.
    let errors = paths::probe(&[dir.to_owned()], |dir| rustix::fs::statfs(dir).err());
    matches!(errors[..], [Some(Some(Errno::NOTCONN | Errno::CONNABORTED))])
}
