//! What demanding programs expect of a mount: databases, container engines, backup tools and init
//! systems. These tests must run as root, and need `fio`.

// Mapping a file has no safe wrapper.
#![allow(unsafe_code)]

#[path = "../common/mod.rs"]
mod common;
mod durability;
mod fixture;
mod inodes;
mod listings;
mod options;
mod stalls;
