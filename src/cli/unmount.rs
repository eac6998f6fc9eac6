//! `unmount`: detach a mount, and wait for its daemon to close the pool.

use std::io::ErrorKind;
use std::path::Path;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::control::Peer;
use super::{Context, Exit, Result, fail, paths, show, utab};
use crate::fuse::{mount_table, session};
use crate::text::escape;

/// What to do about programs that use the mount. With neither, they make the unmount fail.
pub(super) struct Manner {
    /// Leave them their open files, and do not wait.
    pub lazy: bool,
    /// Make their calls fail.
    pub force: bool,
}

pub(super) fn run(dir: &Path, manner: Manner) -> Result<Exit> {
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
    if manner.force {
        // A daemon that does not answer is what force is for.
        let daemon = (!manner.lazy).then(|| Peer::serving(&dir, mount.owner));
        let silence = match daemon {
            Some(Ok(Some(daemon))) => {
                return daemon.await_release(|| abort(&dir)).map(|()| Exit::Done);
            }
            Some(Err(silence)) => Some(silence.0),
            Some(Ok(None)) | None => None,
        };
        abort(&dir)?;
        if let Some(silence) = silence {
            show::warning(&format!("{name} is unmounted, but {silence}"));
        }
    } else if manner.lazy {
        detach(true)?;
    } else if let Some(daemon) = Peer::serving(&dir, mount.owner)? {
        daemon.await_release(|| detach(false))?;
    } else if is_dead(&dir) {
        detach(true)?;
        utab::remove(&dir);
        show::warning(&format!(
            "the daemon of {name} had died; the pool is as its last commit left it"
        ));
    } else {
        detach(false)?;
        show::note(&format!(
            "{name} was a bind mount, or its daemon is in a namespace that is out of reach, so the \
             pool may still be open"
        ));
    }
    Ok(Exit::Done)
}

/// Ends the kernel's connection to the daemon, and takes the mount away.
fn abort(dir: &Path) -> Result<()> {
    let flags = UnmountFlags::FORCE | UnmountFlags::DETACH | UnmountFlags::NOFOLLOW;
    match rustix::mount::unmount(dir, flags) {
        Err(Errno::PERM) => fail("only root can force an unmount; try sudo, or --lazy instead"),
        result => result.context(format!("cannot unmount {}", escape(dir))),
    }
}

/// Whether the mount at `dir` has lost its daemon.
pub(super) fn is_dead(dir: &Path) -> bool {
    let errors = paths::probe(&[dir.to_owned()], |dir| match rustix::fs::statfs(dir) {
        // Unlike `stat`, `statfs` is never answered from the kernel's cache. But on another user's
        // mount the kernel makes up an empty answer, even for root, while it still passes on a
        // question about a security attribute.
        Ok(found) if found.f_bsize == 0 => {
            rustix::fs::getxattr(dir, "security.cascadefs", &mut [0u8; 0][..]).err()
        }
        answer => answer.err(),
    });
    matches!(errors[..], [Some(Some(Errno::NOTCONN | Errno::CONNABORTED))])
}
