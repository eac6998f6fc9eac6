//! Builds the copy of a file or a directory in the pool, without a name until it is whole.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{Advice, AtFlags};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};

use super::entry::{Handle, Stat};
use super::links::DIRECTORY;
use super::source::Source;
use super::{Import, Meter, Problem, look_up};
use crate::error::{Error, Result};
use crate::fs::{Expect, Fs, Ino, Kind, LARGEST_WRITE, NewInode, Protection, Settings, Time};
use crate::text::escape;

/// An inode that is deleted when this is dropped, or after a crash, unless it has got a name.
pub(super) struct Draft<'a> {
    fs: &'a Fs,
    pub ino: Ino,
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        self.fs.unpin(self.ino, 1);
    }
}

impl<'a> Draft<'a> {
    /// A copy of `source`. That of a directory is empty.
    pub(super) fn of(
        fs: &'a Fs,
        source: &Handle,
        meter: &mut Meter<'_>,
    ) -> Result<Draft<'a>, Problem> {
        let (stat, target) = (&source.stat, source.link_target()?);
        let plain = NewInode::plain(stat.kind, stat.mode, stat.uid, stat.gid);
        let new = NewInode { device: stat.device, target: &target, ..plain };
        let (ino, inode) = fs.create(Ino::ROOT, None, new)?;
        let draft = Draft { fs, ino };
        if inode.has_xattrs {
            // It has inherited a default ACL, and is to have only what its source has.
            fs.xattr_names(ino)?.iter().try_for_each(|name| fs.remove_xattr(ino, name))?;
        }
        let end = draft.write_data(source, meter)?;
        if stat.kind == Kind::File && end < stat.size {
            fs.set(ino, Settings { size: Some(stat.size), ..Settings::default() })?;
        }
        set_attributes(fs, ino, source)?;
        if stat.kind != Kind::Directory {
            Stat::of(&source.fd)?.check_same_as(stat)?;
        }
        if stat.protection.is_any() {
            fs.protect(ino, stat.protection)?;
        }
        Ok(draft)
    }

    /// Returns where the data ends.
    fn write_data(&self, source: &Handle, meter: &mut Meter<'_>) -> Result<u64, Problem> {
        let (mut buffer, mut offset) = (Vec::new(), 0);
        if source.stat.size > LARGEST_WRITE as u64 {
            let _ = rustix::fs::fadvise(&source.fd, 0, None, Advice::Sequential);
        }
        while let Some(run) = source.next_data(offset)? {
            for start in run.clone().step_by(LARGEST_WRITE) {
                buffer.resize((run.end - start).min(LARGEST_WRITE as u64) as usize, 0);
                source.read(start, &mut buffer)?;
                self.fs.write(self.ino, start, &buffer)?;
                meter.advance(buffer.len() as u64)?;
            }
            offset = run.end;
        }
        Ok(offset)
    }
}

/// An ACL sets the mode too, so the mode goes last.
fn set_attributes(fs: &Fs, ino: Ino, source: &Handle) -> Result<(), Problem> {
    for (name, value) in source.xattrs()? {
        match fs.set_xattr(ino, &name, &value, Expect::Either, &|_| true).map_err(Problem::from) {
            Err(Problem::Stays(_)) => {
                let name = escape(OsStr::from_bytes(&name));
                return Err(Problem::Stays(format!("the pool cannot keep its attribute {name}")));
            }
            outcome => outcome?,
        }
    }
    let stat = &source.stat;
    let settings = Settings {
        mode: (stat.kind != Kind::Symlink).then_some(stat.mode),
        uid: Some(stat.uid),
        gid: Some(stat.gid),
        accessed: Some(stat.accessed),
        modified: Some(stat.modified),
        ..Settings::default()
    };
    Ok(fs.set(ino, settings).map(drop)?)
}

/// The directory that the trees go to, if it exists.
pub(super) fn find_target(fs: &Fs, import: &Import) -> Result<Option<Ino>> {
    let mut dir = Some(Ino::ROOT);
    for name in import.target_names()? {
        dir = dir.map(|dir| step_to_target(fs, import, dir, name)).transpose()?.flatten();
    }
    Ok(dir)
}

