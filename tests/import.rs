//! `import`, on real disks and mounts. These tests must run as root.
//!
//! `CASCADEFS_IMPORT_MIB=200 CASCADEFS_POWER_CUTS=10` moves in at the full size of the disks.

mod common;
#[allow(dead_code)]
#[path = "mishaps/disks.rs"]
mod disks;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{FallocateFlags, SeekFrom};
use rustix::process::{Pid, Signal, kill_process};
use twox_hash::XxHash3_128;

use common::{BINARY, PATIENCE, Pool, has_ended, noise, run, shell, start, wait_until, walk};
use disks::{Ext4, tmpfs};

const MIB: u64 = 1 << 20;
const NOBODY: u32 = 65534;

/// Makes one of everything that a file can be or have, in the present directory.
const ODDITIES: &str = r#"
    mkdir -p shared/inner empty; chown 12:34 shared; chmod 2775 shared
    echo before > shared/without-acl; setfacl -m d:u:77:rwx,u:78:rx shared
    seq 50000 > shared/text; setfattr -n user.colour -v blue shared/text
    echo run > setuid; chown 5:6 setuid; chmod 4711 setuid; setfacl -m u:9:r setuid
    setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 setuid
    echo linked > link1; ln link1 shared/link2; ln link1 shared/inner/link3
    truncate -s 5G sparse; echo middle | dd of=sparse bs=4096 seek=70000 conv=notrunc status=none
    ln -s /etc/passwd outward; ln -s ../outside up; chown -h 3:4 up
    setfattr -h -n trusted.note -v 1 up
    mknod null c 1 3; mknod wide b 259 70000; mkfifo -m 600 fifo; ln fifo fifo2
    echo odd > "$(printf 'odd\n\377')"; : > nothing; chmod 0 nothing
    touch -d '1960-01-02 03:04:05.123456789' shared/text shared/inner empty
"#;

/// All that an import has to keep of each path.
#[derive(Debug, Default, PartialEq)]
struct Manifest(BTreeMap<PathBuf, String>);

impl Manifest {
    /// That of `roots` merged, the first one winning, and without the names that are `left_out`.
    fn of(roots: &[PathBuf], left_out: &[&str]) -> Manifest {
        let mut paths = BTreeMap::new();
        for root in roots {
            for path in walk(root).into_iter().chain([root.clone()]) {
                let name = path.strip_prefix(root).unwrap().to_owned();
                if !left_out.iter().any(|it| name.starts_with(it)) {
                    paths.entry(name).or_insert(path);
                }
            }
        }
        let (mut manifest, mut first_names) = (Manifest::default(), BTreeMap::new());
        for (name, path) in paths {
            let it = path.symlink_metadata().unwrap();
            let first = first_names.entry((it.dev(), it.ino())).or_insert(name.clone());
            let rights = (it.mode(), it.uid(), it.gid(), it.rdev(), xattrs(&path));
            let mut facts = format!("{rights:?} {:?} {first:?}", it.modified().unwrap());
            if !it.is_dir() {
                facts += &format!(" {:?}", (it.nlink(), it.size(), path.read_link().ok()));
            }
            if it.is_file() {
                facts += &format!(" {:?} {:?}", it.accessed().unwrap(), data(&path));
            }
            manifest.0.insert(name, facts);
        }
        manifest
    }

    #[track_caller]
    fn assert_at(&self, root: &Path) {
        let found = Manifest::of(&[root.to_owned()], &[]);
        for path in self.0.keys().chain(found.0.keys()) {
            assert_eq!(found.0.get(path), self.0.get(path), "{path:?} under {root:?}");
        }
    }
}

fn xattrs(path: &Path) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let (mut names, mut value) = ([0; 4096], [0; 4096]);
    let len = rustix::fs::llistxattr(path, &mut names[..]).unwrap();
    let with_value = |name: &[u8]| {
        let len = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        (name.to_vec(), value[..len].to_vec())
    };
    names[..len].split(|&byte| byte == 0).filter(|it| !it.is_empty()).map(with_value).collect()
}

