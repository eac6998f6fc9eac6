//! Copies the sources into the pool, in the order that keeps room on all disks.
//!
//! The source on the disk with the least room goes first, for a turn. A file that does not fit yet is
//! passed over, and its source is walked again once the smallest such file does.

use std::rc::Rc;

use super::batch::{Batch, Copied};
use super::compare::{compare, has_same_xattrs};
use super::copy::{self, Draft};
use super::entry::{Entry, Folder, Handle, Stat};
use super::links::Links;
use super::report::{Imported, Listing};
use super::room::{Cost, Rooms};
use super::source::Sources;
use super::walk::{Found, Walk};
use super::{Import, Meter, Problem, look_up};
use crate::error::Result;
use crate::fs::{Fs, Ino, Inode, Kind};
use crate::service::Service;
use crate::store::CommitKind;

/// Long enough for the files of a directory to stay together in the packs.
const LONGEST_TURN: u64 = 256 << 20;
/// Without `--move` there are no batches, and this much is copied between commits.
const COMMIT_EVERY: u64 = 2 << 30;

/// How far one source has come.
#[derive(Default)]
struct SourceState<'a> {
    /// Absent between walks.
    walk: Option<Walk<'a>>,
    /// The least of what its last walk had no room for.
    waiting: Option<Cost>,
    /// The progress at which it was last walked again. Without more, another walk is of no use.
    retried_at: Option<u64>,
    listing: Listing,
}

struct Drain<'a, 'm> {
    service: &'a Service,
    fs: &'a Fs,
    import: &'a Import,
    sources: &'a Sources,
    meter: Meter<'m>,
    target: Ino,
    states: Vec<SourceState<'a>>,
    links: Links<'a>,
    batch: Batch,
    /// The room that there is, and that there will be once the batch is deleted.
    rooms: Rooms,
    expected: Rooms,
    /// The bytes of data and rows that have been written, and how many had at the last commit.
    written: u64,
    committed: u64,
    report: Imported,
}

pub(super) fn run(
    service: &Service,
    import: &Import,
    sources: &Sources,
    mut meter: Meter<'_>,
) -> Result<Imported> {
    let (fs, rooms) = (&*service.fs, Rooms::of(service)?);
    let mut drain = Drain {
        target: copy::make_target(fs, import, &sources.all[0], &mut meter)?,
        states: sources.all.iter().map(|_| SourceState::default()).collect(),
        links: Links::open(fs)?,
        batch: Batch::default(),
        report: Imported::nothing(rooms.code),
        expected: rooms.clone(),
        written: 0,
        committed: 0,
        service,
        fs,
        import,
        sources,
        meter,
        rooms,
    };
    sources.all.iter().try_for_each(|source| copy::check_target(fs, drain.target, source))?;
    (0..sources.all.len()).try_for_each(|index| drain.begin_walk(index))?;
    drain.drain_all()?;
    let is_drained =
        |drain: &Drain<'_, '_>| drain.states.iter().all(|state| state.listing.leaves_nothing());
    if import.is_move && is_drained(&drain) {
        (0..sources.all.len()).try_for_each(|index| drain.list_latecomers(index))?;
    }
    // A name that stays may be a link to a file that has gone, and is to join it on the next run.
    let has_ended = !import.is_move || is_drained(&drain);
    let Drain { states, links, mut meter, mut report, .. } = drain;
    report.fits = states.iter().all(|state| state.waiting.is_none());
    if report.fits && has_ended {
        links.clear(&sources.all, &mut || meter.advance(0))?;
    }
    service.store.commit(CommitKind::Quick)?;
    states.iter().for_each(|state| report.add(&state.listing));
    Ok(report)
}

