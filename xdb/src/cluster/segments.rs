//! Storage views on every replica of every shard, which PostgreSQL keeps as column segments.
//!
//! The server alone knows whether segments exist, are exact and are cheaper, so each scan that could read them asks it.
//! A view that is missing or stale therefore only costs time, and only CREATE and DROP need to succeed.

use std::cell::RefCell;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;
use xdb_cluster::{ClusterError, Server, Stop};
use xdb_ir::Program;
use xdb_ir::catalog::Table;
use xdb_ir::statement::Statement;
use xdb_ir::view::StorageView;
use xdb_sql::{Command, Dialect, Emitter, KeptSegments, Segments, ViewChange};

use super::definition::UNDO_TIMEOUT;
use super::plans;
use super::servers::{Names, OrFail};
use crate::error::Error;
use crate::pipeline::Run;

/// How long a server has to say whether its segments are cheaper. A frozen replica must not hold a query up.
const PATIENCE: Duration = Duration::from_secs(2);

/// The segments on one server, for writing one statement.
pub struct OnServer<'a> {
    run: &'a Run<'a>,
    server: &'a Arc<Server>,
    /// The partition that a scan of a whole partitioned table stands for.
    partition: usize,
    /// The names of the views that are read.
    chosen: RefCell<Vec<Arc<str>>>,
}

/// Statements for servers. Those of one server run in order, and the servers work at the same time.
#[derive(Default)]
pub struct Upkeep(Vec<(Arc<Server>, String)>);

pub fn has_servers(table: &Table) -> bool {
    (0..table.shard_count()).any(|shard| !table.connections(shard).is_empty())
}

/// CREATE and DROP STORAGE VIEW. A CREATE that fails drops what it made.
pub fn define(run: &Run<'_>, statement: &Statement) -> Result<(), Error> {
    for change in ViewChange::of(statement) {
        let (table, view) = change.subject();
        let outcome = Upkeep::of(run, &change)?.run(&run.stop()).or_fail();
        let is_declared =
            |table: &Arc<Table>| table.views.iter().any(|old| old.name == view.name && old.order == view.order);
        if outcome.is_err() && !run.state.catalog.tables().any(|old| old.id == table.id && is_declared(old)) {
            let stop = Stop::default().within(Some(UNDO_TIMEOUT));
            drop(Upkeep::of(run, &ViewChange::Drop(table, view)).map(|undo| undo.run(&stop)));
        }
        outcome?;
    }
    Ok(())
}

/// Drops the views of a table that is being dropped or forgotten.
pub fn drop_all(run: &Run<'_>, table: &Arc<Table>) -> Result<(), Error> {
    table.views.iter().try_for_each(|view| Upkeep::of(run, &ViewChange::Drop(table, view))?.run(&run.stop()).or_fail())
}

/// A line for each view that a task of the program would read.
pub fn remarks(run: &Run<'_>, program: &Program) -> String {
    let mut lines = Vec::new();
    for remote in
        program.remote.iter().filter(|_| plans::scans(&program.plan).any(|(_, table)| !table.views.is_empty()))
    {
        let output = plans::output(&program.plan, remote.root);
        for task in &remote.tasks {
            for server in task.sites.iter().filter_map(|site| run.server(site.connection()?).ok()) {
                let kept = OnServer { partition: task.partition.unwrap_or(0), ..OnServer::new(run, &server) };
                // Writing the SQL is what makes the choices.
                drop(crate::script::emitter(Dialect::Postgres).with_segments(&kept).query(&program.plan, &output));
                lines.extend(kept.chosen().iter().map(|view| remark(view, &server, task.partition)));
            }
        }
    }
    lines.into_iter().unique().collect()
}

pub fn remark(view: &str, server: &Server, partition: Option<usize>) -> String {
    let partition = partition.map(|partition| format!(", in partition {partition}")).unwrap_or_default();
    format!("reads the column segments of `{view}` on {}{partition}\n", server.name())
}

