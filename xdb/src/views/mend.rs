//! Upkeep that no statement asks for: damaged replicas are rebuilt, and a checkpoint catches up with the time.

use itertools::Itertools;
use rustc_hash::FxHashSet;
use xdb_exec::Cancel;
use xdb_ir::catalog::TableId;
use xdb_store::{Snapshot, StoreError, Suspicion};

use super::time;
use crate::Source;
use crate::database::{Shared, State};
use crate::error::Error;
use crate::pipeline::Run;

/// What is known to be wrong with files of these tables that other replicas stand in for.
pub(crate) fn damage(state: &State, tables: &[TableId]) -> Vec<String> {
    let viewed = tables.iter().unique().filter_map(|id| state.tables.get(id)).filter(|it| !it.table().views.is_empty());
    viewed.flat_map(Snapshot::damage).map(StoreError::to_string).collect()
}

/// Makes damaged files anew from their tables or their other replicas, and commits that.
pub(crate) fn repair(shared: &Shared, cancel: &Cancel, suspicion: Suspicion) -> Result<(), Error> {
    commit_changed(shared, cancel, |_| Ok(None), |table| table.repaired(suspicion))
}

/// Removes expired rows for good, and chooses again the rows of views that go by the time.
pub(crate) fn before_checkpoint(shared: &Shared, cancel: &Cancel) -> Result<(), Error> {
    let rebuilt = |table: &Snapshot| match table.table().views[..] {
        [] => Ok(table.clone()),
        _ => table.repaired(Suspicion::Known)?.with_timed_views_rebuilt(),
    };
    commit_changed(shared, cancel, |run| time::present(run, &|_| true, &FxHashSet::default()), rebuilt)
}

fn commit_changed(
    shared: &Shared,
    cancel: &Cancel,
    first: impl FnOnce(&Run<'_>) -> Result<Option<State>, Error>,
    each: impl Fn(&Snapshot) -> Result<Snapshot, StoreError> + Sync,
) -> Result<(), Error> {
    let (writer, source) = (shared.writer(cancel)?, Source::from(""));
    let run = Run::new(shared, &writer.state, cancel, &source);
    let mut next = first(&run)?.unwrap_or_else(|| State::clone(&writer.state));
    for table in next.tables.values_mut() {
        *table = run.store(|| each(table))?;
    }
    crate::index::maintain(&run, &mut next)?;
    writer.commit(next)
}
