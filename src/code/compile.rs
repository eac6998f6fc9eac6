//! From a trace to a program: fewer terms, a good order, and scratch slots that are reused.

use super::trace::{Sum, Trace, Value, collect};
use crate::gf::{Program, Source, Step, div, mul};

/// What storing a sum costs, in terms.
const STORE_COST: usize = 1;
/// A long sum with more readers than this is not worth the time to weigh.
const MAX_READERS: usize = 8;

/// The program that computes `outputs`, and the trace's inputs that it takes, in rising order.
/// With `all_inputs` it takes those, whether it needs them or not.
pub(super) fn compile(
    mut trace: Trace,
    outputs: &[Value],
    all_inputs: Option<Vec<usize>>,
) -> (Program, Vec<usize>) {
    // Each output gets a sum of its own, even if it repeats an input or another output.
    let mut output_of = vec![None; trace.sums.len()];
    let mut roots = Vec::with_capacity(outputs.len());
    for (&value, number) in outputs.iter().zip(0..) {
        let shared = trace.sums[value as usize].is_empty() || output_of[value as usize].is_some();
        let value = if shared { trace.push(collect([(1, value)])) } else { value };
        output_of.resize(trace.sums.len(), None);
        output_of[value as usize] = Some(number);
        roots.push(value);
    }
    inline(&mut trace, &roots, &output_of);
    rescale(&mut trace, &roots, &output_of);
    let inputs = all_inputs.unwrap_or_else(|| trace.inputs_of(&roots));
    let order = schedule(&trace, &roots);
    let steps = allocate(&trace, &order, &inputs, &output_of);
    (Program::new(inputs.len(), outputs.len(), &steps), inputs)
}

/// The sums that read each value, among those that `roots` need.
fn readers(trace: &Trace, roots: &[Value]) -> Vec<Vec<Value>> {
    let needed = trace.needed(roots);
    let mut readers = vec![Vec::new(); trace.sums.len()];
    for (sum, value) in trace.sums.iter().zip(0..).filter(|&(_, value)| needed[value as usize]) {
        sum.iter().for_each(|&(_, term)| readers[term as usize].push(value));
    }
    readers
}

/// Substitutes a sum into its readers wherever that leaves less work.
fn inline(trace: &mut Trace, roots: &[Value], output_of: &[Option<u32>]) {
    let readers = readers(trace, roots);
    // In rising order, a value's readers are still as listed: only lower values have been replaced.
    for (value, readers) in readers.iter().enumerate() {
        let sum = &trace.sums[value];
        let hopeless = readers.len() > MAX_READERS && sum.len() > 1;
        if readers.is_empty()
            || hopeless
            || output_of[value].is_some()
            || trace.as_input(value as Value).is_some()
        {
            continue;
        }
        let before = readers.iter().map(|&reader| trace.sums[reader as usize].len()).sum::<usize>();
        let after: Vec<_> = readers
            .iter()
            .map(|&reader| substitute(&trace.sums[reader as usize], value as Value, sum))
            .collect();
        if after.iter().map(Vec::len).sum::<usize>() <= before + sum.len() + STORE_COST {
            for (&reader, sum) in readers.iter().zip(after) {
                trace.sums[reader as usize] = sum;
            }
            trace.sums[value] = Sum::new();
        }
    }
}

fn substitute(reader: &Sum, value: Value, sum: &Sum) -> Sum {
    let share = reader.iter().find(|term| term.1 == value).map_or(0, |term| term.0);
    let kept = reader.iter().copied().filter(|term| term.1 != value);
    collect(kept.chain(sum.iter().map(|&(coefficient, term)| (mul(share, coefficient), term))))
}

