//! The write buffer: data that is not yet on the disks as shards. That is the stage, the open pack,
//! and closed ones being sealed. A commit saves a small open pack in the rows, where it is called the
//! tail.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::address::Place;
use super::contents::{Contents, Finished};
use super::frame_codec::FrameStyle;
use super::staging::{Origin, Stage};
use super::tables::{Table, Total};
use super::{OnDamage, Segment, Span};
use crate::disk::Buffer;
use crate::error::{Error, Result};
use crate::meta::{Key, Txn, View, numbers};
use crate::pack::{Pack, PackKey, Permit};

/// A row of the tail, with its key, fits one page of the database.
const TAIL_ROW: usize = 3968;
/// More than any code leaves unsealed.
const LONGEST_TAIL: usize = 64 << 20;

/// Changed only under the metadata's writer, so that it always agrees with the rows.
pub(super) struct WriteBuffer {
    stage: Stage,
    open: Option<Open>,
    pub closed: Vec<Arc<Closed>>,
    next_key: PackKey,
    style: FrameStyle,
}

struct Open {
    key: PackKey,
    /// At first it holds only the write that opened the pack. That is as a rule the end of one that
    /// filled the pack before, whose memory the next write may have to wait for.
    buffer: Buffer,
    capacity: usize,
    len: usize,
    /// How much of it the metadata holds as the tail.
    saved: usize,
}

pub(super) struct Closed {
    pub key: PackKey,
    pub data: Contents,
    /// Held while it is being sealed; then its record.
    pub sealed: Mutex<Option<Pack>>,
    /// Pays for its memory, if writers are filling the next pack meanwhile.
    pub permit: Mutex<Option<Permit>>,
}

impl WriteBuffer {
    /// Opens again the pack whose tail the metadata holds, if any.
    pub(super) fn recover(
        view: &View,
        capacity: usize,
        style: FrameStyle,
        on_damage: OnDamage,
    ) -> Result<WriteBuffer> {
        let salvage = on_damage == OnDamage::Salvage;
        let next_key = view.total(Total::NextPack).map(PackKey);
        let next_key = if salvage { next_key.unwrap_or(PackKey(0)) } else { next_key? };
        let (all, mut key, mut data) = (Key::of(Table::Tail), None, Vec::new());
        let read = view.first(all.to(&all.past()), usize::MAX, |row, bytes| {
            let (pack, offset) = numbers(row, 1).map(|[pack, offset]| (PackKey(pack), offset))?;
            if *key.get_or_insert(pack) != pack
                || offset != data.len() as u64
                || data.len() + bytes.len() > LONGEST_TAIL
            {
                return Err(Error::malformed("tail"));
            }
            data.extend_from_slice(bytes);
            Ok(())
        });
        if !salvage {
            read?;
        }
        let open = key.map(|key| {
            let (mut buffer, capacity) = (Buffer::new(data.len()), capacity.max(data.len() + 1));
            buffer.copy_from_slice(&data);
            Open { key, buffer, capacity, len: data.len(), saved: data.len() }
        });
        Ok(WriteBuffer { stage: Stage::new(), open, closed: Vec::new(), next_key, style })
    }

    /// The open pack, which is begun if there is none, with memory for `more` bytes if they fit.
    fn open_for(&mut self, more: usize, capacity: impl Fn() -> usize) -> &mut Open {
        let key = self.open.as_ref().map(|open| open.key).unwrap_or_else(|| self.take_key());
        let begin = || {
            let capacity = capacity();
            Open { key, buffer: Buffer::new(capacity.min(more)), capacity, len: 0, saved: 0 }
        };
        let open = self.open.get_or_insert_with(begin);
        if open.capacity.min(open.len + more) > open.buffer.len() {
            let first = std::mem::replace(&mut open.buffer, Buffer::new(open.capacity));
            open.buffer[..open.len].copy_from_slice(&first[..open.len]);
        }
        open
    }

    /// Appends bytes, and says where they went. A pack that fills is closed.
    pub(super) fn append(&mut self, mut data: &[u8], capacity: impl Fn() -> usize) -> Vec<Place> {
        let mut places = Vec::new();
        while !data.is_empty() {
            let open = self.open_for(data.len(), &capacity);
            let len = data.len().min(open.capacity - open.len);
            open.buffer[open.len..][..len].copy_from_slice(&data[..len]);
            places.push(Place { pack: open.key, offset: open.len, len });
            open.len += len;
            data = &data[len..];
            if open.len == open.capacity {
                self.close();
            }
        }
        places
    }

    /// Whether the stage can stay as it is while `len` bytes are written. What is staged must always
    /// fit in the open pack without filling it, so that moving it there takes no other.
    pub(super) fn has_room_beside_stage(&self, len: usize, stage_capacity: usize) -> bool {
        let fits = |open: &Open| open.len + self.stage.len() + len < open.capacity;
        self.stage.has_room(len, stage_capacity) && self.open.as_ref().is_none_or(fits)
    }

    /// Stages a client's bytes, if that is of use and there is room. Returns their addresses.
    pub(super) fn try_stage(
        &mut self,
        origin: Origin,
        data: &[u8],
        stage_capacity: usize,
        capacity: impl Fn() -> usize,
    ) -> Option<Vec<Span>> {
        let is_of_use = self.stage.note_write(origin, data.len(), stage_capacity);
        is_of_use.then(|| self.open_for(0, capacity))?;
        self.has_room_beside_stage(data.len(), stage_capacity).then(|| {
            let next_key = &mut self.next_key;
            self.stage.add(origin, data, stage_capacity, || Segment(take(next_key).0))
        })
    }

