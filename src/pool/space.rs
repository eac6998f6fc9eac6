//! Free space: of each member, and for data in all.

use std::cmp::Reverse;
use std::sync::Arc;

use super::full::lacks_inodes;
use super::{Batch, Deadline, DiskPool, Fit, Member, Memory, SLOW, data_capacity};
use crate::code::Params;
use crate::disk::{BLOCK, DiskId, DiskSpace};

/// A member's space, as placement sees it.
#[derive(Clone)]
pub(crate) struct Room {
    pub id: DiskId,
    /// Present when shards can be written to it now.
    pub member: Option<Arc<Member>>,
    pub leaving: bool,
    /// Whether it has been lost for so long that its shards are to be rebuilt on other disks.
    pub is_given_up: bool,
    /// The failure domain that it is in, by its place in the config.
    domain: Option<usize>,
    /// Free bytes in its part of the device.
    pub free: u64,
    pub reserve: u64,
    /// Whether it has refused a shard that it still lacks.
    owes_shard: bool,
}

impl Room {
    /// The bytes that new data may take.
    pub(crate) fn available(&self) -> u64 {
        if self.owes_shard { 0 } else { self.free.saturating_sub(self.reserve) }
    }

    /// The bytes that upkeep may take. They include three quarters of the reserve, since upkeep
    /// gives as many back or restores redundancy.
    pub(crate) fn spare(&self) -> u64 {
        self.free.saturating_sub(self.reserve / 4)
    }

    /// Whether a quarter of its reserve is gone, so that its mirror must not grow for new data. The
    /// rest is needed to record deletions.
    pub(crate) fn is_cramped(&self) -> bool {
        self.free < self.reserve / 4 * 3
    }

    /// Whether shards should leave it, so that its mirror can grow. One that has less than upkeep would
    /// leave was filled by something else, which would only take that room too.
    pub(crate) fn needs_relief(&self) -> bool {
        self.member.is_some() && (self.reserve / 4..self.reserve / 8 * 7).contains(&self.free)
    }

    /// How a shard of `size` bytes fits, if the disk gets `freed` bytes back afterwards.
    pub(crate) fn fit(&self, size: u64, freed: u64) -> Fit {
        let after = Room {
            free: self.free.saturating_add(freed).saturating_sub(size),
            member: None,
            ..*self
        };
        match after.free >= self.reserve && !self.owes_shard {
            _ if self.spare() < size => Fit::Overfull,
            true => Fit::Easy,
            false if after.is_cramped() => Fit::Tight,
            false => Fit::Snug,
        }
    }

    pub(crate) fn fails_with(&self, other: &Room) -> bool {
        self.id == other.id || (self.domain.is_some() && self.domain == other.domain)
    }

    /// Those that new packs count on, roomiest first: the writable ones, then as many of those away as
    /// make up the code's width.
    pub(crate) fn takers(mut rooms: Vec<Room>, code: Params) -> Vec<Room> {
        rooms.retain(|room| !room.leaving);
        rooms.sort_by_key(|room| {
            (room.member.is_none(), Reverse(room.available()), Reverse(room.free))
        });
        let writable = rooms.iter().filter(|room| room.member.is_some()).count();
        rooms.truncate(writable.max(code.n()));
        rooms
    }
}

/// What a disk of this size keeps back: for the cleaner's shards and for metadata.
pub(crate) fn reserve_of(capacity: u64) -> u64 {
    (capacity / 16).clamp(4 << 20, 1 << 30).min(capacity / 4)
}

