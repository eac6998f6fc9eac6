//! Snapshots on a real mount, and streams between pools.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use memmap2::MmapMut;
use rustix::process::Signal;
use serde_json::json;

use crate::common::{BINARY, Pool, Run, Tree, noise, run, shell, start, wait_until};
use crate::fixture::{map_new, pool_on};

const NARROW: &str = "code = { n = 3, k = 2 }";

fn mounted() -> Pool {
    let pool = Pool::new();
    pool.mount();
    pool
}

fn snapshot(pool: &Pool, name: &str) {
    pool.run(&["snapshot", "create", name]).exits(0);
}

fn names(pool: &Pool) -> Vec<String> {
    let list = pool.run(&["snapshot", "list", "--json"]).exits(0).json();
    let all = list["snapshots"].as_array().unwrap().iter();
    all.map(|snapshot| snapshot["name"].as_str().unwrap().to_owned()).collect()
}

/// Pipes `send` with these words into `receive`, through `filter`.
fn transfer(from: &Pool, words: &str, filter: &str, to: &Pool) -> Run {
    let [from, to] = [from, to].map(|pool| format!("{BINARY} --config {}", pool.config.display()));
    run(Command::new("sh").args(["-c", &format!("{from} send {words} | {filter} | {to} receive")]))
}

fn describe(root: &Path) -> String {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/describe.sh");
    run(Command::new(script).arg(root)).exits(0).stdout
}

#[test]
fn a_snapshot_outlasts_rm_and_not_even_root_can_change_it() {
    let pool = mounted();
    let (tree, kept) = (Tree::write(&pool.mnt, 1), pool.mnt.join(".snapshots/kept"));
    assert!(!kept.exists());
    snapshot(&pool, "kept");
    shell(&pool.mnt, "rm -r ./*; [ -z \"$(ls -A)\" ] && [ \"$(ls .snapshots)\" = kept ]");
    for attack in [
        "echo x >>size-1",
        "truncate -s 0 size-1",
        "rm size-1",
        "mv size-1 other",
        "mv size-1 ../..",
        "chmod 0 size-1",
        "touch size-1",
        "touch new",
        "mkdir ../new",
        "rmdir ../kept",
        "ln size-1 ../../own",
        "setfattr -n user.a size-1",
        "chattr +i size-1",
        "fallocate -pl 1 size-1",
        "mv ../../.snapshots ../../x",
    ] {
        shell(&kept, &format!("! {attack}"));
    }
    let file = File::options().read(true).write(true).open(kept.join("size-4096")).unwrap();
    // SAFETY: only this test uses the file, and it cannot shrink.
    unsafe { MmapMut::map_mut(&file) }.unwrap().fill(7);
    drop(file);
    tree.assert_at(&kept);

    shell(&pool.mnt, "cp -a .snapshots/kept/. .");
    tree.assert_at(&pool.mnt);
    pool.run(&["snapshot", "delete", "kept", "absent"]).exits(1).says("`absent`");
    pool.run(&["snapshot", "create", "kept"]).exits(1).says("already");
    pool.run(&["snapshot", "create", "a/b"]).exits(1).says("slash");
    pool.run(&["snapshot", "delete", "kept"]).exits(0);
    assert!(
        !kept.join("size-1").exists()
            && pool.mnt.join(".snapshots").read_dir().unwrap().count() == 0
    );
    snapshot(&pool, "kept");
    tree.assert_at(&kept);
}

#[test]
fn files_in_a_snapshot_keep_their_permissions_and_what_mappings_stored() {
    let pool = Pool::new();
    pool.try_mount(&["-o", "allow_other"]).exits(0);
    shell(&pool.mnt, "chmod 755 ..; echo open >open; echo shut >shut; chmod 600 shut");
    let mut mapping = map_new(&pool.mnt.join("mapped"), 1 << 20);
    mapping.fill(1);
    snapshot(&pool, "s");
    mapping.fill(2);
    shell(&pool.mnt, "chmod 644 shut; user cat .snapshots/s/open; ! user cat .snapshots/s/shut");
    assert!(fs::read(pool.mnt.join(".snapshots/s/mapped")).unwrap() == [1; 1 << 20]);
}

