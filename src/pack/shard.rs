//! The shard file: a header block, a checksum for each block of cells, then the cells.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use twox_hash::{XxHash3_64, XxHash3_128};

use super::{Pack, PackId, PackKey, ShardIndex};
use crate::code::{Params, fold};
use crate::disk::frame::{self, Framed};
use crate::disk::{BLOCK, Buffer, File, Open, PoolId};
use crate::pool::{Member, PACKS};

/// Packs with consecutive keys share a folder, so that no folder grows large.
pub(crate) const PACKS_PER_FOLDER: u64 = 4096;
/// Ends the name of a shard that is not yet in place.
const UNFINISHED: &str = ".new";
pub(super) const SUM: usize = 8;
/// A read that skips errors stops probing a file after this many failures, since each may take
/// seconds.
const MOST_FAILURES: usize = 64;

/// What a scrub holds of a shard at a time.
pub(super) const VERIFIED_AT_ONCE: usize = 2 << 20;
const WORTH_RESERVING: usize = 16 << 20;

/// All that a shard file says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Header {
    pub pool: PoolId,
    pub key: PackKey,
    pub id: PackId,
    pub index: ShardIndex,
    pub code: Params,
    pub cell_bytes: usize,
    pub len: usize,
}

impl Framed for Header {
    const MAGIC: &'static [u8; 8] = b"CSCDSHRD";
    /// The blocks' checksums are seeded from the encoded header, version included. Raising this
    /// would make every block of an existing shard fail its checksum.
    const VERSION: u32 = 1;
}

/// The start of a shard file, up to its cells, as it is built from them.
pub(super) struct Prefix {
    pub header: Header,
    bytes: Buffer,
}

/// The same blocks of each cell of a shard, ready to be written. A shard is written in one or more
/// of these, in order.
#[derive(Clone)]
pub(super) struct Slice {
    pub header: Header,
    pub blocks: Range<usize>,
    pub cells: Vec<Bytes>,
    /// It comes with the last slice, and makes the file whole.
    pub prefix: Option<Bytes>,
}

/// Whether the metadata may already refer to a shard that is being written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Naming {
    Unnamed,
    /// It is written under another name and renamed, so that it appears whole or not at all.
    Named,
}

/// What a read does about a sector that the disk cannot give.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OnReadError {
    Fail,
    /// Takes it for a bad block, and reads the rest.
    Skip,
}

/// Runs of blocks, one after the other, as read.
pub(super) struct Blocks {
    pub bytes: Bytes,
    /// The blocks of `bytes` that failed their checksum, in order.
    pub bad: Vec<usize>,
}

pub(crate) fn folder_name(folder: u64) -> String {
    format!("{PACKS}/{folder:x}")
}

pub(crate) fn file_name(key: PackKey, id: PackId, index: ShardIndex) -> String {
    format!("{:x}-{:x}-{:x}.{}", key.0, id.epoch, id.serial, index.0)
}

/// The pack that a file belongs to, if the name is one that cascadefs makes.
pub(crate) fn pack_of_file(name: &str) -> Option<PackKey> {
    let name = name.strip_suffix(UNFINISHED).unwrap_or(name);
    let (numbers, index) = name.split_once('.')?;
    let mut numbers = numbers.split('-').map(|number| u64::from_str_radix(number, 16).ok());
    let key = PackKey(numbers.next()??);
    let id = PackId { epoch: numbers.next()??, serial: numbers.next()?? };
    (file_name(key, id, ShardIndex(index.parse().ok()?)) == name).then_some(key)
}

impl Header {
    pub(crate) fn new(pool: PoolId, pack: &Pack, index: ShardIndex) -> Header {
        let Pack { key, id, code, cell_bytes, len, .. } = *pack;
        Header { pool, key, id, index, code, cell_bytes, len }
    }

    fn folder(&self) -> String {
        folder_name(self.key.0 / PACKS_PER_FOLDER)
    }

    pub(crate) fn path(&self) -> String {
        format!("{}/{}", self.folder(), file_name(self.key, self.id, self.index))
    }

    pub(super) fn blocks(&self) -> usize {
        self.code.alpha() * self.cell_bytes / BLOCK
    }

    fn cells_at(&self) -> usize {
        BLOCK + (self.blocks() * SUM).next_multiple_of(BLOCK)
    }

    fn frame(&self) -> Vec<u8> {
        frame::encode(self)
    }

    /// The checksum of block b is seeded with this plus b, which binds it to its one right place.
    fn seed(&self) -> u64 {
        XxHash3_64::oneshot(&self.frame())
    }

