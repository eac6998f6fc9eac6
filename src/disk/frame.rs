//! The envelope of every record that stands by itself on a disk.
//!
//! ```text
//! magic (8) | format version (4) | body length (4) | body | XXH3-64 of all before it (8)
//! ```
//!
//! Numbers are little-endian and the body is in `postcard`'s wire format.

use serde::Serialize;
use serde::de::DeserializeOwned;
use twox_hash::XxHash3_64;

pub(crate) const PREFIX: usize = 16;
pub(crate) const SUM: usize = 8;

/// A record that is stored in a frame.
pub(crate) trait Framed: Serialize + DeserializeOwned {
    const MAGIC: &'static [u8; 8];
    /// The last format in which this record changed. A frame of a later one is refused.
    const VERSION: u32 = 1;

    /// The version to put in the frame, and the body.
    fn to_body(&self) -> (u32, Vec<u8>) {
        (Self::VERSION, serialize(self))
    }

    /// Reads a body of any version from 1 to `VERSION`.
    fn from_body(_version: u32, body: &[u8]) -> Result<Self, BadFrame> {
        parse(body).ok_or(BadFrame::Damaged)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum BadFrame {
    /// Absent, torn or rotten.
    Damaged,
    /// Whole, and written by a later release.
    Newer(Unsupported),
}

/// What a later release has used that this one does not know.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Unsupported {
    #[error("in format {0}")]
    Format(u32),
    #[error("in a format with the feature {0:?}")]
    Feature(String),
}

pub(crate) fn serialize(record: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(record).expect("records have sequences of known length")
}

pub(crate) fn encode<T: Framed>(record: &T) -> Vec<u8> {
    let (version, body) = record.to_body();
    enclose(T::MAGIC, version, &body)
}

fn enclose(magic: &[u8; 8], version: u32, body: &[u8]) -> Vec<u8> {
    let length = body.len() as u32;
    let mut frame = [magic, &version.to_le_bytes()[..], &length.to_le_bytes(), body].concat();
    frame.extend(XxHash3_64::oneshot(&frame).to_le_bytes());
    frame
}

/// The length that the frame at the start of `bytes` claims, which is not yet verified.
pub(crate) fn claimed_len<T: Framed>(bytes: &[u8]) -> Option<usize> {
    let length = bytes.strip_prefix(T::MAGIC)?.get(4..)?.first_chunk()?;
    (u32::from_le_bytes(*length) as usize).checked_add(PREFIX + SUM)
}

/// Reads the frame at the start of `bytes`.
pub(crate) fn decode<T: Framed>(bytes: &[u8]) -> Result<T, BadFrame> {
    let frame =
        claimed_len::<T>(bytes).and_then(|len| bytes.get(..len)).ok_or(BadFrame::Damaged)?;
    let (covered, sum) = frame.split_at(frame.len() - SUM);
    if XxHash3_64::oneshot(covered).to_le_bytes() != sum {
        return Err(BadFrame::Damaged);
    }
    match u32::from_le_bytes([frame[8], frame[9], frame[10], frame[11]]) {
        0 => Err(BadFrame::Damaged),
        version if version <= T::VERSION => T::from_body(version, &covered[PREFIX..]),
        version => Err(BadFrame::Newer(Unsupported::Format(version))),
    }
}

/// Reads a record that takes all of `bytes`, so that one with more fields is not misread.
pub(crate) fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let (record, rest) = postcard::take_from_bytes(bytes).ok()?;
    rest.is_empty().then_some(record)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::{DiskId, Label, PoolId};

    const LABEL: Label = Label { pool: PoolId(7), disk: DiskId(9) };

    #[test]
    fn any_flipped_bit_or_cut_is_damage() {
        let frame = encode(&LABEL);
        assert_eq!(decode(&frame), Ok(LABEL));
        for bit in 0..frame.len() * 8 {
            let mut bad = frame.clone();
            bad[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(decode::<Label>(&bad), Err(BadFrame::Damaged));
            assert_eq!(decode::<Label>(&frame[..bit / 8]), Err(BadFrame::Damaged));
        }
    }

    #[test]
    fn a_later_version_is_told_from_damage() {
        let frame = enclose(Label::MAGIC, 2, &serialize(&LABEL));
        assert_eq!(decode::<Label>(&frame), Err(BadFrame::Newer(Unsupported::Format(2))));
    }
}
