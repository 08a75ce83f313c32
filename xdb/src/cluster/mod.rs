//! Runs statements on tables that are on servers: the place where the planner, the SQL emitter and the connectors meet.
//!
//! A query on one connection runs there whole. Any other is planned in fragments, which `execution` gives to the
//! tracker; what no server can do exactly runs in local kernels, on rows fetched for it. All that a statement writes
//! goes through one `writer`, and so through one transaction across the servers.

mod change;
pub(crate) mod decisions;
mod declarations;
mod definition;
mod edits;
mod execution;
mod fragment;
mod held;
mod indexes;
mod labels;
mod making;
mod ownership;
mod piece;
pub(crate) mod planning;
pub(crate) mod plans;
mod references;
mod sampling;
mod segments;
mod servers;
mod shard;
mod whole;
mod writer;

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

pub use declarations::schema;
pub(crate) use held::scratch_table;
pub(crate) use servers::Servers;
pub(crate) use writer::Aftermath;
use xdb_column::Batch;
use xdb_frontend::Checked;
use xdb_ir::catalog::{Placement, Table};
use xdb_ir::statement::{Dropped, Statement};
use xdb_ir::{Op, Plan, ScanField};

use self::execution::Execution;
use self::segments::Upkeep;
use self::whole::Whole;
use self::writer::Writer;
use crate::database::State;
use crate::error::{Error, Fault};
use crate::pipeline::Run;

type Deliver<'a> = &'a mut (dyn FnMut(usize, Batch) -> ControlFlow<()> + Send);

/// Whether the plan scans a table that local kernels cannot read as one, and so is for [`evaluate`].
pub(crate) fn reads_servers(plan: &Plan) -> bool {
    // A row id names a row of one partition.
    let has_row_ids = |op: &Op| match op {
        Op::Scan { columns, .. } => columns.iter().any(|(_, field)| *field == ScanField::RowId),
        _ => false,
    };
    plans::scans(plan).any(|(node, table)| is_placed(table) && (!table.is_local() || has_row_ids(&plan[node].op)))
}

/// Delivers the rows of each output in turn. `Break` says that `deliver` ended it.
pub(crate) fn evaluate(run: &mut Run<'_>, plan: Plan, deliver: Deliver<'_>) -> Result<ControlFlow<()>, Error> {
    let shards = plans::scans(&plan).flat_map(|(_, table)| crate::storage::local_shards(table));
    run.read.extend(shards.map(|shard| shard.id));
    Execution::new(run).evaluate(plan, deliver)
}

/// How the plan would run and, with `analyze`, what each of its fragments did when it ran.
pub(crate) fn explain(run: &Run<'_>, plan: &Plan, analyze: bool) -> Result<String, Error> {
    let mut text = match Whole::of(run, &Statement::Query(plan.clone()), None)? {
        Some(whole) => whole.to_string(),
        None => {
            let program = planning::plan(run, plan.clone(), None)?;
            format!("{program}{}", segments::remarks(run, &program))
        }
    };
    if analyze {
        let (mut execution, mut rows, started) = (Execution::new(run), 0, Instant::now());
        let _ = execution.evaluate(plan.clone(), &mut |_, batch| {
            rows += batch.rows;
            ControlFlow::Continue(())
        })?;
        text += &format!("{}rows: {rows}, running: {:.1?}\n", execution.report, started.elapsed());
    }
    Ok(text)
}

/// Runs the plan, and gives the report of its tasks and the rows of each fragment of its first program, by root.
pub(crate) fn measure(run: &Run<'_>, plan: &Plan) -> Result<(String, Vec<(xdb_ir::NodeId, u64)>), Error> {
    let mut execution = Execution::new(run);
    let _ = execution.evaluate(plan.clone(), &mut |_, _| ControlFlow::Continue(()))?;
    Ok((execution.report, execution.first_sizes))
}

/// Whether the statement changes something on a server or in a partitioned table, and so is for [`write`].
pub(crate) fn writes_servers(statement: &Statement) -> bool {
    match statement {
        Statement::CreateStorageView { table, .. } => segments::has_servers(table),
        Statement::DropStorageViews(list) => list.iter().any(|(table, _)| segments::has_servers(table)),
        Statement::CreateConnection(_) => true,
        _ => drops_connection(statement) || targets(statement).into_iter().any(is_placed),
    }
}

fn drops_connection(statement: &Statement) -> bool {
    matches!(statement, Statement::Drop(all) if all.iter().any(|object| matches!(object, Dropped::Connection(_))))
}

