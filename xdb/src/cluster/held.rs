//! Rows that a statement has computed and holds for a later step, each set as a table that plans can scan.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use xdb_cluster::{Spool, Target, rows};
use xdb_column::Batch;
use xdb_exec::Reservation;
use xdb_ir::catalog::{Column, Table, TableId, TableName};
use xdb_ir::partition::Partitioning;
use xdb_ir::{Type, Value};
use xdb_store::{Snapshot, Store};

use super::servers::OrFail;
use crate::error::Error;
use crate::pipeline::Run;

/// Blocks take about this share of the memory that their rows take in batches.
const ENCODED_SHARE: u64 = 2;

pub struct Held {
    pub table: Arc<Table>,
    pub spools: Vec<Arc<Spool>>,
    /// The same rows as kernels scan them, once one has.
    encoded: Option<(Snapshot, Reservation)>,
}

impl Held {
    pub fn new(types: impl IntoIterator<Item = Type>, spools: Vec<Arc<Spool>>) -> Held {
        let columns = types.into_iter().enumerate().map(|(position, ty)| Column::new(format!("c{position}"), ty));
        Held { table: scratch_table(columns.collect()), spools, encoded: None }
    }

    pub fn rows(&self) -> u64 {
        self.spools.iter().map(|spool| spool.rows()).sum()
    }

    pub fn bytes(&self) -> u64 {
        self.spools.iter().map(|spool| spool.bytes()).sum()
    }

    pub fn batches(&self) -> impl Iterator<Item = Result<Batch, Error>> {
        self.spools.iter().flat_map(|spool| spool.batches()).map(OrFail::or_fail)
    }

    /// The temporary table that holds the rows on a server.
    pub fn target(&self) -> Target {
        let columns = self.table.columns.iter().map(|column| column.name.clone()).collect();
        Target { table: self.table.name.clone(), columns }
    }

    pub fn snapshot(&mut self, run: &Run<'_>) -> Result<Snapshot, Error> {
        if let Some((snapshot, _)) = &self.encoded {
            return Ok(snapshot.clone());
        }
        let reservation =
            run.shared.memory.reserve((self.bytes() / ENCODED_SHARE) as usize).map_err(Error::from_exec)?;
        let snapshot = encode(run, &self.table, self.batches())?;
        self.encoded = Some((snapshot.clone(), reservation));
        Ok(snapshot)
    }

    /// The rows that each partition would take by the `key` columns. Those that fit none go to the first.
    pub fn split(&self, run: &Run<'_>, key: &[usize], partitioning: &Partitioning) -> Result<Vec<Held>, Error> {
        let mut parts: Vec<Spool> = partitioning.partitions.iter().map(|_| Spool::default()).collect();
        for batch in self.batches() {
            run.check_cancel()?;
            let (batch, mut chosen) = (batch?, vec![Vec::new(); parts.len()]);
            each_key(&batch, key, |row, key| {
                chosen[partitioning.route(key).unwrap_or(0)].push(row);
                Ok(())
            })?;
            for (part, chosen) in parts.iter_mut().zip(chosen).filter(|(_, chosen)| !chosen.is_empty()) {
                part.push(rows::take(&batch, &chosen)).or_fail()?;
            }
        }
        let types = || self.table.columns.iter().map(|column| column.ty);
        Ok(parts.into_iter().map(|part| Held::new(types(), vec![Arc::new(part)])).collect())
    }
}

/// A local table that is in no catalog. Its id is counted down from the greatest, far from those of any catalog.
pub fn scratch_table(columns: Vec<Column>) -> Arc<Table> {
    static MADE: AtomicU64 = AtomicU64::new(0);
    let number = MADE.fetch_add(1, Ordering::Relaxed);
    let name = TableName { schema: None, name: format!("xdb_rows_{number}").into() };
    Arc::new(Table::local(TableId(u64::MAX - number), name, columns))
}

/// The rows as a snapshot of `table` in memory, which checks the table's constraints.
pub fn encode(
    run: &Run<'_>,
    table: &Arc<Table>,
    batches: impl Iterator<Item = Result<Batch, Error>>,
) -> Result<Snapshot, Error> {
    let mut appender = Store::in_memory().create(table.clone()).appender();
    for batch in batches {
        let batch = batch?;
        run.store(|| appender.push(batch))?;
    }
    run.store(|| appender.finish())
}

/// Visits each row's position, and its values in the `key` columns.
pub fn each_key(
    batch: &Batch,
    key: &[usize],
    mut visit: impl FnMut(usize, &[Value<'_>]) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut values = Vec::with_capacity(key.len());
    (0..batch.rows).try_for_each(|row| {
        values.clear();
        values.extend(key.iter().map(|&column| batch.columns[column].value(row)));
        visit(row, &values)
    })
}
