//! Puts a pool together from the disks at hand.

use std::sync::Arc;

use parking_lot::Mutex;

use super::survey::{self, Witness};
use super::watch::Bays;
use super::{Access, Layout, Opening, Policy, Service, create};
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino};
use crate::meta::{Head, Meta};
use crate::pool::{Bay, Cause, Env, Found, Patience, Pool, Remembered};
use crate::store::{Majority, OnDamage, StoreAdmin};
use crate::upkeep::Upkeep;

impl Service {
    /// As `open`, on any host.
    pub(crate) fn open_on(
        env: Env,
        layout: &Layout,
        policy: Policy,
        opening: Opening,
    ) -> Result<Arc<Service>> {
        let mut bays: Vec<_> =
            layout.disks.iter().map(|path| Bay::new(&env, path.clone())).collect();
        let opened = assemble(&env, layout, &opening, &mut bays);
        if opened.is_err() {
            bays.iter().for_each(|bay| bay.set(Found::Failed("closed".into())));
        }
        let (store, is_new) = opened?;
        let (fs, pool) = (Fs::new(store.client()), store.pool().clone());
        let created = fs.inode(Ino::ROOT).map_or_else(|_| fs.now(), |root| root.born);
        let mut service = Service {
            auto_repair: policy.auto_repair,
            upkeep: Upkeep::new(store.clone(), policy, created.0),
            file_jobs: Mutex::default(),
            bays: Bays::new(bays, layout.clone()),
            threads: Default::default(),
            access: opening.access,
            read_only: Some("the pool was opened read-only".into()),
            fs,
            store,
            pool,
        };
        if !is_new {
            service.upkeep.list_shards_on(service.pool.members().iter().map(|member| member.id()));
        }
        if opening.access.may_write() {
            service.read_only = match service.begin_writing(opening.access.majority()) {
                Ok(()) => None,
                Err(busy @ Error::Busy(_)) => return Err(busy),
                Err(error) if is_new || opening.access.majority() == Majority::Waived => {
                    return Err(Error::Unavailable(format!("{error}{}", service.faults())));
                }
                Err(error) => Some(error.to_string()),
            };
        }
        Ok(Arc::new(service))
    }

    pub(super) fn begin_writing(&self, majority: Majority) -> Result<()> {
        if let Some(why) = self.newer_disk() {
            return Err(Error::Refused(why));
        }
        if let Some(why) = self.store.superseded() {
            return Err(Error::Refused(why));
        }
        if let Some(why) = self.store.unreadable_log() {
            if self.access != Access::Degraded {
                let way_out =
                    "reconnect any disk that is away, or accept the loss with `mount -o degraded`";
                return Err(Error::Refused(format!("{why}; {way_out}")));
            }
            log::error!("{why}; writing all the same, as `-o degraded` asks");
        }
        let mut members = self.pool.members();
        // Without a quorum, not even the files of a returning disk are touched.
        if majority == Majority::Waived || self.store.lock_mirrors().expects_quorum() {
            members.retain(|member| !member.is_writable() && member.fault().is_none());
            self.pool.prepare(&members, Patience::Quorum(1));
        }
        if let Some(held) = members.iter().find(|member| member.fault_cause() == Some(Cause::Rival))
        {
            let name = held.name();
            return Err(Error::Busy(format!("{name} is in use by another cascadefs process")));
        }
        self.fs.begin_writing(majority)
    }

    fn faults(&self) -> String {
        let members = self.pool.members();
        members
            .iter()
            .filter_map(|member| Some(format!("\n  {}: {}", member.name(), member.fault()?)))
            .collect()
    }
}

