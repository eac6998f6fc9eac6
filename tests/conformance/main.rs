//! Two outside test suites, on a mounted pool. They need root and the tools that `.ci/run` installs,
//! and so run only when asked for: `cargo test --test conformance`.

#[path = "../common/mod.rs"]
mod common;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use common::{Pool, run};

const SETTINGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/conformance");

fn without_two_disks(pool: Pool) -> Pool {
    pool.fill();
    pool.remove_disk(1);
    pool.remove_disk(4);
    pool
}

#[test]
fn pjdfstest_finds_no_fault() {
    pjdfstest(&Pool::new());
}

#[test]
fn pjdfstest_finds_no_fault_in_an_encrypted_pool() {
    pjdfstest(&Pool::encrypted());
    pjdfstest(&without_two_disks(Pool::encrypted()));
}

fn pjdfstest(pool: &Pool) {
    fs::set_permissions(&pool.root, Permissions::from_mode(0o755)).unwrap();
    pool.try_mount(&["-o", "allow_other,dev,suid"]).exits(0);
    let mut suite = Command::new("pjdfstest");
    suite.args(["-c", &format!("{SETTINGS}/pjdfstest.toml"), "-p"]).arg(&pool.mnt);
    // On ext4 it skips one fewer: the C library knows of no limit to links on FUSE.
    run(&mut suite).exits(0).says("0 failed, 16 skipped, 382 passed");
    pool.unmount();
}

fn fsx(pool: &Pool, seed: &str) {
    pool.mount();
    let mut suite = Command::new("fsx");
    suite.args(["-f", &format!("{SETTINGS}/fsx.toml"), "-N", "5000", "-S", seed, "-P"]);
    run(suite.arg(&pool.root).arg(pool.mnt.join("file"))).exits(0).says("A-OK");
    pool.unmount();
}

#[test]
fn fsx_finds_no_fault() {
    fsx(&Pool::new(), "1");
}

#[test]
fn fsx_finds_no_fault_with_two_disks_gone() {
    fsx(&without_two_disks(Pool::new()), "2");
}

#[test]
fn fsx_finds_no_fault_in_an_encrypted_pool() {
    fsx(&Pool::encrypted(), "3");
    fsx(&without_two_disks(Pool::encrypted()), "4");
}
