//! CREATE EXTERNAL TABLE and REFRESH. Columns that are inferred are then part of the declaration, as if written.

use std::sync::Arc;

use xdb_grammar::Span;
use xdb_grammar::ast::{self, Name};
use xdb_ir::catalog::{Column, Placement, Table};
use xdb_ir::statement::{DataFile, Statement};

use super::Checker;
use super::define::Creation;
use crate::catalog::{Kind, Object, StoredTable};
use crate::lower::{Lowered, all};
use crate::names::same;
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
        let written = self.data_file(&create.location, &create.options);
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
        if let Some(option) = create.options.iter().find(|option| option.name.is("types")) {
            self.give_types(&mut stored, &file, option.name.span)?;
        }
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

    /// Applies the option `types`, each of whose values is a column's name and then its type.
    fn give_types(&mut self, stored: &mut StoredTable, file: &DataFile, span: Span) -> Lowered<()> {
        let columns = &mut Arc::make_mut(&mut stored.table).columns;
        for given in file.options.iter().filter(|option| option.name == "types").flat_map(|option| &option.values) {
            let readings = given.match_indices(' ').map(|(at, _)| (given[..at].trim().trim_matches('"'), &given[at..]));
            let mut readings = readings.filter_map(|(name, ty)| {
                Some((columns.iter().position(|column| same(&column.name, name))?, xdb_grammar::parse_type(ty).ok()?))
            });
            // The type's own spans are not in the statement, so its mistakes are reported afresh.
            let mistakes = self.lower.problems.len();
            let found = readings.next_back().and_then(|(at, ty)| Some((at, self.lower.declared_type(&ty).ok()?)));
            self.lower.problems.truncate(mistakes);
            let Some((position, declared)) = found else {
                let message = format!("'{given}' is not the name of one of the table's columns and then a type");
                return Err(self.lower.error(Code::InvalidDefinition, span, message));
            };
            (columns[position].ty, columns[position].store_as) = (declared.ty(), declared.store_as());
        }
        Ok(())
    }
}
