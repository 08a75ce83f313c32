//! CREATE INDEX and DROP INDEX. An index is part of its table's declaration, so it follows the table and goes with it.

use std::sync::Arc;

use itertools::Itertools;
use xdb_grammar::ast::{self, ExprKind, IfExists, Name};
use xdb_ir::catalog::Key as TableKey;
use xdb_ir::statement::{Index, Statement};

use super::Checker;
use crate::Code;
use crate::catalog::{Key, Kind, Object, StoredTable};
use crate::lower::{Lowered, Unknown, all};
use crate::names::same;

impl Checker<'_> {
    pub(super) fn create_index(&mut self, create: &ast::CreateIndex) -> Lowered<Statement> {
        let (key, stored) = self.lower.any_table(&create.table)?;
        let is_external = stored.table.files().is_some();
        let spatial = is_external && create.method.as_ref().is_some_and(|method| method.is("rtree"));
        self.refuse_index_variants(create, spatial);
        if is_external && create.unique {
            self.lower.unsupported(create.table.span(), "a unique index on an external table");
        }
        if stored.derivation.is_some() && create.unique {
            self.lower.unsupported(create.table.span(), "a unique index on a materialized view");
        }
        let names = all(create.keys.iter().map(|item| match &item.expr.kind {
            ExprKind::Column(name) if name.qualifier().is_empty() => Ok(name.last().clone()),
            _ => Err(self.lower.unsupported(item.expr.span, "an index on an expression")),
        }))?;
        let columns = all(names.iter().map(|name| self.lower.column_position(&stored.table, name)))?;
        for (&position, name) in columns.iter().zip(&names) {
            self.lower.require_comparable(stored.table.columns[position].ty, name.span, "an index")?;
        }
        let columns = columns.into_iter().unique().collect_vec();
        if spatial
            && (columns.len() != 2 || !columns.iter().all(|&column| stored.table.columns[column].ty.is_numeric()))
        {
            return Err(self.lower.error(
                Code::InvalidDefinition,
                create.table.span(),
                "an R-tree needs two columns of numbers",
            ));
        }
        let Some(name) = self.index_name(create, &key, stored, &columns)? else { return Ok(Statement::Nothing) };

        let index = Index { name, columns, unique: create.unique, spatial };
        let mut stored = stored.clone();
        if index.unique {
            Arc::make_mut(&mut stored.table).keys.push(TableKey { columns: index.columns.clone(), primary: false });
            stored.key_names.push(index.name.clone());
        }
        stored.indexes.push(index.clone());
        let table = stored.table.clone();
        self.after.insert(key, Object::Table(Arc::new(stored)));
        Ok(Statement::CreateIndex { table, index })
    }

    pub(super) fn drop_indexes(&mut self, names: &[Name], if_exists: bool) -> Lowered<Statement> {
        let mut dropped = Vec::new();
        for name in names {
            let schema = self.lower.key(Kind::Relation, name)?.schema;
            let Some((key, mut stored, position)) = self.find_index(&schema, &name.last().text) else {
                if if_exists {
                    continue;
                }
                return Err(self.lower.error(Code::UnknownObject, name.span(), format!("unknown index `{name}`")));
            };
            let index = stored.indexes.remove(position);
            if let Some(key) = stored.key_names.iter().position(|name| index.unique && *name == index.name) {
                Arc::make_mut(&mut stored.table).keys.remove(key);
                stored.key_names.remove(key);
            }
            dropped.push((stored.table.clone(), index));
            self.after.insert(key, Object::Table(Arc::new(stored)));
        }
        Ok(if dropped.is_empty() { Statement::Nothing } else { Statement::DropIndexes(dropped) })
    }

    fn refuse_index_variants(&mut self, create: &ast::CreateIndex, spatial: bool) {
        if let Some(method) =
            create.method.as_ref().filter(|method| !spatial && !method.is("btree") && !method.is("hash"))
        {
            self.lower.unsupported(method.span, &format!("the index method `{method}` on this table"));
        }
        if let Some(filter) = &create.filter {
            self.lower.unsupported(filter.span, "a partial index");
        }
        for option in &create.options {
            self.lower.unsupported(option.name.span, &format!("the option `{}` of an index", option.name));
        }
        if create.if_exists == IfExists::Replace {
            self.lower.unsupported(self.head(), "OR REPLACE for an index");
        }
    }

    /// The name as written or made up, or `None` if IF NOT EXISTS finds it taken.
    fn index_name(
        &mut self,
        create: &ast::CreateIndex,
        table: &Key,
        stored: &StoredTable,
        columns: &[usize],
    ) -> Lowered<Option<Arc<str>>> {
        let is_free = |name: &str| {
            self.find_index(&table.schema, name).is_none() && !stored.key_names.iter().any(|taken| same(taken, name))
        };
        let Some(name) = &create.name else {
            let parts = columns.iter().map(|&column| &*stored.table.columns[column].name);
            let stem = [&*stored.table.name.name].into_iter().chain(parts).chain(["idx"]).join("_");
            let mut names = [stem.clone()].into_iter().chain((1..).map(|number| format!("{stem}{number}")));
            return names.find(|name| is_free(name)).map(|name| Some(name.into())).ok_or(Unknown);
        };
        let is_free = is_free(&name.last().text);
        if !name.qualifier().is_empty() && self.lower.key(Kind::Relation, name)?.schema != table.schema {
            return Err(self.lower.error(Code::InvalidDefinition, name.span(), "an index is in its table's schema"));
        }
        match (is_free, create.if_exists) {
            (true, _) => Ok(Some(name.last().text.as_str().into())),
            (false, IfExists::Skip) => Ok(None),
            _ => Err(self.lower.error(Code::AlreadyExists, name.span(), format!("the index `{name}` already exists"))),
        }
    }

    /// The table that has the index, and its position among that table's.
    fn find_index(&self, schema: &Option<Arc<str>>, name: &str) -> Option<(Key, StoredTable, usize)> {
        self.find_in_tables(schema, |stored| stored.indexes.iter().position(|index| same(&index.name, name)))
    }

    /// The first table of the schema in which `find` gives a position.
    pub(super) fn find_in_tables(
        &self,
        schema: &Option<Arc<str>>,
        find: impl Fn(&StoredTable) -> Option<usize>,
    ) -> Option<(Key, StoredTable, usize)> {
        self.after.iter().filter(|(key, _)| key.schema == *schema).find_map(|(key, object)| {
            let Object::Table(stored) = object else { return None };
            find(stored).map(|position| (key.clone(), StoredTable::clone(stored), position))
        })
    }
}

impl StoredTable {
    /// Drops the indexes that have a column which was dropped, and renumbers the columns of the others.
    pub(super) fn drop_indexed_column(&mut self, position: usize) {
        self.indexes.retain(|index| !index.columns.contains(&position));
        let columns = self.indexes.iter_mut().flat_map(|index| &mut index.columns);
        columns.for_each(|column| *column -= usize::from(*column > position));
    }
}
