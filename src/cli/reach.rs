//! Gets at a pool: through the process that holds it, or else by opening it.

use std::io::{BufReader, BufWriter};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::geteuid;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use super::config::{Config, Note};
use super::control::{Admin, Hello, Holder, Outcome, Peer, Request, Role, Server, Step};
use super::key_source::KeyReader;
use super::pipe::{BUFFER, Metered, Pipe};
use super::show::{self, Meter};
use super::{Context, Result, fail, import, job, paths};
use crate::error::Error;
use crate::fuse::session;
use crate::service::{Access, KeySource, Layout, Memory, NOT_ENCRYPTED, Opening, Policy, Service};
use crate::text::escape;

/// How long to wait for a lock that some other program holds, or a process with another pool.
const LOCK_TIMEOUT: Duration = Duration::from_secs(20);
/// How long to wait for a `status`, or a mount that is still starting. Either may spend two minutes
/// on disks that sleep or hang.
const OPENING_TIMEOUT: Duration = Duration::from_secs(180);
/// How long to wait for a holder that cannot be reached, in case it was only passing.
const UNREACHABLE_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_EVERY: Duration = Duration::from_millis(50);

/// The pool that a command is about.
pub(super) struct Target<'a> {
    layout: &'a Layout,
    config: Option<&'a Config>,
    memory: Memory,
    pub key: Option<Arc<dyn KeySource>>,
    pub note: Option<Note>,
}

pub(super) enum Reached {
    Opened(Arc<Service>),
    HeldBy(Peer),
}

/// An outcome, and where the pool is mounted if it is.
pub(super) struct Answer {
    pub outcome: Outcome,
    pub mount_point: Option<PathBuf>,
}

impl<'a> Target<'a> {
    pub fn of(config: &'a Config) -> Result<Self> {
        let note = Some(Note::beside(&config.path)?);
        let key = config.encryption.clone().map(|origin| KeyReader::new(origin).shared());
        Ok(Self { layout: &config.layout, config: Some(config), memory: config.memory, key, note })
    }

    pub fn without_config(layout: &'a Layout, memory: Memory, key: Arc<dyn KeySource>) -> Self {
        Self { layout, config: None, memory, key: Some(key), note: None }
    }

    /// The id of the pool that the config has mounted before.
    pub fn noted_pool(&self) -> Option<&String> {
        self.note.as_ref()?.pool.as_ref()
    }

    /// Opens the pool, or finds who has. It waits for a holder that is letting go.
    pub fn reach(&self, access: Access, create: bool) -> Result<Reached> {
        let listed = &self.layout.disks;
        if let Some(peer) = self.holder(listed, access)?.filter(|peer| !peer.hello.closing) {
            return Ok(Reached::HeldBy(peer));
        }
        let real = paths::all_real(listed);
        if let Some(config) = self.config {
            config.check_apart(&real)?;
        }
        let root_writes = geteuid().is_root() && !only_reads(access);
        let owner = root_writes.then(|| paths::other_owner(&real)).flatten();
        let mut since = Instant::now();
        let mut was_refused = false;
        let mut tell_at = Some(Instant::now() + Duration::from_secs(3));
        loop {
            match self.holder(&real, access)? {
                Some(peer) if !peer.hello.closing => return Ok(Reached::HeldBy(peer)),
                Some(_) => since = Instant::now(),
                None => {
                    let (expect, key) = (self.noted_pool().cloned(), self.key.clone());
                    let opening = Opening { access, create, expect, key };
                    let policy = self.config.map_or_else(Policy::default, |c| c.policy.clone());
                    let compression = self.config.map_or(0, |config| config.compression);
                    match Service::open_within(
                        self.memory,
                        compression,
                        self.layout,
                        policy,
                        opening,
                    ) {
                        Ok(service) => {
                            if let Some(user) = owner {
                                show::warning(&format!(
                                    "this pool belongs to uid {user}, who cannot read what root \
                                     writes to it; to give it back, `chown -R {user}` its disks"
                                ));
                            }
                            return Ok(Reached::Opened(service));
                        }
                        Err(Error::Busy(why)) => match self.check_worth_waiting(&real, &why, since)
                        {
                            // One more try, since a holder that let go just now looks like one that
                            // is hidden.
                            Err(failure) if was_refused => return Err(failure),
                            verdict => was_refused = verdict.is_err(),
                        },
                        Err(_) if paths::are_forbidden(&real) => {
                            return fail(
                                "only root and the pool's owner may read its disks; try sudo",
                            );
                        }
                        Err(error) => return Err(error.into()),
                    }
                }
            }
            if tell_at.take_if(|time| *time < Instant::now()).is_some() {
                show::note("waiting for another process to release the pool");
            }
            thread::sleep(RETRY_EVERY);
        }
    }

