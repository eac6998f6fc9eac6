//! The life of a mount: open the pool, serve it, and close it however the mount ends.

use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};

use super::config::Config;
use super::control::{Role, Server};
use super::events::{Hook, Queue};
use super::key_source::KeyReader;
use super::protection::Protection;
use super::reach::{Reached, Target};
use super::withdraw::{End, forward_signals, withdraw};
use super::{Context, Exit, Failure, Result, daemon, fail, logging, paths, show, unmount, utab};
use crate::fuse::mount_table;
use crate::fuse::options::MountOptions;
use crate::fuse::session::{self, Session};
use crate::service::{Access, Service};
use crate::text::escape;

pub(super) fn run(mut config: Config, dir: &Path, options: &[String]) -> Result<Exit> {
    let mut options = MountOptions::parse(&options.join(",")).map_err(Failure)?;
    let dir = paths::real(&paths::absolute(dir)?);
    config.check_mount_point(&dir, &paths::all_real(&config.layout.disks))?;
    session::check_available()?;
    logging::redirect(config.log_file.as_deref(), daemon::is_daemon())?;
    // The working directory would otherwise keep its filesystem busy.
    std::env::set_current_dir("/")?;

    let protection = Protection::start();
    config.on_event = config.on_event.map(|command| protection.with_old_score(command));
    let config = &config;

    let service = open(config, &dir, &options)?;
    service.notes().iter().for_each(|note| warn(note));
    config.key_warning().iter().for_each(|warning| warn(warning));
    if let Some(why) = service.read_only().filter(|_| !options.is_read_only()) {
        warn(&format!("mounting read-only: {why}; `-o degraded` writes without a majority"));
        options.set_read_only();
    }

    let role = Role::Mount(dir.clone().into());
    let server = Server::start(Arc::clone(&service), &config.path, &config.layout.disks, role)?;
    let hook = Hook::new(config, &service.pool_id(), Some(&dir));
    let events = Arc::new(protection.without_flusher(|| Queue::start(hook))?);
    let mounted = Mounted {
        config: config.path.clone(),
        dir: dir.clone(),
        service: service.clone(),
        events: events.clone(),
        protection,
    };
    server.reload.get_or_init(|| Box::new(move || mounted.reload()));
    let served = serve(config, &dir, &options, &service, &server, &events);
    let closed = server.close();
    events.finish();
    match closed.and(served) {
        Ok(()) => log::info!("unmounted {}", escape(&dir)),
        Err(failure) => {
            if logging::is_redirected() {
                log::error!("{}", failure.0);
            }
            return Err(failure);
        }
    }
    Ok(Exit::Done)
}

/// What the config has a say in while the pool is mounted.
struct Mounted {
    config: PathBuf,
    dir: PathBuf,
    service: Arc<Service>,
    events: Arc<Queue>,
    protection: Protection,
}

impl Mounted {
    /// It reads the file that it was mounted with, so that no caller can give the daemon commands of its
    /// own to run. All that can fail comes before the first change.
    fn reload(&self) -> Result<()> {
        let Mounted { dir, service, events, protection, .. } = self;
        let mut config = Config::find(Some(&self.config))?;
        config.check_mount_point(dir, &paths::all_real(&config.layout.disks))?;
        if config.encryption.is_some() != service.is_encrypted() {
            return fail("[encryption] cannot be added to a pool's config, or taken out of it");
        }
        logging::redirect(config.log_file.as_deref(), daemon::is_daemon())?;
        config.on_event = config.on_event.map(|command| protection.with_old_score(command));
        let hook = Hook::new(&config, &service.pool_id(), Some(dir));
        protection.without_flusher(|| events.set_hook(hook));
        service.set_retention(config.retention);
        service.reconfigure(config.memory, config.compression, config.policy);
        service.record("command", "cascadefs reload");
        log::info!("read the config again");
        Ok(())
    }
}

/// Opens or creates the pool, once `dir` is known to be free for it.
fn open(config: &Config, dir: &Path, options: &MountOptions) -> Result<Arc<Service>> {
    if let Some(mount) = mount_table::find(dir).filter(|_| !unmount::is_dead(dir)) {
        let (dir, source) = (escape(dir), escape(mount.source));
        return fail(format!("the pool of {source} is already mounted at {dir}"));
    }
    if dir.metadata().is_ok_and(|found| !found.is_dir()) {
        return fail(format!("the mount point {} is not a directory", escape(dir)));
    }

    let mut target = Target::of(config)?;
    target.key =
        config.encryption.clone().map(|origin| KeyReader::new(origin).for_mount().shared());
    let may_create = target.noted_pool().is_none() && !options.is_read_only();
    let new_code = config.code(None);
    let access = match options {
        _ if options.is_read_only() => Access::ReadOnly,
        _ if options.degraded => Access::Degraded,
        _ => Access::Write,
    };
    let service = match (target.reach(access, may_create && new_code.is_ok()), new_code) {
        (Ok(Reached::Opened(service)), _) => service,
        (Ok(Reached::HeldBy(peer)), _) => return fail(format!("the pool is {}", peer.describe())),
        (Err(_), Err(no_code)) if may_create => return Err(no_code),
        (Err(failure), _) => return Err(failure),
    };
    if let Some(note) = target.note.filter(|_| may_create)
        && let Err(error) = note.write(&service.pool_id())
    {
        warn(&format!(
            "cannot write {}: {error}; without it, a boot at which no disk mounts would start a \
             new, empty pool",
            escape(&note.path)
        ));
    }
    Ok(service)
}

/// Serves the mount until it is unmounted or a signal asks for that.
fn serve(
    config: &Config,
    dir: &Path,
    options: &MountOptions,
    service: &Arc<Service>,
    server: &Server,
    events: &Queue,
) -> Result<()> {
    let mounting = format!("cannot mount at {}", escape(dir));
    let _listed = utab::Entry::add(dir);
    clear_dead_mount(dir)?;
    std::fs::create_dir_all(dir).context(&mounting)?;
    let (ender, end) = mpsc::channel();
    forward_signals(ender.clone())?;
    let ended = move |result| drop(ender.send(End::Unmounted(result)));
    let largest_request = config.memory.largest_request();
    let session = Session::start(service.fs(), &config.path, dir, options, largest_request, ended);
    let session = session.context(&mounting)?;
    let session = server.session.get_or_init(|| session);
    service.set_retention(config.retention);
    service.start(events.listener());
    log::info!("mounted pool {} at {}", service.pool_id(), escape(dir));
    daemon::announce_ready();

    match end.recv()? {
        End::Unmounted(result) => result.context("the mount ended abruptly"),
        End::Signal(signal) => {
            log::info!("unmounting {} on signal {signal}", escape(dir));
            withdraw(session, dir, &end)
        }
    }
}

/// This comes last before mounting. Until then, and if the pool cannot be opened, the dead mount
/// gives programs errors, where the bare directory would take their writes.
fn clear_dead_mount(dir: &Path) -> Result<()> {
    if mount_table::find(dir).is_some() && unmount::is_dead(dir) {
        let clearing = format!("cannot clear the dead mount at {}", escape(dir));
        session::unmount(dir, true).context(clearing)?;
        warn(&format!("cleared the dead mount that was left at {}", escape(dir)));
    }
    Ok(())
}

/// Tells both the operator who is waiting and the log.
fn warn(message: &str) {
    show::warning(message);
    if logging::is_redirected() {
        log::warn!("{message}");
    }
}
