//! Hadoop's SequenceFile and Hive's RCFile, as Hive stores text in them.
//!
//! Both are a header and then blocks, some of which follow the file's own 16-byte mark, so splits start at marks. A
//! SequenceFile's value is a line of delimited text, and its key is not read. An RCFile's block holds each column apart,
//! and only those that are needed are decompressed. Columns have no names, and `\N` is NULL.

mod container;
mod rc;
mod sequence;

use container::{Header, Input, Layout};
use itertools::Itertools;
use memchr::memmem;

use crate::error::counted;
use crate::format::{Contents, Heading, Reading, Rows, Split};
use crate::guess::DecimalCommas;
use crate::input::{self, SPLIT_BYTES};
use crate::records::{Record, RecordRows, Records};
use crate::target::{Target, column_names};
use crate::{FileError, Interrupt, Options, Place, SourceFile};

const OPTIONS: [&str; 9] = [
    "delimiter",
    "null",
    "date_format",
    "decimal_comma",
    "bad_rows",
    "extra_columns",
    "types",
    "inferred",
    "append_only",
];

/// The first is Hive's own.
const DELIMITERS: [u8; 5] = *b"\x01\t|,;";

pub struct Hadoop {
    target: Target,
    header: Header,
    delimiter: u8,
}

enum Blocks<'a> {
    Lines(sequence::Lines<'a>),
    Columns(rc::Groups<'a>),
}

struct HadoopRecords<'a> {
    hadoop: &'a Hadoop,
    blocks: Blocks<'a>,
    /// Only in the first split is a record's number in the file known without reading all before it.
    split_start: u64,
    passed: u64,
}

pub fn heading(file: &SourceFile, options: &Options) -> Result<Heading, FileError> {
    let header = Header::read(file)?;
    let width = match header.layout {
        Layout::Columns(width) => width,
        _ => {
            let lines = first_lines(file, &header)?;
            let delimiter = delimiter(&lines, options);
            let trails = lines.iter().all(|line| line.last() == Some(&delimiter));
            lines.first().map_or(0, |line| fields(line, delimiter).count() - usize::from(trails))
        }
    };
    let names = column_names((0..width).map(|_| ""));
    Ok(if width == 0 { Heading::None } else { Heading::Named { names, decimal_commas: DecimalCommas::Never } })
}

fn first_lines(file: &SourceFile, header: &Header) -> Result<Vec<Vec<u8>>, FileError> {
    let (mut lines, mut first) = (sequence::Lines::new(Input::new(file, header, header.length..file.size)), Vec::new());
    while first.len() < 50 && lines.next()? {
        first.push(lines.current().to_vec());
    }
    Ok(first)
}

/// The first that every line has equally often, or else the first that there is.
fn delimiter(lines: &[Vec<u8>], options: &Options) -> u8 {
    let counts = |delimiter: u8| lines.iter().map(move |line| fields(line, delimiter).count());
    let present = || DELIMITERS.into_iter().filter(|&delimiter| counts(delimiter).all(|count| count > 1));
    let even = present().find(|&delimiter| counts(delimiter).all_equal());
    options.delimiter.or(even).or(present().next()).unwrap_or(DELIMITERS[0])
}

fn fields(line: &[u8], delimiter: u8) -> impl Iterator<Item = &[u8]> {
    line.split(move |&byte| byte == delimiter)
}

impl Hadoop {
    pub fn open(target: Target) -> Result<Hadoop, FileError> {
        target.options.allow_only(&OPTIONS, "reading Hadoop's files")?;
        let (header, wanted) = (Header::read(&target.file)?, target.columns.len());
        let delimiter = match header.layout {
            Layout::Columns(width) if width == wanted || (width > wanted && skips_extra(&target)) => DELIMITERS[0],
            Layout::Columns(width) => {
                let message = format!("it has {}, and the table has {wanted}", counted(width, "column"));
                return Err(FileError::of_file(target.path(), message));
            }
            _ if wanted == 1 => target.options.delimiter.unwrap_or(DELIMITERS[0]),
            _ => delimiter(&first_lines(&target.file, &header)?, &target.options),
        };
        Ok(Hadoop { target, header, delimiter })
    }

