//! Changes to a table's existing rows and columns. Each remakes the blocks that it touches, once, and keeps row order.
//!
//! Remaking is put off where that pays: a delete marks its rows. Where there is a log or a storage view, so does an
//! update of few rows, which then appends their new versions.

use std::sync::Arc;

use itertools::Itertools;
use rayon::prelude::*;
use xdb_column::{Batch, Column};
use xdb_ir::catalog::Table;

use crate::append::{extend, write_block};
use crate::block::{BLOCK_ROWS, Block, encode};
use crate::meta::{MetaFile, Remake, gather_column};
use crate::{Snapshot, StoreError, keys};

/// An update is put off if it changes at most this many rows, or at most one in this many of the blocks that it touches.
const FEW_ROWS: usize = 1024;
const SPARSE: usize = 16;

/// A row to change, and where its new values are.
#[derive(Clone, Copy)]
struct Edit {
    block: usize,
    row: usize,
    /// The position of the row's id among those that were given.
    source: usize,
}

impl Snapshot {
    /// Removes rows by the ids that a scan of this snapshot gave. They may come in any order and repeat.
    pub fn delete(&self, row_ids: &[i64]) -> Result<Snapshot, StoreError> {
        self.marked(&edits(row_ids)).tidied()
    }

    /// Removes the rows that have a lesser value than `bound` in a column of integers.
    pub fn delete_below(&self, column: usize, bound: i64) -> Result<Snapshot, StoreError> {
        let (mut blocks, ty) = (Vec::new(), self.table().columns[column].ty);
        for block in self.blocks() {
            let summary = block.summary(column);
            if summary.min >= i128::from(bound) {
                blocks.push(block.clone());
            } else if summary.max >= i128::from(bound) || summary.nulls > 0 || block.file().is_none() {
                let (values, nulls) = block.chunk(column).map(|chunk| (chunk.values(), chunk.nulls()))?;
                let is_below = |&row: &usize| values.key(ty, row) < bound && !nulls.is_some_and(|nulls| nulls.get(row));
                blocks.push(block.without(block.live().filter(is_below)));
            }
        }
        let removed = self.rows() as usize - blocks.iter().map(|block| block.live_rows()).sum::<usize>();
        blocks.retain(|block| block.live_rows() > 0 || block.file().is_none());
        if removed == 0 { Ok(self.clone()) } else { self.successor(blocks, removed).tidied() }
    }

    /// Sets `columns` of the rows with these ids to the first columns of `values`, whose rows laid end to end match the
    /// ids. Of a repeated id the first wins. Keys are checked once all rows have changed.
    pub fn update(&self, row_ids: &[i64], columns: &[usize], values: &[Batch]) -> Result<Snapshot, StoreError> {
        let table = self.table();
        let mut replacements: Vec<Option<Column>> = vec![None; table.columns.len()];
        for (index, &position) in columns.iter().enumerate() {
            let column = replacements[position].insert(Column::new(table.columns[position].ty));
            values.iter().for_each(|batch| extend(column, &batch.columns[index], 0..batch.rows));
        }
        let edits = edits(row_ids);
        let touched_rows: usize = by_block(&edits).map(|edits| self.blocks()[edits[0].block].rows()).sum();
        let is_put_off = self.store().has_log() || !table.views.is_empty();
        if is_put_off && edits.len() <= FEW_ROWS.max(touched_rows / SPARSE) {
            return self.update_by_appending(&edits, &replacements)?.tidied();
        }
        let remade = self.remake(&edits, |block, edits| {
            block.recheck()?;
            let remade = write_block(self, block.rows(), |position, ty| {
                let Some(replacement) = &replacements[position] else { return block.chunk(position).cloned() };
                let chunk = encode(&splice(&block.column(position, ty)?, replacement, edits))?;
                keys::check_nulls(table, position, chunk.summary().nulls > 0)?;
                Ok(chunk)
            });
            Ok(remade?.without(block.deleted_rows()))
        })?;

        let mut untouched: Vec<_> = self.blocks().iter().cloned().map(Some).collect();
        let mut blocks = self.blocks().to_vec();
        for (position, block) in &remade {
            untouched[*position] = None;
            blocks[*position] = block.clone();
        }
        let untouched = untouched.into_iter().flatten().collect_vec();
        let touched = remade.into_iter().map(|(_, block)| block).collect_vec();
        for key in table.keys.iter().filter(|key| key.columns.iter().any(|column| columns.contains(column))) {
            keys::check_unique(table, key, &untouched, &touched)?;
        }
        // Part of the tail may now have files, so the rest must follow.
        let updated = self.successor(blocks, edits.len());
        match edits.last() {
            Some(last) if last.block >= self.meta().filed().len() => {
                let meta = MetaFile { tail_id: xdb_dfs::unique_id(), ..updated.meta().clone() };
                updated.rearranged(meta).settled(Remake::Worthwhile)
            }
            _ => Ok(updated),
        }
    }

