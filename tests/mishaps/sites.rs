//! Disks that are not where, or not on what, the operator thinks.

use std::process::Command;

use crate::common::{Pool, run};
use crate::disks::{Ext4, tmpfs};
use crate::{MIB, number};

#[track_caller]
fn shell(pool: &Pool, script: &str) {
    run(Command::new("sh").args(["-ec", script]).current_dir(&pool.root)).exits(0);
}

#[test]
fn a_misspelt_path_is_warned_of_at_the_first_mount_and_in_status() {
    let mut pool = Pool::with(3, "");
    pool.disks.iter().for_each(|disk| tmpfs(disk, 32));
    let misspelt = pool.root.join("dsik2");
    let disks = [&pool.disks[0], &pool.disks[1], &misspelt].map(|disk| disk.join("pool"));
    pool.configure(disks.into(), "");
    let warning = format!("NOT ON A DISK OF ITS OWN: {} is on", pool.name(2));
    pool.mount().says(&warning).says(&format!("even {} did not exist", misspelt.display()));
    pool.run(&["status"]).exits(0).says(&warning);
    pool.unmount();
    assert!(!pool.mount().says(&warning).stderr.contains("created"));
}

#[test]
fn partitions_of_one_drive_are_lost_together() {
    let pool = Pool::with(3, "");
    // The loop device and its partitions go away with the last of their mounts.
    shell(
        &pool,
        "truncate -s 130M drive; mkdir disk0 disk1
         drive=$(losetup --find --show --partscan drive); trap 'losetup -d $drive' EXIT
         for n in 1 2; do
             addpart $drive $n $((2048 + (n - 1) * 131072)) 131072
             mkfs.ext4 -q ${drive}p$n; mount ${drive}p$n disk$((n - 1))
         done",
    );
    Ext4::new(&pool.disks[2]);
    let sharers = format!("lost together: {}, {} (on loop", pool.name(0), pool.name(1));
    pool.mount().says(&sharers);
    pool.run(&["status"]).exits(0).says("cannot lose a drive").says(&sharers);
    let status = pool.status();
    assert_eq!(
        ["losses_survived", "drive_losses_survived"].map(|key| number(&status, key)),
        [0, 0]
    );
}

#[test]
fn subvolumes_of_one_btrfs_share_their_drive_and_their_room() {
    let mut pool = Pool::with(3, "");
    shell(
        &pool,
        "truncate -s 300M drive; mkfs.btrfs -q drive; mkdir top; mount -o loop drive top
         for n in 0 1 2; do btrfs subvolume create top/$n; done",
    );
    pool.configure((0..3).map(|n| pool.root.join(format!("top/{n}"))).collect(), "");
    pool.mount();
    let df = rustix::fs::statvfs(&pool.mnt).unwrap();
    assert!(df.f_bavail * df.f_frsize < 200 * MIB as u64, "two thirds of the drive hold data");
    assert_eq!(pool.status()["losses_survived"], 0);
}

#[test]
fn folders_of_one_filesystem_count_as_disks_but_not_as_drives() {
    let pool = Pool::new();
    assert!(!pool.mount().stderr.contains("NOT ON A DISK"));
    pool.run(&["status"]).exits(0).says("can lose 2 disks").says("cannot lose a drive");
    let status = pool.status();
    assert_eq!(
        ["losses_survived", "drive_losses_survived"].map(|key| number(&status, key)),
        [2, 0]
    );
}

#[test]
fn an_unfit_filesystem_is_warned_of_and_leaves_the_pool_healthy() {
    let pool = Pool::with(2, "");
    tmpfs(&pool.disks[0], 32);
    Ext4::new(&pool.disks[1]);
    let warning = format!("{} is on tmpfs, which is kept in memory", pool.name(0));
    pool.mount().says(&warning);
    let status = pool.run(&["status", "--json"]).exits(0).says(&warning).json();
    assert_eq!(status["notes"].as_array().unwrap().len(), 2, "{status}");
    assert!(status["notes"][1].as_str().unwrap().contains("is stranded"), "{status}");
    assert_eq!(status["drive_losses_survived"], 1);
}
