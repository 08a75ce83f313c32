//! Parquet's mixture of runs and packed bits, in which it stores dictionary codes and NULL flags.

use parquet::errors::Result;

use super::invalid;

/// A group of eight values is unpacked with 8-byte loads, the last of which may reach this far from its start.
const GROUP_REACH: usize = 40;

/// Decodes `count` values of `width` bits.
pub fn decode(mut input: &[u8], width: u8, count: usize) -> Result<Vec<u32>> {
    let short = || invalid("a page has too few values");
    let unpack = UNPACKERS.get(usize::from(width)).ok_or_else(|| invalid("a page's codes are too wide"))?;
    let width = usize::from(width);
    let mut values = vec![0; count.next_multiple_of(8) + 8];
    let mut filled = 0;
    while filled < count {
        let header = varint(&mut input).ok_or_else(short)?;
        if header & 1 == 0 {
            let (bytes, rest) = input.split_at_checked(width.div_ceil(8)).ok_or_else(short)?;
            let (value, run) = (bytes.iter().rev().fold(0, |value, &byte| value << 8 | u32::from(byte)), header >> 1);
            let end = count.min(filled + run);
            values[filled..end].fill(value);
            (input, filled) = (rest, end);
        } else {
            let wanted = (8 * (header >> 1)).min(count - filled);
            let groups = wanted.div_ceil(8);
            if (wanted * width).div_ceil(8) > input.len() {
                return Err(short());
            }
            let out = values[filled..filled + 8 * groups].as_chunks_mut().0;
            if input.len() >= groups * width + GROUP_REACH {
                unpack(input, out);
            } else {
                unpack(&[input, &[0; 2 * GROUP_REACH]].concat(), out);
            }
            (input, filled) = (&input[input.len().min(groups * width)..], filled + wanted);
        }
    }
    values.truncate(count);
    Ok(values)
}

/// Whether one run gives all `count` flags as set, which is how a page with no NULL is written.
pub fn is_all_ones(mut input: &[u8], count: usize) -> bool {
    varint(&mut input).is_some_and(|header| header & 1 == 0 && header >> 1 >= count) && input.first() == Some(&1)
}

pub fn varint(input: &mut &[u8]) -> Option<usize> {
    let mut value = 0;
    for shift in (0..35).step_by(7) {
        let byte = *input.split_off_first()?;
        value |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

type Unpacker = fn(&[u8], &mut [[u32; 8]]);

macro_rules! unpackers {
    ($($width:literal)*) => { [$(unpack::<$width>),*] };
}

const UNPACKERS: [Unpacker; 33] =
    unpackers!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31 32);

/// With the width a constant, each value is a load, a shift and a mask.
fn unpack<const WIDTH: usize>(input: &[u8], out: &mut [[u32; 8]]) {
    for (position, group) in out.iter_mut().enumerate() {
        let bytes = &input[position * WIDTH..][..GROUP_REACH];
        let value = |index: usize| {
            let word = bytes[index * WIDTH / 8..].first_chunk().map_or(0, |word| u64::from_le_bytes(*word));
            (word >> (index * WIDTH % 8) & ((1 << WIDTH) - 1)) as u32
        };
        *group = [value(0), value(1), value(2), value(3), value(4), value(5), value(6), value(7)];
    }
}
