//! Modes, times and whiteouts, as on ext4.

use std::fs::{self, File};
use std::time::{Duration, UNIX_EPOCH};

use crate::common::{as_on_ext4, shell};
use crate::fixture::map_new;

#[test]
fn overlayfs_can_have_its_upper_layer_here() {
    as_on_ext4(|dir, remount| {
        let mount = "mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work none ../merged";
        let script = format!(
            "mkdir -p lower upper work ../merged; echo text >lower/old; touch lower/gone
            for f in written cut; do echo x >lower/$f; chmod 6777 lower/$f; done
            {mount}; (cd ../merged; mv old new; rm gone
                user sh -c 'echo y >>written'; user truncate -s 1 cut)
            umount ../merged"
        );
        shell(dir, &script);
        remount();
        let script = format!(
            "stat -c '%F %t:%T' upper/old; stat -c %a upper/written upper/cut
            {mount}; ls ../merged | xargs; cat ../merged/new; umount ../merged"
        );
        let expected = "character special file 0:0\n777\n777\ncut new written\ntext\n";
        assert_eq!(shell(dir, &script).stdout, expected);
    });
}

#[test]
fn setgid_without_execute_is_cleared_by_strangers_to_the_group_alone() {
    as_on_ext4(|dir, _| {
        for (group, mode) in [(55, "666"), (77, "2666")] {
            let script = format!(
                "all='written direct cut grown punched given'; rm -f $all
                for f in $all; do echo x >$f; chown 65534:{group} $f; done
                chown 1 written direct cut grown punched; chmod 2666 $all
                user sh -c 'echo y >>written'
                user dd if=/dev/zero of=direct bs=4k count=1 oflag=direct conv=notrunc
                user truncate -s 1 cut
                user fallocate -l 9999 grown
                user fallocate -pl 1 punched
                user chgrp 65534 given
                stat -c %a $all | xargs"
            );
            assert_eq!(shell(dir, &script).stdout.trim(), [mode; 6].join(" "));
        }
    });
}

#[test]
fn capabilities_decide_who_keeps_setid_bits_and_not_the_user_id() {
    as_on_ext4(|dir, _| {
        let script = "
            all='capable plain root_without grown cut'
            for f in $all; do echo x >$f; chown 65534:55 $f; chmod 6775 $f; done
            user --inh-caps +fsetid --ambient-caps +fsetid setfacl -m u:1:r capable
            user setfacl -m u:1:r plain
            setpriv --bounding-set -fsetid setfacl -m u:1:r root_without
            fallocate -l 9999 grown; truncate -s 1 cut
            stat -c %a $all | xargs";
        assert_eq!(shell(dir, script).stdout, "6775 4775 4775 6775 6775\n");
    });
}

#[test]
fn a_chown_that_names_no_one_clears_setuid_only_for_the_owner() {
    as_on_ext4(|dir, _| {
        let script = "touch file; chmod 4755 file
            user chown '' file || true; stat -c %a file
            chown '' file; stat -c %a file";
        assert_eq!(shell(dir, script).stdout, "4755\n755\n");
    });
}

#[test]
fn a_time_that_was_set_outlasts_earlier_stores_to_a_mapping_but_not_later_ones() {
    as_on_ext4(|dir, _| {
        let (path, chosen) = (dir.join("file"), UNIX_EPOCH + Duration::from_secs(1_000_000_000));
        let mut map = map_new(&path, 100_000);
        map.fill(1);
        File::open(&path).unwrap().set_modified(chosen).unwrap();
        map.flush().unwrap();
        assert_eq!(path.metadata().unwrap().modified().unwrap(), chosen);
        map[0] = 2;
        map.flush().unwrap();
        assert!(path.metadata().unwrap().modified().unwrap() > chosen);
    });
}

#[test]
fn a_file_keeps_its_birth_time() {
    as_on_ext4(|dir, remount| {
        let path = dir.join("file");
        let new = File::create(&path).unwrap().metadata().unwrap();
        assert_eq!(new.created().unwrap(), new.modified().unwrap());
        fs::write(&path, "later").unwrap();
        remount();
        assert_eq!(path.metadata().unwrap().created().unwrap(), new.created().unwrap());
    });
}
