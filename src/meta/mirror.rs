//! The layout of the file that holds one disk's copy of the metadata, and reading its header.
//!
//! ```text
//! 0        promise, two copies
//! 8 KiB    stamp
//! 12 KiB   intent
//! 16 KiB   superblock, first copy
//! 272 KiB  superblock, second copy
//! 528 KiB  bookmark
//! 1 MiB    log
//! 3 MiB    slots of one page each
//! ```

use std::io;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::bitmap::Outline;
use super::log_entry::LogEntry;
use super::page_codec::RestOfProof;
use super::superblock::{CheckpointId, Epoch, Position, Root, Superblock};
use crate::crypto::Cipher;
use crate::disk::frame::{self, BadFrame, Framed, Unsupported};
use crate::disk::{BLOCK, Buffer, File, PoolId};
use crate::pool::{DiskPool, Member};

pub(super) const PROMISE_AT: [u64; 2] = [0, 4 << 10];
pub(super) const STAMP_AT: u64 = 8 << 10;
pub(super) const INTENT_AT: u64 = 12 << 10;
pub(super) const SUPERBLOCK_AT: [u64; 2] = [16 << 10, 272 << 10];
pub(super) const SUPERBLOCK_BYTES: usize = 256 << 10;
pub(super) const BOOKMARK_AT: u64 = 528 << 10;
const LOG_AT: u64 = 1 << 20;
const LOG_BYTES: usize = 2 << 20;
const SLOTS_AT: u64 = 3 << 20;

/// Slots count from 1.
pub(super) fn slot_at(slot: u32) -> u64 {
    SLOTS_AT + u64::from(slot.saturating_sub(1)) * BLOCK as u64
}

pub(super) fn log_at(block: u32) -> u64 {
    LOG_AT + u64::from(block) * BLOCK as u64
}

/// How much of the log is used.
pub(super) fn log_bytes(pool: &DiskPool) -> usize {
    pool.env.tuning.log_bytes.min(LOG_BYTES)
}

/// The highest epoch that anyone has begun to open on this disk.
#[derive(Serialize, Deserialize)]
pub(super) struct Promise(pub Epoch);

/// The checkpoint whose pages were last written here.
#[derive(Serialize, Deserialize)]
pub(super) struct Stamp(pub CheckpointId);

/// A writer's notice that it is about to write a checkpoint's pages to the slots up to `last_slot`.
/// It need not be durable, for it matters only while that writer lives.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Intent {
    pub checkpoint_id: CheckpointId,
    pub last_slot: u32,
    /// Whether the writer reaches the disk through a network or FUSE filesystem.
    pub is_remote: bool,
}

/// How far a mirror has caught up: it has the pages of the map at `root`, except perhaps in the slots
/// that are `lacking`. A superblock later than `at` makes it void. It fits one sector, so it cannot
/// tear.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Bookmark {
    pub at: CheckpointId,
    pub root: Root,
    pub lacking: Outline,
}

/// What a mirror that is not in sync is known to have.
#[derive(Clone, Default)]
pub(super) enum Baseline {
    #[default]
    Nothing,
    /// Every page of its own superblock.
    Superblock,
    Bookmark(Bookmark),
}

impl Framed for Promise {
    const MAGIC: &'static [u8; 8] = b"CSCDPROM";
}

impl Framed for Stamp {
    const MAGIC: &'static [u8; 8] = b"CSCDSTMP";
}

impl Framed for Intent {
    const MAGIC: &'static [u8; 8] = b"CSCDINTN";
}

impl Framed for Bookmark {
    const MAGIC: &'static [u8; 8] = b"CSCDBKMK";

    fn to_body(&self) -> (u32, Vec<u8>) {
        match self.root.top.rest_of_proof() {
            rest if rest == RestOfProof::default() => (1, frame::serialize(self)),
            rest => (1, frame::serialize(&(self, rest))),
        }
    }

    fn from_body(_: u32, body: &[u8]) -> Result<Bookmark, BadFrame> {
        let parsed = frame::parse(body).or_else(|| Some((frame::parse(body)?, Default::default())));
        let (mut bookmark, rest): (Bookmark, RestOfProof) = parsed.ok_or(BadFrame::Damaged)?;
        bookmark.root.top.set_rest_of_proof(&rest);
        Ok(bookmark)
    }
}

/// A record padded to whole blocks, so that writing it cannot tear a neighbour.
pub(super) fn blocks_of(record: &impl Framed) -> Bytes {
    let frame = frame::encode(record);
    let mut blocks = Buffer::new(frame.len().next_multiple_of(BLOCK));
    blocks[..frame.len()].copy_from_slice(&frame);
    blocks[frame.len()..].fill(0);
    blocks.freeze()
}

