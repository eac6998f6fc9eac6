//! Snapshots, where random operations seldom go.

use fastrand::Rng;
use rustix::io::Errno;

use super::model::agree;
use super::{Rig, noise};
use crate::fs::extents::BATCH;
use crate::fs::keys::Table;
use crate::fs::{
    Fs, Ino, Kind, NewInode, Protection, RenameMode, Snapshot, SnapshotOrigin, join_records,
    split_records,
};
use crate::store::{Audited, Key};

const FOLDER: &[u8] = b".snapshots";

impl Rig {
    fn snapshot(&self, name: &str) -> Snapshot {
        self.fs.take_snapshot(Some(name), SnapshotOrigin::Manual, self.fs.now()).unwrap()
    }

    fn stream(&self, name: &str, since: Option<&str>) -> Vec<u8> {
        let mut stream = Vec::new();
        self.fs.send(name, since, &mut stream).map(|_| stream).unwrap()
    }

    fn receive(&self, mut stream: &[u8]) -> Result<bool, String> {
        let received = self.service.receive(&mut stream).map_err(|error| error.to_string())?;
        Ok(received.iter().any(|it| it.is_new))
    }

    fn at(&self, path: &str) -> Ino {
        path.split('/').fold(Ino::ROOT, |dir, name| self.fs.lookup(dir, name.as_bytes()).unwrap().0)
    }

    fn versions(&self) -> usize {
        let all = Key::of(Table::Version);
        self.fs.admin().view().first(all.to(&all.past()), usize::MAX, |_, _| Ok(())).unwrap().len()
    }

    fn diff(&self, old: &Snapshot) -> Vec<String> {
        let mut lines = Vec::new();
        let mut note = |change: crate::fs::Change| {
            lines.push(format!("{:?} {}", change.kind, change.path.display()));
            Ok(())
        };
        self.fs.diff(old, None, &mut note).map(|()| lines).unwrap()
    }
}

fn make_dir(fs: &Fs, dir: Ino, name: &[u8]) -> crate::error::Result<Ino> {
    fs.create(dir, Some(name), NewInode::plain(Kind::Directory, 0o755, 0, 0)).map(|made| made.0)
}

#[test]
fn a_program_that_has_the_name_of_the_folder_keeps_it() {
    let rig = Rig::new(false);
    let own = make_dir(&rig.fs, Ino::ROOT, FOLDER).unwrap();
    let snapshot = rig.snapshot("first");
    assert_eq!(
        (rig.at(".snapshots"), rig.at(".cascadefs-snapshots/first")),
        (own, snapshot.id.root())
    );
    rig.fs.rename((Ino::ROOT, FOLDER), (Ino::ROOT, b"own"), RenameMode::Refuse).unwrap();
    assert_eq!(rig.at(".snapshots/first/.snapshots"), own.within(snapshot.id));
    agree(make_dir(&rig.fs, Ino::ROOT, FOLDER), Err(vec![Errno::EXIST]));
    agree(rig.fs.remove_dir(Ino::ROOT, FOLDER), Err(vec![Errno::ROFS]));
    agree(rig.fs.remove_dir(Ino::SNAPSHOTS, b"first"), Err(vec![Errno::ROFS]));
    for rename_mode in [RenameMode::Replace, RenameMode::Exchange] {
        agree(
            rig.fs.rename((Ino::ROOT, b"own"), (Ino::ROOT, FOLDER), rename_mode),
            Err(vec![Errno::ROFS]),
        );
    }
    assert_eq!(rig.fs.list(Ino::ROOT, 2, 9).unwrap().len(), 1);
}

#[test]
fn names_that_come_and_go_leave_nothing_behind() {
    let rig = Rig::new(false);
    rig.snapshot("first");
    for number in 0..20 {
        let name = format!("{number}");
        rig.file(&name, b"data");
        (number % 2 == 0).then(|| rig.snapshot(&name));
        rig.fs.unlink(Ino::ROOT, name.as_bytes()).unwrap();
        (number % 2 == 0).then(|| rig.fs.delete_snapshots(&[name]).unwrap());
    }
    rig.settle();
    assert_eq!((rig.versions(), rig.live_bytes()), (1, 0));
}

#[test]
fn an_extent_that_was_overwritten_in_thousands_of_places_is_read_and_freed() {
    let (rig, data) = (Rig::new(false), noise(&mut Rng::with_seed(0), 40 * BATCH));
    let file = rig.file("image", &data);
    let snapshot = rig.snapshot("first");
    (0..3 * BATCH as u64).for_each(|at| rig.fs.write(file, at * 10 + 1, b"\0").unwrap());
    for at in (0..data.len()).step_by(999).rev() {
        assert!(
            data[at..].starts_with(&rig.fs.read(file.within(snapshot.id), at as u64, 999).unwrap())
        );
    }
    assert_eq!(
        rig.fs.held_alone(&snapshot, || true).unwrap().map(|it| it.bytes),
        Some(3 * BATCH as u64)
    );
    rig.fs.delete_snapshots(&[snapshot.name]).unwrap();
    while rig.fs.reap_snapshots().unwrap() {
        assert_eq!(rig.fs.audit().unwrap(), Audited::default());
    }
    assert_eq!((rig.versions(), rig.live_bytes()), (0, data.len() as u64));
}

