//! Straight-line programs of sums of products, run over long slices a tile at a time.
#![allow(unsafe_code)]

use super::kernel::Kernel;
use super::vector::{BLOCK, CACHE_LINE, Tile};

/// The scratch space that a tile may take, so that it stays in the second-level cache.
const SCRATCH_BYTES: usize = 1 << 20;
const MAX_TILE: usize = 4096;
/// Outputs that add up to this much would only push the working set out of the cache.
const STREAM_BYTES: usize = 4 << 20;
/// How many inputs ahead of its first use each one is fetched, at least.
const PREFETCH_LEAD: usize = 4;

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
    /// The number of terms whose coefficient is 1. They come first.
    pub plain: u32,
    /// The number of other terms.
    pub scaled: u32,
    /// The number of inputs to fetch for later steps.
    pub prefetches: u32,
    pub scratch: u32,
    pub output: u32,
}

pub(super) struct Term {
    pub slot: u32,
    pub coefficient: u8,
}

/// An input to start fetching.
pub(super) struct Prefetch {
    pub slot: u32,
    pub next_tile: bool,
}

#[derive(Clone)]
#[repr(align(64))]
struct Line(#[expect(dead_code, reason = "used through pointers")] [u8; CACHE_LINE]);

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
            terms.extend(step.terms.iter().map(|&(coefficient, source)| match source {
                Source::Input(index) => Term { slot: slot(0, inputs, index), coefficient },
                Source::Scratch(index) => {
                    Term { slot: slot(inputs + outputs, scratch, index), coefficient }
                }
            }));
            terms[start..].sort_by_key(|term| term.coefficient != 1);
            let plain = terms[start..].partition_point(|term| term.coefficient == 1);
            ops.push(Op {
                plain: plain as u32,
                scaled: (step.terms.len() - plain) as u32,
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

    /// Runs on the first `len` bytes of each slice, a multiple of [`BLOCK`] that they all have.
    fn run_blocks(&self, kernel: Kernel, inputs: &[&[u8]], outputs: &mut [&mut [u8]], len: usize) {
        if len == 0 {
            return;
        }
        let tile =
            (1 << (SCRATCH_BYTES / self.scratch.max(1)).clamp(BLOCK, MAX_TILE).ilog2()).min(len);
        let stream = len * outputs.len() >= STREAM_BYTES
            && outputs.iter().all(|output| output.as_ptr().addr().is_multiple_of(CACHE_LINE));
        let mut scratch = vec![Line([0; CACHE_LINE]); self.scratch * tile / CACHE_LINE];
        let scratch = scratch.as_mut_ptr().cast::<u8>();
        let mut slots: Vec<*mut u8> = (inputs.iter().map(|input| input.as_ptr().cast_mut()))
            .chain(outputs.iter_mut().map(|output| output.as_mut_ptr()))
            .chain((0..self.scratch).map(|slot| scratch.wrapping_add(slot * tile)))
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

/// Shares the fetching of the inputs out among the ops, in proportion to their work, so that memory
/// is busy all the time and each input arrives before its first use. The CPU cannot do this by
/// itself: there are too many streams.
fn spread_prefetches(inputs: usize, ops: &mut [Op], mut terms: &[Term]) -> Vec<Prefetch> {
    let (mut seen, mut first_uses) = (vec![false; inputs], Vec::new());
    let (mut work, mut ends) = (0, Vec::new());
    for op in &*ops {
        let own = terms.split_off(..(op.plain + op.scaled) as usize).unwrap_or_default();
        for term in own.iter().filter(|term| (term.slot as usize) < inputs) {
            if !std::mem::replace(&mut seen[term.slot as usize], true) {
                first_uses.push((term.slot, work));
            }
        }
        work += own.len() + 1;
        ends.push(work);
    }
    let count = first_uses.len();
    let lateness =
        (0..count).map(|i| ((i + PREFETCH_LEAD) * work / count).saturating_sub(first_uses[i].1));
    let lead = lateness.max().unwrap_or(0).min(work);
    // The first inputs are fetched at the end of the tile before.
    let mut timed: Vec<_> = (first_uses.iter().enumerate())
        .map(|(i, &(slot, _))| {
            let time = i * work / count + work - lead;
            (time % work, Prefetch { slot, next_tile: time < work })
        })
        .collect();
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
