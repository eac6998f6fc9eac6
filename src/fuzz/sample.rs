//! The pool that every input starts from. It has each kind of record, and has just crashed.
//!
//! All that does not depend on the input is worked out here, once.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::memory::{DISKS, Image, Memory};
use crate::code::Choice;
use crate::crypto::{KeyCost, KeySource, Secret};
use crate::disk::{BLOCK, frame};
use crate::error::Result;
use crate::fs::{Allocation, Expect, Fs, Ino, Kind, NewInode, RenameMode, SnapshotOrigin};
use crate::pool::{Env, Tuning};
use crate::service::{Layout, Opening, Policy, Service, Status};
use crate::store::CommitKind;

pub(super) const INODES: u64 = 7;
pub(super) static DATA: [u8; 9000] = [7; 9000];
/// Its two snapshots.
pub(super) const BASE: &str = "base";
pub(super) const SENT: &str = "sent";
/// Every frame begins at a multiple of this.
const SECTOR: usize = 512;

pub(super) struct Sample {
    image: Image,
    /// Each frame, with the places where it stands: a disk, a file and an offset.
    frames: BTreeMap<Vec<u8>, Vec<(usize, String, u64)>>,
    /// The key and then the value of each row.
    pub rows: Vec<Vec<u8>>,
    pub status: Status,
    /// What changed between the snapshots.
    pub stream: Vec<u8>,
}

pub(super) fn layout() -> Layout {
    Layout { disks: DISKS.map(PathBuf::from).into(), code: Choice::default() }
}

pub(super) fn open(memory: &Arc<Memory>) -> Result<Arc<Service>> {
    open_with(memory, None)
}

pub(super) fn key() -> Option<Arc<dyn KeySource>> {
    Some(Arc::new(Secret::from("the key of the sample")))
}

pub(super) fn open_with(
    memory: &Arc<Memory>,
    key: Option<Arc<dyn KeySource>>,
) -> Result<Arc<Service>> {
    let tuning = Tuning {
        pack_bytes: 64 << 10,
        log_bytes: 32 << 10,
        key_cost: KeyCost::LEAST,
        ..Tuning::default()
    };
    let opening = Opening { key, ..Opening::or_creating() };
    let env = Env::new(memory.clone(), memory.clone(), tuning.inline());
    Service::open_on(env, &layout(), Policy::default(), opening)
}

fn populate(fs: &Fs) -> Result<()> {
    let make = |dir, name: Option<&[u8]>, kind| {
        let target: &[u8] = if kind == Kind::Symlink { b"file" } else { b"" };
        Result::<_>::Ok(
            fs.create(dir, name, NewInode { target, ..NewInode::plain(kind, 0o755, 0, 0) })?.0,
        )
    };
    let dir = make(Ino::ROOT, Some(b"directory"), Kind::Directory)?;
    let entries = [1, 2, 4, 0x10, 0x20].map(|tag| [tag, 0, 7, 0, 9, 0, 0, 0]);
    let acl = [&[2, 0, 0, 0], entries.as_flattened()].concat();
    fs.set_xattr(dir, b"system.posix_acl_default", &acl, Expect::Either, &|_| true)?;
    make(make(dir, Some(b"inner"), Kind::Directory)?, Some(b"link"), Kind::Symlink)?;
    let (file, sparse) =
        (make(Ino::ROOT, Some(b"file"), Kind::File)?, make(dir, Some(b"sparse"), Kind::File)?);
    fs.write(file, 0, &DATA)?;
    fs.write(sparse, 100, b"sealed")?;
    fs.admin().commit(CommitKind::SealAll)?;
    fs.take_snapshot(Some(BASE), SnapshotOrigin::Manual, fs.now())?;
    fs.allocate(sparse, 101, 2, Allocation { punch: true, grow: false })?;
    fs.rename((dir, b"inner"), (dir, b"renamed"), RenameMode::Refuse)?;
    fs.copy_range((file, 10), (sparse, 5000), 3000)?;
    fs.write(sparse, 1 << 40, b"in the tail")?;
    fs.write(make(dir, None, Kind::File)?, 0, b"an orphan")?;
    fs.take_snapshot(Some(SENT), SnapshotOrigin::Manual, fs.now())?;
    fs.write(sparse, 100, b"S")?;
    fs.sync()
}

pub(super) fn rows_of(fs: &Fs) -> Vec<Vec<u8>> {
    let copy = |key: &[u8], value: &[u8]| Ok([key.to_vec(), value.to_vec()]);
    let rows = fs.admin().view().all(copy);
    rows.expect("the sample reads").concat()
}

impl Sample {
    pub(super) fn new(key: Option<Arc<dyn KeySource>>) -> Sample {
        let memory = Memory::new(Image::default());
        let service = open_with(&memory, key).expect("a new pool opens");
        let status = populate(&service.fs()).and_then(|()| service.status(None));
        let (image, mut frames) = (memory.image(), BTreeMap::<_, Vec<_>>::new());
        for (disk, names) in image.iter().enumerate() {
            for (name, file) in names.iter().filter_map(|(name, file)| Some((name, file.as_ref()?)))
            {
                for (&number, block) in &file.blocks {
                    for start in (0..BLOCK).step_by(SECTOR) {
                        let Some(len) = frame_len(&block[start..]) else { continue };
                        let (mut frame, at) = (vec![0; len], number * BLOCK as u64 + start as u64);
                        file.read(at, &mut frame);
                        frames.entry(frame).or_default().push((disk, name.clone(), at));
                    }
                }
            }
        }
        let (rows, mut stream) = (rows_of(&service.fs()), Vec::new());
        service.fs().send(SENT, Some(BASE), &mut stream).expect("a new pool works");
        Sample { image, frames, rows, stream, status: status.expect("a new pool works") }
    }

    /// The different frames that begin with one of `magics`.
    pub(super) fn frames(&self, magics: &[&[u8]]) -> Vec<&[u8]> {
        self.frames
            .keys()
            .map(Vec::as_slice)
            .filter(|frame| magics.contains(&&frame[..8]))
            .collect()
    }

    /// A copy of the pool, with the first frame of each pair replaced by the second wherever it
    /// stands.
    pub(super) fn lay_out(&self, edits: &[(&[u8], Vec<u8>)]) -> Arc<Memory> {
        let mut image = self.image.clone();
        for (old, new) in edits.iter().filter(|(old, new)| old != new) {
            for (disk, name, at) in &self.frames[*old] {
                let file = image[*disk].get_mut(name).and_then(Option::as_mut);
                file.expect("the frame was found there").write(*at, new);
            }
        }
        Memory::new(image)
    }
}

fn frame_len(sector: &[u8]) -> Option<usize> {
    let body = sector.strip_prefix(b"CSCD").and(sector[..frame::PREFIX].last_chunk())?;
    Some(frame::PREFIX + u32::from_le_bytes(*body) as usize + frame::SUM)
}
