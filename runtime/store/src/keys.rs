//! NOT NULL, PRIMARY KEY and UNIQUE.
//!
//! A key is checked by sorting the hashes of the new rows, and meeting them with the sorted hashes of each old block
//! whose range overlaps theirs. An old block keeps its hashes, so a small insert costs a binary search a block. Equal
//! hashes only nominate rows: their values decide.

use std::sync::{Arc, Mutex, PoisonError};

use itertools::Itertools;
use rayon::prelude::*;
use rustc_hash::FxHashMap;
use xdb_ir::catalog::{Key, Table};
use xdb_ir::{Constant, Repr, scalar};

use crate::block::Block;
use crate::{StoreError, hash};

/// A block's sorted entries for each list of key columns that has been checked against it.
#[derive(Default)]
pub struct KeyIndexes(Mutex<FxHashMap<(Vec<usize>, Nulls), Index>>);

type Index = Arc<[Entry]>;

/// What becomes of a row that has a NULL in its key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Nulls {
    Exempt,
    Listed,
}

/// 48 bits of a key's hash, above the 16 bits of its row's position in a block.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry(u64);

impl KeyIndexes {
    pub fn get(&self, block: &Block, table: &Table, columns: &[usize], nulls: Nulls) -> Result<Index, StoreError> {
        let mut indexes = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let key = (columns.to_vec(), nulls);
        if let Some(index) = indexes.get(&key) {
            return Ok(index.clone());
        }
        let index: Index = entries(block, table, columns, nulls)?.into_iter().sorted_unstable().collect();
        indexes.insert(key, index.clone());
        Ok(index)
    }
}

fn entries(block: &Block, table: &Table, columns: &[usize], nulls: Nulls) -> Result<Vec<Entry>, StoreError> {
    let columns: Vec<_> = columns.iter().map(|&column| block.column(column, table.columns[column].ty)).try_collect()?;
    let is_listed = |row: usize| nulls == Nulls::Listed || !columns.iter().any(|column| column.is_null(row));
    let hashes = hash::rows(&columns, block.rows()).into_iter().enumerate();
    Ok(hashes.filter(|(row, _)| is_listed(*row)).map(|(row, hash)| Entry::new(hash, row)).collect())
}

pub fn check_nulls(table: &Table, position: usize, has_nulls: bool) -> Result<(), StoreError> {
    let column = &table.columns[position];
    let in_primary_key = || table.keys.iter().any(|key| key.primary && key.columns.contains(&position));
    if has_nulls && (!column.nullable || in_primary_key()) {
        return Err(StoreError::NotNull { table: table.name.to_string(), column: column.name.to_string() });
    }
    Ok(())
}

/// Checks that no key in the `new` blocks occurs twice, there or in the `old` blocks, which have no duplicates.
pub fn check_unique(table: &Table, key: &Key, old: &[Arc<Block>], new: &[Arc<Block>]) -> Result<(), StoreError> {
    let check = KeyCheck { table, key };
    let added = check.merged_entries(new)?;
    for same_hash in added.chunk_by(|a, b| a.0.hash() == b.0.hash()).filter(|run| run.len() > 1) {
        for (a, b) in same_hash.iter().tuple_combinations() {
            check.differ((&new[a.1], a.0), (&new[b.1], b.0))?;
        }
    }
    for block in old.iter().filter(|old| new.iter().any(|new| check.may_overlap(old, new))) {
        let index = block.key_indexes().get(block, table, &key.columns, Nulls::Exempt)?;
        if added.len() <= index.len() {
            for &(entry, source) in &added {
                for &other in matching(&index, entry, |&other| other) {
                    check.differ((&new[source], entry), (block, other))?;
                }
            }
        } else {
            for &other in index.iter() {
                for &(entry, source) in matching(&added, other, |added| added.0) {
                    check.differ((&new[source], entry), (block, other))?;
                }
            }
        }
    }
    Ok(())
}

struct KeyCheck<'a> {
    table: &'a Table,
    key: &'a Key,
}

impl KeyCheck<'_> {
    /// The entries of several blocks in order, each with its block's position.
    fn merged_entries(&self, blocks: &[Arc<Block>]) -> Result<Vec<(Entry, usize)>, StoreError> {
        let mut merged = Vec::with_capacity(blocks.iter().map(|block| block.rows()).sum());
        for (position, block) in blocks.iter().enumerate() {
            let entries = entries(block, self.table, &self.key.columns, Nulls::Exempt)?;
            let live = entries.into_iter().filter(|entry| !block.is_deleted(entry.row()));
            merged.extend(live.map(|entry| (entry, position)));
        }
        if blocks.len() > 1 {
            merged.par_sort_unstable_by_key(|(entry, _)| *entry);
        } else {
            merged.sort_unstable_by_key(|(entry, _)| *entry);
        }
        Ok(merged)
    }

    fn may_overlap(&self, a: &Block, b: &Block) -> bool {
        let mut integers = self.key.columns.iter().filter(|&&column| self.table.columns[column].ty.repr() == Repr::Int);
        integers.all(|&column| {
            let (a, b) = (a.summary(column), b.summary(column));
            a.min <= b.max && b.min <= a.max
        })
    }

    /// Fails if two rows have the same key. The first is not deleted.
    fn differ(&self, a: (&Block, Entry), b: (&Block, Entry)) -> Result<(), StoreError> {
        if b.0.is_deleted(b.1.row()) {
            return Ok(());
        }
        let (a, b) = (self.values(a.0, a.1)?, self.values(b.0, b.1)?);
        if a.iter().zip(&b).any(|(a, b)| a.compare(b).is_ne()) {
            return Ok(());
        }
        let columns = self.key.columns.iter().map(|&position| &self.table.columns[position]);
        Err(StoreError::DuplicateKey {
            table: self.table.name.to_string(),
            columns: columns.clone().map(|column| &column.name).join(", "),
            values: columns.zip(&a).map(|(column, value)| scalar::display(value, column.ty)).join(", "),
            primary: self.key.primary,
        })
    }

    fn values(&self, block: &Block, entry: Entry) -> Result<Vec<Constant>, StoreError> {
        let value = |&position: &usize| Ok(block.chunk(position)?.value(self.table.columns[position].ty, entry.row()));
        self.key.columns.iter().map(value).collect()
    }
}

impl Entry {
    pub fn new(hash: u64, row: usize) -> Entry {
        Entry(hash << 16 | row as u64)
    }

    pub fn hash(self) -> u64 {
        self.0 >> 16
    }

    pub fn row(self) -> usize {
        usize::from(self.0 as u16)
    }
}

/// The items of a sorted list that have the hash of `wanted`.
pub fn matching<T>(sorted: &[T], wanted: Entry, entry: impl Fn(&T) -> Entry) -> impl Iterator<Item = &T> {
    let start = sorted.partition_point(|item| entry(item).hash() < wanted.hash());
    sorted[start..].iter().take_while(move |item| entry(item).hash() == wanted.hash())
}
