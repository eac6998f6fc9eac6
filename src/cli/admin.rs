//! The commands of every day: `history`, `offline`, `online`, `pause`, `resume`, `reload` and `compact`,
//! and the test event of `check --send-event`.

use std::path::{Path, PathBuf};

use serde_json::json;

use super::commands::{ask, out_of_turn};
use super::config::Config;
use super::control::{Admin, Outcome, Request};
use super::events::Hook;
use super::reach::Answer;
use super::{Exit, Failure, Result, fail, paths, show};
use crate::service::{Event, EventKind, Health, Pause};
use crate::text::escape;

pub(super) fn administer(config: &Config, name: &'static str, request: Admin) -> Result<Answer> {
    ask(config, name, &Request::Administer(request))
}

fn done(text: &str) -> Result<Exit> {
    show::print(&format!("{text}\n")).map(|()| Exit::Done)
}

pub(super) fn history(config: &Config, json: bool) -> Result<Exit> {
    let Outcome::History(events) = administer(config, "history", Admin::History)?.outcome else {
        return out_of_turn();
    };
    if json {
        show::json(&json!({ "events": events }))
    } else {
        show::print(&show::history(&events))
    }?;
    Ok(Exit::Done)
}

/// A disk as the config spells it, which may be through a link or from another folder.
fn as_listed(config: &Config, disk: &Path) -> Result<PathBuf> {
    let (disk, listed) = (paths::absolute(disk)?, &config.layout.disks);
    if listed.contains(&disk) {
        return Ok(disk);
    }
    let mut real = paths::all_real(&[&listed[..], std::slice::from_ref(&disk)].concat());
    let wanted = real.pop();
    let at = real.iter().position(|path| Some(path) == wanted.as_ref());
    Ok(at.map_or(disk, |at| listed[at].clone()))
}

pub(super) fn offline(config: &Config, disk: &Path) -> Result<Exit> {
    let disk = as_listed(config, disk)?;
    administer(config, "offline", Admin::Offline(disk.clone().into()))?;
    done(&format!(
        "{} is offline, and the pool is degraded until it is back or replaced.",
        escape(disk)
    ))
}

pub(super) fn online(config: &Config, disk: &Path) -> Result<Exit> {
    let disk = as_listed(config, disk)?;
    let next = match administer(config, "online", Admin::Online(disk.clone().into()))?.mount_point {
        Some(_) => "and is being sent what it has missed",
        None => "and the next mount, or `cascadefs rebuild`, sends it what it has missed",
    };
    done(&format!("{} is online, {next}.", escape(disk)))
}

pub(super) fn pause(config: &Config, pause: Pause) -> Result<Exit> {
    let (name, text) = match pause {
        Pause::Nothing => ("resume", "Nothing is paused now."),
        Pause::Upkeep => {
            ("pause", "Scrub, reshape and cleaning are paused until `cascadefs resume`.")
        }
        Pause::Repair => {
            ("pause", "Scrub, reshape, cleaning and repair are paused until `cascadefs resume`.")
        }
    };
    administer(config, name, Admin::Pause(pause)).and_then(|_| done(text))
}

pub(super) fn reload(config: &Config) -> Result<Exit> {
    done(match administer(config, "reload", Admin::Reload)?.mount_point {
        Some(_) => "The config is in force, but for `disks` and [code], which `reshape` applies.",
        None => "The pool is not mounted; its next mount reads the config.",
    })
}

pub(super) fn compact(
    config: &Config,
    path: Option<PathBuf>,
    merge: bool,
    json: bool,
) -> Result<Exit> {
    let request = Admin::Compact { path: path.map(Into::into), merge };
    let Outcome::Compacted(done) = administer(config, "compact", request)?.outcome else {
        return out_of_turn();
    };
    done.problems.iter().for_each(|problem| show::warning(problem));
    if json { show::json(&done) } else { show::print(&show::compacted(&done)) }?;
    Ok(Exit::Done)
}

/// Runs `on_event` here, as the user who asks, and needs no pool.
pub(super) fn send_test_event(config: &Config, pool: Option<&str>) -> Result<Exit> {
    let Some(hook) = Hook::new(config, pool.unwrap_or_default(), None) else {
        return fail("the config has no on_event, so there is nothing to send an event to");
    };
    let message = "this is a test of on_event, and says nothing of the pool".into();
    hook.run(&Event { kind: EventKind::Test, health: Health::Healthy, message })
        .map_err(Failure)?;
    done("on_event has run with a test event.")
}
