//! Proves computed cells against the digests in a pack's record.
//!
//! A checksum shows that a block is as it was written, not that it was computed rightly: bad memory
//! can spoil a cell between the coding and the checksum. Whatever is decoded from such a cell is
//! wrong. So a shard that is computed in full is compared with its digest.

use std::ops::Range;

use super::fetch::Payer;
use super::route::Want;
use super::shard::{Header, Prefix, Slice};
use super::slices::slices;
use super::{Pack, Packs, ShardIndex};
use crate::code::Cell;
use crate::error::{Error, Result};
use crate::pool::Client;

/// The most packs that are remembered as doubted. A scrub finds any others again.
const MOST_DOUBTED: usize = 1 << 16;

/// Whole shards that are to be read or computed.
pub(super) struct Proof<'a> {
    pub pack: &'a Pack,
    pub shards: &'a [ShardIndex],
    /// The shards that are not to be read.
    pub avoid: &'a [ShardIndex],
    pub client: Client,
    /// The memory that the caller has for it.
    pub room: usize,
}

impl Proof<'_> {
    /// They have room for k shards to be read, since any source may fail.
    pub(super) fn slices(&self) -> Vec<Range<usize>> {
        let code = self.pack.code;
        let shards = (code.k() + self.shards.len()).min(code.n());
        slices(0..self.pack.cell_blocks(), shards * code.alpha(), self.room)
    }

    pub(super) fn wants(&self, blocks: &Range<usize>) -> Vec<Want> {
        let cells = |shard: &ShardIndex| {
            let shard = shard.get();
            (0..self.pack.code.alpha()).map(move |index| Cell { shard, index })
        };
        self.shards
            .iter()
            .flat_map(cells)
            .map(|cell| Want { cell, blocks: blocks.clone() })
            .collect()
    }
}

impl Packs {
    /// Whether decoding this pack has been seen to give wrong bytes.
    pub(super) fn is_doubted(&self, pack: &Pack) -> bool {
        self.doubted.lock().contains(&pack.id)
    }

    pub(super) fn doubt(&self, pack: &Pack) {
        let mut doubted = self.doubted.lock();
        if doubted.len() < MOST_DOUBTED {
            doubted.insert(pack.id);
        }
    }

    /// Gives `take` the shards a slice at a time, and the last slice only once all is proved. If a
    /// shard is wrong, it begins again without each of the other shards in turn. So nothing that
    /// `take` has been given may be used until it has had the last slice.
    pub(super) fn fetch_proved(
        &self,
        proof: &Proof<'_>,
        meter: &mut u64,
        mut take: impl FnMut(Vec<Slice>) -> Result<()>,
    ) -> Result<()> {
        let Proof { pack, shards, avoid, client, room } = *proof;
        let others = pack.indexed().map(|(index, _)| index).filter(|index| !avoid.contains(index));
        for culprit in [None].into_iter().chain(others.map(Some)) {
            let avoid: Vec<_> = avoid.iter().copied().chain(culprit).collect();
            let prefix = |&index| Prefix::new(Header::new(self.pool.id, pack, index));
            let mut prefixes: Vec<_> = shards.iter().map(prefix).collect();
            for blocks in proof.slices() {
                let wants = proof.wants(&blocks);
                let cells = self.fetch(pack, &wants, &avoid, client, Payer::Caller(room), meter)?;
                let each = prefixes.iter_mut().zip(cells.chunks(pack.code.alpha()));
                let slices =
                    each.map(|(prefix, cells)| prefix.add(&blocks, cells.to_vec())).collect();
                let is_right =
                    |it: &Prefix| it.digest() == pack.shards[it.header.index.get()].digest;
                if blocks.end < pack.cell_blocks() {
                    take(slices)?;
                } else if prefixes.iter().all(is_right) {
                    return take(slices);
                }
            }
            self.doubt(pack);
        }
        Err(Error::Unreadable(format!("a shard of {} came out unlike the original", pack.key)))
    }

    /// Rewrites a shard with one bit of its last cell flipped and its checksums made right. Returns
    /// the record that vouches for it.
    #[cfg(test)]
    pub(crate) fn miscompute(&self, pack: &Pack, index: ShardIndex) -> Pack {
        let (client, room, blocks) = (Client::Upkeep, usize::MAX, 0..pack.cell_blocks());
        let wants = Proof { pack, shards: &[index], avoid: &[], client, room }.wants(&blocks);
        let mut cells = self.fetch(pack, &wants, &[], client, Payer::Caller(room), &mut 0).unwrap();
        let mut last = cells.pop().unwrap().to_vec();
        last[5] ^= 1;
        cells.push(last.into());
        let mut prefix = Prefix::new(Header::new(self.pool.id, pack, index));
        let (bad, mut pack) = (prefix.add(&blocks, cells), pack.clone());
        let shard = &mut pack.shards[index.get()];
        shard.digest = prefix.digest();
        bad.write(&self.pool.disk(shard.disk).unwrap(), super::shard::Naming::Named).unwrap();
        pack
    }
}