/// The tables that a statement changes.
fn targets(statement: &Statement) -> Vec<&Arc<Table>> {
    match statement {
        Statement::Insert { table, .. }
        | Statement::Update { table, .. }
        | Statement::Delete { table, .. }
        | Statement::CreateIndex { table, .. }
        | Statement::CreateStorageView { table, .. }
        | Statement::Load { table, .. } => vec![table],
        Statement::CreateTable { table, replaces, .. } => replaces.iter().chain([table]).collect(),
        Statement::AlterTable(alter) => vec![&alter.before],
        Statement::Truncate(tables) | Statement::Analyze(tables) => tables.iter().collect(),
        Statement::Drop(objects) => objects
            .iter()
            .filter_map(|object| if let Dropped::Table(table) = object { Some(table) } else { None })
            .collect(),
        Statement::DropIndexes(list) => list.iter().map(|(table, _)| table).collect(),
        Statement::DropStorageViews(list) => list.iter().map(|(table, _)| table).collect(),
        _ => Vec::new(),
    }
}

/// Refuses what a ROLLBACK could not take back, and notes the tables on which the statement's outcome may depend.
fn join_transaction(run: &mut Run<'_>, statement: &Statement) -> Result<(), Error> {
    if matches!(statement, Statement::CreateConnection(_) | Statement::Analyze(_)) {
        return Ok(());
    }
    let targets = targets(statement);
    if drops_connection(statement) || targets.iter().any(|table| segments::has_servers(table)) {
        let message = "a connection, or a table that is on servers, cannot be changed between BEGIN and COMMIT";
        return Err(Error::new(Fault::NotSupported, message));
    }
    // Where rows belong depends on the tables that REF and RREF link, in either direction.
    let mut linked = Vec::from_iter(targets.iter().map(|table| table.id));
    let tables = run.state.catalog.tables().chain(targets.iter().copied());
    let links = tables.filter_map(|table| Some((table.id, table.partitioning()?.reference()?.table)));
    let links = Vec::from_iter(links.flat_map(|(a, b)| [(a, b), (b, a)]));
    while let Some(&(_, next)) = links.iter().find(|(from, to)| linked.contains(from) && !linked.contains(to)) {
        linked.push(next);
    }
    linked.extend(statement.plan().into_iter().flat_map(plans::scans).map(|(_, table)| table.id));
    let read = run.state.catalog.tables().filter(|table| linked.contains(&table.id));
    run.read.extend(read.flat_map(crate::storage::local_shards).map(|shard| shard.id));
    Ok(())
}

/// Gives the next state. What it changes on servers is committed by then, or left to the run's [`Aftermath`].
pub(crate) fn write(run: &mut Run<'_>, checked: Checked) -> Result<State, Error> {
    if run.in_transaction {
        join_transaction(run, &checked.statement)?;
    }
    if let Statement::Insert { .. }
    | Statement::Load { .. }
    | Statement::Update { .. }
    | Statement::Delete { .. }
    | Statement::Truncate(_) = checked.statement
    {
        targets(&checked.statement).into_iter().try_for_each(|table| labels::require_followers(run, table))?;
    }
    let mut writer = Writer::new(run, State { catalog: checked.catalog, ..run.state.clone() }, &checked.statement);
    let changed = match &checked.statement {
        Statement::Insert { table, rows, listed } => {
            Some(change::insert(&mut writer, &checked.statement, table, rows, listed)?)
        }
        Statement::Load { table, columns, file, partition } => {
            Some(change::load(&mut writer, table, columns.as_deref(), *partition, file)?)
        }
        Statement::Update { table, rows, assigned } => {
            Some(change::modify(&mut writer, &checked.statement, table, rows, assigned)?)
        }
        Statement::Delete { table, rows } => Some(change::modify(&mut writer, &checked.statement, table, rows, &[])?),
        Statement::Truncate(tables) => change::truncate(&mut writer, tables).map(|()| None)?,
        Statement::CreateTable { table, rows, replaces } => {
            let ((state, aftermath), count) =
                definition::create_table(writer, table, rows.as_ref(), replaces.as_ref())?;
            (run.summary.rows_changed, run.aftermath) = (count, aftermath);
            return Ok(state);
        }
        Statement::AlterTable(alter) => definition::alter_table(run, alter).map(|()| None)?,
        Statement::Drop(objects) => definition::drop_all(&mut writer, objects).map(|()| None)?,
        Statement::CreateConnection(connection) => {
            definition::create_connection(&mut writer, connection).map(|()| None)?
        }
        Statement::CreateStorageView { .. } | Statement::DropStorageViews(_) => {
            segments::define(run, &checked.statement).map(|()| None)?
        }
        Statement::CreateIndex { table, index } => indexes::create(&mut writer, table, index).map(|()| None)?,
        Statement::DropIndexes(list) => {
            list.iter().try_for_each(|(table, index)| indexes::remove(&mut writer, table, index)).map(|()| None)?
        }
        Statement::Analyze(tables) => sampling::analyze(run, tables).map(|()| None)?,
        _ => return Err(Error::new(Fault::Internal, "a statement was taken for one that writes to servers")),
    };
    writer.upkeep = Upkeep::after(writer.run, &checked.statement);
    let (state, aftermath) = writer.commit()?;
    (run.summary.rows_changed, run.aftermath) = (changed, aftermath);
    Ok(state)
}

fn is_placed(table: &Arc<Table>) -> bool {
    !matches!(table.placement, Placement::Local | Placement::Files(_))
}