impl DiskPool {
    /// Each member's space. `held` gives the shard bytes assigned to one that is away.
    pub(crate) fn rooms(&self, held: &dyn Fn(DiskId) -> u64) -> Vec<Room> {
        let (records, mut rooms): (Vec<_>, Vec<Room>) = {
            let (state, now) = (self.state.read(), self.env.clock.now());
            let rooms = state.roster.records.iter().map(|record| {
                let member = state.attached.get(&record.id);
                let space = member.map(|member| state.share_of(member));
                let refuses = member.is_some_and(|member| state.refuses(member, now));
                let usable = space.filter(|space| !refuses && !lacks_inodes(*space));
                let room = Room {
                    id: record.id,
                    member: member.filter(|member| state.takes_shards(member)).cloned(),
                    leaving: record.leaving,
                    is_given_up: state.given_up.contains(&record.id),
                    domain: state.domain_of.get(&record.id).copied(),
                    owes_shard: state.owes_shard(record.id),
                    free: match space {
                        Some(_) => usable.map_or(0, |space| space.free),
                        None => state.last_free.get(&record.id).copied().unwrap_or(u64::MAX),
                    },
                    reserve: reserve_of(space.map_or(record.capacity, |space| space.total)),
                };
                (space.is_none().then_some(record.capacity), room)
            });
            rooms.unzip()
        };
        for (room, capacity) in rooms.iter_mut().zip(records) {
            let Some(capacity) = capacity else { continue };
            // A disk that is away has no more room than when it left, since its mirror and other
            // files take some too. That figure is raised to the reserve, so that a disk which was
            // full then does not count as cramped and stop all writes.
            room.free = capacity.saturating_sub(held(room.id)).min(room.free.max(room.reserve));
        }
        rooms
    }

    pub(crate) fn takers(&self, held: &dyn Fn(DiskId) -> u64) -> Vec<Room> {
        Room::takers(self.rooms(held), self.code())
    }

    /// How much more file data fits. None does while a mirror is running out of room, since all data
    /// comes with metadata. A disk that something else has filled is beyond such care, and the pool
    /// goes on if it can do so at full width. So it does, down to an eighth of the reserve, if the mirrors
    /// have `free_pages` and so need not grow.
    pub(crate) fn data_room(
        &self,
        held: &dyn Fn(DiskId) -> u64,
        free_pages: &dyn Fn() -> bool,
    ) -> u64 {
        let (widths, takers) = (self.widths(), self.takers(held));
        let available = takers.iter().map(Room::available).collect();
        let can_reuse = || takers.iter().all(|it| it.free >= it.reserve / 8) && free_pages();
        match takers.iter().filter(|room| room.is_cramped()).map(Room::spare).max() {
            Some(0) if !can_reuse() => data_capacity(available, widths.code),
            Some(1..) if !can_reuse() => 0,
            _ => widths.capacity(available),
        }
    }

    /// The smallest reserve, which bounds how much one commit or one cleaning may write.
    pub(crate) fn least_reserve(&self) -> u64 {
        let state = self.state.read();
        state.roster.records.iter().map(|record| reserve_of(record.capacity)).min().unwrap_or(0)
    }

    /// The data that a full pack holds.
    pub(crate) fn pack_capacity(&self) -> usize {
        self.pack_capacity_with(self.memory())
    }

    /// The same with the least memory.
    pub(crate) fn least_pack_capacity(&self) -> usize {
        self.pack_capacity_with(Memory::LEAST)
    }

    fn pack_capacity_with(&self, memory: Memory) -> usize {
        let largest_shard = usize::try_from(self.least_reserve() / 4).unwrap_or(usize::MAX);
        let code = self.code();
        let cell = self.env.tuning.largest_cell(code, memory).min(largest_shard / code.alpha());
        (cell / BLOCK).max(1) * BLOCK * code.data_cells()
    }

    /// Notes a device's space; called from a job that has just written to it.
    pub(crate) fn note_space(&self, member: &Member, space: DiskSpace) {
        let mut state = self.state.write();
        state.devices.insert(member.location.device, space);
        if state.refusals.get_mut(&member.id()).is_some_and(|refusal| refusal.is_ended_by(space)) {
            state.refusals.remove(&member.id());
        }
    }

    /// Asks every disk that answers promptly for its free space.
    pub(crate) fn refresh_space(&self) {
        let mut members = self.members();
        members.retain(|member| member.stalled_for() < SLOW);
        let mut batch = Batch::new();
        members.iter().for_each(|member| batch.read(member, |member| member.disk.space()));
        for (member, space) in members.iter().zip(batch.wait(Deadline::After(SLOW))) {
            if let Ok(space) = space {
                self.note_space(member, space);
            }
        }
    }
}
