//! What programs may rely on. Most stories run on ext4 first, which shows that they expect of the
//! pool only what ext4 does. These tests must run as root.

// Some of the system calls have no safe wrapper.
#![allow(unsafe_code)]

mod common;

use std::ffi::{CString, OsStr};
use std::fs::{self, File, FileTimes};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use common::{as_on_ext4, noise, shell};
use memmap2::MmapMut;
use rustix::fs::{
    AtFlags, CWD, FallocateFlags, FlockOperation, RawDir, RenameFlags, SeekFrom, XattrFlags,
    copy_file_range, fallocate, fcntl_lock, flock, getxattr, linkat, listxattr, removexattr,
    renameat_with, seek, setxattr,
};
use rustix::io::Errno;

const TIB: u64 = 1 << 40;

fn open(path: impl AsRef<Path>, flags: i32) -> File {
    File::options().read(true).write(true).custom_flags(flags).open(path).unwrap()
}

fn stored(file: &File) -> u64 {
    file.metadata().unwrap().blocks() * 512
}

#[test]
fn links_devices_pipes_and_sockets_survive_a_remount_and_work() {
    as_on_ext4(|dir, remount| {
        shell(dir, "echo one >a; ln a b; ln b c; rm a; mkfifo pipe; mknod zero c 1 5");
        shell(dir, "mknod block b 4095 1048575; mkdir -p d/1 d/2; echo two >>c");
        let listener = UnixListener::bind(dir.join("socket")).unwrap();
        drop((UnixStream::connect(dir.join("socket")).unwrap(), listener));
        remount();
        assert!(dir.join("socket").metadata().unwrap().file_type().is_socket());
        let script = "stat -c %h b d; cat b; stat -c %t:%T block; head -c3 zero | wc -c
            echo through >pipe & cat pipe; test b -ef c";
        assert_eq!(shell(dir, script).stdout, "2\n4\none\ntwo\nfff:fffff\n3\nthrough\n");
    });
}

#[test]
fn setuid_setgid_and_sticky_bits_follow_the_rules() {
    as_on_ext4(|dir, _| {
        let script = "
            for f in written direct cut punched given kept; do echo x >$f; chmod 6777 $f; done
            user sh -c 'echo y >>written'
            user dd if=/dev/zero of=direct bs=4k count=1 oflag=direct conv=notrunc
            user truncate -s 1 cut
            user fallocate -pl 1 punched
            chown 1 given
            echo y >>kept
            stat -c %a written direct cut punched given kept | xargs
            mkdir -m 3777 shared; chgrp 55 shared; touch shared/mine
            user mkdir shared/dir; user touch shared/file
            stat -c %a:%g shared/dir shared/file | xargs
            user rm -f shared/mine || user mv shared/mine shared/moved || echo protected";
        let expected = "777 777 777 777 777 6777\n2755:55 644:55\nprotected\n";
        assert_eq!(shell(dir, script).stdout, expected);
    });
}

#[test]
fn a_write_by_anyone_clears_file_capabilities() {
    as_on_ext4(|dir, _| {
        let (path, name) = (dir.join("program"), "security.capability");
        let capability = [0x0200_0001_u32, 1 << 13, 0, 0, 0].map(u32::to_le_bytes).concat();
        fs::write(&path, "old").unwrap();
        for flags in [0, libc::O_DIRECT] {
            setxattr(&path, name, &capability, XattrFlags::empty()).unwrap();
            open(&path, flags).write_all(&MmapMut::map_anon(4096).unwrap()).unwrap();
            assert_eq!(getxattr(&path, name, &mut [0; 64]), Err(Errno::NODATA), "flags {flags}");
        }
    });
}

