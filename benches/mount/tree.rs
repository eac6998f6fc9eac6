//! Cold walks over an aged tree, beside btrfs.

use std::path::Path;
use std::process::{Command, Stdio};

use fastrand::Rng;

use crate::aged::{self, Tree};
use crate::rig::{Cost, Rig};
use crate::targets::{Kind, run};

const THREADS: u64 = 12;
const STATS_EACH: u64 = 200;

type Job = fn(&Tree, &Path);

/// All but the first work on a tenth of the tree.
const JOBS: [(&str, Job); 4] = [
    ("2,400 random stats from 12 threads", stat_randomly),
    ("find", |_, root| on_branch(root, "find", &[])),
    ("ls -lR", |_, root| on_branch(root, "ls", &["-lR"])),
    ("rm -rf and sync", |_, root| {
        on_branch(root, "rm", &["-rf"]);
        aged::sync(root);
    }),
];

fn stat_randomly(tree: &Tree, root: &Path) {
    std::thread::scope(|scope| {
        for thread in 0..THREADS {
            let mut rng = Rng::with_seed(100 + thread);
            scope.spawn(move || {
                for _ in 0..STATS_EACH {
                    rustix::fs::lstat(tree.any_file(root, &mut rng)).unwrap();
                }
            });
        }
    });
}

fn on_branch(root: &Path, program: &str, options: &[&str]) {
    run(Command::new(program).args(options).arg(root.join(Tree::branch(3))).stdout(Stdio::null()));
}

fn measure(kind: Kind, tree: &Tree) -> [Cost; JOBS.len()] {
    println!("{kind:?}, {} files", tree.files);
    let mut rig = Rig::aged(kind);
    let costs = JOBS.map(|(name, job)| {
        rig.chill();
        // Shown so that no work can hide in it.
        rig.show("  mount", |rig| rig.target.mount());
        rig.show(name, |rig| job(tree, &rig.target.root))
    });
    rig.show("  unmount", |rig| rig.target.unmount());
    costs
}

pub fn compare() {
    let tree = Tree::new();
    let costs: Vec<_> = aged::kinds().into_iter().map(|kind| measure(kind, &tree)).collect();
    let [btrfs, ours] = &costs[..] else { return };
    println!("{:<46} {:>9} {:>12}", "btrfs over cascadefs", "time", "drive time");
    for (((name, _), btrfs), ours) in JOBS.iter().zip(btrfs).zip(ours) {
        let (time, drives) = (btrfs.seconds / ours.seconds, btrfs.total().busy / ours.total().busy);
        println!("{name:<46} {time:>9.2} {drives:>12.2}");
    }
}
