//! DROP. What depends on a dropped object goes with it under CASCADE, and otherwise stops the statement.

use itertools::Itertools;
use xdb_grammar::Span;
use xdb_grammar::ast::{Name, ObjectKind};
use xdb_ir::statement::{Dropped, Statement};

use super::Checker;
use super::define::{is_built_in_schema, name_span};
use crate::Code;
use crate::catalog::{Key, Kind, MATERIALIZED_VIEW, Object};
use crate::diagnostic::Problem;
use crate::lower::{Lowered, all};

impl Checker<'_> {
    pub(super) fn drop(
        &mut self,
        object: ObjectKind,
        names: &[Name],
        if_exists: bool,
        cascade: bool,
    ) -> Lowered<Statement> {
        let (kind, noun, unknown) = match object {
            ObjectKind::Table | ObjectKind::ExternalTable => (Kind::Relation, "table", Code::UnknownTable),
            ObjectKind::View => (Kind::Relation, "view", Code::UnknownTable),
            ObjectKind::Function => (Kind::Function, "function", Code::UnknownFunction),
            ObjectKind::Schema => (Kind::Schema, "schema", Code::UnknownObject),
            ObjectKind::Connection => (Kind::Connection, "connection", Code::UnknownObject),
            ObjectKind::MaterializedView => (Kind::Relation, MATERIALIZED_VIEW, Code::UnknownTable),
            ObjectKind::StorageView => return self.drop_storage_views(names, if_exists),
            ObjectKind::Index => return self.drop_indexes(names, if_exists),
        };
        let found = all(names.iter().map(|name| {
            let key = self.lower.key(kind, name)?;
            let problem = match self.after.get(&key) {
                Some(Object::Broken) => return Ok(Some(key)),
                Some(Object::Table(stored))
                    if object == ObjectKind::ExternalTable && stored.table.files().is_none() =>
                {
                    Problem::new(Code::WrongKind, name.span(), format!("`{name}` is not an external table"))
                        .help("use DROP TABLE")
                }
                Some(object) if object.noun() == noun => return Ok(Some(key)),
                Some(object) => {
                    Problem::new(Code::WrongKind, name.span(), format!("`{name}` is a {}, not a {noun}", object.noun()))
                        .help(format!("use DROP {}", object.noun().to_uppercase()))
                }
                None if is_built_in_schema(&key) => {
                    Problem::new(Code::InUse, name.span(), format!("the schema `{name}` cannot be dropped"))
                }
                None if if_exists => return Ok(None),
                None => Problem::new(unknown, name.span(), format!("unknown {noun} `{name}`")).missing(key),
            };
            Err(self.lower.report(problem))
        }))?;
        let keys = found.iter().flatten().cloned().collect_vec();
        for (key, name) in
            found.iter().zip(names).filter_map(|(key, name)| Some((key.as_ref()?, name))).filter(|_| !cascade)
        {
            let uses_it =
                |(user, object): &(&Key, &Object)| !keys.contains(user) && object.dependencies(user).contains(key);
            let users = self.after.iter().filter(uses_it).map(|(user, _)| user.clone()).collect_vec();
            self.require_unused(
                &users,
                &format!("cannot drop the {noun} `{name}`"),
                name.span(),
                "add CASCADE to drop that too",
            )?;
        }
        let dropped = self.drop_with_dependents(&keys);
        Ok(if dropped.is_empty() { Statement::Nothing } else { Statement::Drop(dropped) })
    }

    pub(super) fn require_unused(&mut self, users: &[Key], refusal: &str, span: Span, help: &str) -> Lowered<()> {
        const MOST_SHOWN: usize = 5;
        let users = users.iter().filter_map(|key| Some((key, self.after.get(key)?))).collect_vec();
        let [(first, object), rest @ ..] = &users[..] else { return Ok(()) };
        let mut problem = Problem::new(
            Code::InUse,
            span,
            format!("{refusal}, because the {} `{first}` depends on it", object.noun()),
        );
        if let Some(declared) = name_span(object) {
            problem = problem.label_in(first, declared, "it is declared here");
        }
        if !rest.is_empty() {
            problem = problem.note(format!(
                "so does {}",
                rest.iter().take(MOST_SHOWN).map(|(key, _)| format!("`{key}`")).join(", and ")
            ));
        }
        Err(self.lower.report(problem.help(help)))
    }

    pub(super) fn drop_with_dependents(&mut self, keys: &[Key]) -> Vec<Dropped> {
        let mut dropped = Vec::new();
        for key in self.after.with_dependents(keys) {
            dropped.extend(self.after.get(&key).and_then(|object| {
                Some(match object {
                    Object::Schema(name) => Dropped::Schema(name.clone()),
                    Object::Connection(connection) => Dropped::Connection(connection.name.clone()),
                    Object::Table(stored) => Dropped::Table(stored.table.clone()),
                    Object::View(view) => Dropped::View(view.definition.name.clone()),
                    Object::Function(routine) => Dropped::Function(routine.definition.name.clone()),
                    Object::Broken => return None,
                })
            }));
            self.after.remove(&key);
        }
        dropped
    }
}
