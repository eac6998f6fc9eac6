//! Compares a file of a source with its copy, in every byte and attribute.

use bytes::Bytes;
use rustix::io::Errno;

use super::Problem;
use super::entry::{Handle, Xattrs};
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, Kind};

const AT_ONCE: u64 = 4 << 20;
/// The holes of a smaller file are read like its data, since that costs little.
const LEAST_WORTH_SKIPPING: u64 = 64 << 20;
/// What a file may have allocated beyond its data: the blocks that map it, and its attributes.
const MOST_UNEXPLAINED: u64 = 1 << 20;

/// `read` gives the bytes of the copy, from an offset on.
pub(super) fn compare(
    fs: &Fs,
    source: &Handle,
    copy: Ino,
    read: &mut dyn FnMut(u64, usize) -> Result<Bytes>,
) -> Result<(), Problem> {
    let stat = &source.stat;
    let is_alike = stat.matches(&fs.inode(copy)?)
        && has_same_xattrs(fs, source, copy)?
        && (stat.kind != Kind::Symlink || source.link_target()? == fs.read_link(copy)?[..]);
    match is_alike {
        false => Err(Problem::Differs),
        true if stat.kind == Kind::File => compare_data(fs, source, copy, read),
        true => Ok(()),
    }
}

pub(super) fn has_same_xattrs(fs: &Fs, source: &Handle, copy: Ino) -> Result<bool, Problem> {
    let (own, names): (Xattrs, _) = (source.xattrs()?, fs.xattr_names(copy)?);
    if !own.iter().map(|(name, _)| name).eq(&names) {
        return Ok(false);
    }
    for (name, value) in own {
        if fs.xattr(copy, &name)? != value {
            return Ok(false);
        }
    }
    Ok(true)
}

fn compare_data(
    fs: &Fs,
    source: &Handle,
    copy: Ino,
    read: &mut dyn FnMut(u64, usize) -> Result<Bytes>,
) -> Result<(), Problem> {
    let (stat, mut buffer, mut offset) = (&source.stat, Vec::new(), 0);
    // A filesystem that took data for a hole would mislead the copy and the comparison alike. So
    // its word is taken only if the file has no blocks that could hold such data.
    let skips_holes = stat.size >= LEAST_WORTH_SKIPPING
        && stat.allocated <= source.data_bytes()?.saturating_add(MOST_UNEXPLAINED);
    loop {
        if skips_holes {
            let in_copy = match fs.next_data(copy, offset) {
                Err(Error::Posix(Errno::NXIO)) => stat.size,
                found => found?,
            };
            offset = source.next_data(offset)?.map_or(stat.size, |run| run.start).min(in_copy);
        }
        if offset >= stat.size {
            return Ok(());
        }
        buffer.resize(AT_ONCE.min(stat.size - offset) as usize, 0);
        source.read(offset, &mut buffer)?;
        if read(offset, buffer.len())?[..] != buffer[..] {
            return Err(Problem::Differs);
        }
        offset += buffer.len() as u64;
    }
}
