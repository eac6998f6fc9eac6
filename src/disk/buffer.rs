//! Block-aligned memory for disk transfers. Large buffers are reused while work goes on,
//! because faulting in fresh pages costs more than encoding them.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

use super::BLOCK;

/// Buffers from this size up are mapped, so that freeing one returns it to the system.
const LARGE: usize = 256 << 10;
/// The most that is kept for reuse.
const SPARE_BYTES: usize = 96 << 20;

static SPARE: Mutex<Vec<MmapMut>> = Mutex::new(Vec::new());

/// A run of bytes that may start out holding another buffer's old contents.
pub(crate) struct Buffer {
    /// The memory of a buffer that is not mapped, and where in it the buffer starts.
    small: (Vec<u8>, usize),
    large: Option<MmapMut>,
    len: usize,
}

impl Buffer {
    pub(crate) fn new(len: usize) -> Buffer {
        let large = (len >= LARGE).then(|| map(len)).flatten();
        let small = if large.is_some() { Vec::new() } else { vec![0; len + BLOCK] };
        let start = small.as_ptr().addr().wrapping_neg() % BLOCK;
        Buffer { small: (small, start), large, len }
    }

    pub(crate) fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }

    /// Returns the spare buffers to the system.
    pub(crate) fn release_spares() {
        drop(std::mem::take(&mut *SPARE.lock()));
    }
}

fn map(len: usize) -> Option<MmapMut> {
    // Four sizes to each doubling: few enough to be reused, and at most a quarter wasted.
    let size = len.next_multiple_of(len.next_power_of_two() / 8);
    let mut spare = SPARE.lock();
    if let Some(at) = spare.iter().rposition(|map| map.len() == size) {
        return Some(spare.remove(at));
    }
    drop(spare);
    let map = MmapMut::map_anon(size).ok()?;
    let _ = map.advise(Advice::HugePage);
    Some(map)
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some(map) = self.large.take() else { return };
        let mut oldest = Vec::new();
        let mut spare = SPARE.lock();
        spare.push(map);
        let mut held: usize = spare.iter().map(|map| map.len()).sum();
        while held > SPARE_BYTES {
            held -= spare[0].len();
            oldest.push(spare.remove(0));
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.large.as_deref().unwrap_or_else(|| &self.small.0[self.small.1..])[..self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        let (small, start) = &mut self.small;
        &mut self.large.as_deref_mut().unwrap_or_else(|| &mut small[*start..])[..self.len]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
