//! What programs and the background thread do to an open pool.

use std::time::Duration;

use super::model::Seen;
use super::run::Run;
use super::{Verdict, audit};
use crate::error::{Error, Result};
use crate::fs::{Allocation, Fs, Ino, Kind, NewInode, RenameMode, Settings};
use crate::service::{Consent, Scope, Service};
use crate::store::CommitKind;

const FOLDER: &str = "/d";

pub(super) fn place<'a>(fs: &Fs, path: &'a str) -> Result<(Ino, &'a [u8])> {
    match path[1..].split_once('/') {
        Some((folder, name)) => Ok((fs.lookup(Ino::ROOT, folder.as_bytes())?.0, name.as_bytes())),
        None => Ok((Ino::ROOT, &path.as_bytes()[1..])),
    }
}

pub(super) fn find(fs: &Fs, path: &str) -> Result<Ino> {
    let path = path.replace('@', "/.snapshots/");
    path[1..].split('/').try_fold(Ino::ROOT, |dir, name| Ok(fs.lookup(dir, name.as_bytes())?.0))
}

impl Run {
    /// Takes one step of the story.
    pub(super) fn act(&mut self, service: &Service) -> Verdict {
        let fs = service.fs();
        if self.has_snapshots && self.one_in(8) {
            return self.act_on_snapshots(service);
        }
        let outcome = match self.rng.u8(..100) {
            0..6 => self.copy(&fs),
            6..9 => self.write_in_pieces(&fs),
            9..30 => {
                let (path, len) = (self.any_path(), self.any_len(&fs));
                let offset = if self.rng.bool() { 0 } else { self.any_len(&fs) };
                self.write(&fs, &path, offset, len)
            }
            30..42 => self.edit(&fs),
            42..58 => self.sync(&fs, CommitKind::Quick),
            58 => self.sync(&fs, CommitKind::MergeAll),
            59..65 => self.run_upkeep(service),
            65..70 => {
                let pause = Duration::from_millis(100 * self.spread(9));
                self.say(format_args!("wait {pause:?}"));
                self.idle(pause);
                Ok(())
            }
            70..72 => return self.read_back(&fs),
            72..74 => return self.rehearse_disaster(),
            74 => self.unmount(service),
            75 if self.one_in(2) => return self.rewind(&fs),
            75 => {
                self.crash(true);
                Ok(())
            }
            78 | 79 if !self.keys.is_empty() && fs.admin().is_writing() => self.change_key(service),
            76..78 => service.upkeep().begin_scrub(),
            80 if fs.admin().is_writing() => self.compact_now(service),
            _ => return self.operate(service),
        };
        self.excuse(&fs, outcome)
    }

    /// Programs may see an error only if the pool is full or has lost its quorum.
    pub(super) fn excuse(&mut self, fs: &Fs, outcome: Result<()>) -> Verdict {
        let Err(error) = outcome else { return Ok(()) };
        self.say(format_args!("  {error}"));
        let is_full = matches!(error, Error::Full);
        self.counts.add("writes to a full pool", u64::from(is_full));
        let is_short = !self.lost.is_empty() && fs.admin().check_quorum().is_err();
        // A disk can refuse a shard while its mirror still counts towards the quorum.
        let is_narrow = self.lost.len() > self.budget || error.to_string().contains("take a shard");
        match is_full || is_short || (is_narrow && !self.lost.is_empty()) || self.is_down() {
            true => Ok(()),
            false => Err(format!("an error for no reason: {error}")),
        }
    }

    fn any_path(&mut self) -> String {
        let is_inside = self.model.tree().contains_key(FOLDER) && self.rng.bool();
        format!("{}/f{}", if is_inside { FOLDER } else { "" }, self.rng.u8(..4))
    }

    fn any_len(&mut self, fs: &Fs) -> usize {
        let pack = fs.admin().pool().pack_capacity().min(100_000);
        let most = [200, 5000, pack, 2 * pack][self.rng.usize(..4)];
        self.rng.usize(1..most)
    }

