//! Works out a file's delimiter, titles and header when no table says what to expect.
//!
//! The delimiter is the one that gives the most records of one width. The first record of that width is a header if it
//! has a word above a column of numbers or dates, or if the file has nothing but words. If it also has a value that fits
//! its column, the user has to say which it is.

use std::path::Path;

use itertools::Itertools;

use super::sample::{Record, Sample};
use crate::format::Heading;
use crate::guess::Guess;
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

pub struct Sniffed<'a> {
    pub sample: &'a Sample,
    /// The first record below the titles.
    pub first: usize,
    /// The number of columns, which leaves out the nothing after a trailing delimiter.
    pub width: usize,
    pub has_header: bool,
    is_unclear: bool,
}

pub fn heading(head: &Head, path: &Path, options: &Options) -> Result<Heading, FileError> {
    let (samples, _) = Sample::candidates(head, options);
    let Some(sniffed) = sniff(&samples, options) else { return Ok(Heading::None) };
    sniffed.require_clear(head, path)?;
    Ok(Heading::Named { names: sniffed.names(), may_have_decimal_commas: sniffed.sample.dialect.delimiter != b',' })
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
    let role_at = |first: usize| match options.header {
        Some(true) => Role::Header,
        Some(false) => Role::Data,
        None => role(&records[first], &records[first + 1..]),
    };
    let is_blank_corner =
        records[0].values.len() >= widest && records[0].values.last().is_some_and(|last| !last.is_empty());
    let (titles, below) = (&records[..below_titles], &records[below_titles]);
    let is_words = || below.values.iter().all(|value| value.is_empty() || is_word(value) || is_year(value));
    let skips_titles = !is_blank_corner
        && match role_at(below_titles) {
            Role::Header | Role::Unclear => is_words(),
            // With so little to go on, the titles could be the header and the header a row, as in `Smith, John`.
            Role::Words => !below.spaced && titles.iter().all(|title| title.filled() == 1),
            Role::Data => false,
        };
    let first = if skips_titles { below_titles } else { 0 };
    let role = role_at(first);
    let has_header = role != Role::Data;
    let width = match &records[first] {
        header if has_header && header.values.len() >= widest => header.width().max(widest),
        header if has_header => header.width().max(1),
        _ => widest.max(fields.saturating_sub(1)),
    };
    Some(Sniffed { sample, first, width, has_header, is_unclear: role == Role::Unclear })
}

impl Sniffed<'_> {
    pub fn require_clear(&self, head: &Head, path: &Path) -> Result<(), FileError> {
        if self.is_unclear {
            return Err(Place::line(self.sample.records[self.first].line(head)).error(path, HEADER_OR_DATA));
        }
        Ok(())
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

fn role(first: &Record, rest: &[Record]) -> Role {
    // Above numbers or dates, there may be a label, a value like them, or what could be either: a year, or `NA`.
    let (mut has_label, mut has_value, mut has_either, mut all_words) = (false, false, false, true);
    for (field, name) in first.values.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
        let values = || rest.iter().filter_map(|record| record.values.get(field));
        let mut column = Guess::default();
        values().for_each(|value| column.add(value));
        let is_typed = column.has_values() && !column.is_text();
        column.add(name);
        let own = Guess::of(name);
        all_words &= is_word(name) && (column.is_text() || !is_typed);
        if !is_typed {
            continue;
        } else if !own.has_values() {
            has_either = true;
        } else if column.is_text() {
            // A code such as 01067, or a mark such as `?`, can stand among numbers.
            has_label |= !own.is_text() || name.contains(char::is_alphabetic);
        } else if is_year(name) && !values().any(|value| is_year(value)) {
            has_either = true;
        } else {
            has_value = true;
        }
    }
    match (has_label, has_value) {
        (true, false) => Role::Header,
        (true, true) => Role::Unclear,
        (false, false) if has_either => Role::Unclear,
        (false, false) if all_words => Role::Words,
        (false, _) => Role::Data,
    }
}

/// Whether it could name a column, as `No` and `NA` can, and a number, a date or a code cannot.
fn is_word(text: &str) -> bool {
    !text.contains(|next: char| next.is_ascii_digit())
        || (Guess::of(text).is_text() && text.contains(char::is_alphabetic))
}

/// A year often heads a column of figures.
fn is_year(text: &str) -> bool {
    text.len() == 4 && text.parse::<u16>().is_ok_and(|year| (1900..2100).contains(&year))
}