    /// Opens the file and prefetches its table of checksums. Reading the whole table costs about as
    /// much as reading one entry, and saves each later read a seek.
    pub(super) fn open(&self, member: &Member) -> io::Result<Arc<dyn File>> {
        member.file(&self.path(), BLOCK as u64..self.cells_at() as u64)
    }

    /// Reads and verifies sorted runs of blocks.
    pub(super) fn read(
        &self,
        file: &dyn File,
        runs: &[Range<usize>],
        on_error: OnReadError,
    ) -> io::Result<Blocks> {
        let mut failures = 0;
        let mut read = |offset: usize, buffer: &mut [u8]| {
            if on_error == OnReadError::Skip {
                read_around_errors(file, offset, buffer, &mut failures);
                return Ok(());
            }
            file.read(offset as u64, buffer)
        };
        let first = runs.first().map_or(0, |run| run.start);
        let mut sums = vec![0; (runs.last().map_or(0, |run| run.end) - first) * SUM];
        read(BLOCK + first * SUM, &mut sums)?;
        let mut buffer = Buffer::new(runs.iter().map(Range::len).sum::<usize>() * BLOCK);
        let (seed, mut bad, mut at) = (self.seed(), Vec::new(), 0);
        for run in runs {
            let part = &mut buffer[at * BLOCK..][..run.len() * BLOCK];
            read(self.cells_at() + run.start * BLOCK, part)?;
            for (number, block) in run.clone().zip(part.chunks(BLOCK)) {
                if checksum(seed, number, block) != sums[(number - first) * SUM..][..SUM] {
                    bad.push(at);
                }
                at += 1;
            }
        }
        Ok(Blocks { bytes: buffer.freeze(), bad })
    }

    /// One block and its stored checksum, as they are.
    pub(super) fn read_unverified(
        &self,
        file: &dyn File,
        number: usize,
    ) -> io::Result<(Vec<u8>, [u8; SUM])> {
        let (mut block, mut sum) = (vec![0; BLOCK], [0; SUM]);
        file.read((BLOCK + number * SUM) as u64, &mut sum)?;
        file.read((self.cells_at() + number * BLOCK) as u64, &mut block)?;
        Ok((block, sum))
    }

    pub(super) fn checksum_for(&self, number: usize) -> impl Fn(&[u8]) -> [u8; SUM] {
        let seed = self.seed();
        move |block| checksum(seed, number, block)
    }

    /// Reads the whole file from the medium, and folds each cell into one block with the weights of
    /// `seed`. `None` if any byte of the file is not as it should be.
    pub(super) fn verify(
        self,
        member: &Member,
        digest: u128,
        seed: u64,
    ) -> io::Result<Option<Bytes>> {
        member.close_file(&self.path());
        let file = member.disk.open(&self.path(), Open::Read)?;
        file.uncache();
        let (mut stored, mut prefix) = (Buffer::new(self.cells_at()), Prefix::new(self));
        file.read(0, &mut stored)?;
        let (len, cell_blocks) = (self.blocks() * BLOCK, self.cell_bytes / BLOCK);
        let mut piece = Buffer::new(len.min(VERIFIED_AT_ONCE));
        let mut folded = vec![0; self.code.alpha() * BLOCK];
        for start in (0..len).step_by(VERIFIED_AT_ONCE) {
            let mut rest = &mut piece[..(len - start).min(VERIFIED_AT_ONCE)];
            file.read((self.cells_at() + start) as u64, rest)?;
            let mut number = start / BLOCK;
            prefix.add_run(number, rest);
            while let Some(part) = rest
                .split_off_mut(..rest.len().min((cell_blocks - number % cell_blocks) * BLOCK))
                .filter(|part| !part.is_empty())
            {
                let sum = &mut folded[number / cell_blocks * BLOCK..][..BLOCK];
                fold(sum, part, number % cell_blocks, seed);
                number += part.len() / BLOCK;
            }
        }
        file.uncache();
        Ok((prefix.digest() == digest && prefix.bytes[..] == stored[..]).then(|| folded.into()))
    }

    /// Its path while it is being written.
    pub(super) fn first_path(&self, naming: Naming) -> String {
        self.path() + if naming == Naming::Named { UNFINISHED } else { "" }
    }
}

fn checksum(seed: u64, number: usize, block: &[u8]) -> [u8; SUM] {
    XxHash3_64::oneshot_with_seed(seed.wrapping_add(number as u64), block).to_le_bytes()
}

