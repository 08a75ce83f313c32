//! The tables that a server has, and whether a declaration describes one truly.
//!
//! The optimizer relies on declared types, NOT NULL and keys, so a declaration may promise nothing that the server
//! does not keep.

use std::sync::Arc;

use itertools::Itertools;
use xdb_ir::Type;
use xdb_ir::catalog::{Column, Key, Table, TableName};

use crate::link::TextRow;
use crate::{ClusterError, Failure, Flavor, Result, Session, Target, mysql, postgres, recovery};

/// The scale at which a decimal with no scale of its own is shown.
const USUAL_SCALE: u32 = 12;

#[derive(Clone, Debug)]
pub struct ServerTable {
    /// It has a schema only if the server would not find it without.
    pub name: TableName,
    pub columns: Vec<ServerColumn>,
    pub keys: Vec<Key>,
    flavor: Flavor,
}

#[derive(Clone, Debug)]
pub struct ServerColumn {
    pub name: Arc<str>,
    /// The type, as the server spells it.
    pub spelling: String,
    pub mapping: Mapping,
    pub nullable: bool,
}

/// What a server's type is in FunSQL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mapping {
    Exact(Type),
    /// MySQL's TINYINT(1): a SMALLINT, or a BOOLEAN in which every value but 0 is true.
    Flag,
    /// A decimal that may have more than 38 digits. It is any DECIMAL that its values fit.
    AnyDecimal {
        scale: Option<u32>,
    },
    None,
}

/// A server's table as a declaration sees it.
#[derive(Clone, Debug)]
pub struct Binding {
    /// It has a column for each declared one.
    pub target: Target,
    /// The declared columns whose type on the server has no FunSQL form, by position, with that type.
    pub unreadable: Vec<(usize, String)>,
    /// Whether the server's table has columns that the declaration leaves out.
    pub has_others: bool,
}

/// Each row starts with a table's schema and name.
pub(crate) struct Queries {
    /// Then a column's name, its type, and 1 if it is NOT NULL.
    pub columns: String,
    /// Then a key's identity, 1 if it is primary, and one of its columns.
    pub keys: String,
}

/// Every table and view that the login sees, in order of name, without XDB's own.
pub fn tables(session: &mut Session) -> Result<Vec<ServerTable>> {
    let mut tables = read(session, None)?;
    let is_of_view = |name: &str| {
        name.starts_with("xdb_") && ["_segments", "_changes", "_state"].iter().any(|end| name.ends_with(end))
    };
    tables.retain(|table| &*table.name.name != recovery::LOG_TABLE && !is_of_view(&table.name.name));
    Ok(tables)
}

/// The table of this name in any letter case. Of several, only one that is spelled the same will do.
pub fn find(session: &mut Session, name: &TableName) -> Result<Option<ServerTable>> {
    let found = read(session, Some(name))?;
    choose(found, |table| &table.name.name, &name.name).map_err(|error| error.on(session.server().name()))
}

/// Drops the table that [`find`] finds, if there is one.
pub fn drop_table(session: &mut Session, name: &TableName) -> Result<()> {
    let Some(found) = find(session, name)? else { return Ok(()) };
    session.execute(&format!("DROP TABLE {}", session.flavor().quote_table(&found.name))).map(drop)
}

impl ServerTable {
    /// Checks the declaration against this table.
    pub fn bind(&self, declared: &Table) -> Result<Binding> {
        let mismatch = |reason: String| {
            ClusterError::new(Failure::Mismatch, format!("the table `{}` exists, but {reason}", self.name))
        };
        let (mut positions, mut unreadable) = (Vec::new(), Vec::new());
        for (position, column) in declared.columns.iter().enumerate() {
            let named = self.columns.iter().enumerate().filter(|(_, actual)| same_name(&actual.name, &column.name));
            let (found, actual) = choose(named.collect(), |(_, actual)| &actual.name, &column.name)?
                .ok_or_else(|| mismatch(format!("has no column `{}`", column.name)))?;
            actual.check(column, self.flavor).map_err(mismatch)?;
            unreadable.extend((actual.mapping == Mapping::None).then(|| (position, actual.spelling.clone())));
            positions.push(found);
        }
        for key in &declared.keys {
            let columns: Vec<usize> = key.columns.iter().map(|&column| positions[column]).collect();
            if !self.keys.iter().any(|actual| actual.columns.iter().all(|column| columns.contains(column))) {
                let names = key.columns.iter().map(|&column| &declared.columns[column].name).join(", ");
                return Err(mismatch(format!("does not keep ({names}) unique")));
            }
        }
        let columns = positions.iter().map(|&position| self.columns[position].name.clone()).collect();
        let has_others = positions.len() < self.columns.len();
        Ok(Binding { target: Target { table: self.name.clone(), columns }, unreadable, has_others })
    }
}