/// Reads a frame of at most `most` bytes, as far as its first block says that it goes.
fn read_frame(
    file: &dyn File,
    at: u64,
    most: usize,
    claimed_len: fn(&[u8]) -> Option<usize>,
) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; BLOCK];
    file.read(at, &mut bytes)?;
    if let Some(len) = claimed_len(&bytes).filter(|len| (BLOCK + 1..=most).contains(len)) {
        bytes.resize(len, 0);
        file.read(at + BLOCK as u64, &mut bytes[BLOCK..])?;
    }
    Ok(bytes)
}

fn read_record<T: Framed>(
    file: &dyn File,
    at: u64,
    most: usize,
) -> io::Result<Result<T, BadFrame>> {
    Ok(frame::decode(&read_frame(file, at, most, frame::claimed_len::<T>)?))
}

/// Reads the log from `from` to its first gap. Returns the entries and where they end.
pub(super) fn read_log(
    file: &dyn File,
    pool: PoolId,
    cipher: Option<&Cipher>,
    from: Position,
) -> io::Result<(Vec<LogEntry>, u32)> {
    let (mut entries, (checkpoint_id, mut block)) = (Vec::new(), from);
    while let Some(room @ 1..) = LOG_BYTES.checked_sub(block as usize * BLOCK) {
        let bytes = match read_frame(file, log_at(block), room, LogEntry::claimed_len) {
            Err(error) if entries.is_empty() => return Err(error),
            read => read.unwrap_or_default(),
        };
        let Some(entry) = LogEntry::decode(&bytes, (pool, (checkpoint_id, block)), cipher) else {
            break;
        };
        entries.push(entry);
        block += bytes.len().div_ceil(BLOCK) as u32;
    }
    Ok((entries, block))
}

/// Whether a whole entry of the same checkpoint lies past `end`, within `most` bytes of log. An
/// entry is written only once all before it were acknowledged, so `end` is then no true end.
pub(super) fn has_entry_after(
    file: &dyn File,
    pool: PoolId,
    cipher: Option<&Cipher>,
    (checkpoint_id, end): Position,
    most: usize,
) -> io::Result<bool> {
    let mut rest = Buffer::new(most.saturating_sub(end as usize * BLOCK));
    file.read(log_at(end), &mut rest)?;
    Ok((1..rest.len() / BLOCK).any(|block| {
        let place = (pool, (checkpoint_id, end + block as u32));
        LogEntry::decode(&rest[block * BLOCK..], place, cipher).is_some()
    }))
}

/// Reads both promises as they are now, whichever machine wrote them.
pub(super) fn read_promises(file: &dyn File) -> io::Result<[Option<Epoch>; 2]> {
    let mut bytes = [0; 2 * BLOCK];
    file.revalidate(0..SLOTS_AT);
    file.read(0, &mut bytes)?;
    Ok(PROMISE_AT.map(|at| frame::decode(&bytes[at as usize..]).ok().map(|Promise(epoch)| epoch)))
}

/// What the header of a mirror says.
#[derive(Clone, Default)]
pub(crate) struct MirrorHeader {
    /// The newer whole copy of the superblock.
    pub(crate) superblock: Option<Superblock>,
    /// What a copy of the superblock uses that this release does not know, if anything.
    pub(crate) newer: Option<Unsupported>,
    /// Whether both copies of the superblock are known to be past format 1, and durable.
    pub(super) is_upgraded: bool,
    pub(super) log_blocks: u32,
    /// The last point that the disk shows to have been acknowledged.
    acknowledged: Position,
    pub(super) promise: Epoch,
    pub(super) stamp: Option<CheckpointId>,
    pub(super) baseline: Baseline,
    /// The copies to overwrite first: those that can be spared if the write tears.
    pub(super) spare_superblock: usize,
    pub(super) spare_promise: usize,
    pub(super) superblocks_agree: bool,
    /// Whether the spare copy could not be read, though the other could.
    pub(super) spare_is_unknown: bool,
    /// Whether an I/O error kept some of it from being read.
    pub(super) is_partial: bool,
}

