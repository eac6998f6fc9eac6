//! Writes a snapshot as a stream, whole or as what changed since an earlier one.
//!
//! Data has changed where a file's bytes have other addresses than before. Inodes keep their numbers
//! and directory entries their positions, so the receiver's rows differ from ours only in addresses.

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::Range;

use rustix::io::Errno;

use super::changes::{Changes, Interval};
use super::stream::{Header, Identity, LARGEST_PAYLOAD, Record, Writer};
use super::{Snapshot, SnapshotId};
use crate::error::{Error, Result};
use crate::fs::extents::Extent;
use crate::fs::keys::{PART_PREFIX, Part, number_in_part};
use crate::fs::{Fs, Ino, Inode};
use crate::store::{Key, Segment, Span};
use crate::text::escape;

/// This many take about 20 MB.
const MOST_SOURCES: usize = 1 << 18;

pub(crate) struct Sent {
    /// Whether some shared data may have been sent twice, for want of memory to note it.
    pub has_lost_sharing: bool,
}

/// Where the receiver has the bytes at some addresses: their length, a file and an offset. The file is
/// in the base, or else has its live number.
#[derive(Default)]
struct Sources(BTreeMap<(Segment, usize), (usize, Ino, u64)>);

impl Sources {
    /// The length of the first part of `span` that is all known or all unknown, and where it is.
    fn find(&self, span: Span) -> (usize, Option<(Ino, u64)>) {
        let (start, end) = ((span.segment, span.offset), (span.segment, span.end()));
        match self.0.range((span.segment, 0)..=start).next_back() {
            Some((&(_, at), &(len, ino, offset))) if at + len > span.offset => (
                span.len.min(at + len - span.offset),
                Some((ino, offset + (span.offset - at) as u64)),
            ),
            _ => (
                self.0.range(start..end).next().map_or(span.len, |(next, _)| next.1 - span.offset),
                None,
            ),
        }
    }

    fn add(&mut self, ino: Ino, mut rest: Option<Extent>) {
        while let Some(Extent { start, span }) = rest.filter(|_| self.0.len() < MOST_SOURCES) {
            let (len, known) = self.find(span);
            if known.is_none() {
                self.0.insert((span.segment, span.offset), (len, ino, start));
            }
            rest = Extent { start, span }.clip(start + len as u64..u64::MAX);
        }
    }
}

struct Sender<'a> {
    fs: &'a Fs,
    stream: Writer<'a>,
    interval: Interval,
    /// It is filled when the first file that shares data is met.
    sources: Option<Sources>,
}

/// Keeps the schedule from deleting the snapshots of a stream.
struct Sending<'a>(&'a Fs, Vec<SnapshotId>);

impl Drop for Sending<'_> {
    fn drop(&mut self) {
        let mut all = self.0.snapshots.sending.lock();
        for id in &self.1 {
            all.iter().position(|other| other == id).map(|at| all.swap_remove(at));
        }
    }
}

