//! Disks that fail, hang or crawl while the pool is in use.

use std::fs::{self, File};
use std::thread::sleep;
use std::time::Duration;

use rustix::mount::{UnmountFlags, unmount};
use rustix::process::Signal;

use crate::common::{Pool, Tree, noise, wait_until};
use crate::disks::{Bindfs, Ext4, copy, fingerprint, on_ext4};
use crate::ledger::{Ledger, Load};
use crate::{MIB, number};

/// Disk 0 suffers `mishap` under a busy mount, and later comes back.
fn check_unnoticed(mishap: fn(&Pool, &Ext4)) {
    let pool = Pool::new();
    let disk = Ext4::new(&pool.disks[0]);
    pool.mount();
    let load = Load::gentle(&pool.mnt);
    mishap(&pool, &disk);
    load.advance(2);
    pool.run(&["status"]).exits(3);
    assert!(["faulted", "missing", "blank"].contains(&&*pool.disk_state(0)));
    assert!(pool.log().contains(&format!("ERROR {}", pool.name(0))));
    load.advance(16);

    // Detaching works whether or not the daemon has let go.
    let _ = unmount(&pool.disks[0], UnmountFlags::DETACH);
    wait_until("the daemon lets go of the disk", || !disk.is_attached());
    disk.mount();
    pool.await_health();
    let ledger = load.finish();
    pool.unmount();
    pool.without(&[1, 2], |mnt| ledger.check(mnt));
}

#[test]
fn programs_do_not_notice_a_disk_that_returns_eio() {
    check_unnoticed(|_, disk| disk.shut_down());
}

#[test]
fn programs_do_not_notice_a_disk_that_turns_read_only() {
    check_unnoticed(|_, disk| disk.turn_read_only());
}

#[test]
fn programs_do_not_notice_a_disk_that_vanishes() {
    check_unnoticed(|pool, _| unmount(&pool.disks[0], UnmountFlags::DETACH).unwrap());
}

#[test]
fn a_disk_that_dies_under_an_idle_pool_is_reported_and_can_be_unmounted() {
    let pool = Pool::new();
    let disk = Ext4::new(&pool.disks[0]);
    let tree = pool.fill();
    pool.mount();
    pool.run(&["scrub"]).exits(0);
    disk.shut_down();
    pool.run(&["status"]).exits(3).says("Input/output error");
    disk.unmount();
    Ext4::new(&pool.disks[0]);
    pool.await_health();
    pool.unmount();
    pool.without(&[1, 2], |mnt| tree.assert_at(mnt));
}

#[test]
fn without_a_quorum_writes_fail_and_reads_go_on() {
    let pool = Pool::with(4, "");
    let disks = on_ext4(&pool);
    let mut ledger = Ledger::default();
    pool.mount();
    ledger.write_some(&pool.mnt, 20);
    pool.remount();
    disks[0].shut_down();
    ledger.write_some(&pool.mnt, 8);
    disks[1].shut_down();
    assert!(ledger.write(&pool.mnt).is_err());
    ledger.check(&pool.mnt);
    pool.run(&["status"]).exits(3).says("too few disks are present to write");
}

#[test]
fn too_many_disks_dropping_out_gives_errors_and_loses_nothing_acknowledged() {
    let pool = Pool::new();
    pool.mount();
    let mut ledger = Ledger::default();
    for count in [3, 6] {
        let load = ledger.keep_busy(&pool.mnt, Duration::from_millis(5));
        load.advance(12);
        (0..count).for_each(|disk| pool.remove_disk(disk));
        load.advance(4);
        let errors;
        (ledger, errors) = load.stop();
        assert!(!errors.is_empty() && ledger.write(&pool.mnt).is_err());

        (0..count).for_each(|disk| pool.return_disk(disk));
        wait_until("writes work again", || ledger.write(&pool.mnt).is_ok());
        pool.await_health();
        ledger.check(&pool.mnt);
    }
    pool.stop_daemon(Signal::KILL);
    pool.without(&[4, 5], |mnt| ledger.check(mnt));
}

#[test]
fn disks_that_drop_out_one_by_one_before_a_crash_lose_nothing_acknowledged() {
    let pool = Pool::new();
    pool.mount();
    let load = Load::gentle(&pool.mnt);
    for disk in 0..4 {
        pool.remove_disk(disk);
        load.advance(9);
    }
    pool.stop_daemon(Signal::KILL);
    let (ledger, errors) = load.stop();
    assert!(!errors.is_empty());
    (0..4).for_each(|disk| pool.return_disk(disk));
    pool.run(&["rebuild"]).exits(0);
    pool.without(&[4, 5], |mnt| ledger.check(mnt));
}

#[test]
fn two_disks_emptied_and_swapped_under_an_fsyncing_writer_are_rebuilt() {
    let pool = Pool::new();
    pool.mount();
    let load = Load::gentle(&pool.mnt);
    pool.empty_disk(0);
    pool.remove_disk(1);
    fs::create_dir(&pool.disks[1]).unwrap();
    load.advance(10);
    pool.await_health();
    let ledger = load.finish();
    pool.stop_daemon(Signal::KILL);
    pool.without(&[2, 3], |mnt| ledger.check(mnt));
}

#[test]
fn another_pools_disk_swapped_in_under_a_writer_is_untouched() {
    let (pool, (other, _)) = (Pool::new(), Pool::filled());
    copy(&other.disks[0], &pool.root.join("stranger"));
    pool.mount();
    let load = Load::gentle(&pool.mnt);
    pool.remove_disk(0);
    fs::rename(pool.root.join("stranger"), &pool.disks[0]).unwrap();
    let before = fingerprint(&pool.disks[..1]);
    pool.await_log("belongs to another pool");
    load.advance(10);
    let ledger = load.finish();
    pool.unmount();
    assert_eq!(fingerprint(&pool.disks[..1]), before);
    pool.without(&[0, 1], |mnt| ledger.check(mnt));
}

