//! Tests of the filesystem with no mount, on a pool of very small packs.

mod audits;
mod checkpoints;
mod cleaner;
mod cross_checks;
mod failures;
mod frames;
mod migration;
mod model;
mod reference;
mod sharing;
mod snapshot_model;
mod snapshots;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;

use super::{Fs, Ino, Kind, NewInode};
use crate::code::Choice;
use crate::crypto::{KeyCost, KeySource, Secret};
use crate::pack::{Pack, shard};
use crate::pool::{Env, PACKS, Tuning};
use crate::service::{Layout, Opening, Policy, Scope, Service};
use crate::store::{Audited, CommitKind, Total};

/// Four disks, of which any two may be lost.
const DISKS: usize = 4;
const PACK: usize = 512 << 10;

struct Rig {
    service: Arc<Service>,
    fs: Arc<Fs>,
    layout: Layout,
    folder: TempDir,
    key: Option<Arc<dyn KeySource>>,
}

impl Rig {
    fn new(threaded: bool) -> Rig {
        Rig::tuned(threaded, |_| {})
    }

    fn compressed() -> Rig {
        Rig::tuned(false, |tuning| tuning.compression = 1)
    }

    fn encrypted(threaded: bool) -> Rig {
        Rig::with_key(threaded, Some(Arc::new(Secret::from("the key of a test"))), |it| {
            it.compression = 1
        })
    }

    fn tuned(threaded: bool, tune: impl FnOnce(&mut Tuning)) -> Rig {
        Rig::with_key(threaded, None, tune)
    }

    fn with_key(
        threaded: bool,
        key: Option<Arc<dyn KeySource>>,
        tune: impl FnOnce(&mut Tuning),
    ) -> Rig {
        // In memory if possible, where a sync costs nothing.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let disks = (0..DISKS).map(|disk| folder.path().join(format!("disk{disk}"))).collect();
        let tuning = Tuning {
            pack_bytes: PACK,
            tail_bytes: 32 << 10,
            log_bytes: 128 << 10,
            most_metadata_memory: 1 << 20,
            idle_after: Duration::MAX,
            // So that a test can fill a pack with any bytes.
            compression: 0,
            key_cost: KeyCost::LEAST,
            ..Tuning::default()
        };
        let mut env = Env::default();
        env.tuning = if threaded { tuning } else { tuning.inline() };
        tune(&mut env.tuning);
        Rig::open(env, Layout { disks, code: Choice::default() }, folder, key)
    }

    fn open(env: Env, layout: Layout, folder: TempDir, key: Option<Arc<dyn KeySource>>) -> Rig {
        let opening = Opening { key: key.clone(), ..Opening::or_creating() };
        let service = Service::open_on(env, &layout, Policy::default(), opening).unwrap();
        Rig { fs: service.fs(), service, layout, folder, key }
    }

    /// Closes the pool, or only commits and then crashes, and opens it again.
    fn remount(self, crash: bool) -> Rig {
        if crash { self.fs.sync() } else { self.service.close() }.unwrap();
        self.reopen()
    }

    /// Crashes, and opens the pool again.
    fn reopen(self) -> Rig {
        let Rig { service, fs, layout, folder, key } = self;
        let env = fs.admin().pool().env.clone();
        drop((service, fs));
        Rig::open(env, layout, folder, key)
    }

    /// Does all the upkeep there is to do.
    fn settle(&self) {
        let ends = (0..10_000).any(|_| !self.service.step(Scope::Everything).unwrap());
        assert!(ends, "upkeep never comes to an end");
    }

    fn file(&self, name: &str, data: &[u8]) -> Ino {
        let new = NewInode::plain(Kind::File, 0o644, 0, 0);
        let (ino, _) = self.fs.create(Ino::ROOT, Some(name.as_bytes()), new).unwrap();
        self.fs.write(ino, 0, data).unwrap();
        ino
    }

    /// Makes a file that shares all the data of `original`.
    fn copy(&self, original: Ino, name: &str) -> Ino {
        let copy = self.file(name, b"");
        self.fs.copy_range((original, 0), (copy, 0), u64::MAX).unwrap();
        copy
    }

    fn contents(&self, ino: Ino) -> Vec<u8> {
        self.fs.read(ino, 0, usize::MAX).unwrap().into()
    }

    fn live_bytes(&self) -> u64 {
        self.fs.admin().view().total(Total::Live).unwrap()
    }

    fn packs(&self) -> Vec<Pack> {
        self.fs.admin().view().packs(crate::pack::PackKey(0), usize::MAX).unwrap()
    }

    fn shard_files(&self, disk: usize) -> Vec<PathBuf> {
        let folders = self.layout.disks[disk].join(PACKS).read_dir().unwrap();
        let files = folders.flat_map(|folder| folder.unwrap().path().read_dir().unwrap());
        let files = files.map(Result::unwrap);
        let shards =
            files.filter(|file| file.file_name().to_str().and_then(shard::pack_of_file).is_some());
        shards.map(|file| file.path()).collect()
    }

    /// Checks that the rows agree with one another, and the shard files with the packs.
    fn audit(&self) {
        self.fs.admin().commit(CommitKind::SealAll).unwrap();
        while self.fs.migrate_step().unwrap() {}
        assert_eq!(self.fs.audit().unwrap(), Audited::default());
        let packs = self.packs();
        (0..DISKS).for_each(|disk| assert_eq!(self.shard_files(disk).len(), packs.len()));
    }
}

/// Random bytes, none of them zero.
fn noise(random: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    random.fill(&mut bytes);
    bytes.iter_mut().for_each(|byte| *byte = 1.max(*byte));
    bytes
}