impl Drain<'_, '_> {
    fn drain_all(&mut self) -> Result<()> {
        let mut has_made_room = false;
        loop {
            match self.next_source() {
                Some(index) => {
                    self.take_turn(index)?;
                    has_made_room = false;
                }
                None if has_made_room => return Ok(()),
                None => {
                    self.settle()?;
                    if let Some(least) = self.states.iter().filter_map(|state| state.waiting).min()
                    {
                        self.make_room(least)?;
                    }
                    has_made_room = true;
                }
            }
        }
    }

    /// Lists what has turned up behind the walk, since success tells the operator that the source is empty.
    fn list_latecomers(&mut self, index: usize) -> Result<()> {
        let walk = Walk::new(self.sources, index, None);
        let mut walk = walk.map_err(|problem| self.sources.all[index].refusal(problem))?;
        while let Some(found) = walk.next() {
            self.meter.advance(0)?;
            let (path, problem) = match found {
                Found::Entry { entry, .. } => (entry.path(), Problem::Changed),
                Found::Failed(path, problem) => (path, problem),
                _ => continue,
            };
            self.states[index].listing.leave(path, problem.reason()?);
        }
        Ok(())
    }

    fn progress(&self) -> u64 {
        if self.import.is_move { self.report.deleted } else { self.report.files }
    }

