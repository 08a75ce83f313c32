//! The first records of a file, as each possible delimiter reads them.

use std::ops::Range;

use super::record::{Dialect, Field};
use crate::lines::{Head, line_end};
use crate::options::Format;
use crate::{Options, text};

/// How many records are looked at, and so how far down a header is found.
pub const SAMPLE_RECORDS: usize = 50;

/// The first records that are not blank, as one dialect reads them.
pub struct Sample {
    pub dialect: Dialect,
    pub records: Vec<Record>,
}

pub struct Record {
    /// Empty if its quotes are wrong.
    pub values: Vec<String>,
    pub span: Range<usize>,
    /// Whether it has delimiters, and a space follows each.
    pub spaced: bool,
}

impl Sample {
    /// A sample for each delimiter that the file could have, and where they start.
    pub fn candidates(head: &Head, options: &Options) -> (Vec<Sample>, usize) {
        let declared = separator_line(&head.text);
        let start = declared.map_or(0, |(_, end)| end);
        let tabs = (options.format == Some(Format::Tsv)).then_some(b'\t');
        let delimiters = match options.delimiter.or(declared.map(|(delimiter, _)| delimiter)).or(tabs) {
            Some(delimiter) => vec![delimiter],
            // The order matters only for a file of one column, in which a decimal comma must not split the values.
            None if options.decimal_comma == Some(true) => b";\t|\x01,".to_vec(),
            None => b",;\t|\x01".to_vec(),
        };
        let dialect = |delimiter| Dialect { delimiter, quote: options.quote, escape: options.escape };
        let read = |delimiter| Sample::read(dialect(delimiter), head, start, SAMPLE_RECORDS);
        (delimiters.into_iter().map(read).collect(), start)
    }

    pub fn read(dialect: Dialect, head: &Head, mut start: usize, most: usize) -> Sample {
        let text = &head.text[..];
        let (mut records, mut fields) = (Vec::new(), Vec::new());
        while start < text.len() && records.len() < most {
            let read = dialect.read_record(text, start, &mut fields);
            let end = read.unwrap_or_else(|_| line_end(&text[start..]).map_or(text.len(), |end| start + end));
            if end == text.len() && !head.reaches_end {
                break;
            }
            if read.is_err() {
                records.push(Record { values: Vec::new(), span: start..end, spaced: false });
            } else if !fields.iter().all(|field| field.is_blank(text)) {
                let values = fields.iter().map(|field| text::lenient(&dialect.unescape(field, text)).trim().to_owned());
                let has_space = |field: &Field| text[field.start..].starts_with(b" ");
                let spaced = dialect.delimiter != b' ' && fields.len() > 1 && fields[1..].iter().all(has_space);
                records.push(Record { values: values.collect(), span: start..end, spaced });
            }
            start = end;
        }
        Sample { dialect, records }
    }
}

impl Record {
    /// The number of fields up to the last that has a value.
    pub fn width(&self) -> usize {
        self.values.iter().rposition(|value| !value.is_empty()).map_or(0, |last| last + 1)
    }

    pub fn line(&self, head: &Head) -> u64 {
        head.first_line + text::line_breaks(&head.text[..self.span.start])
    }

    pub fn filled(&self) -> usize {
        self.values.iter().filter(|value| !value.is_empty()).count()
    }
}

/// The delimiter that a first line such as `sep=;` declares, as Excel reads it, and where that line ends.
fn separator_line(text: &[u8]) -> Option<(u8, usize)> {
    let end = line_end(text).unwrap_or(text.len());
    let line = str::from_utf8(&text[..end]).ok()?.trim_end_matches(['\r', '\n']).trim_matches('"');
    match line.as_bytes().split_at_checked(4)? {
        (start, &[delimiter]) if start.eq_ignore_ascii_case(b"sep=") => Some((delimiter, end)),
        _ => None,
    }
}
