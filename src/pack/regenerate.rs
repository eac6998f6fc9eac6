//! Verifying shards, and making them again: by copying, by repair from helpers, or by decoding.

use std::io;
use std::sync::Arc;

use super::fetch::Reader;
use super::memory_budget::Purpose;
use super::prove::all_of;
use super::route::Route;
use super::shard::{Header, Image};
use super::{Pack, Packs, Parity, ShardIndex, ShardState};
use crate::code::Code;
use crate::error::Result;
use crate::pool::{Batch, Cause, Deadline, Member};

/// What `Packs::regenerate` did.
#[derive(Default)]
pub(crate) struct Regenerated {
    /// The shards that are now durable on their targets.
    pub written: Vec<(ShardIndex, Arc<Member>)>,
    pub bytes_read: u64,
    pub problems: Vec<String>,
}

/// What `Packs::verify` found. The counts are of shards.
pub(crate) struct Verified {
    pub checked: usize,
    pub bad: usize,
    /// Those that could not be checked, through no known fault of theirs.
    pub unanswered: usize,
    pub parity: Parity,
}

impl Packs {
    /// Reads shards in full from their disks, and reports those that are bad.
    fn load(
        &self,
        pack: &Pack,
        shards: &[(ShardIndex, Arc<Member>)],
    ) -> Vec<io::Result<Option<Image>>> {
        let mut batch = Batch::new();
        for (index, member) in shards {
            let (header, digest) =
                (Header::new(self.pool.id, pack, *index), pack.shards[index.get()].digest);
            let reporter = self.reporter(pack, *index);
            batch.read(member, move |member| {
                reporter.judge(member, header.load(member, digest), Option::is_some)
            });
        }
        batch.wait(Deadline::UNTIL_HUNG)
    }

    /// The whole shards at hand that `pick` picks, with their disks.
    fn whole(
        &self,
        pack: &Pack,
        pick: impl Fn(ShardIndex) -> bool,
    ) -> Vec<(ShardIndex, Arc<Member>)> {
        let shards = pack
            .indexed()
            .filter(|(index, shard)| shard.state == ShardState::Whole && pick(*index));
        shards.filter_map(|(index, shard)| Some((index, self.pool.disk(shard.disk)?))).collect()
    }

    /// Checks every byte of every shard at hand, and the parity against the data.
    pub(crate) fn verify(&self, pack: &Pack) -> Result<Verified> {
        // The shards, and their parity a second time.
        let bytes = 2 * pack.coded_len() - pack.padded_len();
        let _permit = self.budget.acquire(Purpose::Upkeep, bytes);
        let (mut images, mut bad, mut unanswered) = (Vec::new(), 0, 0);
        let shards = self.whole(pack, |_| true);
        for ((index, _), outcome) in shards.iter().zip(self.load(pack, &shards)) {
            match outcome {
                Ok(Some(image)) => images.push(image),
                // The kernel timed out on it. It may be whole, but no one can rely on it, and
                // writing it again does no harm.
                Err(error) if Cause::of(&error) == Cause::Unreachable => {
                    self.suspect(pack, *index, ShardState::Damaged);
                    bad += 1;
                }
                Err(error) if Cause::of(&error) != Cause::Disk => unanswered += 1,
                _ => bad += 1,
            }
        }
        let parity = self.check_parity(pack, &images)?;
        Ok(Verified { checked: images.len() + bad, bad, unanswered, parity })
    }

    /// The memory that `regenerate` takes, unless a shard fails to read.
    fn bytes_to_regenerate(&self, pack: &Pack, targets: &[(ShardIndex, Arc<Member>)]) -> usize {
        let mut lost: Vec<_> = targets.iter().map(|(index, _)| *index).collect();
        lost.retain(|&index| self.whole(pack, |other| other == index).is_empty());
        let mut helpers = self.preferred(pack, Reader::Upkeep);
        helpers.retain(|&shard| lost.iter().all(|index| index.get() != shard));
        let wants = all_of(pack, &lost);
        let route = Route::new(&Code::shared(pack.code), pack, &helpers, &wants);
        route.map_or(pack.padded_len(), |route| route.bytes_read())
            + targets.len() * pack.shard_bytes()
    }

    /// Puts each shard on its target. One that reads whole is copied; the rest are regenerated
    /// together, by the plan that reads least, and proved exact before they are written.
    pub(crate) fn regenerate(
        &self,
        pack: &Pack,
        targets: &[(ShardIndex, Arc<Member>)],
    ) -> Result<Regenerated> {
        let mut regenerated = Regenerated::default();
        let copies = self.whole(pack, |index| targets.iter().any(|(target, _)| *target == index));
        let _permit = self.budget.acquire(Purpose::Upkeep, self.bytes_to_regenerate(pack, targets));
        regenerated.bytes_read = (copies.len() * pack.shard_bytes()) as u64;
        let mut images: Vec<Image> =
            self.load(pack, &copies).into_iter().flatten().flatten().collect();
        let copied = |index: &ShardIndex| images.iter().any(|image| image.header.index == *index);
        let lost: Vec<ShardIndex> =
            targets.iter().map(|(index, _)| *index).filter(|i| !copied(i)).collect();
        images.extend(self.fetch_proved(
            pack,
            &lost,
            &lost,
            Reader::Upkeep,
            &mut regenerated.bytes_read,
        )?);
        let target = |image: Image| {
            let (_, member) = targets.iter().find(|(index, _)| *index == image.header.index)?;
            Some((member.clone(), image))
        };
        let jobs: Vec<_> = images.into_iter().filter_map(target).collect();
        for (outcome, (member, image)) in
            self.write(&jobs, true, Deadline::UNTIL_HUNG).into_iter().zip(jobs)
        {
            match outcome {
                Ok(()) => regenerated.written.push((image.header.index, member)),
                Err(error) => {
                    regenerated.problems.push(format!("cannot write to {}: {error}", member.name()))
                }
            }
        }
        Ok(regenerated)
    }
}
