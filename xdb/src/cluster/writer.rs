//! The parallel loader: routes rows to shards, and writes them in one transaction across all servers.
//!
//! Local shards change only in the writer's own state, which is given out after the servers have committed or, if its
//! commit is to decide for them, prepared. So a failure anywhere leaves everything as it was.

use std::collections::BTreeMap;
use std::sync::Arc;

use itertools::Itertools;
use xdb_cluster::schema::Binding;
use xdb_cluster::{Pending, Prepared, Server, Stop, Target, Transaction, rows};
use xdb_column::Batch;
use xdb_ir::catalog::{Table, TableId};
use xdb_ir::partition::Scheme;
use xdb_ir::statement::Statement;
use xdb_ir::{Value, scalar};
use xdb_sql::Command;
use xdb_store::Appender;

use super::decisions::{self, Undecided};
use super::held::each_key;
use super::making::Making;
use super::references::Touched;
use super::sampling::ServerAnalysis;
use super::segments::Upkeep;
use super::servers::OrFail;
use crate::database::State;
use crate::error::{Error, Fault};
use crate::pipeline::Run;

/// A shard's rows are sent once there are this many bytes of them, or this many for all shards together.
const SHARD_BYTES: usize = 4 << 20;
const ALL_BYTES: usize = 64 << 20;

/// After a write of this many rows, the servers' statistics are brought up to date so that they plan well at once.
const BULK_ROWS: u64 = 10_000;

pub struct Writer<'a> {
    pub run: &'a Run<'a>,
    /// The next state.
    pub state: State,
    pub transaction: Transaction,
    /// What the storage views on servers need once all is committed.
    pub upkeep: Upkeep,
    outboxes: BTreeMap<TableId, Outbox>,
    waiting_bytes: usize,
    /// The tables that were written, with the number of rows.
    written: BTreeMap<TableId, (Arc<Table>, u64)>,
}

/// What is left of a write once its state is made. It must outlive the commit of that state, whose outcome the servers
/// are given when it is dropped.
#[derive(Default)]
pub(crate) struct Aftermath {
    // A transaction has no verdict while it is marked, so the mark is dropped first.
    waiting: Option<(Undecided, Prepared)>,
    making: Making,
    analyses: Vec<ServerAnalysis>,
    upkeep: Upkeep,
    stop: Stop,
}

/// Rows that are being added to a table.
pub struct Insertion {
    pub table: Arc<Table>,
    /// The columns that are sent. A server fills the others with its own defaults.
    pub columns: Vec<usize>,
    /// The partition that every row must belong to.
    pub partition: Option<usize>,
    pub touched: Touched,
    /// The rows of a REF or RREF table, which wait until their keys can be looked up together.
    pub unplaced: xdb_cluster::Spool,
}

enum Outbox {
    Local(Box<Appender>),
    Remote { replicas: Vec<(Arc<Server>, Target)>, batches: Vec<Batch>, bytes: usize },
}

/// A server that holds a shard, and the table there.
type Replica = (Arc<Server>, Arc<Binding>);

