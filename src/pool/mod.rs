//! The members of a pool: which are at hand, their health, their space, and the threads that do
//! their I/O.

mod batch;
mod bay;
mod member;
mod pace;
mod roster;
mod space;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::RwLock;

pub(crate) use batch::{Batch, HUNG, Patience, SLOW};
pub(crate) use bay::{Bay, Found};
pub(crate) use member::{MIRROR, Member, PACKS};
pub(crate) use roster::{MOST_DISKS, Remembered, Roster, Seat, is_majority};
pub(crate) use space::{Room, data_capacity, reserve_of};

use crate::code::Params;
use crate::disk::{DiskId, DiskSpace, Host, Lock, Machine, PoolId};

/// Sizes that no format depends on. Tests shrink them so that small workloads reach every path.
#[derive(Clone, Debug)]
pub(crate) struct Tuning {
    /// Without threads every job runs at once on the caller's, in a repeatable order.
    pub threaded: bool,
    /// The data in a full pack.
    pub pack_bytes: usize,
    /// A commit seals the open pack from this size; below it the pack rides in the metadata.
    pub tail_bytes: usize,
    /// How much of the log is used.
    pub log_bytes: usize,
    /// Changed rows that call for a checkpoint.
    pub checkpoint_rows: usize,
}

impl Default for Tuning {
    fn default() -> Tuning {
        Tuning {
            threaded: true,
            pack_bytes: 32 << 20,
            tail_bytes: 2 << 20,
            log_bytes: 2 << 20,
            checkpoint_rows: 16_384,
        }
    }
}

/// What a pool runs on.
#[derive(Clone)]
pub(crate) struct Env {
    pub host: Arc<dyn Host>,
    pub tuning: Tuning,
}

impl Default for Env {
    fn default() -> Env {
        Env { host: Arc::new(Machine), tuning: Tuning::default() }
    }
}

pub(crate) struct Pool {
    pub id: PoolId,
    pub env: Env,
    state: RwLock<State>,
}

struct State {
    roster: Roster,
    /// The members whose seats a crash would undo.
    newcomers: Vec<DiskId>,
    /// The disks at hand. One that has been replaced has no seat, and is only read.
    attached: BTreeMap<DiskId, Arc<Member>>,
    devices: BTreeMap<u64, DiskSpace>,
}

impl State {
    fn seated(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.roster.seats.iter().filter_map(|seat| self.attached.get(&seat.id))
    }

    /// Whether shards may go to `member`. Left with shards and no seat by a crash, a newcomer would
    /// pass for a replaced disk, so it gets none unless no pack could be sealed without it.
    fn takes_shards(&self, member: &Member) -> bool {
        let is_settled = |seat: &&Seat| {
            !seat.leaving
                && !self.newcomers.contains(&seat.id)
                && self.attached.get(&seat.id).is_some_and(|member| member.is_writable())
        };
        member.is_writable()
            && (!self.newcomers.contains(&member.id())
                || self.roster.seats.iter().filter(is_settled).count() < self.roster.code.k())
    }

    fn sharers(&self, member: &Member) -> u64 {
        self.seated().filter(|other| other.site.device == member.site.device).count() as u64
    }

    /// A device that several disks share is counted once, in equal parts.
    fn share_of(&self, member: &Member) -> DiskSpace {
        let space = self.devices.get(&member.site.device).unwrap_or(&member.site.space);
        let sharers = self.sharers(member).max(1);
        DiskSpace { total: space.total / sharers, free: space.free / sharers }
    }

    /// Brings what is remembered of the members at hand up to date.
    fn remember(&mut self) {
        for at in 0..self.roster.seats.len() {
            let Some(member) = self.attached.get(&self.roster.seats[at].id) else { continue };
            let (shared, capacity) = (self.sharers(member) > 1, self.share_of(member).total);
            let seat = &mut self.roster.seats[at];
            seat.path = Remembered::new(&member.path);
            seat.mount_point = Remembered::new(&member.site.mount_point);
            // Its neighbours may only be away, so a disk that shared goes on counting as sharing.
            seat.shared |= shared;
            seat.capacity = capacity;
        }
    }
}