impl Sender<'_> {
    fn inode(&mut self, changes: &mut Changes, ino: Ino) -> Result<()> {
        let view = self.fs.store.view();
        let [old, new] = self.interval.inodes(&view, ino)?;
        // A temporary file that has got its name since has rows that did not change, and were not sent.
        let was_nameless = old.is_none()
            && self
                .interval
                .old
                .map_or(Ok(None), |tree| view.find_inode(ino.within(tree)))?
                .is_some();
        drop(view);
        // The receiver's own root gives way to that of a whole stream.
        if (old.is_some() && new.is_none()) || (ino == Ino::ROOT && old.is_none()) {
            self.stream.put(&Record::Remove(ino), &[])?;
        }
        if let Some(new) = new {
            self.stream.put(&Record::Inode(ino), &new.value())?;
            let mut all =
                was_nameless.then(|| Changes::of_one(Interval::new(None, self.interval.new), ino));
            let (keys, old) = (all.as_mut().unwrap_or(changes), old.and(self.interval.old));
            while let Some(key) = keys.next_of(self.fs, ino)? {
                self.row(
                    &key,
                    old.map(|tree| ino.within(tree)),
                    (ino.within(self.interval.new), &new),
                )?;
            }
        }
        changes.skip(ino);
        Ok(())
    }

    fn row(&mut self, key: &Key, old: Option<Ino>, (new, inode): (Ino, &Inode)) -> Result<()> {
        if Part::Extent.has(key) {
            return self.extent(number_in_part(key)?, old, (new, inode));
        }
        let view = self.fs.store.view();
        let value = view.value(new, key)?;
        if Part::Attributes.has(key) || value == old.map_or(Ok(None), |old| view.value(old, key))? {
            return Ok(());
        }
        drop(view);
        let record = Record::Row { key: key[PART_PREFIX - 1..].to_vec(), exists: value.is_some() };
        self.stream.put(&record, &value.unwrap_or_default())
    }

    /// Sends what differs in the ranges of the old and the new extent that begin at `start`.
    fn extent(&mut self, start: u64, old: Option<Ino>, (new, inode): (Ino, &Inode)) -> Result<()> {
        let at = |ino| self.fs.store.view().extent_at(ino, start);
        let (before, now) = (old.map_or(Ok(None), at)?, at(new)?);
        if let Some(extent) = now.filter(|_| now != before) {
            let is_same = |other: &Extent| extent.clip(other.start..other.end()) == Some(*other);
            let mut from = start;
            while let Some(gap) = self.next_gap(old, from..extent.end(), is_same)? {
                from = gap.end;
                self.data((new, inode), extent.clip(gap))?;
            }
        }
        let mut from = now.map_or(start, |now| now.end());
        while let Some(gap) =
            self.next_gap(Some(new), from..before.map_or(0, |it| it.end()), |_| true)?
        {
            self.stream.put(&Record::Hole { offset: gap.start, len: gap.end - gap.start }, &[])?;
            from = gap.end;
        }
        Ok(())
    }

    /// The first stretch of `range` that none of the file's extents `covers`.
    fn next_gap(
        &self,
        file: Option<Ino>,
        mut range: Range<u64>,
        covers: impl Fn(&Extent) -> bool,
    ) -> Result<Option<Range<u64>>> {
        let mut from = range.start;
        while let Some(ino) = file.filter(|_| from < range.end) {
            let next = self.fs.extents(&self.fs.store.view(), ino, from..range.end, 1)?.pop();
            let Some(extent) = next.and_then(|next| next.clip(from..range.end)) else { break };
            from = extent.end();
            match covers(&extent) {
                true if extent.start > range.start => return Ok(Some(range.start..extent.start)),
                true => range.start = from,
                false => {}
            }
        }
        Ok(Some(range).filter(|range| !range.is_empty()))
    }

    fn data(&mut self, (ino, inode): (Ino, &Inode), mut rest: Option<Extent>) -> Result<()> {
        let Some(whole) = rest else { return Ok(()) };
        // This reads every run of the extent, so it is asked once and not for each piece.
        let is_shared =
            inode.flags.has_shared() && !self.fs.store.view().has_one_owner(whole.span)?;
        while let Some(extent) = rest {
            let (len, source) =
                if is_shared { self.sources()?.find(extent.span) } else { (extent.span.len, None) };
            let (offset, len) = (extent.start, len as u64);
            if let Some((source, source_offset)) = source {
                let (source, in_base) = (source.live(), !source.is_live());
                self.stream
                    .put(&Record::Clone { offset, len, source, source_offset, in_base }, &[])?;
            } else {
                self.copy(ino, offset..offset + len)?;
                if is_shared {
                    self.sources()?.add(ino.live(), extent.clip(offset..offset + len));
                }
            }
            rest = extent.clip(offset + len..u64::MAX);
        }
        Ok(())
    }

    fn copy(&mut self, ino: Ino, range: Range<u64>) -> Result<()> {
        for offset in range.clone().step_by(LARGEST_PAYLOAD) {
            let len = (range.end - offset).min(LARGEST_PAYLOAD as u64) as usize;
            let bytes =
                self.fs.read(ino, offset, len).map_err(|error| self.unreadable(ino, error))?;
            if bytes.len() != len {
                return Err(Error::malformed("extent"));
            }
            self.stream.put(&Record::Data { offset }, &bytes)?;
        }
        Ok(())
    }

    fn unreadable(&self, ino: Ino, error: Error) -> Error {
        let Ok(Some(path)) = super::paths::Paths::new().of(self.fs, ino) else { return error };
        Error::Unreadable(format!("cannot read {} in the snapshot: {error}", escape(path)))
    }

    /// Whatever has been copied since the base is among the extents that are listed as changed.
    fn sources(&mut self) -> Result<&mut Sources> {
        let mut sources = match self.sources.take() {
            Some(sources) => return Ok(self.sources.insert(sources)),
            None => Sources::default(),
        };
        let mut changes = Changes::of_old_inodes(self.interval);
        while let Some((ino, base)) = changes.next_inode(self.fs)?.zip(self.interval.old) {
            if self.interval.inodes(&self.fs.store.view(), ino)?[0].is_none() {
                changes.skip(ino);
            }
            while let Some(key) = changes.next_of(self.fs, ino)? {
                let view = self.fs.store.view();
                if Part::Extent.has(&key)
                    && let Some(extent) = view.extent_at(ino.within(base), number_in_part(&key)?)?
                    && !view.has_one_owner(extent.span)?
                {
                    sources.add(ino.within(base), Some(extent));
                }
            }
        }
        Ok(self.sources.insert(sources))
    }
}

