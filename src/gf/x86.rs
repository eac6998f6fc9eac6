//! Kernels for x86-64: GFNI at 512 and 256 bits, and AVX2.
#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::sync::LazyLock;

use super::kernel::Kernel;
use super::vector::{Tile, Vector, run};
use super::{NIBBLES, mul};

/// The kernels that this CPU can run, fastest first.
pub(super) fn kernels() -> impl Iterator<Item = Kernel> {
    let (gfni, avx2) = (is_x86_feature_detected!("gfni"), is_x86_feature_detected!("avx2"));
    let avx512 = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
    [
        (gfni && avx512).then_some(Kernel { name: "gfni512", run: run_gfni512 }),
        (gfni && avx2).then_some(Kernel { name: "gfni256", run: run_gfni256 }),
        avx2.then_some(Kernel { name: "avx2", run: run_avx2 }),
    ]
    .into_iter()
    .flatten()
}

/// Multiplication by each coefficient as the 8×8 bit matrix that GFNI's affine instruction takes:
/// byte `7 − i` selects the input bits that make up output bit `i`.
static MATRICES: LazyLock<[i64; 256]> = LazyLock::new(|| {
    std::array::from_fn(|coefficient| {
        let row = |i| (0..8).fold(0, |row, j| row | (mul(coefficient as u8, 1 << j) >> i & 1) << j);
        i64::from_be_bytes(std::array::from_fn(row))
    })
});

/// Defines a kernel's entry point and its vector type, from the intrinsics that differ.
macro_rules! kernel {
    (
        $run:ident, $features:literal, $name:ident($register:ty), $zero:ident, $xor:ident, $stream:ident,
        $table:ident: [$entry_type:ty],
        factor($entry:ident) -> $factor_type:ty $make:block
        mul($value:ident, $factor:ident) $mul:block
    ) => {
        #[derive(Clone, Copy)]
        #[repr(transparent)]
        struct $name($register);

        impl Vector for $name {
            type Factor = $factor_type;
            type Table = [$entry_type; 256];

            fn table() -> &'static Self::Table {
                &$table
            }

            #[inline(always)]
            unsafe fn factor(table: &Self::Table, coefficient: u8) -> Self::Factor {
                let $entry = &table[usize::from(coefficient)];
                // SAFETY: the caller has checked the CPU, and loads stay within the entry.
                unsafe { $make }
            }

            #[inline(always)]
            unsafe fn zero() -> Self {
                // SAFETY: the caller has checked the CPU.
                Self(unsafe { $zero() })
            }

            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                // SAFETY: the caller has checked the CPU.
                Self(unsafe { $xor(self.0, other.0) })
            }

            #[inline(always)]
            unsafe fn mul(self, $factor: Self::Factor) -> Self {
                let $value = self.0;
                // SAFETY: the caller has checked the CPU.
                Self(unsafe { $mul })
            }

            #[inline(always)]
            unsafe fn stream(self, to: *mut Self) {
                // SAFETY: the caller has checked the CPU, and gives a valid, aligned pointer.
                unsafe { $stream(to.cast(), self.0) }
            }

            #[inline(always)]
            unsafe fn fence() {
                // SAFETY: every x86-64 CPU has SSE.
                unsafe { _mm_sfence() }
            }

            #[inline(always)]
            unsafe fn prefetch(line: *const u8) {
                // SAFETY: every x86-64 CPU has SSE, and a prefetch never faults.
                unsafe { _mm_prefetch::<_MM_HINT_T0>(line.cast()) }
            }
        }

        /// # Safety
        ///
        /// As for [`run`].
        #[target_feature(enable = $features)]
        unsafe fn $run(tile: &Tile) {
            // SAFETY: the caller's promise.
            unsafe { run::<$name, 8>(tile) }
        }
    };
}

kernel! {
    run_gfni512, "gfni,avx512f,avx512bw", Gfni512(__m512i), _mm512_setzero_si512, _mm512_xor_si512, _mm512_stream_si512,
    MATRICES: [i64],
    factor(matrix) -> __m512i { _mm512_set1_epi64(*matrix) }
    mul(value, matrix) { _mm512_gf2p8affine_epi64_epi8::<0>(value, matrix) }
}

kernel! {
    run_gfni256, "gfni,avx2", Gfni256(__m256i), _mm256_setzero_si256, _mm256_xor_si256, _mm256_stream_si256,
    MATRICES: [i64],
    factor(matrix) -> __m256i { _mm256_set1_epi64x(*matrix) }
    mul(value, matrix) { _mm256_gf2p8affine_epi64_epi8::<0>(value, matrix) }
}

kernel! {
    run_avx2, "avx2", Avx2(__m256i), _mm256_setzero_si256, _mm256_xor_si256, _mm256_stream_si256,
    NIBBLES: [[[u8; 16]; 2]],
    factor(nibbles) -> (__m256i, __m256i) {
        let low = _mm256_broadcastsi128_si256(_mm_loadu_si128(nibbles[0].as_ptr().cast()));
        let high = _mm256_broadcastsi128_si256(_mm_loadu_si128(nibbles[1].as_ptr().cast()));
        (low, high)
    }
    mul(value, nibbles) {
        let mask = _mm256_set1_epi8(0x0f);
        let low = _mm256_shuffle_epi8(nibbles.0, _mm256_and_si256(value, mask));
        let high = _mm256_shuffle_epi8(nibbles.1, _mm256_and_si256(_mm256_srli_epi64::<4>(value), mask));
        _mm256_xor_si256(low, high)
    }
}
