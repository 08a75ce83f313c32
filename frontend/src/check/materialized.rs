//! CREATE and REFRESH MATERIALIZED VIEW. Such a view is a table that has a definition, and that nothing else writes.

use std::sync::Arc;

use xdb_grammar::ast::{self, Name};
use xdb_ir::catalog::{Column, Table};
use xdb_ir::statement::Statement;
use xdb_ir::view::Upkeep;

use super::Checker;
use super::define::Creation;
use crate::Code;
use crate::catalog::{Derivation, Kind, MATERIALIZED_VIEW, Object, StoredTable};
use crate::lower::Lowered;

impl<'a> Checker<'a> {
    pub(super) fn create_materialized_view(
        &mut self,
        create: &'a ast::CreateView,
        written: Option<ast::Upkeep>,
    ) -> Lowered<Statement> {
        let (key, name) = self.new_name(Kind::Relation, &create.name)?;
        let creation = self.creation(&key, MATERIALIZED_VIEW, create.if_exists, &create.name)?;
        let replaces = match creation {
            Creation::Skip => return Ok(Statement::Nothing),
            Creation::Replace(Object::Table(old)) => Some(old.table.clone()),
            _ => None,
        };
        let (view, rows) = self.view_definition(create, name.clone())?;
        let mut stored = StoredTable::new(Table::local(self.environment.new_table, name, Vec::new()));
        view.columns.iter().for_each(|(name, ty)| stored.push_column(Column::new(name.clone(), *ty), None));
        let upkeep = if written == Some(ast::Upkeep::Maintained) { Upkeep::Maintained } else { Upkeep::Snapshot };
        stored.derivation = Some(Derivation { view, upkeep });
        let table = stored.table.clone();
        self.put(key, Object::Table(Arc::new(stored)), &creation, create.name.span())?;
        Ok(match upkeep {
            Upkeep::Snapshot => Statement::CreateTable { table, rows: Some(rows), replaces },
            Upkeep::Maintained => Statement::CreateMaintainedView { table, rows, replaces },
        })
    }

    pub(super) fn refresh_view(&mut self, name: &Name) -> Lowered<Statement> {
        let (key, stored) = self.lower.any_table(name)?;
        let Some(Derivation { view, upkeep }) = &stored.derivation else {
            return Err(self.lower.error(Code::WrongKind, name.span(), format!("`{name}` is not a materialized view")));
        };
        let rows = self.lower.view(&key, view, name.span())?;
        Ok(Statement::RefreshView { table: stored.table.clone(), rows: self.lower.finish(&rows)?, upkeep: *upkeep })
    }
}
