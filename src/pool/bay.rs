//! A path where a disk may be, and what stands there.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::batch::{Batch, Lanes, Patience};
use super::member::{MIRROR, PACKS};
use super::monitored::MonitoredDisk;
use super::{Env, Member};
use crate::disk::frame::{BadFrame, Unsupported};
use crate::disk::{Disk, DiskId, Host, Label, Lock, Site, label};

/// What a look at a path found.
#[derive(Clone)]
pub(crate) enum Found {
    /// No directory; the site is where it would be.
    Nothing(Site),
    /// An empty directory.
    Blank(Site),
    /// The directory could not be read, for this reason.
    Failed(String),
    /// Something that must be left alone, in words.
    Foreign(String),
    /// A disk of the pool whose history goes further than that of the disks that were opened.
    Ahead,
    /// A label of this later format version.
    Newer(Unsupported),
    /// A labelled disk, of any pool.
    Disk { member: Arc<Member>, has_shards: bool },
}

impl Found {
    pub(crate) fn member(&self) -> Option<&Arc<Member>> {
        match self {
            Found::Disk { member, .. } => Some(member),
            _ => None,
        }
    }

    pub(crate) fn site(&self) -> Option<&Site> {
        match self {
            Found::Nothing(site) | Found::Blank(site) => Some(site),
            other => other.member().map(|member| &member.site),
        }
    }

    /// Why no disk of the pool is here.
    pub(crate) fn describe(&self) -> String {
        match self {
            Found::Nothing(_) => "no such directory".into(),
            Found::Blank(site) if site.mount_point.parent().is_none() => {
                "empty, and on the root filesystem: is the disk mounted?".into()
            }
            Found::Blank(_) => "empty".into(),
            Found::Failed(why) | Found::Foreign(why) => why.clone(),
            Found::Ahead => {
                "holds newer data than the disks that were mounted; unmount and mount again".into()
            }
            Found::Newer(what) => format!("written by a later cascadefs, {what}"),
            Found::Disk { .. } => {
                "was replaced or removed; once the pool is healthy, take it off the list, \
                 or empty it to use it again"
                    .into()
            }
        }
    }
}

pub(crate) struct Bay {
    pub path: PathBuf,
    pub(super) lanes: Lanes,
    found: Mutex<Found>,
    /// The disk that writes through this path were last meant for.
    last_held: Mutex<Option<DiskId>>,
}

impl Bay {
    pub(crate) fn new(env: &Env, path: PathBuf) -> Arc<Bay> {
        let found = Mutex::new(Found::Failed("not looked at yet".into()));
        Arc::new(Bay { path, lanes: Lanes::new(env), found, last_held: Mutex::default() })
    }

    pub(crate) fn found(&self) -> Found {
        self.found.lock().clone()
    }

    /// Records what stands here, and lets go of the disk that stood here before.
    pub(crate) fn set(&self, found: Found) {
        let kept = found.member().cloned();
        if let Some(member) = &kept {
            *self.last_held.lock() = Some(member.id());
        }
        let before = std::mem::replace(&mut *self.found.lock(), found);
        if let Some(old) =
            before.member().filter(|old| !kept.is_some_and(|new| Arc::ptr_eq(old, &new)))
        {
            old.close();
        }
    }

    /// Records that `member` is gone, unless something else has been found here since.
    pub(crate) fn lose(&self, member: &Arc<Member>, instead: Found) {
        let mut found = self.found.lock();
        if found.member().is_some_and(|held| Arc::ptr_eq(held, member)) {
            *found = instead;
            member.close();
        }
    }

    pub(crate) fn last_held(&self, id: DiskId) -> bool {
        *self.last_held.lock() == Some(id)
    }

    pub(crate) fn is_stalled(&self) -> bool {
        self.lanes.stalled_for() >= super::SLOW
    }

    /// Whether every write ever sent here has returned and no read is stuck. Until then an old write
    /// could still land on top of a new one.
    pub(crate) fn is_quiet(&self) -> bool {
        self.lanes.writes.is_idle() && !self.is_stalled()
    }

    /// Looks at each of `bays`, writing nothing.
    pub(crate) fn look(env: &Env, bays: &[Arc<Bay>], patience: Patience) -> Vec<Found> {
        let mut batch = Batch::new();
        for bay in bays {
            let (host, owned) = (env.host.clone(), bay.clone());
            batch.add(&bay.lanes, &bay.lanes.reads, move || owned.examine(&*host));
        }
        let failed = |error: io::Error| Found::Failed(error.to_string());
        batch.wait(patience).into_iter().map(|found| found.unwrap_or_else(failed)).collect()
    }

    fn open(&self, host: &dyn Host) -> io::Result<Arc<MonitoredDisk>> {
        let disk = self.lanes.monitor.time(Duration::ZERO, || host.open(&self.path))?;
        Ok(MonitoredDisk::new(disk, self.lanes.monitor.clone()))
    }

    fn site(&self, host: &dyn Host) -> io::Result<Site> {
        self.lanes.monitor.time(Duration::ZERO, || host.site(&self.path))
    }

    fn examine(&self, host: &dyn Host) -> io::Result<Found> {
        let disk = match self.open(host) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Found::Nothing(self.site(host)?));
            }
            opened => opened?,
        };
        let site = self.site(host)?;
        Ok(match Label::read(&*disk)? {
            Ok(label) => {
                let has_shards = has_shards(&*disk)?;
                let member = Member::new(label, self.path.clone(), site, disk, self.lanes.clone());
                Found::Disk { member: Arc::new(member), has_shards }
            }
            Err(BadFrame::Newer(what)) => Found::Newer(what),
            Err(BadFrame::Damaged) if is_blank(&*disk)? => Found::Blank(site),
            Err(BadFrame::Damaged) if disk.len(MIRROR).is_ok() => {
                Found::Foreign("has no readable label; empty it to use it again".into())
            }
            Err(BadFrame::Damaged) => Found::Foreign("holds other files".into()),
        })
    }

    /// Makes this a new disk with `label`, locked. It must be blank, or carry the label `over` and
    /// no shards, as a disk does whose enrolment was interrupted.
    pub(crate) fn format(
        self: &Arc<Bay>,
        env: &Env,
        label: Label,
        over: Option<Label>,
    ) -> io::Result<Arc<Member>> {
        let seen = self.found().site().map(|site| site.mount_point.clone());
        self.set(Found::Failed("being labelled".into()));
        let (host, bay) = (env.host.clone(), self.clone());
        let mut batch = Batch::new();
        batch.add(&self.lanes, &self.lanes.writes, move || {
            // It may have been unmounted since it was judged fit, and left a bare mount point.
            if seen != Some(bay.site(&*host)?.mount_point) {
                return Err(io::Error::other("it was mounted or unmounted just now"));
            }
            bay.write_label(&*host, label, over)
        });
        let member = batch.wait_one(Patience::Quorum(0));
        self.set(match &member {
            Ok(member) => Found::Disk { member: member.clone(), has_shards: false },
            Err(error) => Found::Failed(error.to_string()),
        });
        member
    }

    fn write_label(
        &self,
        host: &dyn Host,
        label: Label,
        over: Option<Label>,
    ) -> io::Result<Arc<Member>> {
        self.lanes.monitor.time(Duration::ZERO, || host.create(&self.path))?;
        let disk = self.open(host)?;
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
        let site = self.site(host)?;
        Ok(Arc::new(Member::new(label, self.path.clone(), site, disk, self.lanes.clone())))
    }
}

/// Label files that hold no label are what a power cut leaves of labelling.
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
