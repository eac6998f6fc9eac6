//! Real power cuts. `CASCADEFS_POWER_CUTS` sets how many.

use std::time::Duration;
use std::{fs, thread};

use rustix::process::{Signal, kill_process};

use crate::common::Pool;
use crate::disks::{Ext4, on_ext4};
use crate::ledger::Ledger;
use crate::setting;

/// The daemon stops first, as it would with the disks: were it to outlive one of them, it would
/// rightly count that disk among those that the code can lose.
fn cut_power(pool: &Pool, disks: &[Ext4]) {
    let daemon = pool.daemon();
    kill_process(daemon, Signal::STOP).unwrap();
    let status = format!("/proc/{daemon}/status");
    while !fs::read_to_string(&status).unwrap().contains("State:\tT") {
        thread::yield_now();
    }
    disks.iter().for_each(Ext4::shut_down);
    pool.stop_daemon(Signal::KILL);
}

#[test]
fn a_power_cut_and_the_loss_of_two_disks_lose_no_acknowledged_file() {
    let (pool, cuts) = (Pool::new(), setting("CASCADEFS_POWER_CUTS", 4));
    let (disks, mut random) = (on_ext4(&pool), fastrand::Rng::with_seed(4));
    let mut ledger = Ledger::default();
    pool.mount();
    for cut in 0..cuts {
        let load = ledger.keep_busy(&pool.mnt, Duration::ZERO);
        load.advance(random.u64(1..30));
        thread::sleep(Duration::from_micros(random.u64(..50_000)));
        cut_power(&pool, &disks);
        ledger = load.stop().0;
        disks.iter().for_each(Ext4::unmount);

        // The two are gone for good after one cut, and only late to mount after the next.
        let (lost, for_good) = (random.choose_multiple(0..6, 2), cut % 2 == 0);
        (0..6).filter(|disk| !lost.contains(disk)).for_each(|disk| disks[disk].mount());
        pool.mount();
        ledger.check(&pool.mnt);
        ledger.write_some(&pool.mnt, 2);
        for disk in lost {
            match for_good {
                true => drop(Ext4::new(&pool.disks[disk])),
                false => disks[disk].mount(),
            }
        }
        pool.run(&["rebuild"]).exits(0);
    }
    assert_eq!(pool.run(&["scrub", "--json"]).exits(0).json()["errors_found"], 0);
    ledger.check(&pool.mnt);
    println!("{cuts} power cuts, {} files acknowledged", ledger.acknowledged);
}

#[test]
fn a_power_cut_keeps_what_was_written_five_seconds_before_it() {
    let pool = Pool::new();
    let disks = on_ext4(&pool);
    pool.mount();
    let tree = crate::Tree::write(&pool.mnt, 1);
    thread::sleep(Duration::from_secs(5));
    // This shows that the cut is real.
    let unsynced = pool.disks[0].join("unsynced");
    fs::write(&unsynced, "x").unwrap();
    cut_power(&pool, &disks);
    disks.iter().for_each(Ext4::unmount);
    disks.iter().for_each(Ext4::mount);
    assert!(fs::read(unsynced).unwrap_or_default().is_empty());

    // Recovery happens in memory for whatever only reads.
    let before = pool.disk_contents();
    pool.run(&["status"]).exits(3).says("dead mount").says("can lose 2 disks");
    pool.assert_holds(&tree, &["-o", "ro"]);
    assert!(pool.disk_contents() == before);
    pool.assert_holds(&tree, &[]);
}
