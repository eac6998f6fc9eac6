//! Stories of snapshots: full pools, lost disks, power cuts, the schedule, and what they cost.

use std::time::Duration;

use super::run::{RESERVE, Run};
use super::stories::at_each_cut;
use super::workload::find;
use crate::error::Error;
use crate::fs::{Fs, Ino, Kind, NewInode, RenameMode, SnapshotOrigin};
use crate::service::{Access, Health, Retention};
use crate::store::{CommitKind, Total};
use crate::time::Clock;

const HOUR: Duration = Duration::from_secs(3600);
const MOMENT: Duration = Duration::from_secs(30);

/// Commits after each read, and cuts the stream off by a panic, so that nothing is undone.
struct Dying<'a>(&'a [u8], &'a Fs);

impl std::io::Read for Dying<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.1.sync()?;
        match self.0.read(buffer)? {
            0 => std::panic::resume_unwind(Box::new(())),
            len => Ok(len),
        }
    }
}

impl Run {
    fn snapshot(&mut self) -> String {
        self.take_snapshot(&self.mounted().fs()).unwrap()
    }

    /// Two snapshots, with many rows between them and after them.
    fn with_history() -> Run {
        let mut run = Run::begin(3, 2);
        let fs = run.mounted().fs();
        for round in 0..3 {
            (round > 0).then(|| run.snapshot());
            (0..6).for_each(|at| {
                run.write(&fs, &format!("/f{}", at % 3), at * 900 + round, 700).unwrap()
            });
        }
        run.sync(&fs, CommitKind::Quick).unwrap();
        run
    }

    fn recover_and_empty(&mut self) {
        self.crash(true);
        self.has_snapshots = true;
        self.mount(Access::ReadOnly).unwrap();
        self.delete_everything().unwrap();
    }
}

#[test]
fn a_cut_at_any_io_of_a_rollback_a_deletion_or_a_receive_loses_nothing() {
    let during = |run: &mut Run| {
        let fs = run.mounted().fs();
        // With so little memory for rows, each part of the work is committed by itself.
        let _ = run.roll_back(&fs, "s1").and_then(|()| run.sync(&fs, CommitKind::Quick));
        let _ = run.send_and_receive(&fs, [&"s0".to_owned(), &"s1".to_owned()]);
        let _ = run.delete_snapshot(&fs, "s0").and_then(|()| run.sync(&fs, CommitKind::Quick));
        run.idle(MOMENT);
    };
    at_each_cut(Run::with_history, during, Run::recover_and_empty);
}

#[test]
fn a_crash_in_the_midst_of_a_receive_shows_the_tree_as_it_was() {
    for eighths in 2..8 {
        let (mut run, mut stream) = (Run::with_history(), Vec::new());
        let fs = run.mounted().fs();
        fs.send("s1", Some("s0"), &mut stream).unwrap();
        run.roll_back(&fs, "s0").and_then(|()| run.delete_snapshot(&fs, "s1")).unwrap();
        let receive = || fs.receive(&mut Dying(&stream[..stream.len() * eighths / 8], &fs)).is_ok();
        assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(receive)).is_err());
        run.model.acknowledge();
        drop(fs);
        run.crash(true);
        run.mount(Access::ReadOnly).and_then(|()| run.mount(Access::Write)).unwrap();
        let fs = run.mounted().fs();
        assert!(fs.is_in_flux().unwrap() && fs.receive(&mut &stream[..]).unwrap().is_some());
        assert_eq!(fs.audit().unwrap(), Default::default());
    }
}

#[test]
fn a_full_pool_names_the_snapshots_that_hold_its_room_and_can_delete_them() {
    let mut run = Run::begin(3, 2);
    let (service, fs) = (run.mounted(), run.mounted().fs());
    run.host
        .world()
        .ports
        .iter_mut()
        .for_each(|port| port.room = RESERVE + port.drive.used() + (1 << 20));
    fs.admin().pool().refresh_space();
    run.write(&fs, "/big", 0, 500_000).unwrap();
    let name = run.snapshot();
    fs.unlink(Ino::ROOT, b"big").unwrap();
    let fresh =
        fs.create(Ino::ROOT, Some(b"fresh"), NewInode::plain(Kind::File, 0, 0, 0)).unwrap().0;
    let full = (0..).find_map(|at| fs.write(fresh, at * 4096, &[1; 4096]).err());
    run.host.world().ports.iter_mut().for_each(|port| port.room -= 64 << 10);
    assert!(matches!(full, Some(Error::Full)) && fs.sync().is_ok());
    fs.admin().pool().refresh_space();
    assert!(matches!(fs.unlink(Ino::ROOT, b"f0"), Err(Error::Full)));
    let notes = service.status(None).unwrap().notes.join("\n");
    assert!(notes.contains(&format!("{name} (488.28 KiB alone)")), "{notes}");
    fs.unlink(Ino::ROOT, b"fresh").unwrap();
    service.delete_snapshots(&[name], &mut || true).unwrap();
    fs.unlink(Ino::ROOT, b"f0").unwrap();
    assert_eq!(fs.admin().view().total(Total::Live).unwrap(), 0);
}

