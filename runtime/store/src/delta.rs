//! What changed between two snapshots of a table, found by comparing their blocks.
//!
//! Whatever a statement did, and in whichever process, only the blocks that differ are decoded.

use std::sync::Arc;

use itertools::Itertools;
use rustc_hash::FxHashMap;
use xdb_column::{Batch, Column, ColumnData};
use xdb_ir::Type;
use xdb_ir::catalog::Table;

use crate::append::extend;
use crate::block::{BLOCK_ROWS, Block};
use crate::meta::{Part, gather, logged_block};
use crate::{Snapshot, Store, StoreError, hash};

/// Rows that went and rows that came. An update is one of each.
#[derive(Clone, Debug)]
pub struct Changes {
    pub removed: Batch,
    pub added: Batch,
}

impl Snapshot {
    /// `None` if the columns' types differ, or if more than `most_rows` would have to be compared.
    pub fn changes_since(&self, before: &Snapshot, most_rows: usize) -> Result<Option<Changes>, StoreError> {
        let types = |snapshot: &Snapshot| snapshot.table().columns.iter().map(|column| column.ty).collect_vec();
        if types(self) != types(before) {
            return Ok(None);
        }
        if self.revision() == before.revision() {
            return Ok(Some(Changes::none(types(self))));
        }
        let same = before.blocks().iter().zip(self.blocks()).take_while(|(old, new)| Arc::ptr_eq(old, new)).count();
        let (old, new) = (&before.blocks()[same..], &self.blocks()[same..]);
        let (Some(removed), Some(added)) = (rows_only_in(old, new, most_rows), rows_only_in(new, old, most_rows))
        else {
            return Ok(None);
        };
        Ok(Some(Changes { removed: gather(self.table(), &removed)?, added: gather(self.table(), &added)? }.net()))
    }

    /// Rows that are in no store, for a query to scan once.
    pub fn of_rows(table: Arc<Table>, rows: &Batch) -> Result<Snapshot, StoreError> {
        let block = |start: usize| logged_block(&take(rows, start..rows.rows.min(start + BLOCK_ROWS)));
        let blocks = (0..rows.rows).step_by(BLOCK_ROWS).map(block).try_collect()?;
        Ok(Snapshot::new(Store::in_memory(), table, blocks).without_facts())
    }
}

impl Changes {
    pub fn none(types: Vec<Type>) -> Changes {
        Changes { removed: Batch::new(types.clone()), added: Batch::new(types) }
    }

    pub fn is_empty(&self) -> bool {
        self.removed.rows + self.added.rows == 0
    }

    /// Without the rows that both went and came, bit for bit.
    pub fn net(self) -> Changes {
        let Changes { removed, added } = &self;
        if removed.rows == 0 || added.rows == 0 {
            return self;
        }
        // Each row is linked to the next with its hash, so that equal rows are paired in order and at no extra cost.
        let (mut first, mut next) = (FxHashMap::default(), vec![None; removed.rows]);
        for (row, hash) in hash::rows(&removed.columns, removed.rows).into_iter().enumerate().rev() {
            next[row] = first.insert(hash, Some(row)).flatten();
        }
        let (mut is_paired, mut came) = (vec![false; removed.rows], Vec::new());
        for (row, hash) in hash::rows(&added.columns, added.rows).into_iter().enumerate() {
            let is_twin =
                |other: &usize| removed.columns.iter().zip(&added.columns).all(|(a, b)| same(a, *other, b, row));
            let mut none = None;
            let head = first.get_mut(&hash).unwrap_or(&mut none);
            *head = std::iter::successors(*head, |&other| next[other]).find(|&other| !is_paired[other]);
            match std::iter::successors(*head, |&other| next[other]).filter(|&other| !is_paired[other]).find(is_twin) {
                Some(other) => is_paired[other] = true,
                None => came.push(row),
            }
        }
        Changes { removed: take(removed, is_paired.iter().positions(|paired| !paired)), added: take(added, came) }
    }
}

/// The live rows of `these` that are not live in `those`, unless there are more than `most_rows`.
fn rows_only_in<'a>(these: &'a [Arc<Block>], those: &[Arc<Block>], most_rows: usize) -> Option<Vec<Part<'a>>> {
    let those: FxHashMap<_, _> = those.iter().map(|block| (block.identity(), block)).collect();
    let (mut parts, mut count) = (Vec::new(), 0);
    for block in these {
        let rows = match those.get(&block.identity()) {
            Some(other) if Arc::ptr_eq(block, other) => continue,
            Some(other) => other.deleted_rows().filter(|&row| !block.is_deleted(row)).collect_vec(),
            None => block.live().collect(),
        };
        count += rows.len();
        if count > most_rows {
            return None;
        }
        parts.extend((!rows.is_empty()).then_some((&**block, rows)));
    }
    Some(parts)
}

/// Copies some rows, a run of neighbours at a time.
pub fn take(batch: &Batch, rows: impl IntoIterator<Item = usize>) -> Batch {
    let runs = crate::view::seek::merged(rows.into_iter().map(|row| row..row + 1));
    let mut taken = Batch::new(batch.columns.iter().map(|column| column.ty));
    for (target, source) in taken.columns.iter_mut().zip(&batch.columns) {
        runs.iter().for_each(|run| extend(target, source, run.clone()));
    }
    Batch { rows: runs.iter().map(|run| run.len()).sum(), ..taken }
}

fn same(a: &Column, left: usize, b: &Column, right: usize) -> bool {
    if a.is_null(left) || b.is_null(right) {
        return a.is_null(left) == b.is_null(right);
    }
    match (&a.data, &b.data) {
        (ColumnData::Int(a), ColumnData::Int(b)) => a[left] == b[right],
        (ColumnData::Wide(a), ColumnData::Wide(b)) => a[left] == b[right],
        (ColumnData::Float(a), ColumnData::Float(b)) => a[left].to_bits() == b[right].to_bits(),
        (ColumnData::Bytes(a), ColumnData::Bytes(b)) => a.get(left) == b.get(right),
        _ => false,
    }
}
