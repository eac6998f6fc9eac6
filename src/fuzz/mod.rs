//! The harness behind the targets in `fuzz/`. It is no part of the API.
//!
//! An input is a list of edits to the records of a small, valid pool. The checksums are made right
//! again, so that the edits reach the parsers and all that trusts them. The pool is then opened and
//! used. Any error will do, but no panic, hang or huge allocation.

mod edit;
#[cfg(test)]
mod findings;
mod memory;
mod sample;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use self::sample::{DATA, Sample};
use crate::cli::control::message::{self, Outcome, Reply, Request};
use crate::disk::PoolId;
use crate::disk::frame::{self, Framed};
use crate::error::Result;
use crate::fs::{
    Allocation, Expect, Fs, Ino, Kind, NewInode, RenameMode, Settings, join_records, split_records,
};
use crate::service::{Layout, Scope, Service};
use crate::store::{CommitKind, decode_edited_frame};

static SAMPLE: LazyLock<Sample> = LazyLock::new(|| Sample::new(None));
static ENCRYPTED: LazyLock<Sample> = LazyLock::new(|| Sample::new(sample::key()));

/// What to edit.
#[derive(Clone, Copy, Debug)]
pub enum Target {
    /// The labels of disks.
    Label,
    /// The headers of shard files.
    Shard,
    /// The superblocks of the mirrors, with their promises and stamps.
    Head,
    /// The entries of the log.
    Log,
    /// The keys and values of the metadata: inodes, entries, extents, packs, ACLs and counters.
    Records,
    /// The messages between a command and the daemon.
    Control,
    /// The records of a stream that `receive` reads.
    Stream,
    /// The superblocks and the log of an encrypted pool, by someone who lacks the key.
    Encrypted,
    /// A compressed frame of data.
    Frame,
}

impl Target {
    /// Tries one input, and panics on a finding.
    pub fn run(self, input: &[u8]) {
        let edits = match self {
            Target::Control => return edit_messages(input),
            Target::Stream => return edit_stream(input),
            Target::Encrypted => return edit_encrypted(input),
            Target::Frame => {
                return decode_edited_frame(|frame| edit::apply(frame, input, edit::varint));
            }
            Target::Label => edit_frames(&SAMPLE, &[b"CSCDLABL"], input),
            Target::Shard => edit_frames(&SAMPLE, &[b"CSCDSHRD"], input),
            Target::Head => edit_frames(&SAMPLE, &[b"CSCDHEAD", b"CSCDPROM", b"CSCDSTMP"], input),
            Target::Log => edit_frames(&SAMPLE, &[LogEntry::MAGIC], input),
            Target::Records => vec![edit_rows(input)],
        };
        let Ok(service) = sample::open(&SAMPLE.lay_out(&edits)) else { return };
        if let Target::Label | Target::Shard = self {
            let fs = service.fs();
            let read = fs.lookup(Ino::ROOT, b"file").and_then(|(ino, _)| fs.read(ino, 0, 1 << 20));
            assert!(read.map_or(true, |bytes| bytes == DATA[..]), "a read returned wrong bytes");
        }
        exercise(&service);
    }
}

/// Pairs of an old frame and its replacement.
fn edit_frames(
    sample: &'static Sample,
    magics: &[&[u8]],
    input: &[u8],
) -> Vec<(&'static [u8], Vec<u8>)> {
    let old = sample.frames(magics);
    let mut new: Vec<_> = old.iter().map(|old| old[..old.len() - frame::SUM].to_vec()).collect();
    edit::apply(&mut new, input, edit::varint);
    old.into_iter().zip(new.into_iter().map(seal)).collect()
}

/// Gives a frame that lacks its checksum the right length and checksum.
fn seal(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize(bytes.len().max(frame::PREFIX), 0);
    let length = (bytes.len() - frame::PREFIX) as u32;
    bytes[frame::PREFIX - 4..frame::PREFIX].copy_from_slice(&length.to_le_bytes());
    bytes.extend(XxHash3_64::oneshot(&bytes).to_le_bytes());
    bytes
}

/// An entry of the log, as the format lays it out.
#[derive(Serialize, Deserialize)]
struct LogEntry {
    pool: PoolId,
    at: (u64, u64, u32),
    rows: Vec<(Bytes, Option<Bytes>)>,
}

impl Framed for LogEntry {
    const MAGIC: &'static [u8; 8] = b"CSCDLOGE";
}

fn edit_rows(input: &[u8]) -> (&'static [u8], Vec<u8>) {
    let mut new = SAMPLE.rows.clone();
    edit::apply(&mut new, input, edit::varint);
    replace_rows(&new)
}

