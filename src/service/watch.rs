//! Notices disks that fail, vanish, are swapped or come back.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Layout, Service, survey};
use crate::meta::{Front, Standing};
use crate::pool::{Batch, Bay, Cause, Found, Member, Patience, SLOW, not_responding};
use crate::text::escape;
use crate::time::Instant;

pub(super) const DIVERGED: &str = "was written to apart from the other disks, and may hold files that they lack; \
     once emptied, it is used again";
/// A disk that keeps failing is tried again after twice as long each time, up to this.
const LONGEST_BACKOFF: Duration = Duration::from_secs(600);
/// Enough for a slow link. A disk that has to spin up is found by a later look.
const LONGEST_LOOK: Duration = Duration::from_secs(10);

/// Where disks are looked for.
pub(super) struct Bays {
    /// For each path: when it was last admitted, and its backoff.
    admissions: Mutex<Admissions>,
    all: Mutex<Vec<Arc<Bay>>>,
    layout: Mutex<Layout>,
}

type Admissions = BTreeMap<PathBuf, (Instant, Duration)>;

impl Bays {
    pub(super) fn new(all: Vec<Arc<Bay>>, layout: Layout) -> Bays {
        Bays { admissions: Mutex::default(), all: Mutex::new(all), layout: Mutex::new(layout) }
    }

    pub(super) fn all(&self) -> Vec<Arc<Bay>> {
        self.all.lock().clone()
    }

    pub(super) fn layout(&self) -> Layout {
        self.layout.lock().clone()
    }

    pub(super) fn forget(&self, bay: &Arc<Bay>) {
        bay.set(Found::Failed("no longer listed".into()));
        self.all.lock().retain(|other| !Arc::ptr_eq(bay, other));
    }
}

impl Service {
    /// Takes on the paths of a config that may have been edited.
    pub(super) fn set_layout(&self, layout: &Layout) {
        let mut all = self.bays.all.lock();
        for path in &layout.disks {
            if all.iter().all(|bay| bay.path != *path) {
                all.push(Bay::new(&self.pool.env, path.clone()));
            }
        }
        *self.bays.layout.lock() = layout.clone();
    }

    /// Faults the disks that are gone or hung, and lets go of the former. It asks only for what the
    /// kernel has cached, so that disks can sleep.
    pub(super) fn check_disks(&self) {
        let pool = &self.pool;
        let mut held: Vec<_> = self
            .bays
            .all()
            .into_iter()
            .filter_map(|bay| Some((bay.found().member()?.clone(), bay)))
            .collect();
        let (hung, answering): (Vec<_>, Vec<_>) =
            held.iter().map(|(member, _)| member).partition(|member| member.has_hung());
        // Those that the pool cannot do without are given longer, by whoever waits for them.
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
        for ((member, bay), outcome) in held.iter().zip(batch.wait(Patience::Brief(SLOW))) {
            match outcome {
                Ok(space) => pool.note_space(member, space),
                Err(error) if matches!(Cause::of(&error), Cause::NoAnswer | Cause::Shortage) => {}
                Err(error) => {
                    member.set_fault(&error);
                    pool.detach(member);
                    bay.lose(member, Found::Failed(error.to_string()));
                }
            }
        }
    }

    /// Checks the disks, and admits those that have come back. `eager` overrides the backoff.
    pub(crate) fn watch(&self, eager: bool) {
        self.check_disks();
        self.admit_returned(eager);
    }

