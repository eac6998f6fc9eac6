//! Lists a disk's shard files against the pack table: absent ones are marked for repair, and ones
//! that no commit names are deleted.
//!
//! A listing goes from the newest folder to the oldest, since the newest have what a crash left
//! half done, and show an emptied disk as well as any. Those few come before repair. The rest wait
//! until repair has nothing to do, unless the disk has been found to lack shards: repair can rank
//! the packs only by what is known of them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use super::job::Context;
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::pack::shard::{PACKS_PER_FOLDER, file_name, folder_name, pack_of_file};
use crate::pack::{PackKey, ShardFile, ShardState};
use crate::pool::{Batch, Cause, Deadline, Member, PACKS};
use crate::store::StoreAdmin;

/// More names than a folder of shards can rightly have.
const MOST_NAMES: usize = 16 * PACKS_PER_FOLDER as usize;

/// The folders that are listed first: that of the next pack, the one before, and one more for the
/// packs that a crash undid. Any that lie further ahead come on top of these.
const NEWEST: usize = 3;

#[derive(Default)]
pub(super) struct Inventory {
    /// For each disk that is being listed, its next folder.
    folders: BTreeMap<DiskId, u64>,
    /// How many of the newest folders each has left.
    newest_left: BTreeMap<DiskId, usize>,
    /// Those of them on which shards have been found absent.
    lacking: BTreeSet<DiskId>,
}

impl Inventory {
    /// Lists a folder that must not wait for repair. False if there is none.
    pub(super) fn urgent_step(&mut self, context: &mut Context<'_>) -> Result<bool> {
        let store = context.store;
        if store.take_strays() {
            context.shared.list_all_shards(store);
        }
        let due = std::mem::take(&mut *context.shared.unlisted.lock());
        if !due.is_empty() {
            let first = first_folder(store, &due);
            self.folders.extend(due.iter().map(|&disk| (disk, first)));
        }
        self.newest_left.extend(due.iter().map(|&disk| (disk, NEWEST)));
        self.newest_left.retain(|disk, left| *left > 0 && self.folders.contains_key(disk));
        self.list_next(context, &self.newest_left.keys().chain(&self.lacking).copied().collect())
    }

    /// Whether some disk's newest folders are still to be listed.
    pub(super) fn is_at_newest(&self) -> bool {
        self.newest_left.values().any(|&left| left > 0)
    }

    /// Lists one more folder. False if no listing is under way.
    pub(super) fn step(&mut self, context: &mut Context<'_>) -> Result<bool> {
        self.list_next(context, &self.folders.keys().copied().collect())
    }

    /// Of `disks`, takes the one that is nearest its end, so that a disk which keeps returning
    /// holds up no other. Lists its next folder on every disk that has come as far.
    fn list_next(&mut self, context: &mut Context<'_>, disks: &BTreeSet<DiskId>) -> Result<bool> {
        let store = context.store;
        let Some(&folder) = disks.iter().filter_map(|disk| self.folders.get(disk)).min() else {
            return Ok(false);
        };
        let mut members = store.pool().members();
        members.retain(|member| {
            member.fault().is_none() && self.folders.get(&member.id()) == Some(&folder)
        });
        let (absent, strays) = compare(store, &members, folder)?;
        context.report.tally.bad_shards += absent.len() as u64;
        self.lacking.extend(absent);
        mark_suspects(context)?;
        store.retire(context.lock, strays)?;
        let next = folder_before(store, &members, folder)?;
        for member in members.iter().filter(|_| folder <= newest_folder(store)) {
            self.newest_left.entry(member.id()).and_modify(|left| *left = left.saturating_sub(1));
        }
        // A disk that has failed is listed anew when it is readmitted.
        self.folders.retain(|_, at| *at != folder);
        if let Some(next) = next {
            self.folders.extend(members.iter().map(|member| (member.id(), next)));
        }
        self.lacking.retain(|disk| self.folders.contains_key(disk));
        Ok(true)
    }
}

/// The folder to list after `done`. Those that no record names and no disk has are passed over,
/// since the newest comes from a counter that may be wrong by any amount.
fn folder_before(store: &StoreAdmin, members: &[Arc<Member>], done: u64) -> Result<Option<u64>> {
    let Some(next) = done.checked_sub(1) else { return Ok(None) };
    let nearest = recorded_folder_before(store, done)?;
    if nearest == Some(next) {
        return Ok(nearest);
    }
    // Nothing is passed over unseen. `compare` judges a disk that cannot be listed.
    let found = last_folders(members, done).map(|last| last.unwrap_or(Some(next)));
    Ok(found.fold(nearest, Option::max))
}

