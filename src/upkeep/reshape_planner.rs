//! Decides what a reshape does to each pack, and how many of them the disks have room for at once.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::placement::{Need, Targets, new_home, room_of};
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::pack::{LARGEST_PACK, Pack, PackKey, ShardIndex};
use crate::pool::{Fit, Member, Placement, Room, Widths, cell_bytes_for, most_in_a_domain};
use crate::store::StoreAdmin;

/// What a pack needs.
#[derive(Clone)]
pub(super) enum Rewrite {
    /// Copies of some of its shards on other disks.
    Move(Targets),
    /// To be sealed anew, in the code and on the disks of this placement.
    Recode(Placement),
}

/// Why a pack cannot be brought into line now.
pub(super) enum Obstacle {
    NoRoom(&'static str),
    Other(Error),
}

/// Chooses the work of one step.
pub(super) struct Planner<'a> {
    store: &'a StoreAdmin,
    widths: Widths,
    /// The disks as they are, and as they will be once the work planned so far is committed.
    before: Vec<Room>,
    after: Vec<Room>,
    /// The bytes that this work writes to each disk.
    written: BTreeMap<DiskId, u64>,
}

impl Planner<'_> {
    pub(super) fn new(store: &StoreAdmin) -> Planner<'_> {
        let (widths, before) = (store.pool().widths(), store.rooms());
        Planner { store, widths, after: before.clone(), before, written: BTreeMap::new() }
    }

    pub(super) fn plan(&self, pack: &Pack) -> Result<Option<Rewrite>, Obstacle> {
        if !self.widths.permits(pack.code) {
            return self.plan_new_code(pack).map(Some);
        }
        if let Some(wider) = self.wider(pack) {
            return self.recode(pack, wider).map(Some);
        }
        let moving = |targets: Targets| (!targets.is_empty()).then_some(Rewrite::Move(targets));
        if let Some(targets) = self.plan_move(pack, Need::Early) {
            return Ok(moving(targets));
        }
        // It may yet fit as a narrower pack, and only then is a reserve drawn on.
        let anew = self.place_anew(pack).filter(|it| pack.may_move_to(it, &self.after));
        match (anew.map(|it| self.recode(pack, it)), self.plan_move(pack, Need::Pressing)) {
            (Some(Ok(work)), _) => Ok(Some(work)),
            (_, Some(targets)) => Ok(moving(targets)),
            (Some(Err(obstacle)), None) => Err(obstacle),
            (None, None) => Err(Obstacle::NoRoom(
                "no working disk has room for the shards of one that is leaving",
            )),
        }
    }

    fn place_anew(&self, pack: &Pack) -> Option<Placement> {
        pack.place_anew(self.widths, self.after.clone())
            .filter(|it| cell_bytes_for(it.code, pack.len) * it.code.data_cells() <= LARGEST_PACK)
    }

    fn wider(&self, pack: &Pack) -> Option<Placement> {
        (pack.code != self.widths.code).then_some(())?;
        let is_better =
            |it: &Placement| it.code.n() > pack.code.n() && pack.may_move_to(it, &self.after);
        self.place_anew(pack).filter(is_better)
    }

    /// Shards go off the disks that are leaving, or else out of a domain that has too many, or else one
    /// goes to where it adds capacity. `None` if one of the first has nowhere to go.
    fn plan_move(&self, pack: &Pack, need: Need) -> Option<Targets> {
        let (mut rooms, mut targets) = (self.after.clone(), Targets::new());
        for (index, shard) in pack.indexed() {
            if room_of(&rooms, shard.disk).is_some_and(|room| room.leaving) {
                targets.push((index, new_home(pack, index, need, &mut rooms, &targets)?));
            }
        }
        if targets.is_empty() {
            targets.extend(self.safer_place(pack).or_else(|| self.better_place(pack)));
        }
        Some(targets)
    }

    fn plan_new_code(&self, old: &Pack) -> Result<Rewrite, Obstacle> {
        match self.place_anew(old) {
            Some(placement) if placement.fit < Fit::Overfull => self.recode(old, placement),
            Some(_) => {
                // Moving a shard of the old code to a new disk may be what makes room.
                let why = "the disks have no room for a pack in the new code";
                self.better_place(old)
                    .map(|it| Rewrite::Move(vec![it]))
                    .ok_or(Obstacle::NoRoom(why))
            }
            None => {
                let why = format!("the new code needs {} working disks", self.widths.code.n());
                Err(Obstacle::Other(Error::Unavailable(why)))
            }
        }
    }

    fn recode(&self, old: &Pack, placement: Placement) -> Result<Rewrite, Obstacle> {
        self.store
            .check_can_reseal(old)
            .map(|()| Rewrite::Recode(placement))
            .map_err(Obstacle::Other)
    }

    /// Adds `work` to the step, and says whether the disks have room for all of that, given that no
    /// old shard goes before the end of it.
    pub(super) fn fits(&mut self, pack: &Pack, work: &Rewrite) -> bool {
        let old_size = pack.shard_bytes() as u64;
        let (from, to, size): (Vec<_>, Vec<_>, _) = match work {
            Rewrite::Recode(placement) => (
                pack.shards.iter().map(|shard| shard.disk).collect(),
                placement.rooms.iter().map(|room| room.id).collect(),
                placement.shard_bytes,
            ),
            Rewrite::Move(targets) => {
                let ends = |(index, to): &(ShardIndex, Arc<Member>)| {
                    (pack.shards[index.get()].disk, to.id())
                };
                let (from, to) = targets.iter().map(ends).unzip();
                (from, to, old_size)
            }
        };
        for room in &mut self.after {
            let [freed, taken] = [(&from, old_size), (&to, size)]
                .map(|(disks, size)| if disks.contains(&room.id) { size } else { 0 });
            room.free = room.free.saturating_add(freed).saturating_sub(taken);
            *self.written.entry(room.id).or_default() += taken;
        }
        // Programs keep half of the room that they have, and the reserve is for one pack alone.
        self.before.iter().all(|room| self.written[&room.id] <= room.available() / 2)
    }

    /// A move of a shard out of a domain that has more than the pack can lose.
    fn safer_place(&self, pack: &Pack) -> Option<(ShardIndex, Arc<Member>)> {
        let holders = || self.after.iter().filter(|room| pack.is_on(room.id));
        pack.indexed().find_map(|(index, shard)| {
            let from = room_of(&self.after, shard.disk)?;
            (holders().filter(|room| room.fails_with(from)).count() > pack.code.losses())
                .then_some(())?;
            let to =
                new_home(pack, index, Need::Optional, &mut self.after.clone(), &Targets::new())?;
            (!room_of(&self.after, to.id())?.fails_with(from)).then_some((index, to))
        })
    }

    /// A move of one of a pack's shards, from its fullest disk to the emptiest other, if that leaves
    /// more room for new packs.
    fn better_place(&self, pack: &Pack) -> Option<(ShardIndex, Arc<Member>)> {
        let mut rooms: Vec<Room> =
            self.after.iter().filter(|room| !room.leaving).cloned().collect();
        // Counting the reserve as room makes each move off a full disk count, even the first.
        let capacity =
            |rooms: &[Room]| self.widths.capacity(rooms.iter().map(|room| room.free).collect());
        let before = capacity(&rooms);
        let donors = rooms.iter().filter(|room| room.member.is_some() && pack.is_on(room.id));
        let donor = donors.min_by_key(|room| room.free)?.member.clone()?;
        let (index, _) = pack.indexed().find(|(_, shard)| shard.disk == donor.id())?;
        let target = new_home(pack, index, Need::Optional, &mut rooms, &Targets::new())?;
        let freed = rooms.iter_mut().find(|room| room.id == donor.id())?;
        freed.free = freed.free.saturating_add(pack.shard_bytes() as u64);
        // Disks on one device have the same room wherever the shard lies.
        let is_apart = donor.location.device != target.location.device;
        let least_gain = (pack.shard_bytes() / self.widths.code.n()) as u64 / 4;
        (is_apart && capacity(&rooms) > before.saturating_add(least_gain))
            .then_some((index, target))
    }
}

