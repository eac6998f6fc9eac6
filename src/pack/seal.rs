//! Turns data into a codeword, and puts its shards on disks.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::shard::{Header, Image};
use super::{Pack, PackKey, Packs, Shard, ShardIndex, ShardState, cell_bytes_for};
use crate::code::Code;
use crate::disk::{Buffer, DiskId};
use crate::error::{Error, Result};
use crate::pool::{Batch, Cause, Deadline, Member};

impl Packs {
    /// Encodes `data` in the pool's code under a new id. When it returns, at least k shards are
    /// durable and the record marks the others as missing. `held` is as for `DiskPool::rooms`.
    pub(crate) fn seal(
        &self,
        key: PackKey,
        data: &Bytes,
        held: &dyn Fn(DiskId) -> u64,
    ) -> Result<Pack> {
        let code = self.pool.code();
        let cell_bytes = cell_bytes_for(code, data.len());
        let mut pack =
            Pack { key, id: self.new_id(), code, cell_bytes, len: data.len(), shards: Vec::new() };
        let mut chosen = self.pool.takers(code, held);
        if chosen.len() < code.n() || chosen.iter().flat_map(|room| &room.member).count() < code.k()
        {
            return Err(too_few(&pack));
        }
        let images = self.encode(&pack, data_cells(data, cell_bytes, code.data_cells()))?;
        let mut spares = chosen.split_off(code.n()).into_iter().filter_map(|room| room.member);
        // Turning the order with each pack spreads data and parity, and so reads, over the disks.
        chosen.sort_by_key(|room| room.id);
        chosen.rotate_left((key.0 % code.n() as u64) as usize);
        let mut pending = Vec::new();
        for (room, image) in chosen.into_iter().zip(images) {
            pack.shards.push(Shard {
                disk: room.id,
                digest: image.digest,
                state: ShardState::Missing,
            });
            pending.extend(room.member.map(|member| (member, image)));
        }
        let whole =
            |pack: &Pack| pack.shards.iter().filter(|s| s.state == ShardState::Whole).count();
        let (mut full, mut shortage) = (0, None);
        while !pending.is_empty() {
            let deadline = Deadline::UntilHungIf(code.k().saturating_sub(whole(&pack)));
            let outcomes = self.write(&pending, false, deadline);
            for ((member, image), outcome) in std::mem::take(&mut pending).into_iter().zip(outcomes)
            {
                let shard = &mut pack.shards[image.header.index.get()];
                full += usize::from(outcome.as_ref().is_err_and(|e| Cause::of(e) == Cause::Full));
                match outcome {
                    Ok(()) => (shard.disk, shard.state) = (member.id(), ShardState::Whole),
                    Err(error) if Cause::of(&error) == Cause::Shortage => shortage = Some(error),
                    Err(_) => pending.extend(spares.next().map(|spare| (spare, image))),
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
            return Err(if lacks_room { Error::Full } else { too_few(&pack) });
        }
        let missing = pack.shards.iter().filter(|shard| shard.state != ShardState::Whole);
        missing.for_each(|shard| self.pool.set_owes_shard(shard.disk, true));
        Ok(pack)
    }

    /// As `seal`, for data that is safe elsewhere until this succeeds: it makes all n shards
    /// durable, or leaves none. It may draw on the reserve.
    pub(crate) fn seal_whole(
        &self,
        key: PackKey,
        data: &Bytes,
        held: &dyn Fn(DiskId) -> u64,
    ) -> Result<Pack> {
        let pack = self.seal(key, data, held)?;
        if pack.is_sound() && pack.shards.iter().all(|shard| shard.state == ShardState::Whole) {
            return Ok(pack);
        }
        self.delete(self.files_of(&pack));
        Err(Error::Unavailable(format!("a disk failed to take a shard of {key}")))
    }

    /// Makes every shard from the data's cells.
    pub(super) fn encode(&self, pack: &Pack, inputs: Vec<Bytes>) -> Result<Vec<Image>> {
        let (code, size) = (Code::shared(pack.code), pack.cell_bytes);
        let plan = code.encode_plan();
        let mut outputs = Buffer::new(plan.outputs().len() * size);
        let slices: Vec<&[u8]> = inputs.iter().map(|cell| &cell[..]).collect();
        plan.run(&slices, &mut outputs.chunks_mut(size).collect::<Vec<_>>())?;
        let outputs = outputs.freeze();
        let outputs = outputs.chunks(size).map(|cell| outputs.slice_ref(cell));
        let mut shards = vec![vec![Bytes::new(); pack.code.alpha()]; pack.code.n()];
        let places = plan.inputs().iter().chain(plan.outputs());
        for (place, cell) in places.zip(inputs.into_iter().chain(outputs)) {
            shards[place.shard][place.index] = cell;
        }
        let image =
            |(index, cells)| Header::new(self.pool.id, pack, ShardIndex(index)).image(cells);
        Ok((0..=u8::MAX).zip(shards).map(image).collect())
    }

    /// Writes shards, all disks at once. A disk that fails by its own fault, or hangs, is faulted.
    pub(super) fn write(
        &self,
        jobs: &[(Arc<Member>, Image)],
        named: bool,
        deadline: Deadline,
    ) -> Vec<io::Result<()>> {
        let mut batch = Batch::new();
        for (member, image) in jobs {
            let (image, pool) = (image.clone(), self.pool.clone());
            batch.write(member, move |member| {
                let outcome = image.write(member, named);
                let space = member.disk.space()?;
                pool.note_space(member, space);
                member.keep_ballast(space);
                outcome
            });
        }
        let outcomes = batch.wait(deadline);
        for ((member, _), outcome) in jobs.iter().zip(&outcomes) {
            match outcome {
                Ok(()) => self.pool.set_owes_shard(member.id(), false),
                Err(error) => self.pool.file_write_failed(member, error),
            }
        }
        outcomes
    }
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

fn too_few(pack: &Pack) -> Error {
    Error::NoQuorum(format!("fewer than {} disks can take a shard of {}", pack.code.k(), pack.key))
}
