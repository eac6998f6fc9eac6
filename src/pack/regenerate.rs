//! Makes shards again: by copying, by repair from helpers, or by decoding.

use std::sync::Arc;

use super::memory_budget::Purpose;
use super::prove::Proof;
use super::route::Route;
use super::shard::{Header, Naming, Slice};
use super::{Pack, Packs, ShardIndex, ShardState};
use crate::code::Code;
use crate::error::{Error, Result};
use crate::pool::{Client, Deadline, Member};

/// Shards, each with a disk.
type Placed = Vec<(ShardIndex, Arc<Member>)>;

/// What `Packs::regenerate` did.
#[derive(Default)]
pub(crate) struct Regenerated {
    /// The shards that are now durable on their targets.
    pub written: Placed,
    pub bytes_read: u64,
    pub problems: Vec<String>,
}

impl Packs {
    /// The whole shards at hand.
    pub(super) fn whole(&self, pack: &Pack) -> Placed {
        let shards = pack.indexed().filter(|(_, shard)| shard.state == ShardState::Whole);
        shards.filter_map(|(index, shard)| Some((index, self.pool.disk(shard.disk)?))).collect()
    }

    /// The memory that a slice takes, unless a shard fails to read.
    fn bytes_to_regenerate(&self, proof: &Proof<'_>) -> usize {
        let (pack, widest) = (proof.pack, proof.slices().pop().unwrap_or_default());
        let mut helpers = self.preferred(pack, Client::Upkeep);
        helpers.retain(|&shard| proof.avoid.iter().all(|index| index.get() != shard));
        let (code, wants) = (Code::shared(pack.code), proof.wants(&widest));
        let route = Route::quickest(&code, pack, &helpers, &wants, self.pool.seek_bytes());
        let bytes = route.map(|route| route.bytes_read() + route.bytes_computed());
        bytes.unwrap_or(pack.coded_len().min(proof.room))
    }

    /// Puts each shard on its target. One that is whole is copied, and the rest are regenerated
    /// together by the cheapest plan. All are proved exact before they take their names.
    pub(crate) fn regenerate(
        &self,
        pack: &Pack,
        targets: &[(ShardIndex, Arc<Member>)],
    ) -> Result<Regenerated> {
        let (whole, shards): (_, Vec<_>) =
            (self.whole(pack), targets.iter().map(|it| it.0).collect());
        let mut lost = shards.clone();
        lost.retain(|index| whole.iter().all(|(other, _)| other != index));
        let room = self.budget.share(Purpose::Upkeep);
        let proof = Proof { pack, shards: &shards, avoid: &lost, client: Client::Upkeep, room };
        let mut permit = self.budget.acquire(Purpose::Upkeep, self.bytes_to_regenerate(&proof));
        let (mut written, mut problems, mut bytes_read) = (targets.to_vec(), Vec::new(), 0);
        let outcome = self.fetch_proved(&proof, &mut bytes_read, |slices| {
            // What the helpers sent is gone, so the next repair can read while this one writes.
            if lost.len() == shards.len() && slices.iter().all(|slice| slice.prefix.is_some()) {
                permit.shrink_to(slices.iter().map(Slice::len).sum());
            }
            let target = |slice: Slice| {
                let (_, member) = written.iter().find(|(index, _)| *index == slice.header.index)?;
                Some((member.clone(), slice))
            };
            let jobs: Vec<_> = slices.into_iter().filter_map(target).collect();
            let outcomes = self.write(&jobs, Naming::Named, Client::Upkeep, Deadline::UNTIL_HUNG);
            for ((member, slice), outcome) in jobs.iter().zip(outcomes) {
                if let Err(error) = outcome {
                    problems.push(format!("cannot write to {}: {error}", member.name()));
                    written.retain(|(index, _)| *index != slice.header.index);
                }
            }
            if written.is_empty() { Err(Error::Full) } else { Ok(()) }
        });
        match outcome {
            // With no target left, the problems say why.
            Err(error) if !written.is_empty() => {
                let unfinished = |(index, member): &(ShardIndex, Arc<Member>)| {
                    (member.id(), Header::new(self.pool.id, pack, *index).first_path(Naming::Named))
                };
                if proof.slices().len() > 1 {
                    self.delete(written.iter().map(unfinished).collect());
                }
                Err(error)
            }
            _ => Ok(Regenerated { written, bytes_read, problems }),
        }
    }
}