/// Moves a factor out of a sum and into its readers wherever that makes more coefficients 1, for
/// without GFNI a product costs several XORs.
fn rescale(trace: &mut Trace, roots: &[Value], output_of: &[Option<u32>]) {
    for (value, readers) in
        readers(trace, roots).iter().enumerate().filter(|&(value, _)| output_of[value].is_none())
    {
        let mut coefficients: Vec<_> = trace.sums[value].iter().map(|term| term.0).collect();
        coefficients.sort_unstable();
        let Some(commonest) = coefficients.chunk_by(u8::eq).max_by_key(|run| run.len()) else {
            continue;
        };
        let (factor, gain) =
            (commonest[0], commonest.len() - coefficients.partition_point(|&c| c == 1));
        let place = |sum: &Sum| sum.partition_point(|term| (term.1 as usize) < value);
        // A coefficient that equals its neighbour's stands to become 1 when the reader's turn comes.
        let spoils = |&&reader: &&Value| {
            let (sum, at) = (&trace.sums[reader as usize], place(&trace.sums[reader as usize]));
            let equal = |other: usize| sum.get(other).is_some_and(|term| term.0 == sum[at].0);
            sum[at].0 == 1 || equal(at + 1) || equal(at.wrapping_sub(1))
        };
        if gain > readers.iter().filter(spoils).count() {
            trace.sums[value].iter_mut().for_each(|term| term.0 = div(term.0, factor));
            for &reader in readers {
                let sum = &mut trace.sums[reader as usize];
                let at = place(sum);
                sum[at].0 = mul(sum[at].0, factor);
            }
        }
    }
}

/// The sums that `roots` need, each after its terms. A sum runs as soon as its last term has been
/// computed or fetched, while that is still in the cache. New inputs are fetched in trace order.
fn schedule(trace: &Trace, roots: &[Value]) -> Vec<Value> {
    let (needed, readers) = (trace.needed(roots), readers(trace, roots));
    let mut missing: Vec<_> = trace.sums.iter().map(Vec::len).collect();
    let mut present = vec![false; trace.sums.len()];
    let (mut order, mut ready) = (Vec::new(), Vec::new());
    for next in (0..trace.sums.len())
        .filter(|&value| needed[value] && trace.as_input(value as Value).is_none())
    {
        if trace.sums[next].is_empty() {
            ready.push(next as Value);
        }
        // Earlier sums have all run, so the terms that this one lacks are inputs.
        let mut arrivals: Vec<_> = trace.sums[next].iter().map(|term| term.1).collect();
        loop {
            for value in arrivals
                .drain(..)
                .filter(|&value| !std::mem::replace(&mut present[value as usize], true))
            {
                for &reader in readers[value as usize].iter().rev() {
                    missing[reader as usize] -= 1;
                    if missing[reader as usize] == 0 {
                        ready.push(reader);
                    }
                }
            }
            let Some(value) = ready.pop() else { break };
            order.push(value);
            arrivals.push(value);
        }
    }
    order
}

/// Gives each sum that is read later a scratch slot, until its last reader.
fn allocate(
    trace: &Trace,
    order: &[Value],
    inputs: &[usize],
    output_of: &[Option<u32>],
) -> Vec<Step> {
    let mut last_reader = vec![None; trace.sums.len()];
    for &value in order {
        trace.sums[value as usize]
            .iter()
            .for_each(|&(_, term)| last_reader[term as usize] = Some(value));
    }
    let mut places = vec![None; trace.sums.len()];
    for (&input, number) in inputs.iter().zip(0..) {
        places[Trace::input(input) as usize] = Some(Source::Input(number));
    }
    let (mut free, mut fresh) = (Vec::new(), 0..);
    let step = |&value: &Value| {
        let mut terms = Vec::new();
        for &(coefficient, term) in &trace.sums[value as usize] {
            let source = places[term as usize].expect("a term is computed before its readers");
            terms.push((coefficient, source));
            if let Source::Scratch(slot) = source
                && last_reader[term as usize] == Some(value)
            {
                free.push(slot);
            }
        }
        let scratch = last_reader[value as usize].and_then(|_| free.pop().or_else(|| fresh.next()));
        places[value as usize] = scratch.map(Source::Scratch);
        Step { terms, scratch, output: output_of[value as usize] }
    };
    order.iter().map(step).collect()
}
