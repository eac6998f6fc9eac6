//! Decides where the shards of a sealed pack go, when they are regenerated or moved.

use std::sync::Arc;

use crate::disk::DiskId;
use crate::pack::{Pack, ShardIndex, ShardState};
use crate::pool::{Member, Room};
use crate::store::Shape;

pub(super) type Targets = Vec<(ShardIndex, Arc<Member>)>;

pub(super) fn room_of(rooms: &[Room], disk: DiskId) -> Option<&Room> {
    rooms.iter().find(|room| room.id == disk)
}

/// How many more shards a pack of this shape can lose.
pub(super) fn margin(shape: &Shape, rooms: &[Room]) -> isize {
    shape.margin(|disk| room_of(rooms, disk).is_some_and(|room| room.member.is_some()))
}

fn takes_shards(room: &Room) -> bool {
    room.member.is_some() && !room.leaving
}

/// Whether a shard in this state should be written again. `home` is the room of its disk.
fn needs_repair(home: Option<&Room>, state: ShardState) -> bool {
    match home {
        None => true,
        Some(room) if room.member.is_some() => state != ShardState::Whole,
        // A disk that is only away keeps the shards that it has.
        Some(room) => room.leaving || state == ShardState::Missing,
    }
}

/// How many shards of a pack of this shape repair can write, if the disks have room.
pub(super) fn repairable(shape: &Shape, rooms: &[Room]) -> usize {
    let homes = shape.shards().map(|(disk, state)| (room_of(rooms, disk), state));
    let (in_place, homeless): (Vec<_>, Vec<_>) = homes
        .filter(|&(home, state)| needs_repair(home, state))
        .partition(|(home, _)| home.is_some_and(takes_shards));
    let others = rooms.iter().filter(|room| takes_shards(room) && !shape.is_on(room.id));
    in_place.len() + others.take(homeless.len()).count()
}

/// Takes a shard's worth of room on the roomiest disk that has no shard of `pack` and is not
/// `taken`.
pub(super) fn new_home(pack: &Pack, rooms: &mut [Room], taken: &Targets) -> Option<Arc<Member>> {
    let size = pack.shard_bytes() as u64;
    let is_free = |room: &Room| {
        !pack.is_on(room.id) && taken.iter().all(|(_, member)| member.id() != room.id)
    };
    let open =
        rooms.iter_mut().filter(|room| takes_shards(room) && room.spare() >= size && is_free(room));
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
        if !needs_repair(home.as_deref(), shard.state) {
            continue;
        }
        let home = home.filter(|room| takes_shards(room));
        let had_home = home.is_some();
        let in_place = home.filter(|room| room.spare() >= size).and_then(|room| {
            room.free -= size;
            room.member.clone()
        });
        match in_place.or_else(|| new_home(pack, rooms, &targets)) {
            Some(member) => targets.push((index, member)),
            None => {
                let others = rooms.iter().filter(|room| takes_shards(room) && !pack.is_on(room.id));
                no_room |= had_home || others.count() > targets.len();
            }
        }
    }
    (targets, no_room)
}
