//! What a filesystem should do, written as plainly as possible.

use std::collections::BTreeMap;

use rustix::io::Errno;

use crate::fs::{Expect, Ino, Kind, NewInode, RenameMode};

pub(super) type Name = Vec<u8>;
/// A call that is wrong in several ways may fail with the error of any.
pub(super) type Outcome = Result<(), Vec<Errno>>;

#[derive(Clone)]
pub(super) struct Node {
    pub kind: Kind,
    pub mode: u16,
    pub owner: (u32, u32),
    /// A file's bytes or a link's text. Zero is never written, so it marks the holes.
    pub data: Vec<u8>,
    /// For each byte of a file that is not a hole, a number that only its copies have too.
    origins: Vec<u64>,
    pub xattrs: BTreeMap<Name, Vec<u8>>,
    pub entries: BTreeMap<Name, Ino>,
    pub held: bool,
}

#[derive(Clone)]
pub(super) struct Reference {
    pub nodes: BTreeMap<Ino, Node>,
    bytes_written: u64,
}

fn unless(faults: &[(bool, Errno)]) -> Outcome {
    let errors: Vec<_> = faults.iter().filter(|fault| fault.0).map(|fault| fault.1).collect();
    if errors.is_empty() { Ok(()) } else { Err(errors) }
}

impl Node {
    fn new(new: NewInode<'_>) -> Node {
        Node {
            kind: new.kind,
            mode: if new.kind == Kind::Symlink { new.mode } else { new.mode & !new.umask },
            owner: (new.uid, new.gid),
            data: new.target.to_vec(),
            origins: Vec::new(),
            xattrs: BTreeMap::new(),
            entries: BTreeMap::new(),
            held: false,
        }
    }

    pub(super) fn stored(&self) -> u64 {
        let holds_data = self.kind == Kind::File;
        self.data.iter().filter(|&&byte| holds_data && byte != 0).count() as u64
    }

    /// The file's bytes, grown to at least `size`.
    pub(super) fn contents(&mut self, size: usize) -> Result<&mut Vec<u8>, Vec<Errno>> {
        match self.kind {
            Kind::File => self.data.resize(self.data.len().max(size), 0),
            Kind::Directory => return Err(vec![Errno::ISDIR]),
            _ => return Err(vec![Errno::INVAL]),
        }
        Ok(&mut self.data)
    }

    fn put(&mut self, at: usize, data: &[u8], origins: &[u64]) -> Outcome {
        self.contents(at + data.len())?[at..][..data.len()].copy_from_slice(data);
        self.origins.resize(self.data.len(), 0);
        self.origins[at..][..data.len()].copy_from_slice(origins);
        Ok(())
    }

    pub(super) fn seek(&self, from: usize, hole: bool) -> Option<u64> {
        let rest = self.data.get(from..).filter(|rest| !rest.is_empty())?;
        let found = rest.iter().position(|&byte| (byte == 0) == hole);
        found.or(hole.then_some(rest.len())).map(|at| (from + at) as u64)
    }

    pub(super) fn set_xattr(&mut self, name: &[u8], value: &[u8], expect: Expect) -> Outcome {
        let exists = self.xattrs.contains_key(name);
        unless(&[
            (exists && expect == Expect::Absent, Errno::EXIST),
            (!exists && expect == Expect::Present, Errno::NODATA),
        ])?;
        self.xattrs.insert(name.to_vec(), value.to_vec());
        Ok(())
    }
}

impl Reference {
    pub(super) fn new(uid: u32, gid: u32) -> Reference {
        let root = Node::new(NewInode::plain(Kind::Directory, 0o755, uid, gid));
        Reference { nodes: [(Ino::ROOT, root)].into(), bytes_written: 0 }
    }

    pub(super) fn node(&mut self, ino: Ino) -> &mut Node {
        self.nodes.get_mut(&ino).unwrap()
    }

