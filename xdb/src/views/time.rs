//! Takes a state to the present: rows past their retention period go, and views over windows of time move on.
//!
//! Nothing runs in the background. Each statement does this for the tables that it uses, and one that writes commits it.

use xdb_frontend::Checked;
use xdb_ir::catalog::{Table, TableId};
use xdb_ir::scalar::{self, Argument, Env, FunctionTable};
use xdb_ir::statement::Statement;
use xdb_ir::value::MICROS_PER_DAY;
use xdb_ir::view::Retention;
use xdb_ir::{Expr, Type, Value};

use super::{Due, maintain};
use crate::cluster::plans;
use crate::database::State;
use crate::error::Error;
use crate::pipeline::Run;

/// The state on which a statement is to run, unless the run's own will do.
pub(crate) fn for_statement(run: &Run<'_>, checked: &Checked) -> Result<Option<State>, Error> {
    if !has_any(run) {
        return Ok(None);
    }
    // A new declaration may lengthen a period, which must not bring rows back.
    if !checked.catalog.declares_the_same(&run.state.catalog) {
        return present(run, &|_| true);
    }
    let target = match &checked.statement {
        // Old rows matter only to the keys, and leaving them spares a transaction its conflicts with others that add.
        Statement::Insert { table, .. } | Statement::Load { table, .. } => {
            Some(table.id).filter(|_| !(run.in_transaction && table.keys.is_empty()))
        }
        _ => None,
    };
    let scanned = checked.statement.plan().into_iter().flat_map(plans::scans).map(|(_, table)| table.id);
    for_tables(run, scanned.chain(target))
}

pub(crate) fn for_tables(run: &Run<'_>, tables: impl IntoIterator<Item = TableId>) -> Result<Option<State>, Error> {
    let used = run.shared.definitions.of(&run.state.catalog).with_sources(tables);
    present(run, &|table| used.contains(&table))
}

/// The run's state with the chosen tables and views at the run's time, if that makes a difference.
pub(crate) fn present(run: &Run<'_>, is_chosen: &dyn Fn(TableId) -> bool) -> Result<Option<State>, Error> {
    if !has_any(run) {
        return Ok(None);
    }
    let (before, mut next) = (run.state, run.state.clone());
    for (table, retention) in before.catalog.retentions().filter(|(table, _)| is_chosen(table.id)) {
        if let Some(oldest) = oldest_kept(table, retention, &run.env) {
            let rows = before.snapshot(table)?.delete_below(retention.column, oldest);
            next.tables.insert(table.id, rows.map_err(Error::from_store)?);
        }
    }
    maintain(run, before, &mut next, Due::Clocks(is_chosen))?;
    let is_same = next.tables.iter().all(|(id, rows)| before.tables.get(id).is_some_and(|old| old.is_same(rows)));
    Ok((!is_same).then_some(next))
}

fn has_any(run: &Run<'_>) -> bool {
    let catalog = &run.state.catalog;
    let has_timed_view = || run.shared.definitions.of(catalog).sound.iter().any(|view| view.plans.is_timed);
    catalog.retentions().next().is_some() || (catalog.maintained_views().next().is_some() && has_timed_view())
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
