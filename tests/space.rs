//! Pools that fill up, on small disks in memory. These tests must run as root.

mod common;

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use common::{Pool, bytes_under, noise, wait_until};
use rustix::mount::{MountFlags, mount};
use rustix::process::Signal;

const MIB: u64 = 1 << 20;
const FILE: usize = 300_000;

/// The size of each disk. `SPACE_DISK_MIB=512` runs these tests on larger ones.
fn disk_bytes() -> u64 {
    std::env::var("SPACE_DISK_MIB").map_or(48, |size| size.parse().unwrap()) * MIB
}

/// A mounted pool with the code 4+2, each disk on a filesystem of its own.
fn small_pool(disks: usize) -> Pool {
    let mut pool = Pool::with(disks, "");
    let size = std::ffi::CString::new(format!("size={}", disk_bytes())).unwrap();
    for disk in &pool.disks {
        fs::create_dir(disk).unwrap();
        mount("none", disk, "tmpfs", MountFlags::empty(), &*size).unwrap();
    }
    let folders = pool.disks.iter().map(|disk| disk.join("pool")).collect();
    pool.configure(folders, "[code]\nn = 6\nk = 4");
    pool.mount();
    pool
}

fn free(path: &Path) -> u64 {
    let space = rustix::fs::statvfs(path).unwrap();
    space.f_bavail * space.f_frsize
}

fn path_of(pool: &Pool, number: u64) -> PathBuf {
    pool.mnt.join(number.to_string())
}

#[track_caller]
fn assert_full(error: io::Error) {
    assert_eq!(error.kind(), ErrorKind::StorageFull, "{error}");
}

/// Writes numbered files until there is no room, and returns the numbers of the whole ones.
fn fill(pool: &Pool, first: u64) -> Vec<u64> {
    let fits = |&number: &u64| {
        fs::write(path_of(pool, number), noise(number, FILE)).map_err(assert_full).is_ok()
    };
    (first..).take_while(fits).collect()
}

fn bytes_of(files: &[u64]) -> u64 {
    (files.len() * FILE) as u64
}

#[track_caller]
fn assert_holds(pool: &Pool, files: &[u64]) {
    for &number in files {
        assert!(fs::read(path_of(pool, number)).unwrap() == noise(number, FILE), "file {number}");
    }
}

fn remove(pool: &Pool, files: &[u64]) {
    files.iter().for_each(|&number| fs::remove_file(path_of(pool, number)).unwrap());
}

fn sync(pool: &Pool) -> io::Result<()> {
    File::open(&pool.mnt)?.sync_all()
}

/// Takes all the room that is left on a disk's filesystem.
fn crowd(pool: &Pool, disk: usize) -> PathBuf {
    let path = pool.disk_path(disk).join("stranger");
    assert_full(io::copy(&mut io::repeat(1), &mut File::create(&path).unwrap()).unwrap_err());
    path
}

#[test]
fn a_pool_holds_what_df_promised_and_what_is_deleted_can_be_written_again() {
    let pool = small_pool(6);
    let (promised, ideal) = (free(&pool.mnt), 4 * disk_bytes());
    let files = fill(&pool, 0);
    println!("{} bytes fit; df promised {promised}, and k/n is {ideal}", bytes_of(&files));
    assert!(bytes_of(&files) >= ideal * 3 / 4);
    assert!(bytes_of(&files).abs_diff(promised) < promised / 33);
    assert!(free(&pool.mnt) < MIB);

    let (odd, even): (Vec<u64>, Vec<u64>) = files.iter().partition(|&number| number % 2 == 1);
    remove(&pool, &odd);
    // A file goes when the kernel has forgotten it, a moment after its name.
    // The one that did not fit may be there too.
    let files = || pool.status()["files"].as_u64().unwrap() as usize;
    wait_until("the files are gone", || files() <= even.len() + 1);
    let (promised, again) = (free(&pool.mnt), fill(&pool, 1 << 20));
    println!("{} of {} fit again; df promised {promised}", bytes_of(&again), bytes_of(&odd));
    assert!(bytes_of(&again) >= bytes_of(&odd) * 4 / 5);
    assert!(bytes_of(&again).abs_diff(promised) < promised / 12);
    pool.remount();
    assert_holds(&pool, &[even, again].concat());
    assert_eq!(pool.health(), "healthy");
}

