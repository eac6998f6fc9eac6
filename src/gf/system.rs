//! Linear systems, solved by elimination as their equations arrive.

use super::{add_scaled, div, mul};

/// Equations `Σ coefficient · unknown = value`, where a value is a run of bytes.
pub(crate) struct System {
    /// For each unknown, the equation whose first coefficient that is not zero is its own, and
    /// is 1. An equation is its coefficients followed by its value.
    rows: Vec<Option<Vec<u8>>>,
}

impl System {
    pub(crate) fn new(unknowns: usize) -> Self {
        Self { rows: vec![None; unknowns] }
    }

    pub(crate) fn is_determined(&self) -> bool {
        self.rows.iter().all(Option::is_some)
    }

    /// Adds an equation. It is dropped, and `value` is not called, if its coefficients follow from
    /// earlier ones.
    pub(crate) fn add(&mut self, coefficients: &[u8], value: impl FnOnce() -> Vec<u8>) {
        let mut row = coefficients.to_vec();
        let mut subtracted = Vec::new();
        for unknown in 0..self.rows.len() {
            match (row[unknown], &self.rows[unknown]) {
                (0, _) => {}
                (factor, Some(earlier)) => {
                    add_scaled(&mut row, factor, earlier);
                    subtracted.push((factor, earlier));
                }
                (lead, None) => {
                    let mut value = value();
                    for (factor, earlier) in subtracted {
                        add_scaled(&mut value, factor, &earlier[row.len()..]);
                    }
                    let scale = div(1, lead);
                    self.rows[unknown] =
                        Some(row.into_iter().chain(value).map(|byte| mul(scale, byte)).collect());
                    return;
                }
            }
        }
    }

    /// The value of each unknown, if the equations determine them all.
    pub(crate) fn solve(self) -> Option<Vec<Vec<u8>>> {
        let unknowns = self.rows.len();
        let mut values = vec![Vec::new(); unknowns];
        for (unknown, row) in self.rows.into_iter().enumerate().rev() {
            let mut coefficients = row?;
            let mut value = coefficients.split_off(unknowns);
            for later in (unknown + 1..unknowns).filter(|&later| coefficients[later] != 0) {
                add_scaled(&mut value, coefficients[later], &values[later]);
            }
            values[unknown] = value;
        }
        Some(values)
    }
}
