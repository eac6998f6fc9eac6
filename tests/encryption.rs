//! Encrypted and compressed pools, as their operator meets them.

mod common;

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Command, Stdio};

use common::{BINARY, Pool, Tree, bytes_under, noise, run, shell, start, wait_until, walk};
use rustix::process::Signal;
use twox_hash::XxHash3_64;

const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src");

fn configure(pool: &mut Pool, settings: &str) {
    pool.configure(pool.disks.clone(), settings);
}

/// Which of `words` are in some file on the disks.
fn found_on_disks(pool: &Pool, words: &[&str]) -> String {
    let mut grep = Command::new("grep");
    grep.env("LC_ALL", "C").args(["-rahoF", &words.join("\n")]).args(&pool.disks);
    let mut found = Vec::from_iter(run(&mut grep).stdout.lines().map(str::to_owned));
    found.sort();
    found.dedup();
    found.join(" ")
}

#[test]
fn after_a_crash_in_mid_write_no_name_or_content_is_on_any_disk() {
    let words = ["attribute-value", "in-the-tail", "link-target", "memory_budget.rs", "pub(crate)"];
    let settings = [("[encryption]\nkey_file = 'key'", String::new()), ("", words.join(" "))];
    for (encryption, expected) in settings {
        let pool = Pool::with(6, &format!("compression = 'off'\n{encryption}"));
        pool.run(&["key", "generate", "key"]).exits(0);
        pool.mount();
        shell(&pool.mnt, &format!("cp -r {SOURCES} one; ln -s link-target link"));
        pool.remount();
        shell(
            &pool.mnt,
            "setfattr -n user.a -v attribute-value one; echo in-the-tail >small; sync .",
        );
        let mut writer = Command::new("sh");
        let copying = format!("n=0; while n=$((n+1)); cp -r {SOURCES} $n && sync .; do :; done");
        let writer = start(writer.args(["-c", &copying]).current_dir(&pool.mnt));
        wait_until("some copies are made", || pool.mnt.join("3/store").exists());
        pool.stop_daemon(Signal::KILL);
        writer.finish();
        assert_eq!(found_on_disks(&pool, &words), expected);
        pool.mount();
        shell(&pool.mnt, &format!("diff -r {SOURCES} 2"));
    }
}

#[test]
fn a_wrong_or_missing_key_is_named_and_touches_nothing() {
    let mut pool = Pool::encrypted();
    let tree = pool.fill();
    pool.run(&["key", "generate", "other"]).exits(0);
    pool.run(&["key", "generate", "key"]).exits(1).says("it exists");
    assert_eq!(fs::metadata(pool.root.join("key")).unwrap().mode() & 0o777, 0o600);
    let before = pool.disk_contents();
    for (settings, complaint) in [
        ("[encryption]\nkey_file = 'other'", "is wrong for this pool"),
        ("[encryption]\nkey_file = 'absent'", "No such file"),
        ("[encryption]\nkey_file = '/dev/null'", "it is empty"),
        ("[encryption]\nkey_file = '/dev/zero'", "longer than"),
        ("[encryption]\nkey_command = 'yes'", "longer than"),
        ("[encryption]\nkey_command = 'cat key; echo vault is shut >&2; false'", "vault is shut"),
        ("", "this pool is encrypted"),
    ] {
        configure(&mut pool, settings);
        for command in [&["mount", "mnt"][..], &["rebuild"], &["status"]] {
            pool.run(command).exits(1).says(complaint).says("nothing was changed");
        }
    }
    assert_eq!(pool.disk_contents(), before);
    configure(&mut pool, "[encryption]\nkey_file = 'fifo'");
    let late = "mkfifo fifo; (sleep 1; timeout 60 sh -c 'cat key >fifo') &";
    shell(&pool.root, &format!("{late} {BINARY} status"));
    configure(&mut pool, "[encryption]\nkey_command = 'cat key; sleep 5 &'");
    pool.assert_holds(&tree, &[]);
}

#[test]
fn no_pool_is_created_without_a_usable_key() {
    let mut pool = Pool::with(6, "[encryption]\nkey_command = 'echo short'");
    pool.try_mount(&[]).exits(1).says("at least 8 bytes");
    for (settings, complaint) in [
        ("key_command = 'od -N16 /dev/urandom'", "the two differ"),
        ("key_file = 'disk1/key'", "would leave with it"),
        ("passphrase = hunter2hunter2", "not valid TOML"),
    ] {
        configure(&mut pool, &format!("[encryption]\n{settings}"));
        assert!(!pool.try_mount(&[]).exits(1).says(complaint).stderr.contains("hunter2"));
    }
    assert!(pool.disks.iter().all(|disk| !disk.exists()));
}