#[test]
fn with_a_disk_hung_reads_an_fsync_and_status_finish_and_it_catches_up_later() {
    let pool = Pool::new();
    let mut tree = pool.fill_packs(6);
    let disk = Bindfs::over(&pool.disks[0], &[]);
    pool.mount();
    pool.run(&["rebuild"]).exits(0);
    disk.hang();

    tree.assert_at(&pool.mnt);
    assert_ne!(pool.disk_state(0), "faulted", "the reads waited for the disk to be given up");
    tree.add(&pool.mnt, "meanwhile", &noise(2, 3 * MIB));
    File::open(pool.mnt.join("meanwhile")).unwrap().sync_all().unwrap();
    pool.run(&["status"]).exits(3).says("not responding");

    disk.resume();
    pool.await_health();
    pool.unmount();
    pool.without(&[1, 2], |mnt| tree.assert_at(mnt));
}

#[test]
fn with_a_disk_hung_unmount_finishes_and_releases_the_others() {
    let (pool, mut tree) = Pool::filled();
    let disk = Bindfs::over(&pool.disks[0], &[]);
    pool.mount();
    tree.add(&pool.mnt, "unsynced", &noise(2, 3 * MIB));
    disk.hang();
    pool.unmount();
    pool.without(&[0, 1], |mnt| tree.assert_at(mnt));
}

#[test]
fn a_pool_mounts_with_a_disk_that_is_hung_already() {
    let (pool, mut tree) = Pool::filled();
    let disk = Bindfs::over(&pool.disks[0], &["-o", "attr_timeout=0,entry_timeout=0"]);
    disk.hang();
    pool.mount().says("not responding");
    tree.add(&pool.mnt, "meanwhile", &noise(2, 3 * MIB));
    disk.resume();
    pool.await_health();
    tree.assert_at(&pool.mnt);
}

#[test]
fn reads_go_around_a_disk_that_is_a_hundred_times_slower() {
    let (pool, mut tree) = (Pool::new(), Tree::default());
    pool.mount();
    // No single read is slow enough to look like a hang.
    (0..1500).for_each(|file| tree.add(&pool.mnt, file.to_string(), &noise(file, 64 << 10)));
    pool.unmount();
    // Which disks get parity, which a healthy read leaves alone, differs from pool to pool.
    let data_on = |disk| -> u64 {
        let shards = pool.shards(disk).into_iter();
        let data = shards.filter(|shard| shard.extension().unwrap().to_str() < Some("4"));
        data.map(|shard| shard.metadata().unwrap().len()).sum()
    };
    let (data, slow) = (0..6).map(|disk| (data_on(disk), disk)).max().unwrap();
    assert!(data >= 8 << 20, "no disk has more than {data} bytes of data");
    let disk = Bindfs::over(&pool.disks[slow], &["--read-rate=1M", "--write-rate=4M"]);

    pool.mount();
    let before = disk.bytes_read();
    tree.assert_at(&pool.mnt);
    let read = disk.bytes_read() - before;
    assert!(read < data / 2, "{read} of its {data} bytes were read from the slow disk");
    assert!(pool.log().contains(&format!("{}: slow to answer", pool.name(slow))));

    tree.add(&pool.mnt, "more", &noise(1, 3 * MIB));
    assert_eq!(number(&pool.row(slow), "read_errors"), 0);
    pool.unmount();
    pool.run(&["status"]).exits(0);
}

#[test]
fn an_idle_pool_does_no_disk_io() {
    let pool = Pool::new();
    let disks = on_ext4(&pool);
    pool.mount();
    let tree = Tree::write(&pool.mnt, 1);
    File::open(&pool.mnt).unwrap().sync_all().unwrap();
    tree.assert_at(&pool.mnt);
    pool.run(&["status"]).exits(0);
    // The timer's next commit repeats the record of the pack that the fsync sealed.
    sleep(Duration::from_secs(4));
    disks.iter().for_each(Ext4::settle);

    let requests = || disks.iter().map(Ext4::requests).collect::<Vec<_>>();
    let before = requests();
    // Two rounds of the commit timer, and a monitor that asks meanwhile.
    sleep(Duration::from_secs(7));
    pool.run(&["status"]).exits(0);
    assert_eq!(requests(), before);
    let dirty = fingerprint(&pool.disks);
    assert!(dirty.iter().all(|(path, ..)| {
        path.metadata().unwrap().modified().unwrap().elapsed().unwrap() > Duration::from_secs(7)
    }));
}

#[test]
fn reads_are_served_while_a_crowd_of_fsyncs_waits_for_a_hung_disk() {
    let (pool, tree) = Pool::filled();
    let disk = Bindfs::over(&pool.disks[0], &[]);
    pool.mount();
    pool.run(&["rebuild"]).exits(0);
    let create = |number| File::create(pool.mnt.join(format!("crowd-{number}"))).unwrap();
    let files: Vec<_> = (0..64).map(create).collect();
    disk.hang();
    (0..64).for_each(|number| fs::remove_file(pool.mnt.join(format!("crowd-{number}"))).unwrap());
    let sync = |file: File| std::thread::spawn(move || file.sync_all().unwrap());
    let crowd: Vec<_> = files.into_iter().map(sync).collect();
    sleep(Duration::from_millis(500));

    tree.assert_at(&pool.mnt);
    assert!(crowd.iter().all(|thread| !thread.is_finished()), "the reads waited for the fsyncs");
    disk.resume();
    crowd.into_iter().for_each(|thread| thread.join().unwrap());
}