    pub(super) fn staged_len(&self) -> usize {
        self.stage.len()
    }

    /// What is staged, and where `copy_stage` will put it.
    pub(super) fn staged(&self) -> Vec<(Span, Place)> {
        let Some(Open { key, len: mut end, .. }) = self.open else { return Vec::new() };
        let place = |span: Span| {
            end += span.len;
            (span, Place { pack: key, offset: end - span.len, len: span.len })
        };
        self.stage.spans().into_iter().map(place).collect()
    }

    pub(super) fn clear_stage(&mut self) {
        self.stage.clear();
    }

    /// Copies what is staged to the open pack.
    pub(super) fn copy_stage(&mut self) {
        let len = self.stage.len();
        self.open_for(len, || unreachable!("staging begins a pack"));
        if let Some(open) = &mut self.open {
            self.stage.copy_into(&mut open.buffer[open.len..][..len]);
            open.len += len;
        }
    }

    pub(super) fn close(&mut self) {
        self.close_as(None);
    }

    /// Closes the open pack, whose record is given if it has been sealed already.
    pub(super) fn close_as(&mut self, sealed: Option<(Pack, Contents)>) {
        if let Some(Open { key, buffer, len, .. }) = self.open.take() {
            let (sealed, data) = sealed.unzip();
            let data = data.unwrap_or_else(|| Contents::new(buffer, len, &self.style));
            let (sealed, permit) = (Mutex::new(sealed), Mutex::default());
            self.closed.push(Arc::new(Closed { key, data, sealed, permit }));
        }
    }

    pub(super) fn take_key(&mut self) -> PackKey {
        take(&mut self.next_key)
    }

    /// Hands out no key below `least` from now on.
    pub(super) fn skip_to(&mut self, least: PackKey) {
        self.next_key = self.next_key.max(least);
    }

    pub(super) fn open_copy(&self) -> Option<(PackKey, Contents)> {
        let open = self.open.as_ref()?;
        Some((
            open.key,
            Contents::new(Buffer::joined(&[&open.buffer[..open.len]]), open.len, &self.style),
        ))
    }

    pub(super) fn unsaved_len(&self) -> usize {
        self.open.as_ref().map_or(0, |open| open.len - open.saved) + self.stage.len()
    }

    pub(super) fn open_len(&self) -> usize {
        self.open.as_ref().map_or(0, |open| open.len) + self.stage.len()
    }

    /// Puts into `txn` what a commit needs of the buffer, besides the records of closed packs.
    /// It reads no row, since readers wait meanwhile: `next_key` is the one that the rows have.
    pub(super) fn save(&mut self, txn: &mut Txn, next_key: PackKey) {
        if next_key != self.next_key {
            txn.set_number(&Total::NextPack.key(), self.next_key.0);
        }
        if let Some(open) = &mut self.open {
            for bytes in open.buffer[open.saved..open.len].chunks(TAIL_ROW) {
                txn.put(&Table::Tail.of(open.key).number(open.saved as u64), bytes.to_vec());
                open.saved += bytes.len();
            }
        }
    }

    /// The room that all of it, and `more` bytes, will take once sealed in codewords of `unit`s.
    pub(super) fn padded_bytes(&self, more: usize, unit: usize) -> u64 {
        let lens = self
            .closed
            .iter()
            .map(|closed| closed.data.plain_len())
            .chain([self.open_len() + more]);
        lens.map(|len| len.next_multiple_of(unit) as u64).sum()
    }

    pub(super) fn is_closed(&self, key: PackKey) -> bool {
        self.closed.iter().any(|closed| closed.key == key)
    }

    pub(super) fn next_key(&self) -> PackKey {
        self.next_key
    }

    pub(super) fn contains(&self, key: PackKey) -> bool {
        self.open.as_ref().is_some_and(|open| open.key == key)
            || self.is_closed(key)
            || self.stage.contains(Segment(key.0))
    }

    pub(super) fn read(&self, key: PackKey, range: Range<usize>) -> Option<Bytes> {
        if let Some(open) = self.open.as_ref().filter(|open| open.key == key) {
            return open.buffer[..open.len].get(range).map(Bytes::copy_from_slice);
        }
        let Some(closed) = self.closed.iter().find(|closed| closed.key == key) else {
            return self.stage.read(Span {
                segment: Segment(key.0),
                offset: range.start,
                len: range.len(),
            });
        };
        closed.data.read(range)
    }
}

fn take(next: &mut PackKey) -> PackKey {
    std::mem::replace(next, PackKey(next.0.saturating_add(1)))
}

impl Txn {
    /// Names a newly sealed pack, whose shards now stand in for its tail.
    pub(super) fn record_sealed(&mut self, pack: &Pack, data: &Finished) -> Result<()> {
        self.remove_tail(pack.key)?;
        self.put_frames(pack.key, data);
        if self.live_bytes(pack.key)? == 0 {
            self.put(&Table::Empty.of(pack.key), Vec::new());
        }
        self.put_pack(pack)
    }

    pub(super) fn remove_tail(&mut self, key: PackKey) -> Result<()> {
        self.remove_under(&Table::Tail.of(key), usize::MAX).map(drop)
    }
}