#[test]
fn names_are_any_255_bytes_and_times_have_nanoseconds() {
    as_on_ext4(|dir, remount| {
        let name: Vec<u8> = (1..=255).map(|byte| if byte == b'/' { 0xff } else { byte }).collect();
        let path = dir.join(OsStr::from_bytes(&name));
        let (early, late) = (Duration::new(1000, 1), Duration::new(1 << 33, 999_999_999));
        let (early, late) = (UNIX_EPOCH - early, UNIX_EPOCH + late);
        let times = FileTimes::new().set_accessed(early).set_modified(late);
        File::create(&path).unwrap().set_times(times).unwrap();
        let too_long = File::create(dir.join("x".repeat(256))).unwrap_err();
        assert_eq!(too_long.raw_os_error(), Some(libc::ENAMETOOLONG));
        remount();
        assert!(dir.read_dir().unwrap().any(|entry| entry.unwrap().path() == path));
        let found = path.metadata().unwrap();
        assert_eq!((found.accessed().unwrap(), found.modified().unwrap()), (early, late));
    });
}

#[test]
fn rename_refuses_or_exchanges_as_asked() {
    as_on_ext4(|dir, remount| {
        shell(dir, "mkdir -p left/dir/inner right; echo text >right/file");
        let rename = |from, to, flags| renameat_with(CWD, dir.join(from), CWD, dir.join(to), flags);
        assert_eq!(rename("left/dir", "right/file", RenameFlags::NOREPLACE), Err(Errno::EXIST));
        assert_eq!(rename("left/dir", "right/none", RenameFlags::EXCHANGE), Err(Errno::NOENT));
        rename("left/dir", "right/file", RenameFlags::EXCHANGE).unwrap();
        rename("left/dir", "left/file", RenameFlags::NOREPLACE).unwrap();
        let script = "cat left/file; ls right/file; stat -c %h left right";
        assert_eq!(shell(dir, script).stdout, "text\ninner\n2\n3\n");
        remount();
        assert_eq!(shell(dir, script).stdout, "text\ninner\n2\n3\n");
    });
}

#[test]
fn files_with_no_name_work_and_temporary_ones_can_get_one() {
    as_on_ext4(|dir, remount| {
        let (temporary, unlinked) =
            (open(dir, libc::O_TMPFILE), open(dir.join("a"), libc::O_CREAT));
        fs::remove_file(dir.join("a")).unwrap();
        let by_number = |file: &File| format!("/proc/self/fd/{}", file.as_raw_fd());
        for mut file in [&temporary, &unlinked] {
            file.write_all(&noise(1, 1 << 20)).unwrap();
            file.sync_all().unwrap();
            rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            assert!(fs::read(by_number(file)).unwrap() == noise(1, 1 << 20));
            assert_eq!(file.metadata().unwrap().nlink(), 0);
        }
        let name = |file| linkat(CWD, by_number(file), CWD, dir.join("b"), AtFlags::SYMLINK_FOLLOW);
        assert_eq!((name(&unlinked), name(&temporary)), (Err(Errno::NOENT), Ok(())));
        drop((temporary, unlinked));
        remount();
        assert!(fs::read(dir.join("b")).unwrap() == noise(1, 1 << 20));
    });
}

#[test]
fn appends_from_many_writers_never_overlap() {
    as_on_ext4(|dir, remount| {
        std::thread::scope(|scope| {
            for writer in 1..=4 {
                let mut log = open(dir.join("log"), libc::O_CREAT | libc::O_APPEND);
                scope.spawn(move || (0..200).for_each(|_| log.write_all(&[writer; 999]).unwrap()));
            }
        });
        remount();
        let log = fs::read(dir.join("log")).unwrap();
        let whole = |writer| log.chunks(999).filter(|line| *line == [writer; 999]).count();
        assert_eq!((log.len(), [1, 2, 3, 4].map(whole)), (800 * 999, [200; 4]));
    });
}

#[test]
fn direct_cached_and_mapped_access_see_each_other() {
    as_on_ext4(|dir, remount| {
        let (path, mut expected) = (dir.join("file"), noise(1, 3 << 20));
        fs::write(&path, &expected).unwrap();
        let (direct, cached) = (open(&path, libc::O_DIRECT), open(&path, 0));
        // SAFETY: only this test uses the file, and it does not shrink.
        let mut map = unsafe { MmapMut::map_mut(&cached) }.unwrap();
        let mut aligned = MmapMut::map_anon(expected.len()).unwrap();
        for bytes in [&mut map[..], &mut expected] {
            bytes[4000..9000].fill(7);
        }
        direct.read_exact_at(&mut aligned, 0).unwrap();
        assert!(aligned[..] == expected);

        direct.write_all_at(&aligned[..2 << 20], 1 << 20).unwrap();
        expected.copy_within(..2 << 20, 1 << 20);
        assert!(map[..] == expected && fs::read(&path).unwrap() == expected);

        // A page that is dirtied after the file is closed, and never synced.
        drop((direct, cached));
        (map[1], expected[1]) = (!expected[1], !expected[1]);
        drop(map);
        remount();
        assert!(fs::read(&path).unwrap() == expected);
    });
}

