//! Tells the operator how the pool stands, and what to do next.

use std::collections::BTreeMap;

use super::reshape_plan::Difference;
use super::{
    Advice, DiskState, DiskStatus, Health, Layout, OutageKind, Pause, Service, Space, Status,
    locations,
};
use crate::disk::DiskId;
use crate::error::Result;
use crate::pool::{DROWSY, MemberRecord, Probe};
use crate::store::Total;
use crate::text::escape;
use crate::time::Instant;
use crate::upkeep::{Coverage, Effort, ScrubRecord};

fn in_words(difference: Result<Option<String>>) -> Option<String> {
    difference.unwrap_or_else(|error| {
        Some(format!(
            "the config differs from the pool, which is used as recorded; correct the config, \
             since `reshape` would refuse it: {error}"
        ))
    })
}

impl Service {
    /// `layout` is the config as it is now, which may have been edited since the pool was opened.
    pub(crate) fn status(&self, layout: Option<&Layout>) -> Result<Status> {
        self.status_with(layout, Effort::Quick)
    }

    /// As `status`, with every damaged file, however long it takes to find them.
    pub(crate) fn full_status(&self, layout: Option<&Layout>) -> Result<Status> {
        self.status_with(layout, Effort::Full)
    }

    /// Reads what `status` needs whenever the disks have just fallen quiet, so that it is cached when they
    /// sleep. `warmed` is when they had last been used at the last such reading.
    pub(super) fn keep_status_cached(&self, warmed: &mut Option<Instant>) {
        let used = self.pool.last_used();
        if used != *warmed && used.is_some_and(|used| self.now() - used >= DROWSY / 5) {
            let _ = self.status(None);
            *warmed = self.pool.last_used();
        }
    }

