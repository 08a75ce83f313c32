//! Keeps stored tables' indexes and storage views as they are declared, and tells EXPLAIN what they do for a query.

use std::fmt::Write;
use std::sync::Arc;

use xdb_column::scan::Request;
use xdb_ir::catalog::Table;
use xdb_ir::statement::Index;
use xdb_ir::{Op, Program};
use xdb_store::Snapshot;

use crate::database::State;
use crate::error::Error;
use crate::pipeline::Run;
use crate::storage::local_shards;
use crate::views::listing;

/// The table's rows under the keys that it has after CREATE INDEX or DROP INDEX. [`maintain`] does the rest.
pub(crate) fn redeclare(run: &Run<'_>, table: Arc<Table>) -> Result<Snapshot, Error> {
    let snapshot = run.state.snapshot(&table)?;
    run.store(|| snapshot.redescribe(table))
}

/// Gives indexes and replicas to the blocks that a statement made. An index is ordered by its first column alone.
pub(crate) fn maintain(run: &Run<'_>, next: &mut State) -> Result<(), Error> {
    for (table, indexes) in next.catalog.indexes() {
        for shard in local_shards(table) {
            let Some(snapshot) = next.tables.get_mut(&shard.id) else { continue };
            if snapshot.table().views != shard.views {
                *snapshot = snapshot.redescribe(shard).map_err(Error::from_store)?;
            }
            if !snapshot.has_indexes(indexes.iter().map(|index| index.columns[0])) {
                *snapshot = run.store(|| snapshot.with_indexes(indexes.iter().map(|index| index.columns[0])))?;
            }
        }
    }
    Ok(())
}

/// A line for each scan of a table that has an index or a storage view, with the way in that costs least.
pub(crate) fn explain(run: &mut Run<'_>, program: &Program) -> Result<String, Error> {
    let (state, plan) = (run.state, &program.plan);
    let indexes_of = |table: &Table| -> &[Index] {
        state.catalog.indexes().find(|(known, _)| known.id == table.id).map_or(&[], |(_, indexes)| indexes)
    };
    let has_choice =
        |table: &&Arc<Table>| table.is_local() && !(indexes_of(table).is_empty() && table.views.is_empty());
    let scanned =
        |node| if let Op::Scan { table, .. } = &plan[node].op { Some(table).filter(has_choice) } else { None };
    let mut text = String::new();
    if plan.live_nodes().into_iter().all(|node| scanned(node).is_none()) {
        return Ok(text);
    }
    for scan in xdb_jit::scans(program, &run.sources(plan)?).map_err(Error::from_exec)? {
        let Some(table) = scanned(scan.node) else { continue };
        let snapshot = run.shared.wholes.of(state, table)?;
        let name =
            |column| indexes_of(table).iter().find(|index| index.columns[0] == column).map_or("", |index| &index.name);
        let request = Request { fields: scan.fields, predicates: scan.predicates, ranges: scan.ranges };
        let mut ways = listing::uses(&snapshot, &request)?;
        for used in snapshot.index_uses(&request).map_err(Error::from_store)? {
            ways.push(format!("index {} finds {} rows in {} blocks", name(used.column), used.rows, used.blocks));
        }
        for column in scan.join_columns {
            let sorted = table.views.iter().filter(|view| view.order.first() == Some(&column));
            let index = snapshot.is_indexed(column).then(|| format!("index {}", name(column)));
            let orders = index.into_iter().chain(sorted.map(|view| format!("storage view {}", view.name)));
            ways.extend(orders.map(|order| format!("{order} looks up the join's keys, if they are few")));
        }
        let others = if table.views.is_empty() { "any index" } else { "any index or storage view" };
        let ways = if ways.is_empty() { format!("a scan costs less than {others}") } else { ways.join("; ") };
        let _ = writeln!(text, "access to {}: {ways}", table.name);
    }
    Ok(text)
}
