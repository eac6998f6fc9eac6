//! A filesystem that stripes data over a handful of disks with a regenerating erasure code.
//!
//! The library has two parts: [`code`], the erasure code by itself, and [`Pool`], which opens the
//! same pools as the `cascadefs` command without mounting them.

mod cli;
pub mod code;
mod crypto;
mod disk;
mod embed;
mod error;
mod fs;
mod fuse;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod gf;
mod meta;
mod mountinfo;
mod pack;
mod pool;
mod service;
#[cfg(test)]
mod sim;
mod store;
mod text;
mod time;
mod upkeep;
mod worker_pool;

pub use embed::{Pool, Snapshot, Status};

/// Runs the `cascadefs` command. It is here for the binary, and is no part of the API.
#[doc(hidden)]
pub fn run_cli() -> std::process::ExitCode {
    cli::run()
}
