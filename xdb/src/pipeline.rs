//! The stages, joined: text to a checked statement, a plan to a program, and a program to rows.
//!
//! Everything here recurses over trees, and so runs inside [`crate::guard::guarded`].

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Instant;

use xdb_column::Batch;
use xdb_exec::{Cancel, Context, Meter, Profile};
use xdb_frontend::{Catalog, Checked, Loader, Parameters, SystemTable, Workspace};
use xdb_ir::catalog::TableId;
use xdb_ir::scalar::Env;
use xdb_ir::statement::Statement as Action;
use xdb_ir::statistics::{NoStatistics, Statistics, TableStatistics};
use xdb_ir::{Op, Plan, Program};
use xdb_jit::Sources;
use xdb_passes::{Maintained, Pass};
use xdb_store::StoreError;

use crate::access::{Access, RestrictedLoader};
use crate::database::{Shared, State};
use crate::error::{Error, Fault};
use crate::external::{self, Describer, Looking, Opened};
use crate::source::FileLoader;
use crate::{Source, Statement, Summary, advice, cluster, system, views};

/// Fewer rows than this are stored by the session's own thread, because waking another takes longer.
pub(crate) const FEW_ROWS: usize = 256;

/// One execution of a statement, against one state.
pub(crate) struct Run<'a> {
    pub shared: &'a Shared,
    pub state: &'a State,
    pub source: &'a Source,
    pub env: Env,
    pub summary: Summary,
    /// Whether the statement is part of a transaction, which may yet be rolled back.
    pub in_transaction: bool,
    /// The tables that were scanned. A transaction's commit depends on them.
    pub read: Vec<TableId>,
    pub cancel: &'a Cancel,
    pub meter: Meter,
    pub opened: Opened,
    /// What the last plan that ran in local kernels did.
    pub profile: Profile,
    /// Whether it keeps views up to date, and so must neither read them in place of their tables nor count as workload.
    is_upkeep: bool,
    pub aftermath: cluster::Aftermath,
}

/// Checks a statement that is for a server to run.
pub(crate) fn check(catalog: &Catalog, statement: &Statement, parameters: &Parameters) -> Result<Checked, Error> {
    let checked = check_within(None, Looking::Here, catalog, statement, parameters)?;
    external::refuse_in_script(&checked.statement).map_err(|error| error.within(statement))?;
    if checked.catalog.retentions().next().is_some() || matches!(checked.statement, Action::CreateMaintainedView { .. })
    {
        let message = "a server cannot keep a maintained view or a retention period, so a script cannot have one";
        return Err(Error::new(Fault::NotSupported, message).within(statement));
    }
    Ok(checked)
}

/// With `access`, a statement that reaches further is refused before anything is opened.
pub(crate) fn check_within(
    access: Option<&Access>,
    looking: Looking<'_>,
    catalog: &Catalog,
    statement: &Statement,
    parameters: &Parameters,
) -> Result<Checked, Error> {
    let folder = statement.source.folder();
    access.map_or(Ok(()), |access| access.admit(statement))?;
    let imports: &mut dyn Loader = match access {
        Some(access) => &mut RestrictedLoader { access, folder },
        None => &mut FileLoader,
    };
    let mut loader = Describer { imports, folder, looking, failure: None };
    let checked = xdb_frontend::check_statement(catalog, &statement.source.0, statement.span, parameters, &mut loader);
    let checked = checked.map_err(Error::from_frontend)?;
    let outcome = loader.failure.map_or_else(|| views::refuse_unmaintainable(&checked), Err);
    outcome.map(|()| checked).map_err(|error| error.within(statement))
}

/// Checks a whole program, and gives the catalog that it would leave.
pub(crate) fn check_all(catalog: &Catalog, program: &Source, parameters: &Parameters) -> Result<Catalog, Error> {
    check_all_for(None, catalog, program, parameters)
}

