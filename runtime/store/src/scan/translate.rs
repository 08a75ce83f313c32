//! Turns a predicate into tests on one block's codes, or decides it for the whole block from what its footer says.

use memchr::memmem::Finder;
use std::borrow::Cow;
use xdb_column::scan::{KeySet, Predicate, ScanError, TextTest};
use xdb_ir::CompareOp;

use super::decode::Packed;
use super::mismatch;
use super::test::{CodeSet, Test};
use crate::block::{Codes, Texts, Values};
use crate::view::route::Holder;
use crate::view::seek::{is_above, is_below, partition_point};

pub enum Verdict<'a> {
    Never,
    Always,
    /// A test, and a guess at the share of rows that pass it.
    Depends(Test<'a>, f32),
}

/// The columns that a predicate reads, in which it rejects NULL.
pub fn null_rejecting_columns(predicate: &Predicate) -> impl Iterator<Item = usize> {
    let (first, rest) = match predicate {
        Predicate::IsNull { .. } => (None, &[][..]),
        Predicate::NotNull { column }
        | Predicate::Range { column, .. }
        | Predicate::Keys { column, .. }
        | Predicate::Text { column, .. } => (Some(*column), &[][..]),
        Predicate::Compare { left, right, .. } => (Some(*left), std::slice::from_ref(right)),
        Predicate::Rows { columns, .. } => (None, columns.as_slice()),
    };
    first.into_iter().chain(rest.iter().copied())
}

pub fn columns_of(predicate: &Predicate) -> impl Iterator<Item = usize> {
    let tested = if let Predicate::IsNull { column } = *predicate { Some(column) } else { None };
    tested.into_iter().chain(null_rejecting_columns(predicate))
}

/// Whether a column's being NULL is `wanted`.
pub fn null(block: Holder<'_>, column: usize, wanted: bool) -> Result<Verdict<'_>, ScanError> {
    let nulls = block.summary(column).nulls as usize;
    let passing = if wanted { nulls } else { block.rows() - nulls };
    if passing == 0 || passing == block.rows() {
        return Ok(Verdict::constant(passing > 0));
    }
    let nulls = block.chunk(column)?.nulls().ok_or_else(mismatch)?;
    Ok(Verdict::Depends(Test::Null { nulls, wanted }, passing as f32 / block.rows() as f32))
}

/// The verdict on rows that have no NULL in the [`null_rejecting_columns`], each of which has some value.
pub fn predicate<'a>(block: Holder<'a>, predicate: &'a Predicate) -> Result<Verdict<'a>, ScanError> {
    match predicate {
        Predicate::IsNull { column } => null(block, *column, true),
        Predicate::NotNull { .. } => Ok(Verdict::Always),
        Predicate::Range { column, low, high } => range(block, *column, *low, *high),
        Predicate::Keys { column, keys } => key_set(block, *column, keys),
        Predicate::Compare { left, op, right } => compare(block, *left, *op, *right),
        Predicate::Text { column, test } => text(block, *column, test),
        Predicate::Rows { columns, filter } => {
            let columns = columns.iter().map(|&column| packed(block, column)).collect::<Result<_, _>>()?;
            Ok(Verdict::Depends(Test::Rows { columns, filter: filter.as_ref() }, 0.5))
        }
    }
}

impl Verdict<'_> {
    fn constant(passes: bool) -> Self {
        if passes { Verdict::Always } else { Verdict::Never }
    }
}

