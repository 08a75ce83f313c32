//! Gathers statistics from the servers. The queries go through the tracker, so a lost or frozen node is no obstacle.

use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use xdb_cluster::statistics::{self, SAMPLE_ROWS};
use xdb_cluster::tracker::{self, Task, Work};
use xdb_cluster::{ClusterError, Field, Flavor, Server, Stop, Target, rows};
use xdb_column::Batch;
use xdb_ir::catalog::{Table, TableId};
use xdb_ir::statistics::TableStatistics;
use xdb_ir::{Type, Value};

use super::fragment::subject;
use super::is_placed;
use super::servers::OrFail;
use crate::error::Error;
use crate::pipeline::Run;

/// How long a query waits for statistics that nobody asked for.
const PATIENCE: Duration = Duration::from_secs(30);

/// The shards of a table on each server, whose own statistics are to be brought up to date.
pub struct ServerAnalysis(Vec<(Arc<Server>, Vec<Target>)>);

/// The tables' statistics. Those that cannot be gathered are left out, since they only steer the plan.
pub fn statistics(run: &Run<'_>, tables: &[Arc<Table>]) -> Result<FxHashMap<TableId, Arc<TableStatistics>>, Error> {
    let (servers, stop) = (&run.shared.servers, run.stop().within(Some(PATIENCE)));
    let known = tables.iter().filter_map(|table| {
        let statistics = servers
            .statistics(table.id)
            .or_else(|| is_healthy(run, table).then(|| gather(run, table, &stop).ok())?)?;
        Some((table.id, statistics))
    });
    let known = known.collect();
    run.check_cancel().map(|()| known)
}

/// Brings the servers' own statistics up to date, and then XDB's.
pub fn analyze(run: &Run<'_>, tables: &[Arc<Table>]) -> Result<(), Error> {
    for table in tables.iter().filter(|table| is_placed(table)) {
        ServerAnalysis::of(run, table).run(&run.stop());
        gather(run, table, &run.stop())?;
    }
    Ok(())
}

impl ServerAnalysis {
    pub fn of(run: &Run<'_>, table: &Arc<Table>) -> ServerAnalysis {
        let mut work: FxHashMap<Arc<str>, (_, Vec<Target>)> = FxHashMap::default();
        for index in 0..table.shard_count() {
            for server in table.connections(index).iter().filter_map(|name| run.server(name).ok()) {
                let target = run.binding(&table.shard(index), &server).map(|binding| binding.target.clone());
                work.entry(server.name().clone()).or_insert((server, Vec::new())).1.extend(target);
            }
        }
        ServerAnalysis(work.into_values().collect())
    }

    /// A login that may only read cannot do this, and has no need to, so failures are ignored.
    pub fn run(&self, stop: &Stop) {
        std::thread::scope(|scope| {
            for (server, targets) in &self.0 {
                let analyze =
                    || targets.iter().try_for_each(|target| statistics::analyze(&mut server.session(stop)?, target));
                drop(std::thread::Builder::new().spawn_scoped(scope, analyze));
            }
        });
    }
}

/// Whether each shard has a server that has not failed lately. A query that needs no other should not wait for one.
fn is_healthy(run: &Run<'_>, table: &Table) -> bool {
    let is_trusted = |name: &Arc<str>| run.server(name).is_ok_and(|server| !server.is_suspect());
    (0..table.shard_count())
        .map(|index| table.connections(index))
        .all(|names| names.is_empty() || names.iter().any(is_trusted))
}

fn gather(run: &Run<'_>, table: &Arc<Table>, stop: &Stop) -> Result<Arc<TableStatistics>, Error> {
    let (local, remote): (Vec<usize>, Vec<usize>) =
        (0..table.shard_count()).partition(|&index| table.connections(index).is_empty());
    let types: Vec<Type> = table.shard(0).columns.iter().map(|column| column.ty).collect();
    let ask = |fields: Vec<Field>, query: &dyn Fn(usize, Flavor, &Target) -> String| -> Result<Vec<Batch>, Error> {
        let fields: Arc<[Field]> = fields.into();
        let tasks = remote.iter().enumerate().map(|(position, &index)| {
            task(run, table, index, &fields, &|flavor, target| query(position, flavor, target))
        });
        let finished = tracker::run(&tasks.collect::<Result<Vec<_>, _>>().or_fail()?, stop, &mut |_| {}).or_fail()?;
        finished.iter().flat_map(|task| task.rows.batches()).map(OrFail::or_fail).collect()
    };
    let field = |ty: Type| Field { name: "sample".into(), ty };

    let counts = ask(vec![field(Type::BigInt)], &|_, flavor, target| statistics::count_query(flavor, target))?;
    let counts: Vec<u64> = counts.iter().map(|batch| batch.columns[0].value(0).to_bits().unwrap_or(0) as u64).collect();
    let mut total: u64 = counts.iter().sum();
    let share = (SAMPLE_ROWS / total.max(1) as f64).min(1.0);
    let sampled = ask(types.iter().copied().map(field).collect(), &|position, flavor, target| {
        statistics::sample_query(flavor, target, counts[position], share)
    });
    // A value with no FunSQL form is an error only for a query that reads it.
    let mut sample = sampled.unwrap_or_default();
    run.check_cancel()?;
    for index in local {
        let stored = run.state.snapshot(&table.shard(index))?.statistics().map_err(Error::from_store)?;
        total += stored.rows;
        let mut batch = Batch::new(types.iter().copied());
        for row in 0..stored.columns.first().map_or(0, |column| column.sample.len()) {
            batch.push(&stored.columns.iter().map(|column| column.sample[row].borrowed()).collect::<Vec<_>>());
        }
        sample.push(batch);
    }
    if table.has_copies() {
        total = (total as f64 * keep_originals(&mut sample)) as u64;
    }
    let gathered = Arc::new(statistics::estimate(total, table.columns.len(), &sample));
    run.shared.servers.set_statistics(table.id, gathered.clone());
    Ok(gathered)
}

fn task(
    run: &Run<'_>,
    table: &Arc<Table>,
    index: usize,
    fields: &Arc<[Field]>,
    query: &dyn Fn(Flavor, &Target) -> String,
) -> Result<Task, ClusterError> {
    let choices = super::fragment::reachable(run, table.connections(index), |run, server| {
        let select = query(server.profile(&run.stop())?.flavor, &run.binding(&table.shard(index), &server)?.target);
        Ok(Some((server, Arc::new(Work { inputs: Vec::new(), select, joined: None, reads_segments: false }))))
    })?;
    Ok(Task { group: 0, subject: subject(table, index), fields: fields.clone(), choices })
}

/// Takes the copies out of a sample of an RREF table, and gives the share that is left.
fn keep_originals(sample: &mut [Batch]) -> f64 {
    let before: usize = sample.iter().map(|batch| batch.rows).sum();
    for batch in sample.iter_mut() {
        let is_original = |&row: &usize| batch.row(row).last() == Some(Value::Bool(false));
        *batch = rows::take(batch, &(0..batch.rows).filter(is_original).collect::<Vec<_>>());
    }
    sample.iter().map(|batch| batch.rows).sum::<usize>().max(1) as f64 / before.max(1) as f64
}
