//! The cascade code of Elyasi and Mohajer ("Cascade Codes for Distributed Storage Systems") over
//! GF(2^8).
//!
//! A codeword is n *shards* of α *cells*. Any k shards give the data, and any d *helpers* rebuild
//! another shard from a *payload* of β cells each, which is less than the k whole shards that a
//! Reed-Solomon code reads.
//!
//! ```
//! use cascadefs::code::{Code, Params};
//!
//! let code = Code::new(Params::new(6, 4, 5, 4)?);
//! let data: Vec<u8> = (0..=255).cycle().take(code.params().data_cells() * 100).collect();
//! let shards = code.encode(&data)?;
//!
//! // Any four shards give the data.
//! assert_eq!(code.recover(&[1, 3, 4, 5].map(|i| (i, &shards[i][..])))?, data);
//!
//! // Half of each other shard rebuilds shard 0.
//! let payloads = (1..6).map(|i| code.payload(i, &shards[i], 0)).collect::<Result<Vec<_>, _>>()?;
//! assert_eq!(payloads[0].len(), shards[1].len() / 2);
//! let payloads: Vec<_> = (1..6).zip(payloads.iter().map(Vec::as_slice)).collect();
//! assert_eq!(code.repair(0, &payloads)?, shards[0]);
//! # Ok::<(), cascadefs::code::Error>(())
//! ```
//!
//! To read only the cells that are needed, and to work in your own buffers, use a [`Plan`].

mod basis;
mod cache;
mod choice;
mod compile;
mod decode;
mod drive_time;
mod error;
mod fold;
mod frame;
mod layout;
mod params;
mod plan;
mod repair;
mod salvage;
mod set;
mod trace;
mod whole;

use std::fmt;
use std::sync::{Arc, LazyLock, OnceLock};

use cache::Cache;
pub(crate) use choice::{Choice, Mode};
pub(crate) use drive_time::{TYPICAL_SEEK, drive_time, rebuild_drive_time};
pub use error::Error;
pub(crate) use fold::fold;
pub use layout::Cell;
use layout::Layout;
pub use params::Params;
pub use plan::Plan;
use set::Set;

use crate::gf::Kernel;

const PLAN_CACHE_BYTES: usize = 16 << 20;
/// Roughly what the cache spends on a plan beyond the plan itself and its key's list of cells.
const PLAN_ENTRY_BYTES: usize = 384;
/// A pool uses one code, and a few while it changes from one to another.
const SHARED_CODES: usize = 8;

/// The name of the vector kernel in use: `gfni512`, `gfni256`, `avx2`, `neon` or `portable`.
///
/// It is the fastest that the CPU has, unless the environment variable `CASCADEFS_KERNEL` names
/// another that it has.
pub fn kernel_name() -> &'static str {
    Kernel::chosen().name
}

/// One cascade code, with a bounded cache of its plans. Threads can share it.
pub struct Code {
    layout: Layout,
    encoder: OnceLock<Arc<Plan>>,
    plans: Cache<Request, Plan>,
}

/// What a cached plan does.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Request {
    Recover { at_hand: Set, wanted: Vec<Cell> },
    Codeword { known: Set },
    Payload { helper: usize, lost: usize },
    Repair { lost: usize, helpers: Set },
}

impl Code {
    /// Lays the code out. Plans are compiled when they are first needed.
    pub fn new(params: Params) -> Self {
        let weigh = |plan: &Plan| plan.footprint() + size_of_val(plan.outputs()) + PLAN_ENTRY_BYTES;
        Self {
            layout: Layout::new(params),
            encoder: OnceLock::new(),
            plans: Cache::new(PLAN_CACHE_BYTES, weigh),
        }
    }

    /// The process's one instance of a code, so that its plans are compiled once.
    pub(crate) fn shared(params: Params) -> Arc<Self> {
        static CODES: LazyLock<Cache<Params, Code>> =
            LazyLock::new(|| Cache::new(SHARED_CODES, |_| 1));
        CODES.get(&params, || Self::new(params))
    }

    /// The code's parameters and sizes.
    pub fn params(&self) -> Params {
        self.layout.params
    }

    /// Where data cell `t` lies, in the clear, in one of the first k shards.
    ///
    /// # Panics
    ///
    /// Unless `t` is below F ([`Params::data_cells`]).
    pub fn data_cell(&self, t: usize) -> Cell {
        self.layout.data_cells[t]
    }

    /// The plan whose inputs are the F data cells, in the data's order, and whose outputs are all
    /// the other cells of the n shards, sorted.
    pub fn encode_plan(&self) -> Arc<Plan> {
        self.encoder.get_or_init(|| Arc::new(Plan::encode(&self.layout))).clone()
    }

    /// The plan that computes the cells `wanted` from few cells of the shards `at_hand`.
    ///
    /// Its inputs are sorted and its outputs are `wanted`. For the cells of one shard it is a
    /// repair or a decode from k, whichever reads less. A decode prefers the data shards.
    ///
    /// # Errors
    ///
    /// Unless `at_hand` is k or more distinct shards, and `wanted` is a sorted list of distinct
    /// cells of other shards.
    pub fn recover_plan(&self, at_hand: &[usize], wanted: &[Cell]) -> Result<Arc<Plan>, Error> {
        let (params, at_hand) = (self.params(), self.shard_set(at_hand)?);
        if at_hand.len() < params.k() {
            return Err(Error::new(format!(
                "only {} shards are at hand; k = {} are needed",
                at_hand.len(),
                params.k()
            )));
        }
        for &Cell { shard, index } in wanted {
            if shard >= params.n() || index >= params.alpha() {
                return Err(Error::new(format!(
                    "the code {params} has no cell {index} of shard {shard}"
                )));
            }
            if at_hand.contains(shard) {
                return Err(Error::new(format!(
                    "shard {shard} is both wanted and at hand; list it as one or the other"
                )));
            }
        }
        if !wanted.is_sorted_by(|a, b| a < b) {
            return Err(Error::new("the wanted cells must be sorted, with none repeated"));
        }
        let request = Request::Recover { at_hand, wanted: wanted.to_vec() };
        Ok(self.plans.get(&request, || Plan::recover(&self.layout, at_hand, wanted.to_vec())))
    }

    fn shard_set(&self, shards: &[usize]) -> Result<Set, Error> {
        let n = self.params().n();
        shards.iter().try_fold(Set::EMPTY, |set, &shard| {
            if shard >= n {
                Err(Error::new(format!(
                    "there is no shard {shard}; shards are numbered from 0 to {}",
                    n - 1
                )))
            } else if set.contains(shard) {
                Err(Error::new(format!("shard {shard} is named twice")))
            } else {
                Ok(set.with(shard))
            }
        })
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Code({})", self.params())
    }
}
