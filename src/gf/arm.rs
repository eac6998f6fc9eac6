//! The kernel for 64-bit ARM: NEON.
#![allow(unsafe_code)]

use std::arch::aarch64::*;

use super::NIBBLES;
use super::kernel::Kernel;
use super::vector::{Tile, Vector, run};

/// The kernel, if this CPU can run it.
pub(super) fn kernel() -> Option<Kernel> {
    std::arch::is_aarch64_feature_detected!("neon")
        .then_some(Kernel { name: "neon", run: run_neon })
}

impl Vector for uint8x16_t {
    type Factor = uint8x16x2_t;
    type Table = [[[u8; 16]; 2]; 256];

    fn table() -> &'static Self::Table {
        &NIBBLES
    }

    #[inline(always)]
    unsafe fn factor(table: &Self::Table, coefficient: u8) -> Self::Factor {
        // SAFETY: the caller has checked the CPU, and an entry has the 32 bytes that are loaded.
        unsafe { vld1q_u8_x2(table[usize::from(coefficient)].as_ptr().cast()) }
    }

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the caller has checked the CPU.
        unsafe { vdupq_n_u8(0) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller has checked the CPU.
        unsafe { veorq_u8(self, other) }
    }

    #[inline(always)]
    unsafe fn mul(self, uint8x16x2_t(low, high): Self::Factor) -> Self {
        // SAFETY: the caller has checked the CPU.
        unsafe {
            veorq_u8(
                vqtbl1q_u8(low, vandq_u8(self, vdupq_n_u8(0x0f))),
                vqtbl1q_u8(high, vshrq_n_u8::<4>(self)),
            )
        }
    }
}

/// # Safety
///
/// As for [`run`].
#[target_feature(enable = "neon")]
unsafe fn run_neon(tile: &Tile) {
    // SAFETY: the caller's promise.
    unsafe { run::<uint8x16_t, 8>(tile) }
}