impl<'a> OnServer<'a> {
    pub fn new(run: &'a Run<'a>, server: &'a Arc<Server>) -> OnServer<'a> {
        OnServer { run, server, partition: 0, chosen: RefCell::default() }
    }

    pub fn chosen(&self) -> Vec<Arc<str>> {
        self.chosen.borrow().iter().cloned().unique().collect()
    }

    /// If segments are read, keeps the server from compiling the parts of the queries that will not run.
    pub fn surround(&self, mut commands: Vec<Command>) -> Vec<Command> {
        if !self.chosen.borrow().is_empty() {
            commands.insert(0, Command { sql: "SET jit = off".to_owned(), output: None });
            commands.push(Command { sql: "RESET jit".to_owned(), output: None });
        }
        commands
    }
}

impl KeptSegments for OnServer<'_> {
    fn of(&self, table: &Table) -> Vec<Segments> {
        let lacks_partition = table.partitioning().is_some() && self.partition >= table.shard_count();
        if table.views.is_empty() || lacks_partition || self.server.is_suspect() {
            return Vec::new();
        }
        let shard = Arc::new(table.clone()).shard(self.partition);
        let views = shard.views.iter().filter(|_| shard.connections(0).contains(self.server.name()));
        views.filter_map(|view| bind(self.run, &shard, view, self.server).ok()).collect()
    }

    fn choose(&self, segments: &Segments, question: &str) -> bool {
        let session = self.server.session(&self.run.stop().within(Some(PATIENCE)));
        let is_chosen = session.and_then(|mut session| session.is_true(question)).unwrap_or(false);
        self.chosen.borrow_mut().extend(is_chosen.then(|| segments.view.clone()));
        is_chosen
    }
}

impl Upkeep {
    /// What brings the views in line with an ALTER TABLE, an ANALYZE or a TRUNCATE.
    pub fn after(run: &Run<'_>, statement: &Statement) -> Upkeep {
        let mut upkeep = Upkeep::default();
        if matches!(statement, Statement::AlterTable(_) | Statement::Analyze(_) | Statement::Truncate(_)) {
            for change in ViewChange::of(statement) {
                match change {
                    // Creating a view refreshes it, and also makes it again if somebody has dropped it.
                    ViewChange::Refresh(table, view) => upkeep.add(run, &ViewChange::Create(table, view)),
                    change => upkeep.add(run, &change),
                }
            }
        }
        upkeep
    }

    /// Refreshes those of the table's views whose changes have grown many.
    pub fn add_written(&mut self, run: &Run<'_>, table: &Arc<Table>) {
        table.views.iter().for_each(|view| self.add(run, &ViewChange::Written(table, view)));
    }

    /// Every statement is tried, and the first failure is given.
    pub fn run(&self, stop: &Stop) -> Result<(), ClusterError> {
        let execute = |(server, sql): &(Arc<Server>, String)| {
            server.session(stop)?.execute(&format!("SET TRANSACTION ISOLATION LEVEL READ COMMITTED; {sql}")).map(drop)
        };
        let by_server = self.0.iter().into_group_map_by(|(server, _)| server.name());
        std::thread::scope(|scope| {
            let lists = by_server.into_iter().sorted_by_key(|(name, _)| *name).map(|(_, list)| list);
            let threads = lists.map(|list| scope.spawn(|| list.into_iter().map(execute).collect_vec())).collect_vec();
            threads.into_iter().flat_map(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic))).collect()
        })
    }

    fn add(&mut self, run: &Run<'_>, change: &ViewChange<'_>) {
        self.0.extend(Upkeep::of(run, change).unwrap_or_default().0);
    }

    fn of(run: &Run<'_>, change: &ViewChange<'_>) -> Result<Upkeep, Error> {
        let ((table, view), mut statements) = (change.subject(), Vec::new());
        for shard in (0..table.shard_count()).map(|index| table.shard(index)) {
            for name in shard.connections(0) {
                let server = run.server(name).or_fail()?;
                let segments = bind(run, &shard, view, &server).or_else(|error| match change {
                    // The table may be gone or altered, and its declaration still names the view's objects.
                    ViewChange::Drop(..) => {
                        Emitter::new(Dialect::Postgres).segments(&shard, view, &[]).map_err(|_| error)
                    }
                    _ => Err(error),
                });
                statements.push((server.clone(), change.sql(&segments?)));
            }
        }
        Ok(Upkeep(statements))
    }
}

fn bind(run: &Run<'_>, shard: &Arc<Table>, view: &StorageView, server: &Arc<Server>) -> Result<Segments, Error> {
    let (dialect, binding) = (run.dialect(server).or_fail()?, run.binding(shard, server).or_fail()?);
    let opaque = binding.unreadable.iter().map(|(position, _)| *position).collect_vec();
    let segments = Names::of(shard.id, &binding).emit(dialect, |emitter| emitter.segments(shard, view, &opaque));
    segments.map_err(|reason| Error::refused_by(server, reason))
}