    pub(super) fn write(&mut self, ino: Ino, at: usize, data: &[u8]) -> Outcome {
        let origins = self.bytes_written..self.bytes_written + data.len() as u64;
        self.bytes_written = origins.end;
        self.node(ino).put(at, data, &Vec::from_iter(origins))
    }

    /// Returns the bytes copied.
    pub(super) fn copy(
        &mut self,
        (from, offset): (Ino, usize),
        (to, at): (Ino, usize),
        len: usize,
    ) -> Result<u64, Vec<Errno>> {
        let len = len.min(self.node(from).contents(0)?.len().saturating_sub(offset));
        self.node(to).contents(0)?;
        unless(&[(from == to && offset.abs_diff(at) < len, Errno::INVAL)])?;
        if len > 0 {
            let source = self.node(from);
            source.origins.resize(source.data.len(), 0);
            let (data, origins) =
                (source.data[offset..][..len].to_vec(), source.origins[offset..][..len].to_vec());
            self.node(to).put(at, &data, &origins)?;
        }
        Ok(len as u64)
    }

    /// Copies from a file of an earlier state.
    pub(super) fn restore(&mut self, source: &Node, to: Ino) -> Outcome {
        let mut origins = source.origins.clone();
        origins.resize(source.data.len(), 0);
        self.node(to).put(0, &source.data, &origins)
    }

    /// This state, as a pool has it that no program has open.
    pub(super) fn released(&self) -> Reference {
        let mut state = self.clone();
        state.nodes.values_mut().for_each(|node| node.held = false);
        state.collect();
        state
    }

    /// The bytes that all files store, with copies counted once.
    pub(super) fn unique_bytes(&self) -> u64 {
        self.unique_bytes_in([self])
    }

