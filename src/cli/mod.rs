//! What the operator touches: commands, the config, output and the control channel.

mod admin;
mod args;
mod commands;
pub(crate) mod config;
pub(crate) mod control;
mod daemon;
mod dead_mounts;
mod events;
mod extract;
mod helper;
mod import;
mod iostat;
mod job;
mod key_source;
mod keys;
mod logging;
mod mount;
mod paths;
mod pipe;
mod plan;
mod protection;
mod reach;
mod remount;
mod show;
mod snapshots;
mod unmount;
mod utab;
mod watch;
mod withdraw;

use std::fmt::Display;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use self::args::{Args, Command, KeyAction};
use self::config::Config;
use self::unmount::Manner;
use crate::service::{Health, Pause};

/// Why a command failed, in full: what happened, to what, and what to do next.
#[derive(Debug)]
pub(crate) struct Failure(String);

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}

type Result<T, E = Failure> = std::result::Result<T, E>;

fn fail<T>(message: impl Into<String>) -> Result<T> {
    Err(Failure(message.into()))
}

/// Puts what was being done in front of an error.
trait Context<T> {
    fn context(self, doing: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn context(self, doing: impl Display) -> Result<T> {
        self.map_err(|error| Failure(format!("{doing}: {error}")))
    }
}

/// The exit codes, but for 2, with which `clap` reports wrong usage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Exit {
    Done = 0,
    Failed = 1,
    Degraded = 3,
    Damaged = 4,
}

impl From<Health> for Exit {
    fn from(health: Health) -> Self {
        match health {
            Health::Healthy => Self::Done,
            Health::Degraded => Self::Degraded,
            Health::Damaged => Self::Damaged,
        }
    }
}

/// Runs the command that this process was started with.
pub(crate) fn run() -> ExitCode {
    daemon::close_inherited_files();
    daemon::limit_heaps();
    let exit = helper::translate(std::env::args_os().collect())
        .and_then(|words| dispatch(Args::parse_from(words)))
        .unwrap_or_else(|Failure(message)| {
            show::error(&message);
            Exit::Failed
        });
    ExitCode::from(exit as u8)
}

fn dispatch(args: Args) -> Result<Exit> {
    logging::start(matches!(args.command, Command::Mount { .. }));
    // A pool keeps many shard files open. Failing to raise the limit leaves a usable one.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });

    let config = || Config::find(args.config.as_deref());
    match args.command {
        Command::Mount { dir, options, .. } if remount::is_asked_for(&options) => {
            remount::run(&dir, &options)
        }
        Command::Mount { dir, foreground: false, .. } if !daemon::is_daemon() => {
            daemon::launch(&dir)
        }
        Command::Mount { dir, options, .. } => mount::run(config()?, &dir, &options),
        Command::Unmount { dir, lazy, force } => unmount::run(&dir, Manner { lazy, force }),
        Command::Watch { dir } => watch::run(&dir),
        Command::Status { json, prometheus, full } => {
            commands::status(args.config.as_deref(), json, prometheus, full)
        }
        Command::Rebuild { json, force } => commands::rebuild(&config()?, json, force),
        Command::Scrub { json } => commands::scrub(&config()?, json),
        Command::Reshape { dry_run, yes, json } => {
            commands::reshape(&config()?, dry_run, yes, json)
        }
        Command::Extract { disks, to, snapshot, key_file } => {
            // A rescue must not fail for want of a readable config.
            extract::run(&disks, &to, snapshot, key_file, config().ok())
        }
        Command::Snapshot { action } => snapshots::run(&config()?, action),
        Command::Send { name, since } => snapshots::send(&config()?, name, since),
        Command::Receive { json } => snapshots::receive(&config()?, json),
        Command::Import(import) => import::run(&config()?, import),
        Command::Key { action: KeyAction::Generate { file } } => keys::generate(&file),
        Command::Key { action: KeyAction::Change { new_key_file, new_key_command } } => {
            keys::change(&config()?, new_key_file, new_key_command)
        }
        Command::Compact { path, merge, json } => admin::compact(&config()?, path, merge, json),
        Command::History { json } => admin::history(&config()?, json),
        Command::Iostat { seconds, count, json } => {
            iostat::run(&config()?, seconds.map(Duration::from_secs), count, json)
        }
        Command::Offline { disk } => admin::offline(&config()?, &disk),
        Command::Online { disk } => admin::online(&config()?, &disk),
        Command::Pause { repair } => {
            admin::pause(&config()?, if repair { Pause::Repair } else { Pause::Upkeep })
        }
        Command::Resume => admin::pause(&config()?, Pause::Nothing),
        Command::Reload => admin::reload(&config()?),
        Command::Check { send_event } => commands::check(&config()?, send_event),
        Command::Plan { disks, shards, losses, json } => {
            let has_config = args.config.is_some() || Config::default_path().is_some();
            let disks = match disks {
                None if has_config => plan::Disks::of(&config()?),
                count => plan::Disks::alike(count.unwrap_or(6).into()),
            };
            plan::run(&disks, shards.map(usize::from), losses.map(usize::from), json)
        }
        Command::Completions { shell } => args::completions(shell),
        Command::Manual { dir } => args::manual(&dir),
    }
}
