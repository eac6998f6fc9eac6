//! Looks for absent shards on behalf of a `status` that has no upkeep to rely on. It writes nothing.
//!
//! A small pool is listed in full. Of a large one, a few packs of every age are looked for, with at
//! least one on each disk. That shows a disk whose shards are all gone, but seldom a single shard.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::inventory::{compare, newest_folder, recorded_folder_before};
use crate::disk::Open;
use crate::error::Result;
use crate::pack::{Pack, PackKey, ShardState};
use crate::pool::{Batch, Deadline};
use crate::store::{StoreAdmin, View};

/// A pool is small if it has at most this many packs, in at most this many folders. A spinning disk
/// lists those in about a second.
const FEW_PACKS: u64 = 2048;
const FEW_FOLDERS: usize = 8;
/// The packs in a sample. Each costs every disk a few seeks.
const SAMPLE: u64 = 8;

/// How long an answer may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effort {
    /// About as long on any pool, at the price of leaving things out on a large one.
    Quick,
    Full,
}

/// What a look for absent shards has left out.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Coverage {
    #[default]
    Whole,
    /// It took only a sample, and found none.
    Sample,
    /// It took only a sample, and found some.
    SampleWithAbsences,
    /// It found more than it can keep in memory, and stopped.
    Overflow,
}

/// Reports absent shards as suspects.
pub(super) fn look_for_absent_shards(store: &StoreAdmin, effort: Effort) -> Result<Coverage> {
    let most_folders = match effort {
        Effort::Full => usize::MAX,
        Effort::Quick if store.view().pack_count()? <= FEW_PACKS => FEW_FOLDERS,
        Effort::Quick => 0,
    };
    let (members, mut folder) = (store.pool().members(), newest_folder(store));
    for listed in 0.. {
        let Some(next) = recorded_folder_before(store, folder)? else { break };
        if listed == most_folders
            && let Some(packs) = choose(&store.view())?
        {
            let has_found = look_for(store, &packs);
            return Ok(if has_found { Coverage::SampleWithAbsences } else { Coverage::Sample });
        }
        compare(store, &members, next)?;
        if store.packs().has_too_many_suspects() {
            return Ok(Coverage::Overflow);
        }
        folder = next;
    }
    Ok(Coverage::Whole)
}

/// `None` if it takes the index to find a pack on some disk, and that is not built yet.
fn choose(view: &View) -> Result<Option<BTreeMap<PackKey, Pack>>> {
    let first = view.packs(PackKey(0), 1)?.pop().map_or(0, |pack| pack.key.0);
    let last = view.pack_before(PackKey(u64::MAX))?.map_or(0, |pack| pack.key.0);
    let stride = last.saturating_sub(first) / (SAMPLE - 1);
    let mut packs = Vec::new();
    for key in (0..SAMPLE - 1).map(|at| first + at * stride).chain([last]) {
        packs.extend(view.packs(PackKey(key), 1)?);
    }
    let shards = packs.iter().flat_map(|pack| &pack.shards);
    let whole = shards.filter(|shard| shard.state == ShardState::Whole).map(|shard| shard.disk);
    let whole: BTreeSet<_> = whole.collect();
    let mut unseen: BTreeSet<_> = view.holders()?.into_iter().map(|(disk, _)| disk).collect();
    unseen.retain(|disk| !whole.contains(disk));
    let mut shapes = Vec::new();
    if !unseen.is_empty() {
        view.each_shape(|shape, _| {
            let before = unseen.len();
            for (disk, _) in shape.shards().filter(|(_, state)| *state == ShardState::Whole) {
                unseen.remove(&disk);
            }
            shapes.extend((unseen.len() < before).then_some(shape));
        })?;
    }
    if !unseen.is_empty() && !view.is_all_indexed()? {
        return Ok(None);
    }
    for shape in shapes {
        for key in view.packs_of_shape(&shape, PackKey(0), 1)? {
            packs.extend(view.pack(key)?);
        }
    }
    Ok(Some(packs.into_iter().map(|pack| (pack.key, pack)).collect()))
}

/// Says whether a shard of one of `packs` is absent that its record has as present.
fn look_for(store: &StoreAdmin, packs: &BTreeMap<PackKey, Pack>) -> bool {
    let (mut batch, mut asked) = (Batch::new(), Vec::new());
    for pack in packs.values() {
        for (index, shard) in pack.indexed().filter(|(_, it)| it.state != ShardState::Missing) {
            let Some(member) = store.pool().disk(shard.disk) else { continue };
            let (_, path) = store.packs().file_of(pack, index);
            batch.read(&member, move |member| member.disk.open(&path, Open::Read).map(drop));
            asked.push((pack, index, member));
        }
    }
    let mut has_found = false;
    for ((pack, index, member), outcome) in asked.into_iter().zip(batch.wait(Deadline::UNTIL_HUNG))
    {
        let state = match outcome {
            Err(error) if error.kind() == io::ErrorKind::NotFound => ShardState::Missing,
            Err(error) if store.pool().read_failed(&member, "a shard", &error) => {
                ShardState::Damaged
            }
            _ => continue,
        };
        store.packs().suspect(pack, index, state);
        has_found = true;
    }
    has_found
}
