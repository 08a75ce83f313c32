//! What every format's reader offers, and which format a file is in.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xdb_column::scan::{Domain, Form, TextTest, Vector};
use xdb_ir::Type;

use crate::guess::{DecimalCommas, Guess};
use crate::input::{self, Compression};
use crate::options::Format;
use crate::scan::Limit;
use crate::target::Target;
use crate::{FileError, FileFormat, Interrupt, Notices, Options, SourceFile, csv, custom, hadoop, json, parquet};

/// The first bytes of formats that people mistake for text, and what to do about each.
const FOREIGN_FORMATS: [(&[u8], &str); 8] = [
    (b"PK\x03\x04", "it is a zip archive or an Excel workbook; extract it or save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "it is an Excel workbook; save it as CSV"),
    (b"\xff\xfe\0\0", "it is UTF-32 text; save it as UTF-8"),
    (b"\0\0\xfe\xff", "it is UTF-32 text; save it as UTF-8"),
    (b"\xfd7zXZ\0", "it is compressed with xz; only gzip and zstd are read"),
    (b"BZh91AY&SY", "it is compressed with bzip2; only gzip and zstd are read"),
    (b"Obj\x01", "it is an Avro file, which is not supported"),
    (b"SQLite format 3\0", "it is an SQLite database; export its tables as CSV"),
];

/// A file that has been opened for a table. Columns are positions in the [`Target`].
pub trait Contents: Send + Sync {
    /// Whether the file may have values for the column.
    fn feeds(&self, column: usize) -> bool;

    fn cut(&self, interrupt: &Interrupt) -> Result<Vec<Split>, FileError>;

    /// Splits that hold about the first `bytes` of the file, without reading the rest.
    fn cut_start(&self, bytes: u64) -> Result<Vec<Split>, FileError> {
        Ok(self
            .cut(&Interrupt::default())?
            .into_iter()
            .enumerate()
            .take_while(|(at, split)| *at == 0 || split.span.start < bytes)
            .map(|(_, split)| split)
            .collect())
    }

    /// The splits of a file that had the `earlier` ones before bytes were appended, if those can stay. The first
    /// number says how many do.
    fn cut_after(&self, _earlier: &[Split], _interrupt: &Interrupt) -> Result<Option<(usize, Vec<Split>)>, FileError> {
        Ok(None)
    }

    /// All that was detected from the start of the file. Records keep their meaning as long as it stays the same.
    fn detected(&self) -> String {
        String::new()
    }

    fn rows<'a>(&'a self, split: &Split, reading: Reading<'a>) -> Result<Box<dyn Rows + 'a>, FileError>;

    fn row_count(&self) -> Option<u64> {
        None
    }

    /// What the file says of a column. Reading a value that contradicts it is an error.
    fn claims(&self, _column: usize) -> Claims {
        Claims { nullable: true, range: None }
    }

    /// All of a column's strings, if they are few and cheap to find.
    fn domain(&self, _column: usize) -> Option<Arc<Domain>> {
        None
    }

    /// Whether a position is a number of bytes from the start of a split, and not a number of rows.
    fn has_byte_positions(&self) -> bool {
        false
    }
}

/// The rows of a split, a window of at most [`xdb_column::scan::VECTOR_ROWS`] at a time.
pub trait Rows: Send {
    /// Moves to the next window and selects its rows, in ascending order. `false` means that there is none.
    fn advance(&mut self, selection: &mut Vec<u16>) -> Result<bool, FileError>;

    /// Puts a column's selected values, and their NULL flags, at the start of `out`. Strings last until the next window.
    fn read(&mut self, column: usize, form: &Form, selection: &[u16], out: &mut Vector) -> Result<(), FileError>;

    /// Narrows the selection to the strings that pass, if the format has a better way than reading them all.
    fn test_text(&mut self, _column: usize, _test: &TextTest, _selection: &mut Vec<u16>) -> Result<bool, FileError> {
        Ok(false)
    }

    /// Where a row of the window is in its split.
    fn position(&self, row: u16) -> u64;
}

/// A part of a file that holds whole records.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Split {
    /// Bytes, or for Parquet the number of a row group.
    pub span: Range<u64>,
    /// The lines that it starts and ends on, in a file of lines.
    pub lines: Range<u64>,
}

/// What is wanted of a split.
pub struct Reading<'a> {
    /// Which columns will be read.
    pub used: Vec<bool>,
    /// Rows outside these may be left out.
    pub limits: Vec<(usize, Limit)>,
    /// The only rows to read, in ascending order.
    pub positions: Option<Vec<u32>>,
    pub notices: &'a Notices,
}

