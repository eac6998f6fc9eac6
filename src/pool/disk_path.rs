//! A path where a disk may be, and what stands there.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::batch::{Batch, Deadline, DiskWorkers};
use super::member::{MIRROR, PACKS};
use super::monitored::MonitoredDisk;
use super::{Env, IoStats, Member};
use crate::disk::frame::{BadFrame, Unsupported};
use crate::disk::{Disk, DiskId, Host, Label, Location, Lock, NetworkDisk, label};

/// What a look at a path found.
#[derive(Clone)]
pub(crate) enum Probe {
    /// The directory does not exist. The location is where it would be created.
    Nothing(Location),
    /// An empty directory.
    Blank(Location),
    /// The directory could not be read, for this reason.
    Failed(String),
    /// Something that must be left alone, such as other files or another pool's disk, described.
    Foreign(String),
    /// A disk of the pool whose history goes further than that of the disks that were opened.
    Ahead,
    /// A label or a superblock that uses a format or a feature that this release does not know.
    Newer(Unsupported),
    /// A labelled disk, of any pool.
    Disk { member: Arc<Member>, has_shards: bool },
}

impl Probe {
    pub(crate) fn member(&self) -> Option<&Arc<Member>> {
        match self {
            Probe::Disk { member, .. } => Some(member),
            _ => None,
        }
    }

    pub(crate) fn location(&self) -> Option<&Location> {
        match self {
            Probe::Nothing(location) | Probe::Blank(location) => Some(location),
            other => other.member().map(|member| &member.location),
        }
    }

    /// Why no disk of the pool is here.
    pub(crate) fn describe(&self) -> String {
        match self {
            Probe::Nothing(_) => "no such directory".into(),
            Probe::Blank(location) if location.mount_point.parent().is_none() => {
                "empty, and on the root filesystem: is the disk mounted?".into()
            }
            Probe::Blank(_) => "empty".into(),
            Probe::Failed(why) | Probe::Foreign(why) => why.clone(),
            Probe::Ahead => {
                "holds newer data than the disks that were mounted; unmount and mount again".into()
            }
            Probe::Newer(what) => format!("written by a later cascadefs, {what}"),
            Probe::Disk { .. } => {
                "was replaced or removed; once the pool is healthy, take it off the list, \
                 or empty it to use it again"
                    .into()
            }
        }
    }
}

pub(crate) struct DiskPath {
    pub path: PathBuf,
    pub(super) disk_workers: DiskWorkers,
    probe: Mutex<Probe>,
    /// The disk that writes through this path were last meant for.
    last_held: Mutex<Option<DiskId>>,
}

impl DiskPath {
    pub(crate) fn new(env: &Env, path: PathBuf) -> Arc<DiskPath> {
        let probe = Mutex::new(Probe::Failed("not looked at yet".into()));
        Arc::new(DiskPath {
            path,
            disk_workers: DiskWorkers::new(env),
            probe,
            last_held: Mutex::default(),
        })
    }

    pub(crate) fn last_probe(&self) -> Probe {
        self.probe.lock().clone()
    }

    /// Records what stands here, and lets go of the disk that stood here before.
    pub(crate) fn set(&self, found: Probe) {
        let kept = found.member().cloned();
        if let Some(member) = &kept {
            *self.last_held.lock() = Some(member.id());
        }
        let before = std::mem::replace(&mut *self.probe.lock(), found);
        if let Some(old) =
            before.member().filter(|old| !kept.is_some_and(|new| Arc::ptr_eq(old, &new)))
        {
            old.close();
        }
    }

    /// Records that `member` is gone, unless something else has been found here since.
    pub(crate) fn lose(&self, member: &Arc<Member>, instead: Probe) {
        let mut found = self.probe.lock();
        if found.member().is_some_and(|held| Arc::ptr_eq(held, member)) {
            *found = instead;
            member.close();
        }
    }

    pub(crate) fn last_held(&self, id: DiskId) -> bool {
        *self.last_held.lock() == Some(id)
    }

    /// What has been done at this path since the pool was opened, whichever disk was here.
    pub(crate) fn io_stats(&self) -> IoStats {
        self.disk_workers.stats()
    }

    pub(crate) fn is_stalled(&self) -> bool {
        self.disk_workers.stalled_for() >= super::SLOW
    }

    /// Whether every write ever sent here has returned and no read is stuck. Until then an old
    /// write could still land on top of a new one.
    pub(crate) fn is_quiet(&self) -> bool {
        self.disk_workers.writes.jobs() == 0 && !self.is_stalled()
    }

