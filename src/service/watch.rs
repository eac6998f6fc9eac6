//! Notices disks that fail, vanish, are swapped or come back.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::offline::OFFLINE;
use super::{Layout, Service, survey};
use crate::meta::{MirrorHeader, Standing};
use crate::pool::{Batch, Cause, Deadline, DiskPath, Member, Probe, SLOW, not_responding};
use crate::text::escape;
use crate::time::Instant;

pub(super) const DIVERGED: &str = "was written to apart from the other disks, and may hold files that they lack; \
     once emptied, it is used again";
/// A disk that keeps failing is tried again after twice as long each time, up to this.
const LONGEST_BACKOFF: Duration = Duration::from_secs(600);
/// How long a background probe waits. It is enough for a slow link; a disk that has to spin up is
/// found by a later probe.
const LONGEST_LOOK: Duration = Duration::from_secs(10);

/// When a disk that has failed is tried again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Retry {
    Now,
    AfterBackoff,
}

/// Where disks are looked for.
pub(super) struct DiskPaths {
    /// For each path: when it was last admitted, and its backoff.
    admissions: Mutex<Admissions>,
    all: Mutex<Vec<Arc<DiskPath>>>,
    layout: Mutex<Layout>,
}

type Admissions = BTreeMap<PathBuf, (Instant, Duration)>;

impl DiskPaths {
    pub(super) fn new(all: Vec<Arc<DiskPath>>, layout: Layout) -> DiskPaths {
        DiskPaths { admissions: Mutex::default(), all: Mutex::new(all), layout: Mutex::new(layout) }
    }

    pub(super) fn all(&self) -> Vec<Arc<DiskPath>> {
        self.all.lock().clone()
    }

    pub(super) fn layout(&self) -> Layout {
        self.layout.lock().clone()
    }

    pub(super) fn forget(&self, disk_path: &Arc<DiskPath>) {
        disk_path.set(Probe::Failed("no longer listed".into()));
        self.all.lock().retain(|other| !Arc::ptr_eq(disk_path, other));
    }
}

impl Service {
    /// Takes on the paths of a config that may have been edited.
    pub(super) fn set_layout(&self, layout: &Layout) {
        let mut all = self.disk_paths.all.lock();
        for path in &layout.disks {
            if all.iter().all(|disk_path| disk_path.path != *path) {
                all.push(DiskPath::new(&self.pool.env, path.clone()));
            }
        }
        *self.disk_paths.layout.lock() = layout.clone();
    }

    /// Faults the disks that are gone or hung, and lets go of the former. It asks only for what the
    /// kernel has cached, so that disks can sleep.
    pub(super) fn check_disks(&self) {
        let pool = &self.pool;
        let mut held: Vec<_> = self
            .disk_paths
            .all()
            .into_iter()
            .filter_map(|disk_path| Some((disk_path.last_probe().member()?.clone(), disk_path)))
            .collect();
        let (hung, answering): (Vec<_>, Vec<_>) =
            held.iter().map(|(member, _)| member).partition(|member| member.has_hung());
        // Hung disks are faulted here only if the others form a quorum. Otherwise the pool needs
        // them, and whoever waits for them gives them longer.
        if answering.iter().filter(|member| member.stalled_for() < SLOW).count()
            >= pool.with_roster(|roster| roster.quorum())
        {
            hung.iter().for_each(|member| member.set_fault(&not_responding()));
        }
        held.retain(|(member, _)| member.stalled_for() < SLOW);
        let mut batch = Batch::new();
        held.iter().for_each(|(member, _)| {
            batch.read(member, |member| member.probe().and_then(|()| member.disk.space()))
        });
        for ((member, disk_path), outcome) in held.iter().zip(batch.wait(Deadline::After(SLOW))) {
            match outcome {
                Ok(space) => pool.note_space(member, space),
                Err(error) if matches!(Cause::of(&error), Cause::NoAnswer | Cause::Shortage) => {}
                Err(error) => {
                    member.set_fault(&error);
                    pool.detach(member);
                    disk_path.lose(member, Probe::Failed(error.to_string()));
                }
            }
        }
    }

    /// Checks the disks, and admits those that have come back, however lately they failed.
    pub(crate) fn watch_now(&self) {
        self.check_disks();
        self.admit_returned(Retry::Now);
    }

    /// As `watch_now`, but a disk that keeps failing has to wait its turn.
    pub(super) fn watch_with_backoff(&self) {
        self.check_disks();
        self.admit_returned(Retry::AfterBackoff);
    }

