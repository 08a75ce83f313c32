//! Why a file could not be read or written. Each message is complete.

use std::path::{Path, PathBuf};
use std::{fmt, io};

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    /// An option is unknown, has a wrong value or does not apply.
    #[error("{0}")]
    Option(String),
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {}: {cause}", path.display())]
    Write { path: PathBuf, cause: io::Error },
    /// A file of a snapshot no longer starts with the bytes that were indexed.
    #[error("{} has changed since it was indexed; run REFRESH EXTERNAL TABLE {table}", path.display())]
    Changed { path: PathBuf, table: String },
    /// The same, in a part of the file that a refresh takes on trust.
    #[error("{} has changed in place, although {table} is append_only; drop all its indexes and create them again", path.display())]
    NotAppended { path: PathBuf, table: String },
    /// An index could not be stored or fetched.
    #[error("{0}")]
    Index(String),
    #[error("the statement was cancelled")]
    Cancelled,
    /// The file's contents are damaged, ambiguous or not what the table can hold.
    #[error("{}{place}: {message}", path.display())]
    Contents { path: PathBuf, place: Place, message: String },
}

/// Where in a file something is. Lines and rows count from 1.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub line: Option<u64>,
    /// For a file that has no lines.
    pub row: Option<u64>,
    /// Where rows are counted from, if not from the start of the file.
    pub after_byte: Option<u64>,
    pub column: Option<String>,
}

impl FileError {
    /// The line or row that it is about, or zero.
    pub(crate) fn row(&self) -> u64 {
        match self {
            FileError::Contents { place, .. } => place.line.or(place.row).unwrap_or(0),
            _ => 0,
        }
    }

    pub(crate) fn reading(path: &Path) -> impl Fn(io::Error) -> FileError {
        move |cause| FileError::Read { path: path.to_owned(), cause }
    }

    pub(crate) fn writing(path: &Path) -> impl Fn(io::Error) -> FileError {
        move |cause| FileError::Write { path: path.to_owned(), cause }
    }

    pub(crate) fn of_file(path: &Path, message: impl Into<String>) -> FileError {
        Place::default().error(path, message)
    }
}

impl Place {
    pub(crate) fn line(line: u64) -> Place {
        Place { line: Some(line), ..Place::default() }
    }

    pub(crate) fn row(row: u64) -> Place {
        Place { row: Some(row), ..Place::default() }
    }

    pub(crate) fn in_column(self, name: &str) -> Place {
        Place { column: Some(name.to_owned()), ..self }
    }

    pub(crate) fn error(self, path: &Path, message: impl Into<String>) -> FileError {
        FileError::Contents { path: path.to_owned(), place: self, message: message.into() }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.line.iter().try_for_each(|line| write!(f, ", line {line}"))?;
        self.row.iter().try_for_each(|row| write!(f, ", row {row}"))?;
        self.after_byte.iter().try_for_each(|byte| write!(f, " after byte {byte}"))?;
        self.column.iter().try_for_each(|column| write!(f, ", column `{column}`"))
    }
}

/// Text in quotes for a message, on one line, and cut if it is long.
pub(crate) fn quoted(text: &str) -> String {
    let mut characters = text.chars().map(|character| if character.is_control() { ' ' } else { character });
    let start: String = characters.by_ref().take(80).collect();
    format!("'{start}{}'", if characters.next().is_some() { "..." } else { "" })
}

/// A number and a noun that agrees with it.
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
