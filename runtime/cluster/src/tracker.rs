//! The tracker: runs tasks in parallel, each on one of the servers that have its data.
//!
//! A task's rows count only once an attempt has given them all, so an attempt that fails or loses a race leaves no
//! trace. A task whose server is lost starts again on another, and one that lags gets a second attempt elsewhere.
//! Nothing else is repeated. What an attempt creates on a server is temporary, and goes with its session.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use itertools::Itertools;

use crate::link::BATCH_BYTES;
use crate::wait::POLL;
use crate::{ClusterError, Failure, Field, Flavor, Result, Server, Session, Sink, Spool, Stop, Target, rows, steering};

/// No attempt lags before it has run this long.
const PATIENCE: Duration = Duration::from_secs(1);

/// An attempt lags once it has run this many times as long as its finished siblings usually did.
const LAG_FACTOR: u32 = 3;

/// How long the attempts that are no longer wanted have to cancel their statements. A frozen server takes longer.
const FAREWELL: Duration = Duration::from_millis(250);

pub struct Task {
    /// Tasks of one group do like work, so that their times can be compared.
    pub group: usize,
    /// The data that it reads, for errors: "partition `p0` of `t`".
    pub subject: String,
    pub fields: Arc<[Field]>,
    /// The servers that can run it, the preferred first, each with the work in its dialect.
    pub choices: Vec<(Arc<Server>, Arc<Work>)>,
}

pub struct Work {
    pub inputs: Vec<Scratch>,
    pub select: String,
    /// The largest table, with the columns that are read of it, if it is large and the query has a join on equal keys.
    pub joined: Option<Target>,
    /// PostgreSQL must not compile such a query, most of which never runs.
    pub reads_segments: bool,
}

/// A temporary table that is filled before the work starts.
pub struct Scratch {
    pub target: Target,
    /// The server's type of each column.
    pub types: Vec<String>,
    pub rows: Vec<Arc<Spool>>,
}

pub struct Finished {
    pub rows: Spool,
    pub server: Arc<str>,
    /// Of the attempt that finished.
    pub time: Duration,
    /// The servers that were lost while they ran the task.
    pub lost: Vec<Arc<str>>,
    /// The servers whose attempts were overtaken.
    pub overtaken: Vec<Arc<str>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    pub finished: usize,
    pub tasks: usize,
    pub rows: u64,
}

struct Tracker<'a> {
    tasks: &'a [Task],
    states: Vec<TaskState>,
    attempts: Vec<Attempt>,
    started: usize,
    rows: Arc<AtomicU64>,
    sender: Sender<Report>,
    reports: Receiver<Report>,
}

#[derive(Default)]
struct TaskState {
    /// The positions among its choices that have had an attempt.
    tried: Vec<usize>,
    failures: Vec<ClusterError>,
    finished: Option<Finished>,
}

struct Attempt {
    number: usize,
    task: usize,
    server: Arc<Server>,
    started: Instant,
    unwanted: Arc<AtomicBool>,
}

/// An attempt's number, and how it ended.
type Report = (usize, Result<Spool>);

/// Runs all the tasks, or fails. `observe` is called often, on this thread.
pub fn run(tasks: &[Task], stop: &Stop, observe: &mut dyn FnMut(Progress)) -> Result<Vec<Finished>> {
    let (sender, reports) = mpsc::channel();
    let states = tasks.iter().map(|_| TaskState::default()).collect();
    let mut tracker =
        Tracker { tasks, states, attempts: Vec::new(), started: 0, rows: Arc::default(), sender, reports };
    loop {
        let finished = tracker.states.iter().filter(|state| state.finished.is_some()).count();
        observe(Progress { finished, tasks: tasks.len(), rows: tracker.rows.load(Ordering::Relaxed) });
        if finished == tasks.len() {
            return Ok(tracker.states.drain(..).filter_map(|state| state.finished).collect());
        }
        stop.check()?;
        tracker.schedule()?;
        if let Ok(report) = tracker.reports.recv_timeout(POLL) {
            tracker.record(report)?;
        }
    }
}

