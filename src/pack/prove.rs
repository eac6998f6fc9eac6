//! Proves computed cells against the digests in a pack's record.
//!
//! A checksum shows that a block is as it was written, not that it was computed rightly: bad memory
//! can spoil a cell between the coding and the checksum. Whatever is decoded from such a cell is
//! wrong. So a shard that is computed in full is compared with its digest, and a scrub codes each
//! pack's data again.

use bytes::Bytes;

use super::fetch::{Payer, Reader};
use super::route::Want;
use super::shard::{Header, Image};
use super::{Pack, Packs, ShardIndex};
use crate::code::{Cell, Code};
use crate::disk::{BLOCK, Buffer};
use crate::error::{Error, Result};

/// The most packs that are remembered as doubted. A scrub finds any others again.
const MOST_DOUBTED: usize = 1 << 16;

/// How a pack's parity stands to its data.
pub(crate) enum Parity {
    /// They agree, or too much is missing to tell.
    Agrees,
    /// One shard is wrong. These are the data's cells, corrected if any of them lie in that shard.
    OneWrong(Vec<Bytes>),
    /// They disagree, and no single shard explains it. The data's cells are given as they are,
    /// unless a shard that is missing might yet tell more.
    Inexplicable(Option<Vec<Bytes>>),
}

fn cells_of(pack: &Pack, shard: ShardIndex) -> impl Iterator<Item = Cell> {
    (0..pack.code.alpha()).map(move |index| Cell { shard: shard.get(), index })
}

/// Every block of `shards`.
pub(super) fn all_of(pack: &Pack, shards: &[ShardIndex]) -> Vec<Want> {
    let cells = shards.iter().flat_map(|&shard| cells_of(pack, shard));
    cells.map(|cell| Want { cell, blocks: 0..pack.cell_bytes / BLOCK }).collect()
}

/// The data's cells, out of all the cells of the first k shards.
pub(super) fn data_in(pack: &Pack, images: &[&Image]) -> Vec<Bytes> {
    let code = Code::shared(pack.code);
    let cells = (0..pack.code.data_cells()).map(|number| code.data_cell(number));
    cells.map(|cell| images[cell.shard].cell(cell.index)).collect()
}

impl Packs {
    /// Whether decoding this pack has been seen to give wrong bytes.
    pub(super) fn is_doubted(&self, pack: &Pack) -> bool {
        self.doubted.lock().contains(&pack.id)
    }

    fn doubt(&self, pack: &Pack) {
        let mut doubted = self.doubted.lock();
        if doubted.len() < MOST_DOUBTED {
            doubted.insert(pack.id);
        }
    }

    /// Gets whole shards, by reading or computing them, and proves each. If one is wrong, it tries
    /// again without each of the other shards in turn. The caller pays for the memory.
    pub(super) fn fetch_proved(
        &self,
        pack: &Pack,
        shards: &[ShardIndex],
        avoid: &[ShardIndex],
        reader: Reader,
        meter: &mut u64,
    ) -> Result<Vec<Image>> {
        let wants = all_of(pack, shards);
        let others = pack.indexed().map(|(index, _)| index).filter(|index| !avoid.contains(index));
        for culprit in [None].into_iter().chain(others.map(Some)) {
            let avoid: Vec<_> = avoid.iter().copied().chain(culprit).collect();
            let cells = self.fetch(pack, &wants, &avoid, reader, Payer::Caller, meter)?;
            let image = |(&index, cells): (&ShardIndex, &[Bytes])| {
                Header::new(self.pool.id, pack, index).image(cells.to_vec())
            };
            let images: Vec<_> =
                shards.iter().zip(cells.chunks(pack.code.alpha())).map(image).collect();
            if images.iter().all(|image| image.is_of(pack)) {
                return Ok(images);
            }
            self.doubt(pack);
        }
        Err(Error::Unreadable(format!("a shard of {} came out unlike the original", pack.key)))
    }

    /// Codes the data in `images` again, and compares. They are the shards that read whole.
    pub(super) fn check_parity(&self, pack: &Pack, images: &[Image]) -> Result<Parity> {
        let (k, mut first): (_, Vec<_>) = (pack.code.k(), images.iter().collect());
        first.retain(|image| image.header.index.get() < k);
        if first.len() < k {
            return Ok(Parity::Agrees);
        }
        let wrong_with = |data: &[Bytes]| -> Result<usize> {
            Ok(self.encode(pack, data.to_vec())?.iter().filter(|image| !image.is_of(pack)).count())
        };
        let data = data_in(pack, &first);
        let wrong = wrong_with(&data)?;
        if wrong == 0 {
            return Ok(Parity::Agrees);
        }
        self.doubt(pack);
        // Only one shard disagrees, so the data is taken to be right. With a single parity shard
        // any shard could be the wrong one, but this is the data that programs have seen.
        if wrong == 1 {
            return Ok(Parity::OneWrong(data));
        }
        for culprit in (0..k).filter(|_| images.len() > k && pack.code.n() > k + 1) {
            let (remade, mut first) = (self.remake(pack, first[culprit], images)?, first.clone());
            first[culprit] = &remade;
            let data = data_in(pack, &first);
            if !remade.is_of(pack) && wrong_with(&data)? == 1 {
                return Ok(Parity::OneWrong(data));
            }
        }
        Ok(Parity::Inexplicable((images.len() == pack.code.n()).then_some(data)))
    }

    /// Rewrites a shard with one bit of its last cell flipped and its checksums made right. Returns
    /// the record that vouches for it.
    #[cfg(test)]
    pub(crate) fn miscompute(&self, pack: &Pack, index: ShardIndex) -> Pack {
        let good =
            self.fetch_proved(pack, &[index], &[], Reader::Upkeep, &mut 0).unwrap().remove(0);
        let mut cells: Vec<_> =
            (0..pack.code.alpha()).map(|cell| good.cell(cell).to_vec()).collect();
        cells[pack.code.alpha() - 1][5] ^= 1;
        let (bad, mut pack) =
            (good.header.image(cells.into_iter().map(Bytes::from).collect()), pack.clone());
        let shard = &mut pack.shards[index.get()];
        shard.digest = bad.digest;
        bad.write(&self.pool.disk(shard.disk).unwrap(), true).unwrap();
        pack
    }

    /// Computes one of `images` from the others.
    fn remake(&self, pack: &Pack, image: &Image, images: &[Image]) -> Result<Image> {
        let mut others = vec![None; pack.code.n()];
        images.iter().for_each(|image| others[image.header.index.get()] = Some(image));
        others[image.header.index.get()] = None;
        let at_hand: Vec<_> = (0..others.len()).filter(|&shard| others[shard].is_some()).collect();
        let wanted: Vec<_> = cells_of(pack, image.header.index).collect();
        let plan = Code::shared(pack.code).recover_plan(&at_hand, &wanted)?;
        let stored = |cell: &Cell| Some(others[cell.shard]?.cell(cell.index));
        let inputs: Vec<Bytes> = plan.inputs().iter().filter_map(stored).collect();
        let mut outputs = Buffer::new(pack.shard_bytes());
        let slices: Vec<&[u8]> = inputs.iter().map(|cell| &cell[..]).collect();
        plan.run(&slices, &mut outputs.chunks_mut(pack.cell_bytes).collect::<Vec<_>>())?;
        let (outputs, mut cells) = (outputs.freeze(), vec![Bytes::new(); wanted.len()]);
        for (place, cell) in plan.outputs().iter().zip(outputs.chunks(pack.cell_bytes)) {
            cells[place.index] = outputs.slice_ref(cell);
        }
        Ok(image.header.image(cells))
    }
}