#[test]
fn a_plain_pool_is_encrypted_by_sending_it_to_a_new_one() {
    let ((mut plain, tree), encrypted) = (Pool::filled(), Pool::encrypted());
    plain.run(&["key", "change"]).exits(1).says("not encrypted");
    plain.run(&["snapshot", "create", "all"]).exits(0);
    let receive = format!("{BINARY} receive --config {}", encrypted.config.display());
    shell(&plain.root, &format!("{BINARY} send all | {receive}"));
    encrypted.assert_holds(&tree, &[]);
    assert!(encrypted.status()["encrypted"] == true && plain.status()["encrypted"] == false);

    let before = plain.disk_contents();
    configure(&mut plain, "[encryption]");
    plain.try_mount(&[]).exits(1).says("is not encrypted").says("cascadefs send");
    assert_eq!(plain.disk_contents(), before);
}

#[test]
fn a_change_of_the_key_rewrites_no_shard_and_any_four_disks_open_with_the_new() {
    let mut pool = Pool::encrypted();
    let tree = pool.fill();
    let shards = |pool: &Pool| Tree::read(&pool.disks[0].join("packs"));
    let before = shards(&pool);
    for (new, is_mounted) in [("second", false), ("third", true)] {
        pool.run(&["key", "generate", new]).exits(0);
        is_mounted.then(|| pool.mount());
        pool.run(&["key", "change", "--new-key-file", new]).exits(0).says("does not revoke");
        is_mounted.then(|| pool.stop_daemon(Signal::KILL));
        pool.try_mount(&[]).exits(1).says("is wrong for this pool");
        configure(&mut pool, &format!("[encryption]\nkey_file = '{new}'"));
        pool.assert_holds(&tree, &[]);
        let key = fs::read_to_string(pool.root.join(new)).unwrap();
        assert!(
            !pool.log().contains(key.trim()) && found_on_disks(&pool, &[key.trim()]).is_empty()
        );
    }
    assert_eq!(shards(&pool), before);
    fs::remove_file(&pool.config).unwrap();
    let mut extract = Command::new(BINARY);
    extract.args(["extract", "--to", "out", "--key-file", "third"]).current_dir(&pool.root);
    run(extract.args(&pool.disks[2..])).exits(0);
    tree.assert_at(&pool.root.join("out"));
}

/// Runs a command on a terminal of its own, and types each line once it is asked for. Returns whether it
/// succeeded, and all that the terminal showed.
fn on_terminal(pool: &Pool, arguments: &str, lines: &[&str]) -> (bool, String) {
    let command = format!("{BINARY} --config {} {arguments}", pool.config.display());
    let mut script = Command::new("timeout");
    script.args(["200", "script", "-qec", &command, "/dev/null"]).current_dir(&pool.root);
    let mut child = script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut screen, mut shown) = (child.stdout.take().unwrap(), Vec::new());
    for line in lines {
        let (from, mut byte) = (shown.len(), [0]);
        while !shown[from..].ends_with(b": ") && screen.read(&mut byte).unwrap() == 1 {
            shown.push(byte[0]);
        }
        writeln!(child.stdin.as_ref().unwrap(), "{line}").unwrap();
    }
    screen.read_to_end(&mut shown).unwrap();
    (child.wait().unwrap().success(), String::from_utf8_lossy(&shown).into())
}

#[test]
fn a_passphrase_is_asked_for_twice_when_it_is_new() {
    let mut pool = Pool::with(6, "[encryption]");
    let (is_done, shown) = on_terminal(&pool, "mount mnt", &["open sesame", "open seasme"]);
    assert!(!is_done && shown.contains("differ"), "{shown}");
    assert!(on_terminal(&pool, "mount mnt", &["open sesame"; 2]).0);
    let tree = Tree::write(&pool.mnt, 1);
    assert_eq!(pool.health(), "healthy", "the daemon has the key");
    pool.unmount();
    run(Command::new("setsid").args(["-w", BINARY, "status"]).current_dir(&pool.root))
        .exits(1)
        .says("no terminal");
    assert!(on_terminal(&pool, "key change", &["open sesame", "open barley", "open barley"]).0);
    configure(&mut pool, "[encryption]\nkey_command = 'echo open barley'");
    pool.assert_holds(&tree, &[]);
}

/// Gives a member another path, and the superblocks the right checksum.
fn forge_superblocks(pool: &Pool, disk: usize) {
    let mirror =
        File::options().read(true).write(true).open(pool.disks[disk].join("mirror")).unwrap();
    for at in [16 << 10, 272 << 10] {
        let mut frame = vec![0; 8192];
        mirror.read_exact_at(&mut frame, at).unwrap();
        frame.truncate(16 + u32::from_le_bytes(frame[12..16].try_into().unwrap()) as usize);
        let name = frame.windows(5).position(|bytes| bytes == b"disk0").unwrap();
        frame[name] = b'D';
        frame.extend(XxHash3_64::oneshot(&frame).to_le_bytes());
        mirror.write_all_at(&frame, at).unwrap();
    }
}

