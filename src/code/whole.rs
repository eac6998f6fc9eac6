//! The code on whole shards in memory, for callers who have no use for plans.

use std::collections::BTreeMap;

use super::layout::Cell;
use super::{Code, Error, Plan, Request};

impl Code {
    /// Encodes F cells of data, laid end to end, into n shards of α cells each.
    ///
    /// # Errors
    ///
    /// Unless the length of `data` is a multiple of F ([`Params::data_cells`](super::Params::data_cells)).
    pub fn encode(&self, data: &[u8]) -> Result<Vec<Vec<u8>>, Error> {
        let params = self.params();
        let len = cell_len("the data", data, params.data_cells())?;
        let mut shards = vec![vec![0; params.alpha() * len]; params.n()];
        if len > 0 {
            let (plan, inputs) = (self.encode_plan(), Vec::from_iter(data.chunks(len)));
            let mut cells: Vec<_> =
                shards.iter_mut().flat_map(|shard| shard.chunks_mut(len)).collect();
            let mut take =
                |cell: &Cell| std::mem::take(&mut cells[cell.shard * params.alpha() + cell.index]);
            plan.inputs()
                .iter()
                .zip(&inputs)
                .for_each(|(cell, bytes)| take(cell).copy_from_slice(bytes));
            plan.run(&inputs, &mut plan.outputs().iter().map(take).collect::<Vec<_>>())?;
        }
        Ok(shards)
    }

    /// Recovers the data from any k or more shards, each given with its number.
    ///
    /// The shards are trusted: a damaged one gives wrong data, so keep checksums.
    ///
    /// # Errors
    ///
    /// If there are fewer than k, a number is repeated or not below n, or they are not all α cells
    /// of one length.
    pub fn recover(&self, shards: &[(usize, &[u8])]) -> Result<Vec<u8>, Error> {
        let (shards, len) = self.numbered("a shard", shards, self.params().alpha())?;
        let mut wanted = self.layout.data_cells.clone();
        wanted.retain(|cell| !shards.contains_key(&cell.shard));
        wanted.sort_unstable();
        let stored = |cell: Cell| &shards[&cell.shard][cell.index * len..][..len];
        let recovered = self
            .recover_plan(&Vec::from_iter(shards.keys().copied()), &wanted)?
            .run_to_vec(len, stored)?;
        let find = |&cell| {
            wanted
                .binary_search(&cell)
                .map_or_else(|_| stored(cell), |at| &recovered[at * len..][..len])
        };
        Ok(self.layout.data_cells.iter().map(find).collect::<Vec<_>>().concat())
    }

    /// The β cells that the shard numbered `helper` contributes to the repair of shard `lost`.
    ///
    /// # Errors
    ///
    /// If the two numbers are equal or not below n, or `shard` is not α cells.
    pub fn payload(&self, helper: usize, shard: &[u8], lost: usize) -> Result<Vec<u8>, Error> {
        self.shard_set(&[helper, lost])?;
        let len = cell_len("a shard", shard, self.params().alpha())?;
        let plan = self
            .plans
            .get(&Request::Payload { helper, lost }, || Plan::payload(&self.layout, helper, lost));
        plan.run_to_vec(len, |cell| &shard[cell.index * len..][..len])
    }

    /// Rebuilds shard `lost` exactly, from the [payloads](Code::payload) of any d or more helpers,
    /// each given with the helper's number.
    ///
    /// # Errors
    ///
    /// If there are fewer than d, a number is repeated or not below n, `lost` is among the helpers,
    /// or the payloads are not all β cells of one length.
    pub fn repair(&self, lost: usize, payloads: &[(usize, &[u8])]) -> Result<Vec<u8>, Error> {
        let (d, beta) = (self.params().d(), self.params().beta());
        let (payloads, len) = self.numbered("a payload", payloads, beta)?;
        self.shard_set(&Vec::from_iter(payloads.keys().copied().chain([lost])))?;
        if payloads.len() < d {
            return Err(Error::new(format!(
                "only {} payloads were given; a repair needs d = {d}",
                payloads.len()
            )));
        }
        let helpers = payloads.keys().copied().take(d).collect();
        let make = || Plan::repair_from_payloads(&self.layout, lost, helpers);
        let plan = self.plans.get(&Request::Repair { lost, helpers }, make);
        plan.run_to_vec(len, |cell| {
            let place = plan.inputs().partition_point(|&earlier| earlier < cell) % beta;
            &payloads[&cell.shard][place * len..][..len]
        })
    }

    /// Checks runs of `cells` cells that belong to distinct shards. Also returns a cell's length.
    fn numbered<'a>(
        &self,
        what: &str,
        runs: &[(usize, &'a [u8])],
        cells: usize,
    ) -> Result<(Numbered<'a>, usize), Error> {
        self.shard_set(&Vec::from_iter(runs.iter().map(|run| run.0)))?;
        let first = runs.first().map_or(&[][..], |run| run.1);
        if let Some((_, other)) = runs.iter().find(|run| run.1.len() != first.len()) {
            let (first, other) = (first.len(), other.len());
            return Err(Error::new(format!(
                "{what} has {first} bytes and another {other}; all must have one length"
            )));
        }
        Ok((runs.iter().copied().collect(), cell_len(what, first, cells)?))
    }
}

type Numbered<'a> = BTreeMap<usize, &'a [u8]>;

fn cell_len(what: &str, bytes: &[u8], cells: usize) -> Result<usize, Error> {
    match bytes.len() {
        len if len.is_multiple_of(cells) => Ok(len / cells),
        len => Err(Error::new(format!(
            "{what} has {len} bytes, and must have a multiple of its {cells} cells"
        ))),
    }
}
