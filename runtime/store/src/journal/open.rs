//! Finds the database at a location, or makes one. Nothing is written to a place that holds anything else.

use std::sync::Arc;

use xdb_dfs::{DfsError, FileLocks, FileSystem, Location, Locks};

use super::Journal;
use super::format::{self, HEAD_FOLDER, IDENTITY_FILE, LOG_FOLDER, LogFooter, Mark, Transaction, log_name, log_number};
use crate::file::{Kind, seal, unseal};
use crate::{Store, StoreError};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfAbsent {
    Create,
    Refuse,
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// The most bytes of a transaction in one log block.
    pub block_bytes: usize,
    /// The most rows of one table that wait in the log for a data block.
    pub tail_rows: usize,
    /// A checkpoint is due after this many log blocks, or this many bytes of them and of files that were let go.
    pub log_blocks: u64,
    pub log_bytes: u64,
}

impl Limits {
    /// Opening a database reads every log block since the manifest, which takes far longer over a network.
    pub const LOCAL: Limits = Limits { block_bytes: 1 << 20, tail_rows: 8192, log_blocks: 256, log_bytes: 16 << 20 };
    pub const REMOTE: Limits = Limits { log_blocks: 64, ..Limits::LOCAL };
}

impl Journal {
    /// `zookeeper` is a `zk://` address. Without one, the processes of this machine use file locks.
    pub fn open(location: &str, zookeeper: Option<&str>, if_absent: IfAbsent) -> Result<Journal, StoreError> {
        let location = Location::parse(location)?;
        let limits = if location.is_remote() { Limits::REMOTE } else { Limits::LOCAL };
        let locks = |database: u64| match zookeeper {
            Some(url) => Ok(xdb_dfs::connect_locks(url, &format!("{database:016x}"))?),
            None => Ok(Arc::new(FileLocks::new(location.lock_folder(database)?)) as _),
        };
        let journal = Journal::open_on(location.connect_cached()?, locks, limits, if_absent);
        journal.map_err(|cause| StoreError::Open { location: location.to_string(), cause: Box::new(cause) })
    }

    /// `locks` is given the database's id.
    pub(crate) fn open_on(
        files: Arc<dyn FileSystem>,
        locks: impl FnOnce(u64) -> Result<Arc<dyn Locks>, StoreError>,
        limits: Limits,
        if_absent: IfAbsent,
    ) -> Result<Journal, StoreError> {
        let mut database = identity(&*files)?;
        if database.is_none() {
            let created = if if_absent == IfAbsent::Create && is_vacant(&*files)? { create(&*files) } else { Ok(()) };
            // Another process may have made the database meanwhile, and even purged what this one was writing.
            database = identity(&*files)?;
            match created {
                Err(_) if database.is_some() => files.sync(&[IDENTITY_FILE])?,
                outcome => outcome?,
            }
        }
        let database = database.ok_or(StoreError::NotADatabase)?;
        Ok(Journal { store: Store::with_log(files, limits.tail_rows), locks: locks(database)?, database, limits })
    }
}

fn identity(files: &dyn FileSystem) -> Result<Option<u64>, StoreError> {
    let contents = match files.read_all(IDENTITY_FILE) {
        Err(DfsError::Missing(_)) => return Ok(None),
        file => unseal(IDENTITY_FILE, file?, Kind::Identity)?,
    };
    let id = contents.first_chunk().ok_or_else(|| StoreError::damaged(IDENTITY_FILE, "it is too short"))?;
    Ok(Some(u64::from_le_bytes(*id)))
}

/// Whether there is nothing but what [`create`] leaves if it is cut short.
fn is_vacant(files: &dyn FileSystem) -> Result<bool, StoreError> {
    let all = |folder, allowed: &dyn Fn(&str) -> bool| {
        Ok::<_, DfsError>(files.list(folder)?.iter().all(|file| allowed(&file.name)))
    };
    let first_mark = Mark { epoch: 0, commit: 0 }.name();
    let is_draft = |name: &str| name.starts_with(IDENTITY_FILE) && name.ends_with(".tmp");
    Ok(all("", &|name| [LOG_FOLDER, HEAD_FOLDER, "lost+found/"].contains(&name) || is_draft(name))?
        && all(LOG_FOLDER, &|name| log_number(name) == Some(0))?
        && all(HEAD_FOLDER, &|name| name.starts_with(&first_mark))?)
}

/// Writes an empty manifest, and last the identity, so that a database never lacks a log. Any step may be repeated.
fn create(files: &dyn FileSystem) -> Result<(), StoreError> {
    let ensure = |name: &str, contents| match files.create(name, contents) {
        Err(DfsError::Exists(_)) => Ok(()),
        outcome => outcome,
    };
    let database = xdb_dfs::unique_id();
    let footer =
        LogFooter { database, number: 0, first: 0, epoch: 0, attempt: 0, commit_complete: true, manifest: true };
    ensure(&log_name(0), footer.write(&format::encode(&Transaction::default())))?;
    let (footer, _) = LogFooter::read(0, files.read_all(&log_name(0))?)?;
    files.sync(&[&log_name(0)])?;
    files.mark(None, &Mark { epoch: 0, commit: 0 }.name())?;
    Ok(ensure(IDENTITY_FILE, seal(footer.database.to_le_bytes().to_vec(), Kind::Identity))?)
}
