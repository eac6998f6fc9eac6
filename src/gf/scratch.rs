//! The memory in which a program keeps its intermediate sums during one run.

use memmap2::{Advice, MmapMut};

use super::vector::CACHE_LINE;

const HUGE_PAGE: usize = 2 << 20;
/// The allocator tends to map a block this large afresh, at a fault for each small page.
const MAP_BYTES: usize = 3 << 19;

/// Zeroed slots of one length, each at the start of a cache line.
pub(super) struct Scratch {
    memory: Memory,
    slots: usize,
    /// The distance between slots.
    pitch: usize,
}

enum Memory {
    Heap(Vec<u8>),
    Mapped(MmapMut),
}

impl Scratch {
    pub(super) fn new(slots: usize, len: usize) -> Self {
        // At a power of two apart, the same bytes of all slots would compete for a few cache sets.
        let pitch = len.next_multiple_of(CACHE_LINE) + CACHE_LINE;
        let bytes = slots * pitch;
        let memory = if bytes >= MAP_BYTES
            && let Ok(map) = MmapMut::map_anon(bytes.next_multiple_of(HUGE_PAGE) + HUGE_PAGE)
        {
            // Small pages do the same job if this is refused.
            _ = map.advise(Advice::HugePage);
            Memory::Mapped(map)
        } else {
            Memory::Heap(vec![0; bytes + CACHE_LINE])
        };
        Self { memory, slots, pitch }
    }

    /// Where each slot starts.
    pub(super) fn slots(&mut self) -> impl Iterator<Item = *mut u8> {
        let (memory, alignment) = match &mut self.memory {
            Memory::Heap(bytes) => (&mut bytes[..], CACHE_LINE),
            Memory::Mapped(map) => (&mut map[..], HUGE_PAGE),
        };
        let (skip, pitch) = (memory.as_ptr().addr().wrapping_neg() % alignment, self.pitch);
        let first = memory[skip..][..self.slots * pitch].as_mut_ptr();
        (0..self.slots).map(move |slot| first.wrapping_add(slot * pitch))
    }
}
