//! ALTER TABLE. Views and functions follow what is renamed, and hold on to the columns that they use.

use std::sync::Arc;

use xdb_grammar::ast::{self, AlterAction, Ident};
use xdb_ir::catalog::Table;
use xdb_ir::statement::{AlterTable, Dropped, Statement, TableChange};

use super::Checker;
use super::storage_view::{drop_viewed_column, is_tested_by};
use crate::Code;
use crate::catalog::{Key, Kind, Object, StoredTable};
use crate::diagnostic::Problem;
use crate::lower::{Lowered, Relation};
use crate::names::same;

/// A table as the actions so far have left it.
struct Altered {
    key: Key,
    stored: StoredTable,
    rows: Relation,
    steps: Vec<(TableChange, Arc<Table>)>,
    dropped: Vec<Dropped>,
}

impl<'a> Checker<'a> {
    pub(super) fn alter_table(&mut self, alter: &'a ast::AlterTable) -> Lowered<Statement> {
        if alter.if_exists && self.after.get(&self.lower.key(Kind::Relation, &alter.name)?).is_none() {
            return Ok(Statement::Nothing);
        }
        let (key, before) = self.lower.stored_table(&alter.name)?;
        if before.table.partitioning().is_some() {
            return Err(self.lower.unsupported(alter.name.span(), "ALTER TABLE of a partitioned table"));
        }
        let (rows, _) = self.lower.scan(&before.table, false);
        let mut altered = Altered { key, stored: before.clone(), rows, steps: Vec::new(), dropped: Vec::new() };
        for action in &alter.actions {
            self.alter(&mut altered, action)?;
        }
        let Altered { key, stored, rows, steps, dropped } = altered;
        let after = stored.table.clone();
        self.after.insert(key.clone(), Object::Table(Arc::new(stored)));
        if steps.is_empty() {
            return Ok(Statement::Nothing);
        }
        self.recheck_dependents(&key, alter.name.span())?;
        let touches_rows = steps.iter().any(|(change, table)| match *change {
            TableChange::AddColumn(_)
            | TableChange::DropColumn(_)
            | TableChange::SetType(_)
            | TableChange::AddKey(_) => true,
            TableChange::SetNullable(position) => !table.columns[position].nullable,
            TableChange::Rename
            | TableChange::RenameColumn(_)
            | TableChange::SetDefault(_)
            | TableChange::DropKey(_) => false,
        });
        let rows = Some(self.lower.finish(&rows)?).filter(|_| touches_rows);
        Ok(Statement::AlterTable(Box::new(AlterTable { before: before.table.clone(), after, steps, rows, dropped })))
    }

    fn alter(&mut self, altered: &mut Altered, action: &'a AlterAction) -> Lowered<()> {
        match action {
            AlterAction::AddColumn { if_not_exists: true, column, .. } if altered.has_column(&column.name) => {}
            AlterAction::AddColumn { column, constraints, .. } => {
                let position = altered.stored.table.columns.len();
                self.require_free_column(altered, &column.name)?;
                self.lower.require_width(position + 1, column.name.span)?;
                self.add_column(&mut altered.stored, column)?;
                altered.rows = self.lower.with_new_column(&altered.rows, &altered.stored.table.columns[position]);
                altered.step(TableChange::AddColumn(position));
                constraints.iter().try_for_each(|constraint| self.add_key(altered, constraint))?;
            }
            AlterAction::DropColumn { if_exists: true, name, .. } if !altered.has_column(name) => {}
            AlterAction::DropColumn { name, cascade, .. } => self.drop_column(altered, name, *cascade)?,
            AlterAction::RenameColumn { from, to } => {
                let position = self.lower.column_position(&altered.stored.table, from)?;
                if !same(&from.text, &to.text) {
                    self.require_free_column(altered, to)?;
                }
                altered.table().columns[position].name = to.text.as_str().into();
                altered.rows.fields[position].name = to.text.as_str().into();
                altered.step(TableChange::RenameColumn(position));
            }
            AlterAction::RenameTable(name) => self.rename_table(altered, name)?,
            AlterAction::Retain(written) => {
                let retention = written.as_ref().map(|written| self.retention(&altered.stored.table, written));
                altered.stored.retention = retention.transpose()?;
            }
            AlterAction::AddConstraint(constraint) => self.add_key(altered, constraint)?,
            AlterAction::DropConstraint { if_exists, name } => {
                match altered.stored.key_names.iter().position(|taken| same(taken, &name.text)) {
                    Some(position) => altered.drop_key(position),
                    None if *if_exists => {}
                    None => {
                        let problem =
                            Problem::new(Code::UnknownObject, name.span, format!("unknown constraint `{name}`"));
                        return Err(self.lower.report(problem.suggest(&name.text, &altered.stored.key_names)));
                    }
                }
            }
            AlterAction::SetDefault { column, default } => {
                let position = self.lower.column_position(&altered.stored.table, column)?;
                let column = &mut altered.table().columns[position];
                column.default =
                    default.as_ref().map(|default| self.lower.default_value(default, column)).transpose()?;
                altered.stored.defaults[position] = default.as_ref().map(|default| self.written(default));
                altered.step(TableChange::SetDefault(position));
            }
            AlterAction::SetNotNull { column, not_null } => {
                let position = self.lower.column_position(&altered.stored.table, column)?;
                if !not_null
                    && altered.stored.table.keys.iter().any(|key| key.primary && key.columns.contains(&position))
                {
                    let message = format!("`{column}` is in the primary key, so it must stay NOT NULL");
                    return Err(self.lower.error(Code::InvalidDefinition, column.span, message));
                }
                altered.table().columns[position].nullable = !not_null;
                altered.step(TableChange::SetNullable(position));
            }
            AlterAction::SetType { column, type_name, using } => {
                self.set_type(altered, column, type_name, using.as_ref())?
            }
        }
        Ok(())
    }

