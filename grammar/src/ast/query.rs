//! Queries: SELECT, VALUES, set operations and everything in FROM.

use super::{Expr, Ident, Name, OrderItem, Span, Text, Window};

/// Its `Clone`, `Debug`, `PartialEq` and `Hash` grow the stack when they need to.
pub struct Query {
    pub with: Option<With>,
    pub body: QueryBody,
    pub order_by: Vec<OrderItem>,
    /// From LIMIT or FETCH. `LIMIT ALL` is `LIMIT NULL`.
    pub limit: Option<Box<Expr>>,
    /// `FETCH … WITH TIES`
    pub with_ties: bool,
    pub offset: Option<Box<Expr>>,
    pub span: Span,
}

/// `TABLE t` arrives as `SELECT * FROM t`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum QueryBody {
    Select(Box<Select>),
    Values(Vec<Vec<Expr>>),
    /// Applied from left to right. INTERSECT binds tighter, so its chain is an operand of UNION or EXCEPT.
    SetOperations {
        first: Box<Query>,
        rest: Vec<SetOperation>,
    },
    /// A query in parentheses, when a clause outside them repeats one inside. Otherwise the clauses are merged.
    Nested(Box<Query>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SetOperation {
    pub op: SetOp,
    pub all: bool,
    pub by_name: bool,
    pub query: Query,
    /// The span of the operator's words.
    pub span: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SetOp {
    Union,
    Intersect,
    Except,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct With {
    pub recursive: bool,
    pub ctes: Vec<Cte>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Cte {
    pub name: Ident,
    pub columns: Vec<Ident>,
    /// `Some(false)` for NOT MATERIALIZED.
    pub materialized: Option<bool>,
    pub query: Query,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Select {
    pub distinct: Distinct,
    pub items: Vec<SelectItem>,
    pub from: Vec<TableRef>,
    /// WHERE
    pub filter: Option<Expr>,
    pub group_by: Option<GroupBy>,
    pub having: Option<Expr>,
    pub windows: Vec<NamedWindow>,
    pub qualify: Option<Expr>,
    pub span: Span,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Distinct {
    No,
    Yes,
    On(Vec<Expr>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum SelectItem {
    Expr {
        expr: Expr,
        alias: Option<Ident>,
    },
    /// `*` or `t.*`, with the columns of `EXCLUDE (…)`.
    Wildcard {
        qualifier: Option<Name>,
        exclude: Vec<Name>,
        span: Span,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct GroupBy {
    /// `GROUP BY DISTINCT`, which drops repeated grouping sets.
    pub distinct: bool,
    pub items: Vec<GroupItem>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum GroupItem {
    /// One expression, a list in parentheses, or `()`.
    Set(Vec<Expr>),
    /// Each element is one expression or a list in parentheses.
    Rollup(Vec<Vec<Expr>>),
    Cube(Vec<Vec<Expr>>),
    /// GROUPING SETS. One inside another is flattened, so no element is itself `Sets`.
    Sets(Vec<GroupItem>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NamedWindow {
    pub name: Ident,
    pub window: Window,
}

/// An item of FROM. Its `Clone`, `Debug`, `PartialEq` and `Hash` grow the stack when they need to.
pub struct TableRef {
    pub kind: TableKind,
    pub alias: Option<Alias>,
    pub span: Span,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum TableKind {
    Named(Name),
    /// `:name`. The span of the name includes the colon.
    Variable(Ident),
    /// `'logs/*.csv' WITH (header = true)`
    File {
        path: Text,
        options: Vec<super::Setting>,
    },
    Subquery {
        lateral: bool,
        query: Box<Query>,
    },
    /// A table argument is a `Column` (a table's name), a `Variable`, a `Call` or a `Subquery`.
    Function {
        lateral: bool,
        name: Name,
        args: Vec<Expr>,
        with_ordinality: bool,
    },
    /// Applied from left to right.
    Joins {
        first: Box<TableRef>,
        rest: Vec<Join>,
    },
    Pivot(Box<Pivot>),
    Unpivot(Box<Unpivot>),
    Error,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Alias {
    pub name: Ident,
    pub columns: Vec<Ident>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Join {
    pub kind: JoinKind,
    pub table: TableRef,
    pub condition: JoinCondition,
    pub span: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum JoinCondition {
    /// CROSS JOIN, whose kind is `Inner`.
    Cross,
    On(Expr),
    Using(Vec<Ident>),
    Natural,
}

/// `input PIVOT (aggregates FOR columns IN (values) [GROUP BY group_by])`
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pivot {
    pub input: TableRef,
    pub aggregates: Vec<Aliased>,
    pub columns: Vec<Name>,
    /// With several columns, each value is a `Row`.
    pub values: Vec<Aliased>,
    pub group_by: Vec<Name>,
}

/// `input UNPIVOT [INCLUDE NULLS] (value_columns FOR name_column IN (sources))`
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Unpivot {
    pub input: TableRef,
    pub include_nulls: bool,
    pub value_columns: Vec<Ident>,
    pub name_column: Ident,
    /// Each is a `Column`, or with several value columns a `Row` of them. The alias may be written as a string.
    pub sources: Vec<Aliased>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Aliased {
    pub expr: Expr,
    pub alias: Option<Ident>,
}
