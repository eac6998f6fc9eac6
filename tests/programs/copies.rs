//! `cp` shares data.

use std::fs::{self, File};
use std::hint::black_box;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::thread;

use rustix::process::{Signal, kill_process};

use crate::common::{Pool, Tree, as_on_ext4, bytes_under, has_ended, noise, shell, wait_until};
use crate::fixture::map_new;

fn used_bytes(pool: &Pool) -> u64 {
    let stat = rustix::fs::statvfs(&pool.mnt).unwrap();
    (stat.f_blocks - stat.f_bfree) * stat.f_frsize
}

#[test]
fn a_copy_counts_once_and_survives_its_original_and_two_disks() {
    const LEN: usize = 24 << 20;
    let (pool, data) = (Pool::new(), noise(1, LEN));
    pool.mount();
    fs::write(pool.mnt.join("original"), &data).unwrap();
    shell(&pool.mnt, "cp original copy; cp copy second");
    assert_eq!(used_bytes(&pool), LEN as u64);
    pool.remount();
    assert!(bytes_under(&pool.disks[0]) < LEN as u64 * 3 / 4);

    let original = File::options().write(true).open(pool.mnt.join("original")).unwrap();
    (0..LEN as u64).step_by(1 << 16).for_each(|at| original.write_all_at(&[0; 4096], at).unwrap());
    drop(original);
    assert_eq!(used_bytes(&pool), (LEN + LEN / 16) as u64);
    shell(&pool.mnt, "rm original; truncate -s 1M copy second");
    wait_until("the rest is cleaned away", || {
        bytes_under(&pool.disks[0].join("packs")) < LEN as u64 / 8
    });
    pool.unmount();
    [1, 2].into_iter().for_each(|disk| pool.empty_disk(disk));
    pool.extract_all().exits(0);
    pool.mount();
    assert!(fs::read(pool.mnt.join("copy")).unwrap() == data[..1 << 20]);
    Tree::read(&pool.mnt).assert_at(&pool.root.join("out"));
}

#[test]
fn a_copy_takes_in_mapped_changes_and_replaces_what_was_cached() {
    as_on_ext4(|dir, remount| {
        let mut mapped = map_new(&dir.join("source"), 20_000);
        mapped.fill(1);
        fs::write(dir.join("target"), [2; 30_000]).unwrap();
        assert!(fs::read(dir.join("target")).unwrap() == [2; 30_000]);
        let from = File::open(dir.join("source")).unwrap();
        let to = File::options().write(true).open(dir.join("target")).unwrap();
        let mut at = 4096;
        while rustix::fs::copy_file_range(&from, None, &to, Some(&mut at), 1 << 20).unwrap() > 0 {}
        mapped.fill(3);
        drop((mapped, from, to));
        let expected = [&[2; 4096][..], &[1; 20_000], &[2; 5904]].concat();
        assert!(fs::read(dir.join("target")).unwrap() == expected);
        remount();
        assert!(fs::read(dir.join("target")).unwrap() == expected);
    });
}

#[test]
fn a_copy_to_a_synchronous_file_is_durable_when_it_returns() {
    let (pool, data) = (Pool::new(), noise(2, 1 << 20));
    pool.mount();
    fs::write(pool.mnt.join("source"), &data).unwrap();
    let (daemon, from) = (pool.daemon(), File::open(pool.mnt.join("source")).unwrap());
    let mut options = File::options();
    let to =
        options.write(true).create(true).custom_flags(libc::O_SYNC).open(pool.mnt.join("copy"));
    let to = to.unwrap();
    assert_eq!(rustix::fs::copy_file_range(&from, None, &to, None, data.len()), Ok(data.len()));
    kill_process(daemon, Signal::KILL).unwrap();
    wait_until("the daemon ends", || has_ended(daemon));
    drop((from, to));
    pool.mount();
    assert!(fs::read(pool.mnt.join("copy")).unwrap() == data);
}

#[test]
fn a_copy_into_a_page_keeps_what_a_mapping_stores_beside_it() {
    let pool = Pool::new();
    pool.mount();
    fs::write(pool.mnt.join("source"), [1; 100]).unwrap();
    let mut mapped = map_new(&pool.mnt.join("target"), 8192);
    let from = File::open(pool.mnt.join("source")).unwrap();
    let to = File::options().write(true).open(pool.mnt.join("target")).unwrap();
    thread::scope(|scope| {
        let copier = scope.spawn(|| {
            for at in [0, 50].repeat(1000) {
                let (mut offset, mut at) = (0, at);
                rustix::fs::copy_file_range(&from, Some(&mut offset), &to, Some(&mut at), 100)
                    .unwrap();
            }
        });
        let mut count = 0_u64;
        while !copier.is_finished() {
            assert_eq!(black_box(&mut mapped)[2000..2008], count.to_ne_bytes());
            count += 1;
            mapped[2000..2008].copy_from_slice(&count.to_ne_bytes());
        }
    });
}
