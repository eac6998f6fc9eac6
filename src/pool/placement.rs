//! Chooses the code and the disks of a new pack.
//!
//! In order of importance: the shards fit without drawing on a reserve, no failure domain has more of
//! them than the pack can lose, and the pack is as wide as can be. The roomiest disks go first, which
//! fills disks of any sizes together.

use std::cmp::Reverse;

use twox_hash::XxHash3_64;

use super::{Client, DiskPool, Room, Widths};
use crate::code::Params;
use crate::disk::{BLOCK, DiskId};

/// Disks whose room differs by less than this many shards are taken in an order that varies from pack
/// to pack. Otherwise the same disks would always go together, and only those could help in a repair.
const SCATTER: u64 = 4;

#[derive(Clone)]
pub(crate) struct Placement {
    pub code: Params,
    /// The disk of each shard, in order.
    pub rooms: Vec<Room>,
    /// Those to try if one of them fails, the best first.
    pub spares: Vec<Room>,
    pub fit: Fit,
    pub shard_bytes: u64,
}

/// How much room the fullest of a pack's disks is left with, the most first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fit {
    Easy,
    /// The pack draws on the reserve, and leaves the mirror its room to grow.
    Snug,
    /// It takes all that upkeep may.
    Tight,
    Overfull,
}

/// A pack that is to be placed.
pub(crate) struct Applicant<'a> {
    pub key: u64,
    pub len: usize,
    pub client: Client,
    /// The bytes that each disk gets back once the pack has replaced another.
    pub freed: &'a dyn Fn(DiskId) -> u64,
}

/// The most of `rooms` that lie in one failure domain. A disk in none is one by itself.
pub(crate) fn most_in_a_domain<'a>(rooms: impl Iterator<Item = &'a Room> + Clone) -> usize {
    let beside = |room: &Room| rooms.clone().filter(|other| room.fails_with(other)).count();
    rooms.clone().map(beside).max().unwrap_or(0)
}

impl Placement {
    /// Whether the pack would survive the loss of any one domain.
    pub(crate) fn spans_domains(&self) -> bool {
        most_in_a_domain(self.rooms.iter()) <= self.code.losses()
    }

    /// Whether a pack that upkeep writes would not survive that, only because some disks are full.
    pub(crate) fn would_crowd(widths: Widths, rooms: Vec<Room>, len: usize) -> bool {
        let pack = Applicant { key: 0, len, client: Client::Upkeep, freed: &|_| 0 };
        can_span(&rooms, widths.code)
            && Placement::new(widths, rooms, &pack).is_some_and(|it| !it.spans_domains())
    }

    /// `None` if too few of `rooms` can be written.
    pub(crate) fn new(widths: Widths, rooms: Vec<Room>, pack: &Applicant<'_>) -> Option<Placement> {
        let (full, losses) = (widths.code, widths.code.losses());
        let staying = Vec::from_iter(rooms.iter().filter(|room| !room.leaving));
        // Where even empty disks would not allow it, no capacity is given up for the domains.
        let can_span = can_span(&rooms, full);
        let crowd = most_in_a_domain(staying.iter().copied()).max(losses);
        let takers = Room::takers(rooms, full);
        let attempt = |code, fit, most| Placement::within(&takers, pack, code, fit, most);
        let spanning = |fit| widths.codes().find_map(|code| attempt(code, fit, losses));
        let crowded = |code, fit| (losses..=crowd).find_map(|most| attempt(code, fit, most));
        let at = |fit| {
            // Upkeep gives back as much room as it takes, and the data that it moves spans the domains.
            let may_draw = fit == Fit::Easy && pack.client == Client::Upkeep && crowd > losses;
            let spanning = || spanning(fit).or_else(|| spanning(Fit::Snug).filter(|_| may_draw));
            let spanning = (can_span && crowd > losses).then(spanning).flatten();
            spanning.or_else(|| widths.codes().find_map(|code| crowded(code, fit)))
        };
        let fitting = [Fit::Easy, Fit::Snug, Fit::Tight].into_iter().find_map(at);
        fitting.or_else(|| crowded(full, Fit::Overfull))
    }

