//! Decides where the shards of a sealed pack go, when they are regenerated or moved.

use std::sync::Arc;

use crate::disk::DiskId;
use crate::pack::{Pack, ShardIndex, ShardState};
use crate::pool::{Fit, Member, Placement, Room, Widths};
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
        Some(room) => room.leaving || room.is_given_up || state == ShardState::Missing,
    }
}

/// How much a shard needs a new disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// It may draw on a reserve, and crowd a failure domain.
    Pressing,
    /// It may crowd a domain, but it can wait or has another way, and so must leave the reserves alone.
    Early,
    /// Its own disk works or may return, so it goes only where that costs nothing.
    Optional,
}

impl Need {
    fn of(home: Option<&Room>, state: ShardState) -> Need {
        let may_return = home.is_some_and(|room| room.member.is_none() && !room.leaving);
        match state {
            _ if !may_return => Need::Pressing,
            ShardState::Missing => Need::Early,
            _ => Need::Optional,
        }
    }
}

/// How a pack would lie in the failure domains, if one of its shards moved. The worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Spread {
    Crowded,
    /// Crowded, in the domain that the shard was in already.
    AsBefore,
    Safe,
}

/// `others` are the disks of the pack's other shards.
fn spread(rooms: &[Room], others: &[DiskId], losses: usize, from: DiskId, to: &Room) -> Spread {
    let beside = rooms.iter().filter(|room| to.fails_with(room) && others.contains(&room.id));
    match room_of(rooms, from) {
        _ if beside.count() < losses => Spread::Safe,
        Some(from) if from.fails_with(to) => Spread::AsBefore,
        _ => Spread::Crowded,
    }
}

/// How many shards of a pack of this shape repair can write, if they have `size` bytes. A pressing one
/// counts also without room, so that this gets reported.
pub(super) fn repairable(shape: &Shape, size: u64, rooms: &[Room]) -> usize {
    let disks = Vec::from_iter(shape.shards().map(|(disk, _)| disk));
    let (losses, mut count) = (disks.len().saturating_sub(shape.k()), 0);
    let mut open =
        Vec::from_iter(rooms.iter().filter(|it| takes_shards(it) && !shape.is_on(it.id)));
    for (disk, state) in shape.shards() {
        let home = room_of(rooms, disk);
        let will_do = |room: &&Room| {
            let others = Vec::from_iter(disks.iter().copied().filter(|&other| other != disk));
            match Need::of(home, state) {
                Need::Pressing => true,
                _ if room.available() < size.max(1) => false,
                Need::Early => true,
                Need::Optional => spread(rooms, &others, losses, disk, room) > Spread::Crowded,
            }
        };
        let has_place = needs_repair(home, state)
            && (home.is_some_and(takes_shards)
                || open.iter().position(will_do).map(|at| open.swap_remove(at)).is_some());
        count += usize::from(has_place);
    }
    count
}

/// Takes room for shard `index` on the roomiest disk that has no shard of `pack` and is not `taken`,
/// in a domain that does not have too many if it can.
pub(super) fn new_home(
    pack: &Pack,
    index: ShardIndex,
    need: Need,
    rooms: &mut [Room],
    taken: &Targets,
) -> Option<Arc<Member>> {
    let (size, from) = (pack.shard_bytes() as u64, pack.shards[index.get()].disk);
    let stays = |at: ShardIndex| at != index && taken.iter().all(|(other, _)| *other != at);
    let others = pack.indexed().filter(|(at, _)| stays(*at)).map(|(_, shard)| shard.disk);
    let others = Vec::from_iter(others.chain(taken.iter().map(|(_, member)| member.id())));
    let rank = |room: &Room| {
        let spread = spread(rooms, &others, pack.code.losses(), from, room);
        let will_do = match need {
            Need::Pressing => room.spare() >= size,
            Need::Early => room.available() >= size,
            Need::Optional => room.available() >= size && spread > Spread::Crowded,
        };
        let is_free = takes_shards(room) && !pack.is_on(room.id) && !others.contains(&room.id);
        (is_free && will_do).then_some((spread == Spread::Safe, room.available(), room.free))
    };
    let ranked = rooms.iter().enumerate().filter_map(|(at, room)| Some((rank(room)?, at)));
    let (_, best) = ranked.max()?;
    rooms[best].free -= size;
    rooms[best].member.clone()
}

/// Where `pack` can be sealed again with fewer shards, if one that it lacks would leave the mirror on its
/// disk no room to grow.
pub(super) fn narrower(pack: &Pack, widths: Widths, rooms: &[Room]) -> Option<Placement> {
    let size = pack.shard_bytes() as u64;
    let is_tight = |room: &Room| takes_shards(room) && room.fit(size, 0) >= Fit::Tight;
    let mut lacking = pack.shards.iter().filter(|shard| shard.state == ShardState::Missing);
    lacking.find(|shard| room_of(rooms, shard.disk).is_some_and(is_tight))?;
    pack.place_anew(widths, rooms.to_vec()).filter(|it| {
        it.code.n() < pack.code.n()
            && it.code.losses() >= pack.code.losses()
            && pack.may_move_to(it, rooms)
    })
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
        let need = Need::of(home.as_deref(), shard.state);
        let home = home.filter(|room| takes_shards(room));
        let had_home = home.is_some();
        let in_place = home.filter(|room| room.spare() >= size).and_then(|room| {
            room.free -= size;
            room.member.clone()
        });
        match in_place.or_else(|| new_home(pack, index, need, rooms, &targets)) {
            Some(member) => targets.push((index, member)),
            None if need != Need::Pressing => {}
            None => {
                let others = rooms.iter().filter(|room| takes_shards(room) && !pack.is_on(room.id));
                no_room |= had_home || others.count() > targets.len();
            }
        }
    }
    (targets, no_room)
}
