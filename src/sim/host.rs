//! The traits of `disk`, on a simulated machine.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use rustix::io::Errno;

use super::clock::SimClock;
use super::drive::{Drive, Node, Survival};
use super::world::{Absence, Io, Trouble, World, error_of};
use crate::disk::{BLOCK, Disk, DiskSpace, File, Host, Location, Lock, Open};
use crate::pool::{MIRROR, PACKS};
use crate::time::Clock;

#[derive(Clone)]
pub(super) struct SimHost {
    world: Arc<Mutex<World>>,
    pub clock: Arc<SimClock>,
    /// Whether calls take time.
    pub is_timed: bool,
    /// The life of the process that it serves, if just one. Threads that outlast that can open nothing.
    life: Option<u64>,
}

impl SimHost {
    pub(super) fn new(world: World) -> SimHost {
        SimHost {
            world: Arc::new(Mutex::new(world)),
            clock: Arc::default(),
            is_timed: true,
            life: None,
        }
    }

    /// A host whose calls take no time, for a quick look at a copy of a machine.
    pub(super) fn timeless(world: World) -> SimHost {
        SimHost { is_timed: false, ..SimHost::new(world) }
    }

    pub(super) fn for_this_process(&self) -> SimHost {
        SimHost { life: Some(self.world().life), ..self.clone() }
    }

    pub(super) fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock()
    }
}

fn port_of(path: &Path) -> io::Result<usize> {
    let number = path.parent().and_then(Path::file_name).and_then(|name| name.to_str());
    Ok(number.and_then(|number| number.parse().ok()).ok_or(Errno::NOENT)?)
}

impl Host for SimHost {
    fn open(&self, path: &Path) -> io::Result<Arc<dyn Disk>> {
        let (world, port) = (self.world(), port_of(path)?);
        let place = (port, world.ports[port].generation);
        match world.ports[port].away {
            _ if self.life.is_some_and(|life| life != world.life) => Err(Errno::IO.into()),
            Some((_, Absence::Errors)) => Err(Errno::IO.into()),
            Some((_, Absence::NoDirectory)) => Err(Errno::NOENT.into()),
            _ => Ok(Arc::new(SimDisk { host: self.clone(), place })),
        }
    }

    fn create(&self, path: &Path) -> io::Result<()> {
        match &mut self.world().ports[port_of(path)?].away {
            Some((_, Absence::Errors)) => return Err(Errno::IO.into()),
            Some((_, absence)) => *absence = Absence::BareMountPoint,
            None => {}
        }
        Ok(())
    }

    fn location(&self, path: &Path) -> io::Result<Location> {
        let (world, port) = (self.world(), port_of(path)?);
        let (device, mount_point) = match world.ports[port].away {
            Some(_) => (0, "/".into()),
            None => (port as u64 + 1, format!("/mnt/{port}").into()),
        };
        let location = Location::simulated(device, mount_point, path, world.space(port));
        Ok(Location { is_network: world.ports[port].is_far, ..location })
    }

    fn random(&self) -> u64 {
        self.world().rng.u64(..)
    }

    fn now(&self) -> SystemTime {
        let boot = 1_700_000_000u64.saturating_add_signed(self.world().date_error);
        SystemTime::UNIX_EPOCH + Duration::from_secs(boot) + self.clock.uptime()
    }
}

#[derive(Clone)]
struct SimDisk {
    host: SimHost,
    /// The port, and its generation when it was opened.
    place: (usize, u64),
}

impl SimDisk {
    /// Waits as long as a call takes. The call has its effect only afterwards, so a write that the
    /// pool has stopped waiting for can still land.
    fn take_time(&self, io: Io, bytes: usize) -> MutexGuard<'_, World> {
        let (clock, mut world) = (&self.host.clock, self.host.world());
        if self.host.is_timed {
            let time = world.book(self.place, (io, bytes), clock.now()) - clock.now();
            world.underway += 1;
            MutexGuard::unlocked(&mut world, || clock.sleep(time));
            world.underway -= 1;
        }
        world
    }

    fn call<T>(
        &self,
        io: Io,
        name: &str,
        act: impl FnOnce(&mut Drive) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut world = self.take_time(io, 0);
        world.admit(self.place, io, name, 0)?;
        act(&mut world.ports[self.place.0].drive)
    }
}

impl Disk for SimDisk {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn File>> {
        let node = match how {
            Open::Create => self.call(Io::Create, name, |drive| drive.make(name, true))?,
            _ => self.call(Io::Stat, name, |drive| drive.find(name))?,
        };
        let Node::File(file) = node else { return Err(Errno::ISDIR.into()) };
        Ok(Arc::new(SimFile { disk: self.clone(), name: name.into(), file, how }))
    }

    fn make_dir(&self, name: &str) -> io::Result<()> {
        self.call(Io::Create, name, |drive| drive.make(name, false).map(drop))
    }

    fn sync_dir(&self, name: &str) -> io::Result<()> {
        self.call(Io::SyncFolder, name, |drive| drive.find(name).map(|_| drive.sync_folder(name)))
    }

