//! The Trojan index: a sorted replica carries every 256th key, and finds a range in that before it reads its rows.

use std::ops::{Bound, Range};

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use xdb_column::scan::{KeySet, Predicate, Request, TextRange, order_key};
use xdb_ir::{Repr, Type, Value};

use crate::block::{Chunk, Values};

const STEP: usize = 256;

/// The most keys of a set that are looked up one by one.
const MOST_KEYS: usize = 4096;

/// Part of the stored format.
#[derive(Serialize, Deserialize)]
pub(super) struct SparseIndex {
    /// The rows that are not NULL, which come first.
    rows: usize,
    keys: SparseKeys,
}

#[derive(Serialize, Deserialize)]
enum SparseKeys {
    Numbers(Vec<i64>),
    Strings(Vec<Vec<u8>>),
}

/// Ranges of a column outside which a request wants no row.
pub struct Sought<'a> {
    pub column: usize,
    ranges: Ranges<'a>,
}

enum Ranges<'a> {
    /// Of [`order_key`]s, in ascending order.
    Numbers(Vec<(i64, i64)>),
    Strings(&'a [TextRange]),
}

impl<'a> Sought<'a> {
    pub fn all(request: &'a Request) -> Vec<Sought<'a>> {
        let numbers = |column, ranges| Some(Sought { column, ranges: Ranges::Numbers(ranges) });
        let of_predicate = |predicate: &'a Predicate| match predicate {
            &Predicate::Range { column, low, high } => numbers(column, vec![(low, high)]),
            Predicate::Keys { column, keys } => match few_keys(keys) {
                Some(keys) => numbers(*column, keys.into_iter().map(|key| (key, key)).collect()),
                None => None,
            },
            Predicate::Text { column, test } => {
                Some(Sought { column: *column, ranges: Ranges::Strings(test.within.as_ref()?) })
            }
            _ => None,
        };
        let hinted = request.ranges.iter().filter_map(|range| numbers(range.column, vec![(range.low, range.high)]));
        request.predicates.iter().filter_map(of_predicate).chain(hinted).collect()
    }

    pub fn searches(&self) -> usize {
        match &self.ranges {
            Ranges::Numbers(ranges) => ranges.len(),
            Ranges::Strings(ranges) => ranges.len(),
        }
    }

    pub fn has(&self, value: &Value<'_>) -> bool {
        match (&self.ranges, order_key(value), value.as_bytes()) {
            (Ranges::Numbers(ranges), Some(key), _) => {
                ranges.get(ranges.partition_point(|&(_, high)| high < key)).is_some_and(|&(low, _)| low <= key)
            }
            (Ranges::Strings(ranges), _, Some(string)) => {
                ranges.iter().any(|range| !is_below(string, range) && !is_above(string, range))
            }
            _ => false,
        }
    }

    /// The value of this type, if it wants only one.
    pub fn only_value(&self, ty: Type) -> Option<Value<'a>> {
        match self.ranges {
            Ranges::Numbers(ref ranges) if ty.repr() == Repr::Int => match ranges[..] {
                [(low, high)] if low == high => Some(Value::from_bits(low.into(), ty)),
                _ => None,
            },
            Ranges::Strings([(Bound::Included(low), Bound::Included(high))]) if low == high => match ty {
                Type::Bytea => Some(Value::Bytes((&**low).into())),
                _ => str::from_utf8(low).ok().map(Value::text),
            },
            _ => None,
        }
    }
}

impl SparseIndex {
    /// `rows` are rows of the chunk in the order of their values, with NULLs last.
    pub fn new(chunk: &Chunk, ty: Type, rows: &[u16]) -> SparseIndex {
        let (values, nulls) = (chunk.values(), chunk.nulls());
        let present = rows.partition_point(|&row| !nulls.is_some_and(|nulls| nulls.get(row.into())));
        let sampled = rows[..present].iter().step_by(STEP).map(|&row| usize::from(row));
        let keys = match ty.repr() {
            Repr::Bytes => SparseKeys::Strings(sampled.map(|row| values.string(row).to_vec()).collect()),
            _ => SparseKeys::Numbers(sampled.map(|row| values.key(ty, row)).collect()),
        };
        SparseIndex { rows: present, keys }
    }

