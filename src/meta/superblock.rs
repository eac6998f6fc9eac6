//! The superblock: the record that a checkpoint ends with, and that orders the histories of disks.
//!
//! The superblock with the highest checkpoint id is the pool's state, and a disk with a lower one
//! is normally just behind, so that its mirror may be overwritten. That would lose data if the disk
//! had gone on by itself, which is called divergence. Any two quorums share a disk, so it can
//! happen in only two ways: the operator overrode the quorum, or the disks were copied and both
//! sets were used. The superblock remembers every quorum override to detect the first, and the
//! point at which each epoch was left to detect the second. A disk whose acknowledged commits are
//! not on that path has diverged.

use serde::{Deserialize, Serialize};

use super::page_codec::{PageRef, RestOfProof};
use crate::crypto::{Cipher, Mac, WrappedKey};
use crate::disk::frame::{self, BadFrame, Framed, Unsupported};
use crate::disk::{DiskId, PoolId};
use crate::pool::{PlacementRules, Roster, is_majority};

/// The oldest quorum overrides and epochs are forgotten beyond this many.
const MOST_KEPT: usize = 256;

/// The features that the first writable open turns on.
/// `docs/format.md` says what each one means.
const FEATURES: [&str; 9] = [
    "address_map",
    "compression",
    "history",
    "inode_flags",
    JOURNAL,
    "large_packs",
    "pack_index",
    PLACEMENT,
    "snapshots",
];
const JOURNAL: &str = "journal";
const PLACEMENT: &str = "placement";
/// The one feature that a pool has from its creation or never.
const ENCRYPTION: &str = "encryption";
/// Each interrupted change of the key leaves one more.
pub(super) const MOST_KEYS: usize = 8;

/// Names one writable open of the pool. The high half is a count, and the low half is random, to
/// tell apart two opens that chose the same count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Epoch(pub u64);

impl Epoch {
    pub(super) fn count(self) -> u64 {
        self.0 >> 32
    }

    pub(super) fn next(self, random: u64) -> Option<Epoch> {
        let count = u32::try_from(self.count()).ok()?.checked_add(1)?;
        Some(Epoch(u64::from(count) << 32 | random >> 32))
    }
}

/// Names a checkpoint. Later ones compare higher.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CheckpointId {
    pub epoch: Epoch,
    pub serial: u64,
}

/// A point in history: a checkpoint, and the blocks of log after it.
pub(super) type Position = (CheckpointId, u32);

/// A record that the operator let the pool be written without a majority, in `epoch`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct QuorumOverride {
    pub epoch: Epoch,
    /// The point in history at which it began, if the absent disks could have formed a quorum.
    pub fork: Option<Position>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Superblock {
    /// What the pool uses beyond format 1. A release that lacks one of them must not open it.
    #[serde(skip)]
    pub(super) features: Vec<String>,
    pub(crate) pool: PoolId,
    pub(crate) checkpoint_id: CheckpointId,
    pub(crate) roster: Roster,
    /// While a change of members is unconfirmed, the members before it.
    pub(super) former: Vec<DiskId>,
    /// The mirrors on which every page was durable before this superblock was written anywhere.
    pub(super) in_sync: Vec<DiskId>,
    pub(super) quorum_overrides: Vec<QuorumOverride>,
    /// The earlier epochs of this history, oldest first, each by the point at which it was left.
    pub(super) lineage: Vec<Position>,
    /// The last point known to have been acknowledged when this superblock was written.
    pub(super) acknowledged: Position,
    pub(super) root: Root,
    /// It follows the other fields if the pool has the feature `journal`.
    #[serde(skip)]
    pub(super) journal_roots: JournalRoots,
    /// The master key, under each of the operator's keys that is valid. A plain pool has none.
    #[serde(skip)]
    pub(crate) keys: Vec<WrappedKey>,
    /// In an encrypted pool it vouches for the rest, and so for every page.
    #[serde(skip)]
    pub(super) mac: Mac,
}

/// What the slots hold beside the database.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct JournalRoots {
    pub slot_table: Root,
    /// The index of each batch, oldest first.
    pub journal: Vec<PageRef>,
}

