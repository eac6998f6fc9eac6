//! Straight-line programs of sums of products, run over long slices a tile at a time.
#![allow(unsafe_code)]

use std::cmp::Reverse;

use super::div;
use super::kernel::Kernel;
use super::scratch::Scratch;
use super::vector::{BLOCK, CACHE_LINE, Tile};

/// A page. Memory is read fastest in long pieces, so tiles are as near to this as scratch allows.
const MAX_TILE: usize = 4096;
/// The scratch space that a run's tiles may take: at least, and at most.
const SCRATCH_BYTES: (usize, usize) = (1 << 20, 4 << 20);
/// Between those, it is one part in this many of the inputs and outputs, so that setting it up
/// takes little of the run.
const SCRATCH_PARTS: usize = 24;
/// Outputs that add up to this much would only push the working set out of the cache.
const STREAM_BYTES: usize = 4 << 20;
/// The work of a product, where adding a term or storing a sum is 1.
const PRODUCT_WORK: usize = 2;
/// How much work before its first use an input is fetched: at least, so that it arrives in time,
/// and at most, so that it is still in the cache then.
const PREFETCH_LEAD: (usize, usize) = (16, 400);
/// The least gap between two fetches, as a share of the mean gap, where their leads allow it.
const PREFETCH_GAP: f64 = 0.7;

/// Something that a step reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Input(u32),
    Scratch(u32),
}

/// `Σ coefficient · source`, stored in a scratch slot, an output or both.
#[derive(Clone, Debug)]
pub(crate) struct Step {
    pub terms: Vec<(u8, Source)>,
    pub scratch: Option<u32>,
    pub output: Option<u32>,
}

/// In place of a slot.
pub(super) const NOWHERE: u32 = u32::MAX;

/// A step as the kernels take it. Slots are numbered through the inputs, outputs and scratch.
pub(super) struct Op {
    /// The number of its terms.
    pub terms: u32,
    /// The number of inputs to fetch for later steps.
    pub prefetches: u32,
    pub scratch: u32,
    pub output: u32,
}

/// One round of Horner's rule: `sum = (sum + slot) · factor`.
pub(super) struct Term {
    pub slot: u32,
    pub factor: u8,
}

/// An input to start fetching.
pub(super) struct Prefetch {
    pub slot: u32,
    pub next_tile: bool,
}

/// A list of steps, ready to run.
pub(crate) struct Program {
    inputs: usize,
    outputs: usize,
    scratch: usize,
    ops: Vec<Op>,
    terms: Vec<Term>,
    prefetches: Vec<Prefetch>,
}

impl Program {
    /// # Panics
    ///
    /// If a step names an input or output that does not exist, or scratch that no step writes.
    pub(crate) fn new(inputs: usize, outputs: usize, steps: &[Step]) -> Self {
        let scratch =
            steps.iter().filter_map(|step| step.scratch).max().map_or(0, |last| last as usize + 1);
        // The kernels trust these slots.
        let slot = |first: usize, count: usize, index: u32| {
            assert!((index as usize) < count, "a step names a slot that does not exist");
            u32::try_from(first + index as usize).expect("too many slots")
        };
        let (mut ops, mut terms) = (Vec::with_capacity(steps.len()), Vec::new());
        for step in steps {
            let start = terms.len();
            terms.extend(nest(step.terms.iter().map(|&(coefficient, source)| match source {
                Source::Input(index) => (coefficient, slot(0, inputs, index)),
                Source::Scratch(index) => (coefficient, slot(inputs + outputs, scratch, index)),
            })));
            ops.push(Op {
                terms: (terms.len() - start) as u32,
                prefetches: 0,
                scratch: step
                    .scratch
                    .map_or(NOWHERE, |index| slot(inputs + outputs, scratch, index)),
                output: step.output.map_or(NOWHERE, |index| slot(inputs, outputs, index)),
            });
        }
        terms.shrink_to_fit();
        let prefetches = spread_prefetches(inputs, &mut ops, &terms);
        Self { inputs, outputs, scratch, ops, terms, prefetches }
    }