/// The start, the end and the hash of each run of data between a file's holes.
fn data(path: &Path) -> Vec<(u64, u64, u128)> {
    let file = File::options().read(true).custom_flags(libc::O_NOATIME).open(path).unwrap();
    let (mut runs, mut end) = (Vec::new(), 0);
    while let Ok(start) = rustix::fs::seek(&file, SeekFrom::Data(end)) {
        end = rustix::fs::seek(&file, SeekFrom::Hole(start)).unwrap();
        rustix::fs::seek(&file, SeekFrom::Start(start)).unwrap();
        let mut bytes = vec![0; (end - start) as usize];
        (&file).read_exact(&mut bytes).unwrap();
        runs.push((start, end, XxHash3_128::oneshot(&bytes)));
    }
    runs
}

fn names_in(dir: &Path) -> Vec<String> {
    let mut names = Vec::from_iter(dir.read_dir().unwrap().map(|it| it.unwrap().file_name()));
    names.sort();
    names.into_iter().map(|name| name.to_string_lossy().into()).collect()
}

/// A pool whose disks are small filesystems in memory, and their mount points.
fn on_small_disks(mib: usize) -> (Pool, Vec<PathBuf>) {
    let mut pool = Pool::new();
    let tops = pool.disks.clone();
    tops.iter().for_each(|top| tmpfs(top, mib));
    pool.configure(tops.iter().map(|top| top.join("pool")).collect(), "");
    (pool, tops)
}

#[test]
fn a_tree_moves_into_a_mounted_encrypted_pool_with_every_attribute() {
    let pool = Pool::encrypted();
    shell(
        &pool.root,
        &format!("mkdir from outside; echo safe > outside/file; cd from; {ODDITIES}"),
    );
    let expected = Manifest::of(&[pool.root.join("from")], &[]);
    pool.mount();
    shell(&pool.mnt, "mkdir old; setfacl -m d:u:1:rwx . old");
    pool.run(&["snapshot", "create", "before"]).exits(0);
    // The kernel now has the listing cached, and that the name does not exist.
    let target = pool.mnt.join("old/new");
    assert!(names_in(&pool.mnt.join("old")).is_empty() && !target.exists());

    let copied = pool.run(&["import", "from", "--into", "/old/new", "--json"]).exits(0).json();
    assert!(target.exists() && names_in(&pool.mnt) == ["old"]);
    expected.assert_at(&target);
    expected.assert_at(&pool.root.join("from"));

    let moved = pool.run(&["import", "from", "--into", "old/new", "--move", "--json"]);
    let moved = moved.exits(0).json();
    assert_eq!((&moved["files"], &moved["deleted"]), (&0.into(), &copied["files"]));
    assert!(names_in(&pool.root.join("from")).is_empty());
    assert_eq!(names_in(&pool.root.join("outside")), ["file"]);
    assert!(names_in(&pool.mnt.join(".snapshots/before/old")).is_empty());
    pool.run(&["snapshot", "diff", "before"]).exits(0).says("/old/new/shared/text");
    pool.remount();
    expected.assert_at(&target);
    pool.run(&["scrub"]).exits(0).says("no errors");
}

#[test]
fn a_deep_tree_and_a_long_directory_are_moved_whole() {
    let pool = Pool::new();
    // Its paths are several times as long as any that a call takes.
    let deepen = r#"mkdir from; cd from; name=$(printf %0200d 0); mkdir -p many $name/$name/$name/$name
        echo bottom > $name/$name/$name/$name/file; part=$name/$name/$name/$name/$name/$name/$name/$name
        for _ in $(seq 12); do mkdir -p new/$part; mv $name new/$part; mv new/$name .; done; rmdir new
        cd many; seq -f %0100g 1500 | xargs touch"#;
    let listing = "find . -printf '%d %f %y %m %T@\n' | sort; find . -name file -execdir cat {} +";
    shell(&pool.root, deepen);
    let expected = shell(&pool.root.join("from"), listing).stdout;
    pool.run(&["import", "from", "--move"]).exits(0).says("deleted 1501");
    pool.mount();
    assert!(expected.contains("bottom") && shell(&pool.mnt, listing).stdout == expected);
    assert!(names_in(&pool.root.join("from")).is_empty());
}

