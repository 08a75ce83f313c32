//! Finishes the transactions that a crash left prepared.
//!
//! A prepared branch's name says which server decides it. That server's commit log has the transaction's row if it
//! committed, and has it locked while its coordinator is still at work. So XDB needs no storage of its own for this,
//! and any process that knows both connections can recover. A write that also changes a stored database is decided by
//! that database's own commit instead, which an [`Arbiter`] reports.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};
use std::{fmt, thread};

use itertools::Itertools;

use crate::wait::POLL;
use crate::{ClusterError, Failure, Flavor, Result, Server, Session, Stop};

pub const LOG_TABLE: &str = "xdb_commit_log";

const SETTLING_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BranchId {
    /// The identity of the server or the arbiter whose commit decides.
    pub decider: u64,
    pub transaction: u64,
    pub branch: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Committed,
    RolledBack,
    Running,
}

/// Something other than a server, whose own commit decides the transactions that it takes part in.
pub trait Arbiter: Send + Sync {
    /// It is the same for every process.
    fn identity(&self) -> u64;
    /// Only [`Verdict::Running`] may change later.
    fn verdict(&self, transaction: u64) -> Verdict;
}

pub fn create_log(server: &Arc<Server>, stop: &Stop) -> Result<()> {
    if server.has_commit_log.load(Ordering::Relaxed) {
        return Ok(());
    }
    let mut session = server.session(stop)?;
    if session.execute(&format!("SELECT 1 FROM {LOG_TABLE} LIMIT 0")).is_err() {
        let engine = if session.flavor() == Flavor::Postgres { "" } else { " ENGINE = InnoDB" };
        match session.execute(&format!("CREATE TABLE IF NOT EXISTS {LOG_TABLE} (id CHAR(16) PRIMARY KEY){engine}")) {
            // Another process is making it at this moment.
            Err(error) if error.failure == Failure::DuplicateKey => {}
            created => drop(created?),
        }
    }
    server.has_commit_log.store(true, Ordering::Relaxed);
    Ok(())
}

/// Finishes the server's prepared branches, and says whether none is left. It fails if the server cannot be reached,
/// or if a branch's decider cannot, since the server's tables may then lack a write that others have.
pub fn settle(server: &Arc<Server>, stop: &Stop) -> Result<bool> {
    let mut session = server.session_in_doubt(stop)?;
    let branches = match prepared(&mut session) {
        // A login that may not list them may not finish them either.
        Err(error) if error.failure == Failure::Refused => return Ok(true),
        listed => listed?,
    };
    let cluster = server.cluster.upgrade();
    let known = cluster.as_ref().map(|cluster| cluster.servers()).unwrap_or_default();
    let arbiter = cluster.as_ref().and_then(|cluster| cluster.arbiter());
    let mut settled = true;
    for id in branches {
        let arbiter = arbiter.filter(|arbiter| arbiter.identity() == id.decider);
        let decider = known.iter().find(|server| server.identity() == id.decider);
        let arbitrated = arbiter.map(|arbiter| Ok(arbiter.verdict(id.transaction)));
        settled &= match arbitrated.or_else(|| Some(verdict(decider?, id, stop))) {
            Some(Ok(verdict @ (Verdict::Committed | Verdict::RolledBack))) => {
                session.execute(&id.ending(session.flavor(), verdict == Verdict::Committed)).is_ok()
            }
            Some(Err(error)) if error.failure == Failure::Unreachable => {
                let message = format!("an interrupted write cannot be finished without {error}");
                return Err(ClusterError::new(Failure::Unreachable, message).on(server.name()));
            }
            _ => false,
        };
    }
    Ok(settled)
}

/// Finishes every earlier branch that the arbiter decides, after which it may forget them. It fails if one is left.
pub fn settle_before(server: &Arc<Server>, next: BranchId, stop: &Stop) -> Result<()> {
    let is_earlier = |id: &BranchId| id.decider == next.decider && id.transaction != next.transaction;
    // A branch cannot be finished while another session still has it, as that of its own coordinator may.
    let deadline = Instant::now() + SETTLING_TIME;
    while prepared(&mut server.session_in_doubt(stop)?)?.iter().any(is_earlier) {
        if Instant::now() > deadline {
            let message = "an earlier write is still prepared, and could not be finished";
            return Err(ClusterError::new(Failure::Refused, message).on(server.name()));
        }
        if !settle(server, stop)? {
            thread::sleep(POLL);
        }
    }
    Ok(())
}

fn prepared(session: &mut Session) -> Result<Vec<BranchId>> {
    let rows = session.texts(match session.flavor() {
        Flavor::Postgres => "SELECT gid FROM pg_prepared_xacts WHERE database = current_database()",
        Flavor::MySql | Flavor::MariaDb => "XA RECOVER",
    })?;
    Ok(rows.iter().filter_map(|row| BranchId::parse(row.last()?.as_deref()?)).collect())
}

/// Tries to add the transaction's row to the decider's log, which shows whether it is there or locked.
pub fn verdict(decider: &Arc<Server>, id: BranchId, stop: &Stop) -> Result<Verdict> {
    let mut session = decider.session_in_doubt(stop)?;
    // Closing the session takes the row back.
    session.reusable = false;
    session.execute(match session.flavor() {
        Flavor::Postgres => "SET lock_timeout = 1000",
        Flavor::MySql | Flavor::MariaDb => "SET innodb_lock_wait_timeout = 1",
    })?;
    session.execute("BEGIN")?;
    match session.execute(&id.log_entry()) {
        Ok(_) => Ok(Verdict::RolledBack),
        Err(error) if error.failure == Failure::DuplicateKey => Ok(Verdict::Committed),
        Err(error) if error.failure == Failure::TimedOut => Ok(Verdict::Running),
        Err(error) => Err(error),
    }
}

impl BranchId {
    pub fn log_entry(self) -> String {
        format!("INSERT INTO {LOG_TABLE} VALUES ('{:016x}')", self.transaction)
    }

    pub fn log_removal(self) -> String {
        format!("DELETE FROM {LOG_TABLE} WHERE id = '{:016x}'", self.transaction)
    }

    /// The statement that commits or rolls back the branch once it is prepared.
    pub fn ending(self, flavor: Flavor, commit: bool) -> String {
        let verb = if commit { "COMMIT" } else { "ROLLBACK" };
        match flavor {
            Flavor::Postgres => format!("{verb} PREPARED '{self}'"),
            Flavor::MySql | Flavor::MariaDb => format!("XA {verb} '{self}'"),
        }
    }

    fn parse(name: &str) -> Option<BranchId> {
        let (decider, transaction, branch) = name.strip_prefix("xdb_")?.split('_').collect_tuple()?;
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        Some(BranchId { decider: hex(decider)?, transaction: hex(transaction)?, branch: branch.parse().ok()? })
    }
}

impl fmt::Display for BranchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "xdb_{:016x}_{:016x}_{}", self.decider, self.transaction, self.branch)
    }
}
