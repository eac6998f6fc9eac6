//! Works out how a config differs from the pool, and what it would take to follow it.

use std::path::PathBuf;
use std::sync::Arc;

use super::replace::is_bare_mount_point;
use super::{Layout, ReshapePlan, Service, create};
use crate::disk::{DiskId, Location};
use crate::error::{Error, Result};
use crate::pool::{
    Batch, Deadline, DiskPath, MOST_DISKS, MemberRecord, Probe, SLOW, Widths, reserve_of,
};
use crate::store::Total;
use crate::text::escape;
use crate::upkeep::bytes_to_improve;

/// The difference between a config and the pool.
pub(super) struct Difference {
    pub add: Vec<(PathBuf, Location)>,
    pub remove: Vec<MemberRecord>,
    pub widths: Widths,
}

impl Service {
    /// What stands at each listed path. It looks only at those that the pool does not watch.
    pub(super) fn find_listed(&self, layout: &Layout) -> Vec<(Arc<DiskPath>, Probe)> {
        let (known, env) = (self.disk_paths.all(), &self.pool.env);
        let find = |path: &PathBuf| match known.iter().find(|disk_path| disk_path.path == *path) {
            Some(disk_path) => (disk_path.clone(), disk_path.last_probe()),
            None => {
                let disk_path = [DiskPath::new(env, path.clone())];
                (
                    disk_path[0].clone(),
                    DiskPath::look(env, &disk_path, Deadline::UNTIL_HUNG).remove(0),
                )
            }
        };
        layout.disks.iter().map(find).collect()
    }

    pub(super) fn difference(&self, layout: &Layout) -> Result<Difference> {
        let (pool, listed) = (&self.pool, self.find_listed(layout));
        create::check_apart(listed.iter().map(|(disk_path, found)| (&**disk_path, found.clone())))?;
        let mut remove = pool.roster().records;
        let mut others = Vec::new();
        for (disk_path, found) in listed {
            let id = found
                .member()
                .filter(|member| member.label.pool == pool.id)
                .map(|member| member.id());
            match remove.iter().position(|record| Some(record.id) == id) {
                Some(at) => drop(remove.remove(at)),
                None => others.push((disk_path, found)),
            }
        }
        let mut add = Vec::new();
        for (disk_path, found) in others {
            // A lost disk whose path is still listed stays on the roster, for `rebuild` to replace.
            let is_its_place = |record: &MemberRecord| {
                pool.disk(record.id).is_none() && record.path.is(&disk_path.path)
            };
            let unplaced = |record: &MemberRecord| {
                pool.disk(record.id).is_none() && record.path.get().is_none()
            };
            if let Some(at) =
                remove.iter().position(is_its_place).or_else(|| remove.iter().position(unplaced))
            {
                remove.remove(at);
                continue;
            }
            let refuse = |why: String| {
                Error::Refused(format!("cannot add {}: {why}", escape(&disk_path.path)))
            };
            let mut location = self.vacancy(&found).ok_or_else(|| match found.member() {
                Some(member) if member.label.pool != pool.id => {
                    refuse("it belongs to another pool".into())
                }
                _ => refuse(found.describe()),
            })?;
            let mut lost = remove.iter().filter(|record| pool.disk(record.id).is_none());
            if let Some(why) = lost.find_map(|record| is_bare_mount_point(record, &location)) {
                return Err(refuse(format!("{why} (`rebuild --force` uses it anyway)")));
            }
            // A labelled disk that is not on the roster is never probed again, so the free space in
            // its location is out of date.
            if let Some(member) = found.member() {
                let mut batch = Batch::new();
                batch.read(member, |member| member.disk.space());
                location.space = batch.wait_one(Deadline::After(SLOW)).unwrap_or(location.space);
            }
            add.push((disk_path.path.clone(), location));
        }
        let code = layout.code.resolve(layout.disks.len(), Some(pool.code()))?;
        let rules = pool.with_roster(|roster| roster.rules).with_min_n(layout.code.min_n);
        Ok(Difference { add, remove, widths: rules.widths(code) })
    }

    /// Says what `reshape` would do, or why it cannot. Writes nothing.
    pub(crate) fn plan_reshape(&self, layout: &Layout) -> Result<ReshapePlan> {
        self.plan(&self.difference(layout)?)
    }

