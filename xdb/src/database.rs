//! What sessions share: the current state, the turn to replace it, and the threads and memory that queries use.
//!
//! A [`State`] never changes. A reader keeps the one that it started with; a writer builds the next from the current
//! one while it has the turn, and publishes it only if its statement succeeded.

use std::num::NonZeroUsize;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{fmt, thread};

use rustc_hash::FxHashMap;
use xdb_exec::{Cancel, MemoryBudget, Workers};
use xdb_frontend::Catalog;
use xdb_ir::catalog::{Table, TableId};
use xdb_ir::scalar::FunctionTable;
use xdb_ir::statistics::{Statistics, TableStatistics};
use xdb_store::{Head, IfAbsent, Journal, Records, Snapshot, Store};

use crate::advice::Recorder;
use crate::cluster::Servers;
use crate::error::{Error, Fault};
use crate::guard::guarded;
use crate::views::{Definitions, Wholes};
use crate::{Policy, ScalarFunction, Session, TableFunction};

/// How soon a writer that waits for its turn notices that it was cancelled.
const CANCEL_POLL: Duration = Duration::from_millis(20);

/// Tables, views and functions, shared by any number of [`Session`]s on any threads. Clones are the same database.
///
/// Each statement sees the database as it was when the statement began, and takes effect wholly or not at all.
/// Statements that only read never wait. Those that write take turns.
#[derive(Clone)]
pub struct Database(pub(crate) Arc<Shared>);

/// The resources that a [`Database`] may use.
#[derive(Clone, Debug, Default)]
pub struct Options {
    threads: Option<NonZeroUsize>,
    memory_limit: Option<usize>,
    locks: Option<String>,
    must_exist: bool,
    policy: Policy,
}

pub(crate) struct Shared {
    pub workers: Workers,
    pub memory: Arc<MemoryBudget>,
    pub store: Store,
    pub servers: Servers,
    pub files: xdb_files::Files,
    pub snapshots: crate::external::Snapshots,
    pub policy: xdb_passes::Policy,
    pub definitions: Definitions,
    pub wholes: Wholes,
    pub recorder: Arc<Recorder>,
    /// The log, unless the database is in memory.
    pub journal: Option<Journal>,
    /// Whether a session here is the writer and has caught up, so that the log can hold nothing newer than `state`.
    pub has_write_lock: AtomicBool,
    /// Locked only to copy or replace the pointer.
    state: Mutex<Arc<State>>,
    published: Condvar,
    has_writer: Mutex<bool>,
    writer_left: Condvar,
}

#[derive(Clone, Default)]
pub(crate) struct State {
    pub catalog: Catalog,
    /// The rows of each of the catalog's local tables.
    pub tables: FxHashMap<TableId, Snapshot>,
    /// Whatever else is committed with the rows. Where there is a log, that includes the catalog.
    pub records: Arc<Records>,
    /// The commit that this state is, or comes from.
    pub head: Option<Head>,
}

/// The sole right to write among this process's sessions, until it is dropped.
pub(crate) struct WriteTurn<'a>(&'a Shared);

impl Database {
    /// An empty database that uses all cores and has no memory limit.
    pub fn in_memory() -> Result<Database, Error> {
        Database::with_options(Options::new())
    }

    /// An empty database in memory. It fails if its threads cannot be started.
    pub fn with_options(options: Options) -> Result<Database, Error> {
        Database::new(options, None, State::default())
    }

    /// The database at a location, which is a folder, `hdfs://host:port/path` or `s3://bucket/path`.
    ///
    /// If the location is absent or empty, a database is made there. Any number of processes may have it open.
    ///
    /// ```
    /// # let scratch = tempfile::tempdir().unwrap();
    /// # let folder = scratch.path().to_str().unwrap();
    /// xdb::Database::open(folder)?.session().execute("CREATE TABLE t AS SELECT 1 AS n")?;
    /// let tables = xdb::Database::open(folder)?.session().execute("SELECT n FROM t")?;
    /// assert_eq!(tables[0].rows().count(), 1);
    /// # Ok::<(), xdb::Error>(())
    /// ```
    pub fn open(location: &str) -> Result<Database, Error> {
        Database::open_with(location, Options::new())
    }

    /// As [`Database::open`], with other resources or locks.
    pub fn open_with(location: &str, options: Options) -> Result<Database, Error> {
        let if_absent = if options.must_exist { IfAbsent::Refuse } else { IfAbsent::Create };
        guarded(|| {
            let journal = Journal::open(location, options.locks.as_deref(), if_absent).map_err(Error::from_store)?;
            let state = State::load(&journal)?;
            Database::new(options, Some(journal), state)
        })
    }

    fn new(options: Options, journal: Option<Journal>, state: State) -> Result<Database, Error> {
        let memory = options.memory_limit.map_or_else(MemoryBudget::unlimited, |bytes| MemoryBudget::new(bytes as u64));

        let threads = options.threads.or_else(|| thread::available_parallelism().ok()).unwrap_or(NonZeroUsize::MIN);
        let shared = Arc::new(Shared {
            workers: Workers::new(threads).map_err(Error::from_exec)?,
            store: crate::memory::store(journal.as_ref(), memory.clone()),
            memory,
            servers: Servers::default(),
            files: xdb_files::Files::default(),
            snapshots: crate::external::Snapshots::default(),
            policy: options.policy.for_passes(),
            definitions: Definitions::default(),
            wholes: Wholes::default(),
            recorder: Arc::default(),
            journal,
            has_write_lock: AtomicBool::new(false),
            state: Mutex::new(Arc::new(state)),
            published: Condvar::new(),
            has_writer: Mutex::new(false),
            writer_left: Condvar::new(),
        });
        crate::cluster::decisions::attach(&shared);
        Ok(Database(shared))
    }

