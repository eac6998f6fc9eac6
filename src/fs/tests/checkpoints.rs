//! What calls for a checkpoint, and copying large metadata to a new disk.

use std::fs;

use super::Rig;
use crate::fs::Expect;
use crate::meta::CopySize;
use crate::store::CommitKind;

#[test]
fn a_new_disk_gets_every_page_in_steps_of_either_size() {
    let rig = Rig::new(false);
    for number in 0..400 {
        let (ino, value) = (rig.file(&number.to_string(), b""), [number as u8; 60_000]);
        rig.fs.set_xattr(ino, b"user.bulk", &value, Expect::Either, &|_| true).unwrap();
    }
    let rig = rig.remount(false);
    let away = rig.layout.disks[0].with_extension("away");
    fs::rename(&rig.layout.disks[0], &away).unwrap();
    rig.service.watch_now();
    rig.file("missed", b"");
    rig.fs.admin().commit(CommitKind::MergeAll).unwrap();
    fs::write(away.join(crate::pool::MIRROR), b"").unwrap();
    fs::rename(away, &rig.layout.disks[0]).unwrap();
    rig.service.watch_now();

    let steps = (0..).take_while(|step| {
        rig.fs
            .admin()
            .lock_mirrors()
            .copy_step([CopySize::Small, CopySize::Large][step % 2])
            .unwrap()
    });
    assert!(steps.count() >= 5);
    rig.fs.admin().commit(CommitKind::MergeAll).unwrap();
    assert_eq!(rig.fs.admin().in_sync().len(), super::DISKS);
    assert!(rig.fs.admin().lock_mirrors().falsely_in_sync().unwrap().is_none());
}