impl<'a> Writer<'a> {
    pub fn new(run: &'a Run<'a>, state: State, statement: &Statement) -> Writer<'a> {
        let arbiter = run.shared.servers.cluster.arbiter().filter(|_| decisions::writes_local_rows(statement));
        let transaction = Transaction::new(&run.stop(), arbiter.cloned());
        Writer {
            run,
            state,
            transaction,
            upkeep: Upkeep::default(),
            outboxes: BTreeMap::new(),
            waiting_bytes: 0,
            written: BTreeMap::new(),
        }
    }

    pub fn insertion(&self, table: &Arc<Table>) -> Result<Insertion, Error> {
        check_writable(table)?;
        Ok(Insertion {
            table: table.clone(),
            columns: (0..table.columns.len()).collect(),
            partition: None,
            touched: Touched::new(&self.state, table),
            unplaced: Default::default(),
        })
    }

    /// The batch has all of the table's columns.
    pub fn insert(&mut self, insertion: &mut Insertion, mut batch: Batch) -> Result<(), Error> {
        self.run.check_cancel()?;
        let table = insertion.table.clone();
        check_not_null(&table, &batch, &insertion.columns)?;
        insertion.touched.add(&batch);
        self.count(&table, batch.rows as u64);
        let Some(partitioning) = table.partitioning() else {
            let columns = batch.columns.into_iter().enumerate();
            batch.columns = columns
                .filter(|(position, _)| insertion.columns.contains(position))
                .map(|(_, column)| column)
                .collect();
            return self.append(&table, &insertion.columns, batch);
        };
        if partitioning.reference().is_some() {
            return insertion.unplaced.push(batch).or_fail();
        }
        let mut chosen = vec![Vec::new(); table.shard_count()];
        each_key(&batch, &partitioning.columns, |row, key| {
            chosen[insertion.check_place(partitioning.route(key), key)?].push(row);
            Ok(())
        })?;
        for (index, chosen) in chosen.iter().enumerate().filter(|(_, chosen)| !chosen.is_empty()) {
            self.append(&table.shard(index), &insertion.columns, rows::take(&batch, chosen))?;
        }
        Ok(())
    }

    /// Adds rows to every replica of a shard. The batch has the given columns, as the shard's other batches do.
    pub fn append(&mut self, shard: &Arc<Table>, columns: &[usize], batch: Batch) -> Result<(), Error> {
        let mut outbox = self.outboxes.remove(&shard.id).map_or_else(|| self.outbox(shard, columns), Ok)?;
        match &mut outbox {
            Outbox::Local(appender) => self.run.store(|| appender.push(batch))?,
            Outbox::Remote { batches, bytes, .. } => {
                let size = rows::bytes(&batch);
                batches.push(batch);
                (*bytes, self.waiting_bytes) = (*bytes + size, self.waiting_bytes + size);
                if *bytes >= SHARD_BYTES {
                    self.waiting_bytes -= outbox.send(&mut self.transaction)?;
                }
            }
        }
        self.outboxes.insert(shard.id, outbox);
        if self.waiting_bytes >= ALL_BYTES {
            for outbox in self.outboxes.values_mut() {
                self.waiting_bytes -= outbox.send(&mut self.transaction)?;
            }
        }
        Ok(())
    }

    /// Makes every row that was appended visible to the writer's reads.
    pub fn flush(&mut self) -> Result<(), Error> {
        for (id, mut outbox) in std::mem::take(&mut self.outboxes) {
            self.waiting_bytes -= outbox.send(&mut self.transaction)?;
            if let Outbox::Local(appender) = outbox {
                self.state.tables.insert(id, self.run.store(|| appender.finish())?);
            }
        }
        Ok(())
    }

    /// Queues statements for a server, and counts the rows that they change.
    pub fn send_commands(&mut self, server: &Arc<Server>, commands: Vec<Command>) -> Result<Pending<u64>, Error> {
        let execute = move |session: &mut xdb_cluster::Session| {
            commands.iter().try_fold(0, |most, command| Ok(session.execute(&command.sql)?.max(most)))
        };
        self.transaction.send(server, execute).or_fail()
    }

    pub fn replicas(&self, shard: &Arc<Table>) -> Result<Vec<Replica>, Error> {
        let replica = |name: &Arc<str>| {
            let server = self.run.server(name)?;
            self.run.binding(shard, &server).map(|binding| (server, binding))
        };
        shard.connections(0).iter().map(replica).try_collect().or_fail()
    }

    pub fn count(&mut self, table: &Arc<Table>, rows: u64) {
        let (_, count) = self.written.entry(table.id).or_insert_with(|| (table.clone(), 0));
        *count = count.saturating_add(rows);
    }

    pub fn commit(mut self) -> Result<(State, Aftermath), Error> {
        self.flush()?;
        let before = &self.run.state.tables;
        let is_local_changed =
            self.state.tables.iter().any(|(id, after)| !before.get(id).is_some_and(|before| before.is_same(after)));
        let undecided = self.transaction.arbitrated().map(|number| Undecided::new(self.run.shared, number));
        let prepared = self.transaction.commit(is_local_changed).or_fail()?;
        if let Some(prepared) = &prepared {
            decisions::record(&mut self.state, prepared);
        }
        let mut analyses = Vec::new();
        for (table, rows) in self.written.into_values() {
            self.run.shared.servers.note_change(table.id, rows);
            analyses.extend((rows >= BULK_ROWS).then(|| ServerAnalysis::of(self.run, &table)));
            self.upkeep.add_written(self.run, &table);
        }
        let waiting = undecided.zip(prepared);
        Ok((
            self.state,
            Aftermath { waiting, making: Making::default(), analyses, upkeep: self.upkeep, stop: self.run.stop() },
        ))
    }

    fn outbox(&self, shard: &Arc<Table>, columns: &[usize]) -> Result<Outbox, Error> {
        if shard.connections(0).is_empty() {
            return Ok(Outbox::Local(Box::new(self.state.snapshot(shard)?.appender())));
        }
        let mut replicas = Vec::new();
        for (server, binding) in self.replicas(shard)? {
            if let Some((position, spelling)) =
                binding.unreadable.iter().find(|(position, _)| columns.contains(position))
            {
                let (connection, column) = (server.name(), &shard.columns[*position].name);
                let message = format!(
                    "connection `{connection}`: column `{column}`: the server's type {spelling} has no FunSQL form"
                );
                return Err(Error::new(Fault::Unrepresentable, message));
            }
            let columns = columns.iter().map(|&column| binding.target.columns[column].clone()).collect();
            replicas.push((server, Target { table: binding.target.table.clone(), columns }));
        }
        Ok(Outbox::Remote { replicas, batches: Vec::new(), bytes: 0 })
    }
}

