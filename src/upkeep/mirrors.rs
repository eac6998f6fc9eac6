//! Copies the metadata to mirrors that are behind, and heals those that have returned a bad page.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;

use super::job::{Context, RETRY};
use super::{Progress, Report, ScrubRecord, Task};
use crate::disk::DiskId;
use crate::error::Result;
use crate::meta::{Check, Checked, Commit, CopySize};
use crate::store::{CommitKind, StoreAdmin};
use crate::time::Instant;

/// A copy of fewer bytes is over before anyone could follow its progress.
const LONG_COPY: u64 = 64 << 20;

#[derive(Default)]
pub(super) struct MirrorHealer {
    checking: Option<MirrorCheck>,
    /// When it last met a page that no disk has right, and the disks that worked then.
    stuck: Option<(Instant, BTreeSet<DiskId>)>,
}

impl MirrorHealer {
    /// Heals bad pages that reads have met, or checks a mirror that has had many. False if none has.
    pub(super) fn step(&mut self, context: &mut Context<'_>) -> Result<bool> {
        let store = context.store;
        // Each read of a page that is bad everywhere names suspects again.
        let stuck = self.stuck.as_ref();
        if stuck.is_some_and(|(at, then)| store.now() - *at < RETRY && *then == store.working()) {
            return Ok(false);
        }
        let begin =
            || Some(MirrorCheck::new(store.take_suspect_mirrors())).filter(|it| !it.is_done());
        let met_lost_page = if store.has_suspect_pages() {
            !check(context, |mirrors, checked| mirrors.heal_suspect_pages(checked))
        } else if let Some(mut checking) = self.checking.take().or_else(begin) {
            checking.step(context);
            if !checking.is_done() {
                self.checking = Some(checking);
                return Ok(true);
            }
            log::info!("checked all the metadata on the disks that had bad pages");
            checking.met_lost_page
        } else {
            return Ok(false);
        };
        if met_lost_page {
            self.stuck = Some((store.now(), store.working()));
            // A disk that is away may have the page.
            if store.pool().is_complete() {
                note_damage(context, true)?;
            }
        }
        store.commit(CommitKind::Quick).map(|()| true)
    }

    pub(super) fn retry_now(&mut self) {
        self.stuck = None;
    }
}

/// Brings mirrors that are behind a step nearer, and once they are there, records it.
pub(super) fn catch_up(
    store: &StoreAdmin,
    report: &mut Report,
    foreground_busy: bool,
) -> Result<bool> {
    let mut mirrors = store.lock_mirrors();
    match mirrors.copy_step(if foreground_busy { CopySize::Small } else { CopySize::Large }) {
        Ok(true) if !mirrors.is_copying() => {
            drop(mirrors);
            store.commit(CommitKind::Checkpoint).map(|()| true)
        }
        Ok(worked) => Ok(worked),
        // The shards can be rebuilt all the same.
        Err(error) => {
            report.note_problem(format!("cannot copy the metadata: {error}"));
            Ok(false)
        }
    }
}

/// How far the copy of the metadata has come, if it is a long one.
pub(super) fn progress(store: &StoreAdmin) -> Option<Progress> {
    let (done_bytes, total_bytes) = store.lock_mirrors().copy_progress()?;
    (total_bytes >= LONG_COPY).then_some(Progress { task: Task::Rebuild, done_bytes, total_bytes })
}

/// A check of every page of some mirrors, which heals what it finds.
pub(super) struct MirrorCheck {
    check: Check,
    has_begun: bool,
    /// Whether it met a page that no disk has right.
    pub met_lost_page: bool,
}

impl MirrorCheck {
    pub(super) fn new(disks: Vec<DiskId>) -> MirrorCheck {
        MirrorCheck { check: Check::new(disks), has_begun: false, met_lost_page: false }
    }

    pub(super) fn is_done(&self) -> bool {
        self.check.is_done()
    }

    pub(super) fn step(&mut self, context: &mut Context<'_>) {
        // A check finds pages by the map, which does not yet name those of a merge under way.
        if !std::mem::replace(&mut self.has_begun, true)
            && let Err(error) = context.store.finish_merge()
        {
            log::debug!("a merge was given up, and its pages need no check: {error}");
        }
        self.met_lost_page |=
            !check(context, |mirrors, checked| mirrors.check_step(&mut self.check, checked));
    }
}

/// Runs a step of checking, and reports what it found. False if no disk has some page right.
fn check(
    Context { store, report, .. }: &mut Context<'_>,
    step: impl FnOnce(&mut Commit<'_>, &mut Checked) -> Result<()>,
) -> bool {
    let mut checked = Checked::default();
    let outcome = step(&mut store.lock_mirrors(), &mut checked);
    report.tally.checked += checked.bytes;
    report.tally.bad_others += checked.bad;
    report.tally.healed_others += checked.healed;
    if checked.is_unanswered
        && let Err(error) = ScrubRecord::Incomplete.write(store, 1)
    {
        report.note_problem(error.to_string());
    }
    outcome.inspect_err(|error| report.note_problem(error.to_string())).is_ok()
}

/// Records whether a page is bad on every disk. The row outlasts a restart, and the flag serves if
/// the row's own page is the bad one.
pub(super) fn note_damage(context: &Context<'_>, is_damaged: bool) -> Result<()> {
    context.shared.metadata_damaged.store(is_damaged, SeqCst);
    ScrubRecord::MetadataDamaged.write(context.store, is_damaged.into())
}
