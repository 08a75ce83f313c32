//! Errors as data. The frontend numbers mistakes in a program's text; the codes for what happens later are here.

use std::fmt;
use std::ops::Range;

use xdb_exec::ExecError;
use xdb_files::FileError;
use xdb_ir::{ErrorKind, ScalarError};
use xdb_store::StoreError;

use crate::{Position, Source, Statement};

/// Why something failed: one diagnostic, or several if a program has several mistakes.
///
/// ```
/// let error = xdb::Database::in_memory()?.session().execute("SELECT 1;\nSELECT 1 / 0").unwrap_err();
/// assert_eq!(error.code(), "E0702");
/// assert_eq!(error.position().map(|position| position.line), Some(2));
/// # Ok::<(), xdb::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Error {
    /// Never empty.
    diagnostics: Vec<Diagnostic>,
}

/// One mistake or failure.
#[derive(Clone, Debug)]
pub struct Diagnostic {
    code: &'static str,
    message: String,
    labels: Vec<Label>,
    notes: Vec<String>,
    help: Option<String>,
}

/// A part of a program that a [`Diagnostic`] points at.
#[derive(Clone, Debug)]
pub struct Label {
    source: Source,
    range: Range<usize>,
    message: String,
}

/// The failures that are not the frontend's.
#[derive(Clone, Copy)]
pub(crate) enum Fault {
    Value(ErrorKind),
    NotNull,
    DuplicateKey,
    DataFile,
    UnreadableProgram,
    Storage,
    /// A commit may or may not have happened.
    InDoubt,
    Conflict,
    TransactionFailed,
    ReadOnly,
    /// A server cannot be reached or logged in to, or its URL is wrong.
    Connection,
    Timeout,
    /// A server refused a statement.
    Server,
    /// A server's table is not as it was declared.
    Mismatch,
    /// A value or a type has no form on the other side of a connection.
    Unrepresentable,
    NoPartition,
    Cancelled,
    OutOfMemory,
    Limit,
    /// The library's caller asked for something that makes no sense.
    Usage,
    /// A restricted session named something outside the database.
    Forbidden,
    NotSupported,
    Internal,
}

impl Error {
    /// At least one, in the order of the program.
    pub fn diagnostics(&self) -> &[Diagnostic] {
        &self.diagnostics
    }

    /// The first diagnostic's code.
    pub fn code(&self) -> &str {
        self.diagnostics[0].code()
    }

    /// The first diagnostic's message.
    pub fn message(&self) -> &str {
        self.diagnostics[0].message()
    }

    /// Where the first diagnostic points. For a failure at run time, that is the start of the statement.
    pub fn position(&self) -> Option<Position> {
        self.diagnostics[0].labels.first().map(Label::position)
    }

    /// Whether the cause is a bug in XDB.
    pub fn is_internal(&self) -> bool {
        self.code() == Fault::Internal.code()
    }

    /// Whether a [`crate::Canceller`] stopped the statement.
    pub fn is_cancelled(&self) -> bool {
        self.code() == Fault::Cancelled.code()
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        self.code() == Fault::InDoubt.code()
    }

    /// Whether a transaction was rolled back because of another, so that running it again may succeed.
    pub fn is_conflict(&self) -> bool {
        self.code() == Fault::Conflict.code()
    }

    pub(crate) fn new(fault: Fault, message: impl Into<String>) -> Error {
        let notes = matches!(fault, Fault::Internal).then(|| "this is a bug in XDB".to_owned()).into_iter().collect();
        let diagnostic = Diagnostic { code: fault.code(), message: message.into(), labels: vec![], notes, help: None };
        Error { diagnostics: vec![diagnostic] }
    }

    pub(crate) fn cancelled() -> Error {
        Error::new(Fault::Cancelled, "the statement was cancelled")
    }

    pub(crate) fn noting(mut self, note: String) -> Error {
        self.diagnostics[0].notes.push(note);
        self
    }

    pub(crate) fn helped(mut self, help: &str) -> Error {
        self.diagnostics[0].help = Some(help.to_owned());
        self
    }

    /// Adds a place that the first diagnostic points at.
    pub(crate) fn at(mut self, source: &Source, range: Range<usize>, message: &str) -> Error {
        self.diagnostics[0].labels.push(Label { source: source.clone(), range, message: message.to_owned() });
        self
    }

    /// Points the diagnostics that point nowhere at the statement.
    pub(crate) fn within(mut self, statement: &Statement) -> Error {
        for diagnostic in self.diagnostics.iter_mut().filter(|diagnostic| diagnostic.labels.is_empty()) {
            let (source, range) = (Source(statement.source.0.without_passwords()), statement.span.range());
            diagnostic.labels.push(Label { source, range, message: "in this statement".to_owned() });
        }
        self
    }

    // These are not `From` implementations, which would make the internal crates' types public.

