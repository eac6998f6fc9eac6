//! POSIX ACLs, in the form in which Linux passes them as extended attributes. The kernel enforces
//! them; the filesystem keeps them in step with the mode and passes them on to new files.

use rustix::io::Errno;

use crate::error::Result;

pub(super) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const ENTRY: usize = 8;
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// Each entry is a tag (2 bytes), permissions (2) and an id (4), little-endian.
pub(super) struct Acl {
    pub bytes: Vec<u8>,
    /// Where the permissions lie that stand for the mode's owner, group and other bits.
    classes: [usize; 3],
}

impl Acl {
    pub(super) fn parse(bytes: &[u8]) -> Result<Acl> {
        let entries = bytes
            .strip_prefix(&VERSION)
            .filter(|rest| rest.len().is_multiple_of(ENTRY))
            .ok_or(Errno::INVAL)?;
        let find = |tag| {
            entries
                .chunks(ENTRY)
                .position(|entry| entry[..2] == [tag, 0])
                .map(|at| VERSION.len() + at * ENTRY + 2)
        };
        let (Some(owner), Some(group), Some(other)) =
            (find(OWNER), find(MASK).or(find(GROUP)), find(OTHER))
        else {
            return Err(Errno::INVAL.into());
        };
        Ok(Acl { bytes: bytes.to_vec(), classes: [owner, group, other] })
    }

    /// Whether the mode can say all of it.
    pub(super) fn is_trivial(&self) -> bool {
        self.bytes.len() == VERSION.len() + 3 * ENTRY
    }

    /// The nine permission bits.
    pub(super) fn mode(&self) -> u16 {
        self.classes.iter().fold(0, |mode, &at| mode << 3 | u16::from(self.bytes[at] & 7))
    }

    pub(super) fn set_mode(&mut self, mode: u16) {
        for (at, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift & 7) as u8;
        }
    }
}
