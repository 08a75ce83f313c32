//! Reads users' data files where they lie, indexes them, and writes results to files. This crate is internal to XDB.
//!
//! A location names files (`locate`). Each is opened in its format (`format`) and cut into splits, which are read in
//! parallel, in memory that does not grow with the file. Loads (`load`), scans (`scan`), inference (`describe`) and
//! indexes (`index`) all read splits the same way.
//!
//! Whatever a file marks or proves about its own form is detected. What could be read in two ways is an error that
//! names the option that settles it. Values mean what [`xdb_ir::scalar`] says. `docs/loading.md` has the rules.

mod cell;
mod csv;
mod custom;
mod describe;
mod error;
mod field;
mod format;
mod guess;
mod hadoop;
mod index;
mod input;
mod interrupt;
mod json;
mod lines;
mod load;
mod locate;
mod notices;
mod open;
mod options;
mod parquet;
mod records;
mod scan;
mod target;
#[cfg(test)]
mod tests;
mod text;
mod writer;

pub use custom::{FileFormat, FileRecords};
pub use describe::Description;
pub use error::{FileError, Place};
pub use index::{Build, IndexKey, Packs, Refreshed, Snapshot, SnapshotFile};
pub use interrupt::Interrupt;
pub use json::push_json;
pub use locate::{FileSource, ReadAt, SourceFile, is_remote, resolve, shown};
pub use notices::Notices;
pub use open::{Definition, Files};
pub use options::Options;
pub use scan::Scan;
pub use text::{TextError, decode_text};
pub use writer::Writer;
