//! XDB compiles FunSQL, which is SQL with pure functions of several table inputs and outputs, to machine code.
//!
//! A [`Database`] holds tables, and any number of [`Session`]s run statements on it:
//!
//! ```
//! use xdb::{Database, Parameters, Value};
//!
//! let database = Database::in_memory()?;
//! let mut session = database.session();
//! session.execute(
//!     "CREATE TABLE sale (shop TEXT, units INT);
//!      INSERT INTO sale VALUES ('north', 3), ('north', 4), ('south', 1);",
//! )?;
//!
//! let units = session.prepare("SELECT sum(units) FROM sale WHERE shop = :shop")?;
//! let table = session.query(&units, &Parameters::new().named("shop", "north"))?;
//! assert_eq!(table.rows().map(|row| row.get(0)).collect::<Vec<_>>(), [Value::Int(7)]);
//! # Ok::<(), xdb::Error>(())
//! ```
//!
//! [`Session::stream`] reads results of any size, [`Canceller`] stops a statement, and [`ScalarFunction`] and
//! [`TableFunction`] add functions written in Rust. [`check`], [`explain`] and [`compile`] need no database.
//! Every failure is an [`Error`] with a stable code, and no statement makes the library panic.

#![deny(missing_docs)]

mod access;
mod advice;
mod aftercare;
mod cluster;
mod codes;
mod compiler;
mod constant;
mod database;
mod describe;
mod error;
mod execute;
mod external;
mod function;
mod graph;
mod guard;
mod index;
mod memory;
mod parameters;
mod pipeline;
mod policy;
mod reader;
mod results;
mod script;
mod session;
mod source;
mod storage;
mod system;
mod transaction;
mod transfer;
mod value;
mod views;

pub use access::Access;
pub use advice::{Advice, Suggestion};
pub use cluster::schema;
pub use codes::explain_code;
pub use compiler::{Emit, Environment, Target, check, compile, explain, explain_json, passes};
pub use database::{Database, Options};
pub use describe::Description;
pub use error::{Diagnostic, Error, Label};
pub use function::{FunctionError, ScalarFunction, TableFunction};
pub use guard::on_deep_stack;
pub use parameters::Parameters;
pub use policy::Policy;
pub use reader::StatementReader;
pub use results::{Column, Event, Heading, Row, Rows, Summary, Table};
pub use session::{Canceller, Progress, Session};
pub use source::{Position, Source, Statement};
pub use storage::{Verification, repair, verify};
pub use transaction::TransactionStatus;
pub use value::{Type, Value};
pub use views::{Change, Subscription};
pub use xdb_files::{FileFormat, FileRecords, FileSource, ReadAt, SourceFile};

#[cfg(doctest)]
#[doc = include_str!("../../docs/library.md")]
struct LibraryGuide;