impl Aftermath {
    pub(super) fn with(self, making: Making) -> Aftermath {
        Aftermath { making, ..self }
    }

    /// For a table that was written under other names than it has now.
    pub(super) fn analyze_afresh(&mut self, run: &Run<'_>, table: &Arc<Table>) {
        if !self.analyses.is_empty() {
            self.analyses = vec![ServerAnalysis::of(run, table)];
        }
    }

    /// For when the state's commit has failed with this error. If it may have happened all the same, nothing is undone.
    pub fn abandon(self, error: Error) -> Error {
        drop(self.waiting);
        if error.is_in_doubt() { error } else { self.making.undo(error) }
    }

    /// For when the state has been committed.
    pub fn conclude(self) {
        drop(self.waiting);
        self.making.finish();
        self.analyses.iter().for_each(|analysis| analysis.run(&self.stop));
        // A view that is not refreshed only costs time.
        drop(self.upkeep.run(&self.stop));
    }
}

impl Insertion {
    /// The partition that was found for the key, if there is one and the statement allows it.
    pub fn check_place(&self, found: Option<usize>, key: &[Value<'_>]) -> Result<usize, Error> {
        if let Some(found) = found.filter(|&found| self.partition.is_none_or(|named| named == found)) {
            return Ok(found);
        }
        let place = match self.partition {
            Some(named) => format!("does not belong in {}", super::fragment::subject(&self.table, named)),
            None => format!("fits no partition of `{}`", self.table.name),
        };
        Err(Error::new(Fault::NoPartition, format!("the key {} {place}", show_key(&self.table, key))))
    }
}

impl Outbox {
    /// Sends the rows that wait, and gives their size.
    fn send(&mut self, transaction: &mut Transaction) -> Result<usize, Error> {
        let Outbox::Remote { replicas, batches, bytes } = self else { return Ok(0) };
        let batches = Arc::new(std::mem::take(batches));
        for (server, target) in replicas.iter().filter(|_| !batches.is_empty()) {
            let (target, batches) = (target.clone(), batches.clone());
            transaction.send(server, move |session| session.load(&target, &batches)).or_fail()?;
        }
        Ok(std::mem::take(bytes))
    }
}

pub fn check_writable(table: &Table) -> Result<(), Error> {
    if table.partitioning().is_some_and(|partitioning| partitioning.scheme == Scheme::Existing) {
        let message = format!("`{}` is PARTITIONED BY EXISTING, so XDB only reads it", table.name);
        return Err(Error::new(Fault::NotSupported, message));
    }
    Ok(())
}

/// The batch has all of the table's columns, of which these are checked.
pub fn check_not_null(table: &Table, batch: &Batch, columns: &[usize]) -> Result<(), Error> {
    let has_null = |column: usize| batch.columns[column].nulls.as_ref().is_some_and(|nulls| nulls.contains(&true));
    match columns.iter().find(|&&column| !table.columns[column].nullable && has_null(column)) {
        Some(&column) => {
            let message = format!("column `{}` of `{}` cannot be NULL", table.columns[column].name, table.name);
            Err(Error::new(Fault::NotNull, message))
        }
        None => Ok(()),
    }
}

/// A value of the table's partition key, as `(a, b) = (1, x)`.
pub fn show_key(table: &Table, key: &[Value<'_>]) -> String {
    let columns =
        table.partitioning().iter().flat_map(|each| &each.columns).map(|&column| &table.columns[column]).collect_vec();
    let values = key.iter().zip(&columns).map(|(value, column)| scalar::display(value, column.ty).to_string());
    format!("({}) = ({})", columns.iter().map(|column| &column.name).join(", "), values.format(", "))
}