    fn change_file(&mut self, path: &str, change: impl FnOnce(&mut Vec<u8>)) {
        self.model.change(|tree| {
            let mut data = tree.remove(path).flatten().map_or(Vec::new(), |data| data.to_vec());
            change(&mut data);
            tree.insert(path.into(), Some(data.into()));
        });
    }

    fn create_if_absent(&mut self, fs: &Fs, path: &str) -> Result<()> {
        if !self.model.tree().contains_key(path) {
            let (folder, name) = place(fs, path)?;
            fs.create(folder, Some(name), NewInode::plain(Kind::File, 0o644, 0, 0))?;
            self.change_file(path, |_| {});
        }
        Ok(())
    }

    pub(super) fn write(&mut self, fs: &Fs, path: &str, offset: usize, len: usize) -> Result<()> {
        self.say(format_args!("write {len} bytes to {path} at {offset}"));
        self.create_if_absent(fs, path)?;
        let mut bytes = vec![0; len];
        self.rng.fill(&mut bytes);
        if self.writes_text && self.rng.u8(..4) > 0 {
            let mask = self.rng.choice([0, 3, 15]).unwrap_or(0);
            bytes.iter_mut().skip(self.rng.usize(..=len / 4)).for_each(|byte| *byte &= mask);
        }
        fs.write(find(fs, path)?, offset as u64, &bytes)?;
        self.change_file(path, |data| {
            data.resize(data.len().max(offset + len), 0);
            data[offset..][..len].copy_from_slice(&bytes);
        });
        Ok(())
    }

    /// Writes a few files side by side, in order or not.
    fn write_in_pieces(&mut self, fs: &Fs) -> Result<()> {
        let paths: Vec<_> = (0..self.rng.usize(1..4)).map(|_| self.any_path()).collect();
        let (start, len) = (self.any_len(fs), self.any_len(fs) / 12 + 1);
        let mut numbers: Vec<_> = (0..self.rng.usize(3..24) / paths.len()).collect();
        if self.rng.bool() {
            self.rng.shuffle(&mut numbers);
        }
        let gap = self.rng.usize(..2) * len;
        self.counts.add("writes in pieces", 1);
        for (number, path) in numbers.iter().flat_map(|at| paths.iter().map(move |it| (at, it))) {
            self.write(fs, path, start + number * (len + gap), len)?;
        }
        Ok(())
    }

    /// Copies a range from one file to another, or within one.
    fn copy(&mut self, fs: &Fs) -> Result<()> {
        let files =
            self.model.tree().iter().filter_map(|(path, data)| Some((path.clone(), data.clone()?)));
        let Some((from, source)) = self.rng.choice(files.collect::<Vec<_>>()) else {
            return Ok(());
        };
        let (to, offset, at) =
            (self.any_path(), self.rng.usize(..=source.len() / 2), self.any_len(fs) - 1);
        let len = (source.len() - offset).min(self.any_len(fs));
        if len == 0 || (from == to && offset.abs_diff(at) < len) {
            return Ok(());
        }
        self.say(format_args!("copy {len} bytes of {from} at {offset} to {to} at {at}"));
        self.create_if_absent(fs, &to)?;
        let (source_at, target_at) =
            ((find(fs, &from)?, offset as u64), (find(fs, &to)?, at as u64));
        let len = fs.copy_range(source_at, target_at, len as u64)? as usize;
        self.counts.add("copies", 1);
        self.change_file(&to, |data| {
            data.resize(data.len().max(at + len), 0);
            data[at..][..len].copy_from_slice(&source[offset..][..len]);
        });
        Ok(())
    }

    /// Leaves the pool as the release of format 1 would have after a crash, to be migrated again.
    fn rewind(&mut self, fs: &Fs) -> Verdict {
        self.say(format_args!("rewind to format 1"));
        let outcome = if fs.admin().is_writing() { fs.rewind_to_format_1() } else { Ok(false) };
        self.counts.add("migrations", u64::from(matches!(outcome, Ok(true))));
        self.acknowledge(matches!(outcome, Ok(true)));
        let verdict = self.excuse(fs, outcome.map(drop));
        self.crash(true);
        verdict
    }

