//! Knows which changes the options `sync` and `dirsync` want committed before they are answered.
//!
//! The kernel follows a synchronous write with an `fsync`, and leaves all other changes to the
//! filesystem. Nor does it tell of a remount, so the mount table is read again whenever it changes.

use std::fs::File;

use fuser::MountOption;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::mount_table;
use super::options::MountOptions;

/// What a request changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Subject {
    /// The bytes of a file. The kernel asks for a commit when one is due.
    Data,
    /// The attributes or the size of an inode.
    Inode,
    /// The entries of a directory.
    Names,
}

pub(super) struct SyncMode(Mutex<State>);

struct State {
    sync: bool,
    dirsync: bool,
    /// The mount table, and the device number that this filesystem has in it.
    table: Option<(File, String)>,
}

impl SyncMode {
    pub(super) fn new(options: &MountOptions) -> SyncMode {
        let has = |flag| options.flags.contains(&flag);
        let (sync, dirsync) = (has(MountOption::Sync), has(MountOption::DirSync));
        SyncMode(Mutex::new(State { sync, dirsync, table: None }))
    }

    /// From now on, heeds remounts of the filesystem with this device number.
    pub(super) fn follow(&self, device: &str) {
        let table = File::open("/proc/self/mountinfo").ok();
        self.0.lock().table = table.map(|table| (table, device.to_owned()));
    }

    pub(super) fn wants_commit(&self, subject: Subject) -> bool {
        if subject == Subject::Data {
            return false;
        }
        let mut state = self.0.lock();
        if let Some((table, device)) = &state.table
            && poll(&mut [PollFd::new(table, PollFlags::PRI)], Some(&Timespec::default())) != Ok(0)
            && let Some(options) = mount_table::shared_options(device)
        {
            state.sync = options.iter().any(|option| option == "sync");
        }
        state.sync || (state.dirsync && subject == Subject::Names)
    }
}
