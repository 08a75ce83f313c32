//! Chooses a column's encoding and lays out its chunk.

use std::cmp::Ordering;

use rustc_hash::FxHashMap;
use xdb_column::{Column, ColumnData, Str, Strings};
use xdb_ir::Value;
use xdb_ir::value::compare_floats;

use super::chunk::SKETCHED_ROWS;
use super::footer::{Encoding, Summary};
use super::{Chunk, GROUP_ROWS};
use crate::sketch::{SKETCH_BYTES, Sketch};
use crate::{StoreError, hash};

/// The most distinct strings for which a column has a domain. A chunk with no more than this always has a dictionary.
pub const DOMAIN_SIZE: usize = 1024;

/// If nearly all of this many first strings differ, the rest are not tried for a dictionary.
const TRIAL_ROWS: usize = 4 * DOMAIN_SIZE;

/// Encodes a column of 1 to [`super::BLOCK_ROWS`] rows.
pub fn encode(column: &Column) -> Result<Chunk, StoreError> {
    let mut encoder = Encoder::new(column);
    match &column.data {
        ColumnData::Int(values) => {
            encoder.packed(values, |value| value);
            encoder.sketch_narrow(values);
        }
        ColumnData::Wide(values) => encoder.wide(values),
        ColumnData::Float(values) => {
            encoder.packed(values, |value| value.to_bits() as i64);
            encoder.find_extremes(|row| values[row], |a, b| compare_floats(*a, *b));
        }
        ColumnData::Bytes(strings) => match Dictionary::build(column, strings) {
            Some(dictionary) => encoder.dictionary(&dictionary)?,
            None => encoder.plain(strings)?,
        },
    }
    Ok(encoder.finish())
}

struct Encoder<'a> {
    column: &'a Column,
    summary: Summary,
    out: Vec<u8>,
    /// Set by an encoding that has a quicker way to it than hashing every row.
    sketch: Option<Sketch>,
}

struct Dictionary<'a> {
    /// In ascending order.
    entries: Vec<&'a [u8]>,
    codes: Vec<u16>,
}

