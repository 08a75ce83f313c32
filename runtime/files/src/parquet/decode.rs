//! Reads a page into the machine form of its type. Whether the values are valid is checked afterwards, so a number that
//! overflows here saturates.
//!
//! Dictionary codes and plain values are decoded here. The rarer encodings are left to the `parquet` crate.

use parquet::basic::{Encoding, Type as Physical};
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl, get_column_reader};
use parquet::data_type::{DataType, Int96};
use parquet::errors::{ParquetError, Result};
use parquet::schema::types::{ColumnDescPtr, ColumnDescriptor};
use xdb_column::{Column, ColumnData, Strings};
use xdb_ir::value::MICROS_PER_DAY;
use xdb_ir::{Interval, Repr, Type};

use super::schema::{Leaf, Unit};
use super::{counts, hybrid, invalid};

/// A few bytes can stand for any number of rows, so this bounds the memory that a page takes.
pub const MOST_PAGE_ROWS: usize = 1 << 24;

/// The Julian day number of 1970-01-01.
const EPOCH_JULIAN_DAY: i64 = 2_440_588;

pub enum Values {
    /// One for each row.
    Plain(Column),
    /// A code for each row that is not NULL, and which rows those are if not all.
    Coded { codes: Vec<u32>, present: Option<Vec<u32>> },
}

struct OnePage(Option<Page>);

/// The values of a page that has at most `left` rows.
pub fn data_page(page: Page, descriptor: ColumnDescPtr, leaf: Leaf, left: usize) -> Result<Values> {
    let (rows, bytes) = (page.num_values() as usize, &page.buffer()[..]);
    if rows > left {
        return Err(invalid("a column has too many rows"));
    } else if rows > MOST_PAGE_ROWS {
        return Err(ParquetError::NYI(format!("a page of more than {MOST_PAGE_ROWS} rows")));
    }
    let is_coded = matches!(page.encoding(), Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY);
    if !is_coded && (page.encoding() != Encoding::PLAIN || descriptor.physical_type() == Physical::BOOLEAN) {
        counts::check(&page, &descriptor)?;
        return read(&mut get_column_reader(descriptor, Box::new(OnePage(Some(page)))), leaf, rows).map(Values::Plain);
    }
    let parts = match &page {
        Page::DataPageV2 { def_levels_byte_len: levels, rep_levels_byte_len: unused, .. } => {
            bytes.get(*unused as usize..).and_then(|bytes| bytes.split_at_checked(*levels as usize))
        }
        _ if !leaf.optional => Some((&[][..], bytes)),
        Page::DataPage { def_level_encoding: Encoding::RLE, .. } => bytes
            .split_first_chunk()
            .and_then(|(length, rest)| rest.split_at_checked(u32::from_le_bytes(*length) as usize)),
        _ => return Err(ParquetError::NYI("NULL flags in the oldest encoding".to_owned())),
    };
    let (levels, bytes) = parts.ok_or_else(|| invalid("a page is shorter than its NULL flags"))?;
    let present =
        (leaf.optional && !hybrid::is_all_ones(levels, rows)).then(|| hybrid::decode(levels, 1, rows)).transpose()?;
    let count = present.as_ref().map_or(rows, |present| present.iter().filter(|&&flag| flag != 0).count());
    let present = present.filter(|_| count < rows);
    if is_coded {
        let (&width, bytes) = bytes.split_first().unwrap_or((&0, bytes));
        return Ok(Values::Coded { codes: hybrid::decode(bytes, width, count)?, present });
    }
    let mut values = plain(bytes, count, &descriptor, leaf)?;
    if let Some(present) = present {
        match &mut values.data {
            ColumnData::Int(values) => *values = spread(values, &present, |_| 0),
            ColumnData::Wide(values) => *values = spread(values, &present, |_| 0),
            ColumnData::Float(values) => *values = spread(values, &present, |_| 0.0),
            ColumnData::Bytes(strings) => strings.ends = spread(&strings.ends, &present, |previous_end| previous_end),
        }
        values.nulls = Some(present.iter().map(|&flag| flag == 0).collect());
    }
    Ok(Values::Plain(values))
}

