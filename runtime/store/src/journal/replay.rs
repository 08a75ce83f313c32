//! Applies transactions from the log to what a process already knows, which rebuilds its log table index.
//!
//! No data block is read. Replay needs no column types, because only the records that it ends with describe the tables.

use std::sync::Arc;

use itertools::Itertools;
use rustc_hash::FxHashMap;
use xdb_ir::catalog::{Table, TableId};

use super::format::{FIRST_VIEW, FileEntry, Run, TableChange, Transaction};
use super::{Contents, Record, Records};
use crate::block::{BLOCK_ROWS, Block};
use crate::file::DataFile;
use crate::index::Index;
use crate::meta::{MetaFile, Revision};
use crate::profile::Profile;
use crate::view::Replica;
use crate::{Snapshot, Store, StoreError};

pub struct Replay {
    store: Store,
    pub records: Arc<Records>,
    tables: FxHashMap<TableId, TableState>,
    /// What was known at the start. Its blocks are reused, so that their checksums are not tested again.
    known: Contents,
}

enum TableState {
    Unchanged(Snapshot),
    Changed(Changes),
}

struct Changes {
    meta: MetaFile,
    appended: Vec<Arc<Block>>,
    deleted_in_tail: Vec<usize>,
    /// The log block of the last change.
    source: String,
}

impl Replay {
    pub fn new(store: Store, known: Contents) -> Replay {
        let tables = known.tables.iter().map(|(id, table)| (*id, TableState::Unchanged(table.clone()))).collect();
        Replay { store, records: known.records.clone(), tables, known }
    }

    /// Empties the database, as a manifest does before it is applied.
    pub fn clear(&mut self) {
        self.records = Arc::default();
        self.tables.clear();
    }

    /// `source` names the log block, for errors.
    pub fn apply(&mut self, source: &str, transaction: Transaction) -> Result<(), StoreError> {
        for (key, entry) in transaction.records {
            let record = entry.map(|entry| {
                let known = self.known.records.get(&key).map_or(&[][..], |record| &record.files);
                let file = |entry: FileEntry| {
                    known.iter().find(|file| file.name == entry.name).cloned().unwrap_or_else(|| self.file(entry))
                };
                Record { bytes: entry.bytes.0, files: entry.files.into_iter().map(file).collect() }
            });
            let records = Arc::make_mut(&mut self.records);
            match record {
                Some(record) => records.insert(key, record),
                None => records.remove(&key),
            };
        }
        for (id, change) in transaction.tables {
            let before = self.tables.remove(&TableId(id));
            if let Some(change) = change {
                let mut changes = match before {
                    Some(TableState::Changed(changes)) => changes,
                    Some(TableState::Unchanged(snapshot)) => Changes::new(snapshot.meta().clone()),
                    None => Changes::new(MetaFile::new(Vec::new())),
                };
                changes.source = source.to_owned();
                self.change_table(&mut changes, change, self.known.tables.get(&TableId(id)).map(Snapshot::meta))?;
                self.tables.insert(TableId(id), TableState::Changed(changes));
            }
        }
        Ok(())
    }

