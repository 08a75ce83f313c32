//! CREATE TABLE, ALTER TABLE and DROP.

use itertools::Itertools;
use xdb_ir::catalog::{Column, Key, Table};
use xdb_ir::scalar::{Coercion, coercion};
use xdb_ir::statement::{AlterTable, Dropped, TableChange};
use xdb_ir::{Expr, ExprKind, Op, Output, Plan};

use super::Written;
use crate::query::{Builder, Item, Sharing};
use crate::{Construct, Dialect, Emitter, Physical, Result, layout};

impl Dialect {
    /// The table's definition, with its keys and defaults. On MySQL its text columns compare by code point.
    pub fn create_table(self, table: &Table) -> Result<String> {
        Emitter::new(self).create_table(table)
    }

    /// What follows [`Dialect::create_table`] to give the table a comment.
    pub fn comment_on_table(self, table: &Table, comment: &str) -> Result<String> {
        let comment = self.plain_literal(&xdb_ir::Value::text(comment.to_owned()), xdb_ir::Type::Text)?;
        Ok(match self {
            Dialect::Postgres => format!(";\nCOMMENT ON TABLE {} IS {comment}", Emitter::new(self).table_name(table)?),
            _ => format!(" COMMENT = {comment}"),
        })
    }
}

impl Emitter<'_> {
    /// As [`Dialect::create_table`], under the table's physical names.
    pub fn create_table(self, table: &Table) -> Result<String> {
        let names = self.column_names(table)?;
        let columns = table.columns.iter().zip(&names).map(|(column, name)| self.column_definition(name, column));
        let lines: Vec<String> =
            columns.chain(table.keys.iter().map(|key| self.key_definition(table, key))).try_collect()?;
        Ok(format!("CREATE TABLE {} {}", self.table_name(table)?, layout::block(&lines.join(",\n"))))
    }

    fn column_definition(self, name: &str, column: &Column) -> Result<String> {
        let null = if column.nullable { "" } else { " NOT NULL" };
        let default = self.default_value(column)?.map(|value| format!(" DEFAULT {value}")).unwrap_or_default();
        Ok(format!("{name} {}{null}{default}", self.dialect.column_type(column.ty)?))
    }

    fn default_value(self, column: &Column) -> Result<Option<String>> {
        let Some(default) = &column.default else { return Ok(None) };
        let plan = Plan::default();
        let value = Builder::new(self, &plan, &[], Sharing::Inline).expr(default)?;
        // MySQL takes a bare default only for a number.
        let is_bare = value.constant().is_some() && (self.dialect != Dialect::MySql || column.ty.is_numeric());
        Ok(Some(if is_bare { value.text } else { format!("({value})") }))
    }

    fn key_definition(self, table: &Table, key: &Key) -> Result<String> {
        let names = self.column_names(table)?;
        let is_long = |&position: &usize| {
            self.dialect.column_type(table.columns[position].ty).is_ok_and(|ty| ty.starts_with("LONG"))
        };
        let kind = match (self.dialect, key.columns.iter().any(is_long)) {
            (Dialect::MySql, true) => {
                return self.dialect.refuse(Construct::Clause("KEY"), "its text must be a VARCHAR with a length there");
            }
            // MariaDB has no primary key of unlimited length, but a unique key on columns without NULLs means the same.
            (_, false) if key.primary => "PRIMARY KEY",
            _ => "UNIQUE",
        };
        Ok(format!("{kind} ({})", key.columns.iter().map(|&position| &names[position]).join(", ")))
    }
}

pub(super) fn create(
    emitter: Emitter<'_>,
    table: &Table,
    rows: Option<&Plan>,
    replaces: Option<&Table>,
) -> Result<Written> {
    let filled = |emitter: Emitter<'_>| match rows {
        Some(rows) => create_from_query(emitter, table, rows),
        None => emitter.create_table(table).map(Written::of),
    };
    let Some(old) = replaces else { return filled(emitter) };
    // The query may read the table that it replaces, so the new one takes its name last.
    let mut scratch = table.clone();
    scratch.name.name = emitter.dialect.label(&format!("xdb_new_{}", table.name.name.to_lowercase()), 63).into();
    let names = |wanted: &Table| match emitter.physical(wanted) {
        physical if wanted.id != table.id => physical,
        Some(physical) => Some(Physical { name: scratch.name.clone(), ..physical }),
        None => Some(Physical { name: scratch.name.clone(), columns: folded_columns(emitter.dialect, table) }),
    };
    let renamed = emitter.with_tables(&names);
    let mut written = filled(renamed)?;
    written.push(format!("DROP TABLE {}", emitter.table_name(old)?));
    written.push(format!("ALTER TABLE {} {}", renamed.table_name(table)?, rename(emitter, table)?));
    Ok(written)
}

/// One statement, so that a query which fails leaves no table.
fn create_from_query(emitter: Emitter<'_>, table: &Table, rows: &Plan) -> Result<Written> {
    let is_mysql = emitter.dialect.is_mysql();
    // MySQL takes the columns' definitions beside the query, and PostgreSQL takes their types from it.
    let start =
        if is_mysql { emitter.create_table(table)? } else { format!("CREATE TABLE {}", emitter.table_name(table)?) };
    emitter.attempt(rows, &rows.outputs, |plan, outputs| {
        let mut builder = Builder::new(emitter, plan, outputs, Sharing::CommonTables);
        let (block, mut items) = (builder.block(outputs[0].node)?, Vec::new());
        for (name, (_, column)) in emitter.column_names(table)?.into_iter().zip(&outputs[0].columns) {
            let value = &block.columns[column];
            let value =
                if is_mysql || value.is_column() { value.clone() } else { value.cast(plan.column_type(*column)) };
            items.push(Item { name: Some(name), value });
        }
        let select = builder.whole(block, &items)?;
        Ok(Written::by(builder, format!("{start} AS\n{select}")))
    })
}

