//! Reads the log after a checkpoint, and tells its true end from a part that cannot be read.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::commit::Mirror;
use super::mirror;
use super::superblock::Superblock;
use super::view::Changed;
use crate::disk::DiskId;
use crate::pool::{Batch, Deadline, DiskPool};

#[derive(Default)]
pub(super) struct Replayed {
    pub rows: Changed,
    pub blocks: u32,
    /// Why acknowledged commits may lie past `blocks`, if so. Writing would lose them for good.
    pub doubt: Option<String>,
}

/// Reads the log that follows `superblock`. An entry is the same on every disk that has it, so a
/// gap in one mirror's log is filled from another's.
pub(super) fn replay(
    pool: &DiskPool,
    superblock: &Superblock,
    mirrors: &BTreeMap<DiskId, Mirror>,
) -> Replayed {
    let mut holders: Vec<&Mirror> = mirrors
        .values()
        .filter(|mirror| superblock.in_sync.contains(&mirror.member.id()))
        .collect();
    holders.sort_by_key(|mirror| std::cmp::Reverse(mirror.header.position()));
    let mut replayed = Replayed::default();
    // Since the last entry: how many were asked, whether one saw the log end, and an error.
    let (mut asked, mut saw_the_end, mut failure) = (0, false, None);
    for mirror in holders.iter().cycle() {
        let (mut batch, id, from) =
            (Batch::new(), pool.id, (superblock.checkpoint_id, replayed.blocks));
        let cipher = pool.cipher.clone();
        batch.read(&mirror.member, move |member| {
            mirror::read_log(&*member.mirror()?, id, cipher.as_deref(), from)
        });
        asked += 1;
        match batch.wait_one(Deadline::UNTIL_HUNG) {
            Ok((entries, end)) if !entries.is_empty() => {
                let rows = entries.into_iter().flat_map(|entry| entry.rows);
                replayed.rows.extend(rows.map(|(key, value)| (Arc::<[u8]>::from(&key[..]), value)));
                (replayed.blocks, asked, saw_the_end, failure) = (end, 0, false, None);
            }
            Ok(_) => saw_the_end |= mirror.header.is_current_with(&mirror.member, superblock),
            Err(error) => failure = Some(format!("{}: {error}", mirror.member.name())),
        }
        if asked == holders.len() {
            break;
        }
    }
    let (id, end, most) =
        (pool.id, (superblock.checkpoint_id, replayed.blocks), mirror::log_bytes(pool));
    let mut batch = Batch::new();
    for Mirror { member, .. } in holders {
        let cipher = pool.cipher.clone();
        batch.read(member, move |member| {
            mirror::has_entry_after(&*member.mirror()?, id, cipher.as_deref(), end, most)
        });
    }
    let has_more = batch.wait(Deadline::UNTIL_HUNG).into_iter().flatten().any(|has_more| has_more);
    let damage =
        has_more.then(|| "one entry is damaged on every disk, and later ones follow".into());
    let why = failure.filter(|_| !saw_the_end).or(damage);
    replayed.doubt = why.map(|why| {
        format!("the log of the latest changes cannot be read to its end ({why}), and writing would lose the rest")
    });
    replayed
}
