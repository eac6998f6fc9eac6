//! A record of sums of products, made by running a solver on names in place of bytes.

use std::collections::HashMap;
use std::hash::Hash;

use crate::gf::mul;

/// An input or the result of a sum. A sum's number is above those of its terms.
pub(super) type Value = u32;

/// The empty sum.
pub(super) const ZERO: Value = 0;

/// Terms with distinct values in rising order, none of them zero.
pub(super) type Sum = Vec<(u8, Value)>;

pub(super) struct Trace {
    /// The values from 1 to this are the inputs.
    inputs: usize,
    /// The terms of each value. An input has none.
    pub sums: Vec<Sum>,
}

impl Trace {
    pub(super) fn new(inputs: usize) -> Self {
        Self { inputs, sums: vec![Sum::new(); inputs + 1] }
    }

    pub(super) fn input(number: usize) -> Value {
        number as Value + 1
    }

    /// Which input a value is, if it is one.
    pub(super) fn as_input(&self, value: Value) -> Option<usize> {
        (value as usize).checked_sub(1).filter(|&number| number < self.inputs)
    }

    /// `Σ coefficient · value`.
    pub(super) fn dot(&mut self, terms: impl IntoIterator<Item = (u8, Value)>) -> Value {
        let sum = collect(terms);
        match sum[..] {
            [] => ZERO,
            [(1, value)] => value,
            _ => self.push(sum),
        }
    }

    /// A new value, even if an older one equals it.
    pub(super) fn push(&mut self, sum: Sum) -> Value {
        self.sums.push(sum);
        (self.sums.len() - 1) as Value
    }

    /// For each value, whether `outputs` depend on it.
    pub(super) fn needed(&self, outputs: &[Value]) -> Vec<bool> {
        let mut needed = vec![false; self.sums.len()];
        outputs.iter().for_each(|&output| needed[output as usize] = true);
        for (value, sum) in self.sums.iter().enumerate().rev() {
            if needed[value] {
                sum.iter().for_each(|&(_, term)| needed[term as usize] = true);
            }
        }
        needed
    }

    /// The inputs that `outputs` depend on, in rising order.
    pub(super) fn inputs_of(&self, outputs: &[Value]) -> Vec<usize> {
        let needed = self.needed(outputs);
        (0..self.inputs).filter(|&number| needed[Self::input(number) as usize]).collect()
    }

    /// The same value as one sum of inputs, without those that cancel on the way.
    pub(super) fn flatten(&mut self, value: Value) -> Value {
        let mut shares = vec![0; self.sums.len()];
        shares[value as usize] = 1;
        for (value, sum) in self.sums.iter().enumerate().rev() {
            let share = shares[value];
            if share != 0 {
                sum.iter().for_each(|&(coefficient, term)| {
                    shares[term as usize] ^= mul(share, coefficient)
                });
            }
        }
        self.dot((0..self.inputs).map(Self::input).map(|input| (shares[input as usize], input)))
    }
}

/// Sorts terms, adds up those of one value, and drops the zeros.
pub(super) fn collect(terms: impl IntoIterator<Item = (u8, Value)>) -> Sum {
    let mut sum: Sum = terms.into_iter().collect();
    sum.sort_by_key(|&(_, value)| value);
    sum.dedup_by(|later, earlier| {
        let same = later.1 == earlier.1;
        if same {
            earlier.0 ^= later.0;
        }
        same
    });
    sum.retain(|&(coefficient, value)| coefficient != 0 && value != ZERO);
    sum
}

/// A system of named quantities, each defined as a sum of others, with no cycle.
pub(super) trait Equations {
    type Name: Copy + Eq + Hash;

    fn define(&self, name: Self::Name) -> Definition<Self::Name>;
}

pub(super) enum Definition<Name> {
    Given(Value),
    Sum(Vec<(u8, Name)>),
}

/// Traces the quantities that are asked for and those they need, once each.
pub(super) struct Solver<E: Equations> {
    equations: E,
    solved: HashMap<E::Name, Value>,
}

impl<E: Equations> Solver<E> {
    pub(super) fn new(equations: E) -> Self {
        Self { equations, solved: HashMap::new() }
    }

    pub(super) fn solve(&mut self, trace: &mut Trace, name: E::Name) -> Value {
        if let Some(&value) = self.solved.get(&name) {
            return value;
        }
        let value = match self.equations.define(name) {
            Definition::Given(value) => value,
            Definition::Sum(terms) => {
                let terms = terms.into_iter().filter(|&(coefficient, _)| coefficient != 0);
                let terms: Vec<_> = terms
                    .map(|(coefficient, name)| (coefficient, self.solve(trace, name)))
                    .collect();
                trace.dot(terms)
            }
        };
        self.solved.insert(name, value);
        value
    }
}