impl ServerColumn {
    /// The type to declare the column with, if it has one.
    pub fn ty(&self) -> Option<Type> {
        match self.mapping {
            Mapping::Exact(ty) => Some(ty),
            Mapping::Flag => Some(Type::SmallInt),
            Mapping::AnyDecimal { scale } => Some(Type::decimal(38, scale.unwrap_or(USUAL_SCALE).min(38) as u8)),
            Mapping::None => None,
        }
    }

    fn check(&self, declared: &Column, flavor: Flavor) -> Result<(), String> {
        if self.nullable && !declared.nullable {
            return Err(format!("its column `{}` may be NULL", self.name));
        }
        let fits = match (self.mapping, declared.ty) {
            (Mapping::None, _) => true,
            (Mapping::Flag, ty) => ty == Type::Boolean || ty.is_integer(),
            (Mapping::AnyDecimal { .. }, ty) => ty.is_decimal(),
            (Mapping::Exact(Type::Varchar(_) | Type::Text), Type::Varchar(None) | Type::Text) => true,
            (Mapping::Exact(Type::Varchar(Some(length))), Type::Varchar(Some(most))) => length <= most,
            (Mapping::Exact(Type::Decimal(actual)), Type::Decimal(decimal)) => {
                actual.scale == decimal.scale && actual.precision <= decimal.precision
            }
            (Mapping::Exact(actual), ty) => {
                actual == ty || (flavor != Flavor::Postgres && mysql::catalog::stands_for(actual, ty))
            }
        };
        match self.ty().filter(|_| !fits) {
            Some(ty) => {
                Err(format!("its column `{}` is {}, so declare it {ty}, not {}", self.name, self.spelling, declared.ty))
            }
            None => Ok(()),
        }
    }
}

/// Splits a type such as `time(3) without time zone` into its words and the numbers in its parentheses.
pub(crate) fn arguments(spelling: &str) -> (String, Vec<u32>) {
    let parts = spelling.split_once('(').and_then(|(name, rest)| Some((name, rest.rsplit_once(')')?)));
    let Some((name, (list, rest))) = parts else { return (spelling.to_owned(), Vec::new()) };
    (format!("{name}{rest}"), list.split(',').map(str::parse).try_collect().unwrap_or_default())
}

fn read(session: &mut Session, name: Option<&TableName>) -> Result<Vec<ServerTable>> {
    let flavor = session.flavor();
    let (queries, mapping): (_, fn(&str) -> Mapping) = match flavor {
        Flavor::Postgres => (postgres::catalog::queries(name), postgres::catalog::mapping),
        Flavor::MySql | Flavor::MariaDb => (mysql::catalog::queries(name), mysql::catalog::mapping),
    };
    let text = |row: &TextRow, index: usize| row.get(index).cloned().flatten().unwrap_or_default();
    let table_of = |row: &TextRow| TableName { schema: row[0].as_deref().map(Arc::from), name: text(row, 1).into() };
    let mut tables = Vec::new();
    for (name, rows) in &session.texts(&queries.columns)?.into_iter().chunk_by(table_of) {
        let columns = rows.map(|row| ServerColumn {
            name: text(&row, 2).into(),
            mapping: mapping(&text(&row, 3)),
            spelling: text(&row, 3),
            nullable: text(&row, 4) != "1",
        });
        tables.push(ServerTable { name, columns: columns.collect(), keys: Vec::new(), flavor });
    }
    if tables.is_empty() {
        return Ok(tables);
    }
    let keys = session.texts(&queries.keys)?.into_iter().chunk_by(|row| (table_of(row), text(row, 2), text(row, 3)));
    for ((name, _, primary), rows) in &keys {
        let Some(table) = tables.iter_mut().find(|table| table.name == name) else { continue };
        let positions = rows.map(|row| table.columns.iter().position(|column| *column.name == text(&row, 4)));
        // A key on an expression names no column.
        if let Some(columns) = positions.collect() {
            table.keys.push(Key { columns, primary: primary == "1" });
        }
    }
    Ok(tables)
}

fn choose<T>(mut found: Vec<T>, name_of: impl Fn(&T) -> &Arc<str>, wanted: &str) -> Result<Option<T>> {
    if found.len() > 1 {
        found.retain(|each| &**name_of(each) == wanted);
        if found.len() != 1 {
            let message = format!("several names differ from `{wanted}` only in letter case; spell one exactly");
            return Err(ClusterError::new(Failure::Mismatch, message));
        }
    }
    Ok(found.pop())
}

fn same_name(a: &str, b: &str) -> bool {
    a.to_lowercase() == b.to_lowercase()
}
