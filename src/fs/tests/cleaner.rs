//! What the cleaner moves, what it leaves, and that no one notices it at work.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::{DISKS, Rig, noise};
use crate::fs::{Ino, Settings};
use crate::store::CommitKind;

use crate::pack::Pack;
use crate::service::{Health, Scope};

/// A pool with one file in each of `count` packs of `len` bytes.
fn packed(count: usize, len: impl Fn(&Rig) -> usize) -> (Rig, Vec<(Ino, Vec<u8>)>) {
    let (rig, mut random) = (Rig::new(false), Rng::with_seed(1));
    let file = |index: usize| {
        let data = noise(&mut random, len(&rig));
        let ino = rig.file(&index.to_string(), &data);
        rig.fs.admin().commit(CommitKind::SealAll).unwrap();
        (ino, data)
    };
    let files = (0..count).map(file).collect();
    assert_eq!(rig.packs().len(), count);
    (rig, files)
}

fn keep_tenths(rig: &Rig, (ino, data): &mut (Ino, Vec<u8>), tenths: usize) {
    data.truncate(data.len() * tenths / 10);
    rig.fs.set(*ino, Settings { size: Some(data.len() as u64), ..Settings::default() }).unwrap();
}

fn assert_holds(rig: &Rig, files: &[(Ino, Vec<u8>)]) {
    for (ino, data) in files {
        assert!(rig.fs.read(*ino, 0, usize::MAX).unwrap() == *data, "{ino:?} differs");
    }
}

#[test]
fn mostly_dead_packs_are_rewritten_and_mostly_live_ones_left_alone() {
    let (rig, mut files) = packed(6, |rig| rig.fs.admin().pool().pack_capacity());
    let before = rig.packs();
    for (file, tenths) in files.iter_mut().zip([10, 9, 6, 2, 1, 0]) {
        keep_tenths(&rig, file, tenths);
    }
    rig.settle();
    rig.audit();
    let after = rig.packs();
    assert_eq!((&after[..3], after.len()), (&before[..3], 4));
    assert!(after[3].key > before[5].key && after[3].len == files[3].1.len() + files[4].1.len());
    assert_holds(&rig, &files);
}

#[test]
fn small_packs_are_merged_once_and_then_left_alone() {
    let (rig, files) = packed(30, |rig| rig.fs.admin().pack_unit());
    rig.settle();
    rig.audit();
    let merged = rig.packs();
    assert!(
        merged.len() <= 30 * rig.fs.admin().pack_unit() / rig.fs.admin().pool().pack_capacity() + 2
    );
    let rig = rig.remount(false);
    rig.settle();
    assert_eq!(rig.packs(), merged);
    assert_holds(&rig, &files);
}

#[test]
fn with_a_disk_away_and_room_to_spare_nothing_is_moved() {
    let (rig, mut files) = packed(3, |rig| rig.fs.admin().pool().pack_capacity());
    files.iter_mut().for_each(|file| keep_tenths(&rig, file, 1));
    let ids = |packs: Vec<Pack>| packs.iter().map(|pack| pack.id).collect::<Vec<_>>();
    let before = ids(rig.packs());
    std::fs::rename(&rig.layout.disks[0], rig.folder.path().join("away")).unwrap();
    let rig = rig.remount(true);
    rig.settle();
    assert_eq!(ids(rig.packs()), before);
}

#[test]
fn data_that_cannot_be_read_is_never_cleaned_away() {
    let (rig, mut files) = packed(1, |rig| rig.fs.admin().pool().pack_capacity());
    keep_tenths(&rig, &mut files[0], 1);
    let shards: Vec<_> = (0..DISKS).flat_map(|disk| rig.shard_files(disk)).collect();
    let saved: Vec<_> = shards.iter().map(|path| std::fs::read(path).unwrap()).collect();
    shards.iter().for_each(|path| std::fs::write(path, b"rot").unwrap());
    rig.settle();
    assert!(rig.fs.read(files[0].0, 0, 1).is_err());
    shards.iter().zip(saved).for_each(|(path, bytes)| std::fs::write(path, bytes).unwrap());
    assert_holds(&rig.remount(false), &files);
}

