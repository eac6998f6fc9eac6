//! Compresses one frame of a pack's data, and gets the plain bytes back from one that is stored.
//!
//! A frame that would not shrink by an eighth stays as it is, and is known by its length. Encryption comes
//! second and keeps the length, since the tags are in the table of frames. So no frame ever grows.

use std::cell::RefCell;
use std::io::BufRead;
use std::ops::Range;
use std::sync::Arc;

use zstd::bulk::{Compressor, Decompressor};

use crate::crypto::{Cipher, DecryptingKey, Tag};
use crate::error::{Error, Result};
use crate::pack::{LARGEST_FRAME, Pack};
use crate::pool::DiskPool;

/// A frame is judged by this many samples of this length.
const SAMPLES: usize = 16;
const SAMPLE: usize = 256;
/// A sample of random bytes has 162 different ones, give or take 5.
const FEW_VALUES: u32 = 135;
/// Repeats are sought in these of every 13 stretches. Each distance modulo 13 lies between two of
/// them, so whatever the distance of a repeat, a thirteenth of it is seen in both its places.
const SEARCHED: [usize; 4] = [0, 1, 3, 9];
const CYCLE: usize = 13;
const STRETCH: usize = 1024;
/// Both tests can miss, so every so many frames are tried regardless.
const TRY_EVERY: usize = 32;

thread_local! {
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

fn looks_compressible(frame: &[u8]) -> bool {
    let values = |sample: &[u8]| {
        let mut seen = [0u64; 4];
        sample.iter().for_each(|byte| seen[usize::from(byte / 64)] |= 1 << (byte % 64));
        seen.iter().map(|bits| bits.count_ones()).sum::<u32>()
    };
    let parts = frame.chunks((frame.len() / SAMPLES).max(SAMPLE));
    parts.filter_map(|part| part.get(..SAMPLE)).any(|sample| values(sample) < FEW_VALUES)
}

/// Whether a frame has random bytes that repeat, which samples cannot see. It compares the eight
/// bytes after each place that has a certain value, since those places repeat along with the rest.
fn has_repeats(frame: &[u8]) -> bool {
    let Some(&mark) = frame.get(frame.len() / 2) else { return false };
    let mut words = Vec::with_capacity(frame.len() / 512);
    for (number, mut rest) in frame.chunks(STRETCH).enumerate() {
        // Unlike a loop over the bytes, `skip_until` searches with vector instructions.
        while SEARCHED.contains(&(number % CYCLE))
            && rest.skip_until(mark).is_ok()
            && let Some(word) = rest.first_chunk()
        {
            words.push(u64::from_le_bytes(*word));
        }
    }
    words.sort_unstable();
    words.windows(2).any(|pair| pair[0] == pair[1])
}

/// Which frames zstd is tried on.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Trial {
    #[default]
    Promising,
    Every,
}

/// How a pool frames new data.
#[derive(Clone)]
pub(super) struct FrameStyle {
    pub frame_bytes: usize,
    pub cipher: Option<Arc<Cipher>>,
    pub trial: Trial,
}

impl FrameStyle {
    /// Where packs are tiny, so are frames.
    pub(super) fn of(pool: &DiskPool) -> FrameStyle {
        let frame_bytes = (pool.env.tuning.pack_bytes / 4).clamp(1024, LARGEST_FRAME);
        FrameStyle { frame_bytes, cipher: pool.cipher.clone(), trial: Trial::Promising }
    }

    /// For data that is moved out of `sources`. What was compressed must not grow by a wrong guess.
    pub(super) fn for_moving(pool: &DiskPool, sources: &[Pack]) -> FrameStyle {
        let trial = if sources.iter().any(is_compressed) { Trial::Every } else { Trial::Promising };
        FrameStyle { trial, ..FrameStyle::of(pool) }
    }
}

pub(super) fn is_compressed(pack: &Pack) -> bool {
    pack.len < pack.plain_len()
}

/// Compresses frames that follow one another.
#[derive(Default)]
pub(super) struct FrameCompressor {
    /// Absent at level 0, or if there was no memory for it.
    zstd: Option<Compressor<'static>>,
    compressed: Vec<u8>,
    check: Vec<u8>,
    trial: Trial,
    was_worth_it: bool,
}

impl FrameCompressor {
    pub(super) fn new(level: u8, trial: Trial) -> FrameCompressor {
        let zstd = (level > 0).then(|| Compressor::new(level.into()).ok()).flatten();
        FrameCompressor { zstd, trial, ..FrameCompressor::default() }
    }