#[test]
fn rot_and_forgery_are_healed_and_a_rebuild_reads_as_little_as_ever() {
    let pool = Pool::encrypted();
    pool.mount();
    fs::write(pool.mnt.join("noise"), noise(7, 24 << 20)).unwrap();
    let tree = Tree::read(&pool.mnt);
    pool.unmount();
    let open = |path| File::options().read(true).write(true).open(path).unwrap();
    let shard = walk(&pool.disks[0].join("packs")).into_iter().find(|path| path.is_file());
    open(shard.unwrap()).write_all_at(b"rot", 1 << 20).unwrap();
    let pages = open(pool.disks[1].join("mirror"));
    let slots = (3 << 20..pages.metadata().unwrap().len()).step_by(4096);
    slots.for_each(|at| pages.write_all_at(b"rot", at + 100).unwrap());
    forge_superblocks(&pool, 2);
    pool.assert_holds(&tree, &["-o", "ro"]);
    pool.run(&["rebuild"]).exits(0);
    pool.run(&["scrub"]).exits(0);
    assert_eq!(pool.run(&["scrub", "--json"]).exits(0).json()["errors_found"], 0);

    pool.empty_disk(3);
    let rebuilt = pool.run(&["rebuild", "--json"]).exits(0).json();
    let [read, written] = ["bytes_read", "bytes_written"].map(|key| rebuilt[key].as_u64().unwrap());
    assert!(written > 0 && read * 10 <= written * 26, "{read} for {written}");
    [4, 5].into_iter().for_each(|disk| pool.remove_disk(disk));
    pool.assert_holds(&tree, &[]);

    (0..4).for_each(|disk| forge_superblocks(&pool, disk));
    pool.try_mount(&[]).exits(1).says("tampered with");
}

#[test]
fn a_forged_promise_does_not_use_up_the_epochs() {
    let pool = Pool::encrypted();
    let tree = pool.fill();
    let epoch = [&[0x80; 4][..], &[0xe0], &[0xff; 4], &[1]].concat();
    let mut frame = [&b"CSCDPROM\x01\0\0\0\x0a\0\0\0"[..], &epoch].concat();
    frame.extend(XxHash3_64::oneshot(&frame).to_le_bytes());
    let mirror = File::options().write(true).open(pool.disks[0].join("mirror")).unwrap();
    mirror.write_all_at(&frame, 0).unwrap();
    (0..2).for_each(|_| drop(pool.run(&["scrub"]).exits(0)));
    pool.assert_holds(&tree, &[]);
}

#[test]
fn programs_see_no_compression_and_status_shows_what_it_saves() {
    let sizes = ["off", "zstd"].map(|setting| {
        let pool = Pool::with(6, &format!("compression = '{setting}'"));
        pool.mount();
        shell(&pool.mnt, "seq 2000000 >numbers");
        pool.remount();
        shell(&pool.mnt, "seq 2000000 | cmp - numbers");
        let (file, space) =
            (fs::metadata(pool.mnt.join("numbers")).unwrap(), &pool.status()["space"]);
        assert_eq!(space["used_bytes"], file.len());
        assert_eq!(pool.run(&["status"]).stdout.contains("saves"), setting != "off");
        [
            file.blocks(),
            space["stored_bytes"].as_u64().unwrap(),
            bytes_under(&pool.disks[0].join("packs")),
        ]
    });
    let [plain, compressed] = sizes;
    assert!(
        plain[0] == compressed[0] && (1..3).all(|at| compressed[at] * 3 < plain[at]),
        "{sizes:?}"
    );
}

#[test]
fn a_new_key_file_is_refused_in_a_bind_mount_of_the_pool_or_a_disk() {
    assert!(rustix::process::geteuid().is_root(), "this test needs root");
    let pool = Pool::encrypted();
    pool.mount();
    fs::create_dir(pool.root.join("alias")).unwrap();
    for (dir, complaint) in [(&pool.mnt, "inside the pool"), (&pool.disks[0], "inside the disk")] {
        fs::write(dir.join("new.key"), "open sesame").unwrap();
        let change = format!("{BINARY} key change --new-key-file alias/new.key");
        let script = format!("mount --bind {} alias && {change}", dir.display());
        let mut private = Command::new("unshare");
        private.args(["-m", "sh", "-c", &script]).current_dir(&pool.root);
        run(&mut private).exits(1).says(complaint);
    }
}

#[test]
fn a_read_only_unmount_warns_of_nothing() {
    let pool = Pool::encrypted();
    pool.assert_holds(&pool.fill(), &["-o", "ro"]);
    assert!(!pool.log().is_empty() && !pool.log().contains("left as it is"), "{}", pool.log());
}
