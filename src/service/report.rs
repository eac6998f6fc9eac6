//! What the service tells the operator. Field names are JSON keys, which scripts rely on.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{DriveIdentity, IoStats, Pause};
use crate::code::Params;
use crate::fs::SnapshotOrigin;
use crate::upkeep::Progress;

/// How much of the pool's redundancy stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Health {
    /// Every shard and mirror is in place.
    Healthy,
    /// Something is missing, and everything is readable.
    Degraded,
    /// Some data is unreadable.
    Damaged,
}

/// What stands at a disk's path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DiskState {
    /// A member that holds all it should.
    Online,
    /// A member that works, and lacks shards or current metadata.
    Behind,
    /// A member that `reshape` is emptying.
    Draining,
    /// A sound member that has no room. It is used again once it has some.
    Full,
    /// A member that failed a write or hung. It is tried again by itself.
    Faulted,
    /// A member that the operator has taken out of use with `offline`.
    Offline,
    /// A member that was not found.
    Missing,
    /// An empty directory that can replace a lost disk, or that `reshape` can add.
    Blank,
    /// Anything else: another pool's disk, a copy, a replaced disk, other files. Never written.
    Foreign,
}

/// One row of `status`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DiskStatus {
    /// The path as text, escaped by `text::escape`.
    pub path: String,
    pub state: DiskState,
    /// Why the disk is not online, in words.
    pub detail: Option<String>,
    pub shard_bytes: u64,
    pub free_bytes: u64,
    pub missing_shards: u64,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    #[serde(flatten)]
    pub drive: DriveIdentity,
}

/// Room for file data, in bytes as the user counts them.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Space {
    pub total_bytes: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
    /// What is used, once compressed. A daemon of an earlier version does not say.
    pub stored_bytes: Option<u64>,
    /// The part of what is used that only snapshots have.
    #[serde(default)]
    pub snapshot_bytes: u64,
    /// The room on the disks that no pack can use, since too few others have any. These are raw bytes.
    #[serde(default)]
    pub stranded_bytes: u64,
}

/// What the loss of a whole failure domain would mean now.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DomainStatus {
    pub name: String,
    pub disks: Vec<String>,
    /// Whether the pool would still open, with every file readable.
    pub data_survives: bool,
    /// Whether it could still be written.
    pub quorum_survives: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CacheStatus {
    pub path: String,
    pub state: CacheState,
    /// Why it has failed.
    pub detail: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum CacheState {
    Complete,
    /// It lacks pages, which a mounted pool copies to it.
    Filling,
    /// It lacks pages, and its disk has no room for them.
    Full,
    Failed,
}

/// What the operator should do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Advice {
    Nothing,
    /// Reconnect the missing or faulted disks, or replace them and run `rebuild`.
    ReplaceDisk,
    Rebuild,
    /// A blank directory looks like a bare mount point: mount the disk, or `rebuild --force`.
    RebuildForce,
    /// Restore the damaged files from a backup, or delete them.
    RestoreFiles,
    /// The config differs from the pool, or a reshape is unfinished.
    Reshape,
    /// The mount is older than a disk that has turned up, or is read-only for want of disks that
    /// are back.
    Remount,
    /// The pool or one of its disks is full.
    FreeRoom,
    /// Another process writes to the pool, so this mount is of no more use.
    Unmount,
    /// The end of the log cannot be read: repair the disks, or give it up with `-o degraded`.
    RecoverLog,
    /// Commits fail or the metadata is inconsistent, though no disk is lost, and only the log can
    /// say more.
    ReadLog,
    /// All is in place, but reads from some disk have failed or given bad bytes.
    CheckDisks,
    /// Bring back the disks that are offline, or replace them.
    Online,
    /// Work that the pool needs is paused.
    Resume,
}

/// Something that stops programs from using the pool, though no stored data need be lost.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Outage {
    pub kind: OutageKind,
    /// The cause in words, with the disks that have a part in it.
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum OutageKind {
    /// The daemon has died and left its mount behind.
    DeadMount,
    /// Another process has opened the pool for writing.
    Superseded,
    UnreadableLog,
    /// The pool was to be mounted for writing, and could not be.
    ReadOnly,
    NoQuorum,
    CommitFailed,
    Full,
}

impl OutageKind {
    pub(crate) const ALL: [OutageKind; 7] = [
        OutageKind::DeadMount,
        OutageKind::Superseded,
        OutageKind::UnreadableLog,
        OutageKind::ReadOnly,
        OutageKind::NoQuorum,
        OutageKind::CommitFailed,
        OutageKind::Full,
    ];
}

