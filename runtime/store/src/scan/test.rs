//! Conditions on a block's encoded values.
//!
//! A test runs in two ways. Sieving visits every row of a morsel and clears bits of a mask; refining visits only the
//! rows of a list. A test's result for a NULL is arbitrary, so a test of the NULL map goes with it.

use std::borrow::Cow;
use std::ops::Range;

use memchr::memmem::Finder;
use xdb_column::scan::{RowFilter, TextTest, VECTOR_ROWS};
use xdb_ir::CompareOp;

use super::Cpu;
use super::cpu::{LOOKAHEAD, prefetch_after};
use super::decode::Packed;
use super::rows::{RowList, Rows};
use crate::block::{Code, Codes, GROUP_ROWS, NullMap, Texts, with_codes};

pub enum Test<'a> {
    Null {
        nulls: NullMap<'a>,
        wanted: bool,
    },
    /// The row of a replica is not one of these rows of the original.
    Unless {
        positions: &'a [u16],
        rows: NullMap<'a>,
    },
    /// A code is in `low..=low + span`. A row's code is at its position times `stride`.
    Range {
        codes: Codes<'a>,
        stride: usize,
        low: u64,
        span: u64,
    },
    Set {
        codes: Codes<'a>,
        stride: usize,
        set: CodeSet<'a>,
    },
    /// Whether `left - right <= slack` is `wanted`. The codes have one width, and `slack` fits in it.
    Difference {
        left: Codes<'a>,
        right: Codes<'a>,
        slack: u64,
        wanted: bool,
    },
    Compare {
        left: Packed<'a>,
        op: CompareOp,
        right: Packed<'a>,
    },
    /// `needle` finds the bytes of `test.without`, and comes with the result for a string that lacks them.
    Text {
        texts: Texts<'a>,
        test: &'a TextTest,
        needle: Option<(Box<Finder<'a>>, bool)>,
    },
    Rows {
        columns: Vec<Packed<'a>>,
        filter: &'a dyn RowFilter,
    },
}

/// Codes in `low..=low + span`, each of which has the bit `code - low + shift` of `words`.
pub struct CodeSet<'a> {
    pub low: u64,
    pub span: u64,
    pub shift: u64,
    pub words: Cow<'a, [u32]>,
}

/// Rough costs, in processor cycles.
pub struct Cost {
    /// For each row of a morsel, if the test can sieve.
    pub sieve: Option<f32>,
    /// For each row of a list.
    pub refine: f32,
}

/// The most columns of a [`Test::Rows`] that are passed without allocating.
const INLINE_COLUMNS: usize = 8;

