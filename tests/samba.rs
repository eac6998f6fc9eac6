//! The manual's recipe for previous versions, run as printed. It needs root, `samba`,
//! `samba-vfs-modules`, `smbclient` and `iproute2`.

mod common;

use std::fs;
use std::process::Command;

use common::{Pool, run, shell};

/// The server and the client live in namespaces of their own, which end with the script.
const SESSION: &str = "
    ip link set lo up
    smbd --foreground --no-process-group --configfile smb.conf >smbd.log 2>&1 &
    ask() { smbclient --configfile smb.conf --no-pass //127.0.0.1/pool --command \"$1\"; }
    until ask ls >/dev/null 2>&1; do kill -0 $!; sleep 0.2; done
    for version in $(ask 'allinfo notes.txt' | grep '^@GMT'); do ask \"get $version/notes.txt -\"; done";

#[test]
fn samba_shows_snapshots_as_previous_versions() {
    let pool = Pool::new();
    pool.try_mount(&["-o", "allow_other"]).exits(0);
    for text in ["first", "second"] {
        shell(&pool.mnt, &format!("echo version {text} >notes.txt; sleep 1"));
        pool.run(&["snapshot", "create"]).exits(0);
    }
    shell(&pool.mnt, "echo version third >notes.txt; chmod 755 ..; mkdir ../samba");

    let manual = include_str!("../docs/snapshots.md");
    let recipe =
        manual.split_once("```ini\n").and_then(|(_, rest)| rest.split_once("```")).unwrap().0;
    let folders = [
        "private dir",
        "lock directory",
        "state directory",
        "cache directory",
        "pid directory",
        "ncalrpc dir",
    ];
    let own: String =
        folders.map(|key| format!("{key} = {}/samba\n", pool.root.display())).concat();
    let global = "[global]\nmap to guest = bad user\nguest ok = yes\nlog file = /dev/null\n";
    let share = recipe.replace("/srv/pool", pool.mnt.to_str().unwrap());
    fs::write(pool.root.join("smb.conf"), format!("{global}{own}{share}")).unwrap();

    let mut session = Command::new("unshare");
    session.args(["--net", "--pid", "--kill-child", "sh", "-ec", SESSION]).current_dir(&pool.root);
    let said = run(&mut session).exits(0).stdout;
    let versions: Vec<_> = said.lines().filter(|line| line.starts_with("version")).collect();
    assert_eq!(versions, ["version second", "version first"], "{said}");
}
