//! Reading a file: from the stage, from what was read ahead, or from the disks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use rustix::io::Errno;

use super::extents::{BATCH, Extent};
use super::{Fs, Ino};
use crate::disk::Buffer;
use crate::error::{Error, Result};
use crate::pack::{Pack, PackKey};

/// How often a read starts again because its data moved under it.
const MOST_RETRIES: usize = 32;

/// Bytes, and where they go in the file.
type Pieces = Vec<(u64, Bytes)>;

impl Fs {
    /// Reads `len` bytes, or fewer at the end of the file.
    pub(crate) fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        self.activity.fetch_add(1, SeqCst);
        let mut retries = 0;
        loop {
            let moves = self.moves.load(SeqCst);
            let outcome = self.try_read(ino, offset, len);
            retries += 1;
            // The cleaner or a reshape may have deleted the shards that this read was sent to.
            if outcome.is_ok() || self.moves.load(SeqCst) == moves || retries == MOST_RETRIES {
                return outcome;
            }
        }
    }

    fn try_read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        let view = self.meta.view();
        let size = view.file(ino)?.size;
        let range = offset.min(size)..offset.saturating_add(len as u64).min(size);
        let extents = view.extents(ino, range.clone(), usize::MAX)?;
        let streaming = self.read_ahead(&view, ino, &range);
        if let [extent] = &extents[..]
            && range == (0..size)
        {
            self.read_neighbours(&view, extent);
        }
        drop(view);
        let mut pieces = Pieces::new();
        let mut by_pack = BTreeMap::<PackKey, Vec<Extent>>::new();
        for extent in extents.iter().filter_map(|extent| extent.clip(range.clone())) {
            let staged = self.stage.read().read(extent.pack, extent.in_pack());
            match staged {
                Some(bytes) => pieces.push((extent.start, bytes)),
                None => by_pack
                    .entry(extent.pack)
                    .or_default()
                    .extend(self.take_ahead(extent, &mut pieces)),
            }
        }
        for (key, extents) in by_pack.into_iter().filter(|(_, extents)| !extents.is_empty()) {
            self.read_sealed(&self.sealed_pack(key)?, extents, streaming, &mut pieces)?;
        }
        Ok(assemble(range, pieces))
    }

    pub(super) fn sealed_pack(&self, key: PackKey) -> Result<Pack> {
        self.meta.view().pack(key)?.ok_or_else(|| Error::malformed("extent"))
    }

    /// Takes what was read ahead of the start of `extent`, and returns the rest.
    fn take_ahead(&self, mut extent: Extent, pieces: &mut Pieces) -> Option<Extent> {
        while let Some(found) = self.ahead.take(self, extent.pack, extent.in_pack()) {
            let mut start = extent.start;
            for bytes in found {
                let next = start + bytes.len() as u64;
                pieces.push((std::mem::replace(&mut start, next), bytes));
            }
            extent = extent.clip(start..u64::MAX)?;
        }
        Some(extent)
    }

    fn read_sealed(
        &self,
        pack: &Pack,
        mut extents: Vec<Extent>,
        streaming: bool,
        pieces: &mut Pieces,
    ) -> Result<()> {
        let ranges = |extents: &[Extent]| extents.iter().map(Extent::in_pack).collect::<Vec<_>>();
        if self.packs.is_degraded(pack)
            && let Some(cost) = self.packs.cost(pack, &ranges(&extents))
            && self.ahead.decodes_whole(pack, cost, streaming)
        {
            extents =
                extents.into_iter().filter_map(|extent| self.take_ahead(extent, pieces)).collect();
        }
        let mut read = self.packs.read(pack, &ranges(&extents))?.into_iter();
        for extent in extents {
            let mut start = extent.start;
            while start < extent.end() {
                let bytes = read.next().ok_or_else(|| Error::malformed("extent"))?;
                let next = start + bytes.len() as u64;
                pieces.push((std::mem::replace(&mut start, next), bytes));
            }
        }
        Ok(())
    }

    /// The first offset from `offset` on that holds data.
    pub(crate) fn next_data(&self, ino: Ino, offset: u64) -> Result<u64> {
        let view = self.meta.view();
        let first = view.extents(ino, offset..view.file(ino)?.size, 1)?.pop().ok_or(Errno::NXIO)?;
        Ok(first.start.max(offset))
    }

    /// The first offset from `offset` on that is in a hole, or the end of the file.
    pub(crate) fn next_hole(&self, ino: Ino, mut offset: u64) -> Result<u64> {
        let view = self.meta.view();
        let size = view.file(ino)?.size;
        if offset >= size {
            return Err(Errno::NXIO.into());
        }
        // Most files have no holes, and need no walk.
        if view.file(ino)?.stored == size {
            return Ok(size);
        }
        loop {
            let extents = view.extents(ino, offset..size, BATCH)?;
            for extent in &extents {
                if extent.start > offset {
                    return Ok(offset);
                }
                offset = extent.end();
            }
            if extents.len() < BATCH {
                return Ok(offset);
            }
        }
    }
}

/// Lays the pieces out, with zeros between them.
fn assemble(range: Range<u64>, mut pieces: Pieces) -> Bytes {
    let len = (range.end - range.start) as usize;
    if let [(_, bytes)] = &pieces[..]
        && bytes.len() == len
    {
        return bytes.clone();
    }
    pieces.sort_by_key(|(start, _)| *start);
    let (mut buffer, mut filled) = (Buffer::new(len), 0);
    for (start, bytes) in pieces {
        let at = (start - range.start) as usize;
        buffer[filled.min(at)..at].fill(0);
        buffer[at..][..bytes.len()].copy_from_slice(&bytes);
        filled = filled.max(at + bytes.len());
    }
    buffer[filled..].fill(0);
    buffer.freeze()
}
