//! The servers that a database knows, each with a pool of connections.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::{Duration, Instant};

use xdb_ir::statement::Connection;
use xdb_ir::{Value, partition};

use crate::address::Address;
use crate::link::Link;
use crate::mysql::MySql;
use crate::postgres::Postgres;
use crate::{Arbiter, ClusterError, Failure, Flavor, Result, Session, Stop, lock, recovery};

/// How long a server that failed or lagged is passed over for its replicas.
const SUSPICION: Duration = Duration::from_secs(30);

pub struct Cluster {
    /// The statements that prepare each new connection.
    settings: fn(Flavor) -> Vec<String>,
    servers: Mutex<Vec<Arc<Server>>>,
    arbiter: OnceLock<Arc<dyn Arbiter>>,
}

pub struct Server {
    connection: Connection,
    pub(crate) address: Address,
    pub(crate) cluster: Weak<Cluster>,
    settings: fn(Flavor) -> Vec<String>,
    profile: OnceLock<Profile>,
    idle: Mutex<Vec<Box<dyn Link>>>,
    suspected: Mutex<Option<Instant>>,
    /// Whether it may hold a prepared transaction that nobody is going to finish.
    pub(crate) in_doubt: AtomicBool,
    pub(crate) has_commit_log: AtomicBool,
    /// The last transaction on it that the arbiter is known to have committed.
    decided: AtomicU64,
}

/// What a server is, and what it lets this login do.
#[derive(Clone, Copy, Debug)]
pub struct Profile {
    pub flavor: Flavor,
    pub temporary_tables: bool,
    pub prepared_transactions: bool,
}

impl Cluster {
    pub fn new(settings: fn(Flavor) -> Vec<String>) -> Arc<Cluster> {
        Arc::new(Cluster { settings, servers: Mutex::default(), arbiter: OnceLock::new() })
    }

    /// Lets recovery finish the transactions that this arbiter decides. Only the first call counts.
    pub fn set_arbiter(&self, arbiter: Arc<dyn Arbiter>) {
        self.arbiter.get_or_init(|| arbiter);
    }

    pub fn arbiter(&self) -> Option<&Arc<dyn Arbiter>> {
        self.arbiter.get()
    }

    /// The server that the connection describes. This does not connect to it.
    pub fn server(self: &Arc<Self>, connection: &Connection) -> Result<Arc<Server>> {
        let mut servers = lock(&self.servers);
        if let Some(server) = servers.iter().find(|server| server.connection == *connection) {
            return Ok(server.clone());
        }
        let server = Arc::new(Server {
            address: Address::parse(connection).map_err(|error| error.on(&connection.name))?,
            connection: connection.clone(),
            cluster: Arc::downgrade(self),
            settings: self.settings,
            profile: OnceLock::new(),
            idle: Mutex::default(),
            suspected: Mutex::default(),
            in_doubt: AtomicBool::new(true),
            has_commit_log: AtomicBool::new(false),
            decided: AtomicU64::new(0),
        });
        servers.retain(|old| old.name() != server.name());
        servers.push(server.clone());
        Ok(server)
    }

    /// Closes the idle connections of this name. Those in use close when their work ends.
    pub fn forget(&self, name: &str) {
        lock(&self.servers).retain(|server| &**server.name() != name);
    }

    /// Finishes what crashes left prepared, as far as the servers that are known and reachable allow.
    pub fn recover(&self, stop: &Stop) {
        for server in self.servers().iter().filter(|server| server.in_doubt.load(Ordering::Relaxed)) {
            drop(server.session(stop));
        }
    }

    pub(crate) fn servers(&self) -> Vec<Arc<Server>> {
        lock(&self.servers).clone()
    }
}

impl Server {
    pub fn name(&self) -> &Arc<str> {
        &self.connection.name
    }

    /// A connection for the caller alone, whose calls give up as `stop` says.
    pub fn session(self: &Arc<Self>, stop: &Stop) -> Result<Session> {
        stop.check()?;
        if self.in_doubt.swap(false, Ordering::Relaxed) {
            let settled = recovery::settle(self, stop);
            self.in_doubt.fetch_or(!matches!(settled, Ok(true)), Ordering::Relaxed);
            settled?;
        }
        self.session_in_doubt(stop)
    }

    /// Notes the arbiter's last commit that has a branch here. If that is news, the next session checks that it is finished.
    pub fn expect(&self, transaction: u64) {
        if self.decided.swap(transaction, Ordering::Relaxed) != transaction {
            self.in_doubt.store(true, Ordering::Relaxed);
        }
    }

