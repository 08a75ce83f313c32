//! The options in `WITH (name = value, ...)`, checked and typed.

use std::path::Path;

use encoding_rs::Encoding;
use itertools::Itertools;
use xdb_ir::{Type, Value, scalar};

use crate::FileError;

const NAMES: [&str; 17] = [
    "format",
    "delimiter",
    "quote",
    "escape",
    "header",
    "null",
    "encoding",
    "skip",
    "date_format",
    "decimal_comma",
    "empty_rows",
    "bad_rows",
    "extra_columns",
    "types",
    "inferred",
    "append_only",
    "spreadsheet_safe",
];

/// What is `None` is detected, or has the usual meaning.
#[derive(Clone, Debug)]
pub struct Options {
    pub(crate) format: Option<Format>,
    /// The format as it was written, which may be one that a library user added.
    pub(crate) format_name: Option<String>,
    pub(crate) delimiter: Option<u8>,
    /// `None` if nothing is quoted.
    pub(crate) quote: Option<u8>,
    pub(crate) escape: Option<u8>,
    pub(crate) header: Option<bool>,
    pub(crate) null: String,
    pub(crate) encoding: Option<&'static Encoding>,
    pub(crate) skip: u64,
    pub(crate) date_order: Option<DateOrder>,
    pub(crate) decimal_comma: Option<bool>,
    pub(crate) empty_rows: Option<EmptyRows>,
    pub(crate) spreadsheet_safe: bool,
    pub(crate) skips_bad_rows: bool,
    pub(crate) skips_extra_columns: Option<bool>,
    /// Each is a column's name and then its type, in lower case.
    types: Vec<String>,
    /// Whether the table's columns came from its files, so that no value may be changed to fit them.
    pub(crate) inferred: bool,
    /// Whether the user has promised that a file which grows keeps its old bytes.
    pub(crate) append_only: bool,
    given: Vec<&'static str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Csv,
    /// CSV whose delimiter is a tab unless another is given.
    Tsv,
    Parquet,
    /// One array of objects.
    Json,
    JsonLines,
    /// A SequenceFile or an RCFile.
    Hadoop,
}

/// Which part of a numeric date comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DateOrder {
    Day,
    Month,
    Year,
}

/// What a line with no value means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EmptyRows {
    Skip,
    Load,
}

impl Options {
    /// Names match in any letter case. Values are text, booleans or integers.
    pub fn new<'a, 'v: 'a>(options: impl IntoIterator<Item = (&'a str, &'a Value<'v>)>) -> Result<Options, FileError> {
        let mut checked = Options::default();
        for (name, value) in options {
            let Some(name) = NAMES.into_iter().find(|known| known.eq_ignore_ascii_case(name)) else {
                return Err(FileError::Option(format!(
                    "unknown option `{name}`; the options are {}",
                    NAMES.join(", ")
                )));
            };
            if checked.given.contains(&name) && name != "types" {
                return Err(FileError::Option(format!("the option `{name}` is given twice")));
            }
            checked.given.push(name);
            let text = scalar::display(value, Type::Text).to_string();
            checked
                .set(name, &text)
                .map_err(|wanted| FileError::Option(format!("the option `{name}` must be {wanted}, not '{text}'")))?;
        }
        if checked.delimiter.is_some() && [checked.quote, checked.escape].contains(&checked.delimiter) {
            return Err(FileError::Option("the delimiter must differ from the quote and the escape".to_owned()));
        }
        Ok(checked)
    }

    /// The format that the options or else the file's extension name.
    pub(crate) fn format_of(&self, path: &Path) -> Option<Format> {
        self.format.or_else(|| Format::named(path.extension()?.to_str()?))
    }

    pub(crate) fn require_built_in_format(&self) -> Result<(), FileError> {
        match self.format_name.as_ref().filter(|_| self.format.is_none()) {
            Some(name) => Err(FileError::Option(format!(
                "the option `format` must be 'csv', 'tsv', 'json', 'jsonl', 'parquet', 'sequencefile' or 'rcfile', \
                 not '{name}'"
            ))),
            None => Ok(()),
        }
    }

    pub(crate) fn is_given(&self, name: &str) -> bool {
        self.given.contains(&name)
    }

    /// Whether the column's type came from the files.
    pub(crate) fn is_inferred(&self, column: &str) -> bool {
        self.inferred && self.given_type(column).is_none()
    }

    /// Whether `types` makes the column text, whose values then say nothing of how numbers and dates are written.
    pub(crate) fn is_typed_as_text(&self, column: &str) -> bool {
        self.given_type(column).is_some_and(|ty| ["text", "varchar", "char"].iter().any(|name| ty.starts_with(name)))
    }

    fn given_type(&self, column: &str) -> Option<&str> {
        self.types.iter().find_map(|given| {
            let rest = given.trim_start_matches('"').strip_prefix(&column.to_lowercase())?;
            rest.strip_prefix([' ', '"']).map(str::trim_start)
        })
    }

    /// These options with some that were detected.
    pub(crate) fn with(&self, detected: &[(&'static str, String)]) -> Options {
        let mut options = self.clone();
        let all_valid = detected.iter().all(|(name, value)| options.set(name, value).is_ok());
        debug_assert!(all_valid);
        options
    }

    /// Fails if an option other than `format` and these was given.
    pub(crate) fn allow_only(&self, allowed: &[&str], activity: &str) -> Result<(), FileError> {
        // An inferred `null` may come from a folder's name, or from a file of another format.
        let applies = |name: &str| name == "format" || (name == "null" && self.inferred) || allowed.contains(&name);
        match self.given.iter().find(|name| !applies(name)) {
            Some(name) => Err(FileError::Option(format!("the option `{name}` does not apply to {activity}"))),
            None => Ok(()),
        }
    }

    /// The error says what the value should have been.
    fn set(&mut self, name: &str, text: &str) -> Result<(), &'static str> {
        match name {
            "format" => (self.format, self.format_name) = (Format::named(text), Some(text.to_ascii_lowercase())),
            "bad_rows" => self.skips_bad_rows = skips(text)?,
            "extra_columns" => self.skips_extra_columns = Some(skips(text)?),
            "types" => self.types.push(text.trim().to_lowercase()),
            "inferred" => self.inferred = boolean(text)?,
            "append_only" => self.append_only = boolean(text)?,
            "delimiter" => self.delimiter = Some(character(text)?),
            "quote" => self.quote = (!text.is_empty()).then(|| character(text)).transpose()?,
            "escape" => self.escape = Some(character(text)?),
            "header" => self.header = Some(boolean(text)?),
            "null" => self.null = text.to_owned(),
            "encoding" => {
                self.encoding = Some(encoding(text).ok_or("an encoding, such as 'utf-8', 'utf-16' or 'windows-1252'")?);
            }
            "skip" => self.skip = text.parse().map_err(|_| "a number of lines")?,
            "date_format" => {
                self.date_order = Some(date_order(text).ok_or("'DD/MM/YYYY', 'MM/DD/YYYY' or 'YYYY/MM/DD'")?)
            }
            "spreadsheet_safe" => self.spreadsheet_safe = boolean(text)?,
            "decimal_comma" => self.decimal_comma = Some(boolean(text)?),
            _ if text.eq_ignore_ascii_case("skip") => self.empty_rows = Some(EmptyRows::Skip),
            _ if text.eq_ignore_ascii_case("load") => self.empty_rows = Some(EmptyRows::Load),
            _ => return Err("'skip' or 'load'"),
        }
        Ok(())
    }
}

