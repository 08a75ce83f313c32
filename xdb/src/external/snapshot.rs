//! Keeps each indexed external table's snapshot in a record, and the pieces of its indexes in that record's files.
//!
//! A record is part of the state, so a snapshot and all its indexes are replaced in one commit or not at all, and a
//! query keeps those that it started with.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use rustc_hash::{FxHashMap, FxHashSet};
use xdb_column::Batch;
use xdb_files::{Build, FileError, IndexKey, Packs, Refreshed, Snapshot};
use xdb_ir::Value;
use xdb_ir::catalog::{Table, TableId};
use xdb_ir::statement::Index;
use xdb_store::{Bytes, DataFile, Record};

use crate::database::State;
use crate::error::Error;
use crate::pipeline::Run;

const PREFIX: &str = "external/";

/// The snapshot that was last decoded for each table.
#[derive(Default)]
pub(crate) struct Snapshots(Mutex<FxHashMap<TableId, Decoded>>);

#[derive(Clone)]
struct Decoded {
    record: Record,
    snapshot: Arc<Snapshot>,
    packs: Arc<StoredPacks>,
}

/// Each is read and checked once, when it is first needed.
struct StoredPacks(Vec<(Arc<DataFile>, OnceLock<Bytes>)>);

type Indexed = (Arc<Snapshot>, Arc<dyn Packs>);

impl Snapshots {
    pub fn of(&self, state: &State, table: TableId) -> Result<Option<Indexed>, Error> {
        let mut decoded = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(record) = state.records.get(&record_name(table)) else { return Ok(None) };
        if decoded.get(&table).is_none_or(|known| known.record != *record) {
            let snapshot = Arc::new(Snapshot::decode(&record.bytes).map_err(Error::from_file)?);
            let packs =
                Arc::new(StoredPacks(record.files.iter().map(|file| (file.clone(), OnceLock::new())).collect()));
            decoded.insert(table, Decoded { record: record.clone(), snapshot, packs });
        }
        Ok(decoded.get(&table).map(|known| (known.snapshot.clone(), known.packs.clone() as Arc<dyn Packs>)))
    }

    fn forget(&self, keeps: impl Fn(TableId) -> bool) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).retain(|&table, _| keeps(table));
    }
}

impl Packs for StoredPacks {
    fn read(&self, pack: usize) -> Result<Bytes, FileError> {
        let (file, bytes) =
            self.0.get(pack).ok_or_else(|| FileError::Index("a file of an index is missing".to_owned()))?;
        if let Some(bytes) = bytes.get() {
            return Ok(bytes.clone());
        }
        let read = file.read().map_err(|error| FileError::Index(error.to_string()))?;
        Ok(bytes.get_or_init(|| read).clone())
    }
}

/// Builds the indexes that a statement declared, and drops the snapshots that have no index left.
pub(crate) fn maintain(run: &Run<'_>, next: &mut State) -> Result<(), Error> {
    let mut indexed = FxHashSet::default();
    let catalog = next.catalog.clone();
    for (table, indexes) in catalog.indexes().filter(|(table, indexes)| table.files().is_some() && !indexes.is_empty())
    {
        indexed.insert(record_name(table.id));
        let keys: Vec<IndexKey> = indexes.iter().map(key).collect();
        let earlier = run.shared.snapshots.of(next, table.id)?.map(|(snapshot, _)| snapshot).unwrap_or_default();
        if earlier.indexes() != keys {
            let files = &run.shared.files;
            replace(run, next, table, |build| files.reindex(&earlier, keys, build))?;
        }
    }
    let is_stale = |name: &String| name.starts_with(PREFIX) && !indexed.contains(name);
    if next.records.keys().any(is_stale) {
        Arc::make_mut(&mut next.records).retain(|name, _| !is_stale(name));
        run.shared.snapshots.forget(|table| indexed.contains(&record_name(table)));
    }
    Ok(())
}

/// The state in which the table's snapshot is of its files as they are now. A table with no index has none to refresh.
pub(crate) fn refresh(run: &mut Run<'_>, table: &Table) -> Result<State, Error> {
    let (mut next, files) = (run.state.clone(), &run.shared.files);
    let rows = match run.shared.snapshots.of(&next, table.id)? {
        Some((earlier, _)) => replace(run, &mut next, table, |build| files.refresh(&earlier, build))?,
        None => 0,
    };
    run.summary.rows_changed = Some(rows);
    Ok(next)
}

/// The rows of `xdb.external_files`.
pub(crate) fn listing(run: &Run<'_>, rows: &mut Batch) -> Result<(), Error> {
    for table in run.state.catalog.tables() {
        let Some((snapshot, _)) = run.shared.snapshots.of(run.state, table.id)? else { continue };
        for file in snapshot.files() {
            let (schema, name) = (table.name.schema.as_deref().unwrap_or("public"), &*table.name.name);
            let [number, size, count] = [file.number, file.size, file.rows()].map(|value| Value::Int(value as i64));
            let [schema, name, path, version] = [schema, name, &file.path, &file.version].map(Value::text);
            rows.push(&[schema, name, number, path, size, count, version]);
        }
    }
    Ok(())
}

/// Puts the snapshot that `make` gives in the state, and says how many rows were read for it.
fn replace(
    run: &Run<'_>,
    state: &mut State,
    table: &Table,
    make: impl FnOnce(Build<'_>) -> Result<Refreshed, FileError> + Send,
) -> Result<u64, Error> {
    let Some(file) = table.files() else { return Ok(0) };
    let (name, definition) = (record_name(table.id), super::definition(table, file)?);
    let mut packs = state.records.get(&name).map(|record| record.files.clone()).unwrap_or_default();
    let (shared, mut failure) = (run.shared, None);
    let mut store = |bytes| match shared.store.create_file(bytes) {
        Ok(pack) => {
            packs.push(pack);
            Ok(packs.len() - 1)
        }
        Err(error) => Err(FileError::Index(failure.insert(Error::from_store(error)).message().to_owned())),
    };
    let build = Build {
        table: &definition,
        notices: &run.opened.notices,
        interrupt: &super::interrupt(run.cancel),
        store: &mut store,
    };
    let made = shared.workers.install(|| make(build));
    let Refreshed { snapshot, packs: used, rows } =
        made.map_err(|error| failure.unwrap_or_else(|| Error::from_file(error)))?;
    let record =
        Record { bytes: snapshot.encode().into(), files: used.into_iter().map(|pack| packs[pack].clone()).collect() };
    Arc::make_mut(&mut state.records).insert(name, record);
    Ok(rows)
}

fn key(index: &Index) -> IndexKey {
    IndexKey { name: index.name.to_string(), columns: index.columns.clone(), is_spatial: index.spatial }
}

fn record_name(table: TableId) -> String {
    format!("{PREFIX}{}", table.0)
}
