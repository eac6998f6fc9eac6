//! Folds a long cell into a short one, so that parity can be checked in little memory.
//!
//! Each offset of the cells is a codeword by itself, and a weighted sum of codewords is one too. So
//! if every cell is folded with the same weights, the short cells agree with one another whenever
//! the long ones do. A fault in one piece always shows in the fold. Faults at the same offset of
//! several pieces cancel for about one choice of weights in 255.

use twox_hash::XxHash3_64;

use crate::gf::{Kernel, Program, Source, Step};

/// Adds the pieces of `bytes` to `sum`, whose length they have. They are numbered from `first`, and
/// their weights follow from those numbers and `seed`.
pub(crate) fn fold(sum: &mut [u8], bytes: &[u8], first: usize, seed: u64) {
    let weight = |number: usize| {
        (XxHash3_64::oneshot_with_seed(seed, &number.to_le_bytes()) % 255 + 1) as u8
    };
    // Few enough pieces at a time that they are read as whole streams.
    for (at, some) in bytes.chunks(16 * sum.len()).enumerate() {
        let before = sum.to_vec();
        let inputs: Vec<&[u8]> = [&before[..]].into_iter().chain(some.chunks(sum.len())).collect();
        let weights = [1].into_iter().chain((first + 16 * at..).map(weight));
        let terms = weights.zip((0..inputs.len() as u32).map(Source::Input)).collect();
        let step = Step { terms, scratch: None, output: Some(0) };
        Program::new(inputs.len(), 1, &[step]).run(Kernel::chosen(), &inputs, &mut [sum]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Code, Params};

    const PIECE: usize = 512;

    fn folded(cells: &[u8], pieces: usize, seed: u64) -> Vec<u8> {
        let one = |cell: &[u8]| {
            let (mut sum, (front, back)) = (vec![0; PIECE], cell.split_at(3 * PIECE));
            fold(&mut sum, front, 0, seed);
            fold(&mut sum, back, 3, seed);
            sum
        };
        cells.chunks(pieces * PIECE).flat_map(one).collect()
    }

    #[test]
    fn folded_shards_are_the_shards_of_the_folded_data() {
        let code = Code::new(Params::new(6, 4, 5, 2).unwrap());
        let mut data = vec![0; code.params().data_cells() * 40 * PIECE];
        fastrand::Rng::with_seed(1).fill(&mut data);
        let shards = code.encode(&data).unwrap();
        let shards: Vec<_> = shards.iter().map(|shard| folded(shard, 40, 7)).collect();
        assert_eq!(shards, code.encode(&folded(&data, 40, 7)).unwrap());
    }

    #[test]
    fn the_same_flip_in_two_pieces_seldom_cancels() {
        let mut cell = vec![0; 40 * PIECE];
        (cell[5], cell[16 * PIECE + 5]) = (1, 1);
        let missed = (0..1000).filter(|&seed| folded(&cell, 40, seed) == [0; PIECE]).count();
        assert!(missed < 12, "{missed}");
    }
}