#[test]
fn a_full_pool_keeps_what_it_accepted_and_can_always_be_emptied() {
    let pool = small_pool(6);
    fs::write(pool.mnt.join("log"), "").unwrap();
    let (empty, files) = (free(&pool.mnt), fill(&pool, 0));
    // The last bytes go to data that is synced a little at a time, and then to names.
    let mut log = File::options().append(true).open(pool.mnt.join("log")).unwrap();
    while log.write_all(&[1; 3000]).map_err(assert_full).is_ok() {
        log.sync_all().unwrap();
    }
    drop(log);
    let name = |number| pool.mnt.join(format!("{number:0250}"));
    assert_full((0..).find_map(|number| File::create(name(number)).err()).unwrap());
    sync(&pool).unwrap();
    pool.stop_daemon(Signal::KILL);
    pool.mount();
    assert_holds(&pool, &files);

    File::options().write(true).open(path_of(&pool, 0)).unwrap().set_len(1).unwrap();
    fs::rename(path_of(&pool, 1), path_of(&pool, 2)).unwrap();
    for entry in pool.mnt.read_dir().unwrap() {
        fs::remove_file(entry.unwrap().path()).unwrap();
    }
    wait_until("the room comes back", || free(&pool.mnt) > empty * 9 / 10);
    assert!(bytes_of(&fill(&pool, 0)) > empty * 9 / 10);
    assert_eq!(pool.health(), "healthy");
}

#[test]
fn a_pool_filled_with_attributes_alone_can_be_emptied_and_used_again() {
    let pool = small_pool(6);
    let (empty, value) = (free(&pool.mnt), noise(1, 30_000));
    let add = |number| -> io::Result<()> {
        let file = File::create(path_of(&pool, number))?;
        Ok(rustix::fs::fsetxattr(file, "user.a", &value, rustix::fs::XattrFlags::empty())?)
    };
    assert_full((0..).find_map(|number| add(number).err()).unwrap());
    sync(&pool).unwrap();
    for entry in pool.mnt.read_dir().unwrap() {
        fs::remove_file(entry.unwrap().path()).unwrap();
    }
    wait_until("the room comes back", || free(&pool.mnt) > empty * 3 / 4);
    assert!(bytes_of(&fill(&pool, 0)) > empty * 3 / 4);
    assert_eq!(pool.health(), "healthy");
}

#[test]
fn a_file_can_be_overwritten_until_ten_times_the_pool_has_passed_through() {
    let pool = small_pool(6);
    let (size, mut random) = (free(&pool.mnt), fastrand::Rng::with_seed(1));
    let (path, mut data) = (pool.mnt.join("file"), noise(0, size as usize * 2 / 3));
    fs::write(&path, &data).unwrap();
    let (file, mut written) = (File::options().write(true).open(&path).unwrap(), 0);
    while written < 10 * size {
        let len = random.usize(1..256 << 10);
        let at = random.usize(..data.len() - len);
        random.fill(&mut data[at..at + len]);
        file.write_all_at(&data[at..at + len], at as u64).unwrap();
        written += len as u64;
    }
    drop(file);
    pool.remount();
    assert!(fs::read(&path).unwrap() == data);
    assert_eq!(pool.health(), "healthy");
}

#[test]
fn files_with_no_name_give_their_space_back_on_close_and_after_a_crash() {
    let pool = small_pool(6);
    let used = || pool.disks.iter().map(|disk| bytes_under(&disk.join("packs"))).sum::<u64>();
    for crash in [false, true] {
        let mut files = [File::create(pool.mnt.join("a")), tempfile::tempfile_in(&pool.mnt)]
            .map(Result::unwrap);
        fs::remove_file(pool.mnt.join("a")).unwrap();
        for file in &mut files {
            file.write_all(&noise(1, 8 << 20)).unwrap();
            file.sync_all().unwrap();
        }
        assert!(used() > 20 * MIB);
        if crash {
            pool.stop_daemon(Signal::KILL);
            pool.mount();
        }
        drop(files);
        wait_until("the shards are gone", || used() < MIB);
    }
}

