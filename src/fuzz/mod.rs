//! The harness behind the targets in `fuzz/`. It is no part of the API.
//!
//! An input is a list of edits to the records of a small, valid pool. The checksums are made right
//! again, so that the edits reach the parsers and all that trusts them. The pool is then opened and
//! used. Any error will do, but no panic, hang or huge allocation.

mod edit;
mod sample;

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use twox_hash::XxHash3_64;

use self::sample::{DATA, Sample};
use crate::cli::control::message::{self, Outcome, Reply, Request};
use crate::disk::frame;
use crate::error::Result;
use crate::fs::{Allocation, Clash, Depth, Expect, Fs, Ino, Kind, New, Settings};
use crate::upkeep::{Layout, Scope, Service};

static SAMPLE: LazyLock<Mutex<Sample>> = LazyLock::new(|| Mutex::new(Sample::new()));

/// What to edit.
#[derive(Clone, Copy, Debug)]
pub enum Target {
    /// The labels of disks.
    Label,
    /// The headers of shard files.
    Shard,
    /// The heads of the mirrors, with their promises and stamps.
    Head,
    /// The entries of the log.
    Log,
    /// The keys and values of the metadata: inodes, entries, extents, packs, ACLs and counters.
    Records,
    /// The messages between a command and the daemon.
    Control,
}

impl Target {
    /// Tries one input, and panics on a finding.
    pub fn run(self, input: &[u8]) {
        let sample = SAMPLE.lock();
        let magics: &[&[u8]] = match self {
            Target::Control => return edit_messages(&sample, input),
            Target::Label => &[b"CSCDLABL"],
            Target::Shard => &[b"CSCDSHRD"],
            Target::Head => &[b"CSCDHEAD", b"CSCDPROM", b"CSCDSTMP"],
            Target::Log => &[b"CSCDLOGE"],
            Target::Records => &[],
        };
        let disks = sample.lay_out(&edit_frames(&sample, magics, input));
        if let Target::Records = self {
            edit_rows(&disks.open().expect("the sample opens").fs(), input);
        }
        let Ok(service) = disks.open() else { return };
        if let Target::Label | Target::Shard = self {
            let fs = service.fs();
            let read = fs.lookup(Ino::ROOT, b"file").and_then(|(ino, _)| fs.read(ino, 0, 1 << 20));
            assert!(read.map_or(true, |bytes| bytes == DATA[..]), "a read returned wrong bytes");
        }
        exercise(&service);
    }
}

/// Pairs of an old frame and its replacement. The same frame may stand in many places.
fn edit_frames(sample: &Sample, magics: &[&[u8]], input: &[u8]) -> Vec<(Vec<u8>, Vec<u8>)> {
    let frames = sample.frames().filter(|frame| magics.contains(&&frame[..8]));
    let old = Vec::from_iter(frames.map(<[u8]>::to_vec).collect::<BTreeSet<_>>());
    let mut new: Vec<_> = old.iter().map(|old| old[..old.len() - frame::SUM].to_vec()).collect();
    edit::apply(&mut new, input, edit::varint);
    for bytes in &mut new {
        bytes.resize(bytes.len().max(frame::PREFIX), 0);
        let length = (bytes.len() - frame::PREFIX) as u32;
        bytes[frame::PREFIX - 4..frame::PREFIX].copy_from_slice(&length.to_le_bytes());
        bytes.extend(XxHash3_64::oneshot(bytes).to_le_bytes());
    }
    old.into_iter().zip(new).collect()
}

fn edit_rows(fs: &Fs, input: &[u8]) {
    let copy = |key: &[u8], value: &[u8]| Ok([key.to_vec(), value.to_vec()]);
    let old =
        fs.meta.view().first(&[][..]..&[u8::MAX], usize::MAX, copy).expect("the sample reads");
    let mut new = old.concat();
    edit::apply(&mut new, input, edit::varint);
    let changed = fs.change(|txn| {
        old.iter().for_each(|[key, _]| txn.remove(key));
        new.chunks(2).for_each(|row| txn.put(&row[0], row[1].clone()));
        Ok(())
    });
    changed.expect("the sample can be written");
    let _ = fs.commit(Depth::Quick);
}

fn edit_messages(sample: &Sample, input: &[u8]) {
    let (layout, status) = (sample::layout(), Outcome::Status(sample.status.clone()));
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
            let _ = layout.code.resolve(layout.disks.len(), Some(sample.status.code));
        }
    }
}

/// Reads, changes, tends and empties the pool, going on past every error.
fn exercise(service: &Arc<Service>) {
    let fs = service.fs();
    let _ = (service.status(None), fs.walk(|_, _| Ok(())), service.begin_scrub());
    let tend = || (0..30).any(|_| !service.step(Scope::Everything).unwrap_or(false));
    tend();
    let inodes = || (1..=sample::INODES).map(Ino);
    inodes().for_each(|ino| drop(exercise_inode(&fs, ino)));
    let _ = fs.commit(Depth::Everything);
    for dir in inodes().rev() {
        for entry in fs.list(dir, 2, 100).unwrap_or_default() {
            let _ = fs.rename((dir, &entry.name), (Ino::ROOT, b"directory"), Clash::Exchange);
            let _ = [true, false].map(|is_dir| fs.remove(dir, &entry.name, is_dir));
        }
    }
    tend();
    let _ = service.close();
}

fn exercise_inode(fs: &Fs, ino: Ino) -> Result<()> {
    let _ = (fs.read_link(ino), fs.list_inodes(ino, 0, 100), fs.lookup(ino, b".."));
    let size = fs.inode(ino)?.size;
    for at in [0, size / 2, size.saturating_sub(1)] {
        let _ = (fs.read(ino, at, 1 << 16), fs.next_data(ino, at), fs.next_hole(ino, at));
        let _ = fs.write(ino, at, b"new");
    }
    for name in fs.xattr_names(ino)? {
        let _ = fs.set_xattr(ino, &name, &fs.xattr(ino, &name)?, Expect::Either, &|_| false);
    }
    let _ = fs.allocate(ino, 2, 5, Allocation { punch: true, grow: true });
    let _ = fs.set(ino, Settings { mode: Some(0o640), ..Settings::default() });
    let _ = fs.set(ino, Settings { size: Some(size / 3), ..Settings::default() });
    let _ = fs.link(ino, Ino::ROOT, &[b'0' + ino.0 as u8]);
    fs.create(ino, Some(b"new"), New::plain(Kind::Directory, 0o777, 0, 0)).map(drop)
}

#[cfg(test)]
mod tests {
    use super::Target::{self, Control, Head, Label, Log, Records, Shard};
    use super::{SAMPLE, edit};
    use crate::upkeep::Health;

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
        let sample = SAMPLE.lock();
        for magic in [b"CSCDLABL", b"CSCDSHRD", b"CSCDHEAD", b"CSCDLOGE"] {
            let edits = super::edit_frames(&sample, &[magic], &[]);
            assert!(!edits.is_empty() && edits.iter().all(|(old, new)| old == new));
            let status = sample.lay_out(&edits).open().unwrap().status(None).unwrap();
            assert_eq!((status.health, status.files), (Health::Healthy, sample.status.files));
        }
    }

    #[test]
    fn no_record_on_a_disk_causes_a_panic() {
        for (target, count) in [(Label, 30), (Shard, 10), (Head, 150), (Log, 60), (Records, 300)] {
            try_random_edits(target, count);
        }
    }

    #[test]
    fn no_control_message_causes_a_panic() {
        try_random_edits(Control, 3000);
    }
}