    fn list(&self, name: &str, limit: usize) -> io::Result<Vec<String>> {
        self.call(Io::Stat, name, |drive| {
            drive.find(name).map(|_| drive.list(name).take(limit).collect())
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.call(Io::Edit, from, |drive| {
            let node = drive.find(from)?;
            drive.edit(vec![(from.into(), None), (to.into(), Some(node))]);
            Ok(())
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.call(Io::Edit, name, |drive| {
            drive.find(name).map(|_| drive.edit(vec![(name.into(), None)]))
        })
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        self.call(Io::Stat, name, |drive| match drive.find(name)? {
            Node::File(file) => Ok(drive.file(file).len()),
            Node::Folder => Ok(0),
        })
    }

    fn in_place(&self) -> io::Result<bool> {
        Ok(self.host.world().ports[self.place.0].generation == self.place.1)
    }

    fn space(&self) -> io::Result<DiskSpace> {
        self.call(Io::Stat, "", |_| Ok(()))?;
        Ok(self.host.world().space(self.place.0))
    }

    /// Always succeeds, so that stories can also test writers that no lock keeps apart.
    fn lock(&self, _: Lock) -> io::Result<bool> {
        Ok(true)
    }
}

struct SimFile {
    disk: SimDisk,
    name: String,
    file: u64,
    how: Open,
}

impl SimFile {
    fn is_slot(&self, offset: u64) -> bool {
        self.name == MIRROR && offset >= 3 << 20
    }
}

impl File for SimFile {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        // The promises are read around every write, and so stay in the cache.
        let is_cached = (offset, buffer.len()) == (0, 2 * BLOCK) && !self.name.starts_with(PACKS);
        let mut world =
            self.disk.take_time(if is_cached { Io::Stat } else { Io::Read }, buffer.len());
        world.admit(self.disk.place, Io::Read, &self.name, offset)?;
        if self.name.starts_with(PACKS) {
            world.shard_bytes_read += buffer.len() as u64;
        }
        let port = &mut world.ports[self.disk.place.0];
        port.slots_read += if self.is_slot(offset) { buffer.len() / BLOCK } else { 0 };
        port.drive.file(self.file).read(offset, buffer)
    }

    fn write(&self, offset: u64, parts: &[Bytes]) -> io::Result<()> {
        if self.how == Open::Read {
            return Err(Errno::BADF.into());
        }
        let is_page = |_: &mut Duration| self.is_slot(offset);
        let delay = self.disk.host.world().ports[self.disk.place.0].page_delay.take_if(is_page);
        self.disk.host.clock.sleep(delay.unwrap_or_default());
        let len = parts.iter().map(Bytes::len).sum();
        let world = &mut *self.disk.take_time(Io::Write, len);
        let trouble = world.admit(self.disk.place, Io::Write, &self.name, offset)?;
        world.note(len);
        world.ports[self.disk.place.0].slots_written +=
            if self.is_slot(offset) { len / BLOCK } else { 0 };
        let (drive, rng) = (&mut world.ports[self.disk.place.0].drive, &mut world.rng);
        let content = drive.file_mut(self.file);
        let mut parts = parts.to_vec();
        let is_silent = matches!(trouble, Some(Trouble::LostWrite | Trouble::MisdirectedWrite));
        let failure = trouble.filter(|_| !is_silent);
        if failure.is_some() {
            parts.truncate(rng.usize(..=parts.len()));
        }
        let blocks = content.write(offset, &parts);
        if !is_silent {
            content.owe(blocks);
            return failure.map_or(Ok(()), |trouble| Err(error_of(trouble)));
        }
        if rng.bool() {
            content.uncache();
        }
        if trouble == Some(Trouble::MisdirectedWrite) {
            let victim = drive.any_file(rng).unwrap_or(self.file);
            let victim = drive.file_mut(victim);
            let start = victim.any_block(rng).unwrap_or(0);
            victim.owe((start..).zip(blocks.into_iter().map(|(_, block)| block)));
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let world = &mut *self.disk.take_time(Io::Sync, 0);
        let trouble = world.admit(self.disk.place, Io::Sync, &self.name, 0)?;
        let survival = trouble.map_or(Survival::Everything, |_| Survival::any(&mut world.rng));
        world.ports[self.disk.place.0].drive.file_mut(self.file).flush(survival, &mut world.rng);
        trouble.map_or(Ok(()), |trouble| Err(error_of(trouble)))
    }

    fn uncache(&self) {
        let (port, generation) = self.disk.place;
        let port = &mut self.disk.host.world().ports[port];
        if port.generation == generation {
            port.drive.file_mut(self.file).uncache();
        }
    }

    fn is_remote(&self) -> bool {
        self.disk.host.world().is_remote
    }

    fn linked(&self) -> io::Result<bool> {
        self.disk.call(Io::Stat, &self.name, |drive| {
            Ok(drive.named_files().any(|(_, file)| file == self.file))
        })
    }
}
