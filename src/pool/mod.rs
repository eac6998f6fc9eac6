//! The members of a pool: which are at hand, their health, their space, and the threads that do
//! their I/O.

mod auxiliary;
mod batch;
mod cause;
mod disk_path;
mod full;
mod io_stats;
mod latency;
mod load;
mod member;
mod memory;
mod monitor;
mod monitored;
mod placement;
mod roster;
mod seek_cost;
mod sleep;
mod space;
mod widths;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

pub(crate) use auxiliary::AuxiliaryDisk;
pub(crate) use batch::{Batch, Client, Deadline, Detour, SLOW};
pub(crate) use cause::{Cause, not_responding, rival_writer};
pub(crate) use disk_path::{DiskPath, Probe};
pub(crate) use io_stats::{Calls, IoKind, IoStats, LATENCY_BOUNDS};
pub(crate) use load::LoadMeter;
pub(crate) use member::{MIRROR, MOST_BALLAST, Member, PACKS};
pub(crate) use memory::Memory;
pub(crate) use placement::{
    Applicant, Fit, Placement, cell_bytes_for, most_in_a_domain, with_same_shards,
};
pub(crate) use roster::{
    MOST_DISKS, MemberRecord, PlacementRules, Remembered, Roster, is_majority,
};
pub(crate) use sleep::{DROWSY, SPIN_UP};
pub(crate) use space::{Room, reserve_of};
pub(crate) use widths::{Widths, data_capacity};

use crate::code::Params;
use crate::crypto::{Cipher, KeyCost};
use crate::disk::{DiskId, DiskSpace, Host, Machine, PoolId};
use crate::time::{Clock, Instant, SystemClock};
use crate::worker_pool::WorkerPool;

pub(crate) const DEFAULT_COMPRESSION: u8 = 1;

/// The descriptors that are left to the rest of the process.
const OTHER_FILES: u64 = 96;

/// Settings that no format depends on. Tests shrink them so that small workloads reach every path.
#[derive(Clone, Debug)]
pub(crate) struct Tuning {
    /// The threads for each disk's short reads, and for its short writes. Long transfers have two
    /// more in each direction. With 0, every job runs on its caller's thread.
    pub disk_threads: usize,
    /// Whether sealing, merges and read-ahead have their own threads. Without them, a writer takes
    /// a step of a merge itself where it would have been delayed.
    pub background_threads: bool,
    /// The least time between the cleaner's looks. Data that dies soon is not worth moving, and a
    /// look through a large table takes time.
    pub clean_every: Duration,
    /// A pool that no program has used for this long is idle, and lays its data out better.
    pub idle_after: Duration,
    pub memory: Memory,
    /// The level of zstd for new data, or 0 for none.
    pub compression: u8,
    pub key_cost: KeyCost,
    /// The data in a full pack, with the least memory.
    pub pack_bytes: usize,
    /// A commit seals the open pack from this size; below it the pack rides in the metadata.
    pub tail_bytes: usize,
    /// How much of the log is used.
    pub log_bytes: usize,
    /// Caps the metadata's share of `memory`, and so its caches, its journal and its merges.
    pub most_metadata_memory: usize,
}

impl Default for Tuning {
    fn default() -> Tuning {
        Tuning {
            disk_threads: 6,
            background_threads: true,
            clean_every: Duration::from_secs(10),
            idle_after: Duration::from_secs(10),
            memory: Memory::LEAST,
            compression: DEFAULT_COMPRESSION,
            key_cost: KeyCost::USUAL,
            pack_bytes: 32 << 20,
            tail_bytes: 2 << 20,
            log_bytes: 2 << 20,
            most_metadata_memory: usize::MAX,
        }
    }
}

impl Tuning {
    /// The bytes of a cell in a full pack, on disks that are large enough.
    fn largest_cell(&self, code: Params, memory: Memory) -> usize {
        let (cells, all_cells) = (code.data_cells(), code.n() * code.alpha());
        // Wide codes need the larger pack for their cells to be worth a read.
        let least = self.pack_bytes * if cells > 128 { 2 } else { 1 };
        let scaled = self.pack_bytes * memory.pack_scale();
        let cell = |data: usize, coded: usize| (data / cells).min(coded / all_cells);
        cell(least, 2 * least).max(cell(scaled, scaled / 2 * 3))
    }
}

#[cfg(any(test, fuzzing))]
impl Tuning {
    /// Runs every job on its caller's thread, and lets the cleaner look whenever it is asked.
    pub(crate) fn inline(self) -> Tuning {
        Tuning { disk_threads: 0, background_threads: false, clean_every: Duration::ZERO, ..self }
    }
}

