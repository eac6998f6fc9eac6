//! `cp` shares data.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::common::{Pool, Tree, as_on_ext4, bytes_under, noise, shell, wait_until};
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
    pool.run(&["extract", "out"]).exits(0);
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
        let copied = rustix::fs::copy_file_range(&from, None, &to, Some(&mut 5000), 1 << 20);
        assert_eq!(copied, Ok(20_000));
        mapped.fill(3);
        drop((mapped, from, to));
        let expected = [&[2; 5000][..], &[1; 20_000], &[2; 5000]].concat();
        assert!(fs::read(dir.join("target")).unwrap() == expected);
        remount();
        assert!(fs::read(dir.join("target")).unwrap() == expected);
    });
}