#[test]
fn new_data_goes_around_a_disk_that_something_else_has_filled() {
    let pool = small_pool(7);
    crowd(&pool, 3);
    let files = fill(&pool, 0);
    assert!(bytes_of(&files) >= 3 * disk_bytes());
    pool.unmount();
    // Each pack has all its shards, so two more disks may go.
    fs::remove_file(pool.disk_path(3).join("stranger")).unwrap();
    pool.run(&["rebuild"]).exits(0);
    (0..2).for_each(|disk| pool.remove_disk(disk));
    pool.mount();
    assert_holds(&pool, &files);
}

/// Writes 100 files and syncs, with `late` more after the sync. Then something else fills `disks`.
fn crowded_pool(late: u64, disks: &[usize]) -> (Pool, Vec<u64>, Vec<PathBuf>) {
    let (pool, files) = (small_pool(6), Vec::from_iter(0..100 + late));
    for &number in &files {
        fs::write(path_of(&pool, number), noise(number, FILE)).unwrap();
        if number == 99 {
            sync(&pool).unwrap();
        }
    }
    let strangers = disks.iter().map(|&disk| crowd(&pool, disk)).collect();
    (pool, files, strangers)
}

/// Takes the strangers away, and checks that the pool recovers by itself and holds just `files`.
fn assert_recovers(pool: &Pool, files: &[u64], strangers: &[PathBuf]) {
    strangers.iter().for_each(|path| fs::remove_file(path).unwrap());
    wait_until("the pool is whole", || sync(pool).is_ok() && pool.health() == "healthy");
    pool.remount();
    assert_holds(pool, files);
    assert!((0..100).all(|number| files.contains(&number) || !path_of(pool, number).exists()));
}

#[test]
fn when_something_else_fills_disks_writes_get_enospc_and_nothing_accepted_is_lost() {
    for disks in [&[2][..], &[0, 1, 2, 3, 4, 5]] {
        let (pool, mut files, strangers) = crowded_pool(2, disks);
        files.extend(fill(&pool, 1000));
        // What was accepted before the pool could know may have to wait for room.
        let _ = sync(&pool).map_err(assert_full);
        assert_full(fs::write(pool.mnt.join("more"), noise(0, FILE)).unwrap_err());
        // With one disk full, narrower packs fill the others, up to a rest that is too small for a file.
        let most_free = if disks.len() == 1 { FILE as u64 } else { 0 };
        assert!(free(&pool.mnt) <= most_free, "{} bytes are free", free(&pool.mnt));
        assert_holds(&pool, &files);
        remove(&pool, &files[..5]);
        assert_recovers(&pool, &files[5..], &strangers);
    }
}

#[test]
fn deleting_makes_room_on_disks_that_something_else_has_filled() {
    let (pool, files, strangers) = crowded_pool(0, &[0, 1, 2, 3, 4, 5]);
    pool.remount();
    assert_eq!(free(&pool.mnt), 0);
    remove(&pool, &files[..90]);
    sync(&pool).unwrap();
    let mut kept = fill(&pool, 1000);
    assert!(kept.len() > 10);
    kept.extend(&files[90..]);
    assert_recovers(&pool, &kept, &strangers);
}

#[test]
fn the_space_of_a_fragmented_file_is_free_as_soon_as_it_is_deleted() {
    let pool = small_pool(6);
    let (old, new) = (path_of(&pool, 0), path_of(&pool, 1));
    let file = File::create(&old).unwrap();
    let pieces = 6000;
    (0..pieces).for_each(|at| file.write_all_at(&noise(at, 4096), at * 8192).unwrap());
    file.sync_all().unwrap();
    drop(file);
    let (before, file) = (free(&pool.mnt), File::create(new).unwrap());

    fs::remove_file(old).unwrap();
    // The cleaner leaves a little dead space in packs, which `df` does not promise.
    let wanted = before + pieces * 4096 * 7 / 8;
    assert!(free(&pool.mnt) >= wanted, "{} bytes are free, of {wanted}", free(&pool.mnt));
    rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, wanted).unwrap();
}