    pub(super) fn admit_returned(&self, eager: bool) {
        let (pool, _changing) = (&self.pool, self.upkeep.membership().lock());
        let mut admissions = self.bays.admissions.lock();
        if self.store.superseded().is_some() {
            return;
        }
        if eager {
            pool.forget_refusals();
        }
        let is_due = |bay: &Bay, member: &Member| match member.is_set_aside_as_full() {
            true => !pool.still_refuses(member),
            false => {
                admissions.get(&bay.path).is_none_or(|(at, backoff)| self.now() >= *at + *backoff)
            }
        };
        let mut bays = self.bays.all();
        bays.retain(|bay| {
            let found = bay.found();
            found.member().is_none_or(|old| old.fault().is_some() && (eager || is_due(bay, old)))
        });
        if eager {
            // What was sent to a disk that has just recovered, or was just let go, ends in a moment.
            let until = self.now() + SLOW;
            while bays.iter().any(|bay| !bay.is_quiet() && !bay.is_stalled()) && self.now() < until
            {
                pool.env.clock.sleep(Duration::from_millis(10));
            }
        }
        bays.retain(|bay| bay.is_quiet());
        let patience = if eager { Patience::Quorum(0) } else { Patience::Brief(LONGEST_LOOK) };
        for (bay, found) in bays.iter().zip(Bay::look(&pool.env, &bays, patience)) {
            let before = bay.found();
            before.member().into_iter().for_each(|old| self.pool.detach(old));
            bay.set(found.clone());
            if let Some(member) = found.member() {
                match self.admit(bay, member) {
                    Ok(()) => note_admission(&mut admissions, bay, self.now()),
                    Err(verdict) => bay.set(verdict),
                }
            }
            match bay.found() {
                Found::Disk { .. } => log::info!("{}: found", escape(&bay.path)),
                now if now.describe() != before.describe() => {
                    log::warn!("{}: {}", escape(&bay.path), now.describe())
                }
                _ => {}
            }
        }
    }

    /// Names a disk that is newer than the open pool, which writing would leave behind for good.
    pub(super) fn newer_disk(&self) -> Option<String> {
        let bay = self.bays.all().into_iter().find(|bay| matches!(bay.found(), Found::Ahead))?;
        Some(format!("{} {}", escape(&bay.path), Found::Ahead.describe()))
    }

    /// Takes a labelled disk into use, or says what it is instead.
    fn admit(&self, bay: &Arc<Bay>, member: &Arc<Member>) -> Result<(), Found> {
        let (pool, failed) = (&self.pool, |error: io::Error| Found::Failed(error.to_string()));
        if member.label.pool != pool.id {
            return Err(survey::of_another_pool(member));
        }
        // The same disk may have had another path, where a write to it could still be under way.
        let was_here = |other: &&Arc<Bay>| !Arc::ptr_eq(other, bay) && other.last_held(member.id());
        for other in self.bays.all().iter().filter(was_here) {
            match other.found().member() {
                Some(old) => return Err(survey::copy_of(old)),
                None if !other.is_quiet() => {
                    return Err(Found::Failed("waiting for earlier writes to end".into()));
                }
                None => {}
            }
        }
        if !survey::lock(member, self.access).map_err(failed)? {
            return Err(Found::Failed("in use by another cascadefs process".into()));
        }
        let mut batch = Batch::new();
        batch.read(member, Front::read);
        let front = batch.wait_one(Patience::Quorum(0)).map_err(failed)?;
        if let Some(what) = front.newer {
            return Err(Found::Newer(what));
        }
        let standing = self.store.lock_mirrors().judge(&front);
        match standing {
            Standing::Behind => {}
            Standing::Ahead => return Err(Found::Ahead),
            Standing::Diverged => return Err(Found::Foreign(DIVERGED.into())),
        }
        let members = std::slice::from_ref(member);
        pool.attach(members);
        if pool.with_roster(|roster| roster.seat(member.id()).is_some()) {
            if self.store.is_writing() {
                pool.prepare(members, Patience::Quorum(0));
            }
            self.store.lock_mirrors().join(member.clone(), front);
            self.upkeep.list_shards_on([member.id()]);
        }
        Ok(())
    }
}

fn note_admission(admissions: &mut Admissions, bay: &Bay, now: Instant) {
    let backoff = match admissions.get(&bay.path) {
        Some((at, backoff)) if now - *at < LONGEST_BACKOFF * 6 => {
            (*backoff * 2).min(LONGEST_BACKOFF)
        }
        _ => Duration::from_secs(2),
    };
    admissions.insert(bay.path.clone(), (now, backoff));
}
