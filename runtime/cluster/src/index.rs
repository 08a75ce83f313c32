//! Indexes on a server's table.

use std::sync::Arc;

use itertools::Itertools;
use xdb_ir::catalog::TableName;
use xdb_ir::{Repr, Type};

use crate::{Flavor, Result, Session};

/// MySQL indexes at most 3,072 bytes of a row, so this many characters of each long text.
const PREFIX: u32 = 191;

/// Its names are spelled exactly as on the server.
pub struct ServerIndex {
    pub name: String,
    pub table: TableName,
    pub columns: Vec<(Arc<str>, Type)>,
    pub unique: bool,
}

impl ServerIndex {
    /// Says whether it was made, as it is unless the table has an index of this name.
    pub fn create(&self, session: &mut Session) -> Result<bool> {
        if self.find(session)?.is_some() {
            return Ok(false);
        }
        let flavor = session.flavor();
        let column = |(name, ty): &(Arc<str>, Type)| {
            let is_short = matches!(ty, Type::Char(length) | Type::Varchar(Some(length)) if *length <= PREFIX);
            let is_cut = flavor != Flavor::Postgres && !self.unique && ty.repr() == Repr::Bytes && !is_short;
            if is_cut { format!("{}({PREFIX})", flavor.quote(name)) } else { flavor.quote(name) }
        };
        let (name, table) = (flavor.quote(&self.name), flavor.quote_table(&self.table));
        let (unique, columns) = (if self.unique { "UNIQUE " } else { "" }, self.columns.iter().map(column).join(", "));
        session.execute(&format!("CREATE {unique}INDEX {name} ON {table} ({columns})")).map(|_| true)
    }

    /// Does nothing if the table has no such index.
    pub fn remove(&self, session: &mut Session) -> Result<()> {
        let (Some(found), flavor) = (self.find(session)?, session.flavor()) else { return Ok(()) };
        let index = match flavor {
            Flavor::Postgres => found,
            _ => format!("{} ON {}", flavor.quote(&found), flavor.quote_table(&self.table)),
        };
        session.execute(&format!("DROP INDEX {index}")).map(drop)
    }

    /// The index's name, which PostgreSQL gives qualified and quoted.
    fn find(&self, session: &mut Session) -> Result<Option<String>> {
        let flavor = session.flavor();
        let name = flavor.text(&self.name);
        let query = match flavor {
            Flavor::Postgres => format!(
                "SELECT indexrelid::regclass FROM pg_index JOIN pg_class c ON c.oid = indexrelid \
                 WHERE indrelid = {}::regclass AND c.relname = {name}::name",
                flavor.text(&flavor.quote_table(&self.table)),
            ),
            Flavor::MySql | Flavor::MariaDb => format!(
                "SELECT index_name FROM information_schema.statistics \
                 WHERE table_schema = {} AND table_name = {} AND CAST(lower(index_name) AS BINARY) = {name}",
                flavor.mysql_schema(&self.table),
                flavor.text(&self.table.name),
            ),
        };
        Ok(session.texts(&query)?.into_iter().flatten().flatten().next())
    }
}