    pub(super) fn admit_returned(&self, retry: Retry) {
        let eager = retry == Retry::Now;
        let (pool, _changing) = (&self.pool, self.upkeep.membership().lock());
        let mut admissions = self.disk_paths.admissions.lock();
        if self.store.superseded().is_some() {
            return;
        }
        if eager {
            pool.forget_refusals();
        }
        let is_due = |disk_path: &DiskPath, member: &Member| match member.is_set_aside_as_full() {
            true => !pool.still_refuses(member),
            false => admissions
                .get(&disk_path.path)
                .is_none_or(|(at, backoff)| self.now() >= *at + *backoff),
        };
        let mut disk_paths = self.disk_paths.all();
        disk_paths.retain(|disk_path| {
            let found = disk_path.last_probe();
            found
                .member()
                .is_none_or(|old| old.fault().is_some() && (eager || is_due(disk_path, old)))
        });
        // A disk that has been replaced, and is no longer listed, is not worth trying for ever.
        let (listed, records) = (self.disk_paths.layout().disks, pool.roster().records);
        disk_paths.retain(|it| {
            eager || listed.contains(&it.path) || records.iter().any(|old| old.path.is(&it.path))
        });
        let is_left_alone = |it: &DiskPath| {
            records.iter().any(|record| record.path.is(&it.path) && self.is_offline(record.id))
        };
        disk_paths.retain(|disk_path| eager || !is_left_alone(disk_path));
        if eager {
            // Only a path with no I/O under way is probed. Jobs on a disk that has just recovered
            // or been closed end in a moment, so wait briefly for them.
            let until = self.now() + SLOW;
            while disk_paths
                .iter()
                .any(|disk_path| !disk_path.is_quiet() && !disk_path.is_stalled())
                && self.now() < until
            {
                pool.env.clock.sleep(Duration::from_millis(10));
            }
        }
        disk_paths.retain(|disk_path| disk_path.is_quiet());
        let deadline = if eager { Deadline::UNTIL_HUNG } else { Deadline::After(LONGEST_LOOK) };
        for (disk_path, found) in
            disk_paths.iter().zip(DiskPath::look(&pool.env, &disk_paths, deadline))
        {
            let before = disk_path.last_probe();
            before.member().into_iter().for_each(|old| self.pool.detach(old));
            disk_path.set(found.clone());
            if let Some(member) = found.member() {
                match self.admit(disk_path, member) {
                    Ok(()) => note_admission(&mut admissions, disk_path, self.now()),
                    Err(verdict) => disk_path.set(verdict),
                }
            }
            match disk_path.last_probe() {
                Probe::Disk { .. } => log::info!("{}: found", escape(&disk_path.path)),
                now if now.describe() != before.describe() => {
                    log::warn!("{}: {}", escape(&disk_path.path), now.describe())
                }
                _ => {}
            }
        }
    }

    /// Names a disk that is newer than the open pool, which writing would leave behind for good.
    pub(super) fn newer_disk(&self) -> Option<String> {
        let disk_path = self
            .disk_paths
            .all()
            .into_iter()
            .find(|disk_path| matches!(disk_path.last_probe(), Probe::Ahead))?;
        Some(format!("{} {}", escape(&disk_path.path), Probe::Ahead.describe()))
    }

    /// Takes a labelled disk into use, or says what it is instead.
    #[expect(clippy::result_large_err, reason = "it runs once for each disk that turns up")]
    fn admit(&self, disk_path: &Arc<DiskPath>, member: &Arc<Member>) -> Result<(), Probe> {
        let (pool, failed) = (&self.pool, |error: io::Error| Probe::Failed(error.to_string()));
        if member.label.pool != pool.id {
            return Err(survey::of_another_pool(member));
        }
        if self.is_offline(member.id()) {
            return Err(Probe::Failed(OFFLINE.into()));
        }
        // The same disk may have had another path, where a write to it could still be under way.
        let was_here =
            |other: &&Arc<DiskPath>| !Arc::ptr_eq(other, disk_path) && other.last_held(member.id());
        for other in self.disk_paths.all().iter().filter(was_here) {
            match other.last_probe().member() {
                Some(old) => return Err(survey::copy_of(old)),
                None if !other.is_quiet() => {
                    return Err(Probe::Failed("waiting for earlier writes to end".into()));
                }
                None => {}
            }
        }
        if !survey::lock(member, self.access).map_err(failed)? {
            return Err(Probe::Failed("in use by another cascadefs process".into()));
        }
        let mut batch = Batch::new();
        let cipher = pool.cipher.clone();
        batch.read(member, move |member| MirrorHeader::read(member, cipher.as_deref()));
        let header = batch.wait_one(Deadline::UNTIL_HUNG).map_err(failed)?;
        if let Some(what) = header.newer {
            return Err(Probe::Newer(what));
        }
        let standing = self.store.lock_mirrors().judge(&header);
        match standing {
            Standing::Behind => {}
            Standing::Ahead => return Err(Probe::Ahead),
            Standing::Diverged => return Err(Probe::Foreign(DIVERGED.into())),
        }
        let members = std::slice::from_ref(member);
        pool.attach(members);
        if pool.with_roster(|roster| roster.record(member.id()).is_some()) {
            if self.store.is_writing() {
                pool.prepare(members, Deadline::UNTIL_HUNG);
            }
            self.store.lock_mirrors().join(member.clone(), header);
            self.upkeep.list_shards_on([member.id()]);
        }
        Ok(())
    }
}

fn note_admission(admissions: &mut Admissions, disk_path: &DiskPath, now: Instant) {
    let backoff = match admissions.get(&disk_path.path) {
        Some((at, backoff)) if now - *at < LONGEST_BACKOFF * 6 => {
            (*backoff * 2).min(LONGEST_BACKOFF)
        }
        _ => Duration::from_secs(2),
    };
    admissions.insert(disk_path.path.clone(), (now, backoff));
}
