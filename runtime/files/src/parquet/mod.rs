//! Parquet. The `parquet` crate parses the metadata and decompresses pages, and their values are decoded here.
//!
//! A split is a row group. Statistics rule out row groups and pages (`statistics`). A column's pages are fetched only
//! when one of their rows is asked for (`chunk`), and become entries of the table's type, which are checked once however
//! many rows use them (`entries`), and a code for each row (`decode`, `hybrid`).

mod chunk;
mod convert;
mod counts;
mod decode;
mod entries;
mod file;
mod hybrid;
mod nested;
mod schema;
mod statistics;
mod write;

use std::collections::BTreeSet;
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::{Arc, OnceLock};

use chunk::Chunk;
pub use convert::bounds;
use file::Window;
use itertools::Itertools;
use parquet::basic::Encoding;
use parquet::errors::ParquetError;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader};
use schema::Leaf;
pub use write::Writer;
use xdb_column::scan::{Domain, Form, TextTest, VECTOR_ROWS, Vector};
use xdb_ir::Type;

use crate::format::{Claims, Contents, Heading, Reading, Rows, Split, select_all};
use crate::target::{Target, column_names};
use crate::{FileError, Interrupt, Place, SourceFile, is_remote};

/// The most strings that are offered to kernels as codes, and the largest dictionary page that is read to find them.
pub const DOMAIN_STRINGS: usize = 256;
const DOMAIN_PAGE_BYTES: i64 = 1 << 12;

pub struct Parquet {
    target: Target,
    metadata: ParquetMetaData,
    /// For each of the table's columns, what feeds it.
    feeds: Vec<Option<Feed>>,
    /// The number of rows before each row group, and then in all.
    rows_before: Vec<u64>,
}

struct Feed {
    /// The top-level field, and its column unless it is a list, a map or a record, or cannot be read.
    field: usize,
    leaf: Option<Leaf>,
    claims: Claims,
    domain: OnceLock<Option<Arc<Domain>>>,
}

struct GroupRows<'a> {
    file: &'a Parquet,
    group: usize,
    chunks: Vec<Option<Chunk<'a>>>,
    /// The rows that are left to read, last first.
    ranges: Vec<Range<usize>>,
    positions: Option<Vec<u32>>,
    window_start: usize,
}

pub fn heading(file: &SourceFile) -> Result<Heading, FileError> {
    let metadata = read_metadata(file)?;
    let schema = metadata.file_metadata().schema_descr();
    let typed = |(field, name): (usize, String)| (name, Leaf::natural_type(schema, field));
    Ok(Heading::Typed(names(&metadata).into_iter().enumerate().map(typed).collect()))
}

fn read_metadata(file: &SourceFile) -> Result<ParquetMetaData, FileError> {
    guarded(file.name(), || ParquetMetaDataReader::new().parse_and_finish(&Window::new(file, 0..file.size)))
}

fn names(metadata: &ParquetMetaData) -> Vec<String> {
    column_names(metadata.file_metadata().schema().get_fields().iter().map(|field| field.name()))
}

impl Parquet {
    pub fn open(target: Target) -> Result<Parquet, FileError> {
        let path = target.path();
        target
            .options
            .allow_only(&["date_format", "decimal_comma", "extra_columns", "types", "inferred"], "reading Parquet")?;
        let metadata = read_metadata(&target.file)?;
        let mut rows_before = vec![0u64];
        for group in metadata.row_groups() {
            let rows =
                u32::try_from(group.num_rows()).map_err(|_| damaged(path, "a row group has an impossible size"))?;
            rows_before.push(rows_before[rows_before.len() - 1] + u64::from(rows));
        }
        if rows_before.last() != Some(&metadata.file_metadata().num_rows().cast_unsigned()) {
            return Err(damaged(path, "its row groups do not add up to its number of rows"));
        }
        let mapping = target.map(&names(&metadata)).map_err(|message| FileError::of_file(path, message))?;
        let feeds = mapping.iter().zip(&target.columns).map(|(field, column)| {
            let Some(field) = *field else { return Ok(None) };
            let leaf = Leaf::find(metadata.file_metadata().schema_descr(), field, column.ty);
            let leaf = leaf.map_err(|message| Place::default().in_column(&column.name).error(path, message))?;
            let claims = guarded(path, || Ok(statistics::claims(&metadata, leaf, column.ty)))?;
            Ok::<_, FileError>(Some(Feed { field, leaf, claims, domain: OnceLock::new() }))
        });
        let feeds = feeds.try_collect()?;
        Ok(Parquet { target, metadata, feeds, rows_before })
    }

    fn group_rows(&self, group: usize) -> usize {
        (self.rows_before[group + 1] - self.rows_before[group]) as usize
    }

