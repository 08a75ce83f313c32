//! Who reads what: the columns that each node must give, and the nodes that are worth computing once.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;
use xdb_ir::analysis::Analysis;
use xdb_ir::{ColumnSet, Expr, ExprKind, JoinKind, Label, NodeId, Op, Output, Plan, SetOperator, SubqueryKind};

use crate::Dialect;

/// Where rows that have a name or several readers may be kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sharing {
    /// Nowhere: the statement takes no WITH clause.
    Inline,
    CommonTables,
    /// In common tables, or in temporary ones if several statements read them.
    TemporaryTables,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Home {
    Inline,
    CommonTable,
    TemporaryTable,
}

pub(super) struct Usage {
    /// The live nodes, each after its children.
    pub nodes: Vec<NodeId>,
    needed: FxHashMap<NodeId, ColumnSet>,
    /// How often the SQL reads each node.
    uses: FxHashMap<NodeId, usize>,
    homes: FxHashMap<NodeId, Home>,
}

/// A statement of a script: the one that gives an output, or the one that fills a temporary table.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reader {
    Output(usize),
    Table(NodeId),
}

impl Usage {
    pub fn new(plan: &Plan, analysis: &mut Analysis, outputs: &[Output], dialect: Dialect, sharing: Sharing) -> Usage {
        let nodes = plan.post_order(outputs.iter().map(|output| output.node));
        let mut usage =
            Usage { nodes, needed: Default::default(), uses: Default::default(), homes: Default::default() };
        let mut readers: FxHashMap<NodeId, BTreeSet<Reader>> = FxHashMap::default();
        for (position, output) in outputs.iter().enumerate() {
            usage.read(plan, output.node, &output.columns.iter().map(|(_, column)| *column).collect(), 1);
            readers.entry(output.node).or_default().insert(Reader::Output(position));
        }
        // A common table that is read twice would open the temporary tables in it twice.
        let avoids_common_tables =
            sharing == Sharing::Inline || (outputs.len() > 1 && !dialect.reopens_temporary_tables());
        for id in usage.nodes.clone().into_iter().rev() {
            if !usage.uses.contains_key(&id) {
                continue;
            }
            let mut statements = readers.remove(&id).unwrap_or_default();
            let is_closed = analysis.free_columns(plan, id).is_empty() && analysis.open_loops(plan, id).is_empty();
            let is_shared = usage.uses[&id] > 1 && !is_mere_table(plan, id);
            // An output needs no table of its own name to select from.
            let is_output = |name| outputs.iter().any(|output| output.name.as_ref() == Some(name));
            let has_name =
                matches!(&plan[id].label, Some(Label::Variable(name)) if !is_output(name)) && !is_mere_table(plan, id);
            let home = match sharing {
                _ if !is_closed => Home::Inline,
                Sharing::TemporaryTables if is_shared && (statements.len() > 1 || avoids_common_tables) => {
                    statements = [Reader::Table(id)].into();
                    Home::TemporaryTable
                }
                _ if avoids_common_tables => Home::Inline,
                _ if is_shared || has_name || matches!(plan[id].op, Op::Recursive { .. }) => Home::CommonTable,
                _ => Home::Inline,
            };
            usage.homes.insert(id, home);
            usage.read_children(plan, analysis, id, dialect);
            for child in plan[id].children() {
                readers.entry(child).or_default().extend(&statements);
            }
        }
        usage
    }

    pub fn needed(&self, node: NodeId) -> &ColumnSet {
        &self.needed[&node]
    }

    pub fn is_shared(&self, node: NodeId) -> bool {
        self.uses.get(&node).is_some_and(|&uses| uses > 1)
    }

    pub fn home(&self, node: NodeId) -> Home {
        self.homes.get(&node).copied().unwrap_or(Home::Inline)
    }

    fn read(&mut self, plan: &Plan, node: NodeId, columns: &ColumnSet, times: usize) {
        self.needed
            .entry(node)
            .or_default()
            .extend(plan[node].columns.iter().filter(|column| columns.contains(column)));
        *self.uses.entry(node).or_default() += times;
    }

    fn read_children(&mut self, plan: &Plan, analysis: &mut Analysis, id: NodeId, dialect: Dialect) {
        let (node, needed) = (&plan[id], self.needed[&id].clone());
        let mut wanted = needed.clone();
        let mut exprs: Vec<&Expr> = node.op.exprs();
        match &node.op {
            Op::Project { columns } => {
                exprs = columns.iter().filter(|(column, _)| needed.contains(column)).map(|(_, expr)| expr).collect();
            }
            Op::Aggregate { keys, aggregates } => {
                let calls = aggregates.iter().filter(|(column, _)| needed.contains(column));
                wanted.extend(calls.flat_map(|(_, call)| call.columns()).chain(keys.iter().copied()));
            }
            Op::Set { operator: SetOperator::UnionAll, columns, sources } => {
                let kept = sources.iter().flat_map(|list| list.iter().zip(columns));
                wanted.extend(kept.filter(|(_, column)| needed.contains(column)).map(|(source, _)| *source));
            }
            op => wanted.extend(op.named_columns()),
        }
        for expr in exprs {
            wanted.extend(analysis.columns_read(plan, expr));
            expr.walk(&mut |expr| {
                let ExprKind::Subquery(subquery) = &expr.kind else { return };
                let columns = match &subquery.kind {
                    SubqueryKind::Scalar(column) => [*column].into(),
                    SubqueryKind::Exists => ColumnSet::new(),
                    SubqueryKind::Any(test) => analysis.columns_read(plan, test),
                };
                self.read(plan, subquery.root, &columns, 1);
            });
        }
        if matches!(&node.op, Op::Join(join) if join.lateral) {
            wanted.extend(analysis.free_columns(plan, node.inputs[1]).iter());
        }
        for (position, &input) in node.inputs.iter().enumerate() {
            let times = match &node.op {
                Op::Join(join) if join.kind == JoinKind::Full && !super::join::has_full_join(plan, id, dialect) => 2,
                Op::Join(join) if join.kind == JoinKind::Single => 1 + position,
                Op::GroupingSets { sets, .. } if dialect.is_mysql() => sets.len().max(1),
                _ => 1,
            };
            self.read(plan, input, &wanted, times);
        }
    }
}

/// The input of a projection that only picks and renames columns.
pub(super) fn renamed_input(plan: &Plan, id: NodeId) -> Option<NodeId> {
    let Op::Project { columns } = &plan[id].op else { return None };
    columns.iter().all(|(_, expr)| expr.as_column().is_some()).then(|| plan[id].inputs[0])
}

/// Whether the node is no more than columns of a stored table, or the one row that a SELECT without FROM reads.
fn is_mere_table(plan: &Plan, id: NodeId) -> bool {
    match &plan[id].op {
        Op::Scan { .. } => true,
        Op::Values { columns, rows } => columns.is_empty() && rows.len() == 1,
        _ => renamed_input(plan, id).is_some_and(|input| is_mere_table(plan, input)),
    }
}
