//! From FunSQL text to checked statements and typed plans. This crate is internal to XDB.
//!
//! [`check_statement`] checks one statement against a [`Catalog`], and gives what to run and the catalog that holds
//! afterwards. A [`Workspace`] checks whole files again and again. Both run the salsa queries in `database`, which
//! call `check` for each statement, which calls `lower` for its queries and expressions.
//!
//! Invariants:
//! - Nothing here does I/O or knows of data. Imported files and the columns of data files come through a [`Loader`].
//! - A mistake in a program is a [`Diagnostic`], never a panic, and no clause is ignored.
//! - Views and functions are inlined and parameters are bound, so a plan names only tables.

#![allow(unexpected_cfgs, reason = "salsa's macros name a target that this compiler does not know")]

mod catalog;
mod check;
mod code;
mod database;
mod diagnostic;
mod files;
pub mod limits;
mod lower;
pub mod mention;
mod names;
mod parameters;
mod report;
mod source;
mod system;
#[cfg(test)]
mod tests;
mod words;
mod workspace;

pub use catalog::{Catalog, RecordChange, ViewQuery};
pub use code::Code;
pub use diagnostic::{Diagnostic, Help, Label};
pub use files::{FileAnswer, FileQuestion};
pub use names::{fold, spelling};
pub use parameters::{Argument, Parameters};
pub use source::{Loader, NoImports, Source};
pub use system::SystemTable;
pub use workspace::{Checked, Report, Workspace, check_statement};
pub use xdb_grammar::Span;