/// The error for data that none of its servers could give, each for one of these reasons.
pub fn no_replica(subject: &str, failures: &[ClusterError]) -> ClusterError {
    let failure = failures.last().map_or(Failure::Unreachable, |error| error.failure);
    ClusterError::new(failure, format!("cannot read {subject} from any replica: {}", failures.iter().join("; ")))
}

impl Work {
    /// Streams the work's rows. `Break` says that the sink ended it.
    fn run(&self, session: &mut Session, fields: &[Field], sink: Sink<'_>) -> Result<ControlFlow<()>> {
        // On PostgreSQL the scratch is never committed, so that not even a crash of the server leaves it behind.
        let flavor = session.flavor();
        let in_transaction = flavor == Flavor::Postgres && (!self.inputs.is_empty() || self.joined.is_some());
        session.scoped(|session| {
            if in_transaction {
                let steering = self.joined.as_ref().map(steering::avoid_nested_loops);
                session.execute(&format!("BEGIN; {}", steering.unwrap_or_default()))?;
            }
            self.inputs.iter().try_for_each(|input| input.create(session))?;
            let flow = self.query(session, fields, sink)?;
            if flow.is_continue() && (in_transaction || !self.inputs.is_empty()) {
                let tables = self.inputs.iter().map(|input| flavor.quote_table(&input.target.table)).join(", ");
                session.execute(&if in_transaction {
                    "ROLLBACK".to_owned()
                } else {
                    format!("DROP TEMPORARY TABLE {tables}")
                })?;
            }
            Ok(flow)
        })
    }

    fn query(&self, session: &mut Session, fields: &[Field], sink: Sink<'_>) -> Result<ControlFlow<()>> {
        if self.reads_segments {
            session.execute("SET jit = off")?;
        }
        let flow = session.query(&self.select, fields, sink)?;
        if self.reads_segments && flow.is_continue() {
            session.execute("RESET jit")?;
        }
        Ok(flow)
    }
}

impl Scratch {
    fn create(&self, session: &mut Session) -> Result<()> {
        let flavor = session.flavor();
        let table = flavor.quote_table(&self.target.table);
        let columns =
            self.target.columns.iter().zip(&self.types).map(|(name, ty)| format!("{} {ty}", flavor.quote(name)));
        session.execute(&format!("CREATE TEMPORARY TABLE {table} ({})", columns.format(", ")))?;
        let (mut pending, mut bytes) = (Vec::new(), 0);
        for batch in self.rows.iter().flat_map(|spool| spool.batches()) {
            let batch = batch?;
            bytes += rows::bytes(&batch);
            pending.push(batch);
            if bytes >= BATCH_BYTES {
                session.load(&self.target, &std::mem::take(&mut pending))?;
                bytes = 0;
            }
        }
        if !pending.is_empty() {
            session.load(&self.target, &pending)?;
        }
        if flavor == Flavor::Postgres {
            session.execute(&format!("ANALYZE {table}"))?;
        }
        Ok(())
    }
}

