//! `snapshot`, `send` and `receive`.

use std::io::{self, IsTerminal, Write};

use serde_json::json;

use super::args::SnapshotAction;
use super::commands::{ask, out_of_turn};
use super::config::Config;
use super::control::{Outcome, Request};
use super::{Exit, Result, fail, show};
use crate::text::escape;

fn report(is_json: bool, value: &impl serde::Serialize, text: &str) -> Result<Exit> {
    if is_json { show::json(value) } else { show::print(text) }.map(|()| Exit::Done)
}

/// For a request before which the mount's mappings are flushed. That takes entering the mount, and the
/// kernel keeps even root out of a user's.
fn ask_after_flush(config: &Config, command: &'static str, request: &Request) -> Result<Outcome> {
    let answer = ask(config, command, request)?;
    if let Some(dir) = &answer.mount_point
        && let Err(error) = std::fs::File::open(dir)
    {
        show::warning(&format!(
            "cannot enter {}: {error}; what programs had stored in mappings and not synced was left \
             out; to include it, run this as the user who mounted the pool",
            escape(dir)
        ));
    }
    Ok(answer.outcome)
}

pub(super) fn run(config: &Config, action: SnapshotAction) -> Result<Exit> {
    let ask = |request| ask(config, "snapshot", &request).map(|answer| answer.outcome);
    match action {
        SnapshotAction::Create { name, json } => {
            match ask_after_flush(config, "snapshot", &Request::CreateSnapshot(name))? {
                Outcome::Snapshot(taken) => report(json, &taken, &format!("{}\n", taken.name)),
                _ => out_of_turn(),
            }
        }
        SnapshotAction::List { json, full } => match ask(Request::ListSnapshots { full })? {
            Outcome::Snapshots(list) => report(json, &list, &show::snapshots(&list)),
            _ => out_of_turn(),
        },
        SnapshotAction::Delete { names } => {
            ask(Request::DeleteSnapshots(names)).map(|_| Exit::Done)
        }
        SnapshotAction::Diff { old, new, json } => match ask(Request::Diff { old, new, json }) {
            Err(_) if has_no_reader() => Ok(Exit::Done),
            outcome => outcome.map(|_| Exit::Done),
        },
        SnapshotAction::Rollback { name, yes, json } => {
            if !yes {
                confirm_rollback(&escape(&name))?;
            }
            let Outcome::RolledBack { undo } = ask(Request::Rollback(name.clone()))? else {
                return out_of_turn();
            };
            let text =
                format!("Rolled back to {name}. The tree as it was is in snapshot {undo}.\n");
            report(json, &json!({ "name": name, "undo": undo }), &text)
        }
    }
}

/// Whether stdout is a pipe whose reader has left, as `head` does.
fn has_no_reader() -> bool {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    let stdout = io::stdout();
    let mut end = [PollFd::new(&stdout, PollFlags::empty())];
    poll(&mut end, Some(&Timespec::default())).is_ok() && end[0].revents().contains(PollFlags::ERR)
}

fn confirm_rollback(name: &str) -> Result<()> {
    let what = format!("this sets aside every change since `{name}`, in a new snapshot");
    let mut answer = String::new();
    if !io::stdin().is_terminal() {
        return fail(format!("{what}; add --yes if that is meant"));
    }
    write!(io::stderr(), "{what}; go ahead? [y/N] ")?;
    io::stdin().read_line(&mut answer)?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => fail("nothing was changed"),
    }
}

pub(super) fn send(config: &Config, name: String, since: Option<String>) -> Result<Exit> {
    if io::stdout().is_terminal() {
        return fail(
            "a stream is not text; pipe it into `cascadefs receive`, or redirect it to a file",
        );
    }
    let Outcome::Sent { has_lost_sharing } =
        ask(config, "send", &Request::Send { name, since })?.outcome
    else {
        return out_of_turn();
    };
    if has_lost_sharing {
        show::warning(
            "files share data in so many places that some of it may have been sent twice",
        );
    }
    Ok(Exit::Done)
}

pub(super) fn receive(config: &Config, json: bool) -> Result<Exit> {
    if io::stdin().is_terminal() {
        return fail("a stream has to come from `cascadefs send` or a file, not from the terminal");
    }
    let Outcome::Received { new, present } = ask_after_flush(config, "receive", &Request::Receive)?
    else {
        return out_of_turn();
    };
    let had = present.iter().map(|name| format!("The pool has {name} already.\n"));
    let text: String = had.chain(new.iter().map(|name| format!("Received {name}.\n"))).collect();
    report(json, &json!({ "received": new, "already_present": present }), &text)
}
