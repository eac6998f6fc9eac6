//! Reads data back from the disks, for a client that is about to delete its other copy.
//!
//! An ordinary read may be served by the write buffer, by what was read ahead or by the kernel's
//! cache, and never looks at the parity. So it proves nothing about what the disks hold. Here every
//! shard of a pack is first read from its medium and verified as a scrub would, and the bytes are
//! then taken from those shards alone.

use std::collections::BTreeSet;
use std::ops::Range;

use super::address::Place;
use super::{CommitKind, Span, Store};
use crate::error::{Error, Result};
use crate::pack::{Pack, PackId, PackKey, Parity, slice};

/// The least that is fetched at once, so that neighbouring small files share a read.
const WINDOW: usize = 1 << 20;
/// How often a read starts again because upkeep moved its data.
const MOST_RETRIES: usize = 32;

struct ReadBack<'a> {
    store: &'a Store,
    verified: BTreeSet<PackId>,
    /// The plain bytes that were fetched last, with their pack and their offset in it.
    window: Option<(PackKey, usize, Vec<u8>)>,
}

impl Store {
    /// Commits with all data in shards. An ordinary commit leaves a small open pack in the rows.
    pub(crate) fn commit_as_shards(&self) -> Result<()> {
        let mut writer = self.meta.writer();
        self.unstage(&mut writer)?;
        let mut buffer = self.buffer.write();
        if buffer.open_len() > 0 {
            buffer.close();
        }
        drop((buffer, writer));
        self.commit(CommitKind::Quick)
    }

    /// Returns a function that fills a buffer with the bytes of a span. It fails unless they lie in
    /// packs of which every shard is sound, and verifies each pack once.
    pub(crate) fn read_back(&self) -> impl FnMut(Span, &mut [u8]) -> Result<()> {
        let mut reader = ReadBack { store: self, verified: BTreeSet::new(), window: None };
        move |span, output| {
            let mut retries = 0;
            loop {
                let deletions = self.deletions();
                let outcome = reader.read(span, output);
                retries += 1;
                if outcome.is_ok() || self.deletions() == deletions || retries == MOST_RETRIES {
                    return outcome;
                }
            }
        }
    }
}

impl ReadBack<'_> {
    fn read(&mut self, span: Span, output: &mut [u8]) -> Result<()> {
        let (places, mut at) = (self.store.view().locate(span, usize::MAX)?, 0);
        for place in places {
            let has_it = |(key, start, bytes): &(PackKey, usize, Vec<u8>)| {
                *key == place.pack
                    && *start <= place.offset
                    && place.range().end <= start + bytes.len()
            };
            let window = match self.window.take().filter(has_it) {
                Some(window) => window,
                None => (place.pack, place.offset, self.fetch(place)?),
            };
            let (_, start, bytes) = self.window.insert(window);
            output[at..][..place.len].copy_from_slice(&bytes[place.offset - *start..][..place.len]);
            at += place.len;
        }
        Ok(())
    }

    /// The plain bytes of `place`, and of what follows it if that is short.
    fn fetch(&mut self, place: Place) -> Result<Vec<u8>> {
        let unsealed = || Error::Unavailable(format!("{} is not yet on the disks", place.pack));
        let pack = self.store.view().pack(place.pack)?.ok_or_else(unsealed)?;
        self.verify(&pack)?;
        let end = pack.plain_len().min(place.offset + WINDOW).max(place.range().end);
        self.decode(&pack, place.offset..end)
    }

    fn verify(&mut self, pack: &Pack) -> Result<()> {
        if !self.verified.contains(&pack.id) {
            let found = self.store.packs.verify(pack)?;
            let is_whole = found.checked == pack.shards.len() && found.bad == 0;
            if !is_whole || !matches!(found.parity, Parity::Agrees) {
                return Err(Error::Unreadable(format!(
                    "a shard of {} did not read back as it was written; `cascadefs scrub` heals it \
                     and names the disk",
                    pack.key
                )));
            }
            self.verified.insert(pack.id);
        }
        Ok(())
    }

    fn decode(&self, pack: &Pack, range: Range<usize>) -> Result<Vec<u8>> {
        let (view, key) = (self.store.view(), self.store.key_of(pack));
        let pieces = view.pieces(pack, range.clone())?;
        let stored = view.stored_range(pack, range.clone())?;
        drop(view);
        let read = self.store.packs.read(pack, std::slice::from_ref(&stored))?;
        let mut output = Vec::with_capacity(range.len());
        for piece in pieces {
            let own = piece.stored.start - stored.start..piece.stored.end - stored.start;
            let parts = slice(&read, own);
            let Some(frame) = &piece.frame else {
                parts.iter().for_each(|part| output.extend_from_slice(part));
                continue;
            };
            let mut plain = vec![0; frame.plain.len()];
            frame.decode(key.as_ref(), &parts, &mut plain)?;
            output.extend_from_slice(&plain[piece.within()]);
        }
        Ok(output)
    }
}
