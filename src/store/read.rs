//! Reading spans: from the write buffer, from what was read ahead, or from the disks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;

use super::address::Place;
use super::frames::Piece;
use super::{Span, Store};
use crate::disk::Buffer;
use crate::error::{Error, Result};
use crate::meta::View;
use crate::pack::{Pack, PackKey};

const FRAMES_AT_ONCE: usize = 16;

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
        let (mut output, mut by_pack) = (Output::new(len), BTreeMap::<PackKey, Vec<Wanted>>::new());
        for (at, place) in wanted {
            let buffered = self.buffer.read().read(place.pack, place.range());
            match buffered {
                Some(bytes) => output.pieces.push((at, bytes)),
                None => by_pack.entry(place.pack).or_default().push((at, place)),
            }
        }
        for (key, wanted) in by_pack {
            // From the newest view, since the pack may have been sealed since the reader took its own.
            let view = self.view();
            match view.pack(key)?.ok_or_else(|| Error::malformed("extent"))? {
                pack if pack.framing.is_some() => {
                    self.read_framed(view, &pack, wanted, pattern, &mut output)?
                }
                pack => {
                    drop(view);
                    self.read_stored(&pack, wanted, pattern, &mut output.pieces)?;
                }
            }
        }
        Ok(output.finish())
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

    /// Reads plain bytes of a pack that is stored in frames.
    fn read_framed(
        &self,
        view: View,
        pack: &Pack,
        wanted: Vec<Wanted>,
        pattern: ReadPattern,
        output: &mut Output,
    ) -> Result<()> {
        let place = |stored: &Range<usize>| Place {
            pack: pack.key,
            offset: stored.start,
            len: stored.len(),
        };
        let (mut raw, mut frames) = (Vec::new(), BTreeMap::<usize, Vec<(usize, Piece)>>::new());
        for (at, wanted) in wanted {
            for piece in view.pieces(pack, wanted.range())? {
                let at = at + piece.plain.start - wanted.offset;
                match piece.frame.as_ref().map(|frame| self.frame_cache.get(pack.key, frame)) {
                    None => raw.push((at, place(&piece.stored))),
                    Some(Some(plain)) => output.pieces.push((at, plain.slice(piece.within()))),
                    Some(None) => frames.entry(piece.stored.start).or_default().push((at, piece)),
                }
            }
        }
        drop(view);
        self.read_stored(pack, raw, pattern, &mut output.pieces)?;
        let key = (!frames.is_empty()).then(|| self.key_of(pack)).flatten();
        // Scattered bytes may each lie in a frame of their own, so only a few are held at a time.
        for frames in Vec::from_iter(frames.into_values()).chunks(FRAMES_AT_ONCE) {
            let wanted =
                frames.iter().map(|uses| (uses[0].1.stored.start, place(&uses[0].1.stored)));
            let mut stored = Pieces::new();
            self.read_stored(pack, wanted.collect(), pattern, &mut stored)?;
            stored.sort_by_key(|(at, _)| *at);
            for uses in frames {
                let Piece { stored: range, frame: Some(frame), .. } = &uses[0].1 else { continue };
                let own =
                    stored.iter().filter(|(at, _)| range.contains(at)).map(|(_, bytes)| bytes);
                let own = Vec::from_iter(own);
                let decode = |plain: &mut [u8]| {
                    self.decode_frame((pack, key.as_ref()), (frame, range), &own, plain)
                };
                // A stream wants most frames whole and once, which then need no copy.
                if let [(at, piece)] = &uses[..]
                    && piece.plain == frame.plain
                {
                    decode(output.room(*at..at + frame.plain.len()))?;
                    continue;
                }
                let mut plain = vec![0; frame.plain.len()];
                decode(&mut plain)?;
                for (at, piece) in uses {
                    output
                        .room(*at..at + piece.plain.len())
                        .copy_from_slice(&plain[piece.within()]);
                }
                self.frame_cache.add(pack.key, frame, plain.into());
            }
        }
        Ok(())
    }

    /// Reads stored bytes, from what was read ahead or else from the disks.
    fn read_stored(
        &self,
        pack: &Pack,
        wanted: Vec<Wanted>,
        pattern: ReadPattern,
        pieces: &mut Pieces,
    ) -> Result<()> {
        let rest =
            Vec::from_iter(wanted.into_iter().filter_map(|one| self.take_prefetched(one, pieces)));
        if rest.is_empty() { Ok(()) } else { self.read_sealed(pack, rest, pattern, pieces) }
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

/// The result of a read, as it is put together.
struct Output {
    len: usize,
    /// What has yet to be copied into it.
    pieces: Pieces,
    buffer: Option<Buffer>,
    filled: Vec<Range<usize>>,
}

impl Output {
    fn new(len: usize) -> Output {
        Output { len, pieces: Pieces::new(), buffer: None, filled: Vec::new() }
    }

    /// The caller must fill it.
    fn room(&mut self, range: Range<usize>) -> &mut [u8] {
        self.filled.push(range.clone());
        &mut self.buffer.get_or_insert_with(|| Buffer::new(self.len))[range]
    }

    /// Lays the pieces out, with zeros between them.
    fn finish(mut self) -> Bytes {
        if let [(_, bytes)] = &self.pieces[..]
            && bytes.len() == self.len
        {
            return bytes.clone();
        }
        for (at, bytes) in std::mem::take(&mut self.pieces) {
            self.room(at..at + bytes.len()).copy_from_slice(&bytes);
        }
        self.filled.sort_by_key(|range| range.start);
        let (mut buffer, mut end) = (self.buffer.unwrap_or_else(|| Buffer::new(self.len)), 0);
        for range in self.filled {
            buffer[end.min(range.start)..range.start].fill(0);
            end = end.max(range.end);
        }
        buffer[end..].fill(0);
        buffer.freeze()
    }
}
