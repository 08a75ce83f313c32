//! The log, which is the database: numbered write-once blocks, each transaction's last one flagged commit-complete.
//!
//! Creating that block, if it is absent, is the commit. Writers take turns by a lock, but safety does not rest on it:
//! a writer that is out of date finds its number taken. A *manifest* is a transaction that states everything, so what
//! came before it can be purged. Nothing is ever undone, and recovery is only reading: blocks that no commit completed
//! are passed over. A [`Head`] is an immutable view of one commit, which keeps its files from being purged.

mod commit;
mod difference;
pub(crate) mod format;
mod notes;
mod open;
mod purge;
mod read;
mod replay;
mod verify;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use commit::WriteLock;
pub use notes::Note;
pub use open::IfAbsent;
pub(crate) use open::Limits;
pub use read::News;
use rustc_hash::FxHashMap;
pub use verify::Verification;
use xdb_dfs::{Bytes, FileSystem, Locks};
use xdb_ir::catalog::TableId;

use crate::file::{DataFile, Epoch};
use crate::{Snapshot, Store};

pub struct Journal {
    store: Store,
    locks: Arc<dyn Locks>,
    database: u64,
    limits: Limits,
}

/// All that a database holds.
#[derive(Clone, Default)]
pub struct Contents {
    pub records: Arc<Records>,
    pub tables: FxHashMap<TableId, Snapshot>,
}

pub type Records = BTreeMap<String, Record>;

/// Anything that is not rows, such as a declaration. Its owner gives the bytes their meaning and their version.
#[derive(Clone, Default)]
pub struct Record {
    pub bytes: Bytes,
    pub files: Vec<Arc<DataFile>>,
}

/// The database as of one commit.
#[derive(Clone)]
pub struct Head {
    contents: Contents,
    position: Position,
    epoch: Arc<Epoch>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Position {
    /// The number after that of the last block of the last commit.
    committed: u64,
    /// That block's random number, by which it is known again.
    attempt: u64,
    /// The first number that is free. Any blocks from `committed` to here are unfinished.
    next: u64,
    /// What the log has grown by since the manifest.
    blocks_logged: u64,
    bytes_logged: u64,
}

impl Journal {
    /// Where this database's tables are made.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// The number that tells this database from all others.
    pub fn identity(&self) -> u64 {
        self.database
    }

    fn files(&self) -> &dyn FileSystem {
        &*self.store.files
    }
}

impl Head {
    pub fn contents(&self) -> &Contents {
        &self.contents
    }

    pub fn is_after(&self, other: &Head) -> bool {
        (self.position.committed, self.position.next) > (other.position.committed, other.position.next)
    }
}

impl Contents {
    fn files(&self) -> impl Iterator<Item = &Arc<DataFile>> {
        let of_tables = self.tables.values().flat_map(|table| table.meta().files());
        self.records.values().flat_map(|record| &record.files).chain(of_tables)
    }
}

impl PartialEq for Record {
    fn eq(&self, other: &Record) -> bool {
        self.bytes == other.bytes
            && self.files.iter().map(|file| &file.name).eq(other.files.iter().map(|file| &file.name))
    }
}

impl Eq for Record {}
