//! The block update buffer: what a transaction did, found by comparing its contents with those that it replaces.
//!
//! However many statements touched a row, only the outcome is logged.

use std::sync::Arc;

use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};

use super::format::{Blob, FIRST_VIEW, FileEntry, RecordEntry, Run, TableChange, Transaction};
use super::{Contents, Record};
use crate::block::Block;
use crate::file::DataFile;
use crate::meta::{MetaFile, gather, logged_block};
use crate::{Snapshot, StoreError};

/// A table in `new` must descend from the one in `old`, or else have a tail of its own.
pub fn between(old: &Contents, new: &Contents) -> Result<Transaction, StoreError> {
    let mut transaction = Transaction::default();
    if !Arc::ptr_eq(&old.records, &new.records) {
        let removed = old.records.keys().filter(|key| !new.records.contains_key(*key));
        transaction.records.extend(removed.map(|key| (key.clone(), None)));
        let written = new.records.iter().filter(|(key, record)| old.records.get(*key) != Some(record));
        transaction.records.extend(written.map(|(key, record)| (key.clone(), Some(record_entry(record)))));
    }
    transaction.tables.extend(old.tables.keys().filter(|id| !new.tables.contains_key(id)).map(|id| (id.0, None)));
    for (id, snapshot) in &new.tables {
        let before = old.tables.get(id);
        if !before.is_some_and(|before| before.is_same(snapshot)) {
            transaction.tables.push((id.0, Some(table_change(before.map(Snapshot::meta), snapshot)?)));
        }
    }
    Ok(transaction)
}

pub fn file_entry(file: &DataFile) -> FileEntry {
    FileEntry { name: file.name.clone(), size: file.size, checksum: file.checksum }
}

fn record_entry(record: &Record) -> RecordEntry {
    RecordEntry { bytes: Blob(record.bytes.clone()), files: record.files.iter().map(|file| file_entry(file)).collect() }
}

fn table_change(old: Option<&MetaFile>, snapshot: &Snapshot) -> Result<TableChange, StoreError> {
    let new = snapshot.meta();
    let (blocks, deleted) = block_changes(old.map_or(&[], MetaFile::filed), new.filed());
    let old_tail = old.filter(|old| old.tail_id == new.tail_id);
    let logged = old_tail.map_or(0, MetaFile::tail_rows);
    let unlogged = new
        .tail_with_starts()
        .map(|(start, block)| (&**block, (logged.saturating_sub(start)..block.rows()).collect_vec()));
    let unlogged = unlogged.filter(|(_, rows)| !rows.is_empty()).collect_vec();
    let appended = match unlogged[..] {
        [] => None,
        _ => Some(Blob(logged_block(&gather(snapshot.table(), &unlogged)?)?.to_bytes()?)),
    };
    let already_deleted: FxHashSet<usize> = old_tail.into_iter().flat_map(MetaFile::deleted_in_tail).collect();
    Ok(TableChange {
        revision: new.revision.0,
        indexed: new.indexed.clone(),
        profile: new.profile.as_ref().map(|profile| file_entry(&profile.file)),
        rows_changed_since_profile: new.rows_changed_since_profile,
        blocks,
        deleted,
        keeps_tail: old_tail.is_some(),
        appended,
        deleted_in_tail: new.deleted_in_tail().filter(|position| !already_deleted.contains(position)).collect(),
    })
}

fn block_changes(old: &[Arc<Block>], new: &[Arc<Block>]) -> (Vec<Run>, Vec<(usize, Vec<u16>)>) {
    let name = |block: &Block| block.file().map(|file| file.name.clone());
    let mut positions: Option<FxHashMap<_, _>> = None;
    let (mut runs, mut deleted) = (Vec::new(), Vec::new());
    for (position, block) in new.iter().enumerate() {
        let source = if old.get(position).is_some_and(|before| continues(before, block)) {
            Some(position)
        } else {
            let positions = positions.get_or_insert_with(|| old.iter().map(|block| name(block)).zip(0..).collect());
            positions.get(&name(block)).copied().filter(|&source: &usize| continues(&old[source], block))
        };
        match (source, runs.last_mut()) {
            (Some(source), Some(Run::Kept { start, count })) if *start + *count == source => *count += 1,
            (Some(start), _) => runs.push(Run::Kept { start, count: 1 }),
            (None, _) => runs.extend(new_run(block)),
        }
        let before = source.map(|source| &old[source]);
        if block.live_rows() < before.map_or(block.rows(), |before| before.live_rows()) {
            let rows = block.deleted_rows().filter(|&row| !before.is_some_and(|before| before.is_deleted(row)));
            deleted.push((position, rows.map(|row| row as u16).collect()));
        }
    }
    (runs, deleted)
}

/// Whether a block is an earlier one with at most more rows deleted.
fn continues(before: &Arc<Block>, after: &Arc<Block>) -> bool {
    Arc::ptr_eq(before, after)
        || (before.files().map(|file| &file.name).eq(after.files().map(|file| &file.name))
            && before.deleted_rows().all(|row| after.is_deleted(row)))
}

fn new_run(block: &Block) -> Option<Run> {
    let indexes = block.indexes().iter().map(|index| (index.column, file_entry(&index.file)));
    let replicas =
        block.replicas().iter().map(|replica| (FIRST_VIEW + replica.number as usize, file_entry(&replica.file)));
    let indexes = indexes.chain(replicas).collect();
    Some(Run::New { file: file_entry(block.file()?), footer: Blob(block.footer_bytes()), indexes })
}
