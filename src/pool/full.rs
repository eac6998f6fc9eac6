//! Disks that refuse writes for want of room. Full is not faulty: such a disk is charged no error,
//! the cause is named, and it is used again when there is room.
//!
//! A filesystem can refuse while it shows free bytes: it is out of inodes, or a quota is used up.
//! It then counts as having no room, so that programs get ENOSPC and not less redundancy.

use std::time::Duration;

use super::{DiskPool, Member};
use crate::disk::{DiskId, DiskSpace};
use crate::time::Instant;

/// Enough for the shards of the packs that are in memory, and a folder.
const LEAST_INODES: u64 = 4;
/// A disk that shows no more room is tried again after this long, doubling while it still refuses.
const FIRST_WAIT: Duration = Duration::from_secs(10);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
/// Free space must grow by more than this to end a refusal. Less may only be the journal's doing.
const MORE_ROOM: u64 = 1 << 20;

/// The last time that a disk answered ENOSPC.
pub(super) struct Refusal {
    at: Instant,
    wait: Duration,
    /// The least room that it has shown since.
    least: DiskSpace,
    /// Whether a pack went without its shard. Programs then get no room on this disk until repair
    /// has shown that it takes shards again.
    pub owes_shard: bool,
}

impl Refusal {
    pub(super) fn stands(&self, now: Instant) -> bool {
        now < self.at + self.wait
    }

    /// Notes the disk's room, and says whether that has grown.
    pub(super) fn is_ended_by(&mut self, space: DiskSpace) -> bool {
        let has_grown = space.free > self.least.free.saturating_add(MORE_ROOM)
            || (lacks_inodes(self.least) && !lacks_inodes(space));
        if space.free < self.least.free || lacks_inodes(space) {
            self.least = space;
        }
        has_grown
    }
}

pub(super) fn lacks_inodes(space: DiskSpace) -> bool {
    space.free_inodes.is_some_and(|free| free < LEAST_INODES)
}

impl DiskPool {
    pub(super) fn note_refusal(&self, member: &Member) {
        let (at, mut state) = (self.env.clock.now(), self.state.write());
        let last = state.refusals.get(&member.id());
        if last.is_some_and(|last| last.stands(at)) {
            return;
        }
        let owes_shard = last.is_some_and(|last| last.owes_shard);
        let last = last.filter(|last| at - last.at < 2 * LONGEST_WAIT);
        let wait = last.map_or(FIRST_WAIT, |last| (last.wait * 2).min(LONGEST_WAIT));
        let least = state.space_of(member);
        state.refusals.insert(member.id(), Refusal { at, wait, least, owes_shard });
    }

    /// Records whether a disk that refused a write still lacks a shard because of it. The flag is
    /// cleared when a shard is written to the disk or deleted from it.
    pub(crate) fn set_owes_shard(&self, disk: DiskId, owes_shard: bool) {
        if let Some(refusal) = self.state.write().refusals.get_mut(&disk) {
            // A shard can also be missing because its disk is away, so the flag is newly set only
            // while the refusal stands.
            refusal.owes_shard =
                owes_shard && (refusal.owes_shard || refusal.stands(self.env.clock.now()));
        }
    }

    /// Whether `member` has refused a write, and it is too soon to expect better.
    pub(crate) fn still_refuses(&self, member: &Member) -> bool {
        self.state.read().refuses(member, self.env.clock.now())
    }

    /// Forgets all refusals, so that an operator's command tries every disk again at once.
    pub(crate) fn forget_refusals(&self) {
        self.state.write().refusals.clear();
    }

    /// Why `member` takes no writes, in words, if the reason is want of room.
    pub(crate) fn lack_of_room(&self, member: &Member) -> Option<String> {
        let (space, owes_shard) = {
            let state = self.state.read();
            (state.space_of(member), state.owes_shard(member.id()))
        };
        let why = if lacks_inodes(space) {
            "its filesystem has no free inodes"
        } else if !member.is_set_aside_as_full() && !owes_shard && !self.still_refuses(member) {
            return None;
        } else if space.free > super::reserve_of(space.total) {
            "its filesystem refuses writes for want of room, though it shows some; is there a quota?"
        } else {
            "its filesystem is full"
        };
        let error = member.fault().filter(|_| member.is_set_aside_as_full());
        Some(error.map_or(why.into(), |error| format!("{why}: {error}")))
    }
}
