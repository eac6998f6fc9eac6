//! Random operations on the filesystem and on the reference, which must agree.
//!
//! `MODEL_SEEDS=100..200` runs other seeds, and `MODEL_STEPS` sets the operations in each.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use rustix::io::Errno;

use super::reference::{Name, Outcome, Reference};
use super::snapshot_model::History;
use super::{Rig, noise};
use crate::error::{Error, Result};
use crate::fs::extents::BATCH;
use crate::fs::keys::Table;
use crate::fs::{Allocation, Expect, Fs, Ino, Inode, Kind, NewInode, RenameMode, Settings, Time};
use crate::meta::Txn;
use crate::store::CommitKind;
use crate::store::{Audited, Key};

const STEPS: usize = 1500;
const LARGEST: usize = 200_000;

pub(super) struct Run {
    pub rig: Rig,
    pub reference: Reference,
    pub random: Rng,
    /// Present if the run takes snapshots.
    pub history: Option<History>,
    last_ino: Ino,
    pub listing: Option<Listing>,
}

/// A listing that is read an entry at a time, while the directory changes.
pub(super) struct Listing {
    dir: Ino,
    after: u64,
    /// The names that have been there all along, and how often each was listed.
    steady: BTreeMap<Name, usize>,
}

#[track_caller]
pub(super) fn agree<T>(found: Result<T>, expected: Outcome) {
    match (found.map(drop), expected) {
        (Ok(()), Ok(())) => {}
        (Err(Error::Posix(errno)), Err(allowed)) if allowed.contains(&errno) => {}
        (found, expected) => panic!("got {found:?}, expected {expected:?}"),
    }
}

/// Checks an inode of any tree against the reference for that tree.
pub(super) fn compare(fs: &Fs, reference: &Reference, ino: Ino, random: &mut Rng) {
    let (inode, node) = (fs.inode(ino).unwrap(), &reference.nodes[&ino.live()]);
    assert_eq!(
        (inode.kind, inode.mode, (inode.uid, inode.gid), inode.links as usize, inode.stored),
        (node.kind, node.mode, node.owner, reference.links(ino.live()), node.stored()),
    );
    let names = fs.xattr_names(ino).unwrap().into_iter();
    let xattrs = names.map(|name| (name.clone(), fs.xattr(ino, &name).unwrap()));
    assert!(xattrs.eq(node.xattrs.clone()), "the attributes of {ino:?} differ");
    match node.kind {
        Kind::File => {
            assert_eq!(inode.size, node.data.len() as u64);
            assert!(fs.read(ino, 0, usize::MAX).unwrap() == node.data, "{ino:?} differs");
            let at = random.usize(..node.data.len() + 2);
            let part = node.data.iter().skip(at).take(9000);
            assert!(fs.read(ino, at as u64, 9000).unwrap().iter().eq(part));
            assert_eq!(fs.next_data(ino, at as u64).ok(), node.seek(at, false));
            assert_eq!(fs.next_hole(ino, at as u64).ok(), node.seek(at, true));
        }
        Kind::Directory => {
            let mut expected = node.entries.clone();
            expected.insert(".".into(), ino.live());
            // A directory that was removed has no parent to name.
            expected
                .extend(reference.parents(ino.live()).pop().map(|parent| ("..".into(), parent)));
            expected.values_mut().for_each(|child| *child = child.within(ino.tree()));
            if !ino.is_live() && ino.live() == Ino::ROOT {
                expected.insert("..".into(), Ino::SNAPSHOTS);
            }
            let mut listed = fs.list(ino, 0, usize::MAX).unwrap();
            listed.retain(|entry| inode.links > 0 || entry.name != "..");
            assert_eq!(listed.len(), expected.len());
            for entry in listed {
                assert_eq!(expected.remove(&entry.name[..]), Some(entry.ino));
                assert_eq!(entry.kind, reference.nodes[&entry.ino.live()].kind);
                assert_eq!(fs.lookup(ino, &entry.name).unwrap().0, entry.ino);
            }
        }
        Kind::Symlink => assert_eq!(fs.read_link(ino).unwrap(), node.data),
        _ => assert_eq!(inode.size, 0),
    }
}

