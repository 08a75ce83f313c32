//! Local tables as single snapshots, whether or not they are partitioned.

use std::sync::{Arc, Mutex, PoisonError};

use itertools::Itertools;
use rustc_hash::FxHashMap;
use xdb_ir::catalog::{Table, TableId};
use xdb_store::Snapshot;

use crate::database::State;
use crate::error::{Error, Fault};

/// The last snapshot that was put together of each partitioned table, and its parts, for what it has worked out since.
#[derive(Default)]
pub(crate) struct Wholes(Mutex<FxHashMap<TableId, (Vec<Snapshot>, Snapshot)>>);

impl Wholes {
    /// All the rows of a table that is local or has only local partitions.
    pub fn of(&self, state: &State, table: &Arc<Table>) -> Result<Snapshot, Error> {
        if table.partitioning().is_none() {
            return state.snapshot(table).cloned();
        }
        let parts: Option<Vec<_>> =
            (0..table.shard_count()).map(|shard| state.tables.get(&table.id.part(shard))).collect();
        let parts = parts.ok_or_else(|| Error::new(Fault::Internal, format!("`{}` lacks a partition", table.name)))?;
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let earlier = known.get(&table.id).filter(|(_, whole)| whole.table() == table);
        if let Some((_, whole)) = earlier.filter(|(old, _)| old.iter().zip(&parts).all(|(old, new)| old.is_same(new))) {
            return Ok(whole.clone());
        }
        let parts = parts.into_iter().cloned().collect_vec();
        let whole = Snapshot::of_partitions(table.clone(), &parts, earlier.map(|(_, whole)| whole));
        known.insert(table.id, (parts, whole.clone()));
        Ok(whole)
    }

    /// Lets go of the blocks of tables that the state no longer has.
    pub fn forget_dropped(&self, state: &State) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).retain(|id, _| state.tables.contains_key(&id.part(0)));
    }
}
