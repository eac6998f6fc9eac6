//! A command's end of the control channel.

use std::io::{self, BufReader, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::socket_peercred;
use rustix::process::{Pid, PidfdFlags, geteuid, pidfd_open};

use super::address::{Address, Use};
use super::message::{Hello, Outcome, Reply, Request, Role, Step, receive, send};
use crate::cli::{Context, Result, fail, paths};
use crate::fuse::mount_table;
use crate::text::escape;

/// How long a live process may take to say hello, which needs no disk.
const PATIENCE: Duration = Duration::from_secs(10);
/// How many reports, a second apart, may find an unmounted filesystem still in use.
const MAX_REPORTS_IN_USE: usize = 3;

/// A connection to the process that holds a pool, good for one request.
pub(in crate::cli) struct Peer {
    pub hello: Hello,
    pid: Pid,
    /// Becomes readable when the process ends. Kernels before 5.3 have none.
    process: Option<OwnedFd>,
    stream: BufReader<UnixStream>,
}

impl Peer {
    /// The first process that holds some of `disks` and that `accept`s, given how many it holds.
    pub fn holding(
        disks: &[PathBuf],
        accept: impl Fn(&Hello, usize) -> bool,
    ) -> Result<Option<Self>> {
        for (held, address) in Address::find(Use::Disk, disks) {
            if let Some(peer) = Self::greet(&address, |user| paths::owns_any(user, disks))?
                && accept(&peer.hello, held)
            {
                return Ok(Some(peer));
            }
        }
        Ok(None)
    }

    /// The process of `owner` that serves the mount at `dir`.
    pub fn serving(dir: &Path, owner: u32) -> Result<Option<Self>> {
        for (_, address) in Address::find(Use::MountPoint, &[dir.to_owned()]) {
            if let Some(peer) = Self::greet(&address, |user| user == owner)?
                && !peer.hello.closing
            {
                return Ok(Some(peer));
            }
        }
        Ok(None)
    }

    /// Gives `None` if the process has gone, or belongs to a user with no claim to the pool.
    fn greet(address: &Address, is_owner: impl Fn(u32) -> bool) -> Result<Option<Self>> {
        let Ok(stream) = address.connect(PATIENCE) else { return Ok(None) };
        let Ok(peer) = socket_peercred(&stream) else { return Ok(None) };
        if !(peer.uid.is_root() || peer.uid == geteuid() || is_owner(peer.uid.as_raw())) {
            return Ok(None);
        }
        let process = pidfd_open(peer.pid, PidfdFlags::empty()).ok();
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut stream = BufReader::new(stream);
        let holder = format!("process {} holds the pool", peer.pid);
        match receive(&mut stream) {
            Ok(Reply::Hello(hello)) => {
                stream.get_ref().set_read_timeout(None)?;
                Ok(Some(Self { hello, pid: peer.pid, process, stream }))
            }
            Ok(_) => fail(format!(
                "{holder}, and takes commands only from root and its owner (uid {}); try sudo",
                peer.uid
            )),
            Err(error) if has_gone(&error) => Ok(None),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                fail(format!("{holder} and does not answer; if it is stopped, let it continue"))
            }
            Err(error) => Err(error).context(holder),
        }
    }

    /// What the process is doing with the pool, to follow "the pool is".
    pub fn describe(&self) -> String {
        let busy = |name: &str| {
            let process = self.pid;
            format!("busy with `cascadefs {name}` (process {process}); wait for it, or stop it")
        };
        match &self.hello.role {
            Role::Mount(dir) if mount_table::find(dir.as_ref()).is_none() => format!(
                "already mounted at {} (process {}), where it is detached or hidden but still in use",
                escape(dir),
                self.pid
            ),
            Role::Mount(dir) => {
                format!("already mounted at {} (process {})", escape(dir), self.pid)
            }
            Role::Command(name) => busy(name),
            Role::Extract => busy("extract"),
        }
    }

    /// Has the process carry out `request`. Gives `None` if it is letting go of the pool instead.
    pub fn ask(
        mut self,
        request: &Request,
        watch: &mut dyn FnMut(Step),
    ) -> Result<Option<Outcome>> {
        let mut started = false;
        let mut reply = send(self.stream.get_ref(), request).and_then(|()| self.reply());
        while let Ok(Reply::Progress(step)) = reply {
            watch(step);
            started = true;
            reply = self.reply();
        }
        match reply {
            Ok(Reply::Closing) => Ok(None),
            Err(error) if has_gone(&error) && !started => Ok(None),
            reply => self.outcome(reply).map(Some),
        }
    }

    /// Runs `unmount`, then waits until the process has closed the pool and ended.
    pub fn await_release(mut self, unmount: impl FnOnce() -> Result<()>) -> Result<()> {
        // The first report shows that the process will not end without telling us how.
        let listening = send(self.stream.get_ref(), &Request::AwaitRelease);
        let mut reply = listening.and_then(|()| self.reply());
        unmount()?;
        let mut reports_in_use = 0;
        while let Ok(Reply::Waiting { in_use }) = reply {
            reports_in_use += usize::from(in_use);
            if reports_in_use > MAX_REPORTS_IN_USE {
                return fail(format!(
                    "the pool is unmounted here, but a bind mount or a container still uses it\n  \
                     Unmount it there too, or close the pool with `kill {}`.",
                    self.pid
                ));
            }
            reply = self.reply();
        }
        let outcome = self.outcome(reply);
        // Until it ends, its open files would keep the disks from being unmounted in turn.
        if let Some(process) = &self.process {
            let patience = Timespec { tv_sec: 5, tv_nsec: 0 };
            let _ = poll(&mut [PollFd::new(process, PollFlags::IN)], Some(&patience));
        }
        outcome.map(drop)
    }

    fn reply(&mut self) -> io::Result<Reply> {
        receive(&mut self.stream)
    }

    fn outcome(&self, reply: io::Result<Reply>) -> Result<Outcome> {
        match reply.context(format!("lost touch with process {}, which held the pool", self.pid))? {
            Reply::Done(outcome) => Ok(*outcome),
            Reply::Failed(message) => fail(message),
            _ => fail(format!("process {} answered out of turn", self.pid)),
        }
    }
}

fn has_gone(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), UnexpectedEof | ConnectionReset | BrokenPipe)
}