    fn next_source(&self) -> Option<usize> {
        let has_work = |state: &SourceState<'_>| {
            let may_fit = state.waiting.is_some_and(|cost| self.expected.fits(cost));
            state.walk.is_some() || (may_fit && state.retried_at != Some(self.progress()))
        };
        let mut ready = (0..self.states.len()).filter(|&index| has_work(&self.states[index]));
        match self.import.is_move {
            true => ready.min_by_key(|&at| self.expected.urgency(self.sources.all[at].device)),
            false => ready.next(),
        }
    }

    fn begin_walk(&mut self, index: usize) -> Result<()> {
        let walk = Walk::new(self.sources, index, Some(self.target));
        let walk = walk.map_err(|problem| self.sources.all[index].refusal(problem))?;
        self.states[index] = SourceState { walk: Some(walk), ..SourceState::default() };
        Ok(())
    }

    fn take_turn(&mut self, index: usize) -> Result<()> {
        if self.states[index].walk.is_none() {
            // The new walk lists again all that stays, so nothing may be added to the old list.
            self.settle()?;
            self.begin_walk(index)?;
            self.states[index].retried_at = Some(self.progress());
        }
        let Some(mut walk) = self.states[index].walk.take() else { return Ok(()) };
        let end = self.written + LONGEST_TURN.min(self.expected.capacity(0) / 8);
        while let Some(found) = walk.next() {
            self.meter.advance(0)?;
            self.handle(index, &mut walk, found)?;
            let is_due = !self.import.is_move && self.written - self.committed >= COMMIT_EVERY;
            if is_due || self.batch.is_full(self.sources.open_file_limit) {
                self.settle()?;
            }
            if self.written > end {
                self.states[index].walk = Some(walk);
                break;
            }
        }
        Ok(())
    }

    fn handle(&mut self, index: usize, walk: &mut Walk<'_>, found: Found) -> Result<()> {
        let (path, problem) = match found {
            Found::Folder(folder) => match self.enter(index, &folder, walk.first_of_folder()) {
                Ok(()) => return Ok(()),
                Err(problem) => {
                    walk.pass_over();
                    (folder.path(None), problem)
                }
            },
            Found::Entry { mut entry, .. } => match self.place(index, &mut entry) {
                Ok((dir, copy, is_new)) => {
                    self.await_deletion(Copied { source: index, entry, dir, copy, is_new });
                    return Ok(());
                }
                Err(problem) => (entry.path(), problem),
            },
            Found::End(folder) => {
                if self.import.is_move {
                    self.batch.add_folder(index, folder);
                }
                return Ok(());
            }
            Found::Skipped(path, reason) => {
                self.states[index].listing.skip(path, reason);
                return Ok(());
            }
            Found::Failed(path, problem) => (path, problem),
        };
        let state = &mut self.states[index];
        if matches!(problem, Problem::NoRoom) {
            // Programs may have taken room that the model counted on.
            state.waiting.get_or_insert_default();
        }
        state.listing.leave(path, problem.reason()?);
        Ok(())
    }

    /// Finds or makes the folder's directory in the pool. A new one is a copy of `first`, if an
    /// earlier source has the folder too.
    fn enter(
        &mut self,
        index: usize,
        folder: &Rc<Folder>,
        first: Option<&Handle>,
    ) -> Result<(), Problem> {
        let (fs, name, own) = (self.fs, folder.name.to_bytes(), &folder.handle);
        let parent = folder.parent.as_ref().ok_or(Problem::Changed)?;
        let (dir, found) = self.look_up(parent, name, &own.stat)?;
        let (ino, inode) = match found {
            Some((ino, inode)) if inode.kind == Kind::Directory && ino.is_live() => (ino, inode),
            Some(_) => return Err(Problem::Differs),
            None => {
                self.reserve(index, Cost::of_name(name, 0))?;
                let draft = Draft::of(fs, first.unwrap_or(own), &mut self.meter)?;
                fs.give_name(draft.ino, (dir, name), parent.handle.stat.protection)?;
                (draft.ino, fs.inode(draft.ino)?)
            }
        };
        if own.stat.is_more_private_than(inode.mode) {
            return Err(Problem::Exposed);
        }
        folder.target.set(Some(ino));
        folder.is_copied.set(own.stat.has_rights_of(&inode) && has_same_xattrs(fs, own, ino)?);
        if !folder.is_copied.get() {
            let reason = "its entries go to a directory with another owner, mode or attributes";
            self.states[index].listing.leave(folder.path(None), reason.into());
        }
        Ok(())
    }

    /// The directory of the pool that `folder` goes to, and what has `name` there.
    fn look_up(
        &self,
        folder: &Folder,
        name: &[u8],
        stat: &Stat,
    ) -> Result<(Ino, Option<(Ino, Inode)>), Problem> {
        let dir = folder.target.get().ok_or(Problem::Changed)?;
        match look_up(self.fs, dir, name)? {
            _ if copy::is_reserved(dir, name) => Err(Problem::Differs),
            Some((_, inode)) if stat.is_view_of(&inode) => {
                Err(Problem::Stays("it is the pool's own, seen through another mount".into()))
            }
            found => Ok((dir, found)),
        }
    }

    /// Sees to it that the pool has the entry. Returns its directory and its inode there, and whether
    /// the name is new.
    fn place(&mut self, index: usize, entry: &mut Entry) -> Result<(Ino, Ino, bool), Problem> {
        let fs = self.fs;
        let mut source = entry.open()?;
        entry.stat = source.stat;
        let (dir, named) = self.look_up(&entry.folder, entry.name.to_bytes(), &entry.stat)?;
        let linked = self.links.find(entry)?;
        if let Some((copy, inode)) = named {
            if !entry.stat.matches(&inode) || linked.as_ref().is_some_and(|it| it.0 != copy) {
                return Err(Problem::Differs);
            }
            self.adopt(index, entry, &source, copy, linked.is_some())?;
            return Ok((dir, copy, false));
        }
        let data = if linked.is_some() { 0 } else { source.data_bytes()? };
        let deleted = self.report.deleted;
        self.reserve(index, Cost::of_name(entry.name.to_bytes(), data))?;
        if self.report.deleted != deleted {
            // Another of its links may have been deleted to make room, which counts as a change.
            let now = Stat::of(&source.fd)?;
            now.check_same_as(&Stat { changed: now.changed, ..entry.stat })?;
            (source.stat, entry.stat) = (now, now);
        }
        let (copy, _draft) = match linked {
            Some((copy, inode)) if entry.stat.matches(&inode) => (copy, None),
            Some(_) => {
                return Err(Problem::Stays("the copy of its other links was changed".into()));
            }
            None => {
                let draft = Draft::of(fs, &source, &mut self.meter)?;
                if entry.stat.links > 1 {
                    self.links.add(&self.sources.all[index], entry, draft.ino)?;
                }
                (draft.ino, Some(draft))
            }
        };
        fs.give_name(copy, (dir, entry.name.to_bytes()), entry.folder.handle.stat.protection)?;
        (self.report.files, self.report.bytes) = (self.report.files + 1, self.report.bytes + data);
        Ok((dir, copy, true))
    }

    /// Takes a file that the pool has under the entry's name for its copy, if it is one.
    fn adopt(
        &mut self,
        index: usize,
        entry: &Entry,
        source: &Handle,
        copy: Ino,
        is_linked: bool,
    ) -> Result<(), Problem> {
        let (fs, is_first_link) = (self.fs, entry.stat.links > 1 && !is_linked);
        // With `--move` the batch compares it, but no further name may be linked to it before that.
        if is_first_link || !(self.import.is_move || is_linked) {
            let meter = &mut self.meter;
            let read =
                &mut |at, len| meter.advance(len as u64).and_then(|()| fs.read(copy, at, len));
            compare(fs, source, copy, read)?;
        } else if !is_linked {
            self.meter.advance(entry.stat.size.min(entry.stat.allocated))?;
        }
        if is_first_link {
            self.links.add(&self.sources.all[index], entry, copy)?;
        }
        self.report.already_present += 1;
        Ok(())
    }

    fn await_deletion(&mut self, copied: Copied) {
        if self.import.is_move {
            let (stat, device) = (&copied.entry.stat, self.sources.all[copied.source].device);
            self.expected.free(device, stat.allocated / u64::from(stat.links.max(1)));
            self.batch.add(copied);
        }
    }

    /// Takes room in the model, after deleting the batch if that is where the room is.
    fn reserve(&mut self, index: usize, cost: Cost) -> Result<(), Problem> {
        if !self.rooms.fits(cost) && self.expected.fits(cost) {
            self.settle().and_then(|()| self.make_room(cost)).map_err(Problem::Fatal)?;
        }
        if !self.rooms.fits(cost) {
            let waiting = &mut self.states[index].waiting;
            *waiting = Some(waiting.map_or(cost, |least| least.min(cost)));
            return Err(Problem::NoRoom);
        }
        self.rooms.take(cost);
        self.expected.take(cost);
        self.written += cost.data + cost.rows;
        Ok(())
    }

    /// Commits, deletes the batch, and sets the model by the disks.
    fn settle(&mut self) -> Result<()> {
        let (batch, states) = (std::mem::take(&mut self.batch), &mut self.states);
        let leave = &mut |index: usize, path, reason| states[index].listing.leave(path, reason);
        self.report.deleted += batch.settle(self.service, &mut self.meter, leave)?;
        self.service.store.commit(CommitKind::Quick)?;
        self.committed = self.written;
        self.measure()
    }

    fn measure(&mut self) -> Result<()> {
        self.rooms = Rooms::of(self.service)?;
        self.expected = self.rooms.clone();
        Ok(())
    }

    /// Does what can be done for `cost` to fit, once the batch is deleted.
    fn make_room(&mut self, cost: Cost) -> Result<()> {
        if self.rooms.fits(cost) {
            return Ok(());
        }
        // Some filesystems show the room of deleted files only once they have committed.
        for source in self.sources.all.iter().filter(|it| self.rooms.on(it.device).is_some()) {
            let _ = rustix::fs::syncfs(&source.top.fd);
        }
        self.service.free_deleted_data()?;
        self.measure()?;
        let store = &self.service.store;
        while !self.rooms.fits(cost)
            && Rooms::after_cleaning(self.service)?.fits(cost)
            && store.reclaim(&store.settle_space()?)?
        {
            self.meter.advance(0)?;
            self.measure()?;
        }
        Ok(())
    }
}
