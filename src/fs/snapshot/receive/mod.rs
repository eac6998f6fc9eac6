//! Takes in a stream, so that the live tree becomes the snapshot in it.
//!
//! A nameless snapshot of the present stands in while the live rows change. One transaction then names
//! the result and ends the flux. On any failure the rows are restored from the stand-in.

mod apply;

use std::io::Read;
use std::sync::atomic::Ordering::SeqCst;

use super::changes::{Changes, Interval};
use super::paths::Paths;
use super::stream::{Header, Reader, Record};
use super::{Snapshot, SnapshotId, SnapshotOrigin, Stale};
use crate::error::{Error, Result};
use crate::fs::keys::{Counter, PART_PREFIX, Part};
use crate::fs::{Fs, Ino};
use crate::store::Txn;
use crate::text::escape;
use apply::Receiver;

pub(crate) struct Received {
    pub name: String,
    /// False if the pool had it already.
    pub is_new: bool,
    /// Why the live tree is not that snapshot, if the pool had it already and has gone on.
    pub objection: Option<Error>,
}

/// The right to receive. Programs cannot write while it is held.
struct Claim<'a>(&'a Fs);

impl<'a> Claim<'a> {
    fn take(fs: &'a Fs) -> Result<Claim<'a>> {
        let first = fs.store.view().counter(Counter::LastSnapshot)?.saturating_add(1);
        fs.snapshots.has_been_in_flux.store(true, SeqCst);
        let taken = fs.snapshots.receiving.compare_exchange(0, first, SeqCst, SeqCst);
        taken.map_err(|_| busy())?;
        fs.snapshots.receipts.fetch_add(1, SeqCst);
        Ok(Claim(fs))
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.snapshots.receipts.fetch_add(1, SeqCst);
        self.0.snapshots.receiving.store(0, SeqCst);
    }
}

fn busy() -> Error {
    Error::Busy("another stream is being received; wait until it has ended".into())
}

impl Fs {
    /// Receives the next stream in `input`, and commits it. `None` if the input has ended.
    pub(crate) fn receive(&self, input: &mut dyn Read) -> Result<Option<Received>> {
        let Some(mut stream) = Reader::new(input)? else { return Ok(None) };
        let Record::Begin(header) = stream.next(&mut Vec::new())? else {
            return Err(stream.damaged("it has no header"));
        };
        // Half of the numbers stay ours, or a stream could use them all up.
        if header.last_inode.0 > Ino::LAST.0 / 2 {
            return Err(stream.damaged("its last inode is out of range"));
        }
        if self.is_receiving() {
            return Err(busy());
        }
        self.finish_rollback()?;
        let name = header.snapshot.name.clone();
        // A receive that was killed just after its commit can be run again too.
        if let Some(had) = self.snapshots()?.into_iter().find(|it| it.guid == header.snapshot.guid)
        {
            let objection = self.check_unchanged(Some(&had), SnapshotId::LIVE).err();
            let mut payload = Vec::new();
            while !matches!(stream.next(&mut payload)?, Record::End) {}
            return self.sync().map(|()| Some(Received { name, is_new: false, objection }));
        }
        // This spares programs the flux if it is going to be refused.
        self.check_unchanged(self.base_of(&header)?.as_ref(), SnapshotId::LIVE)?;
        self.store.view().check_name_is_free(&name)?;
        while self.reap_orphans()? {}
        let outcome = self.replace_tree(Claim::take(self)?, &header, &mut stream);
        if let Err(error) = self.finish_rollback() {
            log::warn!("the undoing of a receive will go on later: {error}");
        }
        outcome.map(|()| Some(Received { name, is_new: true, objection: None }))
    }

