//! Checked statements: what is left to do once every name is resolved and every type is known.
//!
//! A statement describes its effect on data and on servers. Its effect on the catalog is the catalog that the frontend
//! returns beside it, which the caller adopts only if the statement succeeds. Every plan here is as it was lowered, and
//! has one output unless it is a query's.

use std::fmt;
use std::sync::Arc;

use crate::Plan;
use crate::catalog::{Table, TableName};
use crate::view::{StorageView, Upkeep};

#[derive(Clone, Debug)]
pub enum Statement {
    /// A query, DESCRIBE, or a CALL, which has one named output for each OUT parameter.
    Query(Plan),
    /// The inner statement has a plan. With `analyze` it is a query.
    Explain {
        analyze: bool,
        statement: Box<Statement>,
    },
    /// `rows` gives every column of the table, cast and defaulted. `listed` has the positions that the program gave
    /// values for. NOT NULL and keys are left to whoever stores the rows.
    Insert {
        table: Arc<Table>,
        rows: Plan,
        listed: Vec<usize>,
    },
    /// `rows` gives the row id of each row to change, once, and then the new value of every column of the table.
    /// `assigned` has the positions that SET names. Without FROM the plan is a projection of a filter of a scan.
    Update {
        table: Arc<Table>,
        rows: Plan,
        assigned: Vec<usize>,
    },
    /// `rows` gives the row id of each row to delete, once. It is a projection of a scan, filtered or not.
    Delete {
        table: Arc<Table>,
        rows: Plan,
    },
    Truncate(Vec<Arc<Table>>),
    /// `columns` has the positions that the file fills, if the program listed them. The others take their defaults.
    /// With `partition`, the program says that every row belongs to that one.
    Load {
        table: Arc<Table>,
        columns: Option<Vec<usize>>,
        partition: Option<usize>,
        file: DataFile,
    },
    CopyTo {
        rows: Plan,
        file: DataFile,
    },
    /// `rows` is the query of CREATE TABLE AS, and `replaces` the table that OR REPLACE drops once it has run.
    CreateTable {
        table: Arc<Table>,
        rows: Option<Plan>,
        replaces: Option<Arc<Table>>,
    },
    AlterTable(Box<AlterTable>),
    /// Views are inlined, so only a backend that emits DDL has work to do.
    CreateView {
        name: TableName,
        rows: Plan,
        replace: bool,
    },
    CreateSchema(Arc<str>),
    CreateConnection(Arc<Connection>),
    /// Everything that goes, with what CASCADE reaches. Each object comes before those it depends on.
    Drop(Vec<Dropped>),
    /// Brings these tables' statistics up to date.
    Analyze(Vec<Arc<Table>>),
    /// `table` already has the key that a unique index adds.
    CreateIndex {
        table: Arc<Table>,
        index: Index,
    },
    /// Each index, with its table as it is without it.
    DropIndexes(Vec<(Arc<Table>, Index)>),
    /// Brings an external table's snapshot and indexes up to date.
    Refresh(Arc<Table>),
    /// `table` is as the statement leaves it, and `replaces` is the view that OR REPLACE drops.
    CreateStorageView {
        table: Arc<Table>,
        view: StorageView,
        replaces: Option<StorageView>,
    },
    /// Each view, with its table as it is without it.
    DropStorageViews(Vec<(Arc<Table>, StorageView)>),
    /// A materialized view that is a snapshot is made by [`Statement::CreateTable`] instead.
    CreateMaintainedView {
        table: Arc<Table>,
        rows: Plan,
        replaces: Option<Arc<Table>>,
    },
    /// Puts `rows` in place of a materialized view's.
    RefreshView {
        table: Arc<Table>,
        rows: Plan,
        upkeep: Upkeep,
    },
    Set(Setting),
    Transaction(TransactionControl),
    Checkpoint,
    /// At most the catalog changes: CREATE FUNCTION, IMPORT, or a statement that IF [NOT] EXISTS skipped.
    Nothing,
}

/// A setting of the database, with its new value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setting {
    /// Whether the database applies its own advice on storage.
    Adaptive(bool),
    /// The space that views may take, in percent of the tables' own. `None` is the default.
    AdaptiveSpace(Option<u32>),
}

/// Every isolation level is run as serializable, so none is stated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransactionControl {
    Begin {
        read_only: bool,
    },
    /// SET TRANSACTION.
    Set {
        read_only: bool,
    },
    Commit,
    Rollback,
}

/// A secondary index. It is in its table's schema, and never changes an answer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Index {
    pub name: Arc<str>,
    /// Positions in the table. There is at least one.
    pub columns: Vec<usize>,
    /// Whether the table has a key of the same name and columns.
    pub unique: bool,
    /// Whether it is an R-tree, which has two columns.
    pub spatial: bool,
}

/// A file that a statement reads or writes. The path is as written, and the options are not yet validated.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct DataFile {
    pub path: String,
    pub options: Vec<FileOption>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FileOption {
    /// In lower case, and different from the other options' names.
    pub name: String,
    /// None for a bare name such as `header`, and several for a list.
    pub values: Vec<String>,
}

/// `before` and `after` have the same id.
#[derive(Clone, Debug)]
pub struct AlterTable {
    pub before: Arc<Table>,
    pub after: Arc<Table>,
    /// Each step, with the table as that step leaves it.
    pub steps: Vec<(TableChange, Arc<Table>)>,
    /// All the rows of `after`, from a scan of `before`. It is absent if the stored rows can stay as they are, because
    /// no column came, went or changed its type and no constraint was added.
    pub rows: Option<Plan>,
    /// The views and functions that CASCADE drops.
    pub dropped: Vec<Dropped>,
}

/// A position is one in the table before the step, except for what the step adds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableChange {
    Rename,
    AddColumn(usize),
    DropColumn(usize),
    RenameColumn(usize),
    SetDefault(usize),
    SetNullable(usize),
    SetType(usize),
    AddKey(usize),
    DropKey(usize),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Dropped {
    Table(Arc<Table>),
    View(TableName),
    Function(TableName),
    Schema(Arc<str>),
    Connection(Arc<str>),
}

/// A server that holds tables. Its `Debug` form shows only its name, because the URL may hold a password too.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Connection {
    pub name: Arc<str>,
    pub url: String,
    pub user: Option<String>,
    pub password: Option<Password>,
    /// The word after STORE, as written.
    pub store: Option<String>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Password {
    Literal(String),
    /// The name of an environment variable.
    Env(String),
}

impl Statement {
    /// The plan that running the statement evaluates, if there is one.
    pub fn plan(&self) -> Option<&Plan> {
        match self {
            Statement::Query(rows)
            | Statement::Insert { rows, .. }
            | Statement::Update { rows, .. }
            | Statement::Delete { rows, .. }
            | Statement::CreateMaintainedView { rows, .. }
            | Statement::RefreshView { rows, .. }
            | Statement::CopyTo { rows, .. } => Some(rows),
            Statement::CreateTable { rows, .. } => rows.as_ref(),
            Statement::AlterTable(alter) => alter.rows.as_ref(),
            Statement::Explain { statement, .. } => statement.plan(),
            _ => None,
        }
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").field("name", &self.name).finish_non_exhaustive()
    }
}
