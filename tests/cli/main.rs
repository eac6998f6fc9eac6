//! The binary's commands, on real mounts.

#[path = "../common/mod.rs"]
mod common;

mod admin;
mod commands;
mod host;
mod lose_and_rebuild;
mod mount;
mod picture;
mod root;
