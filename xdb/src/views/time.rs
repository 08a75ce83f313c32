//! Takes a state to the present: rows past their retention period go, and views over windows of time move on.
//!
//! Nothing runs in the background. Each statement does this for the tables that it uses, and one that writes commits it.

use rustc_hash::FxHashSet;
use xdb_frontend::Checked;
use xdb_ir::catalog::{Table, TableId};
use xdb_ir::scalar::{self, Argument, Env, FunctionTable};
use xdb_ir::statement::Statement;
use xdb_ir::value::MICROS_PER_DAY;
use xdb_ir::view::Retention;
use xdb_ir::{Expr, Type, Value};

use super::record::{Built, with_readers, with_sources};
use super::{Due, maintain};
use crate::cluster::plans;
use crate::database::State;
use crate::error::Error;
use crate::pipeline::Run;
use crate::storage::local_shards;

/// The state on which a statement is to run, unless the run's own will do.
pub(crate) fn for_statement(run: &Run<'_>, checked: &Checked) -> Result<Option<State>, Error> {
    if !has_any(run.state) {
        return Ok(None);
    }
    let records = &run.state.records;
    let scanned = checked.statement.plan().into_iter().flat_map(plans::scans).map(|(_, table)| table.id);
    let read = with_sources(records, scanned);
    let mut used = read.clone();
    match &checked.statement {
        // A new declaration may lengthen a period, which must not bring rows back.
        _ if !checked.catalog.declares_the_same(&run.state.catalog) => return present(run, &|_| true, &read),
        Statement::Insert { table, .. }
        | Statement::Load { table, .. }
        | Statement::Update { table, .. }
        | Statement::Delete { table, .. } => {
            used.extend(local_shards(table).flat_map(|shard| with_readers(records, shard.id)));
            // Leaving the old rows, which matter only to keys, spares a transaction conflicts with others that add.
            if run.in_transaction && table.keys.is_empty() && !read.contains(&table.id) {
                used.remove(&table.id);
            }
        }
        _ => {}
    }
    present(run, &|table| used.contains(&table), &read)
}

/// The run's state with a table or view at the run's time, if that makes a difference.
pub(super) fn for_table(run: &Run<'_>, table: TableId) -> Result<Option<State>, Error> {
    let read = with_sources(&run.state.records, [table]);
    present(run, &|table| read.contains(&table), &read)
}

/// The same with the old rows gone from the tables that `expire`, and the views that are `read` true.
pub(super) fn present(
    run: &Run<'_>,
    expires: &dyn Fn(TableId) -> bool,
    read: &FxHashSet<TableId>,
) -> Result<Option<State>, Error> {
    if !has_any(run.state) {
        return Ok(None);
    }
    let (before, mut next) = (run.state, run.state.clone());
    for (table, retention) in before.catalog.retentions().filter(|(table, _)| expires(table.id)) {
        if let Some(oldest) = oldest_kept(table, retention, &run.env) {
            let rows = before.snapshot(table)?.delete_below(retention.column, oldest);
            next.tables.insert(table.id, rows.map_err(Error::from_store)?);
        }
    }
    maintain(run, before, &mut next, Due::Time { read })?;
    let is_same = next.tables.iter().all(|(id, rows)| before.tables.get(id).is_some_and(|old| old.is_same(rows)));
    Ok((!is_same).then_some(next))
}

fn has_any(state: &State) -> bool {
    let mut views = Built::all(&state.records).flatten();
    state.catalog.retentions().next().is_some() || views.any(|built| built.is_stale || built.is_timed())
}

/// The least value of the column that is retained, unless the period reaches back past all of them.
fn oldest_kept(table: &Table, Retention { column, period }: Retention, env: &Env) -> Option<i64> {
    let operands = [
        Expr::literal(Value::Timestamp(env.now), Type::Timestamp),
        Expr::literal(Value::Interval(period), Type::Interval),
    ];
    let difference = FunctionTable::builtin().resolve("-", operands.map(Argument::Typed).into()).ok()?;
    let micros = scalar::evaluate(&difference, &|_| Value::Null, env).ok()?.to_bits()? as i64;
    Some(if table.columns[column].ty == Type::Date { -(-micros).div_euclid(MICROS_PER_DAY) } else { micros })
}
