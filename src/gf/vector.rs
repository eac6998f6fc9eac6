//! The inner loop, written once over a small vector trait.
#![allow(unsafe_code)]

use super::products;
use super::program::{NOWHERE, Op, Prefetch, Term};

/// Tiles are a multiple of this many bytes, which every kernel's stride divides.
pub(super) const BLOCK: usize = 512;
pub(super) const CACHE_LINE: usize = 64;

/// A SIMD register of field elements.
///
/// # Safety
///
/// Every method needs the CPU features of its implementation, and a pointer must be valid for
/// `size_of::<Self>()` bytes.
pub(super) trait Vector: Copy {
    /// What it takes to multiply by one coefficient.
    type Factor: Copy;
    /// What the factors are made from.
    type Table: ?Sized + 'static;

    fn table() -> &'static Self::Table;
    unsafe fn factor(table: &'static Self::Table, coefficient: u8) -> Self::Factor;
    unsafe fn zero() -> Self;
    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn mul(self, factor: Self::Factor) -> Self;

    /// Stores past the cache. The pointer must be aligned to the vector's size.
    #[inline(always)]
    unsafe fn stream(self, to: *mut Self) {
        // SAFETY: the caller gives a valid pointer.
        unsafe { to.write_unaligned(self) }
    }

    /// Orders the stores of [`Vector::stream`] before all later ones.
    #[inline(always)]
    unsafe fn fence() {}

    /// Hints that a cache line will be read. Any address is allowed.
    #[inline(always)]
    unsafe fn prefetch(_line: *const u8) {}
}

/// One pass of a program over the same `len` bytes of every slot.
pub(super) struct Tile<'a> {
    pub ops: &'a [Op],
    pub terms: &'a [Term],
    pub prefetches: &'a [Prefetch],
    pub slots: &'a [*mut u8],
    pub len: usize,
    /// Whether outputs bypass the cache.
    pub stream: bool,
}

/// Runs a tile, with `N` vectors of each sum in registers at a time.
///
/// # Safety
///
/// The CPU has the features of `V`. `len` is a multiple of [`BLOCK`]. The ops cover exactly the
/// tile's terms and prefetches, and name only slots that exist. Each slot that is read or written
/// is valid for that over `len` bytes. With `stream`, outputs are aligned to a cache line.
#[inline(always)]
pub(super) unsafe fn run<V: Vector, const N: usize>(tile: &Tile) {
    let stride = N * size_of::<V>();
    let table = V::table();
    let (mut terms, mut prefetches) = (tile.terms, tile.prefetches);
    // SAFETY: all of it is the caller's promise; `at + stride <= len`, as `stride` divides `BLOCK`.
    unsafe {
        let slot = |slot: u32, at: usize| {
            tile.slots.get_unchecked(slot as usize).wrapping_add(at).cast::<V>()
        };
        for op in tile.ops {
            let (own, ahead);
            (own, terms) = terms.split_at_unchecked(op.terms as usize);
            (ahead, prefetches) = prefetches.split_at_unchecked(op.prefetches as usize);
            for at in (0..tile.len).step_by(stride) {
                for input in ahead {
                    let from =
                        slot(input.slot, at + usize::from(input.next_tile) * tile.len).cast::<u8>();
                    for line in 0..stride / CACHE_LINE {
                        V::prefetch(from.wrapping_add(line * CACHE_LINE));
                    }
                }
                let mut sums = [V::zero(); N];
                for term in own {
                    let from = slot(term.slot, at);
                    for (i, sum) in sums.iter_mut().enumerate() {
                        *sum = sum.xor(from.add(i).read_unaligned());
                    }
                    if term.factor != 1 {
                        let factor = V::factor(table, term.factor);
                        for sum in &mut sums {
                            *sum = sum.mul(factor);
                        }
                    }
                }
                if op.scratch != NOWHERE {
                    slot(op.scratch, at).cast::<[V; N]>().write_unaligned(sums);
                }
                if op.output != NOWHERE {
                    let to = slot(op.output, at);
                    if tile.stream {
                        for (i, sum) in sums.into_iter().enumerate() {
                            sum.stream(to.add(i));
                        }
                    } else {
                        to.cast::<[V; N]>().write_unaligned(sums);
                    }
                }
            }
        }
        if tile.stream {
            V::fence();
        }
    }
}

/// Eight elements in an integer, multiplied by table look-up.
impl Vector for u64 {
    type Factor = &'static [u8; 256];
    type Table = ();

    fn table() -> &'static () {
        &()
    }

    #[inline(always)]
    unsafe fn factor((): &(), coefficient: u8) -> Self::Factor {
        products(coefficient)
    }

    #[inline(always)]
    unsafe fn zero() -> Self {
        0
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        self ^ other
    }

    #[inline(always)]
    unsafe fn mul(self, factor: Self::Factor) -> Self {
        (0..64).step_by(8).fold(0, |product, shift| {
            product | u64::from(factor[usize::from((self >> shift) as u8)]) << shift
        })
    }
}

/// # Safety
///
/// As for [`run`].
pub(super) unsafe fn run_portable(tile: &Tile) {
    // SAFETY: the caller's promise; `u64` needs no CPU feature.
    unsafe { run::<u64, 8>(tile) }
}
