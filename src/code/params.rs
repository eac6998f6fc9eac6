//! The four numbers that name a code, and the sizes that follow from them.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Error;

/// The field has no more distinct evaluation points to give.
const MAX_SHARDS: usize = 255;
const MAX_DATA_CELLS: usize = 16_384;
const MAX_CELLS: usize = 32_768;

/// The parameters of a cascade code: `1 ≤ mode ≤ k ≤ d < n ≤ 255`.
///
/// Any `k` of the `n` shards give the data, and any `d` repair another. Mode 1 repairs with the
/// least reading (MBR), and mode `k` stores with the least overhead (MSR).
///
/// With `serde`, it is a struct of the numbers `n`, `k`, `d` and `mode`, checked when read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "Numbers", try_from = "Numbers")]
pub struct Params {
    n: u8,
    k: u8,
    d: u8,
    mode: u8,
    alpha: u16,
    beta: u16,
    data_cells: u16,
}

impl Params {
    /// Checks the parameters.
    ///
    /// # Errors
    ///
    /// If no such code exists, or it has more than 16,384 data cells or 32,768 cells in all.
    pub fn new(n: usize, k: usize, d: usize, mode: usize) -> Result<Self, Error> {
        check_order(n, k, d, mode)?;
        Self::sized(n, k, d, mode).map_err(|excess| {
            let code = format!("the code {n},{k},{d},{mode} is too large: {excess}");
            match Self::modes(n, k, d).next_back() {
                Some(best) => Error::at(
                    "mode",
                    format!("{code}; the highest mode that fits is {}", best.mode),
                ),
                None => Error::at("d", format!("{code}; no mode fits, so lower d or n")),
            }
        })
    }

    /// The codes within the size limits that share a possible `n`, `k` and `d`, by rising mode.
    pub(super) fn modes(n: usize, k: usize, d: usize) -> impl DoubleEndedIterator<Item = Self> {
        (1..=k).filter_map(move |mode| Self::sized(n, k, d, mode).ok())
    }

    fn sized(n: usize, k: usize, d: usize, mode: usize) -> Result<Self, Excess> {
        let alpha = weighted_sum(k, d - k, mode);
        let cells = alpha.saturating_mul(n);
        if cells == usize::MAX {
            return Err(Excess::Cells);
        }
        let data_cells = k * alpha - binomial(k, mode + 1);
        if data_cells > MAX_DATA_CELLS {
            return Err(Excess::DataCells);
        }
        if cells > MAX_CELLS {
            return Err(Excess::Cells);
        }
        Ok(Self {
            n: n as u8,
            k: k as u8,
            d: d as u8,
            mode: mode as u8,
            alpha: alpha as u16,
            beta: weighted_sum(k - 1, d - k, mode - 1) as u16,
            data_cells: data_cells as u16,
        })
    }

    /// The code of `n` shards that is most like this one, and survives as many losses.
    pub(crate) fn narrowed(&self, n: usize) -> Option<Self> {
        let fewer = self.n().checked_sub(n).filter(|&fewer| fewer < self.k())?;
        let k = self.k() - fewer;
        Self::sized(n, k, self.d() - fewer, self.mode().min(k)).ok()
    }

    /// How many shards a codeword can lose.
    pub(crate) fn losses(&self) -> usize {
        self.n() - self.k()
    }

    /// The number of shards.
    pub fn n(&self) -> usize {
        self.n.into()
    }

    /// The number of shards that give the data.
    pub fn k(&self) -> usize {
        self.k.into()
    }

    /// The number of helpers in a repair.
    pub fn d(&self) -> usize {
        self.d.into()
    }

    /// The point on the trade-off, from 1 (least repair traffic) to `k` (least storage).
    pub fn mode(&self) -> usize {
        self.mode.into()
    }

    /// The number of cells in a shard (α).
    pub fn alpha(&self) -> usize {
        self.alpha.into()
    }

    /// The number of cells that each helper contributes to a repair (β).
    pub fn beta(&self) -> usize {
        self.beta.into()
    }

    /// The number of data cells in a codeword (F).
    pub fn data_cells(&self) -> usize {
        self.data_cells.into()
    }
}

impl fmt::Display for Params {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{},{},{},{}", self.n, self.k, self.d, self.mode))
    }
}

/// The size limit that a code breaks.
enum Excess {
    DataCells,
    Cells,
}

impl fmt::Display for Excess {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::DataCells => write!(f, "its data cells (F) exceed the limit of {MAX_DATA_CELLS}"),
            Self::Cells => write!(f, "its cells (n·α) exceed the limit of {MAX_CELLS}"),
        }
    }
}

/// Checks `1 ≤ mode ≤ k ≤ d < n ≤ 255`.
pub(super) fn check_order(n: usize, k: usize, d: usize, mode: usize) -> Result<(), Error> {
    let within = |key, value: usize, low: usize, high: usize, why: &str| {
        if (low..=high).contains(&value) {
            return Ok(());
        }
        let fix =
            if low == high { format!("to {low}") } else { format!("between {low} and {high}") };
        Err(Error::at(key, format!("{key} = {value} is impossible: {why}; set {key} {fix}")))
    };
    within(
        "n",
        n,
        2,
        MAX_SHARDS,
        &format!("a code has at least 2 shards, and the limit is {MAX_SHARDS}"),
    )?;
    within("k", k, 1, n - 1, &format!("the data takes some but not all of the n = {n} shards"))?;
    within(
        "d",
        d,
        k,
        n - 1,
        &format!("a repair has at least k = {k} helpers and fewer than n = {n}"),
    )?;
    within("mode", mode, 1, k, &format!("modes run from 1 to k = {k}"))
}

/// `C(n, r)`, saturating.
pub(super) fn binomial(n: usize, r: usize) -> usize {
    if r > n {
        return 0;
    }
    (0..r.min(n - r))
        .try_fold(1usize, |c, i| Some(c.checked_mul(n - i)? / (i + 1)))
        .unwrap_or(usize::MAX)
}

/// `Σ base^(top−m) · C(n, m)` over `m ≤ top`, saturating.
fn weighted_sum(n: usize, base: usize, top: usize) -> usize {
    (0..=top).fold(0usize, |sum, m| sum.saturating_mul(base).saturating_add(binomial(n, m)))
}

/// [`Params`] as they are serialised.
#[derive(Serialize, Deserialize)]
#[serde(rename = "Params")]
struct Numbers {
    n: usize,
    k: usize,
    d: usize,
    mode: usize,
}

impl From<Params> for Numbers {
    fn from(params: Params) -> Self {
        Self { n: params.n(), k: params.k(), d: params.d(), mode: params.mode() }
    }
}

impl TryFrom<Numbers> for Params {
    type Error = Error;

    fn try_from(Numbers { n, k, d, mode }: Numbers) -> Result<Self, Error> {
        Self::new(n, k, d, mode)
    }
}