    /// Tests what has been read of its files again, before its rows are copied and those files let go.
    pub fn recheck(&self) -> Result<(), StoreError> {
        self.blocks().par_iter().try_for_each(|block| block.recheck())
    }

    /// The same rows under a description with the same column types, and perhaps other names and constraints.
    /// Those that it adds are checked.
    pub fn redescribe(&self, table: Arc<Table>) -> Result<Snapshot, StoreError> {
        let mut snapshot = Snapshot::of(self.store().clone(), table, self.meta().clone());
        let is_refused =
            |position| keys::check_nulls(snapshot.table(), position, snapshot.nulls(position) > 0).is_err();
        if (0..snapshot.table().columns.len()).any(is_refused) {
            // Those NULLs may all be in deleted rows.
            snapshot = snapshot.settled(Remake::All)?;
        }
        let table = snapshot.table();
        for position in 0..table.columns.len() {
            keys::check_nulls(table, position, snapshot.nulls(position) > 0)?;
        }
        for key in table.keys.iter().filter(|key| !self.table().keys.contains(key)) {
            keys::check_unique(table, key, &[], snapshot.blocks())?;
        }
        Ok(snapshot)
    }

    pub fn truncate(&self) -> Snapshot {
        self.store().create(self.table().clone())
    }

    /// With no log there is no checkpoint, so a block that has lost many rows is remade at once.
    fn tidied(self) -> Result<Snapshot, StoreError> {
        if self.store().has_log() { Ok(self) } else { self.settled(Remake::Worthwhile) }
    }

    /// Marks rows as deleted. A data block that has no other rows goes.
    fn marked(&self, edits: &[Edit]) -> Snapshot {
        if edits.is_empty() {
            return self.clone();
        }
        let mut blocks = self.blocks().to_vec();
        for edits in by_block(edits) {
            blocks[edits[0].block] = blocks[edits[0].block].without(edits.iter().map(|edit| edit.row));
        }
        blocks.retain(|block| block.live_rows() > 0 || block.file().is_none());
        self.successor(blocks, edits.len())
    }

    fn update_by_appending(&self, edits: &[Edit], replacements: &[Option<Column>]) -> Result<Snapshot, StoreError> {
        let mut appender = self.marked(edits).appender();
        for edits in edits.chunks(BLOCK_ROWS) {
            let part = |edits: &[Edit]| (&*self.blocks()[edits[0].block], edits.iter().map(|edit| edit.row).collect());
            let parts = by_block(edits).map(part).collect_vec();
            let new_values = |(position, replacement): (usize, &Option<Column>)| {
                let Some(replacement) = replacement else { return gather_column(self.table(), &parts, position) };
                let mut column = Column::new(replacement.ty);
                edits.iter().for_each(|edit| extend(&mut column, replacement, edit.source..edit.source + 1));
                Ok(column)
            };
            let columns = replacements.iter().enumerate().map(new_values).try_collect()?;
            appender.push(Batch { rows: edits.len(), columns })?;
        }
        appender.finish_checking(|key| key.columns.iter().any(|&column| replacements[column].is_some()))
    }

    /// Calls `remake` on each block that has edits, in parallel, and gives the results with the blocks' positions.
    fn remake<T: Send>(
        &self,
        edits: &[Edit],
        remake: impl Fn(&Block, &[Edit]) -> Result<T, StoreError> + Sync,
    ) -> Result<Vec<(usize, T)>, StoreError> {
        let groups = by_block(edits).collect_vec();
        let remake = |edits: &[Edit]| Ok((edits[0].block, remake(&self.blocks()[edits[0].block], edits)?));
        groups.into_par_iter().map(remake).collect()
    }
}

/// One edit for each distinct row, in the table's order.
fn edits(row_ids: &[i64]) -> Vec<Edit> {
    let edit =
        |(source, &id): (usize, &i64)| Edit { block: id as usize / BLOCK_ROWS, row: id as usize % BLOCK_ROWS, source };
    let mut edits = row_ids.iter().enumerate().map(edit).collect_vec();
    edits.sort_unstable_by_key(|edit| (edit.block, edit.row, edit.source));
    edits.dedup_by_key(|edit| (edit.block, edit.row));
    edits
}

fn by_block(edits: &[Edit]) -> impl Iterator<Item = &[Edit]> {
    edits.chunk_by(|a, b| a.block == b.block)
}

fn splice(old: &Column, replacement: &Column, edits: &[Edit]) -> Column {
    let mut column = Column::new(old.ty);
    for edit in edits {
        let unchanged = column.len()..edit.row;
        extend(&mut column, old, unchanged);
        extend(&mut column, replacement, edit.source..edit.source + 1);
    }
    let rest = column.len()..old.len();
    extend(&mut column, old, rest);
    column
}
