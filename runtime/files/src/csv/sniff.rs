//! Works out a file's delimiter, titles and header when no table says what to expect.
//!
//! The delimiter is the one that gives the most records of one width. The first record of that width is a header if it
//! has a word above a column of numbers or dates, or if the file has nothing but words. If it also has a value that fits
//! its column, the user has to say which it is.

use std::path::Path;

use itertools::Itertools;

use super::sample::{Record, Sample};
use crate::format::Heading;
use crate::guess::{DecimalCommas, Guess};
use crate::lines::Head;
use crate::target::column_names;
use crate::{FileError, Options, Place};

pub const HEADER_OR_DATA: &str = "this could be a header or data; add WITH (header = true) or WITH (header = false)";

/// What a record is, judging by those below it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Header,
    /// Words above words, which are taken for a header.
    Words,
    Data,
    Unclear,
}

/// What the user has to say about the first record.
#[derive(Clone, Copy)]
enum Question {
    HeaderOrData,
    /// If it is a title, the header is the record at this position.
    TitleOrHeader {
        header: usize,
    },
}

pub struct Sniffed<'a> {
    pub sample: &'a Sample,
    /// The first record below the titles.
    pub first: usize,
    /// The number of columns, which leaves out the nothing after a trailing delimiter.
    pub width: usize,
    pub has_header: bool,
    question: Option<Question>,
}

pub fn heading(head: &Head, path: &Path, options: &Options) -> Result<Heading, FileError> {
    let (samples, _) = Sample::candidates(head, options);
    let Some(sniffed) = sniff(&samples, options) else { return Ok(Heading::None) };
    sniffed.require_clear(head, path)?;
    let decimal_commas = match sniffed.sample.dialect.delimiter {
        b',' => DecimalCommas::Never,
        b';' => DecimalCommas::Usual,
        _ => DecimalCommas::Possible,
    };
    Ok(Heading::Named { names: sniffed.names(), decimal_commas })
}

/// `None` if the file has no record.
pub fn sniff<'a>(samples: &'a [Sample], options: &Options) -> Option<Sniffed<'a>> {
    // Commas are also found in text and in numbers, so any other delimiter that does as well is likelier.
    let sample = samples.iter().rev().max_by_key(|sample| {
        let (count, fields) = usual_fields(&sample.records);
        let is_usual = fields > 1 && 2 * count >= sample.records.len();
        let leads = sample.records.first().is_some_and(|first| first.values.len() > 1);
        (is_usual.then_some((count, sample.dialect.delimiter != b',', fields)), leads)
    })?;
    let records = &sample.records[..];
    let (_, fields) = usual_fields(records);
    let widest = records.iter().filter(|record| record.values.len() == fields).map(Record::width).max()?.max(1);
    let fullest = records.iter().map(Record::filled).max()?;
    let is_title = |record: &Record| {
        record.values.len() < widest || (record.filled() < fullest && 2 * record.filled() <= fullest.max(2))
    };
    // Titles are passed over only on the way to a header. Anywhere else, a short record is a bad row.
    let below_titles = records.iter().position(|record| !is_title(record)).unwrap_or(0);
    let is_blank_corner =
        records[0].values.len() >= widest && records[0].values.last().is_some_and(|last| !last.is_empty());
    let role_at = |first: usize| role(&records[first], &records[first + 1..]);
    let has_titles = below_titles > 0 && !is_blank_corner && options.header != Some(false);
    let are_plain = records[..below_titles].iter().all(|title| title.filled() == 1) && !records[below_titles].spaced;
    let (first, question) = match has_titles.then(|| role_at(below_titles)) {
        Some(Role::Header | Role::Unclear) => (below_titles, None),
        Some(Role::Words) if are_plain => (below_titles, None),
        Some(Role::Data) if are_plain && options.header == Some(true) => (below_titles, None),
        // With so little to go on, the title could be the header and the header a row, as in `Smith, John`.
        Some(Role::Words) => (0, Some(Question::TitleOrHeader { header: below_titles })),
        Some(Role::Data) | None => (0, None),
    };
    let role = role_at(first);
    let question = question.or((role == Role::Unclear).then_some(Question::HeaderOrData));
    let question = question.filter(|_| options.header.is_none());
    let has_header = options.header.unwrap_or(role != Role::Data);
    let width = match &records[first] {
        header if has_header && header.values.len() >= widest => header.width().max(widest),
        header if has_header => header.width().max(1),
        _ => widest.max(fields.saturating_sub(1)),
    };
    Some(Sniffed { sample, first, width, has_header, question })
}