#[test]
fn a_rollback_can_be_undone_and_diff_tells_what_it_would_change() {
    let pool = mounted();
    shell(
        &pool.mnt,
        "mkdir dir; echo 1 >dir/edited; echo 2 >gone; echo 3 >old; echo 4 >sparse; ln -s x link",
    );
    snapshot(&pool, "first");
    let first = describe(&pool.mnt);
    shell(&pool.mnt, "echo more >>dir/edited; rm gone; mv old dir/new; touch added");
    let second = describe(&pool.mnt);
    let diff = pool.run(&["snapshot", "diff", "first"]).exits(0).stdout;
    let mut lines: Vec<_> = diff.lines().collect();
    lines.sort();
    assert_eq!(lines, ["+ /added", "- /gone", "M /dir/edited", "R /old -> /dir/new"]);
    let changes = pool.run(&["snapshot", "diff", "first", "--json"]).json();
    assert!(
        changes["changes"]
            .as_array()
            .unwrap()
            .contains(&json!({"kind": "renamed", "path": "/dir/new", "from": "/old"}))
    );
    pool.run(&["snapshot", "rollback", "first", "--yes"]).exits(1).says("unmounted");
    pool.unmount();

    pool.run(&["snapshot", "rollback", "first"]).exits(1).says("--yes");
    let done = pool.run(&["snapshot", "rollback", "first", "--yes", "--json"]).exits(0).json();
    assert_eq!(pool.run(&["snapshot", "diff", "first", "--json"]).json(), json!({"changes": []}));
    pool.mount();
    assert_eq!(describe(&pool.mnt), first);
    pool.unmount();
    pool.run(&["snapshot", "rollback", done["undo"].as_str().unwrap(), "--yes"]).exits(0);
    pool.mount();
    assert_eq!((describe(&pool.mnt), names(&pool).len()), (second, 3));
}

#[test]
fn a_mounted_pool_shows_what_it_receives_at_once_and_survives_a_stream_that_stops() {
    let (source, target) = (mounted(), Pool::with(3, NARROW));
    Tree::write(&source.mnt, 1);
    shell(
        &source.mnt,
        "truncate -s 1T sparse; echo end >>sparse; ln size-1 twin; setfacl -m u:9:r twin",
    );
    snapshot(&source, "monday");
    let monday = describe(&source.mnt);
    transfer(&source, "monday", "cat", &target).exits(0).says("Received monday");
    target.mount();
    assert_eq!(describe(&target.mnt), monday);
    assert!(!target.mnt.join("copy").exists());

    shell(
        &source.mnt,
        "cp size-1048576 copy; echo edit | dd of=size-4097 conv=notrunc; rm -r folder-1; mv twin folder-0",
    );
    fs::write(source.mnt.join("new"), noise(2, 5 << 20)).unwrap();
    snapshot(&source, "tuesday");
    transfer(&source, "tuesday --since monday", "head -c 4M", &target).exits(1).says("cut short");
    shell(&source.root, &format!("{BINARY} send tuesday --since monday >stream"));
    let stream = fs::read(source.root.join("stream")).unwrap();
    assert!(stream.len() < (5 << 20) + 10_000, "the copy was sent as data");
    let mut receive =
        target.command(&["receive"]).stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    receive.stdin.as_mut().unwrap().write_all(&stream[..4 << 20]).unwrap();
    wait_until("it receives", || target.status()["notes"].to_string().contains("being received"));
    shell(&target.mnt, "! touch own && sync .");
    target.stop_daemon(Signal::KILL);
    assert!(!receive.wait().unwrap().success());
    target.mount();
    assert_eq!((describe(&target.mnt), names(&target)), (monday.clone(), vec!["monday".into()]));

    transfer(&source, "tuesday --since monday", "cat", &target).exits(0);
    assert!(target.mnt.join("copy").exists());
    assert_eq!(describe(&target.mnt), describe(&source.mnt));
    assert_eq!(target.status()["space"]["used_bytes"], source.status()["space"]["used_bytes"]);
    Tree::read(&source.mnt.join(".snapshots/monday/folder-1"))
        .assert_at(&target.mnt.join(".snapshots/monday/folder-1"));
    target.run(&["scrub"]).exits(0).says("no errors");
}

