//! The shards that reads have found bad, kept until upkeep records them for repair.

use std::collections::BTreeMap;
use std::io;
use std::ops::Deref;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Pack, PackId, PackKey, Packs, Shard, ShardIndex, ShardState};
use crate::disk::DiskId;
use crate::pool::{DiskPool, Member};

/// Further reports are dropped until healing has caught up; a later read or a scrub repeats them.
const MOST_SUSPECTS: usize = 1 << 16;

type ByShard = BTreeMap<(PackKey, ShardIndex), Suspect>;
pub(super) type Suspects = Arc<Mutex<ByShard>>;

/// The suspects at one moment.
pub(crate) struct SuspectList(ByShard);

impl Deref for SuspectList {
    type Target = ByShard;

    fn deref(&self) -> &ByShard {
        &self.0
    }
}

impl SuspectList {
    /// Marks the shards of `pack` that are among them.
    pub(crate) fn apply_to(&self, pack: &mut Pack) {
        let own = (pack.key, ShardIndex(0))..=(pack.key, ShardIndex(u8::MAX));
        for ((_, index), suspect) in self.range(own) {
            suspect.apply(pack, *index);
        }
    }
}

/// A shard that failed a read.
#[derive(Clone, Copy)]
pub(crate) struct Suspect {
    pub id: PackId,
    pub disk: DiskId,
    pub state: ShardState,
}

impl Suspect {
    /// Marks the shard in `pack`, unless it has moved or been marked since. Says whether it did.
    pub(crate) fn apply(&self, pack: &mut Pack, index: ShardIndex) -> bool {
        let same = |shard: &&mut Shard| {
            pack.id == self.id && shard.disk == self.disk && shard.state != self.state
        };
        pack.shards
            .get_mut(index.get())
            .filter(same)
            .map(|shard| shard.state = self.state)
            .is_some()
    }
}

/// Travels with the job that reads one shard, so that the outcome counts even if it comes after the
/// reader has stopped waiting: a drive can take half a minute to give up on a sector.
pub(super) struct Reporter {
    pool: Arc<DiskPool>,
    suspects: Suspects,
    place: (PackKey, ShardIndex),
    /// The shard as its record has it.
    recorded: Suspect,
}

impl Reporter {
    /// Charges the disk with a read that failed or was not `is_good`, and lists the shard.
    pub(super) fn judge<T>(
        &self,
        member: &Member,
        outcome: io::Result<T>,
        is_good: impl FnOnce(&T) -> bool,
    ) -> io::Result<T> {
        let what = || format!("shard {} of {}", self.place.1.0, self.place.0);
        match &outcome {
            Ok(read) => {
                if !is_good(read) {
                    self.pool.checksum_failed(member, &what());
                    self.suspect(ShardState::Damaged);
                }
            }
            // The cleaner may have just deleted it; healing will find out.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.suspect(ShardState::Missing);
            }
            Err(error) => {
                if self.pool.read_failed(member, &what(), error) {
                    self.suspect(ShardState::Damaged);
                }
            }
        }
        outcome
    }

    fn suspect(&self, state: ShardState) {
        let mut suspects = self.suspects.lock();
        if suspects.len() < MOST_SUSPECTS && self.recorded.state != state {
            suspects.insert(self.place, Suspect { state, ..self.recorded });
        }
    }
}

impl Packs {
    pub(super) fn reporter(&self, pack: &Pack, index: ShardIndex) -> Reporter {
        let Shard { disk, state, .. } = pack.shards[index.get()];
        Reporter {
            pool: self.pool.clone(),
            suspects: self.suspects.clone(),
            place: (pack.key, index),
            recorded: Suspect { id: pack.id, disk, state },
        }
    }

    pub(crate) fn suspect(&self, pack: &Pack, index: ShardIndex, state: ShardState) {
        self.reporter(pack, index).suspect(state);
    }

    pub(crate) fn suspects(&self) -> SuspectList {
        SuspectList(self.suspects.lock().clone())
    }

    /// Whether further reports are being dropped.
    pub(crate) fn has_too_many_suspects(&self) -> bool {
        self.suspects.lock().len() >= MOST_SUSPECTS
    }

    pub(crate) fn clear_suspect(&self, key: PackKey, index: ShardIndex) {
        self.suspects.lock().remove(&(key, index));
    }
}