impl Run {
    /// Mostly an inode of this kind, and now and then any.
    pub(super) fn pick(&mut self, kind: Kind) -> Ino {
        let any = self.random.u8(..20) == 0;
        let fit = self.reference.nodes.iter().filter(|(_, node)| any || node.kind == kind);
        self.random.choice(fit.map(|(ino, _)| *ino).collect::<Vec<_>>()).unwrap_or(Ino::ROOT)
    }

    /// A directory and a name, which is taken about `taken` times in ten.
    fn place(&mut self, taken: u8) -> (Ino, Name) {
        let dir = if self.random.u8(..4) == 0 { Ino::ROOT } else { self.pick(Kind::Directory) };
        let names = self.reference.nodes[&dir].entries.keys();
        let old = self.random.choice(names).filter(|_| self.random.u8(..10) < taken).cloned();
        let new = match self.random.u8(..20) {
            0 => vec![0xff; 255],
            1 => vec![b'x'; 256],
            _ => vec![self.random.u8(b'a'..=b'f'); self.random.usize(1..=2)],
        };
        (dir, old.unwrap_or(new))
    }

    pub(super) fn length(&mut self) -> usize {
        let most = self.random.choice([10, 5000, 50_000, LARGEST / 2]).unwrap();
        self.random.usize(1..=most)
    }

    fn create(&mut self) {
        use Kind::{Directory, Fifo, File, Symlink};
        let (dir, name) = self.place(0);
        let kind = self.random.choice([File, File, File, Directory, Directory, Symlink, Fifo]);
        let (kind, [uid, gid]) = (kind.unwrap(), [(); 2].map(|()| self.random.u32(..)));
        let new = NewInode {
            umask: self.random.u16(..0o1000),
            target: if kind == Symlink { b"a/target" } else { b"" },
            ..NewInode::plain(kind, self.random.u16(..0o10000), uid, gid)
        };
        let name = (kind != File || self.random.u8(..8) > 0).then_some(&name[..]);
        let made = self.rig.fs.create(dir, name, new);
        if let Ok((ino, _)) = made {
            assert!(ino > std::mem::replace(&mut self.last_ino, ino), "a number was used again");
        }
        let next = if made.is_ok() { self.last_ino } else { Ino(0) };
        agree(made, self.reference.create(dir, name, new, next));
    }

    fn link(&mut self) {
        let (ino, (dir, name)) = (self.pick(Kind::File), self.place(1));
        agree(self.rig.fs.link(ino, dir, &name), self.reference.link(ino, dir, &name));
    }

    fn remove(&mut self) {
        let ((dir, name), is_dir) = (self.place(9), self.random.u8(..3) == 0);
        agree(self.rig.fs.remove(dir, &name, is_dir), self.reference.remove(dir, &name, is_dir));
    }

    fn rename(&mut self) {
        let (from, to) = (self.place(9), self.place(5));
        let (from, to) = ((from.0, &from.1[..]), (to.0, &to.1[..]));
        let rename_mode = self
            .random
            .choice([RenameMode::Replace, RenameMode::Refuse, RenameMode::Exchange])
            .unwrap();
        if rename_mode == RenameMode::Exchange || self.random.u8(..8) > 0 {
            return agree(
                self.rig.fs.rename(from, to, rename_mode),
                self.reference.rename(from, to, rename_mode),
            );
        }
        let outcome = self.rig.fs.rename_with_whiteout(from, to, rename_mode, (5, 6));
        let mut expected = self.reference.rename(from, to, rename_mode);
        if expected.is_ok() && self.reference.child(from.0, from.1).is_none() {
            let (ino, _) = self.rig.fs.lookup(from.0, from.1).unwrap();
            let whiteout = NewInode::plain(Kind::CharDevice, 0, 5, 6);
            expected = self.reference.create(from.0, Some(from.1), whiteout, ino);
            // The old name was removed and made anew, so a listing may meet it again.
            if let Some(listing) = self.listing.as_mut().filter(|listing| listing.dir == from.0) {
                listing.steady.remove(from.1);
            }
        }
        agree(outcome, expected);
    }

    fn write(&mut self, ino: Ino, at: usize, len: usize) {
        let data = noise(&mut self.random, len);
        agree(self.rig.fs.write(ino, at as u64, &data), self.reference.write(ino, at, &data));
    }