    /// Looks at each of `disk_paths`, writing nothing.
    pub(crate) fn look(env: &Env, disk_paths: &[Arc<DiskPath>], deadline: Deadline) -> Vec<Probe> {
        let mut batch = Batch::new();
        for disk_path in disk_paths {
            let (host, owned) = (env.host.clone(), disk_path.clone());
            batch.add(&disk_path.disk_workers, &disk_path.disk_workers.reads, move || {
                owned.examine(&*host)
            });
        }
        let failed = |error: io::Error| Probe::Failed(error.to_string());
        batch.wait(deadline).into_iter().map(|found| found.unwrap_or_else(failed)).collect()
    }

    fn open(&self, host: &dyn Host) -> io::Result<(Arc<MonitoredDisk>, Location)> {
        let disk = self.disk_workers.monitor.time(Duration::ZERO, || host.open(&self.path))?;
        let location = self.location(host)?;
        let disk = if location.is_network { Arc::new(NetworkDisk(disk)) } else { disk };
        Ok((MonitoredDisk::new(disk, self.disk_workers.monitor.clone()), location))
    }

    fn location(&self, host: &dyn Host) -> io::Result<Location> {
        self.disk_workers.monitor.time(Duration::ZERO, || host.location(&self.path))
    }

    fn examine(&self, host: &dyn Host) -> io::Result<Probe> {
        let (disk, location) = match self.open(host) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Probe::Nothing(self.location(host)?));
            }
            opened => opened?,
        };
        Ok(match Label::read(&*disk)? {
            Ok(label) => {
                let has_shards = has_shards(&*disk)?;
                let member = Member::new(
                    label,
                    self.path.clone(),
                    location,
                    disk,
                    self.disk_workers.clone(),
                );
                Probe::Disk { member: Arc::new(member), has_shards }
            }
            Err(BadFrame::Newer(what)) => Probe::Newer(what),
            Err(BadFrame::Damaged) if is_blank(&*disk)? => Probe::Blank(location),
            Err(BadFrame::Damaged) if disk.len(MIRROR).is_ok() => {
                Probe::Foreign("has no readable label; empty it to use it again".into())
            }
            Err(BadFrame::Damaged) => Probe::Foreign("holds other files".into()),
        })
    }

    /// Makes this a new disk with `label`, locked. It must be blank, or carry the label `over` and
    /// no shards, as a disk does whose enrolment was interrupted.
    pub(crate) fn format(
        self: &Arc<DiskPath>,
        env: &Env,
        label: Label,
        over: Option<Label>,
    ) -> io::Result<Arc<Member>> {
        let seen = self.last_probe().location().map(|location| location.mount_point.clone());
        self.set(Probe::Failed("being labelled".into()));
        let (host, disk_path) = (env.host.clone(), self.clone());
        let mut batch = Batch::new();
        batch.add(&self.disk_workers, &self.disk_workers.writes, move || {
            // It may have been unmounted since it was judged fit, and left a bare mount point.
            if seen != Some(disk_path.location(&*host)?.mount_point) {
                return Err(io::Error::other("it was mounted or unmounted just now"));
            }
            disk_path.write_label(&*host, label, over)
        });
        let member = batch.wait_one(Deadline::UNTIL_HUNG);
        self.set(match &member {
            Ok(member) => Probe::Disk { member: member.clone(), has_shards: false },
            Err(error) => Probe::Failed(error.to_string()),
        });
        member
    }

    fn write_label(
        &self,
        host: &dyn Host,
        label: Label,
        over: Option<Label>,
    ) -> io::Result<Arc<Member>> {
        self.disk_workers.monitor.time(Duration::ZERO, || host.create(&self.path))?;
        let (disk, location) = self.open(host)?;
        if !disk.lock(Lock::Exclusive)? {
            return Err(io::Error::other("in use by another process, or listed twice"));
        }
        let usable = match Label::read(&*disk)? {
            Ok(old) => Some(old) == over && !has_shards(&*disk)?,
            Err(BadFrame::Damaged) => is_blank(&*disk)?,
            Err(BadFrame::Newer(_)) => false,
        };
        if !usable {
            return Err(io::Error::other("no longer empty"));
        }
        // The old metadata goes first, so that it is never seen under the new label.
        if disk.len(MIRROR).is_ok() {
            disk.remove(MIRROR)?;
            disk.sync_dir("")?;
        }
        label.write(&*disk, &label::FILES)?;
        Ok(Arc::new(Member::new(
            label,
            self.path.clone(),
            location,
            disk,
            self.disk_workers.clone(),
        )))
    }
}

/// Whether a directory with no readable label counts as empty. Label files are ignored, since a
/// power cut during labelling can leave them torn.
fn is_blank(disk: &dyn Disk) -> io::Result<bool> {
    let ignored = |name: &String| name == "lost+found" || label::FILES.contains(&name.as_str());
    Ok(disk.list("", 4)?.iter().all(ignored))
}

fn has_shards(disk: &dyn Disk) -> io::Result<bool> {
    match disk.list(PACKS, 1) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        listed => Ok(!listed?.is_empty()),
    }
}