    /// The rows of the sorted chunk that are sought, in ascending order and apart from each other.
    pub fn find(&self, chunk: &Chunk, ty: Type, sought: &Sought<'_>) -> Vec<Range<usize>> {
        let (values, stride): (Values<'_>, _) = (chunk.values(), chunk.stride());
        let spans = match (&self.keys, &sought.ranges) {
            (SparseKeys::Numbers(keys), Ranges::Numbers(ranges)) => {
                let first = keys.first().map_or(ranges.len(), |&least| ranges.partition_point(|range| range.1 < least));
                let key = |row: usize| values.key(ty, row * stride);
                let span = |&(low, high): &(i64, i64)| {
                    self.count(keys, |&key| key < low, |row| key(row) < low)
                        ..self.count(keys, |&key| key <= high, |row| key(row) <= high)
                };
                ranges[first..].iter().map(span).take_while(|span| span.start < self.rows).collect_vec()
            }
            (SparseKeys::Strings(keys), Ranges::Strings(ranges)) => {
                let count = |is_before: &dyn Fn(&[u8]) -> bool| {
                    self.count(keys, |key| is_before(key), |row| is_before(values.string(row * stride)))
                };
                let span = |range| count(&|string| is_below(string, range))..count(&|string| !is_above(string, range));
                ranges.iter().map(span).sorted_by_key(|span| span.start).collect()
            }
            _ => std::iter::once(0..self.rows).collect(),
        };
        merged(spans.into_iter())
    }

    /// How many rows come before a point, given tests for that on a sparse key and on a row.
    fn count<K>(&self, keys: &[K], key_is_before: impl Fn(&K) -> bool, row_is_before: impl Fn(usize) -> bool) -> usize {
        let part = keys.partition_point(key_is_before);
        partition_point(part.saturating_sub(1) * STEP..self.rows.min(part * STEP), row_is_before)
    }
}

/// The first position of the range at which the test fails, given that it holds at all before and none after.
pub fn partition_point(Range { mut start, mut end }: Range<usize>, is_before: impl Fn(usize) -> bool) -> usize {
    while start < end {
        let middle = start.midpoint(end);
        if is_before(middle) { start = middle + 1 } else { end = middle }
    }
    start
}

/// Joins spans that touch, and drops those that are empty. They come in the order of their starts.
pub fn merged(spans: impl Iterator<Item = Range<usize>>) -> Vec<Range<usize>> {
    let join =
        |a: Range<usize>, b: Range<usize>| if b.start <= a.end { Ok(a.start..a.end.max(b.end)) } else { Err((a, b)) };
    spans.filter(|span| !span.is_empty()).coalesce(join).collect()
}

/// The rows that are in both lists, each of which is as [`merged`] gives it.
pub fn common(a: &[Range<usize>], b: &[Range<usize>]) -> Vec<Range<usize>> {
    let within = |span: &Range<usize>| {
        let Range { start, end } = *span;
        let overlapping = b[b.partition_point(|other| other.end <= start)..].iter();
        overlapping
            .take_while(move |other| other.start < end)
            .map(move |other| other.start.max(start)..other.end.min(end))
    };
    a.iter().flat_map(within).collect()
}

/// The keys of a set in ascending order, unless they are too many to look up.
pub fn few_keys(set: &KeySet) -> Option<Vec<i64>> {
    let words = set.words.iter().enumerate().filter(|(_, word)| **word != 0);
    let bits =
        words.flat_map(|(at, word)| (0..32).filter(move |bit| word >> bit & 1 == 1).map(move |bit| at * 32 + bit));
    let keys = bits.map(|bit| set.low + bit as i64).take(MOST_KEYS + 1).collect_vec();
    (keys.len() <= MOST_KEYS).then_some(keys)
}

pub fn is_below(string: &[u8], (low, _): &TextRange) -> bool {
    match low {
        Bound::Included(low) => *string < **low,
        Bound::Excluded(low) => *string <= **low,
        Bound::Unbounded => false,
    }
}

pub fn is_above(string: &[u8], (_, high): &TextRange) -> bool {
    match high {
        Bound::Included(high) => *string > **high,
        Bound::Excluded(high) => *string >= **high,
        Bound::Unbounded => false,
    }
}
