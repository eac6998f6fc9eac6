//! Recovery from erasures that are scattered over the cells of many shards.

use super::layout::Cell;
use super::set::Set;
use super::{Code, Error, Plan, Request};
use crate::gf::System;

/// Elimination takes time cubic in the unknowns.
const MAX_UNKNOWNS: usize = 256;

impl Code {
    /// Fills in the erased ones among all n·α cells, which come shard by shard and have one length.
    ///
    /// Returns false, with nothing changed, if the others do not determine them, or if even the
    /// best k shards lack more than 256 cells.
    pub(crate) fn salvage(&self, cells: &mut [&mut [u8]], erased: &[bool]) -> bool {
        let (n, k, alpha) = (self.params().n(), self.params().k(), self.params().alpha());
        if cells.len() != n * alpha
            || erased.len() != n * alpha
            || cells.iter().any(|cell| cell.len() != cells[0].len())
        {
            return false;
        }
        if !erased.contains(&true) || cells[0].is_empty() {
            return true;
        }
        let losses: Vec<_> =
            erased.chunks(alpha).map(|shard| shard.iter().filter(|&&gone| gone).count()).collect();
        let mut shards = Vec::from_iter(0..n);
        shards.sort_by_key(|&shard| losses[shard]);
        let slice = Slice { alpha, cells, erased };
        let outcome = if losses[shards[k - 1]] == 0 {
            shards.retain(|&shard| losses[shard] == 0);
            let mut wanted = self.layout.cells_of((0..n).collect());
            wanted.retain(|&cell| erased[slice.position(cell)]);
            self.recover_plan(&shards, &wanted).and_then(|plan| slice.recover(&plan))
        } else {
            let known: Set = shards.into_iter().take(k).collect();
            let make = || Plan::decode(&self.layout, known, self.layout.cells_of((0..n).collect()));
            slice.eliminate(&self.plans.get(&Request::Codeword { known }, make))
        };
        outcome == Ok(true)
    }
}

/// The same byte range of every cell of a codeword.
struct Slice<'a, 'b> {
    alpha: usize,
    cells: &'a mut [&'b mut [u8]],
    erased: &'a [bool],
}

impl Slice<'_, '_> {
    fn position(&self, cell: Cell) -> usize {
        cell.shard * self.alpha + cell.index
    }

    /// Runs a plan that reads only sound cells and writes the erased ones.
    fn recover(self, plan: &Plan) -> Result<bool, Error> {
        let results =
            plan.run_to_vec(self.cells[0].len(), |cell| self.cells[self.position(cell)])?;
        for (&cell, bytes) in plan.outputs().iter().zip(results.chunks(self.cells[0].len())) {
            self.cells[self.position(cell)].copy_from_slice(bytes);
        }
        Ok(true)
    }

    /// Takes a plan whose outputs are the whole codeword, and solves for its erased inputs.
    fn eliminate(self, plan: &Plan) -> Result<bool, Error> {
        let len = self.cells[0].len();
        let mut unknowns: Vec<_> = plan.inputs().iter().map(|&cell| self.position(cell)).collect();
        unknowns.retain(|&position| self.erased[position]);
        let count = unknowns.len();
        if count > MAX_UNKNOWNS {
            return Ok(false);
        }
        let unknown = |position| unknowns.binary_search(&position).ok();
        let zeros = vec![0; len.max(count)];
        let codeword = |values: &[Vec<u8>]| {
            plan.run_to_vec(len, |cell| match unknown(self.position(cell)) {
                Some(number) => values.get(number).map_or(&zeros[..len], Vec::as_slice),
                None => self.cells[self.position(cell)],
            })
        };

        // Byte u of a cell's effects is its coefficient for unknown u.
        let units: Vec<Vec<u8>> =
            (0..count).map(|u| (0..count).map(|byte| u8::from(byte == u)).collect()).collect();
        let effects = plan.run_to_vec(count, |cell| {
            unknown(self.position(cell)).map_or(&zeros[..count], |u| &units[u])
        })?;
        let without_unknowns = codeword(&[])?;
        let mut system = System::new(count);
        for (position, partial) in without_unknowns.chunks(len).enumerate() {
            if system.is_determined() {
                break;
            }
            let effect = &effects[position * count..][..count];
            if let Some(number) = unknown(position) {
                // The plan must give its own inputs back.
                system.add(&xor(effect, &units[number]), || partial.to_vec());
            } else if !self.erased[position] {
                system.add(effect, || xor(partial, self.cells[position]));
            }
        }
        drop(without_unknowns);
        let Some(values) = system.solve() else { return Ok(false) };

        let solved = codeword(&values)?;
        let solved = || solved.chunks(len).zip(self.erased);
        if self
            .cells
            .iter()
            .zip(solved())
            .any(|(cell, (bytes, &erased))| !erased && **cell != *bytes)
        {
            return Ok(false);
        }
        self.cells
            .iter_mut()
            .zip(solved())
            .for_each(|(cell, (bytes, _))| cell.copy_from_slice(bytes));
        Ok(true)
    }
}

