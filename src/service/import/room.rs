//! A model of the room on the pool's disks, which the plan and the import itself both go by.
//!
//! It counts only on packs of the code's full width, and not on compression.

use std::cmp::Reverse;

use super::entry::Entry;
use crate::code::Params;
use crate::disk::{BLOCK, Host, Machine};
use crate::error::{Error, Result};
use crate::pool::{MOST_BALLAST, data_capacity, reserve_of};
use crate::service::{Layout, Service};
use crate::text::escape;

/// The rows of one name and its inode, with the slack of their pages, but for the name itself.
const ROWS_OF_A_NAME: u64 = 500;
/// What the metadata of an empty pool takes on each disk.
const EMPTY_MIRROR: u64 = 6 << 20;
/// The most that a plan leaves unused on a disk, for the journal and for what it cannot foresee.
const MOST_MARGIN: u64 = 32 << 20;

/// What something takes in the pool.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cost {
    /// The bytes of file data, before coding.
    pub data: u64,
    /// The bytes of metadata, which every disk gets.
    pub rows: u64,
}

impl Cost {
    pub(super) fn of_name(name: &[u8], data: u64) -> Cost {
        Cost { data, rows: ROWS_OF_A_NAME + 3 * name.len() as u64 }
    }

    /// It opens the file only if that may have holes.
    pub(super) fn of_entry(entry: &Entry) -> Cost {
        let stat = &entry.stat;
        let measured = (stat.allocated < stat.size).then(|| entry.open().ok()?.data_bytes().ok());
        Cost::of_name(entry.name.to_bytes(), measured.flatten().unwrap_or(stat.size))
    }
}

#[derive(Clone)]
pub(super) struct DiskRoom {
    pub name: String,
    /// Absent while the disk is away.
    device: Option<u64>,
    /// The free bytes beyond the reserve. A disk that other files have filled has fewer than none.
    pub available: i128,
    reserve: u64,
    /// The bytes of its shards.
    held: u64,
}

#[derive(Clone)]
pub(super) struct Rooms {
    pub code: Params,
    pub disks: Vec<DiskRoom>,
    /// The data that the pool has already.
    stored: u64,
}

impl Rooms {
    pub(super) fn of(service: &Service) -> Result<Rooms> {
        service.pool.refresh_space();
        let held = service.store.held();
        let rooms = service.store.rooms().into_iter().filter(|room| !room.leaving);
        let disks = rooms.map(|room| {
            let member = service.pool.disk(room.id);
            let deficit = room.reserve.saturating_sub(room.free);
            DiskRoom {
                name: member.as_ref().map_or("a disk that is away".into(), |it| escape(&it.path)),
                device: member.map(|member| member.location.device),
                available: i128::from(room.available()) - i128::from(deficit),
                reserve: room.reserve,
                held: held(room.id),
            }
        });
        let (code, stored) = (service.pool.code(), service.store.occupied()?);
        Ok(Rooms { code, disks: disks.collect(), stored })
    }

    /// As `of`, with the room of dead data given back.
    pub(super) fn after_cleaning(service: &Service) -> Result<Rooms> {
        let mut rooms = Rooms::of(service)?;
        let dead = service.fs.usage_after_deletes()?.reclaimable.min(rooms.stored);
        for disk in &mut rooms.disks {
            let share = u128::from(disk.held) * u128::from(dead) / u128::from(rooms.stored.max(1));
            (disk.held, disk.available) =
                (disk.held - share as u64, disk.available + share as i128);
        }
        rooms.stored -= dead;
        Ok(rooms)
    }

