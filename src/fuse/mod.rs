//! Serves the filesystem to the kernel. This layer only translates.

mod adapter;
mod convert;
pub(crate) mod mount_table;
pub(crate) mod options;
mod seek;
pub(crate) mod session;
mod turns;

pub(crate) use adapter::Adapter;
