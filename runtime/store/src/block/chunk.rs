//! One column of a block, read in place.
//!
//! A chunk's sections come in this order, and each starts at a multiple of 8 bytes: a bit for each row, if any is NULL;
//! codes or wide values; the offsets and then the bytes of strings; and a sketch, if there are at least
//! [`SKETCHED_ROWS`] rows. A NULL's code is zero, and its plain string is empty.

use bytes::Bytes;
use xdb_column::scan::{float_key, order_key};
use xdb_column::{Column, ColumnData};
use xdb_ir::{Constant, Repr, Type, Value};

use super::footer::{Encoding, Summary};
use super::{Codes, GROUP_ROWS};
use crate::sketch::SKETCH_BYTES;

/// A smaller chunk is quicker to hash again than to keep a sketch of.
pub const SKETCHED_ROWS: usize = 1024;

#[derive(Clone)]
pub struct Chunk {
    rows: usize,
    summary: Summary,
    /// Aligned to 8 bytes.
    bytes: Bytes,
    /// In a replica, the codes may be in records instead: from the first row's on, and this many codes apart.
    lane: Option<(Bytes, usize)>,
}

#[derive(Clone, Copy)]
pub enum Values<'a> {
    Packed {
        base: i64,
        codes: Codes<'a>,
    },
    Wide(&'a [[u8; 16]]),
    /// There are no entries if every row is NULL.
    Dictionary {
        codes: Codes<'a>,
        entries: Texts<'a>,
    },
    Plain(Texts<'a>),
}

/// Strings laid end to end. String `i` is `bytes[offsets[i]..offsets[i + 1]]`.
#[derive(Clone, Copy)]
pub struct Texts<'a> {
    pub offsets: &'a [u32],
    pub bytes: &'a [u8],
}

/// A bit for each row, set if it is NULL.
#[derive(Clone, Copy)]
pub struct NullMap<'a>(pub &'a [u64]);

impl Chunk {
    pub fn new(rows: usize, summary: Summary, bytes: Bytes) -> Chunk {
        let bytes = if bytes.as_ptr().cast::<u64>().is_aligned() { bytes } else { aligned_copy(&bytes) };
        Chunk { rows, summary, bytes, lane: None }
    }

    /// Holds anything that is not a column.
    pub fn of_bytes(mut bytes: Vec<u8>) -> Chunk {
        bytes.resize(bytes.len().next_multiple_of(8), 0);
        Chunk::new(0, Summary::default(), bytes.into())
    }