impl Pool {
    pub(crate) fn new(id: PoolId, env: Env, roster: Roster) -> Arc<Pool> {
        let (newcomers, attached, devices) = Default::default();
        let state = State { roster, newcomers, attached, devices };
        Arc::new(Pool { id, env, state: RwLock::new(state) })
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
        self.state.write().newcomers.retain(|&id| roster.seat(id).is_none());
    }

    pub(crate) fn code(&self) -> Params {
        self.state.read().roster.code
    }

    /// The disk with this id, if it can be read.
    pub(crate) fn disk(&self, id: DiskId) -> Option<Arc<Member>> {
        self.state.read().attached.get(&id).cloned()
    }

    /// The members at hand, in the roster's order.
    pub(crate) fn members(&self) -> Vec<Arc<Member>> {
        self.state.read().seated().cloned().collect()
    }

    /// Whether every member is at hand and working.
    pub(crate) fn is_complete(&self) -> bool {
        let state = self.state.read();
        state.seated().filter(|member| member.fault().is_none()).count() == state.roster.seats.len()
    }

    pub(crate) fn attach(&self, members: &[Arc<Member>]) {
        let mut state = self.state.write();
        for member in members {
            state.devices.insert(member.site.device, member.site.space);
            state.attached.insert(member.id(), member.clone());
        }
        state.remember();
    }

    /// Stops using `member`, unless another has taken its place.
    pub(crate) fn detach(&self, member: &Arc<Member>) {
        let mut state = self.state.write();
        if state.attached.get(&member.id()).is_some_and(|other| Arc::ptr_eq(member, other)) {
            state.attached.remove(&member.id());
        }
    }

    /// Opens `members` for writing. One that cannot be is faulted.
    pub(crate) fn prepare(&self, members: &[Arc<Member>], patience: Patience) {
        let mut batch = Batch::new();
        members.iter().for_each(|member| batch.write(member, Member::prepare));
        for (member, outcome) in members.iter().zip(batch.wait(patience)) {
            match outcome {
                Ok(0) => {}
                Ok(_) => self.checksum_failed(member, "its label"),
                Err(error) => self.write_failed(member, &error),
            }
        }
    }

    /// Lets go of every disk, so that another process may open the pool.
    pub(crate) fn release(&self) {
        for member in std::mem::take(&mut self.state.write().attached).values() {
            let _ = member.disk.lock(Lock::None);
        }
    }

    fn count(&self, id: DiskId, counter: impl FnOnce(&mut roster::Errors) -> &mut u64) -> u64 {
        let mut state = self.state.write();
        state.roster.seats.iter_mut().find(|seat| seat.id == id).map_or(0, |seat| {
            let count = counter(&mut seat.errors);
            *count = count.saturating_add(1);
            *count
        })
    }

    pub(crate) fn write_failed(&self, member: &Member, error: &io::Error) {
        if member.fault().is_none() {
            self.count(member.id(), |errors| &mut errors.write);
        }
        member.set_fault(error);
    }

    /// Runs a read of `bytes`, and has later reads go around a disk that lags far behind the others.
    pub(crate) fn paced<T>(&self, member: &Member, bytes: usize, read: impl FnOnce() -> T) -> T {
        let began = Instant::now();
        let outcome = read();
        if self.env.tuning.threaded {
            let (now, state) = (Instant::now(), self.state.read());
            let others = state.seated().filter(|other| other.id() != member.id());
            let mut peers: Vec<_> = others.map(|other| other.pace.lock().usual()).collect();
            drop(state);
            peers.sort_unstable();
            let median = peers.get(peers.len() / 2).copied().unwrap_or_default();
            let lags = member.pace.lock().note(now, now - began, bytes, median);
            if lags {
                member.shun();
            }
        }
        outcome
    }

    pub(crate) fn read_failed(&self, member: &Member, what: &str, error: &io::Error) {
        if error.kind() == io::ErrorKind::TimedOut {
            member.shun();
        } else if worth_logging(self.count(member.id(), |errors| &mut errors.read)) {
            log::warn!("{}: cannot read {what}: {error}", member.name());
        }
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