impl Test<'_> {
    pub fn cost(&self) -> Cost {
        let (sieve, refine) = match self {
            Test::Null { .. } => (Some(0.02), 3.0),
            Test::Unless { .. } | Test::Range { stride: 2.., .. } | Test::Set { stride: 2.., .. } => (None, 4.0),
            Test::Range { codes, .. } => (Some(0.08 * codes.width() as f32), 3.0),
            Test::Set { codes: Codes::U8(_), .. } => (Some(0.12), 4.0),
            Test::Set { codes: Codes::U64(_), .. } => (None, 4.0),
            Test::Set { .. } => (Some(1.3), 4.0),
            Test::Difference { left, .. } => (Some(0.16 * left.width() as f32), 4.0),
            Test::Compare { .. } => (None, 6.0),
            Test::Text { needle, .. } => (needle.as_ref().map(|_| 10.0), 40.0),
            Test::Rows { .. } => (None, 50.0),
        };
        Cost { sieve, refine }
    }

    /// Clears the bits of the rows that fail. `rows` starts at a multiple of [`GROUP_ROWS`]. The test's cost must say
    /// that it can sieve.
    pub fn sieve(&self, cpu: Cpu, rows: Range<usize>, mask: &mut [u64]) {
        let start = rows.start;
        match *self {
            Test::Null { nulls, wanted } => {
                let flip = all_bits(!wanted);
                mask.iter_mut().zip(&nulls.0[start / GROUP_ROWS..]).for_each(|(word, nulls)| *word &= nulls ^ flip);
            }
            Test::Range { codes, low, span, .. } => {
                with_codes!(codes, codes => sieve_range(cpu, &codes[start..], low, span, mask));
            }
            Test::Set { codes, ref set, .. } => {
                if !cpu.sieve_set(codes, start, set, mask) {
                    let contains = set.tester();
                    with_codes!(codes, codes => sieve(cpu, &codes[start..], mask, |code| contains(code.widen())));
                }
            }
            Test::Difference { left, right, slack, wanted } => match (left, right) {
                (Codes::U8(a), Codes::U8(b)) => sieve_difference(cpu, &a[start..], &b[start..], slack, wanted, mask),
                (Codes::U16(a), Codes::U16(b)) => sieve_difference(cpu, &a[start..], &b[start..], slack, wanted, mask),
                (Codes::U32(a), Codes::U32(b)) => sieve_difference(cpu, &a[start..], &b[start..], slack, wanted, mask),
                (Codes::U64(a), Codes::U64(b)) => sieve_difference(cpu, &a[start..], &b[start..], slack, wanted, mask),
                _ => unreachable!("a difference is taken of codes of two widths"),
            },
            Test::Text { texts, test, needle: Some((ref finder, otherwise)) } => {
                sieve_text(texts, rows, test, finder, otherwise, mask);
            }
            Test::Unless { .. } | Test::Compare { .. } | Test::Text { .. } | Test::Rows { .. } => {
                unreachable!("this test cannot sieve")
            }
        }
    }

    /// Removes the rows that fail. `scratch` is room for decoded values, which is kept between calls.
    pub fn refine(&self, cpu: Cpu, list: &mut RowList, scratch: &mut Vec<[i64; VECTOR_ROWS]>) {
        match *self {
            Test::Null { nulls, wanted } => list.retain(|row| nulls.get(row) == wanted),
            Test::Unless { positions, rows } => list.retain(|row| !rows.get(positions[row].into())),
            Test::Range { codes, stride, low, span } => {
                with_codes!(codes, codes => list.retain(|row| codes[row * stride].widen().wrapping_sub(low) <= span));
            }
            Test::Set { codes, stride, ref set } => cpu.run(
                #[inline(always)]
                |_| {
                    let contains = set.tester();
                    with_codes!(codes, codes => list.retain(|row| contains(codes[row * stride].widen())));
                },
            ),
            Test::Difference { left, right, slack, wanted } => with_codes!(left, left => {
                list.retain(|row| (left[row].widen().saturating_sub(slack) <= right.get(row)) == wanted)
            }),
            Test::Compare { left, op, right } => refine_decoded(cpu, &[left, right], list, scratch, |columns, keep| {
                for ((keep, left), right) in keep.iter_mut().zip(columns[0]).zip(columns[1]) {
                    *keep = op.holds(left.cmp(right));
                }
            }),
            Test::Text { texts, test, .. } => list.retain(|row| (test.passes)(texts.get(row))),
            Test::Rows { ref columns, filter } => {
                refine_decoded(cpu, columns, list, scratch, |columns, keep| filter.test(columns, keep));
            }
        }
    }
}

impl CodeSet<'_> {
    /// A test of membership that has no branches.
    #[inline(always)]
    pub fn tester(&self) -> impl Fn(u64) -> bool + Copy {
        let (low, span, shift, words) = (self.low, self.span, self.shift, &*self.words);
        move |code| {
            let offset = code.wrapping_sub(low);
            let bit = offset.min(span) + shift;
            (offset <= span) & ((words[(bit / 32) as usize] >> (bit % 32)) & 1 == 1)
        }
    }

    /// The bitmap, if it has exactly a bit for each value of a byte.
    #[cfg(target_arch = "x86_64")]
    pub fn as_byte_table(&self) -> Option<[u32; 8]> {
        self.words.first_chunk().copied().filter(|_| (self.low, self.span, self.shift) == (0, 255, 0))
    }
}

