//! Names the files that cannot be read.
//!
//! Nothing leads from an address back to a file. So a search first learns which bytes the weak packs
//! have lost, and if there are any, it walks all names and extents. That takes hours on a large pool,
//! and so a search can be stopped and taken up again.
//!
//! `status` gives a search of its own a fraction of a second, which is enough for most pools. If it
//! is not, upkeep is asked to make one in the background, and `status` answers from the last that
//! ended. That list is complete for as long as neither the weak packs nor the files change.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::Service;
use crate::error::{Error, Result};
use crate::fs::{Ino, Kind, SnapshotWalk, Visit, Walk};
use crate::pack::{Pack, PackKey, Shard, ShardState, SuspectList};
use crate::store::{Group, Losses, Shape, Total, View};
use crate::text::escape;
use crate::time::Instant;
use crate::upkeep::Effort;

/// How long `status` or an alert searches.
const INLINE: Duration = Duration::from_millis(400);
/// Nor does `status` look at more packs and names than this, so that a monitor which asks every few
/// seconds costs little even where the metadata is quick to read.
const MOST_LOOKS: usize = 5000;
/// A step in the background is short, since repair waits for it.
const STEP: Duration = Duration::from_millis(50);
/// How long `status` spends on striking files off an old list that have been deleted or restored.
const RECHECK: Duration = Duration::from_millis(200);
/// A pool with no more files and data than this is always searched to the end, so that its answer
/// does not depend on how busy the machine is.
const FEW_FILES: u64 = 1000;
const FEW_BYTES: u64 = 256 << 20;
/// If only files have changed since a search, the next waits this many times as long as it took.
const REST: u32 = 10;
const KEYS_AT_ONCE: usize = 4096;
/// Unless the operator asks for them all, a search ends at this many names, and goes by this many
/// packs. Too many lost disks would otherwise put every name of the pool into memory.
const MOST_NAMED: usize = 10_000;

/// The packs that have fewer sound shards than they need. They may still be readable, since a
/// damaged shard gives what is left of it.
#[derive(Default)]
pub(super) struct WeakPacks {
    keys: BTreeSet<PackKey>,
    /// The shapes whose packs are yet to be looked up, each with the key to go on from.
    shapes: Vec<(Shape, PackKey)>,
    /// It differs if other packs are weak, or in other ways.
    pub fingerprint: u64,
}

impl WeakPacks {
    pub(super) fn add(&mut self, shape: &Shape, group: Group) {
        match group {
            Group::Indexed(_) => self.shapes.push((shape.clone(), PackKey(0))),
            Group::Single(key) => _ = self.keys.insert(key),
        }
    }

    /// Takes some more keys from the index.
    pub(super) fn look_up(&mut self, view: &View) -> Result<()> {
        let mut budget = KEYS_AT_ONCE;
        while let Some((shape, from)) = self.shapes.last_mut().filter(|_| budget > 0) {
            let keys = view.packs_of_shape(shape, *from, budget)?;
            match keys.get(budget - 1) {
                Some(last) => *from = PackKey(last.0 + 1),
                None => _ = self.shapes.pop(),
            }
            budget -= keys.len().max(1);
            self.keys.extend(keys);
        }
        Ok(())
    }

    fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.shapes.is_empty()
    }
}

/// Whether some data is unreadable.
#[derive(PartialEq, Eq)]
pub(super) enum Loss {
    None,
    /// There was no time to try every weak pack.
    Unknown,
    /// With its cause, in words.
    Found(String),
}

#[derive(Default)]
pub(super) struct Findings {
    pub paths: Vec<String>,
    /// Whether live data was seen to be unreadable, named or not.
    pub has_loss: bool,
    pub is_complete: bool,
}

/// What the outcome of a search depends on, beside the files.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Basis {
    weak_packs: u64,
    is_metadata_damaged: bool,
}

struct Search {
    basis: Basis,
    began: Instant,
    /// As `Store::changes_of_programs` had it then.
    changes: (u64, bool),
    weak: WeakPacks,
    suspects: SuspectList,
    losses: Losses,
    /// Why the first pack that has lost data did.
    cause: Option<String>,
    walk: Walk,
    /// It follows that walk.
    snapshots: Option<SnapshotWalk>,
    /// Each with its inode, unless it is a directory that cannot be listed.
    paths: BTreeMap<String, Option<(Ino, Kind)>>,
    /// Whether it has left out some packs or names, because they were too many.
    is_capped: bool,
}

struct Finished {
    search: Search,
    ended: Instant,
    /// The disks' errors by then. A damaged shard can get worse, which only these show.
    errors: u64,
}

/// The search in the background. `status` never takes the lock of the one under way.
#[derive(Default)]
pub(super) struct DamagedFiles {
    under_way: Mutex<Option<Search>>,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    is_wanted: bool,
    last: Option<Arc<Finished>>,
    /// What the latest search to get that far made of the weak packs.
    cause: Option<(Basis, Option<String>)>,
}

impl DamagedFiles {
    fn ask_for_search(&self) {
        self.known.lock().is_wanted = true;
    }

