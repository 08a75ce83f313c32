//! CREATE EXTERNAL TABLE and REFRESH. Columns that are inferred are then part of the declaration, as if written.

use std::sync::Arc;

use xdb_grammar::ast::{self, Name};
use xdb_ir::catalog::{Column, Placement, Table};
use xdb_ir::statement::Statement;

use super::Checker;
use super::define::Creation;
use crate::catalog::{Kind, Object, StoredTable};
use crate::lower::{Lowered, all};
use crate::{Code, FileQuestion};

impl<'a> Checker<'a> {
    pub(super) fn create_external_table(&mut self, create: &'a ast::CreateExternalTable) -> Lowered<Statement> {
        let span = create.name.span();
        let (key, name) = self.new_name(Kind::Relation, &create.name)?;
        let creation = self.creation(&key, "table", create.if_exists, &create.name)?;
        let replaces = match creation {
            Creation::Skip => return Ok(Statement::Nothing),
            Creation::Replace(Object::Table(old)) => Some(old.table.clone()),
            _ => None,
        };
        let written = self.lower.data_file(&create.location, &create.options);
        let needs_columns = create.columns.is_empty();
        let answer = self.lower.ask(FileQuestion { file: written.clone(), needs_columns });
        let file = answer.map_or(written, |answer| answer.file.clone());
        let (id, placement) = (self.environment.new_table, Placement::Files(Arc::new(file.clone())));
        let mut stored = StoredTable::new(Table { placement, ..Table::local(id, name, Vec::new()) });
        if needs_columns {
            for (name, ty) in &answer.ok_or_else(|| self.lower.unknown())?.columns {
                stored.push_column(Column::new(name.as_str(), *ty), None);
            }
        }
        self.lower.require_distinct("column", create.columns.iter().map(|column| &column.name));
        all(create.columns.iter().map(|column| match &column.default {
            Some(default) => Err(self.lower.unsupported(default.span, "a DEFAULT in an external table")),
            None => self.add_column(&mut stored, column),
        }))?;
        self.lower.require_width(stored.table.columns.len(), span)?;
        self.lower.give_types(&mut Arc::make_mut(&mut stored.table).columns, &file, &create.options)?;
        if replaces.is_some() {
            self.require_unfollowed(&key, span)?;
        }
        let table = stored.table.clone();
        self.put(key, Object::Table(Arc::new(stored)), &creation, span)?;
        Ok(Statement::CreateTable { table, rows: None, replaces })
    }

    pub(super) fn refresh(&mut self, name: &Name) -> Lowered<Statement> {
        let table = &self.lower.any_table(name)?.1.table;
        if table.files().is_none() {
            return Err(self.lower.error(Code::WrongKind, name.span(), format!("`{name}` is not an external table")));
        }
        Ok(Statement::Refresh(table.clone()))
    }
}
