//! How the columns of data files reach the frontend, which reads no file itself.
//!
//! Checking a statement notes the files that it needs and has no answer for. The [`crate::Loader`] is asked about them,
//! and the statement is checked again. A file that stays unknown is no mistake: like a definition that has one, it only
//! makes what depends on it unknown.

use std::collections::BTreeMap;
use std::sync::Arc;

use xdb_ir::Type;
use xdb_ir::statement::DataFile;

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FileQuestion {
    /// As it is written.
    pub file: DataFile,
    pub needs_columns: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FileAnswer {
    /// With a path that means the same from any folder, and the options that were detected.
    pub file: DataFile,
    pub columns: Vec<(String, Type)>,
}

pub(crate) type FileAnswers = Arc<BTreeMap<FileQuestion, FileAnswer>>;
