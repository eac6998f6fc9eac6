//! Checks and heals the mirrors that should have every page.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::bitmap::Bitmap;
use super::checkpoint::CheckpointState;
use super::commit::Committer;
use super::limits::Limits;
use super::mirror::{MirrorHeader, log_at, log_bytes, slot_at};
use super::page_codec::{Form, PageRef, ZERO_BLOCK};
use super::pages::{bad_of, read_pages, write_to};
use super::suspects::MOST_HEALED_SINGLY;
use super::sweep::Sweep;
use crate::disk::{BLOCK, Buffer, DiskId};
use crate::error::Result;
use crate::pool::{Batch, Cause, Deadline, Member};

/// A check of every page of some mirrors, side by side.
pub(crate) struct Check {
    disks: Vec<DiskId>,
    /// Absent until the first step. The committer has it too, to tell it which slots are freed.
    sweep: Option<Arc<Mutex<Sweep>>>,
}

/// What one step of checking found.
#[derive(Clone, Copy, Default)]
pub(crate) struct Checked {
    pub bytes: u64,
    pub bad: u64,
    pub healed: u64,
    /// Whether a disk gave no answer, which ends its check and shows no damage.
    pub is_unanswered: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fault {
    Silence,
    BadPages,
}

impl Check {
    pub(crate) fn new(disks: Vec<DiskId>) -> Check {
        Check { disks, sweep: None }
    }

    pub(crate) fn is_done(&self) -> bool {
        self.disks.is_empty()
    }
}

impl Committer {
    fn caught_up_of(&mut self, disks: &[DiskId]) -> Vec<Arc<Member>> {
        let mut members = self.caught_up();
        members.retain(|member| disks.contains(&member.id()));
        members
    }

    /// Checks the next pages, and rewrites the bad ones. An error says that no disk has one right.
    /// The check can go on past it, unless it is a page of the map.
    pub(super) fn check_step(&mut self, check: &mut Check, checked: &mut Checked) -> Result<()> {
        let members = self.caught_up_of(&check.disks);
        let (Some((_, slots)), false) = (&self.writing, members.is_empty()) else {
            check.disks.clear();
            return Ok(());
        };
        let end = slots.end();
        let sweep = check.sweep.get_or_insert_with(|| self.begin_check(&members, end, checked));
        let (mut sweep, limits) = (sweep.lock(), Limits::of(&self.pages.pool));
        let refs = sweep.peek(&self.pages, &self.stored, &limits);
        let refs = refs.inspect_err(|_| check.disks.clear())?;
        sweep.pass(&refs);
        self.check_slot_table(&refs, checked);
        let on_fault =
            |disk, fault| check.disks.retain(|it| (*it, fault) != (disk, Fault::Silence));
        let outcome = self.check_pages(&members, refs, checked, on_fault);
        if sweep.is_done() {
            for member in self.caught_up_of(&std::mem::take(&mut check.disks)) {
                self.distrusted.remove(&member.id());
            }
        }
        outcome
    }

    fn begin_check(
        &mut self,
        members: &[Arc<Member>],
        end: u32,
        checked: &mut Checked,
    ) -> Arc<Mutex<Sweep>> {
        for member in self.with_bad_headers(members) {
            // The next checkpoint rewrites the header, and leaves the log behind.
            self.pages.pool.checksum_failed(&member, "the superblock or log of the metadata");
            self.log_is_whole = false;
            (checked.bad, checked.healed) = (checked.bad + 1, checked.healed + 1);
        }
        let sweep = Sweep::new(Bitmap::filled_to(end), self.stored.map.leaves.iter().map(|_| true));
        let sweep = Arc::new(Mutex::new(sweep));
        self.checks.push(Arc::downgrade(&sweep));
        sweep
    }