#[test]
fn locks_exclude_others_until_they_are_released() {
    as_on_ext4(|dir, _| {
        let [one, other] = ["file"; 2].map(|name| open(dir.join(name), libc::O_CREAT));
        flock(&one, FlockOperation::LockExclusive).unwrap();
        assert_eq!(flock(&other, FlockOperation::NonBlockingLockShared), Err(Errno::WOULDBLOCK));
        flock(&one, FlockOperation::Unlock).unwrap();
        flock(&other, FlockOperation::NonBlockingLockShared).unwrap();

        // A lock that belongs to an open file conflicts with the process's own, as a stranger's would.
        let can_lock = |file: &File, l_start| {
            let l_type = libc::F_WRLCK as i16;
            let lock = libc::flock { l_type, l_whence: 0, l_start, l_len: 10, l_pid: 0 };
            // SAFETY: the descriptor is open and `lock` outlives the call.
            unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &lock) == 0 }
        };
        fcntl_lock(&one, FlockOperation::LockExclusive).unwrap();
        assert!(!can_lock(&other, 0));
        drop(open(dir.join("file"), 0));
        assert_eq!(
            [can_lock(&other, 0), can_lock(&one, 9), can_lock(&one, 10)],
            [true, false, true]
        );
    });
}

#[test]
fn extended_attributes_are_kept_and_trusted_ones_hidden() {
    as_on_ext4(|dir, remount| {
        let (path, value) = (dir.join("file"), noise(1, 3000));
        fs::write(&path, "").unwrap();
        let set = |name, value: &[u8], flags| setxattr(&path, name, value, flags);
        assert_eq!(set("user.a", b"", XattrFlags::REPLACE), Err(Errno::NODATA));
        assert_eq!(set("other.a", b"", XattrFlags::empty()), Err(Errno::OPNOTSUPP));
        for name in ["user.a", "user.b", "trusted.c"] {
            set(name, b"", XattrFlags::CREATE).unwrap();
        }
        assert_eq!(set("user.a", b"", XattrFlags::CREATE), Err(Errno::EXIST));
        set("user.a", &value, XattrFlags::REPLACE).unwrap();
        removexattr(&path, "user.b").unwrap();
        remount();
        let mut buffer = [0; 3000];
        assert_eq!(getxattr(&path, "user.a", &mut buffer[1..]), Err(Errno::RANGE));
        assert_eq!(getxattr(&path, "user.a", &mut buffer[..]), Ok(3000));
        assert!(buffer[..] == value);
        assert_eq!(removexattr(&path, "user.b"), Err(Errno::NODATA));
        assert_eq!(listxattr(&path, &mut buffer[..]), Ok("user.a trusted.c ".len()));
        assert_eq!(shell(dir, "user getfattr -m - file").stdout, "# file: file\nuser.a\n\n");
    });
}

