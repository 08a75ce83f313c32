//! A write that spans servers, and ends up on all of them or on none.
//!
//! Each server has a branch: a session in a transaction, on a thread of its own, so that all work at once. One branch
//! simply commits. With more, the first is the *decider*: it adds the transaction's id to its commit log, the others
//! prepare, and then its own commit decides for all. [`crate::recovery`] finishes what a crash leaves prepared.
//! If an [`Arbiter`] has changes of its own, all branches prepare and its commit decides.

use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::recovery::{self, Arbiter, BranchId, Verdict};
use crate::{ClusterError, Failure, Flavor, Result, Server, Session, Stop};

/// How many jobs may wait for a branch before the sender does.
const QUEUE: usize = 2;

/// Once a commit has begun it cannot be cancelled, so each of its steps has this long instead.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(30);

/// Dropping it rolls it back.
pub struct Transaction {
    stop: Stop,
    number: u64,
    branches: Vec<Branch>,
    arbiter: Option<Arc<dyn Arbiter>>,
}

/// A transaction that waits for its arbiter's commit. Dropping it carries out whatever the arbiter has decided.
pub struct Prepared {
    transaction: Transaction,
    arbiter: Arc<dyn Arbiter>,
}

/// The result of a job that a branch has yet to finish.
pub struct Pending<T> {
    result: Receiver<T>,
    failure: Arc<OnceLock<ClusterError>>,
}

struct Branch {
    server: Arc<Server>,
    id: BranchId,
    jobs: SyncSender<Job>,
    /// Set before the thread gives up, which closes its session and drops the jobs that wait.
    failure: Arc<OnceLock<ClusterError>>,
    thread: JoinHandle<()>,
}

type Job = Box<dyn FnOnce(&mut Session) -> Result<()> + Send>;

impl Transaction {
    pub fn new(stop: &Stop, arbiter: Option<Arc<dyn Arbiter>>) -> Transaction {
        Transaction { stop: stop.clone(), number: fresh_number(), branches: Vec::new(), arbiter }
    }

    /// The number by which the arbiter will be asked about it, if it has one.
    pub fn arbitrated(&self) -> Option<u64> {
        self.arbiter.as_ref().map(|_| self.number)
    }