    /// A live slot that the saved table has as free would sooner or later be overwritten.
    fn check_slot_table(&mut self, refs: &[PageRef], checked: &mut Checked) {
        let Some((_, slots)) = &mut self.writing else { return };
        for page in refs.iter().filter(|page| slots.keep(page.slot)) {
            log::error!("slot {} of the metadata was taken for free; it is kept", page.slot);
            self.stored.slot_table.bits.insert(page.slot);
            (self.stored.slot_table.is_unsaved, self.log_is_whole) = (true, false);
            (checked.bad, checked.healed) = (checked.bad + 1, checked.healed + 1);
        }
    }

    /// Heals the pages that reads have found bad on one mirror. If others have them bad too, good
    /// copies may be running out, and all those mirrors are due to be checked in full.
    pub(super) fn heal_suspect_pages(&mut self, checked: &mut Checked) -> Result<()> {
        let Some(refs) = self.pages.suspects.lock().take_pages() else { return Ok(()) };
        let (members, mut damaged) = (self.caught_up(), Vec::new());
        let note = |disk, fault| damaged.extend((fault == Fault::BadPages).then_some(disk));
        let outcome = self.check_pages(&members, refs, checked, note);
        if damaged.len() > 1 && outcome.is_ok() {
            damaged.into_iter().for_each(|disk| self.pages.suspects.lock().add_disk(disk));
        }
        outcome
    }

    fn check_pages(
        &mut self,
        members: &[Arc<Member>],
        refs: Vec<PageRef>,
        checked: &mut Checked,
        mut on_fault: impl FnMut(DiskId, Fault),
    ) -> Result<()> {
        let (refs, mut batch, mut outcome) = (Arc::new(refs), Batch::new(), Ok(()));
        for member in members {
            let (refs, codec) = (refs.clone(), self.pages.codec.clone());
            batch.read(member, move |member| {
                Ok(bad_of(&refs, &read_pages(member, &codec, &refs, Form::Stored)?))
            });
        }
        for (member, bad) in members.iter().zip(batch.wait(Deadline::UNTIL_HUNG)) {
            let bad = match bad {
                Ok(bad) => bad,
                Err(error) if Cause::of(&error) == Cause::Disk => refs.to_vec(),
                Err(_) => {
                    on_fault(member.id(), Fault::Silence);
                    checked.is_unanswered = true;
                    continue;
                }
            };
            checked.bytes += (refs.len() * BLOCK) as u64;
            if !bad.is_empty() {
                on_fault(member.id(), Fault::BadPages);
                outcome = self.heal(member, bad, checked).and(outcome);
            }
        }
        outcome
    }

    fn heal(
        &mut self,
        member: &Arc<Member>,
        mut bad: Vec<PageRef>,
        checked: &mut Checked,
    ) -> Result<()> {
        self.pages.pool.checksum_failed(member, &format!("{} pages of metadata", bad.len()));
        bad.sort_by_key(|page| page.slot);
        let all = self.pages.read_stored(&bad).map(|good| good.into_iter().map(Ok).collect());
        // One page that no disk has must not keep the others from being healed.
        let singly =
            |_| bad.iter().map(|&it| Ok(self.pages.read_stored(&[it])?.remove(0))).collect();
        let good: Vec<Result<Bytes>> = all.unwrap_or_else(singly);
        let (mut pages, mut outcome) = (Vec::new(), Ok(()));
        for (page, good) in bad.into_iter().zip(good) {
            match good {
                Ok(bytes) => pages.push((page.slot, bytes)),
                Err(_) if self.replace_from_memory(page) => {
                    (checked.bad, checked.healed) = (checked.bad + 1, checked.healed + 1);
                }
                Err(error) => outcome = Err(error),
            }
        }
        let pages = Arc::new(pages);
        let done = self.on_each(std::slice::from_ref(member), |_| {
            let pages = pages.clone();
            move |member: &Member| rewrite(member, &pages)
        });
        if done.is_empty() || pages.len() > MOST_HEALED_SINGLY {
            self.distrusted.insert(member.id());
        }
        checked.bad += pages.len() as u64;
        checked.healed += (pages.len() * done.len()) as u64;
        outcome
    }

