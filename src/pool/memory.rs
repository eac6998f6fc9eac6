//! Divides the `memory` of the config among the caches and buffers.
//!
//! There are three parts. The metadata has one. The process itself needs another, whatever it is
//! doing. The rest is for file data, and `pack::MemoryBudget` lends it to whoever needs it.

use std::fs;
use std::path::Path;

use super::Tuning;
use crate::code::Params;
use crate::disk::BLOCK;

const MIB: usize = 1 << 20;

/// The daemon's budget, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Memory(pub usize);

impl Memory {
    pub(crate) const LEAST: Memory = Memory(256 * MIB);
    /// Beyond this, the kernel's page cache makes better use of the room as a rule.
    const LARGEST_DEFAULT: Memory = Memory(2048 * MIB);

    /// The budget when none is configured: an eighth of what this process may use.
    pub(crate) fn for_this_machine() -> Memory {
        Memory::default_from(|path| fs::read_to_string(path).ok())
    }

    fn default_from(read: impl Fn(&Path) -> Option<String>) -> Memory {
        let usable = cgroup_limits(&read).into_iter().chain(installed(&read)).min().unwrap_or(0);
        let eighth = usize::try_from(usable / 8).unwrap_or(usize::MAX) / MIB * MIB;
        Memory(eighth.clamp(Memory::LEAST.0, Memory::LARGEST_DEFAULT.0))
    }

    /// All that the metadata may take: its caches, its changed rows and a merge's pages.
    pub(crate) fn metadata(self) -> usize {
        56 * MIB + self.0.saturating_sub(Memory::LEAST.0) / 8 * 3
    }

    /// What no one counts: the program, its stacks, the kernel's requests and the replies to them,
    /// the code's plans, the pinned inodes, and the gaps in the heap.
    fn overhead(self) -> usize {
        46 * MIB + self.0.saturating_sub(Memory::LEAST.0) / 8
    }

    /// All that the buffers of file data may take, in use or spare.
    pub(crate) fn buffers(self) -> usize {
        self.0.saturating_sub(self.metadata() + self.overhead())
    }

    /// How many times as large as with the least memory a pack may be. Packs eight times as large
    /// have cells of several seeks' worth, and more would gain little.
    pub(super) fn pack_scale(self) -> usize {
        1 << (self.0 / Memory::LEAST.0).clamp(1, 8).ilog2()
    }

    /// The bytes of a cell in a full pack, on large disks.
    pub(crate) fn largest_cell(self, code: Params) -> usize {
        (Tuning::default().largest_cell(code, self) / BLOCK).max(1) * BLOCK
    }

    /// The largest read or write that the kernel may send. Each thread that serves it keeps a
    /// buffer of this size.
    pub(crate) fn largest_request(self) -> u32 {
        if self.0 < 2 * Memory::LEAST.0 { 512 << 10 } else { 1 << 20 }
    }
}

/// The machine's memory, in bytes.
fn installed(read: &impl Fn(&Path) -> Option<String>) -> Option<u64> {
    let table = read(Path::new("/proc/meminfo"))?;
    let total = table.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    total.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
}

/// The limits of this process's cgroup and of those above it. A container may see only its own
/// group, at the root, and that is among them too.
fn cgroup_limits(read: &impl Fn(&Path) -> Option<String>) -> Vec<u64> {
    let mut limits = Vec::new();
    for line in read(Path::new("/proc/self/cgroup")).unwrap_or_default().lines() {
        let [_, controllers, group] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
        let (root, files): (_, &[&str]) = if controllers.is_empty() {
            ("/sys/fs/cgroup", &["memory.max", "memory.high"])
        } else if controllers.split(',').any(|controller| controller == "memory") {
            ("/sys/fs/cgroup/memory", &["memory.limit_in_bytes"])
        } else {
            continue;
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let limit = |file| read(&Path::new(root).join(group).join(file))?.trim().parse().ok();
            limits.extend(files.iter().filter_map::<u64, _>(limit));
        }
    }
    limits
}

#[cfg(test)]
mod tests {
    use super::*;

    fn default_mib(installed_gib: u64, cgroup: &str, limits: &[(&str, &str)]) -> usize {
        let table = format!("MemTotal:  {} kB\nMemFree:  5 kB\n", installed_gib << 20);
        let read = |path: &Path| match path.to_str()? {
            "/proc/meminfo" => Some(table.clone()),
            "/proc/self/cgroup" => Some(cgroup.to_owned()),
            _ => {
                let is_it = |file: &str| path == Path::new("/sys/fs/cgroup").join(file);
                limits.iter().find(|(file, _)| is_it(file)).map(|(_, text)| format!("{text}\n"))
            }
        };
        Memory::default_from(read).0 / MIB
    }

    #[test]
    fn the_default_is_an_eighth_of_the_machine_within_bounds() {
        assert_eq!([1, 8, 64].map(|gib| default_mib(gib, "", &[])), [256, 1024, 2048]);
        assert_eq!(Memory::default_from(|_| None), Memory::LEAST);
    }

    #[test]
    fn the_tightest_cgroup_limit_lowers_the_default() {
        let (four_gib, no_limit) = ("4294967296", "9223372036854771712");
        let nested = [("a/b/memory.max", "max"), ("a/memory.max", four_gib)];
        assert_eq!(default_mib(64, "0::/a/b\n", &nested), 512);
        assert_eq!(default_mib(64, "0::/\n", &[("memory.high", four_gib)]), 512);
        let version_1 = "5:cpu:/\n4:memory:/docker/1\n0::/\n";
        assert_eq!(default_mib(64, version_1, &[("memory/memory.limit_in_bytes", four_gib)]), 512);
        assert_eq!(default_mib(8, version_1, &[("memory/memory.limit_in_bytes", no_limit)]), 1024);
    }
}
