//! Gives scattered bytes new addresses that follow one another, for a client that puts a file in
//! order.

use std::collections::BTreeMap;

use super::contents::Contents;
use super::frame_codec::FrameStyle;
use super::{MaintenanceLock, Segment, Span, Store};
use crate::code::TYPICAL_SEEK;
use crate::disk::Buffer;
use crate::error::{Error, Result};
use crate::meta::View;
use crate::pack::{PackKey, Transfer};

/// Fewer seeks than this are not worth a rewrite, however few bytes they are for.
const FEW_SEEKS: usize = 8;
/// So many fragments take a drive about two seconds, after which the work may be given up.
const BETWEEN_LOOKS: usize = 256;

impl Store {
    /// Whether a drive would spend longer seeking than reading, to get `spans` in their order.
    pub(crate) fn are_scattered(
        &self,
        view: &View,
        spans: impl IntoIterator<Item = Span>,
    ) -> Result<bool> {
        // Where packs are tiny, their own borders must not count as fragments.
        let seek = TYPICAL_SEEK.min(self.pool.least_pack_capacity() / 4);
        let (mut heads, mut seeks, mut bytes) = (BTreeMap::new(), 0, 0);
        for span in spans {
            for place in view.locate(span, usize::MAX)? {
                let head = heads.insert(place.pack, place.range().end);
                let is_near =
                    head.is_some_and(|head| (head..head + seek / 16).contains(&place.offset));
                (seeks, bytes) = (seeks + usize::from(!is_near), bytes + place.len);
            }
        }
        Ok(seeks >= FEW_SEEKS && seeks * seek >= bytes)
    }

    /// A smaller file is not worth the rows that it takes to keep track of its fragments.
    pub(crate) fn least_worth_gathering(&self) -> u64 {
        self.pool.env.tuning.pack_bytes as u64 / 32
    }

    /// Copies `spans`, end to end, to a new pack that has all its shards, and returns the address
    /// of the copy. They must fit in `room_to_rearrange` or `room_to_lay_out`, and none may overlap
    /// another. The caller enters the parts that it uses with `Txn::add_appended`, before it gives
    /// up the lock. The rest is dead. `None` if `goes_on` has stopped it, or programs have changed
    /// too much meanwhile. It fails as full if the copy would compress much worse than the
    /// original.
    pub(crate) fn gather(
        &self,
        _: &MaintenanceLock<'_>,
        spans: impl IntoIterator<Item = Span>,
        goes_on: &dyn Fn() -> bool,
    ) -> Result<Option<Span>> {
        let rewrite = self.packs.reserve_for_rewrite();
        let (view, mut by_pack, mut len) = (self.view(), BTreeMap::<PackKey, Vec<_>>::new(), 0);
        for span in spans {
            for place in view.locate(span, usize::MAX)? {
                by_pack
                    .entry(place.pack)
                    .or_default()
                    .push(Transfer { from: place.range(), to: len });
                len += place.len;
            }
        }
        drop(view);
        let (mut data, mut sources) = (Buffer::new(len), Vec::new());
        let mut stored = len as u64;
        for (key, mut transfers) in by_pack {
            transfers.retain(|Transfer { from, to }| {
                let buffered = self.buffer.read().read(key, from.clone());
                buffered.map(|bytes| data[*to..][..from.len()].copy_from_slice(&bytes)).is_none()
            });
            if !transfers.is_empty() {
                let Some(pack) = self.view().pack(key)? else { return Ok(None) };
                transfers.sort_by_key(|transfer| transfer.from.start);
                for some in transfers.chunks(BETWEEN_LOOKS) {
                    if !goes_on() {
                        return Ok(None);
                    }
                    self.copy_plain(&rewrite, &pack, some, &mut data)?;
                }
                for Transfer { from, .. } in &transfers {
                    stored = stored + self.view().stored_share(&pack, from)? - from.len() as u64;
                }
                sources.push(pack);
            }
        }
        let data = Contents::new(data, len, &FrameStyle::for_moving(&self.pool, &sources))
            .finish(self.level_after(&sources));
        // What the fragments took is an estimate, so only a clear loss counts.
        if data.data.len() as u64 > stored + stored / 4 + self.pack_unit() as u64 {
            return Err(Error::Full);
        }
        let pack = self.add_whole_pack(&data, &sources)?;
        Ok(Some(Span { segment: Segment(pack.key.0), offset: 0, len }))
    }
}
