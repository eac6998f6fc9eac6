//! Getting the files out with no config and no FUSE.

use std::collections::BTreeMap;
use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::fs::{Mode, OFlags, XattrFlags};

use crate::common::{BINARY, Pool, Run, Tree, noise, run, walk};
use crate::disks::{Ext4, copy, fingerprint, ruin, tmpfs};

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

#[test]
fn extract_reads_only_the_disks_it_is_given_while_the_pool_is_mounted() {
    let (pool, mut tree) = Pool::filled();
    pool.mount();
    tree.add(&pool.mnt, "just written", b"and not synced");
    extract(&pool, &pool.disks[..1], "one").exits(4).says("only the disks that were named");
    for (disks, to) in [(&pool.disks[2..], "four"), (&pool.disks[..], "all")] {
        extract(&pool, disks, to).exits(0);
        tree.assert_at(&pool.root.join(to));
    }
}

/// Goes down `depth` directories that are all called `name`, calling `before` ahead of each step.
fn descend(top: &Path, name: &str, depth: usize, before: impl Fn(&fs::File)) -> fs::File {
    (0..depth).fold(fs::File::open(top).unwrap(), |dir, _| {
        before(&dir);
        rustix::fs::openat(&dir, name, OFlags::CLOEXEC, Mode::empty()).unwrap().into()
    })
}

#[test]
fn extract_saves_a_tree_deeper_than_a_path_and_the_limit_on_open_files() {
    let (pool, name, depth) = (Pool::new(), "d".repeat(30), 300);
    let within = |dir: &fs::File, name: &str| {
        PathBuf::from(format!("/proc/self/fd/{}/{name}", dir.as_raw_fd()))
    };
    pool.mount();
    let make = |dir: &fs::File| fs::create_dir(within(dir, &name)).unwrap();
    let bottom = descend(&pool.mnt, &name, depth, make);
    fs::write(within(&bottom, "file"), "deep").unwrap();
    rustix::fs::setxattr(within(&bottom, "file"), "user.a", b"b", XattrFlags::empty()).unwrap();
    fs::hard_link(within(&bottom, "file"), pool.mnt.join("twin")).unwrap();
    drop(bottom);
    pool.unmount();

    let mut limited = Command::new("prlimit");
    limited.args(["--nofile=200", BINARY, "extract", "--to", "out"]).args(&pool.disks);
    run(limited.current_dir(&pool.root)).exits(0);
    let out = pool.root.join("out");
    let bottom = descend(&out, &name, depth, |_| ());
    assert_eq!(fs::read(within(&bottom, "file")).unwrap(), b"deep");
    assert_eq!(rustix::fs::getxattr(within(&bottom, "file"), "user.a", &mut [0; 8]), Ok(1));
    assert_eq!(out.join("twin").metadata().unwrap().nlink(), 2);
    assert_eq!(out.read_dir().unwrap().count(), 2);
}

#[test]
fn what_the_target_cannot_hold_is_reported_and_the_rest_is_saved() {
    const SCRIPT: &str = "
        echo mine > lost+found; echo t > future; touch -d @99999999999 future
        echo x > tagged; setfattr -n user.big -v $(printf %060000d 0) tagged
        setfattr -n user.small -v kept tagged
        echo start > huge; truncate -s 1P huge; echo end >> huge";
    let pool = Pool::new();
    pool.mount();
    run(Command::new("sh").args(["-ec", SCRIPT]).current_dir(&pool.mnt)).exits(0);
    let renamed =
        format!("inode-{}.renamed", pool.mnt.join("lost+found").metadata().unwrap().ino());
    pool.unmount();
    let out = pool.root.join("out");
    Ext4::new(&out);

    let said = extract(&pool, &pool.disks, "out").exits(4).says("1 file could not").says("/huge\n");
    said.says("future: cannot keep its times").says("attribute user.big").says(&renamed);
    assert_eq!(fs::read(out.join(renamed)).unwrap(), b"mine\n");
    assert_eq!(rustix::fs::getxattr(out.join("tagged"), "user.small", &mut [0; 8]), Ok(4));
    assert!(fs::read(out.join("huge.damaged")).unwrap().starts_with(b"start\n"));
    assert_eq!(fs::read(out.join(format!("huge.from-{}", 1_u64 << 50))).unwrap(), b"end\n");
}

#[test]
fn a_user_extracts_what_lies_behind_modes_that_shut_the_owner_out() {
    const SCRIPT: &str = "
        mkdir shut open; echo a > shut/first; ln shut/first open/second
        setfattr -n user.a -v b shut/first; setfacl -m u:99:r shut/first
        chown -R 65534:65534 .; chmod 0440 shut/first; chmod 0 shut; chmod 0100 .";
    let pool = Pool::new();
    pool.mount();
    run(Command::new("sh").args(["-ec", SCRIPT]).current_dir(&pool.mnt)).exits(0);
    let expected = attributes(&pool.mnt);
    pool.unmount();
    let binary = pool.root.join("cascadefs");
    // A copy made by this process could still be open in a child that another test is starting.
    copy(Path::new(BINARY), &binary);
    run(Command::new("chown").args(["-R", "65534:65534"]).arg(&pool.root)).exits(0);

    let mut user = Command::new(binary);
    user.args(["extract", "--to", "out"]).args(&pool.disks).uid(65534).gid(65534);
    assert_eq!(run(user.current_dir(&pool.root)).exits(0).stderr.matches("warning").count(), 0);
    assert_eq!(attributes(&pool.root.join("out")), expected);
}
