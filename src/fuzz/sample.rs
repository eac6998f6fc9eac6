//! The pool that every input starts from. It has each kind of record, and has just crashed.

use std::fs;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};

use crate::code::Choice;
use crate::disk::{Disk, Host, Machine, Site, frame};
use crate::error::Result;
use crate::fs::{Depth, Expect, Fs, Ino, Kind, New};
use crate::pool::{Env, Tuning};
use crate::time::SystemClock;
use crate::upkeep::{Access, Layout, Opening, Policy, Service, Status};

pub(super) const INODES: u64 = 7;
pub(super) static DATA: [u8; 9000] = [7; 9000];
const DISKS: [&str; 3] = ["/0", "/1", "/2"];
/// Every frame begins at a multiple of this.
const SECTOR: usize = 512;

pub(super) struct Sample {
    /// The runs of bytes that are not zero: each with its file and offset.
    runs: Vec<(PathBuf, u64, Vec<u8>)>,
    pub status: Status,
}

/// The disks in a folder, which is deleted with this.
pub(super) struct Disks(Arc<Confined>);

/// A host with no chance in it, and no path but those of the disks.
struct Confined {
    folder: PathBuf,
    draws: AtomicU64,
}

impl Confined {
    fn place(&self, path: &Path) -> io::Result<PathBuf> {
        let disk = DISKS.iter().find(|disk| path == Path::new(disk));
        Ok(self.folder.join(&disk.ok_or(io::ErrorKind::NotFound)?[1..]))
    }
}

impl Host for Confined {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        Machine.open(&self.place(path)?)
    }

    fn create(&self, path: &Path) -> io::Result<()> {
        Machine.create(&self.place(path)?)
    }

    fn site(&self, path: &Path) -> io::Result<Site> {
        Machine.site(&self.place(path)?)
    }

    fn random(&self) -> u64 {
        self.draws.fetch_add(1, Relaxed).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    fn now(&self) -> SystemTime {
        UNIX_EPOCH
    }
}

pub(super) fn layout() -> Layout {
    Layout { disks: DISKS.map(PathBuf::from).into(), code: Choice::default() }
}

impl Disks {
    fn new() -> Disks {
        let memory = Some(PathBuf::from("/dev/shm")).filter(|memory| memory.is_dir());
        let name = format!("cascadefs-fuzz-{:x}", Machine.random());
        let folder = memory.unwrap_or_else(std::env::temp_dir).join(name);
        fs::create_dir(&folder).expect("there is a temporary folder");
        Disks(Arc::new(Confined { folder, draws: AtomicU64::new(1) }))
    }

    pub(super) fn open(&self) -> Result<Arc<Service>> {
        let tuning = Tuning { pack_bytes: 64 << 10, log_bytes: 32 << 10, ..Tuning::default() };
        let opening = Opening { access: Access::Write, create: true, expect: None };
        Service::open_on(
            Env::new(self.0.clone(), Arc::new(SystemClock), tuning.inline()),
            &layout(),
            Policy::default(),
            opening,
        )
    }
}

impl Drop for Disks {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0.folder);
    }
}

fn populate(fs: &Fs) -> Result<()> {
    let make = |dir, name: Option<&[u8]>, kind| {
        let target: &[u8] = if kind == Kind::Symlink { b"file" } else { b"" };
        Result::<_>::Ok(fs.create(dir, name, New { target, ..New::plain(kind, 0o755, 0, 0) })?.0)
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
    fs.commit(Depth::Everything)?;
    fs.write(sparse, 1 << 40, b"in the tail")?;
    fs.write(make(dir, None, Kind::File)?, 0, b"an orphan")?;
    fs.commit(Depth::Quick)
}

impl Sample {
    pub(super) fn new() -> Sample {
        let disks = Disks::new();
        let service = disks.open().expect("a new pool opens");
        let status = populate(&service.fs()).and_then(|()| service.status(None));
        let (mut runs, mut pending) = (Vec::<(_, _, Vec<u8>)>::new(), vec![disks.0.folder.clone()]);
        while let Some(path) = pending.pop() {
            if let Ok(entries) = path.read_dir() {
                pending.extend(entries.flatten().map(|entry| entry.path()));
                continue;
            }
            let bytes = fs::read(&path).expect("a new pool reads");
            let name = path.strip_prefix(&disks.0.folder).expect("it was found there");
            for (sector, at) in bytes.chunks(SECTOR).zip((0..).step_by(SECTOR)) {
                match runs.last_mut() {
                    _ if sector == [0; SECTOR] => {}
                    Some((file, start, run))
                        if (&*file, *start + run.len() as u64) == (&name.to_owned(), at)
                            && !sector.starts_with(b"CSCD") =>
                    {
                        run.extend(sector);
                    }
                    _ => runs.push((name.to_owned(), at, sector.to_vec())),
                }
            }
        }
        runs.sort();
        Sample { runs, status: status.expect("a new pool works") }
    }

    pub(super) fn frames(&self) -> impl Iterator<Item = &[u8]> {
        self.runs.iter().filter_map(|(_, _, run)| {
            let length = run.strip_prefix(b"CSCD").and(run[..frame::PREFIX].last_chunk())?;
            run.get(..frame::PREFIX + u32::from_le_bytes(*length) as usize + frame::SUM)
        })
    }

    /// Writes the pool out, with some of its frames replaced.
    pub(super) fn lay_out(&self, edits: &[(Vec<u8>, Vec<u8>)]) -> Disks {
        let disks = Disks::new();
        let write = |runs: &[(PathBuf, u64, Vec<u8>)]| -> io::Result<()> {
            let path = disks.0.folder.join(&runs[0].0);
            fs::create_dir_all(path.parent().unwrap_or(&path))?;
            let file = fs::File::create(path)?;
            runs.iter().try_for_each(|(_, at, run)| {
                file.write_all_at(run, *at)?;
                let edit = edits.iter().find(|(old, _)| run.starts_with(old));
                edit.map_or(Ok(()), |(_, new)| file.write_all_at(new, *at))
            })
        };
        self.runs.chunk_by(|a, b| a.0 == b.0).try_for_each(write).expect("the folder has room");
        disks
    }
}