fn step_to_target(fs: &Fs, import: &Import, dir: Ino, name: &[u8]) -> Result<Option<Ino>> {
    match look_up(fs, dir, name)? {
        _ if is_reserved(dir, name) => {}
        None => return Ok(None),
        Some((ino, inode)) if inode.kind == Kind::Directory && ino.is_live() => {
            return Ok(Some(ino));
        }
        Some(_) => {}
    }
    Err(Error::Refused(format!(
        "cannot import into {}: the pool's {} is not a directory that can take files",
        escape(&import.into),
        escape(OsStr::from_bytes(name))
    )))
}

pub(super) fn is_reserved(dir: Ino, name: &[u8]) -> bool {
    dir == Ino::ROOT && name == DIRECTORY.as_bytes()
}

/// As `find_target`, and makes it if need be, with the attributes of the `first` source.
pub(super) fn make_target(
    fs: &Fs,
    import: &Import,
    first: &Source,
    meter: &mut Meter<'_>,
) -> Result<Ino> {
    let (names, mut dir) = (import.target_names()?, Ino::ROOT);
    if names.is_empty() && may_take_attributes(fs, &first.top.stat)? {
        set_attributes(fs, Ino::ROOT, &first.top).map_err(|problem| first.refusal(problem))?;
        fs.tell_of_inode(Ino::ROOT);
    }
    for (at, name) in names.iter().enumerate() {
        if let Some(found) = step_to_target(fs, import, dir, name)? {
            dir = found;
            continue;
        }
        let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
        let draft = if at + 1 == names.len() && may_own(&first.top.stat) {
            Draft::of(fs, &first.top, meter).map_err(|problem| first.refusal(problem))?
        } else {
            let new = NewInode::plain(Kind::Directory, 0o755, uid, gid);
            Draft { fs, ino: fs.create(dir, None, new)?.0 }
        };
        fs.give_name(draft.ino, (dir, name), Protection::default())?;
        dir = draft.ino;
    }
    Ok(dir)
}

/// Refuses a source whose files would be exposed in `target`, or that is `target` itself, seen through an
/// export such as sshfs. Each file would then be taken for its own copy, and deleted.
pub(super) fn check_target(fs: &Fs, target: Ino, source: &Source) -> Result<()> {
    let inode = fs.inode(target)?;
    if source.top.stat.is_more_private_than(inode.mode) {
        return Err(source.refusal(Problem::Exposed));
    }
    if !source.may_be_export {
        return Ok(());
    }
    let new = NewInode::plain(Kind::File, 0o600, inode.uid, inode.gid);
    let (ino, probe) = fs.create(Ino::ROOT, None, new)?;
    let (_draft, Time(seconds, nanos)) = (Draft { fs, ino }, probe.changed);
    let name = format!("{DIRECTORY}-{seconds}-{nanos}");
    fs.give_name(ino, (target, name.as_bytes()), Protection::default())?;
    let seen = rustix::fs::statat(&source.top.fd, &name, AtFlags::SYMLINK_NOFOLLOW);
    fs.take_name(ino, (target, name.as_bytes()), Protection::default())?;
    match seen {
        Err(Errno::NOENT) => Ok(()),
        Err(errno) => Err(source.refusal(errno.into())),
        Ok(_) => Err(source
            .refusal(Problem::Stays("it is the pool's own, seen through another mount".into()))),
    }
}

/// A user must not be shut out of their own pool because the top of a disk belongs to root.
fn may_own(top: &Stat) -> bool {
    geteuid().is_root() || top.uid == geteuid().as_raw()
}

/// The root takes the attributes of a source only while it is as a new pool has it.
fn may_take_attributes(fs: &Fs, top: &Stat) -> Result<bool> {
    let root = fs.inode(Ino::ROOT)?;
    let is_new = (root.mode, root.uid) == (0o755, geteuid().as_raw()) && fs.inode_count()? == 1;
    Ok(is_new && may_own(top))
}
