//! Finds the shapes in what a statement does.

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use rustc_hash::FxHashMap;
use xdb_advisor::workload::Shape;
use xdb_column::scan::{FieldFacts, Reader, Request, Source};
use xdb_ir::catalog::{Table, TableId};
use xdb_ir::{ColumnId, CompareOp, ExprKind, Op, Plan, ScanField};
use xdb_store::Snapshot;

use super::Recorder;
use crate::pipeline::Run;

/// A statement that writes more rows fills whole blocks, and is taken for a load that will not recur.
const LOAD_ROWS: u64 = 1 << 16;
/// Stands for the size of a table of which the servers have said nothing.
const UNKNOWN_ROWS: u64 = 1000;

/// A table that records each scan of it, as the engine asks for it, with what joins have added to its conditions.
struct Observed {
    rows: Snapshot,
    recorder: Arc<Recorder>,
    /// Each thread asks for a reader of its own, so a scan is told from the others by what it decodes and tests.
    seen: Mutex<Vec<(Vec<ScanField>, usize)>>,
}

pub(crate) fn observed(rows: Snapshot, recorder: &Arc<Recorder>) -> Arc<dyn Source> {
    Arc::new(Observed { rows, recorder: recorder.clone(), seen: Mutex::default() })
}

pub(crate) fn observe_write(run: &Run<'_>, table: TableId) {
    if let Some(rows @ 1..LOAD_ROWS) = run.summary.rows_changed {
        run.shared.recorder.observe(table, Shape::Write, rows as f64);
    }
}

/// Records the columns by which a plan joins and groups partitioned tables.
pub(crate) fn observe_keys(run: &Run<'_>, plan: &Plan) {
    let mut origins: FxHashMap<ColumnId, (&Arc<Table>, usize)> = FxHashMap::default();
    let rows = |table: &Table| {
        let local = (0..table.shard_count()).filter_map(|shard| run.state.tables.get(&table.id.part(shard)));
        let known = run.shared.servers.statistics(table.id).map(|known| known.rows);
        known.or_else(|| local.map(Snapshot::rows).reduce(u64::saturating_add)).unwrap_or(UNKNOWN_ROWS) as f64
    };
    for node in plan.live_nodes() {
        match &plan[node].op {
            Op::Scan { table, columns } if table.partitioning().is_some() => {
                let stored = columns.iter().filter_map(|(id, field)| Some((*id, (table, position(*field)?))));
                origins.extend(stored);
            }
            _ if origins.is_empty() => {}
            Op::Project { columns } => {
                let copies = columns.iter().filter_map(|(id, expr)| Some((*id, *origins.get(&expr.as_column()?)?)));
                origins.extend(copies.collect::<Vec<_>>());
            }
            // Partial aggregation already spares most of a grouping's rows the move.
            Op::Aggregate { keys, .. } => {
                for &(table, column) in keys.iter().filter_map(|key| origins.get(key)) {
                    let shape = Shape::Group { column: table.columns[column].name.clone() };
                    run.shared.recorder.observe(table.id, shape, rows(table) / 16.0);
                }
            }
            op => op.exprs().into_iter().for_each(|condition| {
                condition.walk(&mut |expr| {
                    if let ExprKind::Compare(CompareOp::Eq, left, right) = &expr.kind
                        && let [Some(&a), Some(&b)] = [left, right].map(|side| origins.get(&side.as_column()?))
                    {
                        let ((table, column), (other, other_column)) = if a.0.id <= b.0.id { (a, b) } else { (b, a) };
                        let shape = Shape::Join {
                            column: table.columns[column].name.clone(),
                            other_table: other.id.0,
                            other_column: other.columns[other_column].name.clone(),
                        };
                        run.shared.recorder.observe(table.id, shape, rows(table).min(rows(other)));
                    }
                });
            }),
        }
    }
}

fn position(field: ScanField) -> Option<usize> {
    if let ScanField::Column(position) = field { Some(position) } else { None }
}

impl Source for Observed {
    fn max_rows(&self) -> u64 {
        self.rows.max_rows()
    }

    fn facts(&self, field: ScanField) -> FieldFacts {
        self.rows.facts(field)
    }

    fn morsels(&self) -> usize {
        self.rows.morsels()
    }

    fn partitions(&self) -> Vec<Range<usize>> {
        self.rows.partitions()
    }

    fn reader<'a>(&'a self, request: &'a Request) -> Box<dyn Reader + 'a> {
        let scan = (request.fields.iter().map(|(field, _)| *field).collect(), request.predicates.len());
        let mut seen = self.seen.lock().unwrap_or_else(PoisonError::into_inner);
        if !seen.contains(&scan) {
            seen.push(scan);
            drop(seen);
            let table = self.rows.table();
            self.recorder.observe(table.id, Shape::of_scan(table, &self.rows.demand(request)), 1.0);
        }
        self.rows.reader(request)
    }
}
