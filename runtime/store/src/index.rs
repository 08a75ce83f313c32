//! Secondary indexes: for each data block, its rows in the order of one column, in a file beside it.
//!
//! An index is made and dropped with its block, so it is as transactional as the rows are, and a small change costs it
//! nothing. A scan chooses for each block: it counts the matches by binary search, and takes them from the index if
//! that costs less than testing every row. The index only nominates rows. Every predicate is still tested on them.

use std::cell::OnceCell;
use std::ops::{Bound, Range};
use std::sync::{Arc, OnceLock};

use itertools::Itertools;
use rayon::prelude::*;
use xdb_column::scan::{Predicate, Request, TextRange};
use xdb_dfs::Bytes;

use crate::block::{Block, Values};
use crate::bloom::{Bloom, Key};
use crate::file::{DataFile, Kind, seal};
use crate::meta::MetaFile;
use crate::view::route::{Holder, Router};
use crate::view::seek::few_keys;
use crate::{OrderedIndex, Preference, Snapshot, StoreError};

/// A smaller block is always scanned.
const INDEXED_ROWS: usize = 1024;

/// Rough costs in processor cycles: of finding both ends of a range, and of sorting and testing a row that was found.
const SEARCH_COST: f32 = 600.0;
const MATCH_COST: f32 = 40.0;

pub struct Index {
    pub column: usize,
    /// Two bytes for each row that is not NULL: its position, in ascending order of the rows' values. A [`Bloom`]
    /// filter may follow, which spares most blocks the search for a value, and the reading of their column.
    pub file: Arc<DataFile>,
    contents: OnceLock<Bytes>,
}

struct Order<'a>(&'a [[u8; 2]]);

/// What an index does for a scan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexUse {
    pub column: usize,
    /// The blocks in which it costs less than a scan, and the rows that it finds in them.
    pub blocks: usize,
    pub rows: usize,
}

/// Chooses between the indexes and a scan, for the predicates of one request.
pub struct Chooser<'a> {
    predicates: &'a [Predicate],
    /// For each predicate that is a small set, its keys in order.
    keys: Vec<OnceCell<Option<Vec<i64>>>>,
}

/// The positions in an index's order that can pass, and the cost of finding the same rows by a scan.
struct Matches {
    spans: Vec<Range<usize>>,
    scan_cost: f32,
}

impl Snapshot {
    /// The same rows with an index on just these columns. A column whose values no predicate compares gets none.
    pub fn with_indexes(&self, columns: impl IntoIterator<Item = usize>) -> Result<Snapshot, StoreError> {
        self.rearranged(MetaFile { indexed: self.indexable(columns), ..self.meta().clone() }).reindexed()
    }

    /// Whether [`Snapshot::with_indexes`] would have nothing to do.
    pub fn has_indexes(&self, columns: impl IntoIterator<Item = usize>) -> bool {
        self.indexable(columns) == self.meta().indexed && self.is_fully_indexed()
    }

    pub fn is_indexed(&self, column: usize) -> bool {
        self.meta().indexed.contains(&column)
    }

    /// The choices that a scan with these predicates makes, for each index that it uses.
    pub fn index_uses(&self, request: &Request) -> Result<Vec<IndexUse>, StoreError> {
        let (chooser, router) = (Chooser::new(&request.predicates), Router::new(self, request, Preference::Cheapest));
        let legs: Vec<_> = self.blocks().iter().map(|block| router.route(block)).flatten_ok().try_collect()?;
        let tested =
            legs.iter().filter_map(|leg| if let Holder::Block(block) = leg.tested { Some(block) } else { None });
        let chosen: Vec<_> = tested.map(|block| chooser.choose(block)).flatten_ok().try_collect()?;
        let use_of = |&column: &usize| {
            let found = chosen.iter().filter(|(chosen, _)| *chosen == column).map(|(_, rows)| rows.len());
            IndexUse { column, blocks: found.clone().count(), rows: found.sum() }
        };
        Ok(self.meta().indexed.iter().map(use_of).filter(|used| used.blocks > 0).collect())
    }

    /// Gives each block the indexes and replicas that it lacks, and takes away those that were dropped.
    pub fn reindexed(&self) -> Result<Snapshot, StoreError> {
        if self.is_fully_indexed() {
            return Ok(self.clone());
        }
        let mend = |block: &Arc<Block>| {
            if self.has_views_due(block) {
                return Ok(block.clone());
            }
            let existing = |column| block.indexes().iter().find(|index| index.column == column).cloned();
            let index = |&column: &usize| existing(column).map_or_else(|| self.build_index(block, column), Ok);
            let indexes = self.indexes_due(block).iter().map(index).try_collect()?;
            Ok(self.safe_without_replicas(block)?.with_views(indexes, self.replicas_due(block)?))
        };
        let blocks = self.blocks().par_iter().map(mend).collect::<Result<_, StoreError>>()?;
        Ok(self.rearranged(MetaFile { blocks, ..self.meta().clone() }))
    }

