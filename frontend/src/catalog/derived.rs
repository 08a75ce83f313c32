//! What a catalog tells of materialized views, and of tables whose rows expire.

use std::collections::BTreeSet;
use std::sync::Arc;

use itertools::Itertools;
use xdb_grammar::Span;
use xdb_ir::Plan;
use xdb_ir::catalog::{Table, TableId};
use xdb_ir::view::{Retention, Upkeep};

use super::{Catalog, INFORMATION_SCHEMA, Key, Object, StoredTable};
use crate::check::Environment;
use crate::lower::Lowerer;

/// The query of a maintained view, as it is now.
pub struct ViewQuery {
    pub plan: Plan,
    /// The text of every definition that the plan was made from.
    pub definitions: String,
}

impl Catalog {
    pub fn maintained_views(&self) -> impl Iterator<Item = &Arc<Table>> {
        let is_maintained = |stored: &&StoredTable| {
            stored.derivation.as_ref().is_some_and(|derivation| derivation.upkeep == Upkeep::Maintained)
        };
        self.stored_tables().map(|(_, stored)| stored).filter(is_maintained).map(|stored| &stored.table)
    }

    pub fn retentions(&self) -> impl Iterator<Item = (&Arc<Table>, Retention)> {
        self.stored_tables().filter_map(|(_, stored)| Some((&stored.table, stored.retention?)))
    }

    /// It fails, with the reason, if the query needs something that is not at hand, such as a registered function.
    pub fn view_query(&self, table: TableId) -> Result<ViewQuery, String> {
        let found = self.stored_tables().find(|(_, stored)| stored.table.id == table);
        let (key, view) = found
            .and_then(|(key, stored)| Some((key, &stored.derivation.as_ref()?.view)))
            .ok_or("it is not a materialized view")?;
        let (mut pending, mut reached) = (vec![key.clone()], BTreeSet::new());
        while let Some(next) = pending.pop() {
            if next.is_in(INFORMATION_SCHEMA) {
                return Err(format!("it reads {INFORMATION_SCHEMA}, whose changes are not followed"));
            }
            // Another table's rows stand for its definition.
            let inlined = self.objects.get(&next).filter(|object| next == *key || !matches!(object, Object::Table(_)));
            if let Some(object) = inlined.filter(|_| reached.insert(next.clone())) {
                pending.extend(object.dependencies(&next));
            }
        }
        let definitions = reached.iter().filter_map(|key| self.objects.get(key)?.definition());
        let definitions = definitions.map(|definition| &definition.text).join("\n");

        let environment = Environment { natives: self.natives.clone(), ..Environment::empty() };
        let mut lower = Lowerer::new(&environment, &self.objects, Span::default(), &view.definition.text);
        let plan = lower.view(key, view, Span::default()).and_then(|rows| lower.finish(&rows));
        let reason = || lower.problems.first().map_or("it reads files".to_owned(), |first| first.message.clone());
        Ok(ViewQuery { plan: plan.map_err(|_| reason())?, definitions })
    }

    fn stored_tables(&self) -> impl Iterator<Item = (&Key, &StoredTable)> {
        self.objects.iter().filter_map(|(key, object)| match object {
            Object::Table(stored) => Some((key, &**stored)),
            _ => None,
        })
    }
}