    /// The bytes of memory that it holds.
    pub(crate) fn footprint(&self) -> usize {
        size_of_val(&*self.ops) + size_of_val(&*self.terms) + size_of_val(&*self.prefetches)
    }

    /// Computes the outputs, whatever they held before.
    ///
    /// # Panics
    ///
    /// Unless there is one slice for each input and output, and all have one length.
    pub(crate) fn run(&self, kernel: Kernel, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!((inputs.len(), outputs.len()), (self.inputs, self.outputs));
        let Some(len) = outputs.first().map(|output| output.len()) else { return };
        assert!(
            inputs.iter().all(|input| input.len() == len)
                && outputs.iter().all(|output| output.len() == len)
        );
        let whole = len - len % BLOCK;
        self.run_blocks(kernel, inputs, outputs, whole);
        if whole < len {
            let mut padded = vec![[0; BLOCK]; self.inputs + self.outputs];
            let (from, to) = padded.split_at_mut(self.inputs);
            for (block, input) in from.iter_mut().zip(inputs) {
                block[..len - whole].copy_from_slice(&input[whole..]);
            }
            let from: Vec<&[u8]> = from.iter().map(|block| &block[..]).collect();
            let mut to: Vec<&mut [u8]> = to.iter_mut().map(|block| &mut block[..]).collect();
            self.run_blocks(kernel, &from, &mut to, BLOCK);
            for (block, output) in to.iter().zip(outputs) {
                output[whole..].copy_from_slice(&block[..len - whole]);
            }
        }
    }

    /// How many bytes of each slice to take at a time, out of `len`.
    fn tile(&self, len: usize) -> usize {
        let share = len.saturating_mul(self.inputs + self.outputs) / SCRATCH_PARTS;
        let slot = share.clamp(SCRATCH_BYTES.0, SCRATCH_BYTES.1) / self.scratch.max(1);
        len.min(1 << slot.clamp(BLOCK, MAX_TILE).ilog2())
    }

    /// Runs on the first `len` bytes of each slice, a multiple of [`BLOCK`] that they all have.
    fn run_blocks(&self, kernel: Kernel, inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize) {
        if len == 0 {
            return;
        }
        let tile = self.tile(len);
        let stream = len * outputs.len() >= STREAM_BYTES
            && outputs.iter().all(|output| output.as_ptr().addr().is_multiple_of(CACHE_LINE));
        let mut scratch = Scratch::new(self.scratch, tile);
        let mut slots: Vec<*mut u8> = (inputs.iter().map(|input| input.as_ptr().cast_mut()))
            .chain(outputs.iter_mut().map(|output| output.as_mut_ptr()))
            .chain(scratch.slots())
            .collect();
        for at in (0..len).step_by(tile) {
            let (ops, terms, prefetches) = (&*self.ops, &*self.terms, &*self.prefetches);
            // SAFETY: a `Kernel` exists only if the CPU can run it. `new` checked every slot and
            // let no op write to an input. Each slot has `tile.min(len - at)` bytes left, which is
            // a multiple of `BLOCK`, so outputs that began aligned still are.
            unsafe {
                (kernel.run)(&Tile {
                    ops,
                    terms,
                    prefetches,
                    slots: &slots,
                    len: tile.min(len - at),
                    stream,
                })
            };
            for slot in &mut slots[..self.inputs + self.outputs] {
                *slot = slot.wrapping_add(tile);
            }
        }
    }
}

/// Nests a sum of `(coefficient, slot)` so that it takes one product for each distinct coefficient
/// other than 1: `a·w + a·x + b·y + z` becomes `((w + x) · a/b + y) · b + z`.
fn nest(sum: impl Iterator<Item = (u8, u32)>) -> impl Iterator<Item = Term> {
    let mut sum: Vec<_> = sum.filter(|&(coefficient, _)| coefficient != 0).collect();
    sum.sort_by_key(|&(coefficient, _)| Reverse(coefficient));
    (0..sum.len()).map(move |i| {
        let ((coefficient, slot), next) = (sum[i], sum.get(i + 1).map_or(1, |next| next.0));
        Term { slot, factor: div(coefficient, next) }
    })
}

