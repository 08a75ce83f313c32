//! Descriptions of tables: what a query needs to know of them, and nothing of their data.

use std::fmt;
use std::sync::Arc;

use crate::partition::Partitioning;
use crate::statement::DataFile;
use crate::view::StorageView;
use crate::{CastMode, Expr, Type};

/// A table's identity, which survives renaming and is never reused within a database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TableId(pub u64);

/// A name as it was declared. Names match in any letter case.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TableName {
    pub schema: Option<Arc<str>>,
    pub name: Arc<str>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Table {
    pub id: TableId,
    pub name: TableName,
    pub columns: Vec<Column>,
    /// Enforced keys, so the optimizer may rely on them. Rows with a NULL in a key are exempt from it.
    pub keys: Vec<Key>,
    pub placement: Placement,
    pub views: Vec<StorageView>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Column {
    pub name: Arc<str>,
    pub ty: Type,
    pub nullable: bool,
    /// An expression of the column's type that reads no column.
    pub default: Option<Expr>,
    /// How values are converted when they are stored: [`CastMode::Exact`] for a bare DECIMAL, else `Assignment`.
    pub store_as: CastMode,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    /// Positions in [`Table::columns`].
    pub columns: Vec<usize>,
    pub primary: bool,
}

/// Where a table's rows are.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Placement {
    /// In the database's own blocks.
    Local,
    /// In a table of the same name on the named connection.
    Connection(Arc<str>),
    /// Whole, in a table of the same name on each of the named connections.
    Replicated(Vec<Arc<str>>),
    Partitioned(Arc<Partitioning>),
    /// In users' files, which are read where they lie and never written.
    Files(Arc<DataFile>),
}

impl Table {
    /// A table in the database's own blocks, with no keys and no views.
    pub fn local(id: TableId, name: TableName, columns: Vec<Column>) -> Table {
        Table { id, name, columns, keys: Vec::new(), placement: Placement::Local, views: Vec::new() }
    }

    /// The location and options of a table that is in files.
    pub fn files(&self) -> Option<&DataFile> {
        if let Placement::Files(file) = &self.placement { Some(file) } else { None }
    }
}

impl Column {
    /// A nullable column with no default.
    pub fn new(name: impl Into<Arc<str>>, ty: Type) -> Self {
        Column { name: name.into(), ty, nullable: true, default: None, store_as: CastMode::Assignment }
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.schema {
            Some(schema) => write!(f, "{schema}.{}", self.name),
            None => f.write_str(&self.name),
        }
    }
}