    fn copy(&mut self, to: Ino, at: usize) {
        let (from, is_whole) = (self.pick(Kind::File), self.random.u8(..4) == 0);
        let (offset, len) =
            if is_whole { (0, LARGEST) } else { (self.length() - 1, self.length()) };
        let copied = self.rig.fs.copy_range((from, offset as u64), (to, at as u64), len as u64);
        let expected = self.reference.copy((from, offset), (to, at), len);
        assert_eq!(copied.as_ref().ok(), expected.as_ref().ok());
        agree(copied, expected.map(drop));
    }

    /// Leaves a file with about one or two transactions' worth of extents.
    fn shred(&mut self) {
        let (ino, gap) = (self.pick(Kind::File), self.random.usize(..3));
        let count = self.random.usize(1..=2) * BATCH + self.random.usize(..3) - 1;
        self.truncate(ino, 0);
        (0..count).rev().for_each(|at| self.write(ino, at * (3 + gap), 3));
        let size = self.random.usize(..12);
        match self.random.u8(..4) {
            0 => self.truncate(ino, size),
            2 => self.copy_and_shred_again(ino),
            1 => self.allocate(ino, size, LARGEST / 2),
            _ => {}
        }
        self.compare(ino);
    }

    /// Gives a copy more extents than one transaction takes, and the original as many shared runs.
    fn copy_and_shred_again(&mut self, ino: Ino) {
        let other = self.pick(Kind::File);
        self.write(other, 0, 10 * BATCH);
        for (from, to) in [(ino, other), (other, ino)] {
            let copied = self.rig.fs.copy_range((from, 0), (to, 1), 10 * BATCH as u64);
            agree(copied, self.reference.copy((from, 0), (to, 1), 10 * BATCH).map(drop));
        }
        (0..2 * BATCH).for_each(|at| self.write(ino, at * 5, 1));
    }

    fn truncate(&mut self, ino: Ino, size: usize) {
        let expected = self.reference.node(ino).contents(size).map(|bytes| bytes.truncate(size));
        let settings = Settings { size: Some(size as u64), ..Settings::default() };
        agree(self.rig.fs.set(ino, settings), expected);
    }

    fn allocate(&mut self, ino: Ino, at: usize, len: usize) {
        let how = Allocation { punch: self.random.u8(..4) > 0, grow: self.random.bool() };
        let contents = self.reference.node(ino).contents(if how.grow { at + len } else { 0 });
        let punched = if how.punch { len } else { 0 };
        let expected =
            contents.map(|bytes| bytes.iter_mut().skip(at).take(punched).for_each(|b| *b = 0));
        agree(self.rig.fs.allocate(ino, at as u64, len as u64, how), expected);
    }

    fn set_attributes(&mut self) {
        let kind = if self.random.bool() { Kind::File } else { Kind::Directory };
        let ino = self.pick(kind);
        let time = Time(self.random.i64(..), self.random.u32(..1_000_000_000));
        let node = self.reference.node(ino);
        let mode = (node.kind != Kind::Symlink).then(|| self.random.u16(..0o10000));
        (node.mode, node.owner.1) = (mode.unwrap_or(node.mode), self.random.u32(..));
        let settings =
            Settings { mode, gid: Some(node.owner.1), modified: Some(time), ..Settings::default() };
        assert_eq!(self.rig.fs.set(ino, settings).unwrap().modified, time);
    }

    fn change_xattr(&mut self) {
        let (ino, len) = (self.pick(Kind::File), self.random.usize(..6000));
        let name = self.random.choice([&b"user.a"[..], b"user.ab", b"trusted.\xff"]).unwrap();
        let (node, value) = (self.reference.node(ino), noise(&mut self.random, len));
        let expects = [None, Some(Expect::Either), Some(Expect::Absent), Some(Expect::Present)];
        match self.random.choice(expects).unwrap() {
            Some(expect) => agree(
                self.rig.fs.set_xattr(ino, name, &value, expect, &|_| true),
                node.set_xattr(name, &value, expect),
            ),
            None => agree(
                self.rig.fs.remove_xattr(ino, name),
                node.xattrs.remove(name).map(drop).ok_or(vec![Errno::NODATA]),
            ),
        }
    }

