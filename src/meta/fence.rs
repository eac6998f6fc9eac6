//! Stops a writer once another has opened the pool, where locks could not keep that one out: on
//! disks that two hosts reach through different mounts.
//!
//! A new writer makes its epoch durable in the promises, and then makes sure that the history still
//! ends where it had read it to. The old writer reads the promises before and after each write to a
//! mirror. So a commit of the old one either is seen by the new one, or is never acknowledged.
//!
//! The pages of a checkpoint can take minutes to write, and both writers would choose the same free
//! slots. So a writer declares its intent before it looks at the promises, and a new writer that
//! finds an unfinished one leaves those slots alone.

use std::io;

use super::Meta;
use super::commit::Committer;
use super::mirror::{self, INTENT_AT, Intent, MirrorHeader, blocks_of};
use super::superblock::{CheckpointId, Epoch};
use crate::error::{Error, Result};
use crate::pool::{Batch, Deadline, Member, rival_writer};

/// The epochs that one mirror's promises may show without meaning that a rival writer has begun.
#[derive(Clone, Copy)]
pub(super) struct Fence {
    ours: Epoch,
    /// The highest epoch promised on the mirror when it joined. An open that crashed may have left
    /// it above ours. Absent if it could not be read then.
    found: Option<Epoch>,
}

impl Fence {
    pub(super) fn new(ours: Epoch, header: &MirrorHeader) -> Fence {
        Fence { ours, found: (!header.is_partial).then_some(header.promise) }
    }

    /// Tells any later writer that pages are about to go to the slots up to `last_slot`.
    pub(super) fn declare(
        self,
        member: &Member,
        checkpoint_id: CheckpointId,
        last_slot: u32,
    ) -> io::Result<()> {
        let is_remote = member.mirror()?.is_remote();
        member.write_mirror(
            INTENT_AT,
            &[blocks_of(&Intent { checkpoint_id, last_slot, is_remote })],
        )?;
        self.check(member)
    }

    /// Fails if the mirror's promises show that another writer has begun. A promise that cannot be
    /// read proves nothing, so it is left to the other disks to tell.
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
    /// Stops all writing for good, because `member` shows that another process has begun to write.
    pub(super) fn give_way(&self, member: &Member) {
        let why = format!(
            "another cascadefs process has opened this pool for writing, as {} shows; this one \
             writes no more, so unmount it",
            member.name()
        );
        if self.pages.superseded.set(why.clone()).is_ok() {
            log::error!("{why}");
        }
        self.pages.pool.members().iter().for_each(|member| member.set_fault(&rival_writer()));
    }

    /// Fails if a mirror's history has gone past what was read when the pool was opened. Returns
    /// the last slot to which an older writer may still be writing, or 0.
    pub(super) fn check_history_stands(&mut self) -> Result<u32> {
        let (members, mut batch, superblock) =
            (self.working(), Batch::new(), self.superblock.checkpoint_id);
        for member in &members {
            let cipher = self.pages.pool.cipher.clone();
            batch.read(member, move |member| {
                let (header, file) =
                    (MirrorHeader::read(member, cipher.as_deref())?, member.mirror()?);
                // If both writers reach the disk locally, we could not have locked it while the
                // older one lived. So an intent matters only if either is remote.
                let may_live = |intent: &Intent| intent.is_remote || file.is_remote();
                let intent = mirror::read_one_block::<Intent>(&*file, INTENT_AT);
                Ok((
                    header,
                    intent.filter(|intent| intent.checkpoint_id > superblock).filter(may_live),
                ))
            });
        }
        let (ours, mut last_slot) = (Some((superblock, self.log_blocks)), 0);
        for (member, read) in members.iter().zip(batch.wait(Deadline::UNTIL_HUNG)) {
            let (Ok((header, intent)), before) = (read, &self.mirrors[&member.id()].header) else {
                continue;
            };
            if !before.is_partial && header.position() > ours.max(before.position()) {
                self.give_way(member);
                let name = member.name();
                return Err(Error::Busy(format!("{name} is being written by another cascadefs")));
            }
            last_slot = last_slot.max(intent.map_or(0, |intent| intent.last_slot));
        }
        Ok(last_slot)
    }
}

impl Meta {
    /// Why this process has stopped writing, if it is because another has begun.
    pub(crate) fn superseded(&self) -> Option<String> {
        self.pages.superseded.get().cloned()
    }

    /// Asks the disks whether another process has begun to write, and fails if so.
    pub(crate) fn check_sole_writer(&self) -> Result<()> {
        self.pages.check_not_halted()?;
        let mut committer = self.committer.lock();
        let members = committer.working();
        committer.on_each(&members, |_| |_: &Member| Ok(()));
        self.superseded().map_or(Ok(()), |why| Err(Error::Unavailable(why)))
    }
}
