//! Writes chosen rows of one field of a block to a vector.

use std::hint::select_unpredictable;

use xdb_column::Str;
use xdb_column::scan::{Domain, Form, ScanError, Vector, VectorData};
use xdb_ir::ScanField;

use super::rows::Rows;
use super::{Cpu, mismatch};
use crate::Snapshot;
use crate::block::{BLOCK_ROWS, Code, Codes, NullMap, Texts, Values, with_codes};
use crate::view::route::Holder;

pub struct Decoder<'a> {
    values: Origin<'a>,
    nulls: Nulls<'a>,
    /// How far apart the codes of neighbouring rows are.
    stride: usize,
}

/// Integers that are a base plus a code.
#[derive(Clone, Copy)]
pub struct Packed<'a> {
    pub base: i64,
    pub codes: Codes<'a>,
    pub stride: usize,
}

enum Origin<'a> {
    RowId {
        first: i64,
        /// In a replica, where each row is in the original.
        positions: Option<&'a [u16]>,
    },
    Packed(Packed<'a>),
    Wide(&'a [[u8; 16]]),
    Plain(Texts<'a>),
    /// A dictionary that has more entries than are likely to be read.
    Dictionary {
        codes: Codes<'a>,
        entries: Texts<'a>,
    },
    /// A dictionary whose entries have been converted to `Str`.
    Strings {
        codes: Codes<'a>,
        table: Vec<Str>,
    },
    /// A dictionary whose entries have been converted to the codes of a domain.
    Recoded {
        codes: Codes<'a>,
        table: Vec<i64>,
    },
}

enum Nulls<'a> {
    NeverInTable,
    NoneInBlock,
    Map(NullMap<'a>),
}

impl<'a> Decoder<'a> {
    /// `survivors` is the number of rows that one morsel of the block gives.
    pub fn new(
        snapshot: &'a Snapshot,
        (block, holder): (usize, Holder<'a>),
        field: ScanField,
        form: &Form,
        survivors: usize,
    ) -> Result<Decoder<'a>, ScanError> {
        let ScanField::Column(column) = field else {
            let positions = if let Holder::Replica(replica) = holder { Some(replica.positions()?) } else { None };
            let values = Origin::RowId { first: (block * BLOCK_ROWS) as i64, positions };
            return Ok(Decoder { values, nulls: Nulls::NeverInTable, stride: 1 });
        };
        let chunk = holder.chunk(column)?;
        let stride = chunk.stride();
        let values = match (chunk.values(), form) {
            (Values::Dictionary { codes, entries }, Form::Code(domain)) => recode(codes, stride, entries, domain)?,
            (_, Form::Code(_)) => return Err(mismatch()),
            (Values::Dictionary { codes, entries }, _) if entries.len() > 2 * survivors => {
                Origin::Dictionary { codes, entries }
            }
            (Values::Dictionary { codes, entries }, _) => {
                // The extra entry is for the NULLs of a chunk that has nothing else.
                Origin::Strings { codes, table: entries.iter().map(Str::new).chain([Str::default()]).collect() }
            }
            (Values::Packed { base, codes }, _) => Origin::Packed(Packed { base, codes, stride }),
            (Values::Wide(values), _) => Origin::Wide(values),
            (Values::Plain(texts), _) => Origin::Plain(texts),
        };
        let absent = if snapshot.nulls(column) > 0 { Nulls::NoneInBlock } else { Nulls::NeverInTable };
        Ok(Decoder { values, nulls: chunk.nulls().map_or(absent, Nulls::Map), stride })
    }

    pub fn decode(&self, cpu: Cpu, rows: &Rows<'_>, vector: &mut Vector) -> Result<(), ScanError> {
        match self.nulls {
            Nulls::NeverInTable => {}
            Nulls::NoneInBlock => vector.nulls[..rows.len()].fill(0),
            Nulls::Map(nulls) => rows.map(vector.nulls.as_mut_slice(), |row| nulls.get(row).into()),
        }
        match (&self.values, &mut vector.data) {
            (Origin::RowId { first, positions }, VectorData::Int(out)) => {
                rows.map(out.as_mut_slice(), |row| {
                    first + positions.map_or(row, |positions| positions[row].into()) as i64
                });
            }
            (Origin::Packed(packed), VectorData::Int(out)) => packed.decode(cpu, rows, out.as_mut_slice(), |bits| bits),
            (Origin::Packed(packed), VectorData::Wide(out)) => packed.decode(cpu, rows, out.as_mut_slice(), i128::from),
            (Origin::Packed(packed), VectorData::Float(out)) => {
                packed.decode(cpu, rows, out.as_mut_slice(), |bits| f64::from_bits(bits as u64));
            }
            (Origin::Wide(values), VectorData::Wide(out)) => {
                gather(cpu, rows, values, out.as_mut_slice(), i128::from_le_bytes);
            }
            (Origin::Plain(texts), VectorData::Str(out)) => rows.map(out.as_mut_slice(), |row| string(*texts, row)),
            (Origin::Dictionary { codes, entries }, VectorData::Str(out)) => {
                rows.map(out.as_mut_slice(), |row| string(*entries, codes.get(row * self.stride) as usize));
            }
            (Origin::Strings { codes, table }, VectorData::Str(out)) => {
                look_up(rows, *codes, self.stride, table, out.as_mut_slice())
            }
            (Origin::Recoded { codes, table }, VectorData::Int(out)) => {
                look_up(rows, *codes, self.stride, table, out.as_mut_slice())
            }
            _ => return Err(mismatch()),
        }
        Ok(())
    }
}

impl Packed<'_> {
    pub fn decode<O>(self, cpu: Cpu, rows: &Rows<'_>, out: &mut [O], convert: impl Fn(i64) -> O + Copy) {
        let Packed { base, codes, stride } = self;
        with_codes!(codes, codes => match stride {
            1 => gather(cpu, rows, codes, out, move |code| convert(base.wrapping_add_unsigned(code.widen()))),
            _ => rows.map(out, |row| convert(base.wrapping_add_unsigned(codes[row * stride].widen()))),
        });
    }
}

fn gather<T: Copy, O>(cpu: Cpu, rows: &Rows<'_>, values: &[T], out: &mut [O], convert: impl Fn(T) -> O + Copy) {
    cpu.run(
        #[inline(always)]
        move |_| rows.gather(values, out, convert),
    );
}

fn look_up<O: Copy>(rows: &Rows<'_>, codes: Codes<'_>, stride: usize, table: &[O], out: &mut [O]) {
    with_codes!(codes, codes => match stride {
        1 => rows.gather(codes, out, |code| table[code.widen() as usize]),
        _ => rows.map(out, |row| table[codes[row * stride].widen() as usize]),
    });
}

/// What [`Str::new`] gives, without its branches on the length, which a column of mixed lengths mispredicts.
#[inline(always)]
fn string(texts: Texts<'_>, index: usize) -> Str {
    let (start, end) = (texts.offsets[index] as usize, texts.offsets[index + 1] as usize);
    let rest = &texts.bytes[start..];
    let Some(window) = rest.first_chunk() else { return Str::new(texts.get(index)) };
    let length = end - start;
    let inline = u128::from_le_bytes(*window) & INLINE_MASKS[length.min(Str::INLINE)];
    let tail = select_unpredictable(length <= Str::INLINE, (inline >> 32) as u64, rest.as_ptr() as u64);
    Str { head: length as u64 | (inline as u64) << 32, tail }
}

/// For each length up to [`Str::INLINE`], a mask of that many bytes.
static INLINE_MASKS: [u128; Str::INLINE + 1] = {
    let mut masks = [0; Str::INLINE + 1];
    let mut length = 0;
    while length < masks.len() {
        masks[length] = (1 << (8 * length)) - 1;
        length += 1;
    }
    masks
};

/// Maps a dictionary's codes to a domain's. Both are in order, so if the entries are neighbours in the domain, as
/// they usually are, adding a constant does it.
fn recode<'a>(codes: Codes<'a>, stride: usize, entries: Texts<'_>, domain: &Domain) -> Result<Origin<'a>, ScanError> {
    let mut rest = domain.iter().enumerate();
    let code = |entry: &[u8]| rest.find(|(_, value)| ***value == *entry).map(|(code, _)| code as i64);
    let table: Vec<i64> = entries.iter().map(code).collect::<Option<_>>().ok_or_else(mismatch)?;
    let base = table.first().copied().unwrap_or(0);
    if table.last().is_none_or(|last| last - base + 1 == table.len() as i64) {
        return Ok(Origin::Packed(Packed { base, codes, stride }));
    }
    Ok(Origin::Recoded { codes, table })
}