impl Sniffed<'_> {
    pub fn require_clear(&self, head: &Head, path: &Path) -> Result<(), FileError> {
        let line = |position: usize| self.sample.records[position].line(head);
        let message = match self.question {
            None => return Ok(()),
            Some(Question::HeaderOrData) => HEADER_OR_DATA.to_owned(),
            Some(Question::TitleOrHeader { header }) => format!(
                "this could be a title or the header; add WITH (skip = {}) to pass over it, or WITH (header = true)",
                line(header) - 1
            ),
        };
        Err(Place::line(line(self.first)).error(path, message))
    }

    pub fn names(&self) -> Vec<String> {
        let written = if self.has_header { &self.sample.records[self.first].values[..] } else { &[] };
        column_names((0..self.width).map(|field| written.get(field).map_or("", String::as_str)))
    }
}

/// How many records have the commonest number of fields, and that number. Of equals it is the largest.
fn usual_fields(records: &[Record]) -> (usize, usize) {
    let counts = records.iter().map(|record| record.values.len()).counts();
    counts.into_iter().map(|(fields, count)| (count, fields)).max().unwrap_or_default()
}

/// What a value of the first record says of that record.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sign {
    /// It is unlike the numbers or dates below it.
    Label,
    /// It is like them.
    Value,
    /// It could be either: a year, a code such as 01067, or a mark such as `NA` or `?`.
    Either,
    /// It stands above text, and is a word or not.
    Word,
    Figure,
}

fn role(first: &Record, rest: &[Record]) -> Role {
    let below = |field: usize| rest.iter().filter_map(move |record| Some(record.values.get(field)?.as_str()));
    // A blank corner stands above the labels of rows.
    let named = first.values.iter().enumerate().filter(|&(field, name)| field > 0 || !name.is_empty());
    let signs = named.map(|(field, name)| sign(name, &below(field).collect_vec())).collect_vec();
    let is_numbered =
        first.values.len() > 2 && (1..first.values.len()).all(|at| first.values[at] == (at - 1).to_string());
    match (signs.contains(&Sign::Label), signs.contains(&Sign::Value)) {
        (true, false) => Role::Header,
        (true, true) => Role::Unclear,
        _ if is_numbered && first.values[0].is_empty() => Role::Unclear,
        (false, false) if signs.contains(&Sign::Either) => Role::Unclear,
        (false, false) if !signs.contains(&Sign::Figure) => Role::Words,
        (false, _) => Role::Data,
    }
}

fn sign(name: &str, below: &[&str]) -> Sign {
    let mut column = Guess::default();
    below.iter().for_each(|value| column.add(value));
    if !column.has_values() || column.is_text() {
        let is_alone = column.has_values() && below.iter().all(|value| is_word(value));
        return if is_word(name) {
            Sign::Word
        } else if is_alone {
            Sign::Either
        } else {
            Sign::Figure
        };
    }
    column.add(name);
    let is_code = name.trim_start_matches('+').bytes().all(|byte| byte.is_ascii_digit());
    let is_mark = !name.contains(|next: char| next.is_alphanumeric() || "#%".contains(next));
    let years = below.iter().filter(|value| is_year(value)).count();
    match (Guess::of(name).has_values(), column.is_text()) {
        (true, true) if !is_code && !is_mark => Sign::Label,
        (true, false) if !is_year(name) || 2 * years > below.len() => Sign::Value,
        _ => Sign::Either,
    }
}

/// Whether it could well name a column, as `No` and `Q1` can, and a number, a date or a code cannot.
fn is_word(text: &str) -> bool {
    !text.contains(|next: char| next.is_ascii_digit())
        || (Guess::of(text).is_text() && text.contains(char::is_alphabetic))
}

/// A year often heads a column of figures.
fn is_year(text: &str) -> bool {
    text.len() == 4 && text.parse::<u16>().is_ok_and(|year| (1900..2100).contains(&year))
}
