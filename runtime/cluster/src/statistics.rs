//! Estimates of what tables on servers hold, from a random sample of their rows.

use rustc_hash::FxHashMap;
use xdb_column::Batch;
use xdb_ir::statistics::{ColumnStatistics, TableStatistics};
use xdb_ir::{Constant, Value, partition};

use crate::{Flavor, Result, Session, Target};

/// About how many rows are read from a table, over all its partitions.
pub const SAMPLE_ROWS: f64 = 30_000.0;

/// How many of them the optimizer is given.
const KEPT_ROWS: usize = 1024;

/// A table with more rows than this is not scanned whole for its sample.
const SCANNED_ROWS: f64 = 2e7;

/// Tables up to this size are counted, since the server's own figure may be stale or missing.
const COUNTED_ROWS: u64 = 200_000;

/// A query for how many rows the table has: exactly if it is small, and otherwise as the server believes.
pub fn count_query(flavor: Flavor, target: &Target) -> String {
    let table = flavor.quote_table(&target.table);
    let believed = match flavor {
        Flavor::Postgres => format!(
            "SELECT reltuples::bigint FROM pg_class WHERE oid = {}::regclass AND reltuples > {COUNTED_ROWS}",
            flavor.text(&table),
        ),
        Flavor::MySql | Flavor::MariaDb => format!(
            "SELECT max(table_rows) FROM information_schema.tables \
             WHERE table_schema = {} AND table_name = {} AND table_rows > {COUNTED_ROWS}",
            flavor.mysql_schema(&target.table),
            flavor.text(&target.table.name),
        ),
    };
    let counted = format!("SELECT count(*) FROM (SELECT 1 AS one FROM {table} LIMIT {SCANNED_ROWS}) counted");
    format!("SELECT coalesce(({believed}), ({counted}))")
}

/// A query for about `share` of the table's `rows`.
pub fn sample_query(flavor: Flavor, target: &Target, rows: u64, share: f64) -> String {
    let select = format!("SELECT {} FROM {}", flavor.quote_all(&target.columns), flavor.quote_table(&target.table));
    let wanted = rows as f64 * share;
    let chance = (wanted / (rows as f64).clamp(1.0, SCANNED_ROWS)).min(1.0);
    let limit = (wanted * if rows as f64 > SCANNED_ROWS { 1.0 } else { 2.0 }) as u64 + 100;
    let random = if flavor == Flavor::Postgres { "random()" } else { "rand()" };
    format!("{select} WHERE {random} <= {chance:e} LIMIT {limit}")
}

/// Makes the server bring its own statistics up to date.
pub fn analyze(session: &mut Session, target: &Target) -> Result<()> {
    let keyword = if session.flavor() == Flavor::Postgres { "ANALYZE" } else { "ANALYZE TABLE" };
    session.execute(&format!("{keyword} {}", session.flavor().quote_table(&target.table))).map(drop)
}

/// The statistics of a table of `rows` rows, of which `sample` is a uniform sample.
pub fn estimate(rows: u64, columns: usize, sample: &[Batch]) -> TableStatistics {
    let mut places: Vec<(&Batch, usize)> =
        sample.iter().flat_map(|batch| (0..batch.rows).map(move |row| (batch, row))).collect();
    fastrand::Rng::with_seed(0).shuffle(&mut places);
    let column = |column: usize| {
        let values: Vec<Value<'_>> = places.iter().map(|(batch, row)| batch.columns[column].value(*row)).collect();
        estimate_column(rows, &values)
    };
    TableStatistics { rows, columns: (0..columns).map(column).collect() }
}

fn estimate_column(rows: u64, values: &[Value<'_>]) -> ColumnStatistics {
    let present = || values.iter().filter(|value| !value.is_null());
    let mut counts: FxHashMap<u64, u32> = FxHashMap::default();
    present().for_each(|value| *counts.entry(partition::hash(std::slice::from_ref(value))).or_default() += 1);
    let seen = present().count() as f64;
    let total = (rows as f64 * seen / values.len().max(1) as f64).max(seen);
    let (different, once) = (counts.len() as f64, counts.values().filter(|&&count| count == 1).count() as f64);
    // Haas and Stokes's estimator, which PostgreSQL uses too.
    let distinct = if seen == 0.0 { 0.0 } else { seen * different / (seen - once + once * seen / total) };
    let owned = |value: &Value<'_>| -> Constant { value.clone().into_owned() };
    ColumnStatistics {
        nulls: if values.is_empty() { 0 } else { rows.saturating_sub(total as u64) },
        distinct: distinct.clamp(different, total),
        range: present().min_by(|a, b| a.compare(b)).map(owned).zip(present().max_by(|a, b| a.compare(b)).map(owned)),
        sample: values.iter().take(KEPT_ROWS).map(owned).collect(),
    }
}

#[cfg(test)]
mod tests {
    use xdb_ir::Type;

    use super::*;

    #[test]
    fn a_sample_tells_keys_from_repeated_values() {
        let (mut random, mut sample) = (fastrand::Rng::with_seed(7), Batch::new([Type::Int; 3]));
        for row in (0..1_000_000).filter(|_| random.f64() < 0.03) {
            sample.push(&[
                Value::Int(row),
                Value::Int(row / 10),
                if row % 2 == 0 { Value::Null } else { Value::Int(1) },
            ]);
        }
        let columns = estimate(1_000_000, 3, &[sample]).columns;
        assert!((columns[0].distinct / 1e6 - 1.0).abs() < 0.01);
        assert!((columns[1].distinct / 1e5 - 1.0).abs() < 0.2);
        assert_eq!(columns[2].distinct, 1.0);
        assert!(columns[2].nulls.abs_diff(500_000) < 20_000);
    }
}
