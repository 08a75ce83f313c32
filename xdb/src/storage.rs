//! Joins a database's state to its log: what other processes committed comes in, and what this one does goes out.
//!
//! A database in memory has no log, and takes the same steps without one.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustc_hash::FxHashSet;
use xdb_exec::Cancel;
use xdb_frontend::Catalog;
use xdb_ir::catalog::{Placement, Table};
use xdb_store::{Contents, Head, Journal, News, Record, Records, Remake, Suspicion, WriteLock};

use crate::database::{Shared, State, WriteTurn};
use crate::error::{Error, Fault};
use crate::guard::guarded;
use crate::{Database, Options, views};

/// What [`verify`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verification {
    /// The blocks of the log that were read, with the manifest.
    pub log_blocks: u64,
    /// The other files that the latest commit uses.
    pub data_files: u64,
    /// Their size.
    pub data_bytes: u64,
    /// One for each of them that is missing or damaged, naming it.
    pub problems: Vec<Error>,
}

/// The sole right to commit, among this process's sessions and among processes, until it is dropped.
pub(crate) struct Writer<'a> {
    shared: &'a Shared,
    /// The latest state, which nobody else can replace.
    pub state: Arc<State>,
    lock: Option<WriteLock>,
    _turn: WriteTurn<'a>,
}

/// Reads every file that the database at `location` uses, and tests its checksums. Others may go on using it.
///
/// It fails if there is no database there, or if its log cannot be read.
pub fn verify(location: &str, options: Options) -> Result<Verification, Error> {
    examine(&Database::open_with(location, options.must_exist())?.0)
}

/// Rebuilds each missing or damaged index, and each file that a storage view has another replica of. It then does as
/// [`verify`].
pub fn repair(location: &str, options: Options) -> Result<Verification, Error> {
    let Database(shared) = Database::open_with(location, options.must_exist())?;
    guarded(|| views::mend::repair(&shared, &Cancel::default(), Suspicion::All))?;
    examine(&shared)
}

fn examine(shared: &Shared) -> Result<Verification, Error> {
    let state = shared.state();
    let (journal, head) = shared.log(&state).ok_or_else(|| Error::new(Fault::Internal, "a database has no log"))?;
    let xdb_store::Verification { log_blocks, data_files, data_bytes, problems } =
        guarded(|| Ok(shared.workers.install(|| journal.verify(head))))?;
    Ok(Verification {
        log_blocks,
        data_files,
        data_bytes,
        problems: problems.into_iter().map(Error::from_store).collect(),
    })
}

impl State {
    pub fn load(journal: &Journal) -> Result<State, Error> {
        State::default().with_news(journal.load().map_err(Error::from_store)?)
    }

    fn with_news(&self, news: News) -> Result<State, Error> {
        let catalog = if *news.records() == self.records {
            self.catalog.clone()
        } else {
            let records = news.records().iter().map(|(name, record)| (name.as_str(), &*record.bytes));
            self.catalog.restore(records).map_err(|reason| Error::new(Fault::Storage, reason))?
        };
        let tables = declared_tables(&catalog, news.records())?;
        Ok(State::at(catalog, news.into_head(tables.iter()).map_err(Error::from_store)?))
    }

    fn at(catalog: Catalog, head: Head) -> State {
        let Contents { records, tables } = head.contents().clone();
        State { catalog, tables, records, head: Some(head) }
    }

    /// Lets go of the rows of tables that were dropped, in whatever way. A log that kept any could not be opened.
    pub fn forget_undeclared(&mut self) -> Result<(), Error> {
        let declared: FxHashSet<_> =
            declared_tables(&self.catalog, &self.records)?.iter().map(|table| table.id).collect();
        self.tables.retain(|id, _| declared.contains(id));
        Ok(())
    }

