//! What a database remembers of its servers. All of it can be found out again, so none of it is part of a state.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustc_hash::FxHashMap;
use xdb_cluster::schema::{self, Binding, ServerTable};
use xdb_cluster::{Cluster, ClusterError, Failure, Flavor, Server, Stop};
use xdb_ir::catalog::{Table, TableId, TableName};
use xdb_ir::statement::Connection;
use xdb_ir::statistics::TableStatistics;
use xdb_sql::{Dialect, Emitter, Physical, Unsupported};

use crate::error::{Error, Fault};
use crate::pipeline::Run;

/// Statistics are kept until this share of a table's rows has changed.
const STALE_SHARE: f64 = 0.1;

pub(crate) struct Servers {
    pub(super) cluster: Arc<Cluster>,
    /// The number of the transaction that this process's log is about to decide, or 0.
    pub(super) undecided: Arc<AtomicU64>,
    /// By shard and connection.
    bindings: Mutex<FxHashMap<(TableId, Arc<str>), Bound>>,
    /// Each with the number of rows that changed since.
    statistics: Mutex<FxHashMap<TableId, (Arc<TableStatistics>, u64)>>,
}

struct Bound {
    declared: Arc<Table>,
    binding: Arc<Binding>,
}

/// The exact names of the tables that some SQL is going to use.
#[derive(Default)]
pub(super) struct Names(FxHashMap<TableId, Physical>);

impl Default for Servers {
    fn default() -> Servers {
        let cluster = Cluster::new(|flavor| dialect(flavor).session_settings());
        Servers { cluster, undecided: Arc::default(), bindings: Mutex::default(), statistics: Mutex::default() }
    }
}

impl Servers {
    /// Logs in, and then finishes the writes that a crash left unfinished and that this server can decide.
    pub(super) fn connect(&self, connection: &Connection, stop: &Stop) -> Result<(), Error> {
        self.cluster.forget(&connection.name);
        if let Err(error) = self.cluster.server(connection).and_then(|server| server.session(stop)) {
            self.cluster.forget(&connection.name);
            return Err(Error::from_cluster(error));
        }
        self.cluster.recover(stop);
        Ok(())
    }

    /// Checks a shard against the server's table of this name, and remembers that table for it.
    pub(super) fn bind(
        &self,
        shard: &Arc<Table>,
        name: &TableName,
        server: &Arc<Server>,
        stop: &Stop,
    ) -> Result<Arc<Binding>, ClusterError> {
        let missing = || ClusterError::new(Failure::Mismatch, format!("there is no table `{name}`"));
        let found = schema::find(&mut server.session(stop)?, name)?;
        self.bind_to(shard, &found.ok_or_else(|| missing().on(server.name()))?, server)
    }

    /// The same for a table that has been looked up.
    pub(super) fn bind_to(
        &self,
        shard: &Arc<Table>,
        found: &ServerTable,
        server: &Server,
    ) -> Result<Arc<Binding>, ClusterError> {
        let binding = Arc::new(found.bind(shard).map_err(|error| error.on(server.name()))?);
        let bound = Bound { declared: shard.clone(), binding: binding.clone() };
        lock(&self.bindings).insert((shard.id, server.name().clone()), bound);
        Ok(binding)
    }

    pub(super) fn forget(&self, table: &Arc<Table>) {
        let shards: Vec<TableId> = (0..table.shard_count()).map(|shard| table.shard(shard).id).collect();
        lock(&self.bindings).retain(|(id, _), _| !shards.contains(id));
        lock(&self.statistics).remove(&table.id);
    }

    pub(crate) fn statistics(&self, table: TableId) -> Option<Arc<TableStatistics>> {
        let known = lock(&self.statistics).get(&table).cloned();
        known
            .filter(|(statistics, changed)| *changed as f64 <= statistics.rows as f64 * STALE_SHARE)
            .map(|known| known.0)
    }

    pub(super) fn set_statistics(&self, table: TableId, statistics: Arc<TableStatistics>) {
        lock(&self.statistics).insert(table, (statistics, 0));
    }

    pub(super) fn note_change(&self, table: TableId, rows: u64) {
        lock(&self.statistics).entry(table).and_modify(|(_, changed)| *changed += rows);
    }
}

