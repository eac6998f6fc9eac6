//! A scrub audits the rows, and a broken invariant stops the writing.

use fastrand::Rng;

use super::{DISKS, PACK, Rig, noise};
use crate::error::Result;
use crate::fs::keys::{Counter, Part};
use crate::fs::{Ino, Inode, audit_row};
use crate::service::{Advice, Health, OutageKind, Scrubbed};
use crate::store::{Audited, CommitKind, Ledger, Total, Txn};

/// A pool with a file that the cleaner has moved, and a copy of it.
fn aged() -> (Rig, Ino, Vec<u8>) {
    let (rig, data) = (Rig::new(false), noise(&mut Rng::with_seed(1), PACK / 10));
    let ino = rig.file("file", &data);
    rig.file("junk", &vec![1; PACK / 2]);
    rig.fs.store.commit(CommitKind::SealAll).unwrap();
    rig.fs.unlink(Ino::ROOT, b"junk").unwrap();
    rig.settle();
    rig.copy(ino, "copy");
    (rig, ino, data)
}

fn scrub(rig: &Rig) -> Scrubbed {
    rig.service.scrub(&mut |_| true).unwrap()
}

#[test]
fn a_scrub_corrects_totals_that_have_drifted() {
    let (rig, ..) = aged();
    assert_eq!(scrub(&rig).errors_found, 0);
    let spoil = |txn: &mut Txn| {
        txn.count(Counter::Inodes, 5)?;
        txn.spoil_total(Total::Live, 0)?;
        txn.spoil_total(Total::Packed, 1 << 30)
    };
    rig.fs.store.change(spoil).unwrap();
    let scrubbed = scrub(&rig);
    assert_eq!((scrubbed.errors_found, scrubbed.errors_healed, scrubbed.status.files), (3, 3, 2));
    assert_eq!(rig.remount(true).fs.audit().unwrap(), Audited::default());
}

#[test]
fn a_scrub_raises_counters_that_would_hand_out_a_number_again() {
    let (rig, ino, data) = aged();
    let rig = rig.remount(false);
    let spoil = |txn: &mut Txn| {
        txn.set_number(&Counter::LastInode.key(), 1);
        txn.spoil_total(Total::NextPack, 0)
    };
    rig.fs.store.change(spoil).unwrap();
    rig.fs.admin().commit_rows_alone();
    let rig = rig.reopen();
    assert_eq!(scrub(&rig).errors_healed, 2);
    rig.file("new", &vec![2; 3 * PACK]);
    rig.audit();
    assert!(rig.contents(ino) == data);
}

#[test]
fn a_scrub_finds_each_kind_of_row_that_lacks_its_counterpart() {
    type Spoil = fn(&mut Txn, Ino) -> Result<()>;
    fn edit(txn: &mut Txn, ino: Ino, change: fn(&mut Inode)) -> Result<()> {
        let mut inode = txn.inode(ino)?;
        change(&mut inode);
        txn.put_inode(ino, &inode)?;
        Ok(())
    }
    // Each with whether it leaves in doubt which data is live.
    let spoilers: [(Spoil, bool); 8] = [
        (|txn, ino| txn.release(txn.extent_at(ino, 0)?.unwrap().span.part(7, 1)), true),
        (|txn, ino| txn.retain(txn.extent_at(ino, 0)?.unwrap().span), true),
        (|txn, _| txn.spoil_live_count(txn.packs(crate::pack::PackKey(0), 1)?[0].key, 1), true),
        (|txn, _| txn.spoil_hosted(), true),
        (|txn, _| txn.spoil_index(), false),
        (|txn, ino| edit(txn, ino, |inode| inode.links += 1), false),
        (|txn, ino| edit(txn, ino, |inode| inode.stored += 1), false),
        (|txn, _| txn.remove_under(&Part::Name.of(Ino::ROOT), 1).map(drop), false),
    ];
    for (at, (spoil, is_in_doubt)) in spoilers.into_iter().enumerate() {
        let (rig, ino, _) = aged();
        rig.fs.store.change(|txn| spoil(txn, ino)).unwrap();
        let scrubbed = scrub(&rig);
        assert!(scrubbed.errors_found > 0 && scrubbed.errors_healed == 0, "spoiler {at}");
        assert_eq!(scrubbed.status.advice == Advice::ReadLog, is_in_doubt, "spoiler {at}");
        assert_eq!(scrubbed.status.health == Health::Healthy, !is_in_doubt, "spoiler {at}");
    }
}

#[test]
fn data_that_was_released_too_early_is_kept_once_a_scrub_has_noticed() {
    let (rig, ino, _) = aged();
    let span = rig.fs.store.view().extent_at(ino, 0).unwrap().unwrap().span;
    rig.fs.store.change(|txn| txn.release(span)).unwrap();
    scrub(&rig);
    rig.fs.unlink(Ino::ROOT, b"copy").unwrap();
    let rig = rig.remount(false);
    rig.settle();
    (0..DISKS).for_each(|disk| assert_eq!(rig.shard_files(disk).len(), 1));
}

#[test]
fn an_audit_balances_though_files_change_between_its_steps() {
    let (rig, mut random) = (Rig::new(false), Rng::with_seed(2));
    let mut files: Vec<_> = (0..2000).map(|at| (at, rig.file(&at.to_string(), b"data"))).collect();
    let (store, mut ledger, mut withdrawn) = (rig.fs.admin(), Ledger::default(), 0);
    store.begin_scan();
    for round in 2000.. {
        let step = store.continue_scan().unwrap().unwrap();
        ledger.enter_step(&step, audit_row).unwrap();
        withdrawn += step.withdrawn.len();
        if step.is_last {
            break;
        }
        drop(step);
        for _ in 0..30 {
            let (name, _) = files.swap_remove(random.usize(..files.len()));
            rig.fs.unlink(Ino::ROOT, name.to_string().as_bytes()).unwrap();
            rig.fs.write(files[random.usize(..files.len())].1, 2, &[1; 3000]).unwrap();
        }
        files.push((round, rig.copy(files[0].1, &round.to_string())));
        rig.settle();
    }
    assert!(withdrawn > 100);
    assert_eq!(ledger.outcome(), Audited::default());
}

#[test]
fn an_attempt_to_delete_a_shard_in_use_stops_the_writing_and_says_so() {
    let (rig, ino, data) = aged();
    rig.fs.sync().unwrap();
    let store = rig.fs.admin();
    let files = store.packs().files_of(&rig.packs()[0]);
    assert!(store.retire(&store.lock_maintenance(), files).is_err());
    (0..DISKS).for_each(|disk| assert_eq!(rig.shard_files(disk).len(), 1));

    assert!(rig.fs.write(ino, 0, b"more").is_err() && rig.fs.sync().is_err());
    assert!(rig.contents(ino) == data);
    let outages = rig.service.status(None).unwrap().outages;
    assert!(outages[0].kind == OutageKind::CommitFailed && outages[0].message.contains("logic"));
    assert!(rig.service.close().is_err());
    drop(store);
    let rig = rig.reopen();
    assert!(rig.contents(ino) == data);
    rig.audit();
}
