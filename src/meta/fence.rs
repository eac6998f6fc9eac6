//! Stops a writer once another has opened the pool, where locks could not keep that one out: on
//! disks that two hosts reach through different mounts.
//!
//! A new writer makes its epoch durable in the promises, and then makes sure that the history still
//! ends where it had read it to. The old writer reads the promises before and after each write to a
//! mirror. So a commit of the old one either is seen by the new one, or is never acknowledged.

use std::io;

use super::Meta;
use super::commit::Committer;
use super::head::Epoch;
use super::mirror::{self, Front};
use crate::error::{Error, Result};
use crate::pool::{Batch, Member, Patience, rival_writer};

/// What one mirror's promises may rightly say.
#[derive(Clone, Copy)]
pub(super) struct Fence {
    ours: Epoch,
    /// The highest when the mirror joined, which an opening that crashed may have left above ours.
    /// Absent if it could not be read then.
    found: Option<Epoch>,
}

impl Fence {
    pub(super) fn new(ours: Epoch, front: &Front) -> Fence {
        Fence { ours, found: (!front.is_partial).then_some(front.promise) }
    }

    /// A promise that cannot be read proves nothing, and is left to the other disks.
    pub(super) fn check(self, member: &Member) -> io::Result<()> {
        let Some(found) = self.found else { return Ok(()) };
        let is_rival = |epoch: Epoch| {
            epoch != self.ours && epoch > found && epoch.count() >= self.ours.count()
        };
        let promises = mirror::read_promises(&*member.mirror()?).unwrap_or_default();
        if promises.into_iter().flatten().any(is_rival) { Err(rival_writer()) } else { Ok(()) }
    }
}

impl Committer {
    /// Stops all writing, for good.
    pub(super) fn give_way(&self, witness: &Member) {
        let why = format!(
            "another cascadefs process has opened this pool for writing, as {} shows; this one \
             writes no more, so unmount it",
            witness.name()
        );
        if self.pages.superseded.set(why.clone()).is_ok() {
            log::error!("{why}");
        }
        self.pages.pool.members().iter().for_each(|member| member.set_fault(&rival_writer()));
    }

    /// Fails if a mirror's history has gone past what was read when the pool was opened.
    pub(super) fn check_history_stands(&mut self) -> Result<()> {
        let (mut members, mut batch) = (self.working(true), Batch::new());
        members.retain(|member| !self.mirrors[&member.id()].front.is_partial);
        members.iter().for_each(|member| batch.read(member, Front::read));
        let ours = Some((self.head.mark, self.log_blocks));
        for (member, front) in members.iter().zip(batch.wait(Patience::Quorum(0))) {
            let before = self.mirrors[&member.id()].front.position();
            if front.is_ok_and(|front| front.position() > ours.max(before)) {
                self.give_way(member);
                let name = member.name();
                return Err(Error::Busy(format!("{name} is being written by another cascadefs")));
            }
        }
        Ok(())
    }
}

impl Meta {
    /// Why this process has stopped writing, if it is because another has begun.
    pub(crate) fn superseded(&self) -> Option<String> {
        self.pages.superseded.get().cloned()
    }

    /// Asks the disks whether another process has begun to write, and fails if so.
    pub(crate) fn check_sole_writer(&self) -> Result<()> {
        let mut committer = self.committer.lock();
        let members = committer.working(true);
        committer.on_each(&members, |_| |_: &Member| Ok(()));
        self.superseded().map_or(Ok(()), |why| Err(Error::Unavailable(why)))
    }
}