#[test]
fn status_names_each_damaged_file_in_each_snapshot() {
    let mut run = Run::begin(3, 2);
    let (service, fs) = (run.mounted(), run.mounted().fs());
    run.write(&fs, "/gone", 0, 30_000).and_then(|()| run.write(&fs, "/kept", 0, 30_000)).unwrap();
    fs.link(find(&fs, "/gone").unwrap(), Ino::ROOT, b"twin").unwrap();
    (0..2).for_each(|_| drop(run.snapshot()));
    [&b"gone"[..], b"twin", b"f0"].iter().for_each(|name| fs.unlink(Ino::ROOT, name).unwrap());
    fs.rename((Ino::ROOT, b"kept"), (Ino::ROOT, b"moved"), RenameMode::Refuse).unwrap();
    run.snapshot();
    service.close().unwrap();
    run.restart_with(&[0]);
    let service = run.open_on(&run.host, Access::Salvage).unwrap();
    let status = service.full_status(None).unwrap();
    let mut named = status.damaged_files.clone();
    named.retain(|path| !path.ends_with("f0"));
    let old = ["s0", "s1"]
        .map(|it| ["gone", "kept", "twin"].map(|file| format!("/.snapshots/{it}/{file}")));
    assert_eq!(
        named,
        [&old.concat()[..], &["/.snapshots/s2/moved".into(), "/moved".into()]].concat()
    );
    assert_eq!(status.health, Health::Damaged);
}

#[test]
fn the_schedule_keeps_its_count_spares_the_operators_and_wakes_no_disk() {
    let mut run = Run::begin(3, 2);
    let (service, fs) = (run.mounted(), run.mounted().fs());
    service.set_retention(Retention { hourly: 2, ..Retention::default() });
    let manual = run.snapshot();
    let scheduled = || {
        let all = fs.snapshots().unwrap().into_iter();
        Vec::from_iter(all.filter(|it| it.origin == SnapshotOrigin::Schedule).map(|it| it.name))
    };
    for hour in 0..4 {
        assert_eq!(scheduled().len(), hour.min(2));
        run.write(&fs, "/f0", hour, 10).unwrap();
        run.idle(MOMENT);
        run.host.clock.suspend(HOUR);
    }
    (0..3).for_each(|_| _ = run.idle(MOMENT));
    let (before, calls) = (scheduled(), run.host.world().calls);
    for error in [0, 400_000_000, -400_000_000, 0] {
        run.host.world().date_error = error;
        run.idle(MOMENT);
        run.host.clock.sleep(HOUR / 2);
    }
    assert_eq!((scheduled(), run.host.world().calls), (before.clone(), calls));
    run.host.world().date_error = 400_000_000;
    run.write(&fs, "/f0", 0, 10).unwrap();
    run.idle(MOMENT);
    let after = scheduled();
    assert!(after[0] == before[1] && after[1].starts_with("2023-"), "{after:?}");
    assert!(fs.snapshot_named(&manual).is_ok());
}

#[test]
fn a_file_that_a_snapshot_has_is_not_laid_out_again() {
    let mut run = Run::begin(3, 2);
    let fs = run.mounted().fs();
    run.write(&fs, "/f0", 0, 60_000).unwrap();
    (0..20).for_each(|at| run.write(&fs, "/f0", at * 7 % 20 * 3000, 100).unwrap());
    run.snapshot();
    run.idle(4 * MOMENT);
    let live = fs.admin().view().total(Total::Live).unwrap();
    assert!(live == 60_000 && !fs.has_changed_since_snapshot().unwrap(), "{live}");
}

#[test]
fn a_rollback_that_runs_out_of_room_changes_nothing() {
    roll_back_without_room(|_| {});
}