    fn cut_from(&self, mut start: u64, interrupt: &Interrupt) -> Result<Vec<Split>, FileError> {
        let (file, mark) = (&self.target.file, [&[0xff; 4], &self.header.mark[..]].concat());
        let mut splits = Vec::new();
        while start < file.size {
            interrupt.check()?;
            let next = input::find(file, start + SPLIT_BYTES, mark.len(), |bytes| memmem::find(bytes, &mark))?;
            splits.push(Split::of(start..next.unwrap_or(file.size)));
            start = next.unwrap_or(file.size);
        }
        Ok(splits)
    }
}

fn skips_extra(target: &Target) -> bool {
    target.options.skips_extra_columns == Some(true) && target.options.is_given("extra_columns")
}

impl Contents for Hadoop {
    fn feeds(&self, _: usize) -> bool {
        true
    }

    fn cut(&self, interrupt: &Interrupt) -> Result<Vec<Split>, FileError> {
        self.cut_from(self.header.length, interrupt)
    }

    fn cut_after(&self, earlier: &[Split], interrupt: &Interrupt) -> Result<Option<(usize, Vec<Split>)>, FileError> {
        earlier.last().map(|last| Ok((earlier.len(), self.cut_from(last.span.end, interrupt)?))).transpose()
    }

    fn detected(&self) -> String {
        self.delimiter.to_string()
    }

    fn rows<'a>(&'a self, split: &Split, reading: Reading<'a>) -> Result<Box<dyn Rows + 'a>, FileError> {
        let input = Input::new(&self.target.file, &self.header, split.span.clone());
        let blocks = match self.header.layout {
            Layout::Columns(width) => Blocks::Columns(rc::Groups::new(input, width, reading.used.clone())),
            _ => Blocks::Lines(sequence::Lines::new(input)),
        };
        let records = HadoopRecords { hadoop: self, blocks, split_start: split.span.start, passed: 0 };
        Ok(RecordRows::boxed(records, &self.target, reading))
    }
}

impl Records for HadoopRecords<'_> {
    fn next(&mut self) -> Result<bool, FileError> {
        self.passed += 1;
        match &mut self.blocks {
            Blocks::Lines(lines) => lines.next(),
            Blocks::Columns(groups) => groups.next(),
        }
    }

    fn values(&mut self, record: &mut Record<'_>) -> Result<(), String> {
        let Hadoop { target, delimiter, .. } = self.hadoop;
        let (wanted, has_own_null) = (target.columns.len(), target.options.is_given("null"));
        let mut set = |column: usize, text: &[u8]| {
            if text != b"\\N" {
                record.set(column, text, !has_own_null);
            }
        };
        match &self.blocks {
            Blocks::Columns(groups) => (0..wanted).for_each(|column| set(column, groups.current(column))),
            Blocks::Lines(lines) => {
                let (line, found) = (lines.current(), fields(lines.current(), *delimiter).count());
                let trails = found == wanted + 1 && line.last() == Some(delimiter);
                if found < wanted || (found > wanted && !trails && !skips_extra(target)) {
                    let delimiter = delimiter.escape_ascii();
                    return Err(format!(
                        "expected {} separated by '{delimiter}', but found {found}",
                        counted(wanted, "value")
                    ));
                }
                fields(line, *delimiter).take(wanted).enumerate().for_each(|(column, text)| set(column, text));
            }
        }
        Ok(())
    }

    fn place(&self) -> Option<Place> {
        let after_byte = (self.split_start > self.hadoop.header.length).then_some(self.split_start);
        Some(Place { after_byte, ..Place::row(self.passed) })
    }
}
