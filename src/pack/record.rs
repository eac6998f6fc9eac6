//! What the metadata records of a sealed pack.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::code::Params;
use crate::crypto::Salt;
use crate::disk::{BLOCK, DiskId};
use crate::pool::{Applicant, Client, Fit, Placement, Room, Widths, most_in_a_domain};

/// The most data, padding included, that a pack may hold.
pub(crate) const LARGEST_PACK: usize = 512 << 20;

pub(crate) const LARGEST_FRAME: usize = 128 << 10;
/// Higher levels are too slow for a commit to wait for.
pub(crate) const HIGHEST_LEVEL: u8 = 12;

/// The key of a pack's record. It stays the same when the pack is sealed again in another code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct PackKey(pub u64);

/// Names one sealing of a pack, and so its shard files. The epoch makes it unique across crashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PackId {
    pub epoch: u64,
    pub serial: u64,
}

/// A shard's place in its codeword.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ShardIndex(pub u8);

impl ShardIndex {
    pub(crate) fn get(self) -> usize {
        self.0.into()
    }
}

impl fmt::Display for PackKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "pack {:x}", self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Pack {
    pub key: PackKey,
    pub id: PackId,
    pub code: Params,
    pub cell_bytes: usize,
    /// The data's length. Zeros fill the rest of the codeword.
    pub len: usize,
    pub shards: Vec<Shard>,
    /// Present if its data is compressed or encrypted. Only `store` interprets the frames. This
    /// module checks the record and carries it over to a new sealing.
    #[serde(skip)]
    pub framing: Option<Framing>,
}

/// How a pack's data stands for the plain bytes that were put into it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Framing {
    pub plain_len: usize,
    /// The plain bytes of each frame but the last.
    pub frame_bytes: usize,
    /// That of zstd. What is moved out of the pack is compressed at least as hard.
    pub level: u8,
    /// Present if the frames are encrypted.
    pub salt: Option<Salt>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Shard {
    pub disk: DiskId,
    /// The hash of the shard's table of checksums, and so of all its cells.
    #[serde(with = "postcard::fixint::le")]
    pub digest: u128,
    pub state: ShardState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum ShardState {
    Whole,
    /// Never written, or found absent.
    Missing,
    /// Some of it failed a read. The rest is still of use.
    Damaged,
}

impl Pack {
    pub(crate) fn plain_len(&self) -> usize {
        self.framing.map_or(self.len, |framing| framing.plain_len)
    }

    /// The bytes of a shard's cells.
    pub(crate) fn shard_bytes(&self) -> usize {
        self.code.alpha() * self.cell_bytes
    }

    pub(crate) fn cell_blocks(&self) -> usize {
        self.cell_bytes / BLOCK
    }

    /// The bytes of all the shards' cells.
    pub(crate) fn coded_len(&self) -> usize {
        self.code.n() * self.shard_bytes()
    }

    /// The data that the codeword has room for.
    pub(crate) fn padded_len(&self) -> usize {
        self.code.data_cells() * self.cell_bytes
    }

    pub(crate) fn indexed(&self) -> impl Iterator<Item = (ShardIndex, &Shard)> {
        (0..=u8::MAX).map(ShardIndex).zip(&self.shards)
    }

    pub(crate) fn is_on(&self, disk: DiskId) -> bool {
        self.shards.iter().any(|shard| shard.disk == disk)
    }

    /// Where a new sealing of its data would go, counting on the room that this one gives back.
    pub(crate) fn place_anew(&self, widths: Widths, rooms: Vec<Room>) -> Option<Placement> {
        let has =
            |disk| self.shards.iter().any(|it| it.disk == disk && it.state != ShardState::Missing);
        let freed = &|disk| if has(disk) { self.shard_bytes() as u64 } else { 0 };
        let (key, len, client) = (self.key.0, self.len, Client::Upkeep);
        Placement::new(widths, rooms, &Applicant { key, len, client, freed })
    }

    /// Whether no failure domain has more of its shards than it can lose.
    pub(crate) fn spans_domains(&self, rooms: &[Room]) -> bool {
        most_in_a_domain(rooms.iter().filter(|room| self.is_on(room.id))) <= self.code.losses()
    }

    /// Whether `placement` has room to spare for it, and is as safe as where it lies among `rooms`.
    pub(crate) fn may_move_to(&self, placement: &Placement, rooms: &[Room]) -> bool {
        placement.fit == Fit::Easy && (placement.spans_domains() || !self.spans_domains(rooms))
    }

    /// Whether a record read from a disk is one that could have been written.
    pub(crate) fn is_sound(&self) -> bool {
        (BLOCK..=LARGEST_PACK).contains(&self.cell_bytes)
            && self.cell_bytes.is_multiple_of(BLOCK)
            && self
                .cell_bytes
                .checked_mul(self.code.data_cells())
                .is_some_and(|room| room <= LARGEST_PACK)
            && self.len <= self.padded_len()
            && self.framing.is_none_or(|it| {
                (self.len..=LARGEST_PACK).contains(&it.plain_len)
                    && (BLOCK / 4..=LARGEST_FRAME).contains(&it.frame_bytes)
                    && it.level <= HIGHEST_LEVEL
            })
            && self.shards.len() == self.code.n()
    }
}
