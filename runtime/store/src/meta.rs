//! Meta files: ordered sets of write-once blocks that can be overwritten and appended to.
//!
//! A durable table puts off remaking its blocks. A small change marks rows of a block as deleted, and puts new rows in
//! the *tail*: blocks at the end of the list that have no file, because the log holds their rows. The marks and the
//! tail are the table's part of the log table index, and scans merge them in. A row keeps its position in the tail,
//! deleted or not, until the tail is settled into a file, so the log can name it by that.

use std::mem;
use std::sync::Arc;

use itertools::Itertools;
use rayon::prelude::*;
use xdb_column::{Batch, Column};
use xdb_ir::catalog::Table;

use crate::append::{extend, write_block};
use crate::block::{BLOCK_BYTES, BLOCK_ROWS, Block, encode};
use crate::file::DataFile;
use crate::profile::Profile;
use crate::{Snapshot, StoreError};

/// Rows that would take a tail past this size are written as data blocks at once.
const TAIL_BYTES: usize = 4 << 20;

#[derive(Clone)]
pub struct MetaFile {
    /// Those with files, and then the tail.
    pub blocks: Vec<Arc<Block>>,
    /// Of two meta files with one id, the tail of the earlier is the start of the tail of the later.
    pub tail_id: u64,
    pub revision: Revision,
    /// The columns that have a secondary index, in ascending order.
    pub indexed: Vec<usize>,
    pub profile: Option<Arc<Profile>>,
    pub rows_changed_since_profile: u64,
}

/// Two snapshots with one revision have the same rows, in any process, however their blocks are arranged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Revision(pub(crate) u64);

/// Which blocks with deleted rows a checkpoint remakes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remake {
    All,
    /// Those that have lost one row in eight. The others keep their marks.
    Worthwhile,
}

/// Some rows of a block, in ascending order.
pub type Part<'a> = (&'a Block, Vec<usize>);

impl MetaFile {
    pub fn new(blocks: Vec<Arc<Block>>) -> MetaFile {
        let (tail_id, revision) = (xdb_dfs::unique_id(), Revision::new());
        MetaFile { blocks, tail_id, revision, indexed: Vec::new(), profile: None, rows_changed_since_profile: 0 }
    }

    pub fn filed(&self) -> &[Arc<Block>] {
        &self.blocks[..self.blocks.partition_point(|block| block.file().is_some())]
    }

    pub fn tail(&self) -> &[Arc<Block>] {
        &self.blocks[self.filed().len()..]
    }

    pub fn tail_rows(&self) -> usize {
        self.tail().iter().map(|block| block.rows()).sum()
    }

    /// Each block of the tail, with the position in the tail of its first row.
    pub fn tail_with_starts(&self) -> impl Iterator<Item = (usize, &Arc<Block>)> {
        self.tail().iter().scan(0, |next, block| Some((mem::replace(next, *next + block.rows()), block)))
    }

    pub fn deleted_in_tail(&self) -> impl Iterator<Item = usize> {
        self.tail_with_starts().flat_map(|(start, block)| block.deleted_rows().map(move |row| start + row))
    }

    /// Marks rows by their positions in the tail.
    pub fn delete_in_tail(&mut self, positions: &[usize]) {
        let marked = self.tail_with_starts().map(|(start, block)| {
            let rows = positions.iter().filter_map(|position| position.checked_sub(start));
            block.without(rows.filter(|&row| row < block.rows()))
        });
        self.blocks = self.filed().iter().cloned().chain(marked).collect();
    }

    /// Adds blocks to the tail as one, with the small blocks before them, so that the tail stays a few blocks long.
    pub fn extend_tail(&mut self, table: &Table, mut merged: Vec<Arc<Block>>) -> Result<(), StoreError> {
        let mut rows: usize = merged.iter().map(|block| block.rows()).sum();
        if rows == 0 {
            return Ok(());
        }
        while let Some(last) = self.blocks.pop_if(|last| last.file().is_none() && last.rows() <= (2 * rows).max(32)) {
            rows += last.rows();
            merged.insert(0, last);
        }
        if merged.len() > 1 {
            let parts = merged.iter().map(|block| (&**block, (0..block.rows()).collect())).collect_vec();
            let flags = merged.iter().flat_map(|block| (0..block.rows()).map(|row| block.is_deleted(row)));
            merged = vec![logged_block(&gather(table, &parts)?)?.without(flags.positions(|deleted| deleted))];
        }
        self.blocks.append(&mut merged);
        Ok(())
    }

