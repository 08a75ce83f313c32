//! CREATE of views, functions, schemas and connections, and what every CREATE does about a name that is taken.

use std::sync::Arc;

use itertools::Itertools;
use xdb_grammar::Span;
use xdb_grammar::ast::{self, Ident, IfExists, Name, ViewKind};
use xdb_ir::catalog::TableName;
use xdb_ir::statement::{Connection, Password, Statement};
use xdb_ir::{Plan, Type};

use super::Checker;
use crate::Code;
use crate::catalog::{DEFAULT_SCHEMA, Definition, INFORMATION_SCHEMA, Key, Kind, Object, Pins, Routine, View};
use crate::diagnostic::Problem;
use crate::lower::{Lowered, Lowerer, Relation, Unknown};
use crate::names::{fold, same};

/// What a CREATE is to do.
pub(super) enum Creation<'a> {
    New,
    Replace(&'a Object),
    Skip,
}

impl<'a> Checker<'a> {
    pub(super) fn create_view(&mut self, create: &'a ast::CreateView) -> Lowered<Statement> {
        match create.kind {
            ViewKind::Plain => {}
            ViewKind::Temporary => return Err(self.lower.unsupported(create.name.span(), "a temporary view")),
            ViewKind::Materialized(upkeep) => return self.create_materialized_view(create, upkeep),
        }
        let (key, name) = self.new_name(Kind::Relation, &create.name)?;
        let creation = self.creation(&key, "view", create.if_exists, &create.name)?;
        if let Creation::Skip = creation {
            return Ok(Statement::Nothing);
        }
        let (view, rows) = self.view_definition(create, name.clone())?;
        self.put(key, Object::View(Arc::new(view)), &creation, create.name.span())?;
        Ok(Statement::CreateView { name, rows, replace: matches!(creation, Creation::Replace(_)) })
    }

    pub(super) fn view_definition(&mut self, create: &'a ast::CreateView, name: TableName) -> Lowered<(View, Plan)> {
        let (rows, pins) = self.lower.declaring(self.declared.ok_or(Unknown)?, |lower| {
            let mut rows = lower.query(&create.query);
            lower.rename(&mut rows, &create.columns);
            rows
        });
        let columns = self.result_columns(&rows, create.name.span())?;
        let rows = self.lower.finish(&rows)?;
        Ok((View { definition: self.definition(name, pins), columns }, rows))
    }

    pub(super) fn create_function(&mut self, create: &'a ast::CreateFunction) -> Lowered<Statement> {
        let (key, name) = self.new_name(Kind::Function, &create.name)?;
        let creation = self.creation(&key, "function", create.if_exists, &create.name)?;
        if let Creation::Skip = creation {
            return Ok(Statement::Nothing);
        }
        let (returns, pins) = self.lower.declaring(self.declared.ok_or(Unknown)?, |lower| lower.check_function(create));
        let routine = Routine { definition: self.definition(name, pins), returns: returns.transpose()? };
        self.put(key, Object::Function(Arc::new(routine)), &creation, create.name.span())?;
        Ok(Statement::Nothing)
    }

    pub(super) fn create_schema(&mut self, name: &Ident, if_not_exists: bool) -> Lowered<Statement> {
        let key = Key::new(Kind::Schema, None, &name.text);
        match (self.after.get(&key).is_some() || is_built_in_schema(&key), if_not_exists) {
            (true, true) => Ok(Statement::Nothing),
            (true, false) => {
                Err(self.lower.error(Code::AlreadyExists, name.span, format!("the schema `{name}` already exists")))
            }
            (false, _) if matches!(&*key.name, "xdb" | "pg_catalog") => {
                Err(self.lower.error(Code::AlreadyExists, name.span, format!("the schema name `{name}` is reserved")))
            }
            (false, _) => {
                self.after.insert(key, Object::Schema(name.text.as_str().into()));
                Ok(Statement::CreateSchema(name.text.as_str().into()))
            }
        }
    }

    pub(super) fn create_connection(&mut self, create: &ast::CreateConnection) -> Lowered<Statement> {
        let key = Key::new(Kind::Connection, None, &create.name.text);
        let name = match self.creation(&key, "connection", create.if_exists, &create.name.clone().into())? {
            Creation::Skip => return Ok(Statement::Nothing),
            // Tables hold their connection's name as it was first spelt.
            Creation::Replace(Object::Connection(old)) => old.name.clone(),
            _ => create.name.text.as_str().into(),
        };
        let value = |text: &ast::Text| text.value.clone();
        let password = create.password.as_ref().map(|password| match password {
            ast::Password::Literal(text) => Password::Literal(value(text)),
            ast::Password::Env(text) => Password::Env(value(text)),
        });
        let (user, store) = (create.user.as_ref().map(value), create.store.as_ref().map(value));
        let connection = Arc::new(Connection { name, url: value(&create.url), user, password, store });
        self.after.insert(key, Object::Connection(connection.clone()));
        Ok(Statement::CreateConnection(connection))
    }

    /// The key and the declared name of a new object, whose schema must exist.
    pub(super) fn new_name(&mut self, kind: Kind, name: &Name) -> Lowered<(Key, TableName)> {
        let key = self.lower.key(kind, name)?;
        let schema = key.schema_key().map(|schema| match self.after.get(&schema) {
            Some(object) => object.name().cloned().ok_or(Unknown),
            None if is_built_in_schema(&schema) => Err(self.lower.error(
                Code::InvalidDefinition,
                name.span(),
                format!("nothing can be created in `{schema}`"),
            )),
            None => {
                let problem = Problem::new(
                    Code::UnknownObject,
                    name.parts[0].span,
                    format!("unknown schema `{}`", name.parts[0]),
                );
                Err(self.lower.report(problem.missing(schema)))
            }
        });
        Ok((key, TableName { schema: schema.transpose()?, name: name.last().text.as_str().into() }))
    }

