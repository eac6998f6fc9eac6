//! Bit rot: met by a read, or hunted by a scrub.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::process::Signal;

use crate::common::{Pool, Tree, start, wait_until, walk};
use crate::disks::{flip, ruin};
use crate::ledger::Load;
use crate::number;

/// Where the pages start in a disk's copy of the metadata.
const PAGES: u64 = 3 << 20;

fn scrub(pool: &Pool) -> (u64, u64) {
    let done = pool.run(&["scrub", "--json"]).exits(0).json();
    (number(&done, "errors_found"), number(&done, "errors_healed"))
}

fn len(file: &Path) -> u64 {
    file.metadata().unwrap().len()
}

/// A disk with a data shard of the first pack, and that shard.
fn data_shard(pool: &Pool) -> (usize, PathBuf) {
    let firsts = (0..6).map(|disk| (disk, pool.shards(disk).remove(0)));
    firsts.min_by_key(|(_, shard)| shard.extension().unwrap().to_owned()).unwrap()
}

/// A shard that `damage` has spoilt is read around, rewritten, counted in `counter` and logged.
fn check_read_heals(counter: &str, damage: fn(&Path)) {
    let (pool, tree) = Pool::filled();
    let (disk, shard) = data_shard(&pool);
    let good = fs::read(&shard).unwrap();
    pool.mount();
    pool.run(&["rebuild"]).exits(0);
    damage(&shard);
    tree.assert_at(&pool.mnt);
    wait_until("the shard is rewritten", || fs::read(&shard).is_ok_and(|now| now == good));
    pool.await_health();
    assert!(pool.log().lines().any(|l| l.contains(pool.name(disk)) && l.contains("shard 0")));
    pool.unmount();
    for other in 0..6 {
        assert_eq!(number(&pool.row(other), counter) > 0, other == disk);
    }
}

#[test]
fn a_read_heals_a_flipped_bit() {
    check_read_heals("checksum_errors", |shard| flip(shard, len(shard) / 2));
}

#[test]
fn a_read_heals_a_shard_that_was_cut_short() {
    check_read_heals("checksum_errors", |shard| {
        fs::File::options().write(true).open(shard).unwrap().set_len(5000).unwrap();
    });
}

#[test]
fn a_read_heals_a_shard_that_was_deleted() {
    check_read_heals("read_errors", |shard| fs::remove_file(shard).unwrap());
}

#[test]
fn a_shard_in_the_place_of_another_is_never_served() {
    let pool = Pool::new();
    let tree = pool.fill_packs(2);
    fs::copy(&pool.shards(0)[1], &pool.shards(0)[2]).unwrap();
    fs::copy(&pool.shards(2)[2], &pool.shards(1)[2]).unwrap();
    pool.assert_holds(&tree, &["-o", "ro"]);
    assert_eq!(scrub(&pool), (2, 2));
    pool.without(&[2, 3], |mnt| tree.assert_at(mnt));
}

#[test]
fn a_read_heals_the_metadata_from_its_last_good_copy() {
    let (pool, tree) = Pool::filled();
    (0..5).for_each(|disk| ruin(&pool.disks[disk].join("mirror"), PAGES));
    pool.mount();
    tree.assert_at(&pool.mnt);
    wait_until("the mirrors are healed", || pool.log().contains("checked all the metadata"));
    pool.unmount();
    assert!(number(&pool.row(0), "checksum_errors") > 0);
    assert_eq!(scrub(&pool), (0, 0));
    pool.without(&[4, 5], |mnt| tree.assert_at(mnt));
}

#[test]
fn a_mirror_that_is_deleted_or_wholly_ruined_is_copied_again() {
    let (pool, tree) = Pool::filled();
    fs::remove_file(pool.disks[0].join("mirror")).unwrap();
    ruin(&pool.disks[1].join("mirror"), 0);
    pool.run(&["status"]).exits(3);
    pool.mount();
    pool.await_health();
    pool.unmount();
    assert_eq!(scrub(&pool), (0, 0));
    pool.without(&[2, 3], |mnt| tree.assert_at(mnt));
}

#[test]
fn labels_are_healed_by_a_mount_and_by_a_scrub() {
    let (pool, tree) = Pool::filled();
    let label = |disk: usize, copy: usize| pool.disks[disk].join(format!("label.{copy}"));
    let labels = || (0..12).map(|n| fs::read(label(n / 2, n % 2)).ok()).collect::<Vec<_>>();
    let good = labels();
    let damage = || {
        fs::remove_file(label(0, 0)).unwrap();
        fs::write(label(1, 1), [0xAA; 4096]).unwrap();
        (0..2).for_each(|copy| flip(&label(2, copy), 20));
    };
    damage();
    pool.mount();
    assert!(labels() == good);
    assert!(pool.log().contains(&format!("{}: bad checksum in its label", pool.name(1))));
    assert!((0..3).all(|disk| number(&pool.row(disk), "checksum_errors") == 1));

    damage();
    assert_eq!(scrub(&pool), (4, 4));
    assert!(labels() == good);
    tree.assert_at(&pool.mnt);
}

