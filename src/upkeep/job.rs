//! What a job is given for a step.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;

use super::pacing::{Foreground, Work};
use super::pipeline::Pipeline;
use super::{Coverage, Membership, Progress, Report};
use crate::disk::DiskId;
use crate::error::Result;
use crate::store::{MaintenanceLock, StoreAdmin};

/// Work that got stuck is tried again after this long, even if nothing seems to have changed.
pub(crate) const RETRY: Duration = Duration::from_secs(3600);

pub(super) struct Context<'a> {
    pub store: &'a StoreAdmin,
    pub lock: &'a MaintenanceLock<'a>,
    pub shared: &'a Shared,
    pub pipeline: &'a Pipeline,
    pub report: &'a mut Report,
    pub foreground: Foreground,
    pub is_rate_limited: bool,
    /// What kind of work the step has done.
    pub work: &'a mut Work,
}

impl Context<'_> {
    /// Whether a job that can wait should do as little as possible.
    pub(super) fn is_throttled(&self) -> bool {
        self.foreground.is_active || self.is_rate_limited
    }
}

/// What other threads read or add to, without waiting for the step under way.
pub(super) struct Shared {
    pub membership: Membership,
    pub progress: Mutex<Option<Progress>>,
    /// Disks whose shards are due to be listed against the pack table.
    pub unlisted: Mutex<BTreeSet<DiskId>>,
    /// What the last look for absent shards on behalf of `status` left out.
    pub coverage: Mutex<Coverage>,
    /// Set when a page of metadata has been met that no disk has right.
    pub metadata_damaged: AtomicBool,
    /// Set while shards have been regenerated that a crash would forget.
    pub unsaved_repairs: AtomicBool,
}

impl Shared {
    /// Whether every mirror is in sync and knows of every repair. Ask after looking at the shards,
    /// or a repair could fall between the two.
    pub(super) fn records_are_whole(&self, store: &StoreAdmin) -> bool {
        store.mirrors_are_whole() && !self.unsaved_repairs.load(SeqCst)
    }

    /// Whether the pool has its full redundancy, as far as is recorded.
    pub(super) fn is_whole(&self, store: &StoreAdmin) -> Result<bool> {
        Ok(store.shards_are_whole()? && self.records_are_whole(store))
    }

    pub(super) fn list_all_shards(&self, store: &StoreAdmin) {
        self.unlisted.lock().extend(store.pool().members().iter().map(|member| member.id()));
    }
}