#[test]
fn what_clashes_or_cannot_be_deleted_stays_and_is_listed() {
    let pool = Pool::new();
    pool.mount();
    tmpfs(&pool.root.join("two"), 8);
    let prepare = "mkdir -p one/dir one/open two/open; echo 1 > one/same; cp -a one/same two
        echo 1 > one/name; echo 22 > two/name; echo > two/dir; chmod 700 two/open
        echo 1 > one/subtle; echo 2 > mnt/subtle; touch -r one/subtle mnt/subtle
        echo > two/fixed; chattr +i two/fixed";
    shell(&pool.root, prepare);
    let done = pool.run(&["import", "one", "two", "--move"]).exits(1).says("5 paths stayed");
    done.says("two/name: it clashes").says("one/subtle: it clashes").says("cannot be deleted");
    assert_eq!(names_in(&pool.root.join("one")), ["subtle"]);
    assert_eq!(names_in(&pool.root.join("two")), ["dir", "fixed", "name", "open"]);
    shell(&pool.mnt, "cat name subtle same | tr -d '\n'; lsattr fixed").says("121----i");
}

#[test]
fn the_pools_own_files_and_other_mounts_are_never_taken() {
    let (pool, other) = (Pool::encrypted(), Pool::new());
    other.mount();
    other.unmount();
    pool.mount();
    fs::write(pool.mnt.join("mine"), "mine").unwrap();
    fs::rename(&other.disks[0], pool.root.join("foreign")).unwrap();
    let before = names_in(&pool.root);
    fs::write(pool.root.join("file"), "file").unwrap();
    let done = pool.run(&["import", ".", "--move"]).exits(0).says("deleted 1 from");
    done.says("foreign: it is a disk").says("mnt: another filesystem").says("key: the pool needs");
    assert_eq!(names_in(&pool.root), before);
    assert_eq!(names_in(&pool.mnt), ["file", "mine"]);

    pool.run(&["import", "mnt", "--move"]).exits(1).says("in the pool already");
    pool.run(&["import", "disk0/packs"]).exits(1).says("is a disk of a pool");
    shell(&pool.root, "mkdir -p a/b union view; echo > a/file");
    pool.run(&["import", "a", "a/b"]).exits(1).says("one is inside the other");
    pool.run(&["import", "a", "--into", "../b"]).exits(1).says("has a `..`");
    pool.run(&["import", "a", "--into", "mine"]).exits(1).says("not a directory");

    shell(&pool.root, "mount -t overlay -o lowerdir=a:view none union");
    pool.run(&["import", "union", "--move"]).exits(1).says("union mount");
    pool.run(&["import", "union", "--into", "copy"]).exits(0);

    // Through this, deleting a source would delete the only copy.
    let _view = start(Command::new("bindfs").args(["-f", "mnt", "view"]).current_dir(&pool.root));
    wait_until("bindfs serves", || pool.root.join("view/mine").exists());
    pool.run(&["import", "view", "--move"]).exits(1).says("the pool's own");
    assert_eq!(names_in(&pool.mnt), ["copy", "file", "mine"]);
}

#[test]
fn a_key_stays_that_is_reached_through_a_link_or_another_mount() {
    let mut pool = Pool::encrypted();
    shell(
        &pool.root,
        "mkdir -p from/real; cp key from/real; cp key from/copy; ln -s real from/link; echo > from/file",
    );
    pool.configure(pool.disks.clone(), "[encryption]\nkey_file = 'from/link/key'");
    pool.run(&["import", "from", "--move"]).exits(0).says("deleted 1 from");
    assert_eq!(names_in(&pool.root.join("from")), ["copy", "link", "real"]);
    pool.run(&["status"]).exits(0);
}

