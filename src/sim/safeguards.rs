//! Stories in which going on would destroy something, or stopping would: a second writer, a log
//! that cannot be read, and data that fits nowhere.

use std::time::Duration;

use super::model::Seen;
use super::run::Run;
use super::timing::Hardware;
use super::world::{Fault, Trouble};
use crate::disk::BLOCK;
use crate::fs::{Depth, Ino, Kind, New};
use crate::time::Clock;
use crate::upkeep::{Access, Scope};

/// Where the log begins in a mirror.
const LOG: u64 = (1 << 20) / BLOCK as u64;

#[test]
fn an_older_writer_neither_acknowledges_nor_deletes_once_a_newer_has_begun() {
    for only_deletes in [false, true] {
        let mut run = Run::begin(3, 2);
        let old = run.mounted();
        // No lock of the simulator's keeps anyone out.
        run.mount(Access::Write).unwrap();
        run.write(&run.mounted().fs(), "/f1", 0, 50_000).unwrap();
        run.sync(&run.mounted().fs(), Depth::Everything).unwrap();
        let changes = run.host.world().changes;
        if only_deletes {
            // To it, the newer writer's shards are strays.
            assert!(old.rebuild(&run.layout(), false, &mut |_| true).is_err());
        } else {
            old.fs().remove(Ino::ROOT, b"f0", false).unwrap();
            assert!(old.fs().commit(Depth::Quick).is_err());
        }
        old.watch(true);
        let _ = (old.step(Scope::Everything), old.close());
        assert!(old.fs().meta.superseded().is_some());
        assert_eq!(run.host.world().changes, changes);
        run.save(Depth::Quick);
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
            fs.pool.env.clock.sleep(delay);
            let made = fs.create(Ino::ROOT, Some(b"late"), New::plain(Kind::File, 0o644, 0, 0));
            tell.send(made.and_then(|_| fs.commit(Depth::Quick)).is_ok()).unwrap();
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
        (0..3).for_each(|_| run.save(Depth::Quick));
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
fn deleting_the_data_that_no_disk_has_room_for_lets_commits_go_on() {
    let mut run = Run::begin(3, 2);
    let fs = run.mounted().fs();
    run.write(&fs, "/f1", 0, 5000).unwrap();
    // Each refuses the next file that it is asked to make, and has room for its mirror.
    let refuse = |run: &Run| {
        let full = Fault { trouble: Trouble::Full, after: 0, lasting: false };
        run.host.world().ports.iter_mut().for_each(|port| port.fault = Some(full));
    };
    refuse(&run);
    assert!(run.sync(&fs, Depth::Everything).is_err());
    fs.remove(Ino::ROOT, b"f1", false).unwrap();
    run.model.change(|tree| drop(tree.remove("/f1")));
    refuse(&run);
    run.sync(&fs, Depth::Quick).unwrap();
    run.rehearse_disaster().unwrap();
}