#[derive(Clone, Copy)]
pub struct Claims {
    pub nullable: bool,
    pub range: Option<(i128, i128)>,
}

/// What a file shows of its columns when no table is known.
pub enum Heading {
    /// The file is empty.
    None,
    /// A column has no type if it can hold only NULL, or cannot be read.
    Typed(Vec<(String, Option<Type>)>),
    /// The values are text, from which types are to be guessed.
    Named { names: Vec<String>, decimal_commas: DecimalCommas },
    /// The format has looked at the values itself.
    Guessed(Vec<(String, Guess)>),
}

/// A file and its format.
#[derive(Clone)]
pub struct Kind {
    pub format: Format,
    pub compression: Option<Compression>,
    pub added: Option<Arc<dyn FileFormat>>,
}

impl Split {
    pub fn of(span: Range<u64>) -> Split {
        Split { span, lines: 1..1 }
    }
}

impl<'a> Reading<'a> {
    pub fn whole(used: Vec<bool>, notices: &'a Notices) -> Reading<'a> {
        Reading { used, limits: Vec::new(), positions: None, notices }
    }

    /// Fails with a bad row's error, unless such rows are to be skipped.
    pub fn bad_row(&self, options: &Options, error: FileError) -> Result<(), FileError> {
        if !options.skips_bad_rows {
            return Err(error);
        }
        self.notices.skipped(&error);
        Ok(())
    }
}

impl Kind {
    /// The format comes from the options, then the file's own mark, then its extension, and then its first characters.
    pub fn of(
        file: &SourceFile,
        options: &Options,
        added: impl Fn(&str) -> Option<Arc<dyn FileFormat>>,
    ) -> Result<Kind, FileError> {
        let mut start = input::head(file, None, 512)?;
        let compression = Compression::of(&start);
        let name = file.path.to_ascii_lowercase();
        let name = [".gz", ".gzip", ".zst", ".zstd"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(&name);
        let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
        if let Some(format) = added(options.format_name.as_deref().unwrap_or(extension)) {
            return Ok(Kind { format: Format::Csv, compression, added: Some(format) });
        }
        options.require_built_in_format()?;
        if compression.is_some() {
            start = input::head(file, compression, 512)?;
        }
        if let Some((_, advice)) = FOREIGN_FORMATS.iter().find(|(mark, _)| start.starts_with(mark)) {
            return Err(FileError::of_file(file.name(), *advice));
        }
        let marked = match start[..] {
            [b'P', b'A', b'R', b'1', 0x15, ..] => Some(Format::Parquet),
            [b'R', b'C', b'F', 1, ..] | [b'S', b'E', b'Q', ..=6, ..] => Some(Format::Hadoop),
            _ => None,
        };
        let guessed = if json::starts_json(&start) { Format::Json } else { Format::Csv };
        let format = options.format.or(marked).or(Format::named(extension)).unwrap_or(guessed);
        if compression.is_some() && matches!(format, Format::Parquet | Format::Hadoop) {
            return Err(FileError::of_file(file.name(), "only text formats are read compressed; decompress it first"));
        }
        Ok(Kind { format, compression, added: None })
    }

    /// At most about `bytes` of the file are read.
    pub fn heading(&self, file: &SourceFile, options: &Options, bytes: u64) -> Result<Heading, FileError> {
        match (&self.added, self.format) {
            (Some(format), _) => custom::heading(&**format, file, self.compression),
            (_, Format::Csv | Format::Tsv) => csv::heading(file, self.compression, options),
            (_, Format::Json | Format::JsonLines) => json::heading(file, self.compression, options, bytes),
            (_, Format::Parquet) => parquet::heading(file),
            (_, Format::Hadoop) => hadoop::heading(file, options),
        }
    }

    pub fn open(&self, target: Target) -> Result<Box<dyn Contents>, FileError> {
        Ok(match (&self.added, self.format) {
            (Some(format), _) => Box::new(custom::Custom::open(format.clone(), target, self.compression)?),
            (_, Format::Csv | Format::Tsv) => Box::new(csv::Csv::open(target, self.compression)?),
            (_, Format::Json | Format::JsonLines) => Box::new(json::Json::open(target, self.compression)?),
            (_, Format::Parquet) => Box::new(parquet::Parquet::open(target)?),
            (_, Format::Hadoop) => Box::new(hadoop::Hadoop::open(target)?),
        })
    }
}

/// Selects a whole window.
pub fn select_all(selection: &mut Vec<u16>, rows: usize) {
    selection.clear();
    selection.extend(0..rows as u16);
}
