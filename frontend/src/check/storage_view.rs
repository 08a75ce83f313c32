//! CREATE and DROP STORAGE VIEW. Like an index, a storage view is part of its table's declaration.

use std::sync::Arc;

use itertools::Itertools;
use xdb_grammar::ast::{self, ExprKind, IfExists, Name};
use xdb_ir::catalog::Table;
use xdb_ir::statement::Statement;
use xdb_ir::view::{Layout, StorageView};

use super::Checker;
use crate::Code;
use crate::catalog::{Key, Kind, Object, StoredTable};
use crate::diagnostic::Problem;
use crate::lower::{Lowered, Unknown, all, view_condition};
use crate::names::same;

impl Checker<'_> {
    pub(super) fn create_storage_view(&mut self, create: &ast::CreateStorageView) -> Lowered<Statement> {
        let (key, stored) = self.lower.any_table(&create.table)?;
        let name = &create.name;
        if stored.table.files().is_some() {
            let problem = Problem::new(Code::WrongKind, create.table.span(), "an external table has no storage views");
            return Err(self.lower.report(problem.help("index it, or load it into a table")));
        }
        if !name.qualifier().is_empty() && self.lower.key(Kind::Relation, name)?.schema != key.schema {
            let message = "a storage view is in its table's schema";
            return Err(self.lower.error(Code::InvalidDefinition, name.span(), message));
        }
        let number = stored.table.views.iter().map(|view| view.number + 1).max().unwrap_or(0);
        let view = self.storage_view(create, &stored.table, number)?;
        let mut stored = stored.clone();
        let views = &mut Arc::make_mut(&mut stored.table).views;
        let replaces = match (self.find_storage_view(&key.schema, &view.name), create.if_exists) {
            (None, _) => None,
            (Some(_), IfExists::Skip) => return Ok(Statement::Nothing),
            (Some((owner, _, position)), IfExists::Replace) if owner == key => Some(views.remove(position)),
            (Some((owner, ..)), _) => {
                let message = format!("the storage view `{name}` already exists, on `{owner}`");
                return Err(self.lower.error(Code::AlreadyExists, name.span(), message));
            }
        };
        views.push(view.clone());
        let table = stored.table.clone();
        self.after.insert(key, Object::Table(Arc::new(stored)));
        Ok(Statement::CreateStorageView { table, view, replaces })
    }

    pub(super) fn drop_storage_views(&mut self, names: &[Name], if_exists: bool) -> Lowered<Statement> {
        let mut dropped = Vec::new();
        for name in names {
            let schema = self.lower.key(Kind::Relation, name)?.schema;
            let Some((key, mut stored, position)) = self.find_storage_view(&schema, &name.last().text) else {
                if if_exists {
                    continue;
                }
                let message = format!("unknown storage view `{name}`");
                return Err(self.lower.error(Code::UnknownObject, name.span(), message));
            };
            let view = Arc::make_mut(&mut stored.table).views.remove(position);
            dropped.push((stored.table.clone(), view));
            self.after.insert(key, Object::Table(Arc::new(stored)));
        }
        Ok(if dropped.is_empty() { Statement::Nothing } else { Statement::DropStorageViews(dropped) })
    }

    fn storage_view(&mut self, create: &ast::CreateStorageView, table: &Table, number: u32) -> Lowered<StorageView> {
        let layout = match &create.layout {
            ast::Layout::Rows => Ok(Layout::Rows),
            ast::Layout::Columns => Ok(Layout::Columns),
            ast::Layout::Groups(groups) => {
                self.lower.require_distinct("column", groups.iter().flatten());
                all(groups.iter().map(|group| self.lower.column_positions(table, group))).map(Layout::Groups)
            }
        };
        // A range is found as fast in either direction, so DESC and NULLS FIRST make no difference.
        let order = all(create.order_by.iter().map(|item| match &item.expr.kind {
            ExprKind::Column(name) if name.qualifier().is_empty() => {
                let position = self.lower.column_position(table, name.last())?;
                self.lower.require_comparable(table.columns[position].ty, item.expr.span, "ORDER BY")?;
                Ok(position)
            }
            _ => Err(self.lower.unsupported(item.expr.span, "a storage view that is ordered by an expression")),
        }));
        let condition = create.filter.as_ref().map(|written| {
            let columns = table.columns.iter().map(|column| column.name.clone()).zip(0..).collect();
            view_condition(table, columns, written, self.text)
                .map_err(|problems| problems.into_iter().fold(Unknown, |_, problem| self.lower.report(problem)))
        });
        Ok(StorageView {
            number,
            name: create.name.last().text.as_str().into(),
            layout: layout?,
            order: order?.into_iter().unique().collect(),
            condition: condition.transpose()?,
        })
    }

    /// The table that has the view, and its position among that table's.
    fn find_storage_view(&self, schema: &Option<Arc<str>>, name: &str) -> Option<(Key, StoredTable, usize)> {
        self.find_in_tables(schema, |stored| stored.table.views.iter().position(|view| same(&view.name, name)))
    }
}

/// Drops the views that are ordered or filtered by a column which was dropped, and renumbers the others' columns.
pub(super) fn drop_viewed_column(table: &mut Table, position: usize) {
    table.views.retain(|view| !view.order.contains(&position) && !is_tested_by(view, position));
    for view in &mut table.views {
        let mut columns = view.order.iter_mut().collect_vec();
        columns.extend(view.condition.iter_mut().flat_map(|condition| &mut condition.columns).map(|(_, at)| at));
        if let Layout::Groups(groups) = &mut view.layout {
            groups.iter_mut().for_each(|group| group.retain(|&column| column != position));
            groups.retain(|group| !group.is_empty());
            columns.extend(groups.iter_mut().flatten());
        }
        columns.into_iter().for_each(|column| *column -= usize::from(*column > position));
        if view.layout == Layout::Groups(Vec::new()) {
            view.layout = Layout::Columns;
        }
    }
}

pub(super) fn is_tested_by(view: &StorageView, position: usize) -> bool {
    view.condition.iter().flat_map(|condition| &condition.columns).any(|&(_, column)| column == position)
}
