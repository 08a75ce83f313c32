//! Estimates a table's statistics from windows of rows that are spread over its splits.

use std::convert::Infallible;
use std::sync::Arc;

use itertools::Itertools;
use rayon::prelude::*;
use rustc_hash::FxHashSet;
use xdb_column::scan::{Source, Vector};
use xdb_column::{Batch, Column, ColumnData};
use xdb_ir::statistics::{ColumnStatistics, TableStatistics};
use xdb_ir::{ScanField, Value};

use super::{Morsel, Scan};
use crate::format::{Reading, Rows};
use crate::open::{natural_form, versions};
use crate::{Files, Notices, is_remote};

const SAMPLED_SPLITS: usize = 8;
const SAMPLED_WINDOWS: usize = 16;
const SAMPLE_ROWS: usize = 1000;

/// A split is not read further than this. A longer one is taken to have a row for each [`BYTES_A_ROW`].
const COUNTED_ROWS: u64 = 1 << 18;
const BYTES_A_ROW: u64 = 30;

impl Files {
    /// It runs on the current rayon pool. What cannot be read is left out, to be reported by the scan.
    pub fn statistics(&self, scan: &Scan) -> Arc<TableStatistics> {
        let version = versions(scan.files.iter().map(|open| &open.file));
        let Ok(statistics) =
            self.statistics.recall(scan.table.signature(), version, || Ok::<_, Infallible>(Arc::new(estimate(scan))));
        statistics
    }
}

fn estimate(scan: &Scan) -> TableStatistics {
    let (all, wanted) = (&scan.morsels, if is_remote(&scan.table.location) { 2 } else { SAMPLED_SPLITS });
    let count = wanted.min(all.len());
    let chosen = (0..count).map(|part| &all[(2 * part + 1) * all.len() / (2 * count)]).collect_vec();
    let samples: Vec<_> = chosen.par_iter().map(|morsel| sample(scan, morsel, SAMPLED_WINDOWS / count)).collect();
    let bytes = |morsel: &Morsel| (morsel.split.span.end - morsel.split.span.start) as f64;
    let share = chosen.iter().copied().map(bytes).sum::<f64>() / all.iter().map(bytes).sum::<f64>().max(1.0);
    let counted: Option<u64> = scan.files.iter().map(|file| file.contents.row_count()).sum();
    let rows =
        counted.unwrap_or_else(|| (samples.iter().map(|(_, rows)| *rows as f64).sum::<f64>() / share.max(1e-9)) as u64);
    let column = |column: usize| {
        let parts = samples.iter().map(|(batch, _)| &batch.columns[column]).collect_vec();
        describe(&parts, rows, scan.facts_range(column))
    };
    let columns = if samples.is_empty() {
        vec![ColumnStatistics::default(); scan.table.columns.len()]
    } else {
        (0..scan.table.columns.len()).into_par_iter().map(column).collect()
    };
    TableStatistics { rows, columns }
}

impl Scan {
    fn facts_range(&self, column: usize) -> Option<(i128, i128)> {
        let has_range = self.table.columns[column].ty.repr() != xdb_ir::Repr::Bytes;
        has_range.then(|| self.facts(ScanField::Column(column)).range).flatten()
    }
}

/// Up to `windows` windows of a split, and about how many rows it has.
fn sample(scan: &Scan, morsel: &Morsel, windows: usize) -> (Batch, u64) {
    let (columns, notices, file) = (&scan.table.columns, Notices::default(), &scan.files[morsel.file]);
    let (mut batch, mut selection, mut count) = (Batch::new(columns.iter().map(|column| column.ty)), Vec::new(), 0);
    let Ok(mut rows) = file.rows(&morsel.split, Reading::whole(vec![true; columns.len()], &notices)) else {
        return (batch, 0);
    };
    let mut vectors = columns.iter().map(|column| Vector::new(&natural_form(column))).collect_vec();
    let known = file
        .contents
        .row_count()
        .map(|rows| rows / file.contents.cut(&scan.interrupt).map_or(1, |splits| splits.len().max(1)) as u64);
    let expected = known.unwrap_or(morsel.split.lines.end - morsel.split.lines.start) as usize;
    let step = (expected / (windows * xdb_column::scan::VECTOR_ROWS)).max(1);
    for window in 0.. {
        if count >= COUNTED_ROWS || !rows.advance(&mut selection).unwrap_or(false) {
            break;
        }
        count += selection.len() as u64;
        if window % step == 0 && window / step < windows {
            for (column, (values, vector)) in batch.columns.iter_mut().zip(&mut vectors).enumerate() {
                if rows.append(column, &selection, vector, values).is_err() {
                    selection.iter().for_each(|_| values.push(&Value::Null));
                }
            }
        }
    }
    let bytes = morsel.split.span.end - morsel.split.span.start;
    (batch, if count >= COUNTED_ROWS { count.max(bytes / BYTES_A_ROW).max(expected as u64) } else { count })
}

fn describe(parts: &[&Column], rows: u64, range: Option<(i128, i128)>) -> ColumnStatistics {
    let ty = parts[0].ty;
    let cells = || parts.iter().flat_map(|&part| (0..part.len()).map(move |row| (part, row)));
    let present = || cells().filter(|(part, row)| !part.is_null(*row));
    let (sampled, filled) = (cells().count().max(1), present().count());
    let identities = present().map(|(part, row)| match &part.data {
        ColumnData::Int(values) => (values[row].into(), &[][..]),
        ColumnData::Wide(values) => (values[row], &[][..]),
        ColumnData::Float(values) => (values[row].to_bits().into(), &[][..]),
        ColumnData::Bytes(strings) => (0i128, strings.get(row)),
    });
    // Windows are not a uniform sample of rows, but they are close to one of runs of equal values.
    let runs = identities.dedup().collect_vec();
    let (seen, all_runs) =
        (runs.iter().collect::<FxHashSet<_>>().len(), runs.len() as f64 * (rows as f64 / sampled as f64).max(1.0));
    let width = range.map_or(f64::MAX, |(low, high)| high.abs_diff(low) as f64 + 1.0);
    let stated = range.filter(|&(low, high)| {
        crate::parquet::bounds(ty).is_none_or(|(least, greatest)| least <= low && high <= greatest)
    });
    let observed = || {
        let (least, greatest) = present().map(|(part, row)| part.value(row)).minmax_by(Value::compare).into_option()?;
        Some((least.into_owned(), greatest.into_owned()))
    };
    ColumnStatistics {
        nulls: (rows as f64 * (cells().count() - filled) as f64 / sampled as f64) as u64,
        distinct: distinct(seen as f64, runs.len() as f64, all_runs).min(width),
        range: stated.map(|(low, high)| (Value::from_bits(low, ty), Value::from_bits(high, ty))).or_else(observed),
        sample: cells()
            .step_by(sampled.div_ceil(SAMPLE_ROWS) | 1)
            .map(|(part, row)| part.value(row).into_owned())
            .collect(),
    }
}

/// How many equally common values, of `total` rows, would show `seen` different ones in `drawn` rows.
fn distinct(seen: f64, drawn: f64, total: f64) -> f64 {
    let (mut low, mut high) = (seen, total.max(seen));
    for _ in 0..40 {
        let middle = (low * high).sqrt();
        let expected = middle * (1.0 - (1.0 - drawn / total).powf(total / middle));
        if expected < seen { low = middle } else { high = middle }
    }
    high
}