#[test]
fn a_view_of_the_pool_is_refused_even_if_it_invents_times_of_change() {
    let pool = Pool::new();
    pool.mount();
    shell(&pool.root, "mkdir view; echo only > mnt/photo; touch -d 2001-01-01 mnt/photo");
    let bindfs = ["-f", "--ctime-from-mtime", "mnt", "view"];
    let _view = start(Command::new("bindfs").args(bindfs).current_dir(&pool.root));
    wait_until("bindfs serves", || pool.root.join("view/photo").exists());
    pool.run(&["import", "view", "--move"]).exits(1).says("the pool's own");
    assert_eq!(names_in(&pool.mnt), ["photo"]);
}

#[test]
fn private_files_are_not_exposed_and_a_link_that_clashed_joins_its_file_later() {
    let pool = Pool::new();
    pool.mount();
    let prepare = "mkdir -p one/x two/x private; chmod 700 two/x private; echo > two/x/secret
        echo 1 > one/b; echo 22 > two/a; ln two/a two/b";
    shell(&pool.root, prepare);
    pool.run(&["import", "one", "two", "--dry-run"])
        .says("more users may enter")
        .says("Some hard links to 1 file");
    pool.run(&["import", "one", "two", "--move"]).exits(1).says("2 paths stayed");
    pool.run(&["import", "private", "--move"]).exits(1).says("more users may enter");
    assert!(names_in(&pool.mnt.join("x")).is_empty());
    shell(&pool.root, "mv two/b two/c; chmod 700 mnt/x");
    pool.run(&["import", "one", "two", "--move"]).exits(0);
    assert_eq!(shell(&pool.mnt, "stat -c %h a c; ls -A").stdout, "2\n2\na\nb\nc\nx\n");
}

#[test]
fn an_import_that_cannot_finish_is_refused_and_either_advice_makes_it_fit() {
    let (mut pool, tops) = on_small_disks(32);
    let sources = Vec::from_iter(tops.iter().map(|top| top.to_str().unwrap()));
    for (disk, file) in (0..6).flat_map(|disk| (0..15).map(move |file| (disk, file))) {
        let bytes = noise(disk as u64 * 100 + file, MIB as usize);
        fs::write(tops[disk].join(format!("{disk}-{file}")), bytes).unwrap();
    }
    let import = |pool: &Pool, more: &[&str]| pool.run(&[&["import"], &sources[..], more].concat());
    let before = disks::fingerprint(std::slice::from_ref(&pool.root));
    import(&pool, &["--move"]).exits(1).says("does not fit").says("k = 5");
    let advice = import(&pool, &["--move", "--dry-run", "--json"]).exits(1).json();
    assert_eq!(disks::fingerprint(std::slice::from_ref(&pool.root)), before);

    let disks = pool.disks.clone();
    pool.configure(disks.clone(), &format!("[code]\nk = {}", advice["shortfall"]["code"]["k"]));
    import(&pool, &["--move", "--dry-run"]).exits(0).says("It fits");
    import(&pool, &["--dry-run"]).exits(1).says("No other code");
    pool.configure(disks, "");
    for more in advice["shortfall"]["more_room"].as_array().unwrap() {
        let top = Path::new(more["disk"].as_str().unwrap()).parent().unwrap();
        let size = 32 * MIB + more["bytes"].as_u64().unwrap();
        shell(top, &format!("mount -o remount,size={size} $PWD"));
    }
    import(&pool, &["--move"]).exits(0).says("deleted 90");

    fs::write(pool.root.join("disk0/more"), "more").unwrap();
    let before = disks::fingerprint(&tops);
    import(&pool, &["--move", "--dry-run"]).says("Would import 1 file");
    assert_eq!(disks::fingerprint(&tops), before);
}

