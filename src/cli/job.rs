//! Carries out a request on an open pool, the same way in the daemon as in a command.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::control::{Admin, Outcome, Request, Step};
use super::pipe::Pipe;
use super::show::DiffWriter;
use super::{Failure, Result, fail};
use crate::error::Error;
use crate::service::{Extracted, Progress, Service};

/// Runs `request`. `watch` hears of progress, and stops the work by returning false.
pub(super) fn run(
    service: &Service,
    request: &Request,
    watch: &mut dyn FnMut(Step) -> bool,
    pipe: Pipe<'_>,
) -> Result<Outcome> {
    let command = request.as_command();
    command.iter().for_each(|command| service.record("command", command));
    let outcome = catch_unwind(AssertUnwindSafe(|| dispatch(service, request, watch, pipe)))
        .unwrap_or_else(|_| fail("cascadefs met a bug of its own; the log has the details"));
    match (&outcome, command) {
        (Err(Failure(why)), Some(command)) => {
            service.record("command_failed", format!("{command}: {why}"))
        }
        (Ok(Outcome::Snapshot(it)), _) => service.record("snapshot", format!("took {}", it.name)),
        (Ok(Outcome::RolledBack { undo }), _) => {
            service.record("snapshot", format!("rolled back, and kept the tree before as {undo}"));
        }
        (Ok(Outcome::Received { new, .. }), _) => {
            new.iter().for_each(|name| service.record("snapshot", format!("received {name}")));
        }
        _ => {}
    }
    outcome
}

/// As `run`, for a request that uses no pipe.
pub(super) fn run_unpiped(
    service: &Service,
    request: &Request,
    watch: &mut dyn FnMut(Step) -> bool,
) -> Result<Outcome> {
    run(service, request, watch, Pipe { input: &mut io::empty(), output: &mut io::sink() })
}

fn extracted(Extracted { files, bytes, unreadable, warnings, snapshots }: Extracted) -> Outcome {
    Outcome::Extracted { files, bytes, unreadable, warnings, snapshots }
}

fn dispatch(
    service: &Service,
    request: &Request,
    watch: &mut dyn FnMut(Step) -> bool,
    pipe: Pipe<'_>,
) -> Result<Outcome> {
    let mut bytes = |done_bytes, total_bytes| watch(Step { done_bytes, total_bytes });
    let mut task = |progress: Progress| bytes(progress.done_bytes, progress.total_bytes);
    Ok(match request {
        Request::Status(layout) => Outcome::Status(service.status(Some(&layout.into()))?),
        Request::FullStatus(layout) => Outcome::Status(service.full_status(Some(&layout.into()))?),
        Request::Rebuild { layout, force } => {
            Outcome::Rebuilt(service.rebuild(&layout.into(), *force, &mut task)?)
        }
        Request::Scrub => Outcome::Scrubbed(service.scrub(&mut task)?),
        Request::PlanReshape(layout) => Outcome::Planned(service.plan_reshape(&layout.into())?),
        Request::Reshape(layout) => Outcome::Status(service.reshape(&layout.into(), &mut task)?),
        Request::Extract { to } => extracted(service.extract(to.as_ref(), None, &mut bytes)?),
        Request::ExtractSnapshot { to, name } => {
            extracted(service.extract(to.as_ref(), Some(name), &mut bytes)?)
        }
        Request::CreateSnapshot(name) => {
            Outcome::Snapshot(service.create_snapshot(name.as_deref())?)
        }
        Request::ListSnapshots { full } => Outcome::Snapshots(service.list_snapshots(*full)?),
        Request::DeleteSnapshots(names) => {
            service.delete_snapshots(names, &mut || bytes(0, 0)).map(|()| Outcome::Done)?
        }
        Request::Rollback(name) => {
            Outcome::RolledBack { undo: service.roll_back(name, &mut || bytes(0, 0))? }
        }
        Request::Diff { old, new, json } => {
            let mut writer = DiffWriter::new(pipe.output, *json);
            let failed = |error| Error::Unavailable(format!("cannot write the output: {error}"));
            service.diff(old, new.as_deref(), &mut |change| writer.add(change).map_err(failed))?;
            writer.finish().map(|()| Outcome::Done).map_err(failed)?
        }
        Request::Send { name, since } => {
            let sent = service.send_snapshot(name, since.as_deref(), pipe.output)?;
            Outcome::Sent { has_lost_sharing: sent.has_lost_sharing }
        }
        Request::Receive => {
            let all = service.receive(pipe.input)?;
            let names = |is_new| {
                all.iter().filter(|it| it.is_new == is_new).map(|it| it.name.clone()).collect()
            };
            Outcome::Received { new: names(true), present: names(false) }
        }
        Request::CreatePool => Outcome::Done,
        Request::Import(import) => Outcome::Imported(service.import(import, &mut bytes)?),
        Request::ChangeKey(new) => Outcome::KeyChanged { behind: service.change_key(new)? },
        Request::Administer(request) => match request {
            Admin::History => Outcome::History(service.history()?),
            Admin::IoReport => Outcome::IoReport(service.io_report()),
            Admin::Offline(disk) => service.take_offline(disk.as_ref()).map(|()| Outcome::Done)?,
            Admin::Online(disk) => service.bring_online(disk.as_ref()).map(|()| Outcome::Done)?,
            Admin::Pause(pause) => service.pause(*pause).map(|()| Outcome::Done)?,
            // A mount answers this in its server. Any other process has only just read the config.
            Admin::Reload => Outcome::Done,
            Admin::Compact { path, merge } => {
                let path = path.as_ref().map(|path| path.as_bytes());
                Outcome::Compacted(service.compact(path, *merge, &mut task)?)
            }
        },
        Request::AwaitRelease => return fail("only a mounted pool can be waited for"),
    })
}