pub(super) fn drop(emitter: Emitter<'_>, dropped: &[Dropped]) -> Result<Written> {
    let (dialect, mut written) = (emitter.dialect, Written::default());
    for object in dropped {
        written.push(match object {
            Dropped::Table(table) => format!("DROP TABLE {}", emitter.table_name(table)?),
            Dropped::View(name) => format!("DROP VIEW IF EXISTS {}", dialect.declared_table(name)?),
            Dropped::Schema(_) if dialect.is_mysql() => {
                let reason = "the server would also drop the tables in it that the program does not know";
                return dialect.refuse(Construct::Clause("SCHEMA"), reason);
            }
            Dropped::Schema(name) => format!("DROP SCHEMA {}", dialect.declared_name(name)?),
            _ => continue,
        });
    }
    Ok(written)
}

pub(super) fn alter(emitter: Emitter<'_>, alter: &AlterTable) -> Result<Written> {
    let (dialect, mut written, mut before) = (emitter.dialect, drop(emitter, &alter.dropped)?, &alter.before);
    for (change, after) in &alter.steps {
        let (old, new) = (emitter.column_names(before)?, emitter.column_names(after)?);
        let action = match *change {
            TableChange::Rename => rename(emitter, after)?,
            TableChange::AddColumn(position) => {
                let column = &after.columns[position];
                if dialect.is_mysql() && !column.nullable && column.default.is_none() {
                    return dialect
                        .refuse(Construct::Clause("ADD"), "the server would invent values for a NOT NULL column");
                }
                format!("ADD COLUMN {}", emitter.column_definition(&new[position], column)?)
            }
            TableChange::DropColumn(position) => format!("DROP COLUMN {}", old[position]),
            TableChange::RenameColumn(position) => format!("RENAME COLUMN {} TO {}", old[position], new[position]),
            TableChange::SetDefault(position) => match emitter.default_value(&after.columns[position])? {
                Some(value) => format!("ALTER COLUMN {} SET DEFAULT {value}", new[position]),
                None => format!("ALTER COLUMN {} DROP DEFAULT", new[position]),
            },
            TableChange::SetNullable(position) if !dialect.is_mysql() => {
                let verb = if after.columns[position].nullable { "DROP" } else { "SET" };
                format!("ALTER COLUMN {} {verb} NOT NULL", new[position])
            }
            TableChange::SetType(position) if !dialect.is_mysql() => {
                let conversion = conversion(emitter, alter, position)?;
                format!("ALTER COLUMN {} TYPE {} USING {conversion}", new[position], after.columns[position].ty)
            }
            TableChange::SetType(position) if !only_widens(alter, position) => {
                return dialect
                    .refuse(Construct::Clause("TYPE"), "the server converts values its own way, so it can only widen");
            }
            TableChange::SetNullable(position) | TableChange::SetType(position) => {
                format!("MODIFY COLUMN {}", emitter.column_definition(&new[position], &after.columns[position])?)
            }
            TableChange::AddKey(position) => format!("ADD {}", emitter.key_definition(after, &after.keys[position])?),
            TableChange::DropKey(_) => {
                return dialect.refuse(Construct::Clause("CONSTRAINT"), "only the server knows what it calls the key");
            }
        };
        written.push(format!("ALTER TABLE {} {action}", emitter.table_name(before)?));
        before = after;
    }
    Ok(written)
}

/// MySQL would move a table that is renamed without its schema, and PostgreSQL takes none.
fn rename(emitter: Emitter<'_>, table: &Table) -> Result<String> {
    let name = match emitter.physical(table) {
        _ if emitter.dialect.is_mysql() => emitter.table_name(table)?,
        Some(physical) => emitter.dialect.checked_name(&physical.name.name)?,
        None => emitter.dialect.declared_name(&table.name.name)?,
    };
    Ok(format!("RENAME TO {name}"))
}

fn folded_columns(dialect: Dialect, table: &Table) -> Vec<std::sync::Arc<str>> {
    table.columns.iter().map(|column| dialect.folded(&column.name).into()).collect()
}

/// The new value of the column whose type changes. It is known only if the statement changes nothing else.
fn new_value(alter: &AlterTable, position: usize) -> Option<(&Plan, Output, &Expr)> {
    let plan = alter.rows.as_ref().filter(|_| alter.steps.len() == 1)?;
    let output = Output { columns: vec![plan.outputs[0].columns[position].clone()], ..plan.outputs[0].clone() };
    let Op::Project { columns } = &plan[output.node].op else { return None };
    let (_, expr) = columns.iter().find(|(column, _)| *column == output.columns[0].1)?;
    Some((plan, output, expr))
}

fn conversion(emitter: Emitter<'_>, alter: &AlterTable, position: usize) -> Result<String> {
    let Some((plan, output, _)) = new_value(alter, position) else {
        return emitter.dialect.refuse(Construct::Clause("TYPE"), "a change of type needs an ALTER TABLE of its own");
    };
    let block = Builder::new(emitter, plan, std::slice::from_ref(&output), Sharing::Inline).block(output.node)?;
    Ok(block.columns[&output.columns[0].1].text.clone())
}

fn only_widens(alter: &AlterTable, position: usize) -> bool {
    let Some((plan, output, expr)) = new_value(alter, position) else { return false };
    let old = plan[plan[output.node].inputs[0]].columns.get(position).copied();
    match &expr.kind {
        ExprKind::Cast(operand, _) => {
            operand.as_column() == old && coercion(operand.ty, expr.ty) == Some(Coercion::Implicit)
        }
        _ => expr.as_column() == old,
    }
}
