//! Who belongs to a pool, and who must agree to a commit.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::Widths;
use crate::code::Params;
use crate::disk::DiskId;

/// The most disks in a roster, those on their way out included.
pub(crate) const MOST_DISKS: usize = 255;
/// Longer paths are not remembered, which keeps the largest roster within a superblock.
const LONGEST_PATH: usize = 400;

/// The pool as recorded. The config only says where to look for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Roster {
    /// The code of new packs.
    pub code: Params,
    /// Whether a reshape has begun and not ended.
    pub reshaping: bool,
    pub records: Vec<MemberRecord>,
    /// A superblock has them apart from the rest, if it has their feature.
    #[serde(skip)]
    pub rules: PlacementRules,
}

/// How freely shards are placed. The default is for a pool from before these were recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PlacementRules {
    /// The fewest shards of a pack, or as near to that as the code allows.
    pub min_n: u8,
    /// Whether a lost disk is rebuilt onto the others if the config does not say.
    pub spares_by_default: bool,
}

impl Default for PlacementRules {
    fn default() -> PlacementRules {
        PlacementRules { min_n: u8::MAX, spares_by_default: false }
    }
}

impl PlacementRules {
    pub(crate) const OF_A_NEW_POOL: PlacementRules =
        PlacementRules { min_n: 1, spares_by_default: true };

    /// With the `min_n` of a config, if it has one.
    pub(crate) fn with_min_n(self, min_n: Option<usize>) -> PlacementRules {
        let min_n = min_n.and_then(|min_n| min_n.try_into().ok());
        PlacementRules { min_n: min_n.unwrap_or(self.min_n), ..self }
    }

    pub(crate) fn widths(self, code: Params) -> Widths {
        Widths::new(code, self.min_n.into())
    }
}

/// What the pool remembers of a member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MemberRecord {
    pub id: DiskId,
    pub path: Remembered,
    pub mount_point: Remembered,
    /// Whether another member was on the same device.
    pub shared: bool,
    /// Its part of the device's size.
    pub capacity: u64,
    /// Whether a reshape is emptying it.
    pub leaving: bool,
    pub errors: Errors,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Errors {
    pub read: u64,
    pub write: u64,
    pub checksum: u64,
}

/// A path as bytes; empty if unknown.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Remembered(Vec<u8>);

impl Remembered {
    pub(crate) fn new(path: &Path) -> Remembered {
        let bytes = path.as_os_str().as_bytes();
        Remembered(if bytes.len() > LONGEST_PATH { Vec::new() } else { bytes.to_vec() })
    }

    pub(crate) fn get(&self) -> Option<&Path> {
        (!self.0.is_empty()).then(|| Path::new(OsStr::from_bytes(&self.0)))
    }

    pub(crate) fn is(&self, path: &Path) -> bool {
        self.get() == Some(path)
    }
}

impl MemberRecord {
    /// A record with only the id. The other fields are filled in once the disk is attached.
    pub(crate) fn new(id: DiskId) -> MemberRecord {
        MemberRecord {
            id,
            path: Remembered::default(),
            mount_point: Remembered::default(),
            shared: false,
            capacity: 0,
            leaving: false,
            errors: Errors::default(),
        }
    }

    /// The path, for messages.
    pub(crate) fn name(&self) -> String {
        self.path.get().map_or_else(|| format!("disk {:016x}", self.id.0), crate::text::escape)
    }
}

impl Roster {
    pub(crate) fn record(&self, id: DiskId) -> Option<&MemberRecord> {
        self.records.iter().find(|record| record.id == id)
    }

    pub(crate) fn widths(&self) -> Widths {
        self.rules.widths(self.code)
    }

    pub(crate) fn voters(&self) -> Vec<DiskId> {
        self.records.iter().map(|record| record.id).collect()
    }

    /// How many mirrors a commit needs: k, and a majority.
    pub(crate) fn quorum(&self) -> usize {
        self.code.k().max(self.records.len() / 2 + 1)
    }

    /// Whether a roster read from a disk is one that could have been written.
    pub(crate) fn is_sound(&self) -> bool {
        let mut voters = self.voters();
        voters.sort();
        voters.dedup();
        voters.len() == self.records.len() && (self.code.n()..=MOST_DISKS).contains(&voters.len())
    }
}

/// Whether `present` holds more than half of `voters`.
pub(crate) fn is_majority(voters: &[DiskId], present: &[DiskId]) -> bool {
    voters.iter().filter(|id| present.contains(id)).count() * 2 > voters.len()
}