    fn status_with(&self, layout: Option<&Layout>, effort: Effort) -> Result<Status> {
        self.check_disks();
        if !self.store.is_writing() {
            self.upkeep.look_for_absent_shards(effort)?;
        }
        let layout = layout.cloned().unwrap_or_else(|| self.disk_paths.layout());
        let (damage, usage, roster) =
            (self.damage(effort)?, self.store.usage()?, self.pool.roster());
        let (disks, difference) = (self.disk_rows(&damage.missing), self.config_note(&layout));
        let (replacements, newer_disk) = (self.replacements(), self.newer_disk());
        let is_blank = |found: Probe| !matches!(found, Probe::Nothing(_));
        let has = |state| disks.iter().any(|disk| disk.state == state);
        let is_lost = !self.pool.is_complete()
            && !roster.records.iter().all(|record| record.leaving || !self.is_lost(record.id));
        let outages = self.outages()?;
        let is_out = |kind| outages.iter().any(|outage| outage.kind == kind);
        let erring = disks.iter().filter(|disk| disk.read_errors > 0 || disk.checksum_errors > 0);
        let erring = erring.map(|disk| &*disk.path).collect::<Vec<_>>().join(", ");
        let working: Vec<DiskId> =
            roster.voters().into_iter().filter(|&id| self.is_working(id)).collect();
        let has_quorum = self.store.would_be_quorum(&working);
        // A disk was lost in the midst of a change of members: the present members have a quorum
        // but the former ones do not, so no replacement can be enrolled.
        let is_stalled = !has_quorum && working.len() >= roster.quorum();
        let advice = match replacements
            .iter()
            .find(|replacement| is_blank(replacement.disk_path.last_probe()))
        {
            _ if is_out(OutageKind::Superseded) => Advice::Unmount,
            _ if is_out(OutageKind::UnreadableLog) => Advice::RecoverLog,
            _ if newer_disk.is_some() || is_stalled => Advice::Remount,
            Some(replacement) if replacement.objection.is_some() => Advice::RebuildForce,
            Some(_) => Advice::Rebuild,
            None if is_lost && !has(DiskState::Missing) && has(DiskState::Offline) => {
                Advice::Online
            }
            None if is_lost => Advice::ReplaceDisk,
            None if damage.health == Health::Damaged => Advice::RestoreFiles,
            None if self.store.is_quarantined()? => Advice::ReadLog,
            None if is_out(OutageKind::Full) || has(DiskState::Full) => Advice::FreeRoom,
            None if has(DiskState::Draining) => Advice::Reshape,
            None if damage.health == Health::Degraded => Advice::Rebuild,
            None if is_out(OutageKind::ReadOnly) => Advice::Remount,
            None if !outages.is_empty() => Advice::ReadLog,
            None if roster.reshaping || matches!(difference, Ok(Some(_))) => Advice::Reshape,
            None if !erring.is_empty() => Advice::CheckDisks,
            None => Advice::Nothing,
        };
        let paused = self.upkeep.pause();
        let advice = match (advice, paused) {
            (Advice::Rebuild, Pause::Repair) | (Advice::Reshape, Pause::Upkeep | Pause::Repair) => {
                Advice::Resume
            }
            _ => advice,
        };
        let mut notes = locations::notes(&self.pool.members());
        notes.extend(in_words(difference));
        notes.extend(newer_disk);
        // A failed commit is a note as well as an outage, for scripts written before `outages`.
        notes.extend(
            self.store.commit_failure().map(|why| format!("changes cannot be saved: {why}")),
        );
        if !erring.is_empty() {
            notes.push(format!("reads have failed or met bad checksums on {erring}"));
        }
        if self.upkeep.is_metadata_damaged() {
            let way_out = "copy the files out with `cascadefs extract`";
            notes.push(format!("a page of metadata is bad on every disk; {way_out}"));
        }
        if !damage.is_complete {
            notes.push(
                "the list of damaged files may be incomplete or out of date, since `status` does not \
                 wait for a long search; a mounted pool goes on with it, and \
                 `cascadefs status --full` waits for the whole list"
                    .into(),
            );
        }
        match self.upkeep.coverage() {
            Coverage::Whole | Coverage::Sample => {}
            Coverage::SampleWithAbsences => notes.push(
                "only a sample of the shards was looked for, and some are gone, so more probably \
                 are; `cascadefs status --full` looks for them all"
                    .into(),
            ),
            Coverage::Overflow => notes.push(
                "more shards are gone than `status` can count; `cascadefs rebuild` finds them all"
                    .into(),
            ),
        }
        if self.store.is_quarantined()? {
            notes.push(
                "the last scrub found the metadata inconsistent, so no deleted data is freed, in \
                 case a file still needs it; the log has the details; copy the files out with \
                 `cascadefs extract`"
                    .into(),
            );
        }
        if self.fs.is_migrating()? && self.store.is_writing() {
            notes.push("the upgrade to format 2 is being finished in the background".into());
        }
        notes.extend(self.snapshot_notes().unwrap_or_default());
        let (stranded_bytes, stranded_note) = self.stranded();
        notes.extend(stranded_note);
        let mut members = self.pool.members();
        members.retain(|member| !self.is_lost(member.id()));
        let drive_losses = locations::drive_losses(&members, damage.losses_survived);
        let (view, widths) = (self.store.view(), roster.widths());
        let others = view.codes()?.into_iter().rev().filter(|&code| code != roster.code);
        let (narrow_codes, older_codes) = others.partition(|&code| widths.permits(code));
        Ok(Status {
            pool: self.pool_id(),
            health: damage.health,
            code: roster.code,
            min_n: Some(widths.min_n),
            narrow_codes,
            older_codes,
            losses_survived: match locations::are_plain_folders(&members) {
                true => damage.losses_survived,
                false => drive_losses,
            },
            drive_losses_survived: Some(drive_losses),
            outages,
            encrypted: self.is_encrypted(),
            has_quorum,
            quorum_margin: self.quorum_margin(),
            domains: self.domains()?,
            cache: self.cache_status(),
            disks,
            space: Space {
                total_bytes: usage.live.saturating_add(usage.free()),
                used_bytes: usage.live,
                free_bytes: usage.free(),
                stored_bytes: Some(usage.stored),
                snapshot_bytes: view.total(Total::OnlyHeld)?,
                stranded_bytes,
            },
            files: self.fs.inode_count()?.saturating_sub(1),
            snapshot_count: self.fs.snapshot_count()?,
            work: self.upkeep.progress(),
            paused,
            last_scrub: Some(ScrubRecord::EndedAt.read(&self.store)?).filter(|&at| at > 0),
            damaged_files: damage.files,
            damaged_files_incomplete: !damage.is_complete,
            shards_sampled: self.upkeep.coverage() != Coverage::Whole,
            notes,
            advice,
        })
    }

    /// The warnings for `mount` to print.
    pub(crate) fn notes(&self) -> Vec<String> {
        let (mut notes, members) = (self.disk_notes(&BTreeMap::new()), self.pool.members());
        notes.extend(locations::creation_note(&members));
        notes.extend(locations::notes(&members));
        notes.extend(in_words(self.config_note(&self.disk_paths.layout())));
        notes
    }

    pub(crate) fn disk_problems(&self) -> Vec<String> {
        self.disk_notes(&self.weakness().map(|it| it.bad_shards).unwrap_or_default())
    }

    /// What is amiss with each disk. `missing` has those that lack shards.
    pub(super) fn disk_notes(&self, missing: &BTreeMap<DiskId, u64>) -> Vec<String> {
        let note = |disk: DiskStatus| {
            let word = match disk.state {
                DiskState::Missing => "missing: ",
                DiskState::Full => "full: ",
                DiskState::Blank => "not yet in use: ",
                _ => "",
            };
            Some(format!("{word}{} ({})", disk.path, disk.detail?))
        };
        self.disk_rows(missing).into_iter().filter_map(note).collect()
    }

    fn is_working(&self, id: DiskId) -> bool {
        self.pool.disk(id).is_some_and(|member| member.fault().is_none())
    }

