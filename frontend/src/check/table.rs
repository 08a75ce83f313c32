//! CREATE TABLE, and the columns and keys that it and ALTER TABLE declare.

use std::sync::Arc;

use itertools::Itertools;
use xdb_grammar::ast::{self, ConstraintKind, TableSource};
use xdb_ir::catalog::{Column, Key as TableKey, Table};
use xdb_ir::statement::Statement;

use super::Checker;
use super::define::Creation;
use crate::Code;
use crate::catalog::{Kind, Object, StoredTable};
use crate::lower::{Lowered, Unknown, all};
use crate::names::same;

impl<'a> Checker<'a> {
    pub(super) fn create_table(&mut self, create: &'a ast::CreateTable) -> Lowered<Statement> {
        let span = create.name.span();
        if create.temporary {
            self.lower.unsupported(span, "a temporary table");
        }
        let (key, name) = self.new_name(Kind::Relation, &create.name)?;
        let creation = self.creation(&key, "table", create.if_exists, &create.name)?;
        let replaces = match creation {
            Creation::Skip => return Ok(Statement::Nothing),
            Creation::Replace(Object::Table(old)) => Some(old.table.clone()),
            _ => None,
        };
        let mut stored = StoredTable::new(Table::local(self.environment.new_table, name, Vec::new()));
        let mut rows = None;
        match &create.source {
            TableSource::Columns { columns, constraints } => {
                if columns.is_empty() {
                    return Err(self.lower.error(Code::InvalidDefinition, span, "a table needs a column"));
                }
                self.lower.require_width(columns.len(), span)?;
                self.lower.require_distinct("column", columns.iter().map(|column| &column.name));
                all(columns.iter().map(|column| self.add_column(&mut stored, column)))?;
                all(constraints.iter().map(|constraint| self.add_constraint(&mut stored, constraint)))?;
            }
            TableSource::Query { columns, query, with_data } => {
                let mut result = self.lower.query(query);
                self.lower.rename(&mut result, columns);
                for (name, ty) in self.result_columns(&result, span)? {
                    stored.push_column(Column::new(name, ty), None);
                }
                rows = Some(self.lower.finish(&result)?).filter(|_| *with_data);
            }
        }
        self.place(&mut stored, &create.placement)?;
        stored.retention =
            create.retention.as_ref().map(|written| self.retention(&stored.table, written)).transpose()?;
        if replaces.is_some() {
            self.require_unfollowed(&key, span)?;
        }
        let table = stored.table.clone();
        self.put(key, Object::Table(Arc::new(stored)), &creation, span)?;
        Ok(Statement::CreateTable { table, rows, replaces })
    }

    pub(super) fn add_column(&mut self, stored: &mut StoredTable, written: &'a ast::ColumnDef) -> Lowered<()> {
        let declared = self.lower.declared_type(&written.type_name)?;
        let mut column = Column {
            nullable: !written.not_null,
            store_as: declared.store_as(),
            ..Column::new(written.name.text.as_str(), declared.ty())
        };
        if let Some(collation) = &written.collation {
            self.lower.collation(collation)?;
        }
        column.default =
            written.default.as_ref().map(|default| self.lower.default_value(default, &column)).transpose()?;
        stored.push_column(column, written.default.as_ref().map(|default| self.written(default)));
        Ok(())
    }

    /// An expression's text.
    pub(super) fn written(&self, expr: &ast::Expr) -> Arc<str> {
        self.text[expr.span.range()].into()
    }

    pub(super) fn add_constraint(&mut self, stored: &mut StoredTable, constraint: &ast::Constraint) -> Lowered<()> {
        let (names, primary) = match &constraint.kind {
            ConstraintKind::PrimaryKey(names) => (names, true),
            ConstraintKind::Unique(names) => (names, false),
            ConstraintKind::Check(_) => return Err(self.lower.unsupported(constraint.span, "a CHECK constraint")),
            ConstraintKind::ForeignKey { .. } => return Err(self.lower.unsupported(constraint.span, "a foreign key")),
        };
        let table = Arc::make_mut(&mut stored.table);
        let columns = self.lower.column_positions(table, names)?;
        if primary && table.keys.iter().any(|key| key.primary) {
            return Err(self.lower.error(
                Code::InvalidDefinition,
                constraint.span,
                "a table can have only one primary key",
            ));
        }
        for &position in &columns {
            self.lower.require_comparable(table.columns[position].ty, constraint.span, "a key")?;
            table.columns[position].nullable &= !primary;
        }
        let is_free = |name: &str| !stored.key_names.iter().any(|taken| same(taken, name));
        let name = match &constraint.name {
            Some(name) if is_free(&name.text) => name.text.clone(),
            Some(name) => {
                return Err(self.lower.error(
                    Code::AlreadyExists,
                    name.span,
                    format!("the constraint `{name}` already exists"),
                ));
            }
            None => {
                let suffix = if primary {
                    "pkey".to_owned()
                } else {
                    columns.iter().map(|&c| &*table.columns[c].name).chain(["key"]).join("_")
                };
                let stem = format!("{}_{suffix}", table.name.name);
                let numbered = (1..).map(|number| format!("{stem}{number}"));
                [stem.clone()].into_iter().chain(numbered).find(|name| is_free(name)).ok_or(Unknown)?
            }
        };
        table.keys.push(TableKey { columns, primary });
        stored.key_names.push(name.into());
        Ok(())
    }
}
