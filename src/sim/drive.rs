//! One simulated filesystem: what its cache shows, what its medium holds, and what lies between.
//!
//! Files are sparse, and blocks are shared between the cache, the medium and copies of the drive.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use rustix::io::Errno;

use crate::disk::BLOCK;

const SECTOR: usize = 512;
static ZEROS: [u8; BLOCK] = [0; BLOCK];

type Blocks = BTreeMap<u64, Bytes>;

/// How much of what was not synced reaches the medium.
#[derive(Clone, Copy)]
pub(super) enum Survival {
    Nothing,
    Everything,
    /// Any of the writes, in any order, some of them torn.
    Some,
}

impl Survival {
    pub(super) fn any(rng: &mut Rng) -> Survival {
        [Survival::Nothing, Survival::Everything, Survival::Some, Survival::Some][rng.usize(..4)]
    }

    fn keeps(self, rng: &mut Rng) -> bool {
        match self {
            Survival::Nothing => false,
            Survival::Everything => true,
            Survival::Some => rng.bool(),
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Content {
    cache: Blocks,
    medium: Blocks,
    /// The writes since the last sync, oldest first.
    dirty: Vec<(u64, Bytes)>,
    /// Blocks that give an error until they are written again.
    unreadable: BTreeSet<u64>,
}

fn block_of(blocks: &Blocks, number: u64) -> &[u8] {
    blocks.get(&number).map_or(&ZEROS, |block| block)
}

impl Content {
    pub(super) fn len(&self) -> u64 {
        self.cache.last_key_value().map_or(0, |(last, _)| (last + 1) * BLOCK as u64)
    }

    pub(super) fn read(&self, mut offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        while !buffer.is_empty() {
            let (number, start) = (offset / BLOCK as u64, offset as usize % BLOCK);
            if self.unreadable.contains(&number) {
                return Err(Errno::IO.into());
            }
            let (part, rest) = buffer.split_at_mut(buffer.len().min(BLOCK - start));
            part.copy_from_slice(&block_of(&self.cache, number)[start..][..part.len()]);
            (offset, buffer) = (offset + part.len() as u64, rest);
        }
        Ok(())
    }

    /// Writes to the cache, and returns the blocks that the medium is owed.
    pub(super) fn write(&mut self, mut offset: u64, parts: &[Bytes]) -> Vec<(u64, Bytes)> {
        let mut written = Vec::new();
        for mut part in parts.iter().cloned() {
            while !part.is_empty() {
                let (number, start) = (offset / BLOCK as u64, offset as usize % BLOCK);
                let mut block = part.split_to(part.len().min(BLOCK - start));
                offset += block.len() as u64;
                if block.len() < BLOCK {
                    let mut whole = block_of(&self.cache, number).to_vec();
                    whole[start..][..block.len()].copy_from_slice(&block);
                    block = whole.into();
                }
                self.unreadable.remove(&number);
                self.cache.insert(number, block.clone());
                written.push((number, block));
            }
        }
        written
    }

    /// Queues blocks for the next sync.
    pub(super) fn owe(&mut self, blocks: impl IntoIterator<Item = (u64, Bytes)>) {
        self.dirty.extend(blocks);
    }

    /// Ends the writes under way. The cache keeps even those that the medium does not get.
    pub(super) fn flush(&mut self, survival: Survival, rng: &mut Rng) {
        let mut dirty = std::mem::take(&mut self.dirty);
        let disorderly = matches!(survival, Survival::Some);
        if disorderly {
            rng.shuffle(&mut dirty);
        }
        for (number, mut block) in dirty {
            if disorderly && rng.u8(..4) == 0 {
                let mut torn = block_of(&self.medium, number).to_vec();
                let sectors = torn.chunks_mut(SECTOR).zip(block.chunks(SECTOR));
                sectors.filter(|_| rng.bool()).for_each(|(old, new)| old.copy_from_slice(new));
                block = torn.into();
            }
            if survival.keeps(rng) {
                self.medium.insert(number, block);
            }
        }
    }

    pub(super) fn uncache(&mut self) {
        self.cache = self.medium.clone();
        self.cache.extend(self.dirty.iter().cloned());
    }

    /// A random block of the medium. The first few, where headers and checksums lie, are likelier.
    pub(super) fn any_block(&self, rng: &mut Rng) -> Option<u64> {
        let among = if rng.bool() { self.medium.len() } else { self.medium.len().min(8) };
        self.medium.keys().nth(rng.usize(..among.max(1))).copied()
    }

    pub(super) fn spoil(&mut self, block: u64) {
        self.unreadable.insert(block);
    }

    /// Flips a bit of a block, or makes it unreadable.
    fn rot(&mut self, rng: &mut Rng) {
        let Some(number) = self.any_block(rng) else { return };
        if rng.u8(..4) == 0 {
            return self.spoil(number);
        }
        let mut block = block_of(&self.medium, number).to_vec();
        let within = if rng.bool() { 64 } else { BLOCK };
        block[rng.usize(..within)] ^= 1 << rng.u8(..8);
        self.medium.insert(number, block.into());
        if rng.bool() {
            self.uncache();
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Node {
    Folder,
    File(u64),
}

/// Names set or removed together.
type Edit = Vec<(String, Option<Node>)>;
type Names = BTreeMap<String, Node>;

#[derive(Clone, Default)]
pub(super) struct Drive {
    files: BTreeMap<u64, Arc<Content>>,
    next_file: u64,
    names: Names,
    durable: Names,
    /// The edits that no sync of their folder has covered, oldest first.
    pending: Vec<Edit>,
}

fn folder_of(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(folder, _)| folder)
}

fn apply(names: &mut Names, edit: &Edit) {
    for (name, node) in edit {
        match node {
            Some(node) => names.insert(name.clone(), *node),
            None => names.remove(name),
        };
    }
}

impl Drive {
    pub(super) fn find(&self, name: &str) -> io::Result<Node> {
        let root = name.is_empty().then_some(Node::Folder);
        Ok(root.or_else(|| self.names.get(name).copied()).ok_or(Errno::NOENT)?)
    }

    /// Makes a file or a folder, unless there is one.
    pub(super) fn make(&mut self, name: &str, is_file: bool) -> io::Result<Node> {
        self.find(name).or_else(|_| {
            self.find(folder_of(name))?;
            self.next_file += 1;
            let node = if is_file { Node::File(self.next_file) } else { Node::Folder };
            self.files.insert(self.next_file, Arc::default());
            self.edit(vec![(name.into(), Some(node))]);
            Ok(node)
        })
    }

    pub(super) fn edit(&mut self, edit: Edit) {
        apply(&mut self.names, &edit);
        self.pending.push(edit);
    }

    pub(super) fn sync_folder(&mut self, folder: &str) {
        for edit in self.pending.extract_if(.., |edit| folder_of(&edit[0].0) == folder) {
            apply(&mut self.durable, &edit);
        }
    }

    pub(super) fn list(&self, folder: &str) -> impl Iterator<Item = String> {
        let inside = self.names.keys().filter(move |name| folder_of(name) == folder);
        inside.map(move |name| name[folder.len()..].trim_start_matches('/').to_owned())
    }

    pub(super) fn named_files(&self) -> impl Iterator<Item = (&String, u64)> {
        self.names.iter().filter_map(|(name, node)| match node {
            Node::File(file) => Some((name, *file)),
            Node::Folder => None,
        })
    }

    pub(super) fn file(&self, file: u64) -> &Content {
        &self.files[&file]
    }

    pub(super) fn file_mut(&mut self, file: u64) -> &mut Content {
        Arc::make_mut(self.files.entry(file).or_default())
    }

    pub(super) fn used(&self) -> u64 {
        self.named_files().map(|(_, file)| (self.file(file).cache.len() * BLOCK) as u64).sum()
    }

    /// A random file. Half the time it is the mirror.
    pub(super) fn any_file(&self, rng: &mut Rng) -> Option<u64> {
        let all = rng.bool();
        let files = self.named_files().filter(|(name, _)| all || *name == "mirror");
        rng.choice(files.map(|(_, file)| file).collect::<Vec<_>>())
    }

    pub(super) fn rot(&mut self, rng: &mut Rng) {
        if let Some(file) = self.any_file(rng) {
            self.file_mut(file).rot(rng);
        }
    }

    /// Deletes every name. Files that are open go on working.
    pub(super) fn empty(&mut self) {
        (self.names, self.durable, self.pending) = Default::default();
    }

    pub(super) fn lose_power(&mut self, rng: &mut Rng) {
        let (of_names, of_data) = (Survival::any(rng), Survival::any(rng));
        for edit in self.pending.drain(..).filter(|_| of_names.keeps(rng)) {
            apply(&mut self.durable, &edit);
        }
        // A folder sorts before its contents, so those of a lost one are lost too.
        self.names.clear();
        for (name, node) in std::mem::take(&mut self.durable) {
            if self.find(folder_of(&name)).is_ok() {
                self.names.insert(name, node);
            }
        }
        self.durable = self.names.clone();
        let named: BTreeSet<u64> = self.named_files().map(|(_, file)| file).collect();
        self.files.retain(|file, _| named.contains(file));
        for content in self.files.values_mut().map(Arc::make_mut) {
            content.flush(of_data, rng);
            content.uncache();
        }
    }
}
