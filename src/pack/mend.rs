//! Verifying shards, and making them again: by copying, by repair from helpers, or by decoding.

use std::sync::Arc;

use super::route::Want;
use super::shard::{Header, Image};
use super::{Pack, Packs, ShardIndex, ShardState};
use crate::code::Cell;
use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::pool::{Batch, Member, Patience};

/// What `Packs::mend` did.
#[derive(Default)]
pub(crate) struct Mended {
    /// The shards that are now durable on their targets.
    pub written: Vec<(ShardIndex, Arc<Member>)>,
    pub bytes_read: u64,
    pub problems: Vec<String>,
}

impl Packs {
    /// Reads shards in full from their disks, and reports those that are bad.
    fn load(&self, pack: &Pack, shards: &[(ShardIndex, Arc<Member>)]) -> Vec<Option<Image>> {
        let _pass = self.gate.enter(shards.len() * pack.shard_bytes());
        let mut batch = Batch::new();
        for (index, member) in shards {
            let (header, digest) =
                (Header::new(self.pool.id, pack, *index), pack.shards[index.get()].digest);
            batch.read(member, move |member| header.load(member, digest));
        }
        let judge =
            |((index, member), outcome): (&(ShardIndex, Arc<Member>), std::io::Result<_>)| {
                if !matches!(outcome, Ok(Some(_))) {
                    self.report(pack, *index, member, outcome.as_ref().err());
                }
                outcome.ok().flatten()
            };
        shards.iter().zip(batch.wait(Patience::Quorum(0))).map(judge).collect()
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

    /// Checks every byte of every shard at hand. Returns how many were checked and how many are bad.
    pub(crate) fn verify(&self, pack: &Pack) -> (usize, usize) {
        let loaded = self.load(pack, &self.whole(pack, |_| true));
        (loaded.len(), loaded.iter().filter(|image| image.is_none()).count())
    }

    /// Puts each shard on its target. One that reads whole is copied; the rest are regenerated
    /// together, by the plan that reads least, and proved exact before they are written.
    pub(crate) fn mend(
        &self,
        pack: &Pack,
        targets: &[(ShardIndex, Arc<Member>)],
    ) -> Result<Mended> {
        let mut mended = Mended::default();
        let copies = self.whole(pack, |index| targets.iter().any(|(target, _)| *target == index));
        mended.bytes_read = (copies.len() * pack.shard_bytes()) as u64;
        let mut images: Vec<Image> = self.load(pack, &copies).into_iter().flatten().collect();
        let copied = |index: &ShardIndex| images.iter().any(|image| image.header.index == *index);
        let lost: Vec<ShardIndex> =
            targets.iter().map(|(index, _)| *index).filter(|i| !copied(i)).collect();
        images.extend(self.regenerate(pack, &lost, &mut mended.bytes_read)?);
        let target = |image: Image| {
            let (_, member) = targets.iter().find(|(index, _)| *index == image.header.index)?;
            Some((member.clone(), image))
        };
        let jobs: Vec<_> = images.into_iter().filter_map(target).collect();
        for (outcome, (member, image)) in
            self.write(&jobs, true, Patience::Quorum(0)).into_iter().zip(jobs)
        {
            match outcome {
                Ok(()) => mended.written.push((image.header.index, member)),
                Err(error) => {
                    mended.problems.push(format!("cannot write to {}: {error}", member.name()))
                }
            }
        }
        Ok(mended)
    }

    fn regenerate(&self, pack: &Pack, lost: &[ShardIndex], meter: &mut u64) -> Result<Vec<Image>> {
        let alpha = pack.code.alpha();
        let cells = lost
            .iter()
            .flat_map(|shard| (0..alpha).map(|index| Cell { shard: shard.get(), index }));
        let wants: Vec<_> =
            cells.map(|cell| Want { cell, blocks: 0..pack.cell_bytes / BLOCK }).collect();
        let cells = self.fetch(pack, &wants, lost, meter)?;
        let prove = |(&index, cells): (&ShardIndex, &[bytes::Bytes])| {
            let image = Header::new(self.pool.id, pack, index).image(cells.to_vec());
            if image.digest != pack.shards[index.get()].digest {
                let message =
                    format!("shard {} of {} came out unlike the original", index.0, pack.key);
                return Err(Error::Unavailable(message));
            }
            Ok(image)
        };
        lost.iter().zip(cells.chunks(alpha)).map(prove).collect()
    }
}
