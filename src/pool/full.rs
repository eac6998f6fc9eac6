//! Disks that refuse writes for want of room. Full is not faulty: such a disk is charged no error,
//! the cause is named, and it is used again when there is room.
//!
//! A filesystem can refuse while it shows free bytes: it is out of inodes, or a quota is used up. It
//! then counts as having no room, so that programs get ENOSPC and not less redundancy.

use std::time::Duration;

use super::{Member, Pool};
use crate::disk::DiskSpace;
use crate::time::Instant;

/// Enough for the shards of the packs that are in memory, and a folder.
const LEAST_INODES: u64 = 4;
/// A disk that shows no more room is tried again after this long, doubling while it still refuses.
const FIRST_WAIT: Duration = Duration::from_secs(10);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
/// Less than this may be the noise of a journal.
const MORE_ROOM: u64 = 1 << 20;

/// The last time that a disk answered ENOSPC.
pub(super) struct Refusal {
    at: Instant,
    wait: Duration,
    /// The least room that it has shown since.
    least: DiskSpace,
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

impl Pool {
    pub(super) fn note_refusal(&self, member: &Member) {
        let (at, mut state) = (self.env.clock.now(), self.state.write());
        let last = state.refusals.get(&member.id());
        if last.is_some_and(|last| last.stands(at)) {
            return;
        }
        let last = last.filter(|last| at - last.at < 2 * LONGEST_WAIT);
        let wait = last.map_or(FIRST_WAIT, |last| (last.wait * 2).min(LONGEST_WAIT));
        let least = state.space_of(member);
        state.refusals.insert(member.id(), Refusal { at, wait, least });
    }

    /// Whether `member` has refused a write, and it is too soon to expect better.
    pub(crate) fn still_refuses(&self, member: &Member) -> bool {
        self.state.read().refuses(member, self.env.clock.now())
    }

    /// Has every disk tried afresh, as the operator's commands expect.
    pub(crate) fn forget_refusals(&self) {
        self.state.write().refusals.clear();
    }

    /// Why `member` takes no writes, in words, if the reason is want of room.
    pub(crate) fn lack_of_room(&self, member: &Member) -> Option<String> {
        let space = self.state.read().space_of(member);
        let why = if lacks_inodes(space) {
            "its filesystem has no free inodes"
        } else if !member.is_set_aside_as_full() && !self.still_refuses(member) {
            return None;
        } else if space.free > super::reserve_of(space.total) {
            "its filesystem refuses writes for want of room, though it shows some; is there a quota?"
        } else {
            "its filesystem is full"
        };
        Some(why.into())
    }
}
