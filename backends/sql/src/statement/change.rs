//! INSERT, UPDATE and DELETE.
//!
//! UPDATE and DELETE keep their plain form when they only filter their table. Otherwise they join it, by row ids, to
//! the query that finds the changes. MariaDB takes no WITH clause before either, so neither has one.

use itertools::Itertools;
use xdb_ir::catalog::Table;
use xdb_ir::{CastMode, ColumnId, ExprKind, NodeId, Op, Output, Plan};

use super::Written;
use crate::query::{Block, Builder, Item, Sharing, conditions_clause};
use crate::sql::{Form, Sql};
use crate::{Dialect, Emitter, Result, layout};

pub(super) fn insert(emitter: Emitter<'_>, table: &Table, rows: &Plan, listed: &[usize]) -> Result<Written> {
    // The server's own defaults fill the other columns.
    let positions = if listed.is_empty() { (0..table.columns.len()).collect() } else { listed.to_vec() };
    let names = emitter.column_names(table)?;
    let list = positions.iter().map(|&position| &names[position]).join(", ");
    let start = format!("INSERT INTO {} ({list})", emitter.table_name(table)?);
    let (rows, output) = for_storing(rows, &positions);
    emitter.attempt(&rows, &[output], |plan, outputs| {
        let mut builder = Builder::new(emitter, plan, outputs, Sharing::CommonTables);
        let source = match constant_rows(emitter.dialect, plan, &outputs[0])? {
            Some(rows) => layout::clause("VALUES", &rows),
            None => {
                let block = builder.block(outputs[0].node)?;
                let items = outputs[0].columns.iter().map(|(_, column)| Item::unnamed(block.columns[column].clone()));
                let items = items.collect_vec();
                builder.whole(block, &items)?
            }
        };
        Ok(Written::by(builder, format!("{start}\n{source}")))
    })
}

/// On a server, a materialized view is a table. Other clients see its old rows until they see all the new ones.
pub(super) fn refresh(emitter: Emitter<'_>, table: &Table, rows: &Plan) -> Result<Written> {
    let filled = insert(emitter, table, rows, &[])?;
    let mut written = Written { settings: filled.settings, ..Written::of("BEGIN".to_owned()) };
    written.push(format!("DELETE FROM {}", emitter.table_name(table)?));
    written.commands.extend(filled.commands);
    written.push("COMMIT".to_owned());
    Ok(written)
}

pub(super) fn update(emitter: Emitter<'_>, table: &Table, rows: &Plan, assigned: &[usize]) -> Result<Written> {
    let (dialect, name, names) = (emitter.dialect, emitter.table_name(table)?, emitter.column_names(table)?);
    let positions = [0].into_iter().chain(assigned.iter().map(|position| position + 1)).collect_vec();
    let (rows, with_ids) = for_storing(rows, &positions);
    let targets = assigned.iter().map(|&position| &names[position]).collect_vec();

    let values = Output { columns: with_ids.columns[1..].to_vec(), ..with_ids.clone() };
    if let Some((builder, block)) = filtered(emitter, table, &rows, &values) {
        let values = values.columns.iter().map(|(_, column)| &block.columns[column].text).collect_vec();
        // MySQL's assignments see those before them.
        let reads_earlier = |(position, value): (usize, &&String)| {
            targets[..position].iter().any(|target| value.contains(&format!(".{target}")))
        };
        if dialect != Dialect::MySql || !values.iter().enumerate().any(reads_earlier) {
            let assignments = targets.iter().zip(values).map(|(target, value)| format!("{target} = {value}"));
            let lines = [format!("UPDATE {}", block.from.items[0]), layout::clause("SET", &assignments.collect_vec())];
            let sql = lines.into_iter().chain(conditions_clause("WHERE", &block.conditions)).join("\n");
            return Ok(Written::by(builder, sql));
        }
    }
    joined(emitter, table, &rows, with_ids, |changes, is_same| {
        let prefix = if dialect.is_mysql() { "target." } else { "" };
        let assignment = |(target, number)| format!("{prefix}{target} = changes.value_{number}");
        let set = layout::clause("SET", &targets.iter().zip(1..).map(assignment).collect_vec());
        match dialect {
            Dialect::Postgres => format!("UPDATE {name} AS target\n{set}\nFROM {changes}\nWHERE {is_same}"),
            _ => format!("UPDATE {name} AS target\nJOIN {changes} ON {is_same}\n{set}"),
        }
    })
}

pub(super) fn delete(emitter: Emitter<'_>, table: &Table, rows: &Plan) -> Result<Written> {
    let (name, with_ids) = (emitter.table_name(table)?, rows.outputs[0].clone());
    let nothing = Output { columns: Vec::new(), ..with_ids.clone() };
    let needs_no_alias = |block: &Block| emitter.dialect != Dialect::MariaDb || name.ends_with(&block.from.aliases[0]);
    if let Some((builder, block)) = filtered(emitter, table, rows, &nothing).filter(|(_, block)| needs_no_alias(block))
    {
        let source = if emitter.dialect == Dialect::MariaDb { &name } else { &block.from.items[0] };
        let sql = [format!("DELETE FROM {source}")].into_iter().chain(conditions_clause("WHERE", &block.conditions));
        return Ok(Written::by(builder, sql.into_iter().join("\n")));
    }
    joined(emitter, table, rows, with_ids, |changes, is_same| match emitter.dialect {
        Dialect::Postgres => format!("DELETE FROM {name} AS target\nUSING {changes}\nWHERE {is_same}"),
        _ => format!("DELETE target FROM {name} AS target\nJOIN {changes} ON {is_same}"),
    })
}