/// The state of a pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub pool: String,
    pub health: Health,
    /// The code of new packs.
    pub code: Params,
    /// The fewest shards that a new pack may have. A daemon of an earlier version does not say.
    pub min_n: Option<usize>,
    /// The codes of fewer shards that packs are in, for want of room on more disks.
    #[serde(default)]
    pub narrow_codes: Vec<Params>,
    /// Other codes that packs still use, until a reshape ends.
    pub older_codes: Vec<Params>,
    /// How many more disks the weakest pack can lose. Those on one drive are lost together, unless
    /// all are plain folders of one filesystem.
    pub losses_survived: usize,
    /// How many more drives it can lose. A daemon of an earlier version does not say.
    pub drive_losses_survived: Option<usize>,
    #[serde(default)]
    pub outages: Vec<Outage>,
    /// Whether enough disks are present to write.
    pub has_quorum: bool,
    /// How many more disks can be lost before too few are.
    pub quorum_margin: Option<usize>,
    #[serde(default)]
    pub domains: Vec<DomainStatus>,
    pub cache: Option<CacheStatus>,
    pub disks: Vec<DiskStatus>,
    pub space: Space,
    pub files: u64,
    #[serde(default)]
    pub snapshot_count: u64,
    #[serde(default)]
    pub encrypted: bool,
    pub work: Option<Progress>,
    #[serde(default)]
    pub paused: Pause,
    /// When the last scrub ended, in seconds since 1970.
    pub last_scrub: Option<u64>,
    /// Paths from the root, escaped by `text::escape`.
    pub damaged_files: Vec<String>,
    /// Whether the search for them was cut short, so that the list may lack some or be out of date.
    #[serde(default)]
    pub damaged_files_incomplete: bool,
    /// Whether only some of the shard files were looked for, so that more may be missing.
    #[serde(default)]
    pub shards_sampled: bool,
    /// Warnings in words: a shared device, a config that differs from the pool.
    pub notes: Vec<String>,
    pub advice: Advice,
}

/// The counts behind `iostat`, since the pool was opened.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct IoReport {
    pub age: Duration,
    pub pool: IoStats,
    /// By their paths, and the cache last.
    pub disks: Vec<(String, IoStats)>,
}

/// The outcome of `rebuild`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Rebuilt {
    /// Shard bytes read from helpers.
    pub bytes_read: u64,
    /// Shard bytes regenerated.
    pub bytes_written: u64,
    /// What a decode from k whole shards would have read.
    pub reed_solomon_bytes_read: u64,
    pub shards_rebuilt: u64,
    /// What could not be done, in words.
    pub problems: Vec<String>,
    #[serde(flatten)]
    pub status: Status,
}

/// The outcome of `scrub`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Scrubbed {
    pub bytes_checked: u64,
    /// Shards, metadata pages, superblocks and labels found bad.
    pub errors_found: u64,
    pub errors_healed: u64,
    #[serde(flatten)]
    pub status: Status,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotInfo {
    pub name: String,
    /// In seconds since 1970.
    pub created: i64,
    pub origin: SnapshotOrigin,
    /// The data that deleting only this one would free, unless there was no time to find out.
    pub unique_bytes: Option<u64>,
    /// The records of metadata that it keeps because they changed after it, on the same terms.
    pub saved_records: Option<u64>,
}

/// The outcome of `snapshot list`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotList {
    /// The oldest first.
    pub snapshots: Vec<SnapshotInfo>,
    /// The data that deleting all of them would free.
    pub snapshot_bytes: u64,
    /// The name in the pool's root under which they appear.
    pub directory: String,
}

/// What `reshape` would do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ReshapePlan {
    pub add: Vec<String>,
    pub remove: Vec<String>,
    pub code_before: Params,
    pub code_after: Params,
    /// Shard bytes to write.
    pub bytes_to_move: u64,
    pub capacity_before: u64,
    pub capacity_after: u64,
    pub losses_survived_before: usize,
    pub losses_survived_after: usize,
    /// The pool already matches the config.
    pub nothing_to_do: bool,
}

/// Something that the operator's `on_event` command hears of.
#[derive(Clone, Debug)]
pub(crate) struct Event {
    pub kind: EventKind,
    pub health: Health,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum EventKind {
    RedundancyLost,
    RedundancyRestored,
    DamageFound,
    FilesUnreadable,
    PoolFull,
    SavingStopped,
    SavingResumed,
    DaemonDied,
    Test,
}
