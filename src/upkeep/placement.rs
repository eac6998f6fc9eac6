//! Decides where the shards of a sealed pack go, when they are regenerated or moved.

use std::sync::Arc;

use crate::disk::DiskId;
use crate::pack::{Pack, Shard, ShardIndex, ShardState};
use crate::pool::{Member, Room};

pub(super) type Targets = Vec<(ShardIndex, Arc<Member>)>;

pub(super) fn room_of(rooms: &[Room], disk: DiskId) -> Option<&Room> {
    rooms.iter().find(|room| room.id == disk)
}

/// How many more shards a pack can lose.
pub(super) fn margin(pack: &Pack, rooms: &[Room]) -> isize {
    let sound = |shard: &&Shard| {
        shard.state == ShardState::Whole
            && room_of(rooms, shard.disk).is_some_and(|room| room.member.is_some())
    };
    pack.shards.iter().filter(sound).count() as isize - pack.code.k() as isize
}

/// Takes a shard's worth of room on the roomiest disk that has no shard of `pack` and is not
/// `taken`.
pub(super) fn new_home(pack: &Pack, rooms: &mut [Room], taken: &Targets) -> Option<Arc<Member>> {
    let size = pack.shard_bytes() as u64;
    let is_free = |room: &Room| {
        !pack.is_on(room.id) && taken.iter().all(|(_, member)| member.id() != room.id)
    };
    let open = rooms.iter_mut().filter(|room| {
        room.member.is_some() && !room.leaving && room.spare() >= size && is_free(room)
    });
    let room = open.max_by_key(|room| (room.available(), room.free))?;
    room.free -= size;
    room.member.clone()
}

/// Where to put each shard of `pack` that repair can do something about, and whether one more would
/// be if only a disk had room.
pub(super) fn targets(pack: &Pack, rooms: &mut [Room]) -> (Targets, bool) {
    let (mut targets, mut no_room, size) = (Targets::new(), false, pack.shard_bytes() as u64);
    for (index, shard) in pack.indexed() {
        let home = rooms.iter_mut().find(|room| room.id == shard.disk);
        let wanted = match &home {
            None => true,
            Some(room) if room.member.is_some() => shard.state != ShardState::Whole,
            // A disk that is only away keeps the shards that it has.
            Some(room) => room.leaving || shard.state == ShardState::Missing,
        };
        if !wanted {
            continue;
        }
        let home = home.filter(|room| room.member.is_some() && !room.leaving);
        let had_home = home.is_some();
        let in_place = home.filter(|room| room.spare() >= size).and_then(|room| {
            room.free -= size;
            room.member.clone()
        });
        match in_place.or_else(|| new_home(pack, rooms, &targets)) {
            Some(member) => targets.push((index, member)),
            None => {
                let others = rooms
                    .iter()
                    .filter(|room| room.member.is_some() && !room.leaving && !pack.is_on(room.id));
                no_room |= had_home || others.count() > targets.len();
            }
        }
    }
    (targets, no_room)
}
