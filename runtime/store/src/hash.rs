//! Hashes of values, for sketches and key checks. Values that SQL holds equal have equal hashes.

use std::hash::Hasher;

use rustc_hash::FxHasher;
use xdb_column::{Column, ColumnData};
use xdb_ir::{Interval, Type};

/// Calls `visit` with the position and hash of each value that is not NULL.
#[inline]
pub fn each_value(column: &Column, mut visit: impl FnMut(usize, u64)) {
    let visit = |(row, hash)| {
        if !column.is_null(row) {
            visit(row, hash);
        }
    };
    match &column.data {
        ColumnData::Int(values) => values.iter().map(|&value| mix(value as u64)).enumerate().for_each(visit),
        ColumnData::Wide(values) => values.iter().map(|&value| wide(value, column.ty)).enumerate().for_each(visit),
        ColumnData::Float(values) => values.iter().map(|&value| float(value)).enumerate().for_each(visit),
        ColumnData::Bytes(strings) => strings.iter().map(bytes).enumerate().for_each(visit),
    }
}

/// A hash of each row of the columns, in which NULL is a value like any other.
pub fn rows(columns: &[Column], count: usize) -> Vec<u64> {
    let mut hashes = vec![0; count];
    for column in columns {
        hashes.iter_mut().for_each(|hash| *hash = mix(*hash));
        each_value(column, |row, hash| hashes[row] ^= hash);
    }
    hashes
}

#[inline]
pub fn bytes(string: &[u8]) -> u64 {
    let mut hasher = FxHasher::default();
    hasher.write(string);
    mix(hasher.finish())
}

/// A step of SplitMix64, in which every bit of the input affects every bit of the output.
#[inline]
pub fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

fn wide(bits: i128, ty: Type) -> u64 {
    let bits = if ty == Type::Interval { Interval::from_bits(bits).span() } else { bits };
    mix(bits as u64 ^ mix((bits >> 64) as u64))
}

fn float(value: f64) -> u64 {
    // Adding zero turns -0.0 into 0.0.
    mix(if value.is_nan() { f64::NAN } else { value + 0.0 }.to_bits())
}
