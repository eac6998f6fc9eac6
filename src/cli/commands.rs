//! The commands that ask something of a pool and print the answer.

use std::path::Path;

use serde::Serialize;

use super::config::{Config, Note};
use super::control::{Outcome, Request};
use super::events::Hook;
use super::reach::{Answer, Target};
use super::show::{self, Place};
use super::{Exit, Result, admin, dead_mounts, fail, iostat, paths};
use crate::service::{Advice, Event, EventKind, Health, Outage, OutageKind, ReshapePlan, Status};
use crate::text::escape;

/// A report as JSON, with the mount point beside its own keys.
#[derive(Serialize)]
struct Located<'a, T> {
    #[serde(flatten)]
    report: &'a T,
    mount_point: Option<String>,
}

pub(super) fn out_of_turn<T>() -> Result<T> {
    fail("the process that holds the pool answered another question")
}

pub(super) fn ask(config: &Config, name: &'static str, request: &Request) -> Result<Answer> {
    Target::of(config)?.perform(name, request)
}

/// Adds what only a command can see, and lets an outage count against the health, so that scripts
/// which know only the health hear of it. A pool that is only full stays `healthy`.
/// Returns the exit code for the stored data alone.
fn complete(status: &mut Status, place: &Place<'_>) -> Exit {
    for dir in dead_mounts::find(place.config, &status.pool, place.mount_point.as_deref()) {
        let message = format!("the daemon has died, and left a dead mount at {}", escape(dir));
        status.outages.push(Outage { kind: OutageKind::DeadMount, message });
        status.advice = Advice::Remount;
    }
    let exit = status.health.into();
    if status.outages.iter().any(|outage| outage.kind != OutageKind::Full) {
        status.health = status.health.max(Health::Degraded);
    }
    exit
}

/// Prints `report` as JSON, or else `summary` and then the pool's status.
fn print(
    report: &impl Serialize,
    summary: &str,
    status: &Status,
    place: &Place<'_>,
    json: bool,
) -> Result<()> {
    if json {
        show::json(&Located { report, mount_point: place.mount_point.as_ref().map(escape) })
    } else {
        show::print(&format!("{summary}{}", show::status(status, place)))
    }
}

/// It reads the config itself, since the metrics must also tell of one that cannot be read.
pub(super) fn status(
    named: Option<&Path>,
    json: bool,
    prometheus: bool,
    full: bool,
) -> Result<Exit> {
    let config = Config::find(named);
    if prometheus && config.is_err() {
        show::print(&show::metrics(&Config::path_meant(named), None))?;
    }
    let config = &config?;
    let request = if full { Request::FullStatus } else { Request::Status };
    let answer = ask(config, "status", &request((&config.layout).into()));
    if prometheus && answer.is_err() {
        show::print(&show::metrics(&config.path, None))?;
    }
    let Answer { outcome: Outcome::Status(mut status), mount_point } = answer? else {
        return out_of_turn();
    };
    let place = Place { config: &config.path, mount_point };
    complete(&mut status, &place);
    if prometheus {
        show::print(&show::metrics(&config.path, Some((&status, place.mount_point.is_some()))))?;
        // A daemon of an earlier release counts nothing.
        if let Some(Ok(Some(report))) = place.mount_point.as_ref().map(|_| iostat::read(config)) {
            show::print(&show::io_metrics(&config.path, &report))?;
        }
    } else {
        print(&status, "", &status, &place, json)?;
    }
    let least = if status.outages.is_empty() { Health::Healthy } else { Health::Degraded };
    Ok(status.health.max(least).into())
}

pub(super) fn rebuild(config: &Config, json: bool, force: bool) -> Result<Exit> {
    let request = Request::Rebuild { layout: (&config.layout).into(), force };
    let Answer { outcome: Outcome::Rebuilt(mut done), mount_point } =
        ask(config, "rebuild", &request)?
    else {
        return out_of_turn();
    };
    done.problems.iter().for_each(|problem| show::warning(problem));
    let place = Place { config: &config.path, mount_point };
    let exit = complete(&mut done.status, &place);
    print(&done, &show::rebuilt(&done), &done.status, &place, json)?;
    Ok(exit)
}

