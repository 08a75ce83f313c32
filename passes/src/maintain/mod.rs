//! Plans for keeping a materialized view up to date from the changes to its tables.
//!
//! The view's query is cut at its aggregates into [`Step`]s. Each step fills one table: an aggregate's groups with what
//! is needed to update them, or at last the view's own rows. A later step reads an earlier one's table like any other,
//! so within a step there are only operators whose changes follow from those of their inputs.

mod groups;
mod terms;

use std::sync::Arc;

pub use groups::Fold;
pub(crate) use groups::{Grouping, finished};
pub use terms::{Moment, Versions};
use xdb_ir::catalog::{Table, TableId};
use xdb_ir::scalar::{Env, Volatility};
use xdb_ir::{
    AggregateCall, AggregateFunction, ColumnId, CompareOp, Expr, ExprKind, JoinKind, NodeId, Op, Output, Plan,
    SetOperator, Slice, Type, Value,
};

use crate::toolkit::build::Build;
use crate::toolkit::renumber::renumber;
use crate::toolkit::walk::bottom_up;
use crate::{
    decorrelate, fold, lower, merge_projections, prune_columns, push_filters, settle_sorts, simplify, unshare,
};

/// The most operators in a step, with each use of a shared one counted. The plan of its changes has a copy for each scan.
const MOST_OPERATORS: usize = 200;

pub struct Maintained {
    /// Each comes after those whose tables it reads. The last one's table is the view.
    pub steps: Vec<Step>,
    /// Whether a condition depends on the time, so that rows come and go as it passes.
    pub is_timed: bool,
}

pub struct Step {
    pub table: Arc<Table>,
    /// Has no outputs.
    pub(crate) plan: Plan,
    /// The rows of the view, or those that are grouped.
    pub(crate) root: NodeId,
    /// The view's columns, or the keys.
    pub(crate) columns: Vec<ColumnId>,
    pub(crate) grouping: Option<Grouping>,
}

/// Why a query cannot be maintained.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(String);

impl Maintained {
    /// `plan` is as the frontend lowered it, and gives the rows of `view`.
    pub fn new(view: &Arc<Table>, mut plan: Plan) -> Result<Maintained, Refusal> {
        let is_timed = plan.live_nodes().into_iter().any(|node| plan[node].op.exprs().into_iter().any(is_timed));
        plan.live_nodes().into_iter().try_for_each(|node| admit_as_written(&plan[node].op))?;
        normalize(&mut plan, is_timed);
        count_instead_of_limit(&mut plan);
        plan.live_nodes().into_iter().try_for_each(|node| admit(&plan[node].op))?;

        let (mut cuts, mut refusal) = (Vec::new(), None);
        bottom_up(&mut plan, |plan, visit| match &visit.op {
            Op::Sort { .. } => visit.inputs[0],
            Op::Aggregate { keys, aggregates } => match Grouping::new(plan, view, cuts.len(), keys, aggregates) {
                Ok((grouping, table, rows)) => {
                    cuts.push((table, visit.inputs[0], keys.clone(), Some(grouping)));
                    rows
                }
                Err(reason) => {
                    refusal = Some(reason);
                    visit.keep(plan)
                }
            },
            _ => visit.keep(plan),
        });
        refusal.map_or(Ok(()), Err)?;
        let Output { node, columns, .. } = plan.outputs.remove(0);
        cuts.push((view.clone(), node, columns.into_iter().map(|(_, column)| column).collect(), None));
        if cuts.iter().any(|(_, root, ..)| operators(&plan, *root, MOST_OPERATORS) > MOST_OPERATORS) {
            return Err(Refusal(format!("it has more than {MOST_OPERATORS} operators between two aggregates")));
        }
        let step = |(table, root, columns, grouping)| Step { table, plan: plan.clone(), root, columns, grouping };
        Ok(Maintained { steps: cuts.into_iter().map(step).collect(), is_timed })
    }

    pub fn view(&self) -> &Arc<Table> {
        &self.steps[self.steps.len() - 1].table
    }

    /// The tables that its query reads, perhaps with repeats.
    pub fn sources(&self) -> impl Iterator<Item = &Arc<Table>> {
        let is_own = |id: TableId| self.steps.iter().any(|step| step.table.id == id);
        self.steps.iter().flat_map(Step::inputs).filter(move |table| !is_own(table.id))
    }
}

impl Step {
    /// The tables that it scans, perhaps with repeats.
    pub fn inputs(&self) -> impl Iterator<Item = &Arc<Table>> {
        self.plan.post_order([self.root]).into_iter().filter_map(|node| match &self.plan[node].op {
            Op::Scan { table, .. } => Some(table),
            _ => None,
        })
    }

    /// For a table of groups, the number of keys and how each later column is updated. The first counts the rows.
    pub fn groups(&self) -> Option<(usize, impl Iterator<Item = Fold>)> {
        Some((self.columns.len(), self.grouping.as_ref()?.states.iter().map(|state| state.fold)))
    }

