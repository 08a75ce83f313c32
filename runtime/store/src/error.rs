//! Why a table could not be read or changed.

use xdb_column::scan::ScanError;
use xdb_dfs::{DfsError, LockError};

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("column `{column}` of table `{table}` is NOT NULL, so it cannot hold a null value")]
    NotNull { table: String, column: String },
    #[error(
        "duplicate key in table `{table}`: ({columns}) = ({values}) would occur twice, which its {} forbids",
        if *.primary { "PRIMARY KEY" } else { "UNIQUE constraint" }
    )]
    DuplicateKey { table: String, columns: String, values: String, primary: bool },
    #[error(transparent)]
    File(#[from] DfsError),
    #[error("the file {file} cannot be used: {reason}")]
    Damaged { file: String, reason: String },
    #[error("a column would hold {bytes} bytes of text in one block of rows, and the limit is 4 GiB")]
    TooLarge { bytes: usize },
    #[error(transparent)]
    Lock(#[from] LockError),
    #[error("cannot open the database at {location}: {cause}")]
    Open { location: String, cause: Box<StoreError> },
    #[error("it is not a database, since it has no file {}", crate::journal::format::IDENTITY_FILE)]
    NotADatabase,
    #[error("the database is damaged: {0}")]
    Inconsistent(String),
    #[error("another writer committed first, so nothing was changed; writers on several machines need shared locks")]
    Overtaken,
    #[error("it is not known whether the commit happened: {0}")]
    InDoubt(String),
}

impl StoreError {
    pub fn is_cancelled(&self) -> bool {
        matches!(self, StoreError::Lock(LockError::Cancelled))
    }

    /// Whether a file is not what was written, as opposed to out of reach for now.
    pub(crate) fn is_damage(&self) -> bool {
        matches!(
            self,
            StoreError::Damaged { .. } | StoreError::File(DfsError::Missing(_) | DfsError::OutOfRange { .. })
        )
    }

    pub(crate) fn damaged(file: &str, reason: impl Into<String>) -> StoreError {
        StoreError::Damaged { file: file.to_owned(), reason: reason.into() }
    }
}

impl From<StoreError> for ScanError {
    fn from(error: StoreError) -> ScanError {
        ScanError::Table(error.to_string())
    }
}
