//! A pool inside a program, with no mount.

use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use std::{ffi::OsString, fmt};

use rustix::io::Errno;
use rustix::process::{getegid, geteuid};

use crate::code::{Choice, Params};
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, Kind, NewInode, RenameMode, Settings};
use crate::service::{Access, Health, KeySource, Layout, Opening, Policy, Secret, Service};

/// An open pool: the same one that `cascadefs mount` serves, with the same upkeep in the
/// background.
///
/// Paths start at the pool's root. Symbolic links are not followed, and permissions are not
/// checked.
///
/// It reads no config, so upkeep has its defaults, and new packs take no heed of failure domains.
///
/// ```
/// # fn main() -> std::io::Result<()> {
/// # let folder = tempfile::tempdir()?;
/// let disks: Vec<_> = (1..=6).map(|disk| folder.path().join(format!("disk{disk}"))).collect();
/// let pool = cascadefs::Pool::create(&disks, None)?;
/// pool.write("greeting", b"hello")?;
/// pool.close()?;
///
/// std::fs::remove_dir_all(&disks[0])?;
/// assert_eq!(cascadefs::Pool::open(&disks)?.read("greeting")?, b"hello");
/// # Ok(())
/// # }
/// ```
pub struct Pool {
    service: Arc<Service>,
    fs: Arc<Fs>,
    layout: Layout,
}

/// A snapshot of a [`Pool`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// Its name under `.snapshots`.
    pub name: String,
    /// When it was taken, to the second.
    pub created: SystemTime,
}

/// How a [`Pool`] stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// Whether it has its full redundancy, and can save changes.
    pub is_healthy: bool,
    /// Whether some data cannot be read.
    pub is_damaged: bool,
    /// How many more disks it can lose.
    pub losses_survived: usize,
    /// The bytes of file data.
    pub used_bytes: u64,
    /// How many more fit.
    pub free_bytes: u64,
    /// What stops it from saving, and what is amiss with each disk, in words.
    pub problems: Vec<String>,
}

impl Pool {
    /// Creates a pool on `disks`, each of which must be empty or absent. Without a `code`, it gets
    /// the default for that many disks.
    ///
    /// Where there is a pool already, it fails with [`io::ErrorKind::AlreadyExists`]: a program
    /// that called this at every start would get a new, empty pool on a day when no disk was
    /// mounted.
    pub fn create(disks: &[impl AsRef<Path>], code: Option<Params>) -> io::Result<Pool> {
        Pool::create_with(disks, code, None)
    }

    /// As [`create`](Pool::create), for a pool that is encrypted. The `key` is what a `key_file` would
    /// hold: at least 8 bytes, not counting a line end after them. Nothing can be read without it.
    pub fn create_encrypted(
        disks: &[impl AsRef<Path>],
        code: Option<Params>,
        key: &[u8],
    ) -> io::Result<Pool> {
        Pool::create_with(disks, code, Some(secret(key)))
    }