/// What a pool runs on.
#[derive(Clone)]
pub(crate) struct Env {
    pub host: Arc<dyn Host>,
    pub clock: Arc<dyn Clock>,
    pub tuning: Tuning,
    congestion: monitor::Congestion,
    seek_cost: Arc<seek_cost::SeekCost>,
}

impl Env {
    pub(crate) fn new(host: Arc<dyn Host>, clock: Arc<dyn Clock>, tuning: Tuning) -> Env {
        Env { host, clock, tuning, congestion: Arc::default(), seek_cost: Arc::default() }
    }

    pub(crate) fn background_workers(&self, name: &'static str, threads: usize) -> WorkerPool {
        WorkerPool::on(&self.clock, name, if self.tuning.background_threads { threads } else { 0 })
    }
}

impl Default for Env {
    fn default() -> Env {
        Env::new(Arc::new(Machine), Arc::new(SystemClock), Tuning::default())
    }
}

/// Disks that fail together, such as those of one host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Domain {
    pub name: String,
    pub disks: Vec<PathBuf>,
}

pub(crate) struct DiskPool {
    pub id: PoolId,
    pub env: Env,
    /// Present if the pool is encrypted.
    pub cipher: Option<Arc<Cipher>>,
    load: Mutex<load::Load>,
    /// When sleeping disks were last looked for, to be woken.
    last_woken: Mutex<Instant>,
    /// These two begin as in `env.tuning`, and change when the config is read again.
    memory: AtomicUsize,
    compression: AtomicU8,
    state: RwLock<State>,
}

struct State {
    roster: Roster,
    /// The members that have been added to the roster in memory, and not yet by a commit.
    newcomers: Vec<DiskId>,
    /// The disks at hand. One that has been replaced has no place on the roster, and is only read.
    attached: BTreeMap<DiskId, Arc<Member>>,
    devices: BTreeMap<u64, DiskSpace>,
    refusals: BTreeMap<DiskId, full::Refusal>,
    domains: Vec<Domain>,
    /// For each member that is in one of those, which.
    domain_of: BTreeMap<DiskId, usize>,
    /// The lost members whose shards are to be rebuilt on the others.
    given_up: BTreeSet<DiskId>,
    /// The room that each member had when it left.
    last_free: BTreeMap<DiskId, u64>,
}

impl State {
    fn enrolled(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.roster.records.iter().filter_map(|record| self.attached.get(&record.id))
    }

    /// Whether shards may go to `member`. If a crash left a newcomer with shards but off the
    /// roster, it would be mistaken for a replaced disk. So it gets none unless no pack could be
    /// sealed without it.
    fn takes_shards(&self, member: &Member) -> bool {
        let is_settled = |record: &&MemberRecord| {
            !record.leaving
                && !self.newcomers.contains(&record.id)
                && self.attached.get(&record.id).is_some_and(|member| member.is_writable())
        };
        member.is_writable()
            && (!self.newcomers.contains(&member.id())
                || self.roster.records.iter().filter(is_settled).count() < self.roster.code.k())
    }

    fn sharers(&self, member: &Member) -> u64 {
        self.enrolled().filter(|other| other.location.device == member.location.device).count()
            as u64
    }

    fn space_of(&self, member: &Member) -> DiskSpace {
        *self.devices.get(&member.location.device).unwrap_or(&member.location.space)
    }

    fn refuses(&self, member: &Member, now: Instant) -> bool {
        self.refusals.get(&member.id()).is_some_and(|refusal| refusal.stands(now))
    }

    fn owes_shard(&self, id: DiskId) -> bool {
        self.refusals.get(&id).is_some_and(|refusal| refusal.owes_shard)
    }

    /// A device that several disks share is counted once, in equal parts.
    fn share_of(&self, member: &Member) -> DiskSpace {
        let (space, sharers) = (self.space_of(member), self.sharers(member).max(1));
        DiskSpace { total: space.total / sharers, free: space.free / sharers, ..space }
    }

