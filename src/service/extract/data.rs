//! Copies the bytes of one file out, saving all that can be read.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{AtFlags, Mode, OFlags, openat, renameat, unlinkat};
use rustix::io::Errno;

use super::{Extraction, Failure};
use crate::disk::BLOCK;
use crate::error::Error;
use crate::fs::{Ino, Inode};
use crate::text::escape;

const CHUNK: usize = 1 << 20;
/// Ends the name of a file that has zeros where it could not be read, or is cut short.
const DAMAGED: &str = ".damaged";

fn new_file(dir: &OwnedFd, name: &OsStr) -> Result<File, Errno> {
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    openat(dir, name, flags, Mode::RUSR | Mode::WUSR).map(File::from)
}

/// Whether the error is that of an offset beyond the largest file that the target can hold.
fn is_too_large(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::FileTooLarge | ErrorKind::InvalidInput)
}

impl Extraction<'_> {
    /// Returns the name that the file got. One that does not come out whole never keeps its own.
    pub(super) fn copy_file(
        &mut self,
        ino: Ino,
        inode: &Inode,
        name: &OsStr,
    ) -> Result<OsString, Failure> {
        let (name, file) = self.create(ino, name, new_file)?;
        // The length goes first, so that a file that is cut short by damage keeps it.
        let sized = file.set_len(inode.size);
        if let Err(error) = &sized {
            self.warn(&name, &format!("cannot make it {} bytes long", inode.size), error);
        }
        let copied = self.copy_data(ino, &name, file);
        let outcome = copied.and(sized.map_err(|error| match is_too_large(&error) {
            true => Failure::Source,
            false => error.into(),
        }));
        if outcome.is_err() {
            let aside = |stem: &OsStr| {
                renameat(&self.dir, &name, &self.dir, self.unused_name(stem, DAMAGED))
            };
            aside(&name)
                .or_else(|_| aside(format!("inode-{}", ino.live().0).as_ref()))
                .or_else(|_| unlinkat(&self.dir, &name, AtFlags::empty()))?;
        }
        outcome.map(|()| name)
    }

    fn copy_data(&mut self, ino: Ino, name: &OsStr, file: File) -> Result<(), Failure> {
        let (mut piece, mut offset, mut outcome) = ((file, 0), 0, Ok(()));
        loop {
            offset = match self.fs.next_data(ino, offset) {
                Err(Error::Posix(Errno::NXIO)) => return outcome,
                next => next?,
            };
            let end = self.fs.next_hole(ino, offset)?;
            // After a failure it goes block by block for a while, to save all that can be read.
            let mut careful_until = 0;
            while offset < end {
                let len =
                    (end - offset).min(if offset < careful_until { BLOCK } else { CHUNK } as u64);
                match self.fs.read(ino, offset, len as usize) {
                    Ok(bytes) => {
                        self.write(&mut piece, name, offset, &bytes)?;
                        self.report.bytes += len;
                    }
                    Err(_) if len > BLOCK as u64 => {
                        careful_until = offset + len;
                        continue;
                    }
                    Err(_) => outcome = Err(Failure::Source),
                }
                offset += len;
                self.done += len;
                self.go_on()?;
            }
        }
    }

    /// Writes to `piece`, a file and the offset that it starts at. What lies beyond the target's
    /// largest file goes to a new piece, which is named for its offset.
    fn write(
        &mut self,
        piece: &mut (File, u64),
        name: &OsStr,
        offset: u64,
        bytes: &[u8],
    ) -> io::Result<()> {
        match piece.0.write_all_at(bytes, offset - piece.1) {
            Err(error) if is_too_large(&error) && offset > piece.1 => {
                let next = self.unused_name(name, &format!(".from-{offset}"));
                *piece = (new_file(&self.dir, &next)?, offset);
                self.warn(name, &format!("continued in {}", escape(&next)), error);
                piece.0.write_all_at(bytes, 0)
            }
            written => written,
        }
    }
}