fn xor(a: &[u8], b: &[u8]) -> Vec<u8> {
    a.iter().zip(b).map(|(a, b)| a ^ b).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Params;

    const LEN: usize = 24;

    /// A code, and all the cells of a random codeword end to end.
    fn codeword(
        (n, k, d, mode): (usize, usize, usize, usize),
        rng: &mut fastrand::Rng,
    ) -> (Code, Vec<u8>) {
        let code = Code::new(Params::new(n, k, d, mode).unwrap());
        let data: Vec<u8> = (0..code.params().data_cells() * LEN).map(|_| rng.u8(..)).collect();
        let word = code.encode(&data).unwrap().concat();
        (code, word)
    }

    /// Spoils the erased cells and salvages them. Checks that a refusal changes nothing.
    fn salvaged(code: &Code, word: &[u8], erased: &[bool]) -> Option<Vec<u8>> {
        let mut spoilt = word.to_vec();
        spoilt
            .chunks_mut(LEN)
            .zip(erased)
            .filter(|cell| *cell.1)
            .for_each(|cell| cell.0.fill(0xee));
        let mut bytes = spoilt.clone();
        let done = code.salvage(&mut bytes.chunks_mut(LEN).collect::<Vec<_>>(), erased);
        assert!(done || bytes == spoilt);
        done.then_some(bytes)
    }

    /// Whether the sound cells' rows of the generator matrix have full rank.
    fn is_determined(code: &Code, erased: &[bool]) -> bool {
        let size = code.params().data_cells();
        let identity: Vec<_> =
            (0..size * size).map(|at| u8::from(at / size == at % size)).collect();
        let mut system = System::new(size);
        for (row, _) in
            code.encode(&identity).unwrap().concat().chunks(size).zip(erased).filter(|row| !row.1)
        {
            system.add(row, Vec::new);
        }
        system.is_determined()
    }

    #[test]
    fn erased_cells_come_back_exactly_when_the_rest_determine_them() {
        let mut rng = fastrand::Rng::with_seed(1);
        for numbers in
            [(6, 4, 5, 4), (6, 4, 5, 2), (6, 3, 5, 2), (7, 3, 4, 2), (6, 4, 4, 2), (3, 2, 2, 2)]
        {
            let (code, word) = codeword(numbers, &mut rng);
            let mut outcomes = [0, 0];
            for percent in (0..70).cycle().take(210) {
                let erased: Vec<_> = word.chunks(LEN).map(|_| rng.u8(..100) < percent).collect();
                let result = salvaged(&code, &word, &erased);
                outcomes[usize::from(result.is_some())] += 1;
                assert_eq!(
                    result,
                    is_determined(&code, &erased).then(|| word.clone()),
                    "{code:?} {erased:?}"
                );
            }
            assert!(outcomes.iter().all(|&count| count > 10), "{code:?} {outcomes:?}");
        }
    }

    #[test]
    fn a_large_code_survives_rot_on_every_shard() {
        let mut rng = fastrand::Rng::with_seed(2);
        let (code, word) = codeword((14, 10, 13, 3), &mut rng);
        let erased: Vec<_> = word.chunks(LEN).map(|_| rng.u8(..100) < 3).collect();
        assert!(salvaged(&code, &word, &erased) == Some(word));
    }

    #[test]
    fn cells_that_contradict_each_other_are_refused() {
        let (code, mut word) = codeword((6, 4, 5, 4), &mut fastrand::Rng::with_seed(3));
        let erased: Vec<_> = (0..96).map(|position| position % 17 == 1).collect();
        word[0] ^= 1;
        assert_eq!(salvaged(&code, &word, &erased), None);
    }
}
