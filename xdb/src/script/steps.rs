//! Plans a query over remote tables with no network, and cuts it into steps that each are one plan.
//!
//! Nothing is known of the tables' sizes, so all that can run on the nodes does.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use xdb_ir::analysis::Analysis;
use xdb_ir::catalog::{Column, Placement, Table, TableId, TableName};
use xdb_ir::program::{Delivery, Remote, Site};
use xdb_ir::scalar::{Env, Volatility};
use xdb_ir::statistics::NoStatistics;
use xdb_ir::{Expr, ExprKind, NodeId, Op, Output, Plan, Program, Type};
use xdb_passes::{Distribution, Nodes, Options, Policy};
use xdb_sql::Dialect;

use crate::cluster::plans::{self, PRESENT, with_a_column};
use crate::error::{Error, Fault};

/// What servers are taken to be able to do, without asking them.
pub(super) struct Assumed<'a> {
    pub dialect: &'a dyn Fn(&str) -> Dialect,
    pub accepts_rows: bool,
}

/// Each step fills a scratch table, which later steps and the results scan.
pub(super) enum Step {
    /// The table gets the rows of all the tasks.
    Fetch {
        table: Arc<Table>,
        inputs: Vec<Sent>,
        tasks: Vec<Task>,
    },
    Compute {
        table: Arc<Table>,
        plan: Plan,
    },
}

/// A scratch table that the tasks of a step read.
pub(super) struct Sent {
    pub table: Arc<Table>,
    /// The positions of the key's columns and the table whose function routes them, unless each task gets all rows.
    pub routing: Option<(Vec<usize>, Arc<Table>)>,
}

pub(super) struct Task {
    /// The partition's position and name.
    pub partition: Option<(usize, Arc<str>)>,
    /// Any one can run the plan. With none it is local.
    pub connections: Vec<Arc<str>>,
    pub plan: Plan,
}

pub(super) struct Steps {
    pub steps: Vec<Step>,
    /// A plan for each output.
    pub results: Vec<Plan>,
}

impl Nodes for Assumed<'_> {
    fn family(&self, connection: &str) -> &'static str {
        (self.dialect)(connection).name()
    }

    fn can_run(&self, connection: &str, plan: &Plan, node: NodeId) -> bool {
        super::emitter((self.dialect)(connection)).check(plan, node).is_ok()
    }

    fn hashes_subqueries(&self, connection: &str) -> bool {
        (self.dialect)(connection) != Dialect::MariaDb
    }

    fn accepts_rows(&self, _: &str) -> bool {
        self.accepts_rows
    }
}

/// `tables` counts the scratch tables of the whole script, so that their names differ.
pub(super) fn cut(plan: &Plan, nodes: &Assumed<'_>, tables: &mut usize) -> Result<Steps, Error> {
    let reads_clock = |expr: &Expr| {
        expr.any(&mut |part| matches!(&part.kind, ExprKind::Call(function, _) if function.volatility() == Volatility::Stable))
    };
    if plan.live_nodes().into_iter().any(|node| plan[node].op.exprs().into_iter().any(reads_clock)) {
        let message = "the scripts of several servers have no clock in common: give the time as a parameter";
        return Err(Error::new(Fault::NotSupported, message));
    }
    let (env, verify) = (Env::default(), cfg!(debug_assertions));
    let options =
        Options { statistics: &NoStatistics, env: &env, memory: u64::MAX, verify, views: &[], stop_after: None };
    let Program { plan, remote, .. } =
        xdb_passes::distribute(plan.clone(), &options, &Distribution { nodes, policy: Policy::Pushdown })
            .map_err(|error| Error::new(Fault::Internal, error.to_string()))?;
    let (uses, mut analysis) = (plan.use_counts(), Analysis::default());
    let (mut steps, mut done) = (Vec::new(), FxHashMap::default());
    for node in plan.live_nodes() {
        let is_sent = remote.iter().flat_map(|remote| &remote.inputs).any(|input| input.node == node);
        let is_shared = uses[&node] > 1 && can_be_stored(&plan, node) && analysis.open_loops(&plan, node).is_empty();
        let fragment = remote.iter().find(|remote| remote.root == node);
        if fragment.is_none() && !is_sent && !is_shared {
            continue;
        }
        *tables += 1;
        let table = scratch_table(&plan, node, *tables);
        steps.push(match fragment {
            Some(remote) => fetch(&plan, remote, &table, &done),
            None => Step::Compute { plan: part(&plan, filling(&plan, node, &table), &done), table: table.clone() },
        });
        done.insert(node, table);
    }
    let results = plan.outputs.iter().map(|output| part(&plan, output.clone(), &done)).collect();
    Ok(Steps { steps, results })
}

