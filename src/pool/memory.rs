//! Divides the `memory` of the config among the caches and buffers.

const MIB: usize = 1 << 20;

/// The daemon's budget, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Memory(pub usize);

impl Memory {
    pub(crate) const LEAST: Memory = Memory(256 * MIB);

    /// All that the metadata may take: its caches, its changed rows and a checkpoint's pages.
    pub(crate) fn metadata(self) -> usize {
        56 * MIB + self.0.saturating_sub(Memory::LEAST.0) / 2
    }
}
