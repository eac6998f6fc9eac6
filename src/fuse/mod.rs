//! Serves the filesystem to the kernel. This layer only translates.

mod adapter;
mod convert;

pub(crate) use adapter::Adapter;