#[inline(always)]
fn sieve<T: Code>(cpu: Cpu, codes: &[T], mask: &mut [u64], passes: impl Fn(T) -> bool) {
    cpu.run(
        #[inline(always)]
        move |cpu| {
            for (word, group) in mask.iter_mut().zip(codes.as_chunks::<GROUP_ROWS>().0) {
                prefetch_after(group, LOOKAHEAD);
                let mut flags = [0; GROUP_ROWS];
                for (flag, &code) in flags.iter_mut().zip(group) {
                    *flag = all_bits(passes(code)) as u8;
                }
                *word &= cpu.bits(&flags);
            }
        },
    );
}

fn sieve_range<T: Code>(cpu: Cpu, codes: &[T], low: u64, span: u64, mask: &mut [u64]) {
    let (low, span) = (T::narrow(low), T::narrow(span));
    sieve(cpu, codes, mask, move |code| code.wrapping_minus(low) <= span);
}

fn sieve_difference<T: Code>(cpu: Cpu, left: &[T], right: &[T], slack: u64, wanted: bool, mask: &mut [u64]) {
    let (slack, flip) = (T::narrow(slack), all_bits(!wanted));
    let groups = left.as_chunks::<GROUP_ROWS>().0.iter().zip(right.as_chunks::<GROUP_ROWS>().0);
    cpu.run(
        #[inline(always)]
        move |cpu| {
            for (word, (left, right)) in mask.iter_mut().zip(groups) {
                prefetch_after(left, LOOKAHEAD);
                prefetch_after(right, LOOKAHEAD);
                let mut flags = [0; GROUP_ROWS];
                for ((flag, &left), &right) in flags.iter_mut().zip(left).zip(right) {
                    *flag = all_bits(left.saturating_minus(slack) <= right) as u8;
                }
                *word &= cpu.bits(&flags) ^ flip;
            }
        },
    );
}

/// Searches all the rows' bytes at once, and runs the test only on strings in which a match starts.
fn sieve_text(
    texts: Texts<'_>,
    rows: Range<usize>,
    test: &TextTest,
    finder: &Finder<'_>,
    otherwise: bool,
    mask: &mut [u64],
) {
    let offsets = &texts.offsets[rows.start..=rows.end];
    let bytes = &texts.bytes[..offsets[rows.len()] as usize];
    let mut exceptions = [0u64; super::MORSEL_ROWS / GROUP_ROWS];
    let mut next = 0;
    while let Some(distance) = finder.find(&bytes[offsets[next] as usize..]) {
        let found = offsets[next] + distance as u32;
        let row = next + offsets[next + 1..].iter().take_while(|&&end| end <= found).count();
        let (word, bit) = (row / GROUP_ROWS, 1 << (row % GROUP_ROWS));
        if mask[word] & bit != 0 && (test.passes)(texts.get(rows.start + row)) != otherwise {
            exceptions[word] |= bit;
        }
        next = row + 1;
    }
    mask.iter_mut().zip(exceptions).for_each(|(word, exceptions)| *word &= exceptions ^ all_bits(otherwise));
}

fn refine_decoded(
    cpu: Cpu,
    columns: &[Packed<'_>],
    list: &mut RowList,
    scratch: &mut Vec<[i64; VECTOR_ROWS]>,
    test: impl Fn(&[&[i64]], &mut [bool]),
) {
    scratch.resize(scratch.len().max(columns.len()), [0; VECTOR_ROWS]);
    list.retain_vectors(|rows, keep| {
        for (column, values) in columns.iter().zip(scratch.iter_mut()) {
            column.decode(cpu, &Rows::Scattered(rows), values, |value| value);
        }
        let mut decoded = scratch.iter().take(columns.len()).map(|values| &values[..rows.len()]);
        if columns.len() <= INLINE_COLUMNS {
            let slices: [&[i64]; INLINE_COLUMNS] = std::array::from_fn(|_| decoded.next().unwrap_or_default());
            test(&slices[..columns.len()], keep);
        } else {
            test(&decoded.collect::<Vec<_>>(), keep);
        }
    });
}

#[inline(always)]
fn all_bits(set: bool) -> u64 {
    u64::from(set).wrapping_neg()
}
