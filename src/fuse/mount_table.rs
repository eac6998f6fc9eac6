//! Finds cascadefs mounts in the kernel's table, which answers even when they do not.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// A cascadefs mount.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    /// The device number, as `major:minor`.
    pub device: String,
    /// The config that it was mounted from.
    pub source: PathBuf,
    /// The user who mounted it.
    pub owner: u32,
}

/// The cascadefs mount that is uppermost at `dir`, a path without symlinks.
pub(crate) fn find(dir: &Path) -> Option<Entry> {
    find_in(&std::fs::read("/proc/self/mountinfo").ok()?, dir)
}

fn find_in(table: &[u8], dir: &Path) -> Option<Entry> {
    let fields = table
        .split(|&byte| byte == b'\n')
        .map(|line| line.split(|&byte| byte == b' ').collect::<Vec<_>>())
        .rfind(|fields| fields.get(4).is_some_and(|point| unescape(point) == dir))?;
    let [_, _, device, .., b"-", b"fuse.cascadefs", source, options] = fields[..] else {
        return None;
    };
    let options = String::from_utf8_lossy(options);
    let owner = options.split(',').find_map(|option| option.strip_prefix("user_id="))?;
    Some(Entry {
        device: String::from_utf8_lossy(device).into_owned(),
        source: unescape(source),
        owner: owner.parse().ok()?,
    })
}

/// The options of the filesystem with this device number, which all of its mounts share.
pub(super) fn shared_options(device: &str) -> Option<Vec<String>> {
    let table = std::fs::read("/proc/self/mountinfo").ok()?;
    let table = String::from_utf8_lossy(&table);
    let line = table.lines().find(|line| line.split(' ').nth(2) == Some(device))?;
    Some(line.rsplit(' ').next()?.split(',').map(str::to_owned).collect())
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_uppermost_mount_counts() {
        let table = br"40 1 0:51 / /a\040b rw shared:2 - fuse.cascadefs /c\134.toml rw,user_id=7
41 1 0:52 / /covered rw - fuse.cascadefs /d.toml rw,user_id=0
42 41 0:53 / /covered rw - tmpfs none rw
";
        let entry = Entry { device: "0:51".into(), source: r"/c\.toml".into(), owner: 7 };
        assert_eq!(find_in(table, Path::new("/a b")), Some(entry));
        assert_eq!(find_in(table, Path::new("/covered")), None);
    }
}
