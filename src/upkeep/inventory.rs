//! Lists a disk's shard files against the pack table: absent ones are marked for repair, and ones
//! that no commit names are deleted.

use std::collections::BTreeSet;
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

#[derive(Default)]
pub(super) struct Inventory {
    disks: BTreeSet<DiskId>,
    folder: u64,
}

impl Inventory {
    /// Lists one folder on each disk that is due. False if none is.
    pub(super) fn step(&mut self, context: &mut Context<'_>) -> Result<bool> {
        let store = context.store;
        if store.take_strays() {
            context.shared.list_all_shards(store);
        }
        if self.disks.is_empty() {
            *self =
                Inventory { disks: std::mem::take(&mut context.shared.unlisted.lock()), folder: 0 };
        }
        if self.disks.is_empty() {
            return Ok(false);
        }
        let mut members = store.pool().members();
        members.retain(|member| member.fault().is_none() && self.disks.contains(&member.id()));
        let (absent, strays) = compare(store, &members, self.folder)?;
        context.report.tally.bad_shards += absent;
        mark_suspects(context)?;
        store.retire(context.lock, strays)?;
        // One folder more, for the packs that a crash undid.
        match next_folder(store, &members, self.folder, last_folder(store) + 1)? {
            Some(next) => self.folder = next,
            None => self.disks.clear(),
        }
        Ok(true)
    }
}

/// Finds the absent shards, for a `status` that has no upkeep to rely on. Writes nothing.
pub(super) fn look_for_absent_shards(store: &StoreAdmin) -> Result<()> {
    let (members, mut next) = (store.pool().members(), Some(0));
    while let Some(folder) = next {
        compare(store, &members, folder)?;
        next = next_folder(store, &members, folder, last_folder(store))?;
    }
    Ok(())
}

/// The folder to list after `done`, up to `last`. Those that no record names and no disk has
/// are passed over, since `last` comes from a counter that may be wrong by any amount.
fn next_folder(
    store: &StoreAdmin,
    members: &[Arc<Member>],
    done: u64,
    last: u64,
) -> Result<Option<u64>> {
    let next = done + 1;
    if next >= last {
        return Ok((next == last).then_some(next));
    }
    let packs = store.view().packs(PackKey(next * PACKS_PER_FOLDER), 1)?;
    let mut nearest = packs.first().map_or(last, |pack| pack.key.0 / PACKS_PER_FOLDER).min(last);
    if nearest == next {
        return Ok(Some(next));
    }
    let mut batch = Batch::new();
    for member in members {
        batch.read(member, |member| member.disk.list(PACKS, MOST_NAMES));
    }
    for names in batch.wait(Deadline::UNTIL_HUNG) {
        nearest = match names {
            Ok(names) if names.len() < MOST_NAMES => {
                let folders = names.iter().filter_map(|name| u64::from_str_radix(name, 16).ok());
                folders.filter(|&folder| folder > done).fold(nearest, u64::min)
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => nearest,
            // Nothing is passed over unseen. `compare` judges a disk that cannot be listed.
            _ => next,
        };
    }
    Ok(Some(nearest))
}

fn last_folder(store: &StoreAdmin) -> u64 {
    store.next_pack_key().0 / PACKS_PER_FOLDER
}

/// Reports absent shards as suspects. Returns their number, and the files that no record names.
fn compare(
    store: &StoreAdmin,
    members: &[Arc<Member>],
    folder: u64,
) -> Result<(u64, Vec<ShardFile>)> {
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
    let (mut absent, mut strays) = (0, Vec::new());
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
                        absent += 1;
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
    for (&(key, index), suspect) in &suspects {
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
