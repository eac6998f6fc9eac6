//! The model test's operations on snapshots. The reference for each is a plain copy of the one for the
//! live tree.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rustix::io::Errno;

use super::Rig;
use super::model::{Run, agree, compare};
use super::reference::{Name, Reference};
use crate::fs::{Change, ChangeKind, Fs, Ino, Kind, NewInode, Settings, Snapshot, SnapshotOrigin};
use crate::store::{Audited, Total};

const MOST_SNAPSHOTS: usize = 6;

#[derive(Default)]
pub(super) struct History {
    /// The oldest first.
    snapshots: Vec<(Snapshot, Reference)>,
    /// Another pool, and the last snapshot that it has received.
    backup: Option<(Rig, Snapshot)>,
    /// Whether data has come back from a snapshot since that pool was new. It is then sent again.
    has_restored: bool,
}

fn compare_tree(fs: &Fs, root: Ino, reference: &Reference, random: &mut Rng) {
    let named = reference.released();
    named.nodes.keys().for_each(|ino| compare(fs, &named, ino.within(root.tree()), random));
}

fn path_of(tree: &Reference, dir: Ino, name: &[u8]) -> PathBuf {
    let above = tree.parents(dir)[0];
    let own = tree.nodes[&above].entries.iter().find(|(_, ino)| **ino == dir);
    own.map_or("/".into(), |(own, _)| path_of(tree, above, own)).join(OsStr::from_bytes(name))
}

fn names(tree: &Reference) -> BTreeSet<(Ino, Name, Ino)> {
    let all = tree
        .nodes
        .iter()
        .flat_map(|(dir, node)| node.entries.iter().map(|(name, ino)| (*dir, name.clone(), *ino)));
    all.collect()
}

/// All but `Changed`.
fn changes_of_names(old: &Reference, new: &Reference) -> Vec<Change> {
    let (before, after, mut changes) = (names(old), names(new), Vec::new());
    let has_moved = |ino| [old, new].iter().all(|tree| tree.parents(ino).len() == 1);
    for (dir, name, ino) in before.difference(&after) {
        let path = path_of(old, *dir, name);
        changes.push(match after.iter().find(|(.., other)| other == ino && has_moved(*ino)) {
            Some((dir, name, _)) => Change {
                kind: ChangeKind::Renamed,
                path: path_of(new, *dir, name),
                from: Some(path),
            },
            None => Change { kind: ChangeKind::Removed, path, from: None },
        });
    }
    for (dir, name, _) in after.difference(&before).filter(|(.., ino)| !has_moved(*ino)) {
        changes.push(Change {
            kind: ChangeKind::Added,
            path: path_of(new, *dir, name),
            from: None,
        });
    }
    changes.retain(|change| change.from.as_ref() != Some(&change.path));
    changes.sort();
    changes
}

fn resolve(tree: &Reference, path: &Path) -> Ino {
    path.iter().skip(1).fold(Ino::ROOT, |dir, name| tree.child(dir, name.as_bytes()).unwrap())
}

impl History {
    /// The pool holds what the live tree and the snapshots do, and knows which holds what.
    pub(super) fn check_room(&self, rig: &Rig, live: &Reference) {
        let without = |left_out: Option<&Snapshot>| {
            let others = self.snapshots.iter().filter(|(snapshot, _)| Some(snapshot) != left_out);
            live.unique_bytes_in(others.map(|(_, state)| state).chain([live]))
        };
        let (all, held) = (without(None), rig.fs.admin().view().total(Total::OnlyHeld).unwrap());
        assert_eq!((rig.live_bytes(), held), (all, all - live.unique_bytes()));
        for (snapshot, _) in &self.snapshots {
            assert_eq!(
                rig.fs.held_alone(snapshot, || true).unwrap().map(|it| it.bytes),
                Some(all - without(Some(snapshot)))
            );
        }
    }
}

impl Run {
    fn history(&mut self) -> &mut History {
        self.history.as_mut().unwrap()
    }

    fn any_snapshot(&mut self) -> Option<(Snapshot, Reference)> {
        self.random.choice(&self.history.as_ref()?.snapshots).cloned()
    }

    pub(super) fn snapshot_step(mut self) -> Run {
        let (fs, choice) = (self.rig.fs.clone(), self.random.u8(..20));
        let is_crowded = self.history().snapshots.len() >= MOST_SNAPSHOTS;
        let Some((snapshot, state)) = self.any_snapshot().filter(|_| choice >= 6 || is_crowded)
        else {
            while fs.reap_orphans().unwrap() {}
            let taken = fs.take_snapshot(None, SnapshotOrigin::Manual, fs.now()).unwrap();
            let state = self.reference.clone();
            self.history().snapshots.push((taken, state));
            return self;
        };
        match choice {
            ..9 => {
                fs.delete_snapshots(std::slice::from_ref(&snapshot.name)).unwrap();
                self.history().snapshots.retain(|(other, _)| *other != snapshot);
                agree(fs.inode(snapshot.id.root()), Err(vec![Errno::STALE]));
                (0..self.random.u8(..3)).for_each(|_| _ = fs.reap_snapshots().unwrap());
            }
            9..12 => compare_tree(&fs, snapshot.id.root(), &state, &mut self.random),
            12 => {
                drop(fs);
                return self.roll_back(&snapshot, &state);
            }
            13 => self.copy_out_of(&snapshot, &state),
            14..17 => self.diff(&snapshot, &state),
            _ => self.send(),
        }
        self
    }