    pub(crate) fn from_frontend(diagnostics: Vec<xdb_frontend::Diagnostic>) -> Error {
        if diagnostics.is_empty() {
            return Error::new(Fault::Internal, "a statement was refused with no reason");
        }
        let convert = |diagnostic: xdb_frontend::Diagnostic| Diagnostic {
            code: diagnostic.code.id(),
            message: diagnostic.message,
            labels: [diagnostic.primary].into_iter().chain(diagnostic.secondary).map(Label::from_frontend).collect(),
            notes: diagnostic.notes,
            help: diagnostic.help.map(|help| help.message),
        };
        Error { diagnostics: diagnostics.into_iter().map(convert).collect() }
    }

    pub(crate) fn from_scalar(error: ScalarError) -> Error {
        Error::new(Fault::Value(error.kind), error.message)
    }

    pub(crate) fn from_exec(error: ExecError) -> Error {
        let fault = match &error {
            ExecError::Cancelled | ExecError::Scan(xdb_column::scan::ScanError::Cancelled) => {
                return Error::cancelled();
            }
            ExecError::Scalar(error) => Fault::Value(error.kind),
            ExecError::Scan(xdb_column::scan::ScanError::File(_)) => Fault::DataFile,
            ExecError::Scan(_) => Fault::Storage,
            ExecError::OutOfMemory { .. } => Fault::OutOfMemory,
            ExecError::Limit(_) => Fault::Limit,
            ExecError::Internal(_) => Fault::Internal,
        };
        Error::new(fault, error.to_string())
    }

    pub(crate) fn from_store(error: StoreError) -> Error {
        let fault = match error {
            StoreError::NotNull { .. } => Fault::NotNull,
            StoreError::DuplicateKey { .. } => Fault::DuplicateKey,
            StoreError::TooLarge { .. } => Fault::Limit,
            StoreError::InDoubt(_) => Fault::InDoubt,
            StoreError::Overtaken => Fault::Conflict,
            _ if error.is_cancelled() => return Error::cancelled(),
            _ => Fault::Storage,
        };
        Error::new(fault, error.to_string())
    }

    pub(crate) fn from_file(error: FileError) -> Error {
        match error {
            FileError::Cancelled => Error::cancelled(),
            FileError::Index(message) => Error::new(Fault::Storage, message),
            _ => Error::new(Fault::DataFile, error.to_string()),
        }
    }
}

impl Diagnostic {
    /// A stable code such as `E0201`, or `internal` for a bug in XDB.
    pub fn code(&self) -> &str {
        self.code
    }

    /// One sentence for people. Its wording may change.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The place of the mistake, then other places that bear on it. It is empty if no program is at fault.
    pub fn labels(&self) -> &[Label] {
        &self.labels
    }

    /// Further facts.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// What might put it right.
    pub fn help(&self) -> Option<&str> {
        self.help.as_deref()
    }
}

impl Label {
    /// The program, which may be an imported file or the one that declared a function.
    pub fn source(&self) -> &Source {
        &self.source
    }

    /// Bytes of [`Source::text`].
    pub fn range(&self) -> Range<usize> {
        self.range.clone()
    }

    /// Where the range starts.
    pub fn position(&self) -> Position {
        self.source.position(self.range.start)
    }

    /// What to say of this place. It may be empty.
    pub fn message(&self) -> &str {
        &self.message
    }

    fn from_frontend(label: xdb_frontend::Label) -> Label {
        Label { source: Source(label.source), range: label.span.range(), message: label.message }
    }
}

impl Fault {
    fn code(self) -> &'static str {
        match self {
            Fault::Value(ErrorKind::Overflow) => "E0701",
            Fault::Value(ErrorKind::DivisionByZero) => "E0702",
            Fault::Value(ErrorKind::InvalidText) => "E0703",
            Fault::Value(ErrorKind::InvalidArgument) => "E0704",
            Fault::Value(ErrorKind::TooLong) => "E0705",
            Fault::Value(ErrorKind::TooManyRows) => "E0706",
            Fault::Value(ErrorKind::Function) => "E0707",
            Fault::NotNull => "E0711",
            Fault::DuplicateKey => "E0712",
            Fault::DataFile => "E0721",
            Fault::UnreadableProgram => "E0722",
            Fault::Storage => "E0723",
            Fault::InDoubt => "E0724",
            Fault::Conflict => "E0751",
            Fault::TransactionFailed => "E0752",
            Fault::ReadOnly => "E0753",
            Fault::Connection => "E0771",
            Fault::Timeout => "E0772",
            Fault::Server => "E0773",
            Fault::Mismatch => "E0774",
            Fault::Unrepresentable => "E0775",
            Fault::NoPartition => "E0776",
            Fault::Cancelled => "E0731",
            Fault::OutOfMemory => "E0732",
            Fault::Limit => "E0733",
            Fault::Usage => "E0741",
            Fault::Forbidden => "E0742",
            Fault::NotSupported => xdb_frontend::Code::NotSupported.id(),
            Fault::Internal => "internal",
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.diagnostics[0])?;
        self.diagnostics[1..].iter().try_for_each(|diagnostic| write!(f, "\n{diagnostic}"))
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(label) = self.labels.first() {
            let Position { line, column } = label.position();
            write!(f, "{}:{line}:{column}: ", label.source.name())?;
        }
        write!(f, "{} [{}]", self.message, self.code)
    }
}

impl std::error::Error for Error {}
