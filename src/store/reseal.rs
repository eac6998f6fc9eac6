//! Seals a pack's data again, in another code or on other disks. It keeps its key, so the address map does
//! not change.

use super::{MaintenanceLock, StoreAdmin};
use crate::error::{Error, Result};
use crate::pack::{Pack, PackKey, ShardIndex};
use crate::pool::{Placement, Room};

/// How many packs are looked at, to find a large one that can leave a disk.
const CANDIDATES: usize = 64;

impl StoreAdmin {
    /// Puts a new sealing, all of whose shards are durable, in the place of `old`. A shard that is
    /// `wrong` is not read; in an encrypted pack, the tags decide that.
    pub(crate) fn reseal(
        &self,
        lock: &MaintenanceLock<'_>,
        old: &Pack,
        wrong: Option<ShardIndex>,
    ) -> Result<()> {
        self.check_can_reseal(old)?;
        let wrong = self.forged_shards(old).unwrap_or(Ok(Vec::from_iter(wrong)))?;
        let placement = old.place_anew(self.pool.widths(), self.rooms());
        let placement = placement.ok_or_else(|| cannot_reseal(old))?;
        let new = self.packs.seal_again(old, &wrong, &placement)?;
        self.replace_packs(lock, vec![(old.clone(), new)])
    }

    /// Seals a pack again, for `replace_packs`. A frame that no set of shards has right is carried over as
    /// it is, and does not hold up a reshape.
    pub(crate) fn recode(&self, old: &Pack, placement: &Placement) -> Result<Pack> {
        let wrong = self.forged_shards(old).and_then(Result::ok).unwrap_or_default();
        self.packs.seal_again(old, &wrong, placement)
    }

    pub(crate) fn check_can_reseal(&self, old: &Pack) -> Result<()> {
        if self.can_move_data() { Ok(()) } else { Err(cannot_reseal(old)) }
    }

    /// Puts new sealings in the place of old packs, with one commit. If a disk has failed since the
    /// new shards were written, they go and the old ones stay. The lock must have been held since
    /// before that, or a listing would have taken them for strays.
    pub(crate) fn replace_packs(
        &self,
        lock: &MaintenanceLock<'_>,
        pairs: Vec<(Pack, Pack)>,
    ) -> Result<()> {
        let (old, new): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
        let files = |packs: &[Pack]| packs.iter().flat_map(|it| self.packs.files_of(it)).collect();
        let in_sync = self.in_sync();
        let is_weak = |pack: &&Pack| pack.shards.iter().any(|shard| !in_sync.contains(&shard.disk));
        if let Some(weak) = new.iter().find(is_weak) {
            self.packs.delete(files(&new));
            let why = format!("a disk failed while {} was being rewritten", weak.key);
            return Err(Error::Unavailable(why));
        }
        self.update_packs(lock, &new).inspect_err(|_| self.note_strays())?;
        self.retire(lock, files(&old))
    }

    /// Moves a pack off a full disk, whose mirror has to grow for as long as the other disks take data.
    /// Returns the bytes that it read, or `None` if no disk needs that or the others have no room.
    pub(super) fn relieve(&self, lock: &MaintenanceLock<'_>) -> Result<Option<u64>> {
        let (widths, rooms, view) = (self.pool.widths(), self.rooms(), self.view());
        // A repair may have left a disk as full as if something else had filled it.
        let blocks_all =
            |room: &Room| room.member.is_some() && room.is_cramped() && self.data_room() == 0;
        let needy =
            rooms.iter().filter(|room| (room.needs_relief() || blocks_all(room)) && !room.leaving);
        let Some(disk) = needy.min_by_key(|room| room.spare()).map(|room| room.id) else {
            return Ok(None);
        };
        if widths.capacity(rooms.iter().map(|room| room.available()).collect()) == 0
            || !self.can_move_data()
        {
            return Ok(None);
        }
        let (mut shapes, mut packs) = (Vec::new(), Vec::new());
        view.each_shape(|shape, _| {
            shapes.extend((shape.is_on(disk) && shapes.len() < CANDIDATES).then_some(shape))
        })?;
        for shape in &shapes {
            for key in view.packs_of_shape(shape, PackKey(0), CANDIDATES / shapes.len())? {
                packs.extend(view.pack(key)?);
            }
        }
        drop(view);
        // A pack of an older code is left to the reshape, since the pool's may survive less.
        packs.retain(|pack| pack.is_on(disk) && pack.code.losses() <= widths.code.losses());
        packs.sort_by_key(|pack| std::cmp::Reverse(pack.shard_bytes()));
        for old in packs {
            let leaves = |it: &Placement| it.rooms.iter().all(|room| room.id != disk);
            let placement = old.place_anew(widths, rooms.clone());
            let Some(placement) = placement.filter(|it| leaves(it) && old.may_move_to(it, &rooms))
            else {
                continue;
            };
            match self.recode(&old, &placement) {
                Err(Error::Unreadable(why)) => log::warn!("cannot move a pack: {why}"),
                new => {
                    let read = old.len as u64;
                    return self.replace_packs(lock, vec![(old, new?)]).map(|()| Some(read));
                }
            }
        }
        Ok(None)
    }
}

fn cannot_reseal(old: &Pack) -> Error {
    Error::Unavailable(format!("{} cannot be rewritten while a disk is away or behind", old.key))
}