/// Where the pages of a page map are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Root {
    /// The length in bytes of what it maps.
    pub len: u64,
    pub top: PageRef,
}

impl Framed for Superblock {
    const MAGIC: &'static [u8; 8] = b"CSCDHEAD";
    const VERSION: u32 = 2;

    /// The features come first, so that one can change the fields after them and still be named in
    /// an older release's refusal.
    fn to_body(&self) -> (u32, Vec<u8>) {
        match self.features.is_empty() {
            true => (1, frame::serialize(self)),
            false if self.is_encrypted() => (2, [&self.signed_part(), &self.mac[..]].concat()),
            false if self.has_journal() => (2, self.after_features(&(self, &self.journal_roots))),
            false => (2, self.after_features(self)),
        }
    }

    fn from_body(version: u32, body: &[u8]) -> Result<Superblock, BadFrame> {
        let (features, rest): (Vec<String>, _) = match version {
            1 => (Vec::new(), body),
            _ => postcard::take_from_bytes(body).map_err(|_| BadFrame::Damaged)?,
        };
        let is_known = |name: &String| name == ENCRYPTION || FEATURES.contains(&name.as_str());
        if let Some(unknown) = features.iter().find(|name| !is_known(name)) {
            return Err(BadFrame::Newer(Unsupported::Feature(unknown.chars().take(64).collect())));
        }
        let has = |feature: &str| features.iter().any(|name| name == feature);
        let (rules, rest) = match has(PLACEMENT) {
            true => postcard::take_from_bytes(rest).map_err(|_| BadFrame::Damaged)?,
            false => (PlacementRules::default(), rest),
        };
        let parsed = match has(JOURNAL) {
            _ if has(ENCRYPTION) => Superblock::parse_encrypted(rest),
            true => frame::parse(rest)
                .map(|(superblock, journal_roots)| Superblock { journal_roots, ..superblock }),
            false => frame::parse(rest),
        };
        let mut superblock = parsed.ok_or(BadFrame::Damaged)?;
        (superblock.features, superblock.roster.rules) = (features, rules);
        Ok(superblock)
    }
}

impl Superblock {
    /// What a pool is before its first checkpoint.
    pub(crate) fn first(pool: PoolId, roster: Roster) -> Superblock {
        Superblock {
            features: Vec::new(),
            pool,
            checkpoint_id: CheckpointId::default(),
            roster,
            former: Vec::new(),
            in_sync: Vec::new(),
            quorum_overrides: Vec::new(),
            lineage: Vec::new(),
            acknowledged: Position::default(),
            root: Root::default(),
            journal_roots: JournalRoots::default(),
            keys: Vec::new(),
            mac: Mac::default(),
        }
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        !self.keys.is_empty()
    }

    /// The features that it has once this release has written it.
    pub(super) fn due_features(&self) -> Vec<String> {
        FEATURES
            .into_iter()
            .chain(self.is_encrypted().then_some(ENCRYPTION))
            .map(String::from)
            .collect()
    }

    /// The features, the rules of placement if one of those calls for them, and then `rest`.
    fn after_features(&self, rest: &impl Serialize) -> Vec<u8> {
        match self.features.iter().any(|name| name == PLACEMENT) {
            true => frame::serialize(&(&self.features, self.roster.rules, rest)),
            false => frame::serialize(&(&self.features, rest)),
        }
    }

    /// The keys come early, so that every later superblock overwrites them, however short it is.
    fn signed_part(&self) -> Vec<u8> {
        let JournalRoots { slot_table, journal } = &self.journal_roots;
        let refs = [&self.root.top, &slot_table.top].into_iter().chain(journal);
        let rests: Vec<_> = refs.map(|page| page.rest_of_proof()).collect();
        self.after_features(&(&self.keys, self, &self.journal_roots, rests))
    }

