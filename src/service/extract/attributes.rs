//! Gives an extracted file its owner, mode, times, extended attributes and flags.

use std::ffi::OsStr;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{
    AtFlags, Gid, IFlags, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags, chmodat, chownat,
    ioctl_getflags, ioctl_setflags, openat, statat, utimensat,
};

use super::{Extraction, Failure};
use crate::fs::{Ino, Inode, Kind, Time};
use crate::text::escape;

/// FAT keeps times to two seconds. A greater change means that a time was out of range.
const COARSEST_TIME: u64 = 2;

impl Extraction<'_> {
    /// Sets the owner first, since that clears setuid bits and capabilities, and the mode last,
    /// since that may shut us out.
    pub(super) fn set_attributes(
        &mut self,
        ino: Ino,
        inode: &Inode,
        name: &OsStr,
    ) -> Result<(), Failure> {
        let mut mode = u32::from(inode.mode);
        // An id of all ones would mean "no change", and the kernel never stores one.
        let owner = (inode.uid != u32::MAX).then(|| Uid::from_raw(inode.uid));
        let group = (inode.gid != u32::MAX).then(|| Gid::from_raw(inode.gid));
        if let Err(error) = chownat(&self.dir, name, owner, group, AtFlags::SYMLINK_NOFOLLOW) {
            self.warn(name, "cannot keep its owner", error);
            // It would run as whoever extracted it.
            mode &= !0o6000;
        }
        self.set_times(inode, name);
        let attributes = if inode.has_xattrs { self.set_xattrs(ino, name) } else { Ok(()) };
        if inode.kind != Kind::Symlink
            && let Err(error) =
                chmodat(&self.dir, name, Mode::from_raw_mode(mode), AtFlags::empty())
        {
            self.warn(name, "cannot keep its mode", error);
        }
        if inode.flags.protection().is_any() {
            self.set_flags(inode, name);
        }
        attributes
    }

    /// These go after everything else, since they forbid any further change.
    fn set_flags(&mut self, inode: &Inode, name: &OsStr) {
        if inode.kind != Kind::Directory && inode.links > 1 {
            return self.warn(name, "cannot keep its flags", "they would forbid its other names");
        }
        let (protection, mut flags) = (inode.flags.protection(), IFlags::empty());
        flags.set(IFlags::IMMUTABLE, protection.immutable);
        flags.set(IFlags::APPEND, protection.append_only);
        let how = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let set = openat(&self.dir, name, how, Mode::empty())
            .and_then(|file| ioctl_setflags(&file, ioctl_getflags(&file)? | flags));
        if let Err(error) = set {
            self.warn(name, "cannot keep its flags", error);
        }
    }

    fn set_times(&mut self, inode: &Inode, name: &OsStr) {
        let spec = |Time(tv_sec, nanos): Time| Timespec { tv_sec, tv_nsec: nanos.into() };
        let times = Timestamps {
            last_access: spec(inode.accessed),
            last_modification: spec(inode.modified),
        };
        let flags = AtFlags::SYMLINK_NOFOLLOW;
        // The kernel moves a time into the filesystem's range without a word.
        match utimensat(&self.dir, name, &times, flags)
            .and_then(|()| statat(&self.dir, name, flags))
        {
            Ok(kept) if inode.modified.0.abs_diff(kept.st_mtime as _) <= COARSEST_TIME => {}
            Ok(_) => {
                let why = format!("{} seconds from 1970 is out of range here", inode.modified.0);
                self.warn(name, "cannot keep its times", why);
            }
            Err(error) => self.warn(name, "cannot keep its times", error),
        }
    }

    fn set_xattrs(&mut self, ino: Ino, name: &OsStr) -> Result<(), Failure> {
        // Only the newest kernels can set an attribute relative to a directory.
        let path = match self.path.as_os_str().len() + 1 + name.len() < libc::PATH_MAX as usize {
            true => self.path.join(name),
            false => Path::new(&format!("/proc/self/fd/{}", self.dir.as_raw_fd())).join(name),
        };
        let mut keys = self.fs.xattr_names(ino)?;
        // An ACL sets the mode too, which could keep anyone but root from setting the others.
        let is_root = rustix::process::geteuid().is_root();
        keys.sort_by_key(|key| !is_root && key.starts_with(b"system."));
        for key in keys {
            let (value, key) = (self.fs.xattr(ino, &key)?, OsStr::from_bytes(&key));
            if let Err(error) = rustix::fs::lsetxattr(&path, key, &value, XattrFlags::empty()) {
                self.warn(name, &format!("cannot keep its attribute {}", escape(key)), error);
            }
        }
        Ok(())
    }
}
