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

/// The version of everything on a disk. A higher one is refused.
pub(crate) const FORMAT_VERSION: u32 = 1;

pub(crate) const PREFIX: usize = 16;
pub(crate) const SUM: usize = 8;

/// A record that is stored in a frame.
pub(crate) trait Framed: Serialize + DeserializeOwned {
    const MAGIC: &'static [u8; 8];
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum BadFrame {
    /// Absent, torn or rotten.
    Damaged,
    /// Whole, and of this later format version.
    Newer(u32),
}

pub(crate) fn encode<T: Framed>(record: &T) -> Vec<u8> {
    encode_as(FORMAT_VERSION, record)
}

pub(crate) fn encode_as<T: Framed>(version: u32, record: &T) -> Vec<u8> {
    let body = postcard::to_stdvec(record).expect("records have sequences of known length");
    let length = body.len() as u32;
    let mut frame = [T::MAGIC, &version.to_le_bytes()[..], &length.to_le_bytes(), &body].concat();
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
        FORMAT_VERSION => parse(&covered[PREFIX..]).ok_or(BadFrame::Damaged),
        0 => Err(BadFrame::Damaged),
        version => Err(BadFrame::Newer(version)),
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
        assert_eq!(decode::<Label>(&encode_as(2, &LABEL)), Err(BadFrame::Newer(2)));
    }
}
