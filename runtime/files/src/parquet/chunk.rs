//! One column of a row group. Pages that hold no row that is asked for are not fetched or decompressed.

use std::collections::VecDeque;
use std::sync::Arc;

use itertools::Itertools;
use parquet::column::page::{Page as RawPage, PageReader};
use parquet::errors::Result as Decoded;
use parquet::file::serialized_reader::SerializedPageReader;
use xdb_column::Column;
use xdb_column::scan::{Form, TextTest, Vector};

use super::decode::{self, Values};
use super::entries::{Entries, Selected};
use super::file::Window;
use super::nested::Nested;
use super::schema::{Leaf, unreadable};
use super::{Feed, Parquet, convert, damaged, guarded, invalid};
use crate::{FileError, Place};

pub struct Chunk<'a> {
    file: &'a Parquet,
    group: usize,
    column: usize,
    feed: &'a Feed,
    origin: Origin,
    dictionary: Option<Arc<Entries>>,
    /// Those that the current window may use, in order.
    pages: VecDeque<Page>,
    /// The first row of the page that comes next.
    next_row: usize,
    /// For each test, the entries that it was last run on and its results.
    tested: Vec<(usize, Arc<Entries>, Vec<bool>)>,
}

enum Origin {
    Pages(Box<SerializedPageReader<Window>>, Leaf),
    Nested(Box<Nested>),
}

struct Page {
    start: usize,
    entries: Arc<Entries>,
    /// For each row, its entry.
    codes: Vec<u32>,
    has_nulls: bool,
}

