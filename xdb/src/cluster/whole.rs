//! Statements whose tables are all on one connection, which run there as they are and stream their results.

use std::ops::ControlFlow;
use std::sync::Arc;

use xdb_cluster::{ClusterError, Failure, Flavor, Server, Session};
use xdb_ir::Plan;
use xdb_ir::catalog::{Placement, Table};
use xdb_ir::statement::Statement;
use xdb_sql::Command;

use super::segments::{self, OnServer};
use super::servers::{Names, OrFail};
use super::{Deliver, plans};
use crate::error::Error;
use crate::pipeline::Run;

/// Longer SQL holds many rows, which are better loaded, and may pass a server's limit on packets.
const MOST_SQL_BYTES: usize = 1 << 20;

pub struct Whole {
    pub server: Arc<Server>,
    pub commands: Vec<Command>,
    /// The storage views that it reads.
    views: Vec<Arc<str>>,
}

impl Whole {
    /// `None` if the statement's tables, with `target`, are not on one connection that can express it.
    pub fn of(run: &Run<'_>, statement: &Statement, target: Option<&Arc<Table>>) -> Result<Option<Whole>, Error> {
        let scanned = statement.plan().into_iter().flat_map(plans::scans).map(|(_, table)| table);
        let tables: Vec<_> = target.into_iter().chain(scanned).collect();
        let Some(placement @ Placement::Connection(name)) = tables.first().map(|table| &table.placement) else {
            return Ok(None);
        };
        if tables.iter().any(|table| table.placement != *placement) {
            return Ok(None);
        }
        let (server, mut names) = (run.server(name).or_fail()?, Names::default());
        for table in tables {
            names.add(table.id, &run.binding(table, &server).or_fail()?.target);
        }
        let (dialect, kept) = (run.dialect(&server).or_fail()?, OnServer::new(run, &server));
        let commands = names.emit(dialect, |emitter| emitter.with_segments(&kept).statement(statement)).ok();
        let (commands, views) = (commands.map(|commands| kept.surround(commands)), kept.chosen());
        let is_short = |commands: &Vec<Command>| commands.iter().all(|command| command.sql.len() <= MOST_SQL_BYTES);
        Ok(commands.filter(is_short).map(|commands| Whole { server, commands, views }))
    }

    /// The inner error is a refusal before any row came, as a server gives past its limits or to a read-only login.
    pub fn query(
        &self,
        run: &Run<'_>,
        plan: &Plan,
        deliver: Deliver<'_>,
    ) -> Result<Result<ControlFlow<()>, ClusterError>, Error> {
        let mut started = false;
        let outcome = self.server.session(&run.stop()).or_fail()?.scoped(|session| {
            self.stream(session, plan, &mut |output, batch| {
                started = true;
                deliver(output, batch)
            })
        });
        match outcome {
            Err(error) if error.failure == Failure::Refused && !started => Ok(Err(error)),
            outcome => outcome.map(Ok).or_fail(),
        }
    }

    fn stream(
        &self,
        session: &mut Session,
        plan: &Plan,
        deliver: Deliver<'_>,
    ) -> Result<ControlFlow<()>, ClusterError> {
        // The outputs of a call see the tables at one moment.
        let in_transaction = plan.outputs.len() > 1;
        if in_transaction && session.flavor() == Flavor::Postgres {
            session.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")?;
        } else if in_transaction {
            session.execute("START TRANSACTION WITH CONSISTENT SNAPSHOT")?;
        }
        for Command { sql, output } in &self.commands {
            let Some(output) = *output else {
                session.execute(sql)?;
                continue;
            };
            let fields = plans::fields(plan, &plan.outputs[output]);
            if session.query(sql, &fields, &mut |batch| deliver(output, batch))?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        if in_transaction {
            session.execute("COMMIT")?;
        }
        Ok(ControlFlow::Continue(()))
    }
}

impl std::fmt::Display for Whole {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        writeln!(f, "runs whole on {}:", self.server.name())?;
        self.commands.iter().try_for_each(|command| writeln!(f, "{};", command.sql))?;
        self.views.iter().try_for_each(|view| f.write_str(&segments::remark(view, &self.server, None)))
    }
}