impl Run<'_> {
    pub(super) fn stop(&self) -> Stop {
        let cancel = self.cancel.clone();
        Stop::when(move || cancel.is_cancelled())
    }

    pub(super) fn server(&self, name: &str) -> Result<Arc<Server>, ClusterError> {
        let unknown = || ClusterError::new(Failure::Settings, format!("there is no connection `{name}`"));
        let server = self.shared.servers.cluster.server(self.state.catalog.connection(name).ok_or_else(unknown)?)?;
        if let Some(transaction) = super::decisions::last(self.state, server.name()) {
            server.expect(transaction);
        }
        Ok(server)
    }

    pub(super) fn dialect(&self, server: &Arc<Server>) -> Result<Dialect, ClusterError> {
        Ok(dialect(server.profile(&self.stop())?.flavor))
    }

    pub(super) fn binding(&self, shard: &Arc<Table>, server: &Arc<Server>) -> Result<Arc<Binding>, ClusterError> {
        let servers = &self.shared.servers;
        if let Some(bound) = lock(&servers.bindings).get(&(shard.id, server.name().clone()))
            && bound.declared == *shard
        {
            return Ok(bound.binding.clone());
        }
        let binding = servers.bind(shard, &shard.name, server, &self.stop())?;
        // Whoever made the table may have partitioned it anew since it was adopted.
        super::labels::check_declared(self, shard.id, server, &binding.target.table)
            .inspect_err(|_| drop(lock(&servers.bindings).remove(&(shard.id, server.name().clone()))))?;
        Ok(binding)
    }

    /// The table's columns that some server has in a type with no FunSQL form: each position, type and connection.
    pub(super) fn unreadable(&self, table: &Arc<Table>) -> Vec<(usize, String, Arc<str>)> {
        let mut found = Vec::new();
        for index in 0..table.shard_count() {
            let shard = table.shard(index);
            for server in table.connections(index).iter().filter_map(|name| self.server(name).ok()) {
                // Whoever needs a server that cannot be reached reports that.
                let binding = (!server.is_suspect()).then(|| self.binding(&shard, &server).ok()).flatten();
                let columns = binding.iter().flat_map(|binding| binding.unreadable.iter().cloned());
                found.extend(columns.map(|(position, spelling)| (position, spelling, server.name().clone())));
            }
        }
        found
    }
}

impl Names {
    pub fn of(table: TableId, binding: &Binding) -> Names {
        let mut names = Names::default();
        names.add(table, &binding.target);
        names
    }

    pub fn add(&mut self, table: TableId, target: &xdb_cluster::Target) {
        self.0.insert(table, Physical { name: target.table.clone(), columns: target.columns.clone() });
    }

    pub fn emit<T>(
        &self,
        dialect: Dialect,
        write: impl FnOnce(Emitter<'_>) -> Result<T, Unsupported>,
    ) -> Result<T, Unsupported> {
        write(crate::script::emitter(dialect).with_tables(&|table| self.0.get(&table.id).cloned()))
    }
}

impl Error {
    pub(super) fn from_cluster(error: ClusterError) -> Error {
        let fault = match error.failure {
            Failure::Cancelled => return Error::cancelled(),
            Failure::Value(kind) => match xdb_sql::raised_error(&error.message) {
                Some(raised) => return Error::from_scalar(raised),
                None => Fault::Value(kind),
            },
            Failure::NotNull => Fault::NotNull,
            Failure::DuplicateKey => Fault::DuplicateKey,
            Failure::Settings | Failure::Unreachable => Fault::Connection,
            Failure::TimedOut => Fault::Timeout,
            Failure::Refused => Fault::Server,
            Failure::Mismatch => Fault::Mismatch,
            Failure::Unrepresentable => Fault::Unrepresentable,
            Failure::Resources => Fault::Limit,
        };
        Error::new(fault, error.to_string())
    }

    pub(super) fn refused_by(server: &Server, reason: Unsupported) -> Error {
        Error::new(Fault::NotSupported, format!("connection `{}`: {reason}", server.name()))
    }
}

/// Lets `?` pass on the connectors' errors without a public conversion from their type.
pub(super) trait OrFail<T> {
    fn or_fail(self) -> Result<T, Error>;
}

impl<T> OrFail<T> for Result<T, ClusterError> {
    fn or_fail(self) -> Result<T, Error> {
        self.map_err(Error::from_cluster)
    }
}

pub(super) fn dialect(flavor: Flavor) -> Dialect {
    match flavor {
        Flavor::Postgres => Dialect::Postgres,
        Flavor::MySql => Dialect::MySql,
        Flavor::MariaDb => Dialect::MariaDb,
    }
}

/// The maps are changed in single steps, so they are whole even after a panic.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