    /// Nothing in it can be changed, but all can be copied.
    fn copy_out_of(&mut self, snapshot: &Snapshot, state: &Reference) {
        let (fs, to, state) = (self.rig.fs.clone(), self.pick(Kind::File), state.released());
        let files =
            state.nodes.iter().filter(|(_, node)| node.kind == Kind::File && !node.data.is_empty());
        let Some((ino, node)) = self.random.choice(files.collect::<Vec<_>>()) else { return };
        let (ino, root, refused) =
            (ino.within(snapshot.id), snapshot.id.root(), || Err(vec![Errno::ROFS]));
        agree(fs.write(ino, 0, b"no"), refused());
        agree(fs.set(ino, Settings { size: Some(0), ..Settings::default() }), refused());
        agree(fs.create(root, Some(b"new"), NewInode::plain(Kind::File, 0, 0, 0)), refused());
        agree(fs.copy_range((ino, 0), (to, 0), u64::MAX), self.reference.restore(node, to));
        self.history().has_restored = true;
    }

    fn roll_back(mut self, snapshot: &Snapshot, state: &Reference) -> Run {
        self = self.remount();
        while self.rig.fs.reap_orphans().unwrap() {}
        let (present, before) =
            (self.rig.fs.begin_rollback(&snapshot.name).unwrap(), self.reference.clone());
        self.history().snapshots.push((present, before));
        (self.reference.nodes, self.listing) = (state.released().nodes, None);
        self.history().has_restored = true;
        (0..self.random.u8(..3)).for_each(|_| _ = self.rig.fs.rollback_step().unwrap());
        self = self.remount();
        while self.rig.fs.rollback_step().unwrap() {}
        self.remount()
    }

    fn diff(&mut self, snapshot: &Snapshot, state: &Reference) {
        let (fs, other) = (self.rig.fs.clone(), self.any_snapshot().filter(|_| self.random.bool()));
        let (old, new) =
            (state.released(), other.as_ref().map_or(&self.reference, |it| &it.1).released());
        let roots = [snapshot.id.root(), other.as_ref().map_or(Ino::ROOT, |it| it.0.id.root())];
        let mut found = Vec::new();
        let mut note = |change| {
            found.push(change);
            Ok(())
        };
        fs.diff(snapshot, other.as_ref().map(|it| &it.0), &mut note).unwrap();
        found.sort();
        let (changed, named): (Vec<_>, Vec<_>) =
            found.into_iter().partition(|it| it.kind == ChangeKind::Changed);
        assert_eq!(named, changes_of_names(&old, &new));
        let differs = |ino: &&Ino| {
            let looks = [(&old, roots[0]), (&new, roots[1])].map(|(tree, root)| {
                let (node, inode) = (&tree.nodes[ino], fs.inode(ino.within(root.tree())).unwrap());
                let time = (node.kind != Kind::Directory).then_some(inode.modified);
                (node.mode, node.owner, &node.data, &node.xattrs, time)
            });
            looks[0] != looks[1]
        };
        let expected = old.nodes.keys().filter(|ino| new.nodes.contains_key(ino)).filter(differs);
        let mut changed: Vec<_> =
            changed.iter().map(|change| resolve(&new, &change.path)).collect();
        changed.sort();
        assert_eq!(changed, Vec::from_iter(expected.copied()));
    }

    /// Sends some snapshot that is newer than the last, or else any to a new pool.
    fn send(&mut self) {
        let mut history = self.history.take().unwrap();
        let is_kept =
            |base: &Snapshot| history.snapshots.iter().any(|(snapshot, _)| snapshot == base);
        let backup = history.backup.take().filter(|(_, base)| is_kept(base));
        let (rig, base) =
            backup.map_or_else(|| (Rig::encrypted(false), None), |(rig, base)| (rig, Some(base)));
        history.has_restored &= base.is_some() || history.snapshots.len() > 1;
        let later = history.snapshots.iter().filter(|(it, _)| {
            base.as_ref().is_none_or(|base| it.id > base.id)
                && rig.fs.snapshot_named(&it.name).is_err()
        });
        if let Some((snapshot, state)) = self.random.choice(later.collect::<Vec<_>>()) {
            let (mut stream, since) = (Vec::new(), base.as_ref().map(|base| &*base.name));
            self.rig.fs.send(&snapshot.name, since, &mut stream).unwrap();
            if self.random.bool() {
                let cut = self.random.usize(1..stream.len());
                assert!(rig.fs.receive(&mut &stream[..cut]).is_err());
            }
            assert!(rig.fs.receive(&mut &stream[..]).unwrap().unwrap().is_new);
            let copy = rig.fs.snapshot_named(&snapshot.name).unwrap();
            for root in [Ino::ROOT, copy.id.root()] {
                compare_tree(&rig.fs, root, state, &mut self.random);
            }
            rig.settle();
            assert_eq!(rig.fs.audit().unwrap(), Audited::default());
            let own = rig.live_bytes() - rig.fs.admin().view().total(Total::OnlyHeld).unwrap();
            let has_orphans =
                history.snapshots.iter().any(|(_, it)| it.nodes.len() > it.released().nodes.len());
            history.has_restored |= has_orphans;
            if base.is_none() || !history.has_restored {
                assert_eq!(own, state.released().unique_bytes(), "some sharing was lost");
            }
            history.backup = Some((rig, snapshot.clone()));
        } else {
            history.backup = base.map(|base| (rig, base));
        }
        self.history = Some(history);
    }

    pub(super) fn delete_all_snapshots(&mut self) {
        let mut all = self.history.take().unwrap_or_default().snapshots;
        self.random.shuffle(&mut all);
        for (snapshot, state) in all {
            compare_tree(&self.rig.fs, snapshot.id.root(), &state, &mut self.random);
            self.rig.fs.delete_snapshots(&[snapshot.name]).unwrap();
            while self.rig.fs.reap_snapshots().unwrap() {}
        }
    }
}