#[test]
fn acls_are_enforced_inherited_and_kept_in_step_with_the_mode() {
    as_on_ext4(|dir, remount| {
        let script = "
            mkdir d; setfacl -dm u:65534:rwx,o::- d; umask 077
            mkdir d/sub; echo open >d/sub/file; mkfifo d/pipe; ln -s x d/link; echo shut >plain
            cp d/sub/file d/masked; chmod 600 d/masked
            echo simple >simple; setfacl --set u::rw,g::r,o::r simple
            for f in member outsider; do touch $f; done
            chown 65534:77 member; chown 65534:78 outsider; chmod 2755 member outsider
            user setfacl -m u:1:r member outsider";
        shell(dir, script);
        remount();
        let script = "
            show() { getfacl -cnE $1 | xargs; }
            show d/sub; show d/sub/file; show d/masked
            stat -c %a d/sub d/sub/file d/pipe plain simple member outsider | xargs
            user cat d/sub/file; user cat d/masked || user cat plain || echo denied
            getfattr -hm - simple d/link
            setfacl -k d/sub; touch d/sub/later; setfacl -b d/sub/file; show d/sub/later
            user cat d/sub/file || echo revoked";
        let expected = [
            "user::rwx user:65534:rwx group::r-x mask::rwx other::--- default:user::rwx \
             default:user:65534:rwx default:group::r-x default:mask::rwx default:other::---",
            "user::rw- user:65534:rwx group::r-x mask::rw- other::---",
            "user::rw- user:65534:rwx group::r-x mask::--- other::---",
            "770 660 660 600 644 2755 755",
            "open\ndenied",
            "user::rw- group::r-- other::r--",
            "revoked\n",
        ];
        assert_eq!(shell(dir, script).stdout, expected.join("\n"));
    });
}

#[test]
fn a_sparse_file_of_terabytes_costs_only_its_data() {
    as_on_ext4(|dir, remount| {
        let file = open(dir.join("file"), libc::O_CREAT);
        file.set_len(15 * TIB).unwrap();
        assert_eq!(stored(&file), 0);
        file.write_all_at(&noise(1, 3 << 16), 9 * TIB).unwrap();
        assert_eq!(stored(&file), 3 << 16);
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        fallocate(&file, punch, 9 * TIB + (1 << 16), 1 << 16).unwrap();
        assert_eq!(stored(&file), 2 << 16);
        drop(file);
        remount();
        let file = open(dir.join("file"), 0);
        let mut at = 0;
        for step in 0..4 {
            let next = if step % 2 == 0 { SeekFrom::Data(at) } else { SeekFrom::Hole(at) };
            at = seek(&file, next).unwrap();
            assert_eq!(at, 9 * TIB + (step << 16));
        }
        assert_eq!(seek(&file, SeekFrom::Data(at)), Err(Errno::NXIO));
        assert_eq!(seek(&file, SeekFrom::Hole(15 * TIB)), Err(Errno::NXIO));
        let (mut found, mut expected) = (vec![1; 4 << 16], noise(1, 3 << 16));
        expected[1 << 16..2 << 16].fill(0);
        expected.resize(4 << 16, 0);
        file.read_exact_at(&mut found, 9 * TIB).unwrap();
        assert!(found == expected);
    });
}

#[test]
fn data_that_is_only_in_a_mapping_is_not_taken_for_a_hole() {
    as_on_ext4(|dir, _| {
        let file = open(dir.join("file"), libc::O_CREAT);
        file.set_len(8 << 20).unwrap();
        // SAFETY: only this test uses the file, and it does not shrink.
        let mut map = unsafe { MmapMut::map_mut(&file) }.unwrap();
        map[5 << 20] = 1;
        // This is how `cp` and `tar` find what to copy.
        let data = seek(&file, SeekFrom::Data(0)).unwrap();
        assert!(data <= 5 << 20);
        map[5 << 20..].fill(1);
        assert_eq!(seek(&file, SeekFrom::Hole(5 << 20)), Ok(8 << 20));
    });
}

#[test]
fn fallocate_grows_zeroes_and_refuses_what_cannot_fit() {
    as_on_ext4(|dir, _| {
        fs::write(dir.join("file"), "abcdef").unwrap();
        let file = open(dir.join("file"), 0);
        fallocate(&file, FallocateFlags::KEEP_SIZE, 0, 1 << 20).unwrap();
        fallocate(&file, FallocateFlags::empty(), 0, 8).unwrap();
        fallocate(&file, FallocateFlags::ZERO_RANGE, 1, 2).unwrap();
        assert_eq!(fs::read(dir.join("file")).unwrap(), b"a\0\0def\0\0");
        assert_eq!(fallocate(&file, FallocateFlags::empty(), 0, 15 * TIB), Err(Errno::NOSPC));
    });
}

