//! The library's `Pool`, as a program that embeds it sees it.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use cascadefs::Pool;
use cascadefs::code::Params;
use tempfile::TempDir;

fn disks(count: usize) -> (TempDir, Vec<PathBuf>) {
    let folder = tempfile::tempdir().unwrap();
    let disks = (0..count).map(|disk| folder.path().join(disk.to_string())).collect();
    (folder, disks)
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[test]
fn files_outlive_two_lost_disks_twice_over() {
    let (_folder, disks) = disks(6);
    let sizes = [0, 1, 5000, 3 << 20, 70 << 20];
    let pool = Pool::create(&disks, None).unwrap();
    for size in sizes {
        pool.write(size.to_string(), &noise(size as u64, size)).unwrap();
    }
    pool.close().unwrap();
    for lost in [[0, 3], [1, 2], [4, 5]] {
        lost.iter().for_each(|&disk| fs::remove_dir_all(&disks[disk]).unwrap());
        let pool = Pool::open(&disks).unwrap();
        for size in sizes {
            assert!(
                pool.read(size.to_string()).unwrap() == noise(size as u64, size),
                "{size} without {lost:?}"
            );
        }
        pool.rebuild().unwrap();
    }
}

#[test]
fn names_and_contents_change_as_on_any_filesystem() {
    let (_folder, disks) = disks(3);
    let pool = Pool::create(&disks, Some(Params::new(3, 2, 2, 1).unwrap())).unwrap();
    pool.create_dir("/a").unwrap();
    pool.write("a/one", b"0123456789").unwrap();
    pool.write_at("a/one", 8, b"abcd").unwrap();
    pool.rename("a/one", "two").unwrap();
    pool.remove("a").unwrap();
    pool.sync().unwrap();
    let mut buffer = [0; 10];
    assert_eq!(pool.read_at("two", 6, &mut buffer).unwrap(), 6);
    assert_eq!(&buffer[..6], b"67abcd");
    assert_eq!(pool.read_dir("/").unwrap(), ["two"]);
    assert_eq!(pool.read("a/one").unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn a_pool_is_open_once_and_needs_k_disks() {
    let (_folder, disks) = disks(6);
    assert!(Pool::open(&disks).unwrap_err().to_string().contains("no pool"));
    let pool = Pool::create(&disks, None).unwrap();
    assert_eq!(Pool::open(&disks).unwrap_err().kind(), ErrorKind::ResourceBusy);
    drop(pool);
    assert_eq!(Pool::create(&disks, None).unwrap_err().kind(), ErrorKind::AlreadyExists);
    disks[..3].iter().for_each(|disk| fs::remove_dir_all(disk).unwrap());
    let message = Pool::create(&disks, None).unwrap_err().to_string();
    assert!(message.starts_with("only 3 of 6 disks found; 4 are needed"), "{message}");
}

#[test]
fn a_file_that_is_replaced_while_it_is_read_comes_whole() {
    let folder = tempfile::tempdir().unwrap();
    let disks: Vec<_> = (0..3).map(|disk| folder.path().join(disk.to_string())).collect();
    let pool = Pool::create(&disks, None).unwrap();
    let replace = |round: u8| {
        pool.write("next", &vec![round; 3 << 20])
            .and_then(|()| pool.rename("next", "file"))
            .unwrap()
    };
    replace(0);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| (1..40).for_each(replace));
        while !writer.is_finished() {
            let data = pool.read("file").unwrap();
            assert!(data == vec![data[0]; 3 << 20]);
        }
    });
}

#[test]
fn an_encrypted_pool_keeps_snapshots_and_tells_how_it_stands() {
    let (_folder, disks) = disks(3);
    assert!(Pool::create_encrypted(&disks, None, b"short").is_err());
    let pool = Pool::create_encrypted(&disks, None, b"the first key").unwrap();
    pool.write("notes", b"old").unwrap();
    pool.create_snapshot("monday").unwrap();
    pool.write("notes", b"new").unwrap();
    assert!(pool.status().unwrap().is_healthy);
    pool.change_key(b"the second key").unwrap();
    pool.close().unwrap();

    fs::remove_dir_all(&disks[1]).unwrap();
    assert!(Pool::open(&disks).is_err() && Pool::open_encrypted(&disks, b"the first key").is_err());
    let pool = Pool::open_encrypted(&disks, b"the second key").unwrap();
    assert_eq!(pool.snapshots().unwrap()[0].name, "monday");
    assert_eq!(pool.read(".snapshots/monday/notes").unwrap(), b"old");
    let status = pool.status().unwrap();
    assert_eq!((status.is_healthy, status.is_damaged, status.losses_survived), (false, false, 0));
    assert!(status.problems[0].contains(disks[1].to_str().unwrap()), "{status:?}");
    pool.delete_snapshot("monday").unwrap();
    assert_eq!(pool.snapshots().unwrap(), []);
}
