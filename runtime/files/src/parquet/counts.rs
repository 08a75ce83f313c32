//! Tests the counts in a page before the `parquet` crate decodes it, because it allocates for them unchecked.

use parquet::basic::Encoding;
use parquet::bloom_filter::Sbbf;
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::Result;
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::reader::RowGroupReader;
use parquet::record::reader::RowIter;
use parquet::schema::types::{ColumnDescPtr, ColumnDescriptor, Type as Node};

use super::decode::MOST_PAGE_ROWS;
use super::hybrid::varint;
use super::invalid;

/// A row group whose pages are tested as they are read.
pub struct CheckedGroup<R>(pub R);

struct CheckedPages(Box<dyn PageReader>, ColumnDescPtr);

pub fn check(page: &Page, column: &ColumnDescriptor) -> Result<()> {
    let lists = match page.encoding() {
        _ if page.is_dictionary_page() && page.num_values() as usize > page.buffer().len() => {
            return Err(invalid("a dictionary has too few values"));
        }
        Encoding::DELTA_LENGTH_BYTE_ARRAY => 1,
        Encoding::DELTA_BYTE_ARRAY => 2,
        _ => return Ok(()),
    };
    let most = MOST_PAGE_ROWS.min(page.num_values() as usize);
    let rest = values(page, column).and_then(|bytes| (0..lists).try_fold(bytes, |bytes, _| after_deltas(bytes, most)));
    rest.map(drop).ok_or_else(|| invalid("the lengths of a page's strings do not fit it"))
}

/// What follows a data page's levels.
fn values<'a>(page: &'a Page, column: &ColumnDescriptor) -> Option<&'a [u8]> {
    match *page {
        Page::DataPageV2 { ref buf, def_levels_byte_len, rep_levels_byte_len, .. } => {
            buf.get(def_levels_byte_len as usize + rep_levels_byte_len as usize..)
        }
        Page::DataPage { ref buf, def_level_encoding, rep_level_encoding, .. } => {
            let levels = [(column.max_rep_level(), rep_level_encoding), (column.max_def_level(), def_level_encoding)];
            levels.into_iter().filter(|&(most, _)| most > 0).try_fold(&buf[..], |bytes, (_, encoding)| {
                let (length, rest) = bytes.split_first_chunk().filter(|_| encoding == Encoding::RLE)?;
                rest.get(u32::from_le_bytes(*length) as usize..)
            })
        }
        Page::DictionaryPage { .. } => None,
    }
}

/// What follows a list of at most `most` numbers in the encoding DELTA_BINARY_PACKED.
fn after_deltas(mut bytes: &[u8], most: usize) -> Option<&[u8]> {
    let (block, parts, count) = (varint(&mut bytes)?, varint(&mut bytes)?, varint(&mut bytes)?);
    let part = block.checked_div(parts).filter(|&part| part > 0 && count <= most)?;
    // The first value, and then each block's least delta, may take ten bytes.
    let skip_number = |bytes: &mut &[u8]| bytes.split_off(..=bytes.iter().position(|&byte| byte < 0x80)?).map(drop);
    skip_number(&mut bytes)?;
    let mut left = count.saturating_sub(1);
    while left > 0 {
        skip_number(&mut bytes)?;
        for &width in bytes.split_off(..parts)?.iter().take(left.div_ceil(part)) {
            // Some writers do not pad the last part.
            bytes = &bytes[bytes.len().min(part * usize::from(width) / 8)..];
            left = left.saturating_sub(part);
        }
    }
    Some(bytes)
}

impl<R: RowGroupReader> RowGroupReader for CheckedGroup<R> {
    fn metadata(&self) -> &RowGroupMetaData {
        self.0.metadata()
    }

    fn num_columns(&self) -> usize {
        self.0.num_columns()
    }

    fn get_column_page_reader(&self, column: usize) -> Result<Box<dyn PageReader>> {
        let descriptor = self.metadata().column(column).column_descr_ptr();
        Ok(Box::new(CheckedPages(self.0.get_column_page_reader(column)?, descriptor)))
    }

    fn get_column_bloom_filter(&self, column: usize) -> Option<&Sbbf> {
        self.0.get_column_bloom_filter(column)
    }

    fn get_row_iter(&self, projection: Option<Node>) -> Result<RowIter<'_>> {
        RowIter::from_row_group(projection, self)
    }
}

impl Iterator for CheckedPages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Result<Page>> {
        self.get_next_page().transpose()
    }
}

impl PageReader for CheckedPages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        self.0.get_next_page()?.map(|page| check(&page, &self.1).map(|()| page)).transpose()
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.0.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.0.skip_next_page()
    }

    fn at_record_boundary(&mut self) -> Result<bool> {
        self.0.at_record_boundary()
    }
}
