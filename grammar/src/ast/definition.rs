//! The statements that define tables, views, indexes, connections and functions.

use super::{CallFunction, Expr, Ident, Name, OrderItem, Query, Setting, Span, Text, TypeName};

/// What CREATE does when the name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum IfExists {
    Fail,
    /// IF NOT EXISTS
    Skip,
    /// OR REPLACE
    Replace,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CreateTable {
    pub name: Name,
    pub if_exists: IfExists,
    pub temporary: bool,
    pub source: TableSource,
    pub placement: Placement,
    pub retention: Option<Retention>,
}

/// `RETAIN period ON column`
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Retention {
    pub period: Expr,
    pub column: Ident,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum TableSource {
    /// A constraint written on a column is in `constraints`, with that column's name.
    Columns { columns: Vec<ColumnDef>, constraints: Vec<Constraint> },
    /// `[(columns)] AS query [WITH [NO] DATA]`
    Query { columns: Vec<Ident>, query: Box<Query>, with_data: bool },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ColumnDef {
    pub name: Ident,
    pub type_name: TypeName,
    pub not_null: bool,
    pub default: Option<Expr>,
    pub collation: Option<Name>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Constraint {
    pub name: Option<Ident>,
    pub kind: ConstraintKind,
    pub span: Span,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ConstraintKind {
    PrimaryKey(Vec<Ident>),
    Unique(Vec<Ident>),
    Check(Expr),
    /// `referenced` is empty when the other table's primary key is meant.
    ForeignKey {
        columns: Vec<Ident>,
        table: Name,
        referenced: Vec<Ident>,
        on_delete: ReferentialAction,
        on_update: ReferentialAction,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ReferentialAction {
    NoAction,
    Restrict,
    Cascade,
    SetNull,
    SetDefault,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Placement {
    /// The whole table is in one place, or copied to several.
    Whole(Location),
    Partitioned {
        method: PartitionMethod,
        columns: Vec<Ident>,
        partitions: Vec<Partition>,
        span: Span,
    },
    /// `PARTITIONED BY REF (columns REFERENCES table.referenced)`, or RREF when `reverse`.
    Reference {
        reverse: bool,
        columns: Vec<Ident>,
        table: Name,
        referenced: Vec<Ident>,
        span: Span,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Location {
    Local,
    Connection(Ident),
    Replicated(Vec<Ident>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PartitionMethod {
    Hash,
    Range,
    List,
    Existing,
}

/// The grammar does not check that the bound suits the method.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Partition {
    pub name: Ident,
    pub bound: PartitionBound,
    pub location: Location,
    pub span: Span,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum PartitionBound {
    None,
    /// `VALUES LESS THAN (…)`, where `None` is MAXVALUE.
    LessThan(Vec<Option<Expr>>),
    In(Vec<Expr>),
    Default,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CreateExternalTable {
    pub name: Name,
    pub if_exists: IfExists,
    /// Empty when the columns are to be found in the files.
    pub columns: Vec<ColumnDef>,
    pub location: Text,
    pub options: Vec<Setting>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CreateView {
    pub name: Name,
    pub if_exists: IfExists,
    pub kind: ViewKind,
    pub columns: Vec<Ident>,
    pub query: Query,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ViewKind {
    Plain,
    Temporary,
    /// MATERIALIZED, with the word that follows the name if there is one.
    Materialized(Option<Upkeep>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Upkeep {
    Snapshot,
    Maintained,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CreateStorageView {
    pub name: Name,
    pub if_exists: IfExists,
    pub table: Name,
    pub layout: Layout,
    pub order_by: Vec<OrderItem>,
    pub filter: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Layout {
    Rows,
    Columns,
    Groups(Vec<Vec<Ident>>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CreateIndex {
    pub name: Option<Name>,
    pub if_exists: IfExists,
    pub unique: bool,
    pub table: Name,
    /// The word after USING.
    pub method: Option<Ident>,
    pub keys: Vec<OrderItem>,
    pub options: Vec<Setting>,
    pub filter: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CreateConnection {
    pub name: Ident,
    pub if_exists: IfExists,
    pub url: Text,
    pub user: Option<Text>,
    pub password: Option<Password>,
    pub store: Option<Text>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Password {
    Literal(Text),
    /// The name of an environment variable.
    Env(Text),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CreateFunction {
    pub name: Name,
    pub if_exists: IfExists,
    pub params: Vec<Param>,
    pub body: FunctionBody,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Param {
    pub mode: ParamMode,
    pub name: Ident,
    pub kind: ParamKind,
    pub span: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ParamMode {
    In,
    Out,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ParamKind {
    Scalar(TypeName),
    /// `TABLE`, with its columns if they are stated.
    Table(Option<Vec<ColumnDef>>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum FunctionBody {
    /// `RETURNS type RETURN value`
    Scalar { returns: TypeName, value: Expr },
    /// `BEGIN … END`
    Block(Vec<BodyStatement>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BodyStatement {
    pub kind: BodyKind,
    pub span: Span,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum BodyKind {
    /// `VAR target = value` when `declared`, otherwise `:target = value`. A value `:w` arrives as
    /// `SELECT * FROM :w`, and `f(x)` as `SELECT * FROM f(x)`.
    Assign {
        declared: bool,
        target: Ident,
        value: Box<Query>,
    },
    Call(CallFunction),
    /// A statement that did not parse, with the variable that it began to assign.
    Error {
        target: Option<Ident>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AlterTable {
    pub name: Name,
    pub if_exists: bool,
    pub actions: Vec<AlterAction>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum AlterAction {
    AddColumn {
        if_not_exists: bool,
        column: ColumnDef,
        constraints: Vec<Constraint>,
    },
    DropColumn {
        if_exists: bool,
        name: Ident,
        cascade: bool,
    },
    RenameColumn {
        from: Ident,
        to: Ident,
    },
    RenameTable(Ident),
    /// `None` for RETAIN ALL.
    Retain(Option<Retention>),
    AddConstraint(Constraint),
    DropConstraint {
        if_exists: bool,
        name: Ident,
    },
    /// `None` for DROP DEFAULT.
    SetDefault {
        column: Ident,
        default: Option<Expr>,
    },
    SetNotNull {
        column: Ident,
        not_null: bool,
    },
    SetType {
        column: Ident,
        type_name: TypeName,
        using: Option<Expr>,
    },
}
