//! The service's own tables.

use crate::store;

/// Each is described as its key, and then its value.
#[derive(Clone, Copy)]
pub(super) enum Table {
    /// A rising number: an event.
    History = 22,
    /// Member: the drive that it was last seen on.
    Drive = 23,
    /// Member: nothing. The operator has taken it offline.
    Offline = 24,
}

impl store::Table for Table {
    fn tag(self) -> u8 {
        self as u8
    }
}