/// Shares the fetching of the inputs out among the ops, so that each input arrives shortly before
/// its first use and memory is kept evenly busy. The CPU cannot do this by itself: there are too
/// many streams.
fn spread_prefetches(inputs: usize, ops: &mut [Op], mut terms: &[Term]) -> Vec<Prefetch> {
    let (mut seen, mut first_uses) = (vec![false; inputs], Vec::new());
    let (mut work, mut ends) = (0, Vec::new());
    for op in &*ops {
        let own = terms.split_off(..op.terms as usize).unwrap_or_default();
        for term in own.iter().filter(|term| (term.slot as usize) < inputs) {
            if !std::mem::replace(&mut seen[term.slot as usize], true) {
                first_uses.push((term.slot, work));
            }
        }
        work += own.len() + PRODUCT_WORK * own.iter().filter(|term| term.factor != 1).count() + 1;
        ends.push(work);
    }
    // Going backwards, each fetch is as late as its use and the fetch after it allow. Time starts
    // at the tile before, whose end fetches the first inputs. The tile after goes first, because
    // its fetches displace this one's in the same way.
    let gap = PREFETCH_GAP * work as f64 / first_uses.len() as f64;
    let (mut time, mut timed) = (f64::INFINITY, Vec::new());
    for start in [2 * work, work] {
        timed.clear();
        for &(slot, used) in first_uses.iter().rev() {
            let before = |lead: usize| (start + used - lead.min(work)) as f64;
            time = (time - gap).clamp(before(PREFETCH_LEAD.1), before(PREFETCH_LEAD.0));
            let time = time as usize;
            timed.push((time % work, Prefetch { slot, next_tile: time < work }));
        }
    }
    timed.sort_by_key(|&(time, _)| time);
    for (time, _) in &timed {
        ops[ends.partition_point(|end| end <= time)].prefetches += 1;
    }
    timed.into_iter().map(|(_, prefetch)| prefetch).collect()
}

#[cfg(test)]
mod tests {
    use galois_2p8::Field;

    use super::*;

    /// Runs steps on every kernel, at `offset` bytes from a cache line, beside `galois_2p8`.
    fn check(inputs: usize, outputs: usize, steps: &[Step], len: usize, offset: usize) {
        let (field, mut rng) = (crate::gf::field(), fastrand::Rng::with_seed(len as u64));
        let inputs: Vec<Vec<u8>> =
            (0..inputs).map(|_| (0..len).map(|_| rng.u8(..)).collect()).collect();
        let (mut scratch, mut expected) =
            (vec![Vec::new(); steps.len()], vec![Vec::new(); outputs]);
        for step in steps {
            let mut sum = vec![0; len];
            for &(coefficient, source) in &step.terms {
                let bytes = match source {
                    Source::Input(index) => &inputs[index as usize],
                    Source::Scratch(index) => &scratch[index as usize],
                };
                field.add_scaled_multiword(&mut sum, bytes, coefficient);
            }
            step.scratch.inspect(|&index| scratch[index as usize] = sum.clone());
            step.output.inspect(|&index| expected[index as usize] = sum);
        }
        let (program, expected) = (Program::new(inputs.len(), outputs, steps), expected.concat());
        for kernel in Kernel::available() {
            let mut memory = vec![0xa5; outputs * len + 3 * CACHE_LINE];
            let start = memory.as_ptr().align_offset(CACHE_LINE) + offset;
            let mut slices: Vec<_> = memory[start..][..outputs * len].chunks_mut(len).collect();
            program.run(kernel, &Vec::from_iter(inputs.iter().map(Vec::as_slice)), &mut slices);
            assert!(
                memory.drain(start..start + outputs * len).eq(expected.iter().copied()),
                "{}",
                kernel.name
            );
            assert!(memory.iter().all(|&byte| byte == 0xa5), "{} wrote out of bounds", kernel.name);
        }
    }

    #[test]
    fn every_kernel_multiplies_by_every_coefficient() {
        let step = |c: u8| Step {
            terms: vec![(c, Source::Input(0))],
            scratch: None,
            output: Some(c.into()),
        };
        check(1, 256, &Vec::from_iter((0..=255).map(step)), 4096, 0);
    }

