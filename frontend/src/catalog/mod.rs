//! The catalog: every declaration that holds at one point of a program.
//!
//! A catalog never changes. Checking a statement gives another, which shares the objects that stay the same. Nothing
//! in a catalog depends on an object that is not in it.

mod derived;
mod key;
mod object;
mod objects;
mod render;
mod stored;
mod stored_views;

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use xdb_grammar::ast::StatementKind;
use xdb_ir::catalog::{Table, TableId};
use xdb_ir::scalar::FunctionTable;
use xdb_ir::statement::{Connection, Index};

pub use derived::ViewQuery;
pub(crate) use key::{DEFAULT_SCHEMA, INFORMATION_SCHEMA, Key, Kind};
pub(crate) use object::{
    Definition, Derivation, MATERIALIZED_VIEW, Object, Pin, PinnedColumn, Pins, Routine, StoredTable, View,
};
pub(crate) use objects::{Change, Objects};
pub use stored::RecordChange;

use crate::Source;
use crate::mention::{Role, Shape};

/// Schemas, tables, views, functions and connections. It is cheap to clone.
#[derive(Clone, Default)]
pub struct Catalog {
    pub(crate) objects: Objects,
    /// Kept apart from the objects, so that moving a definition in its file changes nothing that uses it.
    pub(crate) origins: Arc<BTreeMap<Key, Origin>>,
    pub(crate) natives: Natives,
    tables_created: u64,
    /// What ROLLBACK returns to, inside a transaction.
    before_transaction: Option<Arc<Catalog>>,
}

/// Where the statement that made a view, a function or a schema is.
#[derive(Clone)]
pub(crate) struct Origin {
    pub source: Source,
    pub offset: u32,
}

/// The functions that are written in Rust. Two of these are equal only if they are one table.
#[derive(Clone)]
pub(crate) struct Natives(pub Arc<FunctionTable>);

impl Catalog {
    pub fn new(functions: FunctionTable) -> Catalog {
        Catalog::default().with_functions(functions)
    }

    /// The built-in and registered functions.
    pub fn functions(&self) -> &FunctionTable {
        &self.natives.0
    }

    pub fn with_functions(&self, functions: FunctionTable) -> Catalog {
        Catalog { natives: Natives(Arc::new(functions)), ..self.clone() }
    }

    pub fn with_functions_of(&self, other: &Catalog) -> Catalog {
        Catalog { natives: other.natives.clone(), ..self.clone() }
    }

    /// This catalog, inside a transaction that began with `before`.
    pub fn begun_from(&self, before: &Catalog) -> Catalog {
        Catalog {
            before_transaction: self.before_transaction.clone().or_else(|| Some(Arc::new(before.clone()))),
            ..self.clone()
        }
    }

    pub fn declares_the_same(&self, other: &Catalog) -> bool {
        self.objects == other.objects && self.tables_created == other.tables_created
    }

    /// Whether they differ at most in storage views and in indexes on which no answer depends.
    pub fn answers_the_same(&self, other: &Catalog) -> bool {
        let bare = |(key, object): (&Key, &Object)| {
            let mut object = object.clone();
            if let Object::Table(stored) = &mut object
                && stored.table.files().is_none()
            {
                let stored = Arc::make_mut(stored);
                stored.indexes.retain(|index| index.unique);
                Arc::make_mut(&mut stored.table).views.clear();
            }
            (key.clone(), object)
        };
        self.tables_created == other.tables_created && self.objects.iter().map(bare).eq(other.objects.iter().map(bare))
    }

    /// Whether a record is one of those that hold a catalog.
    pub fn owns_record(name: &str) -> bool {
        name.starts_with(stored::PREFIX)
    }

    /// Each table, with its secondary indexes.
    pub fn indexes(&self) -> impl Iterator<Item = (&Arc<Table>, &[Index])> {
        self.objects.iter().filter_map(|(_, object)| match object {
            Object::Table(stored) => Some((&stored.table, stored.indexes.as_slice())),
            _ => None,
        })
    }

    /// Each table, view and function: its qualified name as a program must write it, and what it gives.
    pub fn declarations(&self) -> impl Iterator<Item = (String, Role, Shape)> {
        self.objects.iter().filter_map(|(key, object)| {
            let parts: Vec<String> =
                key.schema.iter().chain([object.name()?]).map(|part| crate::spelling(part)).collect();
            Some((parts.join("."), key.role()?, object.shape()))
        })
    }

    pub fn tables(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.objects.tables()
    }

    pub fn connections(&self) -> impl Iterator<Item = &Arc<Connection>> {
        self.objects.iter().filter_map(|(_, object)| match object {
            Object::Connection(connection) => Some(connection),
            _ => None,
        })
    }

    pub fn connection(&self, name: &str) -> Option<&Arc<Connection>> {
        match self.objects.get(&Key::new(Kind::Connection, None, name)) {
            Some(Object::Connection(connection)) => Some(connection),
            _ => None,
        }
    }

    /// Follows a statement that begins or ends a transaction.
    pub(crate) fn follow(&mut self, statement: &StatementKind) {
        match statement {
            StatementKind::Begin(_) => *self = self.begun_from(self),
            StatementKind::Commit => self.before_transaction = None,
            StatementKind::Rollback => {
                if let Some(before) = self.before_transaction.take() {
                    *self = Arc::unwrap_or_clone(before);
                }
            }
            _ => {}
        }
    }

    pub(crate) fn next_table_id(&self) -> TableId {
        TableId(self.tables_created)
    }

    /// Makes the changes of the statement at `origin`, which defines the object `defined`, if any.
    pub(crate) fn apply(&mut self, changes: &[Change], defined: Option<&Key>, origin: Origin) {
        for (key, object) in changes {
            let is_defined = defined == Some(key);
            match object {
                Some(Object::Table(stored)) if is_defined => {
                    self.tables_created += 1;
                    if stored.derivation.is_some() {
                        Arc::make_mut(&mut self.origins).insert(key.clone(), origin.clone());
                    }
                }
                Some(Object::View(_) | Object::Function(_) | Object::Schema(_)) if is_defined => {
                    Arc::make_mut(&mut self.origins).insert(key.clone(), origin.clone());
                }
                None if self.origins.contains_key(key) => {
                    Arc::make_mut(&mut self.origins).remove(key);
                }
                _ => {}
            }
            match object {
                Some(object) => self.objects.insert(key.clone(), object.clone()),
                None => self.objects.remove(key),
            }
        }
    }
}

impl std::fmt::Debug for Catalog {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_set().entries(self.objects.iter().map(|(key, _)| key.to_string())).finish()
    }
}

impl Default for Natives {
    fn default() -> Natives {
        static BUILT_IN: LazyLock<Arc<FunctionTable>> = LazyLock::new(Arc::default);
        Natives(BUILT_IN.clone())
    }
}

impl PartialEq for Natives {
    fn eq(&self, other: &Natives) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Natives {}

impl Hash for Natives {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
    }
}