    pub(super) fn of_new_pool(layout: &Layout, code: Params) -> Result<Rooms> {
        let mut locations = Vec::new();
        for path in &layout.disks {
            let failed = |error| Error::Refused(format!("cannot use {}: {error}", escape(path)));
            locations.push(Machine.location(path).map_err(failed)?);
        }
        let disks = layout.disks.iter().zip(&locations).map(|(path, location)| {
            let sharers = locations.iter().filter(|it| it.device == location.device).count() as u64;
            let reserve = reserve_of(location.space.total / sharers);
            let has_ballast = matches!(&*location.mount.kind, "btrfs" | "bcachefs");
            let ballast = if has_ballast { MOST_BALLAST.min(reserve / 2) } else { 0 };
            let taken = reserve + EMPTY_MIRROR + ballast;
            DiskRoom {
                name: escape(path),
                device: Some(location.device),
                available: i128::from(location.space.free / sharers) - i128::from(taken),
                reserve,
                held: 0,
            }
        });
        Ok(Rooms { code, disks: disks.collect(), stored: 0 })
    }

    /// A little less, so that what a plan lets begin does not fail by a hair.
    pub(super) fn with_margin(&self) -> Rooms {
        let mut rooms = self.clone();
        for disk in &mut rooms.disks {
            disk.available -= i128::from(MOST_MARGIN.min(disk.reserve / 4));
        }
        rooms
    }

    /// As they would be after a reshape to `code`.
    pub(super) fn in_code(&self, code: Params) -> Rooms {
        let mut rooms = Rooms { code, ..self.clone() };
        rooms.disks.iter_mut().for_each(|disk| disk.available += i128::from(disk.held));
        rooms.take(Cost { data: self.stored, rows: 0 });
        rooms
    }

    /// The data that fits beside `rows` bytes of metadata.
    pub(super) fn capacity(&self, rows: u64) -> u64 {
        let left = |disk: &DiskRoom| {
            u64::try_from((disk.available - i128::from(rows)).max(0)).unwrap_or(u64::MAX)
        };
        data_capacity(self.disks.iter().map(left).collect(), self.code)
    }

    pub(super) fn fits(&self, cost: Cost) -> bool {
        // A disk that takes no shards still takes the metadata, for which it has its reserve.
        let has_room = |disk: &DiskRoom| {
            disk.available + i128::from(disk.reserve / 2) >= i128::from(cost.rows)
        };
        let last_padding = (self.code.data_cells() * BLOCK) as u64;
        self.disks.iter().all(has_room)
            && self.capacity(cost.rows) >= with_overhead(cost.data).saturating_add(last_padding)
    }

    /// Places the shards as the pool does, on the roomiest disks.
    pub(super) fn take(&mut self, cost: Cost) {
        let (n, alpha, cells) = (self.code.n(), self.code.alpha(), self.code.data_cells());
        let shard = i128::from(with_overhead(cost.data)) * alpha as i128 / cells as i128;
        let shard = shard + shard / 256;
        let parts = if self.disks.len() > n { (shard >> 20).clamp(1, 32) } else { 1 };
        let mut order = Vec::from_iter(&mut self.disks);
        order.iter_mut().for_each(|disk| disk.available -= i128::from(cost.rows));
        for _ in 0..parts {
            order.sort_by_key(|disk| Reverse(disk.available));
            order.iter_mut().take(n).for_each(|disk| disk.available -= shard / parts);
        }
    }

    /// Notes that files of `bytes` have been deleted from a device.
    pub(super) fn free(&mut self, device: u64, bytes: u64) {
        let is_on_it = |disk: &DiskRoom| disk.device == Some(device);
        let sharers = self.disks.iter().filter(|disk| is_on_it(disk)).count() as u64;
        for disk in self.disks.iter_mut().filter(|disk| is_on_it(disk)) {
            disk.available += i128::from(bytes / sharers);
        }
    }

    /// The room of the pool's disk on a device, if it has one there.
    pub(super) fn on(&self, device: u64) -> Option<i128> {
        self.disks.iter().find(|disk| disk.device == Some(device)).map(|disk| disk.available)
    }

    /// The source with the least of this is drained next. Each pack takes from every disk, and only
    /// the one that is drained gets room back, so that must be the one that has least.
    pub(super) fn urgency(&self, device: u64) -> i128 {
        self.on(device).unwrap_or(i128::MAX)
    }
}

/// Packs are padded, and their frames and extents have rows.
fn with_overhead(data: u64) -> u64 {
    data.saturating_add(data / 128)
}