/// The folder at which a listing of `disks` begins. Staged segments take keys too, so a crash can
/// undo any number of them, and leave shards far ahead of the counter.
fn first_folder(store: &StoreAdmin, disks: &BTreeSet<DiskId>) -> u64 {
    let mut members = store.pool().members();
    members.retain(|member| member.fault().is_none() && disks.contains(&member.id()));
    let found = last_folders(&members, u64::MAX / PACKS_PER_FOLDER).flatten().flatten();
    found.fold(newest_folder(store), u64::max)
}

/// For each of `members`, its last folder before `end` if it has one, or `None` if it cannot be listed.
fn last_folders(members: &[Arc<Member>], end: u64) -> impl Iterator<Item = Option<Option<u64>>> {
    let mut batch = Batch::new();
    for member in members {
        batch.read(member, |member| member.disk.list(PACKS, MOST_NAMES));
    }
    batch.wait(Deadline::UNTIL_HUNG).into_iter().map(move |names| match names {
        Ok(names) if names.len() < MOST_NAMES => {
            let folders = names.iter().filter_map(|name| u64::from_str_radix(name, 16).ok());
            Some(folders.filter(|&folder| folder < end).max())
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => Some(None),
        _ => None,
    })
}

/// The last folder before `folder` in which a record has its shards.
pub(super) fn recorded_folder_before(store: &StoreAdmin, folder: u64) -> Result<Option<u64>> {
    let pack = store.view().pack_before(PackKey(folder.saturating_mul(PACKS_PER_FOLDER)))?;
    Ok(pack.map(|pack| pack.key.0 / PACKS_PER_FOLDER))
}

pub(super) fn newest_folder(store: &StoreAdmin) -> u64 {
    store.next_pack_key().0 / PACKS_PER_FOLDER + 1
}

/// Reports absent shards as suspects. Returns the disk of each, and the files that no record
/// names.
pub(super) fn compare(
    store: &StoreAdmin,
    members: &[Arc<Member>],
    folder: u64,
) -> Result<(Vec<DiskId>, Vec<ShardFile>)> {
    let [start, end] = [folder, folder + 1].map(|at| at.saturating_mul(PACKS_PER_FOLDER));
    let keys = start..end;
    // The records come before the listing, so that a pack sealed meanwhile is not taken for lost.
    let mut packs = store.view().packs(PackKey(keys.start), PACKS_PER_FOLDER as usize)?;
    packs.retain(|pack| keys.contains(&pack.key.0));
    let mut batch = Batch::new();
    for member in members {
        batch.read(member, move |member| {
            let listed = member.disk.list(&folder_name(folder), MOST_NAMES);
            member.check()?;
            listed.or_else(|error| {
                if error.kind() == io::ErrorKind::NotFound { Ok(Vec::new()) } else { Err(error) }
            })
        });
    }
    let (mut absent, mut strays) = (Vec::new(), Vec::new());
    for (member, names) in members.iter().zip(batch.wait(Deadline::UNTIL_HUNG)) {
        let mut names: BTreeSet<String> = match names {
            Ok(names) if names.len() < MOST_NAMES => names.into_iter().collect(),
            Ok(_) => continue,
            Err(error) if Cause::of(&error) == Cause::Shortage => {
                return Err(Error::Unavailable(format!("cannot list shards for now: {error}")));
            }
            Err(error) => {
                // It is listed again when it is readmitted.
                member.set_fault(&error);
                continue;
            }
        };
        for pack in &packs {
            for (index, shard) in pack.indexed().filter(|(_, shard)| shard.disk == member.id()) {
                match (names.remove(&file_name(pack.key, pack.id, index)), shard.state) {
                    // Whatever verifies in it is of use until it is rewritten.
                    (true, ShardState::Missing) => {
                        store.packs().suspect(pack, index, ShardState::Damaged)
                    }
                    (true, _) | (false, ShardState::Missing) => {}
                    (false, _) => {
                        absent.push(member.id());
                        store.packs().suspect(pack, index, ShardState::Missing);
                    }
                }
            }
        }
        for name in names {
            let Some(key) = pack_of_file(&name).filter(|key| keys.contains(&key.0)) else {
                continue;
            };
            let file = (member.id(), format!("{}/{name}", folder_name(folder)));
            strays.extend(store.is_stray(key, &file)?.then_some(file));
        }
    }
    Ok((absent, strays))
}

/// Records the shards that reads and listings found bad, so that repair takes them on.
pub(super) fn mark_suspects(Context { store, lock, .. }: &Context<'_>) -> Result<bool> {
    let suspects = store.packs().suspects();
    for (&(key, index), suspect) in suspects.iter() {
        let pack = store.view().pack(key)?;
        if let Some(mut pack) = pack
            && suspect.apply(&mut pack, index)
        {
            store.update_pack(lock, &pack)?;
            if suspect.state == ShardState::Missing {
                store.pool().shard_absent(suspect.disk, &format!("shard {} of {key}", index.0));
            }
        }
        store.packs().clear_suspect(key, index);
    }
    Ok(!suspects.is_empty())
}
