//! What a connection to any kind of server can do, and the conversion of its values to the types that XDB expects.

use std::fmt::Write;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;
use xdb_column::Batch;
use xdb_ir::catalog::TableName;
use xdb_ir::{CastMode, Type, Value, scalar};

use crate::{Result, Stop};

/// A batch of results ends at this many rows, or once it has [`BATCH_BYTES`].
pub(crate) const BATCH_ROWS: usize = 4096;
pub(crate) const BATCH_BYTES: usize = 4 << 20;

/// How long a server has to take a request to cancel.
pub(crate) const CANCEL_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Flavor {
    Postgres,
    MySql,
    MariaDb,
}

/// A column of a result. The name is for errors.
#[derive(Clone, Debug)]
pub struct Field {
    pub name: Arc<str>,
    pub ty: Type,
}

/// A server's table and some of its columns, spelled exactly as they are there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub table: TableName,
    pub columns: Vec<Arc<str>>,
}

pub type Sink<'a> = &'a mut dyn FnMut(Batch) -> ControlFlow<()>;

pub(crate) type TextRow = Vec<Option<String>>;

/// One connection. A call that ends early may leave its statement running: [`Link::cancel`] it, then drop the link.
pub(crate) trait Link: Send {
    /// Runs one statement, and counts the rows that it changed.
    fn execute(&mut self, sql: &str, stop: &Stop) -> Result<u64>;

    /// Runs one statement that has a small result, and gives that as text.
    fn texts(&mut self, sql: &str, stop: &Stop) -> Result<Vec<TextRow>>;

    /// Streams a query's rows. `Break` says that the sink ended it.
    fn query(&mut self, sql: &str, fields: &[Field], stop: &Stop, sink: Sink<'_>) -> Result<ControlFlow<()>>;

    /// Adds rows to a table, in one or several statements.
    fn load(&mut self, target: &Target, batches: &[Batch], stop: &Stop) -> Result<()>;

    /// Asks the server to stop the running statement, if it can be reached.
    fn cancel(&mut self);
}

impl Flavor {
    pub fn quote(self, name: &str) -> String {
        match self {
            Flavor::Postgres => format!("\"{}\"", name.replace('"', "\"\"")),
            Flavor::MySql | Flavor::MariaDb => format!("`{}`", name.replace('`', "``")),
        }
    }

    pub fn quote_table(self, table: &TableName) -> String {
        table.schema.iter().chain([&table.name]).map(|part| self.quote(part)).join(".")
    }

    pub(crate) fn quote_all(self, names: &[Arc<str>]) -> String {
        names.iter().map(|name| self.quote(name)).join(", ")
    }

    /// The value of `table_schema` in MySQL's catalog for this table.
    pub(crate) fn mysql_schema(self, table: &TableName) -> String {
        table.schema.as_deref().map_or("database()".to_owned(), |schema| self.text(schema))
    }

    /// A literal that means the same under any of the server's settings.
    pub(crate) fn text(self, text: &str) -> String {
        if self == Flavor::Postgres {
            return format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"));
        }
        let hex = text.bytes().fold(String::new(), |mut hex, byte| {
            let _ = write!(hex, "{byte:02x}");
            hex
        });
        format!("_utf8mb4 X'{hex}'")
    }
}

/// The same value as one of type `ty`. It fails, with the reason, instead of losing anything.
#[inline]
pub(crate) fn fit(value: Value<'_>, ty: Type) -> Result<Value<'_>, String> {
    let from = match (&value, ty) {
        (Value::Int(_), Type::BigInt)
        | (Value::Bool(_), Type::Boolean)
        | (Value::Float(_), Type::Double)
        | (Value::Date(_), Type::Date)
        | (Value::Timestamp(_), Type::Timestamp | Type::TimestampTz) => return Ok(value),
        (Value::Int(number), Type::Int) if i32::try_from(*number).is_ok() => return Ok(value),
        (Value::Int(number), Type::Boolean) if !matches!(number, 0 | 1) => {
            return Err(format!("the value {number} is not a BOOLEAN"));
        }
        (Value::Null, _) => ty,
        (Value::Bool(_), _) => Type::Boolean,
        (Value::Int(_), _) => Type::BigInt,
        (Value::Decimal(decimal), _) => Type::decimal(38, decimal.scale),
        (Value::Float(_), _) => Type::Double,
        (Value::Text(_), _) => Type::Text,
        (Value::Bytes(_), _) => Type::Bytea,
        (Value::Date(_), _) => Type::Date,
        (Value::Time(_), _) => Type::Time,
        (Value::Timestamp(_), _) => Type::Timestamp,
        (Value::Interval(_), _) => Type::Interval,
        (Value::Uuid(_), _) => Type::Uuid,
    };
    scalar::cast(value, from, ty, CastMode::Exact).map_err(|error| error.message)
}

pub(crate) fn utf8(bytes: &[u8]) -> Result<&str, String> {
    std::str::from_utf8(bytes).map_err(|_| "a value is not UTF-8 text".to_owned())
}