    fn base_of(&self, header: &Header) -> Result<Option<Snapshot>> {
        let Some(base) = &header.base else { return Ok(None) };
        let all = self.snapshots()?;
        let namesake = match all.iter().any(|it| it.name == base.name) {
            true => " (the one of that name here is another)",
            false => "",
        };
        all.into_iter().find(|it| it.guid == base.guid).map(Some).ok_or_else(|| {
            Error::Refused(format!(
                "the stream has what changed since `{}`, and this pool lacks that snapshot{namesake}; \
                 send it first, or send since one that both pools have",
                escape(&base.name)
            ))
        })
    }

    /// Fails unless `tree` is what `base` has, or without one is empty.
    fn check_unchanged(&self, base: Option<&Snapshot>, tree: SnapshotId) -> Result<()> {
        let Some(base) = base else {
            return match self.store.view().entries(tree.root(), 0, 1)?.pop() {
                None => Ok(()),
                Some(entry) => Err(Error::Refused(format!(
                    "a whole snapshot would overwrite the files in this pool, such as /{}; receive it \
                     into an empty pool, or send with --since a snapshot that both pools have",
                    escape(String::from_utf8_lossy(&entry.name).as_ref())
                ))),
            };
        };
        let Some(ino) = self.first_change(base, tree)? else { return Ok(()) };
        let path = [tree, base.id]
            .into_iter()
            .find_map(|tree| Paths::new().of(self, ino.within(tree)).ok()?);
        let (place, name) =
            (path.map_or(String::new(), |it| format!(", first at {}", escape(it))), &base.name);
        Err(Error::Refused(format!(
            "the pool has changed since `{name}`{place}, and the stream would overwrite that; \
             `cascadefs snapshot diff {name}` lists the changes, and `cascadefs snapshot rollback {name}` \
             sets them aside"
        )))
    }

    fn replace_tree(
        &self,
        _claim: Claim<'_>,
        header: &Header,
        stream: &mut Reader<'_>,
    ) -> Result<()> {
        let base = self.base_of(header)?;
        let begin = |txn: &mut Txn| {
            txn.check_not_in_flux()?;
            let nameless = self.new_snapshot(String::new(), SnapshotOrigin::Received, self.now());
            let stand_in = txn.add_snapshot(nameless)?;
            txn.set_number(&Counter::StandIn.key(), stand_in.id.0);
            self.store.check_room(0).map(|()| stand_in)
        };
        let stand_in = self.reclaiming(|| self.store.change(begin))?;
        self.check_unchanged(base.as_ref(), stand_in.id)?;
        base.map(|base| self.store.view().last_inode_of(base.id)).transpose()?;
        let lacks_hints = Receiver::new(self, stream, stand_in.id, header.last_inode).run()?;
        self.store.change(|txn| {
            let last_inode = stand_in.last_inode.max(header.last_inode);
            txn.set_number(&Counter::LastInode.key(), last_inode.0);
            let new = self.new_snapshot(
                header.snapshot.name.clone(),
                SnapshotOrigin::Received,
                header.created,
            );
            txn.add_snapshot(Snapshot { guid: header.snapshot.guid, ..new })?;
            if lacks_hints {
                txn.remove(&Counter::Placed.key());
            }
            txn.end_flux(&stand_in)
        })?;
        self.tell_of_changes(&stand_in).and(self.sync())
    }

    fn tell_of_changes(&self, stand_in: &Snapshot) -> Result<()> {
        self.snapshots.tell(Stale::Inode(Ino::SNAPSHOTS));
        let mut changes = Changes::of_old_inodes(Interval::new(Some(stand_in), SnapshotId::LIVE));
        while let Some(ino) =
            changes.next_inode(self)?.filter(|_| self.snapshots.on_stale.get().is_some())
        {
            if ino == Ino::ROOT || self.pins.lock().contains(ino) {
                while let Some(key) = changes.next_of(self, ino)? {
                    if Part::Name.has(&key) {
                        self.snapshots.tell(Stale::Name(ino, &key[PART_PREFIX..]));
                    }
                }
                self.snapshots.tell(Stale::Inode(ino));
            }
            changes.skip(ino);
        }
        Ok(())
    }
}
