//! Sessions: the life of a statement from its text to the state that it publishes.

use std::fmt;
use std::ops::ControlFlow;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::time::Instant;

use xdb_exec::{Cancel, Meter};
use xdb_frontend::{Catalog, Checked};
use xdb_ir::catalog::TableId;
use xdb_ir::statement::{Statement as Action, TransactionControl};
use xdb_store::Remake;

use crate::database::State;
use crate::error::{Error, Fault};
use crate::execute::{self, Listener};
use crate::external::Looking;
use crate::guard::guarded;
use crate::pipeline::{self, Run};
use crate::storage::Writer;
use crate::transaction::{self, Transaction};
use crate::views::{self, mend, time};
use crate::{
    Access, Database, Description, Event, Parameters, Source, Statement, Summary, Table, TransactionStatus, aftercare,
};

/// Runs statements on a [`Database`], one at a time. Make one for each thread.
///
/// Dropping it rolls back its transaction, if one is open.
pub struct Session {
    database: Database,
    cancel: Cancel,
    meter: Meter,
    notices: Arc<xdb_files::Notices>,
    transaction: Option<Transaction>,
    /// Absent if anything may be reached.
    access: Option<Access>,
    /// The tables that the last statement scanned.
    read: Vec<TableId>,
    role: Role,
}

/// Whose statements a session runs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    User,
    Advisor,
}

/// Stops what a [`Session`] is running, from any thread.
#[derive(Clone)]
pub struct Canceller(Cancel);

/// Shows any thread how far a [`Session`]'s statement has come.
#[derive(Clone, Debug)]
pub struct Progress(Meter);

impl Session {
    /// Runs every statement of a program, and gives all their results.
    ///
    /// It stops at the first failure. The statements before that one keep their effects.
    pub fn execute(&mut self, program: impl Into<Source>) -> Result<Vec<Table>, Error> {
        self.begin();
        let mut tables = Vec::new();
        for statement in program.into().statements() {
            self.perform(&statement, &Parameters::new(), &mut |event| gather(&mut tables, event))?;
        }
        Ok(tables)
    }

    /// Checks one statement against the database as it is now, so that it can be run with any parameters.
    pub fn prepare(&self, text: impl Into<Source>) -> Result<Statement, Error> {
        let [statement] = <[Statement; 1]>::try_from(text.into().statements())
            .map_err(|found| Error::new(Fault::Usage, format!("expected one statement, found {}", found.len())))?;
        let unbound = xdb_frontend::Parameters::unbound();
        guarded(|| self.check_one(&self.catalog()?, &statement, &unbound).map(drop))?;
        Ok(statement)
    }

    /// Runs a statement that has exactly one result, and gives that. Any other statement is refused unrun.
    pub fn query(&mut self, statement: &Statement, parameters: &Parameters) -> Result<Table, Error> {
        self.begin();
        let mut tables = Vec::new();
        self.perform_if(statement, parameters, &mut |event| gather(&mut tables, event), |checked| {
            match execute::result_count(checked) {
                1 => Ok(()),
                count => Err(Error::new(Fault::Usage, format!("expected a statement with one result, not {count}"))),
            }
        })?;
        tables.pop().ok_or_else(|| Error::new(Fault::Internal, "a query gave no result"))
    }

    /// Runs a statement for its effect, and discards its results.
    pub fn run(&mut self, statement: &Statement, parameters: &Parameters) -> Result<Summary, Error> {
        self.stream(statement, parameters, |_| ControlFlow::Continue(()))
    }

