//! Each pack's count of live bytes, and the index by which the cleaner finds the emptiest packs.
//!
//! The index is ordered by the share of a pack that is live, and then by its size. A pack's row in
//! it follows from its row of live bytes alone, which therefore repeats the pack's room. That also
//! spares a deletion the read of the pack's record. Until a pack is sealed its room is unknown, and
//! it is indexed under a share of 0.

use super::tables::{BATCH, Table, Total};
use crate::error::{Error, Result};
use crate::meta::{Key, Txn, View, decode, decode_as, encode_as, numbers};
use crate::pack::PackKey;

/// A whole pack, in the shares that the index tells apart.
pub(super) const WHOLE: u8 = 64;
const UNSEALED: u8 = 0;
const INDEXED_VERSION: u8 = 2;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Liveness {
    pub bytes: u64,
    /// The pack's room, or 0 if it was not yet sealed. Format 1 has neither this nor the index.
    pub room: Option<u64>,
}

impl Liveness {
    pub(super) fn parse(value: &[u8]) -> Result<Liveness> {
        if value.first() != Some(&INDEXED_VERSION) {
            return Ok(Liveness { bytes: decode(value)?, room: None });
        }
        let (bytes, room) = decode_as(INDEXED_VERSION, value)?;
        Ok(Liveness { bytes, room: Some(room) })
    }

    /// Its row in the index, if it has one. The share is rounded up.
    pub(super) fn index_key(&self, pack: PackKey) -> Option<Key> {
        let room = self.room.filter(|_| self.bytes > 0)?;
        let share = match room {
            0 => UNSEALED,
            _ => self.bytes.min(room).saturating_mul(WHOLE.into()).div_ceil(room) as u8,
        };
        Some(share_key(share).number(room).number(pack.0))
    }
}

fn share_key(share: u8) -> Key {
    Key::of(Table::Liveness).bytes(&[share])
}

fn indexed_pack(key: &[u8], _: &[u8]) -> Result<PackKey> {
    numbers(key, 2).map(|[_, pack]| PackKey(pack))
}

impl View {
    fn liveness(&self, pack: PackKey) -> Result<Liveness> {
        Ok(self.get(&Table::Live.of(pack), Liveness::parse)?.unwrap_or_default())
    }

    /// The bytes of `pack` that have a reference.
    pub(crate) fn live_bytes(&self, pack: PackKey) -> Result<u64> {
        Ok(self.liveness(pack)?.bytes)
    }

    /// Up to `limit` of the packs that have this share live and at most this room, smallest first.
    pub(super) fn packs_by_share(
        &self,
        share: u8,
        room: u64,
        limit: usize,
    ) -> Result<Vec<PackKey>> {
        self.first(share_key(share).to(&share_key(share).number(room).past()), limit, indexed_pack)
    }

    /// The sealed packs that the index still has as unsealed, as a crash can leave them.
    pub(super) fn misindexed_packs(&self) -> Result<Vec<PackKey>> {
        let mut packs = Vec::new();
        for pack in self.packs_by_share(UNSEALED, 0, BATCH)? {
            packs.extend(self.pack(pack)?.map(|_| pack));
        }
        Ok(packs)
    }
}

impl Txn {
    pub(super) fn count_live(&mut self, pack: PackKey, by: i64) -> Result<()> {
        let old = self.liveness(pack)?;
        let bytes = old.bytes.checked_add_signed(by).ok_or_else(|| Error::malformed("counter"))?;
        let room = old.room.filter(|&room| room > 0).map_or_else(|| self.room_of(pack), Ok)?;
        self.set_liveness(pack, old, bytes, room);
        if bytes == 0 {
            self.put(&Table::Empty.of(pack), Vec::new());
        }
        self.add_to_total(Total::Live, by)
    }

    /// Brings the index up to date with a pack's record.
    pub(super) fn reindex(&mut self, pack: PackKey) -> Result<()> {
        let (old, room) = (self.liveness(pack)?, self.room_of(pack)?);
        self.set_liveness(pack, old, old.bytes, room);
        Ok(())
    }

    fn room_of(&self, pack: PackKey) -> Result<u64> {
        Ok(self.pack(pack)?.map_or(0, |pack| pack.padded_len() as u64))
    }

    fn set_liveness(&mut self, pack: PackKey, old: Liveness, bytes: u64, room: u64) {
        let new = Liveness { bytes, room: Some(room) };
        let (old_key, new_key) = (old.index_key(pack), new.index_key(pack));
        if old_key != new_key {
            old_key.into_iter().for_each(|key| self.remove(&key));
            new_key.into_iter().for_each(|key| self.put(&key, Vec::new()));
        }
        match bytes {
            _ if new == old => {}
            0 => self.remove(&Table::Live.of(pack)),
            _ => self.put(&Table::Live.of(pack), encode_as(INDEXED_VERSION, &(bytes, room))),
        }
    }
}