impl Default for Options {
    fn default() -> Options {
        Options {
            format: None,
            format_name: None,
            delimiter: None,
            quote: Some(b'"'),
            escape: None,
            header: None,
            null: String::new(),
            encoding: None,
            skip: 0,
            date_order: None,
            decimal_comma: None,
            empty_rows: None,
            spreadsheet_safe: false,
            skips_bad_rows: false,
            skips_extra_columns: None,
            types: Vec::new(),
            inferred: false,
            append_only: false,
            given: Vec::new(),
        }
    }
}

impl Format {
    pub fn named(name: &str) -> Option<Format> {
        Some(match name.to_ascii_lowercase().as_str() {
            "csv" => Format::Csv,
            "tsv" => Format::Tsv,
            "parquet" => Format::Parquet,
            "json" => Format::Json,
            "jsonl" | "ndjson" => Format::JsonLines,
            "sequencefile" | "seq" | "rcfile" | "rc" => Format::Hadoop,
            _ => return None,
        })
    }
}

fn skips(text: &str) -> Result<bool, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "skip" => Ok(true),
        "error" => Ok(false),
        _ => Err("'skip' or 'error'"),
    }
}

fn character(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"\\t" | b"tab" => Ok(b'\t'),
        &[byte] if !matches!(byte, b'\0' | b'\n' | b'\r') => Ok(byte),
        _ => Err("one ASCII character, or '\\t' for a tab"),
    }
}

fn boolean(text: &str) -> Result<bool, &'static str> {
    scalar::parse(text, Type::Boolean).map(|value| value == Value::Bool(true)).map_err(|_| "true or false")
}

/// Takes the web's labels, and also the spellings of PostgreSQL and Python, such as `WIN1252` and `latin-1`.
fn encoding(label: &str) -> Option<&'static Encoding> {
    let compact = label.to_ascii_lowercase().replace(['-', '_'], "").replace("win", "windows-");
    [label, &compact].into_iter().find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()))
}

/// Only the order of the parts matters, so `DMY`, `DD.MM.YYYY` and `%d/%m/%Y` say the same.
fn date_order(pattern: &str) -> Option<DateOrder> {
    let pattern = pattern.to_ascii_lowercase();
    match pattern.chars().filter(|letter| "dmy".contains(*letter)).unique().collect::<String>().as_str() {
        "dmy" => Some(DateOrder::Day),
        "mdy" => Some(DateOrder::Month),
        "ymd" => Some(DateOrder::Year),
        _ => None,
    }
}