    fn hold_or_release(&mut self) {
        let kind = if self.random.u8(..4) > 0 { Kind::File } else { Kind::Directory };
        let ino = self.pick(kind);
        let held = &mut self.reference.node(ino).held;
        *held = !*held;
        if *held { self.rig.fs.pin(ino) } else { self.rig.fs.unpin(ino, 1) }
    }

    fn go_on_listing(&mut self) {
        let mut listing = self.listing.take().unwrap_or_else(|| {
            let dir = self.place(0).0;
            let names = self.reference.nodes[&dir].entries.keys();
            Listing { dir, after: 2, steady: names.map(|name| (name.clone(), 0)).collect() }
        });
        if self.reference.nodes.get(&listing.dir).is_none_or(|node| node.kind != Kind::Directory) {
            return;
        }
        let Some(entry) = self.rig.fs.list(listing.dir, listing.after, 1).unwrap().pop() else {
            return assert!(listing.steady.values().all(|&n| n == 1), "{:?}", listing.steady);
        };
        assert_eq!(self.reference.child(listing.dir, &entry.name), Some(entry.ino));
        listing.steady.entry(entry.name.to_vec()).and_modify(|count| *count += 1);
        self.listing = Some(Listing { after: entry.position, ..listing });
    }

    fn compare(&mut self, ino: Ino) {
        compare(&self.rig.fs, &self.reference, ino, &mut self.random);
    }

    fn compare_all(&mut self) {
        let inodes: Vec<Ino> = self.reference.nodes.keys().copied().collect();
        inodes.into_iter().for_each(|ino| self.compare(ino));
    }

    pub(super) fn remount(mut self) -> Run {
        let is_rewound = self.random.bool() && self.rig.fs.rewind_to_format_1().unwrap();
        self.rig = self.rig.remount(is_rewound || self.random.bool());
        self.reference.nodes.values_mut().for_each(|node| node.held = false);
        self.reference.collect();
        self.compare_all();
        self
    }

    /// Once upkeep has run, the pool holds what the reference does and no more.
    fn clean(&mut self) {
        self.rig.settle();
        let nodes = &self.reference.nodes;
        assert_eq!(self.rig.fs.inode_count().unwrap(), nodes.len() as u64);
        match &self.history {
            Some(history) => history.check_room(&self.rig, &self.reference),
            None => assert_eq!(self.rig.live_bytes(), self.reference.unique_bytes()),
        }
        assert_eq!(self.rig.fs.audit().unwrap(), Audited::default());
    }

    fn step(mut self) -> Run {
        if self.history.is_some() && self.random.u8(..14) == 0 {
            return self.snapshot_step();
        }
        let (ino, len) = (self.pick(Kind::File), self.length());
        let at = match self.random.u8(..3) {
            0 => self.reference.nodes[&ino].data.len().min(LARGEST),
            _ => self.length() - 1,
        };
        match self.random.u16(..1000) {
            0..110 if self.reference.nodes.len() < 40 => self.create(),
            0..200 => self.remove(),
            200..240 => self.link(),
            240..380 => self.rename(),
            380..450 => self.copy(ino, at),
            450..600 => self.write(ino, at, len),
            600..640 => self.truncate(ino, at),
            640..690 => self.allocate(ino, at, len),
            690..720 => self.set_attributes(),
            720..770 => self.change_xattr(),
            770..820 => self.hold_or_release(),
            820..890 => self.go_on_listing(),
            890..940 => self.compare(ino),
            940..965 => self.rig.fs.sync().unwrap(),
            965..970 => self.rig.fs.admin().commit(CommitKind::MergeAll).unwrap(),
            970..992 => self.clean(),
            992..994 => self.shred(),
            _ => self = self.remount(),
        }
        self.reference.collect();
        if let Some(Listing { dir, steady, .. }) = &mut self.listing {
            let node = self.reference.nodes.get(dir);
            steady.retain(|name, _| node.is_some_and(|node| node.entries.contains_key(name)));
        }
        self
    }

