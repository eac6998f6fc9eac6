//! A pool in service: opening it, watching its disks, and the chores that keep it whole.
//!
//! Every chore is a short step that a caller drives, so the background thread, the commands and the
//! simulator all run the same code.

mod alerts;
mod chores;
mod clean;
mod commit_timer;
mod create;
mod damage;
mod extract;
mod inventory;
mod open;
mod outages;
mod placement;
mod repair;
mod replace;
mod report;
mod reshape;
mod reshape_plan;
pub(crate) mod rounds;
mod schedule;
mod scrub;
mod service;
mod siting;
mod status;
mod survey;
mod threads;
mod watch;

#[cfg(any(test, fuzzing))]
pub(crate) use chores::Scope;
pub(crate) use report::*;
pub(crate) use service::{Access, Layout, Opening, Policy, Service};
