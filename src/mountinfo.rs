//! The kernel's table of mounts, which answers even when the filesystems in it do not.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

/// One line of `/proc/self/mountinfo`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mount {
    pub id: u64,
    /// The number of the filesystem. Unlike the one that `stat` gives, it is the same for all
    /// subvolumes of a btrfs.
    pub device: u64,
    pub point: PathBuf,
    /// The type, such as `ext4` or `fuse.sshfs`.
    pub kind: String,
    pub source: PathBuf,
    /// The options of the filesystem, with commas between them.
    pub options: String,
}

impl Mount {
    /// Every mount that this process sees, the oldest first. There are none without `/proc`.
    pub(crate) fn all() -> Vec<Mount> {
        Mount::list(&std::fs::read("/proc/self/mountinfo").unwrap_or_default())
    }

    pub(crate) fn list(table: &[u8]) -> Vec<Mount> {
        table.split(|&byte| byte == b'\n').filter_map(Mount::parse).collect()
    }

    fn parse(line: &[u8]) -> Option<Mount> {
        let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let [id, _, device, _, point, .., b"-", kind, source, options] = fields[..] else {
            return None;
        };
        let text = |field| String::from_utf8_lossy(field).into_owned();
        let (major, minor) = str::from_utf8(device).ok()?.split_once(':')?;
        Some(Mount {
            id: text(id).parse().ok()?,
            device: rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?),
            point: unescape(point),
            kind: text(kind),
            source: unescape(source),
            options: text(options),
        })
    }

    pub(crate) fn has_option(&self, option: &str) -> bool {
        self.options.split(',').any(|given| given == option)
    }
}

/// Undoes the table's octal escapes.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(bytes).into(),
        };
        bytes.push(byte);
        field = rest;
    }
}
