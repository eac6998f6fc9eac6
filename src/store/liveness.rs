//! Each pack's count of live bytes, and the index by which the cleaner finds the emptiest packs.
//!
//! The index is ordered by the share of a pack that is live, and then by its size. A pack's row in
//! it follows from its row of live bytes alone, which therefore repeats the pack's room. That also
//! spares a deletion the read of the pack's record. Until a pack is sealed its room is unknown, and
//! it is indexed under a share of 0.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::hosting::RunCursor;
use super::tables::{BATCH, Table, Total};
use crate::error::{Error, Result};
use crate::meta::{Key, Txn, View, decode, decode_as, encode_as, numbers};
use crate::pack::{Pack, PackKey};

/// A whole pack, in the shares that the index tells apart.
pub(super) const WHOLE: u8 = 64;
const UNSEALED: u8 = 0;
const INDEXED_VERSION: u8 = 2;
const COMPRESSED_VERSION: u8 = 3;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Liveness {
    pub bytes: u64,
    /// The pack's room, or 0 if it was not yet sealed. Format 1 has neither this nor the index.
    pub room: Option<u64>,
    compressed: Option<Compressed>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Compressed {
    /// What the live bytes take, if all bytes of a frame take alike.
    live: u64,
    /// The pack's lengths.
    stored: u64,
    plain: u64,
}

/// Bytes of a pack that have come to life (1) or died (-1).
pub(super) type LivenessChange = (i64, Range<usize>);

impl Liveness {
    pub(super) fn parse(value: &[u8]) -> Result<Liveness> {
        Ok(match value.first() {
            Some(&COMPRESSED_VERSION) => {
                let (bytes, room, it) = decode_as(COMPRESSED_VERSION, value)?;
                Liveness { bytes, room: Some(room), compressed: Some(it) }
            }
            Some(&INDEXED_VERSION) => {
                let (bytes, room) = decode_as(INDEXED_VERSION, value)?;
                Liveness { bytes, room: Some(room), compressed: None }
            }
            _ => Liveness { bytes: decode(value)?, room: None, compressed: None },
        })
    }

    /// With no live bytes, for a pack with this record or none yet.
    pub(super) fn of(pack: Option<&Pack>) -> Liveness {
        let compressed = pack.filter(|pack| pack.len < pack.plain_len());
        let compressed = compressed.map(|it| Compressed {
            live: 0,
            stored: it.len as u64,
            plain: it.plain_len() as u64,
        });
        Liveness {
            bytes: 0,
            room: Some(pack.map_or(0, |pack| pack.padded_len() as u64)),
            compressed,
        }
    }

    fn stored(&self) -> u64 {
        self.compressed.map_or(self.bytes, |it| it.live.min(self.bytes))
    }

    pub(super) fn saved(&self) -> u64 {
        self.bytes - self.stored()
    }

    /// Its row in the index, if it has one. The share is rounded up.
    ///
    /// A pack of zeros is nearly all padding, and tiny, however much it holds. It must count as neither, or
    /// such packs would crowd out those that are worth cleaning.
    pub(super) fn index_key(&self, pack: PackKey) -> Option<Key> {
        let room = self.room.filter(|_| self.bytes > 0)?;
        let (all, size) = match self.compressed {
            Some(it) if it.plain >= room => (it.stored, room.max(it.plain / 8)),
            _ => (room, room),
        };
        let share = match all {
            0 => UNSEALED,
            _ => self.stored().clamp(1, all).saturating_mul(WHOLE.into()).div_ceil(all) as u8,
        };
        Some(share_key(share).number(size).number(pack.0))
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

    /// About what those take once compressed.
    pub(crate) fn stored_bytes(&self, pack: PackKey) -> Result<u64> {
        Ok(self.liveness(pack)?.stored())
    }

    /// The same by the address map, and not by the count.
    pub(crate) fn count_stored(&self, pack: &Pack) -> Result<u64> {
        let (mut cursor, mut bytes) = (RunCursor::new(pack.key), 0);
        while let Some(runs) = cursor.next(self)? {
            for run in runs {
                bytes += self.stored_share(pack, &run.place.range())?;
            }
        }
        Ok(bytes)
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
    /// The live bytes of `pack` change `by` so many, which are the `changes`.
    pub(super) fn count_live(
        &mut self,
        pack: PackKey,
        by: i64,
        changes: &[LivenessChange],
    ) -> Result<()> {
        let old = self.liveness(pack)?;
        let bytes = old.bytes.checked_add_signed(by).ok_or_else(|| Error::malformed("counter"))?;
        let is_plain = old.room > Some(0) && old.compressed.is_none();
        let record = if is_plain { None } else { self.pack(pack)? };
        let mut like = if old.room > Some(0) { old } else { Liveness::of(record.as_ref()) };
        match (&mut like.compressed, record) {
            // Its runs are in mid-change, so counting them is left to `reindex`.
            (Some(_), _) if old.bytes > 0 && old.compressed.is_none() => like = Liveness::of(None),
            (Some(it), Some(record)) => {
                for (sign, range) in changes {
                    it.live = it
                        .live
                        .saturating_add_signed(sign * self.stored_share(&record, range)? as i64);
                }
            }
            _ => {}
        }
        self.set_liveness(pack, old, Liveness { bytes, ..like })?;
        if bytes == 0 {
            self.put(&Table::Empty.of(pack), Vec::new());
        }
        self.add_to_total(Total::Live, by)
    }

    /// Brings the index up to date with a pack's record.
    pub(super) fn reindex(&mut self, pack: PackKey) -> Result<()> {
        let (old, record) = (self.liveness(pack)?, self.pack(pack)?);
        let mut like = Liveness::of(record.as_ref());
        // The tail of a format 1 pool may be sealed before all its bytes have runs to count.
        if like.compressed.is_some() && self.has_unadopted(pack)? {
            like.compressed = None;
        }
        if let Some((it, record)) = like.compressed.as_mut().zip(record) {
            it.live = match old.compressed {
                Some(old) => old.live,
                None if old.bytes == it.plain => it.stored,
                None => self.count_stored(&record)?,
            };
        }
        self.set_liveness(pack, old, Liveness { bytes: old.bytes, ..like })
    }

    fn set_liveness(&mut self, pack: PackKey, old: Liveness, new: Liveness) -> Result<()> {
        if new.saved() != old.saved() {
            self.add_to_total(Total::Saved, (new.saved() as i64).wrapping_sub(old.saved() as i64))?;
        }
        let (old_key, new_key) = (old.index_key(pack), new.index_key(pack));
        if old_key != new_key {
            old_key.into_iter().for_each(|key| self.remove(&key));
            new_key.into_iter().for_each(|key| self.put(&key, Vec::new()));
        }
        let (key, room) = (Table::Live.of(pack), new.room.unwrap_or(0));
        match (new.bytes, new.compressed) {
            _ if new == old => {}
            (0, _) => self.remove(&key),
            (bytes, None) => self.put(&key, encode_as(INDEXED_VERSION, &(bytes, room))),
            (bytes, Some(it)) => self.put(&key, encode_as(COMPRESSED_VERSION, &(bytes, room, it))),
        }
        Ok(())
    }
}
