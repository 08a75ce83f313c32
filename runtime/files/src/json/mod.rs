//! JSON: one array of objects, or objects one after another, as in JSON Lines.
//!
//! An object is a row and its keys are columns. Arrays and objects inside it are JSON values, and numbers keep their
//! digits. A file whose first object is on one line is taken for JSON Lines, and is cut into splits at line feeds.

mod frame;
mod write;

use std::borrow::Cow;
use std::fmt;

use frame::Framer;
use rustc_hash::FxHashMap;
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
pub use write::{push_json, push_object};
use xdb_ir::Type;

use crate::error::quoted;
use crate::format::{Contents, Heading, Reading, Rows, Split};
use crate::guess::Guess;
use crate::input::{self, Compression};
use crate::lines::{Head, TextFile};
use crate::records::{Record, RecordRows, Records};
use crate::target::Target;
use crate::{FileError, Interrupt, Notices, Options, Place, SourceFile, text};

const OPTIONS: [&str; 8] =
    ["encoding", "date_format", "decimal_comma", "bad_rows", "extra_columns", "types", "inferred", "append_only"];

/// Objects with more keys than this between them are taken for a mistake.
const MOST_KEYS: usize = 10_000;

pub struct Json {
    target: Target,
    text: TextFile,
    is_lines: bool,
}

struct JsonRecords<'a> {
    target: &'a Target,
    notices: &'a Notices,
    framer: Framer<'a>,
    /// The column that each key has been found to name.
    columns: FxHashMap<String, Option<usize>>,
}

/// An object's keys and values, in order.
struct Members<'a>(Vec<(Text<'a>, &'a RawValue)>);

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// Whether text starts as an object with a key does, or an array of them.
pub fn starts_json(start: &[u8]) -> bool {
    let marks = start.iter().copied().filter(|byte| byte.is_ascii_graphic());
    matches!(marks.take(3).collect::<Vec<_>>()[..], [b'{', b'"', _] | [b'[', b'{', b'"'])
}

pub fn heading(
    file: &SourceFile,
    compression: Option<Compression>,
    options: &Options,
    most: u64,
) -> Result<Heading, FileError> {
    let text = TextFile::open(file, compression, options.encoding)?;
    let mut framer = Framer::new(file, text.stream(0)?, 1, is_lines(&text.head(0)?));
    let (mut columns, mut known, mut bytes) = (Vec::<(String, Guess)>::new(), FxHashMap::default(), 0);
    let mut last = Vec::new();
    while bytes < most && framer.next()? {
        bytes += framer.record().len() as u64;
        if columns.is_empty() {
            last = framer.record().to_vec();
        }
        // A bad record is reported when it is read.
        let record = text::lenient(framer.record());
        for (Text(key), value) in members(&record).unwrap_or_default() {
            let position = *known.entry(key.trim().to_lowercase()).or_insert(columns.len());
            if position == MOST_KEYS {
                return Err(FileError::of_file(file.name(), format!("its objects have more than {MOST_KEYS} keys")));
            } else if position == columns.len() {
                columns.push((key.trim().to_owned(), Guess::default()));
            }
            let guess = &mut columns[position].1;
            match value.get().as_bytes()[0] {
                b'n' => {}
                b'{' | b'[' => guess.add_nested(),
                b'"' => guess.add_string(&value.get()[1..value.get().len() - 1]),
                _ => guess.add_json_number(value.get()),
            }
        }
    }
    if columns.is_empty() && bytes > 0 {
        let fault = members(&text::lenient(&last)).err();
        let fault = fault.as_deref().unwrap_or("it has no JSON objects with keys, so its columns are not known");
        return Err(Place::line(framer.record_line()).error(file.name(), fault));
    }
    Ok(if columns.is_empty() { Heading::None } else { Heading::Guessed(columns) })
}

fn is_lines(head: &Head) -> bool {
    let first = head.text.trim_ascii_start().split(|&byte| byte == b'\n').next().unwrap_or_default();
    first.starts_with(b"{") && members(&text::lenient(first)).is_ok()
}

