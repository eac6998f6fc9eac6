//! One commit in the log, as it is stored in a plain pool and in an encrypted one.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::mirror::blocks_of;
use super::superblock::Position;
use crate::crypto::{Cipher, Purpose, Seal};
use crate::disk::PoolId;
use crate::disk::frame::{self, Framed};

/// Rows set, or with no value removed.
#[derive(Serialize, Deserialize)]
pub(super) struct LogEntry {
    pub pool: PoolId,
    /// Its own position, so that a leftover from an earlier checkpoint's log is not replayed.
    pub at: Position,
    pub rows: Vec<(Bytes, Option<Bytes>)>,
}

#[derive(Serialize, Deserialize)]
struct EncryptedEntry {
    pool: PoolId,
    at: Position,
    seal: Seal,
    rows: Bytes,
}

impl Framed for LogEntry {
    const MAGIC: &'static [u8; 8] = b"CSCDLOGE";
}

impl Framed for EncryptedEntry {
    const MAGIC: &'static [u8; 8] = b"CSCDLOGC";
}

impl LogEntry {
    pub(super) fn encode(&self, cipher: Option<&Cipher>) -> Bytes {
        let Some(cipher) = cipher else { return blocks_of(self) };
        let (pool, at, mut rows) = (self.pool, self.at, frame::serialize(&self.rows));
        let seal = cipher.seal(Purpose::LogEntry, &frame::serialize(&(pool, at)), &mut rows);
        blocks_of(&EncryptedEntry { pool, at, seal, rows: rows.into() })
    }

    /// The length that the entry at the start of `bytes` claims.
    pub(super) fn claimed_len(bytes: &[u8]) -> Option<usize> {
        frame::claimed_len::<LogEntry>(bytes).or(frame::claimed_len::<EncryptedEntry>(bytes))
    }

    /// The entry at the start of `bytes`, if it is whole and belongs at this place.
    pub(super) fn decode(
        bytes: &[u8],
        place: (PoolId, Position),
        cipher: Option<&Cipher>,
    ) -> Option<LogEntry> {
        let Some(cipher) = cipher else {
            return frame::decode::<LogEntry>(bytes).ok().filter(|it| (it.pool, it.at) == place);
        };
        let EncryptedEntry { pool, at, seal, rows } = frame::decode(bytes).ok()?;
        let mut rows = Vec::from(rows);
        let is_ours = (pool, at) == place
            && cipher.open(Purpose::LogEntry, &frame::serialize(&place), &seal, &mut rows);
        Some(LogEntry { pool, at, rows: frame::parse(is_ours.then_some(&rows)?)? })
    }
}