pub(super) fn scrub(config: &Config, json: bool) -> Result<Exit> {
    let Answer { outcome: Outcome::Scrubbed(mut done), mount_point } =
        ask(config, "scrub", &Request::Scrub)?
    else {
        return out_of_turn();
    };
    let summary = show::scrubbed(&done);
    // On a mounted pool the daemon has told the operator already.
    if mount_point.is_none()
        && done.errors_found > 0
        && let Some(hook) = Hook::new(config, &done.status.pool, None)
    {
        let disks = done.status.disks.iter();
        let erring = disks.filter(|disk| disk.read_errors > 0 || disk.checksum_errors > 0);
        let erring: String = erring.map(|disk| format!(" {} has errors.", disk.path)).collect();
        let (health, message) = (done.status.health, summary.trim().to_owned() + &erring);
        if let Err(problem) = hook.run(&Event { kind: EventKind::DamageFound, health, message }) {
            show::warning(&problem);
        }
    }
    let place = Place { config: &config.path, mount_point };
    let exit = complete(&mut done.status, &place);
    print(&done, &summary, &done.status, &place, json)?;
    Ok(exit)
}

pub(super) fn reshape(config: &Config, dry_run: bool, yes: bool, json: bool) -> Result<Exit> {
    #[derive(Serialize)]
    struct Report<'a> {
        plan: &'a ReshapePlan,
        #[serde(flatten)]
        status: Option<&'a Status>,
    }

    let plan = plan_reshape(config)?;
    if !json {
        show::print(&show::reshape_plan(&plan))?;
    }
    if dry_run || plan.nothing_to_do {
        if json {
            show::json(&Report { plan: &plan, status: None })?;
        }
        return Ok(Exit::Done);
    }
    if plan.losses_survived_after < plan.losses_survived_before && !yes {
        return fail(format!(
            "the pool would survive the loss of {}, down from {}; add --yes if that is meant",
            show::count(plan.losses_survived_after as u64, "disk"),
            plan.losses_survived_before
        ));
    }
    let request = Request::Reshape((&config.layout).into());
    let Answer { outcome: Outcome::Status(mut status), mount_point } =
        ask(config, "reshape", &request)?
    else {
        return out_of_turn();
    };
    let place = Place { config: &config.path, mount_point };
    complete(&mut status, &place);
    print(&Report { plan: &plan, status: Some(&status) }, "\n", &status, &place, json)?;
    Ok(Exit::Done)
}

fn plan_reshape(config: &Config) -> Result<ReshapePlan> {
    match ask(config, "reshape", &Request::PlanReshape((&config.layout).into())) {
        Ok(Answer { outcome: Outcome::Planned(plan), .. }) => Ok(plan),
        Ok(_) => out_of_turn(),
        Err(failure) => {
            // If the code is at fault, only the config can name the line.
            let status = ask(config, "reshape", &Request::Status((&config.layout).into()));
            if let Ok(Answer { outcome: Outcome::Status(status), .. }) = status {
                config.code(Some(status.code))?;
            }
            Err(failure)
        }
    }
}

pub(super) fn check(config: &Config, sends_event: bool) -> Result<Exit> {
    config.check_apart(&paths::all_real(&config.layout.disks))?;
    config
        .hook_warning()
        .iter()
        .chain(&config.key_warning())
        .for_each(|warning| show::warning(warning));
    let note = Note::beside(&config.path)?;
    let new_code = if note.pool.is_none() { Some(config.code(None)?) } else { None };
    show::print(&show::config(config, note.pool.as_deref(), new_code))?;
    if sends_event { admin::send_test_event(config, note.pool.as_deref()) } else { Ok(Exit::Done) }
}