#[test]
fn a_snapshot_under_a_running_sqlite_opens_clean_on_another_pool_without_two_disks() {
    let (source, target) = (mounted(), Pool::with(5, "code.k = 3"));
    let step =
        "begin; update sums set n = n + 1; insert into rows values (randomblob(3000)); commit;";
    let writers = ["wal", "delete"].map(|mode| {
        let setup = format!("pragma journal_mode = {mode}; create table rows (a); create table sums (n); insert into sums values (0);");
        shell(&source.mnt, &format!("sqlite3 {mode}.db '{setup}'"));
        let script = format!("exec sqlite3 {mode}.db < <(yes '{step}')");
        start(Command::new("bash").args(["-c", &script]).current_dir(&source.mnt))
    });
    let has_rows = |name| source.mnt.join(name).metadata().unwrap().len() > 100_000;
    wait_until("both have written", || has_rows("wal.db") && has_rows("delete.db"));
    (0..3).for_each(|number| snapshot(&source, &format!("s{number}")));
    for words in ["s0", "s1 --since s0", "s2 --since s1"] {
        transfer(&source, words, "cat", &target).exits(0);
    }
    drop(writers);
    [0, 3].into_iter().for_each(|disk| target.remove_disk(disk));
    target.mount();
    run(target.command(&["extract", "--snapshot", "s1", "--to", "out"]).args(&target.disks))
        .exits(0);
    let snapshots = [&source, &target].into_iter().flat_map(|pool| {
        (0..3).map(|number| pool.mnt.join(format!(".snapshots/s{number}"))).collect::<Vec<_>>()
    });
    for dir in snapshots.chain([target.root.join("out")]) {
        // Recovery writes, so it is done on a copy.
        let check =
            "pragma integrity_check; select n > 0 and n = (select count(*) from rows) from sums";
        let script = format!(
            "rm -rf own; cp -r {} own; for db in own/*.db; do sqlite3 $db '{check}'; done",
            dir.display()
        );
        assert_eq!(shell(&target.root, &script).stdout, "ok\n1\nok\n1\n", "{dir:?}");
    }
}

#[test]
fn a_pool_that_snapshots_have_filled_says_so_and_is_freed_by_deleting_one() {
    let pool = pool_on("mount -t tmpfs -o size=120M none disks");
    pool.mount();
    shell(
        &pool.mnt,
        "mkdir many; for i in $(seq 2000); do echo $i >many/$i; done; head -c 30M /dev/urandom >old",
    );
    snapshot(&pool, "hoarder");
    shell(&pool.mnt, "rm old; ! cat /dev/urandom >filler; rm -r many || true");
    pool.run(&["status"]).says("hoarder (30.0").says("delete snapshots");
    pool.run(&["snapshot", "delete", "hoarder"]).exits(0);
    shell(&pool.mnt, "rm -rf many; head -c 20M /dev/urandom >new; sync new");
    assert_eq!(pool.status()["space"]["snapshot_bytes"], 0);
}

#[test]
fn a_diff_goes_on_while_programs_make_and_delete_folders() {
    let pool = mounted();
    snapshot(&pool, "s");
    let churn = "while :; do mkdir -p a/b/c/d/e/f/g/h a/b/c/i/j/k; mv a/b a/x; rm -r a; done";
    let _churn = start(Command::new("sh").args(["-c", churn]).current_dir(&pool.mnt));
    (0..200).for_each(|_| drop(pool.run(&["snapshot", "diff", "s"]).exits(0)));
}

#[test]
fn the_schedule_takes_a_snapshot_once_something_has_changed() {
    let pool = Pool::with(3, "[snapshots]\nhourly = 2");
    pool.run(&["check"]).exits(0).says("2 hourly");
    pool.mount();
    shell(&pool.mnt, "echo kept >file");
    wait_until("there is a snapshot", || !names(&pool).is_empty());
    assert_eq!(
        shell(&pool.mnt, &format!("cat .snapshots/{}/file", names(&pool)[0])).stdout,
        "kept\n"
    );
}