#[test]
fn the_fullest_disk_goes_first_and_a_large_file_waits_for_its_room() {
    let (pool, tops) = on_small_disks(64);
    // The last disk has no room for its part of the large file, nor of all the first disk's files.
    fs::write(tops[5].join("a-large"), noise(1, 38 << 20)).unwrap();
    for file in 0..26 {
        fs::write(tops[5].join(format!("full-{file}")), noise(file, MIB as usize / 2)).unwrap();
        fs::write(tops[0].join(format!("roomy-{file}")), noise(!file, 3 * MIB as usize / 2))
            .unwrap();
    }
    // Making these changes the time of each disk's top, which the pool's root takes.
    pool.disks.iter().for_each(|disk| fs::create_dir(disk).unwrap());
    let expected = Manifest::of(&tops, &["pool"]);
    run(pool.command(&["import", "--move"]).args(&tops)).exits(0).says("deleted 53");
    pool.mount();
    expected.assert_at(&pool.mnt);
}

#[test]
fn a_second_user_can_neither_import_nor_have_the_daemon_read_or_delete() {
    let pool = Pool::new();
    run(Command::new("install").arg(BINARY).arg(pool.root.join("cascadefs"))).exits(0);
    let prepare = "chmod 755 .; chmod 644 cascadefs.toml; mkdir from; echo x > from/secret
        chmod 600 from/secret";
    shell(&pool.root, prepare);
    pool.try_mount(&["-o", "allow_other"]).exits(0);
    let as_nobody = |flag| {
        let mut command = Command::new(pool.root.join("cascadefs"));
        run(command.args(["import", "from", flag]).current_dir(&pool.root).uid(NOBODY).gid(NOBODY))
    };
    for flag in ["--move", "--dry-run"] {
        as_nobody(flag).exits(1).says("only from root and its owner");
    }
    assert!(names_in(&pool.mnt).is_empty());
    shell(&pool.mnt, "chmod 1777 .; user mkdir -m 700 .cascadefs-import");
    pool.run(&["import", "from", "--move"]).exits(1).says("no import of this user has made");
    pool.unmount();
    as_nobody("--move").exits(1).says("try sudo");
    assert_eq!(names_in(&pool.root.join("from")), ["secret"]);
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

/// Fills a disk with `bytes` of files, some of them linked, and returns their paths.
fn fill(top: &Path, disk: u64, mut bytes: u64, largest: u64) -> Vec<PathBuf> {
    let (mut random, mut paths) = (fastrand::Rng::with_seed(disk), Vec::<PathBuf>::new());
    while bytes > 0 {
        let size = (random.u64(1..largest) >> random.u32(..10)).clamp(1, bytes);
        let folder = top.join(format!("folder-{}/inner-{}", random.u8(..4), random.u8(..3)));
        let path = folder.join(format!("{disk}-{}", paths.len()));
        fs::create_dir_all(folder).unwrap();
        if random.u8(..8) == 0 && !paths.is_empty() {
            fs::hard_link(&paths[random.usize(..paths.len())], &path).unwrap();
        } else {
            fs::write(&path, noise(random.u64(..), size as usize)).unwrap();
            bytes -= size;
        }
        paths.push(path);
    }
    paths
}

/// Leaves `bytes` free, and puts the rest in what looks like the disk of another pool.
fn shrink(top: &Path, bytes: u64) {
    shell(top, "mkdir -p filler/packs; touch filler/label.0");
    let space = rustix::fs::statvfs(top).unwrap();
    let file = File::create(top.join("filler/mirror")).unwrap();
    let excess = (space.f_bavail * space.f_frsize).saturating_sub(bytes).max(1);
    rustix::fs::fallocate(file, FallocateFlags::empty(), 0, excess).unwrap();
}

fn bytes_moved_by(process: Pid) -> u64 {
    let counters = fs::read_to_string(format!("/proc/{process}/io")).unwrap_or_default();
    counters.lines().take(2).filter_map(|line| line.split(' ').nth(1)?.parse::<u64>().ok()).sum()
}

#[test]
fn unevenly_filled_disks_become_a_pool_in_place_through_power_cuts() {
    /// What a pool keeps back on a disk of this size, and what it begins with.
    const OVERHEAD: u64 = 24 * MIB;
    let (size, cuts) = (setting("CASCADEFS_IMPORT_MIB", 24), setting("CASCADEFS_POWER_CUTS", 3));
    let (mut pool, mut random) = (Pool::new(), fastrand::Rng::with_seed(18));
    let tops = pool.disks.clone();
    let drives = disks::on_ext4(&pool);
    pool.configure(tops.iter().map(|top| top.join("pool")).collect(), "");
    let mut files = Vec::new();
    for (disk, (top, percent)) in (0..).zip(tops.iter().zip([20, 85, 40, 75, 50, 60])) {
        let space = rustix::fs::statvfs(top).unwrap();
        let whole = space.f_bavail * space.f_frsize;
        let size = if size * MIB + OVERHEAD < whole { size * MIB } else { whole };
        if size < whole {
            shrink(top, size + OVERHEAD + 8 * MIB);
        }
        files.extend(fill(top, disk, size * percent / 100, size / 12));
    }
    shell(&tops[1], ODDITIES);
    print!("{}", run(Command::new("df").args(&tops)).stdout);
    pool.disks.iter().for_each(|disk| fs::create_dir(disk).unwrap());
    let expected = Manifest::of(&tops, &["lost+found", "filler", "pool"]);
    drives.iter().for_each(Ext4::settle);

    let remaining = || files.iter().filter(|path| path.exists()).count() as u64;
    for cut in 0..cuts {
        let is_mounted = cut % 3 == 2;
        is_mounted.then(|| pool.mount());
        let import = start(pool.command(&["import", "--move"]).args(&tops));
        let worker = if is_mounted { pool.daemon() } else { import.pid() };
        let wait_for = |condition: &dyn Fn() -> bool| {
            let deadline = Instant::now() + PATIENCE;
            while !condition() && !has_ended(import.pid()) {
                assert!(Instant::now() < deadline, "the import hangs");
                thread::sleep(Duration::from_millis(1));
            }
        };
        // Every other cut falls among the deletions, and the rest in the copying or the reading back.
        let wanted = files.len() as u64 * (2 * cuts - cut) / (2 * cuts);
        let wanted = wanted.min(remaining().saturating_sub(cut % 2));
        wait_for(&|| remaining() <= wanted);
        let moved = bytes_moved_by(worker) + random.u64(size * MIB / 8..size * MIB) * (1 - cut % 2);
        wait_for(&|| bytes_moved_by(worker) >= moved);

        // The process stops first, as it would with the disks.
        kill_process(worker, Signal::STOP).unwrap();
        let status = format!("/proc/{worker}/status");
        wait_for(&|| fs::read_to_string(&status).unwrap().contains("State:\tT"));
        let state = if has_ended(import.pid()) { "had ended" } else { "was running" };
        println!("cut {cut}: the import {state}, with {} of {} left", remaining(), files.len());
        drives.iter().for_each(Ext4::shut_down);
        kill_process(worker, Signal::KILL).unwrap();
        wait_until("the process ends", || has_ended(worker));
        let stopped = import.finish();
        let was_cut_off = stopped.code != Some(1) || stopped.stderr.contains("let go of the pool");
        assert!(was_cut_off, "{stopped:?}");
        drives.iter().for_each(Ext4::unmount);
        drives.iter().for_each(Ext4::mount);
    }
    run(pool.command(&["import", "--move"]).args(&tops)).exits(0);
    for top in &tops {
        assert!(names_in(top).iter().all(|it| ["filler", "lost+found", "pool"].contains(&&**it)));
    }
    pool.run(&["scrub"]).exits(0).says("no errors");
    [0, 3].into_iter().for_each(|disk| pool.remove_disk(disk));
    pool.mount();
    expected.assert_at(&pool.mnt);
    pool.unmount();
}
