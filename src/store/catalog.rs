//! The table of sealed packs, and the totals and the index that follow from it.

use super::StoreAdmin;
use super::retire::MaintenanceLock;
use super::tables::{Table, Total};
use crate::error::{Error, Result};
use crate::meta::{Key, Txn, View, decode, decode_as, encode, encode_as, number_in_table};
use crate::pack::{Pack, PackKey, ShardState};

/// The version of a record that ends with the framing.
const WITH_FRAMING: u8 = 2;

/// What a pack adds to each total.
pub(super) fn contributions(pack: &Pack) -> impl Iterator<Item = (Total, i64)> {
    let shards = pack.shards.iter().flat_map(|shard| {
        let is_lacking = shard.state != ShardState::Whole;
        [
            (Total::Held(shard.disk), pack.shard_bytes() as i64),
            (Total::Lacking(shard.disk), is_lacking.into()),
        ]
    });
    let whole = [(Total::Packed, pack.padded_len() as i64), (Total::Coded(pack.code), 1)];
    whole.into_iter().chain(shards).filter(|(_, amount)| *amount != 0)
}

pub(super) fn parse_pack(key: &[u8], value: &[u8]) -> Result<Pack> {
    let pack = match value.first() {
        Some(&WITH_FRAMING) => {
            decode_as(WITH_FRAMING, value).map(|(pack, it)| Pack { framing: Some(it), ..pack })?
        }
        _ => decode::<Pack>(value)?,
    };
    let key = PackKey(number_in_table(key)?);
    let sound = pack.is_sound() && pack.key == key && key.0 < u64::MAX;
    sound.then_some(pack).ok_or_else(|| Error::malformed("record of a pack"))
}

impl View {
    pub(crate) fn pack(&self, key: PackKey) -> Result<Option<Pack>> {
        let key = Table::Pack.of(key);
        self.get(&key, |value| parse_pack(&key, value))
    }

    /// Up to `limit` packs, in order, from `from` on.
    pub(crate) fn packs(&self, from: PackKey, limit: usize) -> Result<Vec<Pack>> {
        self.first(Table::Pack.of(from).to(&Key::of(Table::Pack).past()), limit, parse_pack)
    }

    /// The pack with the highest key below `end`.
    pub(crate) fn pack_before(&self, end: PackKey) -> Result<Option<Pack>> {
        Ok(self.last(Key::of(Table::Pack).to(&Table::Pack.of(end)), 1, parse_pack)?.pop())
    }

    /// Calls `visit` with every pack from `from` on, and the bytes of it that are live.
    pub(crate) fn each_pack(
        &self,
        mut from: PackKey,
        mut visit: impl FnMut(Pack, u64) -> Result<()>,
    ) -> Result<()> {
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
    /// Adds a pack's record, or replaces it. The cleaner's index is left to the caller.
    pub(super) fn put_pack(&mut self, pack: &Pack) -> Result<()> {
        self.remove_pack(pack.key)?;
        let record =
            pack.framing.map_or_else(|| encode(pack), |it| encode_as(WITH_FRAMING, &(pack, it)));
        self.put(&Table::Pack.of(pack.key), record);
        self.tally(pack, 1)
    }

    pub(super) fn remove_pack(&mut self, key: PackKey) -> Result<Option<Pack>> {
        let old = self.pack(key)?;
        if let Some(old) = &old {
            self.remove(&Table::Pack.of(key));
            self.tally(old, -1)?;
        }
        Ok(old)
    }

    fn tally(&mut self, pack: &Pack, sign: i64) -> Result<()> {
        self.index_shape(pack, sign)?;
        contributions(pack).try_for_each(|(total, amount)| self.add_to_total(total, sign * amount))
    }
}

impl StoreAdmin {
    /// Replaces the record of a sealed pack. Shards that it no longer names are the caller's to
    /// retire.
    pub(crate) fn update_pack(&self, lock: &MaintenanceLock<'_>, pack: &Pack) -> Result<()> {
        self.update_packs(lock, std::slice::from_ref(pack))
    }

    /// As `update_pack`, for several in one transaction.
    pub(crate) fn update_packs(&self, _: &MaintenanceLock<'_>, packs: &[Pack]) -> Result<()> {
        if packs.is_empty() {
            return Ok(());
        }
        self.change_for_upkeep(|txn| {
            packs
                .iter()
                .try_for_each(|pack| txn.put_pack(pack).and_then(|()| txn.reindex(pack.key)))
        })
    }
}