    pub(super) fn plan(
        &self,
        Difference { add, remove, widths }: &Difference,
    ) -> Result<ReshapePlan> {
        let code = &widths.code;
        let (roster, view, held) = (self.pool.roster(), self.store.view(), self.store.held());
        if roster.records.len() + add.len() > MOST_DISKS {
            return Err(Error::Refused(format!(
                "a pool has at most {MOST_DISKS} disks; remove some before adding more"
            )));
        }
        let stays = |id: DiskId| remove.iter().all(|record| record.id != id);
        let sizes = self.sizes_after(add, &stays);
        let before = self
            .store
            .rooms()
            .iter()
            .map(|room| room.available().saturating_add(held(room.id)))
            .collect();
        let capacity_after = widths.capacity(sizes.iter().map(|(size, _)| *size).collect());
        let (live, codes) = (view.stored_total()?, view.codes()?);
        // Packs in the present code may count as narrow ones of the new, and are then widened.
        let recodes =
            codes.iter().any(|&old| !widths.permits(old) || (old != *code && *code != roster.code));
        if live > capacity_after && (recodes || !remove.is_empty()) {
            let (live, room) = (live >> 20, capacity_after >> 20);
            return Err(Error::Refused(format!(
                "the pool holds {live} MiB, and would have room for {room} MiB; delete files or list more disks"
            )));
        }
        let per_shard = |data: u64| {
            (u128::from(data) * code.alpha() as u128 / code.data_cells() as u128) as u64
        };
        let (now, full) = (per_shard(view.total(Total::Packed)?), per_shard(capacity_after));
        // To reach the new capacity, each disk must end up with its share of a full pool. Future
        // packs give it at most one shard each, so the rest must be moved to it now.
        let owed = sizes.iter().map(|&(size, held)| {
            size.min(full).saturating_sub(full.saturating_sub(now)).saturating_sub(held)
        });
        let drained: u64 = remove.iter().map(|record| held(record.id)).sum();
        let improved = bytes_to_improve(&self.store)?;
        let bytes_to_move = match recodes {
            true => now.saturating_mul(code.n() as u64),
            false => drained.max(owed.sum()).max(improved),
        };
        let is_as_listed = add.is_empty() && remove.is_empty() && *widths == roster.widths();
        let nothing_to_do = is_as_listed && !roster.reshaping && improved == 0;
        Ok(ReshapePlan {
            add: add.iter().map(|(path, _)| escape(path)).collect(),
            remove: remove.iter().map(MemberRecord::name).collect(),
            code_before: roster.code,
            code_after: *code,
            bytes_to_move: if nothing_to_do { 0 } else { bytes_to_move },
            capacity_before: roster.widths().capacity(before),
            capacity_after,
            losses_survived_before: roster.code.n() - roster.code.k(),
            losses_survived_after: code.n() - code.k(),
            nothing_to_do,
        })
    }

    /// For each disk of the reshaped pool, the shard bytes that it could hold and that it holds
    /// now. A device's room is divided anew among the disks that will share it.
    fn sizes_after(
        &self,
        add: &[(PathBuf, Location)],
        stays: &dyn Fn(DiskId) -> bool,
    ) -> Vec<(u64, u64)> {
        let (pool, held) = (&self.pool, self.store.held());
        let members = pool.members();
        let device_of = |id| pool.disk(id).map(|member| member.location.device);
        let rooms = self.store.rooms();
        let on = |device: u64| rooms.iter().filter(move |room| device_of(room.id) == Some(device));
        let share = |location: &Location| {
            let sharers = on(location.device).filter(|room| stays(room.id)).count()
                + add.iter().filter(|(_, new)| new.device == location.device).count();
            let room = match on(location.device).next() {
                Some(_) => on(location.device)
                    .map(|room| room.free.saturating_add(held(room.id)))
                    .fold(0, u64::saturating_add),
                None => location.space.free,
            };
            (room / sharers as u64)
                .saturating_sub(reserve_of(location.space.total / sharers as u64))
        };
        let kept = rooms.iter().filter(|room| stays(room.id)).map(|room| {
            let member = members.iter().find(|member| member.id() == room.id);
            (
                member.map_or(room.available().saturating_add(held(room.id)), |member| {
                    share(&member.location)
                }),
                held(room.id),
            )
        });
        kept.chain(add.iter().map(|(_, location)| (share(location), 0))).collect()
    }
}