    /// It connects if that has not happened yet.
    pub fn profile(self: &Arc<Self>, stop: &Stop) -> Result<Profile> {
        self.known_profile().map_or_else(|| Ok(self.session(stop)?.profile()), Ok)
    }

    /// `None` if the server has never been reached.
    pub fn known_profile(&self) -> Option<Profile> {
        self.profile.get().copied()
    }

    /// Whether the two are spelled as one database, whatever their names and logins.
    pub fn is_same_database(&self, other: &Server) -> bool {
        let (ours, theirs) = (&self.address, &other.address);
        (&ours.host, ours.port, &ours.database) == (&theirs.host, theirs.port, &theirs.database)
    }

    /// Whether the server failed or lagged a short while ago.
    pub fn is_suspect(&self) -> bool {
        lock(&self.suspected).is_some_and(|since| since.elapsed() < SUSPICION)
    }

    /// Names the server in prepared transactions, for other processes too. The user decides where tables are found.
    pub(crate) fn identity(&self) -> u64 {
        let Address { host, port, database, user, .. } = &self.address;
        let database = database.as_deref().unwrap_or_default();
        partition::hash(&[Value::text(host), Value::Int((*port).into()), Value::text(database), Value::text(user)])
    }

    pub(crate) fn suspect(&self) {
        *lock(&self.suspected) = Some(Instant::now());
    }

    /// A session, without first finishing what is left prepared.
    pub(crate) fn session_in_doubt(self: &Arc<Self>, stop: &Stop) -> Result<Session> {
        let stop_connecting = stop.within(Some(self.address.connect_timeout));
        let (link, profile) = self.link(&stop_connecting).map_err(|error| {
            if matches!(error.failure, Failure::Cancelled | Failure::Settings | Failure::Resources) {
                return error.on(self.name());
            }
            self.suspect();
            let Address { host, port, .. } = &self.address;
            ClusterError::new(Failure::Unreachable, format!("cannot connect to {host}:{port}: {error}")).on(self.name())
        })?;
        Ok(Session::new(self.clone(), link, profile, stop.clone()))
    }

    pub(crate) fn take_back(&self, link: Box<dyn Link>) {
        let mut idle = lock(&self.idle);
        if idle.len() < self.address.parallel {
            idle.push(link);
        }
    }

    fn link(&self, stop: &Stop) -> Result<(Box<dyn Link>, Profile)> {
        let pooled = lock(&self.idle).pop();
        if let (Some(mut link), Some(&profile)) = (pooled, self.profile.get()) {
            // The server may have closed the connection since, or restarted.
            if link.execute("SELECT 1", stop).is_ok() {
                return Ok((link, profile));
            }
            stop.check()?;
            lock(&self.idle).clear();
        }
        let mut link: Box<dyn Link> = match self.address.flavor {
            Flavor::Postgres => Box::new(Postgres::connect(&self.address, stop)?),
            Flavor::MySql | Flavor::MariaDb => Box::new(MySql::connect(&self.address, stop)?),
        };
        let profile = match self.profile.get() {
            Some(&profile) => profile,
            None => read_profile(&mut *link, self.address.flavor, stop)?,
        };
        for setting in (self.settings)(profile.flavor) {
            link.execute(&setting, stop)?;
        }
        if profile.flavor == Flavor::Postgres {
            // This makes the server stop work for a client that died. Old versions and some systems refuse it.
            let _ = link.execute("SET client_connection_check_interval = 1000", stop);
        }
        Ok((link, *self.profile.get_or_init(|| profile)))
    }
}

fn read_profile(link: &mut dyn Link, spelled: Flavor, stop: &Stop) -> Result<Profile> {
    let mut holds = |test: &str| {
        let rows = link.texts(&format!("SELECT 1 FROM (SELECT 1) one WHERE {test}"), stop)?;
        Ok(!rows.is_empty())
    };
    if spelled == Flavor::Postgres {
        return Ok(Profile {
            flavor: spelled,
            temporary_tables: holds(
                "has_database_privilege(current_database(), 'TEMP') \
                 AND current_setting('transaction_read_only') = 'off'",
            )?,
            prepared_transactions: holds("current_setting('max_prepared_transactions') <> '0'")?,
        });
    }
    let flavor = if holds("version() LIKE '%MariaDB%'")? { Flavor::MariaDb } else { Flavor::MySql };
    let temporary_tables = match link.execute("CREATE TEMPORARY TABLE xdb_probe (n INT)", stop) {
        Err(error) if error.failure == Failure::Refused => false,
        created => created.and_then(|_| link.execute("DROP TEMPORARY TABLE xdb_probe", stop)).map(|_| true)?,
    };
    Ok(Profile { flavor, temporary_tables, prepared_transactions: true })
}
