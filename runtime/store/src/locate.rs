//! Finds rows by their values, for views that must take out what their tables lost.
//!
//! A block sorts the hashes of its rows when it is first searched, and keeps them, as it does for a key.

use itertools::Itertools;
use rustc_hash::FxHashMap;
use xdb_column::{Batch, Column};
use xdb_ir::Repr;

use crate::block::{BLOCK_ROWS, Block};
use crate::keys::{Entry, Nulls, matching};
use crate::meta::gather;
use crate::{Snapshot, StoreError, hash};

/// When two values are the same. NULL is always the same as NULL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sameness {
    /// As GROUP BY has it.
    Equal,
    /// Bit for bit, which tells the two zeros apart.
    Identical,
}

impl Snapshot {
    /// For each of the `wanted` rows, the id of a row that has those values in the first columns. No id is given twice.
    pub fn locate(&self, wanted: &[Column], count: usize, sameness: Sameness) -> Result<Vec<Option<i64>>, StoreError> {
        let columns = (0..wanted.len()).collect_vec();
        let mut pending: FxHashMap<u64, Vec<usize>> = FxHashMap::default();
        for (row, hash) in hash::rows(wanted, count).into_iter().enumerate() {
            pending.entry(Entry::new(hash, 0).hash()).or_default().push(row);
        }
        let bounds = wanted.iter().map(bounds).collect_vec();
        let mut found = vec![None; count];
        // Rows that changed lately are the likeliest to change again, and they are at the end.
        for (position, block) in self.blocks().iter().enumerate().rev() {
            if pending.is_empty() {
                break;
            }
            if !may_hold(block, &bounds) {
                continue;
            }
            let index = block.key_indexes().get(block, self.table(), &columns, Nulls::Listed)?;
            let hashes = match pending.len() < index.len() / 16 {
                true => pending.keys().copied().collect_vec(),
                false => index.iter().map(|entry| entry.hash()).dedup().filter(|it| pending.contains_key(it)).collect(),
            };
            for hash in hashes {
                let Some(rows) = pending.get_mut(&hash) else { continue };
                let entries = matching(&index, Entry::new(hash, 0), |&entry| entry);
                for entry in entries.filter(|entry| !block.is_deleted(entry.row())) {
                    let value = |(column, like): (usize, &Column)| Ok(block.chunk(column)?.value(like.ty, entry.row()));
                    let values: Vec<_> = wanted.iter().enumerate().map(value).collect::<Result<_, StoreError>>()?;
                    let is_same = |&row: &usize| {
                        values.iter().zip(wanted).all(|(value, column)| match sameness {
                            Sameness::Equal => value.compare(&column.value(row)).is_eq(),
                            Sameness::Identical => *value == column.value(row),
                        })
                    };
                    if let Some(at) = rows.iter().rposition(is_same) {
                        found[rows.swap_remove(at)] = Some((position * BLOCK_ROWS + entry.row()) as i64);
                    }
                    if rows.is_empty() {
                        pending.remove(&hash);
                        break;
                    }
                }
            }
        }
        Ok(found)
    }

    /// The rows with these ids, in this order.
    pub fn rows_at(&self, ids: &[i64]) -> Result<Batch, StoreError> {
        let runs = ids.chunk_by(|a, b| *a as usize / BLOCK_ROWS == *b as usize / BLOCK_ROWS);
        let part = |run: &[i64]| {
            (&*self.blocks()[run[0] as usize / BLOCK_ROWS], run.iter().map(|&id| id as usize % BLOCK_ROWS).collect())
        };
        gather(self.table(), &runs.map(part).collect_vec())
    }
}

/// The least and greatest of some integers, if none is NULL.
fn bounds(column: &Column) -> Option<(i128, i128)> {
    let values = (0..column.len()).map(|row| column.value(row).to_bits());
    let values: Option<Vec<_>> = (column.ty.repr() == Repr::Int).then(|| values.collect())?;
    values?.into_iter().minmax().into_option()
}

fn may_hold(block: &Block, bounds: &[Option<(i128, i128)>]) -> bool {
    bounds.iter().enumerate().all(|(column, bounds)| {
        let summary = block.summary(column);
        bounds.is_none_or(|(low, high)| low <= summary.max && summary.min <= high)
    })
}
