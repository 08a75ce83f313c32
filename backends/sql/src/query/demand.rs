//! What the rest of a query asks of each scan, as far as that decides whether column segments serve it.

use rustc_hash::FxHashMap;
use xdb_ir::analysis::Analysis;
use xdb_ir::{AggregateFunction, ColumnId, ColumnSet, Expr, ExprKind, JoinKind, NodeId, Op, Output, Plan};

use super::usage::{Home, Usage};

#[derive(Clone, Default)]
pub(super) struct Demand {
    /// A row that fails one of these makes no difference. Some may read other nodes' columns.
    pub conditions: Vec<Expr>,
    /// The columns by which the server might use an index.
    pub sought: ColumnSet,
    /// Whether the rows are joined, for which the server wants the statistics that only the table has.
    pub is_joined: bool,
}

/// It leaves out the scans that the server may run again for each row of another.
pub(super) fn of_scans(
    plan: &Plan,
    analysis: &mut Analysis,
    usage: &Usage,
    outputs: &[Output],
) -> FxHashMap<NodeId, Demand> {
    let mut demands: FxHashMap<_, _> = outputs.iter().map(|output| (output.node, Demand::default())).collect();
    let joined = Demand { is_joined: true, ..Demand::default() };
    for &id in usage.nodes.iter().rev() {
        let node = &plan[id];
        let mut demand = match (demands.remove(&id), usage.is_shared(id)) {
            (_, true) if usage.home(id) != Home::Inline => joined.clone(),
            (Some(demand), false) => demand,
            _ => continue,
        };
        for &root in &node.children()[node.inputs.len()..] {
            if analysis.free_columns(plan, root).is_empty() {
                demands.insert(root, joined.clone());
            }
        }
        match &node.op {
            Op::Scan { .. } => {
                demands.insert(id, demand);
                continue;
            }
            Op::Recursive { .. } => continue,
            Op::Filter { conditions } => {
                demand.seek(plan, analysis, conditions);
                demand.require(conditions);
            }
            Op::Project { columns } => demand = demand.before(columns),
            Op::Join(join) => {
                demand.seek(plan, analysis, &join.conditions);
                demand.is_joined = true;
                let mut right = demand.clone();
                match join.kind {
                    JoinKind::Inner => demand.require(&join.conditions),
                    JoinKind::Full => demand.conditions.clear(),
                    _ => {}
                }
                if join.kind != JoinKind::Inner {
                    right.conditions.clear();
                }
                if join.kind != JoinKind::Full {
                    right.require(&join.conditions);
                }
                demands.insert(node.inputs[0], demand);
                if !join.lateral && matches!(join.kind, JoinKind::Inner | JoinKind::Left | JoinKind::Full) {
                    demands.insert(node.inputs[1], right);
                }
                continue;
            }
            op => {
                demand.conditions.clear();
                if wants_extremes(op) {
                    demand.sought.extend(op.named_columns());
                }
                if let Op::Set { columns, sources, .. } = op {
                    let pairs = sources.iter().flat_map(|sources| columns.iter().zip(sources));
                    demand.sought = pairs.filter(|(own, _)| demand.sought.contains(own)).map(|(_, &it)| it).collect();
                }
            }
        }
        demands.extend(node.inputs.iter().map(|&input| (input, demand.clone())));
    }
    demands
}

impl Demand {
    fn require(&mut self, conditions: &[Expr]) {
        let conjuncts = conditions.iter().cloned().flat_map(Expr::into_conjuncts);
        self.conditions.extend(conjuncts.filter(|conjunct| !conjunct.has_subquery()));
    }

    fn seek(&mut self, plan: &Plan, analysis: &mut Analysis, conditions: &[Expr]) {
        self.sought.extend(conditions.iter().flat_map(|condition| analysis.columns_read(plan, condition)));
        self.is_joined |= conditions.iter().any(Expr::has_subquery);
    }

    /// The demand on the input of a projection.
    fn before(self, columns: &[(ColumnId, Expr)]) -> Demand {
        let sources: FxHashMap<ColumnId, ColumnId> =
            columns.iter().filter_map(|(column, expr)| Some((*column, expr.as_column()?))).collect();
        let mut conditions = self.conditions;
        conditions.retain(|condition| condition.columns().iter().all(|column| sources.contains_key(column)));
        for condition in &mut conditions {
            condition.rewrite(&mut |expr| {
                if let ExprKind::Column(column) = &mut expr.kind {
                    *column = sources[column];
                }
            });
        }
        let sought = self.sought.iter().filter_map(|column| sources.get(column).copied()).collect();
        Demand { conditions, sought, is_joined: self.is_joined }
    }
}

/// Whether the first or last entries of an index could be all that the operator needs.
fn wants_extremes(op: &Op) -> bool {
    match op {
        Op::Sort { slice, .. } => slice.limit.is_some(),
        Op::Aggregate { keys, aggregates } => {
            keys.is_empty()
                && aggregates
                    .iter()
                    .all(|(_, call)| matches!(call.function, AggregateFunction::Min | AggregateFunction::Max))
        }
        _ => false,
    }
}