#[test]
fn nor_does_one_that_follows_a_crashed_receive() {
    roll_back_without_room(|fs| {
        let (mut stream, take) =
            (Vec::new(), |name| fs.take_snapshot(Some(name), SnapshotOrigin::Manual, fs.now()));
        take("base").and_then(|_| take("next")).unwrap();
        fs.send("next", Some("base"), &mut stream).unwrap();
        fs.delete_snapshots(&["next".into()]).unwrap();
        let receive = || fs.receive(&mut Dying(&stream[..stream.len() - 1], fs)).is_ok();
        assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(receive)).is_err());
        fs.delete_snapshots(&["base".into()]).unwrap();
        assert!(fs.is_in_flux().unwrap());
    });
}

fn roll_back_without_room(before_crash: impl Fn(&Fs)) {
    let mut run = Run::begin(3, 2);
    let fs = run.mounted().fs();
    let names = Vec::from_iter((0..1500).map(|number| format!("{number:0200}")));
    for name in &names {
        fs.create(Ino::ROOT, Some(name.as_bytes()), NewInode::plain(Kind::Fifo, 0, 0, 0)).unwrap();
    }
    fs.take_snapshot(Some("good"), SnapshotOrigin::Manual, fs.now()).unwrap();
    names.iter().for_each(|name| fs.unlink(Ino::ROOT, name.as_bytes()).unwrap());
    run.write(&fs, "/today", 0, 9000).unwrap();
    before_crash(&fs);
    run.sync(&fs, CommitKind::MergeAll).unwrap();
    run.crash(true);
    run.host
        .world()
        .ports
        .iter_mut()
        .for_each(|port| port.room = RESERVE + port.drive.used() + (100 << 10));
    let service = run.open_on(&run.host, Access::Write).unwrap();
    let error = service.roll_back("good", &mut || true).unwrap_err().to_string();
    assert!(error.starts_with("nothing was changed: the pool has no room"), "{error}");
    let fs = service.fs();
    assert_eq!((fs.list(Ino::ROOT, 2, 9).unwrap().len(), fs.snapshot_count().unwrap()), (2, 1));
    assert_eq!((fs.is_in_flux().unwrap(), fs.audit().unwrap()), (false, Default::default()));
}

#[test]
fn an_unmounted_receive_deletes_stray_shards_and_catches_up_a_disk() {
    let (mut source, mut stream) = (Run::begin(3, 2), Vec::new());
    source.write(&source.mounted().fs(), "/f0", 0, 60_000).unwrap();
    let name = source.snapshot();
    source.mounted().fs().send(&name, None, &mut stream).unwrap();
    for was_away in [false, true] {
        let mut run = Run::begin(3, 2);
        run.mounted().fs().unlink(Ino::ROOT, b"f0").unwrap();
        run.mounted().close().unwrap();
        run.restart_with(if was_away { &[0, 1] } else { &[0, 1, 2] });
        let receive = |run: &Run| {
            let service = run.open_on(&run.host, Access::Write).unwrap();
            service.receive(&mut &stream[..]).map(|_| service)
        };
        // The cut comes when some packs are on the disks, and no commit names them.
        let stop_at = run.host.world().changes + 80;
        run.host.world().stop_at = (!was_away).then_some(stop_at);
        assert_eq!(receive(&run).is_ok(), was_away);
        run.restart_with(&[0, 1, 2]);
        let service = receive(&run).unwrap();
        let packs = service.fs().admin().view().pack_count().unwrap();
        for port in &run.host.world().ports {
            let shards = port.drive.named_files().filter(|(name, _)| name.starts_with("packs/"));
            assert_eq!(shards.count() as u64, packs);
        }
        assert!(service.upkeep().is_whole().unwrap());
    }
}

#[test]
fn status_names_a_damaged_file_that_an_unfinished_rollback_has_set_aside() {
    let mut run = Run::begin(3, 2);
    let (fs, name) = (run.mounted().fs(), run.snapshot());
    run.write(&fs, "/newer", 0, 30_000).unwrap();
    let present = fs.begin_rollback(&name).unwrap().name;
    run.sync(&fs, CommitKind::SealAll).unwrap();
    run.restart_with(&[0]);
    let service = run.open_on(&run.host, Access::Salvage).unwrap();
    let named = service.full_status(None).unwrap().damaged_files;
    assert!(service.fs().is_in_flux().unwrap());
    assert!(named.contains(&format!("/.snapshots/{present}/newer")), "{named:?}");
}