    pub fn files(&self) -> impl Iterator<Item = &Arc<DataFile>> {
        self.blocks.iter().flat_map(|block| block.files()).chain(self.profile.as_ref().map(|profile| &profile.file))
    }
}

impl Revision {
    pub(crate) fn new() -> Revision {
        Revision(xdb_dfs::unique_id())
    }
}

impl Snapshot {
    pub(crate) fn tail_has_room(&self, rows: usize, text_bytes: usize) -> bool {
        let bytes: usize = self.meta().tail().iter().map(|block| block.file_size()).sum();
        self.meta().tail_rows() + rows <= self.store().tail_rows && bytes + text_bytes <= TAIL_BYTES
    }

    /// The same rows with no tail. Each block that is chosen is remade once, and small neighbours become one.
    pub(crate) fn settled(&self, remake: Remake) -> Result<Snapshot, StoreError> {
        let is_due = |block: &Block| match (block.rows() - block.live_rows(), remake) {
            _ if block.file().is_none() => true,
            (deleted, Remake::All) => deleted > 0,
            (deleted, Remake::Worthwhile) => deleted * 8 >= block.rows(),
        };
        if !self.blocks().iter().any(|block| is_due(block)) {
            return Ok(self.clone());
        }
        let mut groups: Vec<Vec<&Arc<Block>>> = Vec::new();
        for block in self.blocks().iter().rev().filter(|block| block.live_rows() > 0) {
            match groups.last_mut() {
                Some(group) if is_due(group[0]) && should_join(block, group) => group.push(block),
                _ => groups.push(vec![block]),
            }
        }
        let make = |group: Vec<&Arc<Block>>| match group[..] {
            [only] if !is_due(only) => Ok(only.clone()),
            _ => {
                group.iter().try_for_each(|block| block.recheck())?;
                let parts = group.iter().rev().map(|block| (&***block, block.live().collect())).collect_vec();
                let rows = parts.iter().map(|(_, rows): &Part<'_>| rows.len()).sum();
                write_block(self, rows, |position, _| encode(&gather_column(self.table(), &parts, position)?))
            }
        };
        let blocks = groups.into_par_iter().rev().map(make).collect::<Result<_, _>>()?;
        self.rearranged(MetaFile { blocks, tail_id: xdb_dfs::unique_id(), ..self.meta().clone() }).reindexed()
    }
}

/// A block for the tail. The batch has rows.
pub fn logged_block(batch: &Batch) -> Result<Arc<Block>, StoreError> {
    Ok(Block::logged(batch.rows, batch.columns.iter().map(encode).try_collect()?))
}

/// Decodes the parts, one after another.
pub fn gather(table: &Table, parts: &[Part<'_>]) -> Result<Batch, StoreError> {
    let columns = (0..table.columns.len()).map(|position| gather_column(table, parts, position)).try_collect()?;
    Ok(Batch { rows: parts.iter().map(|(_, rows)| rows.len()).sum(), columns })
}

pub fn gather_column(table: &Table, parts: &[Part<'_>], position: usize) -> Result<Column, StoreError> {
    let mut column = Column::new(table.columns[position].ty);
    for (block, rows) in parts {
        let more = block.chunk(position)?.decode(column.ty, rows.iter().copied());
        extend(&mut column, &more, 0..rows.len());
    }
    Ok(column)
}

/// Whether to remake a block together with the group that follows it.
fn should_join(block: &Block, group: &[&Arc<Block>]) -> bool {
    let rows: usize = group.iter().map(|block| block.live_rows()).sum();
    let bytes: usize = group.iter().map(|block| block.file_size()).sum();
    let is_small = block.file().is_none() || block.live_rows() <= (2 * rows).max(1024);
    is_small && block.live_rows() + rows <= BLOCK_ROWS && block.file_size() + bytes <= BLOCK_BYTES
}