    /// All that the journal and the slot table hold is in memory too. So if `lost` is a page of
    /// theirs, the next commit writes them anew. Says whether it is.
    fn replace_from_memory(&mut self, lost: PageRef) -> bool {
        let CheckpointState { journal, slot_table, .. } = &mut self.stored;
        let in_journal = journal.pages().any(|page| page == lost);
        let in_table = slot_table.pages.contains(&lost);
        journal.is_damaged |= in_journal;
        slot_table.is_unsaved |= in_table;
        self.log_is_whole &= !(in_journal || in_table);
        in_journal || in_table
    }

    /// Reads the part of one mirror's log that holds no entry yet, and zeroes it if that fails. A bad
    /// sector there would hide where the log ends, on a day when this is the only disk to ask.
    pub(super) fn check_free_log(&mut self, disk: DiskId) -> Checked {
        let Some(member) = self.caught_up_of(&[disk]).pop() else { return Checked::default() };
        let all = log_bytes(&self.pages.pool) / BLOCK;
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
                member.write_mirror(at, &vec![ZERO_BLOCK; blocks])?;
                member.mirror()?.sync()
            }
        });
        Checked { bad: 1, healed: done.len() as u64, ..Checked::default() }
    }

    /// A mirror that counts as in sync, can be read and lacks a page, if there is one. It fails if
    /// the saved table of slots differs from the map.
    #[cfg(test)]
    pub(super) fn falsely_in_sync(&self) -> Result<Option<Arc<Member>>> {
        use super::{pages::read_from, slot_table::SlotTable};
        let (pages, map) = (&self.pages, &self.stored.map);
        let (leaves, mut refs) = (pages.read(&map.leaves, &|| false)?, Vec::new());
        refs.extend(
            leaves.iter().flat_map(|leaf| pages.codec.refs_in(leaf)).filter(|page| !page.is_hole()),
        );
        refs.extend(map.own_pages());
        refs.sort_by_key(|page| page.slot);
        if self.superblock.has_journal() && self.superblock.root == map.root {
            let table =
                SlotTable::read(pages, self.superblock.journal_roots.slot_table, &|| false)?;
            if !table.bits.iter().eq(refs.iter().map(|page| page.slot)) {
                return Err(crate::error::Error::malformed("table of slots"));
            }
            refs.extend(table.pages);
        }
        refs.extend(self.stored.journal.pages());
        let lacks = |it: &Arc<Member>| {
            read_from(it, &pages.codec, refs.clone()).is_ok_and(|it| it.contains(&None))
        };
        Ok(pages.in_sync().into_iter().find(lacks))
    }

    /// Reads the headers from the medium, and notes which copy of the superblock can be spared.
    fn with_bad_headers(&mut self, members: &[Arc<Member>]) -> Vec<Arc<Member>> {
        let (mut batch, mut bad) = (Batch::new(), Vec::new());
        for member in members {
            let cipher = self.pages.pool.cipher.clone();
            batch.read(member, move |member| {
                member.mirror()?.uncache();
                MirrorHeader::read(member, cipher.as_deref())
            });
        }
        let ours = Some((self.superblock.checkpoint_id, self.log_blocks));
        for (member, header) in members.iter().zip(batch.wait(Deadline::UNTIL_HUNG)) {
            let is_good = match (header, self.mirrors.get_mut(&member.id())) {
                (Ok(header), Some(mirror)) => {
                    mirror.header.spare_superblock = header.spare_superblock;
                    header.superblocks_agree && header.position() == ours
                }
                (header, _) => !header.is_err_and(|error| Cause::of(&error) == Cause::Disk),
            };
            bad.extend((!is_good).then(|| member.clone()));
        }
        bad
    }
}

/// Writes pages and reads them back from the medium. A mirror that cannot be healed has to fail, or
/// each read would have it healed again.
fn rewrite(member: &Member, pages: &[(u32, Bytes)]) -> io::Result<()> {
    write_to(member, pages, 0..0)?;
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
