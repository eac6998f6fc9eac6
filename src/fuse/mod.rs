//! Serves the filesystem to the kernel. This layer only translates.

mod adapter;
mod caller;
mod chattr;
mod convert;
mod copy;
mod dispatch;
mod limiter;
mod listing;
pub(crate) mod mount_table;
pub(crate) mod options;
mod privileges;
pub(crate) mod remount;
mod seek;
pub(crate) mod session;
mod sync_mode;
mod turns;
mod waiters;
mod writeback;