    /// Queues a job behind the server's earlier ones. Its failure fails the transaction, even if nobody waits for it.
    pub fn send<T: Send + 'static>(
        &mut self,
        server: &Arc<Server>,
        job: impl FnOnce(&mut Session) -> Result<T> + Send + 'static,
    ) -> Result<Pending<T>> {
        if let Some(error) = self.branches.iter().find_map(|branch| branch.failure.get()) {
            return Err(error.clone());
        }
        let known = self.branches.iter().position(|branch| Arc::ptr_eq(&branch.server, server));
        let index = known.map_or_else(|| self.join(server), Ok)?;
        Ok(self.branches[index].send(job))
    }

    /// Commits, unless the arbiter has to decide, as it does if it has changes too or if there are several branches.
    pub fn commit(mut self, arbiter_has_changes: bool) -> Result<Option<Prepared>> {
        wait_all(self.branches.iter().map(|branch| branch.send(|_| Ok(()))))?;
        self.stop.check()?;
        let spans = self.branches.len() + usize::from(arbiter_has_changes) > 1 && self.is_two_phase();
        let Some(arbiter) = self.arbiter.take().filter(|_| spans) else { return self.commit_alone().map(|()| None) };
        self.branches.iter().try_for_each(|branch| check_can_prepare(&branch.server, &self.stop))?;
        wait_all(self.branches.iter().map(Branch::prepare)).inspect_err(|_| _ = finish_all(&self.branches, false))?;
        Ok(Some(Prepared { transaction: self, arbiter }))
    }

    fn commit_alone(&self) -> Result<()> {
        match self.branches.as_slice() {
            [] => Ok(()),
            [only] => only.commit().map_err(unknown_if_lost),
            [decider, others @ ..] if self.is_two_phase() => self.commit_in_two_phases(decider, others),
            all => all.iter().enumerate().try_for_each(|(done, branch)| {
                branch.commit().map_err(|error| match done {
                    0 => unknown_if_lost(error),
                    _ => remark(error, "with two_phase off, the connections before this one keep the write"),
                })
            }),
        }
    }

    fn is_two_phase(&self) -> bool {
        self.branches.iter().all(|branch| branch.server.address.two_phase)
    }

    fn join(&mut self, server: &Arc<Server>) -> Result<usize> {
        let first = self.branches.first().map_or(server, |branch| &branch.server);
        let decider = self.arbiter.as_ref().map_or_else(|| first.identity(), |arbiter| arbiter.identity());
        let is_arbitrated = self.arbiter.is_some() && server.address.two_phase;
        let id = BranchId { decider, transaction: self.number, branch: self.branches.len() };
        let (jobs, queue) = mpsc::sync_channel::<Job>(QUEUE);
        let failure = Arc::new(OnceLock::new());
        let (lender, stop, failed) = (server.clone(), self.stop.clone(), failure.clone());
        let work = move || match begin(&lender, id, is_arbitrated, &stop) {
            Ok(mut session) => drop(queue.iter().try_for_each(|job| job(&mut session))),
            Err(error) => drop(failed.set(error)),
        };
        let thread =
            thread::Builder::new().spawn(work).map_err(|error| ClusterError::resources("start a thread", error))?;
        self.branches.push(Branch { server: server.clone(), id, jobs, failure, thread });
        if self.branches.len() > 1 && self.is_two_phase() {
            self.branches.iter().try_for_each(|branch| check_can_prepare(&branch.server, &self.stop))?;
        }
        Ok(id.branch)
    }

    fn commit_in_two_phases(&self, decider: &Branch, others: &[Branch]) -> Result<()> {
        let id = decider.id;
        recovery::create_log(&decider.server, &self.stop)?;
        // Whoever finds a branch prepared must find this row locked or committed, so it comes first.
        decider.send(move |session| session.execute(&id.log_entry())).wait()?;

        let decision = wait_all(others.iter().map(Branch::prepare)).and_then(|()| decider.commit());
        let patience = Stop::default().within(Some(COMMIT_TIMEOUT));
        let committed = match &decision {
            Ok(()) => true,
            Err(_) if decider.failure.get().is_none() => false,
            // The decider may have committed and then lost its connection.
            Err(error) => match recovery::verdict(&decider.server, id, &patience) {
                Ok(Verdict::Committed) => true,
                Ok(Verdict::RolledBack) => false,
                Ok(Verdict::Running) | Err(_) => {
                    others.iter().for_each(|branch| branch.server.in_doubt.store(true, Ordering::Relaxed));
                    return Err(remark(error.clone(), "the write will be on all nodes or on none once it is back"));
                }
            },
        };
        if finish_all(others, committed) && committed {
            let _ = decider.send(move |session| session.execute(&id.log_removal())).wait();
        }
        if committed { Ok(()) } else { decision }
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        let threads: Vec<_> = self.branches.drain(..).map(|branch| branch.thread).collect();
        threads.into_iter().for_each(|thread| drop(thread.join()));
    }
}

impl Prepared {
    pub fn number(&self) -> u64 {
        self.transaction.number
    }

    pub fn connections(&self) -> impl Iterator<Item = &Arc<str>> {
        self.transaction.branches.iter().map(|branch| branch.server.name())
    }
}

impl Drop for Prepared {
    fn drop(&mut self) {
        let branches = &self.transaction.branches;
        match self.arbiter.verdict(self.transaction.number) {
            Verdict::Running => {
                branches.iter().for_each(|branch| branch.server.in_doubt.store(true, Ordering::Relaxed))
            }
            verdict => _ = finish_all(branches, verdict == Verdict::Committed),
        }
    }
}

impl<T> Pending<T> {
    pub fn wait(self) -> Result<T> {
        let unexplained = || ClusterError::new(Failure::Unreachable, "the connection is closed");
        self.result.recv().map_err(|_| self.failure.get().cloned().unwrap_or_else(unexplained))
    }
}

