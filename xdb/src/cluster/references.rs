//! Keeps what no single shard can: the places of REF and RREF rows, and keys that span partitions.
//!
//! When rows of a referenced table come, go or change, the referring rows with those keys are taken out and placed
//! again, and so on down the chain. A small write looks only at its own keys; a large one reads whole tables.

use std::collections::BTreeMap;
use std::sync::Arc;

use itertools::Itertools;
use rustc_hash::FxHashSet;
use xdb_cluster::{Spool, rows};
use xdb_column::{Batch, Column, ColumnData};
use xdb_ir::catalog::{Key, Table};
use xdb_ir::partition::{self, Partitioning, Reference};
use xdb_ir::{CastMode, Constant, Type, Value, scalar};

use super::held::{self, each_key};
use super::servers::OrFail;
use super::shard::{Copies, Repeats, Rows};
use super::writer::{Insertion, Writer, show_key};
use crate::database::State;
use crate::error::{Error, Fault};
use crate::pipeline::Run;

/// With more values than this in a column, a write is taken to touch all.
const MOST_VALUES: usize = 1000;

/// The values that a write has touched, in the first column of each key that others depend on. `None` is any value.
pub struct Touched(BTreeMap<usize, (Type, Option<FxHashSet<Constant>>)>);

/// The partitions in which a table has each key.
struct Directory {
    batches: Vec<(usize, Batch)>,
    /// Each key's hash, batch and row, in that order.
    entries: Vec<(u64, u32, u32)>,
}

impl Touched {
    pub fn new(state: &State, table: &Table) -> Touched {
        let own = table.partitioning().filter(|each| each.reference().is_some()).map(|each| each.columns[0]);
        let referenced = dependents(state, table).into_iter().map(|(_, reference)| reference.columns[0]);
        let watched = referenced.chain(spanning_keys(table).map(|key| key.columns[0])).chain(own);
        Touched(watched.map(|column| (column, (table.columns[column].ty, Some(FxHashSet::default())))).collect())
    }

    pub fn everything(mut self) -> Touched {
        self.0.values_mut().for_each(|(_, values)| *values = None);
        self
    }

    /// The batch has all of the table's columns.
    pub fn add(&mut self, batch: &Batch) {
        for (&column, (_, values)) in &mut self.0 {
            if let Some(known) = values {
                let present =
                    (0..batch.rows).map(|row| batch.columns[column].value(row)).filter(|value| !value.is_null());
                known.extend(present.map(Value::into_owned));
            }
            values.take_if(|known| known.len() > MOST_VALUES);
        }
    }

    /// Those rows of `other`, at least, whose column `theirs` equals a touched value of the column `ours`. `None` if
    /// there can be none.
    fn rows_of(&self, ours: usize, other: &Table, theirs: usize) -> Option<Rows> {
        let (to, (from, values)) = (other.columns[theirs].ty, &self.0[&ours]);
        // Not every dialect has a literal for every value of the other types.
        let Some(values) = values.as_ref().filter(|_| to.is_exact() || to.is_text()) else {
            return Some(Rows::default());
        };
        let converted = values.iter().filter_map(|value| scalar::cast(value.clone(), *from, to, CastMode::Exact).ok());
        let converted: Arc<[Constant]> = converted.collect();
        (!converted.is_empty()).then_some(Rows(Some((theirs, converted))))
    }
}

