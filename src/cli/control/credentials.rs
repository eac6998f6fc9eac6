//! Asks the kernel who is at the other end of a socket.

use std::fmt;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::process::{Pid, PidfdFlags, geteuid, pidfd_open};

/// The process at the other end of a socket.
#[derive(Clone, Copy)]
pub(super) struct Credentials {
    pub user: u32,
    /// `None` if the process is outside our PID namespace, where it has no number.
    pub pid: Option<Pid>,
}

impl Credentials {
    /// rustix has this call too, but its type cannot hold the pid 0 of another namespace.
    #[allow(unsafe_code)]
    pub fn of(stream: &UnixStream) -> io::Result<Self> {
        let mut peer = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
        // SAFETY: `ucred` is the type of this option, and any bytes are a valid one.
        unsafe { read_option(stream, libc::SO_PEERCRED, &mut peer)? };
        Ok(Self { user: peer.uid, pid: Pid::from_raw(peer.pid) })
    }

    pub fn is_root_or_us(&self) -> bool {
        self.user == 0 || self.user == geteuid().as_raw()
    }

    /// A descriptor that becomes readable when the process ends. It takes Linux 5.3, or 6.5 for a
    /// process outside our PID namespace.
    #[allow(unsafe_code)]
    pub fn open_process(&self, stream: &UnixStream) -> Option<OwnedFd> {
        if let Some(pid) = self.pid {
            return pidfd_open(pid, PidfdFlags::empty()).ok();
        }
        let mut descriptor: libc::c_int = -1;
        // SAFETY: the option is an `int`, and on success a new descriptor that nothing else owns.
        unsafe {
            read_option(stream, libc::SO_PEERPIDFD, &mut descriptor).ok()?;
            Some(OwnedFd::from_raw_fd(descriptor))
        }
    }
}

impl fmt::Display for Credentials {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        match self.pid {
            Some(pid) => write!(to, "process {pid}"),
            None => write!(to, "a process in another PID namespace"),
        }
    }
}

/// # Safety
///
/// Whatever the kernel writes for `option` must be a valid `T`.
#[allow(unsafe_code)]
unsafe fn read_option<T>(stream: &UnixStream, option: libc::c_int, to: &mut T) -> io::Result<()> {
    let (to, mut length) = (std::ptr::from_mut(to).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel writes at most `length` bytes, which is the size of what `to` points at.
    match unsafe { libc::getsockopt(stream.as_raw_fd(), libc::SOL_SOCKET, option, to, &mut length) }
    {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