    /// Brings the records of declarations up to date with the catalog, which was `before`.
    pub fn record_declarations(&mut self, before: &Catalog) -> Result<(), Error> {
        let changes = self.catalog.record_changes(before).map_err(|reason| Error::new(Fault::NotSupported, reason))?;
        for (name, bytes) in changes {
            let records = Arc::make_mut(&mut self.records);
            match bytes {
                Some(bytes) => records.insert(name, Record { bytes: bytes.into(), files: Vec::new() }),
                None => records.remove(&name),
            };
        }
        Ok(())
    }
}

/// Every table that may have rows in the database's own blocks.
fn declared_tables(catalog: &Catalog, records: &Records) -> Result<Vec<Arc<Table>>, Error> {
    Ok(catalog.tables().flat_map(local_shards).chain(views::stored_parts(records)?).collect())
}

/// The parts of a table that are in the database's own blocks.
pub(crate) fn local_shards(table: &Arc<Table>) -> impl Iterator<Item = Arc<Table>> {
    (0..table.shard_count()).map(|shard| table.shard(shard)).filter(|shard| shard.placement == Placement::Local)
}

impl Shared {
    /// A state that has every commit of any process that ended before this call. It waits for no writer.
    pub fn latest(&self) -> Result<Arc<State>, Error> {
        if self.has_write_lock.load(Ordering::SeqCst) {
            return Ok(self.state());
        }
        let state = self.state();
        let Some((journal, head)) = self.log(&state) else { return Ok(state) };
        match journal.catch_up(head).map_err(Error::from_store)? {
            Some(news) => Ok(self.publish(state.with_news(news)?)),
            None => Ok(state),
        }
    }

    /// Whether a writer would have to wait now.
    pub fn has_writer(&self) -> bool {
        let impatient = Cancel::default();
        impatient.cancel();
        self.writer(&impatient).is_err_and(|error| error.is_cancelled())
    }

    /// Waits for the writers that came earlier.
    pub fn writer(&self, cancel: &Cancel) -> Result<Writer<'_>, Error> {
        let turn = self.write_turn(cancel)?;
        let lock = self.journal.as_ref().map(|journal| journal.lock(&|| cancel.is_cancelled()));
        let lock = lock.transpose().map_err(Error::from_store)?;
        let state = self.latest()?;
        self.has_write_lock.store(true, Ordering::SeqCst);
        Ok(Writer { shared: self, state, lock, _turn: turn })
    }

    fn log<'a>(&'a self, state: &'a State) -> Option<(&'a Journal, &'a Head)> {
        self.journal.as_ref().zip(state.head.as_ref())
    }
}

impl Writer<'_> {
    /// Makes `next`, which comes from [`Writer::state`], durable and then visible.
    pub fn commit(mut self, next: State) -> Result<(), Error> {
        let (Some((journal, head)), Some(lock)) = (self.shared.log(&self.state), &self.lock) else {
            self.shared.publish(next);
            return Ok(());
        };
        let State { catalog, tables, records, head: earlier } = next;
        let head = journal.commit(lock, head, Contents { records, tables }).map_err(Error::from_store)?;
        let is_due = journal.is_checkpoint_due(&head);
        drop(earlier);
        self.state = self.shared.publish(State::at(catalog, head));
        if is_due {
            // The commit stands whatever happens now, and the next one will try again.
            let _ = self.checkpoint(Remake::Worthwhile);
        }
        Ok(())
    }

    pub fn checkpoint(mut self, remake: Remake) -> Result<(), Error> {
        let (Some(journal), Some(head), Some(lock)) = (&self.shared.journal, &self.state.head, &self.lock) else {
            return Ok(());
        };
        let head = self.shared.workers.install(|| journal.checkpoint(lock, head, remake)).map_err(Error::from_store)?;
        // This lets go of the old state, so that its files can be purged too.
        self.state = self.shared.publish(State::at(self.state.catalog.clone(), head.clone()));
        journal.purge(&head).map_err(Error::from_store)
    }
}

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        self.shared.has_write_lock.store(false, Ordering::SeqCst);
    }
}
