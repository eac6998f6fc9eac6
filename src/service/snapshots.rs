//! The commands that work on snapshots.

use std::io::{Read, Write};
use std::time::Duration;

use super::{Scope, Service, SnapshotInfo, SnapshotList};
use crate::error::{Error, Result};
use crate::fs::{Change, Held, Received, Sent, Snapshot, SnapshotOrigin};
use crate::store::Total;
use crate::text::size;
use crate::upkeep::Effort;

/// How long `snapshot list`, and `status` on a full pool, spend on finding what each holds alone.
const LISTING: Duration = Duration::from_secs(2);
const IN_STATUS: Duration = Duration::from_millis(300);
/// The snapshots that `status` names.
const MOST_NAMED: usize = 5;
/// Files that were deleted just before a snapshot should not be in it, but it must not wait long.
const MOST_REAPINGS: usize = 4;

fn info(snapshot: Snapshot, held: Option<Held>) -> SnapshotInfo {
    let Snapshot { name, created, origin, .. } = snapshot;
    SnapshotInfo {
        name,
        created: created.0,
        origin,
        unique_bytes: held.map(|it| it.bytes),
        saved_records: held.map(|it| it.rows),
    }
}

/// Says what to do about a full pool, where a program would only get a number.
fn explain(doing: &str, error: Error) -> Error {
    match error {
        Error::Full => Error::Refused(format!(
            "the pool has no room to {doing}; delete some snapshots or files, and try again"
        )),
        other => other,
    }
}

fn explained<T>(doing: &str, outcome: Result<T>) -> Result<T> {
    outcome.map_err(|error| explain(doing, error))
}

impl Service {
    pub(crate) fn create_snapshot(&self, name: Option<&str>) -> Result<SnapshotInfo> {
        self.prepare_command()?;
        (0..MOST_REAPINGS).all(|_| self.fs.reap_orphans().unwrap_or(false));
        let taken = self.fs.take_snapshot(name, SnapshotOrigin::Manual, self.fs.now());
        let snapshot = explained("take a snapshot", taken)?;
        self.fs.sync().map(|()| info(snapshot, Some(Held::default())))
    }

    pub(crate) fn list_snapshots(&self, is_full: bool) -> Result<SnapshotList> {
        self.list_within(if is_full { Effort::Full } else { Effort::Quick }, LISTING)
    }

    fn list_within(&self, effort: Effort, limit: Duration) -> Result<SnapshotList> {
        let (deadline, held) = (self.now() + limit, self.store.view().total(Total::OnlyHeld)?);
        let goes_on = || effort == Effort::Full || self.now() < deadline;
        // What a rollback has yet to take from the live rows would seem to be free to delete, and
        // what a snapshot has yet to inherit from a deleted one would not be counted.
        let is_settled =
            !self.fs.is_in_flux()? && matches!(self.fs.has_snapshots_to_reap(), Ok(false));
        let measure = |snapshot: Snapshot| {
            // The names must not be lost with a page that only the sizes need.
            let held = is_settled.then(|| self.fs.held_alone(&snapshot, goes_on).ok().flatten());
            info(snapshot, held.flatten())
        };
        Ok(SnapshotList {
            snapshots: self.fs.snapshots()?.into_iter().map(measure).collect(),
            snapshot_bytes: held,
            directory: self.fs.snapshot_folder()?,
        })
    }

    /// They are gone for good once this has committed. It then frees their room, for as long as
    /// `goes_on` lets it; the rest is left to upkeep.
    pub(crate) fn delete_snapshots(
        &self,
        names: &[String],
        goes_on: &mut dyn FnMut() -> bool,
    ) -> Result<()> {
        self.prepare_command()?;
        self.fs.delete_snapshots(names)?;
        // On disks that other files have filled, a commit may need the room that the reaping gives.
        match self.fs.sync() {
            Ok(()) | Err(Error::Full) => {}
            Err(error) => return Err(error),
        }
        self.free_deleted_snapshots(goes_on)
    }

    fn free_deleted_snapshots(&self, goes_on: &mut dyn FnMut() -> bool) -> Result<()> {
        while goes_on() && self.fs.reap_snapshots()? {}
        self.fs.sync()?;
        // So that `df` shows the room. If this fails, upkeep tries again.
        while goes_on()
            && self.store.drop_empty_packs(&self.store.lock_maintenance()).unwrap_or(false)
        {
        }
        Ok(())
    }

    /// Returns the name of the snapshot that has the tree as it was.
    pub(crate) fn roll_back(
        &self,
        name: &str,
        goes_on: &mut dyn FnMut() -> bool,
    ) -> Result<String> {
        self.fs.snapshot_named(name)?;
        if self.threads.is_started() {
            return Err(Error::Refused(format!(
                "a rollback needs the pool unmounted, since programs would go on with what they have \
                 read; to restore only some files, copy them from {}/{name}",
                self.fs.snapshot_folder()?
            )));
        }
        self.prepare_command()?;
        // A receive that was cut off is undone first, so only a rollback leaves no tree to return to.
        let was_rolling_back = self.fs.stand_in()?.is_some_and(|it| !it.name.is_empty());
        let present = explained("roll back", self.fs.begin_rollback(name))?;
        let finish = |goes_on: &mut dyn FnMut() -> bool| {
            self.fs.sync()?;
            while goes_on() && self.fs.rollback_step()? {}
            self.fs.sync()
        };
        match finish(goes_on) {
            Err(error @ (Error::Full | Error::Corrupt(_) | Error::Unreadable(_)))
                if !was_rolling_back =>
            {
                self.fs.begin_rollback(&present.name).and_then(|_| finish(&mut || true))?;
                self.delete_snapshots(&[present.name], goes_on)?;
                Err(Error::Refused(format!("nothing was changed: {}", explain("roll back", error))))
            }
            outcome => explained("finish the rollback", outcome).map(|()| present.name),
        }
    }

