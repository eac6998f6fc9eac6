//! Begins a reshape by recording the new members and code, and tidies up after one.

use super::{Layout, Service};
use crate::disk::DiskId;
use crate::error::Result;
use crate::pool::{MemberRecord, Roster};

impl Service {
    /// Records what `layout` asks for. From then on upkeep sees it through, after a crash too.
    pub(crate) fn begin_reshape(&self, layout: &Layout) -> Result<()> {
        // Before anything is taken on, so that a refusal changes nothing.
        if self.plan_reshape(layout)?.nothing_to_do {
            return Ok(());
        }
        self.set_layout(layout);
        self.watch_now();
        let membership = self.upkeep.membership();
        let _changing = membership.lock();
        let difference = self.difference(layout)?;
        self.plan(&difference)?;
        // One disk at a time, each caught up before the next, so that there is always a quorum.
        for (path, _) in &difference.add {
            let Some(disk_path) =
                self.disk_paths.all().into_iter().find(|disk_path| disk_path.path == *path)
            else {
                continue;
            };
            membership
                .check_quorum_for(|roster| roster.records.push(MemberRecord::new(DiskId(0))))?;
            self.enrol(&disk_path, |roster, record| {
                roster.records.push(record);
                roster.reshaping = true;
            })?;
            membership.catch_up_mirrors()?;
        }
        let edit = |roster: &mut Roster| {
            (roster.code, roster.reshaping) = (difference.widths.code, true);
            roster.rules = roster.rules.with_min_n(layout.code.min_n);
            roster.records.iter_mut().for_each(|record| {
                record.leaving = difference.remove.iter().any(|gone| gone.id == record.id)
            });
        };
        membership.check_quorum_for(edit)?;
        membership.record(edit)?;
        let (added, removed) = (difference.add.len(), difference.remove.len());
        let code = difference.widths.code;
        self.record(
            "reshape",
            format!("began, to the code {code}; disks added: {added}, removed: {removed}"),
        );
        Ok(())
    }

    /// Lets go of the paths that the config no longer lists, and that hold no member.
    pub(super) fn forget_removed_disks(&self) {
        let (_changing, roster) = (self.upkeep.membership().lock(), self.pool.roster());
        // The next reshape may have begun, and be waiting for a disk at such a path.
        if roster.reshaping {
            return;
        }
        let listed = self.disk_paths.layout().disks;
        for disk_path in
            self.disk_paths.all().iter().filter(|disk_path| !listed.contains(&disk_path.path))
        {
            let found = disk_path.last_probe();
            if found.member().is_none_or(|member| roster.record(member.id()).is_none()) {
                found.member().into_iter().for_each(|member| self.pool.detach(member));
                self.disk_paths.forget(disk_path);
            }
        }
    }
}
