//! Tables as immutable blocks of encoded columns. This crate is internal to XDB.
//!
//! A [`Snapshot`] is a table's rows at one moment: a list of blocks, each of which is one write-once file. A change
//! makes a new snapshot that shares the untouched blocks, so a failed statement changes nothing and readers never wait.
//! Every snapshot satisfies its table's constraints. A block's file is deleted with the last snapshot that uses it,
//! unless it was committed to a [`Journal`], which makes snapshots durable and shares them between processes.

mod append;
mod block;
mod bloom;
mod change;
mod delta;
mod error;
mod file;
mod hash;
mod index;
mod journal;
mod keys;
mod locate;
mod meta;
mod profile;
mod scan;
mod sketch;
mod snapshot;
mod statistics;
#[cfg(test)]
mod tests;
mod view;

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

pub use append::Appender;
pub use delta::{Changes, take};
pub use error::StoreError;
pub use file::DataFile;
use file::Epoch;
pub use index::IndexUse;
pub use journal::{Contents, Head, IfAbsent, Journal, News, Note, Record, Records, Verification, WriteLock};
pub use locate::Sameness;
pub use meta::{Remake, Revision};
pub use snapshot::Snapshot;
pub use view::{
    Arrangement, Demand, Extent, OrderedIndex, Preference, Selection, StorageView, Suspicion, ViewUse, Width,
};
pub use xdb_dfs::Bytes;
use xdb_dfs::{DfsError, FileSystem, Memory};
use xdb_ir::catalog::Table;

/// The place where tables keep their blocks.
#[derive(Clone)]
pub struct Store {
    files: Arc<dyn FileSystem>,
    /// The latest that this process has seen.
    epoch: Arc<Mutex<Arc<Epoch>>>,
    /// The most rows that the log holds for a table. With no log it is zero, and changes remake their blocks at once.
    tail_rows: usize,
    keeper: Arc<OnceLock<Box<Keeper>>>,
}

/// Takes bytes that were made from a file and will be held for long, and gives the same bytes, perhaps from elsewhere.
pub type Keeper = dyn Fn(&str, Bytes) -> Result<Bytes, DfsError> + Send + Sync;

impl Store {
    pub fn new(files: Arc<dyn FileSystem>) -> Store {
        Store { files, epoch: Arc::default(), tail_rows: 0, keeper: Arc::default() }
    }

    pub fn in_memory() -> Store {
        Store::new(Arc::new(Memory::default()))
    }

    /// Passes each expanded chunk through `keeper`, which can count it against a limit. Only the first call has effect.
    pub fn keep_expanded_with(&self, keeper: Box<Keeper>) {
        self.keeper.get_or_init(|| keeper);
    }

    /// A table with no rows.
    pub fn create(&self, table: Arc<Table>) -> Snapshot {
        Snapshot::new(self.clone(), table, Vec::new())
    }

    fn with_log(files: Arc<dyn FileSystem>, tail_rows: usize) -> Store {
        Store { tail_rows, ..Store::new(files) }
    }

    fn has_log(&self) -> bool {
        self.tail_rows > 0
    }

    fn epoch(&self) -> Arc<Epoch> {
        self.epoch.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn enter(&self, epoch: &Arc<Epoch>) {
        let mut latest = self.epoch.lock().unwrap_or_else(PoisonError::into_inner);
        if epoch.number >= latest.number {
            *latest = epoch.clone();
        }
    }
}
