//! The cascade code of Elyasi and Mohajer over GF(2^8).

mod choice;
mod error;
mod params;

pub(crate) use choice::{Choice, Mode};
pub use error::Error;
pub use params::Params;
