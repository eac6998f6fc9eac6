//! A writable view of an image that leaves the image as it is, and costs nothing to make.

use std::fs::{File, Metadata};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Mutex;

/// Every request is for whole sectors.
pub const SECTOR: usize = 4096;

pub struct Overlay {
    pub size: u64,
    image: File,
    /// A sparse file with the sectors that have been written, each in its own place.
    changes: File,
    is_changed: Mutex<Vec<bool>>,
}

impl Overlay {
    pub fn over(image: &Path) -> Overlay {
        let (image, changes) = (File::open(image).unwrap(), tempfile::tempfile().unwrap());
        let size = image.metadata().unwrap().len();
        changes.set_len(size).unwrap();
        Overlay { size, image, changes, is_changed: vec![false; size as usize / SECTOR].into() }
    }

    pub fn metadata(&self) -> Metadata {
        self.changes.metadata().unwrap()
    }

    pub fn read(&self, mut offset: u64, mut bytes: &mut [u8]) {
        let is_changed = self.is_changed.lock().unwrap()[sectors(offset, bytes.len())].to_vec();
        for run in is_changed.chunk_by(PartialEq::eq) {
            let part = bytes.split_off_mut(..run.len() * SECTOR).unwrap();
            let file = if run[0] { &self.changes } else { &self.image };
            file.read_exact_at(part, offset).unwrap();
            offset += part.len() as u64;
        }
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) {
        self.changes.write_all_at(bytes, offset).unwrap();
        self.is_changed.lock().unwrap()[sectors(offset, bytes.len())].fill(true);
    }
}

fn sectors(offset: u64, len: usize) -> std::ops::Range<usize> {
    let offset = offset as usize;
    assert!(offset.is_multiple_of(SECTOR) && len.is_multiple_of(SECTOR), "a part of a sector");
    offset / SECTOR..(offset + len) / SECTOR
}