/// Halves a failing read until the bad blocks are found, and leaves zeros in their place.
fn read_around_errors(file: &dyn File, offset: usize, buffer: &mut [u8], failures: &mut usize) {
    if *failures < MOST_FAILURES && file.read(offset as u64, buffer).is_ok() {
        return;
    }
    *failures += 1;
    if buffer.len() <= BLOCK || *failures >= MOST_FAILURES {
        return buffer.fill(0);
    }
    let (left, right) = buffer.split_at_mut((buffer.len() / 2).next_multiple_of(BLOCK));
    read_around_errors(file, offset, left, failures);
    read_around_errors(file, offset + left.len(), right, failures);
}

impl Prefix {
    pub(super) fn new(header: Header) -> Prefix {
        let (mut bytes, frame) = (Buffer::new(header.cells_at()), header.frame());
        bytes.fill(0);
        bytes[..frame.len()].copy_from_slice(&frame);
        Prefix { header, bytes }
    }

    fn add_run(&mut self, first: usize, blocks: &[u8]) {
        let (seed, sums) = (self.header.seed(), &mut self.bytes[BLOCK + first * SUM..]);
        for ((number, block), sum) in
            (first..).zip(blocks.chunks(BLOCK)).zip(sums.as_chunks_mut().0)
        {
            *sum = checksum(seed, number, block);
        }
    }

    /// Takes the checksums of `blocks` of each cell, and returns the slice that has them.
    pub(super) fn add(&mut self, blocks: &Range<usize>, cells: Vec<Bytes>) -> Slice {
        let cell_blocks = self.header.cell_bytes / BLOCK;
        for (index, cell) in cells.iter().enumerate() {
            self.add_run(index * cell_blocks + blocks.start, cell);
        }
        let copy = || Buffer::joined(&[&self.bytes]).freeze();
        let prefix = (blocks.end == cell_blocks).then(copy);
        Slice { header: self.header, blocks: blocks.clone(), cells, prefix }
    }

    /// The shard's digest, once all its blocks have been added.
    pub(super) fn digest(&self) -> u128 {
        XxHash3_128::oneshot(&self.bytes[BLOCK..][..self.header.blocks() * SUM])
    }
}

impl Slice {
    pub(super) fn len(&self) -> usize {
        self.cells.len() * self.blocks.len() * BLOCK
    }

    /// Writes the slice durably, and with the last one the file's name. A failure leaves no file.
    pub(super) fn write(&self, member: &Member, naming: Naming) -> io::Result<()> {
        let (folder, path) = (self.header.folder(), self.header.path());
        let first_path = self.header.first_path(naming);
        // If the earlier slices are gone, the file must not be made anew without them.
        let file = match self.blocks.start {
            0 => member
                .make_folder(&folder)
                .and_then(|()| member.disk.open(&first_path, Open::Create)),
            _ => member.disk.open(&first_path, Open::Write),
        }?;
        // The sync orders the bytes before the name, and before the commit that names the shard.
        if let Err(error) = self.write_to(&*file).and_then(|()| file.sync()) {
            let _ = member.disk.remove(&first_path);
            return Err(error);
        }
        // The mount's own cache holds what is worth keeping.
        file.uncache();
        if self.prefix.is_none() {
            return Ok(());
        }
        if naming == Naming::Named {
            member.disk.rename(&first_path, &path)?;
            member.close_file(&path);
        }
        // Orders the name before the commit that names the shard.
        member.disk.sync_dir(&folder)
    }

    fn write_to(&self, file: &dyn File) -> io::Result<()> {
        let (cells_at, size) = (self.header.cells_at(), self.header.cell_bytes);
        if self.blocks.start == 0 {
            // So that it lies in one piece, in whatever order it is written, and whatever else is.
            if self.header.blocks() * BLOCK >= WORTH_RESERVING {
                file.reserve(0..(cells_at + self.header.blocks() * BLOCK) as u64);
            }
            if let Some(prefix) = &self.prefix {
                return file.write(0, &[std::slice::from_ref(prefix), &self.cells].concat());
            }
        }
        file.write(0, self.prefix.as_slice())?;
        self.cells.chunks(1).enumerate().try_for_each(|(index, cell)| {
            file.write((cells_at + index * size + self.blocks.start * BLOCK) as u64, cell)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_file_names_are_recognised() {
        let name = file_name(PackKey(0x1a), PackId { epoch: 2, serial: 3 }, ShardIndex(5));
        assert_eq!(pack_of_file(&name), Some(PackKey(0x1a)));
        assert_eq!(pack_of_file(&format!("{name}.new")), Some(PackKey(0x1a)));
        for other in ["notes.txt", "1a-2-3.5.bak", "1a-2-3-4.5", "01a-2-3.5", "1a-2.5", ""] {
            assert_eq!(pack_of_file(other), None, "{other}");
        }
    }
}
