//! Trojan columns: a storage view as column segments in ordinary tables of a PostgreSQL server.
//!
//! A row of `segments` has an array and a range for each column. Triggers add each row that anybody inserts or deletes
//! to `changes`, with a sign, in the writer's own transaction, so under any snapshot the two sum to the table. `state`
//! has a stamp of the catalog rows on which that relies, and a query reads the table itself unless the stamp still fits.
//!
//! `define` writes what makes these, and `query::segments` what reads them.

mod define;

use std::sync::Arc;

use itertools::Itertools;
use xdb_ir::catalog::Table;
use xdb_ir::statement::{Dropped, Statement};
use xdb_ir::view::{Layout, StorageView};
use xdb_ir::{Type, Value, partition};

use crate::{Construct, Dialect, Emitter, Result};

/// The ranges of more columns, and the pointers to their arrays, might not fit in one of the server's rows.
const MOST_COLUMNS: usize = 100;

/// One view of one table or shard.
#[derive(Clone, Debug)]
pub struct Segments {
    pub view: Arc<str>,
    /// The table's name, as SQL.
    pub(crate) table: String,
    /// The name of the table's schema and a dot, or nothing.
    qualifier: String,
    /// Starts the name of each object. It follows from the declarations, so equal ones share their objects.
    prefix: String,
    /// Those that the rows are sorted by come first.
    pub(crate) columns: Vec<Held>,
    pub(crate) sorted: usize,
}

/// A column that the segments hold.
#[derive(Clone, Debug)]
pub(crate) struct Held {
    pub position: usize,
    /// As the server spells it, without quotes.
    pub name: Arc<str>,
    pub ty: Type,
}

/// The segments that a query may read.
pub trait KeptSegments {
    fn of(&self, table: &Table) -> Vec<Segments>;

    /// Whether to write a scan that reads these segments, where it could. The scan runs `question` itself, a query for
    /// one boolean, and reads the table unless that is true.
    fn choose(&self, segments: &Segments, question: &str) -> bool;
}

/// What a statement does to the views of a table.
pub enum ViewChange<'a> {
    Create(&'a Arc<Table>, &'a StorageView),
    Drop(&'a Arc<Table>, &'a StorageView),
    /// The segments should take in all changes.
    Refresh(&'a Arc<Table>, &'a StorageView),
    /// They should if there are many.
    Written(&'a Arc<Table>, &'a StorageView),
}

impl Emitter<'_> {
    /// `opaque` has the positions of the columns whose type on the server is not the declared one.
    pub fn segments(self, table: &Table, view: &StorageView, opaque: &[usize]) -> Result<Segments> {
        let refuse = |reason: &str| self.dialect.refuse(Construct::Clause("STORAGE VIEW"), reason);
        if self.dialect != Dialect::Postgres {
            return refuse("only PostgreSQL keeps storage views");
        } else if view.layout != Layout::Columns {
            return refuse("the server's table already has the rows, so it keeps only LAYOUT COLUMNS");
        } else if view.condition.is_some() {
            return refuse(
                "the server keeps no partial view: use ORDER BY, by which queries skip what they do not need",
            );
        } else if view.order.iter().any(|position| opaque.contains(position)) {
            return refuse("a column in its ORDER BY has a type there that has no FunSQL form");
        }
        let others = (0..table.columns.len()).filter(|at| !opaque.contains(at) && table.columns[*at].ty != Type::Json);
        let is_time = |at: &usize| matches!(table.columns[*at].ty, Type::Date | Type::Timestamp | Type::TimestampTz);
        let order = match view.order.is_empty() {
            true => others.clone().find(is_time).or(others.clone().next()).into_iter().collect(),
            false => view.order.clone(),
        };
        if order.is_empty() {
            return refuse("the table has no column that segments can hold");
        }
        let physical = self.physical(table);
        let held = |position: usize| {
            let column = &table.columns[position];
            let name = physical.as_ref().map(|physical| physical.columns[position].clone());
            Held { position, name: name.unwrap_or_else(|| self.dialect.folded(&column.name).into()), ty: column.ty }
        };
        let columns = order.iter().copied().chain(others).unique().take(MOST_COLUMNS).map(held).collect_vec();
        let schema = match &physical {
            Some(physical) => physical.name.schema.as_deref().map(|schema| self.dialect.quoted(schema)),
            None => table.name.schema.as_deref().map(|schema| self.dialect.identifier(schema)),
        };
        Ok(Segments {
            view: view.name.clone(),
            table: self.table_name(table)?,
            qualifier: schema.map(|schema| schema + ".").unwrap_or_default(),
            prefix: prefix(table, view),
            sorted: order.len().min(columns.len()),
            columns,
        })
    }
}

