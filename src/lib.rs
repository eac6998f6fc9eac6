//! A filesystem that stripes data over a handful of disks with a regenerating erasure code.

pub mod code;
mod gf;
