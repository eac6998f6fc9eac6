//! Finds out whether an import will fit, by counting its files and playing it through on a model.
//!
//! The total is not enough to go by. A file has to fit beside its source before that is deleted, and
//! the room that it frees is on one disk while the room that it takes is on all. So the files of each
//! source are counted by their order of size, which takes the same memory for any number of them.

use std::collections::BTreeMap;

use super::entry::{Entry, Folder, Handle};
use super::links::Links;
use super::report::{Imported, Listing, MoreRoom, Shortfall};
use super::room::{Cost, Rooms};
use super::source::Sources;
use super::walk::{Found, Walk};
use super::{Identity, Import, Problem, copy, look_up};
use crate::code::Params;
use crate::error::Result;
use crate::fs::{Fs, Kind};
use crate::service::Layout;

/// The most files of which some links have been seen and others not. Beyond that, each link is
/// counted as its share of the file.
const MOST_LINKED: usize = 200_000;
/// The model moves a part of the data at a time, between these fractions of it.
const FEWEST_STEPS: u64 = 2048;
const MOST_STEPS: u64 = 32_768;
const MIB: i128 = 1 << 20;

/// Files of one source whose sizes are within a factor of two.
#[derive(Clone, Copy, Default)]
struct Class {
    count: u64,
    largest: u64,
    cost: Cost,
    freed: u64,
}

/// One source, counted.
struct Tally {
    /// That of the source, if deleting its files is part of the import.
    device: Option<u64>,
    classes: BTreeMap<Option<u32>, Class>,
    listing: Listing,
}

impl Tally {
    fn add(&mut self, cost: Cost, freed: u64) {
        // What the pool has already takes no room, and gives some back even when there is none.
        let order = (cost != Cost::default()).then(|| cost.data.checked_ilog2().unwrap_or(0));
        let class = self.classes.entry(order).or_default();
        class.count += 1;
        class.largest = class.largest.max(cost.data);
        class.cost.data = class.cost.data.saturating_add(cost.data);
        class.cost.rows += cost.rows;
        class.freed = class.freed.saturating_add(freed);
    }
}

#[derive(Default)]
pub(super) struct Survey {
    tallies: Vec<Tally>,
    files: u64,
    bytes: u64,
    present_files: u64,
    present_bytes: u64,
    /// For each file with several links, how many have yet to be seen.
    linked: BTreeMap<Identity, u32>,
    linked_elsewhere: u64,
    has_too_many_links: bool,
    /// Whether the pool has some of the names already, as it does when an import is resumed.
    is_begun: bool,
}

impl Survey {
    /// Without `fs`, the pool is taken to be empty.
    pub(super) fn take(
        import: &Import,
        sources: &Sources,
        fs: Option<&Fs>,
        goes_on: &mut dyn FnMut() -> Result<()>,
    ) -> Result<Survey> {
        let target = fs.map(|fs| copy::find_target(fs, import)).transpose()?.flatten();
        let (links, mut survey) = (fs.map(Links::open).transpose()?, Survey::default());
        for (index, source) in sources.all.iter().enumerate() {
            let device = import.is_move.then_some(source.device);
            let mut tally = Tally { device, classes: BTreeMap::new(), listing: Listing::default() };
            let mut walk = Walk::new(sources, index, target).map_err(|it| source.refusal(it))?;
            while let Some(found) = walk.next() {
                goes_on()?;
                match found {
                    Found::Folder(folder) => {
                        if let Err(problem) =
                            count_folder(fs, &folder, walk.first_of_folder(), &mut tally)
                        {
                            walk.pass_over();
                            tally.listing.leave(folder.path(None), problem.reason()?);
                        }
                        survey.is_begun |= folder.target.get().is_some();
                    }
                    Found::Entry { entry, is_duplicate } => {
                        match holding(fs.zip(links.as_ref()), &entry) {
                            Ok(_) if is_duplicate => survey.count(&entry, Has::Name, &mut tally),
                            Ok(has) => survey.count(&entry, has, &mut tally),
                            Err(problem) => tally.listing.leave(entry.path(), problem.reason()?),
                        }
                    }
                    Found::End(_) => {}
                    Found::Skipped(path, reason) => tally.listing.skip(path, reason),
                    Found::Failed(path, problem) => tally.listing.leave(path, problem.reason()?),
                }
            }
            survey.tallies.push(tally);
        }
        survey.linked_elsewhere = std::mem::take(&mut survey.linked).len() as u64;
        Ok(survey)
    }

