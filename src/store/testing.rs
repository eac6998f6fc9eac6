//! Ways for tests to spoil the store's rows, and to put them back as format 1 had them.

use super::address_map::Run;
use super::liveness::Liveness;
use super::tables::{Table, Total};
use super::{CommitKind, Segment, Span, StoreAdmin};
use crate::error::Result;
use crate::meta::{Key, Meta, Txn, View, number_in_table};
use crate::pack::PackKey;

impl StoreAdmin {
    pub(crate) fn meta(&self) -> &Meta {
        &self.meta
    }

    /// Commits the rows as they are, without what the write buffer would add to them.
    pub(crate) fn commit_rows_alone(&self) {
        let mut commit = self.meta.commit();
        let cut = commit.cut(&mut self.meta.writer());
        commit.write(cut, false).unwrap();
    }

    /// Makes a checkpoint with a superblock of format 1.
    pub(crate) fn commit_as_format_1(&self) -> Result<()> {
        self.commit(CommitKind::MergeAll)?;
        self.meta.commit().drop_features()
    }
}

impl View {
    fn all_runs(&self) -> Result<Vec<Run>> {
        let all = Key::of(Table::Run);
        self.first(all.to(&all.past()), usize::MAX, Run::parse)
    }

    pub(crate) fn run_count(&self) -> usize {
        self.all_runs().unwrap().len()
    }

    pub(crate) fn shares_data(&self) -> Result<bool> {
        Ok(self.all_runs()?.iter().any(|run| run.references > 1))
    }

    /// The spans by which format 1 would name the bytes of `span`, which is where they are now.
    pub(crate) fn as_format_1(&self, span: Span) -> Result<Vec<Span>> {
        let places = self.locate(span, usize::MAX)?.into_iter();
        Ok(places
            .map(|at| Span { segment: Segment(at.pack.0), offset: at.offset, len: at.len })
            .collect())
    }
}

impl Txn {
    /// Removes the store's rows of format 2. The client has to add its backrefs.
    pub(crate) fn drop_address_map(&mut self) -> Result<()> {
        self.drop_index()?;
        for table in [Table::Run, Table::Hosted, Table::Liveness, Table::Undersized] {
            self.remove_under(&Key::of(table), usize::MAX)?;
        }
        let all = Key::of(Table::Live);
        let parse = |key: &[u8], value: &[u8]| Ok((number_in_table(key)?, Liveness::parse(value)?));
        for (pack, live) in self.first(all.to(&all.past()), usize::MAX, parse)? {
            self.set_number(&Table::Live.of(PackKey(pack)), live.bytes);
        }
        Ok(())
    }

    /// Leaves the rows as a release without the index of shapes would have them.
    pub(crate) fn drop_index(&mut self) -> Result<()> {
        self.set_number(&Total::Indexed.key(), 0);
        self.remove_under(&Key::of(Table::Shape), usize::MAX)?;
        self.remove_under(&Key::of(Table::Shaped), usize::MAX).map(drop)
    }

    /// Begins the index again, and takes it only as far as the first `packs`.
    pub(crate) fn index_only(&mut self, packs: usize) -> Result<()> {
        self.drop_index().and_then(|()| self.extend_index(packs))
    }

    pub(crate) fn spoil_shape_counts(&mut self) -> Result<()> {
        self.remove_under(&Key::of(Table::Shape), 1).map(drop)
    }

    pub(crate) fn spoil_shape_lists(&mut self) -> Result<()> {
        self.remove_under(&Key::of(Table::Shaped), 1).map(drop)
    }

    pub(crate) fn spoil_live_count(&mut self, pack: PackKey, by: i64) -> Result<()> {
        self.count_live(pack, by, &[])
    }

    pub(crate) fn spoil_total(&mut self, total: Total, value: u64) -> Result<()> {
        self.set_number(&total.key(), value);
        Ok(())
    }

    pub(crate) fn spoil_record(&mut self, pack: PackKey) -> Result<()> {
        self.remove_pack(pack).map(drop)
    }

    pub(crate) fn spoil_hosted(&mut self) -> Result<()> {
        self.remove_under(&Key::of(Table::Hosted), 1).map(drop)
    }

    pub(crate) fn spoil_index(&mut self) -> Result<()> {
        self.remove_under(&Key::of(Table::Liveness), 1).map(drop)
    }

    pub(crate) fn spoil_list_of_empty_packs(&mut self) -> Result<()> {
        self.put(&Key::of(Table::Empty).bytes(b"x").number(99), Vec::new());
        Ok(())
    }
}

impl super::Store {
    /// Whether it has anything compressed or encrypted.
    pub(crate) fn uses_frames(&self) -> Result<bool> {
        Ok(self.pool.cipher.is_some() || self.view().has_any(&Key::of(Table::Frames))?)
    }
}