/// Also says whether the pool is new.
fn assemble(
    env: &Env,
    layout: &Layout,
    opening: &Opening,
    bays: &mut Vec<Arc<Bay>>,
) -> Result<(StoreAdmin, bool)> {
    survey::look(env, bays)?;
    let mut witnesses = match survey::choose_pool(bays, opening.expect.as_deref())? {
        Some(pool) => survey::hear(bays, pool, opening.access)?,
        None => Vec::new(),
    };
    let newest = survey::newest(&witnesses);
    let is_new = newest.is_none();
    let may_create = opening.create && opening.expect.is_none() && opening.access.may_write();
    let (head, witnesses) = match newest {
        Some(head) => {
            let head = settle(env, opening.access, bays, &mut witnesses, head)?;
            (head, witnesses)
        }
        None if may_create && create::is_possible(bays, &witnesses) => {
            create::create(env, layout, bays)?
        }
        None => return Err(no_pool(bays, opening, &witnesses)),
    };
    let (seated, retired): (Vec<_>, Vec<_>) =
        witnesses.into_iter().partition(|w| head.roster.seat(w.member.id()).is_some());
    let (found, all, needed) = (seated.len(), head.roster.seats.len(), head.roster.code.k());
    if found < if opening.access == Access::Salvage { 1 } else { needed } {
        let missing = survey::absences(bays, |member| head.roster.seat(member.id()).is_some());
        return Err(Error::Unavailable(format!(
            "only {found} of {all} disks found; {needed} are needed to read this pool{missing}"
        )));
    }
    let pool = Pool::new(head.pool, env.clone(), head.roster.clone());
    if has_moved(&head, &seated) {
        pool.edit_roster(|roster| {
            roster.seats.iter_mut().for_each(|seat| seat.path = Remembered::default())
        });
    }
    pool.attach(
        &seated.iter().chain(&retired).map(|witness| witness.member.clone()).collect::<Vec<_>>(),
    );
    let meta =
        Meta::open(pool.clone(), head, seated.into_iter().map(|w| (w.member, w.front)).collect())?;
    let on_damage =
        if opening.access == Access::Salvage { OnDamage::Salvage } else { OnDamage::Fail };
    Ok((StoreAdmin::open(pool, meta, on_damage)?, is_new))
}

/// Whether no disk is where it was. This may then be a copy of a pool, and the remembered paths
/// those of the original.
fn has_moved(head: &Head, witnesses: &[Witness]) -> bool {
    !witnesses
        .iter()
        .any(|w| head.roster.seat(w.member.id()).is_some_and(|seat| seat.path.is(&w.bay.path)))
}

/// Sorts out copies and rival histories, and adds the members that are no longer listed but still
/// at their remembered paths. Returns the newest head of them all.
fn settle(
    env: &Env,
    access: Access,
    bays: &mut Vec<Arc<Bay>>,
    witnesses: &mut Vec<Witness>,
    mut head: Head,
) -> Result<Head> {
    survey::check_history(witnesses, &head)?;
    survey::drop_copies(witnesses, &head);
    if access == Access::Salvage || has_moved(&head, witnesses) {
        return Ok(head);
    }
    // A disk found this way may have a newer head, which remembers other paths.
    loop {
        let hints = unlisted_bays(env, bays, witnesses, &head);
        if hints.is_empty() {
            return Ok(head);
        }
        bays.extend(hints.iter().cloned());
        survey::look(env, &hints)?;
        let mut heard = survey::hear(&hints, head.pool, access)?;
        heard.sort_by_key(|witness| std::cmp::Reverse(witness.front.position()));
        for witness in heard {
            // Only the newer of two histories can tell whether the other led to it.
            let is_apart = match witness.front.head.as_ref().filter(|own| own.mark > head.mark) {
                Some(newer) => witnesses.iter().any(|other| other.front.diverges_from(newer)),
                None => witness.front.diverges_from(&head),
            };
            if is_apart || witnesses.iter().any(|w| w.member.id() == witness.member.id()) {
                witness.bay.set(Found::Foreign(super::watch::DIVERGED.into()));
            } else {
                witnesses.push(witness);
                head = survey::newest(witnesses).unwrap_or(head);
            }
        }
    }
}

/// The remembered paths of the members not yet found, unless they have been looked at.
fn unlisted_bays(env: &Env, bays: &[Arc<Bay>], found: &[Witness], head: &Head) -> Vec<Arc<Bay>> {
    let unseen =
        head.roster.seats.iter().filter(|seat| found.iter().all(|w| w.member.id() != seat.id));
    let mut paths: Vec<_> = unseen.filter_map(|seat| seat.path.get()).collect();
    paths.retain(|path| bays.iter().all(|bay| bay.path != *path));
    paths.sort();
    paths.dedup();
    paths.into_iter().map(|path| Bay::new(env, path.to_owned())).collect()
}

fn no_pool(bays: &[Arc<Bay>], opening: &Opening, witnesses: &[Witness]) -> Error {
    for bay in bays {
        if let Some(member) = bay.found().member() {
            let ours = witnesses.iter().any(|witness| Arc::ptr_eq(&witness.bay, bay));
            bay.set(if ours {
                Found::Failed("has no readable metadata".into())
            } else {
                survey::of_another_pool(member)
            });
        }
    }
    let missing = survey::absences(bays, |_| false);
    Error::Unavailable(match &opening.expect {
        Some(pool) => format!(
            "no disk of pool {pool} was found; are the disks mounted?{missing}\n\
             To start a new pool instead, delete the .pool file beside the config."
        ),
        None if opening.create => {
            format!("no pool was found, and a new one needs empty directories{missing}")
        }
        None => format!("no pool was found; the first `cascadefs mount` creates one{missing}"),
    })
}
