//! Writes transactions and checkpoints to the log.
//!
//! Data files are durable before the block that names them is made. A commit names only files that the last commit
//! has, or that were made in this epoch, because a purge may be deleting any other. Such another is copied first.

use std::sync::Arc;

use itertools::Itertools;
use rustc_hash::{FxHashMap, FxHashSet};
use xdb_dfs::{DfsError, Lease, Mode};

use super::format::{self, LogFooter, Mark, Transaction, log_name};
use super::replay::Replay;
use super::{Contents, Head, Journal, difference};
use crate::file::DataFile;
use crate::{Remake, StoreError};

const WRITE_LOCK: &str = "write";

/// The turn to write, among all processes.
pub struct WriteLock(Box<dyn Lease>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Entry {
    Commit,
    Manifest,
}

/// The files that a transaction adds to the database.
#[derive(Default)]
struct Additions {
    files: Vec<Arc<DataFile>>,
    has_copies: bool,
}

impl Journal {
    /// Waits for the writers that came earlier, until `cancelled` says to stop.
    pub fn lock(&self, cancelled: &dyn Fn() -> bool) -> Result<WriteLock, StoreError> {
        Ok(WriteLock(self.locks.acquire(WRITE_LOCK, Mode::Write, cancelled)?))
    }

    /// Makes `contents` durable. `head` must be the latest, and each table that differs must come from its snapshot in
    /// `head` or from one with that revision. After [`StoreError::InDoubt`] the commit may have happened, and after any
    /// other error it has not.
    pub fn commit(&self, lock: &WriteLock, head: &Head, mut contents: Contents) -> Result<Head, StoreError> {
        for (id, table) in &mut contents.tables {
            if !head.contents.tables.get(id).is_some_and(|before| before.is_same(table)) {
                *table = table.profiled()?;
            }
        }
        self.write(lock, head, contents, Entry::Commit)
    }

    pub fn is_checkpoint_due(&self, head: &Head) -> bool {
        head.position.blocks_logged >= self.limits.log_blocks || head.position.bytes_logged >= self.limits.log_bytes
    }

    /// The deferred post-commit: moves the log's changes into data blocks, and starts an epoch with a manifest.
    /// No table's revision changes, so a checkpoint that is cut short or repeated does no harm.
    pub fn checkpoint(&self, lock: &WriteLock, head: &Head, remake: Remake) -> Result<Head, StoreError> {
        let mut contents = head.contents.clone();
        for table in contents.tables.values_mut() {
            match table.settled(remake) {
                // One damaged table must not keep the log of all others from being purged.
                Err(error) if error.is_damage() && remake == Remake::Worthwhile => {}
                settled => *table = settled?,
            }
        }
        self.write(lock, head, contents, Entry::Manifest)
    }

    fn write(&self, lock: &WriteLock, head: &Head, mut contents: Contents, entry: Entry) -> Result<Head, StoreError> {
        let before = if entry == Entry::Manifest { &Contents::default() } else { &head.contents };
        let mut transaction = difference::between(before, &contents)?;
        if transaction.is_empty() && entry == Entry::Commit {
            return Ok(head.clone());
        }
        self.require_known(head)?;
        let added = self.gather_files(head, &contents, &mut transaction)?;
        self.files().sync(&added.files.iter().map(|file| file.name.as_str()).collect_vec())?;
        let payload = format::encode(&transaction);
        let freed = bytes_freed(head, &contents, &transaction, &added);
        if added.has_copies {
            let mut replay = Replay::new(self.store.clone(), before.clone());
            replay.apply(&log_name(head.position.next), transaction)?;
            contents = replay.finish(contents.tables.values().map(|table| table.table()))?;
        }

        let outcome = self.append(lock, head, &payload, entry);
        if matches!(outcome, Ok(_) | Err(StoreError::InDoubt(_))) {
            added.files.iter().for_each(|file| file.keep());
        }
        let last = outcome?;
        let epoch = if entry == Entry::Manifest { self.pin(last.first) } else { head.epoch.clone() };
        self.witness(last.first, Mark { epoch: epoch.number, commit: last.number })?;
        self.store.enter(&epoch);
        Ok(Head { contents, position: head.position.after(last, payload.len() as u64 + freed), epoch })
    }

    /// Finds the files that are new, and puts copies in place of those that a purge may take.
    fn gather_files(
        &self,
        head: &Head,
        contents: &Contents,
        transaction: &mut Transaction,
    ) -> Result<Additions, StoreError> {
        let mut added = Additions::default();
        let profiles = head.contents.tables.values().filter_map(|table| table.meta().profile.as_ref());
        let profiles: FxHashSet<_> = profiles.map(|profile| &profile.file.name).collect();
        let mut entries = transaction.files();
        // A small change names only its table's profile, and so is spared a look at every file.
        entries.retain(|entry| !profiles.contains(&entry.name));
        if entries.is_empty() {
            return Ok(added);
        }
        let live: FxHashSet<_> = head.contents.files().map(|file| &file.name).collect();
        let others = contents.files().filter(|file| !live.contains(&file.name));
        let others: FxHashMap<_, _> = others.map(|file| (&file.name, file)).collect();
        for entry in entries {
            let Some(&file) = others.get(&entry.name) else { continue };
            let mut file = file.clone();
            if file.staged_in() != Some(head.epoch.number) {
                file = self.store.stage(file.name.rsplit('.').next().unwrap_or_default(), file.fetch()?)?;
                *entry = difference::file_entry(&file);
                added.has_copies = true;
            }
            added.files.push(file);
        }
        Ok(added)
    }

    /// Writes the blocks, and gives the footer of the one that committed them.
    fn append(&self, lock: &WriteLock, head: &Head, payload: &[u8], entry: Entry) -> Result<LogFooter, StoreError> {
        let first = head.position.next;
        let mut footer = LogFooter {
            database: self.database,
            number: first,
            first,
            epoch: head.epoch.number,
            attempt: xdb_dfs::unique_id(),
            commit_complete: false,
            manifest: entry == Entry::Manifest,
        };
        let mut rest = payload;
        loop {
            let part;
            (part, rest) = rest.split_at(rest.len().min(self.limits.block_bytes));
            footer.commit_complete = rest.is_empty();
            lock.0.check()?;
            match self.files().create(&log_name(footer.number), footer.write(part)) {
                Ok(()) if footer.commit_complete => return Ok(footer),
                Ok(()) => footer.number += 1,
                Err(DfsError::Exists(_)) => return Err(StoreError::Overtaken),
                Err(error) if footer.commit_complete && self.may_exist(footer.number, &error) => {
                    return Err(StoreError::InDoubt(error.to_string()));
                }
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn may_exist(&self, number: u64, error: &DfsError) -> bool {
        matches!(error, DfsError::Unreachable { .. })
            || !matches!(self.files().read_all(&log_name(number)), Err(DfsError::Missing(_)))
            || !self.mark().is_ok_and(|mark| mark.is_none_or(|mark| mark.epoch < number))
    }

    /// Makes sure that the number `first` was free because it is new, not because it was purged, and moves the mark.
    fn witness(&self, first: u64, new: Mark) -> Result<(), StoreError> {
        let old = self.mark().map_err(|error| StoreError::InDoubt(error.to_string()))?;
        if old.is_some_and(|old| old.epoch > first) {
            return Err(StoreError::InDoubt("another writer has made a checkpoint meanwhile".to_owned()));
        }
        if old < Some(new) {
            // The commit stands without a mark, and a purge makes sure of its own.
            let _ = self.files().mark(old.map(Mark::name).as_deref(), &new.name());
        }
        Ok(())
    }
}

/// The size of the data blocks that a transaction lets go, and that only a checkpoint can purge.
fn bytes_freed(head: &Head, contents: &Contents, transaction: &Transaction, added: &Additions) -> u64 {
    let size = |contents: &Contents| -> u64 {
        let changed =
            transaction.tables.iter().filter_map(|(id, _)| contents.tables.get(&xdb_ir::catalog::TableId(*id)));
        changed.flat_map(|table| table.meta().files()).map(|file| file.size).sum()
    };
    (size(&head.contents) + added.files.iter().map(|file| file.size).sum::<u64>()).saturating_sub(size(contents))
}
