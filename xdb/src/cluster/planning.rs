//! Tells the planner what the servers hold and what they can do.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use xdb_cluster::{ClusterError, Failure, Profile};
use xdb_ir::catalog::TableId;
use xdb_ir::statistics::{Statistics, TableStatistics};
use xdb_ir::{NodeId, Op, Plan, Program, ScanField};
use xdb_passes::{Distribution, Nodes, Options, Pass, PassError};
use xdb_sql::Emitter;

use super::servers::{OrFail, dialect};
use super::{is_placed, plans, sampling};
use crate::error::{Error, Fault};
use crate::pipeline::Run;

struct Knowledge<'a> {
    run: &'a Run<'a>,
    statistics: FxHashMap<TableId, Arc<TableStatistics>>,
    /// Of the servers that could be reached.
    profiles: FxHashMap<Arc<str>, Profile>,
}

/// Plans on the servers' statistics, which are gathered first if they are missing or stale.
pub(crate) fn plan(run: &Run<'_>, plan: Plan, stop_after: Option<Pass>) -> Result<Program, Error> {
    let mut tables: Vec<_> = plans::scans(&plan).map(|(_, table)| table.clone()).filter(is_placed).collect();
    tables.sort_by_key(|table| table.id);
    tables.dedup_by_key(|table| table.id);
    let mut knowledge =
        Knowledge { run, statistics: sampling::statistics(run, &tables)?, profiles: FxHashMap::default() };
    for connection in run.state.catalog.connections() {
        let profile = run.server(&connection.name).ok().and_then(|server| server.known_profile());
        knowledge.profiles.extend(profile.map(|profile| (connection.name.clone(), profile)));
    }
    let options = Options {
        statistics: &run.with_file_statistics(&plan, &knowledge)?,
        env: &run.env,
        memory: run.shared.memory.limit(),
        verify: cfg!(debug_assertions),
        views: &[],
        stop_after,
    };
    xdb_passes::distribute(plan, &options, &Distribution { nodes: &knowledge, policy: run.shared.policy }).map_err(bug)
}

/// A line that says so, if the plan was made without some table's statistics.
pub(crate) fn remarks(run: &Run<'_>, plan: &Plan) -> String {
    let unknown =
        plans::scans(plan).find(|(_, table)| is_placed(table) && run.shared.servers.statistics(table.id).is_none());
    unknown
        .map(|(_, table)| format!("Planned without statistics: the servers gave none for `{}`\n", table.name))
        .unwrap_or_default()
}

/// Fails if the plan needs a column whose type on its server has no FunSQL form.
pub(super) fn check_readable(run: &Run<'_>, plan: &Plan) -> Result<(), Error> {
    if find_unreadable(run, plan).is_none() {
        return Ok(());
    }
    let options = Options {
        statistics: run.state,
        env: &run.env,
        memory: run.shared.memory.limit(),
        verify: false,
        views: &[],
        stop_after: Some(Pass::PruneColumns),
    };
    let pruned = xdb_passes::optimize(plan.clone(), &options).map_err(bug)?.plan;
    find_unreadable(run, &pruned).map_or(Ok(()), Err).or_fail()
}

fn find_unreadable(run: &Run<'_>, plan: &Plan) -> Option<ClusterError> {
    plans::scans(plan).filter(|(_, table)| is_placed(table)).find_map(|(node, table)| {
        let Op::Scan { columns, .. } = &plan[node].op else { return None };
        let (position, spelling, connection) = run
            .unreadable(table)
            .into_iter()
            .find(|&(position, ..)| columns.iter().any(|(_, field)| *field == ScanField::Column(position)))?;
        let column = &table.columns[position].name;
        let message = format!("column `{column}` of `{}`: the server's type {spelling} has no FunSQL form", table.name);
        Some(ClusterError::new(Failure::Unrepresentable, message).on(&connection))
    })
}

fn bug(error: PassError) -> Error {
    Error::new(Fault::Internal, error.to_string())
}

impl Statistics for Knowledge<'_> {
    fn table(&self, table: TableId) -> Option<Arc<TableStatistics>> {
        self.statistics.get(&table).cloned().or_else(|| self.run.state.table(table))
    }
}

impl Nodes for Knowledge<'_> {
    fn family(&self, connection: &str) -> &'static str {
        self.profiles.get(connection).map_or("unreached", |profile| dialect(profile.flavor).name())
    }

    fn can_run(&self, connection: &str, plan: &Plan, node: NodeId) -> bool {
        // A server that was never reached gets no task, so it need not hold its replicas back.
        self.profiles
            .get(connection)
            .is_none_or(|profile| Emitter::new(dialect(profile.flavor)).check(plan, node).is_ok())
    }

    fn hashes_subqueries(&self, connection: &str) -> bool {
        self.profiles.get(connection).is_none_or(|profile| profile.flavor != xdb_cluster::Flavor::MariaDb)
    }

    fn accepts_rows(&self, connection: &str) -> bool {
        self.profiles.get(connection).is_none_or(|profile| profile.temporary_tables)
    }
}
