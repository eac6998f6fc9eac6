//! Finds and reads the plain bytes of a pack whose data is compressed or encrypted.
//!
//! Places, and so addresses, count plain bytes. The pack layer, and read-ahead, know only stored ones.
//! The table of frames leads from the first to the second.

use std::num::NonZeroUsize;
use std::ops::Range;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::Store;
use super::contents::Finished;
use super::frame_codec::Frame;
use super::tables::Table;
use crate::crypto::{DecryptingKey, Purpose, Tag};
use crate::disk::Buffer;
use crate::error::{Error, Result};
use crate::meta::{Txn, View};
use crate::pack::{Pack, PackKey, Rewrite, Transfer};

/// With their tags, two rows fill a page.
const FRAMES_PER_ROW: usize = 96;

/// Some plain bytes of one frame.
#[derive(Clone)]
pub(super) struct Piece {
    pub plain: Range<usize>,
    /// What has to be read for them.
    pub stored: Range<usize>,
    /// Absent if what is stored is the plain bytes.
    pub frame: Option<Frame>,
}

/// The frames that were decompressed or decrypted last, by pack and start. Small files and small
/// reads share them.
pub(super) struct FrameCache(Mutex<LruCache<(PackKey, usize), Bytes>>);

impl Default for FrameCache {
    fn default() -> FrameCache {
        FrameCache(Mutex::new(LruCache::new(const { NonZeroUsize::new(32).unwrap() })))
    }
}

impl FrameCache {
    pub(super) fn get(&self, pack: PackKey, frame: &Frame) -> Option<Bytes> {
        self.0.lock().get(&(pack, frame.plain.start)).cloned()
    }

    pub(super) fn add(&self, pack: PackKey, frame: &Frame, plain: Bytes) {
        self.0.lock().put((pack, frame.plain.start), plain);
    }
}

impl Piece {
    /// Its part of what `stored` gives.
    pub(super) fn within(&self) -> Range<usize> {
        let start = self.frame.as_ref().map_or(self.plain.start, |frame| frame.plain.start);
        self.plain.start - start..self.plain.end - start
    }
}

impl View {
    /// Cuts a range of plain bytes at the ends of the frames that have to be decoded.
    pub(super) fn pieces(&self, pack: &Pack, range: Range<usize>) -> Result<Vec<Piece>> {
        let Some(framing) = pack.framing else {
            return Ok(vec![Piece { plain: range.clone(), stored: range, frame: None }]);
        };
        if range.end > framing.plain_len {
            return Err(Error::malformed("extent"));
        }
        let (size, mut pieces, mut borders) =
            (framing.frame_bytes, Vec::<Piece>::new(), Vec::new());
        for number in range.start / size..range.end.div_ceil(size) {
            let (row, at) = (number / FRAMES_PER_ROW, number % FRAMES_PER_ROW);
            if at == 0 || borders.is_empty() {
                let key = Table::Frames.of(pack.key).number(row as u64);
                borders = self.get(&key, |value| Ok(value.to_vec()))?.unwrap_or_default();
            }
            let stride = 4 + framing.salt.map_or(0, |_| size_of::<Tag>());
            let border = |at: usize| {
                Some(u32::from_le_bytes(*borders.get(at * stride..)?.first_chunk()?) as usize)
            };
            let frame = number * size..framing.plain_len.min((number + 1) * size);
            let stored = border(at).zip(border(at + 1)).map(|(start, end)| start..end);
            let stored =
                stored.filter(|it| (1..=frame.len()).contains(&it.len()) && it.end <= pack.len);
            let stored = stored.ok_or_else(|| Error::malformed("table of frames"))?;
            let plain = frame.start.max(range.start)..frame.end.min(range.end);
            if stored.len() < frame.len() || framing.salt.is_some() {
                let tag =
                    borders[at * stride + 4..(at + 1) * stride].try_into().unwrap_or_default();
                pieces.push(Piece { plain, stored, frame: Some(Frame { plain: frame, tag }) });
                continue;
            }
            let start = stored.start + plain.start - frame.start;
            match pieces.last_mut().filter(|last| last.frame.is_none() && last.stored.end == start)
            {
                Some(last) => (last.plain.end, last.stored.end) = (plain.end, start + plain.len()),
                None => {
                    pieces.push(Piece { stored: start..start + plain.len(), plain, frame: None })
                }
            }
        }
        Ok(pieces)
    }

    /// The stored bytes that a range of plain ones accounts for. The shares of its parts add up exactly.
    pub(super) fn stored_share(&self, pack: &Pack, range: &Range<usize>) -> Result<u64> {
        let before = |at: usize| {
            if at >= pack.plain_len() {
                return Ok(pack.len);
            }
            let Piece { stored, frame, .. } = self.pieces(pack, at..at + 1)?.remove(0);
            let part = |Frame { plain, .. }| (at - plain.start) * stored.len() / plain.len();
            Result::<_>::Ok(stored.start + frame.map_or(0, part))
        };
        Ok(before(range.end)?.saturating_sub(before(range.start)?) as u64)
    }

    /// What has to be read for a range of plain bytes.
    pub(super) fn stored_range(&self, pack: &Pack, range: Range<usize>) -> Result<Range<usize>> {
        if pack.framing.is_none() || range.is_empty() {
            return Ok(range);
        }
        let [first, last] = [range.start, range.end - 1].map(|at| self.pieces(pack, at..at + 1));
        Ok(first?[0].stored.start..last?[0].stored.end)
    }
}