    #[test]
    fn every_kernel_takes_one_product_for_equal_coefficients() {
        for (coefficients, products) in [
            (&[7, 1, 200, 7, 0, 1, 200, 7][..], 2),
            (&[9, 9, 9], 1),
            (&[2, 3, 4], 3),
            (&[1, 0, 1], 0),
            (&[0, 0], 0),
        ] {
            let terms = coefficients.iter().copied().zip((0..).map(Source::Input)).collect();
            let steps = [Step { terms, scratch: None, output: Some(0) }];
            let program = Program::new(8, 1, &steps);
            assert_eq!(program.terms.iter().filter(|term| term.factor != 1).count(), products);
            check(8, 1, &steps, 1024, 0);
        }
    }

    #[test]
    fn every_kernel_runs_programs_with_megabytes_of_scratch() {
        // Every slot is written before any is read, so slots that overlapped would show.
        let slots = 4000;
        let write = |slot: u32| Step {
            terms: vec![(slot as u8, Source::Input(0)), ((slot >> 8) as u8, Source::Input(1))],
            scratch: Some(slot),
            output: None,
        };
        let mut rng = fastrand::Rng::with_seed(1);
        let terms = (0..slots).map(|slot| (rng.u8(1..), Source::Scratch(slot))).collect();
        let read = Step { terms, scratch: None, output: Some(0) };
        check(2, 1, &Vec::from_iter((0..slots).map(write).chain([read])), 1100, 0);
    }

    #[test]
    fn only_long_runs_take_more_scratch_for_longer_tiles() {
        let step = Step { terms: Vec::new(), scratch: Some(1999), output: Some(0) };
        let program = Program::new(999, 1, &[step]);
        assert_eq!(
            [512, 8192, 65536, 1 << 20].map(|len| program.tile(len)),
            [512, 512, 1024, 2048]
        );
    }

    #[test]
    fn each_input_is_fetched_once_and_shortly_before_its_first_use() {
        // All the first uses come in one burst, halfway through.
        let step = |number: u32| Step {
            terms: vec![(
                1,
                Source::Input(if (2000..2500).contains(&number) { number } else { 0 }),
            )],
            scratch: None,
            output: Some(number),
        };
        let program = Program::new(2500, 4000, &Vec::from_iter((0..4000).map(step)));
        let fetchers = (program.ops.iter().enumerate())
            .flat_map(|(number, op)| std::iter::repeat_n(number, op.prefetches as usize));
        let mut fetched = Vec::new();
        for (number, prefetch) in fetchers.zip(&program.prefetches) {
            let used = prefetch.slot as usize + usize::from(prefetch.next_tile) * 4000;
            // Each step is a term and a store.
            let lead = 2 * (used - number);
            assert!((PREFETCH_LEAD.0..=PREFETCH_LEAD.1).contains(&lead), "{lead}");
            fetched.push(prefetch.slot);
        }
        fetched.sort_unstable();
        assert_eq!(fetched, Vec::from_iter([0].into_iter().chain(2000..2500)));
    }

    #[test]
    fn every_kernel_runs_random_programs_at_any_length_and_alignment() {
        let mut rng = fastrand::Rng::with_seed(1);
        let streamed = STREAM_BYTES / 32;
        for (len, offset) in
            [(1, 0), (511, 1), (512, 0), (5000, 7), (12288, 0), (streamed + 64, 0), (streamed, 32)]
        {
            let mut sources: Vec<_> = (0..4).map(Source::Input).collect();
            let mut step = |number: u32| {
                let term = |rng: &mut fastrand::Rng| {
                    (if rng.bool() { 1 } else { rng.u8(..) }, sources[rng.usize(..sources.len())])
                };
                let terms = (0..rng.usize(..6)).map(|_| term(&mut rng)).collect();
                let scratch = rng.bool().then(|| rng.u32(..4));
                sources.extend(scratch.map(Source::Scratch));
                Step { terms, scratch, output: number.is_multiple_of(2).then_some(number / 2) }
            };
            check(4, 32, &Vec::from_iter((0..64).map(&mut step)), len, offset);
        }
    }
}
