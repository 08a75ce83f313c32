//! Makes one commit of a write to both a stored database's own blocks and servers.
//!
//! The servers prepare first. The commit in the log then decides, because beside the local rows it holds a record for
//! each connection, with the transaction's number. A prepared transaction that no record names, and whose writer no
//! longer has the write lock, is rolled back. A record is replaced only once its server has finished that transaction.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use xdb_cluster::{Arbiter, Prepared, Verdict};
use xdb_ir::catalog::Table;
use xdb_ir::statement::Statement;
use xdb_store::{Record, Records};

use crate::database::{Shared, State};

const PREFIX: &str = "cluster/decided/";

/// How long a reader waits for the write lock, to learn that no writer is going to commit a transaction.
const LOCK_PATIENCE: Duration = Duration::from_millis(200);

struct Log {
    shared: Weak<Shared>,
    identity: u64,
    undecided: Arc<AtomicU64>,
}

/// Marks a transaction as one that this process may yet commit, until it is dropped. Writers take turns.
pub struct Undecided {
    slot: Arc<AtomicU64>,
    transaction: u64,
}

/// Lets a stored database decide transactions.
pub(crate) fn attach(shared: &Arc<Shared>) {
    if let Some(journal) = &shared.journal {
        let undecided = shared.servers.undecided.clone();
        let log = Log { shared: Arc::downgrade(shared), identity: journal.identity(), undecided };
        shared.servers.cluster.set_arbiter(Arc::new(log));
    }
}

/// Whether the statement may change the rows of local shards.
pub fn writes_local_rows(statement: &Statement) -> bool {
    let has_local_shard =
        |table: &Arc<Table>| (0..table.shard_count()).any(|shard| table.connections(shard).is_empty());
    match statement {
        Statement::Insert { table, .. }
        | Statement::Load { table, .. }
        | Statement::Update { table, .. }
        | Statement::Delete { table, .. } => has_local_shard(table),
        Statement::Truncate(tables) => tables.iter().any(has_local_shard),
        _ => false,
    }
}

/// Makes the commit of this state decide the transaction.
pub fn record(state: &mut State, prepared: &Prepared) {
    let record = Record { bytes: prepared.number().to_le_bytes().to_vec().into(), files: Vec::new() };
    Arc::make_mut(&mut state.records).extend(prepared.connections().map(|name| (key(name), record.clone())));
}

pub fn forget(state: &mut State, connection: &str) {
    Arc::make_mut(&mut state.records).remove(&key(connection));
}

/// The last transaction on the connection that the log decided.
pub fn last(state: &State, connection: &str) -> Option<u64> {
    number(state.records.get(&key(connection))?)
}

/// The records, with the decisions that `latest` has in place of their own.
pub(crate) fn with_decisions_of(records: &Arc<Records>, latest: &Records) -> Arc<Records> {
    if decisions(records).eq(decisions(latest)) {
        return records.clone();
    }
    let others = records.iter().filter(|(key, _)| !key.starts_with(PREFIX));
    Arc::new(others.chain(decisions(latest)).map(|(key, record)| (key.clone(), record.clone())).collect())
}

impl Arbiter for Log {
    fn identity(&self) -> u64 {
        self.identity
    }

    fn verdict(&self, transaction: u64) -> Verdict {
        let Some(shared) = self.shared.upgrade() else { return Verdict::Running };
        let names_it = |state: &State| decisions(&state.records).any(|(_, record)| number(record) == Some(transaction));
        let is_undecided = self.undecided.load(Ordering::SeqCst) == transaction;
        if names_it(&shared.state()) {
            return Verdict::Committed;
        }
        if is_undecided {
            return Verdict::Running;
        }
        // The transaction's writer had the lock when it prepared, so it is over if this process has the lock now.
        let (is_writer, deadline) = (shared.has_write_lock.load(Ordering::SeqCst), Instant::now() + LOCK_PATIENCE);
        let journal = shared.journal.as_ref().filter(|_| !is_writer);
        let lock = journal.and_then(|journal| journal.lock(&|| Instant::now() > deadline).ok());
        match shared.latest() {
            Ok(latest) if names_it(&latest) => Verdict::Committed,
            Ok(_) if is_writer || lock.is_some() => Verdict::RolledBack,
            _ => Verdict::Running,
        }
    }
}

impl Undecided {
    pub fn new(shared: &Shared, transaction: u64) -> Undecided {
        shared.servers.undecided.store(transaction, Ordering::SeqCst);
        Undecided { slot: shared.servers.undecided.clone(), transaction }
    }
}

impl Drop for Undecided {
    fn drop(&mut self) {
        // The next writer may have begun already.
        let _ = self.slot.compare_exchange(self.transaction, 0, Ordering::SeqCst, Ordering::SeqCst);
    }
}

fn decisions(records: &Records) -> impl Iterator<Item = (&String, &Record)> {
    records.range(PREFIX.to_owned()..).take_while(|(key, _)| key.starts_with(PREFIX))
}

fn number(record: &Record) -> Option<u64> {
    record.bytes[..].try_into().ok().map(u64::from_le_bytes)
}

fn key(connection: &str) -> String {
    format!("{PREFIX}{connection}")
}
