//! The end of the control channel that holds the pool.

use std::collections::BTreeSet;
use std::io::{self, BufReader, BufWriter, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::address::{Endpoint, Signpost, Use};
use super::credentials::Credentials;
use super::message::{Admin, Hello, Outcome, Reply, Request, Role, receive, send};
use super::relay::{Input, Output};
use crate::cli::pipe::{BUFFER, Pipe};
use crate::cli::{Context, Failure, Result, job, paths};
use crate::fuse::session::Session;
use crate::service::{Layout, Service};

/// How long a client may take to send its request, or to take a reply.
const TIMEOUT: Duration = Duration::from_secs(30);
/// How long an import waits for another, whose command may have just been stopped.
const IMPORT_TIMEOUT: Duration = Duration::from_secs(10);
const PROGRESS_EVERY: Duration = Duration::from_millis(100);

/// An open pool that other commands can find and reach.
pub(in crate::cli) struct Server {
    /// The mount, once there is one.
    pub session: OnceLock<Session>,
    /// What reads the mount's config again.
    pub reload: OnceLock<Box<dyn Fn() -> Result<()> + Send + Sync>>,
    service: Arc<Service>,
    hello: Hello,
    endpoint: Endpoint,
    signposts: Mutex<Vec<(PathBuf, Signpost)>>,
    mount_signpost: Mutex<Option<Signpost>>,
    /// Held during an import, since two would each count on the same room.
    importing: Mutex<()>,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    closing: bool,
    /// How the closing ended.
    closed: Option<Result<(), String>>,
    /// The requests that are still owed an answer.
    requests: usize,
}

impl Server {
    /// Starts answering for `service`, which the `config` opened on `disks`.
    pub fn start(
        service: Arc<Service>,
        config: &Path,
        disks: &[PathBuf],
        role: Role,
    ) -> Result<Arc<Self>> {
        let start = || -> io::Result<_> {
            let (endpoint, listeners) = Endpoint::listen()?;
            let mount_signpost = match &role {
                Role::Mount(dir) => Some(endpoint.signpost(Use::MountPoint, dir.as_ref())?),
                Role::Command(_) | Role::Extract => None,
            };
            let server = Arc::new(Self {
                session: OnceLock::new(),
                reload: OnceLock::new(),
                hello: Hello {
                    pool: service.pool_id(),
                    config: config.into(),
                    role,
                    closing: false,
                    has_snapshots: true,
                    has_admin: true,
                    is_encrypted: Some(service.is_encrypted()),
                },
                service,
                endpoint,
                signposts: Mutex::default(),
                mount_signpost: Mutex::new(mount_signpost),
                importing: Mutex::default(),
                state: Mutex::default(),
                changed: Condvar::new(),
            });
            server.point_from(disks.to_vec())?;
            for listener in listeners {
                let accepting = Arc::clone(&server);
                thread::Builder::new()
                    .name("control".into())
                    .spawn(move || accepting.accept(&listener))?;
            }
            Ok(server)
        };
        start().context("cannot open the control channel")
    }

    /// Closes the pool, and tells those who wait for that how it went.
    pub fn close(&self) -> Result<()> {
        self.state.lock().closing = true;
        let closed = self.service.close().map_err(|error| {
            format!("the last changes may be lost, since the pool did not close cleanly: {error}")
        });
        let mut state = self.state.lock();
        state.closed = Some(closed.clone());
        self.changed.notify_all();
        self.changed.wait_while_for(&mut state, |state| state.requests > 0, Duration::from_secs(2));
        // A thread that is stuck on a hung disk keeps the process's sockets open after it has
        // exited, and the next command would wait in vain for them to answer.
        self.signposts.lock().clear();
        self.mount_signpost.lock().take();
        self.endpoint.close();
        closed.map_err(Failure)
    }

    /// Makes these disks, under their listed and their real paths, the ones that lead here.
    fn point_from(&self, disks: Vec<PathBuf>) -> io::Result<()> {
        let mut wanted: BTreeSet<_> = paths::all_real(&disks).into_iter().chain(disks).collect();
        let mut signposts = self.signposts.lock();
        signposts.retain(|(path, _)| wanted.remove(path));
        for path in wanted {
            let signpost = self.endpoint.signpost(Use::Disk, &path)?;
            signposts.push((path, signpost));
        }
        Ok(())
    }

    fn is_closing(&self) -> bool {
        self.state.lock().closing || self.session.get().is_some_and(|mount| !mount.is_connected())
    }

    fn accept(self: Arc<Self>, listener: &UnixListener) {
        for stream in listener.incoming() {
            let Ok(stream) = stream else {
                // Out of file descriptors, most likely, which spinning would not mend.
                thread::sleep(Duration::from_millis(100));
                continue;
            };
            if !Credentials::of(&stream).is_ok_and(|caller| caller.is_root_or_us()) {
                let _ = send(&stream, &Reply::Refused);
                continue;
            }
            let server = Arc::clone(&self);
            let _ = thread::Builder::new().name("request".into()).spawn(move || {
                if let Err(error) = server.converse(&stream) {
                    log::debug!("a control connection ended: {error}");
                }
            });
        }
    }

    fn converse(&self, stream: &UnixStream) -> io::Result<()> {
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        send(stream, &Reply::Hello(Hello { closing: self.is_closing(), ..self.hello.clone() }))?;
        let request = receive(&mut BufReader::new(stream))?;

        self.state.lock().requests += 1;
        let sent = match request {
            Request::AwaitRelease => self.report_release(stream),
            request => send(stream, &self.answer(&request, stream)),
        };
        self.state.lock().requests -= 1;
        self.changed.notify_all();
        sent
    }

    fn answer(&self, request: &Request, stream: &UnixStream) -> Reply {
        if self.is_closing() {
            return Reply::Closing;
        }
        let imports = matches!(request, Request::Import(import) if !import.is_dry_run);
        // An import would not know to spare the new key.
        let excludes_imports = imports || matches!(request, Request::ChangeKey(_));
        let turn = excludes_imports.then(|| self.importing.try_lock_for(IMPORT_TIMEOUT));
        if matches!(turn, Some(None)) {
            return Reply::Failed("an import is under way; wait for it, or stop it".into());
        }
        if let (Request::Administer(Admin::Reload), Role::Mount(_)) = (request, &self.hello.role) {
            return match self.reload.get().map(|reload| reload()) {
                Some(Ok(())) => Reply::Done(Box::new(Outcome::Done)),
                Some(Err(Failure(why))) => Reply::Failed(format!("{why}\n  Nothing was changed.")),
                None => Reply::Failed("the pool is still being mounted; try again".into()),
            };
        }
        let mut next_report = Instant::now();
        // A report that cannot be sent means that the caller has gone, so nobody waits any more.
        let mut watch = |step| {
            if Instant::now() < next_report {
                return true;
            }
            next_report = Instant::now() + PROGRESS_EVERY;
            send(stream, &Reply::Progress(step)).is_ok()
        };
        // The program at the other end of a pipe may take any time.
        if request.uses_pipe() {
            let _ = (stream.set_read_timeout(None), stream.set_write_timeout(None));
        }
        if let (Some(session), Request::CreateSnapshot(_) | Request::Receive) =
            (self.session.get(), request)
        {
            session.await_writeback();
        }
        let input = &mut BufReader::with_capacity(BUFFER, Input::new(stream));
        let output = &mut BufWriter::with_capacity(BUFFER, Output(stream));
        let outcome = job::run(&self.service, request, &mut watch, Pipe { input, output });
        // No output may follow the last reply.
        let _ = output.flush();
        if let Request::Rebuild { layout, .. } | Request::Reshape(layout) = request
            && outcome.is_ok()
            && let Err(error) = self.point_from(Layout::from(layout).disks)
        {
            log::warn!("commands may not find this mount by its new disks: {error}");
        }
        match outcome {
            Ok(outcome) => Reply::Done(Box::new(outcome)),
            Err(_)
                if matches!(request, Request::Status(_) | Request::FullStatus(_))
                    && self.is_closing() =>
            {
                Reply::Closing
            }
            Err(Failure(message)) => Reply::Failed(message),
        }
    }

    fn report_release(&self, stream: &UnixStream) -> io::Result<()> {
        // The caller reads nothing while it unmounts, which takes as long as the disks do.
        stream.set_write_timeout(None)?;
        loop {
            send(stream, &Reply::Waiting { in_use: !self.is_closing() })?;
            let mut state = self.state.lock();
            let second = Duration::from_secs(1);
            self.changed.wait_while_for(&mut state, |state| state.closed.is_none(), second);
            let reply = match state.closed.clone() {
                None => continue,
                Some(Ok(())) => Reply::Done(Box::new(Outcome::Released)),
                Some(Err(message)) => Reply::Failed(message),
            };
            drop(state);
            return send(stream, &reply);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::address::Address;
    use super::*;
    use crate::service::{Opening, Policy};

    #[test]
    fn a_process_that_has_closed_its_pool_is_not_found_though_it_lingers() {
        let folder = tempfile::tempdir().unwrap();
        let paths = ["a", "b"].map(|name| folder.path().join(name));
        let layout = Layout { disks: paths.to_vec(), code: Default::default() };
        let opening = Opening::or_creating();
        let service = Service::open(&layout, Policy::default(), opening).unwrap();
        let role = Role::Mount(paths[0].clone().into());
        let server = Server::start(service, folder.path(), &paths, role).ok().unwrap();
        let found = || [Use::Disk, Use::MountPoint].map(|kind| Address::find(kind, &paths).len());
        assert_eq!(found(), [1, 1]);
        assert!(server.close().is_ok());
        // A child that another test is starting has our sockets until it execs.
        let is_gone = |_| {
            thread::sleep(Duration::from_millis(10));
            found() == [0, 0]
        };
        assert!((0..1000).any(is_gone));
    }
}