type Done = FxHashMap<NodeId, Arc<Table>>;

/// A table keeps no order, so sorted rows are left to the emitter, which shares them within one query.
fn can_be_stored(plan: &Plan, node: NodeId) -> bool {
    match &plan[node].op {
        Op::Filter { .. } | Op::Project { .. } => can_be_stored(plan, plan[node].inputs[0]),
        Op::Sort { keys, .. } => keys.is_empty(),
        _ => true,
    }
}

fn fetch(plan: &Plan, remote: &Remote, table: &Arc<Table>, done: &Done) -> Step {
    let inputs = remote.inputs.iter().map(|input| {
        let position = |column| plan[input.node].columns.iter().position(|each| each == column);
        let routing = match &input.delivery {
            Delivery::Broadcast => None,
            Delivery::Repartition { columns, like } => {
                Some((columns.iter().filter_map(position).collect(), like.clone()))
            }
        };
        Sent { table: done[&input.node].clone(), routing }
    });
    let tasks = remote.tasks.iter().map(|task| {
        let mut partition = None;
        let cut = xdb_passes::cut(plan, vec![filling(plan, remote.root, table)], &mut |plan, id, node| {
            if let Some(input) = done.get(&id) {
                return Some(plans::scan_instead(plan, node, input));
            }
            let Op::Scan { table, .. } = &node.op else { return None };
            let shard = task.partition?;
            partition = Some((shard, table.partitioning()?.partitions[shard].name.clone()));
            plans::scan_shard(plan, node, shard, remote.with_copies.contains(&id))
        });
        Task {
            partition,
            connections: task.sites.iter().filter_map(Site::connection).cloned().collect(),
            plan: with_a_column(cut),
        }
    });
    Step::Fetch { table: table.clone(), inputs: inputs.collect(), tasks: tasks.collect() }
}

fn part(plan: &Plan, output: Output, done: &Done) -> Plan {
    with_a_column(plans::remainder(plan, vec![output], done))
}

/// The node's rows under the names of the table's columns.
fn filling(plan: &Plan, node: NodeId, table: &Table) -> Output {
    let columns = table.columns.iter().map(|column| column.name.clone()).zip(plan[node].columns.iter().copied());
    Output { name: None, node, columns: columns.collect() }
}

pub(crate) fn scratch_table(plan: &Plan, node: NodeId, number: usize) -> Arc<Table> {
    let column = |(position, &id): (usize, _)| {
        let stem: String =
            plan.column_name(id).chars().filter(|c| c.is_ascii_alphanumeric() || *c == '_').take(40).collect();
        Column::new(format!("c{}_{}", position + 1, stem.to_lowercase()), plan.column_type(id))
    };
    let mut columns: Vec<Column> = plan[node].columns.iter().enumerate().map(column).collect();
    if columns.is_empty() {
        columns.push(Column::new(PRESENT, Type::Boolean));
    }
    let name = TableName { schema: None, name: format!("xdb_{number}").into() };
    Arc::new(Table {
        id: TableId(u64::MAX - number as u64),
        name,
        columns,
        keys: Vec::new(),
        placement: Placement::Local,
        views: Vec::new(),
    })
}