    fn create_with(
        disks: &[impl AsRef<Path>],
        code: Option<Params>,
        key: Option<Secret>,
    ) -> io::Result<Pool> {
        let layout = layout(disks, code.map(Choice::from).unwrap_or_default())?;
        let look = Opening { key: key.clone().map(source), ..Opening::existing(Access::ReadOnly) };
        if Service::open(&layout, Policy::default(), look).is_ok() {
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, "the disks hold a pool"));
        }
        Pool::start(layout, Opening { key: key.map(source), ..Opening::or_creating() })
    }

    /// Opens a pool from all but any n − k of its disks. With fewer than a majority, it can only be
    /// read.
    pub fn open(disks: &[impl AsRef<Path>]) -> io::Result<Pool> {
        Pool::start(layout(disks, Choice::default())?, Opening::existing(Access::Write))
    }

    /// As [`open`](Pool::open), for a pool that is encrypted. A wrong key changes nothing.
    pub fn open_encrypted(disks: &[impl AsRef<Path>], key: &[u8]) -> io::Result<Pool> {
        let opening =
            Opening { key: Some(source(secret(key))), ..Opening::existing(Access::Write) };
        Pool::start(layout(disks, Choice::default())?, opening)
    }

    fn start(layout: Layout, opening: Opening) -> io::Result<Pool> {
        let service = Service::open(&layout, Policy::default(), opening)?;
        service.start(Box::new(drop));
        Ok(Pool { fs: service.fs(), service, layout })
    }

    /// Reads a whole file.
    pub fn read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        loop {
            let ino = self.find(path.as_ref())?;
            // Pinned, it outlives a rename over its name; it is whole if it still has that name
            // now.
            self.fs.pin(ino);
            let is_named = self.find(path.as_ref()).is_ok_and(|again| again == ino);
            let data = is_named.then(|| self.read_whole(ino));
            self.fs.unpin(ino, 1);
            if let Some(data) = data {
                return data;
            }
        }
    }

    fn read_whole(&self, ino: Ino) -> io::Result<Vec<u8>> {
        let mut data = Vec::new();
        loop {
            let bytes = self.fs.read(ino, data.len() as u64, 1 << 20)?;
            if bytes.is_empty() {
                return Ok(data);
            }
            data.try_reserve(bytes.len())?;
            data.extend_from_slice(&bytes);
        }
    }

    /// Fills `buffer` from `offset`, and returns the count, which is short only at the end of the
    /// file.
    pub fn read_at(
        &self,
        path: impl AsRef<Path>,
        offset: u64,
        buffer: &mut [u8],
    ) -> io::Result<usize> {
        let bytes = self.fs.read(self.find(path.as_ref())?, offset, buffer.len())?;
        buffer[..bytes.len()].copy_from_slice(&bytes);
        Ok(bytes.len())
    }

    /// Replaces a file's contents, creating it if need be.
    pub fn write(&self, path: impl AsRef<Path>, data: &[u8]) -> io::Result<()> {
        let ino = self.file(path.as_ref())?;
        self.fs.set(ino, Settings { size: Some(0), ..Settings::default() })?;
        Ok(self.fs.write(ino, 0, data)?)
    }

    /// Writes at `offset`, creating the file if need be.
    pub fn write_at(&self, path: impl AsRef<Path>, offset: u64, data: &[u8]) -> io::Result<()> {
        Ok(self.fs.write(self.file(path.as_ref())?, offset, data)?)
    }

    /// Creates a directory.
    pub fn create_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        Ok(self.make(path.as_ref(), Kind::Directory, 0o755).map(drop)?)
    }

    /// The names in a directory.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        let entries = self.fs.list(self.find(path.as_ref())?, 0, usize::MAX)?;
        Ok(entries.into_iter().skip(2).map(|entry| OsString::from_vec(entry.name.into())).collect())
    }

    /// Removes a file or an empty directory.
    pub fn remove(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let (dir, name) = self.place(path.as_ref())?;
        Ok(self.fs.remove(dir, name, self.fs.lookup(dir, name)?.1.kind == Kind::Directory)?)
    }

    /// Renames atomically, replacing what is at `to`.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
        Ok(self.fs.rename(
            self.place(from.as_ref())?,
            self.place(to.as_ref())?,
            RenameMode::Replace,
        )?)
    }

    /// Makes every change so far durable.
    pub fn sync(&self) -> io::Result<()> {
        Ok(self.fs.sync()?)
    }

    /// Takes a snapshot, which is durable on return. Its files are read as `.snapshots/NAME/PATH`.
    pub fn create_snapshot(&self, name: &str) -> io::Result<()> {
        Ok(self.service.create_snapshot(Some(name)).map(drop)?)
    }

    /// The snapshots, the oldest first.
    pub fn snapshots(&self) -> io::Result<Vec<Snapshot>> {
        let at = |seconds: i64| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.max(0) as u64);
        let all = self.fs.snapshots()?.into_iter();
        Ok(all.map(|it| Snapshot { created: at(it.created.0), name: it.name }).collect())
    }

    /// Deletes a snapshot, and frees what only it held.
    pub fn delete_snapshot(&self, name: &str) -> io::Result<()> {
        Ok(self.service.delete_snapshots(&[name.to_owned()], &mut || true)?)
    }

    /// Replaces the key of an encrypted pool. If this fails, either key may be the valid one.
    pub fn change_key(&self, new: &[u8]) -> io::Result<()> {
        Ok(self.service.change_key(&secret(new)).map(drop)?)
    }

    /// The main figures of `cascadefs status`.
    pub fn status(&self) -> io::Result<Status> {
        let status = self.service.status(None)?;
        Ok(Status {
            is_healthy: status.health == Health::Healthy && status.outages.is_empty(),
            is_damaged: status.health == Health::Damaged,
            losses_survived: status.losses_survived,
            used_bytes: status.space.used_bytes,
            free_bytes: status.space.free_bytes,
            problems: status
                .outages
                .into_iter()
                .map(|it| it.message)
                .chain(self.service.disk_problems())
                .collect(),
        })
    }

    /// Does what `cascadefs rebuild` does. It fails unless the pool then has its full redundancy.
    pub fn rebuild(&self) -> io::Result<()> {
        let rebuilt = self.service.rebuild(&self.layout, false, &mut |_| true)?;
        if rebuilt.status.health == Health::Healthy {
            return Ok(());
        }
        let reasons: String = rebuilt
            .problems
            .iter()
            .chain(&self.service.notes())
            .map(|why| format!("; {why}"))
            .collect();
        Err(io::Error::other(format!("the pool still lacks its full redundancy{reasons}")))
    }

    /// Makes everything durable and releases the disks. Dropping does the same, but cannot report.
    pub fn close(self) -> io::Result<()> {
        Ok(self.service.close()?)
    }

    fn find(&self, path: &Path) -> Result<Ino> {
        let mut names = path.components().filter(|part| *part != Component::RootDir);
        names.try_fold(Ino::ROOT, |dir, name| {
            Ok(self.fs.lookup(dir, name.as_os_str().as_bytes())?.0)
        })
    }

    fn place<'a>(&self, path: &'a Path) -> Result<(Ino, &'a [u8])> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
        Ok((self.find(parent)?, name.as_bytes()))
    }

    fn make(&self, path: &Path, kind: Kind, mode: u16) -> Result<Ino> {
        let (dir, name) = self.place(path)?;
        Ok(self
            .fs
            .create(
                dir,
                Some(name),
                NewInode::plain(kind, mode, geteuid().as_raw(), getegid().as_raw()),
            )?
            .0)
    }

    fn file(&self, path: &Path) -> Result<Ino> {
        match self.find(path).or_else(|_| self.make(path, Kind::File, 0o644)) {
            Err(Error::Posix(Errno::EXIST)) => self.find(path),
            found => found,
        }
    }
}

fn secret(key: &[u8]) -> Secret {
    Secret::new(key.to_vec().into())
}

fn source(key: Secret) -> Arc<dyn KeySource> {
    Arc::new(key)
}

fn layout(disks: &[impl AsRef<Path>], code: Choice) -> io::Result<Layout> {
    Ok(Layout { disks: disks.iter().map(std::path::absolute).collect::<io::Result<_>>()?, code })
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let disks: &[PathBuf] = &self.layout.disks;
        f.debug_struct("Pool").field("disks", &disks).finish_non_exhaustive()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if let Err(error) = self.service.close() {
            log::error!("cannot close the pool: {error}");
        }
    }
}