    fn count(&mut self, entry: &Entry, has: Has, tally: &mut Tally) {
        let (stat, mut cost) = (&entry.stat, Cost::of_entry(entry));
        let mut freed = stat.allocated;
        // A file takes its room with its first link, and gives it back with its last.
        if let Some(unseen) = self.linked.get_mut(&stat.identity) {
            *unseen -= 1;
            (cost.data, freed) = (0, if *unseen == 0 { freed } else { 0 });
            if *unseen == 0 {
                self.linked.remove(&stat.identity);
            }
        } else if stat.links > 1 && self.has_too_many_links {
            let links = u64::from(stat.links);
            (cost.data, freed) = (cost.data.div_ceil(links), freed / links);
        } else if stat.links > 1 {
            self.linked.insert(stat.identity, stat.links - 1);
            self.has_too_many_links = self.linked.len() >= MOST_LINKED;
            freed = 0;
        }
        if has == Has::Name {
            (self.present_files, self.is_begun) = (self.present_files + 1, true);
            self.present_bytes = self.present_bytes.saturating_add(cost.data);
            return tally.add(Cost::default(), freed);
        }
        if has == Has::Data {
            cost.data = 0;
        }
        (self.files, self.bytes) = (self.files + 1, self.bytes.saturating_add(cost.data));
        tally.add(cost, freed);
    }

    /// The bytes that will be copied, or compared with those that the pool has.
    pub(super) fn total_bytes(&self) -> u64 {
        self.bytes.saturating_add(self.present_bytes)
    }

    pub(super) fn report(&self, rooms: &Rooms, layout: &Layout) -> Imported {
        // An import that is under way may have used the margin, and must still be let go on.
        let rooms = if self.is_begun { rooms.clone() } else { rooms.with_margin() };
        let shortfall = (!self.fits(rooms.clone())).then(|| Shortfall {
            more_room: self.more_room(&rooms),
            code: self.other_code(&rooms, layout),
        });
        let mut report = Imported {
            dry_run: true,
            fits: shortfall.is_none(),
            files: self.files,
            bytes: self.bytes,
            already_present: self.present_files,
            linked_elsewhere: self.linked_elsewhere,
            shortfall,
            ..Imported::nothing(rooms.code)
        };
        self.tallies.iter().for_each(|tally| report.add(&tally.listing));
        report
    }

    /// Drains the sources in the order that the import will, and leaves a file for later, as that
    /// does, if it does not fit yet.
    fn fits(&self, mut rooms: Rooms) -> bool {
        let classes = |it: &Tally| (it.device, Vec::from_iter(it.classes.values().rev().copied()));
        let mut sources = Vec::from_iter(self.tallies.iter().map(classes));
        loop {
            sources.retain(|(_, classes)| !classes.is_empty());
            let can_go_on = |class: &Class| {
                let one = Cost { data: class.largest, rows: class.cost.rows / class.count };
                one == Cost::default() || rooms.fits(one)
            };
            let next = sources
                .iter_mut()
                .filter(|(_, classes)| classes.last().is_some_and(can_go_on))
                .min_by_key(|(device, _)| device.map_or(i128::MAX, |it| rooms.urgency(it)));
            let Some((device, classes)) = next else {
                return sources.is_empty() && (self.files == 0 || rooms.fits(Cost::default()));
            };
            let Some(class) = classes.pop() else { continue };
            let step =
                (rooms.capacity(0) / 8).clamp(self.bytes / MOST_STEPS, self.bytes / FEWEST_STEPS);
            let each = (class.cost.data.saturating_add(class.cost.rows) / class.count).max(1);
            let count = (step / each).clamp(class.count.div_ceil(MOST_STEPS), class.count);
            let part =
                |all: u64| (u128::from(all) * u128::from(count) / u128::from(class.count)) as u64;
            let (cost, freed) = (
                Cost { data: part(class.cost.data), rows: part(class.cost.rows) },
                part(class.freed),
            );
            rooms.take(cost);
            device.iter().for_each(|&device| rooms.free(device, freed));
            classes.extend((count < class.count).then(|| Class {
                count: class.count - count,
                cost: Cost { data: class.cost.data - cost.data, rows: class.cost.rows - cost.rows },
                freed: class.freed - freed,
                ..class
            }));
        }
    }

