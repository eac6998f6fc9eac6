//! Attaches the filesystem to a directory, and detaches it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread;

use fuser::{Config, INodeNo, MountOption};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags, mount_remount};

use super::adapter::Adapter;
use super::dispatch::Dispatcher;
use super::options::MountOptions;
use super::turns::THREADS;
use super::{mount_table, writeback};
use crate::fs::{Fs, Stale};
use crate::text::escape;

/// The kernel's default of 128 KiB would also cap the size of each read that it sends.
const READ_AHEAD_KIB: &str = "1024";
const INSTALL_FUSE: &str = "a user who is not root needs fusermount3; install the fuse3 package";

/// The kernel's connection to a mount that is being served.
pub(crate) struct Session {
    device: OwnedFd,
    dispatcher: Arc<Dispatcher>,
}

impl Session {
    /// Mounts `fs` at `dir`, a path without symlinks, and serves it on threads of its own.
    /// `source` is what `df` and `mount` show. `ended` is called when the last request is answered.
    pub(crate) fn start(
        fs: Arc<Fs>,
        source: &Path,
        dir: &Path,
        options: &MountOptions,
        largest_request: u32,
        ended: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> io::Result<Self> {
        let mut config = Config::default();
        config.n_threads = Some(THREADS);
        config.acl = options.acl;
        config.mount_options = vec![
            MountOption::FSName(escape(source)),
            // `MountOption::Subtype` reaches the kernel only by way of fusermount3.
            MountOption::CUSTOM("subtype=cascadefs".into()),
            MountOption::DefaultPermissions,
        ];
        config.mount_options.extend(options.flags.iter().cloned());
        // Like mount(8), leave the labels out where there is no SELinux, whose kernel refuses them.
        if Path::new("/sys/fs/selinux/enforce").exists() {
            config.mount_options.extend(options.contexts.iter().cloned().map(MountOption::CUSTOM));
        }
        let is_root = rustix::process::geteuid().is_root();
        if !is_root && options.late_flags.contains(&MountFlags::NOSYMFOLLOW) {
            config.mount_options.push(MountOption::CUSTOM("nosymfollow".into()));
        }
        if options.late_flags.contains(&MountFlags::STRICTATIME) {
            log::warn!("reading changes no access times, even with `strictatime`");
        }

        let dispatcher = Dispatcher::new(fs, options);
        let adapter = Adapter::new(dispatcher.clone(), options.acl, largest_request);
        let turns = adapter.turns.clone();
        let session = fuser::Session::new(adapter, dir, &config).map_err(with_advice)?;
        // No request is served yet, so no program can have used the mount without these flags.
        if is_root && !options.late_flags.is_empty() {
            mount_remount(dir, options.kernel_flags() | MountFlags::BIND, "")?;
        }
        dispatcher.notifier.get_or_init(|| session.notifier());
        let kernel = session.notifier();
        dispatcher.fs.on_stale(Box::new(move |stale| {
            let _ = match stale {
                Stale::Inode(ino) => kernel.inval_inode(INodeNo(ino.0), 0, 0),
                Stale::Name(dir, name) => {
                    kernel.inval_entry(INodeNo(dir.0), OsStr::from_bytes(name))
                }
            };
        }));
        let device = session.as_fd().try_clone_to_owned()?;
        let _ = turns.device.set(device.try_clone()?);
        if let Some(mount) = mount_table::find(dir) {
            dispatcher.sync_mode.follow(&mount.device);
            let knob = format!("/sys/class/bdi/{}/read_ahead_kb", mount.device);
            if let Err(error) = fs::write(&knob, READ_AHEAD_KIB) {
                log::debug!("reads stay small, since {knob} cannot be raised: {error}");
            }
        }
        thread::Builder::new().name("fuse".into()).spawn(move || ended(session.run()))?;
        Ok(Self { device, dispatcher })
    }

    /// Begins to rescue what programs have stored in mappings, before the daemon ends.
    pub(crate) fn last_writeback(&self) -> writeback::LastWriteback {
        writeback::LastWriteback::new(self.dispatcher.clone())
    }

    /// Waits for the pages of mappings that `start_writeback` has had the kernel send.
    pub(crate) fn await_writeback(&self) {
        self.dispatcher.writebacks.await_arrived();
    }

    /// Whether the kernel can still send requests. It is false as soon as `umount` has returned,
    /// unless a bind mount, another namespace or an open file keeps the filesystem alive.
    pub(crate) fn is_connected(&self) -> bool {
        let mut device = [PollFd::new(&self.device, PollFlags::empty())];
        let _ = poll(&mut device, Some(&Timespec::default()));
        !device[0].revents().contains(PollFlags::ERR)
    }
}

/// Has the kernel send what programs have stored in mappings of the mount at `dir`. The daemon must not
/// call this itself: a thread that waits for its own mount cannot be killed.
pub(crate) fn start_writeback(dir: &Path) {
    let flush = |root: File| {
        rustix::fs::syncfs(&root)?;
        // That does not wait for the writes, but this request is taken only after them.
        Ok(rustix::fs::fstatvfs(&root)?)
    };
    if let Err(error) = File::open(dir).and_then(flush) {
        log::warn!("cannot flush the mappings in {}: {error}", escape(dir));
    }
}

/// Says what to do if this process cannot use FUSE.
pub(crate) fn check_available() -> io::Result<()> {
    let Err(error) = File::options().read(true).write(true).open("/dev/fuse") else {
        return Ok(());
    };
    let advice = match error.kind() {
        ErrorKind::PermissionDenied => {
            "Mount as root, or open the device to users with `chmod 666 /dev/fuse`, its usual mode."
        }
        _ => "Load FUSE with `modprobe fuse`.",
    };
    Err(io::Error::other(format!(
        "cannot open /dev/fuse: {error}\n  {advice}\n  \
         A container needs `--device /dev/fuse --cap-add SYS_ADMIN`.\n  \
         `cascadefs extract` reads a pool without FUSE."
    )))
}

fn with_advice(error: io::Error) -> io::Error {
    let cause = error.to_string();
    let advice = if cause.contains("no FUSE mount helper") {
        return io::Error::other(INSTALL_FUSE);
    } else if cause.contains("user_allow_other") {
        "Add the line `user_allow_other` to /etc/fuse.conf, or mount as root."
    } else if cause.contains("not permitted") {
        "Mounting takes root or a setuid fusermount3; a container needs `--cap-add SYS_ADMIN`."
    } else if cause.contains("no write access") || cause.contains("Permission denied") {
        "Choose a mount point that you own."
    } else {
        return error;
    };
    io::Error::other(format!("{}\n  {advice}", cause.trim()))
}

/// Unmounts `dir`. A `lazy` unmount succeeds even while files are open, and those go on working.
pub(crate) fn unmount(dir: &Path, lazy: bool) -> io::Result<()> {
    let detach = if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    match rustix::mount::unmount(dir, detach | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => {}
        result => return Ok(result?),
    }
    let output = Command::new("fusermount3")
        .args([if lazy { "-uz" } else { "-u" }, "--"])
        .arg(dir)
        .env("LC_ALL", "C")
        .stdin(Stdio::null())
        .output()
        .map_err(|error| io::Error::other(format!("{error}: {INSTALL_FUSE}")))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    match output.status.success() {
        true => Ok(()),
        false if complaint.contains("resource busy") => Err(Errno::BUSY.into()),
        false => Err(io::Error::other(escape(complaint.trim()))),
    }
}
