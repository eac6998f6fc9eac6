//! The simulated machine: its drives, the faults that lie in wait, and the rules for any I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{Hash, Hasher};
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use fastrand::Rng;
use rustix::io::Errno;

use super::drive::Drive;
use super::timing::{Hardware, Mechanism};
use crate::disk::{DiskSpace, label};
use crate::time::Instant;

/// The size of every drive. Other files fill all of it but its `room`.
const DRIVE_BYTES: u64 = 64 << 20;
/// A run that does more I/O than this is going round in circles.
const MOST_IO: u64 = 2_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Io {
    /// A look at names or sizes.
    Stat,
    Read,
    Write,
    Sync,
    Create,
    /// A rename or a removal.
    Edit,
    SyncFolder,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Trouble {
    /// EIO from anything.
    Broken,
    ReadFails,
    /// EIO from anything that changes the drive. A part of a write may get through.
    WriteFails,
    Full,
    /// The medium gets only some of the writes, and the cache keeps them all.
    SyncFails,
    LostWrite,
    MisdirectedWrite,
    Unplugged,
    /// No call returns for minutes. Those that were under way then have their effect.
    Hangs,
}

impl Trouble {
    fn strikes(self, io: Io) -> bool {
        match self {
            Trouble::Broken | Trouble::Unplugged => true,
            Trouble::Hangs => false,
            Trouble::ReadFails => io == Io::Read,
            Trouble::WriteFails => !matches!(io, Io::Stat | Io::Read),
            Trouble::Full => matches!(io, Io::Write | Io::Create),
            Trouble::SyncFails => matches!(io, Io::Sync | Io::SyncFolder),
            Trouble::LostWrite | Trouble::MisdirectedWrite => io == Io::Write,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Fault {
    pub trouble: Trouble,
    /// How many of the calls that it could strike are spared first.
    pub after: u64,
    pub lasting: bool,
}

/// What is seen at the path of a drive that is away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Absence {
    Errors,
    NoDirectory,
    /// An empty directory on the root filesystem.
    BareMountPoint,
}

/// One path.
#[derive(Clone, Default)]
pub(super) struct Port {
    pub drive: Drive,
    /// The bytes that the pool can use.
    pub room: u64,
    /// The real drive, while it is away.
    pub away: Option<(Drive, Absence)>,
    pub fault: Option<Fault>,
    /// Handles from before this last changed are dead.
    pub generation: u64,
    pub mechanism: Mechanism,
    /// Whether it was emptied with calls under way, whose jobs may still write to open files.
    pub was_emptied_in_use: bool,
    /// How long the next write to a slot of the mirror is held up on its way, while others pass it.
    pub page_delay: Option<Duration>,
    /// The blocks that have been read from the slots of the mirror, and written to them.
    pub slots_read: usize,
    pub slots_written: usize,
    /// Whether it is on another machine.
    pub is_far: bool,
    /// Whether it is for the cache, and so has no label.
    pub is_cache: bool,
}

#[derive(Clone)]
pub(super) struct World {
    pub ports: Vec<Port>,
    pub rng: Rng,
    pub hardware: Hardware,
    /// Whether no drive has room for a new shard, whatever it says.
    pub refuses_shards: bool,
    /// Whether the drives are reached over a network.
    pub is_remote: bool,
    /// The ports at which anything has ever gone wrong.
    pub harmed: BTreeSet<usize>,
    /// How many seconds the machine's date is ahead.
    pub date_error: i64,
    /// The calls that have begun and not returned.
    pub underway: u64,
    pub shard_bytes_read: u64,
    /// The calls that changed, or tried to change, a drive.
    pub changes: u64,
    /// The machine stops when it is about to make the change with this number.
    pub stop_at: Option<u64>,
    pub is_down: bool,
    /// Whether it has ever stopped there.
    pub has_stopped: bool,
    /// How often a fault has struck.
    pub strikes: u64,
    pub may_write: bool,
    /// Whether a drive that goes away may leave a path where a directory could be used or made.
    pub leaves_paths: bool,
    /// The first rule that was broken.
    pub violation: Option<String>,
    pub prints_io: bool,
    pub calls: u64,
    /// A digest of every call so far.
    pub trace: u64,
    /// For each pack id, its key and the life of the process that sealed it.
    sealed: BTreeMap<String, (String, u64)>,
    pub life: u64,
}

pub(super) fn path_of(port: usize) -> PathBuf {
    format!("/mnt/{port}/pool").into()
}

impl World {
    pub(super) fn new(seed: u64) -> World {
        World {
            ports: Vec::new(),
            rng: Rng::with_seed(seed),
            hardware: Hardware::default(),
            refuses_shards: false,
            is_remote: false,
            harmed: BTreeSet::new(),
            date_error: 0,
            underway: 0,
            shard_bytes_read: 0,
            changes: 0,
            stop_at: None,
            is_down: false,
            has_stopped: false,
            strikes: 0,
            may_write: true,
            leaves_paths: true,
            violation: None,
            prints_io: false,
            calls: 0,
            trace: 0,
            sealed: BTreeMap::new(),
            life: 0,
        }
    }

    /// Adds a blank drive, and returns its port.
    pub(super) fn add_drive(&mut self, room: u64) -> usize {
        self.ports.push(Port { room, ..Port::default() });
        self.ports.len() - 1
    }

    pub(super) fn space(&self, port: usize) -> DiskSpace {
        let port = &self.ports[port];
        let free = port.room.saturating_sub(port.drive.used());
        DiskSpace { total: DRIVE_BYTES, free, free_inodes: None }
    }

    pub(super) fn unplug(&mut self, port: usize) {
        self.harmed.insert(port);
        let choices = [Absence::Errors, Absence::NoDirectory, Absence::BareMountPoint];
        let absence = choices[if self.leaves_paths { self.rng.usize(..3) } else { 0 }];
        let port = &mut self.ports[port];
        if port.away.is_none() {
            port.drive.lose_power(&mut self.rng);
            port.away = Some((std::mem::take(&mut port.drive), absence));
            port.generation += 1;
        }
    }

    /// Brings back the drive that was here, and ends its fault.
    pub(super) fn plug_in(&mut self, port: usize) {
        let port = &mut self.ports[port];
        port.fault = None;
        if let Some((drive, _)) = port.away.take() {
            port.drive = drive;
            port.generation += 1;
        }
    }

    /// Puts a blank drive in the place of whatever was here.
    pub(super) fn swap(&mut self, port: usize) {
        self.harmed.insert(port);
        let port = &mut self.ports[port];
        let Port { room, generation, is_far, is_cache, .. } = *port;
        *port = Port { room, generation: generation + 1, is_far, is_cache, ..Port::default() };
    }

    /// Begins a new process, after a power cut or with the caches as they were.
    pub(super) fn restart(&mut self, power_cut: bool) {
        for port in &mut self.ports {
            port.generation += 1;
            if power_cut {
                port.drive.lose_power(&mut self.rng);
            }
        }
        (self.is_down, self.may_write, self.life) = (false, true, self.life + 1);
    }

    pub(super) fn note(&mut self, what: impl Hash) {
        let mut hasher = std::hash::DefaultHasher::new();
        (self.trace, what).hash(&mut hasher);
        self.trace = hasher.finish();
    }

    /// Queues a call on a drive, which may hang on it, and says when it will return.
    pub(super) fn book(
        &mut self,
        (at, generation): (usize, u64),
        call: (Io, usize),
        now: Instant,
    ) -> Instant {
        let port = &mut self.ports[at];
        if self.is_down || port.generation != generation {
            return now;
        }
        let hangs = |fault: &mut Fault| {
            let counts = fault.trouble == Trouble::Hangs && call.0 != Io::Stat;
            counts && fault.after.checked_sub(1).map(|after| fault.after = after).is_none()
        };
        if port.fault.take_if(hangs).is_some() {
            port.mechanism.hung_until = now + Duration::from_secs(self.rng.u64(70..400));
            self.harmed.insert(at);
            self.strikes += 1;
        }
        let done = self.hardware.book(&mut port.mechanism, call, now, &mut self.rng);
        done.max(port.mechanism.hung_until)
    }

    /// Lets one call begin, or fails it. Trouble that is returned is for the caller to act out.
    pub(super) fn admit(
        &mut self,
        (port, generation): (usize, u64),
        io: Io,
        name: &str,
        offset: u64,
    ) -> io::Result<Option<Trouble>> {
        // Probes do not count towards `MOST_IO`: a path that holds no member is probed every
        // second, which a real cache would answer.
        let is_look = io == Io::Stat || (io == Io::Read && label::FILES.contains(&name));
        self.calls += u64::from(!is_look);
        if self.calls == MOST_IO {
            self.violation.get_or_insert("the I/O never ends".into());
            self.is_down = true;
        }
        if self.is_down || self.ports[port].generation != generation {
            return Err(Errno::IO.into());
        }
        if io != Io::Stat {
            self.note((port, io, name, offset));
        }
        if !matches!(io, Io::Stat | Io::Read) {
            if self.stop_at.take_if(|at| *at <= self.changes).is_some() {
                (self.is_down, self.has_stopped) = (true, true);
                return Err(Errno::IO.into());
            }
            self.changes += 1;
            if let Some(rule) = self.broken_rule(port, io, name) {
                self.violation.get_or_insert(format!("{rule}: {io:?} of {name:?} on disk {port}"));
            }
        }
        if self.refuses_shards && io == Io::Create && name.starts_with("packs/") {
            return Err(Errno::NOSPC.into());
        }
        let trouble = self.strike(port, io);
        if self.prints_io && (trouble.is_some() || io != Io::Stat) {
            println!("      disk {port}: {io:?} {name} at {offset:#x} {trouble:?}");
        }
        match trouble {
            Some(Trouble::Unplugged) => {
                self.unplug(port);
                Err(Errno::IO.into())
            }
            Some(_) if matches!(io, Io::Write | Io::Sync) => Ok(trouble),
            Some(trouble) => Err(error_of(trouble)),
            None => Ok(None),
        }
    }

    fn strike(&mut self, port: usize, io: Io) -> Option<Trouble> {
        let slot = &mut self.ports[port].fault;
        let fault = slot.as_mut().filter(|fault| fault.trouble.strikes(io))?;
        if fault.after > 0 {
            fault.after -= 1;
            return None;
        }
        let trouble = fault.trouble;
        slot.take_if(|fault| !fault.lasting || trouble == Trouble::Unplugged);
        self.strikes += 1;
        self.harmed.insert(port);
        Some(trouble)
    }

    fn broken_rule(&mut self, port: usize, io: Io, name: &str) -> Option<&'static str> {
        let Port { drive, away, was_emptied_in_use, is_cache, .. } = &self.ports[port];
        if !self.may_write {
            return Some("a write where none is allowed");
        }
        let is_absent = drive.find(name).is_err() && (io != Io::Create || name.contains('/'));
        let leaves_no_trace = is_absent || io == Io::SyncFolder;
        if *is_cache || (*was_emptied_in_use && leaves_no_trace) {
            return None;
        }
        let is_labelled = label::FILES.iter().any(|label| drive.find(label).is_ok());
        if away.is_some() || !(is_labelled || label::FILES.contains(&name)) {
            return Some("a write to a directory with no label");
        }
        // A shard that is made again has a suffix, until it is complete.
        let (shard, index) = name.rsplit_once('.').filter(|_| io == Io::Create)?;
        let (key, id) = shard.split_once('-').filter(|_| index.parse::<u8>().is_ok())?;
        let sealing = (key.to_owned(), self.life);
        let first = self.sealed.entry(id.into()).or_insert_with(|| sealing.clone());
        (*first != sealing || drive.find(name).is_ok()).then_some("a pack id used twice")
    }
}

pub(super) fn error_of(trouble: Trouble) -> io::Error {
    if trouble == Trouble::Full { Errno::NOSPC } else { Errno::IO }.into()
}
