//! Free space, and the choice of disks for a pack.

use std::cmp::Reverse;
use std::sync::Arc;

use super::full::lacks_inodes;
use super::{Batch, Deadline, DiskPool, Member, Memory, SLOW};
use crate::code::Params;
use crate::disk::{BLOCK, DiskId, DiskSpace};

/// A member's space, as placement sees it.
#[derive(Clone)]
pub(crate) struct Room {
    pub id: DiskId,
    /// Present when shards can be written to it now.
    pub member: Option<Arc<Member>>,
    pub leaving: bool,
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
}

/// What a disk of this size keeps back: for the cleaner's shards and for metadata.
pub(crate) fn reserve_of(capacity: u64) -> u64 {
    (capacity / 16).clamp(4 << 20, 1 << 30).min(capacity / 4)
}

/// The most file data that disks with `available` bytes can take, each pack on n different ones.
pub(crate) fn data_capacity(mut available: Vec<u64>, code: Params) -> u64 {
    if available.len() < code.n() {
        return 0;
    }
    available.sort_unstable_by_key(|&bytes| Reverse(bytes));
    // The j largest disks take at most one shard of each pack, so the others take n - j of each.
    let mut rest: u128 = available.iter().map(|&bytes| u128::from(bytes)).sum();
    let mut per_shard = u128::MAX;
    for (j, &bytes) in available.iter().take(code.n()).enumerate() {
        per_shard = per_shard.min(rest / (code.n() - j) as u128);
        rest -= u128::from(bytes);
    }
    // One part in 256 covers the checksums and the shard headers.
    let data = (per_shard - per_shard / 256) * code.data_cells() as u128 / code.alpha() as u128;
    u64::try_from(data).unwrap_or(u64::MAX)
}

impl DiskPool {
    /// Each member's space. `held` gives the shard bytes assigned to one that is away.
    pub(crate) fn rooms(&self, held: &dyn Fn(DiskId) -> u64) -> Vec<Room> {
        let (records, mut rooms): (Vec<u64>, Vec<Room>) = {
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
                    owes_shard: state.owes_shard(record.id),
                    free: usable.map_or(0, |space| space.free),
                    reserve: reserve_of(space.map_or(record.capacity, |space| space.total)),
                };
                (if space.is_some() { 0 } else { record.capacity }, room)
            });
            rooms.unzip()
        };
        for (room, capacity) in rooms.iter_mut().zip(records).filter(|(_, capacity)| *capacity > 0)
        {
            room.free = capacity.saturating_sub(held(room.id));
        }
        rooms
    }

    /// The members that new packs count on, roomiest first: the writable ones, then as many of
    /// those away as make up the code's width.
    pub(crate) fn takers(&self, code: Params, held: &dyn Fn(DiskId) -> u64) -> Vec<Room> {
        let mut rooms = self.rooms(held);
        rooms.retain(|room| !room.leaving);
        rooms.sort_by_key(|room| {
            (room.member.is_none(), Reverse(room.available()), Reverse(room.free))
        });
        let writable = rooms.iter().filter(|room| room.member.is_some()).count();
        // Taking the roomiest first fills disks of any sizes together.
        rooms.truncate(writable.max(code.n()));
        rooms
    }

    /// How much more file data fits at full width.
    pub(crate) fn data_room(&self, held: &dyn Fn(DiskId) -> u64) -> u64 {
        let code = self.code();
        data_capacity(self.takers(code, held).iter().map(Room::available).collect(), code)
    }

    /// The smallest reserve, which bounds how much one commit or one cleaning may write.
    pub(crate) fn least_reserve(&self) -> u64 {
        let state = self.state.read();
        state.roster.records.iter().map(|record| reserve_of(record.capacity)).min().unwrap_or(0)
    }

    /// The data that a full pack holds.
    pub(crate) fn pack_capacity(&self) -> usize {
        self.pack_capacity_with(self.env.tuning.memory)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn capacity_is_that_of_the_best_placement() {
        let code = Params::new(6, 4, 5, 4).unwrap();
        let capacity =
            |sizes: &[u64]| data_capacity(sizes.iter().map(|s| s * 1024).collect(), code);
        assert_eq!(capacity(&[1; 6]), 4 * 1020);
        assert_eq!(capacity(&[1, 1, 1, 1, 1, 100]), 4 * 1020);
        // The three large disks take one shard of each pack: 15 units serve the other three.
        assert_eq!(capacity(&[3, 3, 3, 3, 3, 6, 6, 9]), 5 * 4 * 1020);
        assert_eq!(capacity(&[1; 5]), 0);
    }
}