    /// `tables` describes every table that has rows here, and perhaps others.
    pub fn finish<'a>(mut self, tables: impl Iterator<Item = &'a Arc<Table>>) -> Result<Contents, StoreError> {
        let mut snapshots = FxHashMap::default();
        for table in tables {
            let snapshot = match self.tables.remove(&table.id) {
                None => continue,
                Some(TableState::Unchanged(snapshot)) if snapshot.table() == table => snapshot,
                Some(TableState::Unchanged(snapshot)) => {
                    Snapshot::of(self.store.clone(), table.clone(), snapshot.meta().clone())
                }
                Some(TableState::Changed(changes)) => {
                    Snapshot::of(self.store.clone(), table.clone(), changes.finish(table)?)
                }
            };
            snapshots.insert(table.id, snapshot);
        }
        if let Some(id) = self.tables.keys().next() {
            return Err(StoreError::Inconsistent(format!(
                "the log has rows for table {}, which is not declared",
                id.0
            )));
        }
        let records = if self.records == self.known.records { self.known.records } else { self.records };
        Ok(Contents { records, tables: snapshots })
    }

    fn change_table(
        &self,
        table: &mut Changes,
        change: TableChange,
        known: Option<&MetaFile>,
    ) -> Result<(), StoreError> {
        let misfit = || StoreError::damaged(&table.source, "it does not fit the log before it");
        let mut by_name: Option<FxHashMap<&str, &Arc<Block>>> = None;
        let mut blocks = Vec::new();
        for run in change.blocks {
            match run {
                Run::Kept { start, count } => {
                    blocks.extend_from_slice(
                        table.meta.filed().get(start..start.saturating_add(count)).ok_or_else(misfit)?,
                    );
                }
                Run::New { file, footer, indexes } => {
                    let named = || {
                        known
                            .into_iter()
                            .flat_map(|meta| &meta.blocks)
                            .filter_map(|block| Some((block.file()?.name.as_str(), block)))
                    };
                    let block = match by_name.get_or_insert_with(|| named().collect()).get(file.name.as_str()) {
                        Some(block) => block.undeleted(),
                        None => Block::filed(self.file(file), &footer.0)?,
                    };
                    let index = |(column, entry): (usize, FileEntry)| {
                        let loaded = block.indexes().iter().find(|index| index.file.name == entry.name);
                        loaded.cloned().unwrap_or_else(|| Index::new(column, self.file(entry)))
                    };
                    let replica = |(slot, entry): (usize, FileEntry)| {
                        let loaded = block.replicas().iter().find(|replica| replica.file.name == entry.name);
                        loaded.cloned().unwrap_or_else(|| Replica::new((slot - FIRST_VIEW) as u32, self.file(entry)))
                    };
                    let (indexes, replicas): (Vec<_>, Vec<_>) =
                        indexes.into_iter().partition(|(slot, _)| *slot < FIRST_VIEW);
                    blocks.push(block.with_views(
                        indexes.into_iter().map(index).collect(),
                        replicas.into_iter().map(replica).collect(),
                    ));
                }
            }
        }
        for (position, rows) in change.deleted {
            let fits = |block: &&mut Arc<Block>| rows.iter().all(|&row| usize::from(row) < block.rows());
            let block = blocks.get_mut(position).filter(fits).ok_or_else(misfit)?;
            *block = block.without(rows.into_iter().map(usize::from));
        }
        let tail_id = if change.keeps_tail {
            blocks.extend_from_slice(table.meta.tail());
            table.meta.tail_id
        } else {
            table.appended.clear();
            table.deleted_in_tail.clear();
            xdb_dfs::unique_id()
        };
        table.appended.extend(change.appended.map(|block| Block::from_bytes(&table.source, block.0)).transpose()?);
        table.deleted_in_tail.extend(change.deleted_in_tail);
        let profile = change.profile.map(|entry| {
            let loaded = [Some(&table.meta), known].into_iter().filter_map(|meta| meta?.profile.clone());
            loaded
                .into_iter()
                .find(|profile| profile.file.name == entry.name)
                .unwrap_or_else(|| Profile::new(self.file(entry)))
        });
        let TableChange { revision, indexed, rows_changed_since_profile, .. } = change;
        table.meta =
            MetaFile { blocks, tail_id, revision: Revision(revision), indexed, profile, rows_changed_since_profile };
        Ok(())
    }

    fn file(&self, FileEntry { name, size, checksum }: FileEntry) -> Arc<DataFile> {
        DataFile::committed(&self.store, name, size, checksum)
    }
}

impl Changes {
    fn new(meta: MetaFile) -> Changes {
        Changes { meta, appended: Vec::new(), deleted_in_tail: Vec::new(), source: String::new() }
    }

    fn finish(mut self, table: &Table) -> Result<MetaFile, StoreError> {
        let tail_rows = self.meta.tail_rows() + self.appended.iter().map(|block| block.rows()).sum::<usize>();
        let widths = self.meta.blocks.iter().chain(&self.appended).map(|block| block.columns());
        if !widths.chain([table.columns.len()]).all_equal()
            || tail_rows > BLOCK_ROWS
            || self.deleted_in_tail.iter().any(|&position| position >= tail_rows)
        {
            return Err(StoreError::damaged(&self.source, format!("it does not fit the table `{}`", table.name)));
        }
        self.meta.extend_tail(table, self.appended)?;
        self.meta.delete_in_tail(&self.deleted_in_tail);
        Ok(self.meta)
    }
}