    /// Finds an amount that would do on every disk, and then takes back what each can do without.
    fn more_room(&self, rooms: &Rooms) -> Vec<MoreRoom> {
        let fits_with = |more: &[i128]| {
            let mut rooms = rooms.clone();
            rooms.disks.iter_mut().zip(more).for_each(|(disk, more)| disk.available += more * MIB);
            self.fits(rooms)
        };
        let on_all = |amount| fits_with(&vec![amount; rooms.disks.len()]);
        let Some(plenty) = (0..44).map(|power| 1 << power).find(|&it| on_all(it)) else {
            return Vec::new();
        };
        let mut more = vec![least_enough(plenty, on_all); rooms.disks.len()];
        let mut order = Vec::from_iter(0..more.len());
        order.sort_by_key(|&disk| std::cmp::Reverse(rooms.disks[disk].available));
        for disk in order {
            let with = |amount| [&more[..disk], &[amount], &more[disk + 1..]].concat();
            more[disk] = least_enough(more[disk], |amount| fits_with(&with(amount)));
        }
        let needs = rooms.disks.iter().zip(more).filter(|(_, more)| *more > 0);
        needs
            .map(|(it, more)| MoreRoom { disk: it.name.clone(), bytes: (more * MIB) as u64 })
            .collect()
    }

    fn other_code(&self, rooms: &Rooms, layout: &Layout) -> Option<Params> {
        let disks = rooms.disks.len();
        let resolve = |n, k| {
            let mut choice = layout.code.clone();
            (choice.n, choice.k, choice.d, choice.mode) = (n, k, None, None);
            choice.resolve(disks, None).ok()
        };
        let widest = resolve(None, None).map_or(0, |code| code.n()).max(rooms.code.n());
        let losses = (1..=rooms.code.n() - rooms.code.k()).rev();
        let shapes = losses.flat_map(|lost| (lost + 1..=widest).rev().map(move |n| (n, n - lost)));
        let mut codes = shapes.filter_map(|(n, k)| resolve(Some(n), Some(k)));
        codes.find(|&code| code != rooms.code && self.fits(rooms.in_code(code)))
    }
}

/// About the least amount that is enough, given one that is.
fn least_enough(mut enough: i128, is_enough: impl Fn(i128) -> bool) -> i128 {
    let (mut too_little, mut next) = (-1, 0);
    while enough - too_little > (enough / 64).max(1) {
        *(if is_enough(next) { &mut enough } else { &mut too_little }) = next;
        next = (too_little + enough) / 2;
    }
    enough
}

/// How much of an entry the pool has already.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Has {
    Nothing,
    /// The file, under another of its names.
    Data,
    Name,
}

fn holding(pool: Option<(&Fs, &Links<'_>)>, entry: &Entry) -> Result<Has, Problem> {
    let Some((fs, links)) = pool else { return Ok(Has::Nothing) };
    let named = entry.folder.target.get().map(|dir| look_up(fs, dir, entry.name.to_bytes()));
    match named.transpose()?.flatten() {
        Some((_, inode)) if entry.stat.matches(&inode) => Ok(Has::Name),
        Some(_) => Err(Problem::Differs),
        None if links.find(entry)?.is_some() => Ok(Has::Data),
        None => Ok(Has::Nothing),
    }
}

fn count_folder(
    fs: Option<&Fs>,
    folder: &Folder,
    first: Option<&Handle>,
    tally: &mut Tally,
) -> Result<(), Problem> {
    let (name, above) = (folder.name.to_bytes(), folder.parent.as_ref());
    let named =
        fs.zip(above.and_then(|it| it.target.get())).map(|(fs, dir)| look_up(fs, dir, name));
    let named = named.transpose()?.flatten();
    let mode = named.as_ref().map(|(_, inode)| inode.mode).or(first.map(|first| first.stat.mode));
    match named {
        _ if mode.is_some_and(|mode| folder.handle.stat.is_more_private_than(mode)) => {
            return Err(Problem::Exposed);
        }
        Some((ino, inode)) if inode.kind == Kind::Directory && ino.is_live() => {
            folder.target.set(Some(ino));
        }
        Some(_) => return Err(Problem::Differs),
        None => tally.add(Cost::of_name(name, 0), 0),
    }
    Ok(())
}