fn members(record: &str) -> Result<Vec<(Text<'_>, &RawValue)>, String> {
    serde_json::from_str(record).map(|Members(members)| members).map_err(|error| {
        let message = error.to_string();
        let line = record.lines().nth(error.line().saturating_sub(1)).unwrap_or_default();
        let rest = line[line.floor_char_boundary(error.column().saturating_sub(1))..].trim_end();
        let place = if error.is_syntax() && !rest.is_empty() { format!(" at {}", quoted(rest)) } else { String::new() };
        format!("this is not a valid JSON object: {}{place}", message.split(" at line ").next().unwrap_or_default())
    })
}

fn whole_lines(text: &[u8]) -> usize {
    memchr::memrchr(b'\n', text).map_or(0, |last| last + 1)
}

impl Json {
    pub fn open(mut target: Target, compression: Option<Compression>) -> Result<Json, FileError> {
        target.options.allow_only(&OPTIONS, "reading JSON")?;
        let text = TextFile::open(&target.file, compression, target.options.encoding)?;
        let head = text.head(0)?;
        target.may_be_western = target.options.encoding.is_none() && text.is_unmarked(&head);
        Ok(Json { is_lines: is_lines(&head), target, text })
    }

    fn is_split(&self) -> bool {
        self.is_lines && self.text.is_seekable()
    }
}

impl Contents for Json {
    fn feeds(&self, _: usize) -> bool {
        true
    }

    fn cut(&self, interrupt: &Interrupt) -> Result<Vec<Split>, FileError> {
        self.text.cut(0, 1, self.is_lines.then_some(&whole_lines), interrupt)
    }

    fn cut_after(&self, earlier: &[Split], interrupt: &Interrupt) -> Result<Option<(usize, Vec<Split>)>, FileError> {
        if self.is_lines { self.text.cut_after(earlier, &whole_lines, interrupt) } else { Ok(None) }
    }

    fn detected(&self) -> String {
        format!("{:?}", (self.is_split(), self.target.may_be_western))
    }

    fn rows<'a>(&'a self, split: &Split, reading: Reading<'a>) -> Result<Box<dyn Rows + 'a>, FileError> {
        let (target, file) = (&self.target, &self.target.file);
        let input =
            if self.is_split() { Box::new(input::range(file, split.span.clone())) } else { self.text.stream(0)? };
        let framer = Framer::new(file, input, split.lines.start, self.is_lines);
        Ok(RecordRows::boxed(
            JsonRecords { target, notices: reading.notices, framer, columns: FxHashMap::default() },
            target,
            reading,
        ))
    }
}

impl Records for JsonRecords<'_> {
    fn next(&mut self) -> Result<bool, FileError> {
        self.framer.next()
    }

    fn values(&mut self, record: &mut Record<'_>) -> Result<(), String> {
        let mut seen = vec![false; self.target.columns.len()];
        let object = text::of_value(self.framer.record(), self.target, self.notices)?;
        for (Text(key), value) in members(&object)? {
            let column = self.columns.get(&*key).copied().unwrap_or_else(|| {
                let column = self.target.positions(&[key.to_string()])[0];
                if self.columns.len() < MOST_KEYS {
                    self.columns.insert(key.to_string(), column);
                }
                column
            });
            let Some(column) = column else {
                self.target.allow_extra(&key)?;
                continue;
            };
            if std::mem::replace(&mut seen[column], true) {
                return Err(format!("two keys name the column `{}`", self.target.columns[column].name));
            }
            match value.get() {
                "null" => {}
                text if text.starts_with('"')
                    && self.target.columns[column].ty != Type::Json
                    && record.wants(column) =>
                {
                    let Text(text) =
                        serde_json::from_str(text).map_err(|_| format!("`{key:.60}` is not valid Unicode"))?;
                    record.set(column, text.as_bytes(), true);
                }
                // A JSON number has a decimal point, whatever the file's strings have.
                text if self.target.options.decimal_comma == Some(true)
                    && self.target.columns[column].ty.is_numeric() =>
                {
                    record.set(column, text.replace('.', ",").as_bytes(), true);
                }
                text => record.set(column, text.as_bytes(), true),
            }
        }
        Ok(())
    }

    fn place(&self) -> Option<Place> {
        Some(Place::line(self.framer.record_line()))
    }
}

impl<'a> Deserialize<'a> for Members<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Members<'a>, D::Error> {
        deserializer.deserialize_map(Members(Vec::with_capacity(16)))
    }
}

impl<'a> Visitor<'a> for Members<'a> {
    type Value = Members<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Members<'a>, M::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