    fn cause(&self, basis: Basis) -> Option<Option<String>> {
        self.known.lock().cause.clone().filter(|(old, _)| *old == basis).map(|(_, cause)| cause)
    }
}

impl Search {
    fn new(service: &Service, weak: WeakPacks) -> Search {
        let is_metadata_damaged = service.upkeep.is_metadata_damaged();
        Search {
            basis: Basis { weak_packs: weak.fingerprint, is_metadata_damaged },
            began: service.now(),
            changes: service.store.changes_of_programs(),
            weak,
            suspects: service.store.packs().suspects(),
            losses: Losses::default(),
            cause: None,
            walk: Walk::new(),
            snapshots: None,
            paths: BTreeMap::new(),
            is_capped: false,
        }
    }

    /// Tries one weak pack. False if all have been tried.
    fn try_pack(&mut self, service: &Service) -> Result<bool> {
        let view = service.store.view();
        let Some(key) = self.weak.keys.pop_first() else {
            return self.weak.look_up(&view).map(|()| !self.weak.is_empty());
        };
        let is_live = view.live_bytes(key)? > 0;
        let Some(mut pack) = view.pack(key)?.filter(|_| is_live) else { return Ok(true) };
        drop(view);
        self.suspects.apply_to(&mut pack);
        if self.losses.add(&service.store, &pack)? && self.cause.is_none() {
            self.cause = Some(service.cause_of_loss(&pack));
        }
        Ok(true)
    }

    /// Looks at one name. False if all that may be damaged have been looked at.
    fn try_name(&mut self, service: &Service) -> Result<bool> {
        if self.losses.is_empty() && !self.basis.is_metadata_damaged {
            return Ok(false);
        }
        let goes_on = self.walk.step(&service.fs, |path, visit| {
            match visit {
                Visit::Entry(ino, kind) if service.is_damaged(ino, kind, &self.losses) => {
                    self.paths.insert(escape(path), Some((ino, kind)));
                }
                Visit::Failed(_) => _ = self.paths.insert(escape(path), None),
                _ => {}
            }
            Ok(())
        })?;
        if goes_on {
            return Ok(true);
        }
        let live = self.paths.values().flatten().map(|(ino, _)| *ino);
        let walk = self.snapshots.get_or_insert_with(|| SnapshotWalk::new(live));
        let is_damaged = |ino, kind| service.is_damaged(ino, kind, &self.losses);
        let mut name = |path: &Path, file| _ = self.paths.insert(escape(path), file);
        // Without the list of snapshots, the metadata is known to be damaged already.
        Ok(walk.step(&service.fs, &is_damaged, &mut name).unwrap_or(false))
    }