    /// The process that holds this pool. Sharing one disk with it is not enough, since a config
    /// may list another pool's disk by mistake.
    fn holder(&self, disks: &[PathBuf], access: Access) -> Result<Option<Peer>> {
        Peer::holding(disks, |hello: &Hello, held| match self.noted_pool() {
            _ if only_reads(access) && matches!(hello.role, Role::Extract) => false,
            Some(pool) => *pool == hello.pool,
            None => held * 2 > disks.len() || self.config.is_some_and(|c| c.path == hello.config),
        })
    }

    /// Fails if the lock that has been refused `since` then is not likely to come free.
    fn check_worth_waiting(&self, disks: &[PathBuf], why: &str, since: Instant) -> Result<()> {
        let waited = since.elapsed();
        if waited < UNREACHABLE_TIMEOUT {
            return Ok(());
        }
        let holder = Holder::of(disks);
        if waited < LOCK_TIMEOUT && !matches!(holder, Holder::OutOfReach(_)) {
            return Ok(());
        }
        match (Peer::holding(disks, |_, _| true)?, holder) {
            (Some(_), _) if waited < LOCK_TIMEOUT => Ok(()),
            // It has only just finished opening, and the next round finds it.
            (Some(_), _) if self.holder(disks, Access::ReadOnly)?.is_some() => Ok(()),
            (Some(peer), _) => fail(format!("{why}\n  Its pool is {}.", peer.describe())),
            (None, Holder::OutOfReach(reason)) => fail(format!("{why}\n  {reason}")),
            (None, Holder::Working) if waited < OPENING_TIMEOUT => Ok(()),
            (None, _) => fail(format!("{why}\n  Wait for that process to end, and try again.")),
        }
    }

    /// Has `request` carried out by the daemon, or here. `name` is the command's.
    pub fn perform(&self, name: &'static str, request: &Request) -> Result<Answer> {
        let mut meter = Meter::new(name);
        // A stream or an import may go into a pool that has never been mounted.
        let creates = self.note.as_ref().filter(|note| {
            note.pool.is_none() && matches!(request, Request::Receive | Request::CreatePool)
        });
        loop {
            let peer = match self.reach(access_for(request), creates.is_some())? {
                Reached::HeldBy(peer) => peer,
                Reached::Opened(service) => {
                    if let Some(note) = creates {
                        note.write(&service.pool_id())
                            .context(format!("cannot write {}", escape(&note.path)))?;
                    }
                    let outcome = self.perform_here(service, name, request, &mut meter)?;
                    return Ok(Answer { outcome, mount_point: None });
                }
            };
            let expects_encryption = self.config.is_some_and(|config| config.encryption.is_some());
            if expects_encryption && peer.hello.is_encrypted == Some(false) {
                return fail(NOT_ENCRYPTED);
            }
            let mount_point = match (&peer.hello.role, request) {
                (Role::Mount(dir), _) => Some(PathBuf::from(dir)),
                (Role::Command(_), _) if request.is_question() => None,
                _ => return fail(format!("the pool is {}", peer.describe())),
            };
            if let (Some(dir), Some(to)) = (&mount_point, request.destination())
                && Path::new(to).starts_with(dir)
            {
                return fail(format!("{} is inside the pool; extract elsewhere", escape(to)));
            }
            if request.has_key() && !peer.may_have_key(self.config.map(|it| it.path.as_path())) {
                return fail(
                    "another user holds the pool and does not own its config, so is sent no key; run the command as that user",
                );
            }
            match (&mount_point, request) {
                (_, Request::CreatePool) => {
                    return Ok(Answer { outcome: Outcome::Done, mount_point });
                }
                (Some(dir), Request::Import(wanted)) => import::check_beside_mount(wanted, dir)?,
                _ => {}
            }
            if let (Some(dir), Request::CreateSnapshot(_) | Request::Receive) =
                (&mount_point, request)
            {
                session::start_writeback(dir);
            }
            if let Some(outcome) = peer.ask(name, request, &mut |step| meter.update(step))? {
                return Ok(Answer { outcome, mount_point });
            }
            if matches!(request, Request::ChangeKey(_)) {
                return fail(
                    "the daemon ended before it answered, so either key may be the valid one; keep \
                     both, and try each with `cascadefs status`",
                );
            }
            thread::sleep(RETRY_EVERY);
        }
    }