/// Stops the other threads when one ends, be it by a panic.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn cleaning_goes_unnoticed_by_readers_writers_and_repair() {
    const LEN: usize = 300_000;
    let (rig, mut random) = (Rig::new(true), Rng::with_seed(2));
    let mut file = |index: usize| {
        let data = noise(&mut random, LEN);
        (rig.file(&index.to_string(), &data), Mutex::new(data))
    };
    let files: Vec<_> = (0..6).map(&mut file).collect();
    let (stopped, cleanings, losses) =
        (AtomicBool::new(false), AtomicUsize::new(0), AtomicUsize::new(0));
    let repeat = |seed: u64, work: &dyn Fn(&mut Rng)| {
        let (_stop, mut random) = (Stop(&stopped), Rng::with_seed(seed));
        while !stopped.load(SeqCst) && cleanings.load(SeqCst).min(losses.load(SeqCst) * 5) < 150 {
            work(&mut random);
        }
    };
    let write = |random: &mut Rng| {
        let ((ino, data), len) = (&files[random.usize(..6)], random.usize(1..20_000));
        let (at, new, mut data) = (random.usize(..LEN - len), noise(random, len), data.lock());
        rig.fs.write(*ino, at as u64, &new).unwrap();
        data[at..at + len].copy_from_slice(&new);
        thread::yield_now();
    };
    let read = |random: &mut Rng| {
        let ((ino, data), at) =
            (&files[random.usize(..6)], random.usize(..2) * random.usize(..LEN));
        let data = data.lock();
        assert!(rig.fs.read(*ino, at as u64, LEN).unwrap() == data[at..], "{ino:?} differs");
    };
    let clean = |_: &mut Rng| {
        let store = rig.fs.admin();
        let lock = store.lock_maintenance();
        while store.drop_empty_packs(&lock).unwrap() {}
        cleanings.fetch_add(store.reclaim(&lock).unwrap().into(), SeqCst);
        drop(lock);
        thread::yield_now();
    };
    // Readers find the damage, and upkeep repairs it.
    let damage = |random: &mut Rng| {
        if let Some(path) = random.choice(rig.shard_files(0)) {
            let file = std::fs::File::options().write(true).open(path);
            losses.fetch_add(file.and_then(|file| file.set_len(0)).is_ok().into(), SeqCst);
        }
        rig.service.step(Scope::Everything).unwrap();
    };
    let jobs: [&(dyn Fn(&mut Rng) + Sync); 6] = [&write, &write, &read, &read, &clean, &damage];
    thread::scope(|scope| {
        for (seed, job) in (0..).zip(jobs) {
            scope.spawn(move || repeat(seed, job));
        }
    });
    let files: Vec<_> = files.into_iter().map(|(ino, data)| (ino, data.into_inner())).collect();
    let rig = rig.remount(false);
    assert_eq!(rig.service.scrub(&mut |_| true).unwrap().status.health, Health::Healthy);
    rig.audit();
    assert_eq!(rig.live_bytes(), 6 * LEN as u64);
    assert_holds(&rig, &files);
}

#[test]
fn staging_and_idle_work_go_unnoticed_by_readers_and_writers() {
    let rig = Rig::tuned(true, |tuning| tuning.idle_after = Duration::ZERO);
    let (stopped, rounds) = (AtomicBool::new(false), AtomicUsize::new(0));
    let repeat = |work: &mut dyn FnMut()| {
        let _stop = Stop(&stopped);
        while !stopped.load(SeqCst) && rounds.load(SeqCst) < 60 {
            work();
        }
    };
    let fill_a_file = |random: &mut Rng| {
        let (ino, mut data) = (rig.file(&random.u64(..).to_string(), b""), Vec::new());
        for _ in 0..40 {
            let at = if random.bool() { data.len() } else { random.usize(..=data.len()) };
            let new = noise(random, 9000);
            rig.fs.write(ino, at as u64, &new).unwrap();
            data.splice(at..data.len().min(at + new.len()), new);
            assert!(rig.contents(ino) == data, "{ino:?} differs");
        }
        rounds.fetch_add(1, SeqCst);
    };
    thread::scope(|scope| {
        for mut random in (0..3).map(Rng::with_seed) {
            scope.spawn(move || repeat(&mut || fill_a_file(&mut random)));
        }
        scope.spawn(|| repeat(&mut || rig.fs.sync().unwrap()));
        repeat(&mut || _ = rig.service.step(Scope::Everything).unwrap());
    });
    rig.settle();
    rig.audit();
}

#[test]
fn compact_ends_beside_a_mounts_upkeep_and_a_program_that_keeps_writing() {
    let (rig, mut random) = (Rig::new(true), Rng::with_seed(3));
    let mut file = |index: usize| {
        let data = noise(&mut random, super::PACK);
        (rig.file(&index.to_string(), &data), data)
    };
    let mut files: Vec<_> = (0..6).map(&mut file).collect();
    files.iter_mut().for_each(|file| keep_tenths(&rig, file, 6));
    rig.fs.sync().unwrap();
    let (before, busy, stopped) = (rig.packs(), rig.file("busy", b""), AtomicBool::new(false));
    rig.service.start(Box::new(drop));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !stopped.load(SeqCst) {
                rig.fs.write(busy, random.u64(..50_000), &noise(&mut random, 500)).unwrap();
                thread::sleep(Duration::from_millis(1));
            }
        });
        let _stop = Stop(&stopped);
        rig.service.compact(None, false, &mut |_| true).unwrap();
    });
    assert!(!before.is_empty() && rig.packs().iter().all(|pack| !before.contains(pack)));
    assert_holds(&rig.remount(false), &files);
}
