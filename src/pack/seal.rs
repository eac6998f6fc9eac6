//! Turns data into a codeword, and puts its shards on disks.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::shard::{Header, Naming, Prefix, Slice};
use super::{LARGEST_PACK, Pack, PackKey, Packs, Shard, ShardIndex, ShardState};
use crate::code::Code;
use crate::disk::{Buffer, DiskId};
use crate::error::{Error, Result};
use crate::pool::{Applicant, cell_bytes_for};
use crate::pool::{Batch, Cause, Client, Deadline, Member, Placement};

impl Packs {
    /// A record with a new id and no shards yet.
    pub(super) fn begin(&self, key: PackKey, len: usize, placement: &Placement) -> Result<Pack> {
        let (id, code, shards) = (self.new_id(), placement.code, Vec::new());
        let pack = Pack {
            key,
            id,
            code,
            cell_bytes: cell_bytes_for(code, len),
            len,
            shards,
            framing: None,
        };
        if pack.padded_len() > LARGEST_PACK {
            return Err(Error::Unavailable(format!("{key} would be too large in the code {code}")));
        }
        Ok(pack)
    }

    /// Encodes `data` under a new id, as wide as the disks have room for. When it returns, at least k shards are
    /// durable and the record marks the others as missing. `held` is as for `DiskPool::rooms`.
    /// Also returns the time that the slowest disk took.
    pub(crate) fn seal(
        &self,
        key: PackKey,
        data: &Bytes,
        held: &dyn Fn(DiskId) -> u64,
        client: Client,
    ) -> Result<(Pack, Duration)> {
        let applicant = Applicant { key: key.0, len: data.len(), client, freed: &|_| 0 };
        let placement = self.pool.place(&applicant, held);
        let placement = placement.ok_or_else(|| too_few(key, self.pool.code().k()))?;
        let mut pack = self.begin(key, data.len(), &placement)?;
        let Placement { rooms: chosen, spares, .. } = placement;
        let (code, mut slowest) = (pack.code, Duration::ZERO);
        let shards =
            encode(&Code::shared(code), data_cells(data, pack.cell_bytes, code.data_cells()))?;
        let mut spares = spares.into_iter().filter_map(|room| room.member);
        let mut pending = Vec::new();
        for ((index, room), cells) in (0..=u8::MAX).zip(chosen).zip(shards) {
            let mut prefix = Prefix::new(Header::new(self.pool.id, &pack, ShardIndex(index)));
            let slice = prefix.add(&(0..pack.cell_blocks()), cells);
            let (digest, state) = (prefix.digest(), ShardState::Missing);
            pack.shards.push(Shard { disk: room.id, digest, state });
            pending.extend(room.member.map(|member| (member, slice)));
        }
        let whole =
            |pack: &Pack| pack.shards.iter().filter(|s| s.state == ShardState::Whole).count();
        let (mut full, mut shortage) = (0, None);
        while !pending.is_empty() {
            let deadline = Deadline::UntilHungIf(code.k().saturating_sub(whole(&pack)));
            let outcomes = self.write(&pending, Naming::Unnamed, client, deadline);
            for ((member, slice), outcome) in std::mem::take(&mut pending).into_iter().zip(outcomes)
            {
                let shard = &mut pack.shards[slice.header.index.get()];
                full += usize::from(outcome.as_ref().is_err_and(|e| Cause::of(e) == Cause::Full));
                match outcome {
                    Ok(took) => {
                        (shard.disk, shard.state) = (member.id(), ShardState::Whole);
                        slowest = slowest.max(took);
                    }
                    Err(error) if Cause::of(&error) == Cause::Shortage => shortage = Some(error),
                    Err(_) => pending.extend(spares.next().map(|spare| (spare, slice))),
                }
            }
        }
        // A shortage of descriptors or memory is temporary, so fail and let the caller try again
        // rather than settle for fewer shards.
        if let Some(error) = shortage {
            self.delete(self.files_of(&pack));
            return Err(Error::Unavailable(format!("cannot write {key} for now: {error}")));
        }
        if whole(&pack) < code.k() {
            self.delete(self.files_of(&pack));
            let lacks_room = whole(&pack) + full >= code.k();
            return Err(if lacks_room { Error::Full } else { too_few(key, code.k()) });
        }
        let missing = pack.shards.iter().filter(|shard| shard.state != ShardState::Whole);
        missing.for_each(|shard| self.pool.set_owes_shard(shard.disk, true));
        Ok((pack, slowest))
    }