    /// Brings what is remembered of the members at hand up to date.
    fn remember(&mut self) {
        for at in 0..self.roster.records.len() {
            let Some(member) = self.attached.get(&self.roster.records[at].id) else { continue };
            let (shared, capacity) = (self.sharers(member) > 1, self.share_of(member).total);
            let record = &mut self.roster.records[at];
            record.path = Remembered::new(&member.path);
            record.mount_point = Remembered::new(&member.location.mount_point);
            // The flag is never cleared, since the disks that it shared with may only be away.
            record.shared |= shared;
            record.capacity = capacity;
        }
        let domain_of = |record: &MemberRecord| {
            let path = self.attached.get(&record.id).map(|it| &*it.path).or(record.path.get())?;
            let has = |domain: &Domain| domain.disks.iter().any(|disk| disk == path);
            Some((record.id, self.domains.iter().position(has)?))
        };
        self.domain_of = self.roster.records.iter().filter_map(domain_of).collect();
    }
}

impl DiskPool {
    pub(crate) fn new(
        id: PoolId,
        env: Env,
        cipher: Option<Arc<Cipher>>,
        roster: Roster,
    ) -> Arc<DiskPool> {
        let (newcomers, attached, devices, refusals, domains, domain_of, given_up, last_free) =
            Default::default();
        let state = State {
            roster,
            newcomers,
            attached,
            devices,
            refusals,
            domains,
            domain_of,
            given_up,
            last_free,
        };
        let (load, last_woken) = Default::default();
        let (memory, compression) = (env.tuning.memory.0.into(), env.tuning.compression.into());
        Arc::new(DiskPool {
            id,
            env,
            cipher,
            load,
            last_woken,
            memory,
            compression,
            state: RwLock::new(state),
        })
    }

    pub(crate) fn memory(&self) -> Memory {
        Memory(self.memory.load(Relaxed))
    }

    /// The level of zstd for new data, or 0 for none.
    pub(crate) fn compression(&self) -> u8 {
        self.compression.load(Relaxed)
    }

    pub(crate) fn retune(&self, memory: Memory, compression: u8) {
        self.memory.store(memory.0, Relaxed);
        self.compression.store(compression, Relaxed);
    }

    pub(crate) fn roster(&self) -> Roster {
        self.state.read().roster.clone()
    }

    pub(crate) fn with_roster<T>(&self, read: impl FnOnce(&Roster) -> T) -> T {
        read(&self.state.read().roster)
    }

    /// Changes the roster in memory; the next commit records it.
    pub(crate) fn edit_roster(&self, edit: impl FnOnce(&mut Roster)) {
        let mut state = self.state.write();
        let before = state.roster.voters();
        edit(&mut state.roster);
        let added = state.roster.voters().into_iter().filter(|id| !before.contains(id));
        state.newcomers.extend(added);
        state.remember();
    }

    /// Notes that a quorum has recorded `roster`.
    pub(crate) fn confirm(&self, roster: &Roster) {
        self.state.write().newcomers.retain(|&id| roster.record(id).is_none());
    }

    pub(crate) fn code(&self) -> Params {
        self.state.read().roster.code
    }

    pub(crate) fn widths(&self) -> Widths {
        self.state.read().roster.widths()
    }

    pub(crate) fn set_domains(&self, domains: Vec<Domain>) {
        let mut state = self.state.write();
        state.domains = domains;
        state.remember();
    }

    /// The name and the members of each failure domain.
    pub(crate) fn domains(&self) -> Vec<(String, Vec<DiskId>)> {
        let state = self.state.read();
        let members = |at| state.domain_of.iter().filter(move |it| *it.1 == at).map(|it| *it.0);
        let domains = state.domains.iter().enumerate();
        domains.map(|(at, domain)| (domain.name.clone(), members(at).collect())).collect()
    }

    /// Has repair put the shards of exactly these members on the others, for as long as they are away.
    pub(crate) fn give_up_on(&self, disks: BTreeSet<DiskId>) {
        self.state.write().given_up = disks;
    }

    /// The disk with this id, if it can be read.
    pub(crate) fn disk(&self, id: DiskId) -> Option<Arc<Member>> {
        self.state.read().attached.get(&id).cloned()
    }

    /// The members at hand, in the roster's order.
    pub(crate) fn members(&self) -> Vec<Arc<Member>> {
        self.state.read().enrolled().cloned().collect()
    }

    /// Whether every member is at hand and working.
    pub(crate) fn is_complete(&self) -> bool {
        let state = self.state.read();
        state.enrolled().filter(|member| member.fault().is_none()).count()
            == state.roster.records.len()
    }