/// About how many bytes of shards a reshape would write to widen packs and to spread them over the failure
/// domains, with the disks as they are. It tries one pack of each shape, and those that the index lacks.
pub(crate) fn bytes_to_improve(store: &StoreAdmin) -> Result<u64> {
    let (planner, view, mut shapes) = (Planner::new(store), store.view(), Vec::new());
    view.each_shape(|shape, count| {
        let (n, holders) =
            (shape.shards().count(), planner.before.iter().filter(|it| shape.is_on(it.id)));
        let is_short = n < planner.widths.code.n() || most_in_a_domain(holders) + shape.k() > n;
        shapes.extend(is_short.then_some((shape, count.shard_bytes)));
    })?;
    let shards_to_write = |pack: &Pack| match planner.wider(pack) {
        Some(_) => pack.code.n() as u64,
        None => planner.safer_place(pack).is_some().into(),
    };
    let mut sum = 0u64;
    for (shape, shard_bytes) in shapes {
        for key in view.packs_of_shape(&shape, PackKey(0), 1)? {
            let shards = view.pack(key)?.as_ref().map_or(0, shards_to_write);
            sum = sum.saturating_add(shard_bytes.saturating_mul(shards));
        }
    }
    view.each_pack(view.indexed_until()?, |pack, _| {
        sum = sum.saturating_add(pack.shard_bytes() as u64 * shards_to_write(&pack));
        Ok(())
    })?;
    Ok(sum)
}