    /// As `seal`, for data that is safe elsewhere until this succeeds: it makes all n shards
    /// durable, or leaves none. It may draw on the reserve.
    pub(crate) fn seal_whole(
        &self,
        key: PackKey,
        data: &Bytes,
        held: &dyn Fn(DiskId) -> u64,
    ) -> Result<Pack> {
        let (pack, took) = self.seal(key, data, held, Client::Upkeep)?;
        self.note_sealing(&pack, took);
        if pack.is_sound() && pack.shards.iter().all(|shard| shard.state == ShardState::Whole) {
            return Ok(pack);
        }
        self.delete(self.files_of(&pack));
        Err(Error::Unavailable(format!("a disk failed to take a shard of {key}")))
    }

    /// Writes shards, all disks at once, and says how long each took. A disk that fails by its own
    /// fault, or hangs, is faulted.
    pub(super) fn write(
        &self,
        jobs: &[(Arc<Member>, Slice)],
        naming: Naming,
        client: Client,
        deadline: Deadline,
    ) -> Vec<io::Result<Duration>> {
        let mut batch = Batch::moving(jobs.iter().map(|(_, slice)| slice.len()).sum(), client);
        for (member, slice) in jobs {
            let (slice, pool) = (slice.clone(), self.pool.clone());
            batch.write(member, move |member| {
                let _serving = (client == Client::Program).then(|| pool.serve_program());
                let began = pool.env.clock.now();
                let outcome = slice.write(member, naming).map(|()| pool.env.clock.since(began));
                let space = member.disk.space()?;
                pool.note_space(member, space);
                member.keep_ballast(space);
                outcome
            });
        }
        let outcomes = batch.wait(deadline);
        for ((member, _), outcome) in jobs.iter().zip(&outcomes) {
            match outcome {
                Ok(_) => self.pool.set_owes_shard(member.id(), false),
                Err(error) => self.pool.file_write_failed(member, error),
            }
        }
        outcomes
    }
}

/// The cells of every shard, from those of the data.
pub(super) fn encode(code: &Code, inputs: Vec<Bytes>) -> Result<Vec<Vec<Bytes>>> {
    let (plan, size) = (code.encode_plan(), inputs[0].len());
    let mut outputs = Buffer::new(plan.outputs().len() * size);
    let slices: Vec<&[u8]> = inputs.iter().map(|cell| &cell[..]).collect();
    plan.run(&slices, &mut outputs.chunks_mut(size).collect::<Vec<_>>())?;
    let outputs = outputs.freeze();
    let outputs = outputs.chunks(size).map(|cell| outputs.slice_ref(cell));
    let mut shards = vec![vec![Bytes::new(); code.params().alpha()]; code.params().n()];
    let places = plan.inputs().iter().chain(plan.outputs());
    for (place, cell) in places.zip(inputs.into_iter().chain(outputs)) {
        shards[place.shard][place.index] = cell;
    }
    Ok(shards)
}

/// Cuts `data` into `count` cells, padded with zeros.
fn data_cells(data: &Bytes, size: usize, count: usize) -> Vec<Bytes> {
    let pad = |bytes: &[u8]| {
        let mut cell = Buffer::new(size);
        cell[..bytes.len()].copy_from_slice(bytes);
        cell[bytes.len()..].fill(0);
        cell.freeze()
    };
    let cell = |bytes: &[u8]| if bytes.len() == size { data.slice_ref(bytes) } else { pad(bytes) };
    let mut cells: Vec<Bytes> = data.chunks(size).map(cell).collect();
    if cells.len() < count {
        cells.resize(count, pad(&[]));
    }
    cells
}

pub(super) fn too_few(key: PackKey, needed: usize) -> Error {
    Error::NoQuorum(format!("fewer than {needed} disks can take a shard of {key}"))
}
