//! Stories in which going on would destroy something, or stopping would: a second writer, a log
//! that cannot be read, and data that fits nowhere.

use std::time::Duration;

use super::model::Seen;
use super::run::Run;
use super::timing::Hardware;
use super::world::{Absence, Fault, Trouble};
use crate::disk::BLOCK;
use crate::fs::{Expect, Ino, Kind, NewInode};
use crate::service::{Access, Consent, Scope};
use crate::store::CommitKind;
use crate::time::Clock;

/// Where the log begins in a mirror.
const LOG: u64 = (1 << 20) / BLOCK as u64;

#[test]
fn an_older_writer_neither_acknowledges_nor_deletes_once_a_newer_has_begun() {
    for only_deletes in [false, true] {
        let mut run = Run::begin(3, 2);
        let old = run.mounted();
        // The simulator's locks always succeed, so a second writer can mount beside the first.
        run.mount(Access::Write).unwrap();
        run.write(&run.mounted().fs(), "/f1", 0, 50_000).unwrap();
        run.sync(&run.mounted().fs(), CommitKind::SealAll).unwrap();
        let changes = run.host.world().changes;
        if only_deletes {
            // To the older writer the newer one's shards look like strays, which a rebuild deletes.
            assert!(old.rebuild(&run.layout(), false, &mut |_| true).is_err());
        } else {
            old.fs().unlink(Ino::ROOT, b"f0").unwrap();
            assert!(old.fs().sync().is_err());
        }
        old.watch_now();
        let _ = (old.step(Scope::Everything), old.close());
        assert!(old.fs().admin().superseded().is_some());
        assert_eq!(run.host.world().changes, changes);
        run.save(CommitKind::Quick);
        run.rehearse_disaster().unwrap();
    }
}

#[test]
fn what_the_older_writer_commits_while_a_newer_opens_the_pool_is_not_lost() {
    let (mut acknowledged, mut refused) = (0, 0);
    for delay in (0..60).map(|step| Duration::from_millis(step * 20)) {
        let run = Run::begin(3, 2);
        run.host.world().hardware = Hardware::behind_a_link(Duration::from_millis(4));
        let (fs, clock) = (run.mounted().fs(), run.host.clock.clone());
        let (tell, told) = std::sync::mpsc::channel();
        let commit = move || {
            fs.admin().pool().env.clock.sleep(delay);
            let made =
                fs.create(Ino::ROOT, Some(b"late"), NewInode::plain(Kind::File, 0o644, 0, 0));
            tell.send(made.and_then(|_| fs.sync()).is_ok()).unwrap();
        };
        clock.spawn("older", Box::new(commit)).unwrap();
        // A command that is told that the pool is busy tries again.
        let open = || run.open_on(&run.host, Access::Write);
        let newer = open().inspect_err(|_| refused += 1).or_else(|_| open()).unwrap();
        clock.sleep(Duration::from_secs(10));
        if told.try_recv().unwrap() {
            acknowledged += 1;
            assert!(newer.fs().lookup(Ino::ROOT, b"late").is_ok(), "after {delay:?}");
        }
    }
    assert!(refused > 0 && (1..60).contains(&acknowledged), "{refused} and {acknowledged}");
}

#[test]
fn a_log_that_cannot_be_read_to_its_end_is_written_over_only_on_request() {
    for is_unreadable in [true, false] {
        let mut run = Run::begin(3, 2);
        (0..3).for_each(|_| run.save(CommitKind::Quick));
        run.crash(true);
        for port in &mut run.host.world().ports {
            let (_, mirror) = port.drive.named_files().find(|(name, _)| *name == "mirror").unwrap();
            match is_unreadable {
                true => port.drive.file_mut(mirror).spoil(LOG + 1),
                false => drop(
                    port.drive
                        .file_mut(mirror)
                        .write((LOG + 1) * BLOCK as u64, &[vec![7; 9].into()]),
                ),
            }
        }
        let changes = run.host.world().changes;
        let service = run.open_on(&run.host, Access::Write).unwrap();
        assert!(service.read_only().unwrap().contains("cannot be read to its end"));
        run.model.check_ever(&Seen::read(&service.fs(), 1 << 20)).unwrap();
        assert!(service.rebuild(&run.layout(), false, &mut |_| true).is_err());
        assert!(run.open_on(&run.host, Access::Rebuild).is_err());
        assert_eq!(run.host.world().changes, changes);
        assert_eq!(run.open_on(&run.host, Access::Degraded).unwrap().read_only(), None);
    }
}

