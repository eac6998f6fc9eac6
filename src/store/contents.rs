//! The data of a pack that is not yet sealed, which is turned into frames in the memory that it has.
//!
//! Each frame is moved down to the end of the one before, so at any moment the buffer has the frames
//! that are done, a gap, and the plain bytes that are not. All of them can be read meanwhile. A frame that is
//! done never changes, which is what keeps its nonce from being used twice.

use std::ops::Range;

use bytes::Bytes;
use parking_lot::RwLock;

use super::frame_codec::{Frame, FrameCompressor, FrameStyle, Trial};
use crate::crypto::{EncryptingKey, Purpose, Tag};
use crate::disk::Buffer;
use crate::error::Result;
use crate::pack::Framing;

pub(super) struct Contents(RwLock<State>);

struct State {
    bytes: Memory,
    frame_bytes: usize,
    trial: Trial,
    plain_len: usize,
    /// Where each frame that is done ends.
    ends: Vec<u32>,
    key: Option<EncryptingKey>,
    /// Those of the frames that are done, if there is a key.
    tags: Vec<Tag>,
    /// Where the plain bytes begin that are not yet in a frame.
    rest_at: usize,
    level: u8,
}

enum Memory {
    Changing(Buffer),
    Frozen(Bytes),
}

/// What goes into a pack and its rows.
#[derive(Clone)]
pub(super) struct Finished {
    pub data: Bytes,
    /// Absent, with no ends, if no frame is compressed or encrypted.
    pub framing: Option<Framing>,
    pub ends: Vec<u32>,
    pub tags: Vec<Tag>,
}

impl State {
    fn bytes(&self) -> &[u8] {
        match &self.bytes {
            Memory::Changing(buffer) => buffer,
            Memory::Frozen(bytes) => bytes,
        }
    }

    fn end_of(&self, frames: usize) -> usize {
        frames.checked_sub(1).map_or(0, |last| self.ends[last] as usize)
    }

    /// The plain bytes in the frames that are done.
    fn done(&self) -> usize {
        self.plain_len.min(self.ends.len() * self.frame_bytes)
    }

    fn rest(&self) -> Range<usize> {
        self.rest_at..self.rest_at + self.plain_len - self.done()
    }

    /// Ends the next frame, which has `len` plain bytes.
    fn push(&mut self, len: usize, compressed: Option<&[u8]>) {
        let (at, from, start) = (self.end_of(self.ends.len()), self.rest_at, self.done());
        let Memory::Changing(buffer) = &mut self.bytes else { return };
        match compressed {
            Some(bytes) => buffer[at..][..bytes.len()].copy_from_slice(bytes),
            None if at < from => buffer.copy_within(from..from + len, at),
            None => {}
        }
        let stored = &mut buffer[at..][..compressed.map_or(len, <[u8]>::len)];
        self.tags.extend(self.key.as_ref().map(|key| key.encrypt(start as u64, &[], stored)));
        self.ends.push((at + stored.len()) as u32);
        self.rest_at += len;
    }
}

impl Contents {
    /// The first `len` bytes of `buffer` are the data.
    pub(super) fn new(buffer: Buffer, len: usize, style: &FrameStyle) -> Contents {
        let bytes = Memory::Changing(buffer);
        Contents(RwLock::new(State {
            bytes,
            frame_bytes: style.frame_bytes,
            trial: style.trial,
            key: style.cipher.as_ref().map(|cipher| cipher.new_key(Purpose::Pack)),
            tags: Vec::new(),
            plain_len: len,
            ends: Vec::new(),
            rest_at: 0,
            level: 0,
        }))
    }

    pub(super) fn plain_len(&self) -> usize {
        self.0.read().plain_len
    }

    /// The bytes of its memory that it would need if the gap were closed.
    pub(super) fn stored_len(&self) -> usize {
        let state = self.0.read();
        state.end_of(state.ends.len()) + state.rest().len()
    }