    fn perform_here(
        &self,
        service: Arc<Service>,
        name: &'static str,
        request: &Request,
        meter: &mut Meter,
    ) -> Result<Outcome> {
        if request.is_question() || matches!(request, Request::CreatePool) {
            let outcome = job::run_unpiped(&service, request, &mut |_| true);
            service.close()?;
            return outcome;
        }
        let interrupted = Arc::new(AtomicBool::new(false));
        // One that waits for a pipe could not stop, and loses nothing by ending at once.
        for signal in [SIGINT, SIGTERM].into_iter().filter(|_| !request.uses_pipe()) {
            // The first signal stops the work cleanly, and a second one ends the process.
            flag::register_conditional_default(signal, Arc::clone(&interrupted))?;
            flag::register(signal, Arc::clone(&interrupted))?;
        }
        let config = self.config.map_or(Path::new(""), |config| &config.path);
        let role = match request {
            _ if request.destination().is_some() => Role::Extract,
            _ => Role::Command(name.to_owned()),
        };
        let server = Server::start(Arc::clone(&service), config, &self.layout.disks, role)?;
        let mut watch = |step| {
            meter.update(step);
            !interrupted.load(Ordering::Relaxed)
        };
        let outcome = match request.uses_pipe() {
            true => run_piped(&service, name, request, &mut watch),
            false => job::run_unpiped(&service, request, &mut watch),
        };
        let closed = server.close();
        outcome.and_then(|outcome| closed.map(|()| outcome))
    }
}

fn run_piped(
    service: &Service,
    name: &'static str,
    request: &Request,
    watch: &mut dyn FnMut(Step) -> bool,
) -> Result<Outcome> {
    let input = &mut BufReader::with_capacity(BUFFER, Metered::stdin()?);
    let output = &mut BufWriter::with_capacity(BUFFER, Metered::stdout(name)?);
    job::run(service, request, watch, Pipe { input, output })
}

fn only_reads(access: Access) -> bool {
    matches!(access, Access::ReadOnly | Access::Salvage)
}

fn access_for(request: &Request) -> Access {
    match request {
        Request::Status(_)
        | Request::FullStatus(_)
        | Request::PlanReshape(_)
        | Request::ListSnapshots { .. }
        | Request::Diff { .. }
        | Request::Send { .. }
        | Request::Administer(Admin::History | Admin::IoReport | Admin::Reload)
        | Request::AwaitRelease => Access::ReadOnly,
        Request::Extract { .. } | Request::ExtractSnapshot { .. } => Access::Salvage,
        Request::Import(import) if import.is_dry_run => Access::ReadOnly,
        Request::Scrub
        | Request::Reshape(_)
        | Request::CreateSnapshot(_)
        | Request::DeleteSnapshots(_)
        | Request::Rollback(_)
        | Request::ChangeKey(_)
        | Request::Administer(_)
        | Request::CreatePool
        | Request::Import(_)
        | Request::Receive => Access::Write,
        Request::Rebuild { .. } => Access::Rebuild,
    }
}
