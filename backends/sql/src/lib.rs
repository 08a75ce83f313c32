//! Plans and statements as SQL for PostgreSQL, MySQL and MariaDB (internal to XDB).
//!
//! The SQL gives FunSQL's answer whatever the tables' collations, or it is not written: the result is then an
//! [`Unsupported`] that names the construct. `query` fuses operators into SELECT blocks, `expr` writes the values in
//! them, and `statement` writes what surrounds a query. All of it recurses over the plan, and needs a deep stack.

mod dialect;
mod error;
mod expr;
mod keywords;
mod layout;
mod literal;
mod query;
mod script;
mod segments;
mod settings;
mod sql;
mod statement;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use xdb_ir::catalog::{Table, TableName};
use xdb_ir::statement::Statement;
use xdb_ir::{NodeId, Output, Plan};

pub use dialect::Dialect;
pub use error::{Construct, Unsupported, raised_error};
pub use script::Script;
pub use segments::{KeptSegments, Segments, ViewChange};
pub use statement::Routine;

use crate::query::{Builder, Sharing};

/// Writes SQL for a session that has [`Dialect::session_settings`]. No text that it gives ends in a semicolon.
#[derive(Clone, Copy)]
pub struct Emitter<'a> {
    dialect: Dialect,
    tables: Option<&'a PhysicalNames<'a>>,
    decorrelate: Option<fn(Plan) -> Plan>,
    kept: Option<&'a dyn KeptSegments>,
}

/// A table's exact spelling on a server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Physical {
    pub name: TableName,
    /// One for each of the table's columns.
    pub columns: Vec<Arc<str>>,
}

/// One SELECT, and the statements to run on the same connection before and after it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    pub setup: Vec<String>,
    pub select: String,
    pub cleanup: Vec<String>,
}

/// One statement for a server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Command {
    pub sql: String,
    /// The position in [`Plan::outputs`] of the rows that it returns, if it returns any.
    pub output: Option<usize>,
}

type PhysicalNames<'a> = dyn Fn(&Table) -> Option<Physical> + 'a;
type Result<T, E = Unsupported> = std::result::Result<T, E>;

impl<'a> Emitter<'a> {
    pub fn new(dialect: Dialect) -> Emitter<'a> {
        Emitter { dialect, tables: None, decorrelate: None, kept: None }
    }

    /// Writes these names in place of the declared ones, for the tables that have any.
    pub fn with_tables(self, tables: &'a PhysicalNames<'a>) -> Emitter<'a> {
        Emitter { tables: Some(tables), ..self }
    }

    /// Gives the rewrite to try on a plan whose correlation the dialect cannot express. It must keep the outputs.
    pub fn with_decorrelation(self, decorrelate: fn(Plan) -> Plan) -> Emitter<'a> {
        Emitter { decorrelate: Some(decorrelate), ..self }
    }

    /// Lets queries read these column segments. What defines or changes something reads only tables.
    pub fn with_segments(self, kept: &'a dyn KeptSegments) -> Emitter<'a> {
        Emitter { kept: Some(kept), ..self }
    }

    /// The rows of any node that reads no column of an enclosing query.
    pub fn query(self, plan: &Plan, output: &Output) -> Result<Query> {
        let select = self.attempt(plan, std::slice::from_ref(output), |plan, outputs| {
            Builder::new(self, plan, outputs, Sharing::CommonTables).allowing_segments(outputs).result(&outputs[0])
        })?;
        Ok(Query { setup: Vec::new(), select, cleanup: Vec::new() })
    }

    pub fn statement(self, statement: &Statement) -> Result<Vec<Command>> {
        statement::write(self, statement).map(|written| written.commands)
    }

    /// Whether the dialect can express the node, and all below it, exactly.
    pub fn check(self, plan: &Plan, node: NodeId) -> Result<()> {
        let columns = plan[node].columns.iter().map(|&column| (plan.column_name(column).clone(), column)).collect();
        self.query(plan, &Output { name: None, node, columns }).map(drop)
    }

    /// Writes the plan as it is or, if its correlation stands in the way, without any.
    fn attempt<T>(self, plan: &Plan, outputs: &[Output], write: impl Fn(&Plan, &[Output]) -> Result<T>) -> Result<T> {
        match (write(plan, outputs), self.decorrelate) {
            (Err(Unsupported { construct: Construct::Correlation, .. }), Some(decorrelate)) => {
                let mut plan = plan.clone();
                plan.outputs = outputs.to_vec();
                let plan = decorrelate(plan);
                write(&plan, &plan.outputs)
            }
            (written, _) => written,
        }
    }

    fn table_name(self, table: &Table) -> Result<String> {
        match self.physical(table) {
            Some(physical) => self.dialect.qualified(&physical.name, |name| self.dialect.checked_name(name)),
            None => self.dialect.declared_table(&table.name),
        }
    }

    fn column_names(self, table: &Table) -> Result<Vec<String>> {
        match self.physical(table) {
            Some(physical) => physical.columns.iter().map(|name| self.dialect.checked_name(name)).collect(),
            None => table.columns.iter().map(|column| self.dialect.declared_name(&column.name)).collect(),
        }
    }

    fn physical(self, table: &Table) -> Option<Physical> {
        self.tables.and_then(|tables| tables(table))
    }
}