    pub(super) fn creation(
        &mut self,
        key: &Key,
        noun: &str,
        if_exists: IfExists,
        name: &Name,
    ) -> Lowered<Creation<'a>> {
        let if_exists = if self.environment.replacing { IfExists::Replace } else { if_exists };
        match (self.environment.objects.get(key), if_exists) {
            (None | Some(Object::Broken), _) => Ok(Creation::New),
            (Some(_), IfExists::Skip) => Ok(Creation::Skip),
            (Some(old), IfExists::Replace) if old.noun() == noun => Ok(Creation::Replace(old)),
            (Some(old), _) => {
                let mut problem = Problem::new(
                    Code::AlreadyExists,
                    name.span(),
                    format!("the {} `{name}` already exists", old.noun()),
                );
                if let Some(span) = name_span(old) {
                    problem = problem.label_in(key, span, "it is declared here");
                }
                Err(self.lower.report(problem))
            }
        }
    }

    /// The columns of a query that is to be a view or a table.
    pub(super) fn result_columns(&mut self, rows: &Relation, span: Span) -> Lowered<Vec<(Arc<str>, Type)>> {
        let columns = self.lower.field_types(rows)?;
        if let Some((name, _)) = columns.iter().duplicates_by(|(name, _)| fold(name)).next() {
            let problem = Problem::new(Code::Duplicate, span, format!("the query has several columns named `{name}`"));
            return Err(self.lower.report(problem.help("give them aliases")));
        }
        Ok(columns)
    }

    /// Adds an object. If it replaces one, what depends on that must work with it too.
    pub(super) fn put(&mut self, key: Key, object: Object, creation: &Creation, span: Span) -> Lowered<()> {
        if !self.lower.problems.is_empty() {
            return Err(Unknown);
        }
        let Creation::Replace(old) = creation else {
            self.after.insert(key, object);
            return Ok(());
        };
        let dependents = self.after.with_dependents(std::slice::from_ref(&key));
        if let Some(user) = object.dependencies(&key).iter().find(|needed| dependents.contains(needed)) {
            return Err(self.lower.error(Code::Cycle, span, format!("`{key}` would use itself, through `{user}`")));
        }
        let new_columns = object.columns();
        let mut moved = Vec::new();
        for (position, (name, _)) in old.columns().iter().enumerate() {
            let new_position = new_columns.iter().position(|(new_name, _)| same(name, new_name));
            if let (None, [user, ..]) = (new_position, &self.after.users_of_column(&key, position)[..]) {
                return Err(self.lower.error(
                    Code::InUse,
                    span,
                    format!("`{key}` must keep its column `{name}`, which `{user}` uses"),
                ));
            }
            moved.push(new_position);
        }
        self.after.move_columns(&key, |position| moved[position]);
        self.after.insert(key.clone(), object);
        // A library that is imported again goes on to replace its own dependents.
        if self.environment.replacing { Ok(()) } else { self.recheck_dependents(&key, span) }
    }

    /// Checks that the views and functions which depend on a changed object are still right.
    pub(super) fn recheck_dependents(&mut self, changed: &Key, span: Span) -> Lowered<()> {
        for key in self.after.with_dependents(std::slice::from_ref(changed)).iter().rev().filter(|key| *key != changed)
        {
            let Some(object) = self.after.get(key) else { continue };
            let mut lower = Lowerer::new(self.environment, &self.after, span, self.text);
            match object {
                Object::View(view) => drop(lower.view(key, view, span)),
                Object::Table(stored) if let Some(derivation) = &stored.derivation => {
                    drop(lower.view(key, &derivation.view, span))
                }
                Object::Function(routine) => {
                    lower.inlining(key, &routine.definition, span, |lower| lower.check_function(routine.syntax()));
                }
                _ => {}
            }
            if let Some(mut cause) = lower.problems.into_iter().next() {
                // The changed object's text is this statement.
                cause.secondary.iter_mut().for_each(|mark| drop(mark.definition.take_if(|key| key == changed)));
                let message = format!("this would break the {} `{key}`: {}", object.noun(), cause.message);
                let problem = Problem { secondary: cause.secondary, ..Problem::new(Code::InUse, span, message) };
                return Err(self.lower.report(problem.help(format!("drop `{key}` first"))));
            }
        }
        Ok(())
    }

    fn definition(&self, name: TableName, pins: Pins) -> Definition {
        Definition { name, text: self.text.clone(), syntax: self.syntax.clone(), pins }
    }
}

pub(super) fn is_built_in_schema(key: &Key) -> bool {
    key.kind == Kind::Schema && matches!(&*key.name, DEFAULT_SCHEMA | INFORMATION_SCHEMA)
}

/// Where a view or a function is named in its definition.
pub(super) fn name_span(object: &Object) -> Option<Span> {
    match &object.definition()?.syntax.statements.first()?.kind {
        ast::StatementKind::CreateView(create) => Some(create.name.span()),
        ast::StatementKind::CreateFunction(create) => Some(create.name.span()),
        _ => None,
    }
}