    /// For a chunk that lacks its codes. They are `stride` bytes apart in `lane`.
    pub fn with_lane(&self, lane: Bytes, stride: usize) -> Chunk {
        Chunk { lane: Some((lane, stride / usize::from(self.summary.width))), ..self.clone() }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// What to multiply a row's position by, to find its code. It is one except in a replica.
    pub fn stride(&self) -> usize {
        self.lane.as_ref().map_or(1, |(_, stride)| *stride)
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    pub fn into_bytes(self) -> Bytes {
        self.bytes
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn nulls(&self) -> Option<NullMap<'_>> {
        (self.summary.nulls > 0).then(|| NullMap(bytemuck::cast_slice(&self.bytes[..self.null_bytes()])))
    }

    pub fn values(&self) -> Values<'_> {
        let Summary { encoding, width, strings, min, .. } = self.summary;
        let sections = &self.bytes[self.null_bytes()..];
        let (codes, rest) = match &self.lane {
            Some((lane, _)) => (&lane[..], sections),
            None => sections.split_at(self.rows.next_multiple_of(GROUP_ROWS) * usize::from(width)),
        };
        let codes = Codes::new(width, codes);
        let texts = || {
            let offset_bytes = (strings as usize + 1) * size_of::<u32>();
            let offsets = bytemuck::cast_slice(&rest[..offset_bytes]);
            Texts { offsets, bytes: &rest[offset_bytes.next_multiple_of(8)..] }
        };
        match encoding {
            Encoding::Packed => Values::Packed { base: min as i64, codes },
            Encoding::Wide => Values::Wide(&rest.as_chunks().0[..self.rows]),
            Encoding::Dictionary => Values::Dictionary { codes, entries: texts() },
            Encoding::Plain => Values::Plain(texts()),
        }
    }

    pub fn sketch(&self) -> Option<&[u8]> {
        (self.rows >= SKETCHED_ROWS).then(|| &self.bytes[self.bytes.len() - SKETCH_BYTES..])
    }

    pub fn value(&self, ty: Type, row: usize) -> Constant {
        self.decode(ty, row..row + 1).value(0).into_owned()
    }

    /// Copies rows out, to be changed or described. Scans have their own, faster way.
    pub fn decode(&self, ty: Type, rows: impl Iterator<Item = usize> + Clone) -> Column {
        let mut column = Column::new(ty);
        let nulls = self.nulls();
        column.nulls = nulls.map(|nulls| rows.clone().map(|row| nulls.get(row)).collect());
        let rows = rows.map(|row| Some(row).filter(|&row| !nulls.is_some_and(|nulls| nulls.get(row))));
        let values = self.values();
        match &mut column.data {
            ColumnData::Int(out) => out.extend(rows.map(|row| row.map_or(0, |row| values.bits(row) as i64))),
            ColumnData::Wide(out) => out.extend(rows.map(|row| row.map_or(0, |row| values.bits(row)))),
            ColumnData::Float(out) => {
                out.extend(rows.map(|row| row.map_or(0.0, |row| f64::from_bits(values.bits(row) as u64))));
            }
            ColumnData::Bytes(out) => rows.for_each(|row| out.push(row.map_or(&[], |row| values.string(row)))),
        }
        column
    }

    fn null_bytes(&self) -> usize {
        if self.summary.nulls > 0 { self.rows.next_multiple_of(GROUP_ROWS) / 8 } else { 0 }
    }
}

impl<'a> Values<'a> {
    #[inline]
    fn bits(self, row: usize) -> i128 {
        match self {
            Values::Packed { base, codes } => base.wrapping_add_unsigned(codes.get(row)).into(),
            Values::Wide(values) => i128::from_le_bytes(values[row]),
            Values::Dictionary { .. } | Values::Plain(_) => unreachable!("a chunk of strings is read as numbers"),
        }
    }

    /// A number that never falls as the values rise: an `order_key`, or a position in the dictionary.
    #[inline]
    pub fn key(self, ty: Type, row: usize) -> i64 {
        match (self, ty.repr()) {
            (Values::Dictionary { codes, .. }, _) => codes.get(row) as i64,
            (Values::Plain(_), _) => 0,
            (_, Repr::Int) => self.bits(row) as i64,
            (_, Repr::Float) => float_key(f64::from_bits(self.bits(row) as u64)),
            _ => order_key(&Value::from_bits(self.bits(row), ty)).unwrap_or_default(),
        }
    }

    #[inline]
    pub fn string(self, row: usize) -> &'a [u8] {
        match self {
            Values::Dictionary { codes, entries } => entries.get(codes.get(row) as usize),
            Values::Plain(texts) => texts.get(row),
            Values::Packed { .. } | Values::Wide(_) => unreachable!("a chunk of numbers is read as strings"),
        }
    }
}

impl<'a> Texts<'a> {
    pub fn len(self) -> usize {
        self.offsets.len() - 1
    }

    #[inline(always)]
    pub fn get(self, index: usize) -> &'a [u8] {
        &self.bytes[self.offsets[index] as usize..self.offsets[index + 1] as usize]
    }

    pub fn iter(self) -> impl Iterator<Item = &'a [u8]> {
        (0..self.len()).map(move |index| self.get(index))
    }
}

impl NullMap<'_> {
    #[inline(always)]
    pub fn get(self, row: usize) -> bool {
        (self.0[row / 64] >> (row % 64)) & 1 == 1
    }
}

fn aligned_copy(bytes: &[u8]) -> Bytes {
    struct Words(Vec<u64>);

    impl AsRef<[u8]> for Words {
        fn as_ref(&self) -> &[u8] {
            bytemuck::cast_slice(&self.0)
        }
    }

    Bytes::from_owner(Words(bytes.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word)).collect()))
}