    fn empty(&mut self, dir: Ino) {
        for (name, ino) in self.reference.nodes[&dir].entries.clone() {
            self.empty(ino);
            let is_dir = self.reference.nodes[&ino].kind == Kind::Directory;
            self.rig.fs.remove(dir, &name, is_dir).unwrap();
        }
    }
}

fn run(seed: u64, history: Option<History>) {
    println!("MODEL_SEEDS={seed}..{}", seed + 1);
    let steps = std::env::var("MODEL_STEPS").map_or(STEPS, |steps| steps.parse().unwrap());
    // With every other seed, the work of an idle pool is done at each chance.
    let rig =
        Rig::tuned(false, |it| it.idle_after = [Duration::MAX, Duration::ZERO][seed as usize % 2]);
    let root = rig.fs.inode(Ino::ROOT).unwrap();
    let (reference, random) = (Reference::new(root.uid, root.gid), Rng::with_seed(seed));
    let run = Run { rig, reference, random, history, last_ino: Ino::ROOT, listing: None };
    let mut run = (0..steps).fold(run, |run, _| run.step()).remount();
    run.clean();
    run.rig.audit();
    run.compare_all();

    // With every file gone, nothing may be left but the root, the totals and the pool's history.
    const SERVICE_TABLES: [u8; 2] = [22, 23];
    run.empty(Ino::ROOT);
    run.delete_all_snapshots();
    let rig = run.rig.remount(false);
    rig.audit();
    let rest = Key::of(Table::Inode).number(Ino::ROOT.0).past();
    let is_of_a_file = |key: &Vec<u8>| key[..] >= rest[..] && !SERVICE_TABLES.contains(&key[0]);
    let rows = rig.fs.admin().view().all(|key, _| Ok(key.to_vec()));
    let rows = rows.map(|keys| Vec::from_iter(keys.into_iter().filter(is_of_a_file)));
    assert_eq!(rows.unwrap(), [[0; 0]; 0]);
}

#[test]
fn an_orphan_left_by_a_crash_cannot_be_found_by_its_number() {
    let rig = Rig::new(false);
    let (ino, _) = rig.fs.create(Ino::ROOT, None, NewInode::plain(Kind::File, 0, 0, 0)).unwrap();
    agree(rig.fs.lookup(ino, b"."), Ok(()));
    agree(rig.remount(true).fs.lookup(ino, b"."), Err(vec![Errno::STALE]));
}

#[test]
fn nothing_is_renamed_into_a_directory_that_has_been_removed() {
    let (rig, new) = (Rig::new(false), NewInode::plain(Kind::Directory, 0o755, 0, 0));
    let (outer, _) = rig.fs.create(Ino::ROOT, Some(b"outer"), new).unwrap();
    let (inner, _) = rig.fs.create(outer, Some(b"inner"), new).unwrap();
    rig.fs.pin(inner);
    rig.fs.remove_dir(outer, b"inner").unwrap();
    let renamed = rig.fs.rename((Ino::ROOT, b"outer"), (inner, b"new"), RenameMode::Replace);
    agree(renamed, Err(vec![Errno::NOENT]));
}

#[test]
fn a_file_takes_as_many_links_as_on_ext4() {
    let rig = Rig::new(false);
    let ino = rig.file("file", b"");
    let inode = Inode { links: 64_999, ..rig.fs.inode(ino).unwrap() };
    let nearly_full = |txn: &mut Txn| txn.put_inode(ino, &inode);
    rig.fs.admin().change(nearly_full).unwrap();
    agree(rig.fs.link(ino, Ino::ROOT, b"a"), Ok(()));
    agree(rig.fs.link(ino, Ino::ROOT, b"b"), Err(vec![Errno::MLINK]));
}

#[test]
fn random_operations_agree_with_the_reference() {
    seeds("0..8").for_each(|seed| run(seed, None));
}

#[test]
fn so_do_snapshots_and_the_pools_that_receive_them() {
    seeds("0..6").for_each(|seed| run(seed, Some(History::default())));
}

fn seeds(by_default: &str) -> std::ops::Range<u64> {
    let seeds = std::env::var("MODEL_SEEDS").unwrap_or(by_default.into());
    let (first, end) = seeds.split_once("..").expect("MODEL_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}
