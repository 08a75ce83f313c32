//! What a catalog holds.
//!
//! Views and functions are kept as they were written, and lowered afresh at each use. Their names are pinned when they
//! are declared: they follow a table or a column that is renamed, and do not see a column that is added later.

use std::collections::BTreeMap;
use std::sync::Arc;

use xdb_grammar::{Parse, ast};
use xdb_ir::Type;
use xdb_ir::catalog::{Column, Table, TableName};
use xdb_ir::statement::{Connection, Index};
use xdb_ir::view::{Retention, Upkeep};

use super::{Key, Kind};

pub(crate) const MATERIALIZED_VIEW: &str = "materialized view";

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Object {
    Schema(Arc<str>),
    Connection(Arc<Connection>),
    Table(Arc<StoredTable>),
    View(Arc<View>),
    Function(Arc<Routine>),
    /// What a definition with a mistake leaves when a whole file is checked. Its uses are not mistakes of their own.
    Broken,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct StoredTable {
    pub table: Arc<Table>,
    /// Each column's DEFAULT as it was written.
    pub defaults: Vec<Option<Arc<str>>>,
    /// The name of each key's constraint.
    pub key_names: Vec<Arc<str>>,
    pub indexes: Vec<Index>,
    /// The table whose partitions a REF or RREF table has. Partitioned tables are never renamed.
    pub follows: Option<Key>,
    pub retention: Option<Retention>,
    /// Present if the table is a materialized view.
    pub derivation: Option<Derivation>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Derivation {
    pub view: View,
    pub upkeep: Upkeep,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct View {
    pub definition: Definition,
    pub columns: Vec<(Arc<str>, Type)>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Routine {
    pub definition: Definition,
    /// The result of a scalar function.
    pub returns: Option<Type>,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Definition {
    pub name: TableName,
    /// The CREATE statement, to which the spans of `syntax` are relative.
    pub text: Arc<str>,
    pub syntax: Arc<Parse>,
    pub pins: Pins,
}

/// What each name of the catalog that a definition writes stands for now.
pub(crate) type Pins = BTreeMap<Key, Pin>;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Pin {
    pub target: Key,
    /// The columns that the definition sees, if the target is a table or a view.
    pub columns: Vec<PinnedColumn>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct PinnedColumn {
    /// The column's name when the definition was written.
    pub name: Arc<str>,
    /// Its position in the target now.
    pub position: usize,
    pub used: bool,
}

impl Object {
    pub fn noun(&self) -> &'static str {
        match self {
            Object::Schema(_) => "schema",
            Object::Connection(_) => "connection",
            Object::Table(stored) if stored.derivation.is_some() => MATERIALIZED_VIEW,
            Object::Table(_) => "table",
            Object::View(_) => "view",
            Object::Function(_) => "function",
            Object::Broken => "object",
        }
    }

    /// The unqualified name, as it was declared.
    pub fn name(&self) -> Option<&Arc<str>> {
        match self {
            Object::Schema(name) => Some(name),
            Object::Connection(connection) => Some(&connection.name),
            Object::Table(stored) => Some(&stored.table.name.name),
            _ => self.definition().map(|definition| &definition.name.name),
        }
    }

    pub fn definition(&self) -> Option<&Definition> {
        match self {
            Object::Table(stored) => stored.derivation.as_ref().map(|derivation| &derivation.view.definition),
            Object::View(view) => Some(&view.definition),
            Object::Function(routine) => Some(&routine.definition),
            _ => None,
        }
    }

    pub fn definition_mut(&mut self) -> Option<&mut Definition> {
        match self {
            Object::Table(stored) if stored.derivation.is_some() => {
                Arc::make_mut(stored).derivation.as_mut().map(|derivation| &mut derivation.view.definition)
            }
            Object::View(view) => Some(&mut Arc::make_mut(view).definition),
            Object::Function(routine) => Some(&mut Arc::make_mut(routine).definition),
            _ => None,
        }
    }

    /// The columns of a table or a view.
    pub fn columns(&self) -> Vec<(Arc<str>, Type)> {
        match self {
            Object::Table(stored) => {
                stored.table.columns.iter().map(|column| (column.name.clone(), column.ty)).collect()
            }
            Object::View(view) => view.columns.clone(),
            _ => Vec::new(),
        }
    }

    /// What this object, which has the given key, cannot exist without.
    pub fn dependencies(&self, key: &Key) -> Vec<Key> {
        let mut keys = Vec::from_iter(key.schema_key());
        if let Object::Table(stored) = self {
            let connections = (0..stored.table.shard_count()).flat_map(|shard| stored.table.connections(shard));
            keys.extend(connections.map(|name| Key::new(Kind::Connection, None, name)));
            keys.extend(stored.follows.clone());
        }
        let pins = self.definition().into_iter().flat_map(|definition| definition.pins.values());
        keys.extend(pins.map(|pin| pin.target.clone()));
        keys
    }
}

// The text decides the syntax, which would take far longer to hash.
impl std::hash::Hash for Definition {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (&self.name, &self.text, &self.pins).hash(state);
    }
}

impl StoredTable {
    /// The table has no columns yet.
    pub fn new(table: Table) -> StoredTable {
        StoredTable {
            table: Arc::new(table),
            defaults: Vec::new(),
            key_names: Vec::new(),
            indexes: Vec::new(),
            follows: None,
            retention: None,
            derivation: None,
        }
    }

    pub fn push_column(&mut self, column: Column, default: Option<Arc<str>>) {
        Arc::make_mut(&mut self.table).columns.push(column);
        self.defaults.push(default);
    }
}

impl View {
    pub fn query(&self) -> &ast::Query {
        &self.syntax().query
    }

    pub fn syntax(&self) -> &ast::CreateView {
        match &self.definition.syntax.statements[0].kind {
            ast::StatementKind::CreateView(create) => create,
            _ => unreachable!("a view is defined by CREATE VIEW"),
        }
    }
}

impl Routine {
    pub fn syntax(&self) -> &ast::CreateFunction {
        match &self.definition.syntax.statements[0].kind {
            ast::StatementKind::CreateFunction(create) => create,
            _ => unreachable!("a function is defined by CREATE FUNCTION"),
        }
    }
}
