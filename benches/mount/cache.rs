//! Cold walks over an aged tree: on spinning drives with a cache, beside the same pool on fast disks.

use std::process::{Command, Stdio};
use std::time::Duration;

use crate::aged::Tree;
use crate::drive::Speed;
use crate::rig::Rig;
use crate::slow_disk::{Ext4, LoopDevice, SIZE, create_image};
use crate::targets::{Kind, Target, drop_caches, run};
use crate::{aged, report, seconds};

const WALKS: [&[&str]; 3] = [&["find"], &["ls", "-lR"], &["du", "-s"]];

fn walk(target: &Target, command: &[&str]) {
    let branch = target.root.join(Tree::branch(3));
    run(Command::new(command[0]).args(&command[1..]).arg(branch).stdout(Stdio::null()));
}

/// A copy of `image`, or else a blank filesystem, on a loop device with no delays.
fn fast_disk(image: Option<&std::path::Path>) -> (Ext4, LoopDevice) {
    let file = tempfile::NamedTempFile::new().unwrap();
    match image {
        Some(image) => {
            drop(run(Command::new("cp").arg("--sparse=always").args([image, file.path()])))
        }
        None => create_image(file.path(), SIZE),
    }
    let device = LoopDevice::attach(file.path());
    (if image.is_some() { Ext4::mount(&device) } else { Ext4::make(&device) }, device)
}

pub fn compare() {
    let fast = Vec::from_iter(aged::images(Kind::Cascadefs).iter().map(|it| fast_disk(Some(it))));
    let mut peer = Target::on(Kind::Cascadefs, |_, at| fast[at].0.0.path().join("pool"));
    let (ssd, mut rig) = (fast_disk(None), Rig::aged(Kind::Cascadefs));
    rig.target.configure(&format!("cache = {:?}", ssd.0.0.path().join("cache")));
    rig.set_speed(Speed::Spinning);
    rig.target.mount();
    rig.show("filling the cache", |rig| {
        while rig.target.status()["cache"]["state"] != "complete" {
            std::thread::sleep(Duration::from_millis(100));
        }
    });
    for command in WALKS {
        println!("{}", command.join(" "));
        let names = [
            "seconds with the cache",
            "  all on fast disks",
            "  ratio",
            "  bytes read from the drives",
        ];
        report(names, || {
            peer.unmount();
            peer.mount();
            rig.target.unmount();
            rig.target.mount();
            // A mount lists the shards in the background.
            std::thread::sleep(Duration::from_secs(1));
            drop_caches();
            // It looks at the labels every second, which keeps those cached as a rule.
            rig.target.status();
            let ours = rig.measure(|rig| walk(&rig.target, command));
            let theirs = seconds(|| walk(&peer, command));
            [ours.seconds, theirs, ours.seconds / theirs, ours.total().read as f64]
        });
    }
    rig.target.unmount();
    peer.unmount();
}
