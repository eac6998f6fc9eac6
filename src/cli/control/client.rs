//! A command's end of the control channel.

use std::io::{self, BufReader, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::address::{Address, Use};
use super::credentials::Credentials;
use super::message::{Hello, Outcome, Reply, Request, Role, Step, receive, send};
use super::relay;
use crate::cli::pipe::{BUFFER, Metered};
use crate::cli::{Context, Result, fail, paths};
use crate::fuse::mount_table;
use crate::text::escape;

/// How long a live process may take to say hello, which needs no disk.
const TIMEOUT: Duration = Duration::from_secs(10);
/// How long a filesystem that is unmounted here may still be in use.
const IN_USE_GRACE: Duration = Duration::from_secs(3);

/// A connection to the process that holds a pool, good for one request.
pub(in crate::cli) struct Peer {
    pub hello: Hello,
    who: Credentials,
    /// Becomes readable when the process ends. Old kernels have none.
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

    /// Whether it may be sent a key for the pool of `config`. Owning one of its disks is not enough.
    pub fn may_have_key(&self, config: Option<&Path>) -> bool {
        let owner = config.and_then(|path| path.metadata().ok()).map(|found| found.uid());
        [Some(0), Some(rustix::process::geteuid().as_raw()), owner].contains(&Some(self.who.user))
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
        let Ok(stream) = address.connect(TIMEOUT) else { return Ok(None) };
        let Ok(peer) = Credentials::of(&stream) else { return Ok(None) };
        if !(peer.is_root_or_us() || is_owner(peer.user)) {
            return Ok(None);
        }
        let process = peer.open_process(&stream);
        stream.set_read_timeout(Some(TIMEOUT))?;
        let mut stream = BufReader::with_capacity(BUFFER, stream);
        let holder = format!("{peer} holds the pool");
        match receive(&mut stream) {
            Ok(Reply::Hello(hello)) => {
                stream.get_ref().set_read_timeout(None)?;
                Ok(Some(Self { hello, who: peer, process, stream }))
            }
            Ok(_) => fail(format!(
                "{holder}, and takes commands only from root and its owner (uid {}); try sudo",
                peer.user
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
            let process = self.who;
            format!("busy with `cascadefs {name}` ({process}); wait for it, or stop it")
        };
        match &self.hello.role {
            Role::Mount(dir) if mount_table::find(dir.as_ref()).is_none() => format!(
                "already mounted at {} ({}), where it is detached or hidden but still in use",
                escape(dir),
                self.who
            ),
            Role::Mount(dir) => {
                format!("already mounted at {} ({})", escape(dir), self.who)
            }
            Role::Command(name) => busy(name),
            Role::Extract => busy("extract"),
        }
    }

    /// Has the process carry out `request`. Gives `None` if it is letting go of the pool instead.
    pub fn ask(
        mut self,
        name: &'static str,
        request: &Request,
        watch: &mut dyn FnMut(Step),
    ) -> Result<Option<Outcome>> {
        if request.needs_snapshots() && !self.hello.has_snapshots {
            return fail(format!(
                "{} holds the pool, and is an older release that has no snapshots; unmount the pool, \
                 and mount it again",
                self.who
            ));
        }
        if matches!(request, Request::Import(_) | Request::Administer(_)) && !self.hello.has_admin {
            return fail(format!(
                "{} holds the pool, and is an older release that has no `{name}`; unmount the pool, and \
                 mount it again",
                self.who
            ));
        }
        if request.has_min_n() && !self.hello.has_admin {
            return fail(format!(
                "{} holds the pool, and is an older release that has no `min_n`; unmount the pool, \
                 and mount it again",
                self.who
            ));
        }
        let mut started = false;
        let mut reply = send(self.stream.get_ref(), request).and_then(|()| self.reply());
        let mut stdout = request.uses_pipe().then(|| Metered::stdout(name)).transpose()?;
        loop {
            let passed = match (&reply, &mut stdout) {
                (Ok(Reply::Progress(step)), _) => {
                    watch(*step);
                    Ok(())
                }
                (Ok(Reply::InputWanted), Some(_)) => relay::feed(self.stream.get_ref()),
                (Ok(Reply::Output(len)), Some(stdout)) => {
                    match relay::pass_on(&mut self.stream, *len, stdout) {
                        Ok(written) => Ok(written.context("cannot write the output")?),
                        Err(error) => Err(error),
                    }
                }
                _ => break,
            };
            started = true;
            reply = passed.and_then(|()| self.reply());
        }
        match reply {
            Ok(Reply::Closing) => Ok(None),
            Err(error) if has_gone(&error) && !started => Ok(None),
            Err(error) if has_gone(&error) && matches!(request, Request::Receive) => fail(format!(
                "{} has let go of the pool; a stream that was not received whole has changed nothing, \
                 so run the command again",
                self.who
            )),
            Err(error) if has_gone(&error) && matches!(request, Request::Import(_)) => {
                fail(format!(
                    "{} has let go of the pool; no file is lost, and the same command goes on from here",
                    self.who
                ))
            }
            reply => self.outcome(reply).map(Some),
        }
    }

    /// Runs `unmount`, then waits until the process has closed the pool and ended.
    pub fn await_release(mut self, unmount: impl FnOnce() -> Result<()>) -> Result<()> {
        // The first report shows that the process will not end without telling us how.
        let listening = send(self.stream.get_ref(), &Request::AwaitRelease);
        let mut reply = listening.and_then(|()| self.reply());
        unmount()?;
        // The reports that piled up during a slow unmount say nothing about what came after it.
        let deadline = Instant::now() + IN_USE_GRACE;
        while let Ok(Reply::Waiting { in_use }) = reply {
            if in_use && Instant::now() > deadline {
                let close = match self.who.pid {
                    Some(pid) => format!("`kill {pid}`"),
                    None => "SIGTERM to its daemon, in another PID namespace".into(),
                };
                return fail(format!(
                    "the pool is unmounted here, but a bind mount or a container still uses it\n  \
                     Unmount it there too, or close the pool with {close}."
                ));
            }
            reply = self.reply();
        }
        let outcome = self.outcome(reply);
        // Until it ends, its open files would keep the disks from being unmounted in turn.
        if let Some(process) = &self.process {
            let timeout = Timespec { tv_sec: 5, tv_nsec: 0 };
            let _ = poll(&mut [PollFd::new(process, PollFlags::IN)], Some(&timeout));
        }
        outcome.map(drop)
    }

    /// Waits until the process has ended, or has closed the pool.
    pub fn await_end(mut self) {
        if let Some(process) = &self.process {
            drop(self.stream);
            let _ = poll(&mut [PollFd::new(process, PollFlags::IN)], None);
        } else if send(self.stream.get_ref(), &Request::AwaitRelease).is_ok() {
            while let Ok(Reply::Waiting { .. }) = self.reply() {}
        }
    }

    fn reply(&mut self) -> io::Result<Reply> {
        receive(&mut self.stream)
    }

    fn outcome(&self, reply: io::Result<Reply>) -> Result<Outcome> {
        match reply.context(format!("lost touch with {}, which held the pool", self.who))? {
            Reply::Done(outcome) => Ok(*outcome),
            Reply::Failed(message) => fail(message),
            _ => fail(format!("{} answered out of turn", self.who)),
        }
    }
}

fn has_gone(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), UnexpectedEof | ConnectionReset | BrokenPipe)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unmount_that_waited_for_sleeping_disks_is_not_taken_for_a_bind_mount() {
        let (ours, daemon) = UnixStream::pair().unwrap();
        let role = Role::Mount("/pool".into());
        let hello = Hello {
            pool: "id".into(),
            config: "/config".into(),
            role,
            closing: false,
            has_snapshots: true,
            has_admin: true,
            is_encrypted: None,
        };
        let who = Credentials::of(&ours).unwrap();
        let peer = Peer { hello, who, process: None, stream: BufReader::new(ours) };
        // A minute's reports, from while the kernel was still flushing.
        (0..60).for_each(|_| send(&daemon, &Reply::Waiting { in_use: true }).unwrap());
        send(&daemon, &Reply::Done(Box::new(Outcome::Released))).unwrap();
        peer.await_release(|| Ok(())).unwrap();
    }
}
