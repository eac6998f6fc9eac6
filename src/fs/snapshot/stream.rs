//! The bytes of a stream, as `docs/format.md` gives them.
//!
//! Each record's checksum is seeded with the one before, so a record that is lost, repeated, or taken
//! from another stream shows as damage too.

use std::io::{self, ErrorKind, Read, Write};

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::error::{Error, Result};
use crate::fs::write::LARGEST_WRITE;
use crate::fs::{Ino, Time};
use crate::store::{decode, encode};

const MAGIC: &[u8; 8] = b"CSCDSEND";
const VERSION: u32 = 1;
pub(super) const LARGEST_PAYLOAD: usize = LARGEST_WRITE;
const LARGEST_RECORD: usize = 1024;

/// A snapshot, as other pools know it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Identity {
    pub name: String,
    pub guid: [u8; 16],
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Header {
    pub snapshot: Identity,
    pub created: Time,
    pub last_inode: Ino,
    pub base: Option<Identity>,
}

/// Inodes come in the order of their numbers. `Row`, `Data`, `Hole` and `Clone` belong to the last one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Record {
    Begin(Header),
    /// The inode goes, with all its rows.
    Remove(Ino),
    /// The payload is its record.
    Inode(Ino),
    /// The key is what follows the inode's number, and the payload is the value.
    Row {
        key: Vec<u8>,
        exists: bool,
    },
    Data {
        offset: u64,
    },
    Hole {
        offset: u64,
        len: u64,
    },
    /// The bytes are those of another file, in the base or as this stream has left it.
    Clone {
        offset: u64,
        len: u64,
        source: Ino,
        source_offset: u64,
        in_base: bool,
    },
    End,
}

fn start() -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes()].concat()
}

fn checksum(seed: u64, head: &[u8], payload: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot_with_seed(seed, head), payload)
}

pub(super) struct Writer<'a> {
    output: &'a mut dyn Write,
    sum: u64,
}

fn cannot_write(error: io::Error) -> Error {
    Error::Unavailable(format!("cannot write the stream: {error}"))
}

impl<'a> Writer<'a> {
    pub(super) fn new(output: &'a mut dyn Write) -> Result<Writer<'a>> {
        output.write_all(&start()).map_err(cannot_write)?;
        Ok(Writer { output, sum: XxHash3_64::oneshot(&start()) })
    }

    pub(super) fn put(&mut self, record: &Record, payload: &[u8]) -> Result<()> {
        self.put_encoded(&encode(record), payload)
    }

    fn put_encoded(&mut self, record: &[u8], payload: &[u8]) -> Result<()> {
        let [record_len, payload_len] = [record, payload].map(|it| (it.len() as u32).to_le_bytes());
        let head = [&record_len, &payload_len, record].concat();
        self.sum = checksum(self.sum, &head, payload);
        let parts = [&head, payload, &self.sum.to_le_bytes()];
        parts.iter().try_for_each(|part| self.output.write_all(part)).map_err(cannot_write)
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.put(&Record::End, &[])?;
        self.output.flush().map_err(cannot_write)
    }
}

pub(super) struct Reader<'a> {
    input: &'a mut dyn Read,
    sum: u64,
    /// The bytes that have been read, and how many of them came before the last record.
    position: u64,
    record_at: u64,
}

impl<'a> Reader<'a> {
    /// `None` if the input has ended.
    pub(super) fn new(input: &'a mut dyn Read) -> Result<Option<Reader<'a>>> {
        let mut found = Vec::new();
        input.take(12).read_to_end(&mut found).map_err(cannot_read)?;
        let version = found.strip_prefix(MAGIC).and_then(|rest| rest.try_into().ok());
        match version.map(u32::from_le_bytes) {
            _ if found.is_empty() => Ok(None),
            Some(VERSION) => Ok(Some(Reader {
                input,
                sum: XxHash3_64::oneshot(&found),
                position: 12,
                record_at: 0,
            })),
            Some(version) if version > VERSION => Err(Error::Refused(format!(
                "the stream has version {version}, and this release reads up to {VERSION}; upgrade \
                 cascadefs here, unless the stream is damaged"
            ))),
            _ => Err(Error::Refused(
                "the input is not a stream from `cascadefs send`, or its start is damaged".into(),
            )),
        }
    }

    pub(super) fn damaged(&self, why: &str) -> Error {
        Error::Refused(format!("the stream is damaged at byte {}: {why}", self.record_at))
    }

    fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        self.input.read_exact(buffer).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => Error::Refused(format!(
                "the stream is cut short after about {} bytes; send it again",
                self.position
            )),
            _ => cannot_read(error),
        })?;
        self.position += buffer.len() as u64;
        Ok(())
    }

    /// Reads a record, and its payload into `payload`.
    pub(super) fn next(&mut self, payload: &mut Vec<u8>) -> Result<Record> {
        let record = self.next_encoded(payload)?;
        decode(&record).map_err(|_| self.damaged("a record is malformed"))
    }

    fn next_encoded(&mut self, payload: &mut Vec<u8>) -> Result<Vec<u8>> {
        self.record_at = self.position;
        let (mut lens, mut sum) = ([[0; 4]; 2], [0; 8]);
        self.fill(lens.as_flattened_mut())?;
        let [record_len, payload_len] = lens.map(|len| u32::from_le_bytes(len) as usize);
        if record_len > LARGEST_RECORD || payload_len > LARGEST_PAYLOAD {
            return Err(self.damaged("a record is too long"));
        }
        let mut head = lens.concat();
        head.resize(8 + record_len, 0);
        payload.resize(payload_len, 0);
        [&mut head[8..], payload, &mut sum].into_iter().try_for_each(|part| self.fill(part))?;
        self.sum = checksum(self.sum, &head, payload);
        match self.sum == u64::from_le_bytes(sum) {
            true => Ok(head.split_off(8)),
            false => Err(self.damaged("a checksum is wrong")),
        }
    }
}

fn cannot_read(error: io::Error) -> Error {
    Error::Unavailable(format!("cannot read the stream: {error}"))
}

/// The records and the payloads of a valid stream, in turns.
#[cfg(any(test, fuzzing))]
pub(crate) fn split_records(mut stream: &[u8]) -> Vec<Vec<u8>> {
    let mut reader = Reader::new(&mut stream).ok().flatten().expect("the stream is valid");
    let (mut parts, mut payload) = (Vec::new(), Vec::new());
    while let Ok(record) = reader.next_encoded(&mut payload) {
        parts.extend([record, payload.clone()]);
    }
    parts
}

/// Undoes `split_records`, with checksums that are right for whatever the parts now are.
#[cfg(any(test, fuzzing))]
pub(crate) fn join_records(parts: &[Vec<u8>]) -> Vec<u8> {
    let mut stream = Vec::new();
    let written = Writer::new(&mut stream).and_then(|mut writer| {
        parts.chunks_exact(2).try_for_each(|pair| writer.put_encoded(&pair[0], &pair[1]))
    });
    written.map(|()| stream).expect("memory can be written")
}