impl Tracker<'_> {
    /// Starts the tasks that are not running, then second attempts at those that lag, as far as servers have room.
    fn schedule(&mut self) -> Result<()> {
        let open = (0..self.tasks.len()).filter(|&task| self.states[task].finished.is_none());
        let newest = |task| self.attempts.iter().rfind(|attempt| attempt.task == task);
        let (waiting, running): (Vec<_>, Vec<_>) = open.partition(|&task| newest(task).is_none());
        let lags = |&task: &usize| newest(task).is_some_and(|attempt| self.lags(attempt));
        let lagging = running.into_iter().filter(lags).collect_vec();
        for task in waiting.into_iter().chain(lagging) {
            if let Some(choice) = self.choose(task) {
                self.start(task, choice)?;
            }
        }
        Ok(())
    }

    fn lags(&self, attempt: &Attempt) -> bool {
        let elapsed = attempt.started.elapsed();
        if elapsed < PATIENCE {
            return false;
        }
        let siblings =
            self.tasks.iter().zip(&self.states).filter(|(task, _)| task.group == self.tasks[attempt.task].group);
        let times = siblings.filter_map(|(_, state)| Some(state.finished.as_ref()?.time)).sorted().collect_vec();
        // With no sibling to go by, a slow query and a frozen server look alike, so the wait is longer.
        elapsed > times.get(times.len() / 2).copied().unwrap_or(PATIENCE) * LAG_FACTOR
    }

    /// The least busy server with room that has not had the task. A suspect is used only if no other is left.
    fn choose(&self, task: usize) -> Option<usize> {
        let choices = &self.tasks[task].choices;
        let untried = (0..choices.len()).filter(|choice| !self.states[task].tried.contains(choice));
        let best = untried.min_set_by_key(|&choice| choices[choice].0.is_suspect());
        let load = |server: &Arc<Server>| {
            let on_server = self.attempts.iter().filter(|attempt| Arc::ptr_eq(&attempt.server, server));
            on_server.filter(|attempt| !attempt.unwanted.load(Ordering::Relaxed)).count()
        };
        let loads = best.into_iter().map(|choice| (load(&choices[choice].0), choice));
        loads.filter(|&(load, choice)| load < choices[choice].0.address.parallel).min().map(|(_, choice)| choice)
    }

    fn start(&mut self, task: usize, choice: usize) -> Result<()> {
        let (server, work) = self.tasks[task].choices[choice].clone();
        let (number, unwanted) = (self.started, Arc::new(AtomicBool::new(false)));
        let attempt =
            Attempt { number, task, server: server.clone(), started: Instant::now(), unwanted: unwanted.clone() };
        let (fields, rows, sender) = (self.tasks[task].fields.clone(), self.rows.clone(), self.sender.clone());
        let run = move || {
            let stop = Stop::when(move || unwanted.load(Ordering::Relaxed));
            let attempt = std::panic::AssertUnwindSafe(|| attempt_work(&server, &work, &fields, &stop, &rows));
            let panicked =
                |_| Err(ClusterError::new(Failure::Refused, "its reply could not be read").on(server.name()));
            drop(sender.send((number, std::panic::catch_unwind(attempt).unwrap_or_else(panicked))));
        };
        thread::Builder::new().spawn(run).map_err(|error| ClusterError::resources("start a thread", error))?;
        self.started += 1;
        self.states[task].tried.push(choice);
        self.attempts.push(attempt);
        Ok(())
    }

    fn record(&mut self, (number, outcome): Report) -> Result<()> {
        let Some(position) = self.attempts.iter().position(|attempt| attempt.number == number) else { return Ok(()) };
        let attempt = self.attempts.remove(position);
        let (task, state) = (&self.tasks[attempt.task], &mut self.states[attempt.task]);
        let rivals = self.attempts.iter().filter(|rival| rival.task == attempt.task).collect_vec();
        match outcome {
            _ if state.finished.is_some() => {}
            Ok(rows) => {
                rivals.iter().for_each(|rival| rival.unwanted.store(true, Ordering::Relaxed));
                let overtaken = rivals.iter().filter(|rival| rival.number < number).map(|rival| &rival.server);
                state.finished = Some(Finished {
                    rows,
                    server: attempt.server.name().clone(),
                    time: attempt.started.elapsed(),
                    lost: state.failures.iter().filter_map(|failure| failure.connection.clone()).collect(),
                    overtaken: overtaken
                        .inspect(|server| server.suspect())
                        .map(|server| server.name().clone())
                        .collect(),
                });
            }
            Err(error) if matches!(error.failure, Failure::Unreachable | Failure::TimedOut) => {
                state.failures.push(error);
                if rivals.is_empty() && state.tried.len() == task.choices.len() {
                    return Err(no_replica(&task.subject, &state.failures));
                }
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

impl Drop for Tracker<'_> {
    fn drop(&mut self) {
        self.attempts.iter().for_each(|attempt| attempt.unwanted.store(true, Ordering::Relaxed));
        let end = Instant::now() + FAREWELL;
        for _ in &self.attempts {
            drop(self.reports.recv_timeout(end.saturating_duration_since(Instant::now())));
        }
    }
}

fn attempt_work(server: &Arc<Server>, work: &Work, fields: &[Field], stop: &Stop, rows: &AtomicU64) -> Result<Spool> {
    let (mut spool, mut kept) = (Spool::default(), Ok(()));
    let _ = work.run(&mut server.session(stop)?, fields, &mut |batch| {
        rows.fetch_add(batch.rows as u64, Ordering::Relaxed);
        kept = spool.push(batch);
        if kept.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    kept.map(|()| spool)
}