    fn require_free_column(&mut self, altered: &Altered, name: &Ident) -> Lowered<()> {
        if altered.has_column(name) {
            return Err(self.lower.error(
                Code::AlreadyExists,
                name.span,
                format!("`{}` already has a column `{name}`", altered.key),
            ));
        }
        Ok(())
    }

    fn require_unretained(&mut self, altered: &Altered, position: usize, name: &Ident) -> Lowered<()> {
        if altered.stored.retention.is_some_and(|retention| retention.column == position) {
            let problem = Problem::new(Code::InUse, name.span, format!("`{name}` decides how long rows are retained"));
            return Err(self.lower.report(problem.help(format!("first run ALTER TABLE {} RETAIN ALL", altered.key))));
        }
        Ok(())
    }

    fn add_key(&mut self, altered: &mut Altered, constraint: &ast::Constraint) -> Lowered<()> {
        self.add_constraint(&mut altered.stored, constraint)?;
        altered.step(TableChange::AddKey(altered.stored.key_names.len() - 1));
        Ok(())
    }

    fn rename_table(&mut self, altered: &mut Altered, name: &Ident) -> Lowered<()> {
        let key = Key::new(Kind::Relation, altered.key.schema.as_deref(), &name.text);
        if let Some(other) = self.after.get(&key).filter(|_| key != altered.key) {
            return Err(self.lower.error(
                Code::AlreadyExists,
                name.span,
                format!("the {} `{name}` already exists", other.noun()),
            ));
        }
        self.after.remove(&altered.key);
        self.after.repin(&altered.key, |pin| pin.target = key.clone());
        altered.key = key;
        altered.table().name.name = name.text.as_str().into();
        altered.step(TableChange::Rename);
        Ok(())
    }

    fn drop_column(&mut self, altered: &mut Altered, name: &Ident, cascade: bool) -> Lowered<()> {
        let position = self.lower.column_position(&altered.stored.table, name)?;
        if altered.stored.table.columns.len() == 1 {
            return Err(self.lower.error(Code::InvalidDefinition, name.span, "cannot drop a table's only column"));
        }
        self.require_unretained(altered, position, name)?;
        let users = self.after.users_of_column(&altered.key, position);
        if !cascade {
            self.require_unused(
                &users,
                &format!("cannot drop the column `{name}`"),
                name.span,
                "add CASCADE to drop that too",
            )?;
        }
        altered.dropped.extend(self.drop_with_dependents(&users));
        self.after.move_columns(&altered.key, |old| (old != position).then(|| old - usize::from(old > position)));
        while let Some(key) = altered.stored.table.keys.iter().position(|key| key.columns.contains(&position)) {
            altered.drop_key(key);
        }
        let table = altered.table();
        table.columns.remove(position);
        table
            .keys
            .iter_mut()
            .flat_map(|key| &mut key.columns)
            .for_each(|column| *column -= usize::from(*column > position));
        drop_viewed_column(table, position);
        if let Some(retention) = &mut altered.stored.retention {
            retention.column -= usize::from(retention.column > position);
        }
        altered.stored.defaults.remove(position);
        altered.stored.drop_indexed_column(position);
        altered.rows.fields.remove(position);
        altered.step(TableChange::DropColumn(position));
        Ok(())
    }

    fn set_type(
        &mut self,
        altered: &mut Altered,
        name: &Ident,
        type_name: &ast::TypeName,
        using: Option<&'a ast::Expr>,
    ) -> Lowered<()> {
        let position = self.lower.column_position(&altered.stored.table, name)?;
        let declared = self.lower.declared_type(type_name)?;
        let users = self.after.users_of_column(&altered.key, position);
        self.require_unused(&users, &format!("cannot change the type of `{name}`"), name.span, "drop that first")?;
        self.require_unretained(altered, position, name)?;
        let Table { keys, views, .. } = &*altered.stored.table;
        if let Some(view) = views.iter().find(|view| is_tested_by(view, position)) {
            let message =
                format!("cannot change the type of `{name}`, because the storage view `{}` tests it", view.name);
            return Err(self.lower.report(Problem::new(Code::InUse, name.span, message).help("drop that first")));
        }
        if keys.iter().any(|key| key.columns.contains(&position)) {
            self.lower.require_comparable(declared.ty(), type_name.span, "a key")?;
        }
        if views.iter().any(|view| view.order.contains(&position)) {
            self.lower.require_comparable(declared.ty(), type_name.span, "a storage view's order")?;
        }
        let column = &mut Arc::make_mut(&mut altered.stored.table).columns[position];
        (column.ty, column.store_as) = (declared.ty(), declared.store_as());
        column.default =
            column.default.take().map(|default| self.lower.stored_value(default, column, name.span)).transpose()?;
        altered.rows = self.lower.with_new_type(&altered.rows, position, column, using, name.span);
        altered.step(TableChange::SetType(position));
        Ok(())
    }
}

impl Altered {
    fn table(&mut self) -> &mut Table {
        Arc::make_mut(&mut self.stored.table)
    }

    fn has_column(&self, name: &Ident) -> bool {
        self.stored.table.columns.iter().any(|column| same(&column.name, &name.text))
    }

    fn step(&mut self, change: TableChange) {
        self.steps.push((change, self.stored.table.clone()));
    }

    fn drop_key(&mut self, position: usize) {
        self.table().keys.remove(position);
        let name = self.stored.key_names.remove(position);
        self.stored.indexes.retain(|index| !(index.unique && index.name == name));
        self.step(TableChange::DropKey(position));
    }
}