fn range(block: Holder<'_>, column: usize, low: i64, high: i64) -> Result<Verdict<'_>, ScanError> {
    let (min, max) = bounds(block, column);
    let (low, high) = (min.max(low.into()), max.min(high.into()));
    if low > high || (low, high) == (min, max) {
        return Ok(Verdict::constant(low <= high));
    }
    let Packed { codes, stride, .. } = packed(block, column)?;
    let test = Test::Range { codes, stride, low: (low - min) as u64, span: (high - low) as u64 };
    Ok(Verdict::Depends(test, (high - low + 1) as f32 / (max - min + 1) as f32))
}

fn key_set<'a>(block: Holder<'a>, column: usize, keys: &'a KeySet) -> Result<Verdict<'a>, ScanError> {
    let (min, max) = bounds(block, column);
    let (low, high) = (min.max(keys.low.into()), max.min(keys.high.into()));
    if low > high {
        return Ok(Verdict::Never);
    }
    let (first_bit, last_bit) = ((low - i128::from(keys.low)) as usize, (high - i128::from(keys.low)) as usize);
    let words = &keys.words[first_bit / 32..=last_bit / 32];
    // Looking through a bitmap that is longer than the block would cost more than testing the rows.
    if words.len() <= block.rows() && words.iter().all(|&word| word == 0) {
        return Ok(Verdict::Never);
    }
    let Packed { base, codes, stride } = packed(block, column)?;
    if let Codes::U8(_) = codes {
        return Ok(listed_codes(codes, stride, (base..=max as i64).map(|key| keys.contains(key))));
    }
    let (low, span, shift) = ((low - min) as u64, (high - low) as u64, first_bit as u64 % 32);
    Ok(Verdict::Depends(
        Test::Set { codes, stride, set: CodeSet { low, span, shift, words: Cow::Borrowed(words) } },
        0.25,
    ))
}

fn compare(block: Holder<'_>, left: usize, op: CompareOp, right: usize) -> Result<Verdict<'_>, ScanError> {
    let ((left_min, left_max), (right_min, right_max)) = (bounds(block, left), bounds(block, right));
    // The outcomes of comparing that the two ranges allow are those between these.
    let (least, greatest) = (left_min.cmp(&right_max), left_max.cmp(&right_min));
    let outcomes = [least, std::cmp::Ordering::Equal.clamp(least, greatest), greatest].map(|order| op.holds(order));
    if outcomes == [outcomes[0]; 3] {
        return Ok(Verdict::constant(outcomes[0]));
    }
    let (left, right) = (packed(block, left)?, packed(block, right)?);
    let test = match op {
        _ if left.codes.width() != right.codes.width() || left.stride + right.stride > 2 => {
            Test::Compare { left, op, right }
        }
        CompareOp::Le => difference(left, right, true),
        CompareOp::Gt => difference(left, right, false),
        CompareOp::Ge => difference(right, left, true),
        CompareOp::Lt => difference(right, left, false),
        CompareOp::Eq | CompareOp::Ne | CompareOp::Same => Test::Compare { left, op, right },
    };
    Ok(Verdict::Depends(test, 0.5))
}

/// Whether `left <= right` is `wanted`, for columns whose ranges overlap, so that their bases differ by no more than
/// a code can.
fn difference<'a>(left: Packed<'a>, right: Packed<'a>, wanted: bool) -> Test<'a> {
    let slack = right.base.abs_diff(left.base);
    if left.base <= right.base {
        Test::Difference { left: left.codes, right: right.codes, slack, wanted }
    } else {
        // `a - b <= -slack` is the opposite of `b - a <= slack - 1`.
        Test::Difference { left: right.codes, right: left.codes, slack: slack - 1, wanted: !wanted }
    }
}

fn text<'a>(block: Holder<'a>, column: usize, test: &'a TextTest) -> Result<Verdict<'a>, ScanError> {
    let chunk = block.chunk(column)?;
    match chunk.values() {
        Values::Dictionary { codes, entries } => {
            let wanted = entries_within(entries, test);
            let passes = (0..entries.len()).map(|code| wanted.contains(&code) && (test.passes)(entries.get(code)));
            Ok(match wanted.len() {
                0 => Verdict::Never,
                1 if entries.len() > 1 && (test.passes)(entries.get(wanted.start)) => {
                    let test = Test::Range { codes, stride: chunk.stride(), low: wanted.start as u64, span: 0 };
                    Verdict::Depends(test, 1.0 / entries.len() as f32)
                }
                _ => listed_codes(codes, chunk.stride(), passes),
            })
        }
        Values::Plain(texts) => {
            let without = test.without.as_ref().filter(|(bytes, _)| !bytes.is_empty());
            let needle = without.map(|(bytes, result)| (Box::new(Finder::new(bytes)), *result));
            Ok(Verdict::Depends(Test::Text { texts, test, needle }, 0.5))
        }
        Values::Packed { .. } | Values::Wide(_) => Err(mismatch()),
    }
}

/// The only entries of a dictionary that can pass.
fn entries_within(entries: Texts<'_>, test: &TextTest) -> std::ops::Range<usize> {
    let Some([range]) = test.within.as_deref() else { return 0..entries.len() };
    let start = partition_point(0..entries.len(), |code| is_below(entries.get(code), range));
    start..partition_point(start..entries.len(), |code| !is_above(entries.get(code), range))
}

/// The cheapest test that agrees with `passes`, which has the result for each code from zero up.
fn listed_codes<'a>(codes: Codes<'a>, stride: usize, passes: impl Iterator<Item = bool>) -> Verdict<'a> {
    let passes: Vec<bool> = passes.collect();
    let count = passes.iter().filter(|&&passes| passes).count();
    let Some(first) = passes.iter().position(|&passes| passes).filter(|_| count < passes.len()) else {
        return Verdict::constant(count > 0);
    };
    let test = if passes[first..first + count].contains(&false) {
        let mut words = vec![0; passes.len().max(256).div_ceil(32)];
        for (code, &passes) in passes.iter().enumerate() {
            words[code / 32] |= u32::from(passes) << (code % 32);
        }
        Test::Set {
            codes,
            stride,
            set: CodeSet { low: 0, span: words.len() as u64 * 32 - 1, shift: 0, words: words.into() },
        }
    } else {
        Test::Range { codes, stride, low: first as u64, span: count as u64 - 1 }
    };
    Verdict::Depends(test, count as f32 / passes.len() as f32)
}

fn bounds(block: Holder<'_>, column: usize) -> (i128, i128) {
    (block.summary(column).min, block.summary(column).max)
}

fn packed(block: Holder<'_>, column: usize) -> Result<Packed<'_>, ScanError> {
    let chunk = block.chunk(column)?;
    match chunk.values() {
        Values::Packed { base, codes } => Ok(Packed { base, codes, stride: chunk.stride() }),
        _ => Err(mismatch()),
    }
}