    /// The same for any states of this reference, together.
    pub(super) fn unique_bytes_in<'a>(
        &self,
        states: impl IntoIterator<Item = &'a Reference>,
    ) -> u64 {
        let mut is_live = vec![false; self.bytes_written as usize];
        for node in states.into_iter().flat_map(|state| state.nodes.values()) {
            let bytes = node.data.iter().zip(&node.origins).filter(|(byte, _)| **byte != 0);
            bytes.for_each(|(_, &origin)| is_live[origin as usize] = true);
        }
        is_live.into_iter().filter(|&is_live| is_live).count() as u64
    }

    fn is_dir(&self, ino: Ino) -> bool {
        self.nodes[&ino].kind == Kind::Directory
    }

    pub(super) fn child(&self, dir: Ino, name: &[u8]) -> Option<Ino> {
        self.nodes[&dir].entries.get(name).copied()
    }

    /// The directory of each of its names. The root is its own.
    pub(super) fn parents(&self, ino: Ino) -> Vec<Ino> {
        let names = self.nodes.iter().flat_map(|(&dir, node)| {
            node.entries.values().filter(move |&&child| child == ino).map(move |_| dir)
        });
        names.chain((ino == Ino::ROOT).then_some(ino)).collect()
    }

    pub(super) fn links(&self, ino: Ino) -> usize {
        let below = self.nodes[&ino].entries.values().filter(|&&child| self.is_dir(child));
        match self.parents(ino).len() {
            1 if self.is_dir(ino) => 2 + below.count(),
            names => names,
        }
    }

    fn contains(&self, dir: Ino, ino: Ino) -> bool {
        dir == ino || self.nodes[&dir].entries.values().any(|&child| self.contains(child, ino))
    }

    /// Drops the nodes that have no name and no holder.
    pub(super) fn collect(&mut self) {
        let named: Vec<Ino> =
            self.nodes.values().flat_map(|node| node.entries.values().copied()).collect();
        self.nodes.retain(|ino, node| node.held || *ino == Ino::ROOT || named.contains(ino));
    }

    fn naming_faults(&self, dir: Ino, name: &[u8]) -> [(bool, Errno); 3] {
        [
            (!self.is_dir(dir), Errno::NOTDIR),
            (self.links(dir) == 0, Errno::NOENT),
            (name.len() > 255, Errno::NAMETOOLONG),
        ]
    }

    /// What keeps `ino` from losing its name to a call that expects a directory, or expects none.
    fn removal_faults(&self, ino: Option<Ino>, is_dir: bool) -> [(bool, Errno); 3] {
        let is = |test: &dyn Fn(Ino) -> bool| ino.is_some_and(test);
        [
            (is(&|ino| self.is_dir(ino) && !is_dir), Errno::ISDIR),
            (is(&|ino| !self.is_dir(ino) && is_dir), Errno::NOTDIR),
            (is(&|ino| !self.nodes[&ino].entries.is_empty()), Errno::NOTEMPTY),
        ]
    }

    pub(super) fn create(
        &mut self,
        dir: Ino,
        name: Option<&[u8]>,
        new: NewInode,
        ino: Ino,
    ) -> Outcome {
        let mut node = Node::new(new);
        if self.nodes[&dir].mode & 0o2000 != 0 {
            node.owner.1 = self.nodes[&dir].owner.1;
            node.mode |= if new.kind == Kind::Directory { 0o2000 } else { 0 };
        }
        if let Some(name) = name {
            let taken = (self.child(dir, name).is_some(), Errno::EXIST);
            unless(&[&self.naming_faults(dir, name)[..], &[taken]].concat())?;
            self.node(dir).entries.insert(name.to_vec(), ino);
        } else {
            unless(&[(!self.is_dir(dir), Errno::NOTDIR)])?;
            node.held = true;
        }
        self.nodes.insert(ino, node);
        Ok(())
    }

    pub(super) fn link(&mut self, ino: Ino, dir: Ino, name: &[u8]) -> Outcome {
        let more =
            [(self.child(dir, name).is_some(), Errno::EXIST), (self.is_dir(ino), Errno::PERM)];
        unless(&[&self.naming_faults(dir, name)[..], &more].concat())?;
        self.node(dir).entries.insert(name.to_vec(), ino);
        Ok(())
    }

    pub(super) fn remove(&mut self, dir: Ino, name: &[u8], is_dir: bool) -> Outcome {
        let ino = self.child(dir, name);
        let faults = [self.naming_faults(dir, name), self.removal_faults(ino, is_dir)];
        unless(&[faults.as_flattened(), &[(ino.is_none(), Errno::NOENT)]].concat())?;
        self.node(dir).entries.remove(name);
        Ok(())
    }

    pub(super) fn rename(
        &mut self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        rename_mode: RenameMode,
    ) -> Outcome {
        let (ino, other) = (self.child(from.0, from.1), self.child(to.0, to.1));
        let swapped = other.filter(|_| rename_mode == RenameMode::Exchange);
        let replaced = other.filter(|_| rename_mode == RenameMode::Replace && other != ino);
        let faults = [
            self.naming_faults(from.0, from.1),
            self.naming_faults(to.0, to.1),
            self.removal_faults(replaced, ino.is_some_and(|ino| self.is_dir(ino))),
        ];
        let more = [
            (
                ino.is_none() || (rename_mode == RenameMode::Exchange && other.is_none()),
                Errno::NOENT,
            ),
            (rename_mode == RenameMode::Refuse && other.is_some(), Errno::EXIST),
            (ino.is_some_and(|ino| self.contains(ino, to.0)), Errno::INVAL),
            (swapped.is_some_and(|other| self.contains(other, from.0)), Errno::INVAL),
        ];
        unless(&[faults.as_flattened(), &more].concat())?;
        if ino != other {
            self.node(from.0).entries.remove(from.1);
            self.node(from.0).entries.extend(swapped.map(|other| (from.1.to_vec(), other)));
            self.node(to.0).entries.extend(ino.map(|ino| (to.1.to_vec(), ino)));
        }
        Ok(())
    }
}