    fn parse_encrypted(body: &[u8]) -> Option<Superblock> {
        let (keys, mut fields, mut journal_roots, rests, mac): (
            Vec<_>,
            Superblock,
            JournalRoots,
            Vec<RestOfProof>,
            _,
        ) = frame::parse(body)?;
        let JournalRoots { slot_table, journal } = &mut journal_roots;
        ((1..=MOST_KEYS).contains(&keys.len()) && rests.len() == 2 + journal.len()).then_some(())?;
        let refs = [&mut fields.root.top, &mut slot_table.top].into_iter().chain(journal);
        refs.zip(&rests).for_each(|(page, rest)| page.set_rest_of_proof(rest));
        Some(Superblock { journal_roots, keys, mac, ..fields })
    }

    pub(super) fn signed(self, cipher: Option<&Cipher>) -> Superblock {
        Superblock {
            mac: cipher.map_or(self.mac, |cipher| cipher.sign(&self.signed_part())),
            ..self
        }
    }

    pub(super) fn is_authentic(&self, cipher: Option<&Cipher>) -> bool {
        cipher.is_none_or(|it| self.is_encrypted() && it.has_signed(&self.signed_part(), &self.mac))
    }

    #[cfg(test)]
    pub(crate) fn with_database_len(self, len: u64) -> Superblock {
        Superblock { root: Root { len, ..self.root }, ..self }
    }

    pub(super) fn has_journal(&self) -> bool {
        self.features.iter().any(|name| name == JOURNAL)
    }

    /// Whether `disks` may commit without a quorum override.
    pub(crate) fn is_quorum(&self, disks: &[DiskId]) -> bool {
        is_quorum(&self.roster, &self.former, disks)
    }

    pub(super) fn add_quorum_override(&mut self, quorum_override: QuorumOverride) {
        remember(&mut self.quorum_overrides, quorum_override);
    }

    /// Notes that a new epoch sets out from this superblock, after `log` blocks of its log.
    pub(super) fn end_epoch(&mut self, log: u32) {
        self.lineage.pop_if(|(checkpoint_id, _)| checkpoint_id.epoch == self.checkpoint_id.epoch);
        remember(&mut self.lineage, (self.checkpoint_id, log));
    }

    /// Whether `point` is not among those that led to this superblock, although it is older. The
    /// pool was then copied, and both copies were written to.
    pub(super) fn skips(&self, point: Position) -> bool {
        let epoch = point.0.epoch;
        let is_forgotten = self.lineage.len() >= MOST_KEPT && epoch < self.lineage[0].0.epoch;
        let led_here = |end: &Position| end.0.epoch == epoch && point <= *end;
        epoch < self.checkpoint_id.epoch && !is_forgotten && !self.lineage.iter().any(led_here)
    }

    /// Whether a quorum override lets a disk that stands at `theirs`, and may have been
    /// acknowledged up to `reach`, hold commits that this history lacks.
    pub(super) fn lacks_work_of(&self, theirs: &Superblock, reach: Position) -> bool {
        let remembered = |superblock: &Superblock, quorum_override: &QuorumOverride| {
            superblock.quorum_overrides.len() < MOST_KEPT
                || quorum_override.epoch >= superblock.quorum_overrides[0].epoch
        };
        let unknown_to = |superblock: &Superblock, quorum_override: &QuorumOverride| {
            remembered(superblock, quorum_override)
                && !superblock.quorum_overrides.contains(quorum_override)
        };
        let left_behind = |quorum_override: &QuorumOverride| {
            quorum_override.fork.is_some_and(|fork| reach > fork)
        };
        let was_used = |quorum_override: &QuorumOverride| reach.0.epoch >= quorum_override.epoch;
        theirs.quorum_overrides.iter().any(|it| unknown_to(self, it) && was_used(it))
            || self.quorum_overrides.iter().any(|quorum_override| {
                unknown_to(theirs, quorum_override) && left_behind(quorum_override)
            })
    }
}

fn remember<T>(list: &mut Vec<T>, item: T) {
    list.push(item);
    list.drain(..list.len().saturating_sub(MOST_KEPT));
}

/// At least k members, and a majority of the members both now and before an unconfirmed change.
pub(super) fn is_quorum(roster: &Roster, former: &[DiskId], disks: &[DiskId]) -> bool {
    disks.iter().filter(|&&id| roster.record(id).is_some()).count() >= roster.quorum()
        && (former.is_empty() || is_majority(former, disks))
}

#[cfg(test)]
mod tests;
