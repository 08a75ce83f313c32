//! What statements give back: events while they stream, or whole tables.

use std::fmt::Write;
use std::time::Duration;

use xdb_column::{Batch, ColumnData};
use xdb_ir::{self as ir, Output, Plan};

use crate::{Type, Value};

/// A step of [`crate::Session::stream`]. Each result is a `Start`, any number of `Rows`, and an `End`.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A result begins.
    Start(&'a Heading),
    /// Its next rows.
    Rows(&'a Rows),
    /// It is complete.
    End,
}

/// A result's name and columns.
#[derive(Clone, Debug, PartialEq)]
pub struct Heading {
    name: Option<String>,
    columns: Vec<Column>,
}

/// A column of a result.
#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    name: String,
    ty: Type,
}

/// Some consecutive rows of a result.
#[derive(Clone, Debug)]
pub struct Rows(pub(crate) Batch);

/// One row. Its methods panic on a column that it does not have, as indexing does.
#[derive(Clone, Copy, Debug)]
pub struct Row<'a> {
    batch: &'a Batch,
    index: usize,
}

/// A whole result, held in memory.
#[derive(Clone, Debug)]
pub struct Table {
    heading: Heading,
    parts: Vec<Rows>,
}

/// What a statement did, besides giving results.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Summary {
    /// How many rows it inserted, updated, deleted, loaded or wrote to a file, if it is such a statement.
    pub rows_changed: Option<u64>,
    /// The time from its text to machine code.
    pub compile_time: Duration,
}

impl Heading {
    /// The name of the OUT parameter, for a result of CALL.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// The columns, in order. Their names need not differ.
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    pub(crate) fn of_output(plan: &Plan, output: &Output) -> Heading {
        let column = |(name, id): &(_, _)| Column::new(AsRef::<str>::as_ref(name), plan.column_type(*id));
        Heading {
            name: output.name.as_deref().map(str::to_owned),
            columns: output.columns.iter().map(column).collect(),
        }
    }

    pub(crate) fn of_table(table: &ir::catalog::Table) -> Heading {
        Heading {
            name: None,
            columns: table.columns.iter().map(|column| Column::new(&column.name, column.ty)).collect(),
        }
    }

    /// These columns, after one of text.
    pub(crate) fn after_text(&self, column: &str) -> Heading {
        Heading {
            name: None,
            columns: [Column::new(column, ir::Type::Text)].into_iter().chain(self.columns.clone()).collect(),
        }
    }

    pub(crate) fn of_text(column: &str) -> Heading {
        Heading { name: None, columns: vec![Column::new(column, ir::Type::Text)] }
    }
}

impl Column {
    /// The name, spelled as the program spells it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The type of the values that are not NULL.
    pub fn ty(&self) -> Type {
        self.ty
    }

    fn new(name: &str, ty: ir::Type) -> Column {
        Column { name: name.to_owned(), ty: Type::from_ir(ty) }
    }
}

impl Rows {
    /// The number of rows.
    pub fn len(&self) -> usize {
        self.0.rows
    }

    /// Whether there is no row.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The rows, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Row<'_>> {
        (0..self.len()).map(|index| Row { batch: &self.0, index })
    }
}

impl<'a> Row<'a> {
    /// The number of columns.
    pub fn len(&self) -> usize {
        self.batch.columns.len()
    }

    /// Whether there is no column.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The value in a column, counted from 0.
    pub fn get(&self, column: usize) -> Value {
        let column = &self.batch.columns[column];
        Value::from_ir(&column.value(self.index), column.ty)
    }

    /// The value in PostgreSQL's text form, except that booleans are `true` and `false`. NULL is `None`.
    pub fn text(&self, column: usize) -> Option<String> {
        self.text_in(column, &mut String::new()).map(str::to_owned)
    }

    /// [`Row::text`] without allocating: the text is the row's own, or replaces what `buffer` holds.
    pub fn text_in<'b>(&self, column: usize, buffer: &'b mut String) -> Option<&'b str>
    where
        'a: 'b,
    {
        let column = &self.batch.columns[column];
        if column.is_null(self.index) {
            return None;
        }
        if let (ir::Type::Text | ir::Type::Varchar(_), ColumnData::Bytes(strings)) = (column.ty, &column.data)
            && let Ok(text) = str::from_utf8(strings.get(self.index))
        {
            return Some(text);
        }
        let value = column.value(self.index);
        if let ir::Value::Bool(value) = value {
            return Some(if value { "true" } else { "false" });
        }
        buffer.clear();
        write!(buffer, "{}", ir::scalar::display(&value, column.ty)).expect("writing to a string cannot fail");
        Some(buffer)
    }
}

impl Table {
    /// The name and columns.
    pub fn heading(&self) -> &Heading {
        &self.heading
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.parts.iter().map(Rows::len).sum()
    }

    /// Whether there is no row.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The rows, in order.
    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        self.parts.iter().flat_map(Rows::iter)
    }

    /// Adds what an event carries to the tables gathered so far.
    pub(crate) fn gather(tables: &mut Vec<Table>, event: Event<'_>) {
        match (event, tables.last_mut()) {
            (Event::Start(heading), _) => tables.push(Table { heading: heading.clone(), parts: Vec::new() }),
            (Event::Rows(rows), Some(table)) => table.parts.push(rows.clone()),
            _ => {}
        }
    }
}