    /// How the config differs from the pool, if it does. An error if no reshape could follow it.
    fn config_note(&self, layout: &Layout) -> Result<Option<String>> {
        let Difference { mut add, mut remove, widths } = self.difference(layout)?;
        // Replacing a lost disk is a job for `rebuild`, and does not count as a difference.
        for replacement in self.replacements() {
            add.retain(|(path, _)| *path != replacement.disk_path.path);
            remove.retain(|record| record.id != replacement.lost.id);
        }
        let added = add.iter().map(|(path, _)| format!("adds {}", escape(path)));
        let removed = remove.iter().filter(|record| !record.leaving);
        let removed = removed.map(|record| format!("leaves out {}", record.name()));
        let now = self.pool.widths();
        let recoded = (now != widths).then(|| match now.code == widths.code {
            true => format!("asks for min_n = {} where the pool has {}", widths.min_n, now.min_n),
            false => format!("asks for code {} where the pool has {}", widths.code, now.code),
        });
        let changes = added.chain(removed).chain(recoded).collect::<Vec<_>>().join(", ");
        Ok((!changes.is_empty()).then(|| {
            format!(
                "the config differs from the pool: it {changes}; \
                 nothing changes until `cascadefs reshape`"
            )
        }))
    }

    /// A row for each path that is watched, then for each member that has none.
    fn disk_rows(&self, missing: &BTreeMap<DiskId, u64>) -> Vec<DiskStatus> {
        let (rooms, held, in_sync) = (self.store.rooms(), self.store.held(), self.store.in_sync());
        let drives = self.drives();
        let row = |path: String,
                   record: Option<MemberRecord>,
                   state,
                   mut detail: Option<String>| {
            let record = record.unwrap_or_else(|| MemberRecord::new(DiskId(0)));
            let room = rooms.iter().find(|room| room.id == record.id);
            if room.is_some_and(|room| room.is_given_up) && held(record.id) == 0 {
                detail = detail.map(|why| why + "; the other disks have all its shards");
            }
            DiskStatus {
                path,
                state: if state == DiskState::Missing && self.is_offline(record.id) {
                    DiskState::Offline
                } else {
                    state
                },
                drive: drives.get(&record.id).cloned().unwrap_or_default(),
                detail,
                shard_bytes: held(record.id),
                free_bytes: room.filter(|_| !self.is_lost(record.id)).map_or(0, |room| room.free),
                missing_shards: missing.get(&record.id).copied().unwrap_or(0),
                read_errors: record.errors.read,
                write_errors: record.errors.write,
                checksum_errors: record.errors.checksum,
            }
        };
        let (listed, replacements) = (self.disk_paths.layout().disks, self.replacements());
        let (mut records, mut rows) = (self.pool.roster().records, Vec::new());
        let mut take = |is_it: &dyn Fn(&MemberRecord) -> bool| {
            Some(records.remove(records.iter().position(is_it)?))
        };
        for disk_path in self.disk_paths.all() {
            let (found, path) = (disk_path.last_probe(), escape(&disk_path.path));
            if let Some((member, record)) = found
                .member()
                .and_then(|member| Some((member, take(&|record| record.id == member.id())?)))
            {
                let is_behind = !in_sync.contains(&record.id) || missing.contains_key(&record.id);
                let lack_of_room = self.pool.lack_of_room(member);
                let (state, detail) = match member.fault() {
                    _ if self.store.superseded().is_some() => (DiskState::Online, None),
                    _ if lack_of_room.is_some() => (DiskState::Full, lack_of_room),
                    Some(fault) => (DiskState::Faulted, Some(fault.to_owned())),
                    None if record.leaving => (DiskState::Draining, None),
                    None if is_behind => (DiskState::Behind, Some("has to catch up".into())),
                    None => (DiskState::Online, member.is_slow().then(|| "slow to answer".into())),
                };
                rows.push(row(path, Some(record), state, detail));
                continue;
            }
            let replacement = replacements
                .iter()
                .find(|replacement| replacement.disk_path.path == disk_path.path);
            let is_its_place = |record: &MemberRecord| {
                self.pool.disk(record.id).is_none() && record.path.is(&disk_path.path)
            };
            let record = take(&is_its_place).or_else(|| {
                take(&|record| {
                    replacement.is_some_and(|r| {
                        r.lost.id == record.id && self.pool.disk(record.id).is_none()
                    })
                })
            });
            let objection = replacement.and_then(|replacement| replacement.objection.as_ref());
            let objection = objection.map_or(String::new(), |why| format!("; {why}"));
            let (state, detail) = match &found {
                Probe::Nothing(_) => (DiskState::Missing, found.describe() + &objection),
                Probe::Failed(_) => (DiskState::Missing, found.describe()),
                _ if self.vacancy(&found).is_some() => {
                    (DiskState::Blank, format!("empty{objection}"))
                }
                _ => (DiskState::Foreign, found.describe()),
            };
            if record.is_some() || listed.contains(&disk_path.path) {
                rows.push(row(path, record, state, Some(detail)));
            }
        }
        rows.extend(records.into_iter().map(|record| {
            row(
                record.name(),
                Some(record),
                DiskState::Missing,
                Some("not found at any listed path".into()),
            )
        }));
        rows
    }
}
