//! Carries out a request on an open pool, the same way in the daemon as in a command.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::control::{Outcome, Request, Step};
use super::{Result, fail};
use crate::service::{Progress, Service};

/// Runs `request`. `watch` hears of progress, and stops the work by returning false.
pub(super) fn run(
    service: &Service,
    request: &Request,
    watch: &mut dyn FnMut(Step) -> bool,
) -> Result<Outcome> {
    catch_unwind(AssertUnwindSafe(|| dispatch(service, request, watch)))
        .unwrap_or_else(|_| fail("cascadefs met a bug of its own; the log has the details"))
}

fn dispatch(
    service: &Service,
    request: &Request,
    watch: &mut dyn FnMut(Step) -> bool,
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
        Request::Extract { to } => {
            let done = service.extract(to.as_ref(), &mut bytes)?;
            let (unreadable, warnings) = (done.unreadable, done.warnings);
            Outcome::Extracted { files: done.files, bytes: done.bytes, unreadable, warnings }
        }
        Request::AwaitRelease => return fail("only a mounted pool can be waited for"),
    })
}