/// The last entry of the log, and one that goes on to replace all rows with `new`.
fn replace_rows(new: &[Vec<u8>]) -> (&'static [u8], Vec<u8>) {
    let decode = |old| (old, frame::decode::<LogEntry>(old).expect("the sample is valid"));
    let entries = SAMPLE.frames(&[LogEntry::MAGIC]).into_iter().map(decode);
    let (old, mut entry) = entries.max_by_key(|(_, entry)| entry.at).expect("the sample has a log");
    let copy = Bytes::copy_from_slice;
    let mut rows = BTreeMap::from_iter(entry.rows);
    rows.extend(SAMPLE.rows.chunks(2).map(|row| (copy(&row[0]), None)));
    rows.extend(new.chunks(2).map(|row| (copy(&row[0]), Some(copy(&row[1])))));
    entry.rows = rows.into_iter().collect();
    (old, frame::encode(&entry))
}

/// A forger can only make the pool what it once was, or keep it from opening.
fn edit_encrypted(input: &[u8]) {
    let edits = edit_frames(&ENCRYPTED, &[b"CSCDHEAD", b"CSCDLOGC"], input);
    let Ok(service) = sample::open_with(&ENCRYPTED.lay_out(&edits), sample::key()) else {
        return assert!(!input.is_empty(), "the pool is refused with no edit");
    };
    let (fs, pool) = (service.fs(), service.fs().admin().pool().clone());
    let read = fs.lookup(Ino::ROOT, b"file").and_then(|(ino, _)| fs.read(ino, 0, 1 << 20));
    assert!(read.map_or(true, |bytes| DATA.starts_with(&bytes)), "a read returned wrong bytes");
    assert!(
        pool.cipher.is_some() && pool.code() == ENCRYPTED.status.code,
        "a forgery was believed"
    );
    exercise(&service);
}

fn edit_messages(input: &[u8]) {
    let (layout, status) = (sample::layout(), Outcome::Status(SAMPLE.status.clone()));
    let mut lines = vec![Vec::new(); 3];
    let request = Request::Rebuild { layout: (&layout).into(), force: false };
    message::send(&mut lines[0], &request)
        .and(message::send(&mut lines[1], &Reply::Done(status.into())))
        .and(message::send(&mut lines[2], &Reply::Failed("why".into())))
        .expect("memory can be written");
    let start = lines[0].split_inclusive(|&byte| byte == b' ').next().unwrap_or_default().to_vec();
    edit::apply(&mut lines, input, edit::decimal);
    lines.push([&start, input, b"\n"].concat());
    for line in lines {
        let _ = message::receive::<Reply>(&mut &line[..]);
        if let Ok(Request::Rebuild { layout, .. }) = message::receive(&mut &line[..]) {
            let layout = Layout::from(&layout);
            let _ = layout.code.resolve(layout.disks.len(), Some(SAMPLE.status.code));
        }
    }
}

/// Whatever is received or refused, the pool must be sound afterwards.
fn edit_stream(input: &[u8]) {
    let mut parts = split_records(&SAMPLE.stream);
    edit::apply(&mut parts, input, edit::varint);
    let service = sample::open(&SAMPLE.lay_out(&[])).expect("the sample opens");
    let fs = service.fs();
    let prepared =
        fs.begin_rollback(sample::BASE).and_then(|_| fs.delete_snapshots(&[sample::SENT.into()]));
    prepared.expect("the sample works");
    let _ = fs.receive(&mut &[&SAMPLE.stream[..12], input].concat()[..]);
    let received = fs.receive(&mut &join_records(&parts)[..]);
    assert!(received.is_ok() || !input.is_empty(), "the stream is refused with no edit");
    assert_eq!(fs.audit().ok(), Some(Default::default()), "a stream left the pool unsound");
    exercise(&service);
}

fn exercise_snapshots(service: &Service) {
    let fs = service.fs();
    let _ = (service.list_snapshots(true), fs.list_inodes(Ino::SNAPSHOTS, 0, 100));
    let _ = fs.send(sample::SENT, Some(sample::BASE), &mut std::io::sink());
    for snapshot in fs.snapshots().unwrap_or_default() {
        let _ =
            (fs.diff(&snapshot, None, &mut |_| Ok(())), fs.walk(snapshot.id.root(), |_, _| Ok(())));
        (1..=sample::INODES)
            .for_each(|ino| drop(exercise_inode(&fs, Ino(ino).within(snapshot.id))));
    }
    let _ = (fs.begin_rollback(sample::SENT), fs.delete_snapshots(&[sample::BASE.into()]));
}