/// The block of an output that is only a filter of the table, if it is that and the server takes it so.
fn filtered<'a>(emitter: Emitter<'a>, table: &Table, plan: &'a Plan, output: &Output) -> Option<(Builder<'a>, Block)> {
    let scans_table =
        |node: &NodeId| matches!(&plan[*node].op, Op::Scan { table: scanned, .. } if scanned.id == table.id);
    // MySQL's subqueries cannot read the table that is being changed.
    if emitter.dialect == Dialect::MySql && plan.post_order([output.node]).into_iter().filter(scans_table).count() > 1 {
        return None;
    }
    let mut builder = Builder::new(emitter, plan, std::slice::from_ref(output), Sharing::Inline);
    let block = builder.block(output.node).ok()?;
    let is_table = block.from.aliases.len() == 1 && !block.from.items[0].starts_with('(');
    (block.is_simple() && is_table).then_some((builder, block))
}

/// `statement` is given the subquery `changes`, and the condition that pairs its rows with those of `target`.
fn joined(
    emitter: Emitter<'_>,
    table: &Table,
    rows: &Plan,
    output: Output,
    statement: impl Fn(&str, &Sql) -> String,
) -> Result<Written> {
    emitter.attempt(rows, &[output], |plan, outputs| {
        let mut builder = Builder::new(emitter, plan, outputs, Sharing::CommonTables);
        let mut block = builder.block(outputs[0].node)?;
        let item = |(number, (_, column)): (usize, &(_, ColumnId))| Item {
            name: Some(if number == 0 { "row_id".to_owned() } else { format!("value_{number}") }),
            value: block.columns[column].clone(),
        };
        let items = outputs[0].columns.iter().enumerate().map(item).collect_vec();
        // A LIMIT makes MySQL find all the changes before it makes the first.
        if emitter.dialect.is_mysql() {
            block.slice.limit.get_or_insert(u64::MAX);
        }
        let changes = format!("{} AS changes", layout::block(&builder.whole(block, &items)?));
        let is_same = builder.row_id(table, "target")?.compare("=", &Sql::column("changes", "row_id", Form::Derived));
        let sql = statement(&changes, &is_same);
        Ok(Written::by(builder, sql))
    })
}

/// These columns of a plan's output, without the last check of each text's length, which the server makes itself.
fn for_storing(rows: &Plan, positions: &[usize]) -> (Plan, Output) {
    let (mut plan, mut output) = (rows.clone(), rows.outputs[0].clone());
    output.columns = positions.iter().map(|&position| output.columns[position].clone()).collect();
    let (Op::Project { columns }, inputs) = (rows[output.node].op.clone(), rows[output.node].inputs.clone()) else {
        return (plan, output);
    };
    let mut kept = Vec::new();
    for (column, mut expr) in columns {
        let ExprKind::Cast(operand, CastMode::Assignment) = &expr.kind else {
            kept.push((column, expr));
            continue;
        };
        if operand.ty.is_text() && matches!(expr.ty, xdb_ir::Type::Varchar(_)) {
            expr = (**operand).clone();
        }
        let unchecked = plan.new_column(plan.column_name(column).clone(), expr.ty);
        output.columns.iter_mut().filter(|(_, source)| *source == column).for_each(|(_, source)| *source = unchecked);
        kept.push((unchecked, expr));
    }
    output.node = plan.add(Op::Project { columns: kept }, inputs);
    (plan, output)
}

/// Each row in parentheses, if the output only picks columns of constant rows.
fn constant_rows(dialect: Dialect, plan: &Plan, output: &Output) -> Result<Option<Vec<String>>> {
    let (mut node, mut wanted) = (output.node, output.columns.iter().map(|(_, column)| *column).collect_vec());
    while let Op::Project { columns } = &plan[node].op {
        let source = |column: &ColumnId| columns.iter().find(|(id, _)| id == column)?.1.as_column();
        let Some(sources) = wanted.iter().map(source).collect() else { return Ok(None) };
        (node, wanted) = (plan[node].inputs[0], sources);
    }
    let Op::Values { columns, rows } = &plan[node].op else { return Ok(None) };
    let positions = wanted.iter().filter_map(|column| columns.iter().position(|id| id == column)).collect_vec();
    let row = |row: &Vec<_>| {
        let cells = positions
            .iter()
            .map(|&position| dialect.plain_literal(&row[position], plan.column_type(columns[position])));
        Ok(format!("({})", cells.collect::<Result<Vec<_>>>()?.join(", ")))
    };
    Ok(Some(rows.iter().map(row).collect::<Result<Vec<_>>>()?).filter(|rows| !rows.is_empty()))
}