impl Txn {
    /// Each row has the start of its first frame, and then the tag, if any, and the end of each.
    pub(super) fn put_frames(&mut self, pack: PackKey, Finished { ends, tags, .. }: &Finished) {
        let (mut start, mut tags) = (0u32, tags.iter());
        for (row, ends) in ends.chunks(FRAMES_PER_ROW).enumerate() {
            let mut value = start.to_le_bytes().to_vec();
            for &end in ends {
                value.extend(tags.next().into_iter().flatten().copied().chain(end.to_le_bytes()));
                start = end;
            }
            self.put(&Table::Frames.of(pack).number(row as u64), value);
        }
    }
}

impl Store {
    /// The level for data that is moved out of these packs. It must not grow on the way.
    pub(super) fn level_after<'a>(&self, sources: impl IntoIterator<Item = &'a Pack>) -> u8 {
        let levels = sources.into_iter().filter_map(|pack| Some(pack.framing?.level));
        levels.fold(self.pool.compression(), u8::max)
    }

    pub(super) fn key_of(&self, pack: &Pack) -> Option<DecryptingKey> {
        Some(self.pool.cipher.as_ref()?.key(Purpose::Pack, &pack.framing?.salt?))
    }

    /// As `Frame::decode`. If that fails, some shard has wrong bytes with right checksums, and the tag or
    /// the digests in the pack's record tell which to do without.
    pub(super) fn decode_frame(
        &self,
        (pack, key): (&Pack, Option<&DecryptingKey>),
        (frame, range): (&Frame, &Range<usize>),
        stored: &[impl AsRef<[u8]>],
        plain: &mut [u8],
    ) -> Result<()> {
        frame.decode(key, stored, plain).or_else(|error| {
            log::error!("{}: {error}; run `cascadefs scrub`", pack.key);
            match key {
                Some(key) => self
                    .decode_around_forgery((pack, key), (frame, range), plain)
                    .then_some(())
                    .ok_or(error),
                None => frame.decode(
                    None,
                    &self.packs.read_proved(pack, std::slice::from_ref(range))?,
                    plain,
                ),
            }
        })
    }

    /// As `Packs::copy_out`, for ranges of plain bytes.
    pub(super) fn copy_plain(
        &self,
        rewrite: &Rewrite,
        pack: &Pack,
        copies: &[Transfer],
        output: &mut [u8],
    ) -> Result<()> {
        if pack.framing.is_none() {
            return self.packs.copy_out(rewrite, pack, copies, output);
        }
        let (view, mut raw, mut framed) = (self.view(), Vec::new(), Vec::new());
        for Transfer { from, to } in copies {
            for piece in view.pieces(pack, from.clone())? {
                let to = to + piece.plain.start - from.start;
                match piece.frame {
                    None => raw.push(Transfer { from: piece.stored, to }),
                    Some(_) => framed.push((piece, to)),
                }
            }
        }
        drop(view);
        let key = self.key_of(pack);
        self.packs.copy_out(rewrite, pack, &raw, output)?;
        let frames = Vec::from_iter(framed.chunk_by(|one, next| one.0.frame == next.0.frame));
        let most = (rewrite.stride() / 2 / pack.framing.map_or(1, |it| it.frame_bytes)).max(1);
        for frames in frames.chunks(most) {
            let mut len = 0;
            let transfer = |pieces: &&[(Piece, usize)]| {
                len += pieces[0].0.stored.len();
                Transfer { from: pieces[0].0.stored.clone(), to: len - pieces[0].0.stored.len() }
            };
            let transfers: Vec<_> = frames.iter().map(transfer).collect();
            let mut stored = Buffer::new(len);
            self.packs.copy_out(rewrite, pack, &transfers, &mut stored)?;
            for (pieces, Transfer { from, to }) in frames.iter().zip(transfers) {
                let Some(frame) = &pieces[0].0.frame else { continue };
                let mut plain = vec![0; frame.plain.len()];
                frame.decode(key.as_ref(), &[&stored[to..][..from.len()]], &mut plain)?;
                for (piece, to) in *pieces {
                    output[*to..][..piece.plain.len()].copy_from_slice(&plain[piece.within()]);
                }
            }
        }
        Ok(())
    }

    /// As `Packs::read_unproved`, for a range of plain bytes.
    pub(super) fn copy_unproved(
        &self,
        rewrite: &Rewrite,
        pack: &Pack,
        range: Range<usize>,
        output: &mut [u8],
    ) -> Result<()> {
        let (pieces, key) = (self.view().pieces(pack, range.clone())?, self.key_of(pack));
        for piece in pieces {
            let stored = self.packs.read_unproved(rewrite, pack, piece.stored.clone())?;
            let raw = || Frame { plain: piece.plain.clone(), tag: Tag::default() };
            let frame = piece.frame.clone().unwrap_or_else(raw);
            let mut plain = vec![0; frame.plain.len()];
            frame.decode(key.as_ref(), &stored, &mut plain)?;
            output[piece.plain.start - range.start..][..piece.plain.len()]
                .copy_from_slice(&plain[piece.within()]);
        }
        Ok(())
    }
}