#[test]
fn copy_file_range_copies_between_any_offsets() {
    as_on_ext4(|dir, remount| {
        let data = noise(1, 3 << 20);
        fs::write(dir.join("from"), &data).unwrap();
        let (from, to) = (open(dir.join("from"), 0), open(dir.join("to"), libc::O_CREAT));
        let (mut source, mut target) = (1001, 7);
        while copy_file_range(&from, Some(&mut source), &to, Some(&mut target), 1 << 30).unwrap()
            > 0
        {}
        drop((from, to));
        remount();
        assert!(fs::read(dir.join("to")).unwrap() == [&[0; 7], &data[1001..]].concat());
    });
}

#[test]
fn a_listing_goes_on_from_its_offset_after_changes_and_a_remount() {
    as_on_ext4(|dir, remount| {
        shell(dir, "mkdir d; cd d; seq 600 | xargs touch");
        let list = |from: u64| {
            let (folder, mut buffer) =
                (File::open(dir.join("d")).unwrap(), Vec::with_capacity(999));
            seek(&folder, SeekFrom::Start(from)).unwrap();
            let (mut entries, mut found) =
                (RawDir::new(folder, buffer.spare_capacity_mut()), vec![]);
            while let Some(entry) = entries.next().transpose().unwrap() {
                let name = entry.file_name().to_str().unwrap().to_owned();
                found.push((name, entry.ino(), entry.next_entry_cookie()));
            }
            found
        };
        let before = list(0);
        assert_eq!(before.len(), 602);
        for (name, ..) in before[100..400].iter().filter(|entry| !entry.0.starts_with('.')) {
            fs::rename(dir.join("d").join(name), dir.join(format!("d/new{name}"))).unwrap();
        }
        remount();
        let old = |(name, ino, _): &(String, u64, u64)| Some((name.parse::<u32>().ok()?, *ino));
        assert!(
            list(before[300].2).iter().filter_map(old).eq(before[400..].iter().filter_map(old))
        );
    });
}

/// What an NFS server gives its clients: a `struct file_handle`, with room for 128 bytes.
struct Handle([u32; 34]);

impl Handle {
    fn of(path: &Path) -> Handle {
        let (path, mut words) = (CString::new(path.as_os_str().as_bytes()).unwrap(), [128; 34]);
        // SAFETY: the path is a C string, and the first word gives the room after the second.
        let outcome = unsafe {
            let (call, handle) = (libc::SYS_name_to_handle_at, words.as_mut_ptr());
            libc::syscall(call, libc::AT_FDCWD, path.as_ptr(), handle, &mut 0, 0)
        };
        assert_eq!(outcome, 0, "{}", io::Error::last_os_error());
        Handle(words)
    }

    fn open(&self, mount: &Path) -> Result<File, Errno> {
        let (mount, flags) = (File::open(mount).unwrap(), libc::O_CLOEXEC);
        // SAFETY: the kernel filled in the handle, and a descriptor that it returns is ours alone.
        unsafe {
            let call = libc::SYS_open_by_handle_at;
            match libc::syscall(call, mount.as_raw_fd(), self.0.as_ptr(), flags) {
                -1 => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap()),
                number => Ok(File::from_raw_fd(number as i32)),
            }
        }
    }
}

#[test]
fn file_handles_outlive_renames_and_remounts_but_not_their_files() {
    as_on_ext4(|dir, remount| {
        shell(dir, "mkdir -p a/b/c; echo kept >a/file; touch gone");
        let [folder, file, gone] = ["a/b/c", "a/file", "gone"].map(|to| Handle::of(&dir.join(to)));
        shell(dir, "mv a/file a/b/moved; mv a/b b; rm gone; touch another");
        remount();
        assert_eq!(io::read_to_string(file.open(dir).unwrap()).unwrap(), "kept\n");
        let folder = folder.open(dir).unwrap();
        let path = fs::read_link(format!("/proc/self/fd/{}", folder.as_raw_fd())).unwrap();
        assert_eq!((path, gone.open(dir).err()), (dir.join("b/c"), Some(Errno::STALE)));
    });
}
