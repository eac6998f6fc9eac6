//! Tells the operator how the pool stands, and what to do next.

use std::collections::BTreeMap;

use super::reshape_plan::Difference;
use super::{
    Advice, DiskState, DiskStatus, Health, Layout, OutageKind, Service, Space, Status, siting,
};
use crate::disk::DiskId;
use crate::error::Result;
use crate::pool::{Found, Seat};
use crate::text::escape;
use crate::upkeep::ScrubRecord;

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
        self.check_disks();
        if !self.store.is_writing() {
            self.upkeep.look_for_absent_shards()?;
        }
        let layout = layout.cloned().unwrap_or_else(|| self.bays.layout());
        let (damage, usage, roster) = (self.damage()?, self.store.usage()?, self.pool.roster());
        let (disks, difference) = (self.disk_rows(&damage.missing), self.config_note(&layout));
        let (replacements, newer_disk) = (self.replacements(), self.newer_disk());
        let is_blank = |found: Found| !matches!(found, Found::Nothing(_));
        let has = |state| disks.iter().any(|disk| disk.state == state);
        let is_lost = !self.pool.is_complete()
            && !roster.seats.iter().all(|seat| seat.leaving || !self.is_lost(seat.id));
        let outages = self.outages()?;
        let is_out = |kind| outages.iter().any(|outage| outage.kind == kind);
        let erring = disks.iter().filter(|disk| disk.read_errors > 0 || disk.checksum_errors > 0);
        let erring = erring.map(|disk| &*disk.path).collect::<Vec<_>>().join(", ");
        let working: Vec<DiskId> =
            roster.voters().into_iter().filter(|&id| self.is_working(id)).collect();
        let has_quorum = self.store.would_be_quorum(&working);
        // A disk was lost in the midst of a change of members, and no replacement can be seated.
        let is_stalled = !has_quorum && working.len() >= roster.quorum();
        let advice = match replacements.iter().find(|replacement| is_blank(replacement.bay.found()))
        {
            _ if is_out(OutageKind::Superseded) => Advice::Unmount,
            _ if is_out(OutageKind::UnreadableLog) => Advice::RecoverLog,
            _ if newer_disk.is_some() || is_stalled => Advice::Remount,
            Some(replacement) if replacement.objection.is_some() => Advice::RebuildForce,
            Some(_) => Advice::Rebuild,
            None if is_lost => Advice::ReplaceDisk,
            None if damage.health == Health::Damaged => Advice::RestoreFiles,
            None if is_out(OutageKind::Full) || has(DiskState::Full) => Advice::FreeRoom,
            None if has(DiskState::Draining) => Advice::Reshape,
            None if damage.health == Health::Degraded => Advice::Rebuild,
            None if is_out(OutageKind::ReadOnly) => Advice::Remount,
            None if !outages.is_empty() || self.store.is_quarantined()? => Advice::ReadLog,
            None if roster.reshaping || matches!(difference, Ok(Some(_))) => Advice::Reshape,
            None if !erring.is_empty() => Advice::CheckDisks,
            None => Advice::Nothing,
        };
        let mut notes = siting::notes(&self.pool.members());
        notes.extend(in_words(difference));
        notes.extend(newer_disk);
        // Scripts that are older than `outages` look for it here.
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
        let mut members = self.pool.members();
        members.retain(|member| !self.is_lost(member.id()));
        let drive_losses = siting::drive_losses(&members, damage.losses_survived);
        let view = self.store.view();
        Ok(Status {
            pool: self.pool_id(),
            health: damage.health,
            code: roster.code,
            older_codes: view.codes()?.into_iter().filter(|&code| code != roster.code).collect(),
            losses_survived: match siting::are_plain_folders(&members) {
                true => damage.losses_survived,
                false => drive_losses,
            },
            drive_losses_survived: Some(drive_losses),
            outages,
            has_quorum,
            disks,
            space: Space {
                total_bytes: usage.live.saturating_add(usage.free()),
                used_bytes: usage.live,
                free_bytes: usage.free(),
            },
            files: self.fs.inode_count()?.saturating_sub(1),
            work: self.upkeep.progress(),
            last_scrub: Some(ScrubRecord::EndedAt.read(&self.store)?).filter(|&at| at > 0),
            damaged_files: damage.files,
            notes,
            advice,
        })
    }

    /// The warnings for `mount` to print.
    pub(crate) fn notes(&self) -> Vec<String> {
        let (mut notes, members) = (self.disk_notes(&BTreeMap::new()), self.pool.members());
        notes.extend(siting::creation_note(&members));
        notes.extend(siting::notes(&members));
        notes.extend(in_words(self.config_note(&self.bays.layout())));
        notes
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
        let Difference { mut add, mut remove, code } = self.difference(layout)?;
        // These are for `rebuild`.
        for replacement in self.replacements() {
            add.retain(|(path, _)| *path != replacement.bay.path);
            remove.retain(|seat| seat.id != replacement.lost.id);
        }
        let added = add.iter().map(|(path, _)| format!("adds {}", escape(path)));
        let removed = remove.iter().filter(|seat| !seat.leaving);
        let removed = removed.map(|seat| format!("leaves out {}", seat.name()));
        let now = self.pool.code();
        let recoded =
            (now != code).then(|| format!("asks for code {code} where the pool has {now}"));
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
        let (rooms, held, in_sync) =
            (self.store.rooms(), self.store.assigned_bytes(), self.store.in_sync());
        let row = |path: String, seat: Option<Seat>, state, detail| {
            let seat = seat.unwrap_or_else(|| Seat::new(DiskId(0)));
            DiskStatus {
                path,
                state,
                detail,
                shard_bytes: held(seat.id),
                free_bytes: rooms
                    .iter()
                    .find(|room| room.id == seat.id && !self.is_lost(seat.id))
                    .map_or(0, |room| room.free),
                missing_shards: missing.get(&seat.id).copied().unwrap_or(0),
                read_errors: seat.errors.read,
                write_errors: seat.errors.write,
                checksum_errors: seat.errors.checksum,
            }
        };
        let (listed, replacements) = (self.bays.layout().disks, self.replacements());
        let (mut seats, mut rows) = (self.pool.roster().seats, Vec::new());
        let mut take =
            |is_it: &dyn Fn(&Seat) -> bool| Some(seats.remove(seats.iter().position(is_it)?));
        for bay in self.bays.all() {
            let (found, path) = (bay.found(), escape(&bay.path));
            if let Some((member, seat)) = found
                .member()
                .and_then(|member| Some((member, take(&|seat| seat.id == member.id())?)))
            {
                let is_behind = !in_sync.contains(&seat.id) || missing.contains_key(&seat.id);
                let lack_of_room = self.pool.lack_of_room(member);
                let (state, detail) = match member.fault() {
                    _ if self.store.superseded().is_some() => (DiskState::Online, None),
                    _ if lack_of_room.is_some() => (DiskState::Full, lack_of_room),
                    Some(fault) => (DiskState::Faulted, Some(fault.to_owned())),
                    None if seat.leaving => (DiskState::Draining, None),
                    None if is_behind => (DiskState::Behind, Some("has to catch up".into())),
                    None => (DiskState::Online, member.is_slow().then(|| "slow to answer".into())),
                };
                rows.push(row(path, Some(seat), state, detail));
                continue;
            }
            let replacement =
                replacements.iter().find(|replacement| replacement.bay.path == bay.path);
            let is_its_place =
                |seat: &Seat| self.pool.disk(seat.id).is_none() && seat.path.is(&bay.path);
            let seat = take(&is_its_place).or_else(|| {
                take(&|seat| {
                    replacement
                        .is_some_and(|r| r.lost.id == seat.id && self.pool.disk(seat.id).is_none())
                })
            });
            let objection = replacement.and_then(|replacement| replacement.objection.as_ref());
            let objection = objection.map_or(String::new(), |why| format!("; {why}"));
            let (state, detail) = match &found {
                Found::Nothing(_) => (DiskState::Missing, found.describe() + &objection),
                Found::Failed(_) => (DiskState::Missing, found.describe()),
                _ if self.vacancy(&found).is_some() => {
                    (DiskState::Blank, format!("empty{objection}"))
                }
                _ => (DiskState::Foreign, found.describe()),
            };
            if seat.is_some() || listed.contains(&bay.path) {
                rows.push(row(path, seat, state, Some(detail)));
            }
        }
        rows.extend(seats.into_iter().map(|seat| {
            row(
                seat.name(),
                Some(seat),
                DiskState::Missing,
                Some("not found at any listed path".into()),
            )
        }));
        rows
    }
}
