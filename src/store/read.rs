//! Reading spans: from the write buffer, from what was read ahead, or from the disks.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;

use super::address::Place;
use super::{Span, Store};
use crate::disk::Buffer;
use crate::error::{Error, Result};
use crate::meta::View;
use crate::pack::{Pack, PackKey};

/// What is known of the reads that will follow one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReadPattern {
    Scattered,
    Streaming,
    /// It takes in all of a small object, whose neighbours may be next.
    WholeObject,
}

/// Bytes, and where they go in the result.
type Pieces = Vec<(usize, Bytes)>;
/// Where some bytes go in the result, and where they are.
type Wanted = (usize, Place);

impl Store {
    /// A count that moves before any data goes from where a view says that it is. If it has moved
    /// during a read that failed, the read should be tried again on a new view.
    pub(crate) fn deletions(&self) -> u64 {
        self.deletions.load(SeqCst)
    }

    /// Returns `len` bytes: each span at the offset given with it, and zeros between them. The
    /// spans must be live in `view`, which is let go before any disk is waited for.
    pub(crate) fn read(
        &self,
        mut view: View,
        spans: impl IntoIterator<Item = (usize, Span)>,
        len: usize,
        pattern: ReadPattern,
    ) -> Result<Bytes> {
        let mut wanted = Vec::<Wanted>::new();
        for (mut at, span) in spans {
            for place in self.locate_or_assume_home(&mut view, span)? {
                wanted.push((at, place));
                at += place.len;
            }
        }
        if let (ReadPattern::WholeObject, &[(_, place)]) = (pattern, &wanted[..]) {
            self.read_neighbours(&view, place);
        }
        drop(view);
        let (mut pieces, mut by_pack) = (Pieces::new(), BTreeMap::<PackKey, Vec<Wanted>>::new());
        for (at, place) in wanted {
            let buffered = self.buffer.read().read(place.pack, place.range());
            match buffered {
                Some(bytes) => pieces.push((at, bytes)),
                None => {
                    let rest = self.take_prefetched((at, place), &mut pieces);
                    by_pack.entry(place.pack).or_default().extend(rest);
                }
            }
        }
        for (key, wanted) in by_pack.into_iter().filter(|(_, wanted)| !wanted.is_empty()) {
            self.read_sealed(&self.sealed_pack(key)?, wanted, pattern, &mut pieces)?;
        }
        Ok(assemble(len, pieces))
    }

    /// A page of the address map that no disk can give need not cost the data, which may still be
    /// where it was written. A view that has met such a page reads nothing more, so it is replaced.
    fn locate_or_assume_home(&self, view: &mut View, span: Span) -> Result<Vec<Place>> {
        let located = view.locate(span, usize::MAX);
        if !matches!(located, Err(Error::Unreadable(_))) {
            return located;
        }
        let (home, is_buffered) =
            (Place::home_of(span), self.buffer.read().contains(span.segment.home()));
        *view = self.view();
        if is_buffered || view.pack(home.pack)?.is_some() { Ok(vec![home]) } else { located }
    }

    /// From the newest view, since a pack may have been sealed since the reader took its own. That
    /// is safe because a key names the same bytes for as long as the pool is open.
    pub(super) fn sealed_pack(&self, key: PackKey) -> Result<Pack> {
        self.view().pack(key)?.ok_or_else(|| Error::malformed("extent"))
    }

    /// Takes what was read ahead of the start of what is wanted, and returns the rest.
    fn take_prefetched(&self, (mut at, mut place): Wanted, pieces: &mut Pieces) -> Option<Wanted> {
        while let Some(found) = self.readahead.take(self, place.pack, place.range()) {
            for bytes in found {
                let len = bytes.len();
                pieces.push((at, bytes));
                (at, place) = (at + len, place.part(len, place.len - len));
            }
            if place.len == 0 {
                return None;
            }
        }
        Some((at, place))
    }

    fn read_sealed(
        &self,
        pack: &Pack,
        mut wanted: Vec<Wanted>,
        pattern: ReadPattern,
        pieces: &mut Pieces,
    ) -> Result<()> {
        let ranges =
            |wanted: &[Wanted]| wanted.iter().map(|(_, place)| place.range()).collect::<Vec<_>>();
        let streaming = pattern == ReadPattern::Streaming;
        if self.packs.is_degraded(pack)
            && let Some(cost) = self.packs.cost(pack, &ranges(&wanted))
            && self.readahead.is_worth_decoding(pack, cost, streaming)
        {
            // A window may hold some cells and not those between them, so each is asked for alone.
            let cells = std::mem::take(&mut wanted).into_iter().flat_map(|one| by_cell(pack, one));
            for (at, place) in cells {
                self.open_decoded_window(pack, place.range());
                wanted.extend(self.take_prefetched((at, place), pieces));
            }
        }
        let mut read = self.packs.read(pack, &ranges(&wanted))?.into_iter();
        for (start, place) in wanted {
            let mut at = start;
            while at < start + place.len {
                let bytes = read.next().ok_or_else(|| Error::malformed("extent"))?;
                let next = at + bytes.len();
                pieces.push((std::mem::replace(&mut at, next), bytes));
            }
        }
        Ok(())
    }
}

/// Cuts what is wanted at the ends of the pack's cells.
fn by_cell(pack: &Pack, (at, place): Wanted) -> impl Iterator<Item = Wanted> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let len = (place.len - done).min(pack.cell_bytes - (place.offset + done) % pack.cell_bytes);
        done += len;
        (len > 0).then(|| (at + done - len, place.part(done - len, len)))
    })
}

/// Lays the pieces out, with zeros between them.
fn assemble(len: usize, mut pieces: Pieces) -> Bytes {
    if let [(_, bytes)] = &pieces[..]
        && bytes.len() == len
    {
        return bytes.clone();
    }
    pieces.sort_by_key(|(at, _)| *at);
    let (mut buffer, mut filled) = (Buffer::new(len), 0);
    for (at, bytes) in pieces {
        buffer[filled.min(at)..at].fill(0);
        buffer[at..][..bytes.len()].copy_from_slice(&bytes);
        filled = filled.max(at + bytes.len());
    }
    buffer[filled..].fill(0);
    buffer.freeze()
}