    fn find_domain(&self, column: usize, leaf: Leaf) -> Option<Arc<Domain>> {
        let is_coded = |chunk: &ColumnChunkMetaData| {
            let is_code = |encoding| matches!(encoding, Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY);
            let only_codes = match chunk.page_encoding_stats_mask() {
                Some(mask) => mask.encodings().all(is_code),
                None => chunk.encodings().all(|encoding| is_code(encoding) || encoding == Encoding::RLE),
            };
            let bytes = chunk.dictionary_page_offset().and_then(|start| chunk.data_page_offset().checked_sub(start));
            only_codes && bytes.is_some_and(|bytes| (1..DOMAIN_PAGE_BYTES).contains(&bytes))
        };
        let is_cheap = !is_remote(&self.target.file.path) && self.target.columns[column].ty.is_text();
        if !is_cheap || !self.metadata.row_groups().iter().all(|group| is_coded(group.column(leaf.index))) {
            return None;
        }
        let mut strings = BTreeSet::new();
        for group in 0..self.metadata.num_row_groups() {
            strings.extend(Chunk::dictionary_strings(self, group, column).ok()??);
            if strings.len() > DOMAIN_STRINGS {
                return None;
            }
        }
        Some(Arc::new(strings.into_iter().collect()))
    }
}

impl Contents for Parquet {
    fn feeds(&self, column: usize) -> bool {
        self.feeds[column].is_some()
    }

    fn cut(&self, _: &Interrupt) -> Result<Vec<Split>, FileError> {
        Ok((0..self.metadata.num_row_groups() as u64).map(|group| Split::of(group..group + 1)).collect())
    }

    fn rows<'a>(&'a self, split: &Split, reading: Reading<'a>) -> Result<Box<dyn Rows + 'a>, FileError> {
        let group = split.span.start as usize;
        let mut ranges = guarded(self.target.path(), || statistics::possible_rows(self, group, &reading.limits))?;
        ranges.reverse();
        let chunks = self.feeds.iter().map(|_| None).collect();
        Ok(Box::new(GroupRows { file: self, group, chunks, ranges, positions: reading.positions, window_start: 0 }))
    }

    fn row_count(&self) -> Option<u64> {
        self.rows_before.last().copied()
    }

    fn claims(&self, column: usize) -> Claims {
        self.feeds[column].as_ref().map_or(Claims { nullable: true, range: None }, |feed| feed.claims)
    }

    fn domain(&self, column: usize) -> Option<Arc<Domain>> {
        let feed = self.feeds[column].as_ref()?;
        let leaf = feed.leaf.filter(|leaf| leaf.ty == Type::Text)?;
        feed.domain.get_or_init(|| self.find_domain(column, leaf)).clone()
    }
}

impl<'a> GroupRows<'a> {
    fn chunk(&mut self, column: usize) -> Result<&mut Chunk<'a>, FileError> {
        Ok(match &mut self.chunks[column] {
            Some(chunk) => chunk,
            unopened => unopened.insert(Chunk::open(self.file, self.group, column)?),
        })
    }
}

impl Rows for GroupRows<'_> {
    fn advance(&mut self, selection: &mut Vec<u16>) -> Result<bool, FileError> {
        while let Some(range) = self.ranges.last_mut() {
            let wanted =
                self.positions.as_deref().map(|all| &all[all.partition_point(|&row| (row as usize) < range.start)..]);
            let start = wanted.map_or(range.start, |wanted| wanted.first().map_or(range.end, |&row| row as usize));
            if start >= range.end {
                self.ranges.pop();
                continue;
            }
            (self.window_start, range.start) = (start, range.end.min(start + VECTOR_ROWS));
            match wanted {
                None => select_all(selection, range.start - start),
                Some(wanted) => {
                    let inside = wanted.iter().map(|&row| row as usize).take_while(|&row| row < range.start);
                    selection.clear();
                    selection.extend(inside.map(|row| (row - start) as u16));
                }
            }
            return Ok(true);
        }
        Ok(false)
    }

    fn read(&mut self, column: usize, form: &Form, selection: &[u16], out: &mut Vector) -> Result<(), FileError> {
        let start = self.window_start;
        self.chunk(column)?.read(start, form, selection, out)
    }

    fn test_text(&mut self, column: usize, test: &TextTest, selection: &mut Vec<u16>) -> Result<bool, FileError> {
        let start = self.window_start;
        self.chunk(column)?.test_text(start, test, selection).map(|()| true)
    }

    fn position(&self, row: u16) -> u64 {
        (self.window_start + usize::from(row)) as u64
    }
}

/// Calls the `parquet` crate, which answers some kinds of damage with a panic.
fn guarded<T>(path: &Path, work: impl FnOnce() -> Result<T, ParquetError>) -> Result<T, FileError> {
    match panic::catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(ParquetError::General(reason) | ParquetError::EOF(reason))) => Err(damaged(path, &reason)),
        Ok(Err(ParquetError::NYI(reason))) => {
            Err(FileError::of_file(path, format!("it uses a part of Parquet that is not supported: {reason}")))
        }
        Ok(Err(ParquetError::External(cause))) => {
            Err(cause.downcast().map_or_else(|cause| damaged(path, &cause.to_string()), |error| *error))
        }
        Ok(Err(error)) => Err(damaged(path, &error.to_string())),
        Err(_) => Err(damaged(path, "its contents contradict each other")),
    }
}

fn damaged(path: &Path, reason: &str) -> FileError {
    FileError::of_file(path, format!("it is damaged or is not a Parquet file: {reason}"))
}

fn invalid(reason: &str) -> ParquetError {
    ParquetError::General(reason.to_owned())
}
