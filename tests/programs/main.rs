//! What demanding programs expect of a mount: databases, container engines, backup tools and init
//! systems. These tests must run as root, and need `fio` and `sqlite3`.

// Mapping a file and thawing a filesystem have no safe wrappers.
#![allow(unsafe_code)]

#[path = "../common/mod.rs"]
mod common;
mod copies;
mod durability;
mod fixture;
mod flags;
mod inodes;
mod listings;
mod memory;
mod options;
mod snapshots;
mod stalls;