    /// Truncates, punches, renames or deletes a file, or makes the folder.
    fn edit(&mut self, fs: &Fs) -> Result<()> {
        let files = self.model.live_paths().filter(|path| *path != FOLDER).cloned();
        let Some(path) = self.rng.choice(files.collect::<Vec<_>>()) else { return Ok(()) };
        let (at, len, other) = (self.any_len(fs), self.any_len(fs), self.any_path());
        match self.rng.u8(..6) {
            0 if !self.model.tree().contains_key(FOLDER) => {
                self.say(format_args!("make {FOLDER}"));
                let (root, name) = place(fs, FOLDER)?;
                fs.create(root, Some(name), NewInode::plain(Kind::Directory, 0o755, 0, 0))?;
                self.model.change(|tree| drop(tree.insert(FOLDER.into(), None)));
            }
            0 | 1 => {
                self.say(format_args!("truncate {path} to {at}"));
                fs.set(
                    find(fs, &path)?,
                    Settings { size: Some(at as u64), ..Settings::default() },
                )?;
                self.change_file(&path, |data| data.resize(at, 0));
            }
            2 => {
                self.say(format_args!("punch {len} bytes out of {path} at {at}"));
                let how = Allocation { punch: true, grow: false };
                fs.allocate(find(fs, &path)?, at as u64, len as u64, how)?;
                self.change_file(&path, |data| {
                    let size = data.len();
                    data[at.min(size)..size.min(at + len)].fill(0);
                });
            }
            3 | 4 => {
                self.say(format_args!("rename {path} to {other}"));
                fs.rename(place(fs, &path)?, place(fs, &other)?, RenameMode::Replace)?;
                self.model.change(|tree| {
                    let data = tree.remove(&path).flatten();
                    tree.insert(other, data);
                });
            }
            _ => {
                self.say(format_args!("delete {path}"));
                let (folder, name) = place(fs, &path)?;
                fs.unlink(folder, name)?;
                self.model.change(|tree| drop(tree.remove(&path)));
            }
        }
        Ok(())
    }

    pub(super) fn sync(&mut self, fs: &Fs, kind: CommitKind) -> Result<()> {
        self.say(format_args!("sync"));
        fs.admin().commit(kind)?;
        self.acknowledge(fs.admin().is_writing());
        Ok(())
    }

    /// Records a commit as acknowledged, unless the machine stopped before a program could hear so.
    pub(super) fn acknowledge(&mut self, was_writing: bool) {
        if was_writing && !self.is_down() {
            self.counts.add("acknowledged commits", 1);
            self.model.acknowledge();
        }
    }

    pub(super) fn unmount(&mut self, service: &Service) -> Result<()> {
        self.say(format_args!("unmount"));
        let (was_writing, outcome) = (service.fs().admin().is_writing(), service.close());
        self.acknowledge(was_writing && outcome.is_ok());
        self.service = None;
        if !self.is_down() {
            self.host.world().restart(false);
        }
        outcome.or_else(|error| if self.lost.is_empty() { Err(error) } else { Ok(()) })
    }

    /// Does what the background rounds would, without waiting for them.
    fn run_upkeep(&mut self, service: &Service) -> Result<()> {
        let steps = 1 + self.spread(6);
        self.say(format_args!("upkeep, {steps} steps"));
        service.watch_now();
        if self.rng.bool() && service.fs().admin().check_quorum().is_ok() {
            service.replace_lost(Consent::Policy)?;
        }
        for _ in 0..steps {
            if !service.step(Scope::Everything)? {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn read_back(&mut self, fs: &Fs) -> Verdict {
        self.say(format_args!("read everything"));
        let seen = Seen::read(fs, self.any_piece());
        self.model.check_present(&seen)?;
        if self.lost.len() > self.budget {
            return Ok(());
        }
        let verdict = seen.check_complete().and_then(|()| audit::totals(fs));
        // A write that landed late may have been the one at which the machine stopped.
        if self.is_down() { Ok(()) } else { verdict }
    }
}