impl<'a> Encoder<'a> {
    /// Starts a chunk with its NULL map.
    fn new(column: &'a Column) -> Encoder<'a> {
        let flags = column.nulls.as_deref().unwrap_or_default();
        let nulls = flags.iter().filter(|&&null| null).count() as u32;
        let mut out = Vec::new();
        if nulls > 0 {
            let word = |group: &[bool]| group.iter().rev().fold(0, |word, &null| word << 1 | u64::from(null));
            out.extend(flags.chunks(GROUP_ROWS).flat_map(|group| word(group).to_le_bytes()));
        }
        let summary = Summary { nulls, ..Summary::default() };
        Encoder { column, summary, out, sketch: None }
    }

    fn packed<T: Copy>(&mut self, values: &[T], bits: impl Fn(T) -> i64) {
        let (min, max) = self.bounds(values, &bits).unwrap_or_default();
        (self.summary.min, self.summary.max) = (min.into(), max.into());
        self.codes(max.abs_diff(min), values.iter().map(|&value| bits(value).wrapping_sub(min) as u64));
    }

    /// Hashes each distinct integer once, if their range is no longer than the column.
    fn sketch_narrow(&mut self, values: &[i64]) {
        let (min, span) = (self.summary.min as i64, self.summary.max.abs_diff(self.summary.min));
        if values.len() < SKETCHED_ROWS || self.summary.nulls > 0 || span >= values.len() as u128 {
            return;
        }
        let mut seen = vec![false; span as usize + 1];
        values.iter().for_each(|value| seen[value.abs_diff(min) as usize] = true);
        let sketch = self.sketch.insert(Sketch::new());
        for (offset, _) in seen.iter().enumerate().filter(|(_, seen)| **seen) {
            sketch.add(hash::mix((min + offset as i64) as u64));
        }
    }

    fn wide(&mut self, values: &[i128]) {
        let (min, max) = self.bounds(values, |value| value).unwrap_or_default();
        if i64::try_from(min).is_ok() && i64::try_from(max).is_ok() {
            self.packed(values, |value| value as i64);
        } else {
            self.summary = Summary { encoding: Encoding::Wide, min, max, ..self.summary };
            self.out.extend_from_slice(bytemuck::cast_slice(values));
        }
        let ty = self.column.ty;
        self.find_extremes(|row| Value::from_bits(values[row], ty), |a, b| a.compare(b));
    }

    fn dictionary(&mut self, Dictionary { entries, codes }: &Dictionary<'_>) -> Result<(), StoreError> {
        self.summary.encoding = Encoding::Dictionary;
        self.codes(entries.len().saturating_sub(1) as u64, codes.iter().map(|&code| code.into()));
        self.find_extremes(|row| codes[row], Ord::cmp);
        let sketch = self.sketch.insert(Sketch::new());
        entries.iter().for_each(|entry| sketch.add(hash::bytes(entry)));
        let mut strings = Strings::default();
        entries.iter().for_each(|entry| strings.push(entry));
        self.strings(&strings)
    }

    fn plain(&mut self, strings: &Strings) -> Result<(), StoreError> {
        self.summary.encoding = Encoding::Plain;
        // Comparing the first byte first saves most calls to memcmp.
        self.find_extremes(|row| (strings.get(row).first().copied(), strings.get(row)), Ord::cmp);
        self.strings(strings)
    }

    fn finish(mut self) -> Chunk {
        if self.column.len() >= SKETCHED_ROWS {
            let sketch = self.sketch.unwrap_or_else(|| {
                let mut sketch = Sketch::new();
                sketch.add_column(self.column);
                sketch
            });
            self.out.extend_from_slice(sketch.bytes());
        }
        Chunk::new(self.column.len(), self.summary, self.out.into())
    }

    /// Writes a code for each row, in the fewest bytes that hold `greatest`.
    fn codes(&mut self, greatest: u64, codes: impl Iterator<Item = u64>) {
        match greatest {
            0 => {}
            1..=0xff => self.codes_of_width::<1>(codes),
            0x100..=0xffff => self.codes_of_width::<2>(codes),
            0x1_0000..=0xffff_ffff => self.codes_of_width::<4>(codes),
            _ => self.codes_of_width::<8>(codes),
        }
    }

    fn codes_of_width<const WIDTH: usize>(&mut self, codes: impl Iterator<Item = u64>) {
        self.summary.width = WIDTH as u8;
        let start = self.out.len();
        self.out.reserve((self.column.len() + GROUP_ROWS) * WIDTH + SKETCH_BYTES);
        self.out.resize(start + self.column.len().next_multiple_of(GROUP_ROWS) * WIDTH, 0);
        let slots = self.out[start..].as_chunks_mut::<WIDTH>().0;
        for (slot, code) in slots.iter_mut().zip(codes) {
            slot.copy_from_slice(&code.to_le_bytes()[..WIDTH]);
        }
        for (slot, _) in slots.iter_mut().zip(self.column.nulls.iter().flatten()).filter(|(_, null)| **null) {
            *slot = [0; WIDTH];
        }
    }

    fn strings(&mut self, Strings { ends, bytes }: &Strings) -> Result<(), StoreError> {
        if u32::try_from(bytes.len()).is_err() {
            return Err(StoreError::TooLarge { bytes: bytes.len() });
        }
        self.summary.strings = ends.len() as u32;
        let offsets: Vec<u32> = std::iter::once(0).chain(ends.iter().map(|&end| end as u32)).collect();
        self.out.reserve(size_of_val(&offsets[..]) + bytes.len() + 16 + SKETCH_BYTES);
        for section in [bytemuck::cast_slice(&offsets), bytes.as_slice()] {
            self.out.extend_from_slice(section);
            self.out.resize(self.out.len().next_multiple_of(8), 0);
        }
        Ok(())
    }

    /// The least and greatest key of the values that are not NULL.
    fn bounds<T: Copy, K: Copy + Ord>(&self, values: &[T], key: impl Fn(T) -> K) -> Option<(K, K)> {
        let keys = values.iter().map(|&value| (key(value), key(value)));
        let widest = |a: (K, K), b: (K, K)| (a.0.min(b.0), a.1.max(b.1));
        match &self.column.nulls {
            None => keys.reduce(widest),
            Some(nulls) => keys.zip(nulls).filter(|(_, null)| !**null).map(|(key, _)| key).reduce(widest),
        }
    }

    fn find_extremes<K>(&mut self, key: impl Fn(usize) -> K, order: impl Fn(&K, &K) -> Ordering) {
        let mut rows = (0..self.column.len()).filter(|&row| !self.column.is_null(row));
        let Some(first) = rows.next() else { return };
        let (mut least, mut greatest) = ((first, key(first)), (first, key(first)));
        for row in rows {
            let key = key(row);
            if order(&key, &least.1).is_lt() {
                least = (row, key);
            } else if order(&key, &greatest.1).is_gt() {
                greatest = (row, key);
            }
        }
        self.summary.extreme_rows = [least.0 as u16, greatest.0 as u16];
    }
}

impl<'a> Dictionary<'a> {
    /// `None` if too few strings repeat for a dictionary to pay.
    fn build(column: &Column, strings: &'a Strings) -> Option<Dictionary<'a>> {
        let limit = DOMAIN_SIZE.max(strings.len() / 4);
        let mut arrivals = FxHashMap::<&[u8], u16>::default();
        let mut recent: [Option<([u64; 2], u16)>; 256] = [None; 256];
        let mut codes = vec![0; strings.len()];
        for (row, code) in codes.iter_mut().enumerate().filter(|(row, _)| !column.is_null(*row)) {
            let string = strings.get(row);
            let Str { head, tail } = Str::new(string);
            // A long string's tail is its address, so only short ones are found here.
            let slot = &mut recent[((head ^ tail).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as usize];
            if let Some((words, known)) = *slot
                && words == [head, tail]
            {
                *code = known;
                continue;
            }
            let next = arrivals.len() as u16;
            *code = *arrivals.entry(string).or_insert(next);
            if string.len() <= Str::INLINE {
                *slot = Some(([head, tail], *code));
            }
            if arrivals.len() > limit || (row == TRIAL_ROWS && arrivals.len() > TRIAL_ROWS / 32 * 31) {
                return None;
            }
        }
        let mut sorted: Vec<_> = arrivals.into_iter().collect();
        sorted.sort_unstable();
        let mut ranks = vec![0; sorted.len().max(1)];
        for (rank, &(_, arrival)) in sorted.iter().enumerate() {
            ranks[usize::from(arrival)] = rank as u16;
        }
        codes.iter_mut().for_each(|code| *code = ranks[usize::from(*code)]);
        Some(Dictionary { entries: sorted.into_iter().map(|(entry, _)| entry).collect(), codes })
    }
}