    /// Goes on until the end, and then returns true, or until the `deadline` or the most looks.
    fn run(&mut self, service: &Service, deadline: Option<Instant>) -> Result<bool> {
        let mut looks = 0;
        while (!self.weak.is_empty() && self.try_pack(service)?) || self.try_name(service)? {
            looks += 1;
            if deadline.is_some() && !self.weak.is_empty() && self.losses.len() >= MOST_NAMED {
                (self.weak, self.is_capped) = (WeakPacks::default(), true);
            }
            if deadline.is_some() && self.paths.len() >= MOST_NAMED {
                self.is_capped = true;
                break;
            }
            if deadline.is_some_and(|deadline| looks == MOST_LOOKS || service.now() >= deadline) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn findings(&self) -> Findings {
        let paths = self.paths.keys().cloned().collect();
        Findings { paths, has_loss: self.cause.is_some(), is_complete: !self.is_capped }
    }
}

impl Service {
    fn is_damaged(&self, ino: Ino, kind: Kind, losses: &Losses) -> bool {
        let is_lost = |span| losses.touch(&self.store, span);
        // Its snapshot may have been deleted meanwhile.
        let counts = |error: Error| ino.is_live() || !matches!(error, Error::Posix(Errno::STALE));
        (self.upkeep.is_metadata_damaged() && self.fs.inode(ino).is_err_and(counts))
            || (kind == Kind::File && self.fs.has_span(ino, is_lost).unwrap_or_else(counts))
    }

    fn cause_of_loss(&self, pack: &Pack) -> String {
        let (roster, readable) = (self.pool.roster(), self.readable());
        let is_bad =
            |shard: &&Shard| shard.state != ShardState::Whole || !readable.contains(&shard.disk);
        let name = |shard: &Shard| {
            roster.record(shard.disk).map_or("a replaced disk".into(), |record| record.name())
        };
        let names: Vec<_> = pack.shards.iter().filter(is_bad).map(name).collect();
        format!("their shards are lost or bad on {}", names.join(", "))
    }

    /// A number that moves whenever a read from a disk fails or gives bad bytes.
    pub(super) fn read_errors(&self) -> u64 {
        let records = self.pool.roster().records;
        let errors = records.iter().flat_map(|record| [record.errors.read, record.errors.checksum]);
        errors.fold(0, u64::wrapping_add)
    }

    /// When a search that someone waits for has to stop.
    fn inline_deadline(&self) -> Result<Option<Instant>> {
        let is_small = self.fs.most_inodes_in_a_tree()? <= FEW_FILES
            && self.store.view().total(Total::Packed)? <= FEW_BYTES;
        Ok((!is_small).then(|| self.now() + INLINE))
    }

    /// Whether a search that began as `new` does would find what `old` did.
    fn is_current(&self, old: &Finished, new: &Search) -> bool {
        (old.search.basis, old.errors) == (new.basis, self.read_errors())
            && old.search.changes == new.changes
            && !new.changes.1
    }

    /// Stops at the first pack that has lost data.
    pub(super) fn first_loss(&self) -> Result<Loss> {
        if self.upkeep.is_metadata_damaged() {
            return Ok(Loss::Found("a page of metadata is bad on every disk".into()));
        }
        let mut search = Search::new(self, self.shortfall()?.weak);
        let deadline = self.inline_deadline()?;
        while search.cause.is_none() && search.try_pack(self)? {
            if search.cause.is_none() && deadline.is_some_and(|deadline| self.now() >= deadline) {
                self.damaged_files.ask_for_search();
                let Some(cause) = self.damaged_files.cause(search.basis) else {
                    return Ok(Loss::Unknown);
                };
                return Ok(cause.map_or(Loss::None, Loss::Found));
            }
        }
        // The operator is about to hear of it, and will want the names.
        if search.cause.is_some() && deadline.is_some() {
            self.damaged_files.ask_for_search();
        }
        Ok(search.cause.map_or(Loss::None, Loss::Found))
    }

    pub(super) fn find_damaged_files(&self, weak: WeakPacks, effort: Effort) -> Result<Findings> {
        if weak.is_empty() && !self.upkeep.is_metadata_damaged() {
            *self.damaged_files.known.lock() = Known::default();
            return Ok(Findings { is_complete: true, ..Findings::default() });
        }
        let deadline = if effort == Effort::Full { None } else { self.inline_deadline()? };
        let mut search = Search::new(self, weak);
        let last = self.damaged_files.known.lock().last.clone();
        let current = last.as_ref().filter(|last| self.is_current(last, &search));
        if let Some(last) = current.filter(|_| deadline.is_some()) {
            return Ok(last.search.findings());
        }
        if search.run(self, deadline)? {
            let findings = search.findings();
            self.keep(search);
            return Ok(findings);
        }
        self.damaged_files.ask_for_search();
        let mut paths: BTreeSet<_> = search.paths.into_keys().collect();
        if let Some(Finished { search: old, .. }) = last.as_deref() {
            let deadline = self.now() + RECHECK;
            let is_still_damaged = |file: &Option<(Ino, Kind)>| match *file {
                Some((ino, kind)) if self.now() < deadline => {
                    self.is_damaged(ino, kind, &old.losses)
                }
                _ => true,
            };
            let still = old.paths.iter().filter(|(_, file)| is_still_damaged(file));
            paths.extend(still.map(|(path, _)| path.clone()));
        }
        let has_loss = search.cause.or(self.damaged_files.cause(search.basis).flatten()).is_some();
        Ok(Findings { paths: paths.into_iter().collect(), has_loss, is_complete: false })
    }

    fn keep(&self, mut search: Search) {
        while search.paths.len() > MOST_NAMED {
            (_, search.is_capped) = (search.paths.pop_last(), true);
        }
        let finished = Arc::new(Finished { search, ended: self.now(), errors: self.read_errors() });
        let cause = Some((finished.search.basis, finished.search.cause.clone()));
        let last = Some(finished);
        *self.damaged_files.known.lock() = Known { is_wanted: false, last, cause };
    }

    /// Takes a step of the search in the background. False if none is wanted now.
    pub(super) fn search_for_damage(&self) -> bool {
        self.search_step().unwrap_or_else(|error| {
            log::error!("cannot search for damaged files: {error}");
            false
        })
    }

    fn search_step(&self) -> Result<bool> {
        let mut under_way = self.damaged_files.under_way.lock();
        let search = under_way.take().map_or_else(|| self.begin_search(), |it| Ok(Some(it)))?;
        let Some(mut search) = search else { return Ok(false) };
        // The disks that it set out from are back.
        if !self.weakness()?.may_lose_data {
            return Ok(false);
        }
        if search.run(self, Some(self.now() + STEP))? {
            self.keep(search);
            return Ok(true);
        }
        if search.cause.is_some() {
            self.damaged_files.known.lock().cause = Some((search.basis, search.cause.clone()));
        }
        *under_way = Some(search);
        Ok(true)
    }

    /// A wish that comes too soon after the last search is dropped. The next `status` repeats it.
    fn begin_search(&self) -> Result<Option<Search>> {
        let mut known = self.damaged_files.known.lock();
        let (is_wanted, last) = (std::mem::take(&mut known.is_wanted), known.last.clone());
        drop(known);
        if !is_wanted {
            return Ok(None);
        }
        let search = Search::new(self, self.shortfall()?.weak);
        let is_needless = last.is_some_and(|last| {
            let rest = (last.ended - last.search.began) * REST;
            let is_soon = last.search.basis == search.basis && self.now() - last.ended < rest;
            is_soon || self.is_current(&last, &search)
        });
        Ok((!is_needless).then_some(search))
    }
}