#[test]
fn pages_that_an_older_writer_had_on_their_way_land_on_nothing_of_the_newer() {
    let mut run = Run::begin(3, 2);
    let (fs, clock) = (run.mounted().fs(), run.host.clock.clone());
    run.host.world().is_remote = true;
    let delay = Some(Duration::from_secs(15));
    run.host.world().ports.iter_mut().for_each(|port| port.page_delay = delay);
    fs.set_xattr(Ino::ROOT, b"trusted.bulk", &[7; 60_000], Expect::Either, &|_| true).unwrap();
    clock
        .spawn("older", Box::new(move || assert!(fs.admin().commit(CommitKind::MergeAll).is_err())))
        .unwrap();
    clock.sleep(Duration::from_secs(1));
    run.mount(Access::Write).unwrap();
    run.save(CommitKind::Quick);
    clock.sleep(Duration::from_secs(30));
    run.rehearse_disaster().unwrap();
}

/// Has each of `ports` refuse the next file or write for want of room.
fn refuse(run: &Run, ports: std::ops::Range<usize>) {
    let full = Fault { trouble: Trouble::Full, after: 0, lasting: false };
    run.host.world().ports[ports].iter_mut().for_each(|port| port.fault = Some(full));
}

#[test]
fn deleting_the_data_that_no_disk_has_room_for_lets_commits_go_on() {
    for has_small_neighbour in [false, true] {
        let mut run = Run::begin(3, 2);
        let fs = run.mounted().fs();
        if has_small_neighbour {
            run.write(&fs, "/f2", 0, 100).and_then(|()| run.sync(&fs, CommitKind::Quick)).unwrap();
        }
        run.write(&fs, "/f1", 0, 7000).unwrap();
        run.host.world().refuses_shards = true;
        assert!(run.sync(&fs, CommitKind::Quick).is_err());
        fs.unlink(Ino::ROOT, b"f1").unwrap();
        run.model.change(|tree| drop(tree.remove("/f1")));
        run.sync(&fs, CommitKind::Quick).unwrap();
        run.rehearse_disaster().unwrap();
    }
}

#[test]
fn an_unmount_leaves_the_tail_in_the_mirrors_if_a_disk_refuses_its_shard() {
    let mut run = Run::begin(3, 2);
    let service = run.mounted();
    run.write(&service.fs(), "/f1", 0, 100).unwrap();
    run.sync(&service.fs(), CommitKind::Quick).unwrap();
    refuse(&run, 0..1);
    run.unmount(&service).unwrap();
    (0..10).for_each(|_| run.rehearse_disaster().unwrap());
}

#[test]
fn a_disk_that_refused_a_shard_gives_programs_no_room_until_it_has_taken_it() {
    let mut run = Run::begin(3, 2);
    let fs = run.mounted().fs();
    run.write(&fs, "/f1", 0, 7000).unwrap();
    refuse(&run, 0..1);
    run.sync(&fs, CommitKind::Quick).unwrap();
    run.host.clock.sleep(Duration::from_secs(100));
    assert_eq!(run.write(&fs, "/f1", 0, 7000).unwrap_err().errno(), rustix::io::Errno::NOSPC);
    run.idle(Duration::from_secs(10));
    run.save(CommitKind::Quick);
    run.rehearse_disaster().unwrap();
}

#[test]
fn a_new_disk_that_is_unmounted_at_the_last_moment_leaves_its_mount_point_unlabelled() {
    let run = Run::begin(3, 2);
    run.host.world().swap(0);
    run.mounted().watch_now();
    run.host.world().unplug(0);
    run.host.world().ports[0].away.as_mut().unwrap().1 = Absence::BareMountPoint;
    assert_eq!(run.mounted().replace_lost(Consent::Policy).unwrap().len(), 1);
    run.check_rules().unwrap();
}