/// Reads, changes, tends and empties the pool, going on past every error.
fn exercise(service: &Arc<Service>) {
    let fs = service.fs();
    let _ =
        (service.status(None), fs.walk(Ino::ROOT, |_, _| Ok(())), service.upkeep().begin_scrub());
    let run_upkeep = || (0..30).any(|_| !service.step(Scope::Everything).unwrap_or(false));
    run_upkeep();
    let inodes = || (1..=sample::INODES).map(Ino);
    inodes().for_each(|ino| drop(exercise_inode(&fs, ino)));
    exercise_snapshots(service);
    let _ = fs.admin().commit(CommitKind::SealAll);
    for dir in inodes().rev() {
        for entry in fs.list(dir, 2, 100).unwrap_or_default() {
            let _ = fs.rename((dir, &entry.name), (Ino::ROOT, b"directory"), RenameMode::Exchange);
            let _ = [true, false].map(|is_dir| fs.remove(dir, &entry.name, is_dir));
        }
    }
    run_upkeep();
    let _ = service.close();
}

fn exercise_inode(fs: &Fs, ino: Ino) -> Result<()> {
    let _ = (fs.read_link(ino), fs.list_inodes(ino, 0, 100), fs.lookup(ino, b".."));
    let size = fs.inode(ino)?.size;
    for at in [0, size / 2, size.saturating_sub(1)] {
        let _ = (fs.read(ino, at, 1 << 16), fs.next_data(ino, at), fs.next_hole(ino, at));
        let _ = (fs.write(ino, at, b"new"), fs.copy_range((ino, at), (ino, size / 3), 1000));
    }
    for name in fs.xattr_names(ino)? {
        let _ = fs.set_xattr(ino, &name, &fs.xattr(ino, &name)?, Expect::Either, &|_| false);
    }
    let _ = fs.allocate(ino, 2, 5, Allocation { punch: true, grow: true });
    let _ = fs.set(ino, Settings { mode: Some(0o640), ..Settings::default() });
    let _ = fs.set(ino, Settings { size: Some(size / 3), ..Settings::default() });
    let _ = fs.link(ino, Ino::ROOT, &[b'0' + ino.0 as u8]);
    fs.create(ino, Some(b"new"), NewInode::plain(Kind::Directory, 0o777, 0, 0)).map(drop)
}

#[cfg(test)]
mod tests {
    use super::Target::{
        self, Control, Encrypted, Frame, Head, Label, Log, Records, Shard, Stream,
    };
    use super::{SAMPLE, edit, sample};
    use crate::service::Health;

    fn try_random_edits(target: Target, count: u64) {
        for seed in 0..count {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut input = vec![0; edit::LEN * random.usize(1..=4)];
            random.fill(&mut input);
            let outcome = std::panic::catch_unwind(|| target.run(&input));
            assert!(outcome.is_ok(), "{target:?} panics on {input:?}");
        }
    }

    #[test]
    fn with_no_edits_every_kind_of_frame_is_found_and_stays_valid() {
        for magic in [b"CSCDLABL", b"CSCDSHRD", b"CSCDHEAD", b"CSCDLOGE"] {
            let edits = super::edit_frames(&SAMPLE, &[magic], &[]);
            assert!(!edits.is_empty() && edits.iter().all(|(old, new)| old == new));
            let status = sample::open(&SAMPLE.lay_out(&edits)).unwrap().status(None).unwrap();
            assert_eq!((status.health, status.files), (Health::Healthy, SAMPLE.status.files));
        }
    }

    #[test]
    fn an_edit_to_a_row_reaches_the_pool_and_spares_the_other_rows() {
        let which = SAMPLE.rows.iter().rposition(|value| value.ends_with(b"file")).unwrap() | 1;
        let inserts_a_byte = [which as u8, 0, 0, 1, 42];
        let memory = SAMPLE.lay_out(&[super::edit_rows(&inserts_a_byte)]);
        let mut expected = SAMPLE.rows.clone();
        expected[which].insert(0, 42);
        assert_eq!(sample::rows_of(&sample::open(&memory).unwrap().fs()), expected);
    }

    #[test]
    fn no_record_on_a_disk_causes_a_panic() {
        for (target, count) in [(Label, 30), (Shard, 10), (Head, 150), (Log, 60), (Records, 300)] {
            try_random_edits(target, count);
        }
    }

    #[test]
    fn no_forgery_is_believed_and_no_frame_causes_a_panic() {
        Encrypted.run(&[]);
        try_random_edits(Encrypted, 150);
        try_random_edits(Frame, 3000);
    }

    #[test]
    fn no_stream_causes_a_panic_or_an_unsound_pool() {
        Stream.run(&[]);
        try_random_edits(Stream, 300);
    }

    #[test]
    fn no_control_message_causes_a_panic() {
        try_random_edits(Control, 3000);
    }
}