/// As [`check_all`], with what a database knows of files.
pub(crate) fn check_all_for(
    shared: Option<&Shared>,
    catalog: &Catalog,
    program: &Source,
    parameters: &Parameters,
) -> Result<Catalog, Error> {
    let statements = program.statements();
    let looking = Looking::before(&statements, shared);
    let step = |catalog, statement| {
        check_within(None, looking, &catalog, statement, parameters).map(|checked| checked.catalog)
    };
    statements.iter().try_fold(catalog.clone(), step).map_err(|first| {
        // The workspace goes on past a mistake without blaming what depends on it, but it knows no parameter's value.
        let mut loader = Describer { imports: &mut FileLoader, folder: program.folder(), looking, failure: None };
        let all = Workspace::default().check(catalog, &program.0, &mut loader).diagnostics;
        if all.is_empty() { first } else { Error::from_frontend(all) }
    })
}

pub(crate) fn pass_names() -> Vec<&'static str> {
    Pass::ALL.iter().map(|pass| pass.name()).collect()
}

/// The program as the named pass leaves it, or else the last, and lines of remarks on it.
pub(crate) fn placed(run: &Run<'_>, plan: &Plan, after: Option<&str>) -> Result<(Program, String), Error> {
    let after = pass_named(after)?;
    if !cluster::reads_servers(plan) {
        return Ok((run.optimize_until(plan.clone(), u64::MAX, after)?, String::new()));
    }
    Ok((cluster::planning::plan(run, plan.clone(), after)?, cluster::planning::remarks(run, plan)))
}

fn pass_named(name: Option<&str>) -> Result<Option<Pass>, Error> {
    name.map(str::parse::<Pass>).transpose().map_err(|error| Error::new(Fault::Usage, error.to_string()))
}

pub(crate) fn clif(plan: Plan) -> Result<String, Error> {
    xdb_jit::clif(&optimize(plan, &NoStatistics, &Env::now(), &[], u64::MAX, None)?, &Sources::default())
        .map_err(Error::from_exec)
}