/// `count` values that lie end to end. Each list has room for one more.
pub fn plain(mut bytes: &[u8], count: usize, descriptor: &ColumnDescriptor, leaf: Leaf) -> Result<Column> {
    fn fixed<const N: usize, T>(bytes: &[u8], count: usize, value: impl Fn([u8; N]) -> T) -> Result<Vec<T>> {
        let stored = bytes.as_chunks().0.get(..count).ok_or_else(|| invalid("a page has too few values"))?;
        let mut values = Vec::with_capacity(count + 1);
        values.extend(stored.iter().map(|&bytes| value(bytes)));
        Ok(values)
    }
    let data = match (descriptor.physical_type(), leaf.unit) {
        (Physical::INT32, Unit::Same) => ColumnData::Int(fixed(bytes, count, |word| i32::from_le_bytes(word).into())?),
        (Physical::INT32, Unit::Unsigned) => {
            ColumnData::Int(fixed(bytes, count, |word| u32::from_le_bytes(word).into())?)
        }
        (Physical::INT32, unit) => {
            ColumnData::Int(fixed(bytes, count, |word| scaled(i32::from_le_bytes(word).into(), unit))?)
        }
        (Physical::INT64, Unit::Same) => ColumnData::Int(fixed(bytes, count, i64::from_le_bytes)?),
        (Physical::INT64, Unit::Unsigned) => {
            ColumnData::Wide(fixed(bytes, count, |word| u64::from_le_bytes(word).into())?)
        }
        (Physical::INT64, unit) => ColumnData::Int(fixed(bytes, count, |word| scaled(i64::from_le_bytes(word), unit))?),
        (Physical::INT96, _) => ColumnData::Int(fixed(bytes, count, |words: [u8; 12]| {
            legacy_timestamp(&Int96::from(
                words.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).collect::<Vec<_>>(),
            ))
        })?),
        (Physical::FLOAT, _) => ColumnData::Float(fixed(bytes, count, |word| f32::from_le_bytes(word).into())?),
        (Physical::DOUBLE, _) => ColumnData::Float(fixed(bytes, count, f64::from_le_bytes)?),
        (Physical::BOOLEAN, _) => return Err(ParquetError::NYI("a dictionary of booleans".to_owned())),
        (physical, _) => {
            let width = (physical == Physical::FIXED_LEN_BYTE_ARRAY).then(|| descriptor.type_length().max(1) as usize);
            let mut strings = Strings {
                ends: Vec::with_capacity(count.min(bytes.len()) + 1),
                bytes: Vec::with_capacity(bytes.len()),
            };
            let mut next = || {
                let length =
                    width.or_else(|| Some(u32::from_le_bytes(*bytes.split_off(..4)?.first_chunk()?) as usize))?;
                bytes.split_off(..length)
            };
            for _ in 0..count {
                strings.push(next().ok_or_else(|| invalid("a page has too few values"))?);
            }
            match leaf.ty.repr() {
                Repr::Wide => ColumnData::Wide(strings.iter().map(|bytes| wide(bytes, leaf.ty)).collect()),
                _ => ColumnData::Bytes(strings),
            }
        }
    };
    Ok(Column { ty: leaf.ty, data, nulls: None })
}

/// Gives each NULL an entry, which `filler` makes from the one before it.
pub fn spread<T: Copy + Default>(values: &[T], present: &[u32], filler: impl Fn(T) -> T) -> Vec<T> {
    let (mut values, mut last) = (values.iter().copied(), T::default());
    let entry = |&flag: &u32| {
        last = if flag == 0 { filler(last) } else { values.next().unwrap_or_default() };
        last
    };
    present.iter().map(entry).collect()
}

/// Reads exactly `rows` rows.
fn read(reader: &mut ColumnReader, leaf: Leaf, rows: usize) -> Result<Column> {
    let mut rows = Rows { count: rows, optional: leaf.optional, nulls: None };
    let data = match (reader, leaf.unit) {
        (ColumnReader::BoolColumnReader(reader), _) => ColumnData::Int(rows.values(reader, |&value| value.into())?),
        (ColumnReader::Int32ColumnReader(reader), Unit::Unsigned) => {
            ColumnData::Int(rows.values(reader, |value| value.cast_unsigned().into())?)
        }
        (ColumnReader::Int32ColumnReader(reader), unit) => {
            ColumnData::Int(rows.values(reader, |&value| scaled(value.into(), unit))?)
        }
        (ColumnReader::Int64ColumnReader(reader), Unit::Unsigned) => {
            ColumnData::Wide(rows.values(reader, |value| value.cast_unsigned().into())?)
        }
        (ColumnReader::Int64ColumnReader(reader), unit) => {
            ColumnData::Int(rows.values(reader, |&value| scaled(value, unit))?)
        }
        (ColumnReader::Int96ColumnReader(reader), _) => ColumnData::Int(rows.values(reader, legacy_timestamp)?),
        (ColumnReader::FloatColumnReader(reader), _) => ColumnData::Float(rows.values(reader, |&value| value.into())?),
        (ColumnReader::DoubleColumnReader(reader), _) => ColumnData::Float(rows.values(reader, |&value| value)?),
        (ColumnReader::ByteArrayColumnReader(reader), _) => rows.byte_values(reader, leaf.ty)?,
        (ColumnReader::FixedLenByteArrayColumnReader(reader), _) => rows.byte_values(reader, leaf.ty)?,
    };
    Ok(Column { ty: leaf.ty, data, nulls: rows.nulls })
}

