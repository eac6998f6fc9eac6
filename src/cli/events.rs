//! Runs the operator's `on_event` command.

use std::io::{self, ErrorKind, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process_group};

use super::config::Config;
use super::{daemon, show};
use crate::service::{Event, EventKind, Health};
use crate::text::escape;

/// How long a command may run before it is killed, so that later events get their turn.
const TIME_LIMIT: Duration = Duration::from_secs(60);
/// How long the end of a mount waits for the commands that are still to run.
const LAST_CALL: Duration = Duration::from_secs(3);
const MAX_WAITING: usize = 64;

/// The command, and what it is told about the pool.
pub(super) struct Hook {
    command: String,
    config: PathBuf,
    folder: PathBuf,
    pool: String,
    mount_point: PathBuf,
}

impl Hook {
    pub fn new(config: &Config, pool: &str, mount_point: Option<&Path>) -> Option<Self> {
        config.hook_warning().iter().for_each(|warning| show::warning(warning));
        Some(Self {
            command: config.on_event.clone()?,
            config: config.path.clone(),
            folder: config.folder().to_owned(),
            pool: pool.to_owned(),
            mount_point: mount_point.map(Path::to_owned).unwrap_or_default(),
        })
    }

    /// A shell that runs `script`. The details go in its environment, never into its text.
    fn shell(&self, script: &str, event: &Event) -> Command {
        let mut shell = Command::new("/bin/sh");
        shell
            .args(["-c", script])
            .env("CASCADEFS_EVENT", show::name(&event.kind))
            .env("CASCADEFS_HEALTH", show::name(&event.health))
            .env("CASCADEFS_MESSAGE", &event.message)
            .env("CASCADEFS_POOL", &self.pool)
            .env("CASCADEFS_CONFIG", &self.config)
            .env("CASCADEFS_MOUNT_POINT", &self.mount_point)
            .env_remove(daemon::MARK)
            .env_remove("NOTIFY_SOCKET")
            .process_group(0);
        shell
    }

    /// Runs the command to its end.
    pub fn run(&self, event: &Event) -> Result<(), String> {
        let kind = show::name(&event.kind);
        let child = self
            .shell(&self.command, event)
            .current_dir(&self.folder)
            .stdin(Stdio::null())
            .stdout(io::stderr())
            .spawn();
        match child.and_then(|child| wait_or_kill(child, TIME_LIMIT)) {
            Ok(status) if status.success() => Ok(()),
            Ok(status) => Err(format!("on_event failed for {kind} ({status})")),
            Err(error) => Err(format!("on_event failed for {kind}: {error}")),
        }
    }
}

/// A daemon that is killed cannot tell of it. So a shell waits on a pipe from the daemon, and runs
/// the hook if the pipe closes before the line that dismisses it.
struct Sentinel(Child);

impl Sentinel {
    /// It ignores the signals with which systemd clears up after a dead service.
    const SCRIPT: &str = r#"trap '' HUP INT TERM; read -r _ && exit
        cd "$CASCADEFS_FOLDER" && exec timeout -s KILL "$1" /bin/sh -c "$CASCADEFS_HOOK""#;

    fn post(hook: &Hook) -> io::Result<Self> {
        let dir = escape(&hook.mount_point);
        let message = format!("the daemon has died; {dir} is unusable until it is mounted again");
        let event = Event { kind: EventKind::DaemonDied, health: Health::Degraded, message };
        hook.shell(Self::SCRIPT, &event)
            .args(["on_event", &TIME_LIMIT.as_secs().to_string()])
            .env("CASCADEFS_FOLDER", &hook.folder)
            .env("CASCADEFS_HOOK", &hook.command)
            .current_dir("/")
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .map(Self)
    }
}

impl Drop for Sentinel {
    fn drop(&mut self) {
        if let Some(mut pipe) = self.0.stdin.take().filter(|_| !thread::panicking()) {
            let _ = pipe.write_all(b"\n").and_then(|()| self.0.wait());
        }
    }
}

/// Runs a hook for one event after another, so that the pool never waits for it.
pub(super) struct Queue {
    /// `None` marks the end.
    events: SyncSender<Option<Event>>,
    /// Disconnects when the last command has run.
    finished: Mutex<Receiver<()>>,
    hook: Arc<Mutex<Option<Arc<Hook>>>>,
    sentinel: Mutex<Option<Sentinel>>,
}

impl Queue {
    pub fn start(hook: Option<Hook>) -> io::Result<Self> {
        let (events, waiting) = mpsc::sync_channel(MAX_WAITING);
        let (running, finished) = mpsc::channel();
        let queue = Self {
            events,
            finished: finished.into(),
            hook: Arc::default(),
            sentinel: Mutex::default(),
        };
        queue.set_hook(hook);
        let current = queue.hook.clone();
        thread::Builder::new().name("on_event".into()).spawn(move || {
            let _running = running;
            while let Ok(Some(event)) = waiting.recv() {
                let hook = current.lock().clone();
                if let Some(Err(problem)) = hook.map(|hook| hook.run(&event)) {
                    log::error!("{problem}");
                }
            }
        })?;
        Ok(queue)
    }

    pub fn set_hook(&self, hook: Option<Hook>) {
        *self.sentinel.lock() =
            hook.as_ref().map(Sentinel::post).transpose().unwrap_or_else(|error| {
                log::error!("on_event will not hear if the daemon dies: {error}");
                None
            });
        *self.hook.lock() = hook.map(Arc::new);
    }

    pub fn listener(&self) -> Box<dyn Fn(Event) + Send + Sync> {
        let events = self.events.clone();
        Box::new(move |event| {
            if events.try_send(Some(event)).is_err() {
                log::error!("on_event is too far behind, and misses an event");
            }
        })
    }

    pub fn finish(&self) {
        let _ = self.events.try_send(None);
        let _ = self.finished.lock().recv_timeout(LAST_CALL);
        self.sentinel.lock().take();
    }
}

/// Waits for `child`. After `limit` it is killed, with its process group if it leads one.
pub(super) fn wait_or_kill(mut child: Child, limit: Duration) -> io::Result<ExitStatus> {
    let deadline = Instant::now() + limit;
    while Instant::now() < deadline {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        thread::sleep(Duration::from_millis(20));
    }
    let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
    child.kill()?;
    // A process that waits on a hung disk outlasts the signal.
    thread::spawn(move || child.wait());
    Err(io::Error::new(ErrorKind::TimedOut, format!("it was killed after {limit:?}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn details_reach_the_command_as_data() {
        let dir = tempfile::tempdir().unwrap();
        let text = r#"disks = ["a", "b"]
            on_event = 'printf %s "$CASCADEFS_EVENT $CASCADEFS_HEALTH $CASCADEFS_MESSAGE" > heard'"#;
        let config = Config::parse(text.as_bytes(), &dir.path().join("pool.toml")).unwrap();
        let message = "'; touch a; $(touch b)".to_owned();
        let event = Event { kind: EventKind::DamageFound, health: Health::Damaged, message };
        Hook::new(&config, "id", None).unwrap().run(&event).unwrap();

        let heard = std::fs::read_to_string(dir.path().join("heard")).unwrap();
        assert_eq!(heard, format!("damage_found damaged {}", event.message));
        assert_eq!(dir.path().read_dir().unwrap().count(), 1);
    }

    #[test]
    fn a_command_that_hangs_is_killed() {
        let child = Command::new("sleep").arg("3600").process_group(0).spawn().unwrap();
        let error = wait_or_kill(child, Duration::from_millis(50)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut);
    }
}
