//! Finds a flipped bit by its block's checksum, for when the code cannot stand in for the block.

use std::sync::Arc;

use super::shard::{Header, SUM};
use super::{Pack, Packs};
use crate::disk::BLOCK;
use crate::pool::{Batch, Deadline, Member};

/// Each bit of a byte, and all of them. That makes 2¹⁵ guesses at a 64-bit checksum, so fewer than
/// one search in 2⁴⁸ ends on other bytes than were written.
const FLIPS: [u8; 9] = [1, 2, 4, 8, 16, 32, 64, 128, 255];

impl Packs {
    /// Block `number` of a shard, if one flip in it or in its checksum is all that is wrong.
    pub(super) fn unflip(
        &self,
        pack: &Pack,
        shard: usize,
        member: &Arc<Member>,
        number: usize,
    ) -> Option<Vec<u8>> {
        let header = Header::new(self.pool.id, pack, pack.indexed().nth(shard)?.0);
        let mut batch = Batch::new();
        batch.read(member, move |member| header.read_unverified(&*header.open(member)?, number));
        let (mut block, stored) = batch.wait_one(Deadline::UNTIL_HUNG).ok()?;
        undo_flip(&mut block, stored, header.checksum_for(number)).then_some(block)
    }
}

fn undo_flip(block: &mut [u8], stored: [u8; SUM], checksum: impl Fn(&[u8]) -> [u8; SUM]) -> bool {
    if checksum(block).iter().zip(stored).filter(|(ours, stored)| *ours != stored).count() <= 1 {
        return true;
    }
    // All zeros means a lost sector and not a flipped bit, so a search would be in vain.
    if stored == [0; SUM] || block == [0; BLOCK] {
        return false;
    }
    for flip in FLIPS {
        for at in 0..block.len() {
            block[at] ^= flip;
            if checksum(block) == stored {
                return true;
            }
            block[at] ^= flip;
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_flip_is_found_and_two_are_not_guessed_at() {
        let checksum = |block: &[u8]| twox_hash::XxHash3_64::oneshot(block).to_le_bytes();
        let good: Vec<u8> = (0..BLOCK).map(|at| (at * 7 / 3) as u8).collect();
        for (at, flip) in [(0, 1), (BLOCK - 1, 128), (77, 255)] {
            let mut block = good.clone();
            block[at] ^= flip;
            assert!(undo_flip(&mut block, checksum(&good), checksum) && block == good);
            block[at] ^= flip;
            block[5] ^= 1;
            assert!(!undo_flip(&mut block, checksum(&good), checksum));
        }
        let mut stored = checksum(&good);
        stored[3] ^= 4;
        assert!(undo_flip(&mut good.clone(), stored, checksum));
    }
}