    /// `None` if the frame with this number is to stay as it is.
    pub(super) fn compress(&mut self, number: usize, plain: &[u8]) -> Option<&[u8]> {
        let is_due = std::mem::take(&mut self.was_worth_it)
            || self.trial == Trial::Every
            || number.is_multiple_of(TRY_EVERY);
        let zstd = self
            .zstd
            .as_mut()
            .filter(|_| is_due || looks_compressible(plain) || has_repeats(plain))?;
        self.compressed.resize(plain.len() - plain.len().div_ceil(8), 0);
        let len = zstd.compress_to_buffer(plain, &mut self.compressed[..]).ok()?;
        // The pack's checksums would vouch for a frame that a bad bit of memory has spoilt, and all of it
        // would be lost.
        self.check.resize(plain.len(), 0);
        self.was_worth_it =
            expand(&self.compressed[..len], &mut self.check).is_ok() && self.check == plain;
        self.was_worth_it.then(|| &self.compressed[..len])
    }
}

/// A frame that cannot be read in part.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Frame {
    /// Its start is also its nonce, which binds it to its place in the pack.
    pub plain: Range<usize>,
    /// Zeros, if it is not encrypted.
    pub tag: Tag,
}

impl Frame {
    /// Fills `plain`, which has the frame's length, from the pieces of what is stored.
    pub(super) fn decode(
        &self,
        key: Option<&DecryptingKey>,
        stored: &[impl AsRef<[u8]>],
        plain: &mut [u8],
    ) -> Result<()> {
        let decrypt = |bytes: &mut [u8]| match key
            .is_none_or(|key| key.decrypt(self.plain.start as u64, &[], &self.tag, bytes))
        {
            true => Ok(()),
            false => {
                Err(Error::Unreadable("some data has been changed, and its checksums too".into()))
            }
        };
        let pieces = Vec::from_iter(stored.iter().map(AsRef::as_ref));
        match pieces[..] {
            _ if pieces.iter().map(|piece| piece.len()).sum::<usize>() == plain.len() => {
                let mut at = 0;
                for piece in pieces {
                    plain[at..][..piece.len()].copy_from_slice(piece);
                    at += piece.len();
                }
                decrypt(plain)
            }
            [whole] if key.is_none() => expand(whole, plain),
            _ => {
                let mut joined = pieces.concat();
                decrypt(&mut joined).and_then(|()| expand(&joined, plain))
            }
        }
    }
}

/// The length of `plain` is the one that the frame must have, whatever it claims.
fn expand(compressed: &[u8], plain: &mut [u8]) -> Result<()> {
    match DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress_to_buffer(compressed, plain)) {
        Ok(len) if len == plain.len() => Ok(()),
        _ => Err(Error::Unreadable("a compressed frame is malformed".into())),
    }
}

/// Decodes a frame, which is the one record that `edit` is given.
#[cfg(any(test, fuzzing))]
pub(crate) fn decode_edited_frame(edit: impl FnOnce(&mut [Vec<u8>])) {
    let mut plain: Vec<u8> =
        (0..300).flat_map(|it| format!("{} squared ", it * it).into_bytes()).collect();
    let mut stored = [FrameCompressor::new(1, Trial::Every)
        .compress(0, &plain)
        .expect("text compresses")
        .to_vec()];
    edit(&mut stored);
    let _ = Frame { plain: 0..plain.len(), tag: Tag::default() }.decode(None, &stored, &mut plain);
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: usize = 4096;

    #[test]
    fn random_bytes_that_repeat_are_noticed_at_any_distance_and_noise_is_not() {
        let (mut rng, mut frame) = (fastrand::Rng::with_seed(0), vec![0; LARGEST_FRAME]);
        for distance in (1000..LARGEST_FRAME * 3 / 4).step_by(997) {
            rng.fill(&mut frame);
            assert!(!looks_compressible(&frame) && !has_repeats(&frame));
            (distance..distance + LARGEST_FRAME / 4)
                .for_each(|at| frame[at] = frame[at - distance]);
            assert!(has_repeats(&frame), "at a distance of {distance}");
        }
    }

    #[test]
    fn a_frame_that_claims_a_huge_size_is_refused() {
        let header = [&0xfd2f_b528_u32.to_le_bytes()[..], &[0xe0], &(1u64 << 50).to_le_bytes()];
        let frame = [&header.concat()[..], &[0x03, 0x00, 0x10, 7]].concat();
        let longer = zstd::bulk::compress(&[7; 2 * FRAME], 1).unwrap();
        assert!([frame, longer].iter().all(|frame| expand(frame, &mut [0; FRAME]).is_err()));
    }
}
