//! Tells which live bytes cannot be read, of packs that have fewer sound shards than they need.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::hosting::RunCursor;
use super::{Segment, Span, StoreAdmin};
use crate::error::Result;
use crate::pack::{Pack, PackKey, ShardState};

const READ_AT_ONCE: usize = 32 << 20;

#[derive(Default)]
pub(crate) struct Losses {
    /// The packs that have lost live bytes, and which of their shards were known to be bad.
    packs: BTreeMap<PackKey, Box<[ShardState]>>,
    /// The segments that those bytes may belong to, so that most spans need no lookup.
    segments: BTreeSet<Segment>,
}

/// Only a read can tell what a damaged shard still gives.
fn is_lost(store: &StoreAdmin, pack: &Pack, range: Range<usize>) -> Result<bool> {
    let range = match store.view().stored_range(pack, range) {
        Err(_) if store.view().pack(pack.key)?.is_none() => return Ok(false),
        stored => stored?,
    };
    let must_try = pack.shards.iter().any(|shard| shard.state == ShardState::Damaged);
    let part = |start: usize| start..range.end.min(start + READ_AT_ONCE);
    let is_unreadable = |start| store.packs.read(pack, &[part(start)]).is_err();
    let fails = store.packs.cost(pack, std::slice::from_ref(&range)).is_none()
        || (must_try && range.clone().step_by(READ_AT_ONCE).any(is_unreadable));
    // The cleaner may have dropped the pack meanwhile.
    Ok(fails && store.view().pack(pack.key)?.is_some_and(|now| now.id == pack.id))
}

impl Losses {
    pub(crate) fn is_empty(&self) -> bool {
        self.packs.is_empty()
    }

    /// How many packs have lost something.
    pub(crate) fn len(&self) -> usize {
        self.packs.len()
    }

    /// Notes what `pack` has lost, and says whether that is anything.
    pub(crate) fn add(&mut self, store: &StoreAdmin, pack: &Pack) -> Result<bool> {
        if !is_lost(store, pack, 0..pack.plain_len())? {
            return Ok(false);
        }
        // Which bytes of a pack from format 1 are live is not known yet, so any may be.
        let mut lost = BTreeSet::new();
        lost.extend(store.view().has_unadopted(pack.key)?.then_some(Segment(pack.key.0)));
        let mut cursor = RunCursor::new(pack.key);
        loop {
            let Some(runs) = cursor.next(&store.view())? else { break };
            for run in runs {
                if !lost.contains(&run.span.segment) && is_lost(store, pack, run.place.range())? {
                    lost.insert(run.span.segment);
                }
            }
        }
        if !lost.is_empty() {
            self.packs.insert(pack.key, pack.shards.iter().map(|shard| shard.state).collect());
        }
        self.segments.extend(&lost);
        Ok(!lost.is_empty())
    }

    /// Whether any byte of `span` is among those lost.
    pub(crate) fn touch(&self, store: &StoreAdmin, span: Span) -> Result<bool> {
        if !self.segments.contains(&span.segment) {
            return Ok(false);
        }
        let places = store.view().locate(span, usize::MAX)?;
        for place in places {
            let Some(states) = self.packs.get(&place.pack) else { continue };
            let Some(mut pack) = store.view().pack(place.pack)? else { continue };
            pack.shards.iter_mut().zip(states).for_each(|(shard, state)| shard.state = *state);
            if is_lost(store, &pack, place.range())? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