    fn indexable(&self, columns: impl IntoIterator<Item = usize>) -> Vec<usize> {
        columns
            .into_iter()
            .filter(|&column| OrderedIndex::serves(self.table().columns[column].ty))
            .sorted_unstable()
            .dedup()
            .collect()
    }

    fn indexes_due(&self, block: &Block) -> &[usize] {
        if block.file().is_some() && block.rows() >= INDEXED_ROWS { &self.meta().indexed } else { &[] }
    }

    fn is_fully_indexed(&self) -> bool {
        self.blocks().iter().all(|block| self.has_views_due(block))
    }

    fn has_views_due(&self, block: &Block) -> bool {
        block.indexes().iter().map(|index| &index.column).eq(self.indexes_due(block)) && self.has_replicas_due(block)
    }

    fn build_index(&self, block: &Block, column: usize) -> Result<Arc<Index>, StoreError> {
        fn sorted<K: Ord>(rows: impl Iterator<Item = usize>, key: impl Fn(usize) -> K) -> Vec<u8> {
            rows.map(|row| (key(row), row as u16)).sorted_unstable().flat_map(|(_, row)| row.to_le_bytes()).collect()
        }
        let chunk = block.peek(column)?;
        let nulls = chunk.nulls();
        let rows = (0..block.rows()).filter(|&row| !nulls.is_some_and(|nulls| nulls.get(row)));
        let values = chunk.values();
        let mut contents = match values {
            Values::Packed { codes, .. } | Values::Dictionary { codes, .. } => sorted(rows, |row| codes.get(row)),
            Values::Wide(values) => sorted(rows, |row| i128::from_le_bytes(values[row])),
            Values::Plain(texts) => sorted(rows, |row| texts.get(row)),
        };
        let key = |row: &[u8; 2]| match (u16::from_le_bytes(*row).into(), &values) {
            (row, Values::Packed { base, codes }) => Some(Key::integer(base.wrapping_add_unsigned(codes.get(row)))),
            (_, Values::Wide(_)) => None,
            (row, Values::Dictionary { .. } | Values::Plain(_)) => Some(Key::string(values.string(row))),
        };
        contents.extend(Bloom::of(&contents.as_chunks().0.iter().filter_map(key).dedup().collect_vec()));
        Ok(Index::new(column, self.store().stage("index", seal(contents, Kind::Attachment))?))
    }
}

impl Index {
    pub fn new(column: usize, file: Arc<DataFile>) -> Arc<Index> {
        Arc::new(Index { column, file, contents: OnceLock::new() })
    }

    /// `block` is the one that it was made for.
    fn open(&self, block: &Block) -> Result<(Order<'_>, Bloom<'_>), StoreError> {
        let contents = match self.contents.get() {
            Some(contents) => contents,
            None => self.file.read().map(|contents| self.contents.get_or_init(|| contents))?,
        };
        let rows = block.rows() - block.summary(self.column).nulls as usize;
        let (order, filter) =
            contents.split_at_checked(2 * rows).ok_or_else(|| self.file.damaged("it is too short"))?;
        Ok((Order(order.as_chunks().0), Bloom(filter)))
    }
}

impl Order<'_> {
    /// Where the values within the bounds are.
    fn span<K: Ord>(&self, value: impl Fn(usize) -> K, low: Bound<K>, high: Bound<K>) -> Range<usize> {
        let order = self.0;
        let value = |row: &[u8; 2]| value(u16::from_le_bytes(*row).into());
        let start = match low {
            Bound::Included(low) => order.partition_point(|row| value(row) < low),
            Bound::Excluded(low) => order.partition_point(|row| value(row) <= low),
            Bound::Unbounded => 0,
        };
        let is_within = |row: &[u8; 2]| match &high {
            Bound::Included(high) => value(row) <= *high,
            Bound::Excluded(high) => value(row) < *high,
            Bound::Unbounded => true,
        };
        // Most spans are short, so their end is sought outwards from their start.
        let rest = &order[start..];
        let mut reach = 0;
        while rest.get(reach).is_some_and(is_within) {
            reach = 2 * reach + 1;
        }
        start..start + rest[..reach.min(rest.len())].partition_point(is_within)
    }
}