struct Rows {
    count: usize,
    optional: bool,
    nulls: Option<Vec<bool>>,
}

impl Rows {
    fn values<T: DataType, O: Copy + Default>(
        &mut self,
        reader: &mut ColumnReaderImpl<T>,
        convert: impl FnMut(&T::T) -> O,
    ) -> Result<Vec<O>> {
        let present = self.read(reader, convert)?;
        Ok(self.spread(present, |_| O::default()))
    }

    fn byte_values<T: DataType<T: AsRef<[u8]>>>(
        &mut self,
        reader: &mut ColumnReaderImpl<T>,
        ty: Type,
    ) -> Result<ColumnData> {
        if ty.repr() == Repr::Wide {
            return self.values(reader, |value| wide(value.as_ref(), ty)).map(ColumnData::Wide);
        }
        let mut bytes = Vec::new();
        let ends = self.read(reader, |value| {
            bytes.extend_from_slice(value.as_ref());
            bytes.len()
        })?;
        Ok(ColumnData::Bytes(Strings { ends: self.spread(ends, |previous_end| previous_end), bytes }))
    }

    /// Converts the values that are not NULL, and notes which are. Small steps keep the raw values in the cache.
    fn read<T: DataType, O>(
        &mut self,
        reader: &mut ColumnReaderImpl<T>,
        mut convert: impl FnMut(&T::T) -> O,
    ) -> Result<Vec<O>> {
        const STEP_ROWS: usize = 1024;
        let (mut levels, mut raw) = (Vec::new(), Vec::new());
        let mut converted = Vec::with_capacity(self.count);
        for start in (0..self.count).step_by(STEP_ROWS) {
            let wanted = STEP_ROWS.min(self.count - start);
            raw.clear();
            if reader.read_records(wanted, self.optional.then_some(&mut levels), None, &mut raw)?.0 != wanted {
                return Err(ParquetError::EOF("a column has too few rows".to_owned()));
            }
            converted.extend(raw.iter().map(&mut convert));
        }
        if converted.len() < self.count {
            let nulls = self.nulls.insert(levels.iter().map(|&level| level == 0).collect());
            if nulls.len() != self.count || nulls.iter().filter(|&&null| !null).count() != converted.len() {
                return Err(ParquetError::General("a column's values and NULLs do not add up".to_owned()));
            }
        }
        Ok(converted)
    }

    fn spread<O: Copy + Default>(&self, values: Vec<O>, filler: impl Fn(O) -> O) -> Vec<O> {
        let Some(nulls) = &self.nulls else { return values };
        spread(&values, &nulls.iter().map(|&null| u32::from(!null)).collect::<Vec<_>>(), filler)
    }
}

impl Iterator for OnePage {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Result<Page>> {
        self.0.take().map(Ok)
    }
}

impl PageReader for OnePage {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        Ok(self.0.take())
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        let described =
            |page: &Page| PageMetadata { num_rows: None, num_levels: Some(page.num_values() as usize), is_dict: false };
        Ok(self.0.as_ref().map(described))
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.get_next_page().map(drop)
    }
}

pub fn scaled(value: i64, unit: Unit) -> i64 {
    match unit {
        Unit::Same | Unit::Unsigned => value,
        Unit::Millis => value.saturating_mul(1000),
        Unit::Nanos => value.saturating_add(500).div_euclid(1000),
    }
}

/// Nanoseconds since midnight, then a Julian day.
fn legacy_timestamp(value: &Int96) -> i64 {
    let words = value.data();
    let nanos = i64::from(words[1]) << 32 | i64::from(words[0]);
    let days = i64::from(words[2].cast_signed()) - EPOCH_JULIAN_DAY;
    days.saturating_mul(MICROS_PER_DAY).saturating_add(scaled(nanos, Unit::Nanos))
}

pub fn wide(bytes: &[u8], ty: Type) -> i128 {
    if let (Type::Interval, &[months, days, millis]) = (ty, bytes.as_chunks::<4>().0) {
        let micros = i64::from(u32::from_le_bytes(millis)) * 1000;
        return Interval { months: i32::from_le_bytes(months), days: i32::from_le_bytes(days), micros }.to_bits();
    }
    // Decimals and UUIDs are big-endian two's complement.
    let sign = if bytes.first().is_some_and(|&first| first >= 0x80) { -1 } else { 0 };
    bytes.iter().fold(sign, |value: i128, &byte| value.saturating_mul(256).saturating_add(byte.into()))
}