    /// Runs a statement, and hands its results to `listener` as they are made, in bounded memory.
    ///
    /// The listener may be called on another thread, but never twice at once. `Break` ends the query early, without
    /// an error. A statement can still fail after some of its rows were delivered.
    ///
    /// ```
    /// use std::ops::ControlFlow;
    /// use xdb::{Database, Event, Parameters};
    ///
    /// let mut session = Database::in_memory()?.session();
    /// let numbers = session.prepare("SELECT * FROM generate_series(1, 100000)")?;
    /// let mut count = 0;
    /// session.stream(&numbers, &Parameters::new(), |event| {
    ///     if let Event::Rows(rows) = event {
    ///         count += rows.len();
    ///     }
    ///     ControlFlow::Continue(())
    /// })?;
    /// assert_eq!(count, 100_000);
    /// # Ok::<(), xdb::Error>(())
    /// ```
    pub fn stream(
        &mut self,
        statement: &Statement,
        parameters: &Parameters,
        mut listener: impl FnMut(Event<'_>) -> ControlFlow<()> + Send,
    ) -> Result<Summary, Error> {
        self.begin();
        // The listener's panic is the caller's own, so it is carried around the kernels and raised again.
        let mut panicked = None;
        let outcome = self.perform(statement, parameters, &mut |event| {
            panic::catch_unwind(AssertUnwindSafe(|| listener(event))).unwrap_or_else(|payload| {
                panicked = Some(payload);
                ControlFlow::Break(())
            })
        });
        panicked.map_or(outcome, |payload| panic::resume_unwind(payload))
    }

    /// Reports every mistake that the program's text shows, as if it ran now. Nothing runs.
    ///
    /// If `parameters` are given, using any other is a mistake.
    pub fn check(&self, program: impl Into<Source>, parameters: Option<&Parameters>) -> Result<(), Error> {
        let parameters = match parameters {
            Some(parameters) => parameters.bind(xdb_frontend::Parameters::default())?,
            None => xdb_frontend::Parameters::unbound(),
        };
        let program = program.into();
        guarded(|| match self.access {
            None => pipeline::check_all_for(Some(&self.database.0), &self.catalog()?, &program, &parameters).map(drop),
            Some(_) => {
                let step = |catalog, statement| {
                    self.check_one(&catalog, statement, &parameters).map(|checked| checked.catalog)
                };
                program.statements().iter().try_fold(self.catalog()?, step).map(drop)
            }
        })
    }

    /// The types of a statement's results, and of the parameters that have no value yet. Nothing runs.
    ///
    /// ```
    /// let session = xdb::Database::in_memory()?.session();
    /// let found = session.describe(&session.prepare("SELECT 2 > $1")?, &xdb::Parameters::new())?;
    /// assert_eq!(found.parameters, [("1".to_owned(), xdb::Type::Int)]);
    /// assert_eq!(found.results[0].columns()[0].ty(), xdb::Type::Boolean);
    /// # Ok::<(), xdb::Error>(())
    /// ```
    pub fn describe(&self, statement: &Statement, parameters: &Parameters) -> Result<Description, Error> {
        let bound = parameters.bind(xdb_frontend::Parameters::unbound())?;
        guarded(|| {
            let catalog = self.catalog()?;
            crate::describe::describe(bound, |bound| self.check_one(&catalog, statement, bound))
        })
    }

    /// From now on, a statement that names a file, a URL or an environment variable outside `access` fails.
    pub fn restrict(&mut self, access: Access) {
        self.access = Some(access);
    }

    /// Takes what the last call had to say short of failing: rows that were skipped, assumptions, and repaired files.
    pub fn warnings(&mut self) -> Vec<String> {
        self.notices.take()
    }

    /// Whether a transaction is open.
    pub fn transaction_status(&self) -> TransactionStatus {
        match &self.transaction {
            None => TransactionStatus::Idle,
            Some(transaction) if transaction.failed => TransactionStatus::Failed,
            Some(_) => TransactionStatus::Open,
        }
    }

    /// A handle that can cancel this session's statements, now and later.
    pub fn canceller(&self) -> Canceller {
        Canceller(self.cancel.clone())
    }

    /// A handle that follows this session's statements, now and later.
    pub fn progress(&self) -> Progress {
        Progress(self.meter.clone())
    }

    pub(crate) fn new(database: Database) -> Session {
        Session {
            database,
            cancel: Cancel::default(),
            meter: Meter::default(),
            notices: Arc::default(),
            transaction: None,
            access: None,
            read: Vec::new(),
            role: Role::User,
        }
    }

    /// Runs a statement of the advisor's, which `cancel` stops.
    pub(crate) fn perform_for(database: &Database, cancel: &Cancel, text: &str) -> Result<(), Error> {
        let mut session = Session { cancel: cancel.clone(), role: Role::Advisor, ..Session::new(database.clone()) };
        Source::from(text).statements().iter().try_for_each(|statement| {
            session.perform(statement, &Parameters::new(), &mut |_| ControlFlow::Continue(())).map(drop)
        })
    }

    fn begin(&self) {
        self.cancel.reset();
        self.notices.take();
    }

    /// The declarations that the next statement will see.
    pub(crate) fn catalog(&self) -> Result<Catalog, Error> {
        match &self.transaction {
            Some(transaction) => Ok(transaction.state.catalog.begun_from(&transaction.base.catalog)),
            None => Ok(self.database.0.latest()?.catalog.clone()),
        }
    }

    fn check_one(
        &self,
        catalog: &Catalog,
        statement: &Statement,
        parameters: &xdb_frontend::Parameters,
    ) -> Result<Checked, Error> {
        pipeline::check_within(
            self.access.as_ref(),
            Looking::IfPresent(Some(&self.database.0)),
            catalog,
            statement,
            parameters,
        )
    }

    fn perform(
        &mut self,
        statement: &Statement,
        parameters: &Parameters,
        listener: Listener<'_>,
    ) -> Result<Summary, Error> {
        self.perform_if(statement, parameters, listener, |_| Ok(()))
    }

    /// Checks the statement, and runs it unless `admit` refuses it.
    fn perform_if(
        &mut self,
        statement: &Statement,
        parameters: &Parameters,
        listener: Listener<'_>,
        admit: impl FnOnce(&Action) -> Result<(), Error>,
    ) -> Result<Summary, Error> {
        let (access, shared, cancel) = (self.access.clone(), self.database.0.clone(), self.cancel.clone());
        let work = || {
            let started = Instant::now();
            let parameters = parameters.bind(xdb_frontend::Parameters::default())?;
            let check = |state: &State| {
                pipeline::check_within(
                    access.as_ref(),
                    Looking::Anywhere(&shared, &cancel),
                    &state.catalog,
                    statement,
                    &parameters,
                )
            };
            let (state, checked) = self.check_now(check)?;
            admit(&checked.statement)?;
            let check_time = started.elapsed();

            let mut summary = match checked.statement {
                Action::Transaction(control) => {
                    drop(state);
                    self.control(control).map(|()| Summary::default())?
                }
                _ if self.transaction_status() == TransactionStatus::Failed => return Err(transaction_failed()),
                Action::Checkpoint => {
                    drop(state);
                    mend::before_checkpoint(&shared, &self.cancel)?;
                    shared.writer(&self.cancel)?.checkpoint(Remake::All).map(|()| Summary::default())?
                }
                _ if execute::writes(&checked.statement) && self.transaction.is_none() => {
                    let writer = shared.writer(&self.cancel)?;
                    let checked = if Arc::ptr_eq(&state, &writer.state) { checked } else { check(&writer.state)? };
                    drop(state);
                    self.run_and_commit(writer, statement, checked)?
                }
                _ => self.run_without_commit(&state, statement, checked, listener)?,
            };
            summary.compile_time += check_time;
            Ok(summary)
        };
        let outcome = guarded(work).map_err(|error| error.within(statement));
        if let Some(transaction) = &mut self.transaction {
            transaction.failed |= outcome.is_err();
        } else if outcome.is_ok() && self.role == Role::User {
            aftercare::run(&self.database, &self.cancel, &self.notices, &self.read);
        }
        outcome
    }

    /// Checks a statement against the state that it is to run on. One that will wait for its turn catches up then.
    fn check_now(&self, check: impl Fn(&State) -> Result<Checked, Error>) -> Result<(Arc<State>, Checked), Error> {
        let shared = &self.database.0;
        let known = self.transaction.as_ref().map_or_else(|| shared.state(), |transaction| transaction.state.clone());
        let checked = check(&known);
        if self.transaction.is_some() || checked.as_ref().is_ok_and(|checked| execute::writes(&checked.statement)) {
            return Ok((known, checked?));
        }
        let latest = shared.latest()?;
        let checked = if Arc::ptr_eq(&known, &latest) { checked } else { check(&latest) };
        Ok((latest, checked?))
    }

    /// Runs a statement that writes as a transaction of its own.
    fn run_and_commit(
        &mut self,
        writer: Writer<'_>,
        statement: &Statement,
        checked: Checked,
    ) -> Result<Summary, Error> {
        let started = self.start(&writer.state, statement);
        let present = time::for_statement(&started, &checked)?;
        let mut run = started.on(present.as_ref().unwrap_or(&writer.state));
        let next = execute::write(&mut run, checked)?;
        let Run { summary, read, aftermath, .. } = run;
        self.read = read;
        match writer.commit(next) {
            Ok(()) => aftermath.conclude(),
            Err(error) => return Err(aftermath.abandon(error)),
        }
        Ok(summary)
    }

    /// Runs a query, or any statement of an open transaction.
    fn run_without_commit(
        &mut self,
        state: &State,
        statement: &Statement,
        checked: Checked,
        listener: Listener<'_>,
    ) -> Result<Summary, Error> {
        let mut started = self.start(state, statement);
        if let Some(transaction) = &self.transaction {
            (started.in_transaction, started.env.now) = (true, transaction.began);
        }
        started.check_cancel()?;
        let present = time::for_statement(&started, &checked)?;
        let mut run = started.on(present.as_ref().unwrap_or(state));
        run.in_transaction = started.in_transaction;
        let mut written = None;
        match self.transaction.as_ref().filter(|_| execute::writes(&checked.statement)) {
            Some(transaction) if transaction.read_only => {
                return Err(Error::new(Fault::ReadOnly, "a READ ONLY transaction cannot change the database"));
            }
            Some(_) => {
                let lost_none = |id: &TableId| run.state.tables[id].is_same(&state.tables[id]);
                let appended = transaction::appended_table(&checked.statement).filter(lost_none);
                written = Some((execute::write(&mut run, checked)?, appended));
            }
            None => execute::read(&mut run, checked.statement, listener)?,
        }
        let Run { summary, read, .. } = run;
        if let Some(transaction) = &mut self.transaction {
            // A view may stay the same here though a change to its tables would have met this transaction's own.
            transaction.read.extend(views::with_sources(&state.records, read.iter().copied()));
            written.into_iter().for_each(|(next, appended)| transaction.advance(next, appended));
        }
        self.read = read;
        Ok(summary)
    }

    fn start<'a>(&'a self, state: &'a State, statement: &'a Statement) -> Run<'a> {
        Run::new(&self.database.0, state, &self.cancel, &statement.source).shown_by(&self.meter).noting(&self.notices)
    }

    /// As in PostgreSQL, BEGIN inside a transaction does nothing, and nor do the others outside one.
    fn control(&mut self, control: TransactionControl) -> Result<(), Error> {
        let shared = &self.database.0;
        match (control, &mut self.transaction) {
            (TransactionControl::Rollback, _) => self.transaction = None,
            (TransactionControl::Commit, open) => {
                open.take().map_or(Ok(()), |open| open.commit(shared, &self.cancel))?
            }
            (_, Some(open)) if open.failed => return Err(transaction_failed()),
            (TransactionControl::Begin { read_only } | TransactionControl::Set { read_only }, Some(open)) => {
                open.read_only |= read_only;
            }
            (TransactionControl::Begin { read_only }, None) => {
                self.transaction = Some(Transaction::new(shared.latest()?, read_only));
            }
            (TransactionControl::Set { .. }, None) => {}
        }
        Ok(())
    }
}

impl Progress {
    /// About what share of the current statement's work is done, from 0 to 1, if that is known.
    pub fn fraction(&self) -> Option<f64> {
        self.0.fraction()
    }
}

impl Canceller {
    /// Makes the session's current call fail soon, unless it finishes first. Between calls this does nothing.
    pub fn cancel(&self) {
        self.0.cancel();
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session").finish_non_exhaustive()
    }
}

impl fmt::Debug for Canceller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Canceller").finish_non_exhaustive()
    }
}

fn transaction_failed() -> Error {
    Error::new(Fault::TransactionFailed, "an earlier statement of this transaction failed, so it needs a ROLLBACK")
}

fn gather(tables: &mut Vec<Table>, event: Event<'_>) -> ControlFlow<()> {
    Table::gather(tables, event);
    ControlFlow::Continue(())
}