    pub(crate) fn diff(
        &self,
        old: &str,
        new: Option<&str>,
        report: &mut dyn FnMut(Change) -> Result<()>,
    ) -> Result<()> {
        let (old, new) =
            (self.fs.snapshot_named(old)?, new.map(|it| self.fs.snapshot_named(it)).transpose()?);
        self.fs.diff(&old, new.as_ref(), report)
    }

    pub(crate) fn send_snapshot(
        &self,
        name: &str,
        since: Option<&str>,
        output: &mut dyn Write,
    ) -> Result<Sent> {
        // A snapshot that a crash could still undo must not reach another pool.
        if self.store.is_writing() && self.store.check_quorum().is_ok() {
            let _ = self.fs.sync();
        }
        self.fs.send(name, since, output)
    }

    /// Receives every stream in `input`.
    pub(crate) fn receive(&self, input: &mut dyn Read) -> Result<Vec<Received>> {
        self.prepare_command()?;
        if self.threads.is_started() {
            return self.receive_streams(input);
        }
        // A pool that only takes backups may never be mounted, so this is all the upkeep it gets. It
        // deletes the shards of a receive that was cut off, and catches up a disk that was away.
        if let Err(error) = self.run_steps(Scope::Rebuild, &mut |_| true) {
            log::warn!("cannot finish the pool's upkeep before the receive: {error}");
        }
        let outcome = self.receive_streams(input);
        if let Err(error) = self.free_deleted_snapshots(&mut || true) {
            log::warn!("the room of what the receive replaced will be freed later: {error}");
        }
        outcome
    }

    fn receive_streams(&self, input: &mut dyn Read) -> Result<Vec<Received>> {
        let mut all = Vec::<Received>::new();
        loop {
            match (explained("receive the stream", self.fs.receive(input)), all.last()) {
                (Ok(Some(received)), _) => all.push(received),
                // One that the pool has gone past is of no concern if a later one follows it.
                (Ok(None), Some(_)) => {
                    return all.last_mut().and_then(|it| it.objection.take()).map_or(Ok(all), Err);
                }
                (Ok(None), None) => {
                    let why = "the input is empty; pipe `cascadefs send` into this command";
                    return Err(Error::Refused(why.into()));
                }
                (Err(error), None) => return Err(error),
                (Err(error), Some(last)) if !last.is_new => return Err(error),
                (Err(error), Some(last)) => {
                    return Err(Error::Refused(format!(
                        "`{}` was received, but after it: {error}",
                        last.name
                    )));
                }
            }
        }
    }

    /// What `status` has to say of the snapshots.
    pub(super) fn snapshot_notes(&self) -> Result<Vec<String>> {
        let mut notes = Vec::new();
        if self.fs.is_receiving() {
            notes
                .push("a stream is being received, and programs cannot write until it ends".into());
        } else if let Some(stand_in) = self.fs.stand_in()? {
            let newest =
                self.fs.snapshots()?.pop().filter(|it| it.origin == SnapshotOrigin::Rollback);
            let way_back =
                newest.filter(|it| !stand_in.name.is_empty() && *it != stand_in).map(|it| {
                    format!(
                        "; if it lacks room, rolling back to {} undoes it and needs none",
                        it.name
                    )
                });
            notes.push(format!(
                "a rollback, or the undoing of a receive, has not ended; reads see its result, and \
                 writes wait for it{}",
                way_back.unwrap_or_default()
            ));
        }
        if self.fs.snapshot_count()? > 0 && self.is_full()? {
            let SnapshotList { snapshots: mut all, snapshot_bytes, .. } =
                self.list_within(Effort::Quick, IN_STATUS)?;
            // Where none holds much alone, the oldest are the ones to begin with.
            all.sort_by_key(|snapshot| {
                std::cmp::Reverse((snapshot.unique_bytes, snapshot.saved_records))
            });
            let name = |it: &SnapshotInfo| match it.unique_bytes {
                Some(bytes @ 1..) => format!("{} ({} alone)", it.name, size(bytes)),
                _ => match it.saved_records {
                    Some(records @ 1..) => format!("{} ({records} records of metadata)", it.name),
                    _ => it.name.clone(),
                },
            };
            let named: Vec<_> = all.iter().take(MOST_NAMED).map(name).collect();
            notes.push(format!(
                "deleting a file frees no room, and may fail, while a snapshot has it; snapshots hold \
                 {} of data beyond the live files, and the metadata of what has changed: {}{}; `cascadefs snapshot delete` needs no room",
                size(snapshot_bytes),
                named.join(", "),
                if all.len() > MOST_NAMED { " and others" } else { "" }
            ));
        }
        Ok(notes)
    }
}
