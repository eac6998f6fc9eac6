//! Cuts the power at every I/O with which a pool that the format 1 release wrote is migrated.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;

use super::drive::{Drive, Node, Survival};
use super::layout::{AMPLE, SMALL_PACK};
use super::mishaps::stop_after;
use super::run::{RESERVE, Run};
use super::stories::at_each_cut;
use crate::code::Params;
use crate::disk::BLOCK;
use crate::fs::{Fs, Ino, Kind, NewInode, Protection, Visit};
use crate::pack::PackKey;
use crate::pool::{MIRROR, Memory, Tuning};
use crate::service::{Access, Health, Scope, Service};

const ALL: [usize; 6] = [0, 1, 2, 3, 4, 5];
/// Where each copy of the superblock has its version.
const VERSIONS_AT: [u64; 2] = [(16 << 10) + 8, (272 << 10) + 8];

/// The disks of the fixture, which end as a crash leaves them.
static RELEASED: LazyLock<[Drive; 6]> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    let archive = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1.tar.gz");
    let mut tar = Command::new("tar");
    assert!(tar.args(["-xzf", archive]).current_dir(folder.path()).status().unwrap().success());
    ALL.map(|disk| {
        let mut drive = Drive::default();
        load(&mut drive, &folder.path().join(format!("disk{disk}")), "");
        drive
    })
});

fn load(drive: &mut Drive, disk: &Path, folder: &str) {
    for entry in disk.join(folder).read_dir().unwrap() {
        let path = entry.unwrap().path();
        let name = path.strip_prefix(disk).unwrap().to_str().unwrap();
        let Node::File(file) = drive.make(name, path.is_file()).unwrap() else {
            load(drive, disk, name);
            continue;
        };
        let content = drive.file_mut(file);
        let blocks = content.write(0, &[Bytes::from(std::fs::read(&path).unwrap())]);
        content.owe(blocks);
        content.flush(Survival::Everything, &mut Rng::with_seed(0));
    }
    drive.sync_folder(folder);
}

fn released() -> Run {
    let mut run = Run::with(Rng::with_seed(0), 6, Params::new(6, 4, 5, 4).unwrap());
    run.tuning = Tuning { background_threads: false, ..Tuning::default() };
    for (port, drive) in run.host.world().ports.iter_mut().zip(RELEASED.iter()) {
        (port.drive, port.room) = (drive.clone(), 8 * RESERVE);
    }
    run
}

fn open(run: &Run, access: Access) -> Arc<Service> {
    run.open_on(&run.host, access).unwrap()
}

/// A digest of the data under each name.
fn describe(fs: &Fs) -> BTreeMap<PathBuf, u64> {
    let mut tree = BTreeMap::new();
    let describe = |path: &Path, visit| {
        let mut hasher = DefaultHasher::new();
        match visit {
            Visit::Entry(ino, Kind::File) => {
                let mut at = 0;
                while let Ok(start) = fs.next_data(ino, at) {
                    at = fs.next_hole(ino, start)?;
                    (start, fs.read(ino, start, (at - start) as usize)?).hash(&mut hasher);
                }
            }
            Visit::Failed(error) => return Err(error),
            _ => {}
        }
        tree.insert(path.to_owned(), hasher.finish());
        Ok(())
    };
    fs.walk(Ino::ROOT, describe).unwrap();
    tree
}

/// Opens the pool, shares one file's data under an immutable name, and migrates the rest.
fn migrate(run: &mut Run, access: Access) {
    let Ok(service) = run.open_on(&run.host, access) else { return };
    let fs = service.fs();
    let copy = || {
        let (original, new) =
            (fs.lookup(Ino::ROOT, b"random")?.0, NewInode::plain(Kind::File, 0, 0, 0));
        let (copy, _) = fs.create(Ino::ROOT, None, new)?;
        fs.copy_range((original, 0), (copy, 0), u64::MAX)?;
        fs.link(copy, Ino::ROOT, b"copy")?;
        fs.protect(copy, Protection { immutable: true, append_only: false })?;
        fs.sync()
    };
    let _ = copy();
    while service.step(Scope::Everything).unwrap_or(false) {}
    let _ = service.close();
}

fn versions(run: &Run, port: usize) -> [u8; 2] {
    let drive = &run.host.world().ports[port].drive;
    let mirror = drive.named_files().find(|(name, _)| *name == MIRROR).unwrap().1;
    VERSIONS_AT.map(|at| {
        let mut block = [0; BLOCK];
        drive.file(mirror).read(at, &mut block).unwrap();
        block[0]
    })
}

fn survives_each_cut(present: &[usize], access: Access) {
    let expected = describe(&open(&released(), Access::ReadOnly).fs());
    assert!(expected.len() > 250);
    let check = |service: &Service| {
        let mut tree = describe(&service.fs());
        let copy = tree.remove(Path::new("/copy"));
        assert!(tree == expected && copy.is_none_or(|copy| copy == tree[Path::new("/random")]));
        copy.is_some()
    };
    let before = || {
        let mut run = released();
        run.restart_with(present);
        run
    };
    let after = |run: &mut Run| {
        run.restart_with(present);
        // Once a row of format 2 is durable, no disk in use may show an older release a way in.
        if check(&open(run, Access::ReadOnly)) {
            present.iter().for_each(|&port| assert_eq!(versions(run, port), [2, 2]));
        }
        run.restart_with(&ALL);
        let service = open(run, Access::Write);
        service.rebuild(&run.layout(), false, &mut stop_after(10_000)).unwrap();
        let scrubbed = service.scrub(&mut stop_after(10_000)).unwrap();
        assert_eq!((scrubbed.status.health, scrubbed.errors_found), (Health::Healthy, 0));
        assert!(!service.fs().is_migrating().unwrap());
        service.close().unwrap();
        drop(service);
        run.restart_with(&[0, 1, 4, 5]);
        check(&open(run, Access::ReadOnly));
    };
    at_each_cut(before, |run| migrate(run, access), after);
}

#[test]
fn a_cut_at_any_io_of_the_migration_loses_nothing() {
    survives_each_cut(&ALL, Access::Write);
}

#[test]
fn nor_does_one_with_a_disk_away_that_returns_later() {
    survives_each_cut(&[1, 2, 3, 4, 5], Access::Write);
}

#[test]
fn nor_does_one_in_a_degraded_mount_with_only_k_disks() {
    survives_each_cut(&[2, 3, 4, 5], Access::Degraded);
}

#[test]
fn an_upgraded_pool_that_is_left_idle_keeps_its_full_packs() {
    // The fixture has one small pack, so a pool with many full ones is taken back to format 1 too.
    let mut rewound = Run::with_memory(Memory::LEAST);
    rewound.put("/f1", 0, 20 * SMALL_PACK);
    assert!(rewound.mounted().fs().rewind_to_format_1().unwrap());
    rewound.crash(true);
    rewound.tuning.memory = AMPLE;
    [released(), rewound].into_iter().for_each(keeps_its_packs_when_idle);
}

fn keeps_its_packs_when_idle(mut run: Run) {
    let service = open(&run, Access::Write);
    let store = service.fs().admin();
    let packs = || store.view().packs(PackKey(0), usize::MAX).unwrap();
    let full = packs();
    run.start_background(&service);
    run.service = Some(service.clone());
    assert!(run.idle(Duration::from_secs(120)) && !service.fs().is_migrating().unwrap());
    assert!(!full.is_empty() && full.iter().all(|pack| packs().contains(pack)));
}
