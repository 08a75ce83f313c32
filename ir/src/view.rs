//! Descriptions of what is derived from a table's rows: other layouts of them, and stored results of queries.

use std::sync::Arc;

use crate::{Expr, Interval};

/// Another copy of a table's rows, or of some of them. Queries never name it, and it never changes an answer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct StorageView {
    /// Differs from that of every view that the table has, or had before the statement that made this one.
    pub number: u32,
    pub name: Arc<str>,
    pub layout: Layout,
    /// Positions of the columns that the rows are sorted by.
    pub order: Vec<usize>,
    pub condition: Option<Box<Condition>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Layout {
    Rows,
    Columns,
    /// Positions of columns that are kept together. A column that is in no group is kept alone.
    Groups(Vec<Vec<usize>>),
}

/// Which rows a partial view holds.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Condition {
    /// As it was written.
    pub text: Arc<str>,
    /// Each column that the text names: its name there, and its position in the table now.
    pub columns: Vec<(Arc<str>, usize)>,
    /// The index of a column's id is its position in `columns`.
    pub test: Expr,
}

/// When a materialized view is brought up to date.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Upkeep {
    /// By REFRESH.
    Snapshot,
    /// By every statement that changes what it reads.
    Maintained,
}

/// A row is gone once its value in the column is older than the period. One with NULL there stays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Retention {
    pub column: usize,
    pub period: Interval,
}

impl Layout {
    /// The groups of two or more columns, in a table of this many.
    pub fn groups(&self, columns: usize) -> Vec<Vec<usize>> {
        let groups = match self {
            Layout::Rows => vec![(0..columns).collect()],
            Layout::Columns => Vec::new(),
            Layout::Groups(groups) => groups.clone(),
        };
        groups.into_iter().filter(|group| group.len() > 1).collect()
    }
}
