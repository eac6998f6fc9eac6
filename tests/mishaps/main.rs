//! What happens to people who run disk pools, staged on real mounts. These tests must run as root.

#[path = "../common/mod.rs"]
mod common;

mod boot;
mod disks;
mod extract;
mod failing;
mod healing;
mod hosts;
mod kinds;
mod ledger;
mod power;
mod rebuild;
mod reshape;
mod sites;
mod told;

use std::path::PathBuf;

use serde_json::Value;

use common::{Pool, Tree, noise, wait_until, walk};

const MIB: usize = 1 << 20;

/// A size that the environment can raise, for a longer run.
fn setting(name: &str, default: usize) -> usize {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

fn number(json: &Value, key: &str) -> u64 {
    json[key].as_u64().unwrap_or_else(|| panic!("no {key} in {json}"))
}

impl Pool {
    /// Writes a small tree and then `packs` files of 3 MiB, each in a pack of its own.
    fn fill_packs(&self, packs: u64) -> Tree {
        self.mount();
        let mut tree = Tree::write(&self.mnt, 1);
        for pack in 0..packs {
            self.remount();
            tree.add(&self.mnt, format!("pack-{pack}"), &noise(pack, 3 * MIB));
        }
        self.unmount();
        tree
    }

    /// Changes all of the config but its disks.
    fn set(&mut self, settings: &str) {
        self.configure(self.disks.clone(), settings);
    }

    /// Lists the disks with these numbers.
    fn list(&mut self, disks: impl IntoIterator<Item = usize>, settings: &str) {
        self.configure(disks.into_iter().map(|disk| self.disk_path(disk)).collect(), settings);
    }

    fn name(&self, disk: usize) -> &str {
        self.disks[disk].to_str().unwrap()
    }

    /// A disk's row in `status`.
    #[track_caller]
    fn row(&self, disk: usize) -> Value {
        let status = self.status();
        let row = status["disks"].as_array().unwrap().iter().find(|r| r["path"] == self.name(disk));
        row.unwrap_or_else(|| panic!("no disk {disk} in {status}")).clone()
    }

    /// The shard files on a disk, the oldest pack's first.
    fn shards(&self, disk: usize) -> Vec<PathBuf> {
        let folder = self.disks[disk].join("packs");
        let mut files = if folder.exists() { walk(&folder) } else { Vec::new() };
        files.retain(|file| file.is_file() && file.extension().is_some_and(|end| end != "new"));
        files.sort_by_cached_key(|file| {
            let name = file.file_name().unwrap().to_str().unwrap();
            u64::from_str_radix(name.split('-').next().unwrap(), 16).unwrap()
        });
        files
    }

    #[track_caller]
    fn await_health(&self) {
        wait_until("the pool is healthy", || self.health() == "healthy");
    }

    #[track_caller]
    fn await_log(&self, words: &str) {
        wait_until(&format!("the log says {words:?}"), || self.log().contains(words));
    }

    /// Runs `check` on a read-only mount that lacks the disks `lost`.
    #[track_caller]
    fn without(&self, lost: &[usize], check: impl FnOnce(&std::path::Path)) {
        let mut kept = self.disks.clone();
        // The pool would find a disk that is only left off the list, so the others get new paths.
        let links = tempfile::tempdir_in(&self.root).unwrap();
        for (disk, path) in kept.iter_mut().enumerate() {
            let link = links.path().join(disk.to_string());
            if !lost.contains(&disk) {
                std::os::unix::fs::symlink(&path, &link).unwrap();
            }
            *path = link;
        }
        let config = links.path().join("cascadefs.toml");
        let list = serde_json::to_string(&kept).unwrap();
        std::fs::write(&config, format!("disks = {list}\nlog_file = \"../log\"")).unwrap();
        let command = |args: &[&str]| {
            common::run(
                std::process::Command::new(common::BINARY).arg("--config").arg(&config).args(args),
            )
        };
        command(&["mount", self.mnt.to_str().unwrap(), "-o", "ro"]).exits(0);
        let status = command(&["status", "--json"]).json();
        let rows = status["disks"].as_array().unwrap().iter();
        let present = rows.filter(|row| row["state"] == "online" || row["state"] == "behind");
        assert!(present.count() <= self.disks.len() - lost.len(), "{status}");
        check(&self.mnt);
        self.unmount();
    }

    /// Runs `check` once for each pair of disks, with that pair lost.
    #[track_caller]
    fn without_any_two(&self, check: impl Fn(&std::path::Path)) {
        for first in 0..self.disks.len() {
            (0..first).for_each(|second| self.without(&[first, second], &check));
        }
    }
}
