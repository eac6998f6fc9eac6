//! Arithmetic in GF(2^8) with the polynomial 0x11D: scalars, linear systems and vector kernels.

#[cfg(target_arch = "aarch64")]
mod arm;
mod kernel;
mod program;
mod scratch;
mod system;
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

use galois_2p8::{Field, IrreducablePolynomial, PrimitivePolynomialField};

pub(crate) use kernel::Kernel;
pub(crate) use program::{Program, Source, Step};
pub(crate) use system::System;

/// Every product and inverse. The field itself is not `Send`, so it cannot be kept in a static.
struct Tables {
    products: Vec<[u8; 256]>,
    inverses: [u8; 256],
}

static TABLES: LazyLock<Tables> = LazyLock::new(|| {
    let field = field();
    Tables {
        products: (0..=255).map(|a| std::array::from_fn(|b| field.mult(a, b as u8))).collect(),
        inverses: std::array::from_fn(|a| if a == 0 { 0 } else { field.div(1, a as u8) }),
    }
});

fn field() -> PrimitivePolynomialField {
    PrimitivePolynomialField::new_might_panic(IrreducablePolynomial::Poly84320)
}

/// The product of `a` with each element.
fn products(a: u8) -> &'static [u8; 256] {
    &TABLES.products[usize::from(a)]
}

pub(crate) fn mul(a: u8, b: u8) -> u8 {
    products(a)[usize::from(b)]
}

/// `a / b`, for a `b` that is not zero.
pub(crate) fn div(a: u8, b: u8) -> u8 {
    debug_assert_ne!(b, 0);
    mul(a, TABLES.inverses[usize::from(b)])
}

/// Each coefficient's products with the 16 low nibbles and the 16 high nibbles, for byte shuffles.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
static NIBBLES: LazyLock<[[[u8; 16]; 2]; 256]> = LazyLock::new(|| {
    std::array::from_fn(|a| {
        [0, 4].map(|shift| std::array::from_fn(|x| mul(a as u8, (x as u8) << shift)))
    })
});

/// `sum += coefficient · row`, for short rows. Long ones belong in a [`Program`].
fn add_scaled(sum: &mut [u8], coefficient: u8, row: &[u8]) {
    let products = products(coefficient);
    for (sum, &byte) in sum.iter_mut().zip(row) {
        *sum ^= products[usize::from(byte)];
    }
}