/// Flips bits in every file of every disk, at the offsets that `offsets` gives for it.
fn check_rot_everywhere(mut offsets: impl FnMut(&Path) -> Vec<u64>) {
    let pool = Pool::new();
    let tree = pool.fill_packs(2);
    let shards = || (0..6).flat_map(|disk| pool.shards(disk)).map(|s| fs::read(s).unwrap());
    let (good, mut flipped): (Vec<_>, _) = (shards().collect(), 0);
    for dir in &pool.disks {
        for file in walk(dir).iter().filter(|path| path.is_file()) {
            flipped += offsets(file).into_iter().map(|at| flip(file, at)).count();
        }
    }
    pool.assert_holds(&tree, &["-o", "ro"]);
    let (found, healed) = scrub(&pool);
    println!("{flipped} bits flipped, {found} errors found, {healed} healed");
    assert!(found >= good.len() as u64 && healed == found);
    assert!(shards().eq(good));
    assert_eq!(scrub(&pool), (0, 0));
    pool.without_any_two(|mnt| tree.assert_at(mnt));
}

#[test]
fn bits_flipped_in_every_file_of_every_disk_are_read_around_and_scrubbed_away() {
    let mut random = fastrand::Rng::with_seed(3);
    check_rot_everywhere(|file| (0..5).map(|_| random.u64(..len(file))).collect());
}

#[test]
fn bits_flipped_at_the_same_offsets_of_every_shard_are_read_around_and_scrubbed_away() {
    check_rot_everywhere(|file| match file.parent().unwrap().ends_with("packs/0") {
        true => vec![30, len(file) / 2],
        false => vec![100],
    });
}

#[test]
fn a_flipped_bit_is_healed_even_with_two_disks_gone() {
    let (pool, tree) = Pool::filled();
    let (disk, shard) = data_shard(&pool);
    // One in the data, and one in the checksum of other data.
    [len(&shard) / 2, 4096].into_iter().for_each(|at| flip(&shard, at));
    [1, 2].into_iter().for_each(|step| pool.empty_disk((disk + step) % 6));
    pool.assert_holds(&tree, &["-o", "ro"]);
    pool.run(&["rebuild"]).exits(0);
    assert_eq!(scrub(&pool), (0, 0));
}

#[test]
fn a_scrub_heals_under_a_running_program() {
    let pool = Pool::new();
    let tree = pool.fill_packs(3);
    pool.mount();
    fs::create_dir(pool.mnt.join("busy")).unwrap();
    (0..4).for_each(|disk| flip(&pool.shards(disk)[disk], 10_000));
    let load = Load::gentle(&pool.mnt.join("busy"));
    assert_eq!(scrub(&pool), (4, 4));
    assert_eq!(scrub(&pool), (0, 0));
    load.finish().check(&pool.mnt.join("busy"));
    fs::remove_dir_all(pool.mnt.join("busy")).unwrap();
    tree.assert_at(&pool.mnt);
}

#[test]
fn the_daemon_scrubs_on_its_schedule() {
    let (mut pool, _) = Pool::filled();
    let shard = pool.shards(0).remove(0);
    let good = fs::read(&shard).unwrap();
    flip(&shard, 10_000);
    assert!(pool.status()["last_scrub"].is_null());
    pool.set("[scrub]\nevery = \"2 seconds\"");
    pool.mount();
    pool.await_log("a scrub found damage");
    assert!(fs::read(&shard).unwrap() == good && pool.status()["last_scrub"].is_u64());
}

#[test]
fn a_scrub_shows_its_progress_and_resumes_after_a_restart() {
    let mut pool = Pool::with(6, "[repair]\nmax_rate = \"8 MiB/s\"");
    pool.fill_packs(6);
    pool.mount();
    let first = start(&mut pool.command(&["scrub"]));
    let mut total = 0;
    wait_until("the scrub is under way", || {
        let work = &pool.status()["work"];
        total = work["total_bytes"].as_u64().unwrap_or(0);
        work["task"] == "scrub" && number(work, "done_bytes") > total / 3
    });
    pool.stop_daemon(Signal::TERM);
    first.finish().exits(1);
    assert!(pool.status()["last_scrub"].is_null());

    pool.set("");
    let checked = || number(&pool.run(&["scrub", "--json"]).exits(0).json(), "bytes_checked");
    let (rest, whole) = (checked(), checked());
    assert!(whole >= total && rest + total / 3 <= whole, "{rest} of {whole}");
}

#[test]
fn a_page_lost_on_every_disk_is_remembered() {
    let pool = Pool::new();
    let (doomed, marker) = (pool.mnt.join("doomed"), b"only in this attribute");
    pool.mount();
    fs::write(&doomed, "").unwrap();
    let value = [&[0; 30_000][..], marker].concat();
    rustix::fs::setxattr(&doomed, "user.large", &value, rustix::fs::XattrFlags::empty()).unwrap();
    Tree::write(&pool.mnt, 1);
    pool.unmount();
    for mirror in pool.disks.iter().map(|disk| disk.join("mirror")) {
        let bytes = fs::read(&mirror).unwrap();
        let places = bytes.windows(marker.len()).zip(0..).filter(|(found, _)| found == marker);
        places.for_each(|(_, at)| flip(&mirror, at));
    }
    pool.run(&["scrub"]).exits(4);
    pool.run(&["status"]).exits(4).says("bad on every disk");
}

#[test]
fn another_disks_label_is_not_healed_away() {
    let ((pool, _), (other, _)) = (Pool::filled(), Pool::filled());
    let theirs = fs::read(other.disks[0].join("label.0")).unwrap();
    pool.mount();
    fs::write(pool.disks[0].join("label.0"), &theirs).unwrap();
    pool.run(&["scrub"]).exits(3);
    assert_eq!(fs::read(pool.disks[0].join("label.0")).unwrap(), theirs);
}
