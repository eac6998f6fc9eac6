//! What an import tells the operator.

use serde::{Deserialize, Serialize};

use crate::code::Params;

/// The most text that the list of one source may take.
const MOST_LISTED_BYTES: usize = 1 << 20;

/// What an import has done, or what it would do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Imported {
    /// Whether it only counted: in a dry run, or because it would not fit.
    pub dry_run: bool,
    pub fits: bool,
    /// The pool's code.
    pub code: Params,
    /// The names that were copied, of anything but directories, and the bytes of their data.
    pub files: u64,
    pub bytes: u64,
    /// The names that the pool had already.
    pub already_present: u64,
    /// The names that were deleted from the sources.
    pub deleted: u64,
    /// The files that have a further hard link which is not imported with them.
    pub linked_elsewhere: u64,
    /// How many were not imported, or not deleted. `left` may name fewer.
    pub left_count: u64,
    pub left: Vec<Listed>,
    /// What is no part of any import, such as the disks of a pool.
    pub skipped: Vec<Listed>,
    pub shortfall: Option<Shortfall>,
}

/// A path in a source, and why it stays there.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub path: String,
    pub reason: String,
}

/// Two ways to make an import fit. Either is enough.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Shortfall {
    pub more_room: Vec<MoreRoom>,
    /// Of the codes that would do, the one that survives the most losses.
    pub code: Option<Params>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct MoreRoom {
    pub disk: String,
    pub bytes: u64,
}

/// What one walk of one source has passed over, in bounded memory.
#[derive(Default)]
pub(super) struct Listing {
    left_count: u64,
    left: Vec<Listed>,
    skipped: Vec<Listed>,
    bytes: usize,
}

impl Listing {
    pub(super) fn leave(&mut self, path: String, reason: String) {
        self.left_count += 1;
        let listed = self.admit(Listed { path, reason });
        self.left.extend(listed);
    }

    pub(super) fn leaves_nothing(&self) -> bool {
        self.left_count == 0
    }

    pub(super) fn skip(&mut self, path: String, reason: &str) {
        let listed = self.admit(Listed { path, reason: reason.into() });
        self.skipped.extend(listed);
    }

    fn admit(&mut self, listed: Listed) -> Option<Listed> {
        self.bytes = self.bytes.saturating_add(listed.path.len() + listed.reason.len());
        if self.bytes > MOST_LISTED_BYTES {
            log::warn!("the import leaves {}: {}", listed.path, listed.reason);
            return None;
        }
        Some(listed)
    }
}

impl Imported {
    pub(super) fn nothing(code: Params) -> Imported {
        Imported {
            dry_run: false,
            fits: true,
            code,
            files: 0,
            bytes: 0,
            already_present: 0,
            deleted: 0,
            linked_elsewhere: 0,
            left_count: 0,
            left: Vec::new(),
            skipped: Vec::new(),
            shortfall: None,
        }
    }

    pub(super) fn add(&mut self, listing: &Listing) {
        self.left_count += listing.left_count;
        self.left.extend_from_slice(&listing.left);
        self.skipped.extend_from_slice(&listing.skipped);
    }
}