    pub(super) fn read(&self, range: Range<usize>) -> Option<Bytes> {
        let state = self.0.read();
        let (size, done) = (state.frame_bytes, state.done());
        let key = state.key.as_ref().map(|key| &key.decrypting);
        let is_plain = key.is_none() && state.end_of(state.ends.len()) == done;
        match &state.bytes {
            _ if range.end > state.plain_len => return None,
            Memory::Frozen(bytes) if is_plain => return Some(bytes.slice(range)),
            _ => {}
        }
        let (mut found, mut at) = (Vec::with_capacity(range.len()), range.start);
        while at < range.end.min(done) {
            let (number, skip) = (at / size, at % size);
            let stored = &state.bytes()[state.end_of(number)..state.end_of(number + 1)];
            let len = size.min(done - number * size);
            let part = skip..len.min(skip + range.end - at);
            at += part.len();
            if key.is_none() && stored.len() == len {
                found.extend_from_slice(&stored[part]);
            } else {
                let (tag, mut plain) =
                    (state.tags.get(number).copied().unwrap_or_default(), vec![0; len]);
                let frame = Frame { plain: number * size..number * size + len, tag };
                frame.decode(key, &[stored], &mut plain).ok()?;
                found.extend_from_slice(&plain[part]);
            }
        }
        if at < range.end {
            found.extend_from_slice(&state.bytes()[state.rest()][at - done..range.end - done]);
        }
        Some(found.into())
    }

    /// Closes the gap, and lets `fill` add to the data in the memory that is free. It says how much.
    pub(super) fn extend(&mut self, fill: impl FnOnce(&mut [u8]) -> Result<usize>) -> Result<()> {
        let state = self.0.get_mut();
        let (at, rest) = (state.end_of(state.ends.len()), state.rest());
        if let Memory::Changing(buffer) = &mut state.bytes {
            buffer.copy_within(rest.clone(), at);
            state.rest_at = at;
            state.plain_len += fill(&mut buffer[at + rest.len()..])?;
        }
        Ok(())
    }

    /// Makes the frames that are whole. Only one thread at a time may call this, or `finish`.
    pub(super) fn compress(&self, level: u8) {
        self.make_frames(level, false);
    }

    fn make_frames(&self, level: u8, with_last: bool) {
        let mut compressor = FrameCompressor::new(level, self.0.read().trial);
        loop {
            let state = self.0.read();
            let plain = &state.bytes()[state.rest()];
            let plain = &plain[..plain.len().min(state.frame_bytes)];
            if plain.is_empty() || (plain.len() < state.frame_bytes && !with_last) {
                return;
            }
            let (compressed, len) = (compressor.compress(state.ends.len(), plain), plain.len());
            drop(state);
            let mut state = self.0.write();
            state.level = state.level.max(level);
            state.push(len, compressed);
        }
    }

    /// Makes the other frames. A second call gives the same.
    pub(super) fn finish(&self, level: u8) -> Finished {
        self.make_frames(level, true);
        let state = &mut *self.0.write();
        let data = match std::mem::replace(&mut state.bytes, Memory::Frozen(Bytes::new())) {
            Memory::Changing(buffer) => buffer.freeze().slice(..state.end_of(state.ends.len())),
            Memory::Frozen(bytes) => bytes,
        };
        (state.bytes, state.rest_at) = (Memory::Frozen(data.clone()), 0);
        let State { plain_len, frame_bytes, level, .. } = *state;
        let salt = state.key.as_ref().map(|key| key.salt);
        let framing = Framing { plain_len, frame_bytes, level, salt };
        let framing = (data.len() < plain_len || salt.is_some()).then_some(framing);
        let ends = framing.map_or(Vec::new(), |_| state.ends.clone());
        Finished { data, framing, ends, tags: state.tags.clone() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::Cipher;
    use crate::pool::Env;

    const FRAME: usize = 4096;

    #[test]
    fn every_range_reads_the_same_at_every_stage() {
        for seed in 0..50 {
            let (mut rng, mut plain) = (fastrand::Rng::with_seed(seed), Vec::new());
            let cipher = rng.bool().then(|| Cipher::generate(&Env::default().host).into());
            let style = FrameStyle { frame_bytes: FRAME, cipher, trial: Trial::Promising };
            let mut contents = Contents::new(Buffer::new(20 * FRAME), 0, &style);
            for round in 0..6 {
                let mut more = vec![b'a'; rng.usize(1..3 * FRAME)];
                rng.bool().then(|| rng.fill(&mut more));
                plain.extend_from_slice(&more);
                let fill = |room: &mut [u8]| {
                    room[..more.len()].copy_from_slice(&more);
                    Ok(more.len())
                };
                contents.extend(fill).unwrap();
                if round < 5 {
                    contents.compress(1)
                } else {
                    drop(contents.finish(1))
                }
                let start = rng.usize(..plain.len());
                for range in [0..plain.len(), start..rng.usize(start..=plain.len())] {
                    assert_eq!(contents.read(range.clone()).unwrap(), plain[range]);
                }
            }
            assert!(contents.finish(1).data.len() <= plain.len());
        }
    }
}
