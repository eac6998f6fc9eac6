//! `chattr +i` and `+a`, as on ext4.

use std::fs::{self, File};

use crate::common::{Pool, as_on_ext4, shell, wait_until};

/// Defines `no`, which fails unless its command is refused with EPERM.
const NO: &str = r#"no() {
    said=$(sh -c "$1" 2>&1) && { echo "allowed: $1" >&2; exit 1; }
    echo "$said" | grep -q 'not permitted' || { echo "$1: $said" >&2; exit 1; }
}"#;

#[test]
fn immutable_and_append_only_forbid_what_they_do_on_ext4() {
    as_on_ext4(|dir, remount| {
        shell(
            dir,
            "mkdir locked logs; for f in fixed log other locked/a logs/a; do echo old >$f; done
            chmod 6777 log; chattr +i fixed locked; chattr +a log logs",
        );
        let script = format!(
            "{NO}
            for f in fixed log; do
                no \"echo new | tee $f\"; no \"rm $f\"; no \"mv $f moved\"; no \"mv other $f\"
                no \"ln $f twin\"; no \"chmod 600 $f\"; no \"chown 5 $f\"; no \"truncate -s 1 $f\"
                no \"touch -d 2001-01-01 $f\"; no \"setfattr -n user.a -v b $f\"
                no \"fallocate -p -l 2 $f\"; no \"dd if=other of=$f conv=notrunc\"; no \"cp other $f\"
            done
            no 'echo new | tee -a fixed'; no 'touch fixed'; no 'touch locked/b'; no 'mkdir locked/b'
            for d in locked logs; do no \"rm $d/a\"; no \"mv $d/a $d/c\"; no \"mv $d/a .\"; no \"mv $d e\"; done
            echo more >>log; touch log logs/b; echo new >locked/a; cp fixed copy; rm copy
            lsattr -d fixed log locked logs other | sed 's/ .*//; s/[^ai]//g' | xargs; cat fixed"
        );
        assert_eq!(shell(dir, &script).stdout, "i a i a\nold\n");
        remount();
        assert_eq!(shell(dir, &script).stdout, "i a i a\nold\n");
        assert!(File::options().write(true).open(dir.join("fixed")).is_err());
        assert!(File::options().write(true).open(dir.join("log")).is_err());
        assert_eq!(shell(dir, "stat -c %a log").stdout, "6777\n");
        assert_eq!(fs::read(dir.join("log")).unwrap(), b"old\nmore\nmore\n");

        let script = "chown 65534 other; if user chattr +i other; then exit 1; fi
            chattr -ia fixed log locked logs; rm -r fixed log locked logs other";
        shell(dir, script);
    });
}

#[test]
fn a_mapping_cannot_change_an_immutable_file_for_good() {
    let pool = Pool::new();
    pool.mount();
    let path = pool.mnt.join("file");
    let mut mapped = crate::fixture::map_new(&path, 4096);
    mapped.fill(1);
    shell(&pool.mnt, "chattr +i file");
    mapped.fill(2);
    assert!(mapped.flush().is_err());
    drop(mapped);
    wait_until("the cache is put right", || fs::read(&path).unwrap() == [1; 4096]);
}

#[test]
fn flags_come_out_of_a_degraded_pool_through_extract() {
    let pool = Pool::new();
    shell(
        &pool.root,
        "mkdir out; truncate -s 16M image; mkfs.ext4 -q image; mount -o loop image out",
    );
    pool.mount();
    shell(&pool.mnt, "mkdir logs; echo text >logs/file; chattr +i logs/file; chattr +a logs");
    pool.unmount();
    [0, 5].into_iter().for_each(|disk| pool.empty_disk(disk));
    pool.extract_all().exits(0);
    let script = "lsattr -d out/logs out/logs/file | sed 's/ .*//; s/[^ai]//g' | xargs";
    assert_eq!(shell(&pool.root, script).stdout, "a i\n");
}