    pub(crate) fn attach(&self, members: &[Arc<Member>]) {
        let mut state = self.state.write();
        for member in members {
            state.devices.insert(member.location.device, member.location.space);
            state.attached.insert(member.id(), member.clone());
        }
        state.remember();
        // Divides the limit on open files among the disks. A file may take two descriptors, one of
        // them for direct I/O. Each disk needs three files of its own and one for each thread, and
        // may cache shards with the rest.
        let each = self.env.host.open_file_limit().saturating_sub(OTHER_FILES)
            / (2 * state.attached.len().max(1) as u64);
        let cached = each.saturating_sub(3 + batch::threads_for_a_disk(&self.env) as u64);
        let cached = cached.min(member::OPEN_FILES as u64) as usize;
        state.attached.values().for_each(|member| member.most_files.store(cached, Relaxed));
    }

    /// Stops using `member`, unless another has taken its place.
    pub(crate) fn detach(&self, member: &Arc<Member>) {
        let mut state = self.state.write();
        if state.attached.get(&member.id()).is_some_and(|other| Arc::ptr_eq(member, other)) {
            let free = state.share_of(member).free;
            state.last_free.insert(member.id(), free);
            state.attached.remove(&member.id());
        }
    }

    /// Opens `members` for writing. One that cannot be is faulted.
    pub(crate) fn prepare(&self, members: &[Arc<Member>], deadline: Deadline) {
        let mut batch = Batch::new();
        members.iter().for_each(|member| batch.write(member, Member::prepare));
        for (member, outcome) in members.iter().zip(batch.wait(deadline)) {
            match outcome {
                Ok(0) => {}
                Ok(_) => self.checksum_failed(member, "its label"),
                Err(error) => self.write_failed(member, &error),
            }
        }
    }

    /// Lets go of every disk, so that another process may open the pool.
    pub(crate) fn release(&self) {
        let attached = std::mem::take(&mut self.state.write().attached);
        attached.values().for_each(|member| member.close());
    }

    fn count(&self, id: DiskId, counter: impl FnOnce(&mut roster::Errors) -> &mut u64) -> u64 {
        let mut state = self.state.write();
        state.roster.records.iter_mut().find(|record| record.id == id).map_or(0, |record| {
            let count = counter(&mut record.errors);
            *count = count.saturating_add(1);
            *count
        })
    }

    /// Stops writing to a disk that has missed a write, whatever the cause.
    pub(crate) fn write_failed(&self, member: &Member, error: &io::Error) {
        match Cause::of(error) {
            _ if member.fault().is_some() => {}
            Cause::Disk => _ = self.count(member.id(), |errors| &mut errors.write),
            Cause::Full => self.note_refusal(member),
            Cause::Shortage
            | Cause::NoAnswer
            | Cause::Unreachable
            | Cause::Rival
            | Cause::Disconnected => {}
        }
        member.set_fault(error);
    }

    /// As `write_failed`, for a file other than the mirror. The disk stays in use if it is only
    /// full, or if this process ran short of descriptors or memory.
    pub(crate) fn file_write_failed(&self, member: &Member, error: &io::Error) {
        match Cause::of(error) {
            Cause::Full => {
                log::warn!("{}: no room for a file: {error}", member.name());
                self.note_refusal(member);
            }
            Cause::Shortage => log::warn!("cannot write to {} for now: {error}", member.name()),
            _ => self.write_failed(member, error),
        }
    }

    /// Charges the disk with a failed read if it is to blame, and says whether it is.
    pub(crate) fn read_failed(&self, member: &Member, what: &str, error: &io::Error) -> bool {
        let cause = Cause::of(error);
        if cause == Cause::Disconnected {
            // Its open files stay dead even if the connection returns, so it has to be admitted anew.
            member.set_fault(error);
        } else if cause == Cause::Shortage {
            log::warn!("cannot read {what} from {} for now: {error}", member.name());
        } else if cause == Cause::Disk
            && worth_logging(self.count(member.id(), |errors| &mut errors.read))
        {
            log::warn!("{}: cannot read {what}: {error}", member.name());
        }
        cause == Cause::Disk
    }

    pub(crate) fn shard_absent(&self, disk: DiskId, what: &str) {
        if let Some(member) = self.disk(disk) {
            self.read_failed(&member, what, &io::ErrorKind::NotFound.into());
        }
    }

    pub(crate) fn checksum_failed(&self, member: &Member, what: &str) {
        if worth_logging(self.count(member.id(), |errors| &mut errors.checksum)) {
            log::warn!("{}: bad checksum in {what}", member.name());
        }
    }
}

/// A dying disk must not flood the log.
fn worth_logging(count: u64) -> bool {
    count <= 1000 || count.is_multiple_of(1000)
}