    /// A new session, which keeps the database alive.
    pub fn session(&self) -> Session {
        Session::new(self.clone())
    }

    /// Adds a function for the statements that start after this call. One name may have several parameter lists.
    pub fn register_scalar(&self, function: ScalarFunction) {
        self.change_functions(|functions| functions.register(function.into_ir()));
    }

    /// Adds a table function for the statements that start after this call.
    pub fn register_table(&self, function: TableFunction) {
        self.change_functions(|functions| functions.register_table(function.0));
    }

    /// Adds a source of data files, for the locations that start with `scheme://`.
    pub fn register_source(&self, scheme: &str, source: impl crate::FileSource + 'static) {
        self.0.files.add_source(scheme, Arc::new(source));
    }

    /// Adds a format of data files. Its name is both a value for the `format` option and an extension.
    pub fn register_format(&self, name: &str, format: impl crate::FileFormat + 'static) {
        self.0.files.add_format(name, Arc::new(format));
    }

    fn change_functions(&self, change: impl FnOnce(&mut FunctionTable)) {
        let mut state = lock(&self.0.state);
        let mut functions = state.catalog.functions().clone();
        change(&mut functions);
        *state = Arc::new(State { catalog: state.catalog.with_functions(functions), ..State::clone(&state) });
    }
}

impl Options {
    /// Sets what plans over tables on several servers are chosen for.
    pub fn policy(self, policy: Policy) -> Options {
        Options { policy, ..self }
    }

    /// All cores, and no memory limit.
    pub fn new() -> Options {
        Options::default()
    }

    /// Makes opening fail where there is no database, instead of making one.
    pub fn must_exist(self) -> Options {
        Options { must_exist: true, ..self }
    }

    /// The number of threads that run queries, for all sessions together.
    pub fn threads(self, threads: NonZeroUsize) -> Options {
        Options { threads: Some(threads), ..self }
    }

    /// The most bytes that running queries and the tables in memory may hold together. The rest spills to disk.
    pub fn memory_limit(self, bytes: usize) -> Options {
        Options { memory_limit: Some(bytes), ..self }
    }

    /// Takes a stored database's locks from ZooKeeper, at `zk://host:port[,host:port…][/path]`, instead of from this
    /// machine's file locks. All the processes that use one database should be given the same.
    pub fn locks(self, url: impl Into<String>) -> Options {
        Options { locks: Some(url.into()), ..self }
    }
}

impl Shared {
    pub fn state(&self) -> Arc<State> {
        lock(&self.state).clone()
    }

    /// Makes a state the current one, unless a later commit already is, and gives the one that is.
    pub fn publish(&self, state: State) -> Arc<State> {
        let mut current = lock(&self.state);
        if current.head.as_ref().zip(state.head.as_ref()).is_some_and(|(current, new)| current.is_after(new)) {
            return current.clone();
        }
        let state = Arc::new(State { catalog: state.catalog.with_functions_of(&current.catalog), ..state });
        // The old state may own much memory, so it is freed after the lock is released.
        let _old = std::mem::replace(&mut *current, state.clone());
        drop(current);
        self.published.notify_all();
        self.wholes.forget_dropped(&state);
        state
    }

    /// Returns once this process has a later state than `seen`, or `stop` is set, or the time is up.
    pub fn wait_for_commit(&self, seen: &Arc<State>, time: Duration, stop: &Cancel) {
        let is_waiting = |current: &mut Arc<State>| Arc::ptr_eq(current, seen) && !stop.is_cancelled();
        drop(self.published.wait_timeout_while(lock(&self.state), time, is_waiting));
    }

    pub fn write_turn(&self, cancel: &Cancel) -> Result<WriteTurn<'_>, Error> {
        let mut has_writer = lock(&self.has_writer);
        while *has_writer {
            if cancel.is_cancelled() {
                return Err(Error::cancelled());
            }
            (has_writer, _) =
                self.writer_left.wait_timeout(has_writer, CANCEL_POLL).unwrap_or_else(PoisonError::into_inner);
        }
        *has_writer = true;
        Ok(WriteTurn(self))
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.journal.iter().for_each(|journal| self.recorder.save(journal));
    }
}

impl Drop for WriteTurn<'_> {
    fn drop(&mut self) {
        *lock(&self.0.has_writer) = false;
        self.0.writer_left.notify_one();
    }
}

impl State {
    pub fn snapshot(&self, table: &Table) -> Result<&Snapshot, Error> {
        let missing = || Error::new(Fault::Internal, format!("the table `{}` has no storage", table.name));
        self.tables.get(&table.id).ok_or_else(missing)
    }
}

impl Statistics for State {
    fn table(&self, table: TableId) -> Option<Arc<TableStatistics>> {
        // Statistics only steer the plan. A table that cannot be read fails the query when it is scanned.
        self.tables.get(&table)?.statistics().ok()
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database").finish_non_exhaustive()
    }
}

/// What these locks guard is replaced in one assignment, so it is whole even after a panic.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