    /// A placement in `code` that is no worse than `fit`, with at `most` so many shards in a domain.
    fn within(
        takers: &[Room],
        pack: &Applicant<'_>,
        code: Params,
        fit: Fit,
        most: usize,
    ) -> Option<Placement> {
        let size = (cell_bytes_for(code, pack.len) * code.alpha()) as u64;
        let fit_of = |room: &Room| room.fit(size, (pack.freed)(room.id));
        let mut open = Vec::from_iter(takers.iter().filter(|room| fit_of(room) <= fit));
        open.sort_by_cached_key(|room| {
            let available = room.available().saturating_add((pack.freed)(room.id));
            let chance = XxHash3_64::oneshot_with_seed(pack.key, &room.id.0.to_le_bytes());
            let scatter = chance % ((SCATTER * size).min(available / 8) + 1);
            (room.member.is_none(), Reverse((available.saturating_add(scatter), room.free)))
        });
        let mut rooms: Vec<Room> = pick(&open, code.n(), most)?.into_iter().cloned().collect();
        (rooms.iter().flat_map(|room| &room.member).count() >= code.k()).then_some(())?;
        let mut spares = takers.to_vec();
        spares.retain(|spare| {
            fit_of(spare) <= fit.max(Fit::Tight) && rooms.iter().all(|room| room.id != spare.id)
        });
        spares.sort_by_key(|spare| rooms.iter().filter(|room| room.fails_with(spare)).count());
        // Turning the order with each pack spreads data and parity, and so reads, over the disks.
        rooms.sort_by_key(|room| room.id);
        rooms.rotate_left((pack.key % code.n() as u64) as usize);
        // The data lies in the first shards, so other machines get the parity.
        rooms.sort_by_key(|room| room.member.as_ref().is_some_and(|member| member.is_far()));
        Some(Placement { code, rooms, spares, fit, shard_bytes: size })
    }
}

/// Whether a pack in `code` would survive the loss of any domain, if the disks were empty.
fn can_span(rooms: &[Room], code: Params) -> bool {
    pick(&Vec::from_iter(rooms.iter().filter(|room| !room.leaving)), code.n(), code.losses())
        .is_some()
}

/// The first `n` of `rooms` that have at `most` so many in a domain.
fn pick<'a>(rooms: &[&'a Room], n: usize, most: usize) -> Option<Vec<&'a Room>> {
    let mut picked: Vec<&Room> = Vec::new();
    for room in rooms {
        if picked.len() < n && picked.iter().filter(|it| it.fails_with(room)).count() < most {
            picked.push(room);
        }
    }
    (picked.len() == n).then_some(picked)
}

/// The smallest cell that lets a codeword hold `len` bytes.
pub(crate) fn cell_bytes_for(code: Params, len: usize) -> usize {
    len.div_ceil(code.data_cells()).max(1).next_multiple_of(BLOCK)
}

impl DiskPool {
    /// `held` is as for `rooms`.
    pub(crate) fn place(
        &self,
        pack: &Applicant<'_>,
        held: &dyn Fn(DiskId) -> u64,
    ) -> Option<Placement> {
        Placement::new(self.widths(), self.rooms(held), pack)
    }

    /// The data that a pack should hold now, if at full width it would be `capacity`. A narrower one
    /// has shards of the same size, and so takes no more memory, time or reserve.
    pub(crate) fn fit_to_width(&self, capacity: usize) -> usize {
        let (widths, rooms) = (self.widths(), self.rooms(&|_| 0));
        let takers = Room::takers(rooms.clone(), widths.code);
        // Two more packs may be sealed before the one that begins now.
        let ahead = Applicant { key: 0, len: 3 * capacity, client: Client::Program, freed: &|_| 0 };
        let placed = Placement::new(widths, rooms, &ahead).filter(|it| it.fit == Fit::Easy);
        let code = placed.map(|it| it.code).or_else(|| {
            let layers = widths.fill(takers.iter().map(Room::available).collect()).layers;
            layers.into_iter().rfind(|(_, data)| *data > capacity as u64 / 8).map(|(code, _)| code)
        });
        match code.filter(|&code| code != widths.code) {
            Some(code) => {
                let unit = code.data_cells() * BLOCK;
                (with_same_shards(capacity, widths.code, code) / unit).max(1) * unit
            }
            None => capacity,
        }
    }
}

/// The data in code `to` whose shards are as large as those of `len` bytes in `from`.
pub(crate) fn with_same_shards(len: usize, from: Params, to: Params) -> usize {
    let scaled = len as u128 * (from.alpha() * to.data_cells()) as u128;
    (scaled / (from.data_cells() * to.alpha()) as u128) as usize
}