/// Without a server to ask, a script takes every declared view to exist, and leaves each choice to its queries.
impl KeptSegments for Emitter<'_> {
    fn of(&self, table: &Table) -> Vec<Segments> {
        table.views.iter().filter_map(|view| self.segments(table, view, &[]).ok()).collect()
    }

    fn choose(&self, _: &Segments, _: &str) -> bool {
        true
    }
}

impl Segments {
    /// One of the tables or routines, by the end of its name.
    pub(crate) fn object(&self, suffix: &str) -> String {
        format!("{}{}_{suffix}", self.qualifier, self.prefix)
    }

    pub(crate) fn regclass(&self) -> String {
        format!("CAST({} AS regclass)", Dialect::Postgres.text(&self.table))
    }
}

impl Held {
    /// Its column in one of the view's tables: `value`, `values`, `low` or `high`.
    pub fn field(&self, kind: &str) -> String {
        format!("{kind}_{}", self.position + 1)
    }

    pub fn is_long(&self) -> bool {
        self.ty.is_text() || self.ty == Type::Bytea
    }
}

impl<'a> ViewChange<'a> {
    /// A view is made before the one that it replaces is dropped.
    pub fn of(statement: &'a Statement) -> Vec<ViewChange<'a>> {
        type Change<'a> = fn(&'a Arc<Table>, &'a StorageView) -> ViewChange<'a>;
        let each = |change: Change<'a>, table: &'a Arc<Table>| table.views.iter().map(move |view| change(table, view));
        match statement {
            Statement::CreateStorageView { table, view, replaces } => {
                let old = replaces.iter().filter(|old| prefix(table, old) != prefix(table, view));
                [Self::Create(table, view)].into_iter().chain(old.map(|old| Self::Drop(table, old))).collect()
            }
            Statement::DropStorageViews(views) => views.iter().map(|(table, view)| Self::Drop(table, view)).collect(),
            Statement::Drop(objects) => {
                let tables =
                    objects.iter().filter_map(|it| if let Dropped::Table(table) = it { Some(table) } else { None });
                tables.flat_map(|table| each(Self::Drop, table)).collect()
            }
            Statement::CreateTable { replaces: Some(old), .. } => each(Self::Drop, old).collect(),
            Statement::AlterTable(alter) => {
                let (before, Some((_, after))) = (&alter.before, alter.steps.last()) else { return Vec::new() };
                let is_gone =
                    |old: &&StorageView| after.views.iter().all(|new| prefix(after, new) != prefix(before, old));
                let gone = before.views.iter().filter(is_gone).map(|view| Self::Drop(before, view));
                gone.chain(each(Self::Create, after)).collect()
            }
            Statement::Analyze(tables) | Statement::Truncate(tables) => {
                tables.iter().flat_map(|table| each(Self::Refresh, table)).collect()
            }
            Statement::Insert { table, .. } | Statement::Update { table, .. } | Statement::Delete { table, .. } => {
                each(Self::Written, table).collect()
            }
            _ => Vec::new(),
        }
    }

    pub fn subject(&self) -> (&'a Arc<Table>, &'a StorageView) {
        let (Self::Create(table, view)
        | Self::Drop(table, view)
        | Self::Refresh(table, view)
        | Self::Written(table, view)) = *self;
        (table, view)
    }

    /// One statement, which is done whole or not at all.
    pub fn sql(&self, segments: &Segments) -> String {
        match self {
            Self::Create(..) => segments.create(),
            Self::Drop(..) => segments.drop(),
            Self::Refresh(..) => format!("CALL {}()", segments.object("refresh")),
            Self::Written(..) => format!("CALL {}(lazily => TRUE)", segments.object("refresh")),
        }
    }
}

fn prefix(table: &Table, view: &StorageView) -> String {
    let stem = |name: &str| -> String {
        name.chars().map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' }).take(16).collect()
    };
    let columns = table.columns.iter().map(|column| format!("{} {}", column.name, column.ty));
    let whole =
        format!("{} {}", view.layout == Layout::Columns && view.condition.is_none(), view.order.iter().join(" "));
    let parts = [table.name.name.to_string(), view.name.to_string(), whole].into_iter().chain(columns);
    let hash = partition::hash(&parts.map(|part| Value::text(part.to_lowercase())).collect_vec());
    format!("xdb_{}_{}_{:08x}", stem(&table.name.name), stem(&view.name), hash as u32)
}
