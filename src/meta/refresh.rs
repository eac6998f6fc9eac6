//! Copies the metadata to a mirror that lacks it, and checks and heals one that should have it.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::commit::{Committer, Mirror};
use super::map::PageRef;
use super::mirror::{LOG_BYTES, MirrorHeader, log_at, slot_at};
use super::pages::{read_from, write_to};
use crate::disk::{BLOCK, Buffer, DiskId};
use crate::error::Result;
use crate::pool::{Batch, Cause, Deadline, Member};

/// The leaves in a large step, which cover 11 MiB of pages. The pages under one leaf lie in many
/// short runs, and those of its neighbours fill the gaps, so together they take fewer seeks.
const LEAVES_AT_ONCE: usize = 8;

/// How much one step copies. Commits wait meanwhile, so it is small while programs are at work.
#[derive(Clone, Copy)]
pub(crate) enum CopySize {
    Small,
    Large,
}

/// What one step of checking a mirror found.
#[derive(Clone, Copy, Default)]
pub(crate) struct Checked {
    pub bytes: u64,
    pub bad: u64,
    pub healed: u64,
    /// Whether the disk gave no answer, which ends the check and shows no damage.
    pub is_unanswered: bool,
    /// Where the next step starts, unless this was the last.
    pub next: Option<usize>,
}

impl Committer {
    /// From now on `member` gets every checkpoint's pages; `copy_step` brings it the older ones.
    pub(super) fn join(&mut self, member: Arc<Member>, header: MirrorHeader) {
        self.mirrors.insert(member.id(), Mirror { member, header, copying: Some(0) });
    }

    /// Copies the pages under one or more leaves of the map to the mirrors that need them.
    /// False if none do.
    pub(super) fn copy_step(&mut self, size: CopySize) -> Result<bool> {
        self.pages.check_not_halted()?;
        let members = self.working();
        let Some(leaf) = self.mirrors.values().filter_map(|mirror| mirror.copying).min() else {
            return Ok(false);
        };
        let due = |member: &Arc<Member>| self.mirrors[&member.id()].copying == Some(leaf);
        let members: Vec<_> = members.into_iter().filter(due).collect();
        let next = match size {
            CopySize::Small => leaf + 1,
            CopySize::Large => (leaf + 1).next_multiple_of(LEAVES_AT_ONCE),
        };
        let (refs, last) = self.part(leaf..next)?;
        // Even a page that reads right is written: after a failed sync, only the cache may have it.
        let pages = Arc::new(self.good_copies(refs)?);
        let log_bytes = self.pages.pool.env.tuning.log_bytes.min(LOG_BYTES);
        let done = self.on_each(&members, |header| {
            let (pages, is_new) = (pages.clone(), leaf == 0 && header.superblock.is_none());
            move |member: &Member| {
                if is_new {
                    // Reserve the header's room, so that the pool still opens for writing when
                    // something else has filled the disk.
                    member.mirror()?.reserve(0..log_at(0));
                    // Allocate the log's blocks now, so that a commit need not wait for the backing
                    // filesystem's journal.
                    member.write_mirror(
                        log_at(0),
                        &vec![Bytes::from_static(&[0; BLOCK]); log_bytes / BLOCK],
                    )?;
                }
                write_to(member, &pages)?;
                // Spares the next checkpoint one long sync.
                if next % (4 * LEAVES_AT_ONCE) == 0 { member.mirror()?.sync() } else { Ok(()) }
            }
        });
        for member in done {
            self.mirrors
                .entry(member.id())
                .and_modify(|mirror| mirror.copying = (!last).then_some(next));
        }
        // A mirror that has just got its last pages lacks the log, so the next commit must be a
        // checkpoint to bring it into sync.
        self.log_is_whole &= !last;
        Ok(true)
    }

    /// Checks one mirror's pages under one leaf of the map, and rewrites the bad ones.
    pub(super) fn check_step(&mut self, disk: DiskId, leaf: usize) -> Result<Checked> {
        let Some(member) = self.caught_up().into_iter().find(|member| member.id() == disk) else {
            return Ok(Checked::default());
        };
        let (refs, last) = self.part(leaf..leaf + 1)?;
        let mut checked = Checked {
            bytes: (refs.len() * BLOCK) as u64,
            next: (!last).then_some(leaf + 1),
            ..Checked::default()
        };
        if leaf == 0 && !self.header_is_good(&member) {
            // The next checkpoint rewrites the header, and leaves the log behind.
            self.pages.pool.checksum_failed(&member, "the superblock or log of the metadata");
            self.log_is_whole = false;
            (checked.bad, checked.healed) = (1, 1);
        }
        let read = match read_from(&member, refs.clone()) {
            Ok(read) => read,
            Err(error) if Cause::of(&error) == Cause::Disk => vec![None; refs.len()],
            Err(_) => return Ok(Checked { is_unanswered: true, next: None, ..checked }),
        };
        let bad: Vec<PageRef> = refs
            .into_iter()
            .zip(read)
            .filter(|(_, read)| read.is_none())
            .map(|(page, _)| page)
            .collect();
        if !bad.is_empty() {
            self.pages.pool.checksum_failed(&member, &format!("{} pages of metadata", bad.len()));
            let pages = Arc::new(self.good_copies(bad)?);
            let done = self.on_each(&[member], |_| {
                let pages = pages.clone();
                move |member: &Member| rewrite(member, &pages)
            });
            checked.bad += pages.len() as u64;
            checked.healed += (pages.len() * done.len()) as u64;
        }
        Ok(checked)
    }