impl Fs {
    pub(crate) fn is_being_sent(&self, snapshot: SnapshotId) -> bool {
        self.snapshots.sending.lock().contains(&snapshot)
    }

    pub(crate) fn send(
        &self,
        name: &str,
        since: Option<&str>,
        output: &mut dyn Write,
    ) -> Result<Sent> {
        let (snapshot, base) =
            (self.snapshot_named(name)?, since.map(|it| self.snapshot_named(it)).transpose()?);
        if let Some(base) = base.as_ref().filter(|base| base.id >= snapshot.id) {
            return Err(Error::Refused(format!("`{}` was not taken before `{name}`", base.name)));
        }
        let sending = Sending(self, base.iter().chain([&snapshot]).map(|it| it.id).collect());
        self.snapshots.sending.lock().extend(&sending.1);
        let sent = self.write_stream(&snapshot, base.as_ref(), output);
        sent.map_err(|error| match error {
            Error::Posix(Errno::STALE) => {
                Error::Refused("a snapshot was deleted while it was being sent".into())
            }
            other => other,
        })
    }

    fn write_stream(
        &self,
        snapshot: &Snapshot,
        base: Option<&Snapshot>,
        output: &mut dyn Write,
    ) -> Result<Sent> {
        let identity = |it: &Snapshot| Identity { name: it.name.clone(), guid: it.guid };
        let (created, last_inode) = (snapshot.created, snapshot.last_inode);
        let header =
            Header { snapshot: identity(snapshot), created, last_inode, base: base.map(identity) };
        let interval = Interval::new(base, snapshot.id);
        let mut sender = Sender { fs: self, stream: Writer::new(output)?, interval, sources: None };
        sender.stream.put(&Record::Begin(header), &[])?;
        let mut changes = Changes::new(interval);
        while let Some(ino) = changes.next_inode(self)? {
            sender.inode(&mut changes, ino)?;
        }
        // The changes of a base that has been deleted move out of its index, and would be missed.
        base.map(|base| self.store.view().last_inode_of(base.id)).transpose()?;
        let has_lost_sharing =
            sender.sources.is_some_and(|sources| sources.0.len() >= MOST_SOURCES);
        sender.stream.finish().map(|()| Sent { has_lost_sharing })
    }
}
