//! A filesystem on six emulated drives, and what those do during a job.

use std::fmt;
use std::time::Duration;

use crate::drive::{Counts, Speed};
use crate::slow_disk::{SlowDisk, make_btrfs};
use crate::targets::{DISKS, Kind, Target};
use crate::{MIB, aged, seconds, setting};

pub fn megabytes_a_second() -> u64 {
    setting("DRIVE_MB_S", 150) as u64
}

pub struct Rig {
    pub target: Target,
    pub disks: Vec<SlowDisk>,
}

impl Rig {
    /// The aged filesystem, unmounted and with nothing cached.
    pub fn aged(kind: Kind) -> Rig {
        let images = aged::images(kind);
        let disks = images.iter().map(|image| SlowDisk::from_image(megabytes_a_second(), image));
        let disks: Vec<_> = disks.collect();
        if kind == Kind::Btrfs {
            let target = Target::unmounted(kind, |_, disk| disks[disk].device.path.clone());
            return Rig { target, disks };
        }
        disks.iter().for_each(SlowDisk::mount);
        Rig::on(disks)
    }

    /// Blank disks of `size` bytes, which become a pool at the first mount.
    pub fn blank(size: u64) -> Rig {
        Rig::on((0..DISKS).map(|_| SlowDisk::of_size(megabytes_a_second(), size)).collect())
    }

    /// A new filesystem, mounted.
    pub fn new(kind: Kind) -> Rig {
        let make = if kind == Kind::Btrfs { SlowDisk::raw } else { SlowDisk::new };
        let disks: Vec<_> = (0..DISKS).map(|_| make(megabytes_a_second())).collect();
        if kind == Kind::Btrfs {
            make_btrfs(disks.iter().map(|disk| &disk.device));
            return Rig { target: Target::on(kind, |_, at| disks[at].device.path.clone()), disks };
        }
        Rig { target: Target::on(kind, |_, at| disks[at].root.join("pool")), disks }
    }

    /// Waits until the drives have been still for long enough that a pool's idle work is done.
    pub fn await_rest(&self) {
        let written = || self.counts().into_iter().sum::<Counts>().written;
        let mut before = None;
        while before.replace(written()) != before {
            seconds(|| std::thread::sleep(Duration::from_secs(14)));
        }
    }

    fn on(disks: Vec<SlowDisk>) -> Rig {
        let target = Target::unmounted(Kind::Cascadefs, |_, disk| disks[disk].root.join("pool"));
        Rig { target, disks }
    }

    pub fn set_speed(&self, speed: Speed) {
        self.disks.iter().for_each(|disk| disk.set_speed(speed));
    }

    /// Unmounts at full speed, and leaves the drives spinning with nothing of them cached. The rest
    /// of the kernel's cache stays.
    pub fn chill(&mut self) {
        self.set_speed(Speed::Full);
        self.target.unmount();
        if self.target.kind != Kind::Btrfs {
            self.disks.iter().for_each(SlowDisk::unmount);
            self.disks.iter().for_each(SlowDisk::mount);
        }
        self.set_speed(Speed::Spinning);
    }

    pub fn counts(&self) -> Vec<Counts> {
        self.disks.iter().map(SlowDisk::counts).collect()
    }

    pub fn measure(&mut self, job: impl FnOnce(&mut Rig)) -> Cost {
        let before = self.counts();
        let seconds = seconds(|| job(self));
        let drives = self.counts().into_iter().zip(before).map(|(now, before)| now - before);
        Cost { seconds, drives: drives.collect() }
    }

    /// Measures `job`, and prints a line about it.
    pub fn show(&mut self, name: &str, job: impl FnOnce(&mut Rig)) -> Cost {
        let cost = self.measure(job);
        println!("{name:<46} {cost}");
        cost
    }
}

pub struct Cost {
    pub seconds: f64,
    pub drives: Vec<Counts>,
}

impl Cost {
    pub fn total(&self) -> Counts {
        self.drives.iter().copied().sum()
    }
}

impl fmt::Display for Cost {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Counts { busy, read, written, seeks } = self.total();
        let busiest = self.drives.iter().map(|drive| drive.busy).fold(0.0, f64::max);
        write!(out, "{:>7.2} s   drives: {busy:.1} s, the busiest {busiest:.1}; ", self.seconds)?;
        write!(out, "{seeks} seeks, {:.1} MiB read, {:.1} written", mib(read), mib(written))
    }
}

pub fn mib(bytes: u64) -> f64 {
    bytes as f64 / MIB as f64
}