    /// Reads the part of one mirror's log that holds no entry yet, and zeroes it if that fails. A bad
    /// sector there would hide where the log ends, on a day when this is the only disk to ask.
    pub(super) fn check_free_log(&mut self, disk: DiskId) -> Checked {
        let Some(member) = self.caught_up().into_iter().find(|member| member.id() == disk) else {
            return Checked::default();
        };
        let all = self.pages.pool.env.tuning.log_bytes.min(LOG_BYTES) / BLOCK;
        let (at, blocks) = (log_at(self.log_blocks), all.saturating_sub(self.log_blocks as usize));
        let mut batch = Batch::new();
        batch.read(&member, move |member| {
            member.mirror()?.read(at, &mut Buffer::new(blocks * BLOCK))
        });
        let outcome = batch.wait_one(Deadline::UNTIL_HUNG);
        if !outcome.is_err_and(|error| self.pages.pool.read_failed(&member, "the log", &error)) {
            return Checked::default();
        }
        let done = self.on_each(&[member], |_| {
            move |member: &Member| {
                member.write_mirror(at, &vec![Bytes::from_static(&[0; BLOCK]); blocks])?;
                member.mirror()?.sync()
            }
        });
        Checked { bad: 1, healed: done.len() as u64, ..Checked::default() }
    }

    /// A mirror that counts as in sync, can be read and lacks a page, if there is one.
    #[cfg(test)]
    pub(super) fn falsely_in_sync(&self) -> Result<Option<Arc<Member>>> {
        for leaf in 0..self.map.leaf_count() {
            let (refs, _) = self.part(leaf..leaf + 1)?;
            for member in self.pages.in_sync() {
                let read = read_from(&member, refs.clone());
                if read.is_ok_and(|pages| pages.contains(&None)) {
                    return Ok(Some(member));
                }
            }
        }
        Ok(None)
    }

    /// Reads the header from the medium, and notes which copy of the superblock can be spared.
    fn header_is_good(&mut self, member: &Arc<Member>) -> bool {
        let mut batch = Batch::new();
        batch.read(member, |member| {
            member.mirror()?.uncache();
            MirrorHeader::read(member)
        });
        let header = match batch.wait_one(Deadline::UNTIL_HUNG) {
            Ok(header) => header,
            Err(error) => return Cause::of(&error) != Cause::Disk,
        };
        let good = header.superblocks_agree
            && header.position() == Some((self.superblock.checkpoint_id, self.log_blocks));
        self.mirrors
            .entry(member.id())
            .and_modify(|mirror| mirror.header.spare_superblock = header.spare_superblock);
        good
    }

    /// The pages under `leaves`, and whether they are the last. The levels above go with the last.
    fn part(&self, leaves: Range<usize>) -> Result<(Vec<PageRef>, bool)> {
        let (count, mut refs) = (self.map.leaf_count(), Vec::new());
        for leaf in leaves.start..leaves.end.min(count) {
            // `live` is false so that a bad page does not list its mirror as a suspect. Otherwise a
            // mirror that cannot be healed would be checked without end.
            refs.extend(self.map.under(&self.pages, leaf, &|| false)?);
        }
        let last = leaves.end >= count;
        if last {
            refs.extend(&self.map.upper);
        }
        Ok((refs, last))
    }

    fn good_copies(&self, mut refs: Vec<PageRef>) -> Result<Vec<(u32, Bytes)>> {
        refs.sort_by_key(|page| page.slot);
        let pages = self.pages.read(&refs, &|| false)?;
        Ok(refs.iter().map(|page| page.slot).zip(pages).collect())
    }
}

/// Writes pages and reads them back from the medium. A mirror that cannot be healed has to fail, or
/// each read would have it healed again.
fn rewrite(member: &Member, pages: &[(u32, Bytes)]) -> io::Result<()> {
    write_to(member, pages)?;
    let (file, mut read) = (member.mirror()?, [0; BLOCK]);
    file.sync()?;
    file.uncache();
    pages.iter().try_for_each(|(slot, page)| {
        file.read(slot_at(*slot), &mut read)?;
        match read == page[..] {
            true => Ok(()),
            false => Err(io::Error::other("it does not keep what is written to it")),
        }
    })
}