    /// Gives all the rows of the step's table.
    pub fn whole(&self) -> Plan {
        let mut plan = self.plan.clone();
        let rows = terms::copy(&mut plan, self.root, &|op| op);
        self.finish(plan, rows)
    }

    fn finish(&self, mut plan: Plan, mut rows: NodeId) -> Plan {
        let mut columns = self.columns.clone();
        if let Some(grouping) = &self.grouping {
            let aggregates = grouping.states.iter().map(|state| (state.column, state.call.clone())).collect();
            rows = plan.add(Op::Aggregate { keys: columns, aggregates }, vec![rows]);
            columns = plan[rows].columns.clone();
        }
        deliver(plan, rows, &columns)
    }
}

/// Brings a plan to the form that a query has when `use_views` sees it. The time is left open, so nothing is folded if
/// it is read.
fn normalize(plan: &mut Plan, is_timed: bool) {
    let env = &Env::default();
    lower::run(plan);
    if !is_timed {
        fold::run(plan, env);
    }
    [settle_sorts::run, decorrelate::run, unshare::run, push_filters::run].iter().for_each(|pass| pass(plan));
    if !is_timed {
        simplify::run(plan, env);
    }
    prune_columns::prune(plan);
    if !is_timed {
        merge_projections::run(plan, env);
    }
}

/// The passes keep one row of a subquery where only its existence matters. A count can say the same, and be updated.
fn count_instead_of_limit(plan: &mut Plan) {
    bottom_up(plan, |plan, visit| match &visit.op {
        Op::Sort { slice, .. } if *slice != Slice::default() => {
            let (count, unread) = (plan.new_column("count", Type::BigInt), plan[visit.old].columns.clone());
            let aggregates = vec![(count, AggregateCall::new(AggregateFunction::CountRows, Vec::new()))];
            let counted = plan.add(Op::Aggregate { keys: Vec::new(), aggregates }, visit.inputs);
            let any = Expr::compare(CompareOp::Gt, plan.column_expr(count), Expr::literal(Value::Int(0), Type::BigInt));
            let row = plan.filter(counted, vec![any]);
            plan.project(row, &[], plan.nulls(&unread))
        }
        _ => visit.keep(plan),
    });
}

/// Refuses what the passes would turn into something else, so that the reason names what the program wrote.
fn admit_as_written(op: &Op) -> Result<(), Refusal> {
    let reason = match op {
        Op::Sort { slice, .. } if *slice != Slice::default() => {
            "it keeps only the first rows, as LIMIT does, and a row that goes would have to be replaced from the rest"
        }
        Op::Set { operator: SetOperator::IntersectAll | SetOperator::ExceptAll, .. } => {
            "it has INTERSECT ALL or EXCEPT ALL"
        }
        _ => return Ok(()),
    };
    Err(Refusal(reason.to_owned()))
}

fn admit(op: &Op) -> Result<(), Refusal> {
    let reads_rows_and_time = |expr: &Expr| {
        expr.any(&mut |part| {
            matches!(&part.kind, ExprKind::Call(function, _) if function.volatility() == Volatility::Stable)
                && !part.columns().is_empty()
        })
    };
    // A view remembers one time, which is that of its transaction.
    let reads_statement_time = |expr: &Expr| {
        expr.any(
            &mut |part| matches!(&part.kind, ExprKind::Call(function, _) if function.name() == "statement_timestamp"),
        )
    };
    let exprs = || op.exprs().into_iter();
    let reason = match op {
        _ if exprs().any(|expr| expr.volatility() == Volatility::Volatile) => {
            "it calls a function whose result differs from call to call"
        }
        _ if exprs().any(reads_statement_time) => "it calls statement_timestamp(); use now()",
        _ if exprs().any(reads_rows_and_time) || (!matches!(op, Op::Filter { .. }) && exprs().any(is_timed)) => {
            "it uses the current time other than in a condition on one table's rows, so all its rows would keep changing"
        }
        Op::Window { .. } => {
            "it has a window function, DISTINCT ON or the like, in which one row can change all the others"
        }
        Op::Recursive { .. } | Op::LastRound { .. } => "it is recursive",
        Op::Join(join) if join.kind == JoinKind::Full => "it has a FULL JOIN",
        _ => return Ok(()),
    };
    Err(Refusal(reason.to_owned()))
}

fn is_timed(expr: &Expr) -> bool {
    expr.volatility() == Volatility::Stable
}

/// The number of operators in the tree below a node, or some number above `most`.
fn operators(plan: &Plan, node: NodeId, most: usize) -> usize {
    plan[node].inputs.iter().fold(1, |count, &input| match most.checked_sub(count) {
        Some(left) => count + operators(plan, input, left),
        None => count,
    })
}

/// Makes the node the output of a plan in which copies still define the same columns.
fn deliver(mut plan: Plan, node: NodeId, columns: &[ColumnId]) -> Plan {
    let columns = columns.iter().map(|&column| (plan.column_name(column).clone(), column)).collect();
    plan.outputs = vec![Output { name: None, node, columns }];
    renumber(&mut plan);
    plan
}
