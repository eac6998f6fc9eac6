//! The label: which pool a disk belongs to, and which of its disks it is.

use std::{fmt, io};

use serde::{Deserialize, Serialize};

use super::frame::{self, BadFrame, Framed};
use super::{BLOCK, Disk, Open};

/// The two copies. Each repeats the label in every sector, so that it survives a flipped bit.
pub(crate) const FILES: [&str; 2] = ["label.0", "label.1"];
const SECTOR: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PoolId(#[serde(with = "postcard::fixint::le")] pub u128);

/// A disk's name for life. Its replacement gets another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct DiskId(#[serde(with = "postcard::fixint::le")] pub u64);

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Label {
    pub pool: PoolId,
    pub disk: DiskId,
}

impl Framed for Label {
    const MAGIC: &'static [u8; 8] = b"CSCDLABL";
}

impl Label {
    /// Reads the label from whichever copy has it.
    pub(crate) fn read(disk: &dyn Disk) -> io::Result<Result<Label, BadFrame>> {
        let mut outcome = Ok(Err(BadFrame::Damaged));
        for name in FILES {
            match read_copy(disk, name).map(|block| Label::parse(&block)) {
                Ok(Err(BadFrame::Damaged)) => {}
                Ok(found) => return Ok(found),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    /// Reads one copy's bytes.
    pub(crate) fn parse(block: &[u8]) -> Result<Label, BadFrame> {
        let mut sectors = block.chunks(SECTOR).map(frame::decode);
        sectors.find(|sector| *sector != Err(BadFrame::Damaged)).unwrap_or(Err(BadFrame::Damaged))
    }

    /// The copies that are absent or differ in any byte from what they should be.
    pub(crate) fn bad_copies(&self, disk: &dyn Disk) -> Vec<&'static str> {
        let good = |name| {
            disk.open(name, Open::Read).iter().for_each(|file| file.uncache());
            read_copy(disk, name).is_ok_and(|block| block == self.block())
        };
        FILES.into_iter().filter(|name| !good(name)).collect()
    }

    /// Writes copies, one at a time so that a power cut leaves the other whole.
    pub(crate) fn write(&self, disk: &dyn Disk, copies: &[&str]) -> io::Result<()> {
        for name in copies {
            let file = disk.open(name, Open::Create)?;
            file.write(0, &[self.block().into()])?;
            file.sync()?;
        }
        disk.sync_dir("")
    }

    fn block(&self) -> Vec<u8> {
        let mut sector = frame::encode(self);
        sector.resize(SECTOR, 0);
        sector.repeat(BLOCK / SECTOR)
    }
}

fn read_copy(disk: &dyn Disk, name: &str) -> io::Result<Vec<u8>> {
    let mut block = vec![0; BLOCK];
    disk.open(name, Open::Read)?.read(0, &mut block)?;
    Ok(block)
}