impl<'a> Chunk<'a> {
    pub fn open(file: &'a Parquet, group: usize, column: usize) -> Result<Chunk<'a>, FileError> {
        let fields = file.metadata.file_metadata().schema_descr();
        if let Some(reason) = file.feeds[column].as_ref().and_then(|feed| unreadable(fields, feed.field)) {
            return Err(Place::default()
                .in_column(&file.target.columns[column].name)
                .error(file.target.path(), reason));
        }
        guarded(file.target.path(), || {
            let feed = file.feeds[column].as_ref().ok_or_else(|| invalid("a column is missing"))?;
            let origin = match feed.leaf {
                Some(leaf) => {
                    let chunk = file.metadata.row_group(group).column(leaf.index);
                    let (start, length) = chunk.byte_range();
                    let span = start..start.saturating_add(length);
                    let bytes = Arc::new(Window::of_pages(&file.target.file, span, chunk.uncompressed_size()));
                    Origin::Pages(
                        Box::new(SerializedPageReader::new(bytes, chunk, file.group_rows(group), None)?),
                        leaf,
                    )
                }
                None => Origin::Nested(Box::new(Nested::open(file, group, feed.field)?)),
            };
            let (pages, tested) = Default::default();
            Ok(Chunk { file, group, column, feed, origin, dictionary: None, pages, next_row: 0, tested })
        })
    }

    /// The strings of a chunk's dictionary, if it has one and they are all sound.
    pub fn dictionary_strings(
        file: &Parquet,
        group: usize,
        column: usize,
    ) -> Result<Option<Vec<Box<[u8]>>>, FileError> {
        let mut chunk = Chunk::open(file, group, column)?;
        guarded(file.target.path(), || chunk.next_page(0))?;
        let sound = chunk.dictionary.filter(|entries| entries.bad.is_empty() && entries.nulls.is_none());
        Ok(sound.and_then(|entries| Some(entries.strings()?.iter().take(entries.count).map(Box::from).collect())))
    }

    pub fn read(&mut self, start: usize, form: &Form, selection: &[u16], out: &mut Vector) -> Result<(), FileError> {
        let mut done = 0;
        while done < selection.len() {
            let (position, count) = self.locate(start, &selection[done..])?;
            let (page, rows) = (&self.pages[position], &selection[done..done + count]);
            let (offset, nulls) = (start.wrapping_sub(page.start), &mut out.nulls[done..done + count]);
            let [first, last] = [rows[0], rows[count - 1]].map(|row| offset.wrapping_add(row.into()));
            if page.has_nulls {
                let is_null = |row: u16| page.codes[offset.wrapping_add(row.into())] as usize == page.entries.count;
                nulls.iter_mut().zip(rows).for_each(|(null, &row)| *null = is_null(row).into());
            } else {
                nulls.fill(0);
            }
            let gathered = if last - first + 1 == count {
                page.entries.gather(&page.codes[first..=last], form, out, done)
            } else {
                page.entries.gather(Selected { codes: &page.codes, offset, rows }, form, out, done)
            };
            gathered.ok_or_else(|| damaged(self.file.target.path(), "a page contradicts the file's metadata"))?;
            done += count;
        }
        Ok(())
    }

    pub fn test_text(&mut self, start: usize, test: &TextTest, selection: &mut Vec<u16>) -> Result<(), FileError> {
        let (identity, mut done, mut kept) = (std::ptr::from_ref(test).addr(), 0, 0);
        while done < selection.len() {
            let (position, count) = self.locate(start, &selection[done..])?;
            let page = &self.pages[position];
            let is_current = |(test, entries, _): &(usize, Arc<Entries>, _)| {
                *test == identity && Arc::ptr_eq(entries, &page.entries)
            };
            let known = self.tested.iter().position(is_current).unwrap_or_else(|| {
                self.tested.retain(|(test, ..)| *test != identity);
                self.tested.push((identity, page.entries.clone(), page.entries.test(test)));
                self.tested.len() - 1
            });
            let (passes, offset) = (&self.tested[known].2[..], start.wrapping_sub(page.start));
            let (codes, selection) = (&page.codes[..], &mut selection[..done + count]);
            for at in done..selection.len() {
                let row = selection[at];
                selection[kept] = row;
                kept += usize::from(passes[codes[offset.wrapping_add(row.into())] as usize]);
            }
            done += count;
        }
        selection.truncate(kept);
        Ok(())
    }

    /// The page that has the first of some rows of a window, and how many of them it has.
    fn locate(&mut self, start: usize, rows: &[u16]) -> Result<(usize, usize), FileError> {
        let (end, row) = (|page: &Page| page.start + page.codes.len(), start + usize::from(rows[0]));
        while self.pages.front().is_some_and(|page| end(page) <= start) {
            self.pages.pop_front();
        }
        while self.next_row <= row {
            if let Some(page) = guarded(self.file.target.path(), || self.next_page(start))? {
                self.check(&page)?;
                self.pages.push_back(page);
            }
        }
        let position = self.pages.partition_point(|page| end(page) <= row);
        let page_end = end(&self.pages[position]);
        Ok((position, rows.partition_point(|&row| start + usize::from(row) < page_end)))
    }

    /// `None` for a dictionary, and for a page that ends before the window starts.
    fn next_page(&mut self, window_start: usize) -> Decoded<Option<Page>> {
        let too_few = || invalid("a column has too few rows");
        let (start, left) = (self.next_row, self.file.group_rows(self.group) - self.next_row);
        let values = match &mut self.origin {
            Origin::Nested(nested) => Values::Plain(nested.next(left)?),
            Origin::Pages(pages, leaf) => {
                let next = pages.peek_next_page()?.ok_or_else(too_few)?;
                if let Some(rows) =
                    next.num_levels.filter(|&rows| !next.is_dict && rows <= window_start.saturating_sub(start))
                {
                    self.next_row += rows;
                    return pages.skip_next_page().map(|()| None);
                }
                let (page, leaf) = (pages.get_next_page()?.ok_or_else(too_few)?, *leaf);
                let descriptor = self.file.metadata.file_metadata().schema_descr().column(leaf.index);
                if let RawPage::DictionaryPage { buf, num_values, .. } = &page {
                    self.dictionary = Some(self.entries(decode::plain(buf, *num_values as usize, &descriptor, leaf)?));
                    return Ok(None);
                }
                decode::data_page(page, descriptor, leaf, left)?
            }
        };
        let page = match values {
            Values::Plain(values) => Page {
                start,
                codes: (0..values.len() as u32).collect(),
                entries: self.entries(values),
                has_nulls: false,
            },
            Values::Coded { codes, present } => {
                let entries = self.dictionary.clone().ok_or_else(|| invalid("a page has codes and no dictionary"))?;
                // The sum wraps into the top bit for a code that is too large. Unlike a maximum, it vectorizes anywhere.
                let headroom = (1u32 << 31).wrapping_sub(entries.count as u32);
                if codes.iter().fold(0, |all, code| all | code | code.wrapping_add(headroom)) >> 31 != 0 {
                    return Err(invalid("a code is not in its dictionary"));
                }
                let has_nulls = present.is_some();
                let codes = match present {
                    Some(present) => decode::spread(&codes, &present, |_| entries.count as u32),
                    None => codes,
                };
                Page { start, entries, codes, has_nulls }
            }
        };
        self.next_row += page.codes.len();
        Ok(Some(page.with_one_null()))
    }

    fn entries(&self, values: Column) -> Arc<Entries> {
        let target = &self.file.target;
        let (values, bad) = convert::convert(values, &target.columns[self.column], &target.options, self.feed.claims);
        Entries::new(values, bad)
    }

    /// Fails for the first row whose value the table cannot hold.
    fn check(&self, page: &Page) -> Result<(), FileError> {
        let (column, Entries { bad, count, .. }) = (&self.file.target.columns[self.column], &*page.entries);
        let refuses_nulls = page.has_nulls && !(column.nullable && self.feed.claims.nullable);
        if bad.is_empty() && !refuses_nulls {
            return Ok(());
        }
        let fault = |code: usize| match bad.binary_search_by_key(&code, |(entry, _)| *entry) {
            Ok(found) => Some(bad[found].1.as_str()),
            Err(_) if !refuses_nulls || code != *count => None,
            Err(_) if column.nullable => Some("the value is NULL, which the file's statistics rule out; it is damaged"),
            Err(_) => Some("the value is NULL, and the column is NOT NULL"),
        };
        let first = page.codes.iter().enumerate().find_map(|(row, &code)| Some((row, fault(code as usize)?)));
        first.map_or(Ok(()), |(row, message)| {
            let row = self.file.rows_before[self.group] + (page.start + row) as u64 + 1;
            Err(Place::row(row).in_column(&column.name).error(self.file.target.path(), message))
        })
    }
}

impl Page {
    /// Gives every NULL the last entry.
    fn with_one_null(self) -> Page {
        let Some(nulls) = &self.entries.nulls else { return self };
        let null = self.entries.count as u32;
        let codes = self.codes.iter().map(|&code| if nulls.get(code as usize) == Some(&false) { code } else { null });
        Page { codes: codes.collect_vec(), has_nulls: true, ..self }
    }
}