impl<'a> Run<'a> {
    pub fn new(shared: &'a Shared, state: &'a State, cancel: &'a Cancel, source: &'a Source) -> Run<'a> {
        Run {
            shared,
            state,
            source,
            env: Env::now(),
            summary: Summary::default(),
            in_transaction: false,
            read: Vec::new(),
            cancel,
            meter: Meter::default(),
            opened: Opened::default(),
            profile: Profile::default(),
            is_upkeep: false,
            aftermath: cluster::Aftermath::default(),
        }
    }

    /// The same run, which reports its progress to the meter.
    pub fn shown_by(self, meter: &Meter) -> Run<'a> {
        meter.start(0);
        Run { meter: meter.clone(), ..self }
    }

    /// The same run, which adds what it has to say of files to the notices.
    pub fn noting(mut self, notices: &Arc<xdb_files::Notices>) -> Run<'a> {
        self.opened.notices = notices.clone();
        self
    }

    /// The program that runs the plan in local kernels.
    pub fn optimize(&self, plan: Plan) -> Result<Program, Error> {
        self.optimize_until(plan, self.shared.memory.limit(), None)
    }

    fn optimize_until(&self, plan: Plan, memory: u64, last: Option<Pass>) -> Result<Program, Error> {
        let statistics = self.with_file_statistics(&plan, self)?;
        let mut views = Vec::new();
        if !self.is_upkeep && self.state.catalog.maintained_views().next().is_some() {
            let scanned: Vec<_> = cluster::plans::scans(&plan).map(|(_, table)| table.id).collect();
            views = self.shared.definitions.of(&self.state.catalog).offered(self.state, &scanned);
        }
        optimize(plan, &statistics, &self.env, &views, memory, last)
    }

    /// A step of keeping views up to date, against another state.
    pub fn within<'b>(&'b self, state: &'b State) -> Run<'b> {
        Run { is_upkeep: true, ..self.on(state) }
    }

    /// A step of the same statement, against another state.
    pub fn on<'b>(&'b self, state: &'b State) -> Run<'b> {
        Run {
            env: self.env,
            meter: self.meter.clone(),
            opened: self.opened.clone(),
            is_upkeep: self.is_upkeep,
            ..Run::new(self.shared, state, self.cancel, self.source)
        }
    }

    /// Compiles and runs the plan, delivering the rows of each output in turn. `Break` says that `deliver` ended it.
    pub fn evaluate(
        &mut self,
        plan: Plan,
        mut deliver: impl FnMut(usize, Batch) -> ControlFlow<()> + Send,
    ) -> Result<ControlFlow<()>, Error> {
        if cluster::reads_servers(&plan) {
            return cluster::evaluate(self, plan, &mut deliver);
        }
        let started = Instant::now();
        let program = self.optimize(plan)?;
        self.check_cancel()?;
        let Shared { workers, memory, .. } = self.shared;
        let executable =
            xdb_jit::compile(&program, &self.sources(&program.plan)?, workers).map_err(Error::from_exec)?;
        self.summary.compile_time += started.elapsed();

        let mut flow = ControlFlow::Continue(());
        let context = Context { workers, cancel: self.cancel, memory, env: &self.env, meter: &self.meter };
        let mut until_break = |output, batch| {
            if flow.is_continue() {
                flow = deliver(output, batch);
            }
            flow
        };
        self.profile = executable.run(&context, &mut until_break).map_err(Error::from_exec)?;
        Ok(flow)
    }

    /// Gives all the rows of a plan to `consumer`, until it fails, and counts them.
    pub fn consume(
        &mut self,
        plan: Plan,
        mut consumer: impl FnMut(Batch) -> Result<(), Error> + Send,
    ) -> Result<u64, Error> {
        let (mut count, mut outcome) = (0, Ok(()));
        let _ = self.evaluate(plan, |_, batch| {
            count += batch.rows as u64;
            outcome = consumer(batch);
            if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        outcome.map(|()| count)
    }

    /// Runs an operation of the store on the database's threads.
    pub fn store<T: Send>(&self, operation: impl FnOnce() -> Result<T, StoreError> + Send) -> Result<T, Error> {
        self.check_cancel()?;
        self.shared.workers.install(operation).map_err(Error::from_store)
    }

    /// As [`Run::store`], but on this thread if the rows are so few that waking another takes longer.
    pub fn store_rows<T: Send>(
        &self,
        rows: usize,
        operation: impl FnOnce() -> Result<T, StoreError> + Send,
    ) -> Result<T, Error> {
        if rows < FEW_ROWS { operation().map_err(Error::from_store) } else { self.store(operation) }
    }

    pub fn check_cancel(&self) -> Result<(), Error> {
        if self.cancel.is_cancelled() { Err(Error::cancelled()) } else { Ok(()) }
    }

    pub fn sources(&mut self, plan: &Plan) -> Result<Sources, Error> {
        let mut sources = Sources::default();
        for node in plan.live_nodes() {
            if let Op::Scan { table, .. } = &plan[node].op {
                self.read.push(table.id);
                self.read.extend(
                    table.partitioning().iter().flat_map(|_| 0..table.shard_count()).map(|shard| table.id.part(shard)),
                );
                let source: Arc<dyn xdb_column::scan::Source> = match table.files() {
                    Some(file) => self.file_scan(table, file)?,
                    None if let Some(system) = SystemTable::of(table) => Arc::new(system::rows(self, system)?),
                    None => {
                        let rows = self.shared.wholes.of(self.state, table)?;
                        let is_workload =
                            !self.is_upkeep && self.state.catalog.tables().any(|known| known.id == table.id);
                        if is_workload { advice::observed(rows, &self.shared.recorder) } else { Arc::new(rows) }
                    }
                };
                sources.insert(table.id, source);
            }
        }
        Ok(sources)
    }
}

impl Statistics for Run<'_> {
    fn table(&self, id: TableId) -> Option<Arc<TableStatistics>> {
        self.state.table(id).or_else(|| {
            let table = self.state.catalog.tables().find(|table| table.id == id && table.has_local_partitions())?;
            self.shared.wholes.of(self.state, table).ok()?.statistics().ok()
        })
    }
}

fn optimize(
    plan: Plan,
    statistics: &dyn Statistics,
    env: &Env,
    views: &[Arc<Maintained>],
    memory: u64,
    stop_after: Option<Pass>,
) -> Result<Program, Error> {
    let options = xdb_passes::Options { statistics, env, views, memory, verify: cfg!(debug_assertions), stop_after };
    xdb_passes::optimize(plan, &options).map_err(|error| Error::new(Fault::Internal, error.to_string()))
}
