//! Copies the metadata to mirrors that are behind, and heals those that have returned a bad page.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;

use super::job::{Context, RETRY};
use super::{Report, ScrubRecord};
use crate::disk::DiskId;
use crate::error::Result;
use crate::meta::CopySize;
use crate::store::{CommitKind, StoreAdmin};
use crate::time::Instant;

#[derive(Default)]
pub(super) struct MirrorHealer {
    /// The mirror being checked, and its next part.
    healing: Option<(DiskId, usize)>,
    /// When it last met a page that no disk has right, and the disks that worked then.
    stuck: Option<(Instant, BTreeSet<DiskId>)>,
}

impl MirrorHealer {
    /// Checks a part of a mirror that has returned a bad page. False if none has.
    pub(super) fn step(&mut self, context: &mut Context<'_>) -> Result<bool> {
        let store = context.store;
        // Each read of a page that is bad everywhere names suspects again.
        let stuck = self.stuck.as_ref();
        if stuck.is_some_and(|(at, then)| store.now() - *at < RETRY && *then == store.working()) {
            return Ok(false);
        }
        let next = self.healing.take().or_else(|| Some((store.take_suspect_mirror()?, 0)));
        let Some((disk, part)) = next else { return Ok(false) };
        match check_part(context, disk, part) {
            Ok(Some(next)) => self.healing = Some((disk, next)),
            Ok(None) => store.commit(CommitKind::Quick)?,
            Err(_) => {
                self.stuck = Some((store.now(), store.working()));
                // A disk that is away may have the page.
                if store.pool().is_complete() {
                    note_damage(context, true)?;
                }
            }
        }
        Ok(true)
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
            store.commit(CommitKind::Superblock).map(|()| true)
        }
        Ok(worked) => Ok(worked),
        // The shards can be rebuilt all the same.
        Err(error) => {
            report.note_problem(format!("cannot copy the metadata: {error}"));
            Ok(false)
        }
    }
}

/// A check of every page of some mirrors, which heals what it finds.
pub(super) struct MirrorCheck {
    disks: Vec<DiskId>,
    part: usize,
    /// Whether it met a page that no disk has right.
    pub met_lost_page: bool,
}

impl MirrorCheck {
    pub(super) fn new(disks: Vec<DiskId>) -> MirrorCheck {
        MirrorCheck { disks, part: 0, met_lost_page: false }
    }

    pub(super) fn is_done(&self) -> bool {
        self.disks.is_empty()
    }

    pub(super) fn step(&mut self, context: &mut Context<'_>) {
        let Some(&disk) = self.disks.last() else { return };
        let next = check_part(context, disk, self.part);
        self.met_lost_page |= next.is_err();
        self.part = next.unwrap_or_default().unwrap_or(0);
        if self.part == 0 {
            self.disks.pop();
        }
    }
}

/// Checks a part of a mirror, and returns the next.
fn check_part(
    Context { store, report, .. }: &mut Context<'_>,
    disk: DiskId,
    part: usize,
) -> Result<Option<usize>> {
    let checked = store.lock_mirrors().check_step(disk, part);
    let checked = checked.inspect_err(|error| report.note_problem(error.to_string()))?;
    if checked.is_unanswered {
        ScrubRecord::Incomplete.write(store, 1)?;
    }
    report.tally.checked += checked.bytes;
    report.tally.bad_others += checked.bad;
    report.tally.healed_others += checked.healed;
    Ok(checked.next)
}

/// Records whether a page is bad on every disk. The row outlasts a restart, and the flag serves if
/// the row's own page is the bad one.
pub(super) fn note_damage(context: &Context<'_>, is_damaged: bool) -> Result<()> {
    context.shared.metadata_damaged.store(is_damaged, SeqCst);
    ScrubRecord::MetadataDamaged.write(context.store, is_damaged.into())
}