impl MirrorHeader {
    /// Fails only if no superblock can be read because of an I/O error. With a `cipher`, what that does
    /// not vouch for counts as damaged. Without, an encrypted pool's header is good only for its keys.
    pub(crate) fn read(member: &Member, cipher: Option<&Cipher>) -> io::Result<MirrorHeader> {
        let file = match member.mirror() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(MirrorHeader::default());
            }
            opened => opened?,
        };
        let (mut header, mut failure, pool) = (MirrorHeader::default(), None, member.label.pool);
        file.revalidate(0..SLOTS_AT);
        // The records are not read in the order in which they lie.
        let places = [SUPERBLOCK_AT[1], BOOKMARK_AT, LOG_AT].map(|at| at..at + BLOCK as u64);
        file.expect(0..SUPERBLOCK_AT[0] + BLOCK as u64);
        places.into_iter().for_each(|place| file.expect(place));
        let superblocks =
            SUPERBLOCK_AT.map(|at| match read_record::<Superblock>(&*file, at, SUPERBLOCK_BYTES) {
                Ok(Ok(superblock)) => Some(superblock)
                    .filter(|superblock| superblock.pool == pool && superblock.roster.is_sound())
                    .filter(|superblock| superblock.is_authentic(cipher)),
                Ok(Err(BadFrame::Damaged)) => None,
                Ok(Err(BadFrame::Newer(what))) => {
                    header.newer = Some(what);
                    None
                }
                Err(error) => {
                    failure = Some(error);
                    None
                }
            });
        let checkpoint_ids = superblocks
            .each_ref()
            .map(|superblock| superblock.as_ref().map(|superblock| superblock.checkpoint_id));
        (header.spare_superblock, header.superblocks_agree) = (
            usize::from(checkpoint_ids[0] > checkpoint_ids[1]),
            checkpoint_ids[0] == checkpoint_ids[1],
        );
        header.spare_is_unknown = checkpoint_ids[0].is_some() != checkpoint_ids[1].is_some();
        header.superblock =
            superblocks.into_iter().flatten().max_by_key(|superblock| superblock.checkpoint_id);
        header.is_partial = failure.is_some();
        if let Some(error) = failure.filter(|_| header.superblock.is_none()) {
            return Err(error);
        }
        let promises = PROMISE_AT.map(|at| {
            let read = read_record::<Promise>(&*file, at, BLOCK);
            header.is_partial |= read.is_err();
            Some(read.ok()?.ok()?.0)
        });
        header.spare_promise = usize::from(promises[0] > promises[1]);
        let epochs = promises.into_iter().chain(
            checkpoint_ids
                .map(|checkpoint_id| checkpoint_id.map(|checkpoint_id| checkpoint_id.epoch)),
        );
        header.promise = epochs.flatten().max().unwrap_or_default();
        header.stamp = read_one_block::<Stamp>(&*file, STAMP_AT).map(|stamp| stamp.0);
        if let Some(superblock) = &header.superblock {
            let log = read_log(&*file, pool, cipher, (superblock.checkpoint_id, 0));
            header.is_partial |= log.is_err();
            let (entries, end) = log.unwrap_or_default();
            // An entry is written only once all before it was acknowledged.
            header.acknowledged = entries.last().map_or(superblock.acknowledged, |entry| entry.at);
            header.log_blocks = end;
        }
        header.baseline = header.read_baseline(&*file);
        Ok(header)
    }

    /// A bookmark is written before any slot of the mirror's own superblock is, so that superblock
    /// counts only if there plainly is no later bookmark. Releases without the journal wrote none.
    fn read_baseline(&self, file: &dyn File) -> Baseline {
        let mut block = [0; BLOCK];
        if self.is_partial || file.read(BOOKMARK_AT, &mut block).is_err() {
            return Baseline::Nothing;
        }
        let own = self.superblock.as_ref();
        match frame::decode::<Bookmark>(&block) {
            Ok(bookmark) if own.is_none_or(|own| own.checkpoint_id <= bookmark.at) => {
                Baseline::Bookmark(bookmark)
            }
            Err(_) if block != [0; BLOCK] => Baseline::Nothing,
            _ if own.is_some_and(Superblock::has_journal) => Baseline::Superblock,
            _ => Baseline::Nothing,
        }
    }

    /// How far this disk's history goes.
    pub(crate) fn position(&self) -> Option<(CheckpointId, u32)> {
        self.superblock.as_ref().map(|superblock| (superblock.checkpoint_id, self.log_blocks))
    }

    /// Whether this disk may hold acknowledged commits that the history of `ours` lacks.
    pub(crate) fn diverges_from(&self, ours: &Superblock) -> bool {
        self.superblock.as_ref().is_some_and(|theirs| {
            // A commit is acknowledged only once every mirror that its superblock lists has it. If
            // one of those mirrors is in our history and the disk's last commit is not, then a
            // crash cut that commit short, and it does not count.
            let shares_a_mirror = theirs.in_sync.iter().any(|id| ours.in_sync.contains(id));
            let last = (theirs.checkpoint_id, self.log_blocks);
            let reach = if shares_a_mirror { self.acknowledged } else { last };
            ours.lacks_work_of(theirs, reach) || ours.skips(self.acknowledged)
        })
    }

    /// Whether this mirror can be shown to hold every page of `superblock`. If a power cut came
    /// between the pages and the superblock, the stamp shows it, unless a later epoch has written
    /// here since.
    pub(super) fn is_current_with(&self, member: &Member, superblock: &Superblock) -> bool {
        let has_superblock = self
            .superblock
            .as_ref()
            .is_some_and(|own| own.checkpoint_id == superblock.checkpoint_id);
        let has_stamp = self.stamp == Some(superblock.checkpoint_id)
            && self.promise == superblock.checkpoint_id.epoch;
        superblock.in_sync.contains(&member.id()) && (has_superblock || has_stamp)
    }
}

/// Reads a record that fits one block. `None` if it is absent, damaged or unreadable.
pub(super) fn read_one_block<T: Framed>(file: &dyn File, at: u64) -> Option<T> {
    read_record(file, at, BLOCK).ok()?.ok()
}
