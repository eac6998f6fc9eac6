//! The offsets of a directory listing.
//!
//! Entries are listed by position, and each new one gets a position after all others. A program
//! that adds an entry for each one that it lists would never reach the end, so a listing must stop
//! where the directory ended when it began. There are no handles to keep that limit in, and an NFS
//! client may come back with an offset after a remount, so every offset carries the limit itself.
//!
//! An offset is the limit's leading `PRECISION` bits, followed by the position in as many bits as
//! the whole limit has. Its own length thus tells where to split it. The limit is rounded up, by at
//! most one part in 32. In return, offsets suit 32-bit programs until 33 million names have been
//! added to one directory.

use crate::error::Result;
use crate::fs::{DirEntry, Fs, Ino};

const PRECISION: u32 = 6;
/// Offsets are signed 64-bit numbers. No directory reaches this position.
const LARGEST_LIMIT: u64 = 1 << 56;

/// How far a listing has come, and where it ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Cursor {
    /// The position of the last entry that was listed.
    pub after: u64,
    /// The leading bits of the limit.
    leading: u64,
    /// How many bits the limit has.
    width: u32,
}

fn bits(number: u64) -> u32 {
    u64::BITS - number.leading_zeros()
}

impl Cursor {
    /// Goes on from an offset that the kernel sent. An offset of 0 begins a new listing.
    pub(super) fn at(fs: &Fs, dir: Ino, offset: u64) -> Result<Cursor> {
        Ok(match offset {
            0 => Cursor::start(fs.inode(dir)?.next_position),
            _ => Cursor::parse(offset),
        })
    }

    fn start(limit: u64) -> Cursor {
        let limit = limit.clamp(1, LARGEST_LIMIT);
        let limit = limit.next_multiple_of(1 << bits(limit).saturating_sub(PRECISION));
        Cursor { after: 0, leading: limit << PRECISION >> bits(limit), width: bits(limit) }
    }

    fn parse(offset: u64) -> Cursor {
        let width = bits(offset).saturating_sub(PRECISION);
        Cursor { after: offset & ((1 << width) - 1), leading: offset >> width, width }
    }

    /// The offset at which to go on after `entry`, or `None` if that is too new for this listing.
    pub(super) fn offset_after(&self, entry: &DirEntry) -> Option<u64> {
        self.offset(entry.position)
    }

    fn offset(&self, position: u64) -> Option<u64> {
        let prefix = self.leading << self.width;
        (position < prefix >> PRECISION).then_some(prefix | position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offset_keeps_its_position_and_a_limit_just_past_every_old_entry() {
        let around_powers = (13..56).flat_map(|power| [-1, 0, 1].map(|by| (1i64 << power) + by));
        for limit in (3..5000).chain(around_powers).map(|limit| limit as u64) {
            let start = Cursor::start(limit);
            for after in [1, limit / 2, limit - 1] {
                let offset = start.offset(after).unwrap();
                assert_eq!(Cursor::parse(offset), Cursor { after, ..start });
                assert!(limit > 33_000_000 || i32::try_from(offset).is_ok());
            }
            assert_eq!(start.offset(limit + limit / 32), None);
        }
    }

    #[test]
    fn any_offset_and_any_limit_are_borne() {
        for number in [0, 1, 63, 64, i64::MAX as u64, u64::MAX] {
            assert_eq!(Cursor::parse(number).offset(u64::MAX), None);
            assert_eq!(Cursor::start(number).offset(u64::MAX), None);
        }
    }
}
