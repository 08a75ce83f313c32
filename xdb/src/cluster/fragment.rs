//! Turns one task of a fragment into work for the tracker, in the dialect of each server that could run it.

use std::fmt::Display;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use xdb_cluster::tracker::{Scratch, Work};
use xdb_cluster::{ClusterError, Failure, Server, Target};
use xdb_exec::Cancel;
use xdb_ir::catalog::{Table, TableId};
use xdb_ir::program::{Remote, Site, Task};
use xdb_ir::{CompareOp, Expr, ExprKind, NodeId, Op, Plan, ScanField};
use xdb_sql::{Dialect, Emitter};

use super::held::Held;
use super::segments::OnServer;
use super::servers::{Names, dialect};
use super::{is_placed, plans};
use crate::pipeline::Run;

pub type Choice = (Arc<Server>, Arc<Work>);

/// The work of a plan of one output on one server, or why it cannot be done there. The plan scans shards, of which
/// `largest` is the largest unless all are small, and rows that are `held`.
pub fn choice(
    run: &Run<'_>,
    plan: &Plan,
    server: Arc<Server>,
    held: &FxHashMap<TableId, Held>,
    largest: Option<TableId>,
) -> Result<Result<Choice, String>, ClusterError> {
    let unable = |reason: &dyn Display| Ok(Err(format!("connection `{}`: {reason}", server.name())));
    let profile = server.profile(&run.stop())?;
    let (dialect, uses) = (dialect(profile.flavor), plan.use_counts());
    let (mut names, mut inputs) = (Names::default(), Vec::<Scratch>::new());
    let mut joined: Option<Target> = None;
    for (node, table) in plans::scans(plan) {
        let Some(rows) = held.get(&table.id) else {
            if !table.connections(0).contains(server.name()) {
                return unable(&format!("it does not hold `{}`", table.name));
            }
            let target = &run.binding(table, &server)?.target;
            names.add(table.id, target);
            if largest == Some(table.id) && has_join_on_keys(plan) {
                let joined = joined.get_or_insert_with(|| Target { table: target.table.clone(), columns: Vec::new() });
                joined.columns.extend(scanned_columns(&plan[node].op).map(|position| target.columns[position].clone()));
            }
            continue;
        };
        let target = rows.target();
        let is_made = inputs.iter().any(|input| input.target == target);
        if !profile.temporary_tables {
            return unable(&"the login may not create temporary tables");
        }
        if dialect == Dialect::MySql && (is_made || uses[&node] > 1) {
            return unable(&"MySQL cannot open a temporary table twice in one query");
        }
        let types = match table.columns.iter().map(|column| dialect.column_type(column.ty)).collect() {
            Ok(types) => types,
            Err(reason) => return unable(&reason),
        };
        names.add(table.id, &target);
        inputs.extend((!is_made).then(|| Scratch { target, types, rows: rows.spools.clone() }));
    }
    let kept = OnServer::new(run, &server);
    let query = names.emit(dialect, |emitter| emitter.with_segments(&kept).query(plan, &plan.outputs[0]));
    let reads_segments = !kept.chosen().is_empty();
    match query {
        Ok(query) => Ok(Ok((server, Arc::new(Work { inputs, select: query.select, joined, reads_segments })))),
        Err(reason) => unable(&reason),
    }
}

fn has_join_on_keys(plan: &Plan) -> bool {
    let is_equality = |condition: &Expr| matches!(condition.kind, ExprKind::Compare(CompareOp::Eq, ..));
    let is_keyed = |node| matches!(&plan[node].op, Op::Join(join) if join.conditions.iter().any(is_equality));
    plan.live_nodes().into_iter().any(is_keyed)
}

fn scanned_columns(scan: &Op) -> impl Iterator<Item = usize> {
    let fields = if let Op::Scan { columns, .. } = scan { columns.as_slice() } else { &[] };
    fields.iter().filter_map(|(_, field)| if let ScanField::Column(position) = field { Some(*position) } else { None })
}

/// The choices on those of the connections that can be reached. It fails if there are none because some cannot.
pub fn reachable(
    run: &Run<'_>,
    connections: &[Arc<str>],
    mut choice: impl FnMut(&Run<'_>, Arc<Server>) -> Result<Option<Choice>, ClusterError>,
) -> Result<Vec<Choice>, ClusterError> {
    let mut servers = connections.iter().map(|name| run.server(name)).collect::<Result<Vec<_>, _>>()?;
    servers.sort_by_key(|server| server.is_suspect());
    let (mut found, mut lost) = (Vec::new(), None);
    for server in servers {
        // Asking a suspect anything may take its whole timeout, again for each task, so it is a choice only if all is known.
        if server.is_suspect() && !found.is_empty() {
            let at_once = Cancel::default();
            at_once.cancel();
            found.extend(choice(&Run::new(run.shared, run.state, &at_once, run.source), server).ok().flatten());
            continue;
        }
        match choice(run, server) {
            Err(error) if error.failure == Failure::Unreachable => lost = Some(error),
            choice => found.extend(choice?),
        }
    }
    lost.filter(|_| found.is_empty()).map_or(Ok(found), Err)
}

/// A fragment for each scan of a table that is not simply local, with as many of the filters and projections above it
/// as its servers can express.
pub fn fetches(run: &Run<'_>, plan: &Plan) -> Vec<Remote> {
    let uses = plan.use_counts();
    let is_step = |node: &NodeId| matches!(plan[*node].op, Op::Filter { .. } | Op::Project { .. });
    let steps = plan.live_nodes().into_iter().filter(is_step).map(|node| (plan[node].inputs[0], node));
    let above: FxHashMap<NodeId, NodeId> = steps.filter(|(input, _)| uses[input] == 1).collect();
    let fetch = |(scan, table): (NodeId, &Arc<Table>)| {
        let servers = (0..table.shard_count()).flat_map(|shard| table.connections(shard));
        let profiles = servers.filter_map(|name| run.server(name).ok()?.known_profile());
        let mut dialects: Vec<Dialect> = profiles.map(|profile| dialect(profile.flavor)).collect();
        dialects.dedup();
        let is_exact = |node: &NodeId| dialects.iter().all(|&dialect| Emitter::new(dialect).check(plan, *node).is_ok());
        let root = std::iter::successors(Some(scan), |node| above.get(node).copied().filter(is_exact)).last();
        let task = |shard| Task {
            partition: table.partitioning().map(|_| shard),
            sites: table.connections(shard).iter().cloned().map(Site::Connection).collect(),
        };
        let tasks = (0..table.shard_count()).map(task).collect();
        Remote { root: root.unwrap_or(scan), inputs: Vec::new(), tasks, with_copies: Vec::new() }
    };
    plans::scans(plan).filter(|(_, table)| is_placed(table)).map(fetch).collect()
}

/// How an error names a shard.
pub fn subject(table: &Table, shard: usize) -> String {
    match table.partitioning() {
        Some(partitioning) => format!("partition `{}` of `{}`", partitioning.partitions[shard].name, table.name),
        None => format!("the table `{}`", table.name),
    }
}
