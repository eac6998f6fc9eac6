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
use crate::service::Scope;
use crate::store::{Audited, Key, View};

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

#[test]
fn a_stream_of_a_newer_version_is_refused() {
    let (source, target) = (Rig::new(false), Rig::new(false));
    source.snapshot("s");
    let mut stream = source.stream("s", None);
    stream[8] += 1;
    let error = target.receive(&stream).unwrap_err();
    assert!(error.contains("has version 2") && error.contains("upgrade"), "{error}");
    assert_eq!(target.fs.snapshot_count().unwrap(), 0);
}

#[test]
fn sending_a_copy_of_a_much_overwritten_file_reads_each_row_a_few_times() {
    const OVERWRITES: usize = 500;
    let (source, target) = (Rig::new(false), Rig::new(false));
    let data = noise(&mut Rng::with_seed(0), 10 * OVERWRITES);
    let image = source.file("image", &data);
    let copy = source.copy(image, "copy");
    (0..OVERWRITES as u64).for_each(|at| source.fs.write(image, at * 10, b"\0").unwrap());
    source.snapshot("s");
    let mut stream = Vec::new();
    let rows = View::rows_read_by(|| stream = source.stream("s", None));
    assert!(rows < 30 * OVERWRITES, "{rows}");
    target.receive(&stream).unwrap();
    assert_eq!((target.contents(copy), target.live_bytes()), (data, source.live_bytes()));
}

#[test]
fn copying_a_much_overwritten_file_out_of_a_snapshot_reads_each_row_a_few_times() {
    let rows_for_each = |overwrites: usize| {
        let (rig, data) = (Rig::new(false), noise(&mut Rng::with_seed(0), 10 * overwrites));
        let (image, mut copy) = (rig.file("image", &data), Ino(0));
        let old = image.within(rig.snapshot("s").id);
        (0..overwrites as u64).for_each(|at| rig.fs.write(image, at * 10, b"\0").unwrap());
        let rows = View::rows_read_by(|| copy = rig.copy(old, "copy"));
        assert!(rig.contents(copy) == data);
        rows / overwrites
    };
    let (few, many) = (rows_for_each(BATCH), rows_for_each(4 * BATCH));
    // On a busy machine any transaction may be rehearsed, which reads its rows twice.
    assert!(many < few * 5 / 2, "{few} and {many}");
}

#[test]
fn a_listing_after_a_receive_tells_what_each_snapshot_holds_or_that_it_is_unknown() {
    let (source, target) = (Rig::new(false), Rig::new(false));
    let file = source.file("file", b"one");
    source.snapshot("monday");
    source.fs.write(file, 0, b"two").unwrap();
    source.snapshot("tuesday");
    let streams = [source.stream("monday", None), source.stream("tuesday", Some("monday"))];
    target.receive(&streams.concat()).unwrap();
    let target = target.reopen();
    let first = || target.service.list_snapshots(true).unwrap().snapshots[0].unique_bytes;
    assert_eq!(first(), Some(3));
    target.fs.delete_snapshots(&["tuesday".into()]).unwrap();
    assert_eq!(first(), None);
}

#[test]
fn an_audit_that_spans_a_failed_receive_finds_nothing_wrong() {
    /// Takes a step of the scrub when the stream runs out.
    struct Scrubbing<'a>(&'a [u8], &'a Rig);
    impl std::io::Read for Scrubbing<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            self.0.is_empty().then(|| self.1.service.step(Scope::Scrub).unwrap());
            self.0.read(buffer)
        }
    }
    let (source, target) = (Rig::new(false), Rig::new(false));
    let dir = make_dir(&source.fs, Ino::ROOT, b"dir").unwrap();
    (0..BATCH).for_each(|at| _ = make_dir(&source.fs, dir, at.to_string().as_bytes()).unwrap());
    source.snapshot("s");
    let (stream, upkeep) = (source.stream("s", None), target.service.upkeep());
    upkeep.begin_scrub().unwrap();
    while !upkeep.awaits_audit() {
        assert!(target.service.step(Scope::Scrub).unwrap());
    }
    assert!(target.fs.receive(&mut Scrubbing(&stream[..stream.len() - 1], &target)).is_err());
    assert!(upkeep.awaits_audit());
    target.settle();
    assert_eq!((upkeep.awaits_audit(), upkeep.report().tally.bad_others), (false, 0));
}
