//! Finds the shards of an encrypted pack that someone has changed without changing their checksums.
//!
//! Checksums and digests are not cryptographic, so they can be forged. Only the tags of the frames can tell, and
//! they do not say which shard is at fault. So the data is decoded without one set of shards after another.

use std::ops::Range;

use super::Store;
use super::frame_codec::Frame;
use super::frames::Piece;
use crate::crypto::DecryptingKey;
use crate::error::{Error, Result};
use crate::pack::{Pack, Rewrite, ShardIndex, slice};

/// Enough for any two of 22 shards.
const MOST_TRIES: usize = 256;

/// The sets of shards that a pack can do without, the smallest first.
fn dispensable(pack: &Pack) -> Vec<Vec<ShardIndex>> {
    let (mut sets, mut next) = (vec![Vec::new()], 0);
    while sets.len() < MOST_TRIES
        && sets.get(next).is_some_and(|set| set.len() < pack.code.losses())
    {
        let set = sets[next].clone();
        let later = pack.indexed().map(|(index, _)| index).filter(|index| Some(index) > set.last());
        sets.extend(later.map(|index| [&set[..], &[index]].concat()));
        next += 1;
    }
    sets.truncate(MOST_TRIES);
    sets
}

impl Store {
    /// Decodes a frame that has failed its tag from other shards. Says whether it could.
    pub(super) fn decode_around_forgery(
        &self,
        (pack, key): (&Pack, &DecryptingKey),
        (frame, range): (&Frame, &Range<usize>),
        plain: &mut [u8],
    ) -> bool {
        dispensable(pack).iter().skip(1).any(|without| {
            let stored = self.packs.read_without(None, pack, without, std::slice::from_ref(range));
            stored.and_then(|stored| frame.decode(Some(key), &stored, plain)).is_ok()
        })
    }

    /// The fewest shards without which all of an encrypted pack is authentic. A new sealing must leave them
    /// out, or it would make a forgery permanent. `None` if the pack is plain.
    pub(crate) fn forged_shards(&self, pack: &Pack) -> Option<Result<Vec<ShardIndex>>> {
        let (key, rewrite) = (self.key_of(pack)?, self.packs.reserve_for_reading());
        let pieces = self.view().pieces(pack, 0..pack.plain_len());
        Some(pieces.and_then(|pieces| {
            let at_once = (rewrite.stride() / pack.framing.map_or(1, |it| it.frame_bytes)).max(1);
            let (groups, mut first) = (Vec::from_iter(pieces.chunks(at_once)), 0);
            // Each try begins where the last one failed.
            let is_right = |without: &Vec<ShardIndex>| {
                let mut order = (first..groups.len()).chain(0..first);
                let failed = order
                    .find(|&at| !self.are_authentic(&rewrite, (pack, &key), without, groups[at]));
                failed.inspect(|&at| first = at).is_none()
            };
            let why =
                || format!("too much of {} is unreadable or has been tampered with", pack.key);
            dispensable(pack).into_iter().find(is_right).ok_or_else(|| Error::Unreadable(why()))
        }))
    }

    fn are_authentic(
        &self,
        rewrite: &Rewrite,
        (pack, key): (&Pack, &DecryptingKey),
        without: &[ShardIndex],
        pieces: &[Piece],
    ) -> bool {
        let mut ranges = Vec::from_iter(pieces.iter().map(|piece| piece.stored.clone()));
        ranges
            .dedup_by(|next, kept| (next.start == kept.end).then(|| kept.end = next.end).is_some());
        let Ok(read) = self.packs.read_without(Some(rewrite), pack, without, &ranges) else {
            return false;
        };
        let (mut end, mut plain) = (0, Vec::new());
        pieces.iter().all(|Piece { stored, frame, .. }| {
            end += stored.len();
            frame.as_ref().is_some_and(|frame| {
                plain.resize(frame.plain.len(), 0);
                frame.decode(Some(key), &slice(&read, end - stored.len()..end), &mut plain).is_ok()
            })
        })
    }
}