impl Writer<'_> {
    /// Places the rows that wait, checks the keys that span partitions, and makes the referring tables follow.
    pub fn complete(&mut self, mut insertion: Insertion) -> Result<(), Error> {
        let table = insertion.table.clone();
        let unplaced = std::mem::take(&mut insertion.unplaced);
        if let Some(partitioning) = table.partitioning().filter(|_| unplaced.rows() > 0) {
            self.place(&insertion, partitioning, &unplaced)?;
        }
        for key in spanning_keys(&table) {
            if let Some(rows) = insertion.touched.rows_of(key.columns[0], &table, key.columns[0]) {
                let found = self.read(&table, &key.columns, Repeats::Kept, &rows, Copies::Hidden)?;
                check_unique(self.run, &table, key, &found)?;
            }
        }
        for (dependent, reference) in dependents(&self.state, &table) {
            let column = dependent.partitioning().map_or(0, |partitioning| partitioning.columns[0]);
            if let Some(rows) = insertion.touched.rows_of(reference.columns[0], &dependent, column) {
                self.place_again(&dependent, &rows)?;
            }
        }
        Ok(())
    }

    fn place(&mut self, insertion: &Insertion, partitioning: &Partitioning, unplaced: &Spool) -> Result<(), Error> {
        let table = &insertion.table;
        let directory = self.directory(insertion, partitioning)?;
        let columns = (0..table.shard(0).columns.len()).collect_vec();
        for batch in unplaced.batches() {
            self.run.check_cancel()?;
            let batch = batch.or_fail()?;
            let mut chosen = vec![(Vec::new(), Vec::new()); table.shard_count()];
            each_key(&batch, &partitioning.columns, |row, key| {
                let hash = partition::hash(key);
                let mut places = directory.find(hash, key);
                if places.is_empty() {
                    places.push(partition::bucket(hash, table.shard_count()));
                } else if places.len() > 1 && !table.has_copies() {
                    let key = show_key(table, key);
                    let message = format!("the rows of `{}` with {key} have parents in several partitions", table.name);
                    return Err(Error::new(Fault::NoPartition, message));
                }
                // The hash spreads the originals, which are all that a scan of this table alone reads.
                let original = places[partition::bucket(hash, places.len())];
                insertion
                    .check_place(insertion.partition.filter(|named| places.contains(named)).or(Some(original)), key)?;
                for place in places {
                    chosen[place].0.push(row);
                    chosen[place].1.push(i64::from(place != original));
                }
                Ok(())
            })?;
            for (index, (chosen, is_copy)) in chosen.into_iter().enumerate().filter(|(_, (rows, _))| !rows.is_empty()) {
                let mut part = rows::take(&batch, &chosen);
                let is_copy = Column { ty: Type::Boolean, data: ColumnData::Int(is_copy), nulls: None };
                part.columns.extend(table.has_copies().then_some(is_copy));
                self.append(&table.shard(index), &columns, part)?;
            }
        }
        Ok(())
    }

    fn directory(&mut self, insertion: &Insertion, partitioning: &Partitioning) -> Result<Directory, Error> {
        let referenced = partitioning.reference().and_then(|reference| {
            Some((reference, self.state.catalog.tables().find(|table| table.id == reference.table)?.clone()))
        });
        let (reference, referenced) =
            referenced.ok_or_else(|| Error::new(Fault::Internal, "a referenced table is gone"))?;
        let copies = if insertion.table.has_copies() { Copies::Shown } else { Copies::Hidden };
        let keys = match insertion.touched.rows_of(partitioning.columns[0], &referenced, reference.columns[0]) {
            Some(rows) => self.read(&referenced, &reference.columns, Repeats::Dropped, &rows, copies)?,
            None => Vec::new(),
        };
        let mut directory = Directory { batches: Vec::new(), entries: Vec::new() };
        let key = (0..reference.columns.len()).collect_vec();
        for (partition, spool) in keys.iter().enumerate() {
            for batch in spool.batches() {
                let batch = batch.or_fail()?;
                each_key(&batch, &key, |row, key| {
                    let entry = (partition::hash(key), directory.batches.len() as u32, row as u32);
                    directory.entries.extend((!key.iter().any(Value::is_null)).then_some(entry));
                    Ok(())
                })?;
                directory.batches.push((partition, batch));
            }
        }
        directory.entries.sort_unstable();
        Ok(directory)
    }

    fn place_again(&mut self, table: &Arc<Table>, rows: &Rows) -> Result<(), Error> {
        let found = self.read(table, &(0..table.columns.len()).collect_vec(), Repeats::Kept, rows, Copies::Hidden)?;
        if found.iter().all(|spool| spool.rows() == 0) {
            return Ok(());
        }
        self.delete(table, rows)?;
        let mut insertion = self.insertion(table)?;
        for batch in found.iter().flat_map(Spool::batches) {
            self.insert(&mut insertion, batch.or_fail()?)?;
        }
        self.complete(insertion)
    }
}

impl Directory {
    /// The partitions that have the key, in order.
    fn find(&self, hash: u64, key: &[Value<'_>]) -> Vec<usize> {
        let start = self.entries.partition_point(|entry| entry.0 < hash);
        let alike = self.entries[start..].iter().take_while(|entry| entry.0 == hash);
        let equal = alike.filter_map(|&(_, batch, row)| {
            let (partition, batch) = &self.batches[batch as usize];
            batch.row(row as usize).zip(key).all(|(theirs, ours)| theirs.compare(ours).is_eq()).then_some(*partition)
        });
        equal.dedup().collect()
    }
}

/// Whether changing these columns, or with none deleting rows, concerns no other shard and no other table.
pub fn is_self_contained(state: &State, table: &Table, assigned: &[usize]) -> bool {
    let dependents = dependents(state, table);
    let referenced = dependents.iter().flat_map(|(_, reference)| &reference.columns);
    let own = table.partitioning().into_iter().flat_map(|partitioning| &partitioning.columns);
    let mut bound = referenced.chain(own).chain(spanning_keys(table).flat_map(|key| &key.columns));
    if assigned.is_empty() { dependents.is_empty() } else { !bound.any(|column| assigned.contains(column)) }
}

/// Puts values of the key into a local table that has the same constraint, which refuses a repeated one.
pub fn check_unique(run: &Run<'_>, table: &Table, key: &Key, values: &[Spool]) -> Result<(), Error> {
    let columns = key.columns.iter().map(|&column| table.columns[column].clone()).collect();
    let keys = vec![Key { columns: (0..key.columns.len()).collect(), primary: key.primary }];
    let keyed = Arc::new(Table { name: table.name.clone(), keys, ..(*held::scratch_table(columns)).clone() });
    held::encode(run, &keyed, values.iter().flat_map(Spool::batches).map(OrFail::or_fail)).map(drop)
}

/// The tables that are placed by reference to this one.
pub fn dependents(state: &State, table: &Table) -> Vec<(Arc<Table>, Reference)> {
    let references = state.catalog.tables().filter_map(|other| Some((other, other.partitioning()?.reference()?)));
    let found = references.filter(|(_, reference)| reference.table == table.id);
    found.map(|(other, reference)| (other.clone(), reference.clone())).collect()
}

/// The keys whose equal values may be in different partitions, so that no server can enforce them.
pub fn spanning_keys(table: &Table) -> impl Iterator<Item = &Key> {
    let placed_by = table.partitioning().map_or(&[][..], |partitioning| &partitioning.columns);
    table.keys.iter().filter(move |key| !placed_by.iter().all(|column| key.columns.contains(column)))
}