#[test]
fn the_files_of_format_1_are_snapshotted_before_their_migration_and_named_by_diff() {
    let rig = Rig::new(false);
    let dir = make_dir(&rig.fs, Ino::ROOT, b"dir").unwrap();
    let file = rig.file("file", b"old");
    rig.fs.rename((Ino::ROOT, b"file"), (dir, b"file"), RenameMode::Refuse).unwrap();
    assert!(rig.fs.rewind_to_format_1().unwrap());
    let rig = rig.reopen();
    let snapshot = rig.snapshot("first");
    rig.fs.write(file, 1, b"ne").unwrap();
    assert_eq!(
        (rig.fs.inode(file).unwrap().position, rig.diff(&snapshot)),
        (0, vec!["Changed /dir/file".into()])
    );
    let second = rig.snapshot("second");
    (0..2).for_each(|_| rig.settle());
    assert!(
        rig.fs.inode(file).unwrap().position > 0 && !rig.fs.has_changed_since_snapshot().unwrap()
    );
    assert_eq!(
        (rig.diff(&second), rig.contents(file.within(snapshot.id))),
        (vec![], b"old".into())
    );
    rig.audit();
}

#[test]
fn a_stream_that_does_not_fit_the_pool_is_refused_by_name() {
    let (source, target, stranger) = (Rig::new(false), Rig::new(false), Rig::new(false));
    let file = source.file("file", b"one");
    source.snapshot("monday");
    source.fs.write(file, 0, b"two").unwrap();
    source.fs.protect(file, Protection { immutable: true, append_only: false }).unwrap();
    source.snapshot("tuesday");
    let (whole, since) = (source.stream("monday", None), source.stream("tuesday", Some("monday")));
    let refusal = |rig: &Rig, stream| rig.receive(stream).unwrap_err();

    stranger.file("precious", b"");
    stranger.snapshot("monday");
    assert!(refusal(&stranger, &whole).contains("/precious"));
    assert!(refusal(&stranger, &since).contains("`monday`, and this pool lacks"));
    assert_eq!([target.receive(&whole), target.receive(&whole)], [Ok(true), Ok(false)]);
    target.fs.write(file, 3, b"!").unwrap();
    assert!(refusal(&target, &since).contains("changed since `monday`, first at /file"));
    assert_eq!(target.contents(file), b"one!");
    target.fs.begin_rollback("monday").unwrap();
    assert_eq!((target.receive(&since), target.contents(file)), (Ok(true), b"two".into()));
    assert!(target.fs.has_protected_inodes().unwrap());
    assert_eq!(target.receive(&[&whole[..], &since].concat()), Ok(false));
    assert!(refusal(&target, &whole).contains("changed since `monday`"));
    target.audit();
}

#[test]
fn any_flipped_bit_or_cut_in_a_stream_is_refused_and_changes_nothing() {
    let (source, target) = (Rig::new(false), Rig::new(false));
    let file = source.file("file", b"one");
    source.snapshot("monday");
    source.copy(file, "copy");
    source.fs.write(file, 1, b"ld").unwrap();
    source.snapshot("tuesday");
    target.receive(&source.stream("monday", None)).unwrap();
    let stream = source.stream("tuesday", Some("monday"));
    for at in 1..stream.len() {
        let mut flipped = stream.clone();
        flipped[at] ^= 1 << (at % 8);
        for bad in [&flipped[..], &stream[..at]] {
            let error = target.receive(bad).unwrap_err();
            assert!(error.contains("damaged") || error.contains("cut short"), "{error}");
            assert!(!target.fs.has_changed_since_snapshot().unwrap());
        }
    }
    assert_eq!((target.receive(&stream), target.fs.snapshots().unwrap().len()), (Ok(true), 2));
    target.settle();
    assert_eq!((target.contents(target.at("copy")), target.live_bytes()), (b"one".into(), 5));
}

#[test]
fn a_stream_with_right_checksums_cannot_use_up_inodes_or_name_a_folder_as_a_file() {
    let (source, target) = (Rig::new(false), Rig::new(false));
    source.file("file", b"");
    source.snapshot("s");
    let parts = split_records(&source.stream("s", None));
    for bits in [35, 40] {
        // The header ends with the last inode, and no base.
        let (mut header, last) = (parts[0].clone(), (1u64 << bits) - 1);
        header.splice(header.len() - 2..header.len() - 1, postcard::to_stdvec(&last).unwrap());
        assert!(target.receive(&join_records(&[header, Vec::new()])).is_err());
    }
    let mut wrong = parts.clone();
    let entry = wrong.iter_mut().rfind(|part| part.ends_with(b"\x04file")).unwrap();
    entry[2] = Kind::Fifo as u8;
    assert!(target.receive(&join_records(&wrong)).unwrap_err().contains("links"));
    assert_eq!(target.file("own", b""), Ino(2));
}

#[test]
fn nothing_that_is_read_during_a_receive_may_be_cached() {
    struct Looking<'a>(&'a [u8], &'a Fs, Vec<Box<dyn Fn() -> bool + 'a>>);
    impl std::io::Read for Looking<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            self.2.push(Box::new(self.1.lease()));
            self.0.read(buffer)
        }
    }
    let (source, target) = (Rig::new(false), Rig::new(false));
    source.snapshot("s");
    let stream = source.stream("s", None);
    let mut input = Looking(&stream, &target.fs, Vec::new());
    target.fs.receive(&mut input).unwrap();
    assert!(input.2.iter().all(|holds| !holds()) && target.fs.lease()());
}