impl<'a> Chooser<'a> {
    pub fn new(predicates: &'a [Predicate]) -> Chooser<'a> {
        Chooser { predicates, keys: vec![OnceCell::new(); predicates.len()] }
    }

    /// The column whose index is cheapest and the only rows that can pass, in order, unless a scan is cheaper.
    pub fn choose(&self, block: &Block) -> Result<Option<(usize, Vec<u16>)>, StoreError> {
        let mut best: Option<(&Index, Matches)> = None;
        for index in block.indexes() {
            let each = (0..self.predicates.len()).map(|predicate| self.matches(block, index, predicate));
            let found = each.flatten_ok().process_results(|each| each.reduce(Matches::and))?;
            if let Some(found) = found.filter(|found| found.count() as f32 * MATCH_COST < found.scan_cost)
                && best.as_ref().is_none_or(|(_, best)| found.count() < best.count())
            {
                best = Some((index, found));
            }
        }
        let Some((index, found)) = best else { return Ok(None) };
        let (Order(order), _) = index.open(block)?;
        let rows = found.spans.into_iter().flat_map(|span| &order[span]).map(|row| u16::from_le_bytes(*row));
        Ok(Some((index.column, rows.sorted_unstable().dedup().collect())))
    }

    /// `None` if the index cannot serve the predicate, or searching it would cost more than a scan.
    fn matches(&self, block: &Block, index: &Index, predicate: usize) -> Result<Option<Matches>, StoreError> {
        let summary = block.summary(index.column);
        match &self.predicates[predicate] {
            // The block's bounds decide a range that misses them or holds them.
            &Predicate::Range { column, low, high } if column == index.column => {
                let overlap = (summary.min.max(low.into()), summary.max.min(high.into()));
                let is_decided = overlap.0 > overlap.1 || overlap == (summary.min, summary.max);
                if is_decided {
                    Ok(None)
                } else {
                    integers(block, index, &[(low, high)], 0.08 * f32::from(summary.width))
                }
            }
            Predicate::Keys { column, keys } if *column == index.column => {
                let Some(keys) = self.keys[predicate].get_or_init(|| few_keys(keys)) else { return Ok(None) };
                let start = keys.partition_point(|&key| i128::from(key) < summary.min);
                let end = keys.partition_point(|&key| i128::from(key) <= summary.max);
                integers(block, index, &keys[start..end].iter().map(|&key| (key, key)).collect_vec(), 1.3)
            }
            Predicate::Text { column, test } if *column == index.column => {
                test.within.as_ref().map_or(Ok(None), |ranges| strings(block, index, ranges))
            }
            _ => Ok(None),
        }
    }
}

impl Matches {
    fn count(&self) -> usize {
        self.spans.iter().map(Range::len).sum()
    }

    /// Positions that hold every row that passes both.
    fn and(self, other: Matches) -> Matches {
        let scan_cost = self.scan_cost.min(other.scan_cost);
        let spans = match (&self.spans[..], &other.spans[..]) {
            ([one], spans) | (spans, [one]) => {
                let common = spans.iter().map(|span| span.start.max(one.start)..span.end.min(one.end));
                common.filter(|span| !span.is_empty()).collect()
            }
            _ => std::cmp::min_by_key(self, other, Matches::count).spans,
        };
        Matches { spans, scan_cost }
    }
}

fn integers(block: &Block, index: &Index, ranges: &[(i64, i64)], row_cost: f32) -> Result<Option<Matches>, StoreError> {
    let scan_cost = row_cost * block.rows() as f32 - SEARCH_COST * ranges.len() as f32;
    if ranges.is_empty() || scan_cost <= 0.0 {
        return Ok(None);
    }
    let (order, filter) = index.open(block)?;
    let mut ranges = ranges.iter().filter(|&&(low, high)| low != high || filter.may_hold(Key::integer(low))).peekable();
    if ranges.peek().is_none() {
        return Ok(Some(Matches { spans: Vec::new(), scan_cost }));
    }
    let Values::Packed { base, codes } = block.chunk(index.column)?.values() else { return Ok(None) };
    let value = |row| base.wrapping_add_unsigned(codes.get(row));
    let spans = ranges.map(|&(low, high)| order.span(value, Bound::Included(low), Bound::Included(high)));
    Ok(Some(Matches { spans: spans.collect(), scan_cost }))
}

fn strings(block: &Block, index: &Index, ranges: &[TextRange]) -> Result<Option<Matches>, StoreError> {
    // A scan tests each distinct string, and then the code of each row.
    let scan_cost = 20.0 * block.summary(index.column).strings as f32 + 0.2 * block.rows() as f32;
    let scan_cost = scan_cost - SEARCH_COST * ranges.len() as f32;
    if scan_cost <= 0.0 {
        return Ok(None);
    }
    let (order, filter) = index.open(block)?;
    let may_match = |range: &&TextRange| match range {
        (Bound::Included(low), Bound::Included(high)) if low == high => filter.may_hold(Key::string(low)),
        _ => true,
    };
    let span = |(low, high): &TextRange| {
        let values = block.chunk(index.column)?.values();
        Ok::<_, StoreError>(order.span(
            |row| values.string(row),
            low.as_ref().map(Box::as_ref),
            high.as_ref().map(Box::as_ref),
        ))
    };
    Ok(Some(Matches { spans: ranges.iter().filter(may_match).map(span).try_collect()?, scan_cost }))
}
