//! The operator's pause of upkeep. It is kept among the counters, so that it outlasts a restart.

use serde::{Deserialize, Serialize};

use super::scrub::Counters;
use crate::error::Result;
use crate::store::{Key, StoreAdmin};

/// Its tag among the counters, as `docs/format.md` lists them.
const TAG: u8 = 23;

/// What is paused. Mirrors are caught up regardless, and a writer that has no room still cleans.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Pause {
    #[default]
    Nothing = 0,
    /// Scrub, reshape, cleaning and the work of an idle pool.
    Upkeep = 1,
    /// All that, and repair.
    Repair = 2,
}

impl Pause {
    /// One that cannot be read pauses nothing.
    pub(super) fn load(store: &StoreAdmin) -> Pause {
        match store.view().number(&key()) {
            Ok(1) => Pause::Upkeep,
            Ok(2) => Pause::Repair,
            _ => Pause::Nothing,
        }
    }

    pub(super) fn save(self, store: &StoreAdmin) -> Result<()> {
        store.change_for_upkeep(|txn| {
            txn.set_number(&key(), self as u64);
            Ok(())
        })
    }
}

fn key() -> Key {
    Key::of(Counters).bytes(&[TAG])
}
