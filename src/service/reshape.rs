//! Begins a reshape by recording the new members and code, and tidies up after one.

use super::{Layout, Service};
use crate::disk::DiskId;
use crate::error::Result;
use crate::pool::{Roster, Seat};

impl Service {
    /// Records what `layout` asks for. From then on upkeep sees it through, after a crash too.
    pub(crate) fn begin_reshape(&self, layout: &Layout) -> Result<()> {
        // Before anything is taken on, so that a refusal changes nothing.
        if self.plan_reshape(layout)?.nothing_to_do {
            return Ok(());
        }
        self.set_layout(layout);
        self.watch(true);
        let membership = self.upkeep.membership();
        let _changing = membership.lock();
        let difference = self.difference(layout)?;
        self.plan(&difference)?;
        // One disk at a time, each caught up before the next, so that there is always a quorum.
        for (path, _) in &difference.add {
            let Some(bay) = self.bays.all().into_iter().find(|bay| bay.path == *path) else {
                continue;
            };
            membership.check_quorum_for(|roster| roster.seats.push(Seat::new(DiskId(0))))?;
            self.enrol(&bay, |roster, seat| {
                roster.seats.push(seat);
                roster.reshaping = true;
            })?;
            membership.catch_up_mirrors()?;
        }
        let edit = |roster: &mut Roster| {
            (roster.code, roster.reshaping) = (difference.code, true);
            roster.seats.iter_mut().for_each(|seat| {
                seat.leaving = difference.remove.iter().any(|gone| gone.id == seat.id)
            });
        };
        membership.check_quorum_for(edit)?;
        membership.record(edit)
    }

    /// Lets go of the paths that the config no longer lists, and that hold no member.
    pub(super) fn forget_removed_disks(&self) {
        let (_changing, roster) = (self.upkeep.membership().lock(), self.pool.roster());
        // The next reshape may have begun, and be waiting for a disk at such a path.
        if roster.reshaping {
            return;
        }
        let listed = self.bays.layout().disks;
        for bay in self.bays.all().iter().filter(|bay| !listed.contains(&bay.path)) {
            let found = bay.found();
            if found.member().is_none_or(|member| roster.seat(member.id()).is_none()) {
                found.member().into_iter().for_each(|member| self.pool.detach(member));
                self.bays.forget(bay);
            }
        }
    }
}
