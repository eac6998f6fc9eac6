//! The table of sealed packs, and the totals that follow from it.

use super::counters::Counter;
use super::keys::{Key, Table, decode, encode, number_in_table};
use crate::error::{Error, Result};
use crate::meta::{Txn, View};
use crate::pack::{Pack, PackKey, ShardState};

fn pack_key(key: PackKey) -> Key {
    Key::of(Table::Pack).number(key.0)
}

pub(super) fn parse_pack(key: &[u8], value: &[u8]) -> Result<Pack> {
    let (key, pack) = (PackKey(number_in_table(key)?), decode::<Pack>(value)?);
    let sound = pack.is_sound() && pack.key == key && key.0 < u64::MAX;
    sound.then_some(pack).ok_or_else(|| Error::malformed("record of a pack"))
}

impl View {
    pub(crate) fn pack(&self, key: PackKey) -> Result<Option<Pack>> {
        let key = pack_key(key);
        self.get(&key, |value| parse_pack(&key, value))
    }

    /// Up to `limit` packs, in order, from `from` on.
    pub(crate) fn packs(&self, from: PackKey, limit: usize) -> Result<Vec<Pack>> {
        self.first(pack_key(from).to(&Key::of(Table::Pack).past()), limit, parse_pack)
    }

    /// Calls `visit` with every pack, and the bytes of it that are live.
    pub(crate) fn each_pack(&self, mut visit: impl FnMut(Pack, u64) -> Result<()>) -> Result<()> {
        let mut from = PackKey(0);
        loop {
            let packs = self.packs(from, 512)?;
            let Some(last) = packs.last() else { return Ok(()) };
            from = PackKey(last.key.0 + 1);
            for pack in packs {
                let live = self.live_bytes(pack.key)?;
                visit(pack, live)?;
            }
        }
    }

    /// Up to `limit` packs that have at some time had no live bytes.
    pub(super) fn emptied_packs(&self, limit: usize) -> Result<Vec<PackKey>> {
        let all = Key::of(Table::Empty);
        self.first(all.to(&all.past()), limit, |key, _| Ok(PackKey(number_in_table(key)?)))
    }
}

impl Txn {
    /// Adds a pack's record, or replaces it.
    pub(crate) fn put_pack(&mut self, pack: &Pack) -> Result<()> {
        self.remove_pack(pack.key)?;
        self.put(&pack_key(pack.key), encode(pack));
        self.tally(pack, 1)
    }

    pub(super) fn remove_pack(&mut self, key: PackKey) -> Result<Option<Pack>> {
        let old = self.pack(key)?;
        if let Some(old) = &old {
            self.remove(&pack_key(key));
            self.tally(old, -1)?;
        }
        Ok(old)
    }

    fn tally(&mut self, pack: &Pack, sign: i64) -> Result<()> {
        self.count(Counter::Packed, sign * pack.padded_len() as i64)?;
        self.count(Counter::Coded(pack.code), sign)?;
        for shard in &pack.shards {
            self.count(Counter::Held(shard.disk), sign * pack.shard_bytes() as i64)?;
            if shard.state != ShardState::Whole {
                self.count(Counter::Lacking(shard.disk), sign)?;
            }
        }
        Ok(())
    }
}