impl Branch {
    fn send<T: Send + 'static>(&self, job: impl FnOnce(&mut Session) -> Result<T> + Send + 'static) -> Pending<T> {
        let (sender, result) = mpsc::channel();
        let failure = self.failure.clone();
        let job = move |session: &mut Session| {
            let output = job(session).inspect_err(|error| drop(failure.set(error.clone())))?;
            drop(sender.send(output));
            Ok(())
        };
        // A branch that has failed drops the job, and waiting for it then gives that failure.
        drop(self.jobs.send(Box::new(job)));
        Pending { result, failure: self.failure.clone() }
    }

    fn commit(&self) -> Result<()> {
        let id = self.id;
        let statements = move |flavor| match flavor {
            Flavor::Postgres => vec!["COMMIT".to_owned()],
            _ => vec![format!("XA END '{id}'"), format!("XA COMMIT '{id}' ONE PHASE")],
        };
        self.step(statements, true).wait()
    }

    fn prepare(&self) -> Pending<()> {
        let id = self.id;
        let statements = move |flavor| match flavor {
            Flavor::Postgres => vec![format!("PREPARE TRANSACTION '{id}'")],
            _ => vec![format!("XA END '{id}'"), format!("XA PREPARE '{id}'")],
        };
        self.step(statements, false)
    }

    fn finish(&self, commit: bool) -> Pending<()> {
        let id = self.id;
        self.step(move |flavor| vec![id.ending(flavor, commit)], true)
    }

    fn step(&self, statements: impl FnOnce(Flavor) -> Vec<String> + Send + 'static, is_last: bool) -> Pending<()> {
        self.send(move |session| {
            session.stop = Stop::default().within(Some(COMMIT_TIMEOUT));
            statements(session.flavor()).iter().try_for_each(|sql| session.execute(sql).map(drop))?;
            session.reusable = is_last;
            Ok(())
        })
    }
}

/// A number that no other process draws. The standard library seeds its hashers from the system's randomness.
pub(crate) fn fresh_number() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(std::time::SystemTime::now())
}

/// Commits or rolls back prepared branches, and says whether all are finished.
fn finish_all(branches: &[Branch], commit: bool) -> bool {
    let endings: Vec<_> = branches.iter().map(|branch| branch.finish(commit)).collect();
    let mut all_finished = true;
    for (branch, ending) in branches.iter().zip(endings) {
        if ending.wait().is_err() {
            // The decision stands. The next session on this server carries it out before anything else.
            branch.server.in_doubt.store(true, Ordering::Relaxed);
            all_finished = false;
        }
    }
    all_finished
}

fn begin(server: &Arc<Server>, id: BranchId, is_arbitrated: bool, stop: &Stop) -> Result<Session> {
    if is_arbitrated {
        recovery::settle_before(server, id, stop)?;
    }
    let mut session = server.session(stop)?;
    session.reusable = false;
    let millis = server.address.lock_timeout.as_millis().clamp(1, i32::MAX as u128);
    match session.flavor() {
        Flavor::Postgres => session.execute(&format!("BEGIN; SET LOCAL lock_timeout = {millis}"))?,
        Flavor::MySql | Flavor::MariaDb => {
            session.execute(&format!("SET innodb_lock_wait_timeout = {}", millis.div_ceil(1000)))?;
            session.execute(&format!("XA START '{id}'"))?
        }
    };
    Ok(session)
}

fn check_can_prepare(server: &Arc<Server>, stop: &Stop) -> Result<()> {
    if server.profile(stop)?.prepared_transactions {
        return Ok(());
    }
    let message = "a write that spans servers, or a server and a stored database, needs max_prepared_transactions above 0; \
                   to commit on one after another instead, add two_phase=off to the URL";
    Err(ClusterError::new(Failure::Refused, message).on(server.name()))
}

/// Sends everything before it waits for anything, and waits for everything before it reports the first failure.
fn wait_all(jobs: impl Iterator<Item = Pending<()>>) -> Result<()> {
    let pending: Vec<_> = jobs.collect();
    let outcomes: Vec<_> = pending.into_iter().map(Pending::wait).collect();
    outcomes.into_iter().collect()
}

fn unknown_if_lost(error: ClusterError) -> ClusterError {
    match error.failure {
        Failure::Unreachable | Failure::TimedOut => remark(error, "the write may or may not have been committed"),
        _ => error,
    }
}

fn remark(error: ClusterError, remark: &str) -> ClusterError {
    ClusterError { message: format!("{}; {remark}", error.message), ..error }
}
