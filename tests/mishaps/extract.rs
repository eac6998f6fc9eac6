//! Getting the files out with no config and no FUSE.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::{BINARY, Pool, Run, Tree, noise, run, walk};
use crate::disks::{fingerprint, ruin, tmpfs};

fn extract(pool: &Pool, disks: &[PathBuf], to: &str) -> Run {
    run(Command::new(BINARY)
        .arg("extract")
        .args(disks)
        .arg("--to")
        .arg(pool.root.join(to))
        .current_dir("/"))
}

/// All that is known of each name under `root`, but for its bytes.
fn attributes(root: &Path) -> BTreeMap<PathBuf, String> {
    let describe = |path: PathBuf| {
        let found = path.symlink_metadata().unwrap();
        let getfattr = ["-hPd", "-m-", "-ehex", "--absolute-names"];
        let listed = run(Command::new("getfattr").args(getfattr).arg(&path)).exits(0).stdout;
        let xattrs: Vec<_> = listed.lines().skip(1).collect();
        let size = (!found.is_dir()).then(|| (found.len(), found.nlink()));
        let (owner, time) = ((found.uid(), found.gid()), (found.mtime(), found.mtime_nsec()));
        let facts = (found.mode(), owner, time, size, found.rdev(), path.read_link().ok(), xattrs);
        (path.strip_prefix(root).unwrap().to_owned(), format!("{facts:?}"))
    };
    walk(root).into_iter().map(describe).collect()
}

#[test]
fn extract_keeps_modes_owners_times_links_holes_and_attributes() {
    const SCRIPT: &str = "
        mkdir -p shared/inner locked; echo a > shared/inner/a; echo b > locked/b; echo t > tool
        ln shared/inner/a twin; ln -s nowhere dangling; mkfifo fifo; mknod null c 1 3
        chown 12:34 tool locked; chown -h 56:78 dangling; chmod 6751 tool; chmod 1777 shared
        setfattr -n user.colour -v blue twin; setfattr -n user.empty shared
        setfacl -m u:99:r locked/b; setfacl -d -m g:98:rx shared; chmod 0500 locked
        truncate -s 1T sparse; echo end >> sparse
        touch -h -d '2001-02-03 04:05:06.123456789' twin dangling shared/inner locked";
    let pool = Pool::new();
    pool.mount();
    run(Command::new("sh").args(["-ec", SCRIPT]).current_dir(&pool.mnt)).exits(0);
    let expected = attributes(&pool.mnt);
    pool.unmount();
    fs::remove_file(&pool.config).unwrap();

    extract(&pool, &pool.disks[2..], "out").exits(0);
    let out = pool.root.join("out");
    assert_eq!(attributes(&out), expected);
    let found = |name: &str| out.join(name).metadata().unwrap();
    assert_eq!(found("twin").ino(), found("shared/inner/a").ino());
    assert!(found("sparse").blocks() < 100);
    let mut end = [0; 4];
    fs::File::open(out.join("sparse")).unwrap().read_exact_at(&mut end, 1 << 40).unwrap();
    assert_eq!(&end, b"end\n");
}

#[test]
fn extract_needs_only_k_disks_in_any_order_and_writes_nothing_to_them() {
    let (pool, tree) = Pool::filled();
    let before = fingerprint(&pool.disks);
    for skip in 0..6 {
        let disks: Vec<_> = pool.disks.iter().rev().cycle().skip(skip).take(4).cloned().collect();
        extract(&pool, &disks, &format!("out{skip}")).exits(0);
        tree.assert_at(&pool.root.join(format!("out{skip}")));
    }
    assert_eq!(fingerprint(&pool.disks), before);
}

#[test]
fn past_damage_and_with_too_few_disks_extract_saves_what_it_can_and_lists_the_rest() {
    let (pool, mut tree) = (Pool::new(), Tree::default());
    pool.mount();
    (0..600).for_each(|n| tree.add(&pool.mnt, format!("file-{n}"), &noise(n, 10_000)));
    pool.unmount();
    let check = |disks: &[PathBuf], to: &str| {
        let said = extract(&pool, disks, to).exits(4).stdout;
        let saved = (0..600).filter(|&n| {
            let bytes = fs::read(pool.root.join(to).join(format!("file-{n}"))).ok();
            assert_eq!(bytes.is_none(), said.contains(&format!("/file-{n}\n")), "{said}");
            bytes.inspect(|bytes| assert!(*bytes == noise(n, 10_000))).is_some()
        });
        saved.count()
    };
    // Three disks have at least one of the four data shards.
    assert!(check(&pool.disks[..3], "three") >= 100);
    let alone = (0..6).map(|disk| check(&pool.disks[disk..=disk], &format!("one{disk}")));
    assert!(alone.sum::<usize>() >= 450);
    (0..3).for_each(|disk| ruin(&pool.shards(disk)[0], 0));
    assert!(check(&pool.disks, "ruined") >= 100);
}

#[test]
fn extract_overwrites_nothing_and_stops_at_a_full_target() {
    let (pool, _) = Pool::filled();
    let used = pool.root.join("used");
    fs::create_dir(&used).unwrap();
    fs::write(used.join("size-1"), "mine").unwrap();
    extract(&pool, &pool.disks, "used").exits(1).says("not empty");
    assert_eq!(fs::read(used.join("size-1")).unwrap(), b"mine");
    extract(&pool, &pool.disks, "disk0/out").exits(1);
    tmpfs(&pool.root.join("small"), 2);
    extract(&pool, &pool.disks, "small").exits(1).says("No space left");
}

#[test]
fn what_is_saved_of_a_damaged_file_takes_no_other_files_name() {
    let (pool, long) = (Pool::new(), "n".repeat(255));
    pool.mount();
    ["x", &long].iter().for_each(|name| fs::write(pool.mnt.join(name), noise(1, 9000)).unwrap());
    pool.remount();
    fs::write(pool.mnt.join("x.damaged"), "sound").unwrap();
    pool.unmount();
    (0..6).for_each(|disk| ruin(&pool.shards(disk)[0], 0));

    extract(&pool, &pool.disks, "out").exits(4).says("Extracted 1 file (5 B)");
    let out = pool.root.join("out");
    assert_eq!(fs::read(out.join("x.damaged")).unwrap(), b"sound");
    assert!(out.join("x.2.damaged").exists() && out.join(format!("{long:.247}.damaged")).exists());
}

#[test]
fn extract_uses_shards_that_were_once_missed_and_are_back() {
    let (pool, tree) = Pool::filled();
    let (place, aside) = (|n: usize| pool.disks[n].join("packs"), |n| pool.disk_path(10 + n));
    (0..6).for_each(|disk| fs::rename(place(disk), aside(disk)).unwrap());
    pool.run(&["rebuild"]).exits(4);
    (0..6).for_each(|disk| fs::rename(aside(disk), place(disk)).unwrap());
    extract(&pool, &pool.disks, "out").exits(0);
    tree.assert_at(&pool.root.join("out"));
}
