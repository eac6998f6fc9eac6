//! Block-aligned memory for disk transfers. Large buffers are reused while work goes on,
//! because faulting in fresh pages costs more than encoding them.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

use super::BLOCK;

/// Buffers from this size up are mapped, so that freeing one returns it to the system.
const LARGE: usize = 256 << 10;

/// One for the whole process, since buffers are made where no pool is at hand.
static MAPPED: Mutex<Mapped> = Mutex::new(Mapped { spare: Vec::new(), bytes: 0, limit: 0 });

struct Mapped {
    /// The oldest first.
    spare: Vec<MmapMut>,
    /// The size of all mapped buffers, in use or spare.
    bytes: usize,
    /// Spare buffers are kept only as far as `bytes` stays within this.
    limit: usize,
}

impl Mapped {
    /// Removes the spare buffers that are over `limit`, for the caller to unmap without the lock.
    fn shed(&mut self, limit: usize) -> Vec<MmapMut> {
        let mut count = 0;
        while self.bytes > limit && count < self.spare.len() {
            self.bytes -= self.spare[count].len();
            count += 1;
        }
        self.spare.drain(..count).collect()
    }
}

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

    /// A buffer of its own with `pieces` end to end, so that those that they lie in can go.
    pub(crate) fn joined(pieces: &[impl AsRef<[u8]>]) -> Buffer {
        let pieces = pieces.iter().map(AsRef::as_ref);
        let (mut buffer, mut at) = (Buffer::new(pieces.clone().map(<[u8]>::len).sum()), 0);
        for piece in pieces {
            buffer[at..][..piece.len()].copy_from_slice(piece);
            at += piece.len();
        }
        buffer
    }

    /// Lets spare buffers fill what those in use leave of `bytes`. If a process opens several
    /// pools, the largest figure counts.
    pub(crate) fn keep_spares_within(bytes: usize) {
        let mut mapped = MAPPED.lock();
        mapped.limit = mapped.limit.max(bytes);
    }

    /// Takes back what `keep_spares_within` has allowed, for a pool whose memory changes.
    pub(crate) fn forget_limit() {
        MAPPED.lock().limit = 0;
        Buffer::release_spares();
    }

    /// Returns the spare buffers to the system.
    pub(crate) fn release_spares() {
        let spares = MAPPED.lock().shed(0);
        drop(spares);
    }
}

fn map(len: usize) -> Option<MmapMut> {
    // Sixteen sizes to each doubling: few enough to be reused, and at most a sixteenth wasted.
    let size = len.next_multiple_of(len.next_power_of_two() / 32);
    let mut mapped = MAPPED.lock();
    if let Some(at) = mapped.spare.iter().rposition(|map| map.len() == size) {
        return Some(mapped.spare.remove(at));
    }
    mapped.bytes += size;
    let limit = mapped.limit;
    let surplus = mapped.shed(limit);
    drop((mapped, surplus));
    let map = MmapMut::map_anon(size).inspect_err(|_| MAPPED.lock().bytes -= size).ok()?;
    let _ = map.advise(Advice::HugePage);
    Some(map)
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some(map) = self.large.take() else { return };
        let mut mapped = MAPPED.lock();
        mapped.spare.push(map);
        let limit = mapped.limit;
        let surplus = mapped.shed(limit);
        drop((mapped, surplus));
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
